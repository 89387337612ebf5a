"""The scalar type that all of a user's data must have."""

import dolfinx
import numpy as np
from petsc4py import PETSc

IS_COMPLEX = bool(np.issubdtype(PETSc.ScalarType, np.complexfloating))

NEEDS_COMPLEX = (
    f"needs a complex PETSc build, and this is the real DOLFINx {dolfinx.__version__} in "
    f"{dolfinx.__path__[0]}. In DOLFINx's Docker image, run 'source dolfinx-complex-mode'; with "
    "conda, install 'petsc=*=complex*'; with pip, use the 'wheels' extra in a new environment."
)


def check_scalar_type(dtype: np.dtype, what: str) -> None:
    """Refuse data that PETSc's matrices cannot hold."""
    if np.dtype(dtype).kind == "c" and not IS_COMPLEX:
        raise TypeError(f"{what} is complex, which {NEEDS_COMPLEX}")
    if dtype != PETSc.ScalarType:
        raise TypeError(f"{what} has the type {dtype}. Create it with dolfinx.default_scalar_type.")
