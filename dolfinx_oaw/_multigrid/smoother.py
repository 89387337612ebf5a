"""Hiptmair's smoother, from any steps of relaxation. Everything here is collective."""

import copy
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._linalg.shells import Workspace
from dolfinx_oaw._multigrid.relaxation import GaussSeidel
from dolfinx_oaw._solvers import costs


class Relaxation(Protocol):
    """A step of a smoother, which can be priced before it is prepared."""

    @property
    def cost(self) -> costs.Cost: ...

    def prepare(self) -> None: ...

    def sweep(self, b: np.ndarray, x: np.ndarray, backward: bool) -> None: ...


class Smoother:
    """Relax the potentials on Dᴴ A D, then the dofs on A.

    Relaxing A alone cannot reduce an error in the kernel of curl or div.

    Attributes:
        notes: What it has beyond the default steps.
    """

    def __init__(
        self,
        A: Matrix,
        dofs: Sequence[Relaxation],
        D: Matrix | None,
        potentials: Sequence[Relaxation],
        notes: tuple[str, ...],
    ) -> None:
        self.A, self.notes = A, notes
        self._dofs, self._D, self._potentials = dofs, D, potentials
        if D is not None:
            self._source, self._potential = Workspace(D.columns.size), Workspace(D.columns.size)

    def cost(self) -> costs.Cost:
        """Of ``prepare``, and of its level's share in a cycle."""
        steps = sum((step.cost for step in (*self._dofs, *self._potentials)), costs.Cost())
        return steps.used(2) + costs.product(self.A).used(2 if self._D is None else 4)

    def prepare(self) -> "Smoother":
        """Set up all steps."""
        for step in (*self._dofs, *self._potentials):
            step.prepare()
        return self

    def in_kernel_of(self, pi: Matrix) -> "Smoother | None":
        """The pointwise smoother of the dofs and potentials that π does not see, if any."""
        twin, rows = copy.copy(self), np.ones(pi.rows.size, bool)
        steps = [*self._dofs, *self._potentials]
        points = [step for step in steps if isinstance(step, GaussSeidel)]
        if self.notes or len(points) < len(steps):
            return None
        pi = pi.moved(pi.rows, self.A.rows)
        twin._dofs = [points[0].only(~pi.touched_by(rows))]
        if self._D is not None:
            twin._potentials = [points[1].only(~(pi @ self._D).touched_by(rows))]
        return twin

    def before(self, b: np.ndarray, x: np.ndarray) -> None:
        """Smooth from x = 0."""
        if self._D is None:
            x.fill(0)
        else:
            source = self._D.apply_adjoint(b, self._source.like(b))
            self._D.apply(self._relax_potentials(source, backward=False), x)
        _relax(self._dofs, b, x, backward=False)

    def after(self, b: np.ndarray, x: np.ndarray) -> None:
        """The transpose of ``before``, from the given x."""
        _relax(self._dofs, b, x, backward=True)
        if self._D is not None:
            self._D.restrict_residual(self.A, b, x, source := self._source.like(b))
            self._D.apply(self._relax_potentials(source, backward=True), x, add=True)

    def _relax_potentials(self, source: np.ndarray, backward: bool) -> np.ndarray:
        potential = self._potential.like(source)
        potential.fill(0)
        _relax(self._potentials, source, potential, backward)
        return potential


def _relax(steps: Sequence[Relaxation], b: np.ndarray, x: np.ndarray, backward: bool) -> None:
    for step in steps[:: -1 if backward else 1]:
        step.sweep(b, x, backward)
