"""The components of any function, and their coefficients, in every scheme."""

import gc

import numpy as np
import pytest
from dolfinx import fem

import dolfinx_oaw as oaw

from helpers.arrays import (
    components,
    dense_restrictions,
    dense_system,
    free_mask,
    gap,
    gather,
    owned,
)
from helpers.cases import wave
from helpers.meshes import shuffled_mesh
from helpers.settings import COMM, SCHEMES, TIGHT
from problems import dense

WAYS = {name: {"scheme": name, "petsc_options": TIGHT} for name in SCHEMES}
WAYS["sparse"] = WAYS["interpolation"] | {"method": "sparse"}
WAYS["undropped"] = WAYS["sparse"] | {"petsc_options": TIGHT | {"sparse_drop": 0}}
EXACT = pytest.mark.parametrize("way", [*SCHEMES, "undropped"])


def random_function(V, dofs=slice(None)):
    function = fem.Function(V)
    values = np.random.default_rng(COMM.rank).standard_normal(len(owned(function)))
    owned(function)[dofs] = values[dofs]
    function.x.scatter_forward()
    return function


def check_coefficients(solution, operators, first=0):
    for k, part in list(enumerate(components(solution)))[first:]:
        create = operators.wavelet if k else operators.basis_function
        assert gap(create(max(k - 1, 0), solution.coefficients[k]), part, solution.u) < 1e-8


@pytest.mark.parallel
@EXACT
def test_a_function_is_split_as_the_dense_formulas_split_it(way):
    hierarchy = oaw.MeshHierarchy(shuffled_mesh(2, 2), 3)
    case, scheme = wave(hierarchy.meshes[-1], skew=True), WAYS[way]["scheme"]
    problem = case.problem(hierarchy, **WAYS[way])
    function = random_function(case.V, problem.spaces.free_dofs(-1))
    solution, free = problem.decompose(function), free_mask(problem.spaces, -1)
    A, u = dense_system(case, problem.spaces)[0], gather(function)[free]
    split = dense.galerkin if scheme == "galerkin" else dense.algorithm_1
    expected = split(A, A @ u, dense_restrictions(problem.spaces, scheme))
    for part, wanted in zip(components(solution), expected, strict=True):
        assert gap(gather(part)[free], wanted, u) < 1e-8
    assert gap(solution.u, function) < 1e-13
    assert not gather(problem.u).any()
    check_coefficients(solution, problem.operators)


@EXACT
@pytest.mark.parametrize("is_coarsened", [False, True])
def test_a_solution_with_dirichlet_data_is_split_into_its_own_components(way, is_coarsened):
    hierarchy = oaw.MeshHierarchy(shuffled_mesh(2, 3), 3)
    case = wave(hierarchy.meshes[-1], data=True)
    levels = {"hierarchy": None, "num_levels": 3} if is_coarsened else {"hierarchy": hierarchy}
    problem = case.problem(**levels, **WAYS[way])
    solution = problem.solve()
    again = problem.decompose(solution.u)
    for part, expected in zip(components(again), components(solution), strict=True):
        assert gap(part, expected, solution.u) < 1e-8
    if way != "galerkin":
        check_coefficients(solution, problem.operators, first=1)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.filterwarnings("ignore:This moment solution is truncated")
def test_the_coefficients_of_coarsened_levels_outlive_their_problem(way):
    case = wave(shuffled_mesh(2, 10))
    problem = case.problem(None, num_levels=3, **WAYS[way])
    solution = problem.solve(num_levels=2)
    check_coefficients(solution, problem.operators)
    expected = [gather(vector) for vector in solution.coefficients]
    solution.coefficients[0].set(0)
    del problem
    solution.add_detail()
    gc.collect()
    assert len(solution.coefficients) == 3
    for vector, wanted in zip(solution.coefficients[:2], expected, strict=True):
        assert gap(gather(vector), wanted) < 1e-10
    with pytest.raises(IndexError, match="has 3 so far"):
        solution.coefficients[3]


@pytest.mark.parallel
def test_a_sparse_basis_splits_and_rebuilds_a_function_exactly():
    hierarchy = oaw.MeshHierarchy(shuffled_mesh(2, 5), 3)
    case = wave(hierarchy.meshes[-1])
    problem = case.problem(hierarchy, **WAYS["sparse"])
    operators, function = problem.operators, random_function(case.V)
    solution = problem.decompose(function)
    assert gap(solution.u, function) < 1e-13
    check_coefficients(solution, operators, first=1)
    exact = case.problem(hierarchy, scheme="interpolation").decompose(function)
    assert gap(gather(solution.coefficients[0]), gather(exact.coefficients[0])) < 1e-10
    assert solution.levels[0].dropping == pytest.approx(gap(solution.coarse, exact.coarse), rel=0.5)
    one = problem.decompose(operators.wavelet(0, 40))
    assert [level.norm > 1e-12 for level in one.levels] == [False, True, False]
    assert np.flatnonzero(abs(gather(one.coefficients[1])) > 1e-10).tolist() == [40]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_singular_problem_keeps_the_functions_gradient(scheme):
    hierarchy = oaw.MeshHierarchy(shuffled_mesh(2, 3), 2)
    case = wave(hierarchy.meshes[-1], k2=0.0)
    function = random_function(case.V)
    assert gap(case.problem(hierarchy, scheme=scheme).decompose(function).u, function) < 1e-12


def test_the_nested_method_splits_a_function_too():
    hierarchy = oaw.MeshHierarchy(shuffled_mesh(2, 2), 2)
    case = wave(hierarchy.meshes[-1])
    function = random_function(case.V)
    flat, nested = (
        case.problem(hierarchy, scheme="moment", method=method).decompose(function)
        for method in ("flat", "nested")
    )
    for k in range(2):
        assert gap(gather(nested.coefficients[k]), gather(flat.coefficients[k])) < 1e-6


def test_only_a_finite_function_of_the_finest_space_is_split():
    hierarchy = oaw.MeshHierarchy(shuffled_mesh(2, 2), 2)
    problem = wave(hierarchy.meshes[-1]).problem(hierarchy)
    broken = fem.Function(problem.spaces[-1])
    for other in (fem.Function(problem.spaces[0]), 2 * broken, broken.x.array):
        with pytest.raises(ValueError, match="Interpolate it there first"):
            problem.decompose(other)
    broken.x.array[3] = np.nan
    with pytest.raises(ValueError, match="The function has NaN"):
        problem.decompose(broken)
