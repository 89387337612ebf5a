"""Sparse approximate inverses and threshold ILU, for the paper's section IV-D. Serial."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import spilu

from dolfinx_oaw._linalg.jit import compiled
from dolfinx_oaw._linalg.shells import Action, as_action

# Without a cap, the pattern of a mimic's power fills the whole matrix on the next level down.
ENTRIES_PER_ROW = 60


def keep_largest(A: csr_array, count: int = ENTRIES_PER_ROW) -> csr_array:
    """The entries of largest magnitude in each row."""
    coo = A.tocoo()
    order = np.lexsort((-np.abs(coo.data), coo.row))
    kept = order[np.arange(len(order)) - A.indptr[coo.row[order]] < count]
    return csr_array((coo.data[kept], (coo.row[kept], coo.col[kept])), shape=A.shape)


@compiled
def _fit_rows(
    pointers: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    starts: np.ndarray,
    pattern: np.ndarray,
) -> np.ndarray:
    result = np.empty(len(pattern), values.dtype)
    position = np.full(len(pointers) - 1, -1)
    reached = np.empty(len(position), np.int64)
    for i in range(len(position)):
        rows = pattern[starts[i] : starts[i + 1]]
        position[i], reached[0], size = 0, i, 1
        for row in rows:
            for column in columns[pointers[row] : pointers[row + 1]]:
                if position[column] < 0:
                    position[column], reached[size] = size, column
                    size += 1
        block = np.zeros((len(rows), size), values.dtype)
        for m, row in enumerate(rows):
            for k in range(pointers[row], pointers[row + 1]):
                block[m, position[columns[k]]] = values[k]
        position[reached[:size]] = -1
        adjoint = np.conj(block)
        result[starts[i] : starts[i + 1]] = np.linalg.solve(adjoint @ block.T, adjoint[:, 0].copy())
    return result


def approximate_inverse(A: csr_array, kappa: int) -> csr_array:
    """The M that minimises ‖M A − I‖ in the Frobenius norm, on the strongest pattern of A^κ."""
    power = magnitudes = abs(A)
    for _ in range(kappa - 1):
        power = keep_largest(power @ magnitudes, kappa * ENTRIES_PER_ROW)
    values = _fit_rows(A.indptr, A.indices, A.data, power.indptr, power.indices)
    return csr_array((values, power.indices, power.indptr), shape=A.shape)


def mimic_of_A(A: csr_array, B: csr_array, C: csr_array, W: csr_array, kappa: int) -> csr_array:
    """ℂ 𝔸 ℂᵀ (eq. 29–31) from the mimics of 𝔸 and 𝔹, with sparse approximate inverses."""
    inverse, trial = approximate_inverse(B, kappa), W.conj().T
    plain = approximate_inverse(csr_array(C @ C.conj().T), kappa) @ C
    left = plain - plain @ A @ trial @ inverse @ W
    right = plain.conj().T - trial @ (inverse @ (W @ (A @ plain.conj().T)))
    return keep_largest(csr_array(left @ A @ right))


def threshold_ilu(A: csr_array, drop: float) -> Action:
    """The action of an incomplete LU factorisation with pivoting."""
    try:
        factors = spilu(A.tocsc(), drop_tol=drop, fill_factor=30)
    except RuntimeError as error:
        raise RuntimeError(
            f"The ILU preconditioner broke down ({error}). Check that the problem is not singular, "
            "lower the option nested_ilu_drop, or use method='flat'."
        ) from None
    return as_action(factors.solve)
