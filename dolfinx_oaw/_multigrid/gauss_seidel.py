"""The compiled loops of Gauss-Seidel, over a rank's own rows and columns."""

import numpy as np

from dolfinx_oaw._linalg.jit import streaming
from dolfinx_oaw._linalg.lanes import Layout, axpy, load, store, turned, zero
from dolfinx_oaw._linalg.packed import Packed, off_diagonal, row_product
from dolfinx_oaw._multigrid.inverses import Patches, add_inverse

_OMEGA = 1.15
_1 = np.uint64(1)


@streaming
def sweep_points(
    A: Packed,
    lag: int,
    order: np.ndarray,
    sweeps: int,
    backward: bool,
    b: np.ndarray,
    x: np.ndarray,
    layout: Layout,
) -> None:
    """Each sweep follows ``lag`` rows behind the last, while they are still in the cache."""
    size, nothing, diagonal, places, imaginaries = len(order), zero(layout), A[3], A[4], A[5]
    for front in range(0, size + (sweeps - 1) * lag, lag):
        for sweep in range(sweeps):
            first = front - sweep * lag
            # Blocks are cut from the start of the order in both directions, to keep the symmetry.
            if backward:
                first = (size - 1) // lag * lag - first
            count = min(lag, size - first) if first >= 0 else 0
            n, step = (first + count - 1, -1) if backward else (first, 1)
            for _ in range(count):
                i = np.uint64(order[np.uint64(n)])
                n += step
                others, source = off_diagonal(A, i, x, layout, backward), load(b, i, layout)
                kept, real = axpy(1 - _OMEGA, load(x, i, layout), nothing), diagonal[i]
                if places[i] == 0:
                    if real != 0:
                        # The next row waits for this one, so its neighbours enter last.
                        factor = _OMEGA / real
                        store(x, i, axpy(-factor, others, axpy(factor, source, kept)))
                    continue
                rest = axpy(-1.0, others, source)
                imaginary = imaginaries[places[i]]
                square = real**2 + imaginary**2
                if square > 0:
                    kept = axpy(-_OMEGA / square * imaginary, turned(rest), kept)
                    store(x, i, axpy(_OMEGA / square * real, rest, kept))


@streaming
def _sweep_patches(
    A: Packed,
    patches: Patches,
    work: tuple[np.ndarray, np.ndarray],
    order: np.ndarray,
    sweeps: int,
    backward: bool,
    b: np.ndarray,
    x: np.ndarray,
    layout: Layout,
) -> None:
    (starts, dofs), (r, change) = patches[:2], work
    for step in range(sweeps * len(order)):
        n = step % len(order)
        p = order[len(order) - 1 - n if backward else n]
        members = dofs[starts[p] : starts[p + 1]]
        size = np.uint64(len(members))
        for place in range(size):
            m = size - place - _1 if backward else place
            i = np.uint64(members[m])
            store(r, m, axpy(-1.0, row_product(A, i, x, layout, backward), load(b, i, layout)))
            store(change, m, zero(layout))
        add_inverse(patches, p, size, backward, r, change, layout)
        for m in range(size):
            store(x, members[m], axpy(1.0, load(change, m, layout), load(x, members[m], layout)))


def sweep_patches(
    A: Packed,
    patches: Patches,
    largest: int,
    order: np.ndarray,
    sweeps: int,
    backward: bool,
    b: np.ndarray,
    x: np.ndarray,
    layout: Layout,
) -> None:
    """Solve for the dofs of each patch in turn. None has more dofs than ``largest``."""
    residual, change = np.empty((2, 2 * len(layout) * largest))
    _sweep_patches(A, patches, (residual, change), order, sweeps, backward, b, x, layout)
