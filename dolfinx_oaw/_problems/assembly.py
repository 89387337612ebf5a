"""Assembly of N1curl where a cell's medium is constant, at a tenth of the cost of FFCx's kernels.

On straight simplices from degree 2, a cell's matrix is a combination of a few reference tables. On
other cells it takes the form's own quadrature rule, but not the derivatives of the Jacobian, which
cancel in a curl. DOLFINx still evaluates the media, and assembles every other term.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc
from ufl.algorithms import compute_form_data
from ufl.checks import is_cellwise_constant
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from dolfinx_oaw._base.mpi import shared_errors
from dolfinx_oaw._hierarchy.cells import is_box
from dolfinx_oaw._hierarchy.level import Level
from dolfinx_oaw._linalg.halo import IS_COMPLEX
from dolfinx_oaw._problems.edge_cells import add_cells

_HIGHEST_DEGREE = 3


def compile_form(form: ufl.Form, comm: MPI.Comm, **options: Any) -> fem.Form:
    """Collective. DOLFINx shares the compiler's errors, but not those of the last, local step."""
    with shared_errors(comm):
        return fem.form(form, dtype=PETSc.ScalarType, **options)


class _Unsuitable(Exception):
    """An integrand varies within a cell by more than its arguments and their curls."""


class _Freeze(MultiFunction):
    """Puts constants on each cell in the place of the arguments and their curls."""

    expr = MultiFunction.reuse_if_untouched

    def __init__(self, space: fem.FunctionSpace) -> None:
        super().__init__()
        self._space, self._dim = space, space.mesh.topology.dim

    def _parts(self, argument: ufl.Argument, first: int, count: int) -> Any:
        frozen = ufl.Argument(self._space, argument.number())
        parts = [frozen[first + k] for k in range(count)]
        return ufl.as_vector(parts) if count > 1 else parts[0]

    def argument(self, node: Any) -> Any:
        return self._parts(node, 0, self._dim)

    def curl(self, node: Any) -> Any:
        if not isinstance(node.ufl_operands[0], ufl.Argument):
            raise _Unsuitable
        return self._parts(node.ufl_operands[0], self._dim, 2 * self._dim - 3)

    def derivative(self, node: Any) -> Any:
        raise _Unsuitable

    def terminal(self, node: Any) -> Any:
        is_value = not isinstance(node, ufl.classes.MultiIndex | ufl.classes.Label)
        if is_value and not is_cellwise_constant(node):
            raise _Unsuitable
        return node


def _is_exact(integral: ufl.Integral, degree: int) -> bool:
    """Whether its quadrature is, with a constant medium. A user may want another on purpose."""
    given = dict(integral.metadata())
    is_gauss = given.pop("quadrature_rule", "default") == "default"
    return is_gauss and given.pop("quadrature_degree", 2 * degree) >= 2 * degree and not given


# Integrals over cells, and the degree of their quadrature unless tables are exact.
_Group = tuple[list[ufl.Integral], int | None]


def _frozen(integral: ufl.Integral, freeze: _Freeze) -> ufl.Integral | None:
    try:
        return integral.reconstruct(map_expr_dag(freeze, integral.integrand()))
    except _Unsuitable:
        return None


def _by_rule(integrals: list[ufl.Integral]) -> list[_Group]:
    """Those whose rule is known. UFL gives one degree to all that have the same options."""
    groups: dict[str, list[ufl.Integral]] = {}
    for integral in integrals:
        groups.setdefault(repr(sorted(integral.metadata().items())), []).append(integral)
    found: list[_Group] = []
    for group in groups.values():
        given = dict(group[0].metadata())
        degrees = {given.pop("quadrature_degree", -1)}
        if given.pop("quadrature_rule", "default") != "default" or given:
            continue
        if degrees == {-1}:
            data = compute_form_data(
                ufl.Form(group), do_apply_integral_scaling=True, complex_mode=IS_COMPLEX
            )
            merged = (each for part in data.integral_data for each in part.integrals)
            degrees = {
                int(np.max(each.metadata()["estimated_polynomial_degree"])) for each in merged
            }
        if len(degrees) == 1:
            found.append((group, degrees.pop()))
    return found


def _suitable(a: ufl.Form, level: Level, freeze: _Freeze) -> list[_Group]:
    """The integrals that are assembled here."""
    element, mesh = level.dofs.element, level.mesh
    on_cells = list(a.integrals_by_type("cell"))
    if is_box(element.cell_type) or mesh.geometry.cmaps[0].degree > 1:
        return [g for g in _by_rule(on_cells) if all(_frozen(each, freeze) for each in g[0])]
    exact = [each for each in on_cells if _is_exact(each, element.degree) and _frozen(each, freeze)]
    return [(exact, None)] if exact and element.degree > 1 else []


def _cell_data(integrals: list[ufl.Integral]) -> object:
    """Their cell tags, which DOLFINx takes from whichever integral comes first."""
    return next((i.subdomain_data() for i in integrals if i.integral_type() == "cell"), None)


class Assembler:
    """A compiled bilinear form, given DOLFINx's options for compiling it. Collective."""

    def __init__(self, a: ufl.Form, level: Level, **options: Any) -> None:
        self._level, element, mesh = level, level.dofs.element, level.mesh
        self._media: list[tuple[fem.Form, int | None]] = []
        create: Callable[[ufl.Form], fem.Form] = partial(compile_form, comm=level.comm, **options)
        is_plain = mesh.geometry.cmaps[0].degree == element.degree == 1 and not is_box(
            element.cell_type
        )
        if (
            isinstance(a, ufl.Form)
            and element.family == basix.ElementFamily.N1E
            and element.degree <= _HIGHEST_DEGREE
            and mesh.geometry.dim == level.dimension
            and not (is_plain or level.is_mixed or options.get("form_compiler_options"))
        ):
            self._constants = fem.functionspace(mesh, ("DG", 0, (3 * level.dimension - 3,)))
            freeze, rest = _Freeze(self._constants), list(a.integrals())
            for integrals, degree in _suitable(a, level, freeze):
                rule = {} if degree is None else {"metadata": {"quadrature_degree": degree}}
                frozen = [_frozen(each.reconstruct(**rule), freeze) for each in integrals]
                self._media.append((create(ufl.Form(frozen)), degree))
                rest = [each for each in rest if not any(each is other for other in integrals)]
        if not self._media:
            self._pattern = self._rest = create(a)
            return
        v, u = a.arguments()
        mass = ufl.inner(u, v) * ufl.dx(degree=0, subdomain_data=_cell_data(rest))
        self._rest = create(ufl.Form(rest)) if rest else None
        # This has the whole form's sparsity, and compiles in a fraction of its time.
        self._pattern = create(ufl.Form([*rest, *mass.integrals()]))

    def __call__(self) -> la.MatrixCSR:
        """The matrix for the present coefficients, with the ghost rows not yet sent."""
        matrix = fem.create_matrix(self._pattern, la.BlockMode.expanded)
        media = [(fem.assemble_matrix(form), degree) for form, degree in self._media]
        with shared_errors(self._level.comm):
            if self._rest is not None:
                fem.assemble_matrix(matrix, self._rest)
            for blocks, degree in media:
                width, count = self._constants.dofmap.bs, len(self._level.dofs.cells)
                rows = self._constants.dofmap.list[:count, 0]
                cells = np.flatnonzero(np.diff(blocks.indptr)[rows])
                values = blocks.data.reshape(-1, width, width)[blocks.indptr[rows[cells]]]
                add_cells(matrix, self._level, cells, values, degree)
        return matrix
