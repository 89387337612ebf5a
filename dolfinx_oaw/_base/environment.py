"""Fail early, and helpfully, where DOLFINx or an optional package is missing."""

from importlib import import_module
from types import ModuleType

_GET_DOLFINX = (
    "dolfinx_oaw needs DOLFINx 0.11 with PETSc. On Linux x86-64 with Python 3.12 or later, install "
    "this package with its 'wheels' extra in a new environment: pip install '.[wheels]'. "
    "Elsewhere, use conda (conda install -c conda-forge fenics-dolfinx=0.11 'petsc=*=complex*') or "
    "the Docker image dolfinx/dolfinx:v0.11.0."
)


def load_dolfinx() -> None:
    """Import DOLFINx, after mpi4py as its binary wheels require."""
    try:
        for name in ("mpi4py.MPI", "petsc4py.PETSc"):
            import_module(name)
        version = import_module("dolfinx").__version__
    except (ImportError, RuntimeError) as error:
        raise ImportError(f"{_GET_DOLFINX} ({error})") from error
    if tuple(int(part) for part in version.split(".")[:2]) < (0, 11):
        raise ImportError(f"{_GET_DOLFINX} (found {version})")


def import_extra(name: str, extra: str) -> ModuleType:
    """An optional package, or an error that says how to get it."""
    try:
        return import_module(name)
    except ImportError as error:
        raise ImportError(
            f"This needs {name}. Install dolfinx_oaw with its '{extra}' extra. ({error})"
        ) from error
    except OSError as error:
        raise ImportError(
            f"{name} lacks a system library: {error}. On Debian or Ubuntu, run: apt-get install "
            "libglu1-mesa libgomp1 libxcursor1 libxft2 libxinerama1"
        ) from error
