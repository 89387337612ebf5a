"""The V-cycle and its smoothers. Everything here is collective."""

import copy
from dataclasses import dataclass

import numpy as np

from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._linalg.shells import Action
from dolfinx_oaw._linalg.subspaces import Subspaces
from dolfinx_oaw._solvers.options import Options
from dolfinx_oaw._solvers.relaxation import GaussSeidel, create_relaxation


class Smoother:
    """Hiptmair's smoother: relax the potentials on Dᵀ A D, then the dofs on A.

    Relaxing A alone cannot reduce an error in the kernel of curl or div.
    """

    def __init__(self, A: Matrix, subspaces: Subspaces, options: Options) -> None:
        self.A = A
        sweeps = int(
            options.number("mg_sweeps", 3 if subspaces.dofs.patches is None else 1, 1, 100)
        )
        self._dofs = create_relaxation(A, subspaces.dofs, sweeps, options.scope("mg_levels_"))
        self._D = D = subspaces.derivative
        if D is not None:
            self._potentials = create_relaxation(
                A.galerkin(D),
                subspaces.potentials,
                sweeps - sweeps // 3,
                options.scope("mg_potentials_"),
            )
            self._source, self._potential = D.columns.zeros(), D.columns.zeros()

    def in_kernel_of(self, pi: Matrix) -> "Smoother | None":
        """The pointwise smoother of the dofs and potentials that π does not see, if any."""
        twin, rows = copy.copy(self), np.ones(pi.rows.size, bool)
        if not isinstance(self._dofs, GaussSeidel):
            return None
        twin._dofs = self._dofs.only(~pi.touched_by(rows))
        if self._D is not None:
            if not isinstance(self._potentials, GaussSeidel):
                return None
            twin._potentials = self._potentials.only(~(pi @ self._D).touched_by(rows))
        return twin

    def before(self, b: np.ndarray, x: np.ndarray) -> None:
        """Smooth from x = 0."""
        if self._D is None:
            x.fill(0)
        else:
            self._D.apply_transpose(b, self._source)
            self._D.apply(self._relax_potentials(backward=False), x)
        self._dofs.sweep(b, x, backward=False)

    def after(self, b: np.ndarray, x: np.ndarray) -> None:
        """The transpose of ``before``, from the given x."""
        self._dofs.sweep(b, x, backward=True)
        if self._D is not None:
            self._D.restrict_residual(self.A, b, x, self._source)
            self._D.apply(self._relax_potentials(backward=True), x, add=True)

    def _relax_potentials(self, backward: bool) -> np.ndarray:
        self._potential.fill(0)
        self._potentials.sweep(self._source, self._potential, backward)
        return self._potential


class RegionSmoother:
    """A whole cycle over a run of locally refined levels, on the dofs of their region alone."""

    def __init__(self, A: Matrix, dofs: np.ndarray, cycle: Action) -> None:
        self.A = A
        self._dofs = np.flatnonzero(dofs)
        self._rows = A.submatrix(dofs, np.ones_like(dofs))
        self._cycle = cycle

    def before(self, b: np.ndarray, x: np.ndarray) -> None:
        """Smooth from x = 0."""
        x.fill(0)
        self._correct(b[self._dofs], x)

    def after(self, b: np.ndarray, x: np.ndarray) -> None:
        """Smooth from the given x."""
        self._correct(b[self._dofs] - self._rows.apply(x), x)

    def _correct(self, r: np.ndarray, x: np.ndarray) -> None:
        step = np.empty_like(r)
        self._cycle(r, step)
        x[self._dofs] += step


@dataclass
class Cycle:
    """One level of a V-cycle: an approximate inverse of its smoother's matrix."""

    smoother: Smoother | RegionSmoother
    below: tuple[Matrix, Action] | None
    """The prolongation from a coarser level, and that level's approximate inverse."""

    def __post_init__(self) -> None:
        if self.below is not None:
            self._b, self._x = self.below[0].columns.zeros(), self.below[0].columns.zeros()

    def __call__(self, b: np.ndarray, x: np.ndarray) -> None:
        self.smoother.before(b, x)
        if self.below is not None:
            P, solve = self.below
            P.restrict_residual(self.smoother.A, b, x, self._b)
            solve(self._b, self._x)
            P.apply(self._x, x, add=True)
        self.smoother.after(b, x)
