"""One step of Algorithm 1 with C̃ = R, from a level's 𝔸 to that of the next coarser one.

    ℂ = Pᵀ − Y W,     Y ≈ Pᵀ 𝔸 Wᵀ 𝔹⁻¹,     𝔸_j = ℂ 𝔸_{j+1} ℂᵀ

Entries are dropped from Y alone. So R ℂᵀ = I stays exact, a correction along a gradient stays a
gradient, and 𝔸_j is the exact Galerkin matrix of the basis that results.
"""

from functools import reduce

import numpy as np

from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._multigrid.multigrid import GalerkinMatrices
from dolfinx_oaw._solvers.options import Options
from dolfinx_oaw._spaces.levels import Levels
from dolfinx_oaw._wavelets.sparse.correctors import find_correctors
from dolfinx_oaw._wavelets.sparse.panels import group, group_beside
from dolfinx_oaw._wavelets.sparse.products import energies, product
from dolfinx_oaw._wavelets.sparse.wavelets import Wavelets, WaveletSolver
import os

# ℂ, as matrices whose product it is.
Factors = tuple[Matrix, ...]
# The gain and the most partners of the wavelets that Y is found in, which should stay short; and
# of those that the details are solved in.
_LIGHT, _THOROUGH = (float(os.environ.get("G1", 0.07)), 8), (float(os.environ.get("G2", 0.003)), 16)
# The entries of 𝔹 that decoupling reads; and over the drop, those that relaxation does.
_STRONG, _THIN = 1e-4, float(os.environ.get("THIN", 0.1))
# The defect on constants is of the size of the drop, and must fall well below drop · h / L.
_MENDED = 1e-6
_NEGLIGIBLE = float(os.environ.get("NEG", 3.0))


def _scales(plain: GalerkinMatrices, j: int, A: Matrix) -> np.ndarray:
    """The root of the energy by which the errors of each of level j's functions are measured.

    For N1curl it is that of the mass term, since the curl's cancels in smooth fields. It is read
    where R reads the function, because a strong medium nearby says nothing of its own scale.
    """
    sizes, R = np.abs(A.diagonal), plain.levels.interpolation(j)
    if (D := plain.levels.subspaces(j + 1).derivative) is not None:
        gradients = D.transposed()
        masses = np.abs(energies(gradients, plain(j + 1))) / gradients.local.power(2).sum(axis=1)
        sizes = np.minimum(sizes, _harmonic_means(D, masses))
    return np.sqrt(_harmonic_means(R, sizes))


def _harmonic_means(M: Matrix, values: np.ndarray) -> np.ndarray:
    """Over the columns of each row; infinite for an empty row."""
    sums = M.apply_absolute(1 / np.maximum(values, 1e-300))
    return np.divide(M.row_sizes, sums, out=np.full(len(sums), np.inf), where=sums > 0)


def _mended(C: Matrix, levels: Levels, j: int, wavelets: Wavelets, solver: WaveletSolver) -> Matrix:
    """ℂ with the exact image of each constant, which a dropped entry would give a gradient.

    Each fine dof's defect goes to the functions that are largest there.
    """
    basis, W = C.transposed(), wavelets.W
    changes = np.zeros_like(basis.local.data)
    for one in levels.subspaces(j).constants():
        w = solver.solve(W.apply(wavelets.A.apply(basis.apply(one))), _MENDED)[0]
        defect = -W.apply_transpose(w if np.iscomplexobj(changes) else w.real)
        weights = np.abs(basis.local.data) ** 2 * basis.halo.extend(one.real)[basis.local.indices]
        shares = basis.with_values(weights)
        changes += shares.scaled(defect / np.maximum(shares.row_sizes, 1e-300)).local.data
    change, R = basis.with_values(changes), levels.interpolation(j)
    basis.local.data += changes
    if R.num_entries > R.rows.total:
        # Above degree 1, R sees the dofs that have changed.
        seen = levels.prolongation(j, j + 1).product(R.product(change))
        basis = basis.plus(seen.scaled(-np.ones(seen.rows.size)).entries())
    return basis.transposed()


class AdaptedStep:
    """The sparse 𝔹_j, ℂ_j and 𝔸_j. Creation and all methods are collective.

    Args:
        plain: The levels, with their FEM matrices.
        j: The coarser level.
        A: 𝔸_{j+1}.
        drop: The share of a function's scale below which an entry of Y is dropped.
        options: The user's options for the solves with 𝔹.

    Attributes:
        test: ℂ_j, which refines the test functions. For N1curl it stays [I, −Y] [Pᵀ; W], which
            has a third of the entries: a gradient takes one, and not one for each of its edges.
        trial: That of the trial functions, which is another only if 𝔸 is not symmetric.
        matrix: 𝔸_j.
    """

    def __init__(
        self, plain: GalerkinMatrices, j: int, A: Matrix, drop: float, options: Options
    ) -> None:
        levels, name = plain.levels, f"detail {j}"
        P, W = levels.prolongation(j, j + 1), levels.wavelets(j)
        self.panels = group(plain(j))
        light = Wavelets(W, A, group_beside(W, P, self.panels))
        light = light.decoupled(light.assemble(_STRONG), *_LIGHT)
        B = light.assemble(_THIN * drop)
        self.wavelets = light.decoupled(B, *_THOROUGH)
        self.solver = WaveletSolver(self.wavelets, name, options)
        scales, Pt = (_scales(plain, j, A), light.sizes), levels.restriction(j)
        opposite, Wt = light.W.scaled(-np.ones(W.rows.size)), light.W.transposed()

        has_curl = levels.subspaces(j + 1).derivative is not None

        def adapt(B: Matrix, wavelets: Wavelets, solver: WaveletSolver) -> Factors:
            F = product(self.panels, Pt, wavelets.A, Wt)
            Y = find_correctors(self.panels, F, B, scales, drop)
            factors = Y.after_identity(), Pt.above(opposite)
            if has_curl:
                return factors
            return (_mended(product(self.panels, *factors), levels, j, wavelets, solver),)

        self.test = self.trial = adapt(B, self.wavelets, self.solver)
        if not A.is_symmetric:
            adjoint = Wavelets(self.wavelets.W.scaled(self.wavelets.sizes), A.transposed(), light.panels)
            self.trial = adapt(B.transposed(), adjoint, WaveletSolver(adjoint, name, options))
        del B
        self.matrix = self.project(A, _NEGLIGIBLE * (drop * scales[0]) ** 2 if has_curl else 0.0)
        self.matrix.is_symmetric = A.is_symmetric

    def project(self, M: Matrix, floor: float | np.ndarray = 0.0) -> Matrix:
        """ℂ M ℂᵀ (eq. 17), without the entries up to a floor."""
        right = (factor.transposed() for factor in reversed(self.trial))
        return product(self.panels, *self.test, M, *right, floor=floor)

    def restrict(self, z: np.ndarray) -> np.ndarray:
        """ℂ z (eq. 29)."""
        return reduce(lambda y, factor: factor.apply(y), reversed(self.test), z)

    def refine(self, x: np.ndarray) -> np.ndarray:
        """ℂᵀ x (eq. 18)."""
        return reduce(lambda y, factor: factor.apply_transpose(y), self.trial, x)
