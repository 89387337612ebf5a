"""The levels from coarse to fine, on their free dofs, with transfers that are built on demand."""

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import partial, wraps
from typing import Any, TypeVar, cast

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la

from dolfinx_oaw._base.mpi import lasting, on_any_rank
from dolfinx_oaw._base.sharing import shared_space, zero_function
from dolfinx_oaw._linalg.halo import Partition
from dolfinx_oaw._linalg.least_squares import Implicit, composed, left_inverse, sparse
from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._meshes.hierarchy import MeshHierarchy, has_one_shape
from dolfinx_oaw._meshes.periodic import Bloch
from dolfinx_oaw._spaces.checks import check_space
from dolfinx_oaw._spaces.coarsening.level import GraphLevel
from dolfinx_oaw._spaces.coarsening.mesh_graph import MeshGraph, can_coarsen
from dolfinx_oaw._spaces.conditions import fixed_dofs
from dolfinx_oaw._spaces.constraints import Constraints
from dolfinx_oaw._spaces.elements import potential_element
from dolfinx_oaw._spaces.level import Level
from dolfinx_oaw._spaces.steps.base import Step
from dolfinx_oaw._spaces.steps.by_coarsening import CoarseningOptions, by_coarsening
from dolfinx_oaw._spaces.steps.by_degree import by_degree, has_lower
from dolfinx_oaw._spaces.steps.by_refinement import by_refinement
from dolfinx_oaw._spaces.subspaces.base import Region, Subspaces
from dolfinx_oaw._spaces.subspaces.on_graph import GraphSubspaces
from dolfinx_oaw._spaces.subspaces.on_mesh import MeshSubspaces, MixedSubspaces
from dolfinx_oaw._spaces.subspaces.regions import find_regions
from dolfinx_oaw._spaces.transfers import create_derivative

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
        bloch: The condition on the periodic faces, if there are any.

    Attributes:
        finest: The number of the finest level.
        floor: That of the coarsest one with a mesh; those below it are coarsened.
        constraints: For each level, how its free dofs give all.
        partitions: For each level, the layout of the free dofs.
    """

    def __init__(
        self,
        levels: Sequence[Level | GraphLevel],
        steps: Sequence[Step],
        fixed: np.ndarray,
        has_one_shape: bool = True,
        full: Sequence[Matrix] = (),
        bloch: Bloch | None = None,
    ) -> None:
        self._levels, self._steps, self.has_one_shape = list(levels), list(steps), has_one_shape
        self.comm, self.dimension = levels[0].partition.comm, levels[-1].dimension
        self.finest = len(steps)
        self.floor = sum(isinstance(level, GraphLevel) for level in levels[:-1])
        self.bloch = bloch
        self.constraints = [self._constrain(self.finest, fixed)]
        self._prolongations: list[Matrix] = []
        # In a periodic cell: their real factors, with a column for each dof.
        self._unfolded: list[Matrix] = []
        for j in reversed(range(self.finest)):
            P, fine = full[j] if full else steps[j].prolongation(), self.constraints[0]
            fixed = P.touched_by(fine.fixed)
            if isinstance(level := levels[j], GraphLevel) and level.walls is not None:
                fixed |= level.walls
            self.constraints.insert(0, coarse := self._constrain(j, fixed))
            if bloch is None:
                self._prolongations.insert(0, fine.transfer(P, coarse, consume=not full))
            else:
                self._unfolded.insert(0, P.submatrix(fine.free, np.ones_like(fixed), not full))
                self._prolongations.insert(0, self._unfolded[0].product(coarse.extension))
        self.partitions = [Partition(self.comm, int(mask.sum())) for mask in self.free]
        self._forget()

    def _constrain(self, j: int, fixed: np.ndarray) -> Constraints:
        return Constraints(fixed, self[j].matching(self.bloch) if self.bloch else None, self.bloch)

    @property
    def free(self) -> list[np.ndarray]:
        """For each level, the mask of the owned dofs that are its unknowns. Not collective."""
        return [each.free for each in self.constraints]

    @property
    def has_phases(self) -> bool:
        """Whether a wavevector makes the transfers complex. Not collective."""
        return self.bloch is not None and not self.bloch.is_real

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
        return Levels(self._levels, self._steps, fixed, self.has_one_shape, full, self.bloch)

    def with_faces(self, fixed: np.ndarray, bloch: Bloch | None) -> "Levels":
        """The same levels with other fixed dofs and other periodic faces."""
        return Levels(self._levels, self._steps, fixed, self.has_one_shape, bloch=bloch)

    def at(self, bloch: Bloch) -> "Levels":
        """These levels for another wavevector, with their coarsenings and products' patterns."""
        if bloch == self.bloch:
            return self
        other = copy.copy(self)
        other._forget()
        other.bloch, other.constraints = bloch, [each.at(bloch) for each in self.constraints]
        pairs = zip(self._unfolded, other.constraints, strict=False)
        other._prolongations = [P.product(coarse.extension) for P, coarse in pairs]
        for new, old in zip(other._prolongations, self._prolongations, strict=True):
            new.inherit_patterns(old)
        for key, (top, below) in self._coarsened.items():
            other._coarsened[key] = top, below.at(bloch)
        if ("_lower_degrees",) in self._cache:
            other._cache["_lower_degrees",] = self._lower_degrees().at(bloch)
        other._cache |= {
            k: v for k, v in self._cache.items() if k[0] in ("_mesh_graph", "_potentials")
        }
        return other

    def up_to(self, j: int) -> "Levels":
        """Those up to level j, which share all that has been built."""
        if j == self.finest:
            return self
        if self.finest > self.floor and self.on_mesh(-1).parent is not None and not self.bloch:
            self._regions()
        other = copy.copy(self)
        other.finest, other._levels, other._steps = j, self._levels[: j + 1], self._steps[:j]
        other.floor = min(self.floor, j)
        other.constraints, other.partitions = self.constraints[: j + 1], self.partitions[: j + 1]
        other._prolongations, other._unfolded = self._prolongations[:j], self._unfolded[:j]
        return other

    def recipe(self) -> Callable[[], "Levels"]:
        """What builds these levels again, and holds none of their matrices. Not collective."""
        given = self._levels, self._steps, self.constraints[-1].fixed, self.has_one_shape
        return partial(Levels, *given, bloch=self.bloch)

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
        # The faces must still match.
        return other.with_fixed(self.constraints[-1].fixed) if self.bloch else other

    def beneath(self, A: Matrix, options: CoarseningOptions = _DEFAULT) -> "Levels | None":
        """Lower degrees beneath level 0, or else levels coarsened for its matrix; if there are any.

        Their finest is that level. A coarsening is kept while the matrices resemble each other.
        """
        if isinstance(level := self[0], Level):
            if has_lower(level):
                return self._lower_degrees()
            if not can_coarsen(level):
                return None
            level = self._mesh_graph().level(A, self.constraints[0], self.subspaces(0).derivative)
        last = self._coarsened.get(options)
        if last is None or not last[0].resembles(level):
            last = level, self._under(*by_coarsening(level, options))
            self._coarsened[options] = last
        return last[1] if last[1].finest else None

    def _under(self, levels: Sequence[Level | GraphLevel], steps: Sequence[Step]) -> "Levels":
        return Levels(levels, steps, self.constraints[0].fixed, bloch=self.bloch)

    @_remembered
    def _lower_degrees(self) -> "Levels":
        return self._under(*by_degree(self.on_mesh(0)))

    @_remembered
    def _mesh_graph(self) -> MeshGraph:
        return MeshGraph(self.on_mesh(0), self.constraints[0].matching)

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
        joined.constraints = below.constraints[:-1] + self.constraints
        joined._unfolded = below._unfolded + self._unfolded
        joined.partitions = below.partitions[:-1] + self.partitions
        joined._prolongations = below._prolongations + self._prolongations
        for j in range(self.finest + 1):
            joined._cache["subspaces", shift + j] = self.subspaces(j)
        return joined

    def _periodic(self, M: Matrix, target: int, source: int) -> Matrix:
        """A transfer on all dofs. In a periodic cell it reads the masters, and writes all."""
        if self.bloch is None:
            return M
        return self.constraints[target].completion @ (M @ self.constraints[source].completion)

    @_remembered
    def full_prolongation(self, j: int) -> Matrix:
        """P, from level j to j + 1."""
        return self._periodic(self._steps[j].prolongation(), j + 1, j)

    @_remembered
    def full_interpolation(self, j: int) -> Matrix | Implicit:
        """R, from level j + 1 to j."""
        if isinstance(R := self._steps[j].interpolation(), Matrix):
            return self._periodic(R, j, j + 1)
        if self.bloch is None:
            return R
        coarse, fine = (self._constrain(i, np.zeros_like(self.free[i])) for i in (j, j + 1))
        inverse = left_inverse(fine.transfer(self._steps[j].prolongation(), coarse))
        masters = fine.completion.submatrix(fine.free, np.ones_like(fine.free))
        return composed(coarse.extension, inverse, masters)

    @_remembered
    def full_data_interpolation(self, j: int) -> Matrix:
        """R as ``Function.interpolate`` would give it, for Dirichlet data: nodal for Lagrange."""
        R = self._steps[j].data_interpolation()
        return sparse(self.full_interpolation(j)) if R is None else self._periodic(R, j, j + 1)

    @_remembered
    def prolongation(self, j: int, target: int) -> Matrix:
        """P, from level j to a finer one."""
        if target > j + 1:
            return self.prolongation(target - 1, target) @ self.prolongation(j, target - 1)
        return self._prolongations[j]

    @_remembered
    def restriction(self, j: int) -> Matrix:
        """Pᴴ, from level j + 1 to j."""
        return self.prolongation(j, j + 1).conjugated().transposed()

    @_remembered
    def interpolation(self, j: int) -> Matrix:
        """R, from level j + 1 to j."""
        return sparse(self.full_interpolation(j)).submatrix(self.free[j], self.free[j + 1])

    @_remembered
    def kernel(self, j: int, *, of_interpolation: bool) -> Matrix | Implicit:
        """Rows that span the kernel of R, or of Pᴴ."""
        C = self.interpolation(j) if of_interpolation else self.restriction(j)
        return self._steps[j].kernel(C, of_interpolation, self.constraints[j : j + 2])

    def split_kernel(self, j: int) -> Matrix:
        """Rows that span the kernel of R. For N1curl, each is a gradient or far from all."""
        # Not by ``kernel``, which would keep a matrix that is read only once.
        both = self.constraints[j : j + 2]
        K = sparse(self._steps[j].kernel(self.interpolation(j), True, both))
        is_nodal = self.on_mesh(-1).dofs.element.value_size == 1
        return K if is_nodal else self._steps[j].with_gradients(K, both)

    @_remembered
    def subspaces(self, j: int) -> Subspaces:
        """What the smoother of level j can relax."""
        if isinstance(level := self[j], GraphLevel):
            return GraphSubspaces(level, self.constraints[j])
        # A region would have to go on across the periodic faces.
        region = None if level.parent is None or self.bloch else self._regions().get(j)
        kind = MixedSubspaces if level.is_mixed else MeshSubspaces
        return kind(level, self.constraints[j], region)

    @_remembered
    def _regions(self) -> dict[int, Region]:
        return find_regions(cast(list[Level], self._levels), self.free)

    @_remembered
    def region_prolongation(self, j: int) -> Matrix:
        """P between the regions of levels j and j + 1 of one run."""
        coarse, fine = (self._regions()[i].dofs for i in (j, j + 1))
        return self.prolongation(j, j + 1).submatrix(fine, coarse)

    def potentials(self, excluded: np.ndarray) -> "tuple[Matrix, Levels | None]":
        """The finest level's derivative that is 0 on some free dofs; and its potentials' level.

        Those of a coarsened level have none.
        """
        level, fields = self[-1], self.constraints[-1]
        if isinstance(level, GraphLevel):
            D = level.graph.free_gradient(fields)[0]
            return D.submatrix(np.ones_like(excluded), ~D.touched_by(excluded)), None
        below = self._potentials(self.finest)
        D, held = create_derivative(level.dofs, below.dofs), fields.fixed.copy()
        held[fields.free] = excluded
        potentials = Levels([below], [], D.touched_by(held), bloch=self.bloch)
        return fields.transfer(D, potentials.constraints[0], consume=True), potentials

    @_remembered
    def _potentials(self, j: int) -> Level:
        level = self.on_mesh(j)
        element = basix.ufl.wrap_element(potential_element(level.dofs.element))
        return level.with_space(shared_space(level.mesh, element))

    def mass(self) -> tuple[Matrix, Matrix]:
        """The finest mass matrix; and its columns of the fixed dofs, for vectors of those alone."""
        return self._mass(self.finest)

    @_remembered
    def _mass(self, j: int) -> tuple[Matrix, Matrix]:
        V, finest = self.on_mesh(j).space, self.constraints[j]
        form = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
        compiled = fem.form(form, dtype=np.float64)
        assembled = fem.assemble_matrix(compiled, block_mode=la.BlockMode.expanded)
        M = Matrix.from_dolfinx(self.comm, assembled)
        if self.bloch is None:
            return finest.fold_matrix(M), M.submatrix(finest.free, ~finest.free)
        of_fixed = M.with_values(M.local.data * M.halo.extend(finest.fixed)[M.local.indices])
        coupling = of_fixed.submatrix(np.ones_like(finest.free), ~finest.free)
        return finest.fold_matrix(M), finest.extension.conjugated().transposed().product(coupling)

    def prolong(self, j: int, x: np.ndarray, target: int | None = None) -> np.ndarray:
        """A vector of level j on a finer level; by default the finest."""
        for P in self._prolongations[j:target]:
            x = P.apply(x)
        return x

    def restrict(self, j: int, g: np.ndarray) -> np.ndarray:
        """Pᴴ g: a right-hand side of the finest level on level j."""
        for P in reversed(self._prolongations[j:]):
            g = P.apply_adjoint(g)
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
        if source is None or source == j or self.bloch:
            self.constraints[j].extend(self.prolong(j if source is None else source, x, j), owned)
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
    bloch: Bloch | None = None,
) -> Levels:
    """The levels of the meshes; with none, at most so many degrees of the space. Collective."""
    check_space(V)
    fixed = fixed_dofs(V, bcs)
    if hierarchy is not None:
        return Levels(*by_refinement(hierarchy, V), fixed, has_one_shape(hierarchy), bloch=bloch)
    return Levels(*by_degree(Level(lasting(V.mesh.comm), V, None), most), fixed, bloch=bloch)
