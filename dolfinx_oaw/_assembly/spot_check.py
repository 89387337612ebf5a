"""The comparison of an assembled matrix with FFCx's kernels, in a sample of its rows.

Each sampled cell gives one row, which DOLFINx assembles from the form as the user wrote it. So the
check sees all that follows the form: media, quadrature, orientations, pattern and messages.
"""

import numpy as np
from dolfinx import fem
from scipy.sparse import coo_array

from dolfinx_oaw._assembly.by_dolfinx import CompiledMatrix
from dolfinx_oaw._base import compat
from dolfinx_oaw._base.mpi import on_any_rank
from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._meshes.cells import num_vertices
from dolfinx_oaw._spaces.level import Level

# Of cells of each sort, the sample takes so many, or this share of the mesh if that is more.
_LEAST, _SHARE = 48, 1 / 1000
_ANYWHERE = 8


def _cells_of(integral: compat.Integral) -> np.ndarray:
    """For each entity, its cell, or the two cells of an interior facet."""
    entities = integral.entities
    return entities[:, None] if entities.ndim == 1 else entities.reshape(len(entities), -1)[:, ::2]


def _sample(count: int, integrals: list[compat.Integral], sorts: list[np.ndarray]) -> np.ndarray:
    """Local cells: one of each integral, one with each label of each sort, and a few others."""
    rng, most = np.random.default_rng(0), max(_LEAST, int(_SHARE * count))
    cells = [rng.integers(max(count, 1), size=min(count, _ANYWHERE))]
    cells += [_cells_of(each)[len(each.entities) // 2] for each in integrals if len(each.entities)]
    for labels in sorts:
        examples = np.full(labels.max(initial=0) + 1, -1, np.int32)
        examples[labels] = np.arange(count, dtype=np.int32)
        cells.append(rng.permutation(examples[examples >= 0])[:most])
    return np.unique(np.concatenate(cells))


def _tolerance(level: Level, cells: np.ndarray) -> float:
    """For a row, relative to its size. A Jacobian has the round-off of the coordinates."""
    geometry, count = level.mesh.geometry, num_vertices(level.mesh.basix_cell())
    x = geometry.x[compat.cell_nodes(level.mesh)[cells, :count], : level.dimension]
    with np.errstate(all="ignore"):
        widths = np.linalg.svd(np.nan_to_num(x - x[:, :1]), compute_uv=False)[:, -1]
        worst = np.max(np.abs(x).max(axis=(1, 2)) / widths, initial=0)
    return min(1e-11 + 1e-13 * max(level.comm.allgather(worst)), 1e-6)


def _distances(A: Matrix, B: Matrix, rows: np.ndarray) -> np.ndarray:
    """The size of some rows of A − B, over that in B. Not collective."""
    a, b = A.local[rows].tocoo(), B.local[rows].tocoo()
    i, j = np.append(a.row, b.row), np.append(A.halo.to_global(a.col), B.halo.to_global(b.col))
    difference = coo_array((np.append(a.data, -b.data), (i, j)), (len(rows), A.columns.total))
    with np.errstate(all="ignore"):
        return abs(difference.tocsr()).sum(axis=1) / np.maximum(abs(b).sum(axis=1), 1e-300)


def agrees_with_ffcx(
    A: Matrix,
    form: fem.Form,
    integrals: list[compat.Integral],
    level: Level,
    sorts: list[np.ndarray],
) -> bool:
    """Whether a matrix on all dofs is that of a form, in a sample of rows. Collective.

    Args:
        A: The matrix.
        form: The form, as the user wrote it.
        integrals: All of its integrals.
        level: The space.
        sorts: Ways to label the owned cells by small numbers, such as by their media.
    """
    halo, dofs = level.dofs.halo, level.space.dofmap.list
    cells = _sample(len(level.dofs.cells), integrals, sorts)
    is_sampled = np.zeros(level.dofs.num_blocks, bool)
    is_sampled[dofs[cells, np.arange(len(cells)) % dofs.shape[1]]] = True
    is_sampled = halo.extend(halo.maximum(is_sampled))
    is_near = np.zeros(len(dofs), bool)
    is_near[np.flatnonzero(is_sampled[dofs]) // dofs.shape[1]] = True
    nearby = [
        each._replace(entities=each.entities[is_near[_cells_of(each)].any(axis=1)])
        for each in integrals
        if len(each.entities)
    ]
    expected = CompiledMatrix(compat.with_integrals(form, nearby), level.comm)()
    distances = _distances(A, expected, np.flatnonzero(is_sampled[: A.rows.size]))
    tolerance = _tolerance(level, np.flatnonzero(is_near))
    return not on_any_rank(level.comm, not (distances <= tolerance).all())
