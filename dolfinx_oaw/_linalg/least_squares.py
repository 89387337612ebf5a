"""Maps that need (Pᵀ P)⁻¹ for a prolongation, and so are not sparse. All are collective."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from dolfinx_oaw._linalg.halo import Partition
from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._linalg.shells import apply_ksp, as_action, create_shell


@dataclass(frozen=True)
class Implicit:
    """A matrix that is known by its products."""

    rows: Partition
    columns: Partition
    apply: Callable[[np.ndarray], np.ndarray]
    apply_transpose: Callable[[np.ndarray], np.ndarray]

    def to_petsc(self) -> PETSc.Mat:
        """As a shell."""
        actions = as_action(self.apply), as_action(self.apply_transpose)
        return create_shell(self.rows, self.columns, *actions)


def sparse(A: Matrix | Implicit) -> Matrix:
    """A matrix that its caller has asked to be sparse."""
    assert isinstance(A, Matrix)
    return A


def left_inverse(P: Matrix) -> Implicit:
    """(Pᵀ P)⁻¹ Pᵀ. The condition of Pᵀ P does not grow with its size, so CG needs no more."""
    ksp = PETSc.KSP().create(P.comm)
    ksp.setOperators(P.transposed().product(P).to_petsc())
    ksp.setType("cg")
    ksp.getPC().setType("jacobi")
    ksp.setTolerances(rtol=1e-15, atol=0, max_it=5000)

    def solve(b: np.ndarray) -> np.ndarray:
        x = P.columns.zeros()
        if P.columns.norm(b):
            apply_ksp(ksp, P.columns, b, x)
        if ksp.getConvergedReason() < 0:
            raise RuntimeError("A coarsened level's prolongation has no left inverse.")
        return x

    return Implicit(
        P.columns, P.rows, lambda y: solve(P.apply_transpose(y)), lambda x: P.apply(solve(x))
    )


def orthogonal_to(P: Matrix, W: Matrix) -> Implicit:
    """The rows of W, less their projections on the columns of P."""
    inverse = left_inverse(P)

    def project(y: np.ndarray) -> np.ndarray:
        return y - P.apply(inverse.apply(y))

    return Implicit(
        W.rows, W.columns, lambda y: W.apply(project(y)), lambda w: project(W.apply_transpose(w))
    )
