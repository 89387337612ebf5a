"""A finest matrix, singular or not, and the solves on all its levels."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import takewhile

import numpy as np

from dolfinx_oaw._base import blas
from dolfinx_oaw._base.messages import warn
from dolfinx_oaw._linalg.family import Update
from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._linalg.shells import Action
from dolfinx_oaw._multigrid import diagnostics
from dolfinx_oaw._multigrid.gauge import Gauge
from dolfinx_oaw._multigrid.multigrid import GalerkinMatrices, Multigrid
from dolfinx_oaw._multigrid.plan import MultigridPlan
from dolfinx_oaw._solvers.direct import SINGULAR, Direct, SingularError
from dolfinx_oaw._solvers.monitor import Limits, Monitor
from dolfinx_oaw._solvers.options import Options
from dolfinx_oaw._solvers.plans import Plan
from dolfinx_oaw._solvers.stopping import Goal, LinearMap
from dolfinx_oaw._solvers.supervisor import Convergence, Supervisor
from dolfinx_oaw._spaces.levels import Levels
from dolfinx_oaw._spaces.subspaces.base import Parts

# A mass term below this share of its row counts as none, once the problem has proved singular.
_LITTLE_MASS = 1e-11
# In a wave, round-off leaves a larger relative residual than this only at a resonance.
_RESONANT = 1e-6
# So many complex right-hand sides fill the widest registers and a line of the cache.
_TOGETHER = 4
# The tolerance of the solves that look for a stall.
_CALIBRATION = 1e-7
# A guess whose residual is this many times the source is worse than none.
_UNSTABLE = 1e3
_STATIC = (
    "The mass term is lost in round-off in some cells, so the problem is solved as static there. "
    "The field's curl, divergence or gradient is right; the rest is a gauge."
)
_UNGAUGED = (
    "The mixed form is singular, as potentials with no gauge are, so the solution of least L² norm "
    "is sought. What no gauge changes, such as curl A, is right."
)
_Solve = Callable[[np.ndarray, np.ndarray, Goal], Convergence]


class System:
    """Solves A_j x = b, where A_j = Pᴴ A_{j+1} P. All methods are collective.

    Args:
        levels: The spaces.
        A: The finest matrix.
        options: The user's options.
        has_kernel: Whether the user says that the matrix is singular.
        limit: The user's limit on the iterations, if it is not among the options.
        update: A term that adds to the finest matrix, as symmetric as that. No cycle sees it.

    Attributes:
        matrix: Gives A_j.
        multigrid: That of A, or of A + S if it is singular.
        gauge: S, if it is.
    """

    def __init__(
        self,
        levels: Levels,
        A: Matrix,
        options: Options,
        has_kernel: bool = False,
        limit: int | None = None,
        update: Update | None = None,
    ) -> None:
        self.levels, self._options, self._update = levels, options, update
        self._limit = limit or Limits.of(options).iterations or np.inf
        self._supervisor: tuple[int, Supervisor] | None = None
        self._calibrated = False
        self.matrix = GalerkinMatrices(levels, A)
        self.multigrid = Multigrid(self.matrix, options, self._limit)
        self.gauge: Gauge | None = None
        self._regularise(np.ones(A.rows.size, bool) if has_kernel else self._massless())

    def _massless(self, limit: float = diagnostics.NO_MASS) -> np.ndarray | None:
        j = self.levels.finest
        return diagnostics.massless(self.levels.subspaces(j), self.matrix(j), limit)

    def _regularise(self, rows: np.ndarray | None) -> bool:
        if rows is not None:
            self.gauge = Gauge(self.levels, self.matrix(self.levels.finest), rows)
            regular = GalerkinMatrices(self.levels, self.gauge.regular)
            self.multigrid = Multigrid(regular, self._options, self._limit)
            self._supervisor = None
        return rows is not None

    def _regularise_late(self) -> bool:
        """After a solve has met a singularity, which no row has shown beforehand."""
        if self.gauge:
            return False
        if self._regularise(self._massless(_LITTLE_MASS)):
            warn(_STATIC)
        elif self.levels.subspaces(self.levels.finest).gradients() is not None:
            # A kernel that couples the parts, such as (∇ψ, −ψ), shows in no row by itself.
            self._regularise(np.ones(self.levels.partitions[-1].size, bool))
            warn(_UNGAUGED)
        return self.gauge is not None

    def _can_resonate(self) -> bool:
        """Whether there is a wave, and no cell in which it is too slow for round-off."""
        j = self.levels.finest
        subspaces, A, phase = self.levels.subspaces(j), self.matrix(j), self.multigrid.phase
        is_wave = diagnostics.dofs_per_wavelength(subspaces, A, phase, None) < 1e4
        return is_wave and self._massless(1e-8) is None

    def parts(self, j: int) -> Parts | None:
        """Those of level j, if the space is mixed."""
        return self.levels.subspaces(j).parts

    def _update_of(self, j: int) -> Update | None:
        return self._update if j == self.levels.finest else None

    def supervisor(self, j: int) -> Supervisor:
        """That of multigrid on level j. Only the last is kept, with its Krylov vectors."""
        if self._supervisor is None or self._supervisor[0] != j:
            update = self._update_of(j)
            A = LinearMap.of(self.multigrid.matrix(j), update, self.parts(j))
            plan = MultigridPlan(self.multigrid, j, update is not None)
            self._supervisor = (j, Supervisor(A, plan, self._options))
        return self._supervisor[1]

    @blas.held()
    def solve(
        self,
        j: int,
        b: np.ndarray,
        x: np.ndarray,
        rtol: float = 1.0,
        data: np.ndarray | None = None,
        monitor: Monitor | None = None,
    ) -> Convergence:
        """Improve the guess x to a solution on level j by multigrid, or raise.

        Args:
            j: The level.
            b: The right-hand side.
            x: The initial guess and the result.
            rtol: A tolerance that replaces the user's if it is tighter.
            data: The values of the finest level's fixed dofs, unless they are zero.
            monitor: That of the iterations which gave the guess, with their limits.
        """

        def solve(b: np.ndarray, x: np.ndarray, goal: Goal) -> Convergence:
            supervisor = self.supervisor(j)
            if monitor is None or self.gauge is None:
                return supervisor.solve(b, x, goal, monitor)
            part = supervisor.begin(monitor.limits)
            part.iterations, part.callback = monitor.iterations, monitor.callback
            result = supervisor.solve(b, x, goal, part)
            taken, monitor.iterations = part.iterations - monitor.iterations, part.iterations
            return replace(result, iterations=taken)

        limits = Limits.of(self._options) if monitor is None else monitor.limits
        return self._gauged(j, solve, b, x, replace(limits, rtol=min(rtol, limits.rtol)), data)

    @blas.held()
    def solve_all(self, j: int, B: np.ndarray, X: np.ndarray) -> list[Convergence]:
        """The same for right-hand sides and guesses in rows, which share their cycles."""
        results = []
        for first in range(0, len(B), _TOGETHER):
            sources, guesses = B[first : first + _TOGETHER], X[first : first + _TOGETHER]
            monitors: Sequence[Monitor | None] = [None] * len(sources)
            if self.gauge is None and len(sources) > 1:
                # A single solve knows what to do about it.
                with suppress(SingularError):
                    monitors = self.supervisor(j).begin_together(sources, guesses)
            for b, x, monitor in zip(sources, guesses, monitors, strict=True):
                results.append(self.solve(j, b, x, monitor=monitor))
        return results

    def cycle(self) -> Action:
        """The preconditioner of the finest level."""
        while True:
            try:
                return self.supervisor(self.levels.finest).preconditioner()
            except SingularError:
                if not self._regularise_late():
                    raise

    def solves_per_factor(self) -> int:
        """If the finest level has been factorised, how many solves cost as much; otherwise 0."""
        multigrid, finest = self.multigrid, self.levels.finest
        if self.gauge or "pc_type" in self._options or multigrid.base < finest:
            return 0
        cost = multigrid.direct(finest).forecast
        return int(cost.setup / cost.use) if multigrid.direct(finest).is_exact else 0

    def solve_directly(self, b: np.ndarray, x: np.ndarray, data: np.ndarray | None) -> Convergence:
        """Solve on the finest level by a factorisation that is not kept."""
        j, made = self.levels.finest, {}

        def solve(b: np.ndarray, x: np.ndarray, goal: Goal) -> Convergence:
            if (A := self.multigrid.matrix(j)) not in made:
                direct = Direct(A, self._options.scope("factor_"), self.levels.dimension)
                plan = Plan(f"level {j}", direct.prepare, direct.is_exact)
                operator = LinearMap.of(A, parts=self.parts(j))
                made[A] = direct, Supervisor(operator, plan, self._options)
            return made[A][1].solve(b, x, goal)

        try:
            return self._gauged(j, solve, b, x, Limits.of(self._options), data)
        finally:
            for direct, _ in made.values():
                direct.close()

    def _gauged(
        self,
        j: int,
        solve: _Solve,
        b: np.ndarray,
        x: np.ndarray,
        limits: Limits,
        data: np.ndarray | None,
    ) -> Convergence:
        if self.gauge is None:
            try:
                result = solve(b, x, Goal(limits.rtol))
                if result.limited and result.residual > _RESONANT and self._can_resonate():
                    raise SingularError(SINGULAR)
                return result
            except SingularError:
                if not self._regularise_late():
                    raise
                x.fill(0)
        assert self.gauge is not None
        offset = np.zeros_like(b)
        if data is not None:
            offset = self.levels.restrict(j, self.gauge.offset(data))
        A = LinearMap.of(self.matrix(j), self._update_of(j), self.parts(j))
        return self.gauge.solve(j, A, solve, b, x, limits, offset)

    def _is_cheap(self, j: int) -> bool:
        """Whether a whole solve on a lower level is worth what it tells of stalls."""
        multigrid = self.multigrid
        entries = multigrid.matrix(self.levels.finest).num_entries
        is_dense = 4 * multigrid.matrix(j).num_entries > entries
        return j < multigrid.base + 3 and not (j <= multigrid.levels.floor and is_dense)

    def _trial(self, j: int, b: np.ndarray, x: np.ndarray) -> None:
        """A solve on a lower level, whose remedies hold for all. The real one says what fails."""
        A, plan = LinearMap.of(self.multigrid.matrix(j)), MultigridPlan(self.multigrid, j)
        supervisor = Supervisor(A, plan, Options("oaw_calibration_"))
        try:
            supervisor.solve(b, x, monitor=supervisor.begin(Limits(_CALIBRATION, is_trial=True)))
        except RuntimeError:
            x.fill(0)

    def _needs_cycle(self) -> bool:
        plan = MultigridPlan(self.multigrid, self.levels.finest)
        return "pc_type" not in self._options and plan.shortcut(0.0) is None

    def calibrate(self) -> None:
        """Before a solve on the finest level alone, find any stall by cheap ones lower down."""
        is_due, self._calibrated = not self._calibrated, True
        if is_due and self._needs_cycle():
            for j in takewhile(self._is_cheap, range(self.multigrid.base + 1, self.levels.finest)):
                A = self.multigrid.matrix(j)
                self._trial(j, A.apply(A.rows.random()), A.rows.zeros())

    def start(self, b: np.ndarray) -> np.ndarray:
        """A guess on the finest level, by full multigrid. The first one calibrates on its way."""
        multigrid, finest, x = self.multigrid, self.levels.finest, None
        if self.gauge is None and self._needs_cycle() and multigrid.base + 1 < finest:
            # The real solve knows what to do about it.
            with suppress(SingularError), np.errstate(all="ignore"):
                x = self._ascend(b)
            self._calibrated = True
        self.calibrate()
        return np.zeros_like(b) if x is None else x

    def _ascend(self, b: np.ndarray) -> np.ndarray | None:
        """A cycle on each level from the solution below it; nothing, if one is unstable."""
        multigrid, finest = self.multigrid, self.levels.finest
        levels, sources = range(multigrid.base + 1, finest), {finest: b}
        for j in reversed(levels):
            sources[j] = multigrid.prolongation(j, j + 1).apply_adjoint(sources[j + 1])
        x = np.zeros_like(sources[levels[0]])
        for j in levels:
            A, g = multigrid.matrix(j), sources[j]
            if not self._calibrated and self._is_cheap(j):
                self._trial(j, g, x)
            elif 2 * A.rows.total <= multigrid.matrix(finest).rows.total:
                multigrid.preconditioner(j)(g - A.apply(x), step := np.empty_like(x))
                x += step
                left, whole = (A.rows.norm(A.row_weights * each) for each in (g - A.apply(x), g))
                if not left <= _UNSTABLE * whole:
                    return None
            x = multigrid.prolongation(j, j + 1).apply(x)
        return x
