"""What may be dropped, from the matrix alone and in any units.

An error is measured by its energy, against that of the function which it belongs to. Where two
media meet, the weaker one sets the scale, since the solution varies most in it.
"""

import numpy as np

from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._multigrid.multigrid import GalerkinMatrices
from dolfinx_oaw._wavelets.sparse.products import energies
from dolfinx_oaw._wavelets.sparse.wavelets import Wavelets

# A wavelet whose size is so many times that of its mass has a curl. Its errors stiffen the coarse
# matrix, which a wave amplifies, so they get this share of the threshold.
_HAS_CURL, _CURL_SHARE = 1.5, 0.4
# The entries that are left out of the right-hand sides of Y and of the 𝔹 that is relaxed, over the
# drop; and of 𝔸, over its square.
_IN_F, _IN_B, _IN_A = 0.01, 0.1, 3.0


def _harmonic_means(M: Matrix, values: np.ndarray) -> np.ndarray:
    """Over the columns of each row, so that the least count most; infinite for an empty row."""
    sums = M.apply_absolute(1 / np.maximum(values, 1e-200))
    return np.divide(M.row_sizes, sums, out=np.full(len(sums), np.inf), where=sums > 0)


def _masses(plain: GalerkinMatrices, j: int, D: Matrix) -> np.ndarray:
    """The size of the mass term at each N1curl dof, which is all that a gradient has."""
    gradients = D.transposed()
    squares = gradients.local.power(2).sum(axis=1)
    return _harmonic_means(D, np.abs(energies(gradients, plain(j))) / squares)


class Thresholds:
    """Those of the step down to level j. Collective.

    For N1curl, a function's energy is that of its mass term: the curl's cancels in smooth fields.

    Attributes:
        of_Y: For each row and each column of Y. An entry is kept above the lesser of the two.
        of_F: The same for its right-hand sides.
        reach: The size that each wavelet's coefficients can have.
        of_B: The same for the rows and columns of 𝔹, once each row is scaled by its reach.
        of_A: And for those of 𝔸_j.
    """

    def __init__(self, plain: GalerkinMatrices, j: int, wavelets: Wavelets, drop: float) -> None:
        levels, local, sizes = plain.levels, np.abs(wavelets.A.diagonal), wavelets.sizes
        if (D := levels.subspaces(j + 1).derivative) is not None:
            local = np.minimum(local, _masses(plain, j + 1, D))
        own = _harmonic_means(levels.interpolation(j), local)
        self.reach = np.minimum(sizes, np.sqrt(_harmonic_means(wavelets.W, local)))
        if D is not None:
            sizes = np.where(sizes > _HAS_CURL * self.reach, _CURL_SHARE * self.reach, sizes)
        self.drop = drop
        self.of_Y = drop * np.sqrt(own), drop * sizes
        self.of_F = _IN_F * self.of_Y[0], _IN_F * self.of_Y[1]
        self.of_B, self.of_A = _IN_B * drop * self.reach, _IN_A * drop**2 * own
