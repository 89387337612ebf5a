"""Exact sparse maps between spaces, expanded from reference tables."""

import basix
import numpy as np
from scipy.sparse import csr_array, eye_array, kron

from dolfinx_oaw._base import threads
from dolfinx_oaw._base.mpi import shared_errors
from dolfinx_oaw._linalg.csr import CSR, finish, write_rows
from dolfinx_oaw._linalg.jit import streaming
from dolfinx_oaw._linalg.matrix import Matrix, prune
from dolfinx_oaw._meshes.descent import Descent, bits
from dolfinx_oaw._spaces import elements
from dolfinx_oaw._spaces.dofs import Dofs

# Far below any true entry of a table, and above the round-off of tabulating at high degree.
_NOISE = 1e-11

# Matrices, and which of them each cell takes.
_Choice = tuple[np.ndarray, np.ndarray]


@streaming
def _expand(
    places: np.ndarray,
    left: _Choice,
    middle: _Choice,
    right: _Choice,
    source_cells: np.ndarray,
    source_dofs: np.ndarray,
    row: np.ndarray,
    out: CSR,
) -> None:
    """One row of left · middle · right for each place, which is a cell and a local dof."""
    pointers, columns, values = out
    height, width = np.uint32(middle[0].shape[1]), np.uint64(len(row))
    size = np.uint64(0)
    pointers[0] = 0
    for n in range(np.uint64(len(places))):
        cell = np.uint32(places[n]) // height
        local, source = np.uint32(places[n] - cell * height), np.uint32(source_cells[cell])
        a, b, c = np.uint32(left[1][cell]), np.uint32(middle[1][cell]), np.uint32(right[1][source])
        for j in range(width):
            row[j] = 0
        for k in range(height):
            factor = left[0][a, local, k]
            if factor != 0:
                for j in range(width):
                    row[j] += factor * middle[0][b, k, j]
        for j in range(width):
            value = 0.0
            for k in range(width):
                value += row[k] * right[0][c, k, j]
            columns[size], values[size] = source_dofs[source, j], value
            size += np.uint64(abs(value) > _NOISE)
        pointers[n + np.uint64(1)] = size


def _rows(
    places: np.ndarray,
    target: Dofs,
    target_cells: np.ndarray,
    tables: _Choice,
    source: Dofs,
    source_cells: np.ndarray,
) -> csr_array:
    """Rows of a cellwise map between reference elements, in the global bases. Collective."""
    left = (target.from_reference, target.orientations[target_cells])
    right = (source.to_reference, source.orientations)
    middle, width = (np.ascontiguousarray(tables[0]), tables[1]), source.element.dim

    def expand(part: range, out: CSR) -> None:
        chosen = places[part.start : part.stop]
        _expand(chosen, left, middle, right, source_cells, source.cells, np.empty(width), out)

    with shared_errors(target.partition.comm):
        ranges = threads.split(len(places), len(places) * width**2)
        entries = write_rows(expand, ranges, lambda part: width * len(part), float)
        rows = finish(entries, source.num_blocks)
    if source.block_size > 1:
        rows = csr_array(kron(rows, eye_array(source.block_size), format="coo"))
    return rows


def _all_cells(dofs: Dofs) -> np.ndarray:
    return np.arange(len(dofs.cells), dtype=np.int32)


def _cellwise(target: Dofs, tables: _Choice, source: Dofs, source_cells: np.ndarray) -> Matrix:
    """The matrix with a row for each dof of the target, from one of its cells."""
    places, blocks = target.homes
    rows = _rows(places, target, _all_cells(target), tables, source, source_cells)
    if blocks is None:
        return Matrix(rows, target.partition, source.halo)
    entries, numbers = rows.tocoo(), target.halo.to_global(target.unroll(blocks).ravel())
    i, j = numbers[entries.row], source.halo.to_global(entries.col)
    return Matrix.from_entries(target.partition, source.partition, i, j, entries.data)


def _on_one_mesh(target: Dofs, table: np.ndarray, source: Dofs) -> Matrix:
    cells = _all_cells(target)
    tables = (table[None], np.zeros(len(cells), np.int16))
    return _cellwise(target, tables, source, cells)


def create_derivative(dofs: Dofs, potentials: Dofs) -> Matrix:
    """The discrete gradient or curl, with no stored zeros."""
    table = elements.derivative_table(dofs.element, potentials.element)
    return _on_one_mesh(dofs, table, potentials)


def create_prolongation(coarse: Dofs, fine: Dofs, descent: Descent) -> Matrix:
    """P: the fine dofs of each coarse basis function."""
    tables = elements.prolongation_tables(coarse.element, fine.element, descent)
    return _cellwise(fine, (tables, descent.child_types), coarse, descent.parents)


def create_interpolation(coarse: Dofs, fine: Dofs, descent: Descent, nodal: bool = False) -> Matrix:
    """R: each coarse moment as a sum over the fine entities inside its own.

    With ``nodal``, the values at the coarse Lagrange nodes instead.
    """
    element = coarse.element
    tables, carriers = (elements.nodal_tables if nodal else elements.moment_tables)(
        element, fine.element, descent
    )
    # A fine entity lies in several cells, and must be counted in one.
    is_home = np.zeros(fine.cells.shape, bool)
    is_home.ravel()[fine.homes[0]] = True
    carriers = carriers.astype(np.int16)[descent.child_types]
    places = np.flatnonzero((carriers >= 0) & np.take_along_axis(is_home, carriers, axis=1))
    shares = _rows(
        places.astype(np.int32),
        coarse,
        descent.parents,
        (tables, descent.child_types),
        fine,
        _all_cells(fine),
    ).tocoo()
    cells, local = np.divmod(places, element.dim)
    targets = coarse.unroll(coarse.cells[descent.parents[cells], local]).ravel()
    R = Matrix.from_entries(
        coarse.partition,
        fine.partition,
        coarse.halo.to_global(targets[shares.row]),
        fine.halo.to_global(shares.col),
        shares.data,
    )
    if nodal or element.value_size > 1 or element.degree == 1:
        return Matrix(prune(R.local), R.rows, R.halo)
    return _on_one_mesh(coarse, elements.dofs_from_moments(element), coarse) @ R


def entity_labels(coarse: Dofs, fine: Dofs, descent: Descent) -> tuple[np.ndarray, np.ndarray]:
    """For the owned dofs of both levels, the coarse entity in whose interior each lies."""
    own = np.empty(coarse.element.dim, np.int64)
    for _, _, vertices, dofs in elements.entities(coarse.element):
        own[dofs] = bits(vertices)
    cells, local = np.divmod(coarse.homes[0], coarse.element.dim)
    coarse_labels = coarse.entity_labels(cells, own[local])
    fine_labels = coarse.entity_labels(*_supports(fine, descent))
    return coarse.at_owners(coarse_labels), fine.at_owners(fine_labels)


def entity_dimensions(fine: Dofs, descent: Descent) -> np.ndarray:
    """For each owned fine dof, the dimension of the coarse entity in whose interior it lies."""
    by_support = np.zeros(256, np.int64)
    for dim, vertex_lists in enumerate(basix.topology(fine.element.cell_type)):
        by_support[[bits(vertices) for vertices in vertex_lists]] = dim
    return fine.at_owners(by_support[_supports(fine, descent)[1]])


def _supports(fine: Dofs, descent: Descent) -> tuple[np.ndarray, np.ndarray]:
    """For each of the fine dofs' homes, the parent cell and the entity of it that holds the dof."""
    inherited = np.empty((len(descent.barycentric), fine.element.dim), np.int64)
    for _, _, vertices, dofs in elements.entities(fine.element):
        inherited[:, dofs] = descent.support(vertices)[:, None]
    cells, local = np.divmod(fine.homes[0], fine.element.dim)
    return descent.parents[cells], inherited[descent.child_types[cells], local]
