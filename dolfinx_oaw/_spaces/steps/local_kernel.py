"""An exact, local basis of the kernel of a restriction (the paper's W̃, eq. 16)."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from dolfinx_oaw._base.mpi import on_any_rank
from dolfinx_oaw._linalg.forests import Router
from dolfinx_oaw._linalg.halo import Partition
from dolfinx_oaw._linalg.matrix import ROUND_OFF, Entries, Matrix, prune, with_unit_rows


def _join(rows: Partition, columns: Partition, parts: list[Entries]) -> Matrix:
    i, j, v = (np.concatenate([part[k].ravel() for part in parts]) for k in range(3))
    matrix = Matrix.from_entries(rows, columns, i, j, v)
    return Matrix(prune(matrix.local), rows, matrix.halo)


def _block_entries(rows: np.ndarray, columns: np.ndarray, blocks: np.ndarray) -> Entries:
    i, j = np.broadcast_arrays(rows[:, :, None], columns[:, None, :])
    return i, j, blocks


def _split_blocks(C: Matrix, D: coo_array) -> tuple[Matrix, Matrix]:
    """For the block-diagonal part D of C: rows that span its kernel, and D⁺ᵀ."""
    height, width = D.shape
    graph = coo_array((D.data, (D.row, height + D.col)), shape=(height + width,) * 2)
    count, labels = connected_components(graph, directed=False)
    row_labels, column_labels = labels[:height], labels[height:]
    heights, widths = (np.bincount(side, minlength=count) for side in (row_labels, column_labels))
    row_order, column_order = (np.argsort(s, kind="stable") for s in (row_labels, column_labels))

    used = np.zeros(width, bool)
    used[D.col] = True
    alone = np.flatnonzero(~C.halo.maximum(used))
    kernel_rows = Partition(C.comm, len(alone) + int((widths - heights)[heights > 0].sum()))
    numbers, next_row = C.halo.global_indices(), kernel_rows.start + len(alone)
    kernel = [(np.arange(kernel_rows.start, next_row), numbers[alone], np.ones(len(alone)))]
    inverse = [(alone[:0], alone[:0], np.ones(0))]
    lookup = D.tocsr()
    shapes = heights * (width + 1) + widths
    for shape in np.unique(shapes[heights > 0]):
        m, n = divmod(shape, width + 1)
        rows = row_order[shapes[row_labels[row_order]] == shape].reshape(-1, m)
        columns = column_order[shapes[column_labels[column_order]] == shape].reshape(-1, n)
        i, j = np.broadcast_arrays(rows[:, :, None], columns[:, None, :])
        U, S, Vt = np.linalg.svd(lookup[i.flatten(), j.flatten()].reshape(-1, m, n))
        new_rows = next_row + np.arange(len(rows) * (n - m)).reshape(len(rows), n - m)
        next_row += new_rows.size
        kernel.append(_block_entries(new_rows, numbers[columns], Vt[:, m:]))
        pseudoinverse = (U / S[:, None]) @ Vt[:, :m]
        inverse.append(_block_entries(rows + C.rows.start, numbers[columns], pseudoinverse))
    return _join(kernel_rows, C.columns, kernel), _join(C.rows, C.columns, inverse)


def create_local_kernel(C: Matrix, row_labels: np.ndarray, column_labels: np.ndarray) -> Matrix:
    """W with unit rows and C Wᵀ = 0, from the coarse entity that each dof lies in. Collective.

    By entity, C is block triangular. Each row of W starts in the kernel of one diagonal block,
    and what C still sees of it is removed on entities of one other dimension after another.
    """
    entries = C.local.tocoo()
    diagonal = row_labels[entries.row] == C.halo.extend(column_labels)[entries.col]
    # Within one entity, a Bloch wave has no phase.
    places = entries.row[diagonal], entries.col[diagonal]
    D = coo_array((entries.data[diagonal].real, places), entries.shape)
    W, inverse = _split_blocks(C, D)
    transposed = C.transposed()
    for _ in ("edges", "faces", "cells"):
        defect = W @ transposed
        if C.comm.allreduce(int((np.abs(defect.local.data) > 10 * ROUND_OFF).sum())) == 0:
            break
        i, j, v = (defect @ inverse).entries()
        W = _join(W.rows, W.columns, [W.entries(), (i, j, -v)])
    with_unit_rows(W.local)
    return W


def _leading(W: Matrix, dimensions: np.ndarray) -> Matrix:
    """The part of each row on the entity where it starts, which is its lowest."""
    entries, lowest = W.local.tocoo(), np.full(W.rows.size, 3)
    own = W.halo.extend(dimensions)[entries.col]
    np.minimum.at(lowest, entries.row, own)
    return W.with_values(entries.data * (own == lowest[entries.row]))


def _with_whole_blocks(D: Matrix) -> Matrix:
    """The rows of a block-diagonal matrix, with those of each block on one rank."""
    if D.comm.size == 1:
        return D
    entries, ranks = D.local.tocoo(), np.full(D.rows.size, D.comm.rank)
    before = ranks - 1
    while on_any_rank(D.comm, np.any(ranks != before)):
        before, of_columns = ranks.copy(), np.zeros(D.local.shape[1], int)
        np.maximum.at(of_columns, entries.col, ranks[entries.row])
        np.maximum.at(ranks, entries.row, D.halo.extend(D.halo.maximum(of_columns))[entries.col])
    router = Router(D.comm, ranks)
    rows = Partition(D.comm, len(router.send(ranks)))
    i, j = router.reply(rows.numbers())[entries.row], D.halo.to_global(entries.col)
    return Matrix.from_entries(rows, D.columns, i, j, entries.data)


def complement(Z: Matrix, K: Matrix, dimensions: np.ndarray) -> Matrix:
    """Rows that, with those of Z, span the same as a local kernel K. Collective.

    On the entity where they start, they are orthogonal to the rows of Z that start there too.

    Args:
        Z: Independent rows in the span of K, each of which starts on one entity.
        K: As ``create_local_kernel`` gives it.
        dimensions: For each owned column, that of the coarse entity which it lies in.
    """
    D = _with_whole_blocks(_leading(Z, dimensions) @ _leading(K, dimensions).transposed())
    return _split_blocks(D, D.local.tocoo())[0] @ K
