"""A linear variational problem, solved scale by scale."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NoReturn

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_oaw._assembly.checks import check_problem
from dolfinx_oaw._assembly.forms import Forms
from dolfinx_oaw._assembly.inputs import Inputs
from dolfinx_oaw._assembly.load import Load
from dolfinx_oaw._base import blas, progress
from dolfinx_oaw._base.arguments import check_integer, check_prefix, check_tolerance
from dolfinx_oaw._base.messages import warn
from dolfinx_oaw._base.scalars import check_scalar_type
from dolfinx_oaw._base.sharing import zero_function
from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._linalg.shells import collect_garbage
from dolfinx_oaw._meshes.hierarchy import MeshHierarchy
from dolfinx_oaw._meshes.periodic import Periodic, bloch_of
from dolfinx_oaw._problems.depth import Depth
from dolfinx_oaw._problems.solution import MultiscaleSolution
from dolfinx_oaw._problems.spaces import levels_of, spaces_of
from dolfinx_oaw._solvers.options import Options
from dolfinx_oaw._spaces.conditions import Conditions, as_list
from dolfinx_oaw._spaces.levels import Levels, create_levels
from dolfinx_oaw._wavelets.flat import Interpolation, Moment
from dolfinx_oaw._wavelets.galerkin import Galerkin
from dolfinx_oaw._wavelets.nested import Nested
from dolfinx_oaw._wavelets.operators import Operators
from dolfinx_oaw._wavelets.reduced import ReducedModel
from dolfinx_oaw._wavelets.scheme import Scheme
from dolfinx_oaw._wavelets.sparse.scheme import Sparse, drop_of

_SCHEMES: dict[str, type[Scheme]] = {s.name: s for s in (Galerkin, Moment, Interpolation)}


def _choose(scheme: str, method: str) -> type[Scheme]:
    if scheme not in _SCHEMES:
        raise ValueError(f"Unknown scheme {scheme!r}. Use one of {', '.join(map(repr, _SCHEMES))}.")
    if method not in ("flat", "nested", "sparse"):
        raise ValueError(f"Unknown method {method!r}. Use 'flat', 'nested' or 'sparse'.")
    if method == "nested" and scheme != "moment":
        raise ValueError("method='nested' is the paper's Algorithm 1, and needs scheme='moment'.")
    if method == "sparse" and scheme != "interpolation":
        raise ValueError(
            "method='sparse' needs scheme='interpolation'. The galerkin scheme's basis is not "
            "adapted, and the moment scheme's does not localise."
        )
    return {"nested": Nested, "sparse": Sparse}.get(method, _SCHEMES[scheme])


class MultiscaleProblem:
    """Find u with a(u, v) = L(v) for all v, as a coarse part and A-orthogonal details.

    Creation and all methods are collective.

    Args:
        a: The bilinear form; with a hierarchy, on its finest mesh.
        L: The linear form.
        hierarchy: The meshes. Without them, the levels are the degrees of the forms, and
            beneath those, levels that are coarsened from their mesh.
        bcs: Dirichlet conditions. A list is kept, not copied.
        scheme: What a coarse level keeps. With ``"galerkin"``, each partial sum is that level's
            FEM solution. ``"moment"`` is the paper's decomposition. With ``"interpolation"``, the
            coarse part has the fine solution's coarse dofs.
        method: ``"nested"`` runs the moment scheme by Algorithm 1 as printed, for small problems.
            ``"sparse"`` builds the interpolation scheme's adapted basis as sparse matrices, without
            the entries below the option ``sparse_drop``.
        periodic: The condition on the faces of a periodic cell. A ``solve`` reads its wavevector.
        num_levels: With no hierarchy, the number of levels. By default, the mesh is coarsened as
            far as it resolves the wave.
        u: A function that receives the sum; by default each solution has its own.
        petsc_options_prefix: The prefix of all solvers in PETSc's options database.
        petsc_options: Options for the solvers, without that prefix.
        form_compiler_options: Options for FFCx.
        jit_options: Options for the C compiler.

    Attributes:
        spaces: The spaces of all levels, with their transfers. A ``solve`` replaces them if a
            mesh has moved, other dofs are fixed or the wavevector is new; and coarsened ones for
            another wave or media.
    """

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        hierarchy: MeshHierarchy | None = None,
        bcs: Sequence[fem.DirichletBC] | None = None,
        scheme: str = "galerkin",
        method: str = "flat",
        *,
        periodic: Periodic | None = None,
        num_levels: int | None = None,
        u: fem.Function | None = None,
        petsc_options_prefix: str = "oaw_",
        petsc_options: Mapping[str, object] | None = None,
        form_compiler_options: dict | None = None,
        jit_options: dict | None = None,
    ) -> None:
        self._scheme_type = _choose(scheme, method)
        V = check_problem(a, L, hierarchy, u)
        check_prefix(petsc_options_prefix)
        bcs = as_list(bcs)
        if num_levels is not None:
            check_integer("num_levels", num_levels, 1)
            if hierarchy is not None:
                raise ValueError(
                    "num_levels is for a problem with no hierarchy. To compute only some of a "
                    "hierarchy's levels, give it to solve()."
                )
        levels = create_levels(hierarchy, V, bcs, num_levels, bloch_of(periodic))
        self._inputs = Inputs(a, bcs, levels, periodic)
        self._depth = Depth(levels, self._scheme_type, hierarchy is not None, num_levels)
        self._u = u
        self._latest: fem.Function | None = None
        self._options = Options(petsc_options_prefix, petsc_options)
        if method == "sparse":
            drop_of(self._options, levels)
        elif "sparse_drop" in self._options:
            warn("The option 'sparse_drop' was not used. It needs method='sparse'.")
        compiler = {"form_compiler_options": form_compiler_options, "jit_options": jit_options}
        self._forms = Forms(a, L, self._inputs, **compiler)
        self._scheme: Scheme | None = None
        self._scheme_levels = levels
        self.spaces = spaces_of(levels)
        if self._depth.coarsens:
            with progress.shown(levels.comm), blas.held():
                progress.step("assembling and coarsening")
                self._choose_levels(self._forms.preview())
        kind = self._options.text("pc_type", "")
        if kind in ("lu", "cholesky") and scheme != "moment" and len(self.spaces) > 1:
            what = "every level" if scheme == "galerkin" else "the finest level"
            warn(
                f"The option pc_type: {kind} replaces multigrid by a factorisation of {what}. If "
                "it is left over from a LinearProblem, remove it and ksp_type: preonly. To ask "
                "for direct solves, set mg_coarse_level."
            )

    def _choose_levels(self, A: Matrix) -> Levels:
        levels = self._depth.levels(self._inputs.levels, A)
        if levels is not levels_of(self.spaces):
            self.spaces = spaces_of(levels)
        return levels

    @blas.held()
    def _assemble(self, given: tuple[Matrix, Load] | None = None) -> tuple[Scheme, Load]:
        """Read the inputs again. The solvers are kept while levels and matrix stay the same."""
        self._inputs.update()
        if self._scheme_levels is not self._inputs.levels:
            self._scheme, self._scheme_levels = None, self._inputs.levels
        A, load = given or self._forms.assemble()
        if self._scheme is None or not (self._scheme.A is A or self._scheme.A.equals(A)):
            self._scheme = None
            self._scheme = self._scheme_type(self._choose_levels(A), A, self._options)
        collect_garbage(A.comm)
        return self._scheme, load

    def solve(
        self, num_levels: int | None = None, tolerance: float | None = None
    ) -> MultiscaleSolution:
        """Compute the coarse part and as many details as asked for; by default all.

        Args:
            num_levels: The most levels to compute; 1 gives the coarse part alone.
            tolerance: Stop once the last detail and all that remains of the full sum are each at
                most this share of the sum so far, in L².

        Raises:
            RuntimeError: A solve did not reach its tolerance, or the problem is singular.
        """
        if num_levels is not None:
            check_integer("num_levels", num_levels, 1, len(self.spaces))
        if tolerance is not None:
            check_tolerance(tolerance)
        return self._solve(None, num_levels, tolerance)

    def _solve(
        self, given: tuple[Matrix, Load] | None, num_levels: int | None, tolerance: float | None
    ) -> MultiscaleSolution:
        with progress.shown(self._inputs.levels.comm):
            progress.step("assembling")
            scheme, load = self._assemble(given)
            available = len(self.spaces)
            wanted = min(num_levels or available, available)
            if (
                self._u is not None
                and self._options.flag("ksp_initial_guess_nonzero")
                and not load.is_solved
            ):
                free = scheme.levels.free[-1]
                load = replace(load, guess=self._u.x.array[: len(free)][free])
            notes = self._forms.notes + self._depth.notes(scheme.levels)
            solution = MultiscaleSolution(scheme, load, self._u, wanted, tolerance, notes)
        if self._u is None:
            self.u.x.array[:] = solution.u.x.array
        self._options.warn_of_unused()
        if self._scheme_type.name == "moment" and len(solution.levels) < available:
            warn(
                f"This moment solution is truncated to {len(solution.levels)} of {available} "
                "levels, and may be far from the full one. Add the other details, or use "
                "scheme='galerkin', whose partial sums are FEM solutions."
            )
        return solution

    def decompose(self, function: fem.Function) -> MultiscaleSolution:
        """Split any function on the finest space into a coarse part and all details.

        Its values on the fixed dofs count as Dirichlet data. ``L`` and ``u`` are not involved.
        """
        if not isinstance(function, fem.Function) or function.function_space != self.spaces[-1]:
            raise ValueError(
                "Only a Function on the space of the forms, problem.spaces[-1], can be decomposed. "
                "Interpolate it there first."
            )
        check_scalar_type(function.dtype, "The function")
        with progress.shown(self._inputs.levels.comm):
            self._inputs.update()
            scheme, load = self._assemble(self._forms.solved_by(function))
            notes = self._forms.notes + self._depth.notes(scheme.levels)
            return MultiscaleSolution(scheme, load, None, len(self.spaces), None, notes)

    @property
    def bcs(self) -> list[fem.DirichletBC]:
        """As in ``LinearProblem``: each ``solve`` follows this list, changed or replaced."""
        return self._inputs.bcs

    @bcs.setter
    def bcs(self, bcs: Conditions) -> None:
        self._inputs.bcs = as_list(bcs)

    @property
    def periodic(self) -> Periodic | None:
        """The one that it was given."""
        return self._inputs.periodic

    @property
    def u(self) -> fem.Function:
        """As in ``LinearProblem``: one function, to which each ``solve`` writes its sum."""
        if self._u is None and self._latest is None:
            self._latest = zero_function(self.spaces[-1], "u")
        return self._latest if self._u is None else self._u

    @property
    def solver(self) -> NoReturn:
        """There is no single KSP; the error says what to use instead."""
        raise AttributeError(
            "A MultiscaleProblem has a solver for each level, and raises if one fails. Configure "
            "them with petsc_options, and read iterations from solution.levels. For a KSP, "
            "take oaw.LinearProblem, or call use_multigrid(problem.solver, V) on DOLFINx's."
        )

    @property
    def operators(self) -> Operators:
        """The paper's 𝔸, 𝔹 and ℂ for the present coefficients. Each access reads them again."""
        with progress.shown(self._inputs.levels.comm):
            return Operators(*self._assemble())

    def reduce(self) -> ReducedModel:
        """The interpolation scheme's 𝔸₀ as a model of its own, for the present coefficients.

        With ``method="sparse"`` it is sparse and of any size. Otherwise it is dense, and costs a
        fine solve for each coarse dof.
        """
        if self._scheme_type.name != "interpolation":
            raise ValueError("A reduced model needs scheme='interpolation'.")
        with progress.shown(self._inputs.levels.comm):
            model = ReducedModel(*self._assemble())
        self._options.warn_of_unused()
        return model


def scheme_of(problem: MultiscaleProblem) -> str:
    """The name of a problem's scheme."""
    return problem._scheme_type.name


def options_of(problem: MultiscaleProblem) -> Options:
    """The options of a problem's solvers."""
    return problem._options


def matrix_of(problem: MultiscaleProblem) -> Matrix:
    """The bilinear form on the free dofs, for the present coefficients. Collective."""
    problem._inputs.update()
    return problem._forms.matrix()


def present_levels(problem: MultiscaleProblem) -> Levels:
    """Those of a problem with a hierarchy, for the present wavevector. Collective."""
    problem._inputs.update()
    return problem._inputs.levels


def solve_system(
    problem: MultiscaleProblem, A: Matrix, source: np.ndarray, solution: np.ndarray | None = None
) -> MultiscaleSolution:
    """Solve a problem with a system on its free dofs in place of its forms. Collective.

    A solution that is known is only split.
    """
    return problem._solve(
        (A, Load(source, guess=solution, is_solved=solution is not None)), None, None
    )
