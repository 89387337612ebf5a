"""MUMPS as a peer. Its default ordering is the faster in large 3D problems, and AMF in 2D."""

import prelude  # noqa: F401
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from report import ORDERINGS, timed

from problems import models

SETTINGS = (*ORDERINGS, "lu")


def solved(model: models.Model, setting: str) -> LinearProblem:
    """From the constructor on. It keeps its factor."""
    problem = model.direct(setting)
    problem.solve()
    if (problem.solver.getPC().getFactorMatrix().getMumpsIcntl(7) == 2) != (setting == "amf"):
        raise RuntimeError(f"MUMPS did not take the ordering of {setting!r}.")
    return problem


def solve(model: models.Model, setting: str) -> fem.Function:
    return solved(model, setting).u


def by_each_ordering(model: models.Model) -> tuple[fem.Function, list[float]]:
    """The field, and the seconds of LDLᵀ with each ordering."""
    runs = [timed(lambda setting=setting: solve(model, setting)) for setting in ORDERINGS]
    return runs[0][0], [seconds for _, seconds in runs]
