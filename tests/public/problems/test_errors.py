"""Bad problems raise on every rank, and name the cause."""

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_oaw as oaw
from dolfinx_oaw import maxwell

from helpers.arrays import gap
from helpers.cases import Case, wave
from helpers.meshes import shuffled_mesh
from helpers.settings import COMM, SCHEMES
from problems import geometries

pytestmark = pytest.mark.parallel


@pytest.fixture(scope="module")
def hierarchy():
    return oaw.MeshHierarchy(shuffled_mesh(2, 4), 3)


def test_forms_of_another_mesh(hierarchy):
    good, coarse = wave(hierarchy.meshes[-1]), wave(hierarchy.meshes[0])
    weight = fem.Function(fem.functionspace(hierarchy.meshes[0], ("DG", 0)))
    v, u = good.a.arguments()
    for a, L, bcs in [
        (coarse.a, coarse.L, []),
        (good.a, coarse.L, []),
        (good.a, good.L, coarse.bcs),
        (good.a + weight * ufl.inner(u, v) * ufl.dx(good.V.mesh), good.L, []),
    ]:
        with pytest.raises(ValueError, match="another (space or )?mesh"):
            oaw.MultiscaleProblem(a, L, hierarchy, bcs)


def test_measures_with_the_wrong_tags():
    hierarchy = oaw.MeshHierarchy(geometries.bend("L", 1.0), 2)
    case = wave(hierarchy.meshes[-1])
    v, u = case.a.arguments()

    def create(tags, number):
        term = ufl.inner(u, v) * ufl.ds(number, subdomain_data=tags)
        return oaw.MultiscaleProblem(case.a + term, case.L, hierarchy)

    with pytest.raises(ValueError, match=r"another mesh.*facet_tags\[-1\]"):
        create(hierarchy.facet_tags[0], 1)
    with pytest.raises(ValueError, match="mark cells"):
        create(hierarchy.cell_tags[-1], 1)
    with pytest.warns(UserWarning, match="tag 7"):
        create(hierarchy.facet_tags[-1], 7)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"scheme": "haar"}, "Unknown scheme 'haar'.*galerkin"),
        ({"method": "deep"}, "Unknown method"),
        ({"method": "nested"}, "needs scheme='moment'"),
        ({"u": 3}, "u must be a Function"),
        ({"petsc_options": {"mg_coarse_level": 9}}, "from 0 to 2"),
    ],
)
def test_bad_options(hierarchy, options, cause):
    with pytest.raises(ValueError, match=cause):
        wave(hierarchy.meshes[-1]).problem(hierarchy, **options).solve()


def test_bad_arguments(hierarchy):
    case = wave(hierarchy.meshes[-1])
    with pytest.raises(ValueError, match="swapped"):
        oaw.MultiscaleProblem(case.L, case.a, hierarchy)
    with pytest.raises(TypeError, match="Expected a MeshHierarchy"):
        oaw.MultiscaleProblem(case.a, case.L, case.bcs)
    problem = case.problem(hierarchy)
    for arguments in ({"num_levels": 0}, {"num_levels": 4}, {"tolerance": np.nan}):
        with pytest.raises(ValueError, match=next(iter(arguments))):
            problem.solve(**arguments)
    with pytest.raises(ValueError, match="level must be from 0 to 1"):
        problem.operators.B(2)


def test_nesting_is_refused_beyond_its_limit():
    hierarchy = oaw.MeshHierarchy(shuffled_mesh(2, 2), 5)
    with pytest.raises(ValueError, match="exponential" if COMM.size == 1 else "serial"):
        wave(hierarchy.meshes[-1]).problem(hierarchy, scheme="moment", method="nested")


@pytest.mark.parametrize(
    ("element", "cause"),
    [
        (("DG", 1), "Discontinuous"),
        (("CR", 1), "not supported"),
        (
            basix.ufl.mixed_element([basix.ufl.element(f, "triangle", 1) for f in ("P", "CR")]),
            "not supported",
        ),
    ],
)
def test_unsupported_spaces(hierarchy, element, cause):
    with pytest.raises(ValueError, match=cause):
        oaw.SpaceHierarchy(hierarchy, fem.functionspace(hierarchy.meshes[-1], element))


@pytest.mark.parametrize("where", ["bilinear form", "linear form", "boundary condition"])
def test_nan_on_one_rank_raises_and_loses_nothing(hierarchy, where):
    case = wave(hierarchy.meshes[-1], data=True)
    v, u = case.a.arguments()
    p, q = fem.Function(case.V), fem.Function(case.V)
    case.a += p[0] * ufl.inner(u, v) * ufl.dx
    case.L += ufl.inner(q, v) * ufl.dx
    problem = case.problem(hierarchy)
    values = {"bilinear form": p, "linear form": q, "boundary condition": case.bcs[0].g}[
        where
    ].x.array
    saved, counts = values.copy(), COMM.allgather(case.bcs[0].dof_indices()[1])
    if COMM.rank == np.argmax(counts):
        values[:] = np.nan
    with pytest.raises(ValueError, match=f"{where}.* NaN"):
        problem.solve()
    values[:] = saved
    assert gap(problem.solve().u, case.direct()) < 1e-7


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("element", [("N1curl", 1), ("P", 1)], ids=str)
def test_singular_problems_with_an_inconsistent_source(hierarchy, element, scheme):
    case = wave(hierarchy.meshes[-1], element, k2=0)
    with pytest.raises(RuntimeError, match="singular.*inconsistent"):
        Case(case.V, case.a, case.L, []).problem(hierarchy, scheme=scheme).solve()


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    "options",
    [
        {"ksp_max_it": 1, "ksp_rtol": 1e-30},
        {"ksp_type": "preonly", "pc_type": "jacobi"},
        {"ksp_rtol": 1e-30},
    ],
    ids=str,
)
def test_failed_solves(hierarchy, options, scheme):
    problem = wave(hierarchy.meshes[-1]).problem(hierarchy, scheme=scheme, petsc_options=options)
    with pytest.raises(RuntimeError, match="did not converge.*true relative residual"):
        problem.solve()


@pytest.mark.real_only
def test_complex_data_on_a_real_build(hierarchy):
    case = wave(hierarchy.meshes[-1])
    for factor in (1j, fem.Constant(case.V.mesh, 1j), fem.Function(case.V, dtype=complex)[0]):
        with pytest.raises(TypeError, match="needs a complex PETSc build"):
            oaw.MultiscaleProblem(
                case.a, factor * ufl.conj(case.L.arguments()[0][0]) * ufl.dx, hierarchy
            )
    bc = fem.dirichletbc(fem.Function(case.V, dtype=complex), np.empty(0, np.int32))
    with pytest.raises(TypeError, match="needs a complex PETSc build"):
        oaw.MultiscaleProblem(case.a, case.L, hierarchy, [bc])
    with pytest.raises(TypeError, match=f"complex PETSc.*real DOLFINx {dolfinx.__version__} in /"):
        maxwell.material(hierarchy, {}, default=maxwell.lossy(2, 0.1))


def test_a_condition_whose_space_dolfinx_has_wrapped(hierarchy, monkeypatch):
    """As DOLFINx does after 0.11."""
    case = wave(hierarchy.meshes[-1])
    expected = case.direct()
    monkeypatch.setattr(fem.DirichletBC, "function_space", case.V)
    assert gap(case.problem(hierarchy).solve().u, expected) < 1e-7
