"""Rendering on rank 0, with or without a display."""

import os
import sys
import warnings
from ctypes.util import find_library
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_oaw._base.environment import import_extra
from dolfinx_oaw._base.mpi import shared_errors
from dolfinx_oaw._hierarchy.checks import check_integer
from dolfinx_oaw._output.files import PathLike, replacing

_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp")
# The share of a panel's height that its title and colour bar leave for the picture.
_PICTURE = 0.74


@dataclass
class Panel:
    """A title, each rank's surface (on rank 0), and the direction to look from."""

    title: str
    surfaces: list[Any]
    normal: np.ndarray
    is_upright: bool = False
    """Whether z points up in a side view, in place of the shorter side."""


def _has_display() -> bool:
    return sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY")))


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


def _add_surface(plotter: Any, surface: Any, number: int) -> None:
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
        "position_y": 0.02,
        "width": 0.6,
        "height": 0.09,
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


def _compose(panels: list[Panel], columns: int | None, off_screen: bool) -> Any:
    pyvista = import_extra("pyvista", "plot")
    if not _has_display() and not (find_library("EGL") or find_library("OSMesa")):
        raise RuntimeError(
            "Drawing without a display needs EGL or OSMesa. On Debian or Ubuntu, run: "
            "apt-get install libegl1 libgl1-mesa-dri"
        )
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
    height = round(0.9 * width / aspect / _PICTURE)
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
        _add_surface(plotter, surface, number)
        title = plotter.add_text(
            panel.title, position=(0.5, 0.89), font_size=12, color="black", viewport=True
        )
        title.GetTextProperty().SetJustificationToCentered()
        plotter.enable_parallel_projection()
        plotter.camera_position = [centre + (across + tall) * panel.normal, centre, up]
        plotter.camera.parallel_scale = max(tall / _PICTURE, across / 0.9 * height / width) / 2
        plotter.reset_camera_clipping_range()
    return plotter


def _save(panels: list[Panel], columns: int | None, path: Path) -> None:
    # VTK warns that there is no X server before it turns to EGL.
    with import_extra("pyvista", "plot").vtk_verbosity("error"):
        plotter = _compose(panels, columns, off_screen=True)
        try:
            plotter.screenshot(path)
        finally:
            plotter.close()


def draw(comm: MPI.Comm, panels: list[Panel], path: PathLike | None, columns: int | None) -> None:
    """Save the panels, or show them. Collective."""
    if columns is not None:
        check_integer("columns", columns, 1)
    if path is not None:
        if Path(path).suffix.lower() not in _SUFFIXES:
            raise ValueError(f"The name {path} must end in one of {', '.join(_SUFFIXES)}.")
        with replacing(comm, path) as draft, shared_errors(comm):
            if comm.rank == 0:
                _save(panels, columns, draft)
    elif comm.bcast(_has_display() or "ipykernel" in sys.modules):
        with shared_errors(comm):
            if comm.rank == 0:
                off_screen = import_extra("pyvista", "plot").OFF_SCREEN or not _has_display()
                _compose(panels, columns, off_screen).show()
    else:
        warnings.warn("There is no display. To see the picture, give a path.", stacklevel=4)
