"""All that reaches beneath DOLFINx's public Python interface, which changes between versions."""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import cpp, fem, graph
from dolfinx.common import IndexMap
from dolfinx.mesh import CellType, Geometry, Mesh, MeshTags, Topology


def _compiled(thing: Any) -> Any:
    """The C++ object, whether or not this version of DOLFINx has wrapped it."""
    return getattr(thing, "_cpp_object", thing)


def cell_types(mesh: Mesh) -> list[CellType]:
    """The kinds of cell in a mesh."""
    return list(_compiled(mesh.topology).cell_types)


def is_domain_of(domain: ufl.Mesh, mesh: Mesh) -> bool:
    """Whether a UFL domain is that of a mesh."""
    return _compiled(domain.ufl_cargo()) is _compiled(mesh)


def are_tags_of(tags: MeshTags, mesh: Mesh) -> bool:
    """Whether tags are on a mesh's topology."""
    return _compiled(tags.topology) is _compiled(mesh.topology)


def is_subspace(V: fem.FunctionSpace) -> bool:
    """Whether a space is a view of a part of another."""
    return bool(_compiled(V).component())


def constrains(bc: fem.DirichletBC, V: fem.FunctionSpace) -> bool:
    """Whether a condition is on a space, or on a part of it."""
    return bool(_compiled(V).contains(_compiled(bc.function_space)))


def scalar_type(bc: fem.DirichletBC) -> np.dtype:
    """That of a condition's values, which only the name of its C++ class tells."""
    return np.dtype(type(_compiled(bc)).__name__.split("_")[-1])


def create_topology(
    like: Mesh, vertices: IndexMap, layout: IndexMap, cells: np.ndarray
) -> Topology:
    """One with the same kind of cell, which keeps the order of these local cells. Collective."""
    numbers = np.append(np.arange(*layout.local_range), layout.ghosts)
    links = _compiled(graph.adjacencylist(cells))
    create = type(_compiled(like.topology))
    return Topology(create(like.topology.cell_type, vertices, layout, links, numbers))


def assemble_mesh(comm: MPI.Comm, topology: Topology, geometry: Geometry, element: Any) -> Mesh:
    """A mesh that shares these parts, given UFL's element of its coordinates. Collective."""
    compiled = cpp.mesh.Mesh_float64(comm, _compiled(topology), _compiled(geometry))
    return Mesh(compiled, ufl.Mesh(element))
