"""Vertices and edges: all that is left of a mesh on a coarsened level."""

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.sparse import csr_array, eye_array

from dolfinx_oaw._base.mpi import shared_errors
from dolfinx_oaw._linalg.forests import Router
from dolfinx_oaw._linalg.halo import Halo, Partition
from dolfinx_oaw._linalg.indices import check_count
from dolfinx_oaw._linalg.jit import compiled
from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._meshes.faces import OBLIQUE
from dolfinx_oaw._meshes.images import Images
from dolfinx_oaw._spaces.constraints import Constraints
from dolfinx_oaw._spaces.matching import Matching

# The bit of ``Traits.marks`` for the boundary, and the first for a Dirichlet condition.
OUTER, FIXED = 1, 2


@compiled
def _spread_largest(ends: np.ndarray, values: np.ndarray) -> np.ndarray:
    largest = values.copy()
    for e in range(len(ends)):
        a, b = ends[e, 0], ends[e, 1]
        largest[a], largest[b] = max(largest[a], values[b]), max(largest[b], values[a])
    return largest


@compiled
def _largest_at_ends(ends: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    largest = np.zeros(size)
    for e in range(len(ends)):
        a, b = ends[e, 0], ends[e, 1]
        largest[a], largest[b] = max(largest[a], values[e]), max(largest[b], values[e])
    return largest


@dataclass(frozen=True)
class Graph:
    """Each rank holds the edges that it owns, and their ends. All methods are collective.

    A periodic graph has both faces of its cell. All around a vertex is then also around its images.
    """

    halo: Halo
    """The layout of the vertices."""
    x: np.ndarray
    """The positions of the owned and ghost vertices."""
    edges: Partition
    ends: np.ndarray
    """The local vertices that each edge leads from and to."""
    barriers: np.ndarray
    """The mask of the edges that cross a medium much weaker than those at both their ends."""
    bulges: np.ndarray | None = None
    """A coarse edge stands for a path: the vector area between that and its chord."""
    images: Images | None = None
    """In a periodic cell, those of the vertices."""
    edge_matching: Matching | None = None
    """And that of the edges."""

    @classmethod
    def of_pairs(cls, pairs: Matrix, x: np.ndarray) -> "Graph":
        """With an edge for each entry of a matrix, and these positions of the owned vertices.

        An entry that is false is a barrier.
        """
        local = pairs.local
        starts = np.repeat(np.arange(local.shape[0], dtype=np.int32), np.diff(local.indptr))
        ends = np.column_stack([starts, local.indices.astype(np.int32)])
        edges = Partition(pairs.comm, len(ends))
        return cls(pairs.halo, pairs.halo.extend(x), edges, ends, ~local.data)

    @property
    def vertices(self) -> Partition:
        return self.halo.partition

    def made_periodic(self, images: Images, edges: Matching | None = None) -> "Graph":
        """With these images. By default, two edges match if one translation moves both ends."""
        return replace(self, images=images, edge_matching=edges or self._match_edges(images))

    def _match_edges(self, images: Images) -> Matching:
        extend, comm = self.halo.extend, self.edges.comm
        chosen = np.flatnonzero((extend(images.sizes())[self.ends] > 1).all(axis=1))
        ends = self.ends[chosen]
        rises = (self.x[ends[:, 1]] - self.x[ends[:, 0]]) @ OBLIQUE > 0
        ends, signs = np.where(rises[:, None], ends, ends[:, ::-1]), np.where(rises, 1.0, -1.0)
        masters, shifts = extend(images.masters)[ends], extend(images.shifts)[ends]
        windings = np.rint((shifts[:, 1] - shifts[:, 0]) @ images.up * 1e4).astype(np.int64)
        # The edges of a class meet at the master of their lower end, and the lowest leads it.
        router = Router(comm, self.vertices.owners(masters[:, 0]))
        keys = router.send(np.column_stack([masters, windings]))
        rows = router.send(np.column_stack([shifts[:, 0], self.edges.start + chosen, signs]))
        rising = np.argsort(rows[:, :3] @ images.up)
        _, first, which = np.unique(keys[rising], axis=0, return_index=True, return_inverse=True)
        leaders = router.reply(rows[rising[first[which.ravel()]][np.argsort(rising)]])
        numbers, moves, turns = (
            self.edges.numbers(),
            np.zeros((len(self.ends), 3)),
            np.ones(len(self.ends)),
        )
        numbers[chosen], turns[chosen] = leaders[:, 3], signs * leaders[:, 4]
        moves[chosen] = shifts[:, 0] - leaders[:, :3]
        return Matching.of_images(Images(self.edges, numbers, moves, images.up), turns)

    def with_edge_images(self, mask: np.ndarray) -> np.ndarray:
        """A mask of the edges, with all that match one of them."""
        return mask if self.edge_matching is None else self.edge_matching.images.largest(mask)

    def over_images(self, values: np.ndarray) -> np.ndarray:
        """The sum over each owned vertex and all that match it."""
        return values if self.images is None else self.images.total(values)

    def _largest(self, local: np.ndarray) -> np.ndarray:
        values = self.halo.maximum(local)
        return values if self.images is None else self.images.largest(values)

    def at_ends(self, values: np.ndarray) -> np.ndarray:
        """Of values at the owned vertices: a row for each end of the edges."""
        return self.halo.extend(values).take(self.ends).T

    def faces(self) -> np.ndarray:
        """The mask of the owned vertices with an edge across a barrier."""
        marked = np.zeros(len(self.x), bool)
        marked[self.ends[self.barriers]] = True
        return self._largest(marked)

    def largest_around(self, values: np.ndarray) -> np.ndarray:
        """The largest value at each owned vertex and its neighbours."""
        return self._largest(_spread_largest(self.ends, self.halo.extend(values)))

    def largest_along(self, values: np.ndarray) -> np.ndarray:
        """For each owned vertex, the largest of its edges' values and 0."""
        return self._largest(_largest_at_ends(self.ends, values, len(self.x)))

    def local_rows(self, A: Matrix) -> Matrix:
        """Of a matrix with a row for each owned vertex: those of the owned and ghost ones."""
        size = len(self.x)
        identity = eye_array(size, format="csr")
        return Matrix(identity, Partition(self.edges.comm, size), self.halo).product(A)

    def sum_around(self, at_start: np.ndarray, at_end: np.ndarray | None = None) -> np.ndarray:
        """For each owned vertex, the sum of what its edges give to their first and second end."""
        sides = zip(self.ends.T, (at_start, at_start if at_end is None else at_end), strict=True)
        sums = (np.bincount(side, values, len(self.x)) for side, values in sides)
        return self.over_images(self.halo.total(np.add(*sums, dtype=float)))

    def gradient(self) -> Matrix:
        """G, from values at the vertices to their differences along the edges."""
        with shared_errors(self.edges.comm):
            check_count(self.ends.size, "ends of edges")
        pointers = np.arange(0, self.ends.size + 1, 2, dtype=np.int32)
        entries = (np.tile([-1.0, 1.0], len(self.ends)), self.ends.flatten(), pointers)
        return Matrix(
            csr_array(entries, shape=(len(self.ends), len(self.x))), self.edges, self.halo
        )

    def free_gradient(self, edges: Constraints) -> tuple[Matrix, np.ndarray]:
        """G into some free edges, and the mask of the vertices that it maps."""
        G = self.gradient()
        vertices = edges.of_potentials(G, Matching.of_images(self.images) if self.images else None)
        return edges.transfer(G, vertices, consume=True), vertices.free


@dataclass(frozen=True)
class Traits:
    """What coarsening must respect at each owned vertex."""

    lot: np.ndarray
    """A number in [0, 1) that looks random but follows from the position. It breaks all ties."""
    marks: np.ndarray
    """Bits: for lying on the boundary, and for each component that is fixed."""
    high: np.ndarray
    """The logarithm of each coefficient of the operator: of the larger, where two media meet."""
    low: np.ndarray
    """The least of ``high`` at the neighbours on the mesh, and in the barriers between."""
    rough: np.ndarray
    """Whether the medium changes from cell to cell all around, so that no barrier counts."""
    wavenumber: np.ndarray

    def differs(self, other: "Traits", scale: float) -> np.ndarray:
        """Where another matrix has other jumps, or another wave at this length."""
        jumps = np.abs((self.high - self.low) - (other.high - other.low)).max(axis=1) > 1
        own, others = (np.maximum(each.wavenumber, 1 / scale) for each in (self, other))
        return jumps | (np.maximum(own, others) > 1.2 * np.minimum(own, others))

    def of(self, chosen: np.ndarray) -> "Traits":
        """Those of some vertices."""
        return Traits(*(getattr(self, field.name)[chosen] for field in fields(self)))
