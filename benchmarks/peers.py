"""The solvers that ours is compared with, each as a user who cares about speed would set it."""

from itertools import count

import numpy as np
import pardiso
import prelude  # noqa: F401
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc
from report import ORDERINGS, direct_solvers, timed_steadily

from problems import hard_cases, models

_ITERATIVE = {
    "ksp_rtol": 1e-8,
    "ksp_max_it": 500,
    "ksp_norm_type": "unpreconditioned",
    "ksp_error_if_not_converged": True,
}
_HYPRE = _ITERATIVE | {"ksp_type": "cg", "pc_type": "hypre"}
_OPTIONS = {
    "blr": _ITERATIVE
    | {
        "ksp_type": "gmres",
        "ksp_max_it": 30,
        "pc_type": "cholesky",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_35": 2,
        "mat_mumps_cntl_7": 1e-6,
    },
    "gamg": _ITERATIVE | {"ksp_type": "cg", "pc_type": "gamg"},
    "boomeramg": _HYPRE
    | {
        "pc_hypre_boomeramg_coarsen_type": "HMIS",
        "pc_hypre_boomeramg_interp_type": "ext+i",
        "pc_hypre_boomeramg_agg_nl": 1,
        "pc_hypre_boomeramg_P_max": 4,
    },
    "ams": _HYPRE | {"pc_hypre_type": "ams", "pc_hypre_ams_cycle_type": 13},
}
SETTINGS = (*ORDERINGS, *_OPTIONS, *pardiso.ORDERINGS)
# DOLFINx leaves its options in PETSc's database.
_numbers = count()


def _rigid_motions(V: fem.FunctionSpace) -> PETSc.NullSpace:
    x = V.tabulate_dof_coordinates()
    return PETSc.NullSpace().createRigidBody(
        PETSc.Vec().createWithArray(x.astype(PETSc.ScalarType), bsize=3)
    )


def _describe_edges(pc: PETSc.PC, V: fem.FunctionSpace) -> None:
    """What AMS needs at degree 1: the gradient, and the vertices' coordinates."""
    W = fem.functionspace(V.mesh, ("P", 1))
    gradient = petsc.discrete_gradient(W, V)
    gradient.assemble()
    pc.setHYPREDiscreteGradient(gradient)
    pc.setCoordinates(np.ascontiguousarray(W.tabulate_dof_coordinates()))


def solved(model: models.Model, setting: str) -> petsc.LinearProblem:
    """By PETSc, from the constructor on. It keeps its factor."""
    if setting in ORDERINGS:
        problem = model.direct(setting)
    else:
        options = {"petsc_options_prefix": f"peer{next(_numbers)}_", "bcs": model.bcs}
        problem = petsc.LinearProblem(model.a, model.L, petsc_options=_OPTIONS[setting], **options)
    V, pc = problem.u.function_space, problem.solver.getPC()
    if setting == "ams":
        _describe_edges(pc, V)
    if setting == "gamg" and V.dofmap.bs == 3:
        problem.A.setNearNullSpace(_rigid_motions(V))
    problem.solve()
    if setting in (*ORDERINGS, "blr"):
        taken = [pc.getFactorMatrix().getMumpsIcntl(k) == 2 for k in (7, 35)]
        if taken != [setting == "amf", setting == "blr"]:
            raise RuntimeError(f"MUMPS did not take the options of {setting!r}.")
    return problem


def solve(model: models.Model, setting: str) -> tuple[fem.Function, list[int]]:
    """The field, and any iterations."""
    model = model.regular()
    if setting in pardiso.ORDERINGS:
        return pardiso.solve(model, setting), []
    problem = solved(model, setting)
    return problem.u, [problem.solver.getIterationNumber()] * (setting in _OPTIONS)


def by_each(model: models.Model) -> tuple[fem.Function, dict[str, float]]:
    """MUMPS's field, and the seconds of each direct solver that agrees with it."""
    first, *others = direct_solvers(model.hierarchy.meshes[-1].topology.dim)
    (reference, _), seconds = timed_steadily(lambda: solve(model, first))
    times = {first: seconds}
    for setting in others:
        try:
            (u, _), seconds = timed_steadily(lambda setting=setting: solve(model, setting))
        except PETSc.Error:
            continue
        if models.difference(*(hard_cases.unique_part(model, f) for f in (u, reference))) < 1e-6:
            times[setting] = seconds
    return reference, times
