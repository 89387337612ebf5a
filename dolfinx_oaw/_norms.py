"""L² norms of fields on any level."""

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_oaw._hierarchy.levels import Levels
from dolfinx_oaw._hierarchy.refinement import num_owned_cells


class Norms:
    """Compiles the norm of each level once. Collective."""

    def __init__(self, levels: Levels, jit_options: dict | None) -> None:
        self._levels = levels
        self._jit_options = jit_options
        self._forms: dict[int, tuple[fem.Function, fem.Form]] = {}

    def __call__(self, j: int, values: np.ndarray) -> float:
        """The norm of the field with these owned dofs on level j."""
        if j not in self._forms:
            u = fem.Function(self._levels.spaces[j])
            form = fem.form(ufl.inner(u, u) * ufl.dx, jit_options=self._jit_options)
            self._forms[j] = (u, form)
        u, form = self._forms[j]
        u.x.array[: len(values)] = values
        u.x.scatter_forward()
        return float(np.sqrt(abs(self._levels.comm.allreduce(fem.assemble_scalar(form)))))


def cell_squares(density: ufl.core.expr.Expr, V: fem.FunctionSpace) -> np.ndarray:
    """The integral of a real density over each owned cell of a space's mesh. Collective."""
    Q = fem.functionspace(V.mesh, ("DG", 0))
    form = fem.form(density * ufl.conj(ufl.TestFunction(Q)) * ufl.dx, dtype=PETSc.ScalarType)
    return np.abs(fem.assemble_vector(form).array[Q.dofmap.list[: num_owned_cells(V.mesh), 0]])
