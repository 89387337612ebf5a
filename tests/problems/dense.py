"""The paper's Algorithm 1, literally, and the galerkin scheme, with dense matrices."""

import numpy as np
from scipy.linalg import inv, null_space, solve


def adapted_refinement(A, C, W, tests):
    """ℂ = (C̃ C̃ᵀ)⁻¹ C̃ [I − 𝔸 W̃ᵀ (W̃ 𝔸 W̃ᵀ)⁻¹ W̃], with the tests as the plain W̃."""
    return inv(C @ C.conj().T) @ C @ (np.eye(len(A)) - A @ W.T @ inv(tests @ A @ W.T) @ tests)


def algorithm_1(A, g, restrictions):
    """The coarse part and the details, from the operator-agnostic C̃ of each level.

    The paper's A is symmetric. For another, the trial functions are adapted to Aᵀ. A Bloch wave's
    test functions are conjugated.
    """
    basis, details = np.eye(len(A)), []
    for C in reversed(restrictions):
        W = null_space(C if C.imag.any() else C.real).T
        details.append(basis.T @ W.T @ solve(W.conj() @ A @ W.T, W.conj() @ g))
        test, trial = (
            adapted_refinement(A, C, W, W.conj()),
            adapted_refinement(A.T, C.conj(), W.conj(), W),
        )
        A, g, basis = test @ A @ trial.T, test @ g, trial @ basis
    return [basis.T @ solve(A, g), *reversed(details)]


def galerkin(A, g, restrictions):
    """The differences of each level's own FEM solution."""
    basis, sums = np.eye(len(A)), [solve(A, g)]
    for C in reversed(restrictions):
        basis = C @ basis
        sums.insert(0, basis.conj().T @ solve(basis @ A @ basis.conj().T, basis @ g))
    return list(np.diff(sums, axis=0, prepend=0))
