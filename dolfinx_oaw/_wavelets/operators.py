"""The paper's operators as PETSc matrices."""

from collections.abc import Callable

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_oaw._assembly.load import Load
from dolfinx_oaw._base.arguments import check_integer, check_level
from dolfinx_oaw._base.mpi import on_any_rank
from dolfinx_oaw._linalg.halo import Partition
from dolfinx_oaw._linalg.shells import as_action, as_vector, create_shell
from dolfinx_oaw._wavelets.scheme import Scheme


def coefficients_of(partition: Partition, which: int | PETSc.Vec) -> np.ndarray:
    """A copy of a user's vector, or the unit vector of an index. Collective."""
    x = partition.zeros()
    if isinstance(which, PETSc.Vec):
        if on_any_rank(partition.comm, which.getLocalSize() != partition.size):
            raise ValueError(
                f"Expected {partition.total} coefficients in the operator's layout, not "
                f"{which.getSize()}. Create the vector with the operator's createVecRight()."
            )
        x[:] = which.array_r
    else:
        index = check_integer("The index", which, 0, partition.total - 1) - partition.start
        x[np.arange(partition.size) == index] = 1
    return x


class Operators:
    """The operators of each level, on free dofs; see ``MultiscaleProblem.operators``.

    Level 0 is the coarsest. With ``method="sparse"``, all matrices are assembled. Otherwise, one
    that is not sparse is a shell with ``mult`` and ``multTranspose``, each of which costs one
    solve. Transposes do not conjugate. All methods are collective.
    """

    def __init__(self, scheme: Scheme, load: Load) -> None:
        self._scheme = scheme
        self._load = load
        self._levels = scheme.levels
        self._finest = scheme.levels.finest

    def _square(
        self, rows: Partition, apply: Callable[[Scheme, np.ndarray], np.ndarray]
    ) -> PETSc.Mat:
        scheme = self._scheme
        action = as_action(lambda x: apply(scheme, x))
        return create_shell(rows, rows, action, as_action(lambda x: apply(scheme.transposed(), x)))

    def A(self, j: int) -> PETSc.Mat:
        """𝔸_j = ℂ_j 𝔸_{j+1} ℂ_jᵀ, the stiffness matrix of level j's basis."""
        j = check_level(j, self._finest + 1)
        if (A := self._scheme.assembled_A(j)) is not None:
            return A.to_petsc()
        return self._square(self._levels.partitions[j], lambda scheme, x: scheme.apply_A(j, x))

    def B(self, j: int) -> PETSc.Mat:
        """𝔹_j, the stiffness matrix of the wavelets between levels j and j + 1."""
        j = check_level(j, self._finest)
        if (B := self._scheme.assembled_B(j)) is not None:
            return B.to_petsc()
        rows = self._scheme.kernel_matrix(j).rows
        return self._square(rows, lambda scheme, w: scheme.apply_B(j, w))

    def C(self, j: int) -> PETSc.Mat:
        """ℂ_j, which gives level j's basis in terms of level j + 1's (eq. 18)."""
        j, scheme = check_level(j, self._finest), self._scheme
        if (C := scheme.assembled_C(j)) is not None:
            return C.to_petsc()
        action = as_action(lambda z: scheme.apply_C(j, z))
        transpose = as_action(lambda x: scheme.transposed().refine(j, x))
        coarse, fine = self._levels.partitions[j : j + 2]
        return create_shell(coarse, fine, action, transpose)

    def W(self, j: int) -> PETSc.Mat:
        """The W̃_j of this scheme: the kernel of R for interpolation, and otherwise of C̃."""
        return self._scheme.kernel_matrix(check_level(j, self._finest)).to_petsc()

    def rhs(self, j: int) -> PETSc.Vec:
        """g_j = ℂ_j ⋯ ℂ_{f−1} g (eq. 28), where g includes the lift of any Dirichlet data."""
        j = check_level(j, self._finest + 1)
        g = self._scheme.restrict(j, self._load.lifted(self._levels))
        return as_vector(self._levels.partitions[j], g.copy())

    def basis_function(self, j: int, i: int | PETSc.Vec) -> fem.Function:
        """Basis function i of level j, or the combination with the coefficients i (eq. 34)."""
        j = check_level(j, self._finest + 1)
        return self._function(j, coefficients_of(self._levels.partitions[j], i), "basis_function")

    def wavelet(self, j: int, i: int | PETSc.Vec) -> fem.Function:
        """Wavelet i of detail j, or the combination with the coefficients i (eq. 35)."""
        j = check_level(j, self._finest)
        w = coefficients_of(self._scheme.kernel_matrix(j).rows, i)
        return self._function(j + 1, self._scheme.wavelets(j, w), "wavelet")

    def _function(self, j: int, x: np.ndarray, name: str) -> fem.Function:
        return self._levels.create_function(self._finest, self._scheme.expand(j, x), name)
