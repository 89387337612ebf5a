"""The spaces of all levels with their transfers, each built once and on demand."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc
from scipy.sparse import csr_array

from dolfinx_oaw._hierarchy import elements, patches, transfers
from dolfinx_oaw._hierarchy.dofs import Dofs
from dolfinx_oaw._hierarchy.lines import line_groups
from dolfinx_oaw._hierarchy.local_kernel import create_local_kernel
from dolfinx_oaw._hierarchy.meshes import MeshHierarchy
from dolfinx_oaw._hierarchy.norms import squared_norms
from dolfinx_oaw._hierarchy.patterns import Descent
from dolfinx_oaw._hierarchy.refinement import flatness, grown
from dolfinx_oaw._hierarchy.regions import find_regions
from dolfinx_oaw._linalg.halo import Halo, Partition
from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._linalg.subspaces import Blocks, Region, Subspaces
from dolfinx_oaw._mpi import on_any_rank

# Cells flatter than the first slow a point smoother down, and than the second defeat small patches.
_FLAT, _VERY_FLAT = 1 / 5, 1 / 10
_Method = TypeVar("_Method", bound=Callable[..., Any])


def _remembered(method: _Method) -> _Method:
    """Cache on the instance; ``functools.cache`` would keep every instance alive."""

    @wraps(method)
    def lookup(self: "Levels", *arguments: object) -> object:
        key = (method.__name__, *arguments)
        if key not in self._cache:
            self._cache[key] = method(self, *arguments)
        return self._cache[key]

    return cast(_Method, lookup)


class Levels:
    """Matrices act on free dofs unless their name says "full". All methods are collective.

    Attributes:
        finest: The number of the finest level.
        free: For each level, the mask of the owned dofs that no Dirichlet condition fixes.
        partitions: For each level, the layout of the free dofs.
    """

    def __init__(self, hierarchy: MeshHierarchy, V: fem.FunctionSpace, fixed: np.ndarray) -> None:
        self.hierarchy = hierarchy._copy()
        self.comm = hierarchy._comm
        self.finest = len(hierarchy) - 1
        self.spaces = [fem.functionspace(m, V.ufl_element()) for m in hierarchy.meshes[:-1]] + [V]
        self.dofs = [Dofs(self.comm, W.mesh, W.element.basix_element, W) for W in self.spaces]
        self.dimension = V.mesh.topology.dim
        self.degree = V.element.basix_element.degree
        self._cache: dict[tuple, object] = {}
        self.free = [np.ones(self.dofs[-1].partition.size, bool)]
        self.free[0][fixed] = False
        self._prolongations: list[Matrix] = []
        for j in reversed(range(self.finest)):
            P, rows = transfers.create_prolongation(*self._step(j)), self.free[0]
            self.free.insert(0, ~P.touched_by(~rows))
            self._prolongations.insert(0, P.submatrix(rows, self.free[0], consume=True))
        self.partitions = [Partition(self.comm, int(mask.sum())) for mask in self.free]

    def _step(self, j: int) -> tuple[Dofs, Dofs, Descent]:
        return self.dofs[j], self.dofs[j + 1], self.hierarchy._descents[j]

    @_remembered
    def full_prolongation(self, j: int) -> Matrix:
        """P, from level j to j + 1."""
        return transfers.create_prolongation(*self._step(j))

    @_remembered
    def full_interpolation(self, j: int) -> Matrix:
        """R, from level j + 1 to j."""
        return transfers.create_interpolation(*self._step(j))

    @_remembered
    def full_data_interpolation(self, j: int) -> Matrix:
        """R as ``Function.interpolate`` would give it, for Dirichlet data: nodal for Lagrange."""
        if self.dofs[j].element.value_size > 1:
            return self.full_interpolation(j)
        return transfers.create_interpolation(*self._step(j), nodal=True)

    @_remembered
    def prolongation(self, j: int, target: int) -> Matrix:
        """P, from level j to a finer one."""
        if target > j + 1:
            return self.prolongation(target - 1, target) @ self.prolongation(j, target - 1)
        return self._prolongations[j]

    @_remembered
    def restriction(self, j: int, scheme: str) -> Matrix:
        """C̃, from level j + 1 to j: R in the interpolation scheme, and otherwise Pᵀ."""
        if scheme == "interpolation":
            return self.full_interpolation(j).submatrix(self.free[j], self.free[j + 1])
        return self.prolongation(j, j + 1).transposed()

    @_remembered
    def kernel(self, j: int, scheme: str) -> Matrix:
        """W̃, whose rows span the kernel of the scheme's C̃."""
        coarse, fine = transfers.entity_labels(*self._step(j))
        C = self.restriction(j, scheme)
        return create_local_kernel(C, coarse[self.free[j]], fine[self.free[j + 1]])

    @_remembered
    def subspaces(self, j: int) -> Subspaces:
        """What the smoother of level j relaxes: within its region, if it has one."""
        weak, hard = self._flat_cells(j, _FLAT), self._flat_cells(j, _VERY_FLAT)
        if hard is not None:
            hard = grown(self.spaces[j].mesh, hard, self.comm)
        blocks = patches.small_blocks(self.dofs[j], weak, hard).within(self._active(j))
        found = self._potentials(j, self.region(j) is not None)
        if found is None:
            return Subspaces(blocks)
        D, potentials, kept = found
        return Subspaces(blocks, D, patches.small_blocks(potentials, weak, hard).within(kept))

    def wide_blocks(self, j: int) -> Blocks | None:
        """Larger patches for the smoother of level j, if this element has any that help."""
        meshes = self.hierarchy.meshes[j - 1 : j + 1]
        blocks = patches.wide_blocks(*self._step(j - 1)[1:], meshes, self.comm)
        return blocks and blocks.within(self._active(j))

    @_remembered
    def flat_share(self) -> float:
        """The share of flat cells in the coarsest mesh."""
        flat = self._flat_cells(0, _FLAT)
        return (
            0.0
            if flat is None
            else self.comm.allreduce(flat.sum()) / self.comm.allreduce(len(flat))
        )

    def line_groups(self, j: int) -> list[np.ndarray]:
        """Sets of the smoother's dofs that together hold the lines and planes of flat cells."""
        masks = line_groups(self.dofs[j], self.spaces[j].mesh, self.comm)
        return [mask[self._active(j)] for mask in masks]

    def derivative(self, j: int) -> Matrix | None:
        """The map from potentials into the kernel of curl or div; none for Lagrange."""
        found = self._potentials(j, False)
        return found and found[0]

    def constants(self, j: int) -> list[np.ndarray]:
        """For Lagrange, the function 1 in each component."""
        size = self.dofs[j].block_size
        component = np.flatnonzero(self.free[j]) % size
        return [(component == k).astype(PETSc.ScalarType) for k in range(size)]

    def beside_fixed(self, j: int) -> np.ndarray:
        """The mask of the free dofs that share a cell with a fixed one."""
        dofs = self.dofs[j]
        cells = dofs.halo.extend(~self.free[j])[dofs.unroll(dofs.cells)].any(axis=(1, 2))
        return dofs.mask_of(cells)[self.free[j]]

    @_remembered
    def mass(self) -> tuple[Matrix, Matrix]:
        """The finest mass matrix; and its columns of the fixed dofs, for vectors of those alone."""
        V, free = self.spaces[-1], self.free[-1]
        form = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
        M = self.assemble(fem.form(form, dtype=np.float64))
        return M.submatrix(free, free), M.submatrix(free, ~free)

    def assemble(self, form: fem.Form) -> Matrix:
        """The full matrix of a bilinear form on the finest level."""
        assembled = fem.assemble_matrix(form, block_mode=la.BlockMode.expanded)
        assembled.scatter_reverse()
        rows = self.dofs[-1].partition
        halo = Halo.of(rows.comm, assembled.index_map(1), assembled.block_size[1])
        pointers = assembled.indptr[: rows.size + 1].astype(np.int32)
        entries = slice(pointers[-1])
        local = csr_array(
            (assembled.data[entries], assembled.indices[entries].copy(), pointers),
            shape=(rows.size, rows.size + len(halo.ghosts)),
        )
        return Matrix(local, rows, halo)

    def _active(self, j: int) -> np.ndarray:
        """The mask of the owned dofs that level j smooths."""
        region, active = self.region(j), self.free[j].copy()
        if region is not None:
            active[active] = region.dofs
        return active

    @_remembered
    def _potentials(self, j: int, in_region: bool) -> tuple[Matrix, Dofs, np.ndarray] | None:
        """The derivative; all potentials; and the mask of those that it maps, which are free."""
        element = elements.potential_element(self.dofs[j].element)
        if element is None:
            return None
        potentials = Dofs(self.comm, self.spaces[j].mesh, element)
        D = transfers.create_derivative(self.dofs[j], potentials)
        active = self._active(j) if in_region else self.free[j]
        kept = ~D.touched_by(~active)
        return D.submatrix(active, kept, consume=True), potentials, kept

    @_remembered
    def _flat_cells(self, j: int, limit: float) -> np.ndarray | None:
        """The mask of the descendants of flat coarse cells, unless no rank has one."""
        if j > 0:
            below = self._flat_cells(j - 1, limit)
            return None if below is None else below[self.hierarchy._descents[j - 1].parents]
        flat = flatness(self.spaces[0].mesh) < limit
        return flat if on_any_rank(self.comm, flat.any()) else None

    def region(self, j: int) -> Region | None:
        """The part of level j that a run of local refinements changes; none if that is most."""
        return self._regions().get(j)

    @_remembered
    def region_prolongation(self, j: int) -> Matrix:
        """P between the regions of levels j and j + 1 of one run."""
        regions = self._regions()
        return self.prolongation(j, j + 1).submatrix(regions[j + 1].dofs, regions[j].dofs)

    @_remembered
    def _regions(self) -> dict[int, Region]:
        found = find_regions(self.hierarchy, self.dofs)
        return {j: Region(start, mask[self.free[j]]) for j, (start, mask) in found.items()}

    def prolong(self, j: int, x: np.ndarray) -> np.ndarray:
        """A vector of level j on the finest level."""
        for P in self._prolongations[j:]:
            x = P.apply(x)
        return x

    def full_prolong(self, j: int, x: np.ndarray) -> np.ndarray:
        """A vector of all owned dofs of level j on the finest level."""
        for i in range(j, self.finest):
            x = self.full_prolongation(i).apply(x)
        return x

    def create_function(
        self, j: int, x: np.ndarray, name: str = "f", lift: np.ndarray | None = None
    ) -> fem.Function:
        """The function of level j with these free dofs, plus a lift on all owned dofs."""
        function = fem.Function(self.spaces[j], name=name)
        owned = function.x.array[: len(self.free[j])]
        owned[self.free[j]] = x
        if lift is not None:
            owned += lift
        function.x.scatter_forward()
        return function

    def squared_norms(self, j: int, u: fem.Function) -> np.ndarray:
        """∫ |u|² over each owned cell, for a function of level j. Not collective."""
        return squared_norms(self.spaces[j].mesh, self.dofs[j], u.x.array)

    def norm(self, j: int, u: fem.Function) -> float:
        """The L² norm of a function of level j."""
        return float(np.sqrt(self.comm.allreduce(self.squared_norms(j, u).sum())))
