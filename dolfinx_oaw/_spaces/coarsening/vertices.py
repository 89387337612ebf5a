"""The coarse vertices, and the one that each other vertex belongs to."""

from dataclasses import dataclass

import numpy as np

from dolfinx_oaw._base.mpi import on_any_rank
from dolfinx_oaw._linalg.csr import CSR
from dolfinx_oaw._linalg.halo import Partition
from dolfinx_oaw._linalg.jit import compiled, inlined, streaming
from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._spaces.coarsening.barriers import find_ceilings
from dolfinx_oaw._spaces.coarsening.graph import FIXED, Graph, Traits

_OPEN, _COARSE, _FINE = 0, 1, 2
# Media meet where a coefficient jumps by this factor.
_JUMP = np.log(6.1)
# An edge is long beside the shortest at its vertex. Merging along the others rounds flat cells.
_LONG = 3.1
# The sidedness from which a vertex of a wall or an interface lies on a ridge, and at a corner.
_SHARP = (0.27, 0.55)


@inlined
def _distance(x: np.ndarray, a: int, b: int) -> float:
    return np.sqrt((x[a, 0] - x[b, 0]) ** 2 + (x[a, 1] - x[b, 1]) ** 2 + (x[a, 2] - x[b, 2]) ** 2)


@compiled
def _may_lean(
    ends: np.ndarray, needs: np.ndarray, marks: np.ndarray, high: np.ndarray, low: np.ndarray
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
                if high[a, k] - low[a, k] > _JUMP:
                    fits &= low[b, k] <= (high[a, k] + low[a, k]) / 2 <= high[b, k]
            allowed[e, side] = fits
    return allowed


@streaming
def _add_directions(leans: CSR, x: np.ndarray, means: np.ndarray) -> None:
    pointers, columns, _ = leans
    for a in range(len(means)):
        for k in range(pointers[a], pointers[a + 1]):
            scale = 1 / (_distance(x, a, columns[k]) + 1e-300) / (pointers[a + 1] - pointers[a])
            for i in range(3):
                means[a, i] += scale * (x[columns[k], i] - x[a, i])


def _sidedness(leans: CSR, x: np.ndarray) -> np.ndarray:
    """The length of the mean direction from each vertex to its neighbours."""
    _add_directions(leans, x, means := np.zeros((len(leans[0]) - 1, 3)))
    return np.sqrt((means**2).sum(axis=1))


@compiled
def _short(leans: CSR, x: np.ndarray) -> np.ndarray:
    """The mask of the entries that are not long."""
    pointers, columns, _ = leans
    short = np.empty(len(columns), np.bool_)
    for a in range(len(pointers) - 1):
        least = np.inf
        for k in range(pointers[a], pointers[a + 1]):
            least = min(least, _distance(x, a, columns[k]))
        for k in range(pointers[a], pointers[a + 1]):
            short[k] = _distance(x, a, columns[k]) <= _LONG * least
    return short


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
    ceilings: np.ndarray
    """The ``high`` above which a root is a poor stand-in for each vertex."""


def _create_leans(
    graph: Graph, traits: Traits, walls: np.ndarray | None
) -> tuple[Matrix, np.ndarray]:
    """``Clusters.leans``, and the rank of each vertex. None leans on one of a lower rank."""
    needs = np.zeros(len(graph.ends), np.int32) if walls is None else np.int32(FIXED) * ~walls
    shared = (graph.halo.extend(each) for each in (traits.marks, traits.high, traits.low))
    allowed = _may_lean(graph.ends, needs, *shared)
    allowed[graph.with_edge_images(graph.barriers)] = False
    copies = np.ones(graph.vertices.size, int)
    if graph.images is not None and graph.edge_matching is not None:
        # A vertex and its images lean along the same edges, so opposite faces stay matched.
        copies = graph.images.sizes()
        allowed &= graph.edge_matching.images.sizes()[:, None] == graph.at_ends(copies).T
    ends, rows = graph.halo.to_global(graph.ends).ravel(), graph.vertices
    sides = np.flatnonzero(allowed)
    inwards = (graph.edges.start + 1 + (sides >> 1)) * (2 * (sides & 1) - 1)
    leans = Matrix.from_entries(rows, rows, ends[sides], ends[sides ^ 1], inwards)

    # Walls and interfaces rank high, and their ridges and corners higher, so they keep their shape.
    features = np.bitwise_count(traits.marks) + (traits.high - traits.low > _JUMP).sum(axis=1)
    features += np.ceil(np.log2(copies)).astype(int)
    sidedness = _sidedness(leans.csr, leans.halo.extend(graph.x[: rows.size]))
    ranks = 3 * features + np.searchsorted(_SHARP, sidedness) * (features > 0)
    local = leans.local
    local.data *= np.repeat(ranks, np.diff(local.indptr)) <= leans.halo.extend(ranks)[local.indices]
    local.eliminate_zeros()
    return Matrix(local, rows, leans.halo), ranks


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
    leans, ranks = _create_leans(graph, traits, walls)
    rows, halo = graph.vertices, leans.halo
    x = halo.extend(graph.x[: rows.size])
    turns = np.where(kept, -np.inf, traits.lot - ranks)
    order, states = np.argsort(turns), np.where(kept, _COARSE, _OPEN).astype(np.int8)
    short, turns = _short(leans.csr, x), halo.extend(turns)
    ceilings = find_ceilings(graph, traits) if walls is None else np.full(rows.size, np.inf)
    if rows.count(np.isfinite(ceilings)):
        local = leans.local
        high = halo.extend(traits.high[:, 0].copy())
        short &= high[local.indices] <= np.repeat(ceilings, np.diff(local.indptr))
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
    return Clusters(partition, is_root, roots, stems, leans, ceilings)
