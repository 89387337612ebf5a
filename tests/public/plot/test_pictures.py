"""Pictures, read back pixel by pixel."""

import matplotlib.figure
import matplotlib.image
import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem

import dolfinx_oaw as oaw
from dolfinx_oaw import plot

from helpers.fields import solve, surface
from helpers.meshes import shuffled_mesh
from helpers.settings import COMM

pytestmark = pytest.mark.parallel


def tube(x):
    return np.c_[np.cos(2 * np.pi * x[:, 0]), np.sin(2 * np.pi * x[:, 0]), 2 * x[:, 1]]


def test_the_colours_and_the_bar_of_a_tube(folder, monkeypatch):
    """From +x, y runs from left to right over the near wall, and the far wall is hidden."""
    u = fem.Function(fem.functionspace(surface(tube, 24), ("P", 1)))
    u.interpolate(lambda x: x[1] * np.sign(x[0] + 0.3))
    captions, add_text = [], pyvista.Plotter.add_text

    def spy(plotter, text, **options):
        captions.append(text)
        return add_text(plotter, text, **options)

    monkeypatch.setattr(pyvista.Plotter, "add_text", spy)
    plot.field(u, folder / "side.png", normal="x")
    image = matplotlib.image.imread(folder / "side.png")[..., :3]
    row, y = image[len(image) // 2], (2 * np.linspace(0, 1, image.shape[1]) - 1) / 0.9
    inside = abs(y) < 0.9
    assert (
        abs(row[inside] - matplotlib.colormaps["RdBu_r"]((y[inside] + 1) / 2)[:, :3]).max() < 0.06
    )
    plot.panels({"a": u, "b": u}, folder / "slant.png")
    assert (matplotlib.image.imread(folder / "slant.png")[..., :3].min(axis=2) < 0.8).mean() > 0.2
    assert COMM.bcast(captions) == ["value", "f", "value", "a", "value", "b"]


@pytest.mark.parametrize("dim", [2, 3])
def test_a_picture_shows_the_whole_field(folder, dim):
    """A ramp in x brightens from left to right, with no rank's part missing."""
    u = fem.Function(fem.functionspace(shuffled_mesh(dim, 4, jitter=0), ("P", 1)))
    u.interpolate(lambda x: x[0])
    plot.field(u, folder / "ramp.png")
    image = matplotlib.image.imread(folder / "ramp.png")[..., :3]
    height, width, _ = image.shape
    inner = image[height // 5 : -height // 5, width // 10 : -width // 10]
    x = ((np.arange(inner.shape[1]) + width // 10) / width - 0.05) / 0.9
    assert abs(inner - matplotlib.colormaps["inferno"](x)[:, :3]).max() < 0.06


@pytest.mark.parametrize("dim", [2, 3])
def test_every_kind_of_picture(folder, dim):
    hierarchy, solution = solve(dim)
    plot.components(solution, folder / "a.png", part="real", component=1, normal=(1, 1, 0))
    plot.indicators(solution, folder / "b.png")
    plot.levels(hierarchy, folder / "c.png", normal="x", origin=(0, 0, 0))
    V = solution.u.function_space
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    problem = oaw.MultiscaleProblem(ufl.inner(u, v) * ufl.dx, ufl.conj(v[0]) * ufl.dx, num_levels=3)
    plot.levels(problem, folder / "d.png")
    plot.levels(problem.spaces, folder / "e.png", which=[0])
    lines = matplotlib.image.imread(folder / "e.png")[..., :3].min(axis=2) < 0.6
    assert 5e-4 < lines[len(lines) // 5 :].mean() < 0.2
    for name in "abc":
        assert (
            matplotlib.image.imread(folder / f"{name}.png")[..., :3].min(axis=2) < 0.97
        ).mean() > 0.2


def test_no_display_never_blocks(monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    with pytest.warns(UserWarning, match="no display"):
        plot.field(solve(2)[1].u)


def test_modes_and_bands(folder, monkeypatch):
    V = fem.functionspace(shuffled_mesh(2, 4), ("P", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, m = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.inner(u, v) * ufl.dx
    modes, figures = oaw.MultiscaleEigenproblem(a + m, m).solve(2), []
    plot.modes(modes, folder / "modes.png")
    assert matplotlib.image.imread(folder / "modes.png")[..., :3].std() > 0.1

    save = matplotlib.figure.Figure.savefig
    monkeypatch.setattr(
        matplotlib.figure.Figure, "savefig", lambda f, p: (figures.append(f), save(f, p))
    )
    path, series = [(0, 0), (3, 0), (3, 4)], {"own": [modes] * 3, "rows": [[5, 1], [2, 4], [3, 7]]}
    plot.bands(path, series, folder / "bands.png", points={0: "Γ", -1: "M"})
    assert (folder / "bands.png").exists()
    for axes in (figure.axes[0] for figure in figures):
        assert axes.get_xticks().tolist() == [0, 7]
        assert axes.lines[1].get_ydata() == pytest.approx(np.sqrt(modes.values[1]))
        assert axes.lines[3].get_xydata().tolist() == [[0, 5], [3, 4], [7, 7]]
        assert len(axes.patches) == 2
    with pytest.raises(ValueError, match="each of the 3 wavevectors"):
        plot.bands(path, [modes], folder / "bands.png")
    with pytest.raises(TypeError, match="Modes or Resonances"):
        plot.modes(modes.functions)
