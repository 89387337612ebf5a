"""A KSP inside Newton's method with a matrix-free Jacobian."""

import gc
import warnings

from dolfinx.fem.petsc import assemble_jacobian
from petsc4py import PETSc


def _assemble_for_preconditioner(
    snes: PETSc.SNES, x: PETSc.Vec, J: PETSc.Mat, P: PETSc.Mat, **context: object
) -> None:
    """DOLFINx would assemble into J, which has no entries and only needs its new base point."""
    assemble_jacobian(snes, x, P if J.getType() == "mffd" else J, P, **context)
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
    # A KSP does not know its SNES.
    for snes in gc.get_objects():
        if type(snes) is PETSc.SNES and snes.handle and snes.getOptionsPrefix() == options.prefix:
            J, P, callback = snes.getJacobian()
            if callback and callback[0] is assemble_jacobian and snes.getKSP() == ksp:
                snes.setJacobian(_assemble_for_preconditioner, J, P or J, kargs=callback[2])
