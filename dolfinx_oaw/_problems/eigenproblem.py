"""An eigenvalue problem, solved level by level."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Complex

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_oaw._assembly.checks import check_eigenproblem
from dolfinx_oaw._assembly.forms import Forms
from dolfinx_oaw._assembly.inputs import Inputs
from dolfinx_oaw._base import progress
from dolfinx_oaw._base.arguments import check_integer, check_prefix
from dolfinx_oaw._base.tables import counted, number, table
from dolfinx_oaw._eigenmodes.search import ModeReport, create_pencil, find_modes
from dolfinx_oaw._eigenmodes.wanted import Wanted
from dolfinx_oaw._meshes.hierarchy import MeshHierarchy
from dolfinx_oaw._meshes.periodic import Periodic, bloch_of
from dolfinx_oaw._solvers.options import Options
from dolfinx_oaw._spaces.conditions import Conditions, as_list
from dolfinx_oaw._spaces.levels import Levels, create_levels


@dataclass(frozen=True)
class Modes:
    """What ``MultiscaleEigenproblem.solve`` returns. Printing it shows each level's values.

    Attributes:
        values: The eigenvalues, which are real if the forms are Hermitian.
        functions: The mode of each, with |m(u, u)| = 1.
        levels: A report on each level that has room for these modes, from coarse to fine.
    """

    values: np.ndarray
    functions: list[fem.Function]
    levels: list[ModeReport]

    def __repr__(self) -> str:
        """A table with a column for each level. Not collective."""
        rows: list[list[object]] = [
            ["dofs", *(level.dofs for level in self.levels)],
            ["iterations", *(level.iterations for level in self.levels)],
            ["residual", *(f"{level.residual:.1e}" for level in self.levels)],
            ["time (s)", *(f"{level.seconds:.3f}" for level in self.levels)],
        ]
        for k in range(len(self.values)):
            rows.append([f"value {k}", *(number(level.values[k], 8) for level in self.levels)])
        header = ["level", *(level.name for level in self.levels)]
        title = f"{counted(len(self.values), 'mode')} on {counted(len(self.levels), 'level')}"
        notes = dict.fromkeys(note for level in self.levels for note in level.notes)
        return "\n".join([title, table(header, rows, "<" + ">" * len(self.levels)), *notes])


def check_residual(tolerance: object) -> float:
    """A tolerance for the residuals of modes. Not collective."""
    if not isinstance(tolerance, float) or not 0 < tolerance <= 1e-2:
        raise ValueError(f"tolerance must be above 0 and at most 0.01, not {tolerance!r}.")
    return tolerance


def create_modes(levels: Levels, X: np.ndarray) -> list[fem.Function]:
    """The functions of some rows of free dofs, each as real as a phase makes it. Collective."""
    if np.iscomplexobj(X):
        X = X * np.exp(-0.5j * np.angle(levels.comm.allreduce((X * X).sum(axis=1))))[:, None]
    rows = enumerate(X.astype(PETSc.ScalarType, copy=False))
    return [levels.create_function(levels.finest, x, f"mode_{k}") for k, x in rows]


class MultiscaleEigenproblem:
    """Find λ and u with a(u, v) = λ m(u, v) for all v. Creation and ``solve`` are collective.

    With N1curl, N2curl, Raviart-Thomas or BDM, the modes with λ = 0 are left out.

    Args:
        a: The stiffness form; with a hierarchy, on its finest mesh.
        m: The mass form.
        hierarchy: The meshes. Without them, the levels are the degrees of the forms, and
            beneath those, levels that are coarsened from their mesh.
        bcs: Dirichlet conditions, whose values must be zero. A list is kept, not copied.
        periodic: The condition on the faces of a periodic cell. A ``solve`` reads its wavevector.
        petsc_options_prefix: The prefix of the solvers in PETSc's options database.
        petsc_options: Options for multigrid, without that prefix.
        form_compiler_options: Options for FFCx.
        jit_options: Options for the C compiler.
    """

    def __init__(
        self,
        a: ufl.Form,
        m: ufl.Form,
        hierarchy: MeshHierarchy | None = None,
        bcs: Sequence[fem.DirichletBC] | None = None,
        periodic: Periodic | None = None,
        *,
        petsc_options_prefix: str = "oaw_",
        petsc_options: Mapping[str, object] | None = None,
        form_compiler_options: dict | None = None,
        jit_options: dict | None = None,
    ) -> None:
        V, bcs = check_eigenproblem(a, m, hierarchy), as_list(bcs)
        check_prefix(petsc_options_prefix)
        levels = create_levels(hierarchy, V, bcs, bloch=bloch_of(periodic))
        self._inputs, self._has_hierarchy = Inputs(a + m, bcs, levels, periodic), bool(hierarchy)
        self._options = Options(petsc_options_prefix, petsc_options)
        compiler = {"form_compiler_options": form_compiler_options, "jit_options": jit_options}
        nothing = ufl.ZeroBaseForm((ufl.TestFunction(V),))
        self._forms = [Forms(form, nothing, self._inputs, **compiler) for form in (a, m)]

    @property
    def bcs(self) -> list[fem.DirichletBC]:
        """Each ``solve`` follows this list, changed or replaced."""
        return self._inputs.bcs

    @bcs.setter
    def bcs(self, bcs: Conditions) -> None:
        self._inputs.bcs = as_list(bcs)

    @property
    def periodic(self) -> Periodic | None:
        """The one that it was given."""
        return self._inputs.periodic

    def solve(self, count: int, target: complex | None = None, *, tolerance: float = 1e-6) -> Modes:
        """The modes, for the present coefficients and wavevector.

        Args:
            count: How many. A multiple eigenvalue counts as often as it has modes.
            target: The value that they are nearest to, with the nearest first. By default they are
                the lowest, rising; with loss, in |λ|.
            tolerance: The relative residual of each. With no loss, λ has about its square.

        Raises:
            RuntimeError: The modes did not converge.
        """
        count, tolerance = check_integer("count", count, 1), check_residual(tolerance)
        if target is not None and not (isinstance(target, Complex) and np.isfinite(target)):
            raise ValueError(f"target must be a number, an estimate of λ, not {target!r}.")
        with progress.shown(self._inputs.levels.comm):
            progress.step("assembling")
            self._inputs.update()
            if self._forms[0].dirichlet_data() is not None:
                raise ValueError("A mode is zero where it is fixed. Give conditions of value 0.")
            levels = self._inputs.levels
            pencil = create_pencil(levels, *(form.release() for form in self._forms))
            wanted = Wanted(count, target, tolerance)
            X, reports = find_modes(pencil, wanted, self._options, not self._has_hierarchy)
        self._options.warn_of_unused()
        return Modes(reports[-1].values, create_modes(levels, X), reports)
