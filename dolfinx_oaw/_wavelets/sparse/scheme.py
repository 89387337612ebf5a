"""The interpolation scheme in a sparse basis: each level is solved with a matrix of its own."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from dolfinx_oaw._assembly.load import Load
from dolfinx_oaw._base import progress
from dolfinx_oaw._linalg.least_squares import combination
from dolfinx_oaw._linalg.matrix import Matrix, as_real
from dolfinx_oaw._solvers.direct import SingularError
from dolfinx_oaw._solvers.monitor import Limits
from dolfinx_oaw._solvers.options import Options
from dolfinx_oaw._solvers.supervisor import Convergence, Supervisor
from dolfinx_oaw._spaces.elements import DIV, SECOND_KIND
from dolfinx_oaw._spaces.levels import Levels
from dolfinx_oaw._spaces.norms import norm
from dolfinx_oaw._wavelets.scheme import Component, Scheme
from dolfinx_oaw._wavelets.sparse.correctors import DivergenceError
from dolfinx_oaw._wavelets.sparse.products import product
from dolfinx_oaw._wavelets.sparse.step import AdaptedStep
from dolfinx_oaw._wavelets.sparse.wavelets import TOO_COARSE

DEFAULT_DROP = 3e-3
# What a drop of 0 stands for.
_ROUND_OFF = 1e-14
# The tolerance of the solves that only estimate an error.
_ROUGH = 0.05
# A user is warned if the dropping costs a level this share of the solution.
_POOR = 0.1


def drop_of(options: Options) -> float:
    """The user's threshold."""
    return options.number("sparse_drop", DEFAULT_DROP, 0, 1)


def check_element(levels: Levels) -> None:
    """Refuse a space whose kernel of R has no known split. Not collective."""
    level = levels.on_mesh(-1)
    family = level.dofs.element.family
    if level.is_mixed or family in DIV + SECOND_KIND:
        names = {"N2E": "N2curl", "RT": "Raviart-Thomas", "BDM": "BDM"}
        what = "a mixed space" if level.is_mixed else names[family.name]
        raise ValueError(
            f"method='sparse' is for Lagrange and N1curl, not for {what}. Use method='flat'."
        )


class Sparse(Scheme):
    """Adapted basis, plain wavelets; both as sparse matrices."""

    name = "interpolation"

    def __init__(self, levels: Levels, A: Matrix, options: Options) -> None:
        super().__init__(levels, A, options)
        if self.system.gauge is not None:
            raise SingularError(
                "The problem is singular: it has no mass term in some cells, or no boundary "
                "condition. method='sparse' cannot solve that; use method='flat'."
            )
        self.drop = drop_of(options)
        self._steps: list[AdaptedStep] = []
        details = options.scope("detail_", "ksp_rtol", "ksp_atol", "ksp_max_it")
        drop, A = max(self.drop, _ROUND_OFF), as_real(A)
        for j in reversed(range(levels.finest)):
            progress.step(f"adapting the basis of level {j}")
            try:
                self._steps.insert(0, AdaptedStep(self.system.matrix, j, A, drop, details))
            except DivergenceError:
                raise RuntimeError(
                    f"The sparse basis does not localise on level {j} ({levels[j].name}): the "
                    f"details above it resonate. {TOO_COARSE}"
                ) from None
            A = self._steps[0].matrix

    @cached_property
    def coarse_solver(self) -> Supervisor:
        """That of 𝔸₀."""
        return self.create_reduced_solver(self.assembled_A(0))

    def component(self, k: int, load: Load, carry: np.ndarray | None) -> Component:
        """The carry is the sum so far, and then roughly all that each level does not hold."""
        if load.is_solved:
            return self._transform(k, load, carry)
        levels = self.levels
        if carry is None:
            carry = np.stack([np.zeros_like(load.source), *self._details(0, load.source, _ROUGH)])
        s, g = self._adapted_lift(load if k == 0 else Load(load.source)), load.source
        if k == 0 and load.data is not None:
            g = load.lifted(levels) - self.A.apply(s)
        term, coefficients, convergence = self._solve_level(k, g)
        s += term
        if k < levels.finest:
            carry = carry.copy()
            error = self._basis_error(k, s, load if k == 0 else None)
            # The level's matrix and source miss what couples it to the finer ones.
            rest = g - self.A.apply(term + error + carry[k + 1])
            error += self._solve_level(k, rest, _ROUGH)[0]
            u = carry[0] + s + carry[k + 1]
        else:
            u = carry[0] + s
            self.system.calibrate()
            result = self.system.solve(k, load.lifted(levels), u, data=load.fixed(levels))
            error = u - carry[0] - s
            s += error
            note = (
                "The last detail holds the remainder of the dropping, which took "
                f"{result.iterations} more iterations on the finest level."
            )
            notes = (note,) * (k > 0) + result.notes
            convergence += replace(result, iterations=0, notes=notes)
        carry[0] += s
        return self._finish(k, load, s, coefficients, convergence, carry, self._share(error, u, load))

    def _transform(self, k: int, load: Load, carry: np.ndarray | None) -> Component:
        """A component of a known function u, whose partial sums are Φ_k π_k u, with no solve.

        The carry is the adapted lift, and the last partial sum's error.
        """
        levels, u = self.levels, load.start()
        lift, before = (self._adapted_lift(load), 0.0) if carry is None else carry
        x = u - lift
        for j in reversed(range(k, levels.finest)):
            x = levels.interpolation(j).apply(x)
        partial = lift + self.expand(k, x)
        error = self._basis_error(k, partial, load)
        s, coefficients = partial, x
        if k > 0:
            x = x - self.refine(k - 1, levels.interpolation(k - 1).apply(x))
            s = self.expand(k, x)
            coefficients = combination(self.kernel_matrix(k - 1), x)
        share, carry = self._share(error - before, u, load), np.stack([lift, error])
        return self._finish(k, load, s, coefficients, Convergence(), carry, share)

    def _finish(
        self,
        k: int,
        load: Load,
        s: np.ndarray,
        coefficients: np.ndarray,
        convergence: Convergence,
        carry: np.ndarray,
        dropping: float,
    ) -> Component:
        if k < self.levels.finest:
            what = f"detail {k - 1}" if k else "the coarse part"
            convergence += Convergence(warnings=self.warnings(what, dropping))
        data = None if k else load.data
        return Component(self.levels.finest, s, data, convergence, carry, coefficients, dropping)

    def warnings(self, what: str, dropping: float) -> tuple[str, ...]:
        """What a user must hear of this cost of the dropping. Not collective."""
        if dropping <= _POOR:
            return ()
        return (
            f"The sparse basis does not localise well: the dropping puts {what} about "
            f"{dropping:.0%} off. Lower sparse_drop from {self.drop:g}. If that does not help, the "
            f"cause is the coarsest level. {TOO_COARSE}",
        )

    def _solve_level(
        self, k: int, g: np.ndarray, rtol: float | None = None
    ) -> tuple[np.ndarray, np.ndarray, Convergence]:
        """Component k for a fine source (eq. 32–35), its coefficients, and how the solve went."""
        g = self.restrict(k, g)
        if k == 0:
            x, solver = np.zeros_like(g), self.coarse_solver
            convergence = solver.solve(g, x, monitor=solver.begin(Limits(rtol)) if rtol else None)
            return self.expand(0, x), x, convergence
        w, convergence = self._steps[k - 1].solver.solve(self.kernel_matrix(k - 1).apply(g), rtol)
        return self.expand(k, self.wavelets(k - 1, w)), w, convergence

    def _details(self, k: int, g: np.ndarray, rtol: float) -> list[np.ndarray]:
        """For a fine source, e_k, e_{k+1}, …: the solutions in the kernel of each level's π."""
        sums = [np.zeros_like(g)]
        for j in reversed(range(k, self.levels.finest)):
            step = self._steps[j]
            z = self.wavelets(j, step.solver.solve(step.wavelets.W.apply(g), rtol)[0])
            sums.insert(0, sums[0] + self.expand(j + 1, z))
            if j > k:
                g = step.restrict(g - self.apply_A(j + 1, z))
        return sums

    def _adapted_lift(self, load: Load) -> np.ndarray:
        """The free dofs of the Dirichlet data as one more basis function."""
        if load.data is None:
            return np.zeros_like(load.source)
        g = load.lifted(self.levels) - load.source
        return self._details(0, g, Limits.of(self.options).rtol)[0]

    def _basis_error(self, k: int, s: np.ndarray, load: Load | None) -> np.ndarray:
        """Roughly, what makes s, with any load's data, orthogonal to the details above level k."""
        g = -self.A.apply(s)
        if load is not None:
            g += load.lifted(self.levels) - load.source
        return self._details(k, g, _ROUGH)[0]

    def _share(self, error: np.ndarray, u: np.ndarray, load: Load) -> float:
        """‖error‖ / ‖u‖ in L²."""
        levels, finest = self.levels, self.levels.finest
        sizes = [
            norm(levels.on_mesh(finest), levels.create_function(finest, x, lift=lift).x.array)
            for x, lift in ((error, None), (u, load.data))
        ]
        return sizes[0] / (sizes[1] or 1.0)

    def expand(self, j: int, x: np.ndarray) -> np.ndarray:
        for step in self._steps[j:]:
            x = step.refine(x)
        return x

    def restrict(self, j: int, g: np.ndarray) -> np.ndarray:
        for step in reversed(self._steps[j:]):
            g = step.restrict(g)
        return g

    def apply_A(self, j: int, x: np.ndarray) -> np.ndarray:
        return self.assembled_A(j).apply(x)

    def apply_C(self, j: int, z: np.ndarray) -> np.ndarray:
        return self._steps[j].restrict(z)

    def refine(self, j: int, x: np.ndarray) -> np.ndarray:
        return self._steps[j].refine(x)

    def refinement_matrix(self, j: int) -> Matrix:
        return self.levels.interpolation(j)

    def kernel_matrix(self, j: int) -> Matrix:
        return self._steps[j].wavelets.W

    def assembled_A(self, j: int) -> Matrix:
        return self.A if j == self.levels.finest else self._steps[j].matrix

    def assembled_B(self, j: int) -> Matrix:
        return self._steps[j].wavelets.assemble()

    def assembled_C(self, j: int) -> Matrix:
        return product(self._steps[j].panels, *self._steps[j].test)

    def assembled_basis(self) -> Matrix:
        """Φ₀ᵀ = ℂ_{f−1}ᵀ ⋯ ℂ₀ᵀ."""
        rows = self.levels.partitions[0]
        basis = Matrix.from_entries(rows, rows, rows.numbers(), rows.numbers(), np.ones(rows.size))
        for step in self._steps:
            basis = product(self._steps[0].panels, basis, *step.trial)
        return basis.transposed()

    def project(self, M: Matrix) -> Matrix:
        """Φ₀ M Φ₀ᵀ, one level at a time."""
        M = as_real(M)
        for step in reversed(self._steps):
            M = step.project(M)
        return M
