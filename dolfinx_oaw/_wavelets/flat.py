"""Algorithm 1 by one flat solve a level: K_j [e_j; λ] = [g; 0], with K_j = [[A, π_jᵀ], [π_j, 0]].

e_j is all that level j does not hold, so coarse = u − e_0 and detail_j = e_j − e_{j+1}.
"""

from abc import abstractmethod
from itertools import accumulate
from operator import matmul

import numpy as np

from dolfinx_oaw._assembly.load import Load
from dolfinx_oaw._linalg.least_squares import Implicit
from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._solvers.options import Options
from dolfinx_oaw._solvers.stopping import TIGHT_RTOL
from dolfinx_oaw._solvers.supervisor import Convergence
from dolfinx_oaw._spaces.levels import Levels
from dolfinx_oaw._wavelets.projected import ProjectedMultigrid
from dolfinx_oaw._wavelets.saddle_point import SaddlePoint
from dolfinx_oaw._wavelets.scheme import Component, Scheme

_FlatSolver = SaddlePoint | ProjectedMultigrid


class Flat(Scheme):
    """Adapted basis, plain wavelets."""

    def __init__(self, levels: Levels, A: Matrix, options: Options) -> None:
        super().__init__(levels, A, options)
        self._detail_options = options.scope("detail_", "ksp_rtol", "ksp_atol", "ksp_max_it")
        # Only the operators keep their solvers: a decomposition uses each once.
        self._kept: dict[int, _FlatSolver] = {}

    @abstractmethod
    def _solve_finest(self, g: np.ndarray, u: np.ndarray, data: np.ndarray | None) -> Convergence:
        """Improve u to A⁻¹ g, given the values of the fixed dofs."""

    def _create_solver(self, j: int) -> _FlatSolver:
        """A solver for K_j; by default a factorisation."""
        A, pi = self.system.multigrid.matrix(self.levels.finest), self._restrictions(j)[-1]
        parts = self.system.parts(self.levels.finest)
        return SaddlePoint(A, pi, self._detail_options, self.levels.dimension, parts)

    def _restrictions(self, j: int) -> list[Matrix]:
        """C̃_j, C̃_j C̃_{j+1}, … , π_j."""
        steps = (self.refinement_matrix(i) for i in range(j, self.levels.finest))
        return list(accumulate(steps, matmul))

    def component(self, k: int, load: Load, carry: np.ndarray | None) -> Component:
        """The carry has e_{k−1} in its first row, and for a mixed space, u in a second."""
        levels, convergence = self.levels, Convergence()
        if carry is None:
            last = load.start()
            if not load.is_solved:
                convergence = self._solve_finest(load.lifted(levels), last, load.fixed(levels))
            u = None if self.system.parts(levels.finest) is None else last
        else:
            last, u = carry[0], carry[1] if len(carry) > 1 else None
        e = levels.partitions[-1].zeros()
        if k < levels.finest:
            solver = self._kept.get(k) or self._create_solver(k)
            # The source is not lifted, so the coarse part takes the Dirichlet data, extended
            # A-harmonically, and stays orthogonal to the details.
            e, _, result = solver.solve(load.source, levels.partitions[k].zeros(), u=u)
            convergence += result
            if k not in self._kept:
                solver.close()
        carry = e[None] if u is None else np.stack([e, u])
        return Component(levels.finest, last - e, None if k else load.data, convergence, carry)

    def remainder(
        self, load: Load, partial: np.ndarray, carry: np.ndarray | None, tolerance: float
    ) -> np.ndarray:
        """e_j, which the last component has left."""
        assert carry is not None
        return carry[0]

    def _flat(
        self, j: int, f: np.ndarray | None = None, x: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """y and λ from K_j [y; λ] = [f; x]."""
        f = self.levels.partitions[-1].zeros() if f is None else f
        x = self.levels.partitions[j].zeros() if x is None else x
        if j == self.levels.finest:
            return x, f - self.A.apply(x)
        if j not in self._kept:
            self._kept[j] = self._create_solver(j)
        return self._kept[j].solve(f, x, TIGHT_RTOL)[:2]

    def expand(self, j: int, x: np.ndarray) -> np.ndarray:
        return self._flat(j, x=x)[0]

    def restrict(self, j: int, g: np.ndarray) -> np.ndarray:
        return self._flat(j, f=g)[1]

    def apply_A(self, j: int, x: np.ndarray) -> np.ndarray:
        return -self._flat(j, x=x)[1]

    def apply_C(self, j: int, z: np.ndarray) -> np.ndarray:
        for i in range(j + 1, self.levels.finest):
            z = self.refinement_matrix(i).apply_adjoint(z)
        return self.restrict(j, z)

    def refine(self, j: int, x: np.ndarray) -> np.ndarray:
        y = self.expand(j, x)
        for i in reversed(range(j + 1, self.levels.finest)):
            y = self.refinement_matrix(i).apply(y)
        return y


class Moment(Flat):
    """The paper's scheme: a level keeps Pᵀ u."""

    name = "moment"

    def _solve_finest(self, g: np.ndarray, u: np.ndarray, data: np.ndarray | None) -> Convergence:
        return self.system.solve_directly(g, u, data)


class Interpolation(Flat):
    """Algorithm 1 with C̃ = R: a level keeps R u."""

    name = "interpolation"

    def refinement_matrix(self, j: int) -> Matrix:
        return self.levels.interpolation(j)

    def kernel_matrix(self, j: int) -> Matrix | Implicit:
        return self.levels.kernel(j, of_interpolation=True)

    def _solve_finest(self, g: np.ndarray, u: np.ndarray, data: np.ndarray | None) -> Convergence:
        self.system.calibrate()
        return self.system.solve(self.levels.finest, g, u, data=data)

    def _create_solver(self, j: int) -> _FlatSolver:
        if self.system.multigrid.is_saddle_point:
            return super()._create_solver(j)
        restrictions = self._restrictions(j)
        return ProjectedMultigrid(self.system.multigrid, j, restrictions, self._detail_options)
