"""Fields to write and draw, and their meshes."""

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import mesh

import dolfinx_oaw as oaw

from helpers.cases import wave
from helpers.meshes import shuffled_boxes, shuffled_mesh
from helpers.settings import COMM
from problems.versions import cell_nodes

# Two axes of a plane in space.
TILTED = np.array([[2, 1, 2], [-2, 2, 1]]) / 3


def surface(place, n=2, is_oriented=False):
    """The unit square, mapped into space. On it, DOLFINx's H(div) needs cells that turn one way."""
    square = mesh.create_unit_square(MPI.COMM_SELF, n, n)
    cells, x = cell_nodes(square).astype(np.int64), place(square.geometry.x[:, :2])
    is_turned = np.linalg.det(np.diff(square.geometry.x[cells, :2], axis=1)) < 0
    cells[is_turned & is_oriented] = cells[is_turned & is_oriented, ::-1]
    if COMM.rank:
        cells, x = cells[:0], x[:0]
    return mesh.create_mesh(COMM, cells, basix.ufl.element("P", "triangle", 1, shape=(3,)), x)


DOMAINS = {
    "square": lambda: shuffled_mesh(2, 2),
    "cube": lambda: shuffled_mesh(3, 2),
    "boxes": lambda: shuffled_boxes(3, 2, jitter=0),
    "plane": lambda: surface(lambda x: x @ TILTED, is_oriented=True),
}


def linear(x, shape, domain="cube"):
    """A field of shape (point, component) that each space holds: tangential, or symmetric."""
    size = int(np.prod(shape))
    values = (1 + x @ np.sin(np.arange(3 * size)).reshape(3, size)).reshape(len(x), *shape)
    if len(shape) == 2:
        values = values + values.transpose(0, 2, 1)
    elif shape and domain == "plane":
        values = values @ TILTED.T @ TILTED
    return values.reshape(len(x), size)


def solve(dim, n=2):
    hierarchy = oaw.MeshHierarchy(shuffled_mesh(dim, n), 3 if dim == 2 else 2)
    return hierarchy, wave(hierarchy.meshes[-1]).problem(hierarchy).solve()
