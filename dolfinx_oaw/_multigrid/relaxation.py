"""Gauss-Seidel over single dofs or patches, multiplicative across ranks too."""

import copy
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from dolfinx_oaw._base import threads
from dolfinx_oaw._base.mpi import on_any_rank, shared_errors
from dolfinx_oaw._linalg.halo import Halo
from dolfinx_oaw._linalg.lanes import flat, layout_of
from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._linalg.shells import Workspace
from dolfinx_oaw._multigrid.gauss_seidel import sweep_patches, sweep_points
from dolfinx_oaw._multigrid.inverses import invert_patches
from dolfinx_oaw._multigrid.stages import Members, create_stages, schedule
from dolfinx_oaw._solvers import costs
from dolfinx_oaw._spaces.subspaces.base import Blocks

_Pass = tuple[list[np.ndarray], int]


def _bandwidth(A: Matrix) -> int:
    """How far the entries of most rows reach, from a sample; at least a useful block of rows."""
    rows = np.arange(0, A.rows.size, 97)
    sample = A.local[rows].tocoo()
    reach = np.abs(sample.col - rows[sample.row])[sample.col < A.rows.size]
    return int(max(1024, np.percentile(np.append(reach, 0), 99)))


@dataclass(frozen=True)
class _Turn:
    """The units, which are dofs or patches, that all ranks relax at once."""

    passes: list[_Pass]
    """Some of them for each thread, and their sweeps."""
    dofs: np.ndarray
    """All that they hold."""
    news: tuple[Halo, np.ndarray] | None
    """The ghosts that other ranks change, and their places among all; none for the interior."""

    def only(self, mask: np.ndarray) -> "_Turn":
        passes = [([units[mask[units]] for units in stage], n) for stage, n in self.passes]
        return replace(self, passes=passes)


def _share_out(A: Matrix, patches: csr_array | None) -> list[tuple[np.ndarray, np.ndarray]]:
    """The units that touch other ranks in turns, with the mask of the ghosts that each changes.

    A unit waits while one that it touches on a lower rank is pending. So there are about as many
    turns as ranks meet in a point, and all ranks have work in each. Collective.
    """
    rows, block = A.packed.coupled, A.packed.coupling
    pattern = (block.indices, block.indptr)
    reads = csr_array((np.ones(block.nnz, bool), *pattern), shape=block.shape)
    is_lower = A.halo.ghosts < A.rows.start

    def units_of(coupled: np.ndarray) -> np.ndarray:
        mask = np.zeros(A.rows.size, bool)
        mask[coupled] = True
        return mask if patches is None else patches @ mask

    def ghosts_in(units: np.ndarray) -> np.ndarray:
        return A.halo.gather(units if patches is None else patches.T @ units)

    pending, turns = units_of(rows), []
    while on_any_rank(A.comm, pending.any()):
        free = pending & ~units_of(rows[reads @ (is_lower & ghosts_in(pending))])
        turns.append((free, ghosts_in(free)))
        pending = pending & ~free
    return turns


def _grown(A: Matrix, dofs: np.ndarray, within: np.ndarray) -> np.ndarray:
    """A mask of dofs with their neighbours within another, where sweeps have left an error."""
    reached = np.zeros(A.shape[1], bool)
    reached[A.indices[np.repeat(dofs, np.diff(A.pointers))]] = True
    return dofs | (reached[: len(dofs)] & within)


def _cost(A: Matrix, blocks: Blocks, sweeps: int) -> costs.Cost:
    """Of preparing some sweeps, and of running them once."""
    if blocks.patches is None:
        share = 0 if blocks.weak is None else A.rows.count(blocks.weak) / max(A.rows.total, 1)
        return costs.product(A).used(sweeps + blocks.extra * share)
    sizes = np.diff(blocks.patches.indptr).astype(float)
    sums = A.comm.allreduce(np.array([(sizes**power).sum() for power in range(4)]))
    visits = costs.product(A).used(sums[1] / max(A.rows.total, 1))
    sweep = visits + costs.streaming(sums[2], sums[1])
    return sweep.used(sweeps) + costs.inversion(sums[0], sums[2], sums[3])


class GaussSeidel:
    """All ranks relax their interior at once, and then their interfaces in a few turns. Collective.

    Unlike a block-Jacobi coupling of ranks, this converges as it does in serial. ``skipped``
    masks the dofs that another step solves for: where that is needed, sweeps can be unstable.
    """

    def __init__(
        self, A: Matrix, blocks: Blocks, sweeps: int, skipped: np.ndarray | None = None
    ) -> None:
        if skipped is not None and blocks.patches is not None:
            kept = np.flatnonzero(blocks.patches @ ~skipped)
            blocks, skipped = Blocks(blocks.patches[kept]), None
        self._blocks, self._sweeps, self._skipped = blocks, sweeps, skipped
        self._unprepared: Matrix | None = A
        self.cost = _cost(A, blocks, sweeps)
        self._turns: list[_Turn] = []
        self._source = Workspace(A.rows.size)

    def prepare(self) -> None:
        """Invert any patches, order the work, and let go of all but the matrix's packed copy."""
        A, patches = self._unprepared, self._blocks.patches
        if A is None:
            return
        members = None
        if patches is None:
            lag = _bandwidth(A)
            self._loop = partial(sweep_points, A.packed.own, lag)
        else:
            with shared_errors(A.comm):
                inverses = invert_patches(A.csr, A.shape[1], patches.indptr, patches.indices)
            largest = int(np.diff(patches.indptr).max(initial=0))
            self._loop = partial(sweep_patches, A.packed.own, inverses, largest)
            members = inverses[:2]
        turns = _share_out(A, patches) if A.comm.size > 1 else []
        interior = np.ones(A.rows.size if patches is None else patches.shape[0], bool)
        for units, _ in turns:
            interior &= ~units
        self._turns = [_Turn(self._passes(A, members, interior), np.empty(0, int), None)]
        # The first turn has seen only unrelaxed neighbours across the interface, so it comes again.
        for units, ghosts in turns + turns[:1]:
            if patches is None:
                dofs = units = _grown(A, units, interior)
            else:
                dofs = patches.T @ units
            news = Halo(A.rows, A.halo.ghosts[ghosts]), np.flatnonzero(ghosts)
            self._turns.append(_Turn(self._passes(A, members, units), np.flatnonzero(dofs), news))
        if self._skipped is not None:
            self._turns = self.only(~self._skipped)._turns
        self._packed, self._unprepared = A.packed, None

    def _passes(self, A: Matrix, members: Members | None, mask: np.ndarray) -> list[_Pass]:
        units, weak = np.arange(len(mask), dtype=np.uint32)[mask], self._blocks.weak
        extra = [] if weak is None else [(units[weak[units]], self._blocks.extra)]
        rows = 1 if members is None else len(members[1]) / max(len(mask), 1)
        work = rows * len(A.indices) / max(A.rows.size, 1)
        return [
            each
            for chosen, sweeps in [(units, self._sweeps), *extra]
            for each in schedule(
                create_stages(A.packed.own, members, chosen, sweeps * work), sweeps
            )
        ]

    def only(self, dofs: np.ndarray) -> "GaussSeidel":
        """The pointwise relaxation of the masked dofs alone. Not collective."""
        twin = copy.copy(self)
        twin._turns = [turn.only(dofs) for turn in self._turns]
        return twin

    def sweep(self, b: np.ndarray, x: np.ndarray, backward: bool) -> None:
        """Improve x. The backward sweeps are the transpose of the forward ones."""
        A, direction, news = self._packed, -1 if backward else 1, None
        for turn in self._turns[::direction]:
            source = b
            if turn.news is not None:
                if news is None:
                    ghosts = A.halo.gather(x)
                else:
                    ghosts[news[1]] = news[0].gather(x)
                news = turn.news
                if len(turn.dofs) == 0:
                    continue
                source = self._source.like(b)
                source[turn.dofs] = b[turn.dofs]
                source[A.coupled] = b[A.coupled] - A.from_ghosts(ghosts)
            for stage, sweeps in turn.passes[::direction]:
                given = sweeps, backward, flat(source), flat(x), layout_of(x)
                threads.run(partial(self._relax, given), stage)

    def _relax(self, given: tuple, units: np.ndarray) -> None:
        self._loop(units, *given)
