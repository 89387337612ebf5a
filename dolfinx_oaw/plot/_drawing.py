"""Rendering on rank 0, with or without a display."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_oaw._base.arguments import check_integer
from dolfinx_oaw._base.environment import import_extra, in_notebook
from dolfinx_oaw._base.messages import warn
from dolfinx_oaw._base.mpi import shared_errors
from dolfinx_oaw._output.files import PathLike, replacing
from dolfinx_oaw.plot._opengl import find_driver, has_display

_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp")
# PyVista's defaults for a notebook, in newer and older versions.
_BY_TRAME = (None, "trame")
# The pixels above a picture for its title, and below it for the colour bar and the bar's title.
_ABOVE, _BELOW = 56, 92


@dataclass
class Panel:
    """A title, each rank's surface (on rank 0), and the direction to look from."""

    title: str
    surfaces: list[Any]
    normal: np.ndarray
    is_upright: bool = False
    """Whether z points up in a side view, in place of the shorter side."""
    quantity: str = ""
    """What the colours show."""
    has_outline: bool = False
    """Whether rims and creases are drawn, without which a shape in space looks flat."""


def _frame(
    surface: Any, normal: np.ndarray, is_upright: bool
) -> tuple[np.ndarray, np.ndarray, float, float]:
    """The centre, upward direction, width and height of a surface seen along a normal."""
    if abs(normal[2]) > 0.9:
        up = np.array([0.0, 1.0, 0.0])
    else:
        across = np.flatnonzero(np.abs(normal) < 0.9)
        up = np.eye(3)[across[np.argmin(np.ptp(surface.points, axis=0)[across])]]
        up = np.eye(3)[2] if is_upright else up
    up = up - (up @ normal) * normal
    up /= np.linalg.norm(up)
    axes = np.array([np.cross(up, normal), up, normal])
    local = surface.points @ axes.T
    width, height, _ = np.ptp(local, axis=0)
    return (local.min(axis=0) + local.max(axis=0)) / 2 @ axes, up, width, height


def _add_outline(plotter: Any, surface: Any) -> None:
    if surface.get_cell(0).dimension < 2:
        return
    triangles = surface.cast_to_unstructured_grid().triangulate()
    sheet = import_extra("pyvista", "plot").PolyData(triangles.points, triangles.cells)
    joined = sheet.clean(tolerance=1e-7 * surface.length)
    # Neighbours that face opposite ways would pass for a crease.
    edges = joined.compute_normals().extract_feature_edges(50, manifold_edges=False)
    if edges.n_cells:
        plotter.add_mesh(edges, color="gray", line_width=3, lighting=False)


def _add_caption(plotter: Any, text: str, place: float, size: int) -> None:
    # VTK would take the bars of |E| for the borders of a table's columns, and drop them.
    text = text if "$" in text else text.replace("|", r"$\vert$")
    caption = plotter.add_text(
        text, position=(0.5, place), font_size=size, color="black", viewport=True
    )
    caption.GetTextProperty().SetJustificationToCentered()


def _add_surface(plotter: Any, surface: Any, quantity: str, number: int, height: int) -> None:
    if "values" not in surface.point_data:
        is_graph = surface.get_cell(0).dimension == 1
        plotter.add_mesh(
            surface,
            color="#23395d" if is_graph else "#f2f5fa",
            show_edges=True,
            edge_color="#23395d",
            lighting=False,
        )
        return
    values = surface.point_data["values"]
    top = np.percentile(np.abs(values), 99.9) or np.abs(values).max() or 1.0
    signed = values.min() < -1e-3 * top
    bar = {
        "title": " " * (number + 1),  # PyVista shares a bar between meshes of one title
        "n_labels": 3,
        "fmt": "%.3g",
        "label_font_size": 18,
        "color": "black",
        "position_x": 0.2,
        "position_y": 36 / height,
        "width": 0.6,
        "height": 44 / height,
    }
    plotter.add_mesh(
        surface,
        scalars="values",
        cmap="RdBu_r" if signed else "inferno",
        clim=(-top if signed else 0, top),
        lighting=False,
        line_width=12,
        scalar_bar_args=bar,
    )
    # VTK would print a title of the bar's own across its numbers.
    _add_caption(plotter, quantity, 8 / height, 9)


def _compose(panels: list[Panel], columns: int | None, off_screen: bool) -> Any:
    pyvista = import_extra("pyvista", "plot")
    surfaces = []
    for panel in panels:
        pieces = [piece for piece in panel.surfaces if piece is not None and piece.n_cells]
        if not pieces:
            raise ValueError("The slice misses the mesh. Choose another origin or normal.")
        surfaces.append(pyvista.merge(pieces, merge_points=False))
    frames = [_frame(s, p.normal, p.is_upright) for s, p in zip(surfaces, panels, strict=True)]
    aspect = float(np.clip(frames[0][2] / max(frames[0][3], 1e-300), 0.7, 2.5))
    columns = columns or (2 if len(panels) == 4 or aspect > 1.6 else 3 if len(panels) < 10 else 4)
    columns = min(columns, len(panels))
    rows = -(-len(panels) // columns)
    width = min(1800 // columns, 900)
    picture = round(0.9 * width / aspect)
    height = _ABOVE + picture + _BELOW
    plotter = pyvista.Plotter(
        shape=(rows, columns),
        window_size=[width * columns, height * rows],
        off_screen=off_screen,
        border=False,
    )
    plotter.set_background("white")
    for number, (panel, surface) in enumerate(zip(panels, surfaces, strict=True)):
        centre, up, across, tall = frames[number]
        plotter.subplot(*divmod(number, columns))
        _add_surface(plotter, surface, panel.quantity, number, height)
        if panel.has_outline:
            _add_outline(plotter, surface)
        _add_caption(plotter, panel.title, 1 - 0.8 * _ABOVE / height, 12)
        pixel = max(tall / picture, across / (0.9 * width))
        centre = centre - (_BELOW - _ABOVE) / 2 * pixel * up
        plotter.enable_parallel_projection()
        plotter.camera_position = [centre + 2 * surface.length * panel.normal, centre, up]
        plotter.camera.parallel_scale = pixel * height / 2
        plotter.reset_camera_clipping_range()
    return plotter


def _save(panels: list[Panel], columns: int | None, path: Path) -> None:
    find_driver()
    # VTK warns that there is no X server before it turns to EGL.
    with import_extra("pyvista", "plot").vtk_verbosity("error"):
        plotter = _compose(panels, columns, off_screen=True)
        try:
            plotter.screenshot(path)
        finally:
            plotter.close()


def _show(panels: list[Panel], columns: int | None) -> None:
    find_driver()
    pyvista = import_extra("pyvista", "plot")
    # Unless PyVista has what its interactive view needs, it warns before each still picture.
    is_still = in_notebook() and not find_spec("trame")
    backend = "static" if is_still and pyvista.global_theme.jupyter_backend in _BY_TRAME else None
    with pyvista.vtk_verbosity("error"):
        plotter = _compose(panels, columns, pyvista.OFF_SCREEN or not has_display())
        plotter.show(jupyter_backend=backend)


def deliver(
    comm: MPI.Comm, path: PathLike | None, save: Callable[[Path], None], show: Callable[[], None]
) -> None:
    """Have rank 0 save a picture, or with no path show it. Collective."""
    if path is not None:
        if Path(path).suffix.lower() not in _SUFFIXES:
            raise ValueError(f"The name {path} must end in one of {', '.join(_SUFFIXES)}.")
        with replacing(comm, path) as draft, shared_errors(comm):
            if comm.rank == 0:
                save(draft)
    elif comm.bcast(has_display() or in_notebook()):
        with shared_errors(comm):
            if comm.rank == 0:
                show()
    else:
        warn("There is no display. To see the picture, give a path.")


def draw(comm: MPI.Comm, panels: list[Panel], path: PathLike | None, columns: int | None) -> None:
    """Save the panels, or show them. Collective."""
    if columns is not None:
        check_integer("columns", columns, 1)
    deliver(comm, path, partial(_save, panels, columns), partial(_show, panels, columns))
