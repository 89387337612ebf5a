"""𝔸₀ as a reduced model."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_oaw._assembly.assembler import Assembler
from dolfinx_oaw._assembly.by_dolfinx import compile_form
from dolfinx_oaw._assembly.checks import check_finite, check_form
from dolfinx_oaw._assembly.forms import assemble_source
from dolfinx_oaw._assembly.load import Load
from dolfinx_oaw._base.messages import warn
from dolfinx_oaw._base.tables import table
from dolfinx_oaw._linalg.halo import Partition
from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._linalg.shells import as_action, as_vector, create_shell
from dolfinx_oaw._solvers.stopping import TIGHT_RTOL
from dolfinx_oaw._wavelets.operators import coefficients_of
from dolfinx_oaw._wavelets.scheme import Scheme, warn_if_lacking
from dolfinx_oaw._wavelets.sparse.scheme import Sparse

MAX_DOFS = 4000


def _response_to_data(scheme: Scheme, load: Load) -> tuple[np.ndarray, np.ndarray]:
    """The solution with no source, on all owned dofs of the finest level, and its R."""
    levels, free = scheme.levels, scheme.levels.free[-1]
    if load.data is None:
        return np.zeros(len(free), PETSc.ScalarType), levels[0].partition.zeros()
    fine, x = load.data.copy(), np.zeros_like(load.source)
    g = replace(load, source=x.copy()).lifted(levels)
    scheme.system.solve(levels.finest, g, x, TIGHT_RTOL, load.fixed(levels))
    fine += levels.constraints[-1].extend(x)
    coarse = fine
    for j in reversed(range(levels.finest)):
        coarse = levels.full_interpolation(j).apply(coarse)
    return fine, coarse


def _by_columns(rows: Partition, apply: Callable[[np.ndarray], np.ndarray]) -> Matrix:
    """The dense matrix of a map on the coarsest level."""
    if rows.total > MAX_DOFS:
        raise ValueError(
            f"The reduced model is dense and costs a fine solve for each of its {rows.total:,} "
            f"dofs. Use method='sparse'; or a coarsest mesh, or a num_levels, that leaves at most "
            f"{MAX_DOFS:,}."
        )
    owned = rows.numbers()
    block = np.empty((rows.size, rows.total), PETSc.ScalarType)
    for k in range(rows.total):
        block[:, k] = apply((owned == k).astype(PETSc.ScalarType))
    i, j = np.repeat(owned, rows.total), np.tile(np.arange(rows.total), rows.size)
    return Matrix.from_entries(rows, rows, i, j, block.ravel())


def _dropping(scheme: Sparse, load: Load) -> float:
    """Its cost for the problem's source, or a random coarse one; a poor response is warned of."""
    levels, g = scheme.levels, load.source
    if not levels.partitions[-1].norm(g):
        g = levels.partitions[0].random()
        for j in range(levels.finest):
            g = levels.interpolation(j).apply_adjoint(g)
    response = scheme.component(0, Load(g), None)
    for text in scheme.warnings("the reduced model", response.dropping or 0.0):
        warn(text)
    warn_if_lacking(response.lacking, "For the problem's own source, the reduced model")
    return response.dropping or 0.0


class ReducedModel:
    """The fine problem as the coarsest level sees it; see ``MultiscaleProblem.reduce``.

    A source given on the coarsest space stands for the fine source Rᵀ g₀. For that source,
    𝔸₀⁻¹ g₀ is R u, the coarse interpolant of the fine solution: exactly, or in a sparse basis up to
    the dropping. Dirichlet data add their own response, as they were at ``reduce``. Vectors and
    matrices are on free dofs. All methods are collective.

    Attributes:
        matrix: 𝔸₀ on the coarsest space, assembled.
        dropping: In a sparse basis, an estimate of what the dropping costs a response, as a share
            of it in L². It is for the problem's own source, or a random one if that is zero.
    """

    def __init__(self, scheme: Scheme, load: Load) -> None:
        self._scheme, self._levels = scheme, scheme.levels
        self._rows = scheme.levels.partitions[0]
        self.dropping: float | None = None
        if isinstance(scheme, Sparse):
            A, self._solver = scheme.assembled_A(0), scheme.coarse_solver
            self.dropping = _dropping(scheme, load)
        else:
            A = _by_columns(self._rows, lambda x: scheme.apply_A(0, x))
            self._solver = scheme.create_reduced_solver(A)
        self.matrix: PETSc.Mat = A.to_petsc()
        self._fine_lift, self._lift = _response_to_data(scheme, load)
        self._last: tuple[ufl.Form, fem.Form] | None = None
        self._sizes = [(M.rows.total, M.num_entries) for M in (scheme.A, A)]

    def __repr__(self) -> str:
        """A table of its size beside the fine problem's. Not collective."""
        rows = [
            (name, dofs, entries, f"{entries / max(dofs, 1):.1f}")
            for name, (dofs, entries) in zip(("fine", "reduced"), self._sizes, strict=True)
        ]
        sizes = table(("matrix", "free dofs", "entries", "entries a row"), rows, "<>>>")
        if self.dropping is None:
            return f"Reduced model in the exact adapted basis\n{sizes}"
        return (
            f"Reduced model in a sparse basis\n{sizes}\n"
            f"The dropping costs a response about {self.dropping:.2%}."
        )

    @cached_property
    def basis(self) -> PETSc.Mat:
        """The adapted basis, with a column for each coarse dof and a row for each fine one.

        A sparse one is assembled when it is first read, and takes several times the memory of the
        factors that the methods here use. Any other is a shell, whose products cost a fine solve.
        """
        scheme = self._scheme
        if isinstance(scheme, Sparse):
            return scheme.assembled_basis().to_petsc(read_only=True)
        action = as_action(lambda x: scheme.expand(0, x))
        transpose = as_action(lambda g: scheme.transposed().restrict(0, g))
        return create_shell(self._levels.partitions[-1], self._rows, action, transpose)

    def _source(self, L: ufl.Form) -> np.ndarray:
        """g₀. The last form stays compiled, so that new values of its coefficients cost little."""
        levels = self._levels
        spaces = [v.ufl_function_space() for v in L.arguments()] if isinstance(L, ufl.Form) else []
        allowed = (levels.finest,) if levels.floor else (levels.finest, 0)
        j = next((j for j in allowed if spaces == [levels.on_mesh(j).space]), None)
        if j is None:
            where = ", since level 0 is coarsened" if levels.floor else " or problem.spaces[0]"
            raise ValueError(
                f"The source of a reduced model is a linear form on problem.spaces[-1]{where}."
            )
        if self._last is None or self._last[0] is not L:
            check_form(L, levels.on_mesh(j).mesh, "L")
            self._last = L, compile_form(L, levels.comm)
        g = assemble_source(self._last[1], levels, j)
        if j == 0:
            return g
        # This is a coarsened level's only source, and a dense model must take it at coarse cost.
        is_plain = levels.floor and not isinstance(self._scheme, Sparse)
        return levels.restrict(0, g) if is_plain else self._scheme.restrict(0, g)

    def solve(self, L: ufl.Form | PETSc.Vec) -> fem.Function:
        """The response to a source, on ``problem.spaces[0]``.

        Args:
            L: A linear form on the coarsest space, at coarse cost; one on the finest space, which
                is tested with the basis; or the vector g₀. A coarsened level takes no forms.
        """
        g = coefficients_of(self._rows, L) if isinstance(L, PETSc.Vec) else self._source(L)
        x = self._rows.zeros()
        self._solver.solve(g, x).warn_if_inaccurate()
        return self._levels.create_function(0, x, "response", self._lift)

    def expand(self, response: fem.Function | PETSc.Vec) -> fem.Function:
        """A response, or the vector of its free dofs, in the adapted basis on the finest space.

        In a sparse basis that takes no solve, and otherwise a fine one.
        """
        levels, free = self._levels, self._levels.free[0]
        if isinstance(response, PETSc.Vec):
            x = coefficients_of(self._rows, response)
        elif isinstance(response, fem.Function) and response.function_space == levels[0].space:
            x = response.x.array[: len(free)][free]
        else:
            raise ValueError(
                "Expected a function on problem.spaces[0], as solve returns it, or a PETSc vector."
            )
        y = self._scheme.expand(0, x - self._lift[free])
        return levels.create_function(levels.finest, y, "response", self._fine_lift)

    def project(self, form: ufl.Form) -> PETSc.Mat | PETSc.Vec:
        """A form in the adapted basis: a matrix for a bilinear one, and g₀ for a linear one.

        A bilinear form is on the finest space. Its matrix is sparse if the basis is, and otherwise
        costs two fine solves for each coarse dof.
        """
        scheme, levels, level = self._scheme, self._levels, self._levels.on_mesh(-1)
        arguments = form.arguments() if isinstance(form, ufl.Form) else ()
        if len(arguments) == 1:
            return as_vector(self._rows, self._source(form))
        if [v.ufl_function_space() for v in arguments] != [level.space] * 2:
            raise ValueError("Expected a bilinear UFL form on problem.spaces[-1], or a linear one.")
        check_form(form, level.mesh, "The form")
        M = levels.constraints[-1].fold_matrix(Assembler(form, level)(), consume=True)
        check_finite(levels, M.local.data, "The form")
        if isinstance(scheme, Sparse):
            return scheme.project(M).to_petsc()
        image = _by_columns(self._rows, lambda x: scheme.restrict(0, M.apply(scheme.expand(0, x))))
        return image.to_petsc()
