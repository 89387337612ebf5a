"""A chain of levels on their free dofs, with transfers that are built once and on demand."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
import ufl
from dolfinx import fem, la
from scipy.sparse import csr_array

from dolfinx_oaw._hierarchy.local_kernel import create_local_kernel
from dolfinx_oaw._hierarchy.norms import squared_norms
from dolfinx_oaw._hierarchy.smoothing import Smoothing
from dolfinx_oaw._hierarchy.steps.base import Chain
from dolfinx_oaw._linalg.halo import Halo, Partition
from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._linalg.subspaces import Region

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

    def __init__(self, chain: Chain, fixed: np.ndarray) -> None:
        self.chain = chain
        self.comm = chain.levels[0].comm
        self.finest = len(chain.steps)
        self.spaces = [level.space for level in chain.levels]
        self.dofs = [level.dofs for level in chain.levels]
        self.dimension = self.spaces[-1].mesh.topology.dim
        self._cache: dict[tuple, object] = {}
        self.free = [np.ones(self.dofs[-1].partition.size, bool)]
        self.free[0][fixed] = False
        self._prolongations: list[Matrix] = []
        for step in reversed(chain.steps):
            P, rows = step.prolongation(), self.free[0]
            self.free.insert(0, ~P.touched_by(~rows))
            self._prolongations.insert(0, P.submatrix(rows, self.free[0], consume=True))
        self.partitions = [Partition(self.comm, int(mask.sum())) for mask in self.free]

    @_remembered
    def full_prolongation(self, j: int) -> Matrix:
        """P, from level j to j + 1."""
        return self.chain.steps[j].prolongation()

    @_remembered
    def full_interpolation(self, j: int) -> Matrix:
        """R, from level j + 1 to j."""
        return self.chain.steps[j].interpolation(for_data=False)

    @_remembered
    def full_data_interpolation(self, j: int) -> Matrix:
        """R as ``Function.interpolate`` would give it, for Dirichlet data: nodal for Lagrange."""
        return self.chain.steps[j].interpolation(for_data=True)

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
        coarse, fine = self.chain.steps[j].entity_labels()
        C = self.restriction(j, scheme)
        return create_local_kernel(C, coarse[self.free[j]], fine[self.free[j + 1]])

    @_remembered
    def grid(self, j: int) -> Smoothing:
        """What the smoother of level j needs to know."""
        start, mask = self.chain.regions.get(j, (0, None))
        region = None if mask is None else Region(start, mask[self.free[j]])
        return Smoothing(self.chain.levels[j], self.free[j], region)

    @_remembered
    def region_prolongation(self, j: int) -> Matrix:
        """P between the regions of levels j and j + 1 of one run."""
        coarse, fine = (self.chain.regions[i][1][self.free[i]] for i in (j, j + 1))
        return self.prolongation(j, j + 1).submatrix(fine, coarse)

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
