"""Refinement where the galerkin detail is large."""

from collections.abc import Callable
from functools import partial

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_oaw._base.arguments import check_integer, check_tolerance
from dolfinx_oaw._base.messages import warn
from dolfinx_oaw._meshes.entities import num_owned_cells
from dolfinx_oaw._meshes.hierarchy import (
    MeshHierarchy,
    adopt,
    check_hierarchy,
    check_splits_locally,
    copy_of,
    core,
)
from dolfinx_oaw._meshes.periodic import Periodic
from dolfinx_oaw._problems.problem import MultiscaleProblem, scheme_of
from dolfinx_oaw._problems.solution import MultiscaleSolution, last_is_below
from dolfinx_oaw._problems.spaces import levels_of
from dolfinx_oaw._spaces.elements import CURL, DIV
from dolfinx_oaw._spaces.levels import Levels
from dolfinx_oaw._spaces.norms import squared_norms

_CreateProblem = Callable[[MeshHierarchy], MultiscaleProblem]

# Each step splits the fewest cells that hold this share of the squared detail.
_BULK = 0.6
# The most that a detail is taken to keep of the one before; and is, until that has been measured.
_SLOWEST = 0.9


def _create(hierarchy: MeshHierarchy, create_problem: _CreateProblem) -> MultiscaleProblem:
    problem = create_problem(hierarchy)
    if not isinstance(problem, MultiscaleProblem):
        raise TypeError(f"create_problem must return a MultiscaleProblem, not {problem!r}.")
    if scheme_of(problem) != "galerkin":
        raise ValueError("Only the details of scheme='galerkin' show where to refine. Use that.")
    if problem.spaces[-1].mesh is not hierarchy.meshes[-1]:
        raise ValueError("create_problem must build its forms on the hierarchy that it is given.")
    return problem


def _count_dofs(hierarchy: MeshHierarchy, like: fem.FunctionSpace) -> int:
    dofmap = fem.functionspace(hierarchy.meshes[-1], like.ufl_element()).dofmap
    return dofmap.index_map.size_global * dofmap.bs


def cell_squares(field: ufl.core.expr.Expr, V: fem.FunctionSpace) -> np.ndarray:
    """∫ |field|² over each owned cell."""
    Q = fem.functionspace(V.mesh, ("DG", 0))
    form = fem.form(ufl.inner(field, field) * ufl.conj(ufl.TestFunction(Q)) * ufl.dx)
    return np.abs(fem.assemble_vector(form).array[Q.dofmap.list[: num_owned_cells(V.mesh), 0]])


def _estimate(trial: MeshHierarchy, levels: Levels, solution: MultiscaleSolution) -> np.ndarray:
    """The last detail's squared norm on each cell below it.

    The field and its derivative are weighted so that they count equally in the solution, which
    for a wave is the norm of the stored energy.
    """
    V, u, detail = solution.u.function_space, solution.u, solution.details[-1]
    level = levels.on_mesh(-1)
    family = None if level.is_mixed else level.dofs.element.family
    derivative = ufl.curl if family in CURL else ufl.div if family in DIV else ufl.grad
    parts = []
    for whole, part in (
        (squared_norms(level, w.x.array) for w in (u, detail)),
        (cell_squares(derivative(w), V) for w in (u, detail)),
    ):
        parts.append(
            (part, core(trial).comm.allreduce(whole.sum()), core(trial).comm.allreduce(part.sum()))
        )
    # A derivative that the solution lacks is all error, and must not drown the field.
    squares = sum(part / max(whole, 100 * own, 1e-300) for part, whole, own in parts)
    parents = core(trial).descents[-1].parents
    return np.bincount(parents, squares, num_owned_cells(trial.meshes[-2])).astype(float)


def mark(
    comm: MPI.Comm, squares: np.ndarray, share: float, costs: np.ndarray | float = 1.0
) -> np.ndarray:
    """The places of the largest values for their costs, which hold a share of the total."""
    wanted, merits = share * comm.allreduce(squares.sum()), squares / costs
    low, high = 0.0, comm.allreduce(merits.max(initial=0), op=MPI.MAX)
    for _ in range(50):
        middle = (low + high) / 2
        if comm.allreduce(squares[merits >= middle].sum()) >= wanted:
            low = middle
        else:
            high = middle
    return np.flatnonzero(merits >= low * (1 - 1e-6))


def _split_worst(
    squares: np.ndarray, periodic: Periodic | None, hierarchy: MeshHierarchy, share: float
) -> None:
    hierarchy.refine(mark(core(hierarchy).comm, squares, share), periodic=periodic)


def refine_within(
    hierarchy: MeshHierarchy,
    refine: Callable[[MeshHierarchy, float], None],
    V: fem.FunctionSpace,
    max_dofs: float,
) -> bool:
    """Add a level that fits the budget, if one does. Returns whether there is room for more.

    ``refine`` adds one to a hierarchy, for a share of the error.
    """
    best, low, high, share = None, 0.0, _BULK, _BULK
    for _ in range(7):
        candidate = copy_of(hierarchy)
        refine(candidate, share)
        if _count_dofs(candidate, V) <= max_dofs:
            best, low = candidate, share
            if share == _BULK:
                break
        else:
            high = share
        share = (low + high) / 2
    if best is not None:
        adopt(hierarchy, best)
    return low == _BULK


def _remaining_details(
    hierarchy: MeshHierarchy, before: np.ndarray | None, squares: np.ndarray
) -> float:
    """All details to come, in units of the last: q / (1 − q), if each is q times the one before.

    A singular point spoils the whole field in proportion to the squared error around it. So q is
    the share of its square that the worst cell has passed on to one child.

    Args:
        hierarchy: The meshes.
        before: The squared detail on each cell of the last but one, if that is known.
        squares: The same on the last.
    """
    q, comm = _SLOWEST, core(hierarchy).comm
    if before is not None:
        worst = comm.allreduce(before.max(initial=0), op=MPI.MAX)
        children = before[core(hierarchy).descents[-1].parents] >= worst * (1 - 1e-6)
        q = min(q, comm.allreduce(squares[children].max(initial=0), op=MPI.MAX) / (worst or 1))
    return q / (1 - q)


def solve_adaptively(
    hierarchy: MeshHierarchy,
    create_problem: _CreateProblem,
    tolerance: float = 1e-2,
    max_dofs: int | None = None,
) -> MultiscaleSolution:
    """Add levels to a hierarchy where the solution needs them. Collective.

    Each step solves on a trial level that splits every cell, since only such a detail sees the
    error everywhere. The trial level is kept if it meets the tolerance. Otherwise it is replaced
    by one that splits the cells where that detail is large.

    Args:
        hierarchy: The meshes to start from; it gains the new levels.
        create_problem: Builds a galerkin problem on the hierarchy that it is given.
        tolerance: The L² error, relative to the solution, at which to stop. It is estimated from
            the last detail and the rate at which those fall, and is at least that detail.
        max_dofs: The most dofs of the returned solution. A trial level can have 4 times as many
            in 2D, and 8 times in 3D. Stopping here, short of the tolerance, gives a warning.

    Returns:
        The solution on the finest mesh of ``hierarchy``.
    """
    check_hierarchy(hierarchy)
    check_splits_locally(hierarchy)
    check_tolerance(tolerance)
    if max_dofs is None and tolerance == 0:
        raise ValueError("With tolerance=0, refinement would never end. Give max_dofs.")
    budget = np.inf if max_dofs is None else check_integer("max_dofs", max_dofs, 1)
    if max_dofs is not None:
        start = _count_dofs(hierarchy, _create(hierarchy, create_problem).spaces[-1])
        if start > max_dofs:
            raise ValueError(
                f"The hierarchy already has {start:,} dofs, above max_dofs={max_dofs}."
            )
    before = None
    while True:
        trial = copy_of(hierarchy)
        trial.refine()
        problem = _create(trial, create_problem)
        solution, levels, periodic = problem.solve(), levels_of(problem.spaces), problem.periodic
        del problem
        squares, V = _estimate(trial, levels, solution), solution.u.function_space
        remaining = _remaining_details(hierarchy, before, squares)
        if last_is_below(solution, tolerance / max(remaining, 1)):
            if solution.levels[-1].dofs <= budget:
                adopt(hierarchy, trial)
                return solution
            return _create(hierarchy, create_problem).solve()
        before = squares
        del solution, levels
        if not refine_within(hierarchy, partial(_split_worst, squares, periodic), V, budget):
            if tolerance > 0:
                warn(f"Refinement stopped at max_dofs={max_dofs}, short of tolerance={tolerance}.")
            return _create(hierarchy, create_problem).solve()
