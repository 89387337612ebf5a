"""The reduced model, dense and sparse, against DOLFINx's assembly and the fine solution."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from petsc4py import PETSc

import dolfinx_oaw as oaw

from helpers.arrays import (
    as_dense,
    dense_restrictions,
    dense_system,
    free_mask,
    full_matrix,
    gap,
    gather,
    sparse,
)
from helpers.cases import Case, wave
from helpers.meshes import shuffled_mesh

METHODS = pytest.mark.parametrize("method", ["flat", "sparse"])


def source_on(V):
    f = fem.Function(V)
    f.interpolate(lambda x: np.cos(2 * x[: V.value_size] + x[1]))
    return ufl.inner(f, ufl.TestFunction(V)) * ufl.dx, f


@pytest.mark.parallel
@METHODS
@pytest.mark.parametrize("element", [("N1curl", 1), ("P", 1)], ids=str)
def test_the_model_is_the_fine_problem_in_its_basis(method, element):
    hierarchy = oaw.MeshHierarchy(shuffled_mesh(2, 2 if method == "flat" else 5), 3)
    case = wave(hierarchy.meshes[-1], element)
    problem = case.problem(hierarchy, scheme="interpolation", method=method)
    model, spaces = problem.reduce(), problem.spaces
    (A, g), free = dense_system(case, spaces), free_mask(spaces, -1)
    basis = as_dense(model.basis) if method == "flat" else sparse(model.basis).toarray()
    R = np.matmul(*dense_restrictions(spaces, "interpolation"))
    assert gap(R @ basis, np.eye(len(R))) < 1e-10
    assert gap(sparse(model.matrix).toarray(), basis.T @ A @ basis) < 1e-4

    v, u = case.a.arguments()
    skew = ufl.inner(u.dx(0) + ufl.SpatialCoordinate(case.V.mesh)[1] * u, v) * ufl.dx
    for form in (skew, ufl.inner(u, v) * ufl.dx):
        expected = basis.T @ full_matrix(form)[free][:, free] @ basis
        assert gap(sparse(model.project(form)).toarray(), expected) < 1e-9
    assert gap(gather(source := model.project(case.L)), basis.T @ g) < 1e-9

    response = model.solve(case.L)
    x = gather(response)[free_mask(spaces, 0)]
    assert gap(model.solve(source), response) < 1e-12
    assert gap(gather(model.expand(response))[free], basis @ x) < 1e-9
    assert gap(gather(model.expand(source))[free], basis @ gather(source)) < 1e-9
    assert gap(model.expand(response), problem.solve(num_levels=1).coarse) < 1e-7


@pytest.mark.parallel
@pytest.mark.parametrize("element", [("N1curl", 1), ("P", 1)], ids=str)
def test_a_sparse_model_answers_a_coarse_source_with_dirichlet_data(element):
    hierarchy = oaw.MeshHierarchy(shuffled_mesh(2, 3), 3)
    case = wave(hierarchy.meshes[-1], element, data=True, skew=True)
    problems = [
        case.problem(hierarchy, scheme="interpolation", method=m) for m in ("flat", "sparse")
    ]
    exact, model = (problem.reduce() for problem in problems)
    L, f = source_on(problems[0].spaces[0])
    for _ in range(2):
        response, expected = model.solve(L), exact.solve(L)
        assert gap(response, expected) < 0.01
        assert gap(model.expand(response), exact.expand(expected)) < 0.02
        f.x.array[:] = 30 - 9 * f.x.array


def test_a_sparse_model_of_a_coarsened_level_gives_the_coarse_part():
    case = wave(shuffled_mesh(2, 24), data=True)
    problem = case.problem(None, scheme="interpolation", method="sparse")
    model = problem.reduce()
    assert model.matrix.getSize()[0] < 200
    assert gap(model.expand(model.solve(case.L)), problem.solve(num_levels=1).coarse) < 0.03
    with pytest.raises(ValueError, match="level 0 is coarsened"):
        model.solve(ufl.inner(1, ufl.TestFunction(problem.spaces[0])) * ufl.dx)


def test_only_a_sparse_model_can_be_large():
    hierarchy = oaw.MeshHierarchy(shuffled_mesh(2, 64), 2)
    case = wave(hierarchy.meshes[-1], ("P", 1))
    with pytest.raises(ValueError, match="Use method='sparse'"):
        case.problem(hierarchy, scheme="interpolation").reduce()
    model = case.problem(hierarchy, scheme="interpolation", method="sparse").reduce()
    size = model.matrix.getSize()[0]
    assert size > 4000
    assert sparse(model.matrix).nnz < 120 * size
    assert sparse(model.basis).nnz < 120 * size
    assert gap(model.expand(model.solve(case.L)), case.direct()) < 0.01


def test_a_model_with_no_source_still_knows_what_the_dropping_costs():
    hierarchy = oaw.MeshHierarchy(shuffled_mesh(2, 5), 3)
    case = wave(hierarchy.meshes[-1])
    nothing = ufl.inner(fem.Function(case.V), ufl.TestFunction(case.V)) * ufl.dx
    case = Case(case.V, case.a, nothing, case.bcs)
    problem = case.problem(hierarchy, scheme="interpolation", method="sparse")
    assert 1e-3 < problem.reduce().dropping < 0.03
    assert not gather(problem.solve().u).any()


def test_a_model_refuses_what_is_not_on_its_spaces():
    hierarchy = oaw.MeshHierarchy(shuffled_mesh(2, 2), 3)
    case, between = wave(hierarchy.meshes[-1]), wave(hierarchy.meshes[1])
    model = case.problem(hierarchy, scheme="interpolation", method="sparse").reduce()
    for form in (between.a, fem.form(case.a), between.L):
        with pytest.raises(ValueError, match=r"on problem.spaces\[-1\]"):
            model.project(form)
    with pytest.raises(ValueError, match="Expected 14 coefficients"):
        model.solve(PETSc.Vec().createSeq(3))
    with pytest.raises(ValueError, match=r"function on problem.spaces\[0\]"):
        model.expand(fem.Function(case.V))
