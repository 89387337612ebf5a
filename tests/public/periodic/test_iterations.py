"""Multigrid in a periodic cell, by our constraint and on the matrices of another."""

from itertools import count

import basix.ufl
import numpy as np
import pytest
import scipy.sparse
import scipy.spatial
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

import dolfinx_oaw as oaw

from helpers.arrays import free_mask, gap, gather, owned, sparse
from helpers.cases import boundary_dofs
from helpers.periodic import bloch, bloch_system, periodic_wave, skew_cell
from helpers.settings import COMM, PINNED
from helpers.solving import fails
from problems import geometries

pytestmark = pytest.mark.parallel
_numbers = count()


@pytest.mark.parametrize(
    ("dim", "n", "levels", "element", "boxes"),
    [
        (2, 4, 4, ("N1curl", 1), False),
        (2, 4, 3, ("N1curl", 3), False),
        (2, 4, 3, ("P", 3), True),
        (2, 4, 3, ("RT", 2), False),
        (2, 4, 3, "mixed", False),
        (2, 40, 0, ("N1curl", 1), False),
        (3, 2, 3, ("N1curl", 1), False),
        (3, 2, 2, ("P", 3), False),
        (3, 3, 2, ("N1curl", 2), False),
        (3, 10, 0, ("N1curl", 1), False),
        (3, 14, 0, ("P", 1), False),
    ],
)
def test_a_cell_takes_about_the_iterations_of_walls(dim, n, levels, element, boxes):
    domain = skew_cell(dim, n, boxes=boxes)
    hierarchy = oaw.MeshHierarchy(domain, levels) if levels else None
    if element == "mixed":
        element = basix.ufl.mixed_element(
            [basix.ufl.element(f, "triangle", 2) for f in ("N1curl", "P")]
        )
    case = periodic_wave(hierarchy.meshes[-1] if levels else domain, element)
    options = PINNED | {"num_levels": None if levels else 3}
    cells = [
        case.problem(hierarchy, periodic=p, **options).solve()
        for p in (bloch(dim), bloch(dim, (0, 0)))
    ]
    case.bcs = [fem.dirichletbc(fem.Function(case.V), boundary_dofs(case.V))]
    walls = case.problem(hierarchy, **options).solve().levels[-1].iterations
    assert max(each.levels[-1].iterations for each in cells) <= 1.5 * walls


@pytest.mark.long
@pytest.mark.parametrize("family", ["N1curl", "P"])
def test_an_unstructured_cube_is_coarsened_with_its_faces_matched(family):
    data = geometries.generate(lambda: geometries.build_cell(np.eye(3), 0.11, "cube"), 3, COMM)
    case, periodic = periodic_wave(data.mesh, (family, 1), -4.0), oaw.Periodic(np.eye(3))
    problem = case.problem(None, scheme="interpolation", periodic=periodic, num_levels=3)
    for j in range(2):
        free, spaces = free_mask(problem.spaces, j), problem.spaces
        product = (sparse(spaces.interpolation(j)) @ sparse(spaces.prolongation(j)))[free][:, free]
        assert abs(product - scipy.sparse.eye_array(free.sum())).max() < 1e-11
        assert 3 * free.sum() < free_mask(spaces, j + 1).sum()


def constrained_solver(case, periodic, sign):
    """A KSP with Eᴴ A E and rows of I on the last faces, or the first; its source and solution."""
    turned = oaw.Periodic(sign * periodic.translations, periodic.wavevector)
    free = free_mask(case.problem(None, periodic=turned, num_levels=1).spaces, -1)
    _, A, g = bloch_system(case, periodic, free)
    sizes = COMM.allgather(len(owned(fem.Function(case.V))))
    whole, source = np.eye(len(free), dtype=A.dtype), np.zeros(len(free), g.dtype)
    whole[np.ix_(free, free)], source[free] = A * (np.abs(A) > 1e-9), g
    rows = slice(sum(sizes[: COMM.rank]), sum(sizes[: COMM.rank + 1]))
    local, size = scipy.sparse.csr_array(whole[rows]), (sizes[COMM.rank], len(free))
    matrix = PETSc.Mat().createAIJ((size, size), csr=(local.indptr, local.indices, local.data))
    ksp, b = PETSc.KSP().create(COMM), matrix.createVecLeft()
    ksp.setOptionsPrefix(f"cell{next(_numbers)}_")
    ksp.setOperators(matrix)
    b.array_w[:] = source[rows]
    return ksp, b, np.linalg.solve(whole, source)


@pytest.mark.parametrize(("sign", "has_phase"), [(1, False), (-1, False), (1, True)])
def test_use_multigrid_finds_the_faces_of_a_constrained_matrix(sign, has_phase):
    hierarchy, periodic = (
        oaw.MeshHierarchy(skew_cell(2, 3), 3),
        bloch(2) if has_phase else bloch(2, (0, 0)),
    )
    case = periodic_wave(hierarchy.meshes[-1], ("N1curl", 1))
    ksp, b, expected = constrained_solver(case, periodic, sign)
    oaw.use_multigrid(
        ksp,
        oaw.SpaceHierarchy(hierarchy, case.V),
        periodic=periodic if has_phase else None,
        **PINNED,
    )
    ksp.solve(b, x := b.duplicate())
    assert gap(gather(x), expected) < 1e-7
    assert ksp.getIterationNumber() <= 12
    with fails("not that of this periodic cell", ValueError):
        ksp.getOperators()[0].shift(1)
        oaw.use_multigrid(ksp, case.V, periodic=periodic)
        ksp.solve(b, x)


@pytest.mark.parametrize("family", ["P", "N1curl"])
def test_dolfinx_mpc_gives_the_same_solution(family):
    mpc_module = pytest.importorskip("dolfinx_mpc")
    hierarchy = oaw.MeshHierarchy(mesh.create_unit_cube(COMM, 2, 2, 2), 3)
    case, periodic = (
        periodic_wave(hierarchy.meshes[-1], (family, 2 if family == "P" else 1)),
        oaw.Periodic(np.eye(3)[:2]),
    )
    V = case.V
    case.bcs = [fem.dirichletbc(fem.Function(V), boundary_dofs(V, lambda x: x[2] < 1e-9))]
    mpc = mpc_module.MultiPointConstraint(V)

    def is_image(x):
        return (x[:2] > 1 - 1e-9).any(axis=0)

    def to_master(x):
        return np.vstack([x[:2] - (x[:2] > 1 - 1e-9), x[2]])

    if family == "P":
        mpc.create_periodic_constraint_geometrical(V, is_image, to_master, case.bcs)
    else:
        mpc.add_constraint(V, *edge_constraint(V, is_image, to_master))
    mpc.finalize()
    theirs = mpc_module.LinearProblem(
        case.a, case.L, mpc, case.bcs, petsc_options_prefix=f"mpc_{family}_"
    )
    oaw.use_multigrid(theirs.solver, oaw.SpaceHierarchy(hierarchy, V, case.bcs), **PINNED)
    u = theirs.solve()
    assert theirs.solver.getIterationNumber() <= 14
    assert gap(case.problem(hierarchy, periodic=periodic).solve().u, u) < 1e-7
    W = mpc.function_space
    v = ufl.TestFunction(W)
    with pytest.raises(ValueError, match="space of a dolfinx_mpc constraint"):
        oaw.MultiscaleProblem(ufl.inner(ufl.TrialFunction(W), v) * ufl.dx, ufl.ZeroBaseForm((v,)))


def edge_constraint(V, is_image, to_master):
    """dolfinx_mpc has no periodic N1curl, so the edges are paired here by their midpoints."""
    index_map, g = V.dofmap.index_map, fem.Function(V)

    def integrals(field):
        g.interpolate(field)
        return g.x.array.real.copy()

    direction = np.array([1, 2**0.5, np.pi])[:, None]
    lengths = integrals(lambda x: direction + 0 * x)
    x = np.array([integrals(lambda x, k=k: direction * x[k]) for k in range(3)]) / lengths
    size = index_map.size_local
    known = COMM.allgather(np.vstack([x, lengths])[:, :size])
    owners, known = np.repeat(range(COMM.size), [each.shape[1] for each in known]), np.hstack(known)
    slaves = np.flatnonzero(is_image(x) & (x[2] > 1e-9)).astype(np.int32)
    masters = scipy.spatial.cKDTree(known[:3].T).query(to_master(x[:, slaves]).T)[1]
    signs = (lengths[slaves] / known[3, masters]).astype(PETSc.ScalarType)
    return (
        slaves,
        masters,
        signs,
        owners[masters].astype(np.int32),
        np.arange(len(slaves) + 1, dtype=np.int32),
    )
