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
from dolfinx_oaw._wavelets.sparse.correctors import find_correctors
from dolfinx_oaw._wavelets.sparse.mending import is_injection, mended
from dolfinx_oaw._wavelets.sparse.panels import group, group_beside
from dolfinx_oaw._wavelets.sparse.products import product
from dolfinx_oaw._wavelets.sparse.thresholds import Thresholds
from dolfinx_oaw._wavelets.sparse.wavelets import Wavelets, WaveletSolver

# ℂ, as matrices whose product it is.
Factors = tuple[Matrix, ...]
# The gain and the most partners of the wavelets that Y is found in, which should stay short; and
# of those that the details are solved in.
_LIGHT, _THOROUGH = (0.07, 8), (0.003, 16)
# The entries of 𝔹 that the first decoupling reads.
_STRONG = 1e-4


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
        self.panels, W = group(plain(j)), levels.wavelets(j)
        light = Wavelets(W, A, group_beside(W, levels.prolongation(j, j + 1), self.panels))
        light = light.decoupled(light.assemble(_STRONG), *_LIGHT)
        W, Wt, limits = light.W, light.W.transposed(), Thresholds(plain, j, light, drop)
        is_nodal, R = levels.subspaces(j + 1).derivative is None, levels.interpolation(j)
        # From R, a function enters another medium only as far as it belongs there. From Pᵀ, the
        # tolerance would leave a trace of it in a strong one.
        S = R if is_nodal and is_injection(R) else levels.restriction(j)
        basis = S.above(W.scaled(-np.ones(W.rows.size)))

        def thin(A: Matrix) -> Matrix:
            B = product(light.panels, W.scaled(limits.reach), A, Wt, floor=limits.of_B)
            return B.scaled(1 / limits.reach)

        def adapt(A: Matrix, B: Matrix, adjoint: WaveletSolver) -> Factors:
            """The rows ℂ with ℂ A Wᵀ ≈ 0, given the large entries of 𝔹 and a solver of 𝔹ᵀ."""
            Y = find_correctors(self.panels, product(self.panels, S, A, Wt), B, limits.of_Y, drop)
            factors = Y.after_identity(), basis
            if is_nodal:
                return (mended(product(self.panels, *factors), levels, j, adjoint),)
            return factors

        B = thin(A)
        self.solver = WaveletSolver(light.decoupled(B, *_THOROUGH), name, options)
        if A.is_symmetric:
            self.test = self.trial = adapt(A, B, self.solver)
        else:
            adjoint = Wavelets(self.solver.wavelets.W, A.transposed(), light.panels)
            self.test = adapt(A, B, WaveletSolver(adjoint, name, options))
            self.trial = adapt(adjoint.A, thin(adjoint.A), self.solver)
        del B
        self.matrix = self.project(A, 0.0 if is_nodal else limits.of_A)
        # After such cancellation, a test of symmetry would see the round-off.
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
