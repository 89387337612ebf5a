"""A Lagrange basis that is exact on constants.

A dropped entry gives a constant a gradient. Beside that of a smooth function it is large, and more
so on each finer mesh and at each higher contrast.
"""

import numpy as np

from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._spaces.levels import Levels
from dolfinx_oaw._wavelets.sparse.wavelets import WaveletSolver

# The defect is of the size of the drop, and must fall well below that times h / L.
_TOLERANCE = 1e-6


def mended(C: Matrix, levels: Levels, j: int, solver: WaveletSolver) -> Matrix:
    """ℂ_j, changed on its pattern so that W 𝔸 ℂᵀ 1 = 0 for the 𝔸 of a solver. Collective.

    Each fine dof's defect goes to the functions that are large there, and so in its own medium.
    """
    basis, W, A = C.transposed(), solver.wavelets.W, solver.wavelets.A
    changes = np.zeros_like(basis.local.data)
    for one in levels.subspaces(j).constants():
        w = solver.solve(W.apply(A.apply(basis.apply(one))), _TOLERANCE)[0]
        defect = -W.apply_transpose(w if np.iscomplexobj(changes) else w.real)
        is_alike = basis.halo.extend(one.real)[basis.local.indices]
        shares = basis.with_values(np.abs(basis.local.data) * is_alike)
        changes += shares.scaled(defect / np.maximum(shares.row_sizes, 1e-300)).local.data
    basis.local.data += changes
    if not is_injection(R := levels.interpolation(j)):
        # R sees the dofs that have changed.
        seen = levels.prolongation(j, j + 1).product(R.product(basis.with_values(-changes)))
        basis = basis.plus(seen.entries())
    return basis.transposed()


def is_injection(R: Matrix) -> bool:
    """Whether each coarse dof is one of the fine ones, as for Lagrange of degree 1. Collective."""
    return R.num_entries == R.rows.total
