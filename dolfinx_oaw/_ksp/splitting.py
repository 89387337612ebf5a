"""A user's PETSc matrix, read into the blocks of its free and fixed dofs."""

from dataclasses import dataclass

import numpy as np

from dolfinx_oaw._assembly.checks import check_finite
from dolfinx_oaw._base.mpi import on_any_rank
from dolfinx_oaw._ksp.periodic import fitted
from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._meshes.periodic import Bloch
from dolfinx_oaw._solvers.stopping import EPSILON
from dolfinx_oaw._spaces.levels import Levels


def _is_same(A: Matrix | None, B: Matrix | None) -> bool:
    """Whether this rank's rows are those of one assembly. Not collective."""
    if A is None or B is None:
        return A is B
    # This test needs no values restored.
    if A.shape != B.shape or not np.allclose(A.row_sizes, B.row_sizes, rtol=1e-12, atol=0):
        return False
    a, b = A.local, B.local
    patterns = zip(
        (a.indptr, a.indices, A.halo.ghosts), (b.indptr, b.indices, B.halo.ghosts), strict=True
    )
    if not all(np.array_equal(*pair) for pair in patterns):
        return False
    changed = np.flatnonzero(a.data != b.data)
    if len(changed) == 0 or A.comm.size < 3:
        return len(changed) == 0
    # PETSc adds what other ranks send in the order of its arrival, which decides the last bit.
    rows = np.searchsorted(a.indptr, changed, side="right") - 1
    is_shared, foreign = np.zeros(a.shape[0], bool), np.flatnonzero(a.indices >= A.columns.size)
    is_shared[np.searchsorted(a.indptr, foreign, side="right") - 1] = True
    is_last_bit = np.abs(a.data[changed] - b.data[changed]) <= 2 * EPSILON * A.row_sizes[rows]
    return bool(np.all(is_shared[rows] & is_last_bit))


@dataclass(eq=False)
class Splitting:
    """A matrix in which the dofs with a row of their own are fixed. All methods are collective.

    Attributes:
        levels: The spaces, whose fixed dofs are the matrix's.
        free: The rows of the free dofs.
        fixed: The other rows.
        inverse_diagonal: That of the fixed dofs.
        coupling: The block of the free rows and fixed columns, unless it is known to be zero.
        A: The block of the free dofs.
    """

    levels: Levels
    free: np.ndarray
    fixed: np.ndarray
    inverse_diagonal: np.ndarray
    coupling: Matrix | None
    A: Matrix

    @classmethod
    def of_whole(
        cls, levels: Levels, full: Matrix, present: np.ndarray, bloch: Bloch | None
    ) -> "Splitting":
        """Consumes a matrix, which has rows for the masked ones of the finest space's dofs."""
        check_finite(levels, full.local.data, "The matrix")
        # The matrix has the last word on which dofs are fixed: DOLFINx gives them a row of I.
        diagonal = full.local.diagonal()
        entries = np.append(0, np.cumsum(full.local.data != 0, dtype=np.int32))
        decoupled = (diagonal != 0) & (np.diff(entries[full.local.indptr]) == 1)
        fixed = decoupled & (~levels.free[-1][present] | (diagonal == 1))
        held = ~present
        held[present] = fixed
        is_whole = full.rows.total == levels[-1].partition.total
        levels = fitted(levels, held, full if is_whole else None, bloch)
        coupling, A = full.submatrix(~fixed, fixed), full.submatrix(~fixed, ~fixed, consume=True)
        rows = np.flatnonzero(~fixed), np.flatnonzero(fixed)
        return cls(levels, *rows, 1 / diagonal[fixed], coupling, A)

    @classmethod
    def of_free(cls, levels: Levels, A: Matrix) -> "Splitting":
        """A matrix on the free dofs, with rows and columns of I for the others, as in DOLFINx."""
        free, fixed = np.flatnonzero(levels.free[-1]), np.flatnonzero(~levels.free[-1])
        return cls(levels, free, fixed, np.ones(len(fixed)), None, A)

    def equals(self, other: "Splitting") -> bool:
        """Whether both are the same matrix on the same levels."""
        is_same = (
            self.levels is other.levels
            and np.array_equal(self.fixed, other.fixed)
            and np.array_equal(self.inverse_diagonal, other.inverse_diagonal)
            and _is_same(self.A, other.A)
            and _is_same(self.coupling, other.coupling)
        )
        return not on_any_rank(self.levels.comm, not is_same)
