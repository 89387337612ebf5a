"""Levels that are coarsened from one mesh: their transfers, and the schemes on them."""

from itertools import pairwise

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given
from hypothesis import strategies as st

import dolfinx_oaw as oaw

from helpers.arrays import (
    as_dense,
    components,
    dense_restrictions,
    dense_system,
    free_mask,
    full_matrix,
    gap,
    gather,
    norm,
    sparse,
)
from helpers.cases import boundary_dofs, cellwise, wave
from helpers.meshes import SIZES, random_mesh, shuffled_mesh
from helpers.settings import COMM, SCHEMES
from problems import dense
from problems.versions import cell_nodes

pytestmark = pytest.mark.parallel
EDGES, NODES = ("N1curl", 1), ("P", 1)
ELEMENTS = [(2, EDGES), (3, EDGES), (2, NODES), (3, ("P", 1, (3,))), (2, ("N1curl", 2))]
seeds = st.integers(0, 10**6)


def positions(V):
    return gather(V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local])


@pytest.mark.parametrize("dim", [2, 3])
@given(seed=seeds)
def test_the_nodal_prolongation_is_a_convex_interpolation(dim, seed):
    spaces = wave(random_mesh(dim, seed), NODES).problem(None, num_levels=2).spaces
    Q, R = sparse(spaces.prolongation(0)).real, sparse(spaces.interpolation(0)).real
    coarse, fine = positions(spaces[0]), positions(spaces[1])
    assert Q.min() >= 0
    assert abs(Q.sum(axis=1) - 1).max() < 1e-14
    assert abs((R @ Q).toarray() - np.eye(Q.shape[1])).max() == 0
    assert abs(R @ fine - coarse).max() < 1e-14
    assert np.median(np.linalg.norm(Q @ coarse - fine, axis=1)) < 0.1 / SIZES[dim]


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("dim", "element"), ELEMENTS, ids=str)
def test_components_and_kernels_equal_the_dense_formulas(dim, element, scheme):
    case = wave(shuffled_mesh(dim, {2: 10, 3: 4}[dim] // element[1]), element)
    problem = case.problem(None, scheme=scheme, num_levels=3, petsc_options={"ksp_rtol": 1e-11})
    (A, g), C = dense_system(case, problem.spaces), dense_restrictions(problem.spaces, scheme)
    expected = dense.galerkin(A, g, C) if scheme == "galerkin" else dense.algorithm_1(A, g, C)
    solution, free = problem.solve(), free_mask(problem.spaces, -1)
    parts = np.array([gather(part)[free] for part in components(solution)])
    assert gap(parts, np.array(expected)) < 1e-8
    assert gap(solution.u, case.direct()) < 1e-8
    energies = parts @ A @ parts.T
    assert abs(energies - np.diag(np.diag(energies))).max() < 1e-8 * abs(energies).max()

    operators = problem.operators
    W = as_dense(operators.W(0))
    assert abs(C[0] @ W.T).max() < 1e-11
    assert np.linalg.matrix_rank(W, 1e-4) == len(W) == C[0].shape[1] - C[0].shape[0]
    basis, wavelet = (gather(f(0, 1))[free] for f in (operators.basis_function, operators.wavelet))
    assert abs(basis @ A @ wavelet) < 1e-9 * abs(wavelet @ A @ wavelet)


def test_the_shells_of_the_galerkin_scheme():
    spaces = wave(shuffled_mesh(2, 5)).problem(None, num_levels=2).spaces
    P, R = sparse(spaces.prolongation(0)), as_dense(spaces.interpolation(0))
    assert abs(R @ P - np.eye(P.shape[1])).max() < 1e-12
    assert (
        abs(sparse(spaces.refinement_matrix(0)) @ as_dense(spaces.kernel_matrix(0)).T).max() < 1e-12
    )


@pytest.mark.skipif(COMM.size > 1, reason="the nested method is serial")
def test_the_nested_method_agrees_with_the_flat_one():
    case = wave(shuffled_mesh(2, 8))
    flat, nested = (
        case.problem(None, scheme="moment", method=method, num_levels=2).solve()
        for method in ("flat", "nested")
    )
    assert gap(nested.coarse, flat.coarse) < 1e-6


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("element", [EDGES, ("P", 2)], ids=str)
def test_dirichlet_data_and_a_form_that_is_not_symmetric(element, scheme):
    case = wave(shuffled_mesh(2, 12), element, data=True, skew=True)
    assert gap(case.problem(None, scheme=scheme, num_levels=4).solve().u, case.direct()) < 1e-7


@pytest.mark.parametrize(("dim", "n", "element"), [(2, 40, EDGES), (3, 11, EDGES), (2, 60, NODES)])
def test_partial_sums_improve_from_level_to_level(dim, n, element):
    case = wave(shuffled_mesh(dim, n), element, k2=-4.0, data=True)
    solution = case.problem(None).solve()
    sums = np.cumsum([gather(part) for part in components(solution)], axis=0)
    errors = [gap(partial, sums[-1]) for partial in sums[:-1]]
    assert len(errors) >= 2
    assert errors[-1] < 0.4
    assert all(later < 0.9 * error for error, later in pairwise(errors))
    names = [line.split("  ")[-1] for line in str(solution).splitlines()[2:]]
    assert names[-3:] == ["coarsening 2", "coarsening 1", "degree 1"]


@pytest.mark.skipif(COMM.size == 1, reason="compares with one rank")
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("dim", "element"), ELEMENTS[:4], ids=str)
@pytest.mark.parametrize("seed", [0, 1])
def test_components_do_not_depend_on_the_partition(dim, element, scheme, seed):
    norms = []
    for comm in COMM, MPI.COMM_SELF:
        case = wave(random_mesh(dim, seed, comm=comm), element)
        solution = case.problem(None, scheme=scheme, num_levels=3).solve()
        norms.append([level.norm for level in solution.levels])
    assert np.allclose(*norms, rtol=1e-5)


def slit_square(n):
    """Cut from (0, ½) to (¾, ½)."""
    grid = mesh.create_unit_square(MPI.COMM_SELF, n, n)
    x, cells = grid.geometry.x[:, :2], cell_nodes(grid).astype(np.int64)
    on_slit = np.isclose(x[:, 1], 0.5) & (x[:, 0] < 0.749)
    twins = np.where(on_slit, len(x) + np.cumsum(on_slit) - 1, np.arange(len(x)))
    above = x[cells, 1].mean(axis=1) > 0.5
    cells[above], x = twins[cells[above]], np.vstack([x, x[on_slit]])
    if COMM.rank:
        cells, x = cells[:0], x[:0]
    return mesh.create_mesh(COMM, cells, basix.ufl.element("P", "triangle", 1, shape=(2,)), x)


def largest_share_on_both_sides(problem, one, other):
    """Of any coarsest basis function: its lesser square in two regions, over its whole."""
    v, u = (f(problem.spaces[-1]) for f in (ufl.TestFunction, ufl.TrialFunction))
    basis = sparse(problem.spaces.prolongation(1)) @ sparse(problem.spaces.prolongation(0))
    masses = (full_matrix(weight * ufl.inner(u, v) * ufl.dx) for weight in (one, other, 1))
    first, second, whole = ((basis.T @ M @ basis).diagonal().real for M in masses)
    return (np.minimum(first, second) / whole).max()


@pytest.mark.parametrize("element", [EDGES, NODES], ids=str)
def test_no_basis_function_crosses_a_slit(element):
    case = wave(domain := slit_square(32), element)
    problem = case.problem(None, num_levels=3, petsc_options={"mg_coarse_level": 0})
    sides = (cellwise(domain, lambda x, s=s: (x[0] < 0.5) & (s * x[1] > s / 2)) for s in (1, -1))
    assert largest_share_on_both_sides(problem, *sides) == 0
    solution = problem.solve()
    assert gap(solution.u, case.direct()) < 1e-7
    assert solution.levels[-1].iterations <= 12


def test_no_potential_crosses_a_conductor():
    case = wave(mesh.create_unit_square(COMM, 32, 32), NODES)
    plate = fem.locate_dofs_geometrical(case.V, lambda x: np.isclose(x[1], 0.5))
    case.bcs.append(fem.dirichletbc(fem.Function(case.V), plate))
    spaces = case.problem(None, num_levels=3).spaces
    Q = (sparse(spaces.prolongation(1)) @ sparse(spaces.prolongation(0))).real.toarray()
    heights = positions(spaces[2])[:, 1] - 0.5
    sides = np.sign(positions(spaces[0])[:, 1] - 0.5)
    assert not Q[np.outer(heights, sides * free_mask(spaces, 0)) < -1e-9].any()


@pytest.mark.parametrize("contrast", [1e-6, 1e6])
def test_a_level_can_be_constant_in_the_stiffer_medium(contrast):
    domain = mesh.create_unit_square(COMM, 40, 40)

    def inside(x, margin=0.0):
        return abs(x[:2] - 0.45).max(axis=0) < 0.2 + margin

    V = fem.functionspace(domain, NODES)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k = cellwise(domain, lambda x: np.where(inside(x), contrast, 1.0))
    a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    bcs = [fem.dirichletbc(fem.Function(V), boundary_dofs(V))]
    spaces = oaw.MultiscaleProblem(a, ufl.conj(v) * ufl.dx, bcs=bcs, num_levels=3).spaces
    Q = (sparse(spaces.prolongation(1)) @ sparse(spaces.prolongation(0))).real
    coarse, fine = (
        inside(x.T, 1e-9) if contrast > 1 else ~inside(x.T, -1e-9)
        for x in map(positions, (spaces[0], spaces[2]))
    )
    assert abs((Q @ coarse)[fine] - 1).max() < 1e-12


def test_coarsening_stops_where_the_wave_is_short():
    case = wave(domain := shuffled_mesh(2, 40), NODES)
    v, u = case.a.arguments()
    k2 = cellwise(domain, lambda x: np.where(x[0] < 0.3, 900.0, 1.0))
    case.a = (ufl.inner(ufl.grad(u), ufl.grad(v)) - k2 * ufl.inner(u, v)) * ufl.dx
    spaces = case.problem(None).spaces
    coarse, fine = (positions(spaces[j])[:, 0] for j in (0, -1))
    assert (abs(coarse - 0.16) < 0.1).sum() == (abs(fine - 0.16) < 0.1).sum()
    assert (coarse > 0.5).sum() < 0.3 * (fine > 0.5).sum()


def test_the_levels_follow_the_coefficients():
    case = wave(shuffled_mesh(2, 30))
    problem = case.problem(None)
    first = problem.spaces
    case.k2.value *= 1.1
    assert gap(problem.solve().u, case.direct()) < 1e-7
    assert problem.spaces is first
    case.k2.value = 150
    solution = problem.solve()
    assert gap(solution.u, case.direct()) < 1e-7
    assert len(solution.levels) == len(problem.spaces) < len(first)


@pytest.mark.parametrize("placeholder", [0, np.nan])
def test_coefficients_may_be_set_after_the_problem_is_created(placeholder):
    case = wave(shuffled_mesh(2, 12))
    value, case.k2.value = case.k2.value.copy(), placeholder
    problem = case.problem(None)
    case.k2.value = value
    assert gap(problem.solve().u, case.direct()) < 1e-7


def test_a_mesh_that_moves_after_the_problem_is_created():
    case = wave(domain := shuffled_mesh(2, 12))
    problem = case.problem(None)
    domain.geometry.x[:] *= 1.5
    assert gap(problem.solve().u, case.direct()) < 1e-7


def test_the_number_of_levels():
    case = wave(domain := shuffled_mesh(2, 8), ("N1curl", 3))
    for count in range(1, 6):
        assert len(case.problem(None, num_levels=count).solve().levels) == count
    with pytest.raises(ValueError, match="num_levels is 30.*at most"):
        case.problem(None, num_levels=30)
    with pytest.raises(ValueError, match="at most 2"):
        wave(domain, ("RT", 2)).problem(None, num_levels=3)
    with pytest.raises(ValueError, match="at least 1"):
        case.problem(None, num_levels=0)
    hierarchy = oaw.MeshHierarchy(domain, 1)
    with pytest.raises(ValueError, match="no hierarchy"):
        wave(hierarchy.meshes[-1]).problem(hierarchy, num_levels=2)


def test_a_reduced_model_on_a_coarsened_level():
    case = wave(shuffled_mesh(2, 20), NODES, k2=-1.0)
    problem = case.problem(None, scheme="interpolation", num_levels=3)
    model = problem.reduce()
    expected = case.direct()
    assert norm(model.expand(model.solve(case.L)) - expected) < 0.03 * norm(expected)
    v = ufl.TestFunction(problem.spaces[0])
    with pytest.raises(ValueError, match="coarsened"):
        model.solve(ufl.conj(v) * ufl.dx)


def test_the_interpolation_scheme_keeps_a_mesh_that_can_give_a_reduced_model():
    spaces = wave(shuffled_mesh(2, 12), ("N1curl", 2)).problem(None, scheme="interpolation").spaces
    assert [V.element.basix_element.degree for V in spaces] == [1, 2]
