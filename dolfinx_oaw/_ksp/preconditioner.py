"""The multigrid preconditioner for a KSP of the user's.

The KSP keeps its type and runs the first iterations. The supervisor watches them, judges the result
and, where that is not enough, goes on as it does for a ``MultiscaleProblem``.
"""

from contextlib import ExitStack
from dataclasses import dataclass, field, replace

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_oaw._base import progress
from dolfinx_oaw._base.messages import warn
from dolfinx_oaw._base.mpi import on_any_rank
from dolfinx_oaw._ksp.newton import ActiveSet, allow_matrix_free
from dolfinx_oaw._ksp.shell import shell_of
from dolfinx_oaw._ksp.split_matrix import SplitMatrix
from dolfinx_oaw._ksp.splitting import Splitting
from dolfinx_oaw._linalg.halo import Partition
from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._linalg.shells import Action, PetscOwned, collect_garbage, matrix_action
from dolfinx_oaw._meshes.periodic import Periodic, bloch_of
from dolfinx_oaw._multigrid.plan import describe
from dolfinx_oaw._problems.spaces import SpaceHierarchy, levels_of
from dolfinx_oaw._solvers.monitor import Limits, Monitor
from dolfinx_oaw._solvers.options import Options
from dolfinx_oaw._solvers.stopping import EPSILON, LinearMap
from dolfinx_oaw._solvers.supervisor import Convergence
from dolfinx_oaw._spaces.levels import Levels

# What a KSP has when nobody has set its tolerances, and what it gets instead. From a zero guess,
# GMRES leaves a larger error at one residual than the decomposition does.
_PETSC_RTOL, _PETSC_MAX_IT = 1e-5, 10_000
_RTOL, _MAX_IT = 1e-9, 300
_REASONS, _NORMS = PETSc.KSP.ConvergedReason, PETSc.KSP.NormType


def _check_size(A: PETSc.Mat, dofs: Partition, owned: int) -> None:
    if A.getType() is not None and on_any_rank(dofs.comm, A.getLocalSize()[0] != owned):
        rows = A.getSize()[0]
        bounds = (
            " If vinewtonrsls has left out its active set, keep its SNES in a variable, with the "
            "KSP's options prefix, so that the set can be read."
        )
        raise ValueError(
            f"The matrix has {rows:,} rows and the finest space {dofs.total:,} dofs. Build the "
            f"SpaceHierarchy from the space of the problem.{bounds if rows < dofs.total else ''}"
        )


def _is_chosen(ksp: PETSc.KSP, key: str, value: float, default: float) -> bool:
    """Whether the user has set a value. For PETSc's own default, only the database can tell."""
    return value != default or PETSc.Options(ksp.getOptionsPrefix()).getReal(key, -1.0) == value


def _null_space(pc: PETSc.PC, transposed: bool = False) -> PETSc.NullSpace | None:
    spaces = (
        A.getTransposeNullSpace() if transposed else A.getNullSpace() for A in pc.getOperators()
    )
    return next((space for space in spaces if space.handle), None)


def _has_kernel(pc: PETSc.PC) -> bool:
    return any(_null_space(pc, side) is not None for side in (False, True))


def _balanced(pc: PETSc.PC, b: PETSc.Vec, transposed: bool) -> np.ndarray:
    """The source as PETSc solves for it: orthogonal to the null space of the transpose."""
    if (null_space := _null_space(pc, not transposed)) is None:
        return b.array_r
    source = b.copy()
    # The first pass leaves round-off of the size of what it removes.
    for _ in range(2):
        null_space.remove(source)
    return source.array_r.copy()


@dataclass
class _Solve:
    """One call of the KSP, from ``preSolve`` to ``postSolve``."""

    limits: Limits
    reference: float
    """The norm that the KSP's residual is relative to; zero until that is known."""
    transposed: bool | None = None
    """PETSc tells this only by how it applies the preconditioner."""
    monitor: Monitor | None = None
    operator: LinearMap | None = None
    """What is solved, unless that is the matrix that multigrid was built on."""
    cleanup: ExitStack = field(default_factory=ExitStack)


class _Preconditioner(PetscOwned):
    """The Python side of the KSP's preconditioner."""

    def __init__(
        self,
        levels: Levels,
        options: Options,
        limit: int | None,
        coarsen: bool,
        periodic: Periodic | None,
    ) -> None:
        super().__init__()
        self._periodic = periodic
        self._levels, self._options, self._limit, self._coarsen = levels, options, limit, coarsen
        self._matrices: dict[bool, SplitMatrix] = {}
        self._actions: dict[bool, Action] = {}
        self._solve: _Solve | None = None
        self._result = Convergence()
        self._origin = (0, 0)
        self._active = ActiveSet()

    def setUp(self, pc: PETSc.PC) -> None:
        """PETSc calls this after each assembly, which in a time loop often changes no value."""
        P, kept = pc.getOperators()[1], self._matrices
        self._matrices, self._actions = {}, {}
        if (shell := shell_of(P)) is not None:
            splitting = shell.splitting
        else:
            self._levels = self._levels.renewed()
            splitting = self._split(pc, self._read(pc))
        self._levels = splitting.levels
        if (
            kept
            and kept[False].has_kernel == _has_kernel(pc)
            and kept[False].splitting.equals(splitting)
        ):
            self._matrices = kept
        # The old solver's memory is needed for the new one.
        del kept
        self._origin = P.handle, P.stateGet()
        collect_garbage(self._levels.comm)
        with progress.shown(self._levels.comm):
            self._matrices = self._matrices or {False: self._create(pc, splitting)}
            if shell is None:
                self._action(pc, False)

    def _read(self, pc: PETSc.PC) -> Matrix:
        P = pc.getOperators()[1]
        if (shell := shell_of(P)) is not None:
            return shell.whole()
        if not P.getType().endswith("aij"):
            raise TypeError(
                f"Multigrid needs an assembled AIJ matrix, and this one is {P.getType()!r}. "
                "Give the solver one as the second argument of setOperators."
            )
        return Matrix.from_petsc(self._levels.comm, P)

    def _split(self, pc: PETSc.PC, full: Matrix, transposed: bool = False) -> Splitting:
        dofs = self._levels[-1].partition
        present = self._active.inactive(pc, dofs) if full.rows.total < dofs.total else None
        present = np.ones(dofs.size, bool) if present is None else present
        _check_size(pc.getOperators()[1], dofs, int(present.sum()))
        bloch = bloch_of(self._periodic)
        return Splitting.of_whole(
            self._levels, full, present, bloch.reversed() if bloch and transposed else bloch
        )

    def _create(self, pc: PETSc.PC, splitting: Splitting) -> SplitMatrix:
        return SplitMatrix(splitting, self._options, _has_kernel(pc), self._limit, self._coarsen)

    def _matrix(self, pc: PETSc.PC, transposed: bool) -> SplitMatrix:
        if transposed not in self._matrices:
            P, full = pc.getOperators()[1], self._read(pc)
            if transposed and full.is_symmetric and self._origin == (P.handle, P.stateGet()):
                self._matrices[True] = self._matrices[False]
            else:
                splitting = self._split(pc, full.transposed() if transposed else full, transposed)
                self._matrices[transposed] = self._create(pc, splitting)
        return self._matrices[transposed]

    def _begin(self, ksp: PETSc.KSP, solve: _Solve) -> Monitor:
        """The monitor of a solve whose direction is known, and its operator if that is another."""
        if solve.monitor is None:
            A, transposed = ksp.getOperators()[0], bool(solve.transposed)
            matrix = self._matrix(ksp.getPC(), transposed)
            # A preconditioner that is reused has been built on an older matrix.
            if self._origin != (A.handle, A.stateGet()):
                is_aij, comm = A.getType().endswith("aij"), self._levels.comm
                like = Matrix.from_petsc(comm, A) if is_aij else self._read(ksp.getPC())
                like = like.transposed() if transposed else like
                # A matrix-free operator may need the ghosts that the user's vectors have.
                work = [ksp.getSolution().duplicate(), ksp.getRhs().duplicate()]
                precision = EPSILON**0.5 if A.getType() == "mffd" else EPSILON
                action = matrix_action(A, transposed, work)
                parts = matrix.parts() if precision == EPSILON else None
                solve.operator = LinearMap(like.rows, action, like, precision, parts=parts)
            solve.monitor = matrix.begin(solve.limits, solve.operator)
        return solve.monitor

    def _action(self, pc: PETSc.PC, transposed: bool) -> Action:
        if transposed not in self._actions:
            self._actions[transposed] = self._matrix(pc, transposed).preconditioner()
        return self._actions[transposed]

    def start(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        """Prepare a solve in which the KSP takes no step, and give it a guess if it has none."""
        self._orient(transposed)
        # PETSc looks for a new matrix only when it applies the preconditioner.
        ksp.getPC().setUp()
        matrix = self._matrix(ksp.getPC(), transposed)
        if ksp.getInitialGuessNonzero():
            matrix.system.calibrate()
        else:
            matrix.start(b.array_r, x.array)

    def _orient(self, transposed: bool) -> None:
        """Learn whether the present solve is with Aᵀ."""
        if self._solve is not None and self._solve.transposed is None:
            self._solve.transposed = transposed

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec, transposed: bool = False) -> None:
        self._orient(transposed)
        self._action(pc, transposed)(b.array_r, x.array_w)

    def applyTranspose(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.apply(pc, b, x, transposed=True)

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if self._solve is not None:  # the last was interrupted
            self._solve.cleanup.close()
        rtol, atol, _, max_it = ksp.getTolerances()
        limit = max_it if self._limit is not None or max_it != _MAX_IT else None
        is_true = ksp.getNormType() == _NORMS.UNPRECONDITIONED
        self._solve = solve = _Solve(Limits(rtol, atol, limit), b.norm() if is_true else 0.0)
        solve.cleanup.enter_context(progress.shown(self._levels.comm))
        if ksp.getConvergenceTest() is None and ksp.getNormType() != _NORMS.NONE:
            ksp.setConvergenceTest(self._judge)

    def _judge(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        """The KSP's convergence test. Any verdict stops it, and ``postSolve`` has the last word."""
        solve = self._solve
        assert solve is not None
        solve.reference = solve.reference or norm
        target = max(solve.limits.rtol * solve.reference, solve.limits.atol)
        if iteration == 0:
            return _REASONS.CONVERGED_RTOL if norm <= target else 0
        monitor = self._begin(ksp, solve)
        monitor.iterations = iteration - 1
        reason = monitor.observe(norm / target if target else np.inf)
        if reason < 0 or self._matrices[bool(solve.transposed)].needs_gauge(solve.operator):
            return _REASONS.CONVERGED_ITS
        return reason

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Finish the solve, or raise: ``LinearProblem`` checks nothing."""
        solve, self._solve = self._solve, None
        assert solve is not None
        if (test := ksp.getConvergenceTest()) is not None and test[0] == self._judge:
            ksp.setConvergenceTest(None)
        if solve.transposed is None:
            solve.transposed = _is_transposed(ksp, b, x)
        transposed, monitor = solve.transposed, self._begin(ksp, solve)
        monitor.take_over(ksp.getIterationNumber())
        monitor.callback = lambda number, norm: (
            ksp.logConvergenceHistory(norm),
            ksp.monitor(number, norm),
        )
        ksp.setConvergedReason(_REASONS.DIVERGED_MAX_IT)
        solution = x.array_r.copy()
        with solve.cleanup:
            try:
                matrix, source = self._matrix(pc, transposed), _balanced(pc, b, transposed)
                result = matrix.finish(source, solution, monitor, solve.operator)
            finally:
                self._actions = {}
        x.array_w[:] = solution
        if (null_space := _null_space(pc, transposed)) is not None:
            result = _remove(null_space, ksp, x, transposed, result)
        ksp.setIterationNumber(result.iterations)
        ksp.setResidualNorm(result.residual * b.norm())
        ksp.setConvergedReason(_REASONS.CONVERGED_RTOL)
        self._result = result
        result.warn_if_inaccurate()
        self._options.warn_of_unused()

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """What ``ksp_view`` and ``KSP.view`` print."""
        if viewer.getType() == "ascii" and self._matrices:
            multigrid = self._matrices[False].system.multigrid
            levels, base = multigrid.levels.finest + 1, describe(multigrid.base)
            lines = [f"Multigrid on {levels} levels, with the direct solve on {base}."]
            for line in (*lines, *self._result.notes):
                viewer.printfASCII(f"{line}\n")


def has_multigrid(ksp: PETSc.KSP) -> bool:
    """Whether its preconditioner is ours."""
    pc = ksp.getPC()
    return pc.getType() == "python" and isinstance(pc.getPythonContext(), _Preconditioner)


def image(ksp: PETSc.KSP, x: PETSc.Vec, transposed: bool) -> PETSc.Vec:
    """The product of its operator, or of the transpose, with x. Collective."""
    A, y = ksp.getOperators()[0], x.duplicate()
    (A.multTranspose if transposed else A.mult)(x, y)
    return y


def _is_transposed(ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> bool:
    """For a solve that took no iteration: whether its guess is a solution only for Aᵀ."""
    if not ksp.getOperators()[0].getType().endswith("aij"):
        return False
    plain, transposed = ((image(ksp, x, side) - b).norm() for side in (False, True))
    return transposed < plain / 2


def _remove(
    null_space: PETSc.NullSpace, ksp: PETSc.KSP, x: PETSc.Vec, transposed: bool, result: Convergence
) -> Convergence:
    """Make x orthogonal to the null space as PETSc does, which must not change its image."""
    before = image(ksp, x, transposed)
    null_space.remove(x)
    if (image(ksp, x, transposed) - before).norm() > 1e-6 * before.norm():
        raise ValueError(
            "The null space that is attached to the matrix is not in its kernel. With a Dirichlet "
            "condition or a mass term, attach none."
        )
    kept = (note for note in result.notes if "singular" not in note)
    return replace(result, notes=("The solution is orthogonal to the null space.", *kept))


def use_multigrid(
    ksp: PETSc.KSP,
    spaces: SpaceHierarchy | fem.FunctionSpace,
    *,
    periodic: Periodic | None = None,
    petsc_options: dict[str, object] | None = None,
) -> None:
    """Precondition a KSP, such as ``LinearProblem.solver``, with multigrid. Collective.

    The solver then has the stopping test and the fallbacks of ``MultiscaleProblem``, and raises if
    it does not converge: a ``PETSc.Error`` whose cause has the message. Unless options have set
    them, the tolerance becomes 1e-9 and the limit 300 iterations; ``preonly`` becomes GMRES.

    Args:
        ksp: A solver for a matrix on all dofs of the finest space.
        spaces: The spaces, or the one space of the problem, from whose mesh and degree the levels
            are then chosen. Dirichlet conditions are read from the matrix.
        periodic: The cell that the matrix is constrained to, as by dolfinx_mpc. Flat faces with no
            phase are read from the matrix too, so this is for a wavevector or curved faces.
        petsc_options: The ``mg_`` options of the cycle; and ``ksp_rtol``, ``ksp_atol`` and
            ``ksp_max_it``.
    """
    if not isinstance(ksp, PETSc.KSP) or not isinstance(spaces, SpaceHierarchy | fem.FunctionSpace):
        raise TypeError(
            "use_multigrid takes a PETSc KSP and a SpaceHierarchy or FunctionSpace, in that order."
        )
    bloch_of(periodic)
    coarsen = isinstance(spaces, fem.FunctionSpace)
    if isinstance(spaces, fem.FunctionSpace):
        spaces = SpaceHierarchy(None, spaces)
    attach_multigrid(ksp, levels_of(spaces), coarsen, petsc_options, periodic=periodic)


def attach_multigrid(
    ksp: PETSc.KSP,
    levels: Levels,
    coarsen: bool,
    petsc_options: dict[str, object] | None,
    default_rtol: float = _RTOL,
    periodic: Periodic | None = None,
) -> None:
    """``use_multigrid`` on some levels, and if asked on coarsened ones beneath. Collective."""
    pc = ksp.getPC()
    dofs, P = levels[-1].partition, ksp.getOperators()[1]
    is_smaller = P.getType() is not None and P.getSize()[0] < dofs.total
    if on_any_rank(dofs.comm, not is_smaller or ActiveSet().owner(pc) is None):
        _check_size(P, dofs, dofs.size)
    allow_matrix_free(ksp)
    prefix = ksp.getOptionsPrefix() or ""
    given = Options(f"{prefix}oaw_", petsc_options)
    rtol, atol, _, max_it = ksp.getTolerances()
    has_limit = "ksp_max_it" in given or _is_chosen(ksp, "ksp_max_it", max_it, _PETSC_MAX_IT)
    if not _is_chosen(ksp, "ksp_rtol", rtol, _PETSC_RTOL):
        rtol = default_rtol
    ksp.setTolerances(
        rtol=given.number("ksp_rtol", float(rtol), 0, 1),
        atol=given.number("ksp_atol", float(atol), 0, np.inf),
        max_it=int(given.number("ksp_max_it", max_it if has_limit else _MAX_IT, 0, 2**31)),
    )
    if ksp.getType() in (None, "preonly", "none"):
        ksp.setType("gmres")
    if ksp.getType() in ("gmres", "lgmres", "bcgs"):
        ksp.setPCSide(PETSc.PC.Side.RIGHT)
    if ksp.getType() in ("gmres", "lgmres", "bcgs", "cg", "richardson"):
        ksp.setNormType(_NORMS.UNPRECONDITIONED)
    cycle = {f"mg_{key}": value for key, value in Options(f"{prefix}mg_").given().items()}
    for key, value in given.given().items():
        if key.startswith("mg_"):
            cycle[key] = value
        elif key not in ("ksp_rtol", "ksp_atol", "ksp_max_it"):
            warn(
                f"The option {key!r} was not used. use_multigrid takes mg_ options and tolerances; "
                "set others on the KSP itself."
            )
    pc.setType("python")
    limit = ksp.getTolerances()[3] if has_limit else None
    pc.setPythonContext(
        _Preconditioner(levels, Options(given.prefix, cycle), limit, coarsen, periodic)
    )
