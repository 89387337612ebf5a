"""The search space of a block Davidson method, and its best pairs. All is collective.

It restarts in each step with the present vectors and the last ones, as LOBPCG does.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from dolfinx_oaw._eigenmodes.blocks import orthonormal, products
from dolfinx_oaw._eigenmodes.pencil import Pencil
from dolfinx_oaw._solvers.stopping import EPSILON

# So many entries of all vectors stay in the cache while they are combined.
_CHUNK = 512
# Values that agree to this share are copies of one.
_COPIES = 1e-9


@dataclass(frozen=True)
class Pairs:
    """What is known of some Ritz pairs, whose vectors have |xᴴ M x| = 1."""

    values: np.ndarray
    """With the penalty."""
    energies: np.ndarray
    """xᴴ A x / xᴴ M x, which is 0 for a gradient."""
    sizes: np.ndarray
    """The norms of A x − λ M x, of that with the penalty, of M x, and of the round-off in A x."""
    noise: np.ndarray
    """The round-off in each value."""


def _squares(X: np.ndarray) -> np.ndarray:
    return X.real**2 + X.imag**2 if np.iscomplexobj(X) else X**2


def _independent(values: np.ndarray, Y: np.ndarray, M: np.ndarray) -> np.ndarray:
    """The vectors, with those of a multiple value orthogonal, and |yᴴ M y| = 1."""
    Y, is_done = Y.copy(), np.zeros(len(values), bool)
    for k, value in enumerate(values):
        group = np.flatnonzero(~is_done & (np.abs(values - value) <= _COPIES * abs(value)))
        if len(group) > 1 and not is_done[k]:
            Q = np.linalg.qr(Y[:, group])[0]
            Y[:, group] = Q @ np.linalg.eigh(Q.conj().T @ (M + M.conj().T) @ Q)[1]
        is_done[group] = True
    return Y / np.sqrt(np.maximum(np.abs(np.vecdot(Y.T, (M @ Y).T)), 1e-300))


class Subspace:
    """An orthonormal basis V with its images, for a block of so many vectors."""

    def __init__(self, pencil: Pencil, count: int) -> None:
        self._pencil, self._count, self._comm = pencil, count, pencil.comm
        self._arrays = np.empty((4, 3 * count, pencil.rows.size), pencil.kind.dtype)
        self._small = np.zeros((3, 0, 0), pencil.kind.dtype)
        # The last pairs, with their vectors as columns in the basis; and those that have changed.
        self._values, self._Y = np.zeros(0), np.zeros((0, 0), pencil.kind.dtype)
        self._last = self._Y
        sizes = pencil.A.row_sizes + pencil.scales[0] * pencil.M.row_sizes
        self._weights = np.divide(1, sizes, out=np.zeros(len(sizes)), where=sizes > 0)

    def __len__(self) -> int:
        return self._small.shape[1]

    def extend(self, W: np.ndarray, changed: np.ndarray | slice = slice(0)) -> int:
        """Add some vectors, which correct the masked ones of the last pairs. How many are new."""
        old, comm, V = len(self), self._comm, self._arrays[0]
        W = orthonormal(comm, W, V[:old])
        size = old + len(W)
        V[old:size] = W
        self._pencil.apply(W, self._arrays[1:, old:size])
        small = np.pad(self._small, ((0, 0), (0, len(W)), (0, len(W))))
        for matrix, images in zip(small, self._arrays[1:], strict=True):
            matrix[:, old:] = products(comm, V[:size], images[old:size])
            if self._pencil.kind.is_hermitian:
                matrix[old:, :old] = matrix[:old, old:].conj().T
            else:
                matrix[old:, :old] = products(comm, images[:old], W).conj().T
        self._small = small
        self._last = np.pad(self._Y[:, changed], ((0, size - len(self._Y)), (0, 0)))
        return len(W)

    def _ritz(
        self, A: np.ndarray, M: np.ndarray, centre: complex | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of small matrices: from the lowest up, or from a centre out."""
        if self._pencil.kind.is_hermitian:
            try:
                values, Y = scipy.linalg.eigh(A, M)
            except np.linalg.LinAlgError:
                raise ValueError("The form m is not positive. Give a mass form.") from None
            order = np.argsort(values if centre is None else np.abs(values - centre))
            return values[order], Y[:, order]
        values, Y = scipy.linalg.eig(A, M)
        values[~np.isfinite(values)] = self._pencil.scales[1]
        order = np.argsort(np.abs(values - (centre or 0)))[: self._count]
        return values[order], _independent(values[order], Y[:, order].astype(complex), M)

    def _harmonic(self, weight: float, centre: complex) -> np.ndarray:
        """Orthonormal columns from a centre out, by harmonic values: plain ones can be spurious."""
        gram = np.zeros((2, len(self), len(self)), self._arrays.dtype)
        for first in range(0, self._arrays.shape[2], _CHUNK):
            _, A, M, penalty = self._arrays[:, : len(self), first : first + _CHUNK]
            Z = A + weight * penalty - centre * M
            tests = Z.conj() * self._weights[first : first + _CHUNK]
            gram += tests @ Z.T, tests @ M.T
        gram = self._comm.allreduce(gram)
        scales = 1 / np.sqrt(np.maximum(gram[0].diagonal().real, 1e-300))
        distances, Y = scipy.linalg.eig(*(gram * scales * scales[:, None]))
        nearest = np.argsort(np.nan_to_num(np.abs(distances), nan=np.inf))[: 2 * self._count]
        Y = scales[:, None] * Y[:, nearest]
        if self._arrays.dtype.kind != "c":
            # A real basis for a pair of conjugate vectors.
            Y = np.where(distances[nearest].imag < 0, Y.imag, Y.real)
        return np.linalg.qr(Y)[0]

    def pairs(self, weight: float, centre: complex | None) -> Pairs:
        """The best block, for a weight of the penalty: the lowest, or that nearest to a centre."""
        A, M, comm = self._small[0] + weight * self._small[2], self._small[1], self._comm
        Q, spare = np.eye(len(self)), np.empty((len(self), 0))
        if centre is not None:
            # The next vectors stay too, or the last of a block can go round in circles.
            ends = [self._count, 2 * self._count - self._last.shape[1]]
            Q, spare, _ = np.split(self._harmonic(weight, centre), ends, axis=1)
        values, Y = self._ritz(Q.conj().T @ A @ Q, Q.conj().T @ M @ Q, centre)
        values, Y = comm.bcast((values[: self._count], Q @ Y[:, : self._count]))
        Q, R = comm.bcast(np.linalg.qr(np.hstack([Y, self._last, spare])))
        count = len(values)
        self._values, self._Y = values, R[:count, :count]
        self._small = Q.conj().T @ self._small @ Q
        energies, masses = (
            np.vecdot(self._Y.T, (S @ self._Y).T) for S in self._small[:2, :count, :count]
        )

        squares = np.zeros((5, count))
        for first in range(0, self._arrays.shape[2], _CHUNK):
            part = slice(first, first + _CHUNK)
            self._arrays[:, : len(self), part] = new = Q.T @ self._arrays[:, : len(Q), part]
            x, a, m, penalty = self._Y.T @ new[:, :count]
            defect = a - values[:, None] * m
            sizes, weights = self._pencil.A.row_sizes[part], self._weights[part]
            for total, term in zip(squares, (defect, defect + weight * penalty, m), strict=False):
                total += _squares(term) @ weights
            squares[3:] += np.array([sizes**2 * weights, sizes]) @ _squares(x).T
        squares = comm.allreduce(squares)
        sizes, noise = np.sqrt(squares[:4]), EPSILON * squares[4]
        sizes[3] *= EPSILON
        return Pairs(values, energies / masses, sizes, noise)

    def vectors(self) -> np.ndarray:
        """Those of the last pairs, as rows. Not collective."""
        return self._Y.T @ self._arrays[0, : len(self._Y)]

    def residuals(self, chosen: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Those of the masked pairs, each with a weight for the penalty. Not collective."""
        Y, count = self._Y[:, chosen], len(self._Y)
        factors = np.array([Y, -self._values[chosen] * Y, weights * Y]).reshape(3 * count, -1).T
        R = np.empty((len(factors), self._arrays.shape[2]), Y.dtype)
        for first in range(0, R.shape[1], _CHUNK):
            part = slice(first, first + _CHUNK)
            R[:, part] = factors @ self._arrays[1:, :count, part].reshape(3 * count, -1)
        return R
