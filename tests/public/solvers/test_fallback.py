"""Direct solves are taken by cost and memory, and a solve that cannot succeed says why."""

import pytest
from petsc4py import PETSc

import dolfinx_oaw as oaw

from helpers.settings import BOTH, COMM
from helpers.solving import fails, linear_problem, solve_by
from problems import hard_cases
from problems.models import difference

pytestmark = pytest.mark.parallel


@BOTH
def test_a_plane_problem_of_high_degree_goes_direct_at_once(route):
    assert solve_by(route, hard_cases.small_cells(16, 2, degree=3, dim=2))[1] <= 2


@pytest.mark.complex_only
@pytest.mark.parametrize(("kh", "is_direct"), [(0.6, True), (0.01, False)])
def test_a_large_plane_wave_problem_goes_direct_if_it_is_barely_resolved(kh, is_direct):
    model = hard_cases.small_cells(110, 2, kh, degree=1, dim=2)
    assert (solve_by("galerkin", model)[1] <= 2) == is_direct


@pytest.mark.complex_only
def test_no_iteration_is_wasted_two_levels_above_one_that_barely_resolves_the_wave():
    model = hard_cases.small_cells(55, 3, 0.4, degree=1, dim=2)
    problem = oaw.LinearProblem(model.a, model.L, bcs=model.bcs, hierarchy=model.hierarchy)
    assert difference(problem.solve(), model.direct().solve()) < 1e-7
    assert problem.solver.getIterationNumber() <= 2


def test_under_a_tight_limit_the_direct_solve_moves_between_levels():
    model = hard_cases.small_cells(4, 4, 0.22, degree=1, dim=2)
    solution = model.problem(petsc_options={"ksp_max_it": 99}).solve()
    assert max(level.iterations for level in solution.levels) > 25 >= solution.levels[-1].iterations
    assert "too coarse for multigrid" in str(solution)


@BOTH
def test_an_ample_limit_keeps_the_fallbacks(route):
    model = hard_cases.small_cells(2, 5, 0.5, degree=1, dim=2)
    assert difference(solve_by(route, model, ksp_max_it=1000)[0], model.direct().solve()) < 1e-6


def test_a_solid_problem_keeps_multigrid():
    solution = hard_cases.small_cells(3, 3, degree=1).problem().solve()
    assert not any(level.notes for level in solution.levels)


@pytest.mark.complex_only
@BOTH
def test_a_thick_pml_in_space_is_factorised_soon(route):
    model = hard_cases.pml_3d(6)
    u, iterations = solve_by(route, model)
    assert iterations <= 15
    assert difference(u, model.direct().solve()) < 1e-6


def test_a_cap_on_mumps_is_a_matter_of_memory():
    model = hard_cases.small_cells(8, 1, degree=1)
    with fails("out of memory.*-19.*mg_coarse_mat_mumps_icntl_23", MemoryError):
        solve_by("galerkin", model, mg_coarse_mat_mumps_icntl_23=1)


def test_the_ksps_view_says_what_was_done(folder):
    model = hard_cases.small_cells(2, 4, 1.2, degree=1, dim=2)
    problem = linear_problem(model, model.hierarchy)
    problem.solve()
    viewer = PETSc.Viewer().createASCII(str(folder / "view.txt"), comm=COMM)
    problem.solver.view(viewer)
    viewer.destroy()
    COMM.barrier()
    assert "solved directly: the mesh below is too coarse" in (folder / "view.txt").read_text()
