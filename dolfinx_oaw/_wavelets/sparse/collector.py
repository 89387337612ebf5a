"""A matrix from rows that come in the order of their bundles, and whose lengths are not known.

They are written to small pieces, which are used again once their rows are in place. So the matrix
is the only fresh memory, whose first touch can cost as much as the product that fills it.
"""

from collections.abc import Callable

import numpy as np

from dolfinx_oaw._base.mpi import shared_errors
from dolfinx_oaw._linalg.csr import CSR, allocate, finish
from dolfinx_oaw._linalg.halo import Halo, Partition
from dolfinx_oaw._linalg.indices import check_count
from dolfinx_oaw._linalg.jit import streaming
from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._solvers import memory
from dolfinx_oaw._wavelets.sparse.bundles import Piece

# The entries of a piece.
_PIECE = 1 << 20
# The room that is reserved, over the forecast. What stays unwritten costs no memory.
_SPARE = 2


@streaming
def _place(piece: Piece, first: int, last: int, out: CSR) -> bool:
    """Copy the rows with numbers in a range. Whether any later ones are left."""
    numbers, ends, columns, values, counts = piece
    start, has_more = 0, False
    for n in range(counts[0]):
        has_more |= numbers[n] >= last
        if first <= numbers[n] < last:
            shift = np.int64(out[0][numbers[n]]) - start
            for k in range(start, ends[n]):
                out[1][np.uint64(k + shift)] = columns[np.uint64(k)]
                out[2][np.uint64(k + shift)] = values[np.uint64(k)]
        start = ends[n]
    return has_more


class Collector:
    """Takes the rows of one matrix. Creation and the public methods are collective."""

    def __init__(self, rows: Partition, dtype: np.dtype) -> None:
        self._rows, self._dtype, self._capacity = rows, dtype, _PIECE
        self._free = memory.free_memory(rows.comm) / rows.comm.size
        # −1 for a row that is still to come, and for the one after the last.
        self._lengths = np.full(rows.size + 1, -1, np.int32)
        self._out, self._placed = allocate(rows.size, 0, dtype), 0
        self._out[0][0] = 0
        self._counts = np.zeros(2, np.int64)
        self._waiting: list[Piece] = []
        self._idle: list[Piece] = []

    def fill(self, count: int, loop: Callable[[int, Piece], int]) -> None:
        """Run a loop over so many bundles. From a first one, it fills a piece and says how far."""
        with shared_errors(self._rows.comm):
            done = 0
            while done < count:
                piece = self._idle.pop() if self._idle else self._create_piece()
                piece[4][:] = 0
                first, done = done, loop(done, piece)
                if done == first:
                    self._capacity, self._idle = 2 * self._capacity, []
                else:
                    self._take(piece)

    def _create_piece(self) -> Piece:
        numbers, ends = np.empty((2, self._rows.size), np.int32)
        return numbers, ends, *allocate(0, self._capacity, self._dtype)[1:], np.zeros(2, np.int64)

    def _take(self, piece: Piece) -> None:
        """Put all rows in place up to the first that is missing."""
        numbers, ends, _, _, counts = piece
        self._lengths[numbers[: counts[0]]] = np.diff(ends[: counts[0]], prepend=0)
        self._counts += counts
        self._reserve()
        first, pointers = self._placed, self._out[0]
        last = self._placed = first + int(np.argmax(self._lengths[first:] < 0))
        pointers[first + 1 : last + 1] = pointers[first] + np.cumsum(self._lengths[first:last])
        pieces, self._waiting = [*self._waiting, piece], []
        for each in pieces:
            (self._waiting if _place(each, first, last, self._out) else self._idle).append(each)

    def _reserve(self) -> None:
        """Make room for the entries so far, unless the whole will not fit in memory."""
        (rows, entries), (pointers, columns, values) = self._counts.tolist(), self._out
        if entries <= len(columns):
            return
        check_count(entries, "entries of a matrix")
        forecast = entries * self._rows.size // rows
        # Most of these matrices are transposed as well.
        needed = 2 * forecast * (columns.itemsize + values.itemsize)
        if needed > self._free and entries > _PIECE / 2:
            raise MemoryError(
                f"A matrix of the sparse basis has about {entries // rows:,} entries a row, and "
                f"needs {needed / 1e9:.2g} GB of memory on a rank that has {self._free / 1e9:.2g}. "
                "Raise sparse_drop, or use method='flat'."
            )
        room = entries if rows == self._rows.size else min(_SPARE * forecast, 2**31 - 1)
        _, wider, longer = allocate(0, room, self._dtype)
        used = slice(pointers[self._placed])
        wider[used], longer[used] = columns[used], values[used]
        self._out = pointers, wider, longer

    def matrix(self, columns: Partition, ghosts: np.ndarray) -> Matrix:
        """All rows, given the ghosts that their columns past the owned ones stand for."""
        assert self._placed == self._rows.size
        indices = self._out[1][: self._out[0][-1]]
        if len(ghosts):
            foreign = indices >= columns.size
            used, places = np.unique(indices[foreign], return_inverse=True)
            indices[foreign], ghosts = columns.size + places, ghosts[used - columns.size]
        local = finish(self._out, columns.size + len(ghosts))
        return Matrix(local, self._rows, Halo(columns, ghosts))
