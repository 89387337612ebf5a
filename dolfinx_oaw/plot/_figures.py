"""What the pictures show."""

from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_oaw._base.environment import import_extra
from dolfinx_oaw._hierarchy.coarsening.level import GraphLevel
from dolfinx_oaw._hierarchy.meshes import MeshHierarchy, core
from dolfinx_oaw._hierarchy.spaces import SpaceHierarchy, check_level, levels_of
from dolfinx_oaw._output.files import PathLike
from dolfinx_oaw._output.sampling import Samples, named_fields
from dolfinx_oaw._problems.problem import MultiscaleProblem
from dolfinx_oaw._problems.solution import MultiscaleSolution
from dolfinx_oaw.plot._drawing import Panel, draw

_Direction = str | Sequence[float] | None
_PARTS: dict[str, Any] = {"abs": np.abs, "real": np.real, "imag": np.imag}


def _grid(samples: Samples) -> Any:
    pyvista = import_extra("pyvista", "plot")
    counts = np.full((len(samples.cells), 1), samples.cells.shape[1])
    cells = np.hstack([counts, samples.cells]).ravel()
    return pyvista.UnstructuredGrid(cells, samples.types.astype(np.uint8), samples.points)


def _plane(
    mesh: Mesh, normal: _Direction, origin: Sequence[float] | None
) -> tuple[np.ndarray, np.ndarray]:
    """The normal and origin of the slice: by default halfway through the thinnest direction."""
    bounds = np.array(
        [-mesh.geometry.x.min(axis=0, initial=np.inf), mesh.geometry.x.max(axis=0, initial=-np.inf)]
    )
    mesh.comm.Allreduce(MPI.IN_PLACE, bounds, op=MPI.MAX)
    low, extent = -bounds[0], bounds.sum(axis=0)
    if mesh.geometry.dim == 2:
        normal = "z"
    elif normal is None or mesh.topology.dim == 2:
        normal = "zyx"[np.argmin(extent[::-1])]
    named = isinstance(normal, str)
    direction = np.array([normal == axis for axis in "xyz"] if named else normal, float)
    point = low + extent / 2 if origin is None else np.array(origin, float)
    if direction.shape != (3,) or point.shape != (3,) or not direction.any():
        raise ValueError("normal must be 'x', 'y', 'z' or a vector of 3, and origin a point of 3.")
    direction /= np.linalg.norm(direction)
    # A plane that lies exactly on faces, or on the boundary, would cut twice or not at all.
    inwards = 1 if direction @ (low + extent / 2 - point) >= 0 else -1
    return direction, point + inwards * 1e-6 * extent.max() * direction


def _scalars(values: np.ndarray, part: str, component: int | None) -> np.ndarray:
    if part not in _PARTS:
        raise ValueError(f"Unknown part {part!r}. Use 'abs', 'real' or 'imag'.")
    if component is not None and component not in range(values.shape[1]):
        raise ValueError(f"component must be from 0 to {values.shape[1] - 1}, not {component}.")
    chosen = _PARTS[part](values if component is None else values[:, [component]])
    return chosen[:, 0] if chosen.shape[1] == 1 else np.linalg.norm(chosen, axis=1)


def panels(
    fields: Mapping[str, fem.Function],
    path: PathLike | None = None,
    *,
    part: str = "abs",
    component: int | None = None,
    normal: _Direction = None,
    origin: Sequence[float] | None = None,
    columns: int | None = None,
) -> None:
    """Draw several fields side by side, each on its own colour scale.

    A scale ends below the very highest values, so that a singular corner does not hide the rest.

    Args:
        fields: The fields by title.
        path: The image file.
        part: ``"abs"``, ``"real"`` or ``"imag"``.
        component: One Cartesian component of a vector; by default its length.
        normal: In 3D, the normal of the slice: ``"x"``, ``"y"``, ``"z"`` or a vector. By default
            the direction in which the mesh is thinnest.
        origin: In 3D, a point of the slice; by default the centre.
        columns: The number of panels in a row.
    """
    drawn = []
    for title, function in named_fields(fields).items():
        mesh = function.function_space.mesh
        direction, point = _plane(mesh, normal, origin)
        samples = Samples.of(mesh, [function])
        grid = _grid(samples)
        scalars = _scalars(samples.values(function), part, component)
        surface = None
        if grid.n_cells:
            grid.point_data["values"] = scalars
            surface = grid.slice(normal=direction, origin=point) if mesh.topology.dim == 3 else grid
        drawn.append(Panel(title, mesh.comm.gather(surface), direction))
    draw(mesh.comm, drawn, path, columns)


def field(u: fem.Function, path: PathLike | None = None, **options: Any) -> None:
    """Draw one field. The options are those of ``panels``."""
    panels(u, path, **options)


def components(solution: MultiscaleSolution, path: PathLike | None = None, **options: Any) -> None:
    """Draw a solution, its coarse part and each detail. The options are those of ``panels``."""
    if not isinstance(solution, MultiscaleSolution):
        raise TypeError(f"Expected a MultiscaleSolution, not {type(solution).__name__}.")
    titled = {"Field (the sum)": solution.u, "Coarse part": solution.coarse}
    panels(titled | {f"Detail {j}": d for j, d in enumerate(solution.details)}, path, **options)


def indicators(
    solution: MultiscaleSolution, path: PathLike | None = None, j: int = -1, **options: Any
) -> None:
    """Draw the norm of detail j on each cell. The options are those of ``panels``."""
    panels({"Indicators": solution.indicators(j)}, path, **options)


def _mesh_panel(mesh: Mesh, title: str, direction: np.ndarray, point: np.ndarray) -> Panel:
    grid, surface = _grid(Samples.of(mesh)), None
    if grid.n_cells:
        surface = grid.linear_copy()
        if mesh.topology.dim == 3:
            surface = surface.slice(normal=direction, origin=point)
    cells = mesh.topology.index_map(mesh.topology.dim).size_global
    return Panel(f"{title}: {cells:,} cells", mesh.comm.gather(surface), direction)


def _graph_panel(level: GraphLevel, title: str, direction: np.ndarray, point: np.ndarray) -> Panel:
    """The edges; in 3D, those of the layer of vertices just above the slice."""
    graph = level.graph
    ends = graph.ends
    if level.dimension == 3:
        above = ((graph.x - point) @ direction > 0)[ends]
        near = graph.halo.extend(graph.sum_around(above[:, 0] != above[:, 1]) > 0)
        ends = ends[near[ends].all(axis=1) & above.all(axis=1)]
    surface = None
    if len(ends):
        lines = import_extra("pyvista", "plot").line_segments_from_points(graph.x[ends.ravel()])
        surface = lines.cast_to_unstructured_grid()
        surface.clear_data()
    title = f"{title}: {graph.vertices.total:,} vertices"
    return Panel(title, graph.edges.comm.gather(surface) or [], direction)


def levels(
    hierarchy: MeshHierarchy | SpaceHierarchy | MultiscaleProblem,
    path: PathLike | None = None,
    *,
    which: Sequence[int] | None = None,
    normal: _Direction = None,
    origin: Sequence[float] | None = None,
    columns: int | None = None,
) -> None:
    """Draw the mesh of each level, or of those in ``which``. The rest is as in ``panels``.

    Given a problem or its spaces, this also draws the edges of coarsened levels.
    """
    source = hierarchy.spaces if isinstance(hierarchy, MultiscaleProblem) else hierarchy
    shapes: list[Mesh | GraphLevel]
    if isinstance(source, SpaceHierarchy):
        chain = levels_of(source).chain
        shapes = [each if isinstance(each, GraphLevel) else each.mesh for each in chain.levels]
        titles, comm = (
            [f"Level {j}, {n}" for j, n in enumerate(chain.names)],
            levels_of(source).comm,
        )
    elif isinstance(source, MeshHierarchy):
        shapes, comm = list(source.meshes), core(source).comm
        titles = [f"Level {j}" for j in range(len(shapes))]
    else:
        raise TypeError(
            f"Expected a MeshHierarchy, a problem or its spaces, not {type(source).__name__}."
        )
    drawn, plane = [], _plane(shapes[-1], normal, origin)
    for j in range(len(shapes)) if which is None else which:
        shape, title = shapes[check_level(j, len(shapes))], titles[j]
        create = _graph_panel if isinstance(shape, GraphLevel) else _mesh_panel
        drawn.append(create(shape, title, *plane))
    draw(comm, drawn, path, columns)
