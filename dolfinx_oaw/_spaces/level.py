"""One level of a hierarchy: a finite element space, with no boundary conditions."""

import copy
from functools import cache, partial

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_oaw._base.mpi import on_any_rank
from dolfinx_oaw._base.snapshot import Snapshot
from dolfinx_oaw._meshes.descent import Descent
from dolfinx_oaw._meshes.faces import Faces
from dolfinx_oaw._meshes.flatness import flatness
from dolfinx_oaw._meshes.periodic import Bloch
from dolfinx_oaw._spaces.dofs import Dofs
from dolfinx_oaw._spaces.elements import parts_of
from dolfinx_oaw._spaces.matching import Matching, match

# Cells flatter than the first slow a point smoother down, and than the second defeat small patches.
FLAT, VERY_FLAT = 1 / 5, 1 / 10


class _Shape:
    """All that is kept of a mesh's coordinates, and those that it holds for."""

    def __init__(self, mesh: Mesh) -> None:
        self.coordinates = Snapshot([mesh.geometry.x])
        self.flatness = cache(partial(flatness, mesh, FLAT))
        self.faces = cache(partial(Faces, mesh))
        self.flat_cells: dict[float, np.ndarray | None] = {}


class Level:
    """A space and the numbering of its dofs. Collective.

    Args:
        comm: The ranks.
        space: The space.
        parent: The level whose mesh this one's refines, if there is one, and how.

    Attributes:
        parts: The dofs of each component of a mixed space, all in its one layout.
        dofs: The first of those, which is all of any other space.
        name: What the level is, for the user; by default its degree.
    """

    def __init__(
        self, comm: MPI.Comm, space: fem.FunctionSpace, parent: "tuple[Level, Descent] | None"
    ) -> None:
        self.comm, self.space, self.mesh, self.parent = comm, space, space.mesh, parent
        self.parts = [Dofs(comm, W.mesh, W.element.basix_element, W) for W in parts_of(space)]
        self.dofs, self.is_mixed = self.parts[0], len(self.parts) > 1
        self.partition, self.dimension = self.dofs.partition, space.mesh.topology.dim
        degrees = dict.fromkeys(str(part.element.degree) for part in self.parts)
        self.name = f"degree {' and '.join(degrees)}"
        self._shape = _Shape(space.mesh)
        self._matchings: dict[Faces, Matching] = {}

    def with_space(self, space: fem.FunctionSpace) -> "Level":
        """Another space on the same mesh, which shares what is known of that."""
        other = Level(self.comm, space, self.parent)
        other._shape = self._shape
        other.name += ", first kind" * (other.dofs.element.family != self.dofs.element.family)
        return other

    def has_moved(self) -> bool:
        """Whether this rank's coordinates have changed since the level was made. Not collective."""
        return self._shape.coordinates.is_outdated()

    def renewed(self, below: "Level | None") -> "Level":
        """The same dofs on the mesh as it is now, given the renewed level below. Not collective."""
        other = copy.copy(self)
        if below is not None and below.mesh is self.mesh:
            other._shape, other.parent = below._shape, below.parent
            return other
        other._shape = _Shape(self.mesh)
        if below is not None and self.parent is not None:
            other.parent = below, self.parent[1]
        return other

    def faces(self, bloch: Bloch) -> Faces:
        """The periodic ones of its mesh."""
        return self._shape.faces(bloch.translations)

    def matching(self, bloch: Bloch) -> Matching:
        """That of its dofs in a periodic cell."""
        if (faces := self.faces(bloch)) not in self._matchings:
            self._matchings = {faces: match(faces, self.parts)}
        return self._matchings[faces]

    def mask_of(self, cells: np.ndarray) -> np.ndarray:
        """The owned dofs that lie in the masked cells of any rank."""
        return np.logical_or.reduce([part.mask_of(cells) for part in self.parts])

    def flat_cells(self, limit: float) -> np.ndarray | None:
        """The mask of the cells that descend from one this flat, unless no rank has one.

        The limit is at most ``FLAT``.
        """
        known = self._shape.flat_cells
        if limit not in known:
            if self.parent is None:
                flat = self._shape.flatness() < limit
                known[limit] = flat if on_any_rank(self.comm, flat.any()) else None
            else:
                below = self.parent[0].flat_cells(limit)
                known[limit] = None if below is None else below[self.parent[1].parents]
        return known[limit]
