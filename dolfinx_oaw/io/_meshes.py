"""From the contents of a gmsh file to a distributed mesh with its groups."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import graph, mesh
from dolfinx.io import distribute_entity_data
from dolfinx.io.gmsh import MeshData, PhysicalGroup, cell_perm_array, ufl_mesh

from dolfinx_oaw._base.mpi import shared_errors
from dolfinx_oaw._hierarchy.checks import check_integer
from dolfinx_oaw._hierarchy.meshes import MeshHierarchy, plain_name
from dolfinx_oaw._output.files import PathLike
from dolfinx_oaw.io._msh import Contents, read_contents

_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "in": 0.0254, "mil": 2.54e-5}
# gmsh's types of triangles and tetrahedra, of order 1 to 3.
_SIMPLICES = {2: (2, 9, 21), 3: (4, 11, 29)}
_NO_CELLS = (
    "Once a model has physical groups, gmsh saves only their elements: add a Physical Surface "
    "(2D) or Physical Volume (3D) for the cells, mesh them, and export again."
)


@dataclass
class _Entities:
    """Distinct elements of one dimension, and the group of each, or 0."""

    nodes: np.ndarray
    groups: np.ndarray


def _collect(contents: Contents, dim: int, ignored: set[tuple[int, int]], path: Path) -> _Entities:
    """Merge the copies that format 2 makes of an element, one for each of its groups."""
    parts = [
        (block.nodes, group)
        for block in contents.blocks
        if block.dim == dim
        for group in [g for g in block.groups if (dim, g) not in ignored] or [0]
    ]
    if not parts:
        return _Entities(np.empty((0, dim + 1), np.int64), np.empty(0, np.int32))
    nodes = np.vstack([part for part, _ in parts]).astype(np.int64)
    groups = np.concatenate([np.full(len(part), group, np.int32) for part, group in parts])
    corners = np.sort(nodes[:, : dim + 1], axis=1)
    _, first, same = np.unique(corners, axis=0, return_index=True, return_inverse=True)
    merged = np.zeros(len(first), np.int32)
    np.maximum.at(merged, same, groups)
    for clash in np.flatnonzero((groups != 0) & (groups != merged[same]))[:1]:
        a, b = (contents.names[dim, g] or int(g) for g in (groups[clash], merged[same[clash]]))
        raise ValueError(
            f"In {path}, an element of dimension {dim} is in two groups, {a!r} and {b!r}. Keep it "
            f"in one, or skip a group when reading, as with ignore=[{a!r}]."
        )
    return _Entities(nodes[first], merged)


def _flatten(points: np.ndarray, path: Path) -> np.ndarray:
    """Coordinates in the plane of a flat mesh: the two axes, or projections, nearest to it."""
    centred = points - points.mean(axis=0)
    normal = np.linalg.eigh(centred.T @ centred)[1][:, 0]
    if np.abs(centred @ normal).max() > 1e-5 * np.abs(centred).max():
        raise ValueError(f"{path} has surfaces in 3D but no volume cells. {_NO_CELLS}")
    kept = np.delete(np.arange(3), np.argmax(np.abs(normal)))
    if np.abs(normal[kept]).max() < 1e-12:
        return points[:, kept]
    axes, signs = np.linalg.qr((np.eye(3) - np.outer(normal, normal))[:, kept])
    return points @ (axes * np.sign(np.diag(signs)))


def _cell_type(contents: Contents, path: Path) -> tuple[int, int]:
    """The dimension and gmsh's element type of the cells."""
    dim = max((block.dim for block in contents.blocks), default=0)
    if dim < max(2, contents.model_dim):
        raise ValueError(
            f"{path} has no cells of dimension {max(2, contents.model_dim)}. {_NO_CELLS}"
        )
    kinds = {block.element_type: block.name for block in contents.blocks if block.dim == dim}
    if len(kinds) > 1 or next(iter(kinds)) not in _SIMPLICES[dim]:
        raise ValueError(
            f"{path} has cells of type {' and '.join(kinds.values())}, which cannot be refined. "
            "Mesh it with triangles or tetrahedra of one order, without recombination."
        )
    return dim, next(iter(kinds))


def _ignored(contents: Contents, ignore: Iterable[str | int], path: Path) -> set[tuple[int, int]]:
    ignored = set()
    for group in [ignore] if isinstance(ignore, str | int) else ignore:
        found = {
            key
            for key, name in contents.names.items()
            if key[1] == group or (isinstance(group, str) and plain_name(name) == plain_name(group))
        }
        if not found:
            raise ValueError(f"Unknown group {group!r} in ignore: {path} has no such group.")
        ignored |= found
    return ignored


@dataclass
class _Arrays:
    """A mesh in DOLFINx's input numbering."""

    dim: int
    element_type: int
    points: np.ndarray
    cells: _Entities
    facets: _Entities
    names: dict[tuple[int, int], str]

    def emptied(self) -> "_Arrays":
        cells, facets = (_Entities(e.nodes[:0], e.groups[:0]) for e in (self.cells, self.facets))
        return replace(self, points=self.points[:0], cells=cells, facets=facets)


def _read_arrays(path: Path, ignore: Iterable[str | int]) -> _Arrays:
    contents = read_contents(path)
    dim, element_type = _cell_type(contents, path)
    ignored = _ignored(contents, ignore, path)
    cells, facets = (_collect(contents, d, ignored, path) for d in (dim, dim - 1))
    facets = _Entities(facets.nodes[facets.groups != 0], facets.groups[facets.groups != 0])
    used = np.unique(cells.nodes)
    if not np.isin(facets.nodes, used).all():
        raise ValueError(f"{path} has a group of facets away from its cells. {_NO_CELLS}")
    order = np.argsort(contents.node_tags)
    points = contents.points[order[np.searchsorted(contents.node_tags[order], used)]]
    if not np.isfinite(points).all():
        raise ValueError(f"{path} has NaN or infinite coordinates. Export it again.")
    for entities in (cells, facets):
        entities.nodes = np.searchsorted(used, entities.nodes)
    names = {key: name for key, name in contents.names.items() if name and key not in ignored}
    return _Arrays(
        dim, element_type, _flatten(points, path) if dim == 2 else points, cells, facets, names
    )


def _distribute_tags(
    domain: mesh.Mesh, dim: int, entities: _Entities, path: Path
) -> mesh.MeshTags | None:
    tagged = entities.groups != 0
    expected = domain.comm.allreduce(int(tagged.sum()))
    if expected == 0:
        return None
    nodes, values = distribute_entity_data(
        domain, dim, entities.nodes[tagged], entities.groups[tagged]
    )
    domain.topology.create_connectivity(dim, domain.topology.dim)
    tags = mesh.meshtags_from_entities(domain, dim, graph.adjacencylist(nodes), values)
    owned = tags.indices < domain.topology.index_map(dim).size_local
    if domain.comm.allreduce(int(owned.sum())) != expected:
        raise ValueError(
            f"{path} has facets that are no faces of its cells. Embed them in the mesh."
        )
    return tags


def read_mesh(
    path: PathLike,
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    unit: str | float = "m",
    ignore: Iterable[str | int] = (),
) -> MeshData:
    """Read a gmsh file of triangles or tetrahedra, in format 2.2 or 4.1. Collective.

    A flat mesh becomes two-dimensional. Cell and facet groups are read, and none is required.

    Args:
        path: The ``.msh`` file, which rank 0 reads.
        comm: The ranks to distribute the mesh over.
        unit: The file's unit of length, which gmsh does not record: ``"m"``, ``"cm"``, ``"mm"``,
            ``"um"``, ``"nm"``, ``"in"``, ``"mil"`` or a number of metres. The mesh is in metres.
        ignore: Groups to skip, such as one that overlaps others.
    """
    scale = _METRES.get(unit) if isinstance(unit, str) else unit
    if not isinstance(scale, Real) or not 0 < scale < np.inf:
        raise ValueError(f"Unknown unit {unit!r}. Use {', '.join(_METRES)} or a number of metres.")
    path, arrays = Path(path), None
    with shared_errors(comm):
        if comm.rank == 0:
            arrays = _read_arrays(path, ignore)
    empty = comm.bcast(arrays and arrays.emptied())
    arrays = arrays or empty
    if comm.bcast(len(np.unique(arrays.points, axis=0)) < len(arrays.points)):
        warnings.warn(
            f"{path} has distinct nodes at one place, so parts that touch there are not joined. "
            "If they should be, use BooleanFragments or Coherence in gmsh.",
            stacklevel=2,
        )

    dim, cells = arrays.dim, arrays.cells
    cell_type = mesh.CellType.triangle if dim == 2 else mesh.CellType.tetrahedron
    cells.nodes = cells.nodes[:, cell_perm_array(cell_type, cells.nodes.shape[1])]
    geometry = ufl_mesh(arrays.element_type, dim, np.float64)
    domain = mesh.create_mesh(comm, cells.nodes, geometry, arrays.points * scale)
    groups: dict[str, PhysicalGroup] = {}
    for (group_dim, tag), name in sorted(arrays.names.items(), reverse=True):
        # One name may serve in two dimensions; look-ups ignore the space that tells them apart.
        while name in groups:
            name += " "
        groups[name] = PhysicalGroup(dim=group_dim, tag=tag)
    return MeshData(
        domain,
        cell_tags=_distribute_tags(domain, dim, cells, path),
        facet_tags=_distribute_tags(domain, dim - 1, arrays.facets, path),
        ridge_tags=None,
        peak_tags=None,
        physical_groups=groups,
    )


def read_hierarchy(
    path: PathLike,
    num_levels: int,
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    unit: str | float = "m",
    ignore: Iterable[str | int] = (),
) -> MeshHierarchy:
    """A hierarchy of ``num_levels`` meshes, the coarsest as ``read_mesh`` reads it. Collective."""
    check_integer("num_levels", num_levels, 1)
    return MeshHierarchy(read_mesh(path, comm, unit=unit, ignore=ignore), num_levels)
