"""One level of a hierarchy: a finite element space, with no boundary conditions."""

from functools import cache, partial

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_oaw._base.mpi import on_any_rank
from dolfinx_oaw._hierarchy.dofs import Dofs
from dolfinx_oaw._hierarchy.elements import parts_of
from dolfinx_oaw._hierarchy.patterns import Descent
from dolfinx_oaw._hierarchy.shapes import flatness


class Level:
    """A space and the numbering of its dofs. Collective.

    Args:
        comm: The ranks.
        space: The space.
        parent: The level whose mesh this one's refines, if there is one, and how.

    Attributes:
        parts: The dofs of each component of a mixed space, all in its one layout.
        dofs: The first of those, which is all of any other space.
    """

    def __init__(
        self, comm: MPI.Comm, space: fem.FunctionSpace, parent: "tuple[Level, Descent] | None"
    ) -> None:
        self.comm, self.space, self.mesh, self.parent = comm, space, space.mesh, parent
        self.parts = [Dofs(comm, W.mesh, W.element.basix_element, W) for W in parts_of(space)]
        self.dofs, self.is_mixed = self.parts[0], len(self.parts) > 1
        self.partition, self.dimension = self.dofs.partition, space.mesh.topology.dim
        self._flat: dict[float, np.ndarray | None] = {}
        self._flatness = cache(partial(flatness, space.mesh))

    def with_space(self, space: fem.FunctionSpace) -> "Level":
        """Another space on the same mesh, which shares what is known of that."""
        other = Level(self.comm, space, self.parent)
        other._flat, other._flatness = self._flat, self._flatness
        return other

    def mask_of(self, cells: np.ndarray) -> np.ndarray:
        """The owned dofs that lie in the masked cells of any rank."""
        return np.logical_or.reduce([part.mask_of(cells) for part in self.parts])

    def flat_cells(self, limit: float) -> np.ndarray | None:
        """The mask of the cells that descend from one this flat, unless no rank has one."""
        if limit not in self._flat:
            if self.parent is None:
                flat = self._flatness() < limit
                self._flat[limit] = flat if on_any_rank(self.comm, flat.any()) else None
            else:
                below = self.parent[0].flat_cells(limit)
                self._flat[limit] = None if below is None else below[self.parent[1].parents]
        return self._flat[limit]
