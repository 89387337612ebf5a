"""The coarse vertices, and the one that each other vertex belongs to."""

from dataclasses import dataclass

import numpy as np

from dolfinx_oaw._base.mpi import on_any_rank
from dolfinx_oaw._hierarchy.coarsening.graph import Graph, Traits
from dolfinx_oaw._linalg.halo import Partition
from dolfinx_oaw._linalg.kernels import CSR, compiled, inlined
from dolfinx_oaw._linalg.matrix import Matrix

_OPEN, _COARSE, _FINE = 0, 1, 2
# Media meet where a coefficient jumps by this factor.
_JUMP = np.log(6.1)
# An edge is long beside the shortest at its vertex. Merging only along the others rounds flat cells.
_LONG = 3.1
_SIDED = (0.27, 0.55)


@inlined
def _distance(x: np.ndarray, a: int, b: int) -> float:
    return np.sqrt((x[a, 0] - x[b, 0]) ** 2 + (x[a, 1] - x[b, 1]) ** 2 + (x[a, 2] - x[b, 2]) ** 2)


@compiled
def _may_lean(
    ends: np.ndarray, needs: np.ndarray, marks: np.ndarray, high: np.ndarray, low: np.ndarray, jump: float
) -> np.ndarray:
    """For each edge and each of its ends, whether the other end touches all that this one does.

    A vertex with one of the bits in an edge's ``needs`` cannot use that edge.
    """
    allowed = np.empty(ends.shape, np.bool_)
    for e in range(len(ends)):
        for side in range(2):
            a, b = ends[e, side], ends[e, 1 - side]
            fits = marks[a] & (needs[e] | ~marks[b]) == 0
            for k in range(high.shape[1]):
                if high[a, k] - low[a, k] > jump:
                    fits &= low[b, k] <= (high[a, k] + low[a, k]) / 2 <= high[b, k]
            allowed[e, side] = fits
    return allowed


@compiled
def _survey(leans: CSR, x: np.ndarray, long: float) -> tuple[np.ndarray, np.ndarray]:
    """Which entries are short edges; and how far to one side each vertex's neighbours lie."""
    pointers, columns, _ = leans
    short, sidedness = np.empty(len(columns), np.bool_), np.zeros(len(pointers) - 1)
    for a in range(len(sidedness)):
        least, sx, sy, sz = np.inf, 0.0, 0.0, 0.0
        for k in range(pointers[a], pointers[a + 1]):
            b = columns[k]
            length = _distance(x, a, b)
            least = min(least, length)
            sx += (x[b, 0] - x[a, 0]) / length
            sy += (x[b, 1] - x[a, 1]) / length
            sz += (x[b, 2] - x[a, 2]) / length
        for k in range(pointers[a], pointers[a + 1]):
            short[k] = _distance(x, a, columns[k]) <= long * least
        if pointers[a + 1] > pointers[a]:
            sidedness[a] = np.sqrt(sx**2 + sy**2 + sz**2) / (pointers[a + 1] - pointers[a])
    return short, sidedness


@compiled
def _decide(
    leans: CSR, short: np.ndarray, order: np.ndarray, turns: np.ndarray, states: np.ndarray
) -> None:
    """A vertex is coarse unless it leans on a coarse one with an earlier turn."""
    pointers, columns, _ = leans
    for a in order:
        if states[a] != _OPEN:
            continue
        state = _COARSE
        for k in range(pointers[a], pointers[a + 1]):
            b = columns[k]
            if short[k] and turns[b] < turns[a] and states[b] != _FINE:
                state = _FINE if states[b] == _COARSE else _OPEN
                if state == _FINE:
                    break
        states[a] = state


@compiled
def _nearest(leans: CSR, x: np.ndarray, lots: np.ndarray, coarse: np.ndarray) -> np.ndarray:
    """For each vertex that is not coarse, the entry of its nearest coarse neighbour."""
    pointers, columns, _ = leans
    entries = np.full(len(pointers) - 1, -1)
    for a in range(len(entries)):
        least = np.inf
        for k in range(pointers[a], pointers[a + 1]):
            b = columns[k]
            if coarse[b] and not coarse[a]:
                length = _distance(x, a, b) * (1 + 1e-6 * lots[b])
                if length < least:
                    least, entries[a] = length, k
    return entries


@dataclass(frozen=True)
class Clusters:
    """Each vertex is a *root*, or a neighbour of one. Arrays are for the owned vertices."""

    partition: Partition
    """The layout of the roots, which are the coarse vertices."""
    is_root: np.ndarray
    roots: np.ndarray
    """The coarse number of each vertex's root."""
    stems: np.ndarray
    """1 + the number of the edge from the root, negative if it points the other way; or 0."""
    leans: Matrix
    """A row for each vertex, with the neighbours that may stand in for it."""


def create_clusters(
    graph: Graph, traits: Traits, walls: np.ndarray | None, kept: np.ndarray
) -> Clusters:
    """Choose a maximal independent set, the same on any partition. Collective.

    Args:
        graph: The fine vertices and edges.
        traits: Those of its vertices.
        walls: For N1curl, the mask of the fixed edges, along which alone fixed vertices merge.
        kept: A mask of vertices that must be roots.
    """
    needs = np.zeros(len(graph.ends), np.int32) if walls is None else np.int32(2) * ~walls
    shared = (graph.halo.extend(each) for each in (traits.marks, traits.high, traits.low))
    allowed = _may_lean(graph.ends, needs, *shared, _JUMP)
    ends = graph.halo.global_indices()[graph.ends]
    inwards = np.outer(graph.edges.numbers() + 1, [-1, 1])
    rows = graph.vertices
    leans = Matrix.from_entries(rows, rows, ends[allowed], ends[:, ::-1][allowed], inwards[allowed])

    halo, x = leans.halo, leans.halo.extend(graph.x[: rows.size])
    short, sidedness = _survey(leans.csr, x, _LONG)
    # Walls and interfaces go first, and their corners before them, so that they keep their shape.
    features = np.bitwise_count(traits.marks) + (traits.high - traits.low > _JUMP).sum(axis=1)
    corner = np.searchsorted(_SIDED, sidedness) * (features > 0)
    sharp = halo.extend(corner + 3 * features)
    local = leans.local
    keep = np.repeat(sharp[: rows.size], np.diff(local.indptr)) <= sharp[local.indices]
    local.data[~keep] = 0
    local.eliminate_zeros()
    leans = Matrix(local, rows, halo)
    short = _survey(leans.csr, x, _LONG)[0]
    turns = np.where(kept, -1e3, traits.lot - 10.0 * features - corner)
    order, states = np.argsort(turns), np.where(kept, _COARSE, _OPEN).astype(np.int8)
    turns = halo.extend(turns)
    while on_any_rank(rows.comm, (states == _OPEN).any()):
        states = halo.extend(states)
        _decide(leans.csr, short, order, turns, states)
        states = states[: rows.size]

    is_root = states == _COARSE
    partition = Partition(rows.comm, int(is_root.sum()))
    roots, stems = partition.start + np.cumsum(is_root) - 1, np.zeros(rows.size, np.int64)
    entries = _nearest(leans.csr, x, halo.extend(traits.lot), halo.extend(is_root))[~is_root]
    roots[~is_root] = halo.extend(roots)[leans.local.indices[entries]]
    stems[~is_root] = leans.local.data[entries]
    return Clusters(partition, is_root, roots, stems, leans)
