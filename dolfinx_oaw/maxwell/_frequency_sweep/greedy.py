"""Bᵀ A⁻¹ B for all members of a family, from the solutions of a few."""

from collections.abc import Callable

import numpy as np

from dolfinx_oaw._base import progress
from dolfinx_oaw._linalg.family import Family
from dolfinx_oaw._linalg.shells import collect_garbage
from dolfinx_oaw._multigrid.system import System
from dolfinx_oaw._solvers import memory
from dolfinx_oaw._solvers.options import Options
from dolfinx_oaw._solvers.stopping import DEFAULT_RTOL
from dolfinx_oaw._spaces.levels import Levels
from dolfinx_oaw.maxwell._frequency_sweep.condensation import Condensed
from dolfinx_oaw.maxwell._frequency_sweep.reduced_basis import ReducedBasis

# With a larger basis, the small systems are no longer cheap.
_LARGEST = 1000
# The most corrections with one factor, and the share of one that must be new to the basis.
_CORRECTIONS, _NEW = 8, 1e-3


class Member:
    """The member i of a family, with its solvers. All methods are collective."""

    def __init__(self, levels: Levels, family: Family, i: int, options: Options) -> None:
        collect_garbage(family.rows.comm)
        self._family, self._i, self.condensed = family, i, Condensed(family, i)
        self.system = System(levels, family.matrix(i), options, update=self.condensed.update)

    def solve(
        self, guesses: np.ndarray | None = None, columns: list[int] | None = None
    ) -> np.ndarray:
        """The solutions for some of its sources, by default all, as rows."""
        family, levels, condensed = self._family, self.system.levels, self.condensed
        sources = [family.source(self._i, k) for k in columns or range(family.sources.shape[2])]
        loads = {levels.finest: [*map(condensed.source, sources)]}
        # Without a guess, each level gives one to the next.
        first = levels.floor if guesses is None else levels.finest
        for j in reversed(range(first, levels.finest)):
            loads[j] = [levels.prolongation(j, j + 1).apply_adjoint(b) for b in loads[j + 1]]
        X = np.zeros_like(loads[first])
        if guesses is not None:
            X[:] = guesses[:, : X.shape[1]]
        with progress.shown(family.rows.comm):
            for j in range(first, levels.finest + 1):
                if j > first:
                    X = np.array([levels.prolongation(j - 1, j).apply(x) for x in X])
                for result in self.system.solve_all(j, np.array(loads[j]), X):
                    result.warn_if_inaccurate()
        return np.array([*map(condensed.completed, X, sources)])

    def cycle(self, r: np.ndarray) -> np.ndarray:
        """The preconditioner's image of a residual."""
        b = self.condensed.source(r)
        x = np.zeros_like(b)
        self.system.cycle()(b, x)
        return self.condensed.completed(x, r)


def frequency_sweep(
    levels: Levels, family: Family, options: Options, tolerance: float, report: Callable[[], object]
) -> tuple[np.ndarray, np.ndarray, int]:
    """Bᵀ A⁻¹ B and the ``energies`` of each member, and how many were solved. Collective.

    The member with the largest residual joins a basis, until a further one changes no entry of a
    response by the tolerance, and no solution by much more. The second test finds a narrow
    resonance that the responses do not yet show. If the basis outgrows its room first, all members
    are solved. ``report`` is told of each solve.
    """
    rows, count, width = family.rows, len(family), family.sources.shape[2]
    # With symmetry, the responses have the square of the solutions' error.
    is_symmetric = all(term.is_symmetric for term in family.terms)
    rtol = 3e-3 * np.sqrt(tolerance) if is_symmetric else tolerance / 100
    rtol = float(np.clip(rtol, DEFAULT_RTOL, 1e-5))
    relaxed, basis = options.with_default("ksp_rtol", rtol), ReducedBasis(family)
    pending, Y = np.ones(count, bool), np.zeros((count, 0, width))
    responses, residuals = np.full((count, width, width), np.inf + 0j), np.zeros(count)

    def guess(i: int) -> np.ndarray | None:
        return basis.expand(Y[i]) if residuals[i] < 1 and len(basis) > 2 * width else None

    while pending.any():
        grown = len(basis) + 2 * width
        if grown > _LARGEST or not memory.fits(rows.comm, 16 * grown * rows.total):
            energies = []
            for i in range(count):
                X = Member(levels, family, i, options).solve(guess(i))
                responses[i] = family.responses(i, X)
                energies.append(family.energies(i, X))
                report()
            return responses, np.array(energies), count
        ends = [i for i in (count - 1, 0) if pending[i]]
        i = ends[0] if ends else int(np.argmax(np.where(pending, residuals, -1)))
        member = Member(levels, family, i, relaxed)
        basis.extend(member.solve(guess(i)), rtol / 10)
        pending[i], before = False, (Y, responses)
        report()
        Y, responses, residuals = basis.solve()
        step = Y.copy()
        step[:, : before[0].shape[1]] -= before[0]
        moved = np.linalg.norm(step, axis=1) / np.linalg.norm(Y, axis=1)
        changed = np.abs(responses - before[1]).max()
        if not ends and changed <= tolerance and moved.max() <= 0.3 * np.sqrt(tolerance):
            break
        # A factor costs far more than a solve with it, so it also corrects the worst members.
        for _ in range(min(member.system.solves_per_factor() // width, _CORRECTIONS)):
            worst = int(np.argmax(residuals))
            if residuals[worst] < 10 * rtol or len(basis) + 2 * width > _LARGEST:
                break
            steps = basis.expand(Y[worst])
            for k, x in enumerate(steps):
                x[:] = member.cycle(family.source(worst, k) - family.apply(worst, x))
            basis.extend(steps, _NEW)
            Y, responses, residuals = basis.solve()
        del member
    return responses, basis.energies(Y), int(np.count_nonzero(~pending))
