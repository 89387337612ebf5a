"""Blocks of vectors, as the rows of an array. Everything here is collective."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_oaw._linalg.halo import Partition

# So many complex columns share the loops of a product or a cycle.
_WIDTH = 4


def together(dtype: np.dtype) -> int:
    """How many vectors cost as much as one. In a complex build, two real ones share a column."""
    return _WIDTH * 16 // dtype.itemsize


def in_columns(
    apply: Callable[[np.ndarray], list[np.ndarray]], X: np.ndarray, out: np.ndarray
) -> None:
    """Write the images of a block under some maps of a few columns, which are real if it is."""
    step = together(X.dtype)
    for first in range(0, len(X), step):
        rows = X[first : first + step]
        columns = np.zeros((X.shape[1], step), X.dtype)
        columns[:, : len(rows)] = rows.T
        for target, image in zip(out, apply(columns.view(PETSc.ScalarType)), strict=True):
            target[first : first + step] = image.view(X.dtype)[:, : len(rows)].T


def random_block(rows: Partition, count: int, dtype: np.dtype, seed: int) -> np.ndarray:
    """So many reproducible vectors. Not collective."""
    rng = np.random.default_rng([seed, rows.comm.rank])
    return rng.standard_normal((count, rows.size * dtype.itemsize // 8)).view(dtype)


def products(comm: MPI.Comm, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """xᴴ y for each row x and each row y. The second block should be the smaller."""
    return comm.allreduce((X @ Y.conj().T).conj())


def norms(comm: MPI.Comm, X: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """That of each row, with a weight for each square."""
    return np.sqrt(comm.allreduce(np.vecdot(X, X if weights is None else X * weights).real))


def orthonormal(
    comm: MPI.Comm, W: np.ndarray, basis: np.ndarray, least: float = 1e-14
) -> np.ndarray:
    """Orthonormal rows for what a block holds beyond an orthonormal basis, above a least square."""
    W = W / np.maximum(norms(comm, W), 1e-300)[:, None]
    # A Gram matrix resolves only half the digits, so the second pass mends the first.
    for floor in (least, 0.25):
        W -= products(comm, basis, W).T @ basis
        squares, directions = comm.bcast(np.linalg.eigh(products(comm, W, W)))
        kept = squares > floor
        W = (directions[:, kept] / np.sqrt(squares[kept])).T @ W
    return W
