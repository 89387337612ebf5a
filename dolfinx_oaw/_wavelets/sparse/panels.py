"""Rows that are computed together, eight neighbours at a time.

Neighbouring basis functions have nearly the same support. As a *panel* they share each index and
each entry that they read, and their values at one dof fill a vector register or two.
"""

from collections.abc import Callable

import numpy as np

from dolfinx_oaw._base.mpi import shared_errors
from dolfinx_oaw._linalg.csr import CSR, allocate, finish
from dolfinx_oaw._linalg.halo import Halo, Partition
from dolfinx_oaw._linalg.jit import compiled, inlined, streaming
from dolfinx_oaw._linalg.lanes import Layout, Row, axpy, flat, load, store, zero
from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._solvers import memory

WIDTH = 8
# A sparse sum of a panel's rows: each column's place in it, or −1; its columns; and a row of
# values for each of those, both flat and as a table.
PanelSum = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
# Finished rows: the number and end of each; their columns and values; and the counts of both.
Piece = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]
# The entries of one piece of a matrix whose size is not known beforehand.
_PIECE = 1 << 22
# The bytes in a line of the cache, and −1 as an unsigned place.
_LINE, _ABSENT = 64, np.uint32(2**32 - 1)


@compiled
def _group(pointers: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Grow each panel by the row with the most links to it; of those, by the first one met."""
    height = len(pointers) - 1
    panels, count = np.full((height, WIDTH), -1, np.int32), 0
    taken, links = np.zeros(height, np.bool_), np.zeros(height, np.int32)
    near = np.empty(height + 1, np.int64)
    for seed in range(height):
        if taken[seed]:
            continue
        row, size = seed, 0
        for lane in range(WIDTH):
            panels[count, lane], taken[row] = row, True
            for j in columns[pointers[row] : pointers[row + 1]]:
                if j < height and not taken[j]:
                    near[size] = j
                    size += links[j] == 0
                    links[j] += 1
            row = -1
            for n in range(size):
                if not taken[near[n]] and (row < 0 or links[near[n]] > links[row]):
                    row = near[n]
            if row < 0:
                break
        for n in range(size):
            links[near[n]] = 0
        count += 1
    return panels[:count].copy()


def group(A: Matrix) -> np.ndarray:
    """Panels of the owned dofs that a FEM matrix links, padded with −1. Not collective."""
    return _group(*A.csr[:2])


def group_beside(W: Matrix, P: Matrix, panels: np.ndarray) -> np.ndarray:
    """Panels of rows of fine dofs, in the order of the coarse ones near them. Not collective."""
    places = np.flatnonzero(panels.ravel() >= 0)
    keys = np.zeros(P.local.shape[1] + 1, np.int64)
    keys[panels.ravel()[places]] = places
    for M in P, W:
        # Each row takes the key of its first column. The last key serves ghosts and empty rows.
        firsts = np.append(M.local.indices, -1)[M.local.indptr]
        keys = keys[np.minimum(firsts, len(keys) - 1)]
    order = np.argsort(keys[:-1], kind="stable").astype(np.int32)
    return np.pad(order, (0, -len(order) % WIDTH), constant_values=-1).reshape(-1, WIDTH)


def create_sum(size: int, dtype: np.dtype) -> PanelSum:
    """An empty sum over so many columns. Only those that it uses at once cost memory."""
    room = np.zeros((size + 1) * WIDTH, dtype)
    # A row that straddles two lines of the cache takes twice as long.
    first = -room.ctypes.data % _LINE // dtype.itemsize
    values = room[first : first + size * WIDTH].reshape(size, WIDTH)
    return np.full(size, -1, np.int32), np.empty(size, np.uint32), flat(values), values


@streaming
def add_rows(A: CSR, rows: np.ndarray, total: PanelSum) -> int:
    """Put each of a panel's rows into its lane of an empty sum, and return the size of that."""
    (slots, columns, _, values), size = total, 0
    for lane in range(WIDTH):
        if rows[lane] >= 0:
            for k in range(A[0][rows[lane]], A[0][rows[lane] + 1]):
                j = A[1][k]
                if slots[j] < 0:
                    slots[j], columns[size] = size, j
                    size += 1
                values[np.uint32(slots[j]), lane] += A[2][k]
    return size


@inlined
def spread(A: CSR, i: int, factors: Row, total: PanelSum, size: int, layout: Layout) -> int:
    """Add row i to all lanes of a sum, each with its own factor, and return the new size."""
    slots, columns, values, _ = total
    for k in range(A[0][i], A[0][i + np.uint32(1)]):
        j = A[1][k]
        slot = np.uint32(slots[j])
        if slot == _ABSENT:
            slot = np.uint32(size)
            slots[j], columns[slot] = slot, j
            size += 1
        store(values, slot, axpy(A[2][k], factors, load(values, slot, layout)))
    return size


@streaming
def write(
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    floors: tuple[np.ndarray, np.ndarray],
    out: Piece,
) -> None:
    """Append a panel's entries that exceed the lesser of their row's and their column's floor."""
    numbers, ends, out_columns, out_values, counts = out
    count, size = counts[0], np.uint64(counts[1])
    for lane in range(WIDTH):
        if rows[lane] >= 0:
            own = floors[0][rows[lane]]
            for s in range(np.uint64(len(columns))):
                j, value = columns[s], values[s, lane]
                out_columns[size], out_values[size] = j, value
                size += np.uint64(not value.real**2 + value.imag**2 <= min(own, floors[1][j]) ** 2)
            numbers[count], ends[count] = rows[lane], size
            count += 1
    counts[0], counts[1] = count, size


@streaming
def clear(total: PanelSum, size: int, layout: Layout) -> None:
    """Empty a sum of this size."""
    for s in range(np.uint64(size)):
        total[0][total[1][s]] = -1
        store(total[2], s, zero(layout))


@inlined
def has_room(out: Piece, size: int) -> bool:
    """Whether a panel with so many columns fits."""
    return out[4][1] + WIDTH * size < len(out[2])


@streaming
def _place(piece: Piece, out: CSR) -> None:
    numbers, ends, columns, values, counts = piece
    start = 0
    for n in range(counts[0]):
        shift = np.int64(out[0][numbers[n]]) - start
        for k in range(start, ends[n]):
            out[1][np.uint64(k + shift)] = columns[np.uint64(k)]
            out[2][np.uint64(k + shift)] = values[np.uint64(k)]
        start = ends[n]


class Collector:
    """Takes the rows of a matrix in any order, in little more than its own memory. Collective."""

    def __init__(self, rows: Partition, dtype: np.dtype) -> None:
        self._rows, self._dtype = rows, dtype
        self._pieces: list[Piece] = []
        self._capacity = _PIECE
        self._free = memory.free_memory(rows.comm) / rows.comm.size

    def fill(self, count: int, loop: Callable[[int, Piece], int]) -> None:
        """Run a loop over so many panels. From a first one, it fills a piece and says how far."""
        with shared_errors(self._rows.comm):
            done = 0
            while done < count:
                first, done = done, loop(done, self._piece())
                self._capacity *= 1 if done > first else 2

    def _piece(self) -> Piece:
        """Room for more rows, unless the whole will not fit in memory."""
        if self._pieces:
            rows, entries = np.sum([piece[4] for piece in self._pieces], axis=0)
            forecast = entries / max(rows, 1) * self._rows.size * (4 + self._dtype.itemsize)
            if 2 * forecast > self._free and entries > _PIECE / 2:
                raise MemoryError(
                    f"A matrix of the sparse basis has about {entries // rows:,} entries a row, "
                    f"and needs {2 * forecast / 1e9:.2g} GB of memory on a rank that has "
                    f"{self._free / 1e9:.2g}. Raise sparse_drop, or use method='flat'."
                )
        numbers, ends = np.empty((2, self._rows.size), np.int32)
        _, columns, values = allocate(0, self._capacity, self._dtype)
        self._pieces.append((numbers, ends, columns, values, np.zeros(2, np.int64)))
        return self._pieces[-1]

    def matrix(self, columns: Partition, ghosts: np.ndarray) -> Matrix:
        """All rows, given the ghosts that their columns past the owned ones stand for."""
        lengths = np.zeros(self._rows.size + 1, np.int64)
        for numbers, ends, _, _, (count, _) in self._pieces:
            lengths[1 + numbers[:count]] = np.diff(ends[:count], prepend=0)
        with shared_errors(columns.comm):
            out = allocate(self._rows.size, int(lengths.sum()), self._dtype)
        out[0][:] = np.cumsum(lengths)
        while self._pieces:
            _place(self._pieces.pop(), out)
        if len(ghosts):
            foreign = out[1] >= columns.size
            used, places = np.unique(out[1][foreign], return_inverse=True)
            out[1][foreign], ghosts = columns.size + places, ghosts[used - columns.size]
        return Matrix(finish(out, columns.size + len(ghosts)), self._rows, Halo(columns, ghosts))
