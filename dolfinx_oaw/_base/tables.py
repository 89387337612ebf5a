"""The tables that objects show of themselves, in ``print`` and in a notebook."""

from collections.abc import Iterable, Sequence


def _text(value: object) -> str:
    return f"{value:,}" if isinstance(value, int) else str(value)


def table(header: Sequence[str], rows: Iterable[Sequence[object]], align: str) -> str:
    """Aligned columns, given "<" or ">" for each. Integers get commas."""
    lines = [list(header), *([_text(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    formats = [f"{side}{width}" for side, width in zip(align, widths, strict=True)]
    return "\n".join("  ".join(map(format, line, formats)).rstrip() for line in lines)


def counted(count: int, one: str, several: str = "") -> str:
    """As in "1 mesh" and "2 meshes"."""
    return f"{count:,} {one if count == 1 else several or one + 's'}"


def number(value: complex, digits: int = 6) -> str:
    """To so many digits of its size, so that the round-off in one part does not show."""
    least = 0.5 * 10.0**-digits * abs(value)
    real, imag = (part if abs(part) > least else 0.0 for part in (value.real, value.imag))
    if not imag:
        return f"{real:.{digits}g}"
    return f"{real:.{digits}g}{imag:+.{digits}g}j" if real else f"{imag:.{digits}g}j"
