"""Periodic cells, against dense solves on the Bloch waves that DOLFINx's evaluation finds."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_oaw as oaw

from helpers.arrays import components, dense_restrictions, free_mask, gap, gather, norm, sparse
from helpers.checks import check_operators
from helpers.meshes import shuffled_mesh
from helpers.periodic import LATTICE, bloch, bloch_system, jumps, periodic_wave, skew_cell, wall
from helpers.settings import COMM, COMPLEX, SCHEMES, TIGHT
from problems import dense

pytestmark = pytest.mark.parallel


def check_components(case, problem, scheme):
    solution = problem.solve()
    E, A, g = bloch_system(case, problem.periodic, free_mask(problem.spaces, -1))
    split = dense.galerkin if scheme == "galerkin" else dense.algorithm_1
    expected = split(A, g, dense_restrictions(problem.spaces, scheme))
    assert len(expected) > 1
    for actual, wanted in zip(components(solution), expected, strict=True):
        assert gap(gather(actual), E @ wanted, sum(expected)) < 1e-8
    return solution


@pytest.mark.parametrize(
    ("dim", "boxes", "element", "count"),
    [
        (2, False, ("N1curl", 3), 2),
        (2, True, ("RT", 2), 2),
        (2, False, ("P", 3, (2,)), 1),
        (3, False, ("N1curl", 3), 3),
        (3, False, ("P", 4), 3),
        (3, False, ("BDM", 2), 2),
        (3, False, ("N2curl", 2), 1),
        (3, True, ("N1curl", 2), 3),
        (3, True, ("P", 3), 2),
        (3, True, ("RT", 2), 3),
        (2, False, "mixed", 2),
    ],
)
def test_every_element_is_solved_on_its_bloch_waves(dim, boxes, element, count):
    domain = skew_cell(dim, 3 if dim == 2 else 1 + boxes, boxes=boxes)
    if element == "mixed":
        parts = [basix.ufl.element(family, "triangle", 2) for family in ("N1curl", "P")]
        element = basix.ufl.mixed_element(parts)
    case = periodic_wave(domain, element, wall_axis=count if count < dim else None)
    check_components(
        case, case.problem(None, periodic=bloch(count), petsc_options=TIGHT), "galerkin"
    )


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("family", "levels"), [("N1curl", "meshes"), ("N1curl", "coarsened"), ("P", "coarsened")]
)
def test_each_scheme_splits_a_bloch_wave_as_the_dense_formulas_do(scheme, family, levels):
    hierarchy = oaw.MeshHierarchy(skew_cell(2, 2), 3) if levels == "meshes" else None
    case = periodic_wave(hierarchy.meshes[-1] if hierarchy else skew_cell(2, 9), (family, 1))
    options = {"scheme": scheme, "periodic": bloch(2), "petsc_options": TIGHT}
    problem = case.problem(hierarchy, num_levels=None if hierarchy else 3, **options)
    solution = check_components(case, problem, scheme)
    for j in range(2):
        P, R = (each(j) for each in (problem.spaces.prolongation, problem.spaces.interpolation))
        if R.getType() != "python":
            free = free_mask(problem.spaces, j)
            assert gap((sparse(R) @ sparse(P))[free][:, free].toarray(), np.eye(free.sum())) < 1e-11
    operators = problem.operators
    assert gap(operators.basis_function(0, solution.coefficients[0]), solution.coarse) < 1e-7
    assert gap(operators.wavelet(1, solution.coefficients[2]), solution.details[1]) < 1e-6
    assert gap(problem.decompose(solution.u).coarse, solution.coarse) < 1e-7


@pytest.mark.parametrize("scheme", [*SCHEMES, "nested"])
def test_operators_of_a_bloch_wave_equal_the_dense_formulas(scheme):
    if scheme == "nested" and COMM.size > 1:
        pytest.skip("Algorithm 1 as printed is serial")
    hierarchy = oaw.MeshHierarchy(skew_cell(2, 2), 2)
    case, options = periodic_wave(hierarchy.meshes[-1], ("N1curl", 1)), {"scheme": scheme}
    if scheme == "nested":
        options = {"scheme": "moment", "method": "nested", "petsc_options": TIGHT}
    problem = case.problem(hierarchy, periodic=bloch(2), **options)
    system = bloch_system(case, problem.periodic, free_mask(problem.spaces, -1))[1:]
    check_operators(case, problem, options["scheme"], system)


@pytest.mark.parametrize(
    ("family", "has_meshes"), [("N1curl", True), ("N1curl", False), ("P", True)]
)
def test_a_sparse_basis_with_nothing_dropped_is_the_exact_one(family, has_meshes):
    hierarchy = oaw.MeshHierarchy(skew_cell(2, 3), 2) if has_meshes else None
    case = periodic_wave(hierarchy.meshes[-1] if hierarchy else skew_cell(2, 8), (family, 1), 1.0)
    options = {"num_levels": None if hierarchy else 2, "petsc_options": {"sparse_drop": 0} | TIGHT}
    periodic = bloch(2, (0, 0, 0))
    problem = case.problem(
        hierarchy, scheme="interpolation", method="sparse", periodic=periodic, **options
    )
    check_components(case, problem, "interpolation")
    if COMPLEX:
        periodic.wavevector = (1, 0)
        with pytest.raises(ValueError, match="only with the phases ±1"):
            problem.solve()


@pytest.mark.complex_only
@pytest.mark.parametrize("scheme", SCHEMES)
def test_dirichlet_data_give_a_plane_wave_at_the_right_rate(scheme):
    errors, k = [], np.array([1.3, 1.0, 0])
    for levels in (2, 3):
        hierarchy = oaw.MeshHierarchy(skew_cell(2, 3), levels)
        V = fem.functionspace(hierarchy.meshes[-1], ("P", 2))
        u, v, data = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
        data.interpolate(lambda x: np.exp(-1j * k @ x))
        a = (ufl.inner(ufl.grad(u), ufl.grad(v)) - (k @ k) * ufl.inner(u, v)) * ufl.dx
        bcs = [fem.dirichletbc(data, wall(V, 1, side)) for side in (0, 1)]
        options = {"scheme": scheme, "periodic": bloch(1, k)}
        problem = oaw.MultiscaleProblem(a, ufl.ZeroBaseForm((v,)), hierarchy, bcs, **options)
        solution, x = problem.solve(), ufl.SpatialCoordinate(V.mesh)
        errors.append(norm(solution.u - ufl.exp(-1j * (k[0] * x[0] + k[1] * x[1]))))
    # The error of the shape falls as h³, and that of the phase as h⁴.
    assert 8 < errors[0] / errors[1] < 16
    for component in components(solution):
        assert np.abs(jumps(V.mesh, problem.periodic, 20)(component)).max() < 1e-10
    problem.periodic.wavevector[0] = 1
    with pytest.raises(ValueError, match="Dirichlet values are not periodic"):
        problem.solve()


def test_a_reduced_model_of_a_bloch_wave_gives_its_coarse_part():
    hierarchy = oaw.MeshHierarchy(skew_cell(2, 2), 2)
    case = periodic_wave(hierarchy.meshes[-1], ("N1curl", 1))
    problem = case.problem(hierarchy, scheme="interpolation", periodic=bloch(2))
    model = problem.reduce()
    assert gap(model.expand(model.solve(case.L)), problem.solve().coarse) < 1e-7
    assert gap(sparse(model.project(case.a)).toarray(), sparse(model.matrix).toarray()) < 1e-9


def test_a_pinned_corner_pins_its_images():
    hierarchy = oaw.MeshHierarchy(skew_cell(2, 3), 2)
    V = fem.functionspace(hierarchy.meshes[-1], ("P", 1))
    u, v, data = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    data.x.array[:] = 3
    corner = fem.locate_dofs_geometrical(
        V, lambda x: np.isclose(x.T, LATTICE[0] + LATTICE[1]).all(axis=1)
    )
    a, bcs = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, [fem.dirichletbc(data, corner)]
    periodic = bloch(2, (0, 0, 0))
    problem = oaw.MultiscaleProblem(a, ufl.ZeroBaseForm((v,)), hierarchy, bcs, periodic=periodic)
    assert gap(problem.solve().u, data) < 1e-7


def test_a_periodic_poisson_problem_has_the_solution_of_mean_zero():
    hierarchy = oaw.MeshHierarchy(mesh.create_unit_square(COMM, 6, 6), 2)
    V = fem.functionspace(hierarchy.meshes[-1], ("P", 2))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    exact = ufl.sin(2 * np.pi * (x[0] + x[1]))
    a, L = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.inner(8 * np.pi**2 * exact, v) * ufl.dx
    solution = oaw.MultiscaleProblem(a, L, hierarchy, periodic=oaw.Periodic(np.eye(2))).solve()
    assert norm(solution.u - exact) < 1e-2


@pytest.mark.complex_only
@pytest.mark.parametrize("has_meshes", [True, False])
def test_a_problem_follows_its_wavevector(has_meshes):
    hierarchy = oaw.MeshHierarchy(skew_cell(2, 3), 3) if has_meshes else None
    case = periodic_wave(hierarchy.meshes[-1] if hierarchy else skew_cell(2, 12), ("N1curl", 2))
    periodic, options = bloch(2), {"petsc_options": TIGHT | {"mg_coarse_level": 0}}
    problem = case.problem(hierarchy, periodic=periodic, **options)
    for k in [(0.5, 0.1), (0, 0), (2.0, -1.0), (1.0, 1.0)]:
        periodic.wavevector = k
        fresh = case.problem(hierarchy, periodic=bloch(2, k), **options).solve()
        for actual, expected in zip(components(problem.solve()), components(fresh), strict=True):
            assert gap(actual, expected, fresh.u) < 1e-8


@pytest.mark.parametrize("dim", [2, 3])
def test_local_refinement_keeps_the_faces_matched(dim):
    hierarchy, periodic = oaw.MeshHierarchy(skew_cell(dim, 2), 1), bloch(dim)
    for seed in range(2):
        cells = hierarchy.meshes[-1].topology.index_map(dim).size_local
        chosen = np.random.default_rng(seed).permutation(cells)[:1]
        hierarchy.refine(chosen, periodic=periodic)
    case = periodic_wave(hierarchy.meshes[-1], ("N1curl", 1))
    for component in components(case.problem(hierarchy, periodic=periodic).solve()):
        assert np.abs(jumps(case.V.mesh, periodic, 50)(component)).max() < 1e-10


def test_adaptive_refinement_keeps_the_faces_matched():
    hierarchy, periodic = oaw.MeshHierarchy(skew_cell(2, 3), 1), bloch(2)

    def create(meshes):
        return periodic_wave(meshes.meshes[-1], ("N1curl", 1)).problem(meshes, periodic=periodic)

    u = oaw.solve_adaptively(hierarchy, create, tolerance=0, max_dofs=250).u
    assert len(hierarchy) > 2
    assert np.abs(jumps(hierarchy.meshes[-1], periodic, 50)(u)).max() < 1e-10


@pytest.mark.parametrize("dim", [2, 3])
def test_faces_that_differ_are_refused_on_every_rank(dim):
    domain = skew_cell(dim, 4)
    x = domain.geometry.x
    moved = np.isclose(x, np.array([1, 0.5, 0.5 * (dim == 3)]) @ LATTICE).all(axis=1)
    x[moved] += 0.02 * LATTICE[1]
    case = periodic_wave(domain, ("N1curl", 1))
    with pytest.raises(
        ValueError, match=r"\(1, 0, 0\) joins do not match: the facet at \(.*setPeriodic"
    ):
        case.problem(None, periodic=bloch(1))
    with pytest.raises(ValueError, match=r"\(0.5, 0, 0\) takes no boundary facet.*reaches from"):
        case.problem(None, periodic=oaw.Periodic([(0.5, 0, 0)]))
    with pytest.raises(ValueError, match="setPeriodic"):
        periodic_wave(shuffled_mesh(3, 3), ("P", 1)).problem(None, periodic=bloch(1))


def test_ranks_without_cells_have_no_faces():
    hierarchy, periodic = oaw.MeshHierarchy(skew_cell(2, 1), 3), bloch(2)
    case = periodic_wave(hierarchy.meshes[-1], ("N1curl", 2))
    check_components(
        case, case.problem(hierarchy, periodic=periodic, petsc_options=TIGHT), "galerkin"
    )


def test_bad_cells_are_refused():
    for translations in (
        [],
        [(1, 0, 0)] * 4,
        [(1,)],
        [(1, 0), (0, 1, 0)],
        "x",
        [(1j, 0)],
        [(np.nan, 0)],
    ):
        with pytest.raises(ValueError, match="one to three vectors"):
            oaw.Periodic(translations)
    for translations in ([(0, 0)], [(1, 1), (-2, -2)]):
        with pytest.raises(ValueError, match="zero or parallel"):
            oaw.Periodic(translations)
    with pytest.raises(ValueError, match="2 or 3 real numbers"):
        oaw.Periodic([(1, 0)], wavevector=1.0)
    case = periodic_wave(skew_cell(2, 2), ("N1curl", 1))
    with pytest.raises(TypeError, match="must be a Periodic"):
        case.problem(None, periodic=[(1, 0)])
    if not COMPLEX:
        with pytest.raises(TypeError, match="needs a complex"):
            case.problem(None, periodic=oaw.Periodic([(1, 0)], (1, 0)))
