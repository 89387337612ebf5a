"""Refinement of simplices that halves chosen edges, and few others.

DOLFINx's ``refine`` also halves the longest edge of every face that it touches. In a graded mesh
of tetrahedra that runs from the small cells far out into the large ones. No such closure is needed
to conform: if all cells halve their edges in one order, both sides of a face cut it alike.
"""

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_oaw._base import compat
from dolfinx_oaw._base.mpi import lasting, on_any_rank
from dolfinx_oaw._linalg.halo import Partition
from dolfinx_oaw._meshes.children import node_weights
from dolfinx_oaw._meshes.descent import Descent
from dolfinx_oaw._meshes.entities import halo_of, local_entities, num_owned_cells
from dolfinx_oaw._meshes.images import Images
from dolfinx_oaw._meshes.uniform import banded_order, mesh_of_children

# A face's longest edge is halved with any that is shorter by this factor, or cells would flatten.
_SHORTER = 1.6


def edge_ends(mesh: Mesh) -> np.ndarray:
    """The positions of the ends of each local cell's edges, of shape (end, cell, edge, 3)."""
    ends = np.transpose(basix.topology(mesh.basix_cell())[1])
    return mesh.geometry.x[compat.cell_nodes(mesh)[:, ends].swapaxes(0, 1)]


def _closed(
    mesh: Mesh, chosen: np.ndarray, lengths: np.ndarray, images: Images | None
) -> np.ndarray:
    """Which edges of each local cell are halved, given the local ones that any rank lists."""
    edges, halo = local_entities(mesh, 1), halo_of(mesh, 1)
    sides = np.array([face[1] for face in basix.cell.sub_entity_connectivity(mesh.basix_cell())[2]])
    longest = lengths[:, sides].max(axis=2, keepdims=True)
    is_short = _SHORTER * lengths[:, sides] < longest
    is_longest = lengths[:, sides] == longest
    while True:
        marked = halo.summed(chosen) > 0
        if images is not None:
            marked = halo.extend(images.largest(marked[: halo.partition.size]))
        is_cut = marked[edges]
        is_due = is_longest & (is_short & is_cut[:, sides]).any(axis=2, keepdims=True)
        if not on_any_rank(mesh.comm, np.any(is_due & ~is_cut[:, sides])):
            return is_cut
        chosen = np.append(edges[is_cut], edges[:, sides][is_due])


def _children(
    cell: basix.CellType, is_cut: np.ndarray, order: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The parent of each child, rising, and its vertices as nodes of that parent."""
    ends, count = np.array(basix.topology(cell)[1]), len(basix.geometry(cell))
    parents = np.arange(len(order), dtype=np.int32)
    nodes = np.tile(np.arange(count), (len(order), 1))
    for turn in order.T:
        edge = turn[parents]
        first, second = (nodes == ends[edge, k, None] for k in (0, 1))
        splits = is_cut[parents, edge] & first.any(axis=1) & second.any(axis=1)
        middle, whole = count + edge[splits, None], nodes[splits]
        nodes[splits] = np.where(first[splits], middle, whole)
        nodes = np.vstack([nodes, np.where(second[splits], middle, whole)])
        parents = np.append(parents, parents[splits])
    rising = np.argsort(parents, kind="stable")
    return parents[rising], nodes[rising]


def _borders_owned(mesh: Mesh, parents: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Whether each child has a facet in one of an owned cell of the mesh."""
    cell, dim = mesh.basix_cell(), mesh.topology.dim
    facets, sides = local_entities(mesh, dim - 1), basix.topology(cell)[dim - 1]
    lies_in = np.array([node_weights(cell)[:, side].sum(axis=1) == 1 for side in sides]).T
    is_shared = np.isin(facets[parents], facets[: num_owned_cells(mesh)])
    return (is_shared & (lies_in[nodes].sum(axis=1) == dim)).any(axis=1)


def bisect(coarse: Mesh, edges: np.ndarray, images: Images | None = None) -> tuple[Mesh, Descent]:
    """Halve the local edges that any rank lists, in a straight-sided mesh. Collective.

    Given the images of the edges, periodic faces stay matched.
    """
    cell, halo = coarse.basix_cell(), halo_of(coarse, coarse.topology.dim)
    owned, (start, end) = halo.partition.size, edge_ends(coarse)
    if images is not None:
        # Each edge takes its master's place, so that round-off breaks ties alike on both faces.
        own, of_edges = local_entities(coarse, 1), halo_of(coarse, 1)
        places = images.of_masters(of_edges.collect(own, np.concatenate([start, end], axis=2)))
        start, end = np.split(of_edges.extend(places)[own], 2, axis=2)
    lengths = np.linalg.norm(end - start, axis=2)
    # The longest first. Positions break ties, since all ranks agree on those.
    order = np.lexsort([*np.moveaxis(start + end, 2, 0), -lengths])
    parents, nodes = _children(cell, _closed(coarse, edges.ravel(), lengths, images), order)
    digits = (len(node_weights(cell)),) * nodes.shape[1]
    codes, kinds = np.unique(np.ravel_multi_index(tuple(nodes.T), digits), return_inverse=True)
    table = np.transpose(np.unravel_index(codes, digits))

    counts = np.bincount(parents, minlength=len(order))
    places = np.arange(len(parents)) - (np.cumsum(counts) - counts)[parents]
    partition = Partition(lasting(coarse.comm), int(counts[:owned].sum()))
    banded, starts = banded_order(local_entities(coarse, 0)[:owned]), np.empty(owned, np.int64)
    starts[banded] = partition.start + np.cumsum(counts[banded]) - counts[banded]
    numbers, size = halo.extend(starts)[parents] + places, partition.size
    own = np.argsort(numbers[:size])
    ghosts = size + np.flatnonzero(_borders_owned(coarse, parents[size:], nodes[size:]))
    local = np.append(own, ghosts)
    return mesh_of_children(coarse, table, parents[local], kinds[local], partition, numbers[ghosts])
