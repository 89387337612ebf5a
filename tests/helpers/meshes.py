"""Small meshes that are shuffled, bent or graded."""

import xml.etree.ElementTree as ET
from itertools import permutations
from pathlib import Path
from tempfile import TemporaryDirectory

from mpi4py import MPI

import basix.ufl
import gmsh
import numpy as np
import pytest
from dolfinx import fem, graph, mesh
from dolfinx.io import XDMFFile

import dolfinx_oaw as oaw

from helpers.settings import COMM
from problems import geometries
from problems.versions import cell_nodes

SIZES = {2: 12, 3: 5}


def shuffled_mesh(dim, n, seed=0, ghosted=True, comm=COMM, jitter=0.2):
    """A unit square or cube with moved vertices, and vertices and cells in random order."""
    rng = np.random.default_rng(seed)
    grid = np.indices((n + 1,) * dim).reshape(dim, -1).T
    x = (grid + jitter * rng.uniform(-1, 1, grid.shape) * (grid % n != 0)) / n
    strides = (n + 1) ** np.arange(dim)[::-1]
    origins = grid[(grid < n).all(axis=1)] @ strides
    paths = [np.cumsum([0, *strides[list(order)]]) for order in permutations(range(dim))]
    cells = (origins[:, None, None] + np.array(paths)).reshape(-1, dim + 1)
    numbers = rng.permutation(len(x))
    x[numbers] = x.copy()
    cells = rng.permuted(rng.permutation(numbers[cells]), axis=1)
    if comm.rank:
        cells, x = cells[:0], x[:0]
    element = basix.ufl.element("P", "triangle" if dim == 2 else "tetrahedron", 1, shape=(dim,))
    mode = mesh.GhostMode.shared_facet if ghosted else mesh.GhostMode.none
    return mesh.create_mesh(comm, cells, element, x, mesh.create_cell_partitioner(mode, 2))


def shuffled_boxes(dim, n, seed=0, ghosted=True, comm=COMM, jitter=0.2, order=1):
    """The same of quadrilaterals or hexahedra, each turned or mirrored at random, perhaps bent."""
    if n == 1 and comm.size > 1 and hasattr(graph, "partitioner_parmetis"):
        pytest.skip("DOLFINx cannot make a mesh of one cell with ParMETIS")
    rng, size = np.random.default_rng(seed), order * n
    name = "quadrilateral" if dim == 2 else "hexahedron"
    element = basix.ufl.element("P", name, order, basix.LagrangeVariant.equispaced, shape=(dim,))
    grid = np.indices((size + 1,) * dim).reshape(dim, -1).T
    x = (grid + jitter / order * rng.uniform(-1, 1, grid.shape) * (grid % size != 0)) / size
    origins = rng.permutation(grid[((grid < size) & (grid % order == 0)).all(axis=1)])
    local = np.rint(order * element.basix_element.points).astype(int)
    turned = [
        np.abs(local[:, rng.permutation(dim)] - order * rng.integers(0, 2, dim)) for _ in origins
    ]
    numbers = rng.permutation(len(x))
    x[numbers] = x.copy()
    cells = numbers[(origins[:, None] + np.array(turned)) @ (size + 1) ** np.arange(dim)[::-1]]
    if comm.rank:
        cells, x = cells[:0], x[:0]
    mode = mesh.GhostMode.shared_facet if ghosted else mesh.GhostMode.none
    return mesh.create_mesh(comm, cells, element, x, mesh.create_cell_partitioner(mode, 2))


def bent_simplices(dim, beyond=-1):
    straight = shuffled_mesh(dim, 2)
    element = basix.ufl.element("Lagrange", straight.basix_cell(), 2, shape=(dim,))
    V = fem.functionspace(straight, element)
    nodes, owned = V.dofmap.index_map, V.dofmap.list[: straight.topology.index_map(dim).size_local]
    cells = nodes.local_to_global(owned.ravel()).reshape(owned.shape)
    x = V.tabulate_dof_coordinates()[: nodes.size_local, :dim].copy()
    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    bent = mesh.create_mesh(straight.comm, cells, element, x, partitioner)
    x = bent.geometry.x
    x[:, :dim] += (0.05 * np.sin(4 * x[:, [1, 2, 0]]) * (x[:, :1] > beyond))[:, :dim]
    return bent


def serendipity_cube(n):
    """Bent, of hexahedra with 20 nodes, which DOLFINx makes only as it reads such a file."""
    grid = np.indices((2 * n + 1,) * 3).reshape(3, -1).T
    grid = grid[(grid % 2).sum(axis=1) < 2]
    numbers = {tuple(node): k for k, node in enumerate(grid)}
    corners, middles = [(0, 0), (2, 0), (2, 2), (0, 2)], [(1, 0), (2, 1), (1, 2), (0, 1)]
    rings = (corners, 0), (corners, 2), (middles, 0), (middles, 2), (corners, 1)
    nodes = np.array([(*node, z) for ring, z in rings for node in ring])
    cells = [[numbers[tuple(p)] for p in 2 * np.array(c) + nodes] for c in np.ndindex(n, n, n)]
    x = grid / (2 * n) + 0.1 * np.sin(1.5 / n * grid[:, [1, 2, 0]])
    root = ET.Element("Xdmf", Version="3.0")
    body = ET.SubElement(ET.SubElement(root, "Domain"), "Grid", Name="mesh")
    for tag, kind, rows in ("Topology", "Hexahedron_20", cells), ("Geometry", "XYZ", x):
        shape = " ".join(map(str, np.shape(rows)))
        parent = ET.SubElement(body, tag, {f"{tag}Type": kind})
        item = ET.SubElement(parent, "DataItem", Dimensions=shape, Format="XML")
        item.text = " ".join(map(str, np.ravel(rows)))
    with TemporaryDirectory() as folder:
        ET.ElementTree(root).write(path := Path(folder, "cells.xdmf"))
        with XDMFFile(MPI.COMM_SELF, path, "r", XDMFFile.Encoding.ASCII) as file:
            return file.read_mesh()


def refine_near(hierarchy, points, radius):
    """Split the cells with a vertex near one of the points."""
    domain, points = hierarchy.meshes[-1], np.atleast_2d(points)
    corners = domain.geometry.x[cell_nodes(domain)][:, :, None, : points.shape[1]]
    distances = np.linalg.norm(corners - points, axis=3)
    hierarchy.refine(np.flatnonzero(distances.min(axis=(1, 2)) <= radius))


def mixed_hierarchy(dim, n, seed=0, **options):
    """Three levels: a local refinement, then a uniform one."""
    hierarchy = oaw.MeshHierarchy(shuffled_mesh(dim, n, seed, **options), 1)
    refine_near(hierarchy, [1.0] + [0.0] * (dim - 1), 1e-9)
    hierarchy.refine()
    return hierarchy


def round_mesh(dim, order):
    def build():
        occ = gmsh.model.occ
        body = occ.addDisk(0, 0, 0, 1, 1) if dim == 2 else occ.addCylinder(0, 0, 0, 0, 0, 1, 1)
        occ.synchronize()
        gmsh.model.addPhysicalGroup(dim, [body], 1)
        gmsh.model.addPhysicalGroup(dim - 1, [e for _, e in gmsh.model.getEntities(dim - 1)], 1)
        gmsh.option.setNumber("Mesh.MeshSizeMin", 0.8)

    return geometries.generate(build, dim, COMM, order)


def graded(levels, n=16):
    hierarchy = oaw.MeshHierarchy(shuffled_mesh(2, n), 1)
    for j in range(levels - 1):
        refine_near(hierarchy, [1.0, 0.0], 1 / n / 2**j)
    return hierarchy


def random_mesh(dim, seed, **options):
    """Regular or jittered, graded or not, and flattened or not."""
    domain = shuffled_mesh(dim, SIZES[dim], seed, jitter=0.1 * (seed % 3), **options)
    domain.geometry.x[:] **= 1 + seed % 2
    domain.geometry.x[:, 1] *= 0.1 if seed % 7 < 2 else 1
    return domain
