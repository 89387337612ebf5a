"""The zero modes of curl or div, and the penalty that moves them away. All is collective.

The derivatives D y of potentials have A D = 0, so every other mode has Dᴴ M x = 0. The term
s M D C Dᴴ M leaves those as they are, for any C. With cycles for C ≈ (Dᴴ M D)⁻¹, it takes the
zero modes to about s, and needs no solve.
"""

import numpy as np

from dolfinx_oaw._linalg.matrix import Matrix, diagonal_entries
from dolfinx_oaw._linalg.shells import Action
from dolfinx_oaw._multigrid.system import System
from dolfinx_oaw._solvers.direct import Direct
from dolfinx_oaw._solvers.options import Options
from dolfinx_oaw._spaces.levels import Levels

# The share of a row that round-off leaves of A D, and that which makes Dᴴ M D regular.
_NO_MASS, _REGULAR = 1e-12, 1e-11
# Up to so many cycles make C, until they leave a good share of an error. A poor C is factorised.
_MOST, _GOOD, _POOR = 4, 0.25, 0.5
_TRIALS = 6


def _contraction(B: Matrix, cycle: Action) -> float:
    """The share of an error that a cycle leaves, by the power method."""
    error, step, share = B.rows.random(), B.rows.zeros(), 0.0
    for _ in range(_TRIALS):
        error /= B.rows.norm(error)
        cycle(B.apply(error), step)
        error -= step
        if (share := B.rows.norm(error)) < _GOOD**3:
            break
    return share


class Gradients:
    """Those that a derivative gives, with the level of its potentials if they have a mesh.

    Attributes:
        defect: About the norm of I − C Dᴴ M D.
    """

    def __init__(self, D: Matrix, potentials: Levels | None, M: Matrix, dimension: int) -> None:
        self._D, self._M, options = D, M, Options("oaw_potentials_")
        B = M.galerkin(D, keep=False)
        self._B = B = B.plus(diagonal_entries(B.rows, _REGULAR * B.diagonal + B.rows.zeros()))
        self.defect, self._count = np.inf, 1
        if potentials is not None:
            self._solver: Direct | System = System(potentials, B, options)
            self._solver.calibrate()
            self._cycle = self._solver.cycle()
            share = _contraction(B, self._cycle)
            self._count = next((n for n in range(1, _MOST) if share**n <= _GOOD), _MOST)
            self.defect = share**self._count
        if not self.defect <= _POOR:
            self._solver = Direct(B, options, dimension).prepare()
            self._cycle, self.defect, self._count = self._solver.action, 0.0, 1

    def penalty(self, image: np.ndarray) -> np.ndarray:
        """M D C Dᴴ M x, from M x."""
        source = self._D.apply_adjoint(image)
        self._cycle(source, potential := np.empty_like(source))
        for _ in range(self._count - 1):
            self._cycle(source - self._B.apply(potential), step := np.empty_like(source))
            potential += step
        return self._M.apply(self._D.apply(potential))


def find_gradients(levels: Levels, A: Matrix, M: Matrix) -> Gradients | None:
    """Those of the finest level on which A vanishes, if there are any."""
    if (D := levels.subspaces(levels.finest).derivative) is None:
        return None
    x = D.apply(D.columns.random())
    images = np.abs(A.apply(x)) + np.abs(A.apply_transpose(x.conj()))
    has_mass = images > _NO_MASS * A.row_sizes * np.abs(x).max(initial=1)
    D, potentials = levels.potentials(has_mass)
    return Gradients(D, potentials, M, levels.dimension) if D.columns.total else None
