"""Conjugate gradients with unconjugated products (COCG), as a PETSc Krylov method.

It needs 3 vectors where PETSc's GMRES allocates 15. PETSc's own CG gives up on an indefinite
matrix, and a wave's matrix always is.
"""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from dolfinx_oaw._linalg.halo import Partition
from dolfinx_oaw._linalg.kernels import compiled, inlined
from dolfinx_oaw._linalg.shells import Action, PetscOwned
from dolfinx_oaw._solvers.accuracy import Defect


@inlined
def _square(z: complex) -> float:
    return z.real**2 + z.imag**2


@compiled
def _turn(p: np.ndarray, beta: complex, z: np.ndarray) -> float:
    """p = z + β p; returns ‖z‖²."""
    square = 0.0
    for i in range(len(p)):
        p[i] = z[i] + beta * p[i]
        square += _square(z[i])
    return square


@compiled
def _advance(
    x: np.ndarray, r: np.ndarray, alpha: complex, p: np.ndarray, q: np.ndarray, W: np.ndarray
) -> tuple[float, float, float, float]:
    """x += α p and r −= α q; returns the squared norms of r, W r, α p and x."""
    residual = scaled = step = size = 0.0
    for i in range(len(x)):
        x[i] += alpha * p[i]
        r[i] -= alpha * q[i]
        residual += _square(r[i])
        scaled += W[i] ** 2 * _square(r[i])
        step += _square(p[i])
        size += _square(x[i])
    return residual, scaled, _square(alpha) * step, size


class ConjugateGradients(PetscOwned):
    """The context of a Python KSP for a symmetric operator and preconditioner.

    With an ``exact`` preconditioner it is iterative refinement, which needs no symmetry and cannot
    break down.

    Attributes:
        task: For the next solve: the weights of the rows, the norms of the first residual, and
            what is shown each step's norms and says whether to stop.
    """

    def __init__(
        self, rows: Partition, action: Action, preconditioner: Action, exact: bool
    ) -> None:
        super().__init__()
        self._rows = rows
        self._action = action
        self._preconditioner = preconditioner
        self._exact = exact
        self.task: tuple[np.ndarray, Defect, Callable[[Defect], int]] | None = None

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, solution: PETSc.Vec) -> None:
        assert self.task is not None
        (weights, last, verdict), self.task = self.task, None
        total = self._rows.comm.allreduce
        x, r = solution.array_w, b.array_r.copy()
        p, z = np.zeros_like(r), np.empty_like(r)
        rho, last_step, iteration, reason = 1.0, 1.0, 0, 0
        ksp.monitor(0, last.residual)
        with np.errstate(all="ignore"):
            while not reason:
                self._preconditioner(r, z)
                previous, rho = rho, total(r @ z)
                correction = _turn(p, 0 * rho if self._exact else rho / previous, z)
                self._action(p, z)
                alpha = rho**0 if self._exact else rho / total(p @ z)
                if not np.isfinite(alpha) or alpha == 0:
                    reason = PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN
                    break
                squares = np.array([*_advance(x, r, alpha, p, z, weights), correction])
                residual, scaled, step, size, correction = np.sqrt(total(squares))
                # What is left of the error is the sum of the steps to come, if they shrink as the
                # last did. That spares the cycle which would measure it.
                step = max(step, correction)
                shrinking = step / last_step if iteration else 0.0 if self._exact else 0.5
                rate = min(max(scaled / last.scaled, shrinking), 0.9)
                last, last_step = Defect(residual, scaled, step * rate / (1 - rate), size), step
                iteration += 1
                ksp.monitor(iteration, residual)
                reason = verdict(last)
        ksp.setIterationNumber(iteration)
        ksp.setResidualNorm(last.residual)
        ksp.setConvergedReason(reason)
