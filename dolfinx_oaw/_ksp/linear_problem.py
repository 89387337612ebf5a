"""DOLFINx's ``LinearProblem``, with our assembly and multigrid."""

from collections.abc import Mapping, Sequence
from typing import Any

import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from dolfinx_oaw._assembly.checks import check_problem
from dolfinx_oaw._base.arguments import check_prefix
from dolfinx_oaw._ksp.assembled import AssembledProblem
from dolfinx_oaw._ksp.preconditioner import attach_multigrid, has_multigrid
from dolfinx_oaw._ksp.supervised import Supervised, is_supervised
from dolfinx_oaw._linalg.shells import unwrapped_errors
from dolfinx_oaw._meshes.hierarchy import MeshHierarchy
from dolfinx_oaw._solvers.options import Options
from dolfinx_oaw._solvers.stopping import DEFAULT_RTOL
from dolfinx_oaw._spaces.checks import check_levels_source, check_space
from dolfinx_oaw._spaces.conditions import Conditions, as_list
from dolfinx_oaw._spaces.levels import create_levels

_REASONS = {
    value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if "DIVERGED" in name
}


def _has_levels(a: ufl.Form) -> bool:
    try:
        for argument in a.arguments():
            check_levels_source(None, argument.ufl_function_space())
            check_space(argument.ufl_function_space())
    except ValueError:
        return False
    return True


class LinearProblem:
    """Find u with a(u, v) = L(v) for all v: the solution alone, with no components.

    It has the arguments and members of ``dolfinx.fem.petsc.LinearProblem``. Its default solver is
    that of ``MultiscaleProblem``, and it raises if a solve fails. Creation, ``solve`` and the first
    use of ``A`` are collective.

    Args:
        a: The bilinear form; with a hierarchy, on its finest mesh.
        L: The linear form.
        petsc_options_prefix: The solver's prefix in PETSc's options database.
        bcs: Dirichlet conditions. A list is kept, not copied.
        u: A function that receives the solution.
        P: The form that the preconditioner is built on. DOLFINx then assembles.
        kind: The type of PETSc's matrices. DOLFINx then assembles.
        petsc_options: Options of the KSP, and the ``mg_`` options of the cycle. A ``pc_type``
            replaces multigrid, and allows block systems and any element.
        form_compiler_options: Options for FFCx.
        jit_options: Options for the C compiler.
        entity_maps: For forms on several meshes. DOLFINx then assembles.
        hierarchy: The meshes. Without them, the levels come from the forms' mesh and degree.
    """

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        *,
        petsc_options_prefix: str = "oaw_",
        bcs: Sequence[fem.DirichletBC] | None = None,
        u: fem.Function | None = None,
        P: ufl.Form | None = None,
        kind: str | Sequence[Sequence[str]] | None = None,
        petsc_options: Mapping[str, object] | None = None,
        form_compiler_options: dict | None = None,
        jit_options: dict | None = None,
        entity_maps: Sequence[Any] | None = None,
        hierarchy: MeshHierarchy | None = None,
    ) -> None:
        check_prefix(petsc_options_prefix)
        prefix, bcs = petsc_options_prefix, as_list(bcs)
        given = Options(prefix, petsc_options).given()
        is_ours = "pc_type" not in given
        if is_ours and isinstance(a, Sequence):
            raise TypeError(
                "Multigrid takes no block system. Write the forms on one mixed space, or choose a "
                "pc_type in petsc_options."
            )
        cycle = {key: given.pop(key) for key in list(given) if is_ours and key.startswith("mg_")}
        self._options = Options(prefix, given)
        compiler = {"form_compiler_options": form_compiler_options, "jit_options": jit_options}
        is_plain = isinstance(a, ufl.Form) and P is None and kind is None and not entity_maps
        if is_plain and (is_ours or _has_levels(a)):
            V = check_problem(a, L, hierarchy, u)
            levels = create_levels(hierarchy, V, bcs) if is_ours else create_levels(None, V, bcs, 1)
            u = fem.Function(V) if u is None else u
            self._problem: Any = AssembledProblem(a, L, levels, bcs, u, prefix, **compiler)
        else:
            others = {"u": u, "P": P, "kind": kind, "entity_maps": entity_maps, **compiler}
            # DOLFINx would leave options of its own in PETSc's database.
            with self._options.applied():
                self._problem = petsc.LinearProblem(
                    a, L, petsc_options_prefix=prefix, bcs=bcs, petsc_options={}, **others
                )
            if is_ours:
                check_levels_source(hierarchy, self.u.function_space)
                levels = create_levels(hierarchy, self.u.function_space, bcs)
        with self._options.applied():
            self.solver.setFromOptions()
            # Multigrid coarsens where that pays, unless the user names a level.
            coarsen = hierarchy is None and "mg_coarse_level" in cycle
            if is_ours and given.get("ksp_type", "preonly") == "preonly":
                self.solver.setType("python")
                self.solver.setPythonContext(Supervised())
                attach_multigrid(self.solver, levels, coarsen, cycle, DEFAULT_RTOL)
            elif is_ours:
                attach_multigrid(self.solver, levels, coarsen, cycle)

    def solve(self) -> fem.Function:
        """Solve for the present coefficients, conditions and coordinates, and return ``u``.

        Raises:
            RuntimeError: The solve did not reach its tolerance, or the problem is singular.
        """
        solver = self.solver
        if is_supervised(solver) and not has_multigrid(solver):
            solver.setType("gmres")
        # Some options are read only when the preconditioner is set up.
        with self._options.applied(), unwrapped_errors():
            self._problem.solve()
        if (reason := solver.getConvergedReason()) < 0:
            raise RuntimeError(
                f"The solver {self._options.prefix!r} did not converge: {_REASONS[reason]} after "
                f"{solver.getIterationNumber()} iterations. Check that the problem is not "
                "singular; or leave pc_type out, to get multigrid."
            )
        self._options.warn_of_unused()
        return self.u

    @property
    def bcs(self) -> list[fem.DirichletBC]:
        """Each ``solve`` follows this list, changed or replaced."""
        return self._problem.bcs

    @bcs.setter
    def bcs(self, bcs: Conditions) -> None:
        self._problem.bcs = as_list(bcs)

    @property
    def a(self) -> fem.Form:
        """The compiled bilinear form."""
        return self._problem.a

    @property
    def L(self) -> fem.Form:
        """The compiled linear form."""
        return self._problem.L

    @property
    def preconditioner(self) -> fem.Form | None:
        """The compiled form ``P``."""
        return self._problem.preconditioner

    @property
    def A(self) -> PETSc.Mat:
        """The matrix. From its first use on, each new one is copied here, which takes time."""
        return self._problem.A

    @property
    def P_mat(self) -> PETSc.Mat | None:
        """The matrix of ``P``."""
        return self._problem.P_mat

    @property
    def b(self) -> PETSc.Vec:
        """The right-hand side."""
        return self._problem.b

    @property
    def x(self) -> PETSc.Vec:
        """The solution, which shares no memory with ``u``."""
        return self._problem.x

    @property
    def solver(self) -> PETSc.KSP:
        """The KSP. Its operator is a shell until ``A`` is used."""
        return self._problem.solver

    @property
    def u(self) -> fem.Function:
        """The function to which each ``solve`` writes."""
        return self._problem.u
