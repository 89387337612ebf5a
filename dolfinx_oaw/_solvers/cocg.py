"""Conjugate gradients with unconjugated products (COCG), as a PETSc Krylov method.

It needs 3 vectors where PETSc's GMRES allocates 15. PETSc's own CG gives up on an indefinite
matrix, and a wave's matrix always is.
"""

import numpy as np
from petsc4py import PETSc

from dolfinx_oaw._linalg.halo import Partition
from dolfinx_oaw._linalg.kernels import compiled
from dolfinx_oaw._linalg.shells import Action, PetscOwned


@compiled
def _turn(p: np.ndarray, beta: complex, z: np.ndarray) -> None:
    for i in range(len(p)):
        p[i] = z[i] + beta * p[i]


@compiled
def _advance(x: np.ndarray, r: np.ndarray, alpha: complex, p: np.ndarray, q: np.ndarray) -> float:
    """x += α p and r −= α q; returns ‖r‖²."""
    square = 0.0
    for i in range(len(x)):
        x[i] += alpha * p[i]
        r[i] -= alpha * q[i]
        square += r[i].real ** 2 + r[i].imag ** 2
    return square


class ConjugateGradients(PetscOwned):
    """The context of a Python KSP for a symmetric operator and preconditioner.

    With ``may_give_up`` it stops once it has no prospect of converging within its limit.
    """

    def __init__(
        self, rows: Partition, action: Action, preconditioner: Action, may_give_up: bool
    ) -> None:
        super().__init__()
        self._rows = rows
        self._action = action
        self._preconditioner = preconditioner
        self._may_give_up = may_give_up

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, solution: PETSc.Vec) -> None:
        total, reasons = self._rows.comm.allreduce, PETSc.KSP.ConvergedReason
        rtol, atol, _, limit = ksp.getTolerances()
        x, r = solution.array_w, b.array_r.copy()
        x.fill(0)
        p, z = np.zeros_like(r), np.empty_like(r)
        norm = self._rows.norm(r)
        first = best = norm
        target, rho, iteration = max(rtol * norm, atol), 1.0, 0
        ksp.monitor(0, norm)
        with np.errstate(all="ignore"):
            while norm > target and iteration < limit:
                self._preconditioner(r, z)
                previous, rho = rho, total(r @ z)
                _turn(p, rho / previous, z)
                self._action(p, z)
                alpha = rho / total(p @ z)
                if not np.isfinite(alpha):
                    break
                norm, iteration = np.sqrt(total(_advance(x, r, alpha, p, z))), iteration + 1
                ksp.monitor(iteration, norm)
                best = min(best, norm)
                # Convergence speeds up as it goes, so the rate so far gets a generous margin.
                slow = iteration * np.log(target / first) < 2 * limit * np.log(best / first)
                if self._may_give_up and iteration >= 20 and slow:
                    break
        ksp.setIterationNumber(iteration)
        ksp.setResidualNorm(norm)
        failure = reasons.DIVERGED_MAX_IT if iteration == limit else reasons.DIVERGED_BREAKDOWN
        ksp.setConvergedReason(reasons.CONVERGED_RTOL if norm <= target else failure)
