"""The contents of XDMF files, as DOLFINx and meshio write them.

DOLFINx's own reader must be told the name of each grid, and that of its wheels cannot read the
compressed data that meshio writes. h5py's library clashes with DOLFINx's; pyfive needs none.
"""

from dataclasses import dataclass
from math import comb
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pyfive
from dolfinx.io.gmsh import cell_perm_array
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import CellType
from scipy.spatial import KDTree

from dolfinx_oaw._hierarchy.checks import ONE_CELL_TYPE
from dolfinx_oaw._hierarchy.groups import plain_name
from dolfinx_oaw.io._contents import Block, Contents

_DIMENSIONS = {
    "polyvertex": 0,
    "polyline": 1,
    "edge": 1,
    "triangle": 2,
    "quadrilateral": 2,
    "tetrahedron": 3,
    "hexahedron": 3,
}
# What meshio stores beside the groups of a gmsh file.
_NOT_GROUPS = ("gmsh:geometrical", "gmsh:bounding_entities")


@dataclass
class _Grid:
    path: Path
    kind: str
    dim: int
    nodes: np.ndarray
    points: np.ndarray | None
    """None if it shares those of the mesh."""
    tags: dict[str, np.ndarray]


def _data(parent: ElementTree.Element | None, path: Path) -> np.ndarray | None:
    item = None if parent is None else parent.find("DataItem")
    if item is None:
        return None
    text, shape = (item.text or "").strip(), tuple(map(int, item.get("Dimensions", "-1").split()))
    if item.get("Format", "XML") == "XML":
        return np.array(text.split(), float).reshape(shape)
    name, _, dataset = text.rpartition(":")
    if item.get("Format") != "HDF":
        raise ValueError(f"data in the format {item.get('Format')}, not HDF or XML")
    if not (heavy := path.parent / name).is_file():
        raise FileNotFoundError(f"{path} keeps its data in {heavy}, which is missing.")
    try:
        with pyfive.File(str(heavy)) as file:
            return np.array(file[dataset][...]).reshape(shape)
    except Exception as error:  # a damaged file can fail in any way
        raise ValueError(f"{heavy.name}: {error}") from None


def _grid(element: ElementTree.Element, path: Path) -> _Grid:
    topology = element.findall("Topology")[0]
    kind = topology.get("TopologyType") or topology.get("Type", "")
    name = kind.casefold().partition("_")[0]
    if (dim := _DIMENSIONS.get(name)) is None:
        raise ValueError(
            f"{path} has a grid of the type {kind}. Write the cells alone, and any facets to a "
            f"grid or file of their own. {ONE_CELL_TYPE}"
        )
    try:
        if (nodes := _data(topology, path)) is None:
            raise ValueError("a topology without data")
        grid = _Grid(
            path, name, dim, nodes.astype(np.int64), _data(element.find("Geometry"), path), {}
        )
        for attribute in element.iterfind("Attribute[@Center='Cell']"):
            name, values = attribute.get("Name", ""), _data(attribute, path)
            is_scalar = values is not None and values.size == len(nodes)
            if is_scalar and name not in _NOT_GROUPS and not np.any(np.asarray(values) % 1):
                grid.tags[name] = np.ravel(np.asarray(values))
    except ValueError as error:
        raise ValueError(f"{path} is damaged ({error}). Write it again.") from None
    if grid.points is not None:
        grid.points = np.pad(grid.points.astype(float), [(0, 0), (0, 3 - grid.points.shape[1])])
    return grid


def _grids(path: Path) -> list[_Grid]:
    """Those of a file's top level, where meshes and tags are."""
    try:
        root = ElementTree.parse(path).getroot()
    except OSError as error:
        raise type(error)(f"Cannot read the mesh file {path}: {error.strerror}.") from None
    except ElementTree.ParseError as error:
        raise ValueError(f"{path} is truncated, or no XDMF file: {error}.") from None
    return [_grid(element, path) for element in root.iterfind("Domain/Grid[Topology]")]


def _blocks(grid: _Grid, points: np.ndarray, values: np.ndarray | None) -> list[Block]:
    """A grid's elements on the mesh's points: all of them, or those of each tag."""
    nodes, dim, order, name = grid.nodes, grid.dim, 1, "edge"
    if grid.points is not None and not np.array_equal(grid.points, points):
        distances, nearest = KDTree(points).query(grid.points)
        if distances[nodes].max(initial=0) > 1e-7 * np.ptp(points):
            raise ValueError(f"The tags of {grid.path} belong to another mesh.")
        nodes = nearest[nodes]
    if dim > 1:
        cell, size, name = CellType[grid.kind], nodes.shape[1], grid.kind
        is_simplex = name in ("triangle", "tetrahedron")
        counts = [comb(p + dim, dim) if is_simplex else (p + 1) ** dim for p in range(size)]
        order = int(np.searchsorted(counts, size))
        if counts[order] == size:
            nodes = nodes[:, cell_perm_vtk(cell, size)][:, np.argsort(cell_perm_array(cell, size))]
    if values is None:
        return [Block(dim, order, name, nodes, [])]
    # Legacy DOLFIN marks what has no tag with the largest integer.
    tags = np.unique(values[np.abs(values) < 2**31 - 1])
    return [Block(dim, order, name, nodes[values == tag], [int(tag)]) for tag in tags]


def read_xdmf(paths: list[Path], ignore: list[object]) -> tuple[Contents, list[object]]:
    """The mesh of the first file with the tags of all, and what is left to ignore."""
    grids = [grid for path in paths for grid in _grids(path)]
    own = [grid for grid in grids if grid.path == paths[0] and grid.points is not None]
    mesh = max(own, key=lambda grid: grid.dim, default=None)
    if mesh is None or mesh.points is None or mesh.dim < 2:
        raise ValueError(
            f"{paths[0]} has no mesh of triangles, quadrilaterals, tetrahedra or hexahedra."
        )
    names = {plain_name(name) for grid in grids for name in grid.tags}
    skipped = [each for each in ignore if isinstance(each, str) and plain_name(each) in names]
    blocks = _blocks(mesh, mesh.points, None)
    for dim in mesh.dim, mesh.dim - 1:
        sets = [
            (grid, name)
            for grid in grids
            for name in grid.tags
            if grid.dim == dim and plain_name(name) not in map(plain_name, skipped)
        ]
        if len(sets) > 1:
            found = [name for _, name in sets]
            raise ValueError(
                f"{paths[0]} has several sets of tags in dimension {dim}: {found}. Skip all but "
                f"one, as with ignore={found[1:]}."
            )
        for grid, name in sets:
            blocks += _blocks(grid, mesh.points, grid.tags[name])
    contents = Contents(np.arange(len(mesh.points)), mesh.points, blocks, {})
    return contents, [each for each in ignore if each not in skipped]
