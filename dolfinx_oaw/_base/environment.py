"""Fail early, and helpfully, where DOLFINx, Numba's compiler or an optional package is missing."""

import sys
import warnings
from importlib import import_module
from types import ModuleType

_OLDEST, _NEWEST = (0, 10), (0, 11)
_GET_DOLFINX = (
    "dolfinx_oaw needs DOLFINx 0.10 or 0.11 with PETSc, and for Maxwell a complex build. Install "
    "conda-forge's: conda install -c conda-forge 'fenics-dolfinx>=0.10,<0.12' 'petsc=*=complex*' "
    "slepc4py. Without conda, on Linux x86-64 with Python 3.12 or later, install this package with "
    "its 'wheels' extra in a new environment: pip install '.[wheels]'."
)


def _check_jit() -> None:
    if import_module("numba").config.DISABLE_JIT:
        raise ImportError(
            "Numba's compiler is turned off, by NUMBA_DISABLE_JIT or .numba_config.yaml, and the "
            "loops of dolfinx_oaw cannot run as Python. Unset NUMBA_DISABLE_JIT, or set it to 0."
        )


def load_dolfinx() -> None:
    """Import DOLFINx, after mpi4py as its binary wheels require, and check Numba."""
    try:
        for name in ("mpi4py.MPI", "petsc4py.PETSc"):
            import_module(name)
        version = import_module("dolfinx").__version__
    except (ImportError, RuntimeError) as error:
        raise ImportError(f"{_GET_DOLFINX} ({error})") from error
    series = tuple(int(part) for part in version.split(".")[:2])
    if series < _OLDEST:
        raise ImportError(f"{_GET_DOLFINX} (found {version})")
    if series > _NEWEST:
        warnings.warn(
            f"dolfinx_oaw is tested with DOLFINx 0.10 and 0.11 only, and this is {version}. Run "
            "its tests with 'make test' before you rely on it, or install 0.11.",
            stacklevel=3,
        )
    _check_jit()


def in_notebook() -> bool:
    """Whether this is a Jupyter kernel."""
    return "ipykernel" in sys.modules


def import_slepc() -> ModuleType:
    """SLEPc, which only numerical modes need."""
    try:
        return import_module("slepc4py.SLEPc")
    except ImportError as error:
        raise ImportError(
            "The modes of a wave port need slepc4py, built for this PETSc. The wheels and the "
            f"Docker image have it; with conda, install slepc4py. ({error})"
        ) from error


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
