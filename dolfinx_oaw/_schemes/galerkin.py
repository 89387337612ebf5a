"""The galerkin scheme: a level keeps Pᵀ A u, so each partial sum is its FEM solution."""

import numpy as np

from dolfinx_oaw._hierarchy.levels import Levels
from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._schemes.base import Component, Load, Scheme
from dolfinx_oaw._solvers.krylov import TIGHT_RTOL
from dolfinx_oaw._solvers.multigrid import Multigrid
from dolfinx_oaw._solvers.options import Options


class Galerkin(Scheme):
    """Plain basis, adapted wavelets."""

    name = "galerkin"

    def __init__(self, levels: Levels, A: Matrix, options: Options) -> None:
        super().__init__(levels, A, options)
        self.multigrid = Multigrid(levels, A, options)

    def component(self, k: int, load: Load, carry: np.ndarray | None) -> Component:
        """u_k − P u_{k−1}, where A_k u_k = g_k is solved from the guess P u_{k−1}."""
        levels, free = self.levels, self.levels.free[k]
        if load.data is None:
            u, g = levels.dofs[k].partition.zeros(), load.source
        else:
            u = self._boundary_values(k, load.data)
            g = load.lifted(levels, levels.to_finest(k, u))
        below = np.zeros_like(u) if carry is None else levels.full_prolongation(k - 1).apply(carry)
        x = below[free]
        convergence = self.multigrid.solve(k, self.restrict(k, g), x)
        u[free] = x
        return Component(k, np.subtract(u, below, out=below), convergence, u)

    def _boundary_values(self, j: int, data: np.ndarray) -> np.ndarray:
        """The Dirichlet data interpolated on level j. A finer lift would spoil its solution."""
        for i in reversed(range(j, self.levels.finest)):
            data = self.levels.full_data_interpolation(i).apply(data)
            data[self.levels.free[i]] = 0
        return data.copy()

    def expand(self, j: int, x: np.ndarray) -> np.ndarray:
        for i in range(j, self.levels.finest):
            x = self.refine(i, x)
        return x

    def restrict(self, j: int, g: np.ndarray) -> np.ndarray:
        for i in reversed(range(j, self.levels.finest)):
            g = self.apply_C(i, g)
        return g

    def apply_A(self, j: int, x: np.ndarray) -> np.ndarray:
        return self.fem_matrix(j).apply(x)

    def apply_C(self, j: int, z: np.ndarray) -> np.ndarray:
        return self.levels.prolongation(j, j + 1).apply_transpose(z)

    def refine(self, j: int, x: np.ndarray) -> np.ndarray:
        return self.levels.prolongation(j, j + 1).apply(x)

    def wavelets(self, j: int, w: np.ndarray) -> np.ndarray:
        """(I − P 𝔸_j⁻¹ Pᵀ 𝔸_{j+1}) W̃ᵀ w: the plain wavelets, made A-orthogonal to level j."""
        z, x = super().wavelets(j, w), self.levels.partitions[j].zeros()
        self.multigrid.solve(j, self.apply_C(j, self.apply_A(j + 1, z)), x, TIGHT_RTOL)
        return z - self.refine(j, x)

    def fem_matrix(self, j: int) -> Matrix:
        return self.multigrid.matrix(j)
