"""A mesh's cells with their entities, neighbours and coordinate element."""

import basix
import numpy as np
from dolfinx.mesh import Mesh, MeshTags, exterior_facet_indices

from dolfinx_oaw._base import compat
from dolfinx_oaw._base.mpi import lasting
from dolfinx_oaw._linalg.halo import Halo
from dolfinx_oaw._meshes.cells import num_nodes, num_vertices


def halo_of(domain: Mesh, dim: int) -> Halo:
    """The layout of a mesh's entities of one dimension. Collective."""
    domain.topology.create_entities(dim)
    return Halo.of(lasting(domain.comm), domain.topology.index_map(dim))


def local_entities(domain: Mesh, dim: int) -> np.ndarray:
    """The entities of each local cell, ghosts included, in Basix's order. Collective."""
    topology = domain.topology
    topology.create_entities(dim)
    topology.create_connectivity(topology.dim, dim)
    count = len(basix.topology(domain.basix_cell())[dim])
    return topology.connectivity(topology.dim, dim).array.reshape(-1, count)


def num_owned_cells(domain: Mesh) -> int:
    """The number of cells that this rank owns."""
    return domain.topology.index_map(domain.topology.dim).size_local


def cell_entities(domain: Mesh, dim: int) -> np.ndarray:
    """The entities of each owned cell, in Basix's order. Collective."""
    return local_entities(domain, dim)[: num_owned_cells(domain)]


def cell_corners(domain: Mesh) -> np.ndarray:
    """The positions of each owned cell's vertices."""
    count = num_vertices(domain.basix_cell())
    return domain.geometry.x[compat.cell_nodes(domain)[: num_owned_cells(domain), :count]]


def vertex_positions(domain: Mesh, vertices: np.ndarray, halo: Halo) -> np.ndarray:
    """Of the owned vertices, given those of each owned cell in some layout. Collective."""
    nodes = np.full(halo.partition.size + len(halo.ghosts), -1, np.int32)
    nodes[vertices] = compat.cell_nodes(domain)[: len(vertices), : vertices.shape[1]]
    present = np.flatnonzero(nodes >= 0)
    return halo.collect(present, domain.geometry.x[nodes[present]])


def ridges_of(domain: Mesh) -> np.ndarray:
    """The ridges of each local facet: its edges in 3D, and its ends in 2D. Collective."""
    topology, dim = domain.topology, domain.topology.dim
    topology.create_entities(dim - 2)
    topology.create_connectivity(dim - 1, dim - 2)
    count = num_vertices(domain.basix_cell(), dim - 1)
    return topology.connectivity(dim - 1, dim - 2).array.reshape(-1, count)


def tags_inside(domain: Mesh, tags: MeshTags) -> set[int]:
    """The values of some facet tags that occur off the boundary. Collective."""
    topology = domain.topology
    topology.create_connectivity(tags.dim, topology.dim)
    owned = tags.indices < topology.index_map(tags.dim).size_local
    inner = tags.values[owned & ~np.isin(tags.indices, exterior_facet_indices(topology))]
    return set().union(*domain.comm.allgather(np.unique(inner).tolist()))


def grown(domain: Mesh, cells: np.ndarray) -> np.ndarray:
    """A mask of owned cells, with all that share a vertex with them. Collective."""
    vertices, halo = cell_entities(domain, 0), halo_of(domain, 0)
    return (halo.summed(vertices[cells]) > 0)[vertices].any(axis=1)


def has_lagrange_cells(domain: Mesh) -> bool:
    """Whether its cells have all nodes of their degree, unlike serendipity ones. Not collective."""
    cmap = compat.coordinate_map(domain)
    return cmap.dim == num_nodes(domain.basix_cell(), cmap.degree)


def coordinate_basis(domain: Mesh) -> basix.finite_element.FiniteElement:
    """The scalar element of a mesh's geometry."""
    if not has_lagrange_cells(domain):
        return domain.ufl_domain().ufl_coordinate_element().basix_element
    cmap = compat.coordinate_map(domain)
    variant = basix.LagrangeVariant(cmap.variant)
    return basix.create_element(basix.ElementFamily.P, domain.basix_cell(), cmap.degree, variant)
