"""Transfers, kernels and components against DOLFINx and the dense formulas."""

import basix.ufl
import numpy as np
import scipy.sparse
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
    sparse,
)
from helpers.settings import TIGHT
from problems.dense import adapted_refinement, algorithm_1


def create_spaces(hierarchy, family, degree):
    domain = hierarchy.meshes[-1]
    element = ("P", degree, (domain.geometry.dim,)) if family == "vector" else (family, degree)
    return oaw.SpaceHierarchy(hierarchy, fem.functionspace(domain, element))


def check_transfers(spaces, j, seed, tolerance=1e-11):
    coarse, fine = fem.Function(spaces[j]), fem.Function(spaces[j + 1])
    owned(coarse)[:] = np.random.default_rng(seed).standard_normal(len(owned(coarse)))
    coarse.x.scatter_forward()
    P, R = spaces.prolongation(j), spaces.interpolation(j)
    P.mult(coarse.x.petsc_vec, fine.x.petsc_vec)
    fine.x.scatter_forward()
    domain, shape = spaces[j + 1].mesh, spaces[j].value_shape
    corners = basix.geometry(domain.basix_cell())
    inner_points, weights = (
        np.random.default_rng(seed).dirichlet(np.ones(len(corners)), 3) @ corners,
        np.ones(3),
    )
    element = basix.ufl.quadrature_element(
        domain.basix_cell(), shape, points=inner_points, weights=weights
    )
    Q = fem.functionspace(domain, element)
    cells = np.arange(domain.topology.index_map(domain.topology.dim).size_local, dtype=np.int32)
    samples = [fem.Function(Q), fem.Function(Q)]
    for sample, function in zip(samples, (fine, coarse), strict=True):
        points = fem.create_interpolation_data(Q, function.function_space, cells, padding=1e-10)
        sample.interpolate_nonmatching(function, cells, points)
    assert gap(*samples) < tolerance
    product = sparse(R) @ sparse(P)
    assert abs(product - scipy.sparse.eye_array(product.shape[0])).max() < 1e-11


def check_against_dense(case, problem, scheme, tolerance):
    solution, spaces = problem.solve(), problem.spaces
    expected = algorithm_1(*dense_system(case, spaces), dense_restrictions(spaces, scheme))
    free = free_mask(spaces, -1)
    for actual, wanted in zip(components(solution), expected, strict=True):
        assert gap(gather(actual)[free], wanted, sum(expected)) < tolerance
        assert np.linalg.norm(wanted) > 1e3 * tolerance * np.linalg.norm(sum(expected))


def check_kernel(spaces, j):
    C, W = sparse(spaces.refinement_matrix(j)), sparse(spaces.kernel_matrix(j))
    assert W.shape[0] == C.shape[1] - C.shape[0]
    assert abs(C @ W.T).max() < 1e-11
    if W.shape[0] < 2000:
        assert np.linalg.eigvalsh((W @ W.T).toarray())[0] > 1e-8


def check_galerkin(case, problem):
    """Each partial sum against the dense Galerkin solution on its level."""
    solution, spaces = problem.solve(), problem.spaces
    (A, g), free = dense_system(case, spaces), free_mask(spaces, -1)
    sums, P = np.cumsum([gather(u)[free] for u in components(solution)], axis=0), np.eye(len(g))
    for j in reversed(range(len(spaces))):
        assert gap(sums[j], P @ np.linalg.solve(P.T @ A @ P, P.T @ g)) < 1e-8
        P = P @ sparse(spaces.refinement_matrix(j - 1)).T if j else P
    return solution


def check_scheme(case, hierarchy, scheme):
    problem = case.problem(hierarchy, scheme=scheme, petsc_options=TIGHT)
    if scheme == "galerkin":
        check_galerkin(case, problem)
    else:
        check_against_dense(case, problem, scheme, 1e-9)


def check_products(operator, dense):
    x, y = operator.createVecs()
    for source, image, product, expected in (
        (x, y, operator.mult, dense),
        (y, x, operator.multTranspose, dense.T),
    ):
        source.setRandom()
        product(source, image)
        assert gap(gather(image), expected @ gather(source)) < 1e-8


def check_operators(case, problem, scheme, system=None):
    operators, (A, g) = problem.operators, system or dense_system(case, problem.spaces)
    for j, C in reversed(list(enumerate(dense_restrictions(problem.spaces, scheme)))):
        check_products(operators.A(j + 1), A)
        W = sparse(operators.W(j)).toarray()
        tests = W.conj() if problem.periodic else W
        if scheme == "galerkin":
            test, trial = C, C.conj()
            B = tests @ (A - A @ trial.T @ np.linalg.solve(C @ A @ trial.T, C @ A)) @ W.T
        else:
            test, trial = (
                adapted_refinement(A, C, W, tests),
                adapted_refinement(A.T, C.conj(), tests, W),
            )
            B = tests @ A @ W.T
        check_products(operators.B(j), B)
        check_products(operators.C(j), test)
        A, g = test @ A @ trial.T, test @ g
        assert gap(gather(operators.rhs(j)), g) < 1e-8
    check_products(operators.A(0), A)
