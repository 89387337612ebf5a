"""The sparsity of a matrix that is a sum over cells, found once for any number of assemblies."""

import numpy as np
from scipy.sparse import csr_array

from dolfinx_oaw._base import threads
from dolfinx_oaw._base.mpi import shared_errors
from dolfinx_oaw._linalg.csr import CSR, find_holders, finish, write_rows
from dolfinx_oaw._linalg.forests import Router
from dolfinx_oaw._linalg.halo import Halo
from dolfinx_oaw._linalg.jit import inlined, streaming
from dolfinx_oaw._linalg.matrix import Matrix

# Entries in order of their rows: the rows, the columns, and room for their places in the whole.
_Extra = tuple[np.ndarray, np.ndarray, np.ndarray]


@inlined
def _enter(j: int, first: int, size: int, slots: np.ndarray, columns: np.ndarray) -> int:
    """The place of a column in the row from ``first`` to ``size``: at its end, if it is new."""
    slot = int(slots[j])
    slot = size if slot < first else slot
    slots[j], columns[np.uint64(slot)] = slot, j
    return slot


@streaming
def _find_rows(
    begin: int,
    cells: np.ndarray,
    holders: tuple[np.ndarray, np.ndarray],
    extra: _Extra,
    slots: np.ndarray,
    out: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    (starts, held), (pointers, columns, offsets) = holders, out
    count, size, e = np.uint32(cells.shape[1]), 0, 0
    pointers[0] = 0
    for n in range(len(pointers) - 1):
        i, first = begin + n, size
        for h in range(starts[i], starts[i + 1]):
            place = held[h]
            cell = np.uint32(place // count)
            for k in range(count):
                slot = _enter(cells[cell, k], first, size, slots, columns)
                offsets[place, k], size = slot - first, max(size, slot + 1)
        while e < len(extra[0]) and extra[0][e] == i:
            slot = _enter(extra[1][e], first, size, slots, columns)
            extra[2][e], size, e = slot, max(size, slot + 1), e + 1
        pointers[n + 1] = size


class CellPattern:
    """The entries between the dofs of each owned cell, and those of another matrix. Collective.

    The rows of the ghosts follow the owned ones, until ``finish`` sends them to their owners.

    Attributes:
        pointers: The start of each row.
        offsets: For each cell, and each of its rows and columns, the entry's place in that row.
    """

    def __init__(self, halo: Halo, cells: np.ndarray, other: Matrix | None) -> None:
        self._rows = rows = halo.partition
        count, self._cells = rows.size + len(halo.ghosts), cells.view(np.uint32)
        with shared_errors(rows.comm):
            holders = find_holders(self._cells, count)
            self.offsets = np.empty((*cells.shape, cells.shape[1]), np.uint16)
            nothing = np.empty(0, np.uint32)
            foreign = self._find(rows.size, holders, (nothing,) * 3, count).tocoo()
        self._router = Router(rows.comm, rows.owners(halo.ghosts)[foreign.row])
        i, j = map(self._router.send, (halo.ghosts[foreign.row], halo.to_global(foreign.col)))
        self._num_received = len(i)
        if other is not None:
            i, j = map(np.concatenate, zip((i, j), other.entries()[:2], strict=True))
        j, ghosts = rows.localise(j, halo.ghosts)
        self._halo, order = Halo(rows, ghosts), np.argsort(i, kind="stable")
        with shared_errors(rows.comm):
            places = np.empty(len(i), np.uint32)
            extra = ((i[order] - rows.start).astype(np.uint32), j[order].view(np.uint32), places)
            whole = self._find(0, holders, extra, rows.size + len(ghosts))
            if np.diff(whole.indptr).max(initial=0) > 2**16:
                raise ValueError("A dof lies in tens of thousands of cells. Check the mesh.")
            self._places = np.empty_like(places)
            self._places[order] = places
        self.pointers, self._columns = whole.indptr.view(np.uint32), whole.indices

    def _find(
        self, begin: int, holders: tuple[np.ndarray, np.ndarray], extra: _Extra, width: int
    ) -> csr_array:
        """The rows from ``begin`` on, with any values."""
        starts, count = holders[0], self._cells.shape[1]
        offsets = self.offsets.reshape(-1, count)
        ranges = threads.split_rows(starts[begin:] - starts[begin], count)

        def extra_in(rows: range) -> _Extra:
            own = slice(*np.searchsorted(extra[0], [begin + rows.start, begin + rows.stop]))
            return extra[0][own], extra[1][own], extra[2][own]

        def room(rows: range) -> int:
            held = int(starts[begin + rows.stop] - starts[begin + rows.start])
            return held * count + len(extra[0]) + 1

        def find(rows: range, out: CSR) -> None:
            given = self._cells, holders, extra_in(rows), np.full(width, -1, np.int32)
            _find_rows(begin + rows.start, *given, (*out[:2], offsets))

        out = write_rows(find, ranges, room, bool)
        for rows in ranges[1:]:
            extra_in(rows)[2][:] += out[0][rows.start]
        return finish(out, width)

    def finish(self, values: np.ndarray, other: Matrix | None, is_last: bool) -> Matrix:
        """The matrix with these values from the cells, plus the other.

        It takes over the values, and the last one the pattern too.
        """
        size = self._rows.size
        end = self.pointers[size]
        received, others = np.split(self._places, [self._num_received])
        np.add.at(values, received, self._router.send(values[end:]))
        if other is not None:
            values[others] += other.local.data
        pointers, columns = self.pointers[: size + 1], self._columns[:end].view(np.uint32)
        out = (pointers, columns, values) if is_last else (pointers.copy(), columns.copy(), values)
        return Matrix(finish(out, size + len(self._halo.ghosts)), self._rows, self._halo)
