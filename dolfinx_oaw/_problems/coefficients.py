"""The components of a solution in their own bases."""

import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_oaw._base.mpi import on_any_rank
from dolfinx_oaw._linalg.halo import Partition
from dolfinx_oaw._linalg.least_squares import combination
from dolfinx_oaw._linalg.shells import as_vector
from dolfinx_oaw._spaces.levels import Levels
from dolfinx_oaw._wavelets.scheme import Scheme

# A component, with its coefficients if the scheme has solved for them.
Known = tuple[fem.Function, np.ndarray | None]


class Coefficients(Sequence[PETSc.Vec]):
    """A vector for each component in a solution's list. Reading one is collective, and copies it.

    A scheme that never solves for them finds them from the component when they are read. A
    solution must not keep the levels' matrices alive for that, so those are built again if need be.
    """

    def __init__(self, scheme: Scheme, components: list[Known]) -> None:
        self._name, self._comm = scheme.name, scheme.levels.comm
        self._borrowed, self._recipe = weakref.ref(scheme.levels), scheme.levels.recipe()
        self._components = components

    def __len__(self) -> int:
        return len(self._components)

    def __getitem__(self, k: Any) -> Any:
        if isinstance(k, slice):
            return [self[i] for i in range(len(self))[k]]
        if not -len(self) <= k < len(self):
            raise IndexError(f"There is no component {k}: the solution has {len(self)} so far.")
        component, values = self._components[k]
        if values is None:
            levels = self._borrowed()
            if on_any_rank(self._comm, levels is None) or levels is None:
                levels = self._recipe()
            values = _analyse(levels, self._name, k % len(self), component)
        return as_vector(Partition(self._comm, len(values)), values.copy())


def _analyse(levels: Levels, scheme: str, k: int, component: fem.Function) -> np.ndarray:
    """Take a component to its own level as the scheme keeps it, and a detail on to its wavelets."""
    x, finer = component.x.array[: len(levels.free[-1])], range(levels.finest - 1, k - 1, -1)
    if scheme == "galerkin":
        for j in finer:
            x = levels.full_interpolation(j).apply(x)
        x = x[levels.free[k]]
    else:
        x = x[levels.free[-1]]
        for j in finer:
            x = (levels.restriction if scheme == "moment" else levels.interpolation)(j).apply(x)
    if k == 0:
        return x
    # The galerkin scheme's wavelets add to these only a coarse function, which is orthogonal.
    return combination(levels.kernel(k - 1, of_interpolation=scheme == "interpolation"), x)
