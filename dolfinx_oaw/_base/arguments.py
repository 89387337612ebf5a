"""Checks of a user's plain arguments. None is collective."""

from numbers import Integral, Real

import numpy as np


def check_integer(name: str, value: object, lowest: int, highest: float = np.inf) -> int:
    """The value, if it is a whole number in the range."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if not lowest <= int(value) <= highest:
        allowed = f"at least {lowest}" if np.isinf(highest) else f"from {lowest} to {highest}"
        raise ValueError(f"{name} must be {allowed}, not {value}.")
    return int(value)


def check_level(j: int, count: int) -> int:
    """The level j among ``count``, where negative numbers count from the end."""
    if count == 0:
        raise ValueError(f"Unknown level {j}: one level has no transfers or details. Refine it.")
    check_integer(
        "The level", j, -count if isinstance(j, int | np.integer) and j < 0 else 0, count - 1
    )
    return int(j) % count


def check_tolerance(tolerance: object) -> None:
    """Refuse anything but a non-negative number."""
    if not isinstance(tolerance, Real) or not float(tolerance) >= 0:
        raise ValueError(f"tolerance must be a non-negative number, not {tolerance!r}.")


def check_prefix(prefix: str) -> None:
    """Refuse an empty prefix for PETSc's options."""
    if not prefix:
        raise ValueError("petsc_options_prefix must not be empty.")
