"""The levels from coarse to fine, on their free dofs, with transfers that are built on demand."""

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import partial, wraps
from typing import Any, TypeVar, cast

import numpy as np
import ufl
from dolfinx import fem, la

from dolfinx_oaw._base.mpi import lasting, on_any_rank
from dolfinx_oaw._base.sharing import zero_function
from dolfinx_oaw._linalg.halo import Partition
from dolfinx_oaw._linalg.least_squares import Implicit, sparse
from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._meshes.hierarchy import MeshHierarchy, has_one_shape
from dolfinx_oaw._spaces.checks import check_space
from dolfinx_oaw._spaces.coarsening.level import GraphLevel
from dolfinx_oaw._spaces.coarsening.mesh_graph import MeshGraph, can_coarsen
from dolfinx_oaw._spaces.conditions import fixed_dofs
from dolfinx_oaw._spaces.level import Level
from dolfinx_oaw._spaces.steps.base import Step
from dolfinx_oaw._spaces.steps.by_coarsening import CoarseningOptions, by_coarsening
from dolfinx_oaw._spaces.steps.by_degree import by_degree, has_lower
from dolfinx_oaw._spaces.steps.by_refinement import by_refinement
from dolfinx_oaw._spaces.subspaces.base import Region, Subspaces
from dolfinx_oaw._spaces.subspaces.on_graph import GraphSubspaces
from dolfinx_oaw._spaces.subspaces.on_mesh import MeshSubspaces, MixedSubspaces
from dolfinx_oaw._spaces.subspaces.regions import find_regions

_Method = TypeVar("_Method", bound=Callable[..., Any])
_DEFAULT = CoarseningOptions()


def _remembered(method: _Method) -> _Method:
    """Cache on the instance; ``functools.cache`` would keep every instance alive."""

    @wraps(method)
    def lookup(self: "Levels", *arguments: object, **keywords: object) -> object:
        key = (method.__name__, *arguments, *keywords.items())
        if key not in self._cache:
            self._cache[key] = method(self, *arguments, **keywords)
        return self._cache[key]

    return cast(_Method, lookup)


class Levels:
    """Matrices act on free dofs unless their name says "full". All methods are collective.

    Args:
        levels: From coarse to fine; ``self[j]`` gives one.
        steps: The transfers between them.
        fixed: The mask of the finest level's owned dofs that Dirichlet conditions fix.
        has_one_shape: False if the meshes follow a geometry or have moved, so that a norm depends
            on the level.
        full: The steps' prolongations, if they have been built.

    Attributes:
        finest: The number of the finest level.
        floor: That of the coarsest one with a mesh; those below it are coarsened.
        free: For each level, the mask of the owned dofs that no Dirichlet condition fixes.
        partitions: For each level, the layout of the free dofs.
    """

    def __init__(
        self,
        levels: Sequence[Level | GraphLevel],
        steps: Sequence[Step],
        fixed: np.ndarray,
        has_one_shape: bool = True,
        full: Sequence[Matrix] = (),
    ) -> None:
        self._levels, self._steps, self.has_one_shape = list(levels), list(steps), has_one_shape
        self.comm, self.dimension = levels[0].partition.comm, levels[-1].dimension
        self.finest = len(steps)
        self.floor = sum(isinstance(level, GraphLevel) for level in levels[:-1])
        self.free = [~fixed]
        self._prolongations: list[Matrix] = []
        for j in reversed(range(self.finest)):
            P, rows = full[j] if full else steps[j].prolongation(), self.free[0]
            self.free.insert(0, ~P.touched_by(~rows))
            if isinstance(level := levels[j], GraphLevel) and level.walls is not None:
                self.free[0] &= ~level.walls
            self._prolongations.insert(0, P.submatrix(rows, self.free[0], consume=not full))
        self.partitions = [Partition(self.comm, int(mask.sum())) for mask in self.free]
        self._forget()

    def _forget(self) -> None:
        self._cache: dict[tuple, object] = {}
        self._coarsened: dict[CoarseningOptions, tuple[GraphLevel, Levels]] = {}
        self._joined: tuple[Levels, Levels] | None = None

    def __getitem__(self, j: int) -> Level | GraphLevel:
        return self._levels[j]

    def __iter__(self) -> Iterator[Level | GraphLevel]:
        return iter(self._levels)

    @property
    def spaces(self) -> list[fem.FunctionSpace]:
        return [level.space for level in self]

    def on_mesh(self, j: int) -> Level:
        """Level j, which must not be a coarsened one. Not collective."""
        return cast(Level, self[j])

    def with_fixed(self, fixed: np.ndarray) -> "Levels":
        """The same levels with other fixed dofs."""
        pairs = zip(self, self.partitions, strict=True)
        is_full = all(level.partition.total == free.total for level, free in pairs)
        full = self._prolongations if is_full else ()
        return Levels(self._levels, self._steps, fixed, self.has_one_shape, full)

    def recipe(self) -> Callable[[], "Levels"]:
        """What builds these levels again, and holds none of their matrices. Not collective."""
        return partial(Levels, self._levels, self._steps, ~self.free[-1], self.has_one_shape)

    def renewed(self) -> "Levels":
        """These levels until a mesh moves; then new ones that share only dofs and transfers."""
        on_meshes = [level for level in self if isinstance(level, Level)]
        one_each = {id(level.mesh): level for level in on_meshes}.values()
        if not on_any_rank(self.comm, any(level.has_moved() for level in one_each)):
            return self
        moved: list[Level] = []
        for level in on_meshes:
            moved.append(level.renewed(moved[-1] if moved else None))
        other = copy.copy(self)
        other._levels = [*self._levels[: self.floor], *moved]
        other.has_one_shape = len(one_each) == 1
        other._forget()
        return other

    def beneath(self, A: Matrix, options: CoarseningOptions = _DEFAULT) -> "Levels | None":
        """Lower degrees beneath level 0, or else levels coarsened for its matrix; if there are any.

        Their finest is that level. A coarsening is kept while the matrices resemble each other.
        """
        if isinstance(level := self[0], Level):
            if has_lower(level):
                return self._lower_degrees()
            if not can_coarsen(level):
                return None
            level = self._mesh_graph().level(A, self.free[0], self.subspaces(0).derivative)
        last = self._coarsened.get(options)
        if last is None or not last[0].resembles(level):
            last = level, Levels(*by_coarsening(level, options), ~self.free[0])
            self._coarsened[options] = last
        return last[1] if last[1].finest else None

    @_remembered
    def _lower_degrees(self) -> "Levels":
        return Levels(*by_degree(self.on_mesh(0)), ~self.free[0])

    @_remembered
    def _mesh_graph(self) -> MeshGraph:
        return MeshGraph(self.on_mesh(0))

    def coarsened(self, A: Matrix, options: CoarseningOptions = _DEFAULT) -> "Levels":
        """These levels after any that are coarsened for a finest matrix, from degree 1."""
        for P in reversed(self._prolongations):
            A = A.galerkin(P)
        if (below := self.beneath(A, options)) is None:
            return self
        if self._joined is None or self._joined[0] is not below:
            self._joined = below, self._on_top_of(below)
        return self._joined[1]

    def _on_top_of(self, below: "Levels") -> "Levels":
        joined, shift = copy.copy(self), below.finest
        joined._forget()
        joined._levels = below._levels[:-1] + self._levels
        joined._steps = below._steps + self._steps
        joined.finest, joined.floor = shift + self.finest, shift
        joined.free = below.free[:-1] + self.free
        joined.partitions = below.partitions[:-1] + self.partitions
        joined._prolongations = below._prolongations + self._prolongations
        for j in range(self.finest + 1):
            joined._cache["subspaces", shift + j] = self.subspaces(j)
        return joined

    @_remembered
    def full_prolongation(self, j: int) -> Matrix:
        """P, from level j to j + 1."""
        return self._steps[j].prolongation()

    @_remembered
    def full_interpolation(self, j: int) -> Matrix | Implicit:
        """R, from level j + 1 to j."""
        return self._steps[j].interpolation()

    @_remembered
    def full_data_interpolation(self, j: int) -> Matrix:
        """R as ``Function.interpolate`` would give it, for Dirichlet data: nodal for Lagrange."""
        return self._steps[j].data_interpolation() or sparse(self.full_interpolation(j))

    @_remembered
    def prolongation(self, j: int, target: int) -> Matrix:
        """P, from level j to a finer one."""
        if target > j + 1:
            return self.prolongation(target - 1, target) @ self.prolongation(j, target - 1)
        return self._prolongations[j]

    @_remembered
    def restriction(self, j: int) -> Matrix:
        """Pᵀ, from level j + 1 to j."""
        return self.prolongation(j, j + 1).transposed()

    @_remembered
    def interpolation(self, j: int) -> Matrix:
        """R, from level j + 1 to j."""
        return sparse(self.full_interpolation(j)).submatrix(self.free[j], self.free[j + 1])

    @_remembered
    def kernel(self, j: int, *, of_interpolation: bool) -> Matrix | Implicit:
        """Rows that span the kernel of R, or of Pᵀ."""
        C = self.interpolation(j) if of_interpolation else self.restriction(j)
        return self._steps[j].kernel(C, of_interpolation, self.free[j : j + 2])

    def split_kernel(self, j: int) -> Matrix:
        """Rows that span the kernel of R. For N1curl, each is a gradient or far from all."""
        # Not by ``kernel``, which would keep a matrix that is read only once.
        K = sparse(self._steps[j].kernel(self.interpolation(j), True, self.free[j : j + 2]))
        is_nodal = self.on_mesh(-1).dofs.element.value_size == 1
        return K if is_nodal else self._steps[j].with_gradients(K, self.free[j + 1])

    @_remembered
    def subspaces(self, j: int) -> Subspaces:
        """What the smoother of level j can relax."""
        if isinstance(level := self[j], GraphLevel):
            return GraphSubspaces(level, self.free[j])
        region = None if level.parent is None else self._regions().get(j)
        return (MixedSubspaces if level.is_mixed else MeshSubspaces)(level, self.free[j], region)

    @_remembered
    def _regions(self) -> dict[int, Region]:
        return find_regions(cast(list[Level], self._levels), self.free)

    @_remembered
    def region_prolongation(self, j: int) -> Matrix:
        """P between the regions of levels j and j + 1 of one run."""
        coarse, fine = (self._regions()[i].dofs for i in (j, j + 1))
        return self.prolongation(j, j + 1).submatrix(fine, coarse)

    @_remembered
    def mass(self) -> tuple[Matrix, Matrix]:
        """The finest mass matrix; and its columns of the fixed dofs, for vectors of those alone."""
        V, free = self.on_mesh(-1).space, self.free[-1]
        form = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
        compiled = fem.form(form, dtype=np.float64)
        assembled = fem.assemble_matrix(compiled, block_mode=la.BlockMode.expanded)
        M = Matrix.from_dolfinx(self.comm, assembled)
        return M.submatrix(free, free), M.submatrix(free, ~free)

    def prolong(self, j: int, x: np.ndarray, target: int | None = None) -> np.ndarray:
        """A vector of level j on a finer level; by default the finest."""
        for P in self._prolongations[j:target]:
            x = P.apply(x)
        return x

    def restrict(self, j: int, g: np.ndarray) -> np.ndarray:
        """Pᵀ g: a right-hand side of the finest level on level j."""
        for P in reversed(self._prolongations[j:]):
            g = P.apply_transpose(g)
        return g

    def full_prolong(self, j: int, x: np.ndarray, target: int | None = None) -> np.ndarray:
        """The same for a vector of all owned dofs."""
        for i in range(j, self.finest if target is None else target):
            x = self.full_prolongation(i).apply(x)
        return x

    def create_function(
        self,
        j: int,
        x: np.ndarray,
        name: str = "f",
        lift: np.ndarray | None = None,
        source: int | None = None,
    ) -> fem.Function:
        """A function of level j from its free dofs or a coarser level's, plus a lift on all."""
        function = zero_function(self[j].space, name)
        owned = function.x.array[: len(self.free[j])]
        if source is None or source == j:
            owned[self.free[j]] = x
        else:
            self._onto_all_dofs(j).apply(self.prolong(source, x, j - 1), owned)
        if lift is not None:
            owned += lift
        function.x.scatter_forward()
        return function

    @_remembered
    def _onto_all_dofs(self, j: int) -> Matrix:
        return self._prolongations[j - 1].spread(self.free[j])


def create_levels(
    hierarchy: MeshHierarchy | None,
    V: fem.FunctionSpace,
    bcs: Sequence[fem.DirichletBC],
    most: int | None = None,
) -> Levels:
    """The levels of the meshes; with none, at most so many degrees of the space. Collective."""
    check_space(V)
    fixed = fixed_dofs(V, bcs)
    if hierarchy is not None:
        return Levels(*by_refinement(hierarchy, V), fixed, has_one_shape(hierarchy))
    return Levels(*by_degree(Level(lasting(V.mesh.comm), V, None), most), fixed)
