"""Linear systems that are combinations of the same few matrices and vectors."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from mpi4py import MPI

import numpy as np
from scipy.sparse import csr_array, hstack

from dolfinx_oaw._linalg.halo import Partition
from dolfinx_oaw._linalg.matrix import Matrix


class Update(Protocol):
    """A term that adds to a matrix, and is known by its products with a vector or with columns."""

    def apply(self, x: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class LowRank:
    """F C Gᵀ, where F and G have a few sparse columns, and their rows on the ranks."""

    comm: MPI.Comm
    factor: csr_array
    core: np.ndarray
    reader: csr_array
    less: tuple[tuple[complex, Matrix], ...] = ()
    """Sparse terms that are taken from it, with their weights."""

    def apply(self, x: np.ndarray) -> np.ndarray:
        """Collective."""
        image = self.factor @ (self.core @ self.comm.allreduce(self.reader.T @ x))
        for weight, term in self.less:
            image -= weight * term.apply(x)
        return image


def block_diagonal(blocks: Sequence[np.ndarray]) -> np.ndarray:
    """Block diagonal matrices, stacked along the first axis."""
    rows, columns = (np.cumsum([0, *(block.shape[k] for block in blocks)]) for k in (1, 2))
    whole = np.zeros((len(blocks[0]), rows[-1], columns[-1]), np.result_type(*blocks))
    for k, block in enumerate(blocks):
        whole[:, rows[k] : rows[k + 1], columns[k] : columns[k + 1]] = block
    return whole


@dataclass(frozen=True)
class Family:
    """Member i is (Σ_q weights[i, q] terms[q] + F cores[i] Fᵀ) X = B. Methods are collective.

    Here B = vectors @ sources[i] and F = vectors @ factors[i]. The pattern of the first term must
    hold those of all others of its size. A larger term is a *border*: it has further unknowns,
    which follow each rank's others. For a Bloch wave, ``duals`` take the place of ``vectors``
    wherever those are transposed. The terms with a number in ``damping`` are no part of a member:
    they keep its sparse ``matrix`` regular, and its ``update`` takes them back.
    """

    terms: list[Matrix]
    weights: np.ndarray
    vectors: csr_array
    sources: np.ndarray
    factors: np.ndarray
    cores: np.ndarray
    duals: csr_array | None = None
    damping: tuple[int, ...] = ()

    @classmethod
    def of(cls, terms: list[Matrix], weights: np.ndarray) -> "Family":
        """Sparse matrices alone."""
        nothing = np.zeros((len(weights), 0, 0))
        return cls(terms, weights, csr_array((terms[0].rows.size, 0)), nothing, nothing, nothing)

    @classmethod
    def join(cls, parts: Sequence["Family"]) -> "Family":
        """The sum of the matrices, with the sources side by side."""
        height = max(part.vectors.shape[0] for part in parts)

        def beside(columns: list[csr_array]) -> csr_array:
            return csr_array(hstack([csr_array((height, 0)), *(c for c in columns if c.shape[1])]))

        starts = np.cumsum([0, *(len(part.terms) for part in parts)]).tolist()
        has_duals = any(part.duals is not None for part in parts)
        return cls(
            [term for part in parts for term in part.terms],
            np.hstack([part.weights for part in parts]),
            beside([part.vectors for part in parts]),
            block_diagonal([part.sources for part in parts]),
            block_diagonal([part.factors for part in parts]),
            block_diagonal([part.cores for part in parts]),
            beside([part.readers for part in parts]) if has_duals else None,
            tuple(n + q for n, part in zip(starts, parts, strict=False) for q in part.damping),
        )

    @property
    def readers(self) -> csr_array:
        """The columns whose transposes read a solution. Not collective."""
        return self.vectors if self.duals is None else self.duals

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def rows(self) -> Partition:
        """The layout of all unknowns. Not collective."""
        return max((term.rows for term in self.terms), key=lambda rows: rows.total)

    @cached_property
    def _places(self) -> dict[int, np.ndarray | slice]:
        first = self.terms[0]
        inner = [q for q, term in enumerate(self.terms) if term.rows.total == first.rows.total]
        return {q: self.terms[q].places_in(first) for q in inner[1:]}

    def matrix(self, i: int) -> Matrix:
        """The sparse part of a member, less its border."""
        values = self.weights[i, 0] * self.terms[0].local.data
        for q, places in self._places.items():
            values[places] += self.weights[i, q] * self.terms[q].local.data
        return self.terms[0].with_values(values)

    def border(self, i: int) -> Matrix | None:
        """The sum of its borders, if there are any."""
        pairs = enumerate(zip(self.weights[i], self.terms, strict=True))
        borders = [
            A.with_values(w * A.local.data) for q, (w, A) in pairs if q and q not in self._places
        ]
        return borders[0].plus(*(A.entries() for A in borders[1:])) if borders else None

    def update(self, i: int) -> LowRank | None:
        """The rest of its matrix, if there is any."""
        if self.cores.shape[1] == 0:
            return None
        F, G = (
            csr_array(each @ csr_array(self.factors[i])) for each in (self.vectors, self.readers)
        )
        less = tuple((self.weights[i, q], self.terms[q]) for q in self.damping)
        return LowRank(self.terms[0].comm, F, self.cores[i], G, less)

    def apply(self, i: int, x: np.ndarray) -> np.ndarray:
        """Its whole matrix times a vector."""
        image = np.zeros_like(x)
        for weight, term in zip(self.weights[i], self.terms, strict=True):
            image[: term.rows.size] += weight * term.apply(x[: term.rows.size])
        return image if (update := self.update(i)) is None else image + update.apply(x)

    def source(self, i: int, k: int) -> np.ndarray:
        """Its right-hand side k."""
        return np.asarray(self.vectors @ self.sources[i, :, k], self.terms[0].local.dtype)

    def responses(self, i: int, X: np.ndarray) -> np.ndarray:
        """Bᵀ X, given the solutions as rows."""
        comm = self.terms[0].comm
        return np.transpose([comm.allreduce(self.readers.T @ x) @ self.sources[i] for x in X])

    def energies(self, i: int, X: np.ndarray) -> np.ndarray:
        """xᴴ A x of each weighted term, of the shape (term, row of X)."""
        forms = [[np.vdot(x, A.apply(x)) for x in X[:, : A.rows.size]] for A in self.terms]
        return self.weights[i, :, None] * self.terms[0].comm.allreduce(np.array(forms))
