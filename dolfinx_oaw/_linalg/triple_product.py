"""The product Pᴴ A P, whose sparsity and messages are found once for each pattern of A."""

from mpi4py import MPI

import numpy as np
from scipy.sparse import coo_array, csr_array

from dolfinx_oaw._base import threads
from dolfinx_oaw._base.mpi import on_any_rank, shared_errors
from dolfinx_oaw._linalg.csr import CSR, allocate, arrays, finish, rows_of, write_rows
from dolfinx_oaw._linalg.forests import Router
from dolfinx_oaw._linalg.halo import Halo
from dolfinx_oaw._linalg.jit import inlined, streaming
from dolfinx_oaw._linalg.lanes import Layout, Row, axpy, flat, layout_of, load, store, zero

# For each column, its place in a sparse sum, or −1; the sum's columns; and its values, flat.
_Sum = tuple[np.ndarray, np.ndarray, np.ndarray]
_1 = np.uint32(1)


@inlined
def _add(total: _Sum, size: int, j: int, factor: float, value: Row, layout: Layout) -> int:
    """Add to a sum of this size, with no branch, and return its new size."""
    slots, columns, values = total
    slot = int(slots[j])
    place = np.uint64(size if slot < 0 else slot)
    slots[j], columns[place] = place, j
    store(values, place, axpy(factor, value, load(values, place, layout)))
    return size + (slot < 0)


@streaming
def _triple_product(
    L: CSR, A: CSR, R: CSR, E: CSR, inner: _Sum, outer: _Sum, out: CSR, known: bool, layout: Layout
) -> bool:
    """out = L A R + E, with flat values of A, E and the result. False if it is too short.

    Each row of L A is summed first, and is used while it is in the cache. If the pattern is
    ``known``, only the values are written.
    """
    pointers, columns, values = out
    nothing = zero(layout)
    if not known:
        pointers[0] = 0
    for row in range(len(pointers) - 1):
        count, length, start = 0, 0, np.int64(pointers[row])
        for p in range(L[0][row], L[0][row + 1]):
            i, factor = L[1][p], L[2][p]
            for k in range(A[0][i], A[0][i + _1]):
                count = _add(inner, count, A[1][k], factor, load(A[2], k, layout), layout)
        if known:
            length = pointers[row + 1] - start
            for s in range(np.uint64(length)):
                outer[1][s] = j = columns[np.uint64(start) + s]
                outer[0][j] = s
        for m in range(np.uint64(count)):
            i, value = inner[1][m], load(inner[2], m, layout)
            inner[0][i] = -1
            store(inner[2], m, nothing)
            if known:
                for k in range(R[0][i], R[0][i + _1]):
                    place = outer[0][R[1][k]]
                    store(outer[2], place, axpy(R[2][k], value, load(outer[2], place, layout)))
            else:
                for k in range(R[0][i], R[0][i + _1]):
                    length = _add(outer, length, R[1][k], R[2][k], value, layout)
        for k in range(E[0][row], E[0][row + 1]):
            length = _add(outer, length, E[1][k], 1.0, load(E[2], k, layout), layout)
        if start + length > len(columns):
            return False
        for s in range(np.uint64(length)):
            place = np.uint64(start) + s
            columns[place], outer[0][outer[1][s]] = outer[1][s], -1
            store(values, place, load(outer[2], s, layout))
            store(outer[2], s, nothing)
        if not known:
            pointers[row + 1] = start + length
    return True


@streaming
def _mix(pointers: np.ndarray, columns: np.ndarray, begin: int, end: int) -> np.uint64:
    total = np.uint64(0)
    for i in range(np.uint64(begin), np.uint64(end)):
        for k in range(pointers[i], pointers[i + _1]):
            mixed = ((i << np.uint64(32)) + columns[k] + _1) * np.uint64(0x9E3779B97F4A7C15)
            mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
            total += mixed ^ (mixed >> np.uint64(32))
    return total


def _checksum(A: csr_array) -> int:
    """64 bits that tell patterns apart, in whatever order a row lists its columns."""
    pointers, columns, _ = arrays(A)
    ranges = threads.split_rows(pointers)
    sums = threads.run(lambda rows: _mix(pointers, columns, rows.start, rows.stop), ranges)
    return sum(sums) % 2**64


def _flattened(A: CSR) -> CSR:
    return A[0], A[1], flat(A[2])


def _sandwich(
    comm: MPI.Comm,
    factors: tuple[csr_array, csr_array, csr_array],
    extra: csr_array,
    pattern: tuple[np.ndarray, np.ndarray] | None,
) -> csr_array:
    """The product of three factors plus ``extra``, for as many rows as that has."""
    (height, width), (left, middle, right) = extra.shape, factors
    L, A, R, E = arrays(left), _flattened(arrays(middle)), arrays(right), _flattened(arrays(extra))
    ranges = threads.split_rows(L[0][: height + 1], middle.nnz / max(middle.shape[0], 1))

    def fill(rows: range, out: CSR) -> bool:
        sums = [
            (np.full(n, -1, np.int32), np.empty(n, np.uint32), flat(np.zeros(n, middle.dtype)))
            for n in (right.shape[0], width)
        ]
        given, known = (rows_of(L, rows), A, R, rows_of(E, rows)), pattern is not None
        return _triple_product(*given, *sums, _flattened(out), known, layout_of(out[2]))

    def room(rows: range) -> int:
        return min(2 * middle.nnz * len(rows) // height + 1, 2**31 - 1)

    with shared_errors(comm):
        if height == 0:
            return extra
        if pattern is None:
            return finish(write_rows(fill, ranges, room, middle.dtype), width)
        out = allocate(height, len(pattern[1]), middle.dtype)
        out[0][:], out[1][:] = pattern
        threads.run(lambda rows: fill(rows, rows_of(out, rows)), ranges)
        return finish(out, width)


def _pattern_of(A: csr_array) -> tuple[np.ndarray, np.ndarray]:
    return A.indptr.copy(), A.indices.copy()


class GalerkinProduct:
    """Pᴴ A P for all matrices of one pattern. Collective.

    Args:
        P: This rank's rows of P, and their halo.
        right: Those rows followed by the ones that A's ghosts have, and their ghost columns.
        A: This rank's rows of the first such matrix, and their halo.
        like: An earlier product, whose patterns and messages serve if its factors have the same.
    """

    def __init__(
        self,
        P: tuple[csr_array, Halo],
        right: tuple[csr_array, np.ndarray],
        A: tuple[csr_array, Halo],
        like: "GalerkinProduct | None" = None,
    ) -> None:
        (self.P, self._own), self._right = P, right
        self._checksum, self._ghosts = _checksum(A[0]), A[1].ghosts
        self._foreign: tuple[np.ndarray, np.ndarray] | None = None
        self._result: tuple[np.ndarray, np.ndarray] | None = None
        if like is not None and like.suits(*A) and self._has_factors_of(like):
            vars(self).update(vars(like) | {"P": self.P, "_own": self._own, "_right": right})

    def _has_factors_of(self, other: "GalerkinProduct") -> bool:
        own, others = (
            (*arrays(each._right[0])[:2], each._right[1], each._own.ghosts)
            for each in (self, other)
        )
        return not on_any_rank(self._own.partition.comm, not all(map(np.array_equal, own, others)))

    def suits(self, A: csr_array, halo: Halo) -> bool:
        """Whether a matrix has the pattern."""
        same = np.array_equal(self._ghosts, halo.ghosts)
        same = same and self._checksum == _checksum(A)
        return not on_any_rank(halo.partition.comm, not same)

    def __call__(self, A: csr_array) -> tuple[csr_array, Halo]:
        """This rank's rows of the product, and their halo."""
        coarse, ghosts, (right, wanted) = self._own.partition, self._own.ghosts, self._right
        A = A.astype(np.result_type(A.dtype, right.dtype), copy=False)
        # The few rows of other ranks come first, so that the owners can add them in one pass.
        nothing = csr_array((len(ghosts), right.shape[1]), dtype=A.dtype)
        left = self.P.T.tocsr().conj(copy=False)
        foreign = _sandwich(coarse.comm, (left[coarse.size :], A, right), nothing, self._foreign)
        if self._foreign is None:
            entries, numbers = foreign.tocoo(), np.append(coarse.numbers(), wanted)
            self._router = Router(coarse.comm, coarse.owners(ghosts)[entries.row])
            i, j = self._router.send(ghosts[entries.row]), self._router.send(numbers[entries.col])
            j, columns = coarse.localise(j, wanted)
            self._halo, self._received = Halo(coarse, columns), (i - coarse.start, j)
        shape = (coarse.size, coarse.size + len(self._halo.ghosts))
        extra = coo_array((self._router.send(foreign.data), self._received), shape=shape).tocsr()
        product = _sandwich(coarse.comm, (left, A, right), extra, self._result)
        if self._foreign is None:
            self._foreign = _pattern_of(foreign)
        elif self._result is None:
            # Most products are formed only once, so only the second keeps its pattern.
            self._result = _pattern_of(product)
        return product, self._halo
