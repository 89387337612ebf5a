"""The wavelets between two levels, and the solves with their 𝔹."""

from mpi4py import MPI

import numpy as np

from dolfinx_oaw._linalg.matrix import Matrix, diagonal_entries
from dolfinx_oaw._linalg.shells import as_action
from dolfinx_oaw._solvers.direct import SingularError
from dolfinx_oaw._solvers.monitor import Limits
from dolfinx_oaw._solvers.options import Options
from dolfinx_oaw._solvers.plans import Plan, Remedy
from dolfinx_oaw._solvers.stopping import EPSILON, LinearMap
from dolfinx_oaw._solvers.supervisor import Convergence, Supervisor
from dolfinx_oaw._wavelets.sparse.decoupling import decoupling
from dolfinx_oaw._wavelets.sparse.products import energies, product

# The entries of 𝔹 that a decoupling reads.
_STRONG = 1e-4
CURE = (
    "The coarsest mesh needs about three cells a wavelength in every medium: start from a finer "
    "one, or with no hierarchy give a smaller num_levels. At an extreme contrast, or where a "
    "coefficient changes sign, use method='flat'."
)


class Wavelets:
    """Rows W that span the kernel of R, scaled so that the diagonal of 𝔹 has modulus 1. Collective.

    Args:
        W: The rows, at any scale.
        A: 𝔸 of the level that they lie in.
        bundles: Those of the rows.

    Attributes:
        sizes: The root of the energy that each has at a Euclidean length of 1.
    """

    def __init__(self, W: Matrix, A: Matrix, bundles: np.ndarray) -> None:
        diagonal = energies(W, A)
        if W.rows.count(~(np.abs(diagonal) > 0)):
            raise SingularError(f"A wavelet has no energy on a coarse level. {CURE}")
        self.W, self.diagonal = W.scaled(np.abs(diagonal) ** -0.5), diagonal / np.abs(diagonal)
        self.A, self.bundles = A, bundles
        self.sizes = abs(self.W.local).power(2).sum(axis=1) ** -0.5

    def assemble(self, floor: float = 0.0) -> Matrix:
        """𝔹 = W 𝔸 Wᵀ (eq. 31), without the entries up to a floor."""
        return product(self.bundles, self.W, self.A, self.W.transposed(), floors=(floor, floor))

    def decoupled(self, gain: float, most: int) -> "Wavelets":
        """Another basis of their span; see ``decoupling``.

        Long rows come last, so that a gradient can shed its edges in a conductor.
        """
        G = decoupling(self.assemble(_STRONG), np.diff(self.W.local.indptr), gain, most)
        return Wavelets(G.product(self.W), self.A, self.bundles)


class _Plan(Plan):
    """COCG with the diagonal, and where that breaks down or does not apply, GMRES."""

    def __init__(self, name: str, diagonal: np.ndarray, is_symmetric: bool) -> None:
        super().__init__(name, lambda: as_action(lambda r: r / diagonal))
        self._may_use_cocg = is_symmetric

    def method(self) -> str:
        return "cocg" if self._may_use_cocg else "gmres"

    def remedies(self, may_move: bool) -> list[Remedy]:
        return [Remedy(0.0, self._use_gmres)] if self._may_use_cocg else []

    def _use_gmres(self) -> None:
        self._may_use_cocg = False

    def diagnosis(self) -> str:
        return f"The sparse basis does not suit the coarsest level. {CURE}"


class WaveletSolver:
    """Solves with 𝔹, through its three factors. All methods are collective."""

    def __init__(self, wavelets: Wavelets, name: str, options: Options) -> None:
        W, A, rows = wavelets.W, wavelets.A, wavelets.W.rows
        self.wavelets = wavelets

        def action(w: np.ndarray, out: np.ndarray) -> None:
            W.apply(A.apply(W.apply_transpose(w)), out)

        # The energy of a gradient, or of a floating grain, is what is left of far larger terms.
        terms = W.with_values(np.abs(W.local.data) ** 2).apply_absolute(A.row_sizes)
        precision = EPSILON * rows.comm.allreduce(terms.max(initial=1.0), op=MPI.MAX)
        like = Matrix.from_entries(rows, rows, *diagonal_entries(rows, wavelets.diagonal))
        B = LinearMap(rows, action, like, precision, lambda: wavelets.assemble().to_petsc())
        plan = _Plan(name, wavelets.diagonal, A.is_symmetric)
        self._supervisor = Supervisor(B, plan, options)

    def solve(self, b: np.ndarray, rtol: float | None = None) -> tuple[np.ndarray, Convergence]:
        """𝔹⁻¹ b, to the user's limits or to another tolerance, and how the solve went."""
        w = self.wavelets.W.rows.zeros()
        monitor = None if rtol is None else self._supervisor.begin(Limits(rtol))
        return w, self._supervisor.solve(b, w, monitor=monitor)
