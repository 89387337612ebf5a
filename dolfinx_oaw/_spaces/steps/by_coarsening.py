"""Coarser and coarser graphs beneath a space of degree 1."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dolfinx_oaw._linalg import csr
from dolfinx_oaw._linalg.halo import Halo, Partition
from dolfinx_oaw._linalg.least_squares import Implicit, left_inverse, orthogonal_to
from dolfinx_oaw._linalg.matrix import Matrix, diagonal_entries, prune, with_unit_rows
from dolfinx_oaw._meshes.images import Images, reader
from dolfinx_oaw._spaces.coarsening.barriers import find_ceilings, find_passages
from dolfinx_oaw._spaces.coarsening.edges import create_paths, join_clusters
from dolfinx_oaw._spaces.coarsening.flows import create_flows
from dolfinx_oaw._spaces.coarsening.graph import Graph
from dolfinx_oaw._spaces.coarsening.level import GraphLevel
from dolfinx_oaw._spaces.coarsening.vertices import Clusters, create_clusters
from dolfinx_oaw._spaces.coarsening.weights import create_weights
from dolfinx_oaw._spaces.constraints import Constraints
from dolfinx_oaw._spaces.steps.base import Step

# A level must have at most this share of the dofs above it.
_WORTHWHILE = 0.7
# Coarsening makes edges about this many times as long.
_GROWTH = 2.0
# A level is layered if this share of its vertices lies at barriers. Each face and each region
# between needs dofs of its own, so such a level counts as small with this many times as many.
_LAYERED, _ROOM = 0.1, 3
# A solver goes down to a last level, and asks for more, if it has at most this share of the dofs.
_BRISK = 0.5


@dataclass(frozen=True)
class CoarseningOptions:
    """What is asked of a coarsening."""

    count: int | None = None
    """So many levels, even beyond what resolves the wave. By default, as many as resolve it."""
    few: int = 200
    """By default, a level with no more free dofs than this is the last."""
    exact: bool = False
    """Whether N1curl needs a sparse R and W̃, at the price of rougher coarse fields."""


@dataclass(frozen=True)
class _ExactStep:
    """R P = I, and each coarse dof has a fine one of its own, its *pivot*, on which R is ±1."""

    P: Matrix
    R: Matrix
    pivots: Matrix
    graph: Graph | None = None
    """For N1curl, the fine one."""
    stems: np.ndarray | None = None
    """And the edge from each of its vertices to its root, as ``Clusters`` has them."""

    def prolongation(self) -> Matrix:
        return self.P.with_values(self.P.local.data.copy())

    def interpolation(self) -> Matrix:
        return self.R

    def data_interpolation(self) -> None:
        return None

    def kernel(self, C: Matrix, of_interpolation: bool, both: list[Constraints]) -> Matrix:
        """The rows of I − Cᵀ Y off the pivots, for a sparse Y with Y Cᵀ = I."""
        pivots = both[0].transfer(self.pivots, both[1])
        Y = (pivots if of_interpolation else both[0].transfer(self.R, both[1])).conjugated()
        image, everything = C.transposed() @ Y, np.ones(C.columns.size, bool)
        W = image.with_values(-image.local.data).plus(
            diagonal_entries(image.rows, 1.0 * everything)
        )
        W = W.submatrix(~pivots.touched_by(np.ones(C.rows.size, bool)), everything)
        return Matrix(with_unit_rows(prune(W.local)), W.rows, W.halo)

    def with_gradients(self, K: Matrix, both: list[Constraints]) -> Matrix:
        """The gradient of each free vertex but the roots takes the place of its stem."""
        assert self.graph is not None and self.stems is not None
        graph, everything = self.graph, np.ones(K.columns.size, bool)
        (G, mapped), free = graph.free_gradient(both[1]), both[1].free
        chosen, is_stem = (self.stems != 0) & mapped, np.zeros(len(free))
        is_stem[graph.edges.deliver(np.abs(self.stems[chosen]) - 1)[0] - graph.edges.start] = 1
        others = K.submatrix(
            K.apply_absolute(graph.with_edge_images(is_stem)[free]) == 0, everything
        )
        return G.transposed().submatrix(chosen[mapped], everything).above(others)


@dataclass
class _SmoothStep:
    """Of N1curl with straight coarse edges, whose P has no sparse left inverse."""

    P: Matrix | None
    """A large one is given away, and made anew if it is needed again."""
    sums: Matrix
    create: Callable[[bool], _ExactStep]
    """The same step once more, or the exact one."""
    _is_first: bool = True

    def prolongation(self) -> Matrix:
        if (P := self.P) is None:
            P = self.P = self.create(False).P
        elif self._is_first and P.num_entries >= csr.LARGE * P.comm.size:
            self.P = None
        self._is_first = False
        return P if self.P is None else P.with_values(P.local.data.copy())

    def interpolation(self) -> Implicit:
        return left_inverse(self.prolongation())

    def data_interpolation(self) -> Matrix:
        return self.sums

    def kernel(self, C: Matrix, of_interpolation: bool, both: list[Constraints]) -> Implicit:
        """The exact step's P is near this one, so its kernel stays a basis when it is projected."""
        exact = self.create(True)
        restriction = both[1].transfer(exact.P, both[0]).conjugated().transposed()
        return orthogonal_to(C.conjugated().transposed(), exact.kernel(restriction, False, both))

    def with_gradients(self, K: Matrix, both: list[Constraints]) -> Matrix:
        raise TypeError("Only an exact step has a sparse R.")


def _on_blocks(
    rows: Partition, columns: Partition, numbers: np.ndarray, weights: np.ndarray, size: int
) -> Matrix:
    """The matrix with these weights in these blocks of columns, on each component alike."""
    i, k = np.nonzero(weights)
    blocks, values = (rows.start // size + i, numbers[i, k]), np.repeat(weights[i, k], size)
    i, j = ((size * each[:, None] + np.arange(size)).ravel() for each in blocks)
    return Matrix.from_entries(rows, columns, i, j, values)


def _unresolved(level: GraphLevel) -> np.ndarray:
    """The mask of the vertices around which longer edges would not resolve the wave."""
    graph = level.graph
    if not graph.vertices.count(level.traits.wavenumber):
        return np.zeros(graph.vertices.size, bool)
    lengths = np.linalg.norm(graph.x[graph.ends[:, 1]] - graph.x[graph.ends[:, 0]], axis=1)
    spacing = graph.sum_around(lengths) / np.maximum(graph.sum_around(np.ones_like(lengths)), 1)
    return _GROWTH * spacing * level.traits.wavenumber > level.reach


def _matched(coarse: Graph, fine: Graph, clusters: Clusters) -> Graph:
    """The graph of some clusters, with the periodic faces of the one above."""
    if (images := fine.images) is None:
        return coarse
    masters, shifts = (
        each[clusters.is_root] for each in (images.of_masters(clusters.roots), images.shifts)
    )
    return coarse.made_periodic(Images(coarse.vertices, masters, shifts, images.up))


def _keeps_faces(graph: Graph, clusters: Clusters) -> bool:
    """Whether opposite faces have the same clusters, as they do unless round-off breaks a tie."""
    if (images := graph.images) is None:
        return True
    halo, places = reader(clusters.partition, clusters.roots)
    labels = halo.extend(images.masters[clusters.is_root])[places]
    return graph.vertices.count(labels != images.of_masters(labels)) == 0


def _descend(fine: GraphLevel, clusters: Clusters, exact: bool) -> tuple[GraphLevel, _ExactStep]:
    """The level of some clusters. The step is exact only if that is asked, or for Lagrange."""
    graph, traits, is_root = fine.graph, fine.traits, clusters.is_root
    x = graph.x[: graph.vertices.size]
    roots, ghosts = clusters.partition.localise(clusters.roots)
    places = np.column_stack([x, traits.lot, traits.high])[is_root]
    places = Halo(clusters.partition, ghosts).extend(places)[roots]
    passages = find_passages(graph, traits, places[:, 4:])
    supports, weights = create_weights(clusters, x, places, graph.faces())
    # The roots drew early lots, so they draw again.
    lots, wavenumber = traits.lot * 1021 % 1, graph.largest_around(traits.wavenumber)
    inherited = replace(traits, lot=lots, wavenumber=wavenumber).of(is_root)
    coarse = replace(fine, traits=inherited, depth=fine.depth + 1)
    if fine.walls is not None:
        paths = create_paths(
            graph, clusters, fine.walls, passages, places[:, :3].copy(), traits.lot, exact
        )
        P = create_flows(graph, fine.walls, traits.lot, clusters, supports, weights, paths)
        coarse = replace(coarse, graph=_matched(paths.graph, graph, clusters), walls=paths.walls)
        return coarse, _ExactStep(P, paths.sums, paths.bridges, graph, clusters.stems)
    coarse = replace(
        coarse, graph=_matched(join_clusters(graph, clusters, passages), graph, clusters)
    )
    P = _on_blocks(fine.partition, coarse.partition, supports, weights, fine.block_size)
    own = graph.vertices.numbers()[is_root, None]
    R = _on_blocks(coarse.partition, fine.partition, own, np.ones(own.shape), fine.block_size)
    return coarse, _ExactStep(P, R, R)


def _descend_again(fine: GraphLevel, kept: np.ndarray, exact: bool) -> _ExactStep:
    return _descend(fine, create_clusters(fine.graph, fine.traits, fine.walls, kept), exact)[1]


def _without_media(level: GraphLevel) -> GraphLevel:
    """The same level with no interfaces and no barriers, here or beneath."""
    graph, traits = level.graph, level.traits
    return replace(
        level,
        graph=replace(graph, barriers=np.zeros_like(graph.barriers)),
        traits=replace(traits, low=traits.high, rough=np.ones_like(traits.rough)),
    )


def _attempts(
    fine: GraphLevel, insist: bool, keep_media: bool
) -> Iterator[tuple[GraphLevel, np.ndarray]]:
    """A level with less and less to respect, and the vertices that it must keep."""
    kept = _unresolved(fine)
    # Where the medium changes from cell to cell, no vertex has a neighbour like itself.
    levels = [fine] if keep_media else [fine, _without_media(fine)]
    yield from ((level, kept) for level in levels)
    if insist and fine.graph.vertices.count(kept):
        for level in levels:
            yield replace(level, is_resolved=False), np.zeros_like(kept)


def _coarsen(
    fine: GraphLevel, options: CoarseningOptions, keep_media: bool
) -> tuple[GraphLevel, Step] | None:
    """The next level, unless it would be empty or hardly smaller."""
    vertices = fine.graph.vertices
    for level, kept in _attempts(fine, options.count is not None, keep_media):
        if vertices.count(kept) > _WORTHWHILE * vertices.total:
            continue
        clusters = create_clusters(level.graph, level.traits, level.walls, kept)
        if clusters.partition.total > _WORTHWHILE * vertices.total:
            continue
        if not _keeps_faces(level.graph, clusters):
            continue
        coarse, step = _descend(level, clusters, options.exact)
        if not coarse.count_free():
            return None
        if options.exact or level.walls is None:
            return coarse, step
        return coarse, _SmoothStep(step.P, step.R, partial(_descend_again, level, kept))
    return None


def _is_layered(level: GraphLevel) -> bool:
    graph, near = level.graph, level.graph.faces()
    if level.walls is None:
        near |= graph.largest_around(np.isfinite(find_ceilings(graph, level.traits)))
    return graph.vertices.count(near) > _LAYERED * graph.vertices.total


def by_coarsening(
    top: GraphLevel, options: CoarseningOptions
) -> tuple[list[GraphLevel], list[Step]]:
    """The levels up to one and their steps, from as far down as is asked and possible. Collective.

    A galerkin coarse part is useless without its layers, so the levels end where those begin to
    hold up the coarsening. A solver that wants more asks again from there. Its levels go on through
    slow steps, and give up the layers when they must.
    """
    levels, steps = [top], list[Step]()
    may_end, keep_media = options.count is None and not options.exact, False
    while (
        levels[0].count_free() > options.few * (_ROOM if keep_media else 1)
        if options.count is None
        else len(steps) < options.count
    ):
        if (found := _coarsen(levels[0], options, keep_media)) is None:
            break
        is_brisk = found[0].count_free() <= _BRISK * levels[0].count_free()
        if keep_media and not is_brisk:
            break
        levels.insert(0, found[0])
        steps.insert(0, found[1])
        keep_media = may_end and is_brisk and _is_layered(levels[0])
    return levels, steps
