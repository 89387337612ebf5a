"""The one place that decides whether a solve stops, goes on, changes its means or gives up."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_oaw._base.messages import warn
from dolfinx_oaw._base.mpi import on_any_rank
from dolfinx_oaw._linalg.shells import Action
from dolfinx_oaw._solvers.cocg import Recurrence
from dolfinx_oaw._solvers.direct import SINGULAR, SingularError
from dolfinx_oaw._solvers.krylov import Krylov
from dolfinx_oaw._solvers.monitor import Limits, Monitor
from dolfinx_oaw._solvers.options import Options
from dolfinx_oaw._solvers.parts import Outcome, Refinement
from dolfinx_oaw._solvers.plans import Plan, Remedy
from dolfinx_oaw._solvers.stopping import (
    EPSILON,
    IN_REACH,
    NEAR_ROUND_OFF,
    NOTICEABLE,
    Defect,
    Goal,
    LinearMap,
    StoppingTest,
    is_round_off,
)
from dolfinx_oaw._spaces.subspaces.base import Parts

# The seconds that a direct solve must save to replace an iteration which has not been tried.
_WORTHWHILE = 0.045
# And to replace one which works well.
_TELLING = 1.0
# How much lower a last run aims, when the Krylov method's own norm has misled the one before.
_MARGIN = 1e3
# The tolerance of a solve that only measures an error.
_ROUGH = 1e-2
# A solve under a tight limit keeps its means, but changes them afterwards if it took this many.
_MANY = 25
# With any other option of PETSc's, each right-hand side gets a KSP that follows it.
_SHARED = ("mg_", "ksp_rtol", "ksp_atol", "ksp_max_it")


@dataclass(frozen=True)
class Convergence:
    """How a solve went."""

    iterations: int = 0
    residual: float = 0.0
    """The true relative residual."""
    error: float = 0.0
    """An estimate of the relative error."""
    notes: tuple[str, ...] = ()
    """What the solver did that is out of the ordinary."""
    limited: bool = False
    """Whether round-off kept it from the tolerance."""
    warnings: tuple[str, ...] = ()
    """Of the parts of a mixed space that miss it noticeably."""

    def __add__(self, other: "Convergence") -> "Convergence":
        return Convergence(
            self.iterations + other.iterations,
            max(self.residual, other.residual),
            max(self.error, other.error),
            tuple(dict.fromkeys(self.notes + other.notes)),
            self.limited or other.limited,
            tuple(dict.fromkeys(self.warnings + other.warnings)),
        )

    def warn_if_inaccurate(self) -> None:
        """Say so if round-off has left an error that a user could notice. Not collective."""
        for text in self.warnings:
            warn(text)
        if self.limited and self.error > NOTICEABLE and not self.warnings:
            warn(
                f"The problem is nearly singular, and round-off leaves an error of about "
                f"{self.error:.0e} in any solver. Look for a very low frequency, a huge contrast "
                "or a resonance."
            )


class Supervisor:
    """Solves A x = b to the stopping test by the cheapest means of a plan, or raises. Collective.

    Args:
        A: The operator.
        plan: The preconditioner and its alternatives; unused if the user sets ``pc_type``.
        options: The user's options for this solver.
        defaults: Options of the Krylov method that hold unless the user gives their own.
    """

    def __init__(
        self,
        A: LinearMap,
        plan: Plan,
        options: Options,
        defaults: Mapping[str, object] | None = None,
    ) -> None:
        self._A = A
        self._is_users = "pc_type" in options
        self.plan = Plan(plan.name) if self._is_users else plan
        self._options = options
        self._defaults = defaults or {}
        self._limits = Limits.of(options)
        self._krylov: Krylov | None = None
        self._preconditioner: Action | None = None

    def begin(self, limits: Limits | None = None) -> Monitor:
        """The monitor of a new solve."""
        return Monitor(self.plan, limits or self._limits)

    def preconditioner(self) -> Action:
        """The plan's preconditioner, or a direct solve if that is plainly cheaper."""
        if self._preconditioner is not None:
            return self._preconditioner
        plan = self.plan
        if self._limits.may_move and (shortcut := plan.shortcut(_WORTHWHILE)) is not None:
            self._attempt(shortcut)
        while True:
            try:
                self._preconditioner = plan.preconditioner()
                return self._preconditioner
            except SingularError:
                # A part can be singular where the whole is not, such as a coarse level.
                if not plan.avoid_singularity():
                    raise

    def _attempt(self, remedy: Remedy) -> None:
        """A remedy that turns out not to fit leaves all as it was, and is not offered again."""
        self._krylov = self._preconditioner = None
        try:
            remedy.apply()
        except MemoryError:
            return

    def solve(
        self, b: np.ndarray, x: np.ndarray, goal: Goal | None = None, monitor: Monitor | None = None
    ) -> Convergence:
        """Improve the guess x until it passes the stopping test.

        Args:
            b: The right-hand side.
            x: The initial guess and the result.
            goal: What the caller asks beyond the user's options.
            monitor: That of the iterations which gave the guess, if another solver has begun.
        """
        goal, monitor = goal or Goal(), monitor or self.begin()
        test = StoppingTest(self._A, b, goal, monitor.limits.rtol, monitor.limits.atol)
        if test.is_trivial:
            x.fill(0)
            return Convergence()
        defect, passes = self._converge(test, b, x, monitor)
        if not passes:
            raise RuntimeError(self._failure(test, defect, monitor))
        shares, limited = test.relative(defect), test.miss(defect) > 1
        if limited and not max(shares.error, shares.scaled / 10) <= goal.worst:
            raise SingularError(
                f"The solver {self._options.prefix!r} did not converge: round-off leaves a true "
                f"relative residual of {shares.residual:.1e}. {SINGULAR}"
            )
        outcome = Outcome(0.0, (), ())
        if self._A.parts is not None and defect.residual > monitor.limits.atol:
            before = monitor.iterations
            outcome = self._refine(self._A.parts, b, x, goal, test.rtol, monitor)
            if monitor.iterations > before:
                shares = replace(test.relative(test.measure(x, np.empty_like(x))), error=0.0)
        notes = self.plan.notes() + outcome.notes
        was_held = not monitor.limits.may_move and monitor.iterations > _MANY
        if was_held and (remedy := self.plan.for_later()) is not None:
            self._attempt(remedy)
        if monitor.limits.may_move and (remedy := self.plan.for_many(monitor.iterations, _TELLING)):
            with suppress(SingularError):
                self._attempt(remedy)
        residual, error = float(shares.residual), max(float(shares.error), outcome.error)
        return Convergence(
            monitor.iterations, residual, error, notes, bool(limited), outcome.warnings
        )

    def _converge(
        self, test: StoppingTest, b: np.ndarray, x: np.ndarray, monitor: Monitor
    ) -> tuple[Defect, bool]:
        """Iterate and take remedies until x passes or the solve is over. Its norms, and which."""
        r = np.empty_like(x)
        with np.errstate(all="ignore"):
            defect = test.measure(x, r)
            if monitor.iterations and not defect.scaled < 1e3 * test.norms(b).scaled:
                x.fill(0)
                defect, monitor.tracked = test.measure(x, r), None
            defect, passes = self._judge(test, defect, monitor.tracked, np.inf, x, r, monitor)
            while not passes:
                if monitor.remedy is not None:
                    self._attempt(monitor.remedy)
                elif monitor.is_over:
                    break
                monitor.restart(changed=monitor.remedy is not None)
                defect, passes = self._improve(test, defect, x, r, monitor)
        return defect, passes

    def _refine(
        self, parts: Parts, b: np.ndarray, x: np.ndarray, goal: Goal, rtol: float, monitor: Monitor
    ) -> Outcome:
        """Take each part of a solution that has passed as a whole to the tolerance."""

        def correct(r: np.ndarray, tolerance: float) -> tuple[np.ndarray, bool]:
            test, step = StoppingTest(self._A, r, Goal(), tolerance), np.zeros_like(r)
            if test.is_trivial:
                return step, True
            monitor.tracked, monitor.margin = None, 1.0
            defect, passes = self._converge(test, r, step, monitor)
            return step * (passes or test.relative(defect).scaled < 1), passes

        def estimate(r: np.ndarray) -> np.ndarray:
            if not self.plan.estimates_error:
                return correct(r, _ROUGH)[0]
            error = np.empty_like(r)
            self.preconditioner()(r, error)
            return error

        return Refinement(self._A, parts, b, x, goal.whole).run(rtol, estimate, correct)

    def begin_together(self, B: np.ndarray, X: np.ndarray) -> list[Monitor]:
        """Iterate on the guesses in up to four rows at once, as far as that goes well.

        Each must then be finished by ``solve`` with its monitor, in order.
        """
        monitors, rows = [self.begin() for _ in B], self._A.rows
        if monitors[0].is_over or not all(key.startswith(_SHARED) for key in self._options.given()):
            return monitors
        preconditioner, method = self.preconditioner(), self.plan.method()
        if method == "gmres":
            return monitors
        limits, r = self._limits, rows.zeros()
        tests = [StoppingTest(self._A, b, Goal(), limits.rtol, limits.atol) for b in B]
        # Each width is compiled anew, so three take the room of four.
        R = np.zeros((rows.size, len(B) + len(B) % 2), B.dtype)
        starts, steps = [Defect(0.0, 0.0)] * R.shape[1], np.zeros(R.shape, R.dtype)

        def verdict(k: int, defect: Defect) -> int:
            monitors[k].tracked = last = replace(defect, size=max(defect.size, starts[k].size))
            return monitors[k].observe(tests[k].miss(last))

        with np.errstate(all="ignore"):
            for k, test in enumerate(tests):
                if not test.is_trivial and test.miss(start := test.measure(X[k], r)) > 1:
                    starts[k], R[:, k] = start, r
            recurrence = Recurrence(rows, self._A.action, preconditioner, method == "refinement")
            recurrence.run(R, steps, tests[0].weights, starts, verdict)
        if not on_any_rank(rows.comm, not np.isfinite(steps).all()):
            X += steps.T[: len(X)]
        # Means are changed once, for all. The first solve does it, or finds that it is needless.
        remedy = next((monitor.remedy for monitor in monitors if monitor.remedy), None)
        for monitor in monitors:
            monitor.restart(changed=True)
        monitors[0].remedy = remedy
        return monitors

    def _improve(
        self, test: StoppingTest, start: Defect, x: np.ndarray, r: np.ndarray, monitor: Monitor
    ) -> tuple[Defect, bool]:
        """One run of the Krylov method. The new norms, and whether they pass."""
        if self._krylov is None:
            preconditioner = None if self._is_users else self.preconditioner()
            method = self.plan.method()
            self._krylov = Krylov(self._A, preconditioner, self._options, method, self._defaults)
        before, last = test.miss(start), start
        excess = test.round_offs(start, x) if monitor.iterations else np.inf
        # Where round-off is in reach, there is no use in aiming far below it.
        allowance = max(1.0, before / (IN_REACH * max(excess, 1)))
        # An error that has outlasted the residual's test may be round-off, which shows only once
        # the residual is too.
        aim = start.scaled / np.clip(excess, 1, NEAR_ROUND_OFF) if start.error else np.inf

        def verdict(defect: Defect) -> int:
            nonlocal last
            last = replace(defect, size=max(defect.size, start.size))
            miss = max(test.miss(last) / allowance, last.scaled / aim)
            reason = monitor.observe(monitor.margin * miss)
            if monitor.callback is not None:
                monitor.callback(monitor.iterations, defect.residual)
            return reason

        step = self._krylov.solve(r, test.weights, start, verdict, monitor.allowed())
        if not np.isfinite(self._A.rows.norm(step)):
            step.fill(0)
        x += step
        defect = test.measure(x, r)
        if not defect.scaled <= 1e3 * start.scaled and test.round_offs(defect, x) > NEAR_ROUND_OFF:
            x -= step
            defect, last = test.measure(x, r), start
        tracked = last if self._krylov.tracks_error and last is not start else None
        defect, passes = self._judge(test, defect, tracked, before, x, r, monitor)
        gains = test.miss(defect) < 0.9 * before or defect.scaled < 0.1 * start.scaled
        if not (passes or gains or monitor.remedy or monitor.is_over):
            monitor.remedy = monitor.cheapest() if test.rtol >= EPSILON else None
            if monitor.remedy is None:
                monitor.is_over, monitor.margin = monitor.margin > 1 or test.rtol < EPSILON, _MARGIN
        return defect, passes

    def _judge(
        self,
        test: StoppingTest,
        defect: Defect,
        tracked: Defect | None,
        before: float,
        x: np.ndarray,
        r: np.ndarray,
        monitor: Monitor,
    ) -> tuple[Defect, bool]:
        """A true residual's norms with the error, and whether they pass or are round-off.

        Args:
            test: The stopping test.
            defect: The norms of the true residual r.
            tracked: The norms that the Krylov method believes x to have, if it tracks the error.
            before: By how much the last approximation missed.
            x: The approximation.
            r: Its residual.
            monitor: That of the solve.
        """
        misses = test.miss(defect) > 1
        is_near = misses and defect.size and not test.is_far_from_round_off(defect)
        excess = test.round_offs(defect, x) if is_near else np.inf
        if misses and excess > NEAR_ROUND_OFF:
            return defect, False
        settled = tracked is not None and test.miss(tracked) <= 1
        if tracked and settled and not misses and not self.plan.is_ill_conditioned():
            defect = replace(defect, error=tracked.error)
        elif self.plan.estimates_error:
            z = np.empty_like(r)
            self.preconditioner()(r, z)
            defect = replace(defect, error=self._A.rows.norm(z))
        miss = test.miss(defect)
        if miss <= 1:
            return defect, True
        excess = excess if misses else test.round_offs(defect, x)
        return defect, is_round_off(excess, settled, miss, before)

    def _failure(self, test: StoppingTest, defect: Defect, monitor: Monitor) -> str:
        shares = test.relative(defect)
        reached = f"the true relative residual is {shares.residual:.1e}"
        if shares.residual <= test.rtol:
            reached += f" but the error about {max(shares.error, shares.scaled):.1e}"
        advice = self.plan.diagnosis()
        if test.rtol < EPSILON:
            advice = "No solver reaches a tolerance below round-off: raise ksp_rtol."
        elif self._is_users:
            advice = "Check that the problem is not singular, and ksp_max_it, ksp_rtol and pc_type."
        elif monitor.iterations == monitor.limits.iterations:
            advice = f"Raise or remove ksp_max_it. If that limit is ample: {advice}"
        return (
            f"The solver {self._options.prefix!r} did not converge on {self._A.rows.total:,} dofs: "
            f"after {monitor.iterations} iterations {reached}, and {test.rtol:.1e} is needed. "
            f"{advice}"
        )
