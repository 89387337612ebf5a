"""A problem's forms, assembled on the free dofs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from dolfinx_oaw._assembly.assembler import Assembler
from dolfinx_oaw._assembly.by_dolfinx import compile_form
from dolfinx_oaw._assembly.checks import check_finite
from dolfinx_oaw._assembly.inputs import Inputs
from dolfinx_oaw._assembly.load import Load
from dolfinx_oaw._base.mpi import on_any_rank
from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._meshes.periodic import Bloch
from dolfinx_oaw._spaces.conditions import fixed_dofs
from dolfinx_oaw._spaces.levels import Levels


def assemble_source(L: fem.Form, levels: Levels, j: int) -> np.ndarray:
    """A linear form on the free dofs of level j. Collective."""
    b = fem.assemble_vector(L)
    b.scatter_reverse(la.InsertMode.add)
    source = levels.constraints[j].fold(b.array[: len(levels.free[j])])
    check_finite(levels, source, "The linear form L")
    return source


@dataclass
class _Assembly:
    version: int
    """That of the inputs."""
    bloch: Bloch | None
    free: Matrix
    full: Matrix | None
    """The matrix on all dofs, which only Dirichlet data and a new wavevector need."""
    is_checked: bool = False


class Forms:
    """The compiled forms of a problem, for its inputs as they were last read. Collective."""

    def __init__(self, a: ufl.Form, L: ufl.Form, inputs: Inputs, **options: Any) -> None:
        self._inputs = inputs
        self._assembler = Assembler(a, inputs.levels.on_mesh(-1), **options)
        self.L = compile_form(L, inputs.levels.comm, **options)
        self.a = self._assembler.form
        self._last: _Assembly | None = None

    @property
    def notes(self) -> tuple[str, ...]:
        """What was out of the ordinary in the assembly of the matrix. Not collective."""
        return self._assembler.notes

    def _current(self, has_data: bool) -> _Assembly:
        version, levels, last, full = self._inputs.version, self._inputs.levels, self._last, None
        if last is not None and last.version == version and not (has_data and last.full is None):
            if last.bloch == levels.bloch:
                return last
            full = last.full
        self._last = last = None
        full, keep = full or self._assembler(), has_data or levels.bloch is not None
        A = levels.constraints[-1].fold_matrix(full, consume=not keep)
        self._last = _Assembly(version, levels.bloch, A, full if keep else None)
        return self._last

    def preview(self) -> Matrix:
        """The matrix, unchecked."""
        return self._current(self.dirichlet_data() is not None).free

    def matrix(self, has_data: bool = False) -> Matrix:
        """That on the free dofs: the same object for as long as its inputs stay the same."""
        last = self._current(has_data)
        if not last.is_checked:
            check_finite(self._inputs.levels, last.free.local.data, "The bilinear form a")
            last.is_checked = True
        return last.free

    def release(self) -> Matrix:
        """That matrix, which is not kept unless a new wavevector could use it."""
        A = self.matrix()
        self._last = self._last if self._inputs.levels.bloch else None
        return A

    def assemble(self) -> tuple[Matrix, Load]:
        """That matrix and its right-hand side."""
        levels = self._inputs.levels
        source = assemble_source(self.L, levels, levels.finest)
        data = self.dirichlet_data()
        if data is None:
            return self.matrix(), Load(source)
        check_finite(levels, data, "A boundary condition")
        if levels.bloch is not None:
            given = fixed_dofs(levels.on_mesh(-1).space, self._inputs.conditions)
            data = levels.constraints[-1].complete(data, given)
        return self.matrix(has_data=True), Load(source, data, self._current(True).full)

    def solved_by(self, u: fem.Function) -> tuple[Matrix, Load]:
        """That matrix, and the source and Dirichlet data whose solution is a given function."""
        levels, finest = self._inputs.levels, self._inputs.levels.constraints[-1]
        free, fixed = finest.free, finest.fixed
        values = u.x.array[: len(free)].copy()
        check_finite(levels, values, "The function")
        finest.check_periodic(values, "The function's values")
        has_data = on_any_rank(levels.comm, values[fixed].any())
        A, full = self.matrix(has_data), self._current(has_data).full
        if not has_data or full is None:
            return A, Load(A.apply(values[free]), guess=values[free], is_solved=True)
        return A, Load(finest.fold(full.apply(values)), values * fixed, full, values[free], True)

    def dirichlet_data(self) -> np.ndarray | None:
        """The prescribed values on all owned dofs, unless they are all zero."""
        dofs = self._inputs.levels.on_mesh(-1).dofs
        data = np.zeros(dofs.num_blocks * dofs.block_size, PETSc.ScalarType)
        for bc in self._inputs.conditions:
            bc.set(data)
        data = data[: dofs.partition.size]
        return data if on_any_rank(dofs.partition.comm, data.any()) else None
