"""A PETSc Krylov solver that answers only with a small true residual."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from dolfinx_oaw._linalg.halo import Partition
from dolfinx_oaw._linalg.shells import Action, Context, apply_ksp, create_shell
from dolfinx_oaw._solvers.cocg import ConjugateGradients
from dolfinx_oaw._solvers.options import Options

DEFAULT_RTOL = 1e-8
# For solves that another solver or a difference of solutions builds on.
TIGHT_RTOL = 1e-12
# A residual at the level of round-off passes up to this size.
_WORST_RTOL = 1e-6
_EPSILON = float(np.finfo(float).eps)


def is_round_off(residual: float, reference: float, rtol: float, magnitude: float) -> bool:
    """Whether a residual that misses a sensible tolerance is all that ‖|A| |x|‖ allows."""
    return rtol >= _EPSILON and residual <= min(_WORST_RTOL * reference, 4 * _EPSILON * magnitude)


class StallError(RuntimeError):
    """A solver converges too slowly to be worth continuing."""

    def __init__(self, message: str, iterations: int = 0) -> None:
        super().__init__(message)
        self.iterations = iterations


class LimitError(RuntimeError):
    """A solver failed within the limit, or with the preconditioner, that the user chose."""


@dataclass(frozen=True)
class Convergence:
    """The iterations of a solve, and its true relative residual."""

    iterations: int = 0
    residual: float = 0.0
    moved_to: int = 0
    """The level that multigrid had to move its direct solve to, if any."""

    def __add__(self, other: "Convergence") -> "Convergence":
        return Convergence(
            self.iterations + other.iterations,
            max(self.residual, other.residual),
            max(self.moved_to, other.moved_to),
        )


@dataclass(frozen=True)
class LinearMap:
    """A square operator."""

    rows: Partition
    action: Action
    magnitude: Callable[[np.ndarray], np.ndarray]
    """|A| |x|, which sets the smallest residual that arithmetic can give."""
    assembled: Callable[[], PETSc.Mat] | None = None
    """A matrix for PETSc's own preconditioners."""


class Krylov:
    """Right-preconditioned GMRES or COCG, unless the options say otherwise. Collective.

    Args:
        A: The operator.
        preconditioner: Creates the default preconditioner; unused if the user sets ``pc_type``.
        options: The user's options for this solver.
        defaults: Other options that hold unless the user gives their own.
        symmetric: Whether the operator and its preconditioner are, which allows COCG instead.
    """

    def __init__(
        self,
        A: LinearMap,
        preconditioner: Callable[[], Action],
        options: Options,
        defaults: Mapping[str, object] | None = None,
        symmetric: bool = False,
    ) -> None:
        self._A = A
        self._prefix = options.prefix
        self._rtol = options.number("ksp_rtol", DEFAULT_RTOL, 0, 1)
        self._atol = options.number("ksp_atol", 0.0, 0, np.inf)
        # With the user's own limit or preconditioner, there is one attempt and no second-guessing.
        self._one_attempt = "ksp_max_it" in options or "pc_type" in options
        self.is_cocg = False
        if A.rows.total == 0:
            return
        chosen: dict[str, object] = {"ksp_type": "gmres"}
        if "pc_type" not in options:
            chosen["ksp_max_it"] = 30
        chosen |= defaults or {}
        shell = create_shell(A.rows, A.rows, A.action)
        self.is_cocg = symmetric and "ksp_type" not in options and "pc_type" not in options
        if self.is_cocg:
            del chosen["ksp_type"]
        elif options.text("ksp_type", "gmres") in ("gmres", "lgmres"):
            chosen["ksp_pc_side"] = "right"
        if "pc_type" in options:
            self._ksp = options.create_ksp(shell, chosen, matrix=A.assembled and A.assembled())
        else:
            action = preconditioner()
            method = (
                ConjugateGradients(A.rows, A.action, action, not self._one_attempt)
                if self.is_cocg
                else None
            )
            self._ksp = options.create_ksp(shell, chosen, Context(action), method=method)
        self._ksp.setErrorIfNotConverged(False)
        self._limit = self._ksp.getTolerances()[3]

    def solve(
        self,
        b: np.ndarray,
        x: np.ndarray,
        rtol: float = 1.0,
        reference: float | None = None,
        patience: int = 300,
    ) -> Convergence:
        """Improve x until ‖b − A x‖ is small, or raise.

        Args:
            b: The right-hand side.
            x: The initial guess and the result.
            rtol: A tolerance that replaces the user's if it is tighter.
            reference: The norm that the tolerance is relative to; by default ‖b‖.
            patience: Give up once the rate so far promises more iterations than this.
        """
        rows = self._A.rows
        reference = rows.norm(b) if reference is None else reference
        if reference == 0:
            x.fill(0)
            return Convergence()
        target = max(min(rtol, self._rtol) * reference, self._atol)
        r, step = np.empty_like(x), np.empty_like(x)
        first = norm = self._residual(b, x, r)
        iterations = 0
        while not norm <= target:
            if not np.isfinite(norm):
                raise RuntimeError(self._failure(norm, target, reference, iterations))
            if self._one_attempt:
                limit = self._limit - iterations
            else:
                limit = patience if self.is_cocg else self._limit
            self._ksp.setTolerances(rtol=0.9 * target / norm, atol=0, max_it=limit)
            apply_ksp(self._ksp, rows, r, step)
            iterations += self._ksp.getIterationNumber()
            x += step
            previous, norm = norm, self._residual(b, x, r)
            if norm <= target or self._is_round_off(norm, reference, x):
                break
            message = self._failure(norm, target, reference, iterations)
            if self._one_attempt:
                if iterations >= self._limit or not norm < 0.9 * previous:
                    raise LimitError(message)
            elif not norm < 0.9 * previous or (
                iterations * np.log(target / first + 1e-300) < patience * np.log(norm / first)
            ):
                if not norm < previous:
                    x.fill(0)
                raise StallError(message, iterations)
        return Convergence(iterations, norm / reference)

    def _residual(self, b: np.ndarray, x: np.ndarray, r: np.ndarray) -> float:
        self._A.action(x, r)
        np.subtract(b, r, out=r)
        return self._A.rows.norm(r)

    def _is_round_off(self, norm: float, reference: float, x: np.ndarray) -> bool:
        if not norm < _WORST_RTOL * reference:
            return False
        return is_round_off(norm, reference, self._rtol, self._A.rows.norm(self._A.magnitude(x)))

    def _failure(self, norm: float, target: float, reference: float, iterations: int) -> str:
        cure = ""
        if self._one_attempt or self._rtol < _EPSILON:
            cure = " Check that the problem is not singular, and ksp_max_it, ksp_rtol and pc_type."
        return (
            f"The solver {self._prefix!r} did not converge on {self._A.rows.total:,} dofs: after "
            f"{iterations} iterations the true relative residual is {norm / reference:.1e}, and "
            f"{target / reference:.1e} is needed.{cure}"
        )
