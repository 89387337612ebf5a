"""Y ≈ F 𝔹⁻¹ for sparse rows F, by relaxation that goes only where the residual is large.

Each row of Y decays exponentially. So a bundle starts from the pattern of F, and relaxes each
wavelet whose residual is above the tolerance, which passes that on to its neighbours. The work
follows the support, whatever its shape, and is the same in a problem of any size.
"""

from functools import partial

import numpy as np

from dolfinx_oaw._base.mpi import on_any_rank
from dolfinx_oaw._linalg.csr import CSR, arrays
from dolfinx_oaw._linalg.halo import Halo
from dolfinx_oaw._linalg.jit import streaming
from dolfinx_oaw._linalg.lanes import Layout, axpy, flat, layout_of, load, store, total, zero
from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._wavelets.sparse.bundles import (
    WIDTH,
    BundleSum,
    Piece,
    add_rows,
    clear,
    create_sum,
    has_room,
    spread,
    write,
)
from dolfinx_oaw._wavelets.sparse.collector import Collector

# What has become of a bundle.
_OPEN, _DONE, _DIVERGED = 0, 1, 2
# The residual that is left, over the entries that are dropped.
_RESIDUAL = 0.25
# Over-relaxation, and the damping with which a bundle that has diverged starts again.
_FACTORS = (1.25, 0.7, 0.35)
# The growth of the squared residual that shows divergence, and the most sweeps for each digit.
_GROWTH, _SWEEPS = 1e3, 60


class DivergenceError(RuntimeError):
    """𝔹 is too far from definite, or too near to singular, to be relaxed."""


@streaming
def _relax(
    B: CSR,
    steps: np.ndarray,
    floors: np.ndarray,
    weights: np.ndarray,
    residual: BundleSum,
    size: int,
    Y: np.ndarray,
    sweeps: int,
    layout: Layout,
) -> tuple[int, int]:
    """Sweep over a bundle's growing support. Its new size, and the bundle's state.

    The weights are a row of 1 / floor² for each lane, and a row of ones.
    """
    nothing, first = zero(layout), 0.0
    own, ones = load(weights, 0, layout), load(weights, 1, layout)
    for sweep in range(sweeps):
        s, largest = 0, 0.0
        while s < size:
            i, r = residual[1][np.uint64(s)], load(residual[2], s, layout)
            squares = axpy(r, r, nothing)
            miss = total(axpy(axpy(1 / floors[i] ** 2, ones, own), squares, nothing))
            if miss > _RESIDUAL**2:
                if i >= len(B[0]) - 1:
                    return size, _OPEN
                largest = max(largest, total(axpy(own, squares, nothing)))
                change = axpy(steps[i], r, nothing)
                store(Y, s, axpy(1.0, change, load(Y, s, layout)))
                size = spread(B, i, axpy(-1.0, change, nothing), residual, size, layout)
            s += 1
        first = first if sweep else largest
        if largest == 0:
            return size, _DONE
        if not largest < _GROWTH * first:
            break
    return size, _DIVERGED


@streaming
def _correct(
    bundles: np.ndarray,
    states: np.ndarray,
    F: CSR,
    B: CSR,
    steps: np.ndarray,
    floors: tuple[np.ndarray, np.ndarray],
    sweeps: int,
    residual: BundleSum,
    Y: BundleSum,
    weights: np.ndarray,
    layout: Layout,
    first: int,
    out: Piece,
) -> int:
    """Rows of Y for the open bundles, up to the first that has no room."""
    parts = len(weights) // (2 * WIDTH)
    for p in range(first, len(bundles)):
        if states[p] != _OPEN:
            continue
        for k in range(parts * WIDTH):
            row = bundles[p, k // parts]
            weights[k] = 1 / floors[0][row] ** 2 if row >= 0 else 0.0
        for attempt in range(len(steps)):
            size = add_rows(F, bundles[p], residual)
            size, state = _relax(
                B, steps[attempt], floors[1], weights, residual, size, Y[2], sweeps, layout
            )
            fits = has_room(out, size)
            if fits and state == _DONE:
                write(bundles[p], residual[1][:size], Y[3], floors, out)
            clear(residual, size, layout)
            for s in range(size):
                store(Y[2], s, zero(layout))
            if not fits:
                return p
            if state != _DIVERGED:
                break
        states[p] = state
        if state == _DIVERGED:
            break
    return len(bundles)


def find_correctors(
    bundles: np.ndarray, F: Matrix, B: Matrix, limits: tuple[np.ndarray, np.ndarray], drop: float
) -> Matrix:
    """Y with Y B ≈ F. Collective.

    A bundle that reaches other ranks' rows of B waits until more layers of those are fetched.

    Args:
        bundles: Those of the rows of F.
        F: The right-hand sides, as rows.
        B: With a diagonal of modulus 1.
        limits: For each row and each column of Y. An entry is kept above the lesser of the two.
        drop: Their share of the largest entries, which says how many sweeps are too many.
    """
    comm, dtype, wavelets = B.comm, B.local.dtype, B.rows
    places, ghosts = wavelets.localise(F.halo.global_indices(), B.halo.ghosts)
    sources = F.csr[0], places[F.csr[1]].view(np.uint32), F.csr[2]
    states, result = np.full(len(bundles), _OPEN, np.int8), Collector(F.rows, dtype)
    sweeps, layers = int(_SWEEPS * (1 - np.log10(drop))), 1
    while on_any_rank(comm, _OPEN in states):
        for _ in range(layers):
            rows, ghosts = B.with_rows(ghosts, ghosts)
        halo, layers = Halo(wavelets, ghosts), layers + 1
        steps = np.outer(_FACTORS, 1 / halo.extend(B.diagonal))
        floors = limits[0], halo.extend(limits[1])
        sums = [create_sum(steps.shape[1], dtype) for _ in range(2)]
        given = sources, arrays(rows), steps, floors, sweeps, *sums
        weights, layout = np.ones(2 * len(flat(np.empty(WIDTH, dtype)))), layout_of(sums[0][3])
        result.fill(len(bundles), partial(_correct, bundles, states, *given, weights, layout))
        if on_any_rank(comm, _DIVERGED in states):
            raise DivergenceError
    return result.matrix(wavelets, ghosts)
