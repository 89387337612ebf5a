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
        levels, g, lift = self.levels, load.source, None
        if load.data is not None:
            lift = self._boundary_values(k, load.data)
            g = load.lifted(levels, levels.full_prolong(k, lift))
            if k > 0:
                lift -= levels.full_prolongation(k - 1).apply(
                    self._boundary_values(k - 1, load.data)
                )
        x = levels.partitions[k].zeros() if carry is None else self.refine(k - 1, carry)
        convergence = self.multigrid.solve(k, self.restrict(k, g), x)
        detail = x.copy() if k < levels.finest else x
        if carry is not None:
            levels.prolongation(k - 1, k).apply(-carry, detail, add=True)
        return Component(k, detail, lift, convergence, x if k < levels.finest else None)

    def _boundary_values(self, j: int, data: np.ndarray) -> np.ndarray:
        """The Dirichlet data interpolated on level j. A finer lift would spoil its solution."""
        for i in reversed(range(j, self.levels.finest)):
            data = self.levels.full_data_interpolation(i).apply(data)
            data[self.levels.free[i]] = 0
        return data.copy()

    def expand(self, j: int, x: np.ndarray) -> np.ndarray:
        return self.levels.prolong(j, x)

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
