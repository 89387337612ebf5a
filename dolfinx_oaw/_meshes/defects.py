"""Cells that are tangled, folded or lie in each other. All checks are collective."""

from itertools import combinations
from weakref import WeakSet

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh
from scipy.spatial import KDTree

from dolfinx_oaw._base import compat
from dolfinx_oaw._base.messages import warn
from dolfinx_oaw._base.mpi import lasting
from dolfinx_oaw._linalg.forests import Router
from dolfinx_oaw._meshes.cells import is_box, vertex_weights
from dolfinx_oaw._meshes.entities import cell_entities, coordinate_basis, halo_of, num_owned_cells
from dolfinx_oaw._meshes.points import locate

# How far a probe lies from a facet, and may lie outside a cell that holds it; in cell heights.
_STEP, _TOLERANCE = 1e-5, 1e-9
# The cells that are examined at once.
_BATCH = 50_000
_checked: WeakSet[Mesh] = WeakSet()

_TANGLED = (
    "has tangled cells {where}: their sides cross, so their volume is negative in part. In "
    "gmsh, mesh finer there or set Mesh.HighOrderOptimize = 2."
)
_FOLDED = (
    "has folded cells {where}: they lie on the same side of the facet between them. Mesh it again "
    "in gmsh, and look for a step that has moved nodes."
)
_OVERLAP = (
    "has parts that overlap {where}, and are not joined: each is solved as if the other were not "
    "there. Fragment them in gmsh before meshing, with BooleanFragments or occ.fragment."
)
_TOUCH = (
    "has parts that touch {where}, and are not joined: the joint acts as a wall. Unless it is "
    "meant as a slit, fragment them in gmsh before meshing, with BooleanFragments or occ.fragment."
)


class CellMaps:
    """The owned cells of a mesh, as maps from the reference cell."""

    def __init__(self, mesh: Mesh) -> None:
        self.dim, self._basis = mesh.topology.dim, coordinate_basis(mesh)
        self._x = mesh.geometry.x[:, : self.dim]
        self._nodes = compat.cell_nodes(mesh)[: num_owned_cells(mesh)]
        self._cell = mesh.basix_cell()
        self.is_curved = self._basis.degree > 1 or is_box(self._cell)
        self.batches = np.array_split(np.arange(len(self._nodes)), 1 + len(self._nodes) // _BATCH)

    def nodes(self, cells: np.ndarray) -> np.ndarray:
        return self._x[self._nodes[cells]]

    def map(self, cells: np.ndarray, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The image of one reference point in each cell, and the Jacobian there."""
        table = self._basis.tabulate(1, X)[..., 0] if len(X) else np.empty((self.dim + 1, 0, 1))
        images = np.einsum("dcn,cnk->ckd", table, self.nodes(cells))
        return images[:, :, 0], images[:, :, 1:]

    def _determinants(self, cells: np.ndarray) -> np.ndarray:
        """Those of the Jacobian, at points all over each cell."""
        degree = self._basis.degree
        order = (self.dim - 1) * degree if is_box(self._cell) else self.dim * (degree - 1)
        X = basix.create_lattice(self._basis.cell_type, order, basix.LatticeType.equispaced, True)
        slopes = self._basis.tabulate(1, X)[1:, :, :, 0]
        J = np.einsum("dpn,cnk->dkcp", slopes, self.nodes(cells), optimize=True)
        if self.dim == 2:
            return J[0, 0] * J[1, 1] - J[0, 1] * J[1, 0]
        return (J[0] * np.cross(J[1], J[2], axis=0)).sum(axis=0)

    def determinant_ranges(self) -> np.ndarray:
        """The least and the greatest of those in each cell, as the mesh now is."""
        found = map(self._determinants, self.batches)
        return np.hstack([(each.min(axis=1), each.max(axis=1)) for each in found])

    def hold(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Whether each cell holds its point, by Newton's method."""
        X = np.full(points.shape, basix.geometry(self._cell).mean())
        alive, inside = np.arange(len(cells)), np.zeros(len(cells), bool)
        for margin in (1.0, 0.3, 0.1, 0.01, 1e-3, _TOLERANCE) if self.is_curved else (_TOLERANCE,):
            x, J = self.map(cells[alive], X)
            regular = np.linalg.det(J) != 0
            step = np.linalg.solve(J[regular], (points[alive] - x)[regular, :, None])[:, :, 0]
            X, alive = X[regular] + step, alive[regular]
            reach = margin * (8 if is_box(self._cell) else 1)
            near = vertex_weights(self._cell, X).min(axis=1) > -reach
            X, alive, step = X[near], alive[near], step[near]
        inside[alive] = np.abs(step).max(axis=1) < _STEP / 10 if self.is_curved else True
        return inside

    def count_holders(self, points: np.ndarray) -> np.ndarray:
        """The number of cells that hold each point."""
        counts, tree = np.zeros(len(points), np.int64), KDTree(points)
        for cells in self.batches if len(points) else ():
            nodes = self.nodes(cells)
            low, high = nodes.min(axis=1), nodes.max(axis=1)
            reach = (high - low) * (0.6 if self.is_curved else 0.5 + _STEP)
            centres = (low + high) / 2
            found = tree.query_ball_point(centres, reach.max(axis=1), p=np.inf, return_sorted=False)
            rows = np.repeat(np.arange(len(cells)), list(map(len, found)))
            hits = np.concatenate([[], *filter(None, found)]).astype(np.int64)
            boxed = (np.abs(points[hits] - centres[rows]) <= reach[rows]).all(axis=1)
            rows, hits = rows[boxed], hits[boxed]
            counts += np.bincount(hits[self.hold(cells[rows], points[hits])], minlength=len(points))
        return counts

    def bounds(self) -> np.ndarray:
        """A box around them all."""
        low, high = self._x.min(axis=0, initial=np.inf), self._x.max(axis=0, initial=-np.inf)
        margin = 0.1 * np.maximum(high - low, 0)
        return np.array([low - margin, high + margin])


def _box_sides(cell: basix.CellType, facet: list[int], numbers: np.ndarray) -> np.ndarray:
    """The handedness of a facet's lowest vertex and its neighbours, seen from the centre."""
    reference, order = basix.geometry(cell), np.argsort(numbers, axis=1)
    if len(facet) == 4:
        order = order[order + order[:, :1] != 3].reshape(-1, 3)
    return np.sign(np.linalg.det(reference[facet][order] - 0.5))


def _sides(mesh: Mesh, signs: np.ndarray) -> np.ndarray:
    """±1 for each facet of each cell, by the side of it on which the cell lies."""
    numbers = halo_of(mesh, 0).to_global(cell_entities(mesh, 0))
    sides, facets = [], basix.topology(mesh.basix_cell())[mesh.topology.dim - 1]
    for facet in facets:
        if is_box(mesh.basix_cell()):
            sides.append(signs * _box_sides(mesh.basix_cell(), facet, numbers[:, facet]))
            continue
        swaps = sum(numbers[:, a] > numbers[:, b] for a, b in combinations(facet, 2))
        opposite = sum(range(len(facets))) - sum(facet)
        sides.append(signs * (-1) ** (swaps + opposite))
    return np.transpose(sides)


def _count_everywhere(comm: MPI.Comm, cells: CellMaps, points: np.ndarray) -> np.ndarray:
    """``count_holders`` over all ranks. Each gets only the points in its own box."""
    boxes = comm.allgather(cells.bounds())
    sent = [np.flatnonzero(((low <= points) & (points <= high)).all(axis=1)) for low, high in boxes]
    rows = np.concatenate(sent)
    router = Router(comm, np.repeat(range(comm.size), list(map(len, sent))))
    answers = router.reply(cells.count_holders(router.send(points[rows])))
    return np.bincount(rows, answers, len(points)).astype(np.int64)


def _find_defects(mesh: Mesh, comm: MPI.Comm) -> dict[str, np.ndarray]:
    """For each kind, the places that this rank finds."""
    cells, dim = CellMaps(mesh), mesh.topology.dim
    least, most = cells.determinant_ranges()
    # A curved cell may come to a point at a corner.
    tangled = np.minimum(-least, most) > 1e-6 * np.maximum(-least, most)

    facets, halo = cell_entities(mesh, dim - 1), halo_of(mesh, dim - 1)
    sides = _sides(mesh, np.sign(least + most) * ~tangled)
    neighbours, balance = halo.summed(facets)[facets], halo.summed(facets, sides)[facets]
    corners = basix.geometry(mesh.basix_cell())
    middles = corners[basix.topology(mesh.basix_cell())[dim - 1]].mean(axis=1)
    outwards = _STEP * (dim + 1) * (middles - corners.mean(axis=0))
    folded, which = np.nonzero((neighbours > 2) | (np.abs(balance) > 1))
    # A probe just inside the boundary must lie in one cell, and one just outside it in none.
    outer, side = np.nonzero(neighbours == 1)
    probes = np.vstack([cells.map(outer, (middles + s * outwards)[side])[0] for s in (-1, 1)])
    inside, outside = _count_everywhere(comm, cells, probes).reshape(2, -1)
    return {
        _TANGLED: cells.nodes(np.flatnonzero(tangled)).mean(axis=1),
        _FOLDED: cells.map(folded, middles[which])[0],
        _OVERLAP: probes[: len(outer)][inside > 1],
        _TOUCH: probes[: len(outer)][(outside > 0) & (inside <= 1)],
    }


def warn_of_defects(mesh: Mesh, what: str, unit: float) -> bool:
    """Once for each mesh, say where it is unsound, in multiples of a unit. Whether it is."""
    if mesh in _checked or mesh.geometry.dim != mesh.topology.dim:
        return False
    _checked.add(mesh)
    comm = lasting(mesh.comm)
    places = {text: locate(comm, x / unit) for text, x in _find_defects(mesh, comm).items()}
    if places[_TANGLED] or places[_FOLDED]:
        # Such cells overlap their neighbours, which is no matter of fragmenting.
        del places[_OVERLAP], places[_TOUCH]
    for text in filter(places.get, places):
        warn(f"{what} {text.format(where=places[text])}")
    return any(places.values())
