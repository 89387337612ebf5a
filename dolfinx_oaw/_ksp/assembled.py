"""The members of DOLFINx's ``LinearProblem``, filled by our assembler."""

from contextlib import nullcontext
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import create_vector
from petsc4py import PETSc

from dolfinx_oaw._assembly.forms import Forms
from dolfinx_oaw._assembly.inputs import Inputs
from dolfinx_oaw._base import blas, progress
from dolfinx_oaw._base.messages import warn
from dolfinx_oaw._ksp.preconditioner import has_multigrid
from dolfinx_oaw._ksp.shell import Shell
from dolfinx_oaw._ksp.splitting import Splitting
from dolfinx_oaw._spaces.levels import Levels


class AssembledProblem:
    """Its solver's operator is a shell, until somebody needs the entries. Collective.

    A copy in PETSc's format takes a tenth of a solve's time, and as much memory as the matrix.
    """

    preconditioner = P_mat = None

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        levels: Levels,
        bcs: list[fem.DirichletBC],
        u: fem.Function,
        prefix: str,
        **compiler: Any,
    ) -> None:
        self.bcs, self.u, self._prefix = bcs, u, prefix
        self._inputs = Inputs(a, bcs, levels)
        self._forms = Forms(a, L, self._inputs, **compiler)
        self.a, self.L = self._forms.a, self._forms.L
        self.b, self.x = create_vector(u.function_space), create_vector(u.function_space)
        self.b.setOptionsPrefix(f"{prefix}b_")
        self.x.setOptionsPrefix(f"{prefix}x_")
        self._shell, self._sizes = Shell(), (self.b.getSizes(),) * 2
        self._operator = PETSc.Mat().createPython(self._sizes, self._shell, comm=self.b.comm)
        self._operator.setUp()
        self._A: PETSc.Mat | None = None
        # The state of that copy and the levels of its pattern, when it was last filled.
        self._filled: tuple[int, Levels] | None = None
        self.solver = PETSc.KSP().create(self.b.comm)
        self.solver.setOptionsPrefix(prefix)
        self.solver.setOperators(self._operator)

    @property
    def A(self) -> PETSc.Mat:
        """The copy, which from now on is the solver's operator."""
        if self._A is None:
            if not self._shell.is_assembled:
                self._assemble()
            dofmap = self.u.function_space.dofmap
            self._A = A = PETSc.Mat().create(self.b.comm)
            A.setOptionsPrefix(f"{self._prefix}A_")
            A.setSizes(self._sizes, dofmap.index_map_bs)
            A.setType("aij")
            local = np.arange(dofmap.index_map.size_local + dofmap.index_map.num_ghosts)
            blocks = dofmap.index_map.local_to_global(local.astype(np.int32)).astype(PETSc.IntType)
            A.setLGMap(PETSc.LGMap().create(blocks, dofmap.index_map_bs, A.comm))
            self._fill(A)
            if self.solver.getOperators()[0] == self._operator:
                self.solver.setOperators(A)
        return self._A

    def _fill(self, A: PETSc.Mat) -> None:
        whole, levels = self._shell.whole().to_petsc(read_only=True), self._inputs.levels
        entries = whole.getValuesCSR()
        whole.destroy()
        if self._filled is None or self._filled[1] is not levels:
            A.setPreallocationCSR(entries)
            A.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
            A.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        else:
            # A factorisation keeps its analysis for as long as the pattern stays.
            A.zeroEntries()
            A.setValuesCSR(*entries)
        A.assemble()
        self._filled = A.stateGet(), levels

    def _assemble(self) -> bool:
        """Read all inputs, write b, and tell whether the matrix has changed."""
        progress.step("assembling")
        self._inputs.bcs = self.bcs
        self._inputs.update()
        levels, (A, load) = self._inputs.levels, self._forms.assemble()
        self.b.array_w[:] = 0 if load.data is None else load.data
        self.b.array[levels.free[-1]] = load.lifted(levels)
        if self._shell.holds(A):
            return False
        for note in self._forms.notes:
            warn(note)
        self._shell.replace(Splitting.of_free(levels, A))
        self._operator.assemble()
        return True

    def solve(self) -> fem.Function:
        is_ours = has_multigrid(self.solver)
        with progress.shown(self._inputs.levels.comm), blas.held() if is_ours else nullcontext():
            is_new = self._assemble()
            if self._filled is not None and (is_new or self._filled[0] != self.A.stateGet()):
                self._fill(self.A)
            if not is_ours and self._A is None:
                self.solver.setOperators(self.A)
            self.solver.solve(self.b, self.x)
        if self.solver.getConvergedReason() > 0:
            self.x.ghostUpdate()
            self.u.x.array[: self.x.getLocalSize()] = self.x.array_r
            self.u.x.scatter_forward()
        return self.u
