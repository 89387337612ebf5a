"""Products of matrices with long rows, a bundle at a time."""

from functools import partial

import numpy as np

from dolfinx_oaw._linalg.csr import CSR, arrays
from dolfinx_oaw._linalg.halo import Halo
from dolfinx_oaw._linalg.jit import streaming, times
from dolfinx_oaw._linalg.lanes import Layout, layout_of, load, store, zero
from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._wavelets.sparse.bundles import (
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

Floors = tuple[float | np.ndarray, float | np.ndarray]
# The loop is compiled for one length of its tuple of matrices.
_MOST_FACTORS = 5


@streaming
def _multiply(factors: BundleSum, size: int, A: CSR, image: BundleSum, layout: Layout) -> int:
    """Empty a sum into its product with a matrix, and return the size of that."""
    length = 0
    slots, columns, values, _ = factors
    for s in range(np.uint64(size)):
        length = spread(A, columns[s], load(values, s, layout), image, length, layout)
        slots[columns[s]] = -1
        store(values, s, zero(layout))
    return length


@streaming
def _products(
    bundles: np.ndarray,
    matrices: tuple[CSR, ...],
    count: int,
    sums: tuple[BundleSum, BundleSum],
    floors: tuple[np.ndarray, np.ndarray],
    layout: Layout,
    first: int,
    out: Piece,
) -> int:
    """Rows of the product of so many matrices, up to the first bundle that has no room."""
    for p in range(first, len(bundles)):
        size = add_rows(matrices[0], bundles[p], sums[0])
        for n in range(1, count):
            size = _multiply(sums[1 - n % 2], size, matrices[n], sums[n % 2], layout)
        result, fits = sums[1 - count % 2], has_room(out, size)
        if fits:
            write(bundles[p], result[1][:size], result[3], floors, out)
        clear(result, size, layout)
        if not fits:
            return p
    return len(bundles)


def product(bundles: np.ndarray, *factors: Matrix, floors: Floors = (0.0, 0.0)) -> Matrix:
    """The product of up to five matrices, of which no partial product is stored. Collective.

    Args:
        bundles: Those of the first factor's rows.
        factors: From left to right.
        floors: For all or each of the rows, and of the columns. An entry is left out unless it
            exceeds the lesser of its two.
    """
    rows, columns = factors[0].rows, factors[-1].columns
    dtype = np.result_type(*(each.local.dtype for each in factors))
    parts, ghosts = [factors[0].local], factors[0].halo.ghosts
    for factor in factors[1:]:
        local, ghosts = factor.with_rows(ghosts)
        parts.append(local)
    typed = [(*arrays(part)[:2], part.data.astype(dtype, copy=False)) for part in parts]
    matrices = (*typed, *typed[:1] * (_MOST_FACTORS - len(typed)))
    sums = tuple(create_sum(max(part.shape[1] for part in parts), dtype) for _ in range(2))
    of_rows, of_columns = np.full(rows.size, floors[0]), np.full(columns.size, floors[1])
    limits = of_rows, Halo(columns, ghosts).extend(of_columns)
    result, layout = Collector(rows, dtype), layout_of(sums[0][3])
    result.fill(
        len(bundles), partial(_products, bundles, matrices, len(typed), sums, limits, layout)
    )
    return result.matrix(columns, ghosts)


@streaming
def _diagonal(W: CSR, A: CSR, places: np.ndarray, row: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        for p in range(W[0][i], W[0][i + 1]):
            row[places[W[1][p]]] = W[2][p]
        for p in range(W[0][i], W[0][i + 1]):
            image, m = A[2].dtype.type(0), W[1][p]
            for k in range(A[0][m], A[0][m + np.uint32(1)]):
                image += times(row[A[1][k]], A[2][k])
            out[i] += times(W[2][p], image)
        for p in range(W[0][i], W[0][i + 1]):
            row[places[W[1][p]]] = 0


def energies(W: Matrix, A: Matrix) -> np.ndarray:
    """The diagonal of W A Wᵀ. Collective."""
    local, ghosts = A.with_rows(W.halo.ghosts)
    places, ghosts = A.columns.localise(W.halo.global_indices(), ghosts)
    out = np.zeros(W.rows.size, A.local.dtype)
    _diagonal(
        W.csr, arrays(local), places, np.zeros(A.columns.size + len(ghosts), W.local.dtype), out
    )
    return out
