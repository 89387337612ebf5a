"""Uniform refinement of tetrahedra that keeps their quality, and of boxes.

A tetrahedron splits into its four corners and an octahedron, which is cut along its shortest
diagonal. DOLFINx's ``uniform_refine`` always takes one diagonal, and gives no parents; on the
bisections of its ``refine``, multigrid needs up to a third more iterations.
"""

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import graph, mesh
from dolfinx.mesh import Mesh

from dolfinx_oaw._base import compat
from dolfinx_oaw._base.mpi import lasting
from dolfinx_oaw._hierarchy.cells import vertex_weights
from dolfinx_oaw._hierarchy.patterns import Descent
from dolfinx_oaw._linalg.halo import Halo, Partition

# Nodes 0–3 are the vertices and node 4 + e halves edge e. Edges e and 5 − e are opposite.
_EDGES = np.array(basix.topology(basix.CellType.tetrahedron)[1])


def _children(diagonal: int) -> list[list[int]]:
    corners = [[v, *(4 + np.flatnonzero(np.any(v == _EDGES, axis=1)))] for v in range(4)]
    a, b = (e for e in range(3) if e != diagonal)
    ring = [4 + a, 4 + b, 9 - a, 9 - b]
    return corners + [[4 + diagonal, 9 - diagonal, ring[i - 1], ring[i]] for i in range(4)]


def _stay(comm: MPI.Comm, _: int, neighbours: graph.AdjacencyList, ghosted: bool) -> object:
    """A partitioner that leaves each cell on its rank, with ghosts on those of its neighbours."""
    size = neighbours.num_nodes
    cells, ranks = np.arange(size), np.full(size, comm.rank)
    if ghosted:
        owners = Partition(comm, size).owners(neighbours.array)
        foreign = np.flatnonzero(owners != comm.rank)
        senders = np.searchsorted(neighbours.offsets, foreign, side="right") - 1
        pairs = np.unique([senders, owners[foreign]], axis=1)
        cells, ranks = np.append(cells, pairs[0]), np.append(ranks, pairs[1])
    order = np.argsort(cells, kind="stable")
    offsets = np.searchsorted(cells[order], np.arange(size + 1))
    return compat.destinations(ranks[order], offsets)


def _number_nodes(
    coarse: Mesh, entities: list[np.ndarray], points: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """With a node on the entities of each dimension: their numbers by cell, and the owned ones."""
    comm = lasting(coarse.comm)
    halos = [Halo.of(comm, coarse.topology.index_map(dim)) for dim in range(len(entities))]
    start = Partition(comm, sum(halo.partition.size for halo in halos)).start
    nodes, x = [], []
    for halo, own, positions in zip(halos, entities, points, strict=True):
        nodes.append(halo.extend(start + np.arange(halo.partition.size))[own])
        x.append(halo.collect(own, positions[..., : coarse.geometry.dim]))
        start += halo.partition.size
    return np.hstack(nodes), np.vstack(x)


def _create(coarse: Mesh, cells: np.ndarray, x: np.ndarray, ghosted: bool) -> Mesh:
    comm = lasting(coarse.comm)
    mode = mesh.GhostMode.shared_facet if ghosted else mesh.GhostMode.none
    partitioner = mesh.create_cell_partitioner(_stay, mode, 2) if comm.size > 1 else None
    element = coarse.ufl_domain().ufl_coordinate_element()
    return mesh.create_mesh(comm, cells, element, x, partitioner)


def split_boxes(coarse: Mesh, entities: list[np.ndarray], ghosted: bool) -> tuple[Mesh, Descent]:
    """Halve each owned cell along all axes, given its entities of each dimension. Collective."""
    cell, size = coarse.basix_cell(), len(entities[0])
    reference, topology = basix.geometry(cell), basix.topology(cell)
    corners = coarse.geometry.x[coarse.geometry.dofmaps[0][:size]]
    nodes, x = _number_nodes(coarse, entities, [corners[:, each].mean(axis=2) for each in topology])
    middles = np.vstack([reference[each].mean(axis=1) for each in topology])
    children = (reference[:, None] + reference) / 2
    table = (children[:, :, None] == middles).all(axis=3).argmax(axis=2)
    fine = _create(coarse, nodes[:, table].reshape(-1, len(reference)), x, ghosted)
    first, last = fine.topology.index_map(fine.topology.dim).local_range
    parents, patterns = np.divmod(
        fine.topology.original_cell_index[: last - first] - first, len(table)
    )
    weights = vertex_weights(cell, children)
    return fine, Descent(parents.astype(np.int32), patterns.astype(np.int16), weights, cell)


def octasect(coarse: Mesh, vertices: np.ndarray, edges: np.ndarray, ghosted: bool) -> Mesh:
    """Split each owned cell, given by its vertices and edges, into 8 in a row. Collective."""
    corners = coarse.geometry.x[coarse.geometry.dofmaps[0][: len(vertices)]]
    midpoints = (corners[:, _EDGES[:, 0]] + corners[:, _EDGES[:, 1]]) / 2
    nodes, x = _number_nodes(coarse, [vertices, edges], [corners, midpoints])

    # Near-ties go to the first diagonal, so that round-off does not choose.
    lengths = np.linalg.norm(midpoints[:, :3] - midpoints[:, :2:-1], axis=2)
    shortest = np.argmin(lengths * (1 + 1e-9 * np.arange(3)), axis=1)
    table = np.array([_children(diagonal) for diagonal in range(3)], np.int8).reshape(3, 32)
    cells = np.take_along_axis(nodes, table[shortest], axis=1).reshape(-1, 4)
    return _create(coarse, cells, x, ghosted)
