"""Whether VTK can draw here. With no OpenGL driver it crashes, so another process tries first."""

import os
import subprocess
import sys
from functools import cache
from pathlib import Path

from dolfinx_oaw._base.environment import import_extra

_TRIAL = """
import resource
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
import vtkmodules.vtkRenderingOpenGL2
from vtkmodules.vtkRenderingCore import vtkRenderWindow
window = vtkRenderWindow()
window.SetOffScreenRendering(True)
window.Render()
"""
_DRIVERS = "__EGL_VENDOR_LIBRARY_DIRS"


def has_display() -> bool:
    """Whether a window can be asked for."""
    return sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY")))


def _draws(**variables: str) -> bool:
    """Whether VTK does, with these changes to the environment."""
    # The script may have changed its path, and the working folder must not shadow a module.
    changed = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))} | variables
    command = [sys.executable, "-P", "-c", _TRIAL]
    trial = subprocess.run(command, env=changed, stdin=subprocess.DEVNULL, capture_output=True)
    return trial.returncode == 0


@cache
def find_driver() -> None:
    """Leave VTK with an OpenGL driver, or say how to get one. Not collective."""
    import_extra("pyvista", "plot")
    # conda-forge's Mesa registers itself here, where conda-forge's EGL does not look.
    own = Path(sys.base_prefix, "share/glvnd/egl_vendor.d")
    if own.is_dir():
        # It would share its cache with the system's Mesa. Each version gives the index its own
        # size, which kills any process that has mapped a larger one.
        os.environ.setdefault("MESA_SHADER_CACHE_DISABLE", "true")
    if sys.platform != "linux" or _draws():
        return
    if own.is_dir() and _draws(**{_DRIVERS: str(own)}):
        os.environ[_DRIVERS] = str(own)
        return
    raise RuntimeError(
        "PyVista cannot draw: it finds neither a display with OpenGL nor an EGL driver. With "
        "conda, run: conda install -c conda-forge mesalib. On Debian or Ubuntu, run: apt-get "
        "install libegl1 libgl1-mesa-dri. Without those, io.write_vtu saves fields for ParaView."
    )
