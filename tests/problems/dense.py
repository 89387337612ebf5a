"""The paper's Algorithm 1, literally, and the galerkin scheme, with dense matrices."""

import numpy as np
from scipy.linalg import inv, null_space, solve


def adapted_refinement(A, C, W):
    """ℂ = (C̃ C̃ᵀ)⁻¹ C̃ [I − 𝔸 W̃ᵀ (W̃ 𝔸 W̃ᵀ)⁻¹ W̃], where a Bloch wave's tests are conjugated."""
    tests = W.conj()
    return inv(C @ C.conj().T) @ C @ (np.eye(len(A)) - A @ W.T @ inv(tests @ A @ W.T) @ tests)


def algorithm_1(A, g, restrictions):
    """The coarse part and the details, from the operator-agnostic C̃ of each level.

    The paper's A is symmetric. For another, the trial functions are adapted to Aᵀ.
    """
    basis, details = np.eye(len(A)), []
    for C in reversed(restrictions):
        W = null_space(C if C.imag.any() else C.real).T
        details.append(basis.T @ W.T @ solve(W.conj() @ A @ W.T, W.conj() @ g))
        test, trial = adapted_refinement(A, C, W), adapted_refinement(A.T, C.conj(), W.conj())
        A, g, basis = test @ A @ trial.T, test @ g, trial @ basis
    return [basis.T @ solve(A, g), *reversed(details)]


def galerkin(A, g, restrictions):
    """The differences of each level's own FEM solution."""
    basis, sums = np.eye(len(A)), [solve(A, g)]
    for C in reversed(restrictions):
        basis = C @ basis
        sums.insert(0, basis.conj().T @ solve(basis @ A @ basis.conj().T, basis @ g))
    return list(np.diff(sums, axis=0, prepend=0))
