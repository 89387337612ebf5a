"""Pictures of modes, and of their bands."""

from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from dolfinx_oaw._base.environment import import_extra
from dolfinx_oaw._base.tables import number
from dolfinx_oaw._output.files import PathLike
from dolfinx_oaw._problems.eigenproblem import Modes
from dolfinx_oaw.maxwell._device.resonances import Resonances
from dolfinx_oaw.plot._drawing import deliver
from dolfinx_oaw.plot._figures import panels

Band = Sequence[Modes] | Sequence[Resonances] | npt.ArrayLike
# A gap is shaded from this share of the height on, since two bands that cross never quite touch.
_GAP = 0.02


def modes(found: Modes | Resonances, path: PathLike | None = None, **options: Any) -> None:
    """Draw each mode with its eigenvalue, or frequency and Q. The options are as in ``panels``."""
    if isinstance(found, Modes):
        titles, fields = [f"eigenvalue {number(value)}" for value in found.values], found.functions
    elif isinstance(found, Resonances):
        pairs, fields = zip(found.frequencies, found.quality, strict=True), found.fields
        titles = [f"{f / 1e9:.6g} GHz" + f", Q = {Q:.4g}" * bool(np.isfinite(Q)) for f, Q in pairs]
    else:
        raise TypeError(f"Expected Modes or Resonances, not {type(found).__name__}.")
    panels({f"Mode {k}: {title}": fields[k] for k, title in enumerate(titles)}, path, **options)


def _heights(band: Any, count: int) -> tuple[np.ndarray, str]:
    """A rising row for each wavevector, and what it holds."""
    quantity = "value"
    if all(isinstance(each, Resonances) for each in band):
        band, quantity = [each.frequencies / 1e9 for each in band], "frequency (GHz)"
    elif all(isinstance(each, Modes) for each in band):
        band, quantity = [np.sqrt(each.values + 0j).real for each in band], "√λ"
    if len(band) != count or len({np.shape(each) for each in band}) != 1:
        raise ValueError(f"Give equally many values for each of the {count} wavevectors.")
    return np.sort(np.real(band).reshape(count, -1), axis=1), quantity


def bands(
    wavevectors: npt.ArrayLike,
    values: Band | Mapping[str, Band],
    path: PathLike | None = None,
    *,
    points: Mapping[int, str] | None = None,
    quantity: str | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> None:
    """Draw a band diagram, with the gaps between its bands shaded.

    Args:
        wavevectors: A path through the Brillouin zone, with a row or a number for each step.
        values: At each of those, the ``Modes`` (drawn as √λ), the ``Resonances`` or a row of
            numbers. A dictionary has several such lists by name, such as two polarisations.
        path: The image file.
        points: The names of some wavevectors by their places, as in ``{0: "Γ", 8: "X"}``.
        quantity: The title of the vertical axis.
        comm: The ranks that call this.
    """
    k = np.asarray(wavevectors, float)
    if k.ndim not in (1, 2) or len(k) < 2:
        raise ValueError("A band diagram needs a list of at least two wavevectors.")
    steps = np.linalg.norm(np.diff(k.reshape(len(k), -1), axis=0), axis=1)
    lengths, named = (
        np.append(0, np.cumsum(steps)),
        values if isinstance(values, Mapping) else {"": values},
    )
    series = {name: _heights(band, len(k)) for name, band in named.items()}
    ticks = lengths[[*(points or {})]]

    def fill(figure: Any) -> Any:
        axes = figure.subplots()
        for n, (name, (heights, own)) in enumerate(series.items()):
            axes.plot(lengths, heights, ".-", color=f"C{n}")[0].set_label(name)
            axes.set_ylabel(quantity or own)
            for low, high in zip(heights.max(axis=0), heights.min(axis=0)[1:], strict=False):
                if high - low > _GAP * np.ptp(heights):
                    axes.axhspan(low, high, color=f"C{n}", alpha=0.15, linewidth=0)
        axes.set(xlim=lengths[[0, -1]], xlabel="" if points else "wavevector, along its path")
        if points:
            axes.set_xticks(ticks, list(points.values()))
            axes.grid(axis="x")
        if any(series):
            axes.legend()
        return figure

    def save(draft: PathLike) -> None:
        figure = import_extra("matplotlib.figure", "plot").Figure(layout="constrained")
        fill(figure).savefig(draft)

    def show() -> None:
        pyplot = import_extra("matplotlib.pyplot", "plot")
        fill(pyplot.figure(layout="constrained"))
        pyplot.show()

    deliver(comm, path, save, show)
