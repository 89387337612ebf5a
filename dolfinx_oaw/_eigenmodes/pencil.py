"""A x = λ M x on one level. Everything here is collective."""

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_oaw._base.mpi import on_any_rank
from dolfinx_oaw._eigenmodes.blocks import in_columns
from dolfinx_oaw._eigenmodes.gradients import Gradients, find_gradients
from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._multigrid import diagnostics
from dolfinx_oaw._spaces.elements import CURL, DIV
from dolfinx_oaw._spaces.levels import Levels


def _is_hermitian(A: Matrix) -> bool:
    x = A.rows.random()
    gap = np.abs(A.apply(x) - A.apply_transpose(x).conj())
    return A.rows.count(gap > 1e-12 * A.row_sizes) == 0


@dataclass(frozen=True)
class Kind:
    """What holds for a pencil on all its levels."""

    dtype: np.dtype
    """That of its modes."""
    is_hermitian: bool
    """Whether A and M are, and M is positive."""
    has_lowest: bool
    """Whether the modes of least energy are those with the least |λ|."""
    has_static: bool
    """Whether the modes with λ = 0 are those of a curl or divergence, and unwanted."""

    @classmethod
    def of(cls, levels: Levels, A: Matrix, M: Matrix) -> "Kind":
        """That of the finest level."""
        level, diagonal = levels.on_mesh(-1), M.diagonal
        has_static = any(part.element.family in CURL + DIV for part in level.parts)
        is_positive = M.rows.count(diagonal.real <= 0) == 0
        is_hermitian = is_positive and _is_hermitian(A) and _is_hermitian(M)
        has_lowest = is_positive and not (level.is_mixed and has_static)
        if has_lowest and not is_hermitian and A.dtype.kind == "c":
            has_lowest = not diagnostics.has_layer(levels.subspaces(levels.finest), A, 1.0)
        is_real = is_hermitian and "c" not in (A.dtype.kind, M.dtype.kind) and not levels.has_phases
        return cls(np.dtype(float if is_real else complex), is_hermitian, has_lowest, has_static)


class Pencil:
    """That of the finest of some levels."""

    def __init__(self, levels: Levels, A: Matrix, M: Matrix, kind: Kind) -> None:
        self.levels, self.A, self.M, self.kind = levels, A, M, kind
        self.rows, self.comm = A.rows, A.comm

    @cached_property
    def gradients(self) -> Gradients | None:
        """Its zero modes that potentials give."""
        return find_gradients(self.levels, self.A, self.M)

    @cached_property
    def scales(self) -> tuple[float, float]:
        """About the lowest λ of a compact domain of this size; and more than the highest."""
        has_mass = self.M.diagonal != 0
        ratios = self.A.row_sizes[has_mass] / np.abs(self.M.diagonal[has_mass])
        typical = np.exp(
            self.comm.allreduce(np.log(ratios + 1e-300).sum()) / self.rows.count(has_mass)
        )
        lowest = typical / 4 / self.rows.total ** (2 / self.levels.dimension)
        return float(lowest), 100 * self.comm.allreduce(ratios.max(initial=0), op=MPI.MAX)

    def apply(self, X: np.ndarray, out: np.ndarray) -> None:
        """Write the images of a block under A, M and the penalty of the gradients."""
        gradients = self.gradients

        def images(x: np.ndarray) -> list[np.ndarray]:
            mass = self.M.apply(x)
            return [self.A.apply(x), mass, gradients.penalty(mass) if gradients else 0 * mass]

        in_columns(images, X, out)

    def shifted(self, shift: complex) -> Matrix:
        """A − shift · M, of PETSc's scalar type."""
        A, M, factor = self.A, self.M, PETSc.ScalarType(-shift)
        patterns = ((each.pointers, each.indices, each.halo.ghosts) for each in (A, M))
        if not on_any_rank(self.comm, not all(map(np.array_equal, *patterns))):
            return A.with_values(A.local.data + factor * M.local.data)
        i, j, values = M.entries()
        return A.plus((i, j, factor * values))
