"""Rows that are computed together, eight neighbours at a time.

Neighbouring basis functions have nearly the same support. As a *bundle* they share each index and
each entry that they read, and their values at one dof fill a vector register or two.
"""

import numpy as np

from dolfinx_oaw._linalg.csr import CSR
from dolfinx_oaw._linalg.jit import compiled, inlined, streaming
from dolfinx_oaw._linalg.lanes import Layout, Row, axpy, flat, load, store, zero
from dolfinx_oaw._linalg.matrix import Matrix

WIDTH = 8
# A sparse sum of a bundle's rows: each column's place in it, or −1; its columns; and a row of
# values for each of those, both flat and as a table.
BundleSum = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
# Finished rows: the number and end of each; their columns and values; and the counts of both.
Piece = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]
# The bytes in a line of the cache, and −1 as an unsigned place.
_LINE, _ABSENT = 64, np.uint32(2**32 - 1)


@compiled
def _group(pointers: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Grow each bundle by the row with the most links to it; of those, by the first one met."""
    height = len(pointers) - 1
    bundles, count = np.full((height, WIDTH), -1, np.int32), 0
    taken, links = np.zeros(height, np.bool_), np.zeros(height, np.int32)
    near = np.empty(height + 1, np.int64)
    for seed in range(height):
        if taken[seed]:
            continue
        row, size = seed, 0
        for lane in range(WIDTH):
            bundles[count, lane], taken[row] = row, True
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
    return bundles[:count].copy()


def group(A: Matrix) -> np.ndarray:
    """Bundles of the owned dofs that a FEM matrix links, padded with −1. Not collective."""
    return _group(*A.csr[:2])


def group_beside(W: Matrix, P: Matrix, bundles: np.ndarray) -> np.ndarray:
    """Bundles of rows of fine dofs, in the order of the coarse ones near them. Not collective."""
    places = np.flatnonzero(bundles.ravel() >= 0)
    keys = np.zeros(P.local.shape[1] + 1, np.int64)
    keys[bundles.ravel()[places]] = places
    for M in P, W:
        # Each row takes the key of its first column. The last key serves ghosts and empty rows.
        firsts = np.append(M.local.indices, -1)[M.local.indptr]
        keys = keys[np.minimum(firsts, len(keys) - 1)]
    order = np.argsort(keys[:-1], kind="stable").astype(np.int32)
    return np.pad(order, (0, -len(order) % WIDTH), constant_values=-1).reshape(-1, WIDTH)


def create_sum(size: int, dtype: np.dtype) -> BundleSum:
    """An empty sum over so many columns. Only those that it uses at once cost memory."""
    room = np.zeros((size + 1) * WIDTH, dtype)
    # A row that straddles two lines of the cache takes twice as long.
    first = -room.ctypes.data % _LINE // dtype.itemsize
    values = room[first : first + size * WIDTH].reshape(size, WIDTH)
    return np.full(size, -1, np.int32), np.empty(size, np.uint32), flat(values), values


@streaming
def add_rows(A: CSR, rows: np.ndarray, total: BundleSum) -> int:
    """Put each of a bundle's rows into its lane of an empty sum, and return the size of that."""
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
def spread(A: CSR, i: int, factors: Row, total: BundleSum, size: int, layout: Layout) -> int:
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
    """Append a bundle's entries that exceed the lesser of their row's and their column's floor."""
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
def clear(total: BundleSum, size: int, layout: Layout) -> None:
    """Empty a sum of this size."""
    for s in range(np.uint64(size)):
        total[0][total[1][s]] = -1
        store(total[2], s, zero(layout))


@inlined
def has_room(out: Piece, size: int) -> bool:
    """Whether a bundle with so many columns fits."""
    return out[4][1] + WIDTH * size < len(out[2])
