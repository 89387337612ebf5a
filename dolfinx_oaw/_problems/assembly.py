"""Assembly of N1curl from degree 2, where a cell is straight and its medium constant.

There a cell's matrix is a combination of a few reference tables, at a twentieth of the cost of
quadrature. DOLFINx still evaluates the media, and assembles every other term.
"""

from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc
from ufl.checks import is_cellwise_constant
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from dolfinx_oaw._base.mpi import shared_errors
from dolfinx_oaw._hierarchy.level import Level
from dolfinx_oaw._linalg.kernels import compiled

_DEGREES = (2, 3)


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


@compiled
def _add_cells(
    media: np.ndarray,
    x: np.ndarray,
    corners: np.ndarray,
    cells: np.ndarray,
    orientations: np.ndarray,
    tables: np.ndarray,
    matrix: tuple[np.ndarray, np.ndarray, np.ndarray],
    unit: complex,
) -> None:
    """``media`` are integrals over each cell. ``unit`` is 1j, or 0 if all is real."""
    pointers, columns, values = matrix
    width, dim, size = media.shape[1], corners.shape[1] - 1, cells.shape[1]
    J, piola = np.eye(3), np.zeros((width, width))
    half, local = np.empty((width, width), media.dtype), np.empty((2, size * size))
    for c in range(len(cells)):
        for i in range(dim):
            for k in range(dim):
                J[i, k] = x[corners[c, k + 1], i] - x[corners[c, 0], i]
        for i in range(dim):
            for k in range(dim):
                a, b, p, q = (i + 1) % 3, (i + 2) % 3, (k + 1) % 3, (k + 2) % 3
                piola[i, k] = J[a, p] * J[b, q] - J[a, q] * J[b, p]
        determinant = 0.0
        for k in range(dim):
            determinant += J[0, k] * piola[0, k]
        # In the plane, the curl has only its third component.
        for i in range(dim, width):
            for k in range(dim, width):
                piola[i, k] = J[i + 3 - width, k + 3 - width]
        half[:], local[:] = 0, 0
        for i in range(width):
            for k in range(width):
                for m in range(width):
                    half[i, k] += media[c, i, m] * piola[m, k]
        for i in range(width):
            for k in range(width):
                factor = media.dtype.type(0)
                for m in range(width):
                    factor += piola[m, i] * half[m, k]
                table = tables[orientations[c], i, k]
                for part, weight in enumerate((factor.real, factor.imag)):
                    if weight != 0:
                        row, weight = local[part], weight / determinant**2
                        for n in range(len(table)):
                            row[n] += weight * table[n]
        order = np.argsort(cells[c])
        for i in range(size):
            entry = pointers[cells[c, i]]
            for k in order:
                while columns[entry] != cells[c, k]:
                    entry += 1
                values[entry] += local[0, i * size + k] + unit * local[1, i * size + k]


def _tables(level: Level) -> np.ndarray:
    """Mean products of the basis's components and curls: (orientation, test, trial, entry)."""
    element = level.dofs.element
    points, weights = basix.make_quadrature(element.cell_type, 2 * element.degree)
    values, *slopes = element.tabulate(1, points)
    pairs = ((1, 2), (2, 0), (0, 1)) if level.dimension == 3 else ((0, 1),)
    curls = np.stack([slopes[i][..., k] - slopes[k][..., i] for i, k in pairs], axis=2)
    basis = np.einsum("pkc,oki->ocip", np.dstack([values, curls]), level.dofs.to_reference)
    products = (basis * weights / weights.sum())[:, :, None] @ basis.swapaxes(2, 3)[:, None]
    return np.ascontiguousarray(products.reshape(*products.shape[:3], element.dim**2))


def _is_exact(integral: ufl.Integral, degree: int) -> bool:
    """Whether its quadrature is, with a constant medium. A user may want another on purpose."""
    given = dict(integral.metadata())
    is_gauss = given.pop("quadrature_rule", "default") == "default"
    return is_gauss and given.pop("quadrature_degree", 2 * degree) >= 2 * degree and not given


class Assembler:
    """A compiled bilinear form, given DOLFINx's options for compiling it. Collective."""

    def __init__(self, a: ufl.Form, level: Level, **options: Any) -> None:
        self._whole = self._rest = compile_form(a, level.comm, **options)
        self._level, self._media = level, None
        element, mesh = level.dofs.element, level.mesh
        if not (
            isinstance(a, ufl.Form)
            and element.family == basix.ElementFamily.N1E
            and element.degree in _DEGREES
            and not options.get("form_compiler_options")
            and mesh.geometry.dofmaps[0].shape[1] == mesh.geometry.dim + 1 == level.dimension + 1
        ):
            return
        self._constants = fem.functionspace(mesh, ("DG", 0, (3 * level.dimension - 3,)))
        freeze, frozen, rest = _Freeze(self._constants), [], []
        for integral in a.integrals():
            try:
                if integral.integral_type() != "cell" or not _is_exact(integral, element.degree):
                    raise _Unsuitable
                frozen.append(integral.reconstruct(map_expr_dag(freeze, integral.integrand())))
            except _Unsuitable:
                rest.append(integral)
        if frozen:
            self._media, self._rest = (
                compile_form(ufl.Form(part), level.comm, **options) if part else None
                for part in (frozen, rest)
            )

    def __call__(self) -> la.MatrixCSR:
        """The matrix for the present coefficients, with the ghost rows not yet sent."""
        matrix = fem.create_matrix(self._whole, la.BlockMode.expanded)
        blocks = None if self._media is None else fem.assemble_matrix(self._media)
        with shared_errors(self._level.comm):
            if self._rest is not None:
                fem.assemble_matrix(matrix, self._rest)
            if blocks is not None:
                self._add_tables(matrix, blocks)
        return matrix

    def _add_tables(self, matrix: la.MatrixCSR, blocks: la.MatrixCSR) -> None:
        dofs, geometry = self._level.dofs, self._level.mesh.geometry
        width = self._constants.dofmap.bs
        rows = self._constants.dofmap.list[: len(dofs.cells), 0]
        cells = np.flatnonzero(np.diff(blocks.indptr)[rows])
        _add_cells(
            blocks.data.reshape(-1, width, width)[blocks.indptr[rows[cells]]],
            geometry.x,
            geometry.dofmaps[0][cells],
            dofs.cells[cells],
            dofs.orientations[cells],
            _tables(self._level),
            (matrix.indptr, matrix.indices, matrix.data),
            1j if np.iscomplexobj(matrix.data) else 0.0,
        )
