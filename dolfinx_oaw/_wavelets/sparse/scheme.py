"""The interpolation scheme in a sparse basis: each level is solved with a matrix of its own."""

from dataclasses import replace

import numpy as np

from dolfinx_oaw._assembly.load import Load
from dolfinx_oaw._base import progress
from dolfinx_oaw._linalg.least_squares import combination
from dolfinx_oaw._linalg.matrix import Matrix, as_real, diagonal_entries
from dolfinx_oaw._solvers.direct import SingularError
from dolfinx_oaw._solvers.monitor import Limits
from dolfinx_oaw._solvers.options import Options
from dolfinx_oaw._solvers.stopping import TIGHT_RTOL
from dolfinx_oaw._solvers.supervisor import Convergence
from dolfinx_oaw._spaces.elements import CURL, DIV, SECOND_KIND
from dolfinx_oaw._spaces.levels import Levels
from dolfinx_oaw._spaces.norms import norm
from dolfinx_oaw._wavelets.scheme import Component, Scheme
from dolfinx_oaw._wavelets.sparse.products import product
from dolfinx_oaw._wavelets.sparse.step import AdaptedStep
from dolfinx_oaw._wavelets.sparse.wavelets import CURE

# The defaults. Those of N1curl, by dimension, are higher because its basis costs far more.
_DROP, _CURL_DROPS = 3e-3, {2: 4e-3, 3: 6e-3}
# What a drop of 0 stands for.
_ROUND_OFF = 1e-14
# The tolerance of the solves that only estimate an error.
_ROUGH = 0.05
# The bounds on that of the Dirichlet lift, which must add up to a constant with the basis.
_LIFT_RTOL = (TIGHT_RTOL, 1e-6)
# A user is warned if the dropping costs a level this share of the sum.
_POOR = 0.1
# A sum is taken to be at least this share of the solution, or nothing would look poor beside 0.
_LEAST = 0.1


def drop_of(options: Options, levels: Levels) -> float:
    """The user's threshold, or the default. Not collective."""
    has_curl = levels.on_mesh(-1).dofs.element.family in CURL
    return options.number("sparse_drop", _CURL_DROPS[levels.dimension] if has_curl else _DROP, 0, 1)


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
    """Adapted basis, plain wavelets; both as sparse matrices.

    Attributes:
        coarse_solver: That of 𝔸₀.
    """

    name = "interpolation"

    def __init__(self, levels: Levels, A: Matrix, options: Options) -> None:
        super().__init__(levels, A, options)
        if self.system.gauge is not None:
            raise SingularError(
                "The problem is singular: it has no mass term in some cells, or no boundary "
                "condition. method='sparse' cannot solve that; use method='flat'."
            )
        if levels.has_phases:
            raise ValueError(
                "method='sparse' takes a periodic cell only with the phases ±1. For this "
                "wavevector, use method='flat'."
            )
        self._drop = drop_of(options, levels)
        self._steps: list[AdaptedStep] = []
        details = options.scope("detail_", "ksp_rtol", "ksp_atol", "ksp_max_it")
        drop, A = max(self._drop, _ROUND_OFF), as_real(A)
        for j in reversed(range(levels.finest)):
            progress.step(f"adapting the basis of level {j}")
            self._steps.insert(0, AdaptedStep(self.system.matrix, j, A, drop, details))
            A = self._steps[0].matrix
        self.coarse_solver = self.create_reduced_solver(self.assembled_A(0))

    def component(self, k: int, load: Load, carry: np.ndarray | None) -> Component:
        """Component k from its own system (eq. 32–35). The last takes the remainder as well.

        The carry is the sum so far, and then a rough e_j for each level: all that it does not hold.
        """
        if load.is_solved:
            return self._transformed(k, load, carry)
        levels, g = self.levels, load.source
        if carry is None:
            carry = np.stack([np.zeros_like(g), *self._details(0, g, _ROUGH)])
        lift = self._adapted_lift(load) if k == 0 else np.zeros_like(g)
        if k == 0 and load.data is not None:
            g = load.lifted(levels) - self.A.apply(lift)
        term, coefficients, convergence = self._solve_level(k, g)
        s, before, rest = lift + term, carry[0], carry[k + 1]
        if k < levels.finest:
            error = self._basis_error(k, s, load if k == 0 else Load(g))
            # The level's system misses what couples it to the finer ones.
            error += self._solve_level(k, g - self.A.apply(term + error + rest), _ROUGH)[0]
        else:
            error, result = self._remainder(load, before + s)
            s, convergence = s + error, convergence + result
        total = before + s
        whole = self._norm(total + rest, load.data)
        dropping = self._share(error, total, whole, load)
        lacking = self._norm(rest) / (whole or 1.0)
        convergence += self._verdict(k, dropping)
        data, carry[0] = None if k else load.data, total
        figures = coefficients, dropping, lacking
        return Component(levels.finest, s, data, convergence, carry, *figures)

    def _transformed(self, k: int, load: Load, carry: np.ndarray | None) -> Component:
        """Component k of a known function u, whose partial sums Φ_kᵀ π_k u need no solve.

        The carry is the adapted lift, and the error of the sum so far.
        """
        levels, u = self.levels, load.start()
        lift, before = (self._adapted_lift(load), np.zeros_like(u)) if carry is None else carry
        x = u - lift
        for j in reversed(range(k, levels.finest)):
            x = levels.interpolation(j).apply(x)
        s = partial = lift + self.expand(k, x)
        if k > 0:
            z = x - self.refine(k - 1, levels.interpolation(k - 1).apply(x))
            s, x = self.expand(k, z), combination(self.kernel_matrix(k - 1), z)
        error = self._basis_error(k, partial, load)
        dropping = self._share(error - before, partial, self._norm(u, load.data), load)
        data, carry = None if k else load.data, np.stack([lift, error])
        return Component(levels.finest, s, data, self._verdict(k, dropping), carry, x, dropping)

    def _verdict(self, k: int, dropping: float) -> Convergence:
        """Any warning of component k. The last one is off only by what the others are."""
        what = f"detail {k - 1}" if k else "the coarse part"
        return Convergence(warnings=self.warnings(what, dropping) * (k < self.levels.finest))

    def warnings(self, what: str, dropping: float) -> tuple[str, ...]:
        """What a user must hear of this cost of the dropping. Not collective."""
        if dropping <= _POOR:
            return ()
        return (
            f"The sparse basis does not localise well: the dropping puts {what} about "
            f"{dropping:.0%} off. Lower sparse_drop from {self._drop:g}. If that gains little, "
            f"the problem is near a resonance, or the coarsest level is at fault. {CURE}",
        )

    def _solve_level(
        self, k: int, g: np.ndarray, rtol: float | None = None
    ) -> tuple[np.ndarray, np.ndarray, Convergence]:
        """Component k for a fine source, its coefficients, and how the solve went."""
        g = self.restrict(k, g)
        if k == 0:
            x, solver = np.zeros_like(g), self.coarse_solver
            convergence = solver.solve(g, x, monitor=solver.begin(Limits(rtol)) if rtol else None)
            return self.expand(0, x), x, convergence
        w, convergence = self._steps[k - 1].solver.solve(self.kernel_matrix(k - 1).apply(g), rtol)
        return self.expand(k, self.wavelets(k - 1, w)), w, convergence

    def _remainder(self, load: Load, total: np.ndarray) -> tuple[np.ndarray, Convergence]:
        """The solution less the sum of all components, by multigrid."""
        levels, u = self.levels, total.copy()
        self.system.calibrate()
        result = self.system.solve(levels.finest, load.lifted(levels), u, data=load.fixed(levels))
        note = (
            "The last detail holds the remainder of the dropping. Iterations on the finest level "
            f"for that: {result.iterations}."
        )
        notes = (note,) * (levels.finest > 0) + result.notes
        return u - total, replace(result, iterations=0, notes=notes)

    def _details(self, k: int, g: np.ndarray, rtol: float) -> list[np.ndarray]:
        """For a fine source, e_k, e_{k+1}, …: the solutions in the kernel of each level's π."""
        sums = [np.zeros_like(g)]
        for j in reversed(range(k, self.levels.finest)):
            step = self._steps[j]
            z = self.wavelets(j, step.solver.solve(self.kernel_matrix(j).apply(g), rtol)[0])
            sums.insert(0, sums[0] + self.expand(j + 1, z))
            if j > k:
                g = step.restrict(g - self.apply_A(j + 1, z))
        return sums

    def _adapted_lift(self, load: Load) -> np.ndarray:
        """The free dofs of the Dirichlet data as one more basis function."""
        if load.data is None:
            return np.zeros_like(load.source)
        g = load.lifted(self.levels) - load.source
        return self._details(0, g, float(np.clip(Limits.of(self.options).rtol, *_LIFT_RTOL)))[0]

    def _basis_error(self, k: int, s: np.ndarray, load: Load) -> np.ndarray:
        """Roughly, what makes s with a load's data orthogonal to the details above level k."""
        g = load.lifted(self.levels) - load.source - self.A.apply(s)
        return self._details(k, g, _ROUGH)[0]

    def _share(self, error: np.ndarray, partial: np.ndarray, whole: float, load: Load) -> float:
        """An error over a partial sum, in L², given the norm of the whole solution."""
        size = max(self._norm(partial, load.data), _LEAST * whole)
        return self._norm(error) / (size or 1.0)

    def _norm(self, x: np.ndarray, data: np.ndarray | None = None) -> float:
        function = self.levels.create_function(self.levels.finest, x, lift=data)
        return norm(self.levels.on_mesh(-1), function.x.array)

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
        return self._steps[j].solver.wavelets.W

    def assembled_A(self, j: int) -> Matrix:
        return self.A if j == self.levels.finest else self._steps[j].matrix

    def assembled_B(self, j: int) -> Matrix:
        return self._steps[j].solver.wavelets.assemble()

    def assembled_C(self, j: int) -> Matrix:
        return product(self._steps[j].bundles, *self._steps[j].test)

    def assembled_basis(self) -> Matrix:
        """Φ₀ᵀ = ℂ_{f−1}ᵀ ⋯ ℂ₀ᵀ."""
        rows = self.levels.partitions[0]
        basis = Matrix.from_entries(rows, rows, *diagonal_entries(rows, np.ones(rows.size)))
        for step in self._steps:
            basis = product(self._steps[0].bundles, basis, *step.trial)
        return basis.transposed()

    def project(self, M: Matrix) -> Matrix:
        """Φ₀ M Φ₀ᵀ, one level at a time."""
        M = as_real(M)
        for step in reversed(self._steps):
            M = step.project(M)
        return M
