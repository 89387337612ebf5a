"""The spaces of dolfinx_mpc, which look like any other and hold no trace of their constraint."""

import gc
import sys

from dolfinx import fem

from dolfinx_oaw._base.mpi import on_any_rank


def check_unconstrained(V: fem.FunctionSpace) -> None:
    """Refuse the space of a ``MultiPointConstraint``, which would be ignored. Collective."""
    kind = getattr(sys.modules.get("dolfinx_mpc"), "MultiPointConstraint", None)
    constraints = [each for each in gc.get_objects() if type(each) is kind] if kind else []
    if on_any_rank(V.mesh.comm, any(c.finalized and c.function_space is V for c in constraints)):
        raise ValueError(
            "The forms are on the space of a dolfinx_mpc constraint, which this problem would "
            "ignore. Give MultiscaleProblem or MultiscaleEigenproblem the plain space with "
            "periodic=oaw.Periodic(translations); or solve with dolfinx_mpc's LinearProblem, and "
            "call use_multigrid on its solver."
        )
