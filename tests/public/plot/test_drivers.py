"""Drawing where the system has no OpenGL driver, on which VTK would crash."""

import sys
from pathlib import Path

import matplotlib.image
import pytest

from helpers.programs import run

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="others always have a driver")

SCRIPT = """
from mpi4py import MPI
from dolfinx import fem, mesh
from dolfinx_oaw import plot
u = fem.Function(fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 2, 2), ("P", 1)))
u.interpolate(lambda x: x[0])
plot.field(u, "u.png")
"""


@pytest.mark.parametrize("display", [{}, {"DISPLAY": "/no such server:0"}], ids=["none", "gone"])
def test_with_no_driver_an_error_says_what_to_install(tmp_path, display):
    hidden = {
        "__EGL_VENDOR_LIBRARY_FILENAMES": "",
        "VTK_DEFAULT_OPENGL_WINDOW": "vtkEGLRenderWindow",
    }
    errors = run(tmp_path, sys.executable, "-c", SCRIPT, succeeds=False, **hidden, **display)
    assert "RuntimeError: PyVista cannot draw" in errors
    assert "mesalib" in errors
    assert list(tmp_path.iterdir()) == []


@pytest.mark.skipif(not Path(sys.prefix, "share/glvnd").exists(), reason="no Mesa of conda's")
def test_the_mesa_of_conda_draws_and_shares_no_cache_with_another(tmp_path):
    folders = dict.fromkeys(["__EGL_VENDOR_LIBRARY_DIRS", "MESA_SHADER_CACHE_DIR"], str(tmp_path))
    run(tmp_path, sys.executable, "-c", SCRIPT, **folders)
    assert [each.name for each in tmp_path.iterdir()] == ["u.png"]
    assert matplotlib.image.imread(tmp_path / "u.png")[..., :3].std() > 0.1
