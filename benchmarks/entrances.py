"""Our three entrances, each from its constructor to the field."""

import prelude  # noqa: F401
from dolfinx.fem.petsc import LinearProblem

import dolfinx_oaw as oaw

from problems import models

NAMES = ("galerkin", "linear", "use_multigrid")


def solve(
    name: str, model: models.Model, hierarchy: oaw.MeshHierarchy | None, options: dict | None = None
) -> tuple:
    """The field, the iterations and any notes."""
    forms, given = (model.a, model.L), {"hierarchy": hierarchy, "petsc_options": options}
    if name == "galerkin":
        solution = oaw.MultiscaleProblem(*forms, bcs=model.bcs, **given).solve()
        notes = dict.fromkeys(note for level in solution.levels for note in level.notes)
        return solution.u, [level.iterations for level in solution.levels], list(notes)
    if name == "linear":
        problem = oaw.LinearProblem(*forms, bcs=model.bcs, **given)
    else:
        problem = LinearProblem(*forms, bcs=model.bcs, petsc_options_prefix="entrance_")
        V = problem.u.function_space
        spaces = V if hierarchy is None else oaw.SpaceHierarchy(hierarchy, V, model.bcs)
        oaw.use_multigrid(problem.solver, spaces, petsc_options=options)
    return problem.solve(), [problem.solver.getIterationNumber()], []
