"""The periodic faces of a mesh: pairs of boundary facets that a translation joins.

Everything here is collective. A direction that no mesh has puts the vertices of a facet in an
order which its translate shares, however both are numbered.
"""

from collections.abc import Callable, Sequence

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh, exterior_facet_indices
from scipy.spatial import cKDTree

from dolfinx_oaw._base import compat
from dolfinx_oaw._base.mpi import lasting, on_any_rank
from dolfinx_oaw._linalg.forests import Router
from dolfinx_oaw._linalg.halo import Partition
from dolfinx_oaw._meshes.cells import axes, num_vertices
from dolfinx_oaw._meshes.entities import cell_entities, halo_of
from dolfinx_oaw._meshes.images import Images, reader
from dolfinx_oaw._meshes.periodic import Vector, text_of
from dolfinx_oaw._meshes.points import bounding_box

OBLIQUE = np.array([0.2846591731, 0.5213908457, 0.8044390122])
# In units of a facet's radius: how far the vertices of two that match may be apart, and how far
# the planes of two that overlap.
_MATCH, _TOUCH = 1e-4, 1e-3
_NEIGHBOURS = 8
_CURE = (
    "Mesh opposite faces alike: in gmsh, call gmsh.model.mesh.setPeriodic for them before meshing. "
    "To refine some cells only, use hierarchy.refine(cells, periodic=...)."
)


class Facets:
    """The boundary facets of the owned cells.

    Attributes:
        cells: The cell of each.
        sides: Its number in that cell.
        indices: And on this rank.
        heights: Those of the cell's vertices, along ``OBLIQUE``.
        shapes: Rows of three numbers for each: its centre, its outward normal, its radius three
            times, and its vertices from the lowest up.
    """

    def __init__(self, mesh: Mesh) -> None:
        dim, cell = mesh.topology.dim, mesh.basix_cell()
        of_cells = cell_entities(mesh, dim - 1)
        mesh.topology.create_connectivity(dim - 1, dim)
        is_outer = halo_of(mesh, dim - 1).summed(exterior_facet_indices(mesh.topology)) > 0
        self.cells, self.sides = np.nonzero(is_outer[of_cells])
        self.indices = of_cells[self.cells, self.sides]
        corners = mesh.geometry.x[compat.cell_nodes(mesh)[self.cells, : num_vertices(cell)]]
        self.heights = corners @ OBLIQUE
        each = np.arange(len(corners))[:, None]
        x = corners[each, np.array(basix.topology(cell)[dim - 1])[self.sides]]
        centres, along = x.mean(axis=1), np.linalg.qr(axes(x, dim - 1).swapaxes(1, 2))[0]
        normals = (centres - corners.mean(axis=1))[:, :, None]
        normals = (normals - along @ (along.swapaxes(1, 2) @ normals))[:, :, 0]
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        radii = np.linalg.norm(x - centres[:, None], axis=2).max(axis=1)
        leading = np.stack([centres, normals, radii[:, None] * np.ones(3)], axis=1)
        self.shapes = np.hstack([leading, x[each, np.argsort(x @ OBLIQUE, axis=1)]])


def _coincide(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    gaps = np.abs(a[..., 3:, :] - b[..., 3:, :]).max(axis=(-2, -1))
    return (gaps <= _MATCH * a[..., 2, 0]) & (np.vecdot(a[..., 1, :], b[..., 1, :]) < 0)


def _overlap(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    step, normals, radii = a[..., 0, :] - b[..., 0, :], b[..., 1, :], b[..., 2, 0]
    is_flush = np.abs(np.vecdot(step, normals)) <= _TOUCH * radii
    is_opposite = np.vecdot(a[..., 1, :], normals) < -0.99
    return is_flush & is_opposite & (np.linalg.norm(step, axis=-1) <= radii)


def _find(
    comm: MPI.Comm,
    wanted: np.ndarray,
    offered: np.ndarray,
    numbers: np.ndarray,
    fits: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> np.ndarray:
    """For each wanted shape, the number of a near one that any rank offers and that fits; or −1.

    They meet on the rank that has their slab of heights.
    """
    heights, radii = offered[:, 0] @ OBLIQUE, offered[:, 2, 0]
    (low,), (high,) = bounding_box(comm, heights[:, None])
    if low > high:
        return np.full(len(wanted), -1)

    def slabs(heights: np.ndarray) -> np.ndarray:
        return np.searchsorted(np.linspace(low, high, comm.size + 1)[1:-1], heights)

    first = slabs(heights - radii)
    counts = slabs(heights + radii) - first + 1
    copies = np.repeat(np.arange(len(first)), counts)
    router = Router(comm, (first - np.cumsum(counts) + counts)[copies] + np.arange(len(copies)))
    offered, numbers = router.send(offered[copies]), router.send(numbers[copies])
    router = Router(comm, slabs(wanted[:, 0] @ OBLIQUE))
    wanted = router.send(wanted)
    found = np.full(len(wanted), -1)
    if len(wanted) and len(offered):
        ranks = [*range(1, min(_NEIGHBOURS, len(offered)) + 1)]
        tree, reach = cKDTree(offered[:, 0]), offered[:, 2, 0].max()
        near = tree.query(wanted[:, 0], ranks, distance_upper_bound=reach)[1]
        i, k = np.nonzero(near < len(offered))
        good = fits(wanted[i], offered[near[i, k]])
        found[i[good]] = numbers[near[i, k][good]]
    return router.reply(found)


def _moved(shapes: np.ndarray, t: np.ndarray) -> np.ndarray:
    moved = shapes + t
    moved[:, 1:3] = shapes[:, 1:3]
    return moved


class Faces:
    """The periodic facets of this rank's owned cells, or an error if the faces do not match.

    Attributes:
        cells: The cell of each facet.
        heights: Those of that cell's vertices, along ``OBLIQUE``.
        facets: For each translation, the local indices of those that it joins.
    """

    def __init__(self, mesh: Mesh, translations: Sequence[Vector]) -> None:
        self._mesh, self._comm, outer = mesh, lasting(mesh.comm), Facets(mesh)
        # Each translation rises by about 1 along this, so masters lie where translations start.
        self._up = (
            np.linalg.pinv(translations) @ np.array([1.0, 1.1371, 1.3193])[: len(translations)]
        )
        rows = Partition(self._comm, len(outer.cells))
        found = [self._partners(rows, outer.shapes, np.array(t)) for t in translations]
        partners, is_matched = (np.array(each) for each in zip(*found, strict=True))
        kept = is_matched.any(axis=0)
        self.cells, self._sides = outer.cells[kept], outer.sides[kept]
        self.heights, self.facets = outer.heights[kept], [outer.indices[m] for m in is_matched]
        self._kept, (which, self._starts) = kept, np.nonzero(partners >= 0)
        self._steps = np.array(translations)[which]
        self._halo, self._ends = reader(rows, partners[which, self._starts])

    def _partners(
        self, rows: Partition, shapes: np.ndarray, t: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The number of each facet's translate, or −1; and whether it is in any such pair."""
        comm, numbers = self._comm, rows.numbers()
        partners = _find(comm, _moved(shapes, t), shapes, numbers, _coincide)
        is_matched = partners >= 0
        is_matched[rows.deliver(partners[is_matched])[0] - rows.start] = True
        rest, numbers = shapes[~is_matched], numbers[~is_matched]
        for step in (t, -t):
            clashes = rest[_find(comm, _moved(rest, step), rest, numbers, _overlap) >= 0, 0]
            if on_any_rank(comm, len(clashes)):
                place = next(each[0] for each in comm.allgather(clashes[:1]) if len(each))
                raise ValueError(
                    f"The faces that the translation {text_of(t)} joins do not match: the facet "
                    f"at {text_of(place)} has no copy at {text_of(place + step)}. {_CURE}"
                )
        if not rows.count(is_matched):
            low, high = bounding_box(comm, self._mesh.geometry.x)
            raise ValueError(
                f"The translation {text_of(t)} takes no boundary facet to another. It must be in "
                f"the coordinates of the mesh, which reaches from {text_of(low)} to "
                f"{text_of(high)}. If it is, the faces do not match. {_CURE}"
            )
        return partners, is_matched

    def entities(self, dim: int) -> np.ndarray:
        """Those of each facet by their numbers in its cell, in an order that its partner shares."""
        cell, each = self._mesh.basix_cell(), np.arange(len(self.cells))[:, None]
        inside = np.array([f[dim] for f in basix.cell.sub_entity_connectivity(cell)[-2]])
        own, corners = inside[self._sides], np.array(basix.topology(cell)[dim])
        # The ranks in the cell order two vertices as those in the facet do.
        bits = 1 << np.argsort(np.argsort(self.heights, axis=1), axis=1)
        return own[each, np.argsort(bits[each[:, None], corners[own]].sum(axis=2), axis=1)]

    def images(self, partition: Partition, items: np.ndarray) -> Images:
        """Those of items whose global numbers each facet lists in the order of its entities."""
        rows = np.zeros((len(self._kept), items.shape[1]), np.int64)
        rows[self._kept] = items
        pairs = np.stack([rows[self._starts], self._halo.extend(rows)[self._ends]], axis=2)
        steps = np.repeat(self._steps, items.shape[1], axis=0)
        return Images.of_pairs(partition, pairs.reshape(-1, 2), steps, self._up)

    def entity_images(self, dim: int) -> Images:
        """Those of the mesh's entities of a dimension."""
        halo, of_cells = halo_of(self._mesh, dim), cell_entities(self._mesh, dim)
        local = of_cells[self.cells[:, None], self.entities(dim)]
        return self.images(halo.partition, halo.global_indices()[local])
