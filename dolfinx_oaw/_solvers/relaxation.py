"""Gauss-Seidel over single dofs or patches, multiplicative across ranks too."""

import copy
from functools import cached_property
from itertools import count
from typing import NamedTuple

import numpy as np

from dolfinx_oaw._base.mpi import shared_errors
from dolfinx_oaw._linalg.kernels import CSR, compiled, row_product, streaming
from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._linalg.subspaces import Blocks
from dolfinx_oaw._solvers import costs

# A patch may hold part of the kernel of curl or div, which the potentials' relaxation handles. Only
# a patch that this makes singular is shifted: elsewhere a shift could cancel a small mass term.
_SINGULAR_PATCH, _PATCH_SHIFT = 1e9, 1e-6
_OMEGA = 1.15


@compiled
def _survey(A: CSR, inverse_diagonal: np.ndarray, coupled: np.ndarray) -> None:
    """Invert the diagonal with over-relaxation, and mark the rows with an entry on another rank."""
    pointers, columns, values = A
    for i in range(len(coupled)):
        diagonal = values.dtype.type(0)
        for k in range(pointers[i], pointers[i + 1]):
            if columns[k] == i:
                diagonal += values[k]
            coupled[i] |= columns[k] >= len(coupled)
        size = diagonal.real**2 + diagonal.imag**2
        inverse_diagonal[i] = np.conj(diagonal) * (_OMEGA / size) if size > 0 else 0


@compiled
def _invert(block: np.ndarray) -> np.ndarray:
    """The inverse of a patch, shifted if it is singular."""
    diagonal = np.diag(block)
    for shift in (1e-15, _PATCH_SHIFT):
        np.fill_diagonal(block, diagonal * (1 + shift))
        try:
            inverse = np.linalg.inv(block)
        except Exception:
            continue
        if np.abs(np.diag(inverse) * diagonal).max() < _SINGULAR_PATCH:
            return inverse
    return np.zeros_like(block)


@compiled
def _invert_patches(
    A: CSR, starts: np.ndarray, dofs: np.ndarray, offsets: np.ndarray, out: np.ndarray, width: int
) -> None:
    pointers, columns, values = A
    position = np.full(width, -1, np.int32)
    for p in range(len(starts) - 1):
        members = dofs[starts[p] : starts[p + 1]]
        block = np.zeros((len(members), len(members)), values.dtype)
        for m, i in enumerate(members):
            position[i] = m
        for m, i in enumerate(members):
            for k in range(pointers[i], pointers[i + 1]):
                if position[columns[k]] >= 0:
                    block[m, position[columns[k]]] += values[k]
        position[members] = -1
        if len(members):
            out[offsets[p] : offsets[p + 1]] = _invert(block).ravel()


@streaming
def _sweep_points(
    A: CSR,
    data: tuple[np.ndarray, int],
    order: np.ndarray,
    sweeps: int,
    backward: bool,
    b: np.ndarray,
    x: np.ndarray,
    ghosts: np.ndarray,
) -> None:
    """Each sweep follows ``lag`` rows behind the last, while they are still in the cache."""
    (inverse_diagonal, lag), size = data, len(order)
    pointers, columns, values = A
    one = np.uint64(1)
    for front in range(0, size + (sweeps - 1) * lag, lag):
        for sweep in range(sweeps):
            first = front - sweep * lag
            # Blocks are cut from the start of the order in both directions, to keep the symmetry.
            if backward:
                first = (size - 1) // lag * lag - first
            block = order[first : first + lag] if first >= 0 else order[:0]
            if not backward or len(ghosts):
                for i in block[:: -1 if backward else 1]:
                    x[i] += inverse_diagonal[i] * (b[i] - row_product(A, i, x, ghosts))
                continue
            for i in block[::-1]:
                # Rows are read backwards too, or the processor's prefetching fails.
                residual, k = b[i], np.uint64(pointers[i + one])
                while k > pointers[i]:
                    k -= one
                    residual -= values[k] * x[columns[k]]
                x[i] += inverse_diagonal[i] * residual


@streaming
def _sweep_patches(
    A: CSR,
    patches: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    order: np.ndarray,
    sweeps: int,
    backward: bool,
    b: np.ndarray,
    x: np.ndarray,
    ghosts: np.ndarray,
) -> None:
    starts, dofs, offsets, inverses, r = patches
    for step in range(sweeps * len(order)):
        n = step % len(order)
        p = order[len(order) - 1 - n if backward else n]
        members = dofs[starts[p] : starts[p + 1]]
        size = len(members)
        for m in range(size):
            r[m] = b[members[m]] - row_product(A, members[m], x, ghosts)
        for m in range(size):
            change, row = x.dtype.type(0), np.uint64(offsets[p] + m * size)
            for k in range(np.uint64(size)):
                change += inverses[row + k] * r[k]
            x[members[m]] += change


def _bandwidth(A: Matrix) -> int:
    """How far the entries of most rows reach, from a sample; at least a useful block of rows."""
    rows = np.arange(0, A.rows.size, 97)
    sample = A.local[rows].tocoo()
    reach = np.abs(sample.col - rows[sample.row])[sample.col < A.rows.size]
    return int(max(1024, np.percentile(np.append(reach, 0), 99)))


def _colour_ranks(A: Matrix) -> list[int]:
    """A colour for each rank, such that coupled ranks differ."""
    reads = A.comm.allgather(set(A.columns.owners(A.halo.ghosts).tolist()))
    colours: list[int] = []
    for rank, sources in enumerate(reads):
        taken = {c for other, c in enumerate(colours) if other in sources or rank in reads[other]}
        colours.append(next(c for c in count() if c not in taken))
    return colours


def _indices(mask: np.ndarray) -> np.ndarray:
    return np.arange(len(mask), dtype=np.uint32)[mask]


class _Pass(NamedTuple):
    """Some sweeps over the dofs or patches away from other ranks, and those near them."""

    interior: np.ndarray
    interface: np.ndarray
    sweeps: int

    def only(self, mask: np.ndarray) -> "_Pass":
        return _Pass(
            self.interior[mask[self.interior]], self.interface[mask[self.interface]], self.sweeps
        )


class GaussSeidel:
    """All ranks relax their interior at once, and their interface in turns. Collective.

    Unlike a block-Jacobi coupling of ranks, this converges as it does in serial. ``skipped``
    masks the dofs that another step solves for: where that is needed, sweeps can be unstable.
    """

    def __init__(
        self, A: Matrix, blocks: Blocks, sweeps: int, skipped: np.ndarray | None = None
    ) -> None:
        if skipped is not None and blocks.patches is not None:
            blocks, skipped = (
                Blocks(blocks.patches[np.flatnonzero(blocks.patches @ ~skipped)]),
                None,
            )
        self._A, self._blocks, self._sweeps, self._skipped = A, blocks, sweeps, skipped
        self._passes: list[_Pass] = []

    @cached_property
    def cost(self) -> costs.Cost:
        """Of ``prepare`` and of one ``sweep``."""
        A, patches, weak = self._A, self._blocks.patches, self._blocks.weak
        if patches is None:
            share = 0 if weak is None else A.rows.count(weak) / max(A.rows.total, 1)
            return costs.product(A).used(self._sweeps + self._blocks.extra * share)
        sizes = np.diff(patches.indptr).astype(float)
        sums = A.comm.allreduce(np.array([(sizes**power).sum() for power in range(4)]))
        visits = costs.product(A).used(sums[1] / max(A.rows.total, 1))
        sweep = visits + costs.streaming(sums[2], sums[1])
        return sweep.used(self._sweeps) + costs.inversion(sums[0], sums[2], sums[3])

    def prepare(self) -> None:
        """Invert the diagonal or the patches, and order the work."""
        A, patches, weak = self._A, self._blocks.patches, self._blocks.weak
        self._colours = _colour_ranks(A)
        inverse_diagonal = np.empty(A.rows.size, A.local.dtype)
        coupled = np.zeros(A.rows.size, bool)
        _survey(A.csr, inverse_diagonal, coupled)
        self._inverses: object
        if patches is None:
            self._kernel, self._inverses = _sweep_points, (inverse_diagonal, _bandwidth(A))
        else:
            sizes = np.diff(patches.indptr).astype(np.int64)
            offsets = np.concatenate([[0], np.cumsum(sizes**2)])
            layout = (patches.indptr.astype(np.int64), patches.indices.astype(np.uint32), offsets)
            with shared_errors(A.comm):
                inverses = np.empty(offsets[-1], A.local.dtype)
                _invert_patches(A.csr, *layout, inverses, A.local.shape[1])
            self._kernel = _sweep_patches
            self._inverses = (*layout, inverses, np.empty(sizes.max(initial=0), A.local.dtype))
            coupled = patches @ coupled
        interior = ~coupled
        # The interior sweeps leave an error beside the interface, which must be relaxed with it.
        for _ in range(2 if patches is None and coupled.any() else 0):
            neighbours = A.local[np.flatnonzero(coupled)].indices
            coupled[neighbours[neighbours < len(coupled)]] = True
        self._passes = [_Pass(_indices(interior), _indices(coupled), self._sweeps)]
        if weak is not None:
            self._passes.append(self._passes[0].only(weak)._replace(sweeps=self._blocks.extra))
        if self._skipped is not None:
            self._passes = self.only(~self._skipped)._passes

    def only(self, dofs: np.ndarray) -> "GaussSeidel":
        """The pointwise relaxation of the masked dofs alone. Not collective."""
        twin = copy.copy(self)
        twin._passes = [each.only(dofs) for each in self._passes]
        return twin

    def sweep(self, b: np.ndarray, x: np.ndarray, backward: bool) -> None:
        """Improve x. The backward sweeps are the transpose of the forward ones."""
        A, inverses, direction = self._A, self._inverses, -1 if backward else 1
        colours = range(max(self._colours) + 1 if A.comm.size > 1 else 0)
        for interior, interface, sweeps in self._passes[::direction]:
            for turn in [None, *[*colours] * sweeps][::direction]:
                if turn is None:
                    self._kernel(A.csr, inverses, interior, sweeps, backward, b, x, x[:0])
                    continue
                ghosts = A.halo.gather(x)
                if turn == self._colours[A.comm.rank]:
                    self._kernel(A.csr, inverses, interface, 1, backward, b, x, ghosts)
