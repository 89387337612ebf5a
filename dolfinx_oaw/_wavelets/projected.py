"""The flat solve K [y; λ] = [f; x] for π = R, by multigrid on the kernel of π."""

from functools import reduce

import numpy as np

from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._linalg.shells import Action, as_action
from dolfinx_oaw._multigrid.multigrid import Multigrid
from dolfinx_oaw._multigrid.plan import advice
from dolfinx_oaw._multigrid.smoother import Smoother
from dolfinx_oaw._solvers import memory
from dolfinx_oaw._solvers.options import Options
from dolfinx_oaw._solvers.plans import Plan, Remedy
from dolfinx_oaw._solvers.stopping import Goal, LinearMap
from dolfinx_oaw._solvers.supervisor import Convergence, Supervisor
from dolfinx_oaw._wavelets.saddle_point import SaddlePoint


class _Projector:
    """Π = I − X π, for a right inverse X of π, given as a chain of factors."""

    def __init__(self, pi: Matrix, factors: list[Matrix]) -> None:
        self._pi = pi
        self._factors = factors

    def lift(self, x: np.ndarray) -> np.ndarray:
        """X x."""
        return reduce(lambda y, P: P.apply(y), self._factors, x)

    def lift_transpose(self, r: np.ndarray) -> np.ndarray:
        """Xᵀ r."""
        return reduce(lambda y, P: P.apply_adjoint(y), reversed(self._factors), r)

    def project(self, y: np.ndarray) -> None:
        """y = Π y."""
        y -= self.lift(self._pi.apply(y))

    def project_transpose(self, r: np.ndarray) -> None:
        """r = Πᵀ r."""
        r -= self._pi.apply_adjoint(self.lift_transpose(r))


def _kernel_smoothers(
    multigrid: Multigrid, j: int, restrictions: list[Matrix]
) -> dict[int, Smoother]:
    """For each level above j, the smoother that stays in the kernel of π; or none at all."""
    levels, smoothers = multigrid.levels, {}
    # Only between meshes at degree 1 does each fine dof count towards at most one coarse one.
    if multigrid.subspaces(levels.finest).degree > 1 or j < levels.floor:
        return {}
    for i, R in enumerate(restrictions, j + 1):
        if (region := multigrid.subspaces(i).region) is not None:
            R = R.submatrix(np.ones(R.rows.size, bool), region.dofs)
        if (smoother := multigrid.smoother(i).in_kernel_of(R)) is None:
            return {}
        smoothers[i] = smoother
    return smoothers


class _Plan(Plan):
    """The cut-off V-cycle, and failing that, a factorisation of K."""

    def __init__(
        self, multigrid: Multigrid, j: int, pi: Matrix, cycle: Action, options: Options
    ) -> None:
        super().__init__(f"details above level {j}")
        self.estimates_error = True
        self._multigrid, self._j, self._pi, self._options = multigrid, j, pi, options
        self._cycle, self._finest = cycle, multigrid.levels.finest
        self.saddle: SaddlePoint | None = None

    def preconditioner(self) -> Action:
        if (saddle := self.saddle) is None:
            return self._cycle
        zero = self._pi.rows.zeros()
        return as_action(lambda r: saddle.solve(r, zero)[0])

    def iteration_seconds(self) -> float:
        levels = range(self._j + 1, self._finest + 1)
        return sum(self._multigrid.smoother(i).cost().use for i in levels)

    def remedies(self, may_move: bool) -> list[Remedy]:
        if not may_move or self.saddle is not None:
            return []
        # K costs about twice as much as A.
        cost = self._multigrid.direct(self._finest).forecast
        if not memory.fits(self._pi.comm, 2 * cost.memory):
            return []
        return [Remedy(2 * cost.total(4), self._factorise)]

    def _factorise(self) -> None:
        A, dimension = self._multigrid.matrix(self._finest), self._multigrid.levels.dimension
        self.saddle = SaddlePoint(A, self._pi, self._options, dimension)

    def notes(self) -> tuple[str, ...]:
        if self.saddle is None:
            return ()
        return (f"The details above level {self._j} were solved directly: multigrid stalls.",)

    def diagnosis(self) -> str:
        return f"{advice(self._multigrid, self._j, self._finest)} Or use scheme='galerkin'."


class ProjectedMultigrid:
    """GMRES on Πᵀ A, preconditioned by the V-cycle cut off above level j. Collective.

    At lowest order, the kernel of π is spanned by the dofs and potentials that π does not see, and
    the cycle relaxes only those. Otherwise it relaxes all, and its result is projected.

    Args:
        multigrid: The operators and smoothers of all levels.
        j: The level that π maps to.
        restrictions: The maps to level j from each finer level; the last is π.
        options: The user's options for this solver.
    """

    def __init__(
        self, multigrid: Multigrid, j: int, restrictions: list[Matrix], options: Options
    ) -> None:
        if "pc_type" in options:
            raise ValueError(
                f"The option {options.prefix}pc_type would leave the kernel that the interpolation "
                "scheme solves in. Set its smoothers with mg_levels_ options instead."
            )
        finest = multigrid.levels.finest
        A, pi = multigrid.matrix(finest), restrictions[-1]
        self._A = A
        if smoothers := _kernel_smoothers(multigrid, j, restrictions):
            # The rows of π do not overlap, so πᵀ with scaled columns is a right inverse.
            m, k, v = pi.entries()
            v = v.conj() / abs(pi.local).power(2).sum(axis=1)[m - pi.rows.start]
            factors = [Matrix.from_entries(pi.columns, pi.rows, k, m, v)]
        else:
            factors = [multigrid.levels.prolongation(i, i + 1) for i in range(j, finest)]
        self._projector = projector = _Projector(pi, factors)
        cycle = multigrid.create_cycle(
            finest, j, None, smoothers.__getitem__ if smoothers else multigrid.smoother
        )
        assert cycle is not None

        def action(x: np.ndarray, y: np.ndarray) -> None:
            projector.project_transpose(A.apply(x, y))

        def projected_cycle(b: np.ndarray, x: np.ndarray) -> None:
            cycle(b, x)
            projector.project(x)

        self._plan = _Plan(multigrid, j, pi, cycle if smoothers else projected_cycle, options)
        parts = multigrid.subspaces(finest).parts
        operator = LinearMap(A.rows, action, A, parts=parts, onto_range=projector.project_transpose)
        self._supervisor = Supervisor(operator, self._plan, options)

    def solve(
        self, f: np.ndarray, x: np.ndarray, rtol: float = 1.0, u: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, Convergence]:
        """y, λ and how the solve went. If y is a term of u, that sets the scale of its parts."""
        A, projector = self._A, self._projector
        y = projector.lift(x)
        whole = f - A.apply(y)
        r, e = whole.copy(), A.rows.zeros()
        projector.project_transpose(r)
        result = self._supervisor.solve(r, e, Goal(rtol, whole, A.rows.norm(y), u))
        y += e
        return y, projector.lift_transpose(f - A.apply(y)), result

    def close(self) -> None:
        """Free the factor, if multigrid stalled and one was made."""
        if self._plan.saddle is not None:
            self._plan.saddle.close()
