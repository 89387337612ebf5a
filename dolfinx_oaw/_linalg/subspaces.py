"""What a hierarchy of spaces tells a multigrid solver, free of meshes and elements."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array

from dolfinx_oaw._linalg.matrix import Matrix


@dataclass(frozen=True)
class Blocks:
    """The sets of dofs on which a relaxation solves exactly."""

    patches: csr_array | None = None
    """A row for each set; none means single dofs."""
    weak: np.ndarray | None = None
    """A mask of single dofs that need more sweeps than the rest, if any rank has some."""

    def within(self, dofs: np.ndarray) -> "Blocks":
        """The part inside a mask of the dofs, in its numbering."""
        if self.patches is None:
            return Blocks(weak=None if self.weak is None else self.weak[dofs])
        clipped = self.patches[:, np.flatnonzero(dofs)]
        return Blocks(clipped[np.flatnonzero(np.diff(clipped.indptr))])


@dataclass(frozen=True)
class Subspaces:
    """What the smoother of one level relaxes."""

    dofs: Blocks
    derivative: Matrix | None = None
    """Maps potentials into the kernel of curl or div."""
    potentials: Blocks = Blocks()

    def within(self, dofs: np.ndarray) -> "Subspaces":
        """The part inside a mask of the dofs, in its numbering. Consumes the derivative."""
        if self.derivative is None:
            return Subspaces(self.dofs.within(dofs))
        potentials = ~self.derivative.touched_by(~dofs)
        derivative = self.derivative.submatrix(dofs, potentials, consume=True)
        return Subspaces(self.dofs.within(dofs), derivative, self.potentials.within(potentials))


@dataclass(frozen=True)
class Region:
    """The dofs of a level around all that is refined in a run of levels above ``start``."""

    start: int
    dofs: np.ndarray


class Grids(Protocol):
    """The operator-agnostic side of multigrid."""

    finest: int

    def prolongation(self, j: int, target: int) -> Matrix: ...

    def subspaces(self, j: int) -> Subspaces: ...

    def region(self, j: int) -> Region | None: ...

    def region_prolongation(self, j: int) -> Matrix: ...
