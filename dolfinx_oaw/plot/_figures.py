"""What the pictures show."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_oaw._base.arguments import check_level
from dolfinx_oaw._base.environment import import_extra
from dolfinx_oaw._meshes.hierarchy import MeshHierarchy, core
from dolfinx_oaw._output.files import PathLike
from dolfinx_oaw._output.sampling import Samples, named_fields
from dolfinx_oaw._problems.problem import MultiscaleProblem
from dolfinx_oaw._problems.solution import MultiscaleSolution
from dolfinx_oaw._problems.spaces import SpaceHierarchy, levels_of
from dolfinx_oaw._spaces.coarsening.level import GraphLevel
from dolfinx_oaw.plot._drawing import Panel, draw
from dolfinx_oaw.plot._quantities import scalars
from dolfinx_oaw.plot._views import Direction, View, view_of


def _grid(samples: Samples) -> Any:
    pyvista = import_extra("pyvista", "plot")
    counts = np.full((len(samples.cells), 1), samples.cells.shape[1])
    cells = np.hstack([counts, samples.cells]).ravel()
    return pyvista.UnstructuredGrid(cells, samples.types.astype(np.uint8), samples.points)


def _slice(grid: Any, view: View) -> Any:
    """PyVista's own joins points that coincide, which would smear a jump over whole cells."""
    if "values" not in grid.point_data:
        # A mesh needs them joined, or the cut through a cell falls into triangles.
        return grid.slice(normal=view.normal, origin=view.origin)
    model = import_extra("vtkmodules.vtkCommonDataModel", "plot")
    plane, cutter = model.vtkPlane(), import_extra("vtkmodules.vtkFiltersCore", "plot").vtkCutter()
    plane.SetOrigin(*view.origin)
    plane.SetNormal(*view.normal)
    cutter.SetInputData(grid)
    cutter.SetCutFunction(plane)
    cutter.SetLocator(model.vtkNonMergingPointLocator())
    cutter.GenerateTrianglesOff()
    cutter.Update()
    return import_extra("pyvista", "plot").wrap(cutter.GetOutput())


def _surfaces(mesh: Mesh, grid: Any, view: View) -> list[Any]:
    """On rank 0, the cells of each rank; in a solid, their slice."""
    if grid.n_cells and mesh.topology.dim == 3:
        grid = _slice(grid, view)
    return mesh.comm.gather(grid if grid.n_cells else None)


def _field_panel(
    title: str, function: fem.Function, view: View, part: str | None, component: int | None
) -> Panel:
    mesh = function.function_space.mesh
    samples = Samples(mesh, [function])
    values, quantity = scalars(function, samples.values(function), part, component)
    if (grid := _grid(samples)).n_cells:
        grid.point_data["values"] = values
    surfaces = _surfaces(mesh, grid, view)
    return Panel(title, surfaces, view.normal, view.is_curved, quantity, has_outline=view.is_curved)


def panels(
    fields: Mapping[str, fem.Function],
    path: PathLike | None = None,
    *,
    part: str | None = None,
    component: int | None = None,
    normal: Direction = None,
    origin: Sequence[float] | None = None,
    columns: int | None = None,
) -> None:
    """Draw several fields side by side, each on its own colour scale.

    A scale ends below the very highest values, so that a singular corner does not hide the rest.

    Args:
        fields: The fields by title.
        path: The image file.
        part: ``"abs"``, ``"real"`` or ``"imag"``. By default a real field keeps its sign, also in
            a complex build, and a complex one is drawn by its magnitude.
        component: One Cartesian component of a vector, or of a tensor row by row. By default the
            length, or the Frobenius norm.
        normal: In 3D, the normal of the slice: ``"x"``, ``"y"``, ``"z"`` or a vector. By default
            the direction in which the mesh is thinnest. A curved surface is seen whole from this
            direction, by default at a slant, and a flat one always from the front.
        origin: In 3D, a point of the slice; by default the centre.
        columns: The number of panels in a row.
    """
    drawn = []
    for title, function in named_fields(fields).items():
        mesh = function.function_space.mesh
        drawn.append(_field_panel(title, function, view_of(mesh, normal, origin), part, component))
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
    solution: MultiscaleSolution,
    path: PathLike | None = None,
    j: int = -1,
    *,
    part: str | None = None,
    component: int | None = None,
    normal: Direction = None,
    origin: Sequence[float] | None = None,
    columns: int | None = None,
) -> None:
    """Draw the norm of detail j on each cell. The options are those of ``panels``."""
    norms = solution.indicators(j)
    mesh = norms.function_space.mesh
    panel = _field_panel("Indicators", norms, view_of(mesh, normal, origin), part, component)
    draw(mesh.comm, [replace(panel, quantity="L2 norm of the detail on each cell")], path, columns)


def _mesh_panel(mesh: Mesh, title: str, view: View) -> Panel:
    grid, cells = _grid(Samples(mesh)), mesh.topology.index_map(mesh.topology.dim).size_global
    surfaces = _surfaces(mesh, grid.linear_copy() if grid.n_cells else grid, view)
    return Panel(f"{title}: {cells:,} cells", surfaces, view.normal, view.is_curved)


def _graph_panel(level: GraphLevel, title: str, view: View) -> Panel:
    """The edges; in 3D, those of the layer of vertices just above the slice."""
    graph = level.graph
    ends = graph.ends
    if level.dimension == 3:
        above = ((graph.x - view.origin) @ view.normal > 0)[ends]
        near = graph.halo.extend(graph.sum_around(above[:, 0] != above[:, 1]) > 0)
        ends = ends[near[ends].all(axis=1) & above.all(axis=1)]
    surface = None
    if len(ends):
        lines = import_extra("pyvista", "plot").line_segments_from_points(graph.x[ends.ravel()])
        surface = lines.cast_to_unstructured_grid()
        surface.clear_data()
    title = f"{title}: {graph.vertices.total:,} vertices"
    return Panel(title, graph.edges.comm.gather(surface) or [], view.normal, view.is_curved)


def levels(
    hierarchy: MeshHierarchy | SpaceHierarchy | MultiscaleProblem,
    path: PathLike | None = None,
    *,
    which: Sequence[int] | None = None,
    normal: Direction = None,
    origin: Sequence[float] | None = None,
    columns: int | None = None,
) -> None:
    """Draw the mesh of each level, or of those in ``which``. The rest is as in ``panels``.

    Given a problem or its spaces, this also draws the edges of coarsened levels.
    """
    source = hierarchy.spaces if isinstance(hierarchy, MultiscaleProblem) else hierarchy
    shapes: list[Mesh | GraphLevel]
    if isinstance(source, SpaceHierarchy):
        every = levels_of(source)
        shapes = [each if isinstance(each, GraphLevel) else each.mesh for each in every]
        titles, comm = [f"Level {j}, {each.name}" for j, each in enumerate(every)], every.comm
    elif isinstance(source, MeshHierarchy):
        shapes, comm = list(source.meshes), core(source).comm
        titles = [f"Level {j}" for j in range(len(shapes))]
    else:
        raise TypeError(
            f"Expected a MeshHierarchy, a problem or its spaces, not {type(source).__name__}."
        )
    drawn, view = [], view_of(shapes[-1], normal, origin)
    for j in range(len(shapes)) if which is None else which:
        shape, title = shapes[check_level(j, len(shapes))], titles[j]
        create = _graph_panel if isinstance(shape, GraphLevel) else _mesh_panel
        drawn.append(create(shape, title, view))
    draw(comm, drawn, path, columns)
