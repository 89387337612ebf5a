"""Assembly of a bilinear form, with a sparsity pattern that is found once.

N1curl is assembled here where a cell's medium is constant, in a fraction of FFCx's time. On affine
cells, a cell's matrix is a combination of a few reference tables. On others it takes the form's own
quadrature rule, but not the derivatives of the Jacobian, which cancel in a curl. DOLFINx still
evaluates the media, and assembles every other term.
"""

from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc
from ufl.algorithms import compute_form_data

from dolfinx_oaw._base.mpi import shared_errors
from dolfinx_oaw._hierarchy.cells import is_box
from dolfinx_oaw._hierarchy.level import Level
from dolfinx_oaw._linalg.cell_pattern import CellPattern
from dolfinx_oaw._linalg.halo import IS_COMPLEX
from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._problems.edge_cells import EdgeCells
from dolfinx_oaw._problems.media import Freeze, Media

_HIGHEST_DEGREE = 3


def compile_form(form: ufl.Form, comm: MPI.Comm, **options: Any) -> fem.Form:
    """Collective. DOLFINx shares the compiler's errors, but not those of the last, local step."""
    with shared_errors(comm):
        return fem.form(form, dtype=PETSc.ScalarType, **options)


def _is_exact(integral: ufl.Integral, degree: int) -> bool:
    """Whether its quadrature is, with a constant medium. A user may want another on purpose."""
    given = dict(integral.metadata())
    is_gauss = given.pop("quadrature_rule", "default") == "default"
    return is_gauss and given.pop("quadrature_degree", 2 * degree) >= 2 * degree and not given


# Integrals over cells, and the degree of their quadrature unless tables are exact.
_Group = tuple[list[ufl.Integral], int | None]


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


def _takes(a: ufl.Form, level: Level) -> bool:
    """Whether some of a form's integrals may be assembled here."""
    element = level.dofs.element
    return (
        isinstance(a, ufl.Form)
        and element.family == basix.ElementFamily.N1E
        and element.degree <= _HIGHEST_DEGREE
        and level.mesh.geometry.dim == level.dimension
        and not level.is_mixed
    )


def _groups(integrals: list[ufl.Integral], level: Level, frozen: set[int]) -> list[_Group]:
    """The integrals over cells that are assembled here, given the ids of those that could be."""
    element = level.dofs.element
    if is_box(element.cell_type) or level.mesh.geometry.cmaps[0].degree > 1:
        return [group for group in _by_rule(integrals) if frozen.issuperset(map(id, group[0]))]
    exact = [each for each in integrals if id(each) in frozen and _is_exact(each, element.degree)]
    return [(exact, None)] if exact else []


class _Compiled:
    """A form that DOLFINx assembles. Collective."""

    def __init__(self, a: ufl.Form, comm: MPI.Comm, **options: Any) -> None:
        self._comm, self._form = comm, compile_form(a, comm, **options)
        self._pattern = fem.create_sparsity_pattern(self._form)
        self._pattern.finalize()

    def __call__(self) -> Matrix:
        matrix = la.matrix_csr(self._pattern, la.BlockMode.expanded, PETSc.ScalarType)
        with shared_errors(self._comm):
            fem.assemble_matrix(matrix, self._form)
        return Matrix.from_dolfinx(self._comm, matrix)


class Assembler:
    """A compiled bilinear form, given DOLFINx's options for compiling it. Collective."""

    def __init__(self, a: ufl.Form, level: Level, **options: Any) -> None:
        self._level = level
        self._pattern: CellPattern | None = None
        self._own: list[tuple[Media, EdgeCells]] = []
        if _takes(a, level) and not options.get("form_compiler_options"):
            freeze, on_cells = Freeze(level), list(a.integrals_by_type("cell"))
            taken: set[int] = set()
            integrands = {id(each): freeze.integrand(each) for each in on_cells}
            frozen = {key for key, integrand in integrands.items() if integrand is not None}
            given = (each.subdomain_data() for each in on_cells)
            tags = next((each for each in given if each is not None), None)
            for integrals, degree in _groups(on_cells, level, frozen):
                terms = [(integrands[id(each)], each.subdomain_id()) for each in integrals]
                media = Media(level, freeze, terms, tags, options.get("jit_options"))
                self._own.append((media, EdgeCells(level, degree)))
                taken.update(map(id, integrals))
            rest = [each for each in a.integrals() if id(each) not in taken]
            a = ufl.Form([_with_tags(each, tags) for each in rest]) if rest else None
        self._rest = None if a is None else _Compiled(a, level.comm, **options)

    def __call__(self) -> Matrix:
        """The matrix on all dofs for the present coefficients, which the caller may consume."""
        rest, dofs = None if self._rest is None else self._rest(), self._level.dofs
        if rest is not None and not self._own:
            return rest
        if self._pattern is None:
            self._pattern = CellPattern(dofs.halo, dofs.cells, rest)
        with shared_errors(self._level.comm):
            values = np.zeros(self._pattern.pointers[-1], PETSc.ScalarType)
            for media, cells in self._own:
                cells.add(*media(), self._pattern, values)
        return self._pattern.finish(values, rest)


def _with_tags(integral: ufl.Integral, tags: object) -> ufl.Integral:
    """DOLFINx takes the tags of all cell integrals from the first, which may be assembled here."""
    lacks = integral.integral_type() == "cell" and integral.subdomain_data() is None
    return integral.reconstruct(subdomain_data=tags) if lacks else integral
