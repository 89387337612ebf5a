"""The subspaces of a coarsened level."""

from functools import cached_property

import numpy as np

from dolfinx_oaw._spaces.coarsening.level import GraphLevel
from dolfinx_oaw._spaces.constraints import Constraints
from dolfinx_oaw._spaces.subspaces.base import Potentials, Subspaces, ones_by_component


class GraphSubspaces(Subspaces):
    """Those of a coarsened level, given its constraints. Collective."""

    def __init__(self, level: GraphLevel, constraints: Constraints) -> None:
        self._level, self._constraints, self._free = level, constraints, constraints.free
        self.is_resolved = level.is_resolved

    @cached_property
    def potentials(self) -> Potentials | None:
        if self._level.walls is None:
            return None
        return Potentials(self._level.graph.free_gradient(self._constraints)[0])

    def constants(self) -> list[np.ndarray]:
        return ones_by_component(self._free, self._level.block_size)

    def beside_fixed(self) -> np.ndarray:
        size = self._level.block_size
        fixed = self._constraints.is_held().reshape(-1, size).any(axis=1)
        return np.repeat(self._level.graph.largest_around(fixed), size)[self._free]
