"""A coarsened level."""

from dataclasses import dataclass
from functools import cached_property
from weakref import WeakValueDictionary

import numpy as np
from dolfinx import fem

from dolfinx_oaw._base import compat
from dolfinx_oaw._base.mpi import on_any_rank
from dolfinx_oaw._linalg.halo import Partition
from dolfinx_oaw._meshes.periodic import Bloch
from dolfinx_oaw._spaces.coarsening.graph import FIXED, Graph, Traits
from dolfinx_oaw._spaces.matching import Matching


@dataclass(frozen=True)
class GraphLevel:
    """A level with a dof on each edge of a graph, or a block of them on each vertex."""

    graph: Graph
    traits: Traits
    walls: np.ndarray | None
    """The mask of the fixed edges; none if the dofs are on the vertices."""
    block_size: int
    dimension: int
    extent: float
    """The diagonal of the mesh's bounding box."""
    reach: float
    """The largest product of wavenumber and edge length that still resolves the wave."""
    is_resolved: bool = True
    """False if it was coarsened beyond that."""
    depth: int = 0
    """How often it has been coarsened."""

    @property
    def name(self) -> str:
        """What the level is, for the user."""
        return f"coarsening {self.depth}"

    def resembles(self, other: "GraphLevel") -> bool:
        """Whether the same graph, read for another matrix, can keep its coarsening. Collective."""
        return self.graph.vertices.count(self.traits.differs(other.traits, self.extent)) == 0

    def matching(self, bloch: Bloch) -> Matching:
        """That of its dofs in the periodic cell that it was coarsened for. Collective."""
        images, edges = self.graph.images, self.graph.edge_matching
        assert images is not None and edges is not None
        return Matching.of_images(images.unrolled(self.block_size)) if self.walls is None else edges

    def count_free(self) -> int:
        """About the number of free dofs. Collective."""
        if self.walls is None:
            return self.graph.vertices.count(self.traits.marks < FIXED) * self.block_size
        return self.partition.count(~self.walls)

    @cached_property
    def partition(self) -> Partition:
        """The layout of all dofs. Collective."""
        graph = self.graph
        if self.walls is not None:
            return graph.edges
        return Partition(graph.edges.comm, graph.vertices.size * self.block_size)

    @cached_property
    def _borrowed(self) -> WeakValueDictionary[str, fem.FunctionSpace]:
        return WeakValueDictionary()

    @property
    def space(self) -> fem.FunctionSpace:
        """A space for the coefficients, on a point at each vertex or edge. Collective.

        It has communicators, so it lives only while another object holds it.
        """
        V = self._borrowed.get("space")
        if on_any_rank(self.graph.edges.comm, V is None):
            V = self._borrowed["space"] = self._create_space()
        return V

    def _create_space(self) -> fem.FunctionSpace:
        graph, x = self.graph, self.graph.x
        x = x[: graph.vertices.size] if self.walls is None else x[graph.ends].mean(axis=1)
        shape = None if self.block_size == 1 else (self.block_size,)
        return fem.functionspace(compat.create_point_mesh(graph.edges.comm, x), ("DG", 0, shape))
