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


def _defaults(
    rows: Partition, symmetric: bool, options: Options, mumps: Mapping[str, object]
) -> dict[str, object]:
    """Options for MUMPS, where PETSc has it and the user has not chosen otherwise."""
    defaults: dict[str, object] = {"ksp_type": "preonly", "pc_type": "lu"}
    package = "pc_factor_mat_solver_type"
    if (
        options.text("pc_type", "lu") not in ("lu", "cholesky")
        or options.text(package, "mumps") != "mumps"
    ):
        return defaults
    if not PETSc.Sys.hasExternalPackage("mumps"):
        return defaults | ({package: "superlu_dist"} if rows.comm.size > 1 else {})
    defaults |= {package: "mumps", "pc_type": "cholesky" if symmetric else "lu"}
    return defaults | {f"mat_mumps_{key}": value for key, value in mumps.items()}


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
        A.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        # MUMPS fails if pivoting outgrows its spare workspace, given in per cent.
        for spare in (50, 400, 3000):
            settings = {**(mumps or {}), "icntl_14": spare}
            self._ksp = options.create_ksp(A, _defaults(rows, symmetric, options, settings))
            reasons = rows.comm.allgather(self._ksp.getPC().getFailedReason())
            if PETSc.PC.FailedReason.FACTOR_OUTMEMORY not in reasons:
                break
            self.close()
        else:
            raise MemoryError(
                f"The factorisation of {rows.total:,} dofs ran out of memory. "
                "Use a coarser mesh, or more ranks on more machines."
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
