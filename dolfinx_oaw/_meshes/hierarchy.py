"""Nested meshes with their tags."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_oaw._base import compat
from dolfinx_oaw._base.arguments import check_integer
from dolfinx_oaw._base.mpi import lasting, on_any_rank, shared_errors
from dolfinx_oaw._base.snapshot import Snapshot
from dolfinx_oaw._base.tables import counted, table
from dolfinx_oaw._meshes import checks, refinement
from dolfinx_oaw._meshes.bisection import bisect
from dolfinx_oaw._meshes.cells import is_box
from dolfinx_oaw._meshes.defects import warn_of_defects
from dolfinx_oaw._meshes.descent import Descent
from dolfinx_oaw._meshes.entities import local_entities
from dolfinx_oaw._meshes.faces import Faces
from dolfinx_oaw._meshes.groups import Group, Groups
from dolfinx_oaw._meshes.periodic import Periodic, bloch_of
from dolfinx_oaw._meshes.snapping import Functions, GmshModel, is_model, snap
from dolfinx_oaw._meshes.walls import warn_of_facets

# A function of points, such functions by facet group, or a gmsh model.
Geometry = Any


@dataclass(frozen=True)
class MeshCore:
    """What the rest of the package may know of a hierarchy, beyond its public attributes."""

    comm: MPI.Comm
    descents: tuple[Descent, ...]
    """How the cells of each level lie in those below."""
    straight: Mesh
    """The finest mesh with straight sides."""
    geometry: Functions | GmshModel | None
    """What new nodes move onto, so that the levels differ in shape."""
    coordinates: tuple[Snapshot, ...]
    """Those that each mesh had when it joined."""


class MeshHierarchy:
    """Nested meshes of triangles, quadrilaterals, tetrahedra or hexahedra, from coarse to fine.

    Every level keeps the tags, ghost mode and partition of the coarse mesh, and with no
    ``geometry`` its shape. All methods are collective.

    Args:
        mesh: The coarsest mesh, or the ``MeshData`` of ``dolfinx.io.gmsh``, which also brings
            tags and group names.
        num_levels: The number of meshes, the coarsest included.
        cell_tags: Cell tags of the coarsest mesh.
        facet_tags: Facet tags of the coarsest mesh.
        geometry: The true surfaces, onto which the new nodes of boundaries and interfaces move.
            Either a function that maps points of the shape (3, n) to the nearest ones on any of
            them; or a dictionary of such functions by facet group; or ``gmsh.model``, while the
            mesh's own model is the current one on rank 0.

    Attributes:
        meshes: The mesh of each level.
        cell_tags: The cell tags of each level; each is ``None`` if none were given.
        facet_tags: The facet tags of each level, likewise.
    """

    def __init__(
        self,
        mesh: Mesh | MeshData,
        num_levels: int,
        cell_tags: MeshTags | None = None,
        facet_tags: MeshTags | None = None,
        *,
        geometry: Geometry = None,
    ) -> None:
        physical, self._is_from_gmsh = {}, isinstance(mesh, MeshData)
        if isinstance(mesh, MeshData):
            cell_tags = mesh.cell_tags if cell_tags is None else cell_tags
            facet_tags = mesh.facet_tags if facet_tags is None else facet_tags
            mesh, physical = mesh.mesh, mesh.physical_groups
        checks.check_mesh(mesh)
        check_integer("num_levels", num_levels, 1)
        comm, dim = lasting(mesh.comm), mesh.topology.dim
        self._groups: dict[str, Groups] = {}
        for tags, tag_dim, kind in (cell_tags, dim, "cell"), (facet_tags, dim - 1, "facet"):
            if tags is not None:
                checks.check_tags(mesh, tags, tag_dim, f"{kind}_tags")
                checks.check_tagged_entities(mesh, tags, f"{kind}_tags")
                present = set().union(*comm.allgather(np.unique(tags.values).tolist()))
                self._groups[kind] = Groups(kind, tag_dim, physical, present)
        checks.check_size(mesh, num_levels - 1)
        if self._is_from_gmsh:
            warn_of_defects(mesh, "The mesh", 1.0)

        self.meshes: list[Mesh] = [mesh]
        self.cell_tags: list[MeshTags | None] = [cell_tags]
        self.facet_tags: list[MeshTags | None] = [facet_tags]
        straight, coordinates = refinement.straighten(mesh), Snapshot([mesh.geometry.x])
        self._core = MeshCore(comm, (), straight, self._surfaces(geometry), (coordinates,))
        for _ in range(num_levels - 1):
            self.refine()

    def _surfaces(self, geometry: Geometry) -> Functions | GmshModel | None:
        if geometry is None or isinstance(geometry, GmshModel):
            return geometry
        mesh = self.meshes[0]
        if mesh.geometry.dim != mesh.topology.dim:
            raise ValueError("geometry= needs a flat or a solid mesh, not a surface in 3D.")
        if is_model(geometry):
            return GmshModel(geometry, 1.0)
        if callable(geometry):
            return Functions([(None, geometry)])
        if not (
            isinstance(geometry, Mapping) and geometry and all(map(callable, geometry.values()))
        ):
            raise TypeError(
                "geometry must be a function of points, a dictionary of such functions by facet "
                f"group, or gmsh.model; not {geometry!r}."
            )
        return Functions([(find_group(self, "facet", g).tags, f) for g, f in geometry.items()])

    def __len__(self) -> int:
        """The number of levels."""
        return len(self.meshes)

    def __repr__(self) -> str:
        """A table of the levels, and the groups. Not collective."""
        mesh, dim = self.meshes[0], self.meshes[0].topology.dim
        rows = [
            (j, *(each.topology.index_map(d).size_global for d in (dim, 0)))
            for j, each in enumerate(self.meshes)
        ]
        return "\n".join(
            [
                f"{counted(len(self), 'mesh', 'meshes')} of {mesh.basix_cell().name} cells in "
                f"{mesh.geometry.dim}D, of order {compat.coordinate_map(mesh).degree}",
                table(("level", "cells", "vertices"), rows, ">>>"),
                *(f"{kind} groups: {groups.known(12)}" for kind, groups in self._groups.items()),
            ]
        )

    def refine(
        self, cells: npt.ArrayLike | None = None, *, periodic: Periodic | None = None
    ) -> None:
        """Append a level.

        Args:
            cells: Local indices of the finest mesh's cells to split; by default all. Neighbours
                are split as far as a conforming mesh needs, which only simplices allow.
            periodic: A cell whose faces must stay matched, as they do anyway if all is split.
        """
        if len(self) == 1:
            checks.check_refinable(self.meshes[0])
        if cells is None:
            checks.check_size(self.meshes[-1], 1)
        marked = None if cells is None else self._checked_cells(cells)
        if marked is not None and periodic is not None:
            halve_edges(self, local_entities(self.meshes[-1], 1)[marked], periodic)
            return
        if len(self) == 1 and self._core.geometry is None:
            check_walls(self)
        _append(self, *refinement.split(self._core.straight, marked))

    def cell_group(self, group: str | int) -> int | tuple[int, ...]:
        """The tag of a group of cells; otherwise as ``facet_group``."""
        tags = find_group(self, "cell", group).tags
        return tags if len(tags) > 1 else tags[0]

    def facet_group(self, group: str | int) -> int | tuple[int, ...]:
        """The tag of a group of facets, given by name (in any letter case) or number.

        A group that a file's others overlap in part has a tuple of tags, which a measure takes too.
        """
        tags = find_group(self, "facet", group).tags
        return tags if len(tags) > 1 else tags[0]

    def _checked_cells(self, cells: npt.ArrayLike) -> np.ndarray:
        topology = self.meshes[-1].topology
        check_splits_locally(self)
        index_map = topology.index_map(topology.dim)
        count = index_map.size_local + index_map.num_ghosts
        with shared_errors(self._core.comm):
            indices = np.asarray(cells).ravel()
            if indices.size and indices.dtype.kind not in "iu":
                raise TypeError("cells must be integer indices. For a mask, use np.flatnonzero.")
            if np.any((indices < 0) | (indices >= count)):
                raise ValueError(f"cells must be local to the finest mesh: from 0 to {count - 1}.")
        if not on_any_rank(self._core.comm, indices.size):
            raise ValueError("No cell is marked on any rank. To split all, call refine().")
        return np.unique(indices).astype(np.int32)


def core(hierarchy: MeshHierarchy) -> MeshCore:
    """The internals of a hierarchy."""
    return hierarchy._core


def _append(hierarchy: MeshHierarchy, straight: Mesh, descent: Descent) -> None:
    """Add a level, given with straight sides."""
    coarse, inner = hierarchy.meshes[-1], core(hierarchy)
    fine = refinement.curve(straight, coarse, descent)
    cell_tags, facet_tags = (
        None if t is None else refinement.inherit_tags(t, coarse, fine, descent)
        for t in (hierarchy.cell_tags[-1], hierarchy.facet_tags[-1])
    )
    if inner.geometry is not None:
        snap(inner.geometry, fine, descent, [cell_tags, facet_tags])
    hierarchy._core = replace(
        inner,
        descents=(*inner.descents, descent),
        straight=straight,
        coordinates=(*inner.coordinates, Snapshot([fine.geometry.x])),
    )
    hierarchy.meshes.append(fine)
    hierarchy.cell_tags.append(cell_tags)
    hierarchy.facet_tags.append(facet_tags)


def halve_edges(
    hierarchy: MeshHierarchy, edges: np.ndarray, periodic: Periodic | None = None
) -> None:
    """Add a level of simplices that halves the local edges which any rank lists. Collective."""
    bloch = bloch_of(periodic)
    images = Faces(hierarchy.meshes[-1], bloch.translations).entity_images(1) if bloch else None
    if len(hierarchy) == 1:
        checks.check_refinable(hierarchy.meshes[0])
        if core(hierarchy).geometry is None:
            check_walls(hierarchy)
    _append(hierarchy, *bisect(core(hierarchy).straight, edges, images))


def has_one_shape(hierarchy: MeshHierarchy) -> bool:
    """Whether each cell is known to fill the same space as its children. Collective."""
    inner = core(hierarchy)
    has_moved = on_any_rank(inner.comm, any(each.is_outdated() for each in inner.coordinates))
    return inner.geometry is None and not has_moved


def check_splits_locally(hierarchy: MeshHierarchy) -> None:
    """Refuse cells that can only be refined all at once. Not collective."""
    if is_box(cell := hierarchy.meshes[0].basix_cell()):
        raise ValueError(
            f"A mesh of {cell.name} cells cannot be refined locally, which would leave hanging "
            "nodes. Split all cells with refine(), or use triangles or tetrahedra."
        )


def check_walls(hierarchy: MeshHierarchy) -> None:
    """Warn of a curved wall of flat facets, whose error no level can show. Collective."""
    # Tags that a script has set by position make staircases, which are no curves.
    tags = [hierarchy.cell_tags[0], hierarchy.facet_tags[0]] if hierarchy._is_from_gmsh else []
    warn_of_facets(hierarchy.meshes[0], [t for t in tags if t is not None])


def copy_of(hierarchy: MeshHierarchy) -> MeshHierarchy:
    """A hierarchy of the same meshes that can grow without changing this one."""
    twin = copy.copy(hierarchy)
    for name in ("meshes", "cell_tags", "facet_tags"):
        setattr(twin, name, list(getattr(hierarchy, name)))
    return twin


def truncated(hierarchy: MeshHierarchy, count: int) -> MeshHierarchy:
    """A hierarchy of the first so many meshes. Collective."""
    twin, inner = copy_of(hierarchy), core(hierarchy)
    for levels in (twin.meshes, twin.cell_tags, twin.facet_tags):
        del levels[count:]
    straight = refinement.straighten(twin.meshes[-1])
    descents, coordinates = inner.descents[: count - 1], inner.coordinates[:count]
    twin._core = replace(inner, descents=descents, straight=straight, coordinates=coordinates)
    return twin


def displaced(hierarchy: MeshHierarchy, level: int, steps: np.ndarray) -> MeshHierarchy:
    """A copy in which the nodes of a level's cells have moved, with all finer ones. Collective."""
    twin, inner = copy_of(hierarchy), core(hierarchy)
    twin.meshes[level:] = refinement.moved(twin.meshes[level:], inner.descents[level:], steps)
    coordinates = (Snapshot([mesh.geometry.x]) for mesh in twin.meshes[level:])
    twin._core = replace(
        inner,
        straight=refinement.straighten(twin.meshes[-1]),
        coordinates=(*inner.coordinates[:level], *coordinates),
    )
    return twin


def adopt(hierarchy: MeshHierarchy, twin: MeshHierarchy) -> None:
    """Take over the levels that a copy has added."""
    vars(hierarchy).update(vars(copy_of(twin)))


def find_group(hierarchy: MeshHierarchy, kind: str, group: str | int) -> Group:
    """A group of the kind "cell" or "facet". Not collective."""
    if not isinstance(group, str | Integral):
        raise TypeError(f"A group is a name or a number, not {group!r}.")
    if kind not in hierarchy._groups:
        raise ValueError(
            f"Unknown {kind} group {group!r}: the mesh has no {kind} groups. Define physical "
            f"groups in gmsh, or give MeshHierarchy the {kind}_tags."
        )
    return hierarchy._groups[kind].find(group)


def describe_tags(hierarchy: MeshHierarchy, kind: str, tags: Iterable[int]) -> str:
    """The groups that have some tags, by name where they have one. Not collective."""
    return hierarchy._groups[kind].describe(tags)


def check_hierarchy(hierarchy: MeshHierarchy) -> None:
    """Refuse anything but a mesh hierarchy."""
    if not isinstance(hierarchy, MeshHierarchy):
        raise TypeError(f"Expected a MeshHierarchy, not {type(hierarchy).__name__}.")
