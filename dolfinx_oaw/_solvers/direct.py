"""Sparse factorisations."""

from collections.abc import Mapping

import numpy as np
from petsc4py import PETSc

from dolfinx_oaw._linalg.halo import Partition
from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._linalg.shells import apply_ksp
from dolfinx_oaw._solvers.options import Options

SINGULAR = (
    "The problem is singular to working precision. Look for a missing boundary condition, a "
    "coefficient or frequency of zero, or a lossless cavity at resonance."
)


class SingularError(RuntimeError):
    """A matrix has no usable inverse."""


class Factorisation:
    """The action of an inverse: LDLᵀ for a symmetric matrix, otherwise LU. Collective."""

    def __init__(
        self,
        A: PETSc.Mat,
        rows: Partition,
        symmetric: bool,
        options: Options,
        mumps: Mapping[str, object] | None = None,
    ) -> None:
        self._rows = rows
        defaults: dict[str, object] = {"ksp_type": "preonly", "pc_type": "lu"}
        if options.text("pc_type", "lu") not in ("lu", "cholesky"):
            pass
        elif PETSc.Sys.hasExternalPackage("mumps"):
            defaults["pc_factor_mat_solver_type"] = "mumps"
            if options.text("pc_factor_mat_solver_type", "mumps") == "mumps":
                defaults["pc_type"] = "cholesky" if symmetric else "lu"
                defaults |= {
                    f"mat_mumps_{k}": v for k, v in {"icntl_14": 50, **(mumps or {})}.items()
                }
        elif rows.comm.size > 1:
            defaults["pc_factor_mat_solver_type"] = "superlu_dist"
        A.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        self._ksp = options.create_ksp(A, defaults)
        reason = self._ksp.getPC().getFailedReason()
        reasons = rows.comm.allgather(reason)
        if PETSc.PC.FailedReason.FACTOR_OUTMEMORY in reasons:
            raise MemoryError(
                f"The factorisation of {rows.total:,} dofs ran out of memory or workspace. "
                f"Use a coarser mesh, or raise the option {options.prefix}mat_mumps_icntl_14."
            )
        if any(reasons):
            raise SingularError(SINGULAR)

    def __call__(self, b: np.ndarray, x: np.ndarray) -> None:
        apply_ksp(self._ksp, self._rows, b, x)

    def close(self) -> None:
        """Free the factor now: in parallel PETSc would wait for its next garbage collection."""
        self._ksp.destroy()


def factorise(A: Matrix, options: Options) -> Factorisation:
    """Factorise a matrix, and refuse a singular one.

    Round-off hides a zero pivot, and a consistent right-hand side hides it from the residual. Two
    steps of inverse iteration on the equilibrated matrix do not.
    """
    solve = Factorisation(A.to_petsc(), A.rows, A.is_symmetric, options)
    scale = np.sqrt(A.apply_absolute(np.ones(A.rows.size)))
    x = A.rows.random()
    with np.errstate(all="ignore"):
        for _ in range(2):
            solve(scale * x / A.rows.norm(x), x)
            x *= scale
        if not A.rows.norm(x) < 1e15:
            raise SingularError(SINGULAR)
    return solve
