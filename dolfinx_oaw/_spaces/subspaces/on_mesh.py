"""The subspaces of a finite element space, from its mesh and element."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import basix
import numpy as np
from basix.finite_element import FiniteElement
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._meshes.entities import grown
from dolfinx_oaw._spaces import elements, transfers
from dolfinx_oaw._spaces.constraints import Constraints
from dolfinx_oaw._spaces.dofs import Dofs
from dolfinx_oaw._spaces.level import FLAT, VERY_FLAT, Level
from dolfinx_oaw._spaces.subspaces import patches
from dolfinx_oaw._spaces.subspaces.base import (
    Blocks,
    Parts,
    Potentials,
    Region,
    Subspaces,
    ones_by_component,
)
from dolfinx_oaw._spaces.subspaces.lines import line_groups

# For the dofs of flat cells: on a mesh as it is given, and where refinement has clumped them.
_EXTRA_SWEEPS = (2, 6)


def _sweeps(level: Level, degree: int) -> int:
    """Patches take one sweep, and single dofs more."""
    family = level.dofs.element.family
    if degree != 2:
        return 3 if degree == 1 else 1
    # N1curl in 3D is faster without patches, until refinement has multiplied a mesh's bad cells.
    is_edges = family == basix.ElementFamily.N1E and level.dimension == 3 and level.parent is None
    # The patch of an edge holds only its own two dofs of the lowest N2curl.
    return 2 if is_edges or family == basix.ElementFamily.N2E else 1


class MeshSubspaces(Subspaces):
    """Those of a level on a mesh. Collective.

    Args:
        level: The space.
        constraints: Its free dofs.
        region: The part of those that is smoothed, unless it is all.
    """

    def __init__(self, level: Level, constraints: Constraints, region: Region | None) -> None:
        self._level, self._dofs, self._free = level, level.dofs, constraints.free
        self._constraints, self.region = constraints, region
        # An element of the second kind has potentials of one more degree, and is smoothed as those.
        self.degree = (elements.potential_element(level.dofs.element) or level.dofs.element).degree
        self.sweeps = _sweeps(level, self.degree)
        self._active = self._free
        if region is not None:
            self._active = self._free.copy()
            self._active[self._free] = region.dofs

    @property
    def _smoothed(self) -> Constraints:
        return self._constraints if self.region is None else Constraints(~self._active)

    @cached_property
    def _hard_cells(self) -> np.ndarray | None:
        flat = self._level.flat_cells(VERY_FLAT)
        return None if flat is None else grown(self._level.mesh, flat)

    def _blocks_of(self, dofs: Dofs, smoothed: Constraints) -> Blocks:
        level, hard = self._level, self._hard_cells
        if self.sweeps == 1:
            blocks = patches.small_blocks(dofs, hard, smoothed.images)
        else:
            extra = _EXTRA_SWEEPS[level.parent is not None]
            blocks = patches.single_dofs(dofs, level.flat_cells(FLAT), hard, extra)
        weak, hard = (
            m if m is None else smoothed.with_images(m) for m in (blocks.weak, blocks.hard)
        )
        return replace(blocks, weak=weak, hard=hard).within(smoothed.free)

    @cached_property
    def blocks(self) -> Blocks:
        return self._blocks_of(self._dofs, self._smoothed)

    @cached_property
    def potentials(self) -> Potentials | None:
        found = self._free_potentials if self.region is None else self._potentials(self._smoothed)
        return found and Potentials(found[0], self._blocks_of(*found[1:]))

    @property
    def derivative(self) -> Matrix | None:
        return self._free_potentials and self._free_potentials[0]

    @cached_property
    def flat_share(self) -> float:
        flat, total = self._level.flat_cells(FLAT), self._level.comm.allreduce
        return 0.0 if flat is None else total(flat.sum()) / total(len(flat))

    def wide_blocks(self) -> Blocks | None:
        blocks = patches.wide_blocks(self._level, self._constraints)
        return blocks and blocks.within(self._active)

    def flattest(self) -> np.ndarray | None:
        cells = self._level.flat_cells(VERY_FLAT)
        if cells is None:
            return None
        return self._constraints.with_images(self._level.mask_of(cells))[self._active]

    def line_groups(self) -> list[np.ndarray]:
        masks = line_groups(self._dofs, self._level.mesh)
        return [mask[self._active] for mask in masks]

    def constants(self) -> list[np.ndarray]:
        return ones_by_component(self._free, self._dofs.block_size)

    def beside_fixed(self) -> np.ndarray:
        held, parts = self._dofs.halo.extend(self._constraints.is_held()), self._level.parts
        cells = np.any([held[part.unroll(part.cells)].any(axis=(1, 2)) for part in parts], axis=0)
        return self._constraints.with_images(self._level.mask_of(cells))[self._free]

    @cached_property
    def _free_potentials(self) -> tuple[Matrix, Dofs, Constraints] | None:
        return self._potentials(self._constraints)

    def _potentials(self, fields: Constraints) -> tuple[Matrix, Dofs, Constraints] | None:
        element = elements.potential_element(self._dofs.element)
        return None if element is None else self._derivative(self._dofs, element, fields)

    def _derivative(
        self, dofs: Dofs, element: FiniteElement, fields: Constraints
    ) -> tuple[Matrix, Dofs, Constraints]:
        """That into some free dofs; all potentials; and which of them it maps."""
        potentials = Dofs(self._level.comm, self._level.mesh, element)
        D = transfers.create_derivative(dofs, potentials)
        kept = fields.of_potentials(
            D, fields.matching and fields.matching.of_potentials(potentials)
        )
        return fields.transfer(D, kept, consume=True), potentials, kept


def _fields(V: fem.FunctionSpace, name: str) -> Iterator[tuple[str, int]]:
    """The name of each field in a mixed space, and its number of components. A vector is one."""
    if V.ufl_element().is_mixed:
        for i in range(V.num_sub_spaces):
            yield from _fields(V.sub(i), f"{name}.sub({i})")
    else:
        yield name, max(V.num_sub_spaces, 1)


class MixedSubspaces(MeshSubspaces):
    """Those of a mixed space. It has no potentials: its kernel depends on the form."""

    is_mixed = True

    def __init__(self, level: Level, constraints: Constraints, region: Region | None) -> None:
        super().__init__(level, constraints, region)
        self.degree, self.sweeps = max(2, *(part.element.degree for part in level.parts)), 1

    @cached_property
    def parts(self) -> Parts | None:
        level, every = self._level, np.ones(len(self._dofs.cells), bool)
        names, sizes = zip(*_fields(level.space, "u"), strict=True)
        labels = np.zeros(len(self._free), np.int16)
        for part, label in zip(level.parts, np.repeat(range(len(sizes)), sizes), strict=True):
            labels[part.mask_of(every)] = label
        return Parts(level.comm, labels[self._free], names) if len(names) > 1 else None

    @cached_property
    def _patches(self) -> Blocks:
        blocks = super().wide_blocks()
        assert blocks is not None
        return blocks

    def gradients(self) -> Matrix | None:
        level = self._level
        edges = next((part for part in level.parts if part.element.family in elements.CURL), None)
        if edges is None:
            return None
        linear = basix.create_element(basix.ElementFamily.P, edges.element.cell_type, 1)
        return self._derivative(edges, linear, self._smoothed)[0]

    def wide_blocks(self) -> Blocks:
        return self._patches

    @cached_property
    def blocks(self) -> Blocks:
        return Blocks(self._patches.patches)

    def _potentials(self, fields: Constraints) -> None:
        return None

    def line_groups(self) -> list[np.ndarray]:
        masks = [line_groups(part, self._level.mesh) for part in self._level.parts]
        return [mask[self._active] for mask in np.logical_or.reduce(masks)]

    def constants(self) -> list[np.ndarray]:
        every = np.ones(len(self._dofs.cells), bool)
        masks = [part.mask_of(every) & (part.element.value_size == 1) for part in self._level.parts]
        return [mask[self._free].astype(PETSc.ScalarType) for mask in masks]
