"""Eigenmodes, against analytic values and dense solves."""

import basix.ufl
import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import default_scalar_type, fem, mesh
from scipy.special import jn_zeros, jnp_zeros

import dolfinx_oaw as oaw

from helpers.arrays import free_mask, full_matrix, gather
from helpers.cases import boundary_dofs, cellwise, derivative_of
from helpers.meshes import round_mesh, shuffled_boxes, shuffled_mesh
from helpers.periodic import LATTICE, bloch, bloch_basis, skew_cell
from helpers.settings import COMM, COMPLEX, PINNED
from problems import geometries
from problems.cells import box, box_modes, stack_bands

pytestmark = pytest.mark.parallel
# Of the L of three unit squares: M. Dauge's benchmark values.
DAUGE = np.array([1.47562182408, 3.53403136678, np.pi**2, np.pi**2, 11.3894793979])


def forms(domain, element=("N1curl", 1), eps=None, has_walls=True):
    V = fem.functionspace(domain, element)
    u, v, d = ufl.TrialFunction(V), ufl.TestFunction(V), derivative_of(V)
    eps = cellwise(domain, eps or (lambda x: 1 + 0 * x[0]))
    bcs = [fem.dirichletbc(fem.Function(V), boundary_dofs(V))] if has_walls else []
    return ufl.inner(d(u), d(v)) * ufl.dx, eps * ufl.inner(u, v) * ufl.dx, bcs


def modes_of(hierarchy, count, element, periodic=None, eps=None, **options):
    a, m, bcs = forms(hierarchy.meshes[-1], element, eps, periodic is None)
    return oaw.MultiscaleEigenproblem(a, m, hierarchy, bcs, periodic, **options).solve(count)


def gains(modes, exact):
    """By what factor the last level divides the error of each value."""
    before, last = (np.abs(level.values - exact) for level in modes.levels[-2:])
    return before / last


def check_against_dense(problem, a, m, count, target=None, has_kernel=True):
    """The values, and by DOLFINx's matrices the residual and the independence of the modes."""
    modes, V = problem.solve(count, target), a.arguments()[0].ufl_function_space()
    if problem.periodic:
        E = bloch_basis(V, problem.periodic, problem.bcs)
    else:
        free = free_mask(oaw.SpaceHierarchy(None, V, problem.bcs), -1)
        E = np.eye(len(free))[:, free]
    A, M = (full_matrix(form) for form in (a, m))
    small = [E.conj().T @ (each @ E) for each in (A, M)]
    is_real = np.isrealobj(modes.values)
    values = scipy.linalg.eigvalsh(*small) if is_real else scipy.linalg.eigvals(*small)
    values = values[np.abs(values) > 1e-7] if has_kernel else values
    keys = values if is_real and target is None else np.abs(values - (target or 0))
    assert modes.values == pytest.approx(
        values[np.argsort(keys)[:count]], rel=1e-9 if is_real else 1e-5, abs=1e-8
    )
    X = np.transpose([*map(gather, modes.functions)])
    defects, images = (E.conj().T @ each for each in (A @ X - M @ X * modes.values, M @ X))
    sizes = np.abs(modes.values).max() * np.linalg.norm(images, axis=0)
    assert np.all(np.linalg.norm(defects, axis=0) < 1e-5 * sizes)
    gram = X.conj().T @ (M @ X)
    assert np.abs(gram.diagonal()) == pytest.approx(1)
    assert np.linalg.cond(gram) < (1 + 1e-6 if is_real else 30)
    return modes


@pytest.mark.parametrize("seed", range(10))
def test_random_problems_have_the_modes_of_a_dense_solve(seed):
    rng, dim = np.random.default_rng(seed), 2 + (seed % 5 == 4)
    family = ["N1curl", "P", "N1curl", "RT", "N1curl"][seed % 5]
    periodic = bloch(dim, rng.uniform(-3, 3, 3) * (seed > 2)) if seed % 3 == 2 else None
    domain = (skew_cell if periodic else shuffled_mesh)(dim, 5 - dim, seed)
    hierarchy = oaw.MeshHierarchy(domain, 5 - dim)
    contrast, centre = rng.uniform(1, 12) * (1 - 0.1j * (seed % 2) if COMPLEX else 1), rng.random(3)

    def eps(x):
        return np.where(np.linalg.norm(x[:dim].T - centre[:dim], axis=1) < 0.4, contrast, 1)

    a, m, bcs = forms(hierarchy.meshes[-1], (family, 1), eps, not periodic and seed != 6)
    for target in (None, rng.uniform(0, 20), rng.uniform(100, 200)):
        options = PINNED if target is None else {}
        problem = oaw.MultiscaleEigenproblem(a, m, hierarchy, bcs, periodic, **options)
        check_against_dense(problem, a, m, int(rng.integers(1, 8)), target, family != "P")


@pytest.mark.parametrize(
    ("sizes", "degree"), [((1, 0.7), 1), ((1, 0.7), 3), ((1, 0.8, 0.6), 1), ((1, 0.8, 0.6), 2)]
)
def test_a_box_converges_at_twice_the_degree(sizes, degree):
    cell = mesh.CellType.hexahedron if len(sizes) == 3 and degree == 1 else None
    hierarchy = box(sizes, (3, 2, 2)[: len(sizes)], 3 if degree > 1 else 4, cell_type=cell)
    modes, exact = modes_of(hierarchy, 4, ("N1curl", degree), **PINNED), box_modes(sizes, 4)
    assert np.median(np.log2(gains(modes, exact))) == pytest.approx(2 * degree, abs=0.25)
    assert modes.levels[-1].iterations <= 25
    assert repr(modes).splitlines()[-1].startswith("value 3")


@pytest.mark.parametrize("dim", [2, 3])
def test_a_round_cavity_has_the_zeros_of_bessel_functions(dim):
    def onto_wall(x):
        return x / np.linalg.norm(x, axis=0)

    if dim == 2:
        hierarchy = oaw.MeshHierarchy(round_mesh(2, 2), 3, geometry=onto_wall)
        exact = np.repeat([jnp_zeros(1, 1), jnp_zeros(2, 1), jnp_zeros(0, 1)], [2, 2, 1]) ** 2
        finer = modes_of(hierarchy, 5, ("N1curl", 2)).values
        hierarchy = oaw.MeshHierarchy(round_mesh(2, 2), 2, geometry=onto_wall)
        before = modes_of(hierarchy, 5, ("N1curl", 2)).values
        assert np.all(np.abs(before - exact) > 9 * np.abs(finer - exact))
        assert finer == pytest.approx(exact, rel=1e-4)
    else:
        exact = np.array([jn_zeros(0, 1)[0] ** 2, *[jnp_zeros(1, 1)[0] ** 2 + np.pi**2] * 2])
        values = modes_of(oaw.MeshHierarchy(round_mesh(3, 2), 2), 3, ("N1curl", 2)).values
        assert values == pytest.approx(exact, rel=3e-3)


def test_the_l_cavity_has_dauges_values_and_the_rates_of_its_corner():
    square = mesh.create_rectangle(COMM, [(-1, -1), (1, 1)], (4, 4))
    cells = mesh.locate_entities(square, 2, lambda x: x[0] > -2)
    cells = cells[(mesh.compute_midpoints(square, 2, cells)[:, :2] * [1, -1]).min(axis=1) < 0]
    modes = modes_of(
        oaw.MeshHierarchy(mesh.create_submesh(square, 2, cells)[0], 4), 5, ("N1curl", 2)
    )
    assert modes.values == pytest.approx(DAUGE, rel=1.1e-3)
    assert np.log2(gains(modes, DAUGE))[:4] == pytest.approx([4 / 3, 8 / 3, 4, 4], abs=0.25)


@pytest.mark.complex_only
@pytest.mark.parametrize("dim", [2, 3])
def test_the_empty_lattice_has_every_plane_wave_and_no_static_field(dim):
    hierarchy, periodic = oaw.MeshHierarchy(skew_cell(dim, 2), 6 - dim), bloch(dim)
    a, m, _ = forms(hierarchy.meshes[-1], ("N1curl", 4 - dim), has_walls=False)
    problem = oaw.MultiscaleEigenproblem(a, m, hierarchy, periodic=periodic)
    reciprocal = 2 * np.pi * np.linalg.inv(LATTICE).T[:dim, :dim]
    vectors = (np.indices((5,) * dim).reshape(dim, -1).T - 2) @ reciprocal
    for k in (0 * vectors[0], vectors[0] / 1e4, vectors[0] / 4, np.array([0.7, -1.9, 1.2])[:dim]):
        periodic.wavevector = k
        exact = np.repeat(np.sort(((vectors + k) ** 2).sum(axis=1)), dim - 1)
        modes, exact = problem.solve(4), exact[exact > 0][:4]
        assert modes.values == pytest.approx(exact, rel=1e-4 if dim == 2 else 0.08)
    rate = np.log2(
        np.abs(modes.levels[-2].values - exact).sum() / np.abs(modes.values - exact).sum()
    )
    assert rate == pytest.approx(8 - 2 * dim + 0.3, abs=0.4)


@pytest.mark.complex_only
@pytest.mark.parametrize(("polarization", "family"), [("TM", "N1curl"), ("TE", "P")])
def test_a_stack_of_layers_has_its_bands(polarization, family):
    hierarchy, periodic = box((0.2, 1), (1, 5), 3), oaw.Periodic([(0.2, 0), (0, 1)], (1.5, 2.2))
    modes = modes_of(hierarchy, 3, (family, 2), periodic, lambda x: np.where(x[1] < 0.4, 9, 1))
    exact = np.array(stack_bands(2.2, 1.5, (9, 1), (0.4, 0.6), polarization, 7)[:3]) ** 2
    assert modes.values == pytest.approx(exact, rel=3e-4)
    assert np.log2(gains(modes, exact)) == pytest.approx(4, abs=0.35)


@pytest.mark.complex_only
def test_a_hexagonal_cell_is_coarsened_and_has_the_bands_of_its_lattice():
    turns = np.pi * np.arange(3) / 3
    translations, k = np.c_[np.cos(turns), np.sin(turns), 0 * turns], np.array([1, 0.4, 0])
    data = geometries.generate(
        lambda: geometries.build_cell(translations, 0.03, "hexagon"), 2, COMM
    )
    a, m, _ = forms(data.mesh, has_walls=False)
    modes = oaw.MultiscaleEigenproblem(a, m, periodic=oaw.Periodic(translations, k)).solve(4)
    vectors = (np.indices((3, 3)).reshape(2, -1).T - 1) @ np.linalg.pinv(translations[:2]).T
    exact = np.sort(((2 * np.pi * vectors + k) ** 2).sum(axis=1))[:4]
    assert modes.values == pytest.approx(exact, rel=1e-3)
    assert modes.levels[-2].values == pytest.approx(exact, rel=0.05)


def test_a_cube_has_each_mode_as_often_as_it_should():
    a, m, bcs = forms(shuffled_boxes(3, 4, jitter=0))
    problem = oaw.MultiscaleEigenproblem(a, m, bcs=bcs)
    values = check_against_dense(problem, a, m, 17).values
    assert np.unique(values.round(6), return_counts=True)[1].tolist() == [3, 2, 6, 6]
    # A target can be an eigenvalue, and a count can end among its copies.
    check_against_dense(problem, a, m, 4, values[-1])


def test_modes_that_only_the_finest_level_has_are_found():
    hierarchy = oaw.MeshHierarchy(mesh.create_unit_square(COMM, 6, 6), 3)
    a, m, bcs = forms(hierarchy.meshes[-1], ("P", 1))
    V, centres = (
        a.arguments()[0].ufl_function_space(),
        np.array([[1, 1], [1, 23], [23, 1], [23, 23]]) / 24,
    )
    u, v = a.arguments()[::-1]

    def weights(x):
        return 1.0 * (np.abs(x[:2].T[:, None] - centres).max(axis=2).min(axis=1) < 1 / 24)

    # Four soft spots, in which no coarser function can move by itself.
    a = (1 - (1 - 1e-4) * cellwise(V.mesh, weights)) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    modes = check_against_dense(
        oaw.MultiscaleEigenproblem(a, m, hierarchy, bcs), a, m, 5, None, False
    )
    assert modes.values[3] < 0.1 * modes.levels[-2].values[0]


def test_static_fields_between_conductors_never_appear():
    square = mesh.create_unit_square(COMM, 14, 14)
    cells = mesh.locate_entities(square, 2, lambda x: x[0] > -1)
    middles = np.rint(14 * mesh.compute_midpoints(square, 2, cells)[:, :2] - 0.5)
    a, m, bcs = forms(mesh.create_submesh(square, 2, cells[(middles % 4 != 2).any(axis=1)])[0])
    check_against_dense(oaw.MultiscaleEigenproblem(a, m, bcs=bcs), a, m, 3)


def test_a_negative_or_shifted_stiffness_keeps_all_its_modes():
    hierarchy = oaw.MeshHierarchy(shuffled_mesh(2, 4), 3)
    a, m, bcs = forms(hierarchy.meshes[-1], ("P", 1))
    depth = fem.Constant(hierarchy.meshes[-1], default_scalar_type(0))
    well = cellwise(hierarchy.meshes[-1], lambda x: 1 + 1.0 * (x[0] + x[1] < 0.6))
    a -= depth * well * ufl.inner(*a.arguments()[::-1]) * ufl.dx
    problem = oaw.MultiscaleEigenproblem(a, m, hierarchy, bcs)
    for value in (3000, 40, -1e4):
        depth.value = value
        check_against_dense(problem, a, m, 4, None, False)


def test_one_mesh_is_coarsened_for_its_modes():
    a, m, bcs = forms(mesh.create_unit_square(COMM, 40, 40))
    modes = oaw.MultiscaleEigenproblem(a, m, bcs=bcs).solve(3)
    assert [level.name for level in modes.levels][-2:] == ["coarsening 1", "degree 1"]
    assert modes.values == pytest.approx(box_modes((1, 1), 3), rel=1e-3)


@pytest.mark.complex_only
def test_a_mixed_space_needs_a_target():
    domain = shuffled_mesh(2, 4)
    V = fem.functionspace(
        domain,
        basix.ufl.mixed_element([basix.ufl.element(f, "triangle", 1) for f in ("N1curl", "P")]),
    )
    (u, p), (v, q) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
    a = ufl.inner(ufl.curl(u), ufl.curl(v)) + ufl.inner(ufl.grad(p), ufl.grad(q))
    a, m = a * ufl.dx, (ufl.inner(u, v) + ufl.inner(p, q)) * ufl.dx
    problem = oaw.MultiscaleEigenproblem(
        a, m, bcs=[fem.dirichletbc(fem.Function(V), boundary_dofs(V))]
    )
    with pytest.raises(ValueError, match="Give a target"):
        problem.solve(2)
    check_against_dense(problem, a, m, 3, 18.0)


def test_ranks_without_cells_have_the_modes_too():
    hierarchy = oaw.MeshHierarchy(skew_cell(2, 1), 4)
    a, m, _ = forms(hierarchy.meshes[-1], has_walls=False)
    problem = oaw.MultiscaleEigenproblem(a, m, hierarchy, periodic=bloch(2))
    for target in (None, 400):
        check_against_dense(problem, a, m, 2, target)


def test_bad_requests_are_refused_on_every_rank():
    a, m, bcs = forms(shuffled_mesh(2, 2))
    problem, V = oaw.MultiscaleEigenproblem(a, m, bcs=bcs), a.arguments()[0].ufl_function_space()
    check_against_dense(problem, a, m, 7)
    for arguments, message in (
        ({"count": 8}, "only 7 modes"),
        ({"count": 0}, "at least 1"),
        ({"count": 1, "target": "low"}, "must be a number"),
        ({"count": 1, "tolerance": 0.5}, "at most 0.01"),
    ):
        with pytest.raises(ValueError, match=message):
            problem.solve(**arguments)
    with pytest.raises(TypeError, match="m must be one bilinear UFL form"):
        oaw.MultiscaleEigenproblem(a, fem.form(m))
    with pytest.raises(ValueError, match="one space"):
        oaw.MultiscaleEigenproblem(a, forms(V.mesh, ("P", 1))[1])
    data = fem.Function(V)
    data.x.array[:] = 1
    problem.bcs = [fem.dirichletbc(data, boundary_dofs(V))]
    with pytest.raises(ValueError, match="conditions of value 0"):
        problem.solve(1)
