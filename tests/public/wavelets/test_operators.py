"""𝔸, 𝔹 and ℂ as PETSc operators, and the reduced model."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

import dolfinx_oaw as oaw

from helpers.arrays import (
    components,
    dense_restrictions,
    dense_system,
    free_mask,
    gap,
    gather,
    owned,
    sparse,
)
from helpers.cases import wave
from helpers.checks import check_operators
from helpers.meshes import shuffled_mesh
from helpers.settings import COMM, SCHEMES


@pytest.mark.parallel
@pytest.mark.parametrize("skew", [False, True])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_operators_equal_the_dense_formulas(scheme, skew):
    hierarchy = oaw.MeshHierarchy(shuffled_mesh(2, 3), 3)
    case = wave(hierarchy.meshes[-1], skew=skew)
    check_operators(case, case.problem(hierarchy, scheme=scheme), scheme)


def test_nested_operators_equal_the_dense_formulas():
    hierarchy = oaw.MeshHierarchy(shuffled_mesh(2, 2), 3)
    case = wave(hierarchy.meshes[-1], skew=True)
    options = {"ksp_rtol": 1e-9}
    check_operators(
        case,
        case.problem(hierarchy, scheme="moment", method="nested", petsc_options=options),
        "moment",
    )


def solve_with_ksp(operator, b):
    ksp = PETSc.KSP().create(COMM)
    ksp.setOperators(operator)
    ksp.setType("gmres")
    ksp.setGMRESRestart(400)
    ksp.getPC().setType("none")
    ksp.setTolerances(rtol=1e-11, max_it=1000)
    x = b.duplicate()
    ksp.solve(b, x)
    assert ksp.getConvergedReason() > 0
    return x


@pytest.mark.parallel
@pytest.mark.parametrize("scheme", ["moment", "interpolation"])
def test_algorithm_1_in_a_users_ksp(scheme):
    hierarchy = oaw.MeshHierarchy(shuffled_mesh(2, 2), 3)
    problem = wave(hierarchy.meshes[-1]).problem(hierarchy, scheme=scheme)
    solution, operators = problem.solve(), problem.operators
    g, parts = operators.rhs(2), []
    for j in (1, 0):
        parts.insert(0, operators.wavelet(j, solve_with_ksp(operators.B(j), operators.W(j) @ g)))
        g = operators.C(j) @ g
    parts.insert(0, operators.basis_function(0, solve_with_ksp(operators.A(0), g)))
    for part, expected in zip(parts, components(solution), strict=True):
        assert gap(part, expected, solution.u) < 1e-7


@pytest.mark.parallel
@pytest.mark.parametrize("scheme", SCHEMES)
def test_basis_functions_and_wavelets_are_orthogonal(scheme):
    hierarchy = oaw.MeshHierarchy(shuffled_mesh(2, 3), 3)
    case = wave(hierarchy.meshes[-1])
    problem = case.problem(hierarchy, scheme=scheme)
    operators, free = problem.operators, free_mask(problem.spaces, -1)
    functions = [operators.basis_function(0, 9), operators.wavelet(0, 30), operators.wavelet(1, 99)]
    S = np.array([gather(function)[free] for function in functions])
    energies = abs(S @ dense_system(case, problem.spaces)[0] @ S.T)
    assert (energies - np.diag(np.diag(energies))).max() < 1e-8 * np.diag(energies).min()
    with pytest.raises(ValueError, match="index must be"):
        operators.basis_function(0, 10**6)


@pytest.mark.parallel
def test_reduced_model_gives_the_fine_response_to_a_coarse_source():
    hierarchy = oaw.MeshHierarchy(shuffled_mesh(2, 2), 3)
    case = wave(hierarchy.meshes[-1], skew=True)
    problem = case.problem(hierarchy, scheme="interpolation")
    model, spaces = problem.reduce(), problem.spaces
    coarse_case = wave(hierarchy.meshes[0])
    L = ufl.replace(coarse_case.L, {coarse_case.L.arguments()[0]: ufl.TestFunction(spaces[0])})
    response = model.solve(L)

    g = fem.assemble_vector(fem.form(L))
    g.scatter_reverse(la.InsertMode.add)
    g = gather(g.array[: len(owned(response))])[free_mask(spaces, 0)]
    R = np.matmul(*dense_restrictions(spaces, "interpolation"))
    expected = np.linalg.solve(dense_system(case, spaces)[0], R.T @ g)
    assert gap(gather(response)[free_mask(spaces, 0)], R @ expected) < 1e-8
    assert gap(gather(model.expand(response))[free_mask(spaces, 2)], expected) < 1e-8
    assert gap(sparse(model.matrix) @ R @ expected, g) < 1e-8
    with pytest.raises(ValueError, match=r"spaces\[0\]"):
        model.solve(wave(hierarchy.meshes[1]).L)


@pytest.mark.parallel
@pytest.mark.parametrize("element", [("N1curl", 1), ("P", 2)], ids=str)
def test_reduced_model_keeps_the_dirichlet_data(element):
    hierarchy = oaw.MeshHierarchy(shuffled_mesh(2, 2), 2)
    case = wave(hierarchy.meshes[-1], element, data=True)
    problem = case.problem(hierarchy, scheme="interpolation")
    model, spaces = problem.reduce(), problem.spaces
    sources = [ufl.inner(fem.Function(V), ufl.TestFunction(V)) * ufl.dx for V in spaces]
    response, case.L = model.solve(sources[0]), sources[1]
    expected = case.direct()
    assert gap(response, sparse(spaces.interpolation(0)) @ gather(expected)) < 1e-8
    assert gap(model.expand(response), expected) < 1e-8
