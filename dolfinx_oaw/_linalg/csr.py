"""SciPy's sparse rows as compiled loops read and write them.

A matrix is the tuple ``(pointers, columns, values)`` with unsigned indices, which spares Numba's
test for negative ones.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from dolfinx_oaw._base import threads
from dolfinx_oaw._linalg.indices import as_int32, check_count
from dolfinx_oaw._linalg.jit import streaming

CSR = tuple[np.ndarray, np.ndarray, np.ndarray]
# From so many entries on a rank, what may not be needed again is freed, and made anew if it is.
LARGE = 2_000_000
_1 = np.uint32(1)


def arrays(local: csr_array) -> CSR:
    """A SciPy matrix as compiled loops take it."""
    pointers, columns = (as_int32(a, "entries of a matrix") for a in (local.indptr, local.indices))
    return pointers.view(np.uint32), columns.view(np.uint32), local.data


def allocate(num_rows: int, capacity: int, dtype: np.dtype | type) -> CSR:
    """Room for a loop's result. Pages that it leaves unwritten cost no memory."""
    check_count(capacity, "entries of a matrix")
    return (
        np.empty(num_rows + 1, np.uint32),
        np.empty(capacity, np.uint32),
        np.empty(capacity, dtype),
    )


def rows_of(A: CSR, rows: range) -> CSR:
    """A view of some rows."""
    return A[0][rows.start : rows.stop + 1], A[1], A[2]


def write_rows(
    write: Callable[[range, CSR], bool | None],
    ranges: list[range],
    room: Callable[[range], int],
    dtype: np.dtype | type,
) -> CSR:
    """The matrix of which each thread writes a range of rows.

    Args:
        write: Fills a matrix with some rows. If it answers False, it gets twice the room.
        ranges: The rows of each thread.
        room: The entries that some rows are expected to have at most.
        dtype: That of the values.
    """

    def task(rows: range) -> CSR:
        # The first range has room for all, so only the others are copied.
        capacity = room(rows if rows is not ranges[0] else range(ranges[-1].stop))
        while write(rows, out := allocate(len(rows), capacity, dtype)) is False:
            capacity *= 2
        return out

    parts = threads.run(task, ranges)
    if len(parts) == 1:
        return parts[0]
    ends = np.cumsum([0, *(int(part[0][-1]) for part in parts)])
    fits = ends[-1] <= len(parts[0][1])
    out = allocate(ranges[-1].stop, 0 if fits else ends[-1], dtype)
    out = (out[0], *parts[0][1:]) if fits else out
    out[0][0] = 0

    def copy(k: int) -> None:
        out[0][ranges[k].start + 1 : ranges[k].stop + 1] = parts[k][0][1:] + np.uint32(ends[k])
        if k > 0 or not fits:
            for target, source in zip(out[1:], parts[k][1:], strict=True):
                target[ends[k] : ends[k + 1]] = source[: ends[k + 1] - ends[k]]

    threads.run(copy, range(len(parts)))
    return out


def finish(out: CSR, num_columns: int) -> csr_array:
    """The filled part of what ``allocate`` gave."""
    pointers, columns, values = out
    size, shape = int(pointers[-1]), (len(pointers) - 1, num_columns)
    # Assigned after construction, where SciPy would copy a view of a much longer array.
    local = csr_array(shape, dtype=values.dtype)
    local.indptr, local.indices = pointers.view(np.int32), columns[:size].view(np.int32)
    local.data = values[:size]
    return local


@streaming
def _find_holders(dofs: np.ndarray, starts: np.ndarray, holders: np.ndarray) -> None:
    for dof in dofs:
        starts[dof + _1 + _1] += _1
    for dof in range(2, len(starts)):
        starts[dof] += starts[dof - 1]
    for place, dof in enumerate(dofs):
        holders[starts[dof + _1]] = place
        starts[dof + _1] += _1


def find_holders(cells: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For so many dofs, the start of each one's places in the flattened cells; and those."""
    starts, holders = np.zeros(count + 2, np.uint32), np.empty(cells.size, np.uint32)
    _find_holders(cells.ravel(), starts, holders)
    return starts[:-1], holders


@streaming
def select(A: CSR, rows: np.ndarray, new_columns: np.ndarray, out: CSR) -> None:
    """Copy the masked rows with new column numbers, dropping −1. ``out`` may share A's entries."""
    pointers, columns, values = A
    size = np.uint64(0)
    out[0][0] = 0
    n = 0
    for i in range(len(rows)):
        if not rows[i]:
            continue
        n += 1
        for k in range(pointers[i], pointers[i + 1]):
            j = new_columns[columns[k]]
            if j >= 0:
                out[1][size] = j
                out[2][size] = values[k]
                size += np.uint64(1)
        out[0][n] = size
