"""The multigrid preconditioner for a KSP of the user's."""

import numpy as np
from petsc4py import PETSc

from dolfinx_oaw._forms import check_finite
from dolfinx_oaw._hierarchy.levels import Levels
from dolfinx_oaw._hierarchy.spaces import SpaceHierarchy
from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._linalg.shells import PetscOwned, collect_garbage
from dolfinx_oaw._mpi import on_any_rank
from dolfinx_oaw._solvers.krylov import is_round_off
from dolfinx_oaw._solvers.multigrid import Multigrid
from dolfinx_oaw._solvers.options import Options

# What a KSP has when nobody has set its tolerances.
_PETSC_RTOL, _PETSC_MAX_IT = 1e-5, 10_000
# From a zero guess, GMRES leaves a larger error at one residual than the decomposition does.
_RTOL = 1e-9


def _check_size(A: PETSc.Mat, levels: Levels) -> None:
    rows = levels.dofs[-1].partition
    if A.getType() is not None and on_any_rank(levels.comm, A.getLocalSize()[0] != rows.size):
        raise ValueError(
            f"The matrix has {A.getSize()[0]:,} rows and the finest space {rows.total:,} dofs. "
            "Build the SpaceHierarchy from the space of the problem."
        )


class _Preconditioner(PetscOwned):
    """A V-cycle on the free dofs, and the inverse diagonal on the constrained ones."""

    def __init__(self, levels: Levels, options: Options) -> None:
        super().__init__()
        self._levels = levels
        self._options = options

    def setUp(self, pc: PETSc.PC) -> None:
        levels, free = self._levels, self._levels.free[-1]
        collect_garbage(levels.comm)
        _check_size(pc.getOperators()[1], levels)
        full = Matrix.from_petsc(levels.comm, pc.getOperators()[1])
        check_finite(levels, full.local.data, "The matrix")
        # The matrix has the last word on which dofs are fixed: DOLFINx gives them a row of I.
        decoupled, sums = full.local.count_nonzero(axis=1) == 1, full.local.sum(axis=1)
        fixed = decoupled & (~free | (sums == 1))
        if on_any_rank(levels.comm, (fixed == free).any()):
            self._levels = levels = Levels(levels.hierarchy, levels.spaces[-1], fixed)
            free = levels.free[-1]
        self._free, self._fixed = np.flatnonzero(free), np.flatnonzero(fixed)
        self._inverse_diagonal = 1 / sums[fixed]
        self._multigrid = Multigrid(levels, full.submatrix(free, free, consume=True), self._options)
        self._multigrid.calibrate()
        self._cycle = self._multigrid.preconditioner(levels.finest)
        self._step = levels.partitions[-1].zeros()

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        source, result = b.array_r, x.array_w
        self._cycle(source[self._free], self._step)
        result[self._free] = self._step
        result[self._fixed] = self._inverse_diagonal * source[self._fixed]

    def postSolve(self, _: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Raise unless the true residual is small: ``LinearProblem`` checks nothing."""
        r = b.duplicate()
        ksp.getOperators()[0].mult(x, r)
        r.axpy(-1, b)
        norm, reference = r.norm(), b.norm()
        r.destroy()
        rtol, atol = ksp.getTolerances()[:2]
        # The KSP may measure another norm, so only a clear miss is a failure.
        if norm <= (10 if ksp.getConvergedReason() > 0 else 1) * max(rtol * reference, atol):
            return
        A = self._multigrid.matrix(self._levels.finest)
        if not is_round_off(
            norm, reference, rtol, A.rows.norm(A.apply_absolute(x.array_r[self._free]))
        ):
            raise RuntimeError(
                f"The solver did not converge: after {ksp.getIterationNumber()} iterations the "
                f"true relative residual is {norm / reference:.1e}, and {rtol:.1e} is needed. "
                f"Check ksp_max_it. {self._multigrid.diagnosis(self._levels.finest)}"
            )


def use_multigrid(
    ksp: PETSc.KSP, spaces: SpaceHierarchy, *, petsc_options: dict[str, object] | None = None
) -> None:
    """Precondition a KSP, such as ``LinearProblem.solver``, with multigrid. Collective.

    The solver then stops on its true residual, and raises if it does not converge: a
    ``PETSc.Error`` whose cause has the message. Where PETSc's
    defaults still stand, the tolerance becomes 1e-9 and the limit 300 iterations; ``preonly``
    becomes GMRES.

    Args:
        ksp: A solver for a matrix on all dofs of ``spaces[-1]``.
        spaces: The spaces. If their Dirichlet conditions are not the matrix's, the transfers are
            built again.
        petsc_options: The ``mg_`` options of the cycle.
    """
    if not isinstance(ksp, PETSc.KSP) or not isinstance(spaces, SpaceHierarchy):
        raise TypeError("use_multigrid takes a PETSc KSP and a SpaceHierarchy, in that order.")
    levels, pc = spaces._levels, ksp.getPC()
    _check_size(ksp.getOperators()[1], levels)
    if ksp.getType() in (None, "preonly", "none"):
        ksp.setType("gmres")
    if ksp.getType() in ("gmres", "lgmres", "bcgs"):
        ksp.setPCSide(PETSc.PC.Side.RIGHT)
    if ksp.getType() in ("gmres", "lgmres", "bcgs", "cg", "richardson"):
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    rtol, _, _, max_it = ksp.getTolerances()
    ksp.setTolerances(
        rtol=_RTOL if rtol == _PETSC_RTOL else rtol,
        max_it=300 if max_it == _PETSC_MAX_IT else max_it,
    )
    options = Options(f"{ksp.getOptionsPrefix() or ''}mg_", None)
    cycle_options = {f"mg_{k}": v for k, v in options.given().items()} | (petsc_options or {})
    pc.setType("python")
    pc.setPythonContext(_Preconditioner(levels, Options(f"{options.prefix}probe_", cycle_options)))
