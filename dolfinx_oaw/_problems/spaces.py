"""The public view of the nested spaces."""

from collections.abc import Iterator, Sequence

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_oaw._base.arguments import check_level
from dolfinx_oaw._base.tables import counted, table
from dolfinx_oaw._linalg.halo import Halo, Partition
from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._meshes.hierarchy import MeshHierarchy
from dolfinx_oaw._spaces.checks import check_levels_source
from dolfinx_oaw._spaces.conditions import listed
from dolfinx_oaw._spaces.elements import NAMES
from dolfinx_oaw._spaces.levels import Levels, create_levels
from dolfinx_oaw._wavelets.givens import create_givens_kernel


class SpaceHierarchy:
    """Nested spaces with exact transfers: one element on every mesh of a hierarchy.

    Level 0 is the coarsest. The matrices are new copies, which the caller may change. Creation and
    the methods that return matrices are collective.

    Args:
        hierarchy: The meshes. Levels that it gains later are not seen. With ``None``, the levels
            are the degrees of ``V``. A ``MultiscaleProblem`` coarsens beneath those for its form.
        V: A space on the finest mesh: Lagrange, N1curl, N2curl, Raviart-Thomas, BDM, or a mixed
            one of those.
        bcs: Dirichlet conditions on ``V``. A coarse dof is constrained when its prolongation
            touches a constrained fine dof.
    """

    def __init__(
        self,
        hierarchy: MeshHierarchy | None,
        V: fem.FunctionSpace,
        bcs: Sequence[fem.DirichletBC] | None = None,
    ) -> None:
        check_levels_source(hierarchy, V)
        self._levels = create_levels(hierarchy, V, listed(bcs))
        self._spaces = self._levels.spaces

    def __len__(self) -> int:
        """The number of levels."""
        return self._levels.finest + 1

    def __getitem__(self, j: int) -> fem.FunctionSpace:
        """The space of level j. That of a coarsened level only holds coefficients, on points."""
        return self._spaces[check_level(j, len(self))]

    def __iter__(self) -> Iterator[fem.FunctionSpace]:
        """The spaces from coarse to fine."""
        return iter(self._spaces)

    def __repr__(self) -> str:
        """A table of the levels. Not collective."""
        levels = self._levels
        families = dict.fromkeys(NAMES[part.element.family] for part in levels.on_mesh(-1).parts)
        rows = [
            (j, level.partition.total, levels.partitions[j].total, level.name)
            for j, level in enumerate(levels)
        ]
        title = f"{counted(len(self), 'space')} of {' and '.join(families)} elements"
        return f"{title}\n{table(('level', 'dofs', 'free dofs', 'kind'), rows, '>>><')}"

    def free_dofs(self, j: int) -> np.ndarray:
        """This rank's unconstrained dofs of level j, as indices into ``Function.x.array``.

        Vectors and matrices "on free dofs" list them in this order, rank after rank. In a periodic
        cell, the dofs on the faces at which translations end are not among them.
        """
        return np.flatnonzero(self._levels.free[check_level(j, len(self))]).astype(np.int32)

    def prolongation(self, j: int) -> PETSc.Mat:
        """P, the exact embedding of level j in level j + 1, on all dofs."""
        return self._levels.full_prolongation(check_level(j, len(self) - 1)).to_petsc()

    def interpolation(self, j: int) -> PETSc.Mat:
        """R, from level j + 1 to level j, on all dofs. R P = I.

        It keeps the coarse moments on vertices, edges, faces and cells, so it commutes with the
        gradient at every degree. Between the coarsened N1curl levels of the galerkin scheme, it is
        instead a shell for the least-squares fit.
        """
        return self._levels.full_interpolation(check_level(j, len(self) - 1)).to_petsc()

    def refinement_matrix(self, j: int) -> PETSc.Mat:
        """The paper's C̃ = Pᵀ (eq. 15), from level j + 1 to level j, on free dofs.

        For a Bloch wave it is Pᴴ.
        """
        return self._levels.restriction(check_level(j, len(self) - 1)).to_petsc()

    def kernel_matrix(
        self, j: int, *, method: str = "local", threshold: float = 1e-10
    ) -> PETSc.Mat:
        """The paper's W̃ (eq. 16): its rows span the kernel of C̃, on the free dofs of level j + 1.

        Args:
            j: The coarser of the two levels.
            method: ``"local"`` is exact and has a few entries a row, except that it is a shell
                on the coarsened N1curl levels of the galerkin scheme. ``"givens"`` is the
                orthonormal kernel of the paper's section IV-B, on one rank only.
            threshold: For ``"givens"``, the size below which entries are dropped.
        """
        j, levels = check_level(j, len(self) - 1), self._levels
        if method == "local":
            return levels.kernel(j, of_interpolation=False).to_petsc()
        if method != "givens":
            raise ValueError(f"Unknown kernel method {method!r}. Use 'local' or 'givens'.")
        if levels.comm.size > 1:
            raise ValueError("The Givens kernel is serial. Run on one rank, or use method='local'.")
        if levels.has_phases:
            raise ValueError("The Givens kernel is real. With a wavevector, use method='local'.")
        if not 0 <= threshold <= 1e-2:
            raise ValueError(f"threshold must be from 0 to 0.01, not {threshold}.")
        P = levels.prolongation(j, j + 1)
        W = create_givens_kernel(P.local, max(threshold, 1e-15))
        return Matrix(W, Partition(levels.comm, W.shape[0]), Halo(P.rows, np.empty(0))).to_petsc()


def spaces_of(levels: Levels) -> SpaceHierarchy:
    """The public view of some levels. Collective, so that reading it is not."""
    spaces = object.__new__(SpaceHierarchy)
    spaces._levels, spaces._spaces = levels, levels.spaces
    return spaces


def levels_of(spaces: SpaceHierarchy) -> Levels:
    """The internals of a hierarchy of spaces."""
    return spaces._levels
