"""What each group of a device's facets is. Everything here is collective."""

from collections.abc import Mapping, Sequence

import numpy as np

from dolfinx_oaw._base.messages import warn
from dolfinx_oaw._base.mpi import on_any_rank
from dolfinx_oaw._meshes.hierarchy import MeshHierarchy, describe_tags, find_group
from dolfinx_oaw.maxwell._forms import Groups, exterior_facets, facets_of, interior_tags, listed
from dolfinx_oaw.maxwell._materials import Group


class Boundaries:
    """Where groups overlap, the order is: a port, an absorbing boundary, a sheet, a wall.

    The arguments are those of ``Device``, with the groups of the ports and sheets alone, and
    the facets of each periodic translation on the levels 0 and −1.

    Attributes:
        ports: The tags of all ports.
        absorbing: The tags of the absorbing boundaries.
        absorbers: Those of each of their groups, less what an earlier one has.
        sheets: The tags of each sheet.
        conductors: The local facets of perfect conductors, on the levels 0 and −1.
    """

    def __init__(
        self,
        hierarchy: MeshHierarchy,
        ports: Sequence[Group],
        pec: Groups | None = None,
        metal: Groups = (),
        absorbing: Sequence[Group] = (),
        sheets: Sequence[Group] = (),
        periodic: Mapping[int, list[np.ndarray]] | None = None,
    ) -> None:
        self.hierarchy, self.ports = hierarchy, set[int]()
        for port in (find_group(hierarchy, "facet", group) for group in ports):
            if self.ports.intersection(port.tags):
                raise ValueError(f"The port {port} is listed twice, or overlaps another.")
            self.ports.update(port.tags)
        self._opened = set(self.ports)
        self.absorbing = self._unclaimed(absorbing)
        self.absorbers: dict[Group, list[int]] = {}
        for group in absorbing:
            found = find_group(hierarchy, "facet", group).tags
            if tags := sorted(set(found) - self._opened):
                self.absorbers[group] = tags
                self._opened.update(tags)
        self.sheets = [self._unclaimed(group) for group in sheets]
        coated = [tag for tags in self.sheets for tag in tags]
        if twice := {tag for tag in coated if coated.count(tag) > 1}:
            names = describe_tags(hierarchy, "facet", twice)
            raise ValueError(f"The facets of {names} are in two sheets. Give each facet one.")
        self._opened.update(coated)
        self._walls = self._unclaimed([*listed(() if pec is None else pec), *listed(metal)])
        faces = periodic or {0: [], -1: []}
        self.conductors = {j: self._conductors(j, pec is None, faces[j]) for j in (0, -1)}
        if periodic:
            self._check_not_periodic([*self.absorbing, *coated], periodic[0])

    def _unclaimed(self, groups: Groups) -> list[int]:
        found = [find_group(self.hierarchy, "facet", each) for each in listed(groups)]
        for group in found:
            if self._opened.issuperset(group.tags):
                short = " A port in metal would be shorted." * self.ports.issuperset(group.tags)
                raise ValueError(
                    f"The group {group} is listed twice among the ports, absorbing, sheets, pec "
                    f"and metal.{short}"
                )
        return sorted({tag for group in found for tag in group.tags} - self._opened)

    def _conductors(
        self, j: int, has_default_walls: bool, periodic: list[np.ndarray]
    ) -> np.ndarray:
        """Metal can lie on a part of a periodic face. A group that has all of one is no wall."""
        facets, mesh = facets_of(self.hierarchy, self._walls, j), self.hierarchy.meshes[j]
        outer = exterior_facets(self.hierarchy, j)
        for joined in periodic:
            if not on_any_rank(mesh.comm, len(np.setdiff1d(np.intersect1d(joined, outer), facets))):
                facets = np.setdiff1d(facets, joined)
            outer = np.setdiff1d(outer, joined)
        if has_default_walls:
            facets = np.union1d(facets, outer)
        return np.setdiff1d(facets, facets_of(self.hierarchy, list(self._opened), j))

    def _check_not_periodic(self, tags: list[int], periodic: list[np.ndarray]) -> None:
        for tag in tags:
            is_on = np.isin(facets_of(self.hierarchy, [tag], 0), np.concatenate(periodic)).any()
            if on_any_rank(self.hierarchy.meshes[0].comm, is_on):
                name = describe_tags(self.hierarchy, "facet", [tag])
                raise ValueError(
                    f"The absorbing boundary or sheet {name} lies on a periodic face. Leave those "
                    "faces out of its group, or move the cell."
                )

    def walls_of(self, port: Sequence[int], with_sheets: bool = True) -> np.ndarray:
        """The finest facets whose edges are conductors to a port's mode: all that are not plain."""
        opened = self._opened if with_sheets else self.ports.union(self.absorbing)
        others = facets_of(self.hierarchy, list(opened.difference(port)))
        return np.union1d(self.conductors[-1], others)

    def warn_of_unused(self) -> None:
        """Of groups inside the device that have no role."""
        # Some programs tag all other facets with 0.
        if unused := interior_tags(self.hierarchy) - self._opened - {0, *self._walls}:
            names = describe_tags(self.hierarchy, "facet", unused)
            warn(
                f"The device does not use the facets of {names}, which lie inside it, so waves "
                f"pass through them. For a conductor, give metal=[{names}]. For a mere label, read "
                f"the mesh with ignore=[{names}]."
            )
