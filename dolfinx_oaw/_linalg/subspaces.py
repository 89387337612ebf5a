"""What a hierarchy of spaces tells a multigrid solver, free of meshes and elements."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array

from dolfinx_oaw._linalg.matrix import Matrix


def _clip(patches: csr_array | None, dofs: np.ndarray) -> csr_array | None:
    if patches is None:
        return None
    clipped = patches[:, np.flatnonzero(dofs)]
    return clipped[np.flatnonzero(np.diff(clipped.indptr))]


@dataclass(frozen=True)
class Subspaces:
    """The small spaces in which a smoother solves exactly. No patches means single dofs."""

    patches: csr_array | None
    derivative: Matrix | None = None
    """Maps potentials into the kernel of curl or div."""
    potential_patches: csr_array | None = None

    @classmethod
    def within(
        cls,
        dofs: np.ndarray,
        patches: csr_array | None,
        derivative: Matrix | None = None,
        potential_patches: csr_array | None = None,
    ) -> "Subspaces":
        """Those inside a mask of the dofs, in its numbering. Consumes the derivative."""
        if derivative is None:
            return cls(_clip(patches, dofs))
        potentials = ~derivative.touched_by(~dofs)
        derivative = derivative.submatrix(dofs, potentials, consume=True)
        return cls(_clip(patches, dofs), derivative, _clip(potential_patches, potentials))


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
