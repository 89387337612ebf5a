"""The problems that the benchmarks run, by name."""

from mpi4py import MPI

import numpy as np
import prelude  # noqa: F401
from dolfinx import mesh
from dolfinx.io.gmsh import MeshData

import dolfinx_oaw as oaw
from dolfinx_oaw import maxwell

from problems import geometries, models
from problems.versions import cell_nodes

GUIDE_K0 = maxwell.wavenumber(10e9)


def jittered_l_bend(size: float) -> MeshData:
    """With its inner vertices moved, and its vertices and cells in random order."""
    plain, rng = geometries.bend("L", size, MPI.COMM_SELF), np.random.default_rng(0)
    x, cells = plain.mesh.geometry.x[:, :2].copy(), cell_nodes(plain.mesh)
    moves = rng.uniform(-0.2 * size, 0.2 * size, x.shape)
    moves[mesh.entities_to_geometry(plain.mesh, 1, plain.facet_tags.indices)] = 0
    numbers = rng.permutation(len(x))
    x[numbers] = x + moves
    cells = rng.permuted(rng.permutation(numbers[cells]), axis=1)
    if MPI.COMM_WORLD.rank:
        cells, x = cells[:0], x[:0]
    element = plain.mesh.ufl_domain().ufl_coordinate_element()
    domain = mesh.create_mesh(MPI.COMM_WORLD, cells, element, x)
    domain.topology.create_connectivity(1, 2)
    facets = mesh.exterior_facet_indices(domain.topology)
    x, y, _ = mesh.compute_midpoints(domain, 1, facets).T
    sides = np.select([np.isclose(x, -2), np.isclose(y, 3)], [1, 2], 3).astype(np.int32)
    tags = mesh.meshtags(domain, 1, facets, sides)
    return plain._replace(mesh=domain, cell_tags=None, facet_tags=tags)


def refined_by_dolfinx(coarse: MeshData, levels: int) -> MeshData:
    """The finest mesh and its facet tags, as a user with no hierarchy gets them."""
    domain, tags = coarse.mesh, coarse.facet_tags
    for _ in range(levels - 1):
        domain.topology.create_entities(1)
        option = mesh.RefinementOption.parent_cell_and_facet
        domain, cells, facets = mesh.refine(domain, partitioner=None, option=option)
        domain.topology.create_connectivity(1, 2)
        tags = mesh.transfer_meshtag(tags, domain, cells, facets)
    return coarse._replace(mesh=domain, cell_tags=None, facet_tags=tags)


def coarse_mesh(name: str, size: float) -> MeshData:
    if name == "L-jittered":
        return jittered_l_bend(size)
    if name == "guide":
        return geometries.guide(size)
    if name.startswith("mpsi"):
        return geometries.mpsi(segments=int(name.removeprefix("mpsi")), size=size)
    return geometries.bend(name[0], size)


def create_model(name: str, hierarchy: oaw.MeshHierarchy, degree: int = 1) -> models.Model:
    """L, L-jittered, U, guide, mpsi8 (with 8 edges a pore), or L-current (with a smooth one)."""
    if name.startswith("mpsi"):
        return models.mpsi(hierarchy)
    model = models.waveguide(hierarchy, GUIDE_K0 if name == "guide" else geometries.BETA, degree)
    if name.endswith("current"):
        model.L = models.smooth_current(model.L.arguments()[0])
    return model


def build(name: str, size: float, levels: int, degree: int = 1) -> models.Model:
    return create_model(name, oaw.MeshHierarchy(coarse_mesh(name, size), levels), degree)


def graded_u_bend(size: float, uniform: int, levels: int) -> models.Model:
    """Some uniform levels, and the rest refined around the two inner corners."""
    hierarchy = oaw.MeshHierarchy(geometries.bend("U", size), uniform)
    for j in range(uniform - 1, levels - 1):
        geometry = hierarchy.meshes[-1].geometry
        x, y, _ = geometry.x.T
        near = np.minimum(np.hypot(x, y - 1), np.hypot(x, y - 2)) < 2 * size / 2**j
        hierarchy.refine(np.flatnonzero(near[cell_nodes(hierarchy.meshes[-1])].any(axis=1)))
    return models.waveguide(hierarchy)
