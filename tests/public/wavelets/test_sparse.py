"""The sparse adapted basis, against the dense formulas and the exact interpolation scheme."""

import re
import warnings

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from petsc4py import PETSc

import dolfinx_oaw as oaw

from helpers.arrays import components, dense_restrictions, gap, gather, sparse
from helpers.cases import Case, wave
from helpers.checks import check_against_dense, check_operators
from helpers.meshes import shuffled_boxes, shuffled_mesh
from helpers.settings import COMM, MUMPS, TIGHT
from problems import hard_cases, multiscale
from problems.models import difference
from problems.versions import cell_nodes

SPARSE = {"scheme": "interpolation", "method": "sparse"}
NO_DROP = {**SPARSE, "petsc_options": TIGHT | {"sparse_drop": 0}}
WAVES = pytest.mark.complex_only


def with_drop(drop):
    return {**SPARSE, "petsc_options": {"sparse_drop": drop}}


def exact_coarse(model):
    return model.problem(scheme="interpolation").solve(num_levels=1).coarse


def locally_refined():
    hierarchy = oaw.MeshHierarchy(shuffled_mesh(2, 3), 1)
    for _ in range(2):
        domain = hierarchy.meshes[-1]
        corners = cell_nodes(domain)[: domain.topology.index_map(2).size_local]
        hierarchy.refine(np.flatnonzero(domain.geometry.x[corners, 0].mean(axis=1) < 0.4))
    return hierarchy


HIERARCHIES = {
    "triangles": lambda: oaw.MeshHierarchy(shuffled_mesh(2, 2), 3),
    "two": lambda: oaw.MeshHierarchy(shuffled_mesh(2, 3), 2),
    "tetrahedra": lambda: oaw.MeshHierarchy(shuffled_mesh(3, 2), 2),
    "cube": lambda: oaw.MeshHierarchy(shuffled_mesh(3, 1), 2),
    "quadrilaterals": lambda: oaw.MeshHierarchy(shuffled_boxes(2, 2), 3),
    "hexahedra": lambda: oaw.MeshHierarchy(shuffled_boxes(3, 2), 2),
    "local": locally_refined,
}


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("meshes", "element", "skew"),
    [
        ("triangles", ("N1curl", 1), False),
        ("triangles", ("P", 1), True),
        ("triangles", ("P", 1, (2,)), False),
        ("two", ("N1curl", 2), False),
        ("two", ("P", 2), False),
        ("tetrahedra", ("N1curl", 1), False),
        ("cube", ("N1curl", 2), False),
        ("quadrilaterals", ("N1curl", 1), False),
        ("hexahedra", ("N1curl", 1), False),
        ("local", ("N1curl", 1), True),
    ],
    ids=str,
)
def test_with_no_drop_the_components_are_those_of_algorithm_1(meshes, element, skew):
    hierarchy = HIERARCHIES[meshes]()
    case = wave(hierarchy.meshes[-1], element, k2=1.0, skew=skew)
    check_against_dense(case, case.problem(hierarchy, **NO_DROP), "interpolation", 1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize("element", [("N1curl", 1), ("N1curl", 2), ("P", 1)], ids=str)
def test_with_no_drop_coarsened_components_equal_those_of_algorithm_1(element):
    case = wave(shuffled_mesh(2, 10 // element[1]), element)
    problem = case.problem(None, num_levels=3, **NO_DROP)
    check_against_dense(case, problem, "interpolation", 1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize("skew", [False, True])
def test_with_no_drop_the_assembled_operators_are_the_dense_ones(skew):
    hierarchy = HIERARCHIES["triangles"]()
    case = wave(hierarchy.meshes[-1], skew=skew)
    problem = case.problem(hierarchy, **NO_DROP)
    check_operators(case, problem, "interpolation")
    operators = problem.operators
    assert all("aij" in M(0).getType() for M in (operators.A, operators.B, operators.C))


@pytest.mark.parametrize(
    ("create", "bound"),
    [
        pytest.param(lambda: multiscale.porous(8, 4), 0.03, id="porous", marks=WAVES),
        pytest.param(lambda: multiscale.porous(9, 3, 0.7, 20 - 2j), 0.03, id="lossy", marks=WAVES),
        pytest.param(lambda: multiscale.porous(8, 3, 1.4, -1e5j), 0.03, id="metal", marks=WAVES),
        pytest.param(lambda: hard_cases.pml(16, 3, 1, 2 - 5j), 0.03, id="pml", marks=WAVES),
        pytest.param(lambda: multiscale.porous(3, 2, dim=3), 0.1, id="solid", marks=WAVES),
        pytest.param(lambda: multiscale.rough(8, 4, grains=23), 0.01, id="rough"),
        pytest.param(lambda: multiscale.rough(8, 4, 1e12, 29, 5), 0.02, id="extreme"),
        pytest.param(lambda: multiscale.rough(4, 3, 1e3, 7, dim=3), 0.05, id="grains"),
    ],
)
def test_the_coarse_part_is_near_the_exact_one_and_the_table_says_how_near(create, bound):
    model = create()
    solution = model.problem(**SPARSE).solve()
    error = difference(solution.coarse, exact_coarse(model))
    assert 1e-4 < error < bound
    assert solution.levels[0].dropping == pytest.approx(error, rel=0.35)
    assert f"{solution.levels[0].dropping:.2%}" in str(solution)
    assert all(0 < level.iterations <= 30 for level in solution.levels)
    assert difference(solution.u, model.direct("lu").solve()) < 1e-6


@pytest.mark.parallel
@pytest.mark.parametrize(
    "create",
    [pytest.param(lambda: multiscale.porous(10, 3), marks=WAVES), lambda: multiscale.rough(8, 4)],
    ids=["porous", "rough"],
)
def test_each_component_nears_the_exact_one_as_the_drop_falls(create):
    model, errors = create(), []
    exact = model.problem(scheme="interpolation").solve()
    sums = np.cumsum([gather(part) for part in components(exact)], axis=0)
    for drop in (1e-2, 1e-3, 1e-4):
        solution = model.problem(**with_drop(drop)).solve()
        pairs = zip(components(solution), components(exact), sums, strict=True)
        errors.append([gap(*each) for each in pairs])
        assert [level.dropping for level in solution.levels] == pytest.approx(errors[-1], rel=0.6)
    assert np.all(np.diff(np.log10(errors), axis=0) < -0.6)
    assert difference(model.problem().solve(num_levels=1).coarse, exact.coarse) > 0.4


@pytest.mark.parallel
@pytest.mark.parametrize("element", [("N1curl", 1), ("P", 1), ("P", 2)], ids=str)
@pytest.mark.parametrize("is_coarsened", [False, True])
def test_the_coarse_part_takes_the_dirichlet_data(element, is_coarsened):
    hierarchy = oaw.MeshHierarchy(shuffled_mesh(2, 8 // element[1]), 3)
    case = wave(hierarchy.meshes[-1], element, data=True, skew=element == ("P", 1))
    levels = {"hierarchy": None, "num_levels": 3} if is_coarsened else {"hierarchy": hierarchy}
    exact = case.problem(**levels, scheme="interpolation").solve()
    solution = case.problem(**levels, **SPARSE).solve()
    assert gap(solution.coarse, exact.coarse) < 0.03
    assert gap(solution.u, case.direct()) < 1e-6
    assert gap(sum(map(gather, components(solution))), solution.u) < 1e-14


@settings(max_examples=6)
@given(st.integers(0, 999), st.sampled_from([("N1curl", 1), ("P", 1), ("P", 2)]), st.floats(2, 4))
def test_at_any_drop_the_basis_interpolates_and_the_matrices_are_its_own(seed, element, digits):
    hierarchy, drop = oaw.MeshHierarchy(shuffled_mesh(2, 4, seed), 3), 10**-digits
    problem = wave(hierarchy.meshes[-1], element).problem(hierarchy, **with_drop(drop))
    operators = problem.operators
    for j, R in enumerate(dense_restrictions(problem.spaces, "interpolation")):
        A, B, C, W = (sparse(M(j)) for M in (operators.A, operators.B, operators.C, operators.W))
        finer = sparse(operators.A(j + 1))
        assert abs(C @ R.T - np.eye(len(R))).max() < 1e-12
        assert abs(W @ R.T).max() < 1e-12 * abs(W).max()
        assert W.shape == (R.shape[1] - len(R), R.shape[1])
        assert abs(W @ finer @ W.T - B).max() < 1e-9
        assert abs(C @ finer @ C.T - A).max() < 3 * drop**2 * abs(A).max()


def test_the_rows_do_not_grow_with_the_problem_and_a_diagonal_preconditions():
    lengths = []
    for cells in (12, 24):
        operators = multiscale.rough(cells, 3, grains=3 * cells).problem(**SPARSE).operators
        matrices = operators.A(1), operators.B(1), operators.C(1)
        lengths.append([sparse(M).nnz / M.getSize()[0] for M in matrices])
        for B in map(operators.B, (0, 1)):
            ksp, (x, b) = PETSc.KSP().create(COMM), B.createVecs()
            ksp.setOperators(B)
            ksp.setTolerances(rtol=1e-8, max_it=30)
            ksp.getPC().setType("jacobi")
            b.setRandom()
            ksp.solve(b, x)
            assert ksp.getConvergedReason() > 0
    assert lengths[1] == pytest.approx(lengths[0], rel=0.25)
    assert max(lengths[1]) < 100


@pytest.mark.parallel
def test_each_level_solves_its_own_system_and_the_last_takes_the_remainder():
    hierarchy = oaw.MeshHierarchy(shuffled_mesh(2, 6), 3)
    problem = wave(hierarchy.meshes[-1]).problem(hierarchy, **SPARSE)
    whole, solution, operators = problem.solve(), problem.solve(num_levels=1), problem.operators
    assert not solution.details
    assert "remainder" in str(whole)
    assert "remainder" not in str(solution)
    assert gap(gather(operators.A(0) @ solution.coefficients[0]), gather(operators.rhs(0))) < 1e-8
    assert gap(operators.basis_function(0, solution.coefficients[0]), whole.coarse) < 1e-12
    # The remainder is found to ksp_rtol, and a second solve may take other means.
    for j, bound in enumerate((1e-12, 1e-8)):
        assert gap(solution.add_detail(), whole.details[j]) < bound
        w, source = solution.coefficients[j + 1], operators.W(j) @ operators.rhs(j + 1)
        assert gap(gather(operators.B(j) @ w), gather(source)) < 1e-8
    assert gap(solution.coarse, whole.coarse) < 1e-12
    assert gap(operators.wavelet(0, solution.coefficients[1]), whole.details[0]) < 1e-12
    own = whole.u - whole.details[1] + operators.wavelet(1, solution.coefficients[2])
    assert difference(own, whole.u) == pytest.approx(whole.levels[2].dropping)


def test_the_basis_follows_the_coefficients_and_ignores_their_units():
    hierarchy = oaw.MeshHierarchy(shuffled_mesh(2, 6), 3)
    case = wave(hierarchy.meshes[-1])
    problem = case.problem(hierarchy, **SPARSE)
    before = problem.solve(num_levels=1).coarse
    case.k2.value *= -1e-6
    after = problem.solve(num_levels=1).coarse
    exact = case.problem(hierarchy, scheme="interpolation").solve(num_levels=1).coarse
    assert gap(after, exact) < 0.03 < gap(before, exact)
    unit = fem.Constant(case.V.mesh, PETSc.ScalarType(2.0**-60))
    scaled = Case(case.V, unit * case.a, unit * case.L, case.bcs).problem(hierarchy, **SPARSE)
    assert gap(scaled.solve(num_levels=1).coarse, after) < 1e-6


@WAVES
@pytest.mark.parallel
def test_a_basis_that_does_not_localise_is_refused_on_every_rank():
    with pytest.raises(RuntimeError, match="does not localise on level.*finer one"):
        multiscale.porous(8, 3, kH=4).problem(**SPARSE).solve(num_levels=1)


@WAVES
def test_a_poor_coarse_part_or_model_comes_with_a_warning():
    model = multiscale.porous(8, 3)
    problem = model.problem(**with_drop(0.1))
    with pytest.warns(UserWarning, match=r"coarse part about \d+% off. Lower sparse_drop from 0.1"):
        coarse = problem.solve(num_levels=1).coarse
    assert difference(coarse, exact_coarse(model)) > 0.1
    with pytest.warns(UserWarning, match="the reduced model about"):
        assert problem.reduce().dropping > 0.1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model.problem(**SPARSE).solve()


def test_a_coarse_part_that_lacks_most_of_the_solution_says_so():
    problem = multiscale.rough(8, 4, 1e10, 29).problem(**SPARSE)
    with pytest.warns(UserWarning, match="from the full solution.*a finer coarsest mesh"):
        solution = problem.solve(num_levels=1)
    with pytest.warns(UserWarning, match="own source, the reduced model is about"):
        problem.reduce()
    stated = float(re.search(r"to come hold about ([\d.]+)%", str(solution))[1]) / 100
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        whole = problem.solve()
    assert "to come" not in str(whole)
    assert stated == pytest.approx(difference(solution.coarse, whole.u), rel=0.1)


def test_the_solves_with_the_wavelets_take_the_users_options():
    hierarchy = HIERARCHIES["two"]()
    case = wave(hierarchy.meshes[-1], data=True)
    absolute = {"ksp_rtol": 0, "ksp_atol": 1e-9}
    solution = case.problem(hierarchy, **SPARSE, petsc_options=absolute).solve()
    assert gap(solution.u, case.direct()) < 1e-7
    direct = {f"detail_{key}": value for key, value in MUMPS.items()}
    assert case.problem(hierarchy, **SPARSE, petsc_options=direct).solve().levels[1].iterations == 1
    problem = case.problem(hierarchy, **SPARSE, petsc_options={"detail_ksp_max_it": 2})
    with pytest.raises(RuntimeError, match="oaw_detail_.*after 2 iterations"):
        problem.solve()


def test_what_the_sparse_method_cannot_take_is_refused_by_name():
    hierarchy = HIERARCHIES["two"]()
    domain = hierarchy.meshes[-1]
    case = wave(domain)
    for scheme in ("galerkin", "moment"):
        with pytest.raises(ValueError, match="needs scheme='interpolation'"):
            case.problem(hierarchy, scheme=scheme, method="sparse")
    for drop in (-1e-3, 2, "small"):
        with pytest.raises(ValueError, match="sparse_drop must be a number from 0 to 1"):
            case.problem(hierarchy, **with_drop(drop))
    with pytest.warns(UserWarning, match="needs method='sparse'"):
        case.problem(hierarchy, petsc_options={"sparse_drop": 1e-3})
    linear = basix.ufl.element("P", "triangle", 1)
    others = {"N2curl": ("N2curl", 1), "Raviart-Thomas": ("RT", 1), "BDM": ("BDM", 1)}
    for name, element in (
        others | {"a mixed space": basix.ufl.mixed_element([linear] * 2)}
    ).items():
        V = fem.functionspace(domain, element)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        a, L = (ufl.inner(w, v) * ufl.dx for w in (u, fem.Function(V)))
        with pytest.raises(ValueError, match=f"not for {name}. Use method='flat'"):
            oaw.MultiscaleProblem(a, L, hierarchy, **SPARSE)
    case.k2.value = 0
    with pytest.raises(RuntimeError, match="singular.*use method='flat'"):
        case.problem(hierarchy, **SPARSE).solve()


@pytest.mark.parallel
@pytest.mark.parametrize("element", [("N1curl", 1), ("P", 1)], ids=str)
@pytest.mark.parametrize("levels", [1, 3])
@pytest.mark.filterwarnings("ignore:.*from the full solution")
def test_a_sparse_basis_with_one_level_or_ranks_without_cells(element, levels):
    hierarchy = oaw.MeshHierarchy(shuffled_mesh(2, 1), levels)
    case = wave(hierarchy.meshes[-1], element, k2=0.5, data=True)
    problem = case.problem(hierarchy, **SPARSE)
    assert gap(problem.solve().u, case.direct()) < 1e-7
    assert problem.reduce().basis.getSize()[1] == problem.operators.A(0).getSize()[0]
