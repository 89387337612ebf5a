"""The threads of BLAS, which spin for a tenth of a second after each call and take our cores."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

# Numba loads SciPy's BLAS only when a loop needs it, which may be after the search below.
import scipy.linalg  # noqa: F401
from threadpoolctl import LibController, ThreadpoolController

from dolfinx_oaw._base import threads

# The libraries that are held to one thread, with the number that each had.
_held: list[tuple[LibController, int]] = []


@cache
def _libraries() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def held() -> Iterator[None]:
    """Keep BLAS to one thread, if we have several. It also decorates a function."""
    if _held or threads.count() == 1:
        yield
        return
    try:
        for library in _libraries():
            if (count := library.get_num_threads() or 1) > 1:
                _held.append((library, count))
                library.set_num_threads(1)
        yield
    finally:
        _restore()


@contextmanager
def released() -> Iterator[None]:
    """Give BLAS its threads back for a while, as for a large factorisation."""
    before = _restore()
    try:
        yield
    finally:
        _held.extend(before)
        for library, _ in before:
            library.set_num_threads(1)


def _restore() -> list[tuple[LibController, int]]:
    before, _held[:] = _held[:], []
    for library, count in before:
        library.set_num_threads(count)
    return before
