"""The galerkin scheme: a level keeps Pᵀ A u, so each partial sum is its FEM solution."""

import numpy as np

from dolfinx_oaw._assembly.load import Load
from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._solvers.stopping import TIGHT_RTOL
from dolfinx_oaw._solvers.supervisor import Convergence
from dolfinx_oaw._wavelets.scheme import Component, Scheme


class Galerkin(Scheme):
    """Plain basis, adapted wavelets."""

    name = "galerkin"

    def component(self, k: int, load: Load, carry: np.ndarray | None) -> Component:
        """u_k − P u_{k−1}, where A_k u_k = g_k is solved from the guess P u_{k−1}."""
        levels, lift, fixed = self.levels, None, None
        if load.data is None:
            g = self._source(k, load)
        else:
            lift = load.data
            for i in reversed(range(k, levels.finest)):
                lift = self._coarser_data(i, lift)
            on_finest = levels.full_prolong(k, lift)
            g = self.restrict(k, load.lifted(levels, on_finest))
            fixed = load.fixed(levels, on_finest)
            if k > 0:
                lift = lift - levels.full_prolongation(k - 1).apply(self._coarser_data(k - 1, lift))
        if k == levels.finest and load.guess is not None:
            x = load.start()
        else:
            x = levels.partitions[k].zeros() if carry is None else self.refine(k - 1, carry)
        is_known = k == levels.finest and load.is_solved
        convergence = Convergence() if is_known else self.system.solve(k, g, x, data=fixed)
        detail = x.copy() if k < levels.finest else x
        if carry is not None:
            levels.prolongation(k - 1, k).apply(-carry, detail, add=True)
        return Component(k, detail, lift, convergence, x if k < levels.finest else None)

    def _source(self, j: int, load: Load) -> np.ndarray:
        """g_j = Pᵀ g_{j+1}."""
        if j < self.levels.finest and j not in load.coarser:
            load.coarser[j] = self.apply_C(j, self._source(j + 1, load))
        return load.coarser.get(j, load.source)

    def _coarser_data(self, j: int, data: np.ndarray) -> np.ndarray:
        """Level j + 1's Dirichlet data on level j. A finer lift would spoil its solution."""
        data = self.levels.full_data_interpolation(j).apply(data)
        data[~self.levels.constraints[j].fixed] = 0
        return data

    def expand(self, j: int, x: np.ndarray) -> np.ndarray:
        return self.levels.prolong(j, x)

    def restrict(self, j: int, g: np.ndarray) -> np.ndarray:
        return self.levels.restrict(j, g)

    def apply_A(self, j: int, x: np.ndarray) -> np.ndarray:
        return self.fem_matrix(j).apply(x)

    def apply_C(self, j: int, z: np.ndarray) -> np.ndarray:
        return self.levels.prolongation(j, j + 1).apply_adjoint(z)

    def refine(self, j: int, x: np.ndarray) -> np.ndarray:
        return self.levels.prolongation(j, j + 1).apply(x)

    def wavelets(self, j: int, w: np.ndarray) -> np.ndarray:
        """(I − P 𝔸_j⁻¹ Pᵀ 𝔸_{j+1}) W̃ᵀ w: the plain wavelets, made A-orthogonal to level j."""
        z, x = super().wavelets(j, w), self.levels.partitions[j].zeros()
        self.system.solve(j, self.apply_C(j, self.apply_A(j + 1, z)), x, TIGHT_RTOL)
        return z - self.refine(j, x)

    def assembled_A(self, j: int) -> Matrix:
        return self.fem_matrix(j)

    def assembled_C(self, j: int) -> Matrix:
        return self.refinement_matrix(j)

    def fem_matrix(self, j: int) -> Matrix:
        return self.system.matrix(j)
