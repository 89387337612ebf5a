"""How flat the cells of a mesh are."""

import basix
import numpy as np
from dolfinx.mesh import Mesh
from scipy.linalg import helmert

from dolfinx_oaw._base import compat
from dolfinx_oaw._linalg.jit import compiled, inlined
from dolfinx_oaw._meshes.cells import is_box
from dolfinx_oaw._meshes.entities import num_owned_cells


@inlined
def _dot(axes: np.ndarray, i: int, j: int) -> float:
    return axes[i, 0] * axes[j, 0] + axes[i, 1] * axes[j, 1] + axes[i, 2] * axes[j, 2]


@compiled
def _axis_ratios(x: np.ndarray, cells: np.ndarray, contrasts: np.ndarray) -> np.ndarray:
    """By Jacobi's rotations, which keep a tiny axis accurate and are much faster than LAPACK."""
    ratios, dim = np.empty(len(cells)), len(contrasts)
    axes = np.empty((dim, 3))
    for c in range(len(cells)):
        axes[:] = 0
        for i in range(dim):
            for a in range(1, contrasts.shape[1]):
                for k in range(3):
                    axes[i, k] += contrasts[i, a] * (x[cells[c, a], k] - x[cells[c, 0], k])
        for _ in range(8):
            is_turned = False
            for j in range(dim):
                for i in range(j):
                    first, second, skew = _dot(axes, i, i), _dot(axes, j, j), _dot(axes, i, j)
                    if skew**2 > 1e-6 * first * second:
                        is_turned, half = True, (second - first) / (2 * skew)
                        tangent = np.copysign(1, half) / (abs(half) + np.sqrt(1 + half**2))
                        cosine = 1 / np.sqrt(1 + tangent**2)
                        for k in range(3):
                            p, q = axes[i, k], axes[j, k]
                            axes[i, k] = cosine * (p - tangent * q)
                            axes[j, k] = cosine * (tangent * p + q)
            if not is_turned:
                break
        least, most = np.inf, 1e-300
        for i in range(dim):
            least, most = min(least, _dot(axes, i, i)), max(most, _dot(axes, i, i))
        ratios[c] = np.sqrt(least / most)
    return ratios


def flatness(domain: Mesh) -> np.ndarray:
    """Each owned cell's shortest principal axis over its longest: 1 if regular, 0 if degenerate."""
    cells = compat.cell_nodes(domain)[: num_owned_cells(domain)]
    cell = domain.basix_cell()
    contrasts = basix.geometry(cell).T - 0.5 if is_box(cell) else helmert(domain.topology.dim + 1)
    return _axis_ratios(domain.geometry.x, cells, np.ascontiguousarray(contrasts))
