"""One step of Algorithm 1 with C̃ = R, from a level's 𝔸 to that of the next coarser one.

    ℂ = S − Y W,     Y ≈ S 𝔸 Wᵀ 𝔹⁻¹,     𝔸_j = ℂ 𝔸_{j+1} ℂᵀ,     for any S with R Sᵀ = I

Entries are dropped from Y, and never from ℂ. So R ℂᵀ = I stays exact, and a correction along a
gradient stays a gradient.
"""

from functools import reduce

import numpy as np

from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._multigrid.multigrid import GalerkinMatrices
from dolfinx_oaw._solvers.options import Options
from dolfinx_oaw._wavelets.sparse.bundles import group, group_beside
from dolfinx_oaw._wavelets.sparse.correctors import DivergenceError, find_correctors
from dolfinx_oaw._wavelets.sparse.mending import is_injection, mended
from dolfinx_oaw._wavelets.sparse.products import product
from dolfinx_oaw._wavelets.sparse.thresholds import Thresholds
from dolfinx_oaw._wavelets.sparse.wavelets import CURE, Wavelets, WaveletSolver

# ℂ, as matrices whose product it is.
Factors = tuple[Matrix, ...]
# The gain and the most partners of a decoupling. Each lets harder media be relaxed, and the details
# need the first two. In 3D, Y is sought after the first, since short wavelets halve its time.
_DECOUPLINGS = _LIGHT, _THOROUGH, _UTMOST = (0.07, 8), (0.004, 24), (0.001, 48)


class AdaptedStep:
    """The sparse 𝔹_j, ℂ_j and 𝔸_j. Creation and all methods are collective.

    Args:
        plain: The levels, with their FEM matrices.
        j: The coarser level.
        A: 𝔸_{j+1}.
        drop: The share of a function's scale below which an entry of Y is dropped.
        options: The user's options for the solves with 𝔹.

    Attributes:
        solver: That of 𝔹_j, with its wavelets.
        test: ℂ_j, which refines the test functions. For N1curl it stays [I, −Y] [S; W], which has
            fewer entries: a gradient takes one, and not one for each of its edges.
        trial: That of the trial functions, which is another only if 𝔸 is not symmetric.
        matrix: 𝔸_j.
    """

    def __init__(
        self, plain: GalerkinMatrices, j: int, A: Matrix, drop: float, options: Options
    ) -> None:
        levels, name = plain.levels, f"detail {j}"
        self.bundles, W = group(plain(j)), levels.split_kernel(j)
        wavelets = Wavelets(W, A, group_beside(W, levels.prolongation(j, j + 1), self.bundles))
        is_nodal, R = levels.subspaces(j + 1).derivative is None, levels.interpolation(j)
        # From R, a function enters another medium only as far as it belongs there. From Pᵀ, the
        # tolerance would leave a trace of it in a strong one.
        S = R if is_nodal and is_injection(R) else levels.restriction(j)
        At = None if A.is_symmetric else A.transposed()
        for strength in _DECOUPLINGS:
            wavelets = wavelets.decoupled(*strength)
            if strength == _LIGHT and levels.dimension == 2:
                continue
            limits = Thresholds(plain, j, wavelets, drop)
            try:
                self.test = self._adapt(S, A, wavelets, limits)
                self.trial = self.test if At is None else self._adapt(S, At, wavelets, limits)
                break
            except DivergenceError:
                continue
        else:
            raise RuntimeError(
                f"The sparse basis does not localise on level {j} ({levels[j].name}), since the "
                f"details above it resonate. {CURE}"
            )
        if strength == _LIGHT:
            # A wave brings the coarsest 𝔹 nearest to singular, and that is the smallest one.
            wavelets = wavelets.decoupled(*(_THOROUGH if j else _UTMOST))
        self.solver = WaveletSolver(wavelets, name, options)
        if is_nodal:
            self.trial = (mended(product(self.bundles, *self.trial), levels, j, self.solver),)
            if At is None:
                self.test = self.trial
            else:
                adjoint = WaveletSolver(Wavelets(wavelets.W, At, wavelets.bundles), name, options)
                self.test = (mended(product(self.bundles, *self.test), levels, j, adjoint),)
        self.matrix = self.project(A, 0.0 if is_nodal else limits.of_A)
        # After such cancellation, a test of symmetry would see the round-off.
        self.matrix.is_symmetric = A.is_symmetric

    def _adapt(self, S: Matrix, A: Matrix, wavelets: Wavelets, limits: Thresholds) -> Factors:
        """The rows ℂ with ℂ A Wᵀ ≈ 0."""
        W, Wt = wavelets.W, wavelets.W.transposed()
        B = product(wavelets.bundles, W.scaled(limits.reach), A, Wt, floors=(limits.of_B,) * 2)
        B.local.data /= np.repeat(limits.reach, np.diff(B.local.indptr))
        F = product(self.bundles, S.with_values(-S.local.data), A, Wt, floors=limits.of_F)
        X = find_correctors(self.bundles, F, B, limits.of_Y, limits.drop).after_identity()
        return X, S.above(W)

    def project(self, M: Matrix, floor: float | np.ndarray = 0.0) -> Matrix:
        """ℂ M ℂᵀ (eq. 17), without the entries up to a floor."""
        right = (factor.transposed() for factor in reversed(self.trial))
        return product(self.bundles, *self.test, M, *right, floors=(floor, floor))

    def restrict(self, z: np.ndarray) -> np.ndarray:
        """ℂ z (eq. 29)."""
        return reduce(lambda y, factor: factor.apply(y), reversed(self.test), z)

    def refine(self, x: np.ndarray) -> np.ndarray:
        """ℂᵀ x (eq. 18)."""
        return reduce(lambda y, factor: factor.apply_transpose(y), self.trial, x)
