"""Coarser and coarser graphs beneath a space of degree 1."""

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_oaw._hierarchy.coarsening.edges import create_paths, join_clusters
from dolfinx_oaw._hierarchy.coarsening.flows import create_flows
from dolfinx_oaw._hierarchy.coarsening.level import GraphLevel
from dolfinx_oaw._hierarchy.coarsening.vertices import Clusters, create_clusters
from dolfinx_oaw._hierarchy.coarsening.weights import create_weights
from dolfinx_oaw._hierarchy.steps.base import Chain
from dolfinx_oaw._linalg.halo import Halo, Partition
from dolfinx_oaw._linalg.matrix import Matrix, diagonal_entries, prune

# By default, a level with fewer dofs than this is the coarsest.
_FEW = 200
# A level must have at most this share of the dofs above it.
_WORTHWHILE = 0.7
# Coarsening makes edges about this many times as long.
_GROWTH = 2.0


@dataclass(frozen=True)
class CoarsenedStep:
    """Each coarse dof has a fine one of its own, its *pivot*, on which R is ±1."""

    P: Matrix
    R: Matrix
    pivots: Matrix

    def prolongation(self) -> Matrix:
        return self.P.with_values(self.P.local.data.copy())

    def interpolation(self, for_data: bool) -> Matrix:
        return self.R

    def kernel(self, C: Matrix, of_interpolation: bool, free: list[np.ndarray]) -> Matrix:
        """The rows of I − Cᵀ Y off the pivots, for a sparse Y with Y Cᵀ = I."""
        pivots = self.pivots.submatrix(*free)
        Y = pivots if of_interpolation else self.R.submatrix(*free)
        image, everything = C.transposed() @ Y, np.ones(C.columns.size, bool)
        W = image.with_values(-image.local.data).plus(diagonal_entries(image.rows, 1.0 * everything))
        W = W.submatrix(~pivots.touched_by(np.ones(C.rows.size, bool)), everything)
        return Matrix(prune(W.local), W.rows, W.halo)


def _on_blocks(
    rows: Partition, columns: Partition, numbers: np.ndarray, weights: np.ndarray, size: int
) -> Matrix:
    """The matrix with these weights in these blocks of columns, on each component alike."""
    i, k = np.nonzero(weights)
    blocks = (rows.start // size + i, numbers[i, k])
    dofs = ((size * each[:, None] + np.arange(size)).ravel() for each in blocks)
    return Matrix.from_entries(rows, columns, *dofs, np.repeat(weights[i, k], size))


def _unresolved(level: GraphLevel) -> np.ndarray:
    """The mask of the vertices around which longer edges would not resolve the wave."""
    graph = level.graph
    if not graph.vertices.count(level.traits.wavenumber):
        return np.zeros(graph.vertices.size, bool)
    lengths = np.linalg.norm(graph.x[graph.ends[:, 1]] - graph.x[graph.ends[:, 0]], axis=1)
    spacing = graph.sum_around(lengths) / np.maximum(graph.sum_around(np.ones_like(lengths)), 1)
    return _GROWTH * spacing * level.traits.wavenumber > level.reach


def _descend(fine: GraphLevel, clusters: Clusters, exact: bool) -> tuple[GraphLevel, CoarsenedStep]:
    graph, traits, is_root = fine.graph, fine.traits, clusters.is_root
    x = graph.x[: graph.vertices.size]
    roots, ghosts = clusters.partition.localise(clusters.roots)
    places = np.column_stack([x, traits.lot])[is_root]
    places = Halo(clusters.partition, ghosts).extend(places)[roots]
    supports, weights = create_weights(clusters, x, places)
    # The roots drew early lots, so they draw again.
    lots, wavenumber = traits.lot * 1021 % 1, graph.largest_around(traits.wavenumber)
    inherited = replace(traits, lot=lots, wavenumber=wavenumber).of(is_root)
    if fine.walls is not None:
        paths = create_paths(graph, clusters, fine.walls, places[:, :3].copy(), traits.lot, exact)
        P = create_flows(graph, fine.walls, clusters, supports, weights, paths)
        coarse = replace(fine, graph=paths.graph, traits=inherited, walls=paths.walls)
        return coarse, CoarsenedStep(P, paths.sums, paths.bridges)
    coarse = replace(fine, graph=join_clusters(graph, clusters), traits=inherited)
    P = _on_blocks(fine.partition, coarse.partition, supports, weights, fine.block_size)
    own = graph.vertices.numbers()[is_root, None]
    R = _on_blocks(coarse.partition, fine.partition, own, np.ones(own.shape), fine.block_size)
    return coarse, CoarsenedStep(P, R, R)


def _count_free(level: GraphLevel) -> int:
    if level.walls is None:
        return level.graph.vertices.count(level.traits.marks < 2) * level.block_size
    return level.partition.count(~level.walls)


def _coarsen(fine: GraphLevel, insist: bool, exact: bool) -> tuple[GraphLevel, CoarsenedStep] | None:
    """The next level, unless it would be empty or hardly smaller."""
    vertices, kept = fine.graph.vertices, _unresolved(fine)
    most = _WORTHWHILE * vertices.total
    attempts = [(fine, kept)]
    if insist and vertices.count(kept):
        attempts.append((replace(fine, is_resolved=False), np.zeros_like(kept)))
    for level, kept in attempts:
        # Where the medium changes from cell to cell, no vertex has a neighbour like itself.
        for traits in level.traits, replace(level.traits, low=level.traits.high):
            if vertices.count(kept) > most:
                break
            clusters = create_clusters(level.graph, traits, level.walls, kept)
            if clusters.partition.total <= most:
                coarse, step = _descend(replace(level, traits=traits), clusters, exact)
                return (coarse, step) if _count_free(coarse) else None
    return None


def by_coarsening(top: GraphLevel, count: int | None, exact: bool) -> Chain:
    """The chain that ends in a level. Collective.

    Args:
        top: That level.
        count: How many to add beneath it, if that is possible, even beyond what resolves the wave.
            By default, as many as resolve it and are not tiny.
        exact: Whether R P = I must hold for N1curl, as the schemes need. Without that the coarse
            fields are smoother, and multigrid converges faster.
    """
    levels, steps = [top], []
    while _count_free(levels[0]) > _FEW if count is None else len(steps) < count:
        if (found := _coarsen(levels[0], count is not None, exact)) is None:
            break
        levels.insert(0, found[0])
        steps.insert(0, found[1])
    return Chain(levels, steps, [f"coarsening {len(steps) - j}" for j in range(len(levels))])
