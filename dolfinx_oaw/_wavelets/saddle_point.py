"""The flat solve K [y; λ] = [f; x], with K = [[A, πᵀ], [π, 0]], by factorisation."""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from dolfinx_oaw._base import progress
from dolfinx_oaw._base.scalars import IS_COMPLEX
from dolfinx_oaw._linalg.halo import Partition
from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._linalg.shells import Action
from dolfinx_oaw._solvers.direct import (
    MINIMUM_FILL,
    Direct,
    Factorisation,
    SingularError,
    check_memory,
)
from dolfinx_oaw._solvers.options import Options
from dolfinx_oaw._solvers.plans import Plan, Remedy
from dolfinx_oaw._solvers.stopping import TIGHT_RTOL, Goal, LinearMap
from dolfinx_oaw._solvers.supervisor import Convergence, Supervisor
from dolfinx_oaw._spaces.subspaces.base import Parts

# With a zero block MUMPS delays pivots, which makes it many times slower and can end in NaN. A
# tiny shift lets it keep its ordering, and GMRES on the true K removes the shift's effect.
_SHIFT = 1e-9j if IS_COMPLEX else -1e-9
_STATIC_PIVOTS = {"cntl_1": 1e-8, "icntl_6": 0, "icntl_12": 1}


def _assemble(A: Matrix, pi: Matrix) -> tuple[np.ndarray, Matrix]:
    """The scale of each row and column, and K scaled by it."""
    n = A.rows.size
    rows = Partition(A.comm, n + pi.rows.size)
    primal = 1 / np.sqrt(np.where(A.row_sizes > 0, A.row_sizes, 1))
    dual = 1 / np.sqrt(abs(pi.local).power(2) @ pi.halo.extend(primal**2))
    scale = np.concatenate([primal, dual])

    # Each rank holds its own rows of A, then its own rows of π.
    numbers = rows.start + np.arange(rows.size)
    blocks = []
    for M, first in (A, 0), (pi, n):
        coo = M.local.tocoo()
        values = coo.data * scale[first + coo.row] * M.halo.extend(primal)[coo.col]
        blocks.append((numbers[first + coo.row], M.halo.extend(numbers[:n])[coo.col], values))
    blocks.append((blocks[1][1], blocks[1][0], blocks[1][2].conj()))
    blocks.append((numbers[n:], numbers[n:], np.zeros(len(dual))))
    return scale, Matrix.from_entries(rows, rows, *map(np.concatenate, zip(*blocks, strict=True)))


class _Plan(Plan):
    """A factorisation of the shifted K, and failing that, of K itself with pivoting."""

    def __init__(
        self, K: Matrix, size: int, symmetric: bool, options: Options, seconds: float, plane: bool
    ) -> None:
        super().__init__("details")
        if options.text("pc_type", "lu") in ("lu", "cholesky"):
            self.patience = 60
        self._K, self._rows, self._size, self._symmetric = K, K.rows, size, symmetric
        self._options, self._seconds = options, seconds
        self._ordering = MINIMUM_FILL if plane else {}
        self._factor: Factorisation | None = None
        self._pivoting = False

    def shifted(self) -> PETSc.Mat:
        """The matrix that is factorised."""
        K = self._K.local
        values = K.data.copy()
        if not self._pivoting:
            # The zero diagonal is all that the rows of π store in their own columns.
            start = K.indptr[self._size]
            in_block = (K.indices[start:] >= self._size) & (K.indices[start:] < K.shape[0])
            values[start:][in_block] = _SHIFT
        return self._K.with_values(values).to_petsc()

    def _factorise(self) -> Factorisation:
        self.close()
        mumps = None if self._pivoting else _STATIC_PIVOTS | self._ordering
        progress.step(f"factorising {self._rows.total:,} dofs and constraints", self._seconds)
        self._factor = Factorisation(
            self.shifted(), self._rows, self._symmetric, self._options, mumps
        )
        return self._factor

    def preconditioner(self) -> Action:
        try:
            return self._factorise()
        except SingularError:
            raise SingularError(self.diagnosis()) from None

    def avoid_singularity(self) -> bool:
        changes, self._pivoting = not self._pivoting, True
        return changes

    def remedies(self, may_move: bool) -> list[Remedy]:
        return [] if self._pivoting else [Remedy(0.0, self.avoid_singularity)]

    def iteration_seconds(self) -> float:
        return self._seconds / 20

    def diagnosis(self) -> str:
        return (
            "The operator is singular on the details of one level, so this scheme cannot split it. "
            "Change the coarse mesh, or use scheme='galerkin'."
        )

    def close(self) -> None:
        """Free the factor."""
        if self._factor is not None:
            self._factor.close()
        self._factor = None


class SaddlePoint:
    """Solves with an equilibrated K. All methods are collective."""

    def __init__(
        self, A: Matrix, pi: Matrix, options: Options, dimension: int, parts: Parts | None = None
    ) -> None:
        self._size = A.rows.size
        self._scale, K = _assemble(A, pi)
        # K costs about twice as much as A.
        cost = Direct(A, options, dimension).estimate
        seconds = 2 * cost.setup
        if "pc_type" not in options and not options.scope("factor_"):
            check_memory(K.rows, 2 * cost.memory)
        if parts is not None:
            parts = replace(parts, labels=np.append(parts.labels, parts.of_rows(pi).labels))
        factor_options, plane = options.scope("factor_"), dimension == 2
        is_symmetric = A.is_symmetric and pi.dtype.kind != "c"
        self._plan = plan = _Plan(K, self._size, is_symmetric, factor_options, seconds, plane)
        self._supervisor = Supervisor(
            LinearMap(K.rows, K.apply, K, assembled=plan.shifted, parts=parts), plan, options
        )

    def solve(
        self, f: np.ndarray, x: np.ndarray, rtol: float = 1.0, u: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, Convergence]:
        """y, λ and how the solve went. It is always tight: that costs one more substitution.

        If y is a term of u, that sets the scale of its parts.
        """
        b = self._scale * np.concatenate([f, x])
        z = np.zeros_like(b)
        whole = None if u is None else np.append(u, np.zeros_like(x)) / self._scale
        result = self._supervisor.solve(b, z, Goal(min(rtol, TIGHT_RTOL), whole=whole))
        z *= self._scale
        return z[: self._size], z[self._size :], result

    def close(self) -> None:
        """Free the factor."""
        self._plan.close()
