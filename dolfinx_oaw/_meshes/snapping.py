"""Moving the new nodes of a refined mesh onto the true surfaces. Everything here is collective."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, MeshTags, entities_to_geometry

from dolfinx_oaw._base import compat
from dolfinx_oaw._base.mpi import lasting, on_any_rank, shared_errors
from dolfinx_oaw._linalg.halo import Halo
from dolfinx_oaw._meshes.cells import num_vertices
from dolfinx_oaw._meshes.defects import CellMaps
from dolfinx_oaw._meshes.descent import Descent
from dolfinx_oaw._meshes.entities import cell_entities, halo_of, num_owned_cells, ridges_of
from dolfinx_oaw._meshes.points import locate
from dolfinx_oaw._meshes.walls import wall_shares

# Maps points of the shape (3, n), as DOLFINx gives them, to the nearest ones on a surface.
Projection = Callable[[np.ndarray], np.ndarray]
# A node where two surfaces meet is projected on each in turn, at most so many times.
_ROUNDS = 50


class _Nodes:
    """Those of a refined mesh's geometry, ghosts included. Only the new ones move."""

    def __init__(self, mesh: Mesh, descent: Descent) -> None:
        self.mesh, self.comm = mesh, lasting(mesh.comm)
        self.halo = Halo.of(self.comm, mesh.geometry.index_map())
        cells = compat.cell_nodes(mesh)[: num_owned_cells(mesh)]
        is_old = descent.barycentric.max(axis=2)[descent.child_types] == 1
        self.is_new = self.halo.summed(cells[:, : is_old.shape[1]][is_old]) == 0

    def of(self, dim: int, entities: np.ndarray) -> np.ndarray:
        """The nodes of each of some entities, vertices first."""
        topology = self.mesh.topology
        for pair in ((dim, topology.dim), (topology.dim, dim)):
            topology.create_connectivity(*pair)
        return entities_to_geometry(self.mesh, dim, entities.astype(np.int32))

    def on(self, facets: np.ndarray) -> np.ndarray:
        """The mask of the new ones on the facets that any rank lists."""
        return self.is_new & (self.halo.summed(self.of(self.mesh.topology.dim - 1, facets)) > 0)


class Functions:
    """A user's projections, each for the facets of some tags, or with none for all walls."""

    def __init__(self, projections: Sequence[tuple[Sequence[int] | None, Projection]]) -> None:
        self._projections = projections

    def __call__(self, nodes: _Nodes, walls: np.ndarray, tags: MeshTags | None) -> np.ndarray:
        x, masks = nodes.mesh.geometry.x.copy(), []
        for wanted, _ in self._projections:
            if wanted is None or tags is None:
                masks.append(nodes.on(walls))
            else:
                masks.append(nodes.on(tags.indices[np.isin(tags.values, wanted)]))
        pending, shared = np.ones(len(x), bool), np.sum(masks, axis=0) > 1
        with shared_errors(nodes.comm):
            for _ in range(_ROUNDS):
                before = x[pending]
                for mask, (_, project) in zip(masks, self._projections, strict=True):
                    if (chosen := mask & pending).any():
                        x[chosen] = _checked(project, x[chosen], nodes.mesh.geometry.dim)
                if np.array_equal(before, x[pending]):
                    break
                pending = shared
        return x


def _checked(project: Projection, x: np.ndarray, dim: int) -> np.ndarray:
    found = np.asarray(project(x.T.copy()), float)
    if found.shape not in ((3, len(x)), (dim, len(x))):
        raise ValueError(
            f"A geometry function gets points of the shape (3, {len(x)}), and must return that "
            f"shape, not {found.shape}."
        )
    if not np.isfinite(found).all():
        raise ValueError(
            "A geometry function has returned NaN or infinity. It gets the nodes of all walls and "
            "interfaces, unless it is given for a group, as in geometry={'wall': project}."
        )
    return np.pad(found[:dim], ((0, 3 - dim), (0, 0))).T


def is_model(geometry: object) -> bool:
    """Whether it is ``gmsh.model``. Not collective."""
    return hasattr(geometry, "getClosestPoint")


class GmshModel:
    """The curves and surfaces of the gmsh model on rank 0, whose unit has this length."""

    def __init__(self, model: Any, unit: float) -> None:
        self._model, self._unit = model, unit

    def _nearest(self, dim: int, tag: int, x: np.ndarray) -> np.ndarray:
        found = self._model.getClosestPoint(dim, tag, x.ravel() / self._unit)[0]
        return self._unit * np.reshape(found, x.shape)

    def _classify(self, dim: int, corners: np.ndarray) -> np.ndarray:
        """For each entity of the mesh, the one of the model that holds its corners; 0 if none."""
        tags, best = np.zeros(len(corners), int), np.full(len(corners), np.inf)
        sizes, middles = np.ptp(corners, axis=1).max(axis=1, initial=0), corners.mean(axis=1)
        probes = np.concatenate([corners, middles[:, None]], axis=1)
        for _, tag in self._model.getEntities(dim):
            low, high = self._unit * np.reshape(self._model.getBoundingBox(dim, tag), (2, 3))
            reach = 0.3 * sizes[:, None, None]
            near = np.flatnonzero(
                ((low - reach <= corners) & (corners <= high + reach)).all((1, 2))
            )
            if len(near):
                gaps = np.linalg.norm(self._nearest(dim, tag, probes[near]) - probes[near], axis=2)
                misfits = gaps.max(axis=1) / sizes[near]
                is_better = misfits < np.minimum(best[near], 0.3)
                tags[near[is_better]], best[near[is_better]] = tag, misfits[is_better]
        return tags

    def _project(self, dim: int, x: np.ndarray, tags: np.ndarray) -> np.ndarray:
        for tag in np.unique(tags).tolist():
            x[tags == tag] = self._nearest(dim, tag, x[tags == tag])
        return x

    def _move(self, nodes: _Nodes, dim: int, entities: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Put the nodes of some entities into x, on the model. Returns its tags for them."""
        own, given = nodes.of(dim, entities), nodes.mesh.geometry.x
        count = num_vertices(nodes.mesh.basix_cell(), dim)
        tags = _on_first_rank(nodes.comm, partial(self._classify, dim), given[own[:, :count]])
        labels = np.zeros(len(given))
        np.maximum.at(labels, own, tags[:, None])
        labels = nodes.halo.maximum(labels).astype(int)
        on = np.flatnonzero(labels * nodes.is_new[: len(labels)])
        x[on] = _on_first_rank(nodes.comm, partial(self._project, dim), given[on], labels[on])
        return tags

    def __call__(self, nodes: _Nodes, walls: np.ndarray, tags: MeshTags | None) -> np.ndarray:
        x, dim = nodes.mesh.geometry.x.copy(), nodes.mesh.topology.dim
        surfaces = self._move(nodes, dim - 1, walls, x)
        if not on_any_rank(nodes.comm, surfaces.any()):
            raise ValueError(
                "No wall of the mesh lies on the gmsh model. Check that it is the mesh's own "
                "model, with its CAD geometry, and in the same unit."
            )
        if dim == 3:
            # An edge lies on a curve unless it joins two facets of one surface.
            edges, halo = ridges_of(nodes.mesh)[walls], halo_of(nodes.mesh, 1)
            counts, sums = (halo.summed(edges, w)[edges] for w in (1.0, surfaces[:, None]))
            on_curve = (counts != 2) | (sums != 2 * surfaces[:, None])
            self._move(nodes, 1, np.unique(edges[on_curve]), x)
        return nodes.halo.extend(x[: nodes.halo.partition.size])


def _on_first_rank(
    comm: MPI.Comm, action: Callable[..., np.ndarray], *data: np.ndarray
) -> np.ndarray:
    """Let rank 0 apply a function of the model to each rank's data."""
    parts, answers = comm.gather(data), None
    with shared_errors(comm):
        try:
            answers = parts and [action(*part) for part in parts]
        except Exception as error:  # gmsh raises nothing more specific
            raise ValueError(
                f"gmsh could not project on its model ({error}). That must stay the current one "
                "on rank 0, with its CAD geometry, for as long as levels are added."
            ) from None
    return comm.scatter(answers)


def snap(
    geometry: Functions | GmshModel, mesh: Mesh, descent: Descent, tags: list[MeshTags | None]
) -> None:
    """Move the new nodes on the walls of a refined mesh, given its cell and facet tags."""
    nodes, dim, maps = _Nodes(mesh, descent), mesh.topology.dim, CellMaps(mesh)
    shares = wall_shares(mesh, [each for each in tags if each is not None])
    facets, x = halo_of(mesh, dim - 1), mesh.geometry.x
    walls = facets.summed(cell_entities(mesh, dim - 1)[shares > 0])[: facets.partition.size]
    before = np.sign(maps.determinant_ranges().sum(axis=0))
    x[:] = geometry(nodes, np.flatnonzero(walls), tags[1])
    least, most = maps.determinant_ranges() * before
    is_inverted = np.minimum(least, most) <= -1e-6 * np.maximum(least, most)
    is_inverted |= np.maximum(least, most) <= 0
    if where := locate(nodes.comm, maps.nodes(np.flatnonzero(is_inverted)).mean(axis=1)):
        raise ValueError(
            f"Moving the new nodes onto the geometry would invert cells {where}, so the level is "
            "not added. Check the geometry, and that a function leaves the nodes of other walls "
            "alone. Or mesh the wall finer there, with cells that are thicker than it bulges."
        )
