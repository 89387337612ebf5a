"""A KSP inside Newton's method with a matrix-free Jacobian or an active set."""

import gc
import warnings
import weakref
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from dolfinx_oaw._base import compat
from dolfinx_oaw._linalg.halo import Partition


def _solvers_with(prefix: str | None) -> list[PETSc.SNES]:
    """A KSP does not know its SNES, so that is sought among all objects."""
    # A suspended generator would hold every object, itself among them, in one reference cycle.
    solvers = [each for each in gc.get_objects() if type(each) is PETSc.SNES]
    return [snes for snes in solvers if snes.handle and snes.getOptionsPrefix() == prefix]


def _assemble_for_preconditioner(
    snes: PETSc.SNES, x: PETSc.Vec, J: PETSc.Mat, P: PETSc.Mat, assemble: Callable[..., None]
) -> None:
    """DOLFINx would assemble into J, which has no entries and only needs its new base point."""
    assemble(snes, x, P if J.getType() == "mffd" else J, P)
    J.assemble()


def allow_matrix_free(ksp: PETSc.KSP) -> None:
    """Make ``snes_mf_operator`` work, if this is the solver of a ``NonlinearProblem``."""
    options = PETSc.Options(ksp.getOptionsPrefix())
    if not options.getBool("snes_mf_operator", False):
        if options.getBool("snes_mf", False):
            warnings.warn(
                "With snes_mf there is no matrix, and PETSc drops multigrid. Use snes_mf_operator.",
                stacklevel=3,
            )
        return
    for snes in _solvers_with(options.prefix):
        J, P, callback = snes.getJacobian()
        if (assemble := compat.jacobian_of(callback)) and snes.getKSP() == ksp:
            snes.setJacobian(_assemble_for_preconditioner, J, P or J, args=(assemble,))


class ActiveSet:
    """The dofs that ``vinewtonrsls`` holds at their bounds, and leaves out of its matrices."""

    def __init__(self) -> None:
        self._snes: weakref.ref[PETSc.SNES] | None = None

    def owner(self, pc: PETSc.PC) -> PETSc.SNES | None:
        """The solver of that type whose preconditioner this is. Not collective."""
        snes = None if self._snes is None else self._snes()
        if snes is None or not snes.handle or snes.getType() != "vinewtonrsls":
            bounded = (
                s for s in _solvers_with(pc.getOptionsPrefix()) if s.getType() == "vinewtonrsls"
            )
            snes = next((each for each in bounded if each.getKSP().getPC() == pc), None)
            self._snes = None if snes is None else weakref.ref(snes)
        return snes

    def inactive(self, pc: PETSc.PC, dofs: Partition) -> np.ndarray | None:
        """The mask of the other owned dofs, during a step of such a solver. Not collective."""
        snes = self.owner(pc)
        if snes is None or not (indices := snes.getVIInactiveSet()).handle:
            return None
        if snes.getSolution().getSize() != dofs.total:
            return None
        return np.isin(dofs.numbers(), indices.getIndices())
