"""Maps that need the inverse of a Gram matrix, and so are not sparse. All are collective."""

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


def composed(left: Matrix, middle: Implicit, right: Matrix) -> Implicit:
    """The product of three maps."""
    return Implicit(
        left.rows,
        right.columns,
        lambda x: left.apply(middle.apply(right.apply(x))),
        lambda y: right.apply_transpose(middle.apply_transpose(left.apply_transpose(y))),
    )


def sparse(A: Matrix | Implicit) -> Matrix:
    """A matrix that its caller has asked to be sparse."""
    assert isinstance(A, Matrix)
    return A


def _gram_solver(rows: Partition, gram: PETSc.Mat, pc: str) -> Callable[[np.ndarray], np.ndarray]:
    """The condition of a local basis does not grow with its size, so CG needs no more."""
    ksp = PETSc.KSP().create(rows.comm)
    ksp.setOperators(gram)
    ksp.setType("cg")
    ksp.getPC().setType(pc)
    ksp.setTolerances(rtol=1e-15, atol=0, max_it=5000)

    def solve(b: np.ndarray) -> np.ndarray:
        x = rows.zeros()
        if rows.norm(b):
            apply_ksp(ksp, rows, b, x)
        if ksp.getConvergedReason() < 0:
            raise RuntimeError("The basis of a level or of its wavelets is nearly dependent.")
        return x

    return solve


def combination(W: Matrix | Implicit, x: np.ndarray) -> np.ndarray:
    """The w for which Wᵀ w is nearest to x."""
    scales = np.ones(W.rows.size) if isinstance(W, Implicit) else 1 / W.row_sizes

    def adjoint(y: np.ndarray) -> np.ndarray:
        return scales * W.apply(y.conj()).conj()

    action = as_action(lambda w: adjoint(W.apply_transpose(scales * w)))
    return scales * _gram_solver(W.rows, create_shell(W.rows, W.rows, action), "none")(adjoint(x))


def left_inverse(P: Matrix) -> Implicit:
    """(Pᴴ P)⁻¹ Pᴴ."""
    solve = _gram_solver(P.columns, P.conjugated().transposed().product(P).to_petsc(), "jacobi")

    def transpose(x: np.ndarray) -> np.ndarray:
        return P.apply(solve(x.conj())).conj()

    return Implicit(P.columns, P.rows, lambda y: solve(P.apply_adjoint(y)), transpose)


def orthogonal_to(P: Matrix, W: Matrix) -> Implicit:
    """The rows of W, less their projections on the columns of P."""
    inverse = left_inverse(P)

    def project(y: np.ndarray) -> np.ndarray:
        return y - P.apply(inverse.apply(y))

    def apply(y: np.ndarray) -> np.ndarray:
        return W.apply(project(y.conj()).conj())

    return Implicit(W.rows, W.columns, apply, lambda w: project(W.apply_transpose(w)))
