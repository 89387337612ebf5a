"""Compiled loops over the rows of one rank.

A matrix is the tuple ``(pointers, columns, values)`` with unsigned indices, which spares Numba's
test for negative ones. A column past the end of a vector refers to its array of ghost values.
"""

import warnings

import numpy as np
from numba import njit, types
from numba.extending import overload

CSR = tuple[np.ndarray, np.ndarray, np.ndarray]
# For each column: a running total, and the last row that has added to it.
_Sums = tuple[np.ndarray, np.ndarray]

# No "nnan": a NaN must survive to the residual check.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}


def _can_cache() -> bool:
    """Whether Numba finds a folder that it may write to."""
    try:
        njit(cache=True)(_can_cache)
    except RuntimeError:
        warnings.warn(
            "Numba can write no cache, so dolfinx_oaw compiles its kernels anew in every run. Set "
            "NUMBA_CACHE_DIR to a folder that can be written.",
            stacklevel=1,
        )
        return False
    return True


_CACHED = {"cache": _can_cache(), **_OPTIONS}
compiled = njit(**_CACHED)
# For loops that allocate nothing. Numba would count references to the arrays for every row.
streaming = njit(_nrt=False, **_CACHED)
inlined = njit(inline="always", **_OPTIONS)


def times(a: complex, x: complex) -> complex:
    """a x. Numba alone would make a real factor complex, and double the work."""
    return a * x


@overload(times, jit_options=_OPTIONS)
def _compile_times(a, x):  # type: ignore[no-untyped-def]  # Numba compares the signatures
    if isinstance(a, types.Float) and isinstance(x, types.Complex):
        return lambda a, x: complex(a * x.real, a * x.imag)
    if isinstance(a, types.Complex) and isinstance(x, types.Float):
        return lambda a, x: complex(a.real * x, a.imag * x)
    return lambda a, x: a * x


@inlined
def row_product(A: CSR, i: int, x: np.ndarray, ghosts: np.ndarray) -> complex:
    """Entry i of A x."""
    pointers, columns, values = A
    owned, total = np.uint64(len(x)), x.dtype.type(0)
    if len(ghosts) == 0:
        for k in range(pointers[i], pointers[i + np.uint32(1)]):
            total += times(values[k], x[columns[k]])
    else:
        for k in range(pointers[i], pointers[i + np.uint32(1)]):
            j = columns[k]
            total += times(values[k], x[j] if j < owned else ghosts[j - owned])
    return total


@inlined
def _add_row(A: CSR, i: int, factor: complex, y: np.ndarray, ghosts: np.ndarray) -> None:
    pointers, columns, values = A
    owned = np.uint64(len(y))
    for k in range(pointers[i], pointers[i + np.uint32(1)]):
        j = columns[k]
        if j < owned:
            y[j] += times(values[k], factor)
        else:
            ghosts[j - owned] += times(values[k], factor)


@streaming
def multiply(A: CSR, x: np.ndarray, ghosts: np.ndarray, y: np.ndarray, add: bool) -> None:
    """y = A x, or y += A x."""
    for i in range(np.uint64(len(y))):
        product = row_product(A, i, x, ghosts)
        y[i] = y[i] + product if add else product


@streaming
def multiply_absolute(A: CSR, x: np.ndarray, y: np.ndarray) -> None:
    """y = |A| x, where x has its ghosts. |re| + |im| stands for the modulus, which is slow."""
    pointers, columns, values = A
    for i in range(np.uint64(len(y))):
        total = 0.0
        for k in range(pointers[i], pointers[i + np.uint32(1)]):
            total += (abs(values[k].real) + abs(values[k].imag)) * x[columns[k]]
        y[i] = total


@streaming
def add_transposed(A: CSR, x: np.ndarray, y: np.ndarray, y_ghosts: np.ndarray) -> None:
    """y += Aᵀ x."""
    for i in range(np.uint64(len(x))):
        _add_row(A, i, x[i], y, y_ghosts)


@streaming
def add_restricted_residual(
    P: CSR,
    A: CSR,
    b: np.ndarray,
    x: np.ndarray,
    x_ghosts: np.ndarray,
    y: np.ndarray,
    y_ghosts: np.ndarray,
) -> None:
    """y += Pᵀ (b − A x), with no vector for the residual."""
    for i in range(np.uint64(len(b))):
        _add_row(P, i, b[i] - row_product(A, i, x, x_ghosts), y, y_ghosts)


@compiled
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


@inlined
def _accumulate(
    A: CSR, i: int, factor: complex, row: int, sums: _Sums, listed: np.ndarray, size: np.uint64
) -> np.uint64:
    """Add a multiple of row i of A to a sparse sum for ``row``, and list its new columns."""
    totals, seen_in = sums
    for k in range(A[0][i], A[0][i + np.uint32(1)]):
        j = A[1][k]
        totals[j] += times(A[2][k], factor)
        listed[size] = j
        size += np.uint64(seen_in[j] != row)
        seen_in[j] = row
    return size


@compiled
def triple_product(L: CSR, A: CSR, R: CSR, E: CSR, width: int, out: CSR) -> bool:
    """out = L A R + E, which has ``width`` columns. False if ``out`` is too short.

    Each row of L A is summed first, and is used while it is in the cache.
    """
    pointers, columns, values = out
    depth, one = len(R[0]) - 1, values.dtype.type(1)
    inner = np.zeros(depth, values.dtype), np.full(depth, -1, np.int32)
    outer = np.zeros(width, values.dtype), np.full(width, -1, np.int32)
    middles, lasts = np.empty(depth + 1, np.uint32), np.empty(width + 1, np.uint32)
    size, pointers[0] = np.uint64(0), 0
    for row in range(len(pointers) - 1):
        count = length = np.uint64(0)
        for p in range(L[0][row], L[0][row + 1]):
            count = _accumulate(A, L[1][p], L[2][p], row, inner, middles, count)
        for m in range(count):
            k = middles[m]
            length = _accumulate(R, k, inner[0][k], row, outer, lasts, length)
            inner[0][k] = 0
        length = _accumulate(E, np.uint32(row), one, row, outer, lasts, length)
        if size + length > len(columns):
            return False
        for s in range(length):
            columns[size + s], values[size + s] = lasts[s], outer[0][lasts[s]]
            outer[0][lasts[s]] = 0
        size += length
        pointers[row + 1] = size
    return True
