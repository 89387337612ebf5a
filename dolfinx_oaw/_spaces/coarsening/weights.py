"""The nodal prolongation Q: local Delaunay coordinates of each vertex among the coarse ones."""

import numpy as np

from dolfinx_oaw._base import threads
from dolfinx_oaw._linalg.csr import CSR
from dolfinx_oaw._linalg.jit import streaming, subroutine
from dolfinx_oaw._spaces.coarsening.vertices import Clusters

# The most coarse vertices with a weight in a row of Q; and those with the spare ones near it.
_CORNERS, WIDTH = 4, 7
# The price of missing the vertex's position, against that of using distant vertices.
_EXACTNESS = 100.0
# That of a root outside the thin weak medium that the vertex lies in.
_OUTSIDE = 10.0
# A smaller weight is not worth the entries that it adds to the coarse matrix.
_LEAST = 0.03


@subroutine
def solve_small(M: np.ndarray, n: int) -> None:
    """Solve a definite system of n rows, whose right-hand side and solution are in column n."""
    for i in range(n):
        for j in range(n):
            if j != i:
                factor = M[j, i] / M[i, i]
                for k in range(i, n + 1):
                    M[j, k] -= factor * M[i, k]
    for i in range(n):
        M[i, n] /= M[i, i]


@subroutine
def _relax(
    points: np.ndarray, used: np.ndarray, n: int, q: np.ndarray, M: np.ndarray, price: float
) -> int:
    """The best weights on the first n used points, of which those that reach 0 leave.

    ``price`` scales their costs. Returns how many are left.
    """
    while n > 1:
        last = used[n - 1]
        for i in range(n - 1):
            M[i, n - 1] = price * (points[last, 3] - points[used[i], 3])
            for j in range(n - 1):
                M[i, j] = 1e-7 * (i == j)
            for k in range(3):
                side = points[used[i], k] - points[last, k]
                M[i, n - 1] -= side * points[last, k]
                for j in range(n - 1):
                    M[i, j] += side * (points[used[j], k] - points[last, k])
        solve_small(M, n - 1)
        M[n - 1, n - 1] = 1
        for i in range(n - 1):
            M[n - 1, n - 1] -= M[i, n - 1]
        step, leaving = 1.0, -1
        for i in range(n):
            if M[i, n - 1] < 0 and q[i] < step * (q[i] - M[i, n - 1]):
                step, leaving = q[i] / (q[i] - M[i, n - 1]), i
        for i in range(n):
            q[i] += step * (M[i, n - 1] - q[i])
        if leaving < 0:
            return n
        n -= 1
        used[leaving], q[leaving] = used[n], q[n]
    q[0] = 1
    return 1


@subroutine
def _minimise(points: np.ndarray, used: np.ndarray, q: np.ndarray, M: np.ndarray) -> int:
    """Convex weights that minimise ½ |Σ q x|² + Σ q c, for rows (x, c), by an active set."""
    # A literal would have each subroutine compiled once more, for that value.
    n, used[0], q[0] = np.int64(1), 0, 1.0
    for _ in range(20):
        x = y = z = cost = 0.0
        for i in range(n):
            p = used[i]
            x, y, z = x + q[i] * points[p, 0], y + q[i] * points[p, 1], z + q[i] * points[p, 2]
            cost += q[i] * points[p, 3]
        best, entering = x * x + y * y + z * z + cost - 1e-6, -1
        for p in range(len(points)):
            slope = x * points[p, 0] + y * points[p, 1] + z * points[p, 2] + points[p, 3]
            if slope < best:
                best, entering = slope, p
        if entering < 0 or n > _CORNERS:
            break
        used[n], q[n] = entering, 0.0
        n = _relax(points, used, n + 1, q, M, 1.0)
    # The costs have chosen the points, and must not bias their weights.
    n = _relax(points, used, n, q, M, 1.0 * (n > _CORNERS))
    while True:
        lightest = 0
        for i in range(n):
            lightest = i if q[i] < q[lightest] else lightest
        if n <= _CORNERS and q[lightest] >= _LEAST:
            return n
        n -= 1
        rest = 1 - q[lightest]
        used[lightest], q[lightest] = used[n], q[n]
        for i in range(n):
            q[i] /= rest
        n = _relax(points, used, n, q, M, 0.0)


@streaming
def _weigh(
    leans: CSR,
    x: np.ndarray,
    roots: np.ndarray,
    places: np.ndarray,
    is_root: np.ndarray,
    faces: np.ndarray,
    ceilings: np.ndarray,
    work: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    supports: np.ndarray,
    weights: np.ndarray,
    begin: int,
    end: int,
) -> None:
    (pointers, columns, _), (points, candidates, used, q, M) = leans, work
    for a in range(begin, end):
        for slot in range(WIDTH):
            supports[a, slot], weights[a, slot] = roots[a], slot == 0
        if is_root[a] and not faces[a]:
            continue
        count, candidates[0] = 1, a
        for k in range(pointers[a], pointers[a + 1]):
            is_new = True
            for i in range(count):
                is_new &= roots[candidates[i]] != roots[columns[k]]
            candidates[count] = columns[k]
            count += is_new
        scale = 1e-300
        for i in range(count):
            for k in range(3):
                points[i, k] = places[candidates[i], k] - x[a, k]
            points[i, 3] = points[i, 0] ** 2 + points[i, 1] ** 2 + points[i, 2] ** 2
            scale += points[i, 3] / count
        for i in range(count):
            points[i, 3] *= (1 + 0.02 * places[candidates[i], 3]) / scale
            points[i, 3] += _OUTSIDE * (places[candidates[i], 4] > ceilings[a])
            for k in range(3):
                points[i, k] *= np.sqrt(2 * _EXACTNESS / scale)
        n = _minimise(points[: 1 if is_root[a] else count], used, q, M)
        for slot in range(min(count, WIDTH)):
            cheapest = 0
            for k in range(count):
                cheapest = k if points[k, 3] < points[cheapest, 3] else cheapest
            i = used[slot] if slot < n else cheapest
            supports[a, slot], points[i, 3] = roots[candidates[i]], np.inf
            weights[a, slot] = q[slot] if slot < n else 0


def create_weights(
    clusters: Clusters, x: np.ndarray, places: np.ndarray, faces: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The columns and values in each row of Q, with spare vertices of weight 0. Collective.

    A vertex draws on the roots of the neighbours that it may lean on, so never on one behind a wall
    or across a slit, and each is joined to its own root by a coarse edge.

    Args:
        clusters: The roots.
        x: The positions of the owned vertices.
        places: The position, the lot and the first ``high`` of the root of each.
        faces: The mask of those beside a barrier. There a root gets spare vertices too, since the
            edges across have few cycles.
    """
    halo = clusters.leans.halo
    roots, places = halo.extend(clusters.roots), halo.extend(places)
    most, room = 1 + np.diff(clusters.leans.local.indptr).max(initial=0), _CORNERS + 1
    out = np.empty((len(x), WIDTH), np.int64), np.empty((len(x), WIDTH))
    given = clusters.leans.csr, x, roots, places, clusters.is_root, faces, clusters.ceilings

    def weigh(part: range) -> None:
        candidates, used = np.empty(most, np.int64), np.empty(room, np.int64)
        work = np.empty((most, 4)), candidates, used, np.empty(room), np.empty((room, room))
        _weigh(*given, work, *out, part.start, part.stop)

    threads.run(weigh, threads.split(len(x), 300 * len(x)))
    return out
