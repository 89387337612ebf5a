"""The prolongation P of N1curl. Each row is a flow along coarse edges.

The flow of the fine edge (a, b) has the divergence q_b − q_a, so P G = G Q. That leaves its cycles
free. They start from the Whitney form q_aI q_bJ − q_aJ q_bI, and are corrected so that a constant
curl is reproduced. If the paths are exact, a bridge gets no cycles, so that the flows along a path
add up to its edge: R P = I.

In a thin curved layer, the areas between chords say nothing of the layer's own. So an edge across
a barrier takes the layer to be thick, and reproduces a flux that is constant along it: the mean
midpoint of the coarse edges that carry its flow across is its own, Σ (q_aI + q_bI) x_I / 2.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_oaw._base import threads
from dolfinx_oaw._base.mpi import shared_errors
from dolfinx_oaw._linalg.csr import CSR, finish, write_rows
from dolfinx_oaw._linalg.halo import Halo
from dolfinx_oaw._linalg.jit import streaming, subroutine
from dolfinx_oaw._linalg.matrix import ROUND_OFF, Matrix
from dolfinx_oaw._spaces.coarsening.edges import Paths
from dolfinx_oaw._spaces.coarsening.graph import Graph
from dolfinx_oaw._spaces.coarsening.vertices import Clusters
from dolfinx_oaw._spaces.coarsening.weights import WIDTH, solve_small

# The most coarse vertices in a flow: each end's root and its row of Q.
_MOST = 2 * (WIDTH + 1)
# A cycle's weight in the correction is this, plus the overlap of its members' weights in Q.
_WEIGHT = 0.02
# A bridge of a straight edge gets this share s of its cycles. Then R P = I + s N, and P has full
# rank unless −1/s is an eigenvalue of N. On stretched meshes −1 often is one.
_BRIDGE = 0.9317
# In units of a coarse edge's square: the error in area that is traded against a large correction,
# that which needs more cycles, and the least area by which a cycle helps.
_SLACK, _WRONG, _USEFUL = 0.016, 0.01, 0.05

# For each local coarse vertex: its global number, its position, and the range of its local edges.
_Vertices = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
# For each local coarse edge: the global number of its second end, its bulge, and if it is fixed.
_Edges = tuple[np.ndarray, np.ndarray, np.ndarray]


class _Work(NamedTuple):
    """The coarse vertices of one flow, its *members*. They form a tree, with member 0 on top."""

    members: np.ndarray
    parents: np.ndarray
    q: np.ndarray
    """Their weights at each end of the fine edge."""
    offsets: np.ndarray
    """Their positions, seen from member 0."""
    sweeps: np.ndarray
    """The area that the path to each through the tree sweeps around member 0."""
    sides: np.ndarray
    """Across a barrier, the thickness that it is given for those on its far side. Otherwise 0."""
    found: np.ndarray
    """The coarse edge from one member to another, or −1."""
    flow: np.ndarray
    pairs: np.ndarray
    """The members at the ends of each edge outside the tree, which closes a cycle."""
    cycles: np.ndarray
    """Each cycle's area, its weight in the correction, and its amount."""
    M: np.ndarray


@subroutine
def _moment(work: _Work, bulges: np.ndarray, i: int, j: int, k: int) -> float:
    """Component k of the area that the coarse edge from member i to j sweeps around member 0."""
    p, q, x, found = (k + 1) % 3, (k + 2) % 3, work.offsets, work.found
    if work.sides[1] > 0:
        return (work.sides[j] - work.sides[i]) * (x[i, k] + x[j, k]) / 2
    bulge = bulges[found[i, j], k] if found[i, j] >= 0 else -bulges[found[j, i], k]
    return (x[i, p] * x[j, q] - x[i, q] * x[j, p]) / 2 + bulge


@subroutine
def _enlist(work: _Work, n: int, vertex: int, parent: int) -> int:
    """The place of a vertex among n members, which is n if it is new."""
    i, work.members[n], work.parents[n] = 0, vertex, parent
    while work.members[i] != vertex:
        i += 1
    return i


@subroutine
def _radius(work: _Work, n: int, x: np.ndarray) -> float:
    """The largest distance from member 0 to another."""
    largest, top = 0.0, work.members[0]
    for i in range(1, n):
        square = 0.0
        for k in range(3):
            square += (x[work.members[i], k] - x[top, k]) ** 2
        largest = max(largest, square)
    return np.sqrt(largest)


@subroutine
def _connect(
    work: _Work, old: int, n: int, count: int, vertices: _Vertices, edges: _Edges, on_wall: bool
) -> int:
    """Find the edges of the members from ``old`` on, and add their cycles to so many."""
    (numbers, x, starts, stops), members, found = vertices, work.members, work.found
    for j in range(old, n):
        if j > 1:
            work.sides[j] = work.sides[work.parents[j]]
        for k in range(3):
            work.offsets[j, k] = x[members[j], k] - x[members[0], k]
        for i in range(j):
            found[i, j] = found[j, i] = -1
            first, last = (i, j) if numbers[members[i]] < numbers[members[j]] else (j, i)
            target = numbers[members[last]]
            for e in range(starts[members[first]], stops[members[first]]):
                if edges[0][e] == target:
                    found[first, last] = e if edges[2][e] or not on_wall else -1
                    break
        for k in range(3):
            parent = work.parents[j]
            work.sweeps[j, k] = work.sweeps[parent, k] + _moment(work, edges[1], parent, j, k)
        for i in range(j):
            if i != work.parents[j] and max(found[i, j], found[j, i]) >= 0:
                work.pairs[count, 0], work.pairs[count, 1] = i, j
                for k in range(3):
                    work.cycles[count, k] = (
                        work.sweeps[i, k] + _moment(work, edges[1], i, j, k) - work.sweeps[j, k]
                    )
                work.cycles[count, 3] = work.cycles[count, 4] = 0
                count += 1
    return count


@subroutine
def _correct(work: _Work, count: int, area: np.ndarray, slack: float) -> float:
    """Find the least change of the cycles that encloses an area, and by how much it misses.

    Each cycle's change is its weight times the product of its area with the last column of M.
    """
    M, cycles = work.M, work.cycles
    for k in range(3):
        for m in range(3):
            M[k, m] = slack * (k == m)
        M[k, 3] = area[k]
        for c in range(count):
            M[k, 3] -= cycles[c, 4] * cycles[c, k]
            for m in range(3):
                M[k, m] += cycles[c, 3] * cycles[c, k] * cycles[c, m]
    solve_small(M, np.int64(3))
    return slack * np.sqrt(M[0, 3] ** 2 + M[1, 3] ** 2 + M[2, 3] ** 2)


@subroutine
def _slope(work: _Work, c: int) -> float:
    cycles, M = work.cycles, work.M
    return cycles[c, 0] * M[0, 3] + cycles[c, 1] * M[1, 3] + cycles[c, 2] * M[2, 3]


@subroutine
def _circulate(work: _Work, i: int, j: int, amount: float) -> None:
    """Add a flow from member i to j, and back through the tree."""
    work.flow[i, j] += amount
    while i != 0:
        work.flow[work.parents[i], i] += amount
        i = work.parents[i]
    while j != 0:
        work.flow[j, work.parents[j]] += amount
        j = work.parents[j]


@subroutine
def _add_cycles(
    work: _Work,
    n: int,
    count: int,
    spares: tuple[np.ndarray, np.ndarray],
    other: int,
    vertices: _Vertices,
    edges: _Edges,
    on_wall: bool,
    share: float,
) -> int:
    """Add a share of the cycles that enclose the area in M's last row. Returns the new n."""
    q, flow, cycles = work.q, work.flow, work.cycles
    # The two faces of a slit have vertices in the same place.
    scale = abs(work.M[3, 0]) + abs(work.M[3, 1]) + abs(work.M[3, 2]) + 1e-100
    for k in range(3):
        for i in range(1, n):
            scale += work.offsets[i, k] ** 2 / (n - 1)
    for c in range(count):
        i, j = work.pairs[c, 0], work.pairs[c, 1]
        overlap = (q[0, i] + q[1, i]) * (q[0, j] + q[1, j]) / 4
        cycles[c, 3] = overlap + _WEIGHT
        cycles[c, 4] = q[0, i] * q[1, j] - q[0, j] * q[1, i] - flow[i, j]
    # Too few cycles may leave the curl wrong, so more are sought among the spare vertices.
    for attempt in range(4):
        missed = _correct(work, count, work.M[3], (_SLACK * scale) ** 2)
        if missed <= _WRONG * scale or attempt == 3:
            break
        if attempt == 0:
            old = n
            for side in range(2):
                for slot in range(WIDTH):
                    n += _enlist(work, n, spares[side][slot], side * other) == n
            count = _connect(work, old, n, count, vertices, edges, on_wall)
        best, most = -1, _USEFUL * missed / (_SLACK**2 * scale)
        for c in range(count):
            if cycles[c, 3] == 0 and abs(_slope(work, c)) > most:
                best, most = c, abs(_slope(work, c)) * (1 + 1e-6)
        if best < 0:
            break
        cycles[best, 3] = _WEIGHT
    for c in range(count):
        amount = cycles[c, 4] + cycles[c, 3] * _slope(work, c)
        _circulate(work, work.pairs[c, 0], work.pairs[c, 1], share * amount)
    return n


@streaming
def _fill(
    fine: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    rows: tuple[np.ndarray, np.ndarray, np.ndarray],
    vertices: _Vertices,
    edges: _Edges,
    work: _Work,
    out: CSR,
) -> bool:
    """False if ``out`` is too short."""
    (ends, walls, barriers, shares, areas), (roots, supports, weights) = fine, rows
    q, flow = work.q, work.flow
    size, out[0][0] = 0, 0
    for e in range(len(ends)):
        if size + _MOST**2 > len(out[1]):
            return False
        # The tree has the two roots, and around each the rest of its end's row of Q.
        work.members[0] = roots[ends[e, 0]]
        other = _enlist(work, 1, roots[ends[e, 1]], 0)
        n, flow[0, 1] = 1 + other, other
        for side in range(2):
            a = ends[e, side]
            for slot in range(WIDTH):
                if weights[a, slot] > 0:
                    i = _enlist(work, n, supports[a, slot], side * other)
                    n += i == n
                    q[side, i] += weights[a, slot]
                    flow[side * other, i] += (2 * side - 1) * weights[a, slot]
        work.sides[1] = _radius(work, n, vertices[1]) if barriers[e] and other else 0.0
        count = _connect(work, np.int64(1), n, np.int64(0), vertices, edges, walls[e])

        if n > 1 and shares[e] > 0:
            for k in range(3):
                area = areas[e, k]
                if work.sides[1] > 0:
                    area = 0.0
                    for i in range(n):
                        area += work.sides[1] * (q[0, i] + q[1, i]) * work.offsets[i, k] / 2
                work.M[3, k] = area - other * work.sweeps[1, k]
            spares = (supports[ends[e, 0]], supports[ends[e, 1]])
            n = _add_cycles(work, n, count, spares, other, vertices, edges, walls[e], shares[e])

        for i in range(n):
            for j in range(n):
                if i != j and work.found[i, j] >= 0 and abs(flow[i, j] - flow[j, i]) > ROUND_OFF:
                    out[1][size], out[2][size] = work.found[i, j], flow[i, j] - flow[j, i]
                    size += 1
        out[0][e + 1] = size
        for i in range(n):
            q[0, i] = q[1, i] = 0
            for j in range(n):
                flow[i, j] = 0
    return True


def _allocate_work() -> _Work:
    numbers = (np.zeros(shape, np.int64) for shape in (_MOST, _MOST, (_MOST, _MOST), (_MOST**2, 2)))
    members, parents, found, pairs = numbers
    shapes = ((2, _MOST), (_MOST, 3), (_MOST, 3), (_MOST, _MOST), (_MOST**2, 5), (4, 4))
    q, offsets, sweeps, flow, cycles, M = map(np.zeros, shapes)
    return _Work(
        members, parents, q, offsets, sweeps, np.zeros(_MOST), found, flow, pairs, cycles, M
    )


def create_flows(
    graph: Graph,
    walls: np.ndarray,
    lots: np.ndarray,
    clusters: Clusters,
    supports: np.ndarray,
    weights: np.ndarray,
    paths: Paths,
) -> Matrix:
    """P, given the fine graph with its fixed edges and lots, and the rows of Q. Collective."""
    coarse, extend = paths.graph, graph.halo.extend
    needed = extend(np.column_stack([clusters.roots, supports]))
    needed, ghosts = coarse.vertices.localise(needed.ravel())
    needed, halo, owned = (
        needed.reshape(-1, WIDTH + 1),
        Halo(coarse.vertices, ghosts),
        coarse.vertices.size,
    )

    # The edges of a coarse vertex are consecutive; those of the ghosts are fetched.
    counts = np.bincount(coarse.ends[:, 0], minlength=owned)
    firsts = halo.extend(coarse.edges.start + np.cumsum(counts) - counts)
    counts = halo.extend(counts)
    stops = np.cumsum(counts)
    starts = stops - counts
    fetched = np.repeat((firsts - starts)[owned:], counts[owned:])
    columns = Halo(coarse.edges, fetched + coarse.edges.size + np.arange(len(fetched)))
    targets = coarse.halo.to_global(coarse.ends[:, 1])
    assert coarse.bulges is not None
    edges = tuple(columns.extend(each) for each in (targets, coarse.bulges, paths.walls))

    share = 0.0 if paths.is_exact else _BRIDGE
    is_bridge = graph.with_edge_images(paths.bridges.touched_by(np.ones(coarse.edges.size, bool)))
    # An edge's direction depends on the partition, so each is taken from its earlier end.
    signs = np.where(np.less(*extend(lots)[graph.ends.T]), 1.0, -1.0)
    ends = np.where(signs[:, None] > 0, graph.ends, graph.ends[:, ::-1])
    shares, areas = np.where(is_bridge, share, 1.0), signs[:, None] * paths.areas
    rows = (needed[:, 0].copy(), needed[:, 1:].copy(), extend(weights))
    vertices = (halo.global_indices(), halo.extend(coarse.x[:owned]), starts, stops)

    def fill(part: range, out: CSR) -> bool:
        fine = tuple(
            each[part.start : part.stop] for each in (ends, walls, graph.barriers, shares, areas)
        )
        return _fill(fine, rows, vertices, edges, _allocate_work(), out)

    with shared_errors(graph.edges.comm):
        ranges = threads.split(len(walls), 300 * len(walls))
        entries = write_rows(fill, ranges, lambda part: 12 * len(part) + _MOST**2, float)
        P = finish(entries, len(edges[0]))
    P.data *= np.repeat(signs, np.diff(P.indptr))
    return Matrix(P, graph.edges, columns)
