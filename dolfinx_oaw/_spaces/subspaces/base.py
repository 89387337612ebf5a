"""What a level tells multigrid, free of meshes and elements."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from dolfinx_oaw._linalg.matrix import Matrix


@dataclass(frozen=True)
class Blocks:
    """The sets of dofs on which a relaxation solves exactly."""

    patches: csr_array | None = None
    """A row for each set; none means single dofs."""
    weak: np.ndarray | None = None
    """A mask of single dofs that need more sweeps than the rest, if any rank has some."""
    hard: np.ndarray | None = None
    """A mask of the dofs on which these sets cannot do the work, if any rank has some."""
    extra: int = 0
    """How many more sweeps the weak dofs need."""

    def within(self, dofs: np.ndarray) -> "Blocks":
        """The part inside a mask of the dofs, in its numbering."""
        weak, hard = (None if mask is None else mask[dofs] for mask in (self.weak, self.hard))
        if self.patches is None:
            return Blocks(None, weak, hard, self.extra)
        clipped = self.patches[:, np.flatnonzero(dofs)]
        return Blocks(clipped[np.flatnonzero(np.diff(clipped.indptr))], weak, hard)


@dataclass(frozen=True)
class Potentials:
    """Those whose derivatives span the kernel of curl or div."""

    derivative: Matrix
    blocks: Blocks = Blocks()


@dataclass(frozen=True)
class Region:
    """The dofs of a level around all that is refined in a run of levels above ``start``."""

    start: int
    dofs: np.ndarray


@dataclass(frozen=True)
class Parts:
    """The fields of a mixed space, each of which has a scale of its own. Collective."""

    comm: MPI.Comm
    labels: np.ndarray
    """The number of each owned dof's part."""
    names: tuple[str, ...]

    def norms(self, x: np.ndarray) -> np.ndarray:
        """The Euclidean norm of each part of a vector."""
        squares = np.bincount(self.labels, np.abs(x) ** 2, len(self.names)).astype(float)
        return np.sqrt(self.comm.allreduce(squares))

    def of_rows(self, M: Matrix) -> "Parts":
        """Those of the image of a transfer, which keeps the parts apart."""
        masks = (1.0 * (self.labels == p) for p in range(len(self.names)))
        return Parts(self.comm, np.argmax([*map(M.apply_absolute, masks)], axis=0), self.names)


class Subspaces(ABC):
    """What a smoother can relax on one level. Masks and matrices are on free dofs. Collective."""

    degree = 1
    sweeps = 2
    """How often to relax, by default."""
    is_mixed = False
    """Whether the space has several components, which only wide patches relax together."""
    is_resolved = True
    """False for a level that was coarsened beyond what resolves the wave."""
    region: Region | None = None
    """The part that a run of local refinements changes, and that alone is smoothed."""

    @property
    def blocks(self) -> Blocks:
        """The dofs that are relaxed by default, within the region."""
        return Blocks()

    @property
    def potentials(self) -> Potentials | None:
        """The potentials that are, likewise; none for Lagrange."""
        return None

    @property
    def derivative(self) -> Matrix | None:
        """That of the potentials of the whole level."""
        return None if self.potentials is None else self.potentials.derivative

    @property
    def parts(self) -> Parts | None:
        """The fields of a mixed space, if it has several."""
        return None

    @property
    def flat_share(self) -> float:
        """The share of flat cells."""
        return 0.0

    def gradients(self) -> Matrix | None:
        """In a mixed space, those of the hat functions in its first H(curl) part, if it has one."""
        return None

    def wide_blocks(self) -> Blocks | None:
        """Larger patches within the region, if this element has any that help."""
        return None

    def flattest(self) -> np.ndarray | None:
        """The mask of the region's dofs in very flat cells, without those beside them."""
        return None

    def line_groups(self) -> list[np.ndarray]:
        """Sets of the region's dofs that together hold the lines and planes of flat cells."""
        return []

    @abstractmethod
    def constants(self) -> list[np.ndarray]:
        """For Lagrange, the function 1 in each component."""

    @abstractmethod
    def beside_fixed(self) -> np.ndarray:
        """The mask of the dofs that share a cell with a fixed one, or one with a phase."""


def ones_by_component(free: np.ndarray, size: int) -> list[np.ndarray]:
    """``Subspaces.constants`` for nodal dofs in blocks of a size."""
    component = np.flatnonzero(free) % size
    return [(component == k).astype(PETSc.ScalarType) for k in range(size)]
