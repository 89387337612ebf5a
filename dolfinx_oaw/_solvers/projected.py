"""The flat solve K [y; λ] = [f; x] for π = R, by multigrid on the kernel of π."""

from functools import reduce

import numpy as np

from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._linalg.shells import Action
from dolfinx_oaw._linalg.subspaces import Grids
from dolfinx_oaw._solvers.cycle import Smoother
from dolfinx_oaw._solvers.krylov import Convergence, Krylov, LinearMap, StallError
from dolfinx_oaw._solvers.multigrid import Multigrid, is_factorisable
from dolfinx_oaw._solvers.options import Options
from dolfinx_oaw._solvers.saddle import SaddlePoint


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
        return reduce(lambda y, P: P.apply_transpose(y), reversed(self._factors), r)

    def project(self, y: np.ndarray) -> None:
        """y = Π y."""
        y -= self.lift(self._pi.apply(y))

    def project_transpose(self, r: np.ndarray) -> None:
        """r = Πᵀ r."""
        r -= self._pi.apply_transpose(self.lift_transpose(r))


class ProjectedMultigrid:
    """GMRES on Πᵀ A, preconditioned by the V-cycle cut off above level j. Collective.

    At lowest order, the kernel of π is spanned by the dofs and potentials that π does not see, and
    the cycle relaxes only those. Otherwise it relaxes all, and its result is projected.

    Args:
        multigrid: The operators and smoothers of all levels.
        grids: Their transfers.
        j: The level that π maps to.
        restrictions: The maps to level j from each finer level; the last is π.
        options: The user's options for this solver.
    """

    def __init__(
        self,
        multigrid: Multigrid,
        grids: Grids,
        j: int,
        restrictions: list[Matrix],
        options: Options,
    ) -> None:
        finest = grids.finest
        self._A, self._pi = A, pi = multigrid.matrix(finest), restrictions[-1]
        self._options = options
        self._direct: SaddlePoint | None = None

        smoothers: dict[int, Smoother] = {}
        if grids.subspaces(finest).dofs.patches is None:
            for i, R in enumerate(restrictions, j + 1):
                if (region := grids.region(i)) is not None:
                    R = R.submatrix(np.ones(R.rows.size, bool), region.dofs)
                if (smoother := multigrid.smoother(i).in_kernel_of(R)) is not None:
                    smoothers[i] = smoother
        if smoothers:
            # The rows of π do not overlap, so πᵀ with scaled columns is a right inverse.
            m, k, v = pi.entries()
            v = v / pi.local.power(2).sum(axis=1)[m - pi.rows.start]
            factors = [Matrix.from_entries(pi.columns, pi.rows, k, m, v)]
        else:
            factors = [grids.prolongation(i, i + 1) for i in range(j, finest)]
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

        preconditioner: Action = cycle if smoothers else projected_cycle
        if "pc_type" in options:
            raise ValueError(
                f"The option {options.prefix}pc_type would leave the kernel that the interpolation "
                "scheme solves in. Set its smoothers with mg_levels_ options instead."
            )
        operator = LinearMap(A.rows, action, A.apply_absolute)
        self._krylov = Krylov(operator, lambda: preconditioner, options)

    def solve(
        self, f: np.ndarray, x: np.ndarray, rtol: float = 1.0
    ) -> tuple[np.ndarray, np.ndarray, Convergence]:
        """y, λ and how the solve went."""
        if self._direct is not None:
            return self._direct.solve(f, x, rtol)
        A, projector = self._A, self._projector
        y = projector.lift(x)
        r = f - A.apply(y)
        reference = A.rows.norm(r)
        projector.project_transpose(r)
        e = A.rows.zeros()
        may_factorise = is_factorisable(A)
        try:
            result = self._krylov.solve(r, e, rtol, reference, 120 if may_factorise else 300)
        except StallError as stall:
            if not may_factorise:
                raise RuntimeError(
                    f"{stall} The coarsest mesh is too coarse for the wave or the coefficients. "
                    "Start from a finer one, or use scheme='galerkin'."
                ) from None
            self._direct = SaddlePoint(A, self._pi, self._options)
            y, multiplier, result = self._direct.solve(f, x, rtol)
            return y, multiplier, result + Convergence(stall.iterations)
        y += e
        return y, projector.lift_transpose(f - A.apply(y)), result

    def close(self) -> None:
        """Free the factor, if multigrid stalled and one was made."""
        if self._direct is not None:
            self._direct.close()
