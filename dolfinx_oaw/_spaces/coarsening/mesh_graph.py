"""The graph of a space of degree 1, and what its matrix says of the media at each vertex.

A diagonal entry, over that of the same operator with a coefficient of 1, is the mean coefficient
around a vertex. So no form is needed, and it does not matter how a form describes its media.
"""

from collections.abc import Iterator
from weakref import WeakKeyDictionary

import numpy as np

from dolfinx_oaw._base import threads
from dolfinx_oaw._base.mpi import shared_errors
from dolfinx_oaw._linalg.csr import CSR, find_holders, finish, write_rows
from dolfinx_oaw._linalg.halo import Halo, Partition
from dolfinx_oaw._linalg.jit import streaming
from dolfinx_oaw._linalg.matrix import Matrix, main_phase
from dolfinx_oaw._meshes.entities import vertex_positions
from dolfinx_oaw._meshes.images import Images
from dolfinx_oaw._meshes.points import bounding_box
from dolfinx_oaw._spaces import elements, transfers
from dolfinx_oaw._spaces.coarsening.barriers import edge_depths, mark_barriers, nodal_depths
from dolfinx_oaw._spaces.coarsening.graph import FIXED, OUTER, Graph, Traits
from dolfinx_oaw._spaces.coarsening.level import GraphLevel
from dolfinx_oaw._spaces.coarsening.units import unit_operators
from dolfinx_oaw._spaces.constraints import Constraints
from dolfinx_oaw._spaces.dofs import Dofs
from dolfinx_oaw._spaces.level import Level
from dolfinx_oaw._spaces.matching import Matching

# For edges of length h, (k h)² k L is kept below the first, and k h within the others.
_PHASE_ERROR, _REACH = 20.0, (0.55, 1.5)
# A mass term below this share of the stiffness is round-off.
_NO_MASS = 1e-13
# In place of the logarithm of a coefficient that the matrix does not give.
_UNKNOWN = -1e4
# Barriers are sought only near where the logarithm of a coefficient changes by this.
_UNEVEN = 0.1


def _lots(unit: np.ndarray) -> np.ndarray:
    """A hash of positions in the unit cube, which is the same on any partition."""
    state = np.zeros(len(unit), np.uint64)
    for coordinate in (unit.T * 1_000_000_007.3 + 0.37).astype(np.uint64):
        state = (state ^ coordinate) * np.uint64(0x9E3779B97F4A7C15)
        state = (state ^ (state >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
        state ^= state >> np.uint64(32)
    return (state >> np.uint64(24)) / 2.0**40


def can_coarsen(level: Level) -> bool:
    """Whether a level of degree 1 has its dofs on vertices or, as line integrals, on edges."""
    return not level.is_mixed and level.dofs.element.family not in elements.DIV


class MeshGraph:
    """Of an N1curl or Lagrange level of degree 1, with the matching of its dofs. Collective."""

    def __init__(self, level: Level, matching: Matching | None) -> None:
        dofs, mesh, comm = level.dofs, level.mesh, level.comm
        potential = elements.potential_element(dofs.element)
        self._block_size, self._dimension = dofs.block_size, level.dimension
        self._levels: WeakKeyDictionary[Matrix, GraphLevel] = WeakKeyDictionary()
        nodes = dofs if potential is None else Dofs(comm, mesh, potential)
        size, cells = nodes.block_size, nodes.cells
        halo = Halo(
            Partition(comm, nodes.partition.size // size), nodes.halo.ghosts[::size] // size
        )
        x = vertex_positions(mesh, cells, halo)
        edges = (cells[:, :0].copy(), 0) if potential is None else (dofs.cells, dofs.num_blocks)
        sums, curls = unit_operators(mesh.basix_cell(), halo.extend(x), cells, *edges)
        self._units = np.array([halo.total(each) for each in sums.T])
        low, high = bounding_box(comm, x)
        self._extent = float(np.linalg.norm(high - low))
        self._lots = _lots((x - low) / self._extent)
        if potential is None:
            self._graph = Graph.of_pairs(_pairs(halo, cells), x)
            if matching is not None:
                of_dofs = matching.images
                masters, shifts = of_dofs.masters[::size] // size, of_dofs.shifts[::size]
                images = Images(halo.partition, masters, shifts, of_dofs.up)
                self._graph = self._graph.made_periodic(images)
        else:
            G = transfers.create_derivative(dofs, nodes)
            ends = G.local.indices.reshape(-1, 2)
            ends = np.where(G.local.data[::2, None] < 0, ends, ends[:, ::-1])
            barriers = np.zeros(len(ends), bool)
            self._graph = Graph(G.halo, G.halo.extend(x), dofs.partition, ends, barriers)
            if matching is not None:
                self._graph = self._graph.made_periodic(
                    matching.of_potentials(nodes).images, matching
                )
            self._edge_curls = dofs.halo.total(curls)
            self._curls = self._graph.sum_around(self._edge_curls)
        # ∫ ∇φ is zero unless φ reaches the boundary, which includes both faces of a slit.
        self._outer = np.linalg.norm(self._units[3:], axis=0) > 1e-6 * self._units[2]
        self._units = np.array([*map(self._graph.over_images, self._units[:3])])
        if self._graph.images is not None:
            self._lots = self._graph.images.of_masters(self._lots)

    def level(self, A: Matrix, constraints: Constraints, D: Matrix | None) -> GraphLevel:
        """For a matrix on the free dofs; with N1curl, D is the gradient into those."""
        # A problem asks when it is created, and again for its first solve.
        if A not in self._levels:
            self._levels[A] = self._read(A, constraints, D)
        return self._levels[A]

    def _read(self, A: Matrix, dofs: Constraints, D: Matrix | None) -> GraphLevel:
        graph = self._graph
        with np.errstate(all="ignore"):
            read = self._read_nodes(A, dofs) if D is None else self._read_edges(A, dofs, D)
            fixed, coefficients, square = read
            high = np.log(coefficients)
            # A wave that dies within a wavelength needs no resolving.
            wavenumber = np.nan_to_num(np.sqrt(square.real - np.abs(square.imag)), posinf=0)
        high[~np.isfinite(high)] = _UNKNOWN
        low = np.empty_like(high)
        for own, least in zip(high, low, strict=True):
            # A fixed vertex has no row, and takes the media of its neighbours.
            own[:] = np.where(own > _UNKNOWN, own, graph.largest_around(own))
            least[:] = -graph.largest_around(np.where(own > _UNKNOWN, -own, _UNKNOWN))
        low = np.minimum(low, high)
        graph, low, rough = mark_barriers(graph, high, low, self._depths(A, dofs, D, high, low))
        marks = (OUTER * self._outer | FIXED * fixed).astype(np.int32)
        wavenumber = graph.largest_around(wavenumber)
        traits = Traits(self._lots, marks, high.T.copy(), low.T.copy(), rough, wavenumber)
        return GraphLevel(
            graph,
            traits,
            None if D is None else dofs.fixed,
            self._block_size,
            self._dimension,
            self._extent,
            self._reach(wavenumber),
        )

    def _depths(
        self, A: Matrix, dofs: Constraints, D: Matrix | None, high: np.ndarray, low: np.ndarray
    ) -> Iterator[tuple[int, np.ndarray]]:
        """The number of each coefficient that is not uniform, and the depths of its barriers."""
        graph, uneven, free = self._graph, high - low > _UNEVEN, dofs.free
        varies = [graph.vertices.count(each) > 0 for each in uneven]
        if D is None:
            if varies[0]:
                mask, floor = free.reshape(-1, self._block_size), _NO_MASS * np.exp(high[0])
                yield 0, nodal_depths(graph, A, mask, uneven[0], self._units, floor)
            return
        if varies[0]:
            alpha, curls = np.zeros(len(free)), self._edge_curls
            alpha[free] = np.abs(A.diagonal)
            if dofs.matching is not None:
                alpha, curls = map(dofs.matching.images.total, (alpha, curls))
            alpha /= curls
            yield 0, edge_depths(graph, alpha, np.exp(high[1]))
        if varies[1]:
            mask = self._free_vertices(dofs)[:, None]
            floor = _NO_MASS * np.exp(high[0]) * self._curls / self._units[1]
            yield 1, nodal_depths(graph, A.galerkin(D), mask, uneven[1], self._units, floor)

    def _reach(self, wavenumber: np.ndarray) -> float:
        """A level's error in phase, about (k h)² k L across the mesh, must stay small."""
        volumes = self._units[0]
        total, volume = self._graph.edges.comm.allreduce(
            np.array([wavenumber @ volumes, volumes.sum()])
        )
        phase = max(total / volume * self._extent, 1.0)
        return float(np.clip(np.sqrt(_PHASE_ERROR / phase), *_REACH))

    def _free_vertices(self, edges: Constraints) -> np.ndarray:
        """The mask of those that have a column in the gradient."""
        free, images = self._graph.sum_around(edges.fixed) == 0, self._graph.images
        return free if images is None else free & ~images.is_image

    def _read_edges(
        self, A: Matrix, dofs: Constraints, D: Matrix
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The Dirichlet bits, the coefficients of curl and mass, and k²."""
        graph, diagonal = self._graph, np.zeros(len(dofs.free))
        fixed = graph.sum_around(dofs.fixed) > 0
        diagonal[dofs.free] = np.abs(A.diagonal)
        stiffness = np.where(fixed, np.nan, graph.sum_around(diagonal))
        mass = np.zeros(len(fixed), A.local.dtype)
        mass[self._free_vertices(dofs)] = A.galerkin(D).diagonal
        mass = graph.over_images(mass)
        mass[np.abs(mass) < _NO_MASS * stiffness] = 0
        alpha, beta = stiffness / self._curls, mass / self._units[1]
        size = np.maximum(np.abs(beta), _NO_MASS * stiffness / self._units[1])
        return fixed.astype(int), np.array([alpha, size]), -beta / alpha / main_phase(A)

    def _read_nodes(
        self, A: Matrix, dofs: Constraints
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The Dirichlet bits, the coefficient of the gradient, and k²."""
        shape, free = (-1, self._block_size), dofs.free
        diagonal, mass = np.full(len(free), np.nan), np.zeros(len(free), A.local.dtype)
        diagonal[free] = np.abs(A.diagonal)
        mass[free] = A.apply(np.ones(A.rows.size, mass.dtype))
        if dofs.matching is not None:
            diagonal, mass = map(dofs.matching.images.of_masters, (diagonal, mass))
        mass[np.abs(mass) < _NO_MASS * diagonal] = 0
        fixed = np.bitwise_or.reduce(
            dofs.fixed.reshape(shape) << np.arange(self._block_size) % 30, axis=1
        )
        alpha = diagonal.reshape(shape).mean(axis=1) / self._units[1]
        beta = mass.reshape(shape).mean(axis=1) / self._units[0]
        # Beside a fixed vertex or a phase, a row's sum is no mass term.
        beta[self._graph.largest_around(dofs.is_held().reshape(shape).any(axis=1))] = 0
        return fixed, alpha[None], -beta / alpha / main_phase(A)


@streaming
def _find_later(
    begin: int,
    cells: np.ndarray,
    holders: tuple[np.ndarray, np.ndarray],
    seen: np.ndarray,
    out: CSR,
) -> None:
    """For some vertices, the higher ones in their cells."""
    (starts, held), (pointers, columns, _) = holders, out
    count, size = np.uint32(cells.shape[1]), np.uint64(0)
    pointers[0] = 0
    for n in range(len(pointers) - 1):
        i = begin + n
        for h in range(starts[i], starts[i + 1]):
            cell = np.uint32(held[h] // count)
            for k in range(count):
                j = columns[size] = cells[cell, k]
                size += np.uint64((j > i) & (seen[j] != i))
                seen[j] = i
        pointers[n + 1] = size


def _pairs(halo: Halo, cells: np.ndarray) -> Matrix:
    """An entry for each two vertices of a cell, from the lower global number to the higher."""
    numbers, rows, cells = halo.global_indices(), halo.partition, cells.view(np.uint32)
    holders = starts, _ = find_holders(cells, len(numbers))

    def find(part: range, out: CSR) -> None:
        _find_later(part.start, cells, holders, np.full(len(numbers), -1, np.int32), out)

    def room(part: range) -> int:
        return int(starts[part.stop] - starts[part.start]) * (cells.shape[1] - 1) + 1

    with shared_errors(rows.comm):
        ranges = threads.split_rows(starts, cells.shape[1])
        pairs = finish(write_rows(find, ranges, room, bool), len(numbers))
    i, j = np.repeat(numbers, np.diff(pairs.indptr)), numbers[pairs.indices]
    return Matrix.from_entries(
        rows, rows, np.minimum(i, j), np.maximum(i, j), np.ones(len(i), bool)
    )
