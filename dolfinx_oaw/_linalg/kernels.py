"""Compiled loops over the rows of one rank.

A matrix is the tuple ``(pointers, columns, values)`` with unsigned indices, which spares Numba's
test for negative ones. A column past the end of a vector refers to its array of ghost values.
"""

import numpy as np
from numba import njit, types
from numba.extending import overload

CSR = tuple[np.ndarray, np.ndarray, np.ndarray]

# No "nnan": a NaN must survive to the residual check.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}
compiled = njit(cache=True, **_OPTIONS)
# For loops that allocate nothing. Numba would count references to the arrays for every row.
streaming = njit(cache=True, _nrt=False, **_OPTIONS)
inlined = njit(inline="always", **_OPTIONS)


def times(a: complex, x: complex) -> complex:
    """a x. Numba alone would make a real factor complex, and double the work."""
    return a * x


@overload(times, jit_options=_OPTIONS)
def _compile_times(a, x):  # type: ignore[no-untyped-def]  # Numba compares the signatures
    if isinstance(a, types.Float) and isinstance(x, types.Complex):
        return lambda a, x: complex(a * x.real, a * x.imag)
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


@compiled
def triple_product(L: CSR, A: CSR, R: CSR, E: CSR, width: int, out: CSR) -> bool:
    """out = L A R + E, which has ``width`` columns. False if ``out`` is too short."""
    pointers, columns, values = out
    seen_in = np.full(width, -1, np.int32)
    totals = np.zeros(width, values.dtype)
    size = np.uint64(0)
    one = np.uint32(1)
    pointers[0] = 0
    for row in range(len(pointers) - 1):
        first = size
        for p in range(L[0][row], L[0][row + 1]):
            i = L[1][p]
            for q in range(A[0][i], A[0][i + one]):
                k = A[1][q]
                factor = times(L[2][p], A[2][q])
                for r in range(R[0][k], R[0][k + one]):
                    j = R[1][r]
                    totals[j] += times(R[2][r], factor)
                    if seen_in[j] != row:
                        if size == len(columns):
                            return False
                        seen_in[j] = row
                        columns[size] = j
                        size += one
        for e in range(E[0][row], E[0][row + 1]):
            j = E[1][e]
            totals[j] += E[2][e]
            if seen_in[j] != row:
                if size == len(columns):
                    return False
                columns[size] = j
                size += one
        for s in range(first, size):
            values[s] = totals[columns[s]]
            totals[columns[s]] = 0
        pointers[row + 1] = size
    return True
