"""What each group of a device's facets is. Everything here is collective."""

import warnings
from collections.abc import Sequence

import numpy as np
from dolfinx import fem
from dolfinx.mesh import compute_incident_entities

from dolfinx_oaw._base.mpi import on_any_rank
from dolfinx_oaw._hierarchy.meshes import MeshHierarchy, core, describe_tags, find_group
from dolfinx_oaw._linalg.halo import Halo
from dolfinx_oaw.maxwell._forms import (
    Groups,
    exterior_facets,
    facets_of,
    interior_tags,
    listed,
    zero_on,
)
from dolfinx_oaw.maxwell._materials import Group


class Boundaries:
    """Where groups overlap, a port comes before an absorbing boundary, and that before a wall.

    The arguments are those of ``Device``.

    Attributes:
        ports: The group of each port.
        absorbing: The tags of the absorbing boundaries.
    """

    def __init__(
        self,
        hierarchy: MeshHierarchy,
        ports: Sequence[Group],
        pec: Groups | None,
        metal: Groups,
        absorbing: Groups,
    ) -> None:
        self._hierarchy = hierarchy
        self.ports = [find_group(hierarchy, "facet", group) for group in listed(ports)]
        if not self.ports:
            raise ValueError("A device needs at least one port.")
        self._opened: set[int] = set()
        for port in self.ports:
            if self._opened.intersection(port.tags):
                raise ValueError(f"The port {port} is listed twice, or overlaps another.")
            self._opened.update(port.tags)
        self.absorbing = self._unclaimed(absorbing)
        self._opened.update(self.absorbing)
        self._has_default_walls = pec is None
        self._walls = self._unclaimed([*listed(() if pec is None else pec), *listed(metal)])

    def _unclaimed(self, groups: Groups) -> list[int]:
        found = [find_group(self._hierarchy, "facet", each) for each in listed(groups)]
        for group in found:
            if self._opened.issuperset(group.tags):
                raise ValueError(
                    f"The group {group} is listed twice among the ports, absorbing, pec and metal."
                )
        return sorted({tag for group in found for tag in group.tags} - self._opened)

    def _conductors(self, j: int) -> np.ndarray:
        """The local facets of level j that are perfect conductors."""
        hierarchy = self._hierarchy
        facets = facets_of(hierarchy, self._walls, j)
        if self._has_default_walls:
            facets = np.union1d(facets, exterior_facets(hierarchy, j))
        return np.setdiff1d(facets, facets_of(hierarchy, list(self._opened), j))

    def condition(self, V: fem.FunctionSpace) -> fem.DirichletBC:
        """That of the conductors."""
        return zero_on(V, self._conductors(-1))

    def _count_at_ridges(self, facets: np.ndarray) -> np.ndarray:
        """For each owned ridge of the coarsest mesh, how many of some facets it bounds."""
        topology = self._hierarchy.meshes[0].topology
        dim = topology.dim
        topology.create_entities(dim - 2)
        topology.create_connectivity(dim - 1, dim - 2)
        halo = Halo.of(core(self._hierarchy).comm, topology.index_map(dim - 2))
        owned = facets[facets < topology.index_map(dim - 1).size_local]
        ridges = topology.connectivity(dim - 1, dim - 2).array.reshape(-1, dim)[owned]
        return halo.total(1.0 * np.bincount(ridges.ravel(), minlength=len(halo.global_indices())))

    def warn_of_oversights(self, stacklevel: int) -> None:
        """Of sheets that nothing uses, and of ports whose mode needs a wall that is missing."""
        hierarchy = self._hierarchy
        # Some programs tag all other facets with 0.
        if unused := interior_tags(hierarchy) - self._opened - {0, *self._walls}:
            names = describe_tags(hierarchy, "facet", unused)
            warnings.warn(
                f"The device does not use the facets of {names}, which lie inside it, so waves "
                f"pass through them. For a conductor, give metal=[{names}]. For a mere label, read "
                f"the mesh with ignore=[{names}].",
                stacklevel=stacklevel + 1,
            )
        is_wall = self._count_at_ridges(self._conductors(0)) > 0
        for port in self.ports:
            is_rim = self._count_at_ridges(facets_of(hierarchy, list(port.tags), 0)) == 1
            if on_any_rank(core(hierarchy).comm, (is_rim & ~is_wall).any()):
                warnings.warn(
                    f"The rim of the port {port} is not all conductor, so its mode is not that of "
                    "a hollow guide, and the S-parameters are wrong. With pec=, any wall that is "
                    "not listed is magnetic: list the guide's walls, or use metal= instead.",
                    stacklevel=stacklevel + 1,
                )

    def cell_tags_beside(self, tags: Sequence[int]) -> set[int | None]:
        """The tags of the cells along some facets; None stands for cells with none."""
        hierarchy = self._hierarchy
        topology, marked = hierarchy.meshes[0].topology, hierarchy.cell_tags[0]
        topology.create_connectivity(topology.dim - 1, topology.dim)
        facets = facets_of(hierarchy, list(tags), 0)
        cells = compute_incident_entities(topology, facets, topology.dim - 1, topology.dim)
        cells = cells[cells < topology.index_map(topology.dim).size_local]
        values = [] if marked is None else marked.values[np.isin(marked.indices, cells)].tolist()
        found = set(values) | ({None} if len(values) < len(cells) else set())
        return set().union(*core(hierarchy).comm.allgather(found))
