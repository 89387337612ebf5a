"""The cell matrices of N1curl in constant media.

A medium is the matrix that pairs the components of a field and its curl, integrated over the cell.
"""

import basix
import numpy as np
from dolfinx import la

from dolfinx_oaw._hierarchy.level import Level
from dolfinx_oaw._hierarchy.refinement import coordinate_basis
from dolfinx_oaw._linalg.kernels import compiled, inlined, times

_Arrays = tuple[np.ndarray, np.ndarray, np.ndarray]


@inlined
def _piola(J: np.ndarray, dim: int, piola: np.ndarray) -> float:
    """Write the map of a field and its curl, times det J, and return det J."""
    width = len(piola)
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
    return determinant


@inlined
def _pull_back(
    medium: np.ndarray, piola: np.ndarray, dim: int, half: np.ndarray, out: np.ndarray
) -> None:
    """piolaᵀ · medium · piola, where piola has two blocks."""
    width = len(piola)
    half[:], out[:] = 0, 0
    for i in range(width):
        for m in range(width):
            if medium[i, m] != 0:
                for k in range(0 if m < dim else dim, dim if m < dim else width):
                    half[i, k] += times(piola[m, k], medium[i, m])
    for m in range(width):
        for k in range(width):
            if half[m, k] != 0:
                for i in range(0 if m < dim else dim, dim if m < dim else width):
                    out[i, k] += times(piola[m, i], half[m, k])


@inlined
def _insert(local: np.ndarray, dofs: np.ndarray, matrix: _Arrays, unit: complex) -> None:
    """Add a cell's matrix, given as its real and imaginary part. ``unit`` is 1j, or 0."""
    pointers, columns, values = matrix
    order, size = np.argsort(dofs), len(dofs)
    for i in range(size):
        entry = pointers[dofs[i]]
        for k in order:
            while columns[entry] != dofs[k]:
                entry += 1
            values[entry] += local[0, i * size + k] + unit * local[1, i * size + k]


@compiled
def _add_by_tables(
    media: np.ndarray,
    x: np.ndarray,
    corners: np.ndarray,
    cells: np.ndarray,
    orientations: np.ndarray,
    tables: np.ndarray,
    matrix: _Arrays,
    unit: complex,
) -> None:
    width, dim, size = media.shape[1], corners.shape[1] - 1, cells.shape[1]
    J, piola, local = np.eye(3), np.zeros((width, width)), np.empty((2, size * size))
    half, factors = np.empty((width, width), media.dtype), np.empty((width, width), media.dtype)
    for c in range(len(cells)):
        for i in range(dim):
            for k in range(dim):
                J[i, k] = x[corners[c, k + 1], i] - x[corners[c, 0], i]
        determinant = _piola(J, dim, piola)
        _pull_back(media[c], piola, dim, half, factors)
        local[:] = 0
        for i in range(width):
            for k in range(width):
                table = tables[orientations[c], i, k]
                for part, weight in enumerate((factors[i, k].real, factors[i, k].imag)):
                    if weight != 0:
                        row, weight = local[part], weight / determinant**2
                        for n in range(len(table)):
                            row[n] += weight * table[n]
        _insert(local, cells[c], matrix, unit)


@compiled
def _add_by_quadrature(
    media: np.ndarray,
    x: np.ndarray,
    nodes: np.ndarray,
    cells: np.ndarray,
    orientations: np.ndarray,
    to_reference: np.ndarray,
    rule: _Arrays,
    matrix: _Arrays,
    unit: complex,
) -> None:
    weights, slopes, basis = rule
    width, dim, size = media.shape[1], slopes.shape[2], cells.shape[1]
    J, piola, local = np.eye(3), np.zeros((width, width)), np.zeros((2, size * size))
    half, factors = np.empty((width, width), media.dtype), np.empty((width, width), media.dtype)
    images, tests = np.empty((2, len(weights) * width, size)), basis.reshape(-1, size).T.copy()
    for c in range(len(cells)):
        images[:], volume = 0, 0.0
        for p in range(len(weights)):
            for i in range(dim):
                for k in range(dim):
                    total = 0.0
                    for n in range(nodes.shape[1]):
                        total += x[nodes[c, n], i] * slopes[p, n, k]
                    J[i, k] = total
            determinant = abs(_piola(J, dim, piola))
            volume += weights[p] * determinant
            _pull_back(media[c], piola, dim, half, factors)
            for i in range(width):
                for k in range(width):
                    for part, weight in enumerate((factors[i, k].real, factors[i, k].imag)):
                        if weight != 0:
                            weight *= weights[p] / determinant
                            for n in range(size):
                                images[part, p * width + i, n] += weight * basis[p, k, n]
        T = to_reference[orientations[c]]
        for part in range(2):
            local[part] = (T.T @ (tests @ images[part]) @ T).ravel() / volume
        _insert(local, cells[c], matrix, unit)


def _tabulate(level: Level, points: np.ndarray) -> np.ndarray:
    """The reference basis's components and curls: (point, dof, component)."""
    values, *slopes = level.dofs.element.tabulate(1, points)
    pairs = ((1, 2), (2, 0), (0, 1)) if level.dimension == 3 else ((0, 1),)
    return np.dstack([values, *(slopes[i][..., k] - slopes[k][..., i] for i, k in pairs)])


def _tables(level: Level) -> np.ndarray:
    """Mean products of the basis's components and curls: (orientation, test, trial, entry)."""
    element = level.dofs.element
    points, weights = basix.make_quadrature(element.cell_type, 2 * element.degree)
    basis = np.einsum("pkc,oki->ocip", _tabulate(level, points), level.dofs.to_reference)
    products = (basis * weights / weights.sum())[:, :, None] @ basis.swapaxes(2, 3)[:, None]
    return np.ascontiguousarray(products.reshape(*products.shape[:3], element.dim**2))


def add_cells(
    matrix: la.MatrixCSR, level: Level, cells: np.ndarray, media: np.ndarray, degree: int | None
) -> None:
    """Add some owned cells by Basix's rule of a degree; with none, as straight simplices."""
    dofs, geometry = level.dofs, level.mesh.geometry
    given = (
        media,
        geometry.x,
        geometry.dofmaps[0][cells],
        dofs.cells[cells],
        dofs.orientations[cells],
    )
    target = (
        (matrix.indptr, matrix.indices, matrix.data),
        1j if np.iscomplexobj(matrix.data) else 0.0,
    )
    if degree is None:
        _add_by_tables(*given, _tables(level), *target)
        return
    points, weights = basix.make_quadrature(dofs.element.cell_type, degree)
    slopes = coordinate_basis(level.mesh).tabulate(1, points)[1:, :, :, 0].transpose(1, 2, 0)
    rule = (weights, slopes.copy(), _tabulate(level, points).swapaxes(1, 2).copy())
    _add_by_quadrature(*given, dofs.to_reference, rule, *target)
