"""The flat solve K [y; λ] = [f; x], with K = [[A, πᵀ], [π, 0]], by factorisation."""

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from dolfinx_oaw._linalg.halo import Partition
from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._solvers.direct import Factorisation, SingularError
from dolfinx_oaw._solvers.krylov import TIGHT_RTOL, Convergence, Krylov, LinearMap, StallError
from dolfinx_oaw._solvers.options import Options

# With a zero block MUMPS delays pivots, which makes it many times slower and can end in NaN. A
# tiny shift lets it keep its ordering, and GMRES on the true K removes the shift's effect.
_SHIFT = 1e-9j if np.issubdtype(PETSc.ScalarType, np.complexfloating) else -1e-9
_STATIC_PIVOTS = {"cntl_1": 1e-8, "icntl_6": 0, "icntl_12": 1}


class SaddlePoint:
    """Solves with an equilibrated K. All methods are collective."""

    def __init__(self, A: Matrix, pi: Matrix, options: Options) -> None:
        self._options = options
        self._symmetric = A.is_symmetric
        self._size = n = A.rows.size
        self._rows = rows = Partition(A.comm, n + pi.rows.size)
        weights = A.apply_absolute(np.ones(n))
        primal = 1 / np.sqrt(np.where(weights > 0, weights, 1))
        dual = 1 / np.sqrt(pi.local.power(2) @ pi.halo.extend(primal**2))
        self._scale = np.concatenate([primal, dual])

        # Each rank holds its own rows of A, then its own rows of π.
        numbers = rows.start + np.arange(rows.size)
        blocks = []
        for M, first in (A, 0), (pi, n):
            coo = M.local.tocoo()
            values = coo.data * self._scale[first + coo.row] * M.halo.extend(primal)[coo.col]
            blocks.append((numbers[first + coo.row], M.halo.extend(numbers[:n])[coo.col], values))
        blocks.append((blocks[1][1], blocks[1][0], blocks[1][2]))
        blocks.append((numbers[n:], numbers[n:], np.zeros(len(dual))))
        self._K = Matrix.from_entries(rows, rows, *map(np.concatenate, zip(*blocks, strict=True)))
        self._factor: Factorisation | None = None
        self._pivoting = False
        self._krylov: Krylov | None = None

    def _shifted(self) -> PETSc.Mat:
        K = self._K.local
        values = K.data.copy()
        if not self._pivoting:
            # The zero diagonal is all that the rows of π store in their own columns.
            start = K.indptr[self._size]
            in_block = (K.indices[start:] >= self._size) & (K.indices[start:] < K.shape[0])
            values[start:][in_block] = _SHIFT
        shifted = csr_array((values, K.indices, K.indptr), shape=K.shape)
        return Matrix(shifted, self._rows, self._K.halo).to_petsc()

    def _factorise(self) -> Factorisation:
        mumps = None if self._pivoting else _STATIC_PIVOTS
        options = self._options.scope("factor_")
        self._factor = Factorisation(self._shifted(), self._rows, self._symmetric, options, mumps)
        return self._factor

    def solve(
        self, f: np.ndarray, x: np.ndarray, rtol: float = 1.0
    ) -> tuple[np.ndarray, np.ndarray, Convergence]:
        """y, λ and how the solve went. It is always tight: that costs one more substitution."""
        b, z, K = self._scale * np.concatenate([f, x]), self._rows.zeros(), self._K
        try:
            if self._krylov is None:
                operator = LinearMap(K.rows, K.apply, K.apply_absolute, self._shifted)
                self._krylov = Krylov(operator, self._factorise, self._options)
            result = self._krylov.solve(b, z, min(rtol, TIGHT_RTOL), patience=60)
        except (StallError, SingularError) as error:
            if self._pivoting:
                raise RuntimeError(
                    "The operator is singular on the details of one level, so this scheme cannot "
                    f"split it. Change the coarse mesh, or use scheme='galerkin'. {error}"
                ) from None
            self.close()
            self._pivoting = True
            return self.solve(f, x, rtol)
        z *= self._scale
        return z[: self._size], z[self._size :], result

    def close(self) -> None:
        """Free the factor."""
        if self._factor is not None:
            self._factor.close()
        self._factor = self._krylov = None
