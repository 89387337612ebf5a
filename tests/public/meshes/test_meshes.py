"""Refinement: tags, ghosts, curvature, and what is refused."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given
from hypothesis import strategies as st

import dolfinx_oaw as oaw

from helpers.arrays import gap, norm
from helpers.cases import wave
from helpers.meshes import mixed_hierarchy, refine_near, round_mesh, shuffled_boxes, shuffled_mesh
from helpers.settings import COMM, SCHEMES
from problems import geometries
from problems.versions import cell_nodes

pytestmark = pytest.mark.parallel


def tags_by_position(domain, dim):
    """1 left of x = 1/2, 0 on it, and nothing on the right."""
    topology = domain.topology
    topology.create_connectivity(dim, topology.dim)
    index_map = topology.index_map(dim)
    entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    x = mesh.compute_midpoints(domain, dim, entities)[:, 0]
    marked = np.isclose(x, 0.5) | (np.isclose(x, 0) if dim < topology.dim else x < 0.5)
    return mesh.meshtags(domain, dim, entities[marked], (x[marked] < 0.499).astype(np.int32))


@pytest.mark.parametrize("ghosted", [False, True])
@pytest.mark.parametrize("dim", [2, 3])
def test_tags_reach_every_level_and_its_ghosts(dim, ghosted):
    coarse = shuffled_mesh(dim, 2, ghosted=ghosted, jitter=0)
    hierarchy = oaw.MeshHierarchy(coarse, 2, *(tags_by_position(coarse, d) for d in (dim, dim - 1)))
    refine_near(hierarchy, [0.5] * dim, 0.1)
    for domain, *tags in zip(
        hierarchy.meshes, hierarchy.cell_tags, hierarchy.facet_tags, strict=True
    ):
        ghosts = COMM.allreduce(domain.topology.index_map(dim).num_ghosts)
        assert (ghosts > 0) == (ghosted and COMM.size > 1)
        for actual in tags:
            expected = tags_by_position(domain, actual.dim)
            assert np.array_equal(actual.indices, expected.indices)
            assert np.array_equal(actual.values, expected.values)


def cells_by_position(domain):
    """The owned cells of all ranks, as sets of points."""
    count = domain.topology.index_map(domain.topology.dim).size_local
    corners = domain.geometry.x[cell_nodes(domain)[:count]].round(9)
    return sorted(sorted(cell) for part in COMM.allgather(corners.tolist()) for cell in part)


@given(seed=st.integers(0, 1000), ghosted=st.booleans())
def test_triangles_are_split_as_dolfinx_splits_them(seed, ghosted):
    coarse = shuffled_mesh(2, 3, seed, ghosted, jitter=0.3)
    ours = oaw.MeshHierarchy(coarse, 2).meshes[1]
    assert cells_by_position(ours) == cells_by_position(mesh.refine(coarse)[0])


@pytest.mark.parametrize(
    ("create", "dim"), [(shuffled_boxes, 2), (shuffled_boxes, 3), (shuffled_mesh, 3)]
)
def test_other_cells_get_the_vertices_that_dolfinx_gives_them(create, dim):
    coarse = create(dim, 2, seed=5, ghosted=False)
    ours = oaw.MeshHierarchy(coarse, 2).meshes[1]
    for k in range(1, dim):
        coarse.topology.create_entities(k)
    cells, expected = map(cells_by_position, (ours, mesh.uniform_refine(coarse)))
    assert len(cells) == len(expected)
    # A tetrahedron's inner children depend on the choice of a diagonal.
    points, wanted = (np.unique(np.vstack(each), axis=0) for each in (cells, expected))
    assert np.array_equal(points, wanted)
    assert cells == expected or create is shuffled_mesh


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("create", [shuffled_mesh, shuffled_boxes])
def test_ranks_agree_on_the_facets_of_a_refined_mesh(create, dim):
    """Only if ghosts and owners are right do the normals cancel, and a linear field has no jump."""
    fine = oaw.MeshHierarchy(create(dim, 2), 3).meshes[-1]
    u, n = fem.Function(fem.functionspace(fine, ("P", 1))), ufl.FacetNormal(fine)
    u.interpolate(lambda x: 1 + x[0] - 2 * x[1])
    forms = (ufl.jump(u) ** 2 + ufl.jump(n[0] ** 2) ** 2) * ufl.dS(degree=1), 1 * ufl.ds(fine)
    jumps, surface = (COMM.allreduce(fem.assemble_scalar(fem.form(form))) for form in forms)
    assert abs(jumps) < 1e-20
    assert surface == pytest.approx(2 * dim)
    counts = []
    for d in range(dim + 1):
        fine.topology.create_entities(d)
        counts.append((-1) ** d * fine.topology.index_map(d).size_global)
    assert sum(counts) == 1


@pytest.mark.parametrize(("dim", "n", "levels"), [(2, 6, 5), (3, 4, 3)])
def test_neighbours_lie_close_in_memory_whatever_the_coarse_order(dim, n, levels):
    coarse = shuffled_mesh(dim, n, comm=MPI.COMM_SELF)
    nodes = cell_nodes(oaw.MeshHierarchy(coarse, levels).meshes[-1])
    across = (n * 2 ** (levels - 1)) ** (dim - 1)
    assert np.ptp(nodes, axis=1).max() < 8 * across


def test_tetrahedra_keep_their_shape():
    hierarchy, worst = oaw.MeshHierarchy(shuffled_mesh(3, 2), 4), []
    for domain in hierarchy.meshes:
        corners = domain.geometry.x[cell_nodes(domain)]
        ratios = np.linalg.cond(corners - corners.mean(axis=1, keepdims=True))
        worst.append(COMM.allreduce(ratios.max(initial=0), op=MPI.MAX))
    assert max(worst) < 1.2 * worst[0]


@pytest.mark.parametrize(("dim", "order"), [(2, 2), (3, 2), (2, 3)])
def test_curved_levels_keep_the_coarse_shape(dim, order):
    hierarchy = oaw.MeshHierarchy(round_mesh(dim, order), 2)
    refine_near(hierarchy, [1.0] + [0.0] * (dim - 1), 0.5)

    def moments(domain):
        dx, x = ufl.dx(domain, degree=8), ufl.SpatialCoordinate(domain)
        return [COMM.allreduce(fem.assemble_scalar(fem.form(f * dx))) for f in (1, x[0] ** 2)]

    coarse, *finer = map(moments, hierarchy.meshes)
    assert coarse[0] == pytest.approx(np.pi, rel=5e-3)
    assert np.allclose(finer, coarse, rtol=1e-9)


@pytest.mark.parametrize("dim", [2, 3])
def test_curved_meshes_solve_in_every_scheme(dim):
    hierarchy = oaw.MeshHierarchy(round_mesh(dim, 2), 2)
    case = wave(hierarchy.meshes[-1])
    direct = case.direct()
    for scheme in SCHEMES:
        solution = case.problem(hierarchy, scheme=scheme).solve()
        assert gap(solution.u, direct) < 1e-7
        assert solution.levels[1].norm == pytest.approx(norm(solution.details[0]), rel=1e-3)


def test_a_ghosted_curved_mesh_has_coordinates_on_its_ghosts():
    flat = shuffled_mesh(2, 3, comm=MPI.COMM_SELF)
    Q = fem.functionspace(flat, ("P", 2))
    x, cells = Q.tabulate_dof_coordinates()[:, :2].copy(), Q.dofmap.list
    x[:, 1] += 0.3 * x[:, 0] ** 2
    if COMM.rank:
        x, cells = x[:0], cells[:0]
    element = basix.ufl.element("P", "triangle", 2, shape=(2,))
    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    fine = oaw.MeshHierarchy(mesh.create_mesh(COMM, cells, element, x, partitioner), 3).meshes[-1]
    x = ufl.SpatialCoordinate(fine)
    jumps = fem.form(ufl.inner(ufl.jump(x), ufl.jump(x)) * ufl.dS)
    assert abs(COMM.allreduce(fem.assemble_scalar(jumps))) < 1e-24


def test_a_problem_outlives_further_refinement():
    hierarchy = mixed_hierarchy(2, 2)
    case = wave(hierarchy.meshes[-1])
    problem = case.problem(hierarchy)
    hierarchy.refine()
    assert gap(problem.solve().u, case.direct()) < 1e-7


def test_groups_by_name_and_number():
    hierarchy = oaw.MeshHierarchy(geometries.bend("L", 1.0), 1)
    assert [hierarchy.facet_group(g) for g in ("port2", " PORT2", 2)] == [2, 2, 2]
    for unknown in ("guide", 4):
        with pytest.raises(ValueError, match=r"Unknown facet group.*1 \('port1'\)"):
            hierarchy.facet_group(unknown)


@pytest.mark.parametrize(
    ("create", "cause"),
    [
        (lambda: mesh.create_unit_cube(COMM, 2, 2, 2, mesh.CellType.prism), "prism"),
        (lambda: mesh.create_unit_interval(COMM, 9), "interval.*In 1D, LinearProblem"),
        (lambda: mesh.create_unit_square(COMM, 3, 3, dtype=np.float32), "single-precision"),
        (lambda: "guide.msh", "read_hierarchy"),
    ],
)
def test_unrefinable_meshes_are_refused(create, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        oaw.MeshHierarchy(create(), 2)


@pytest.mark.parametrize(("value", "cause"), [(np.nan, "NaN"), (0.0, "degenerate")])
def test_a_fault_on_one_rank_raises_on_all(value, cause):
    domain = shuffled_mesh(2, 4)
    if COMM.rank == COMM.size - 1:
        domain.geometry.x[:, 1] = value
    with pytest.raises(ValueError, match=cause):
        oaw.MeshHierarchy(domain, 2)


@pytest.mark.parametrize(
    ("levels", "error", "cause"),
    [
        (0, ValueError, "at least 1"),
        (2.0, TypeError, "integer"),
        (25, MemoryError, "32-bit.*memory"),
        (10**6, MemoryError, "fewer levels"),
    ],
)
def test_bad_numbers_of_levels(levels, error, cause):
    with pytest.raises(error, match=cause):
        oaw.MeshHierarchy(shuffled_mesh(2, 2), levels)


def test_bad_tags():
    domain, other = shuffled_mesh(2, 2), shuffled_mesh(2, 2)
    with pytest.raises(ValueError, match="cell_tags mark facets"):
        oaw.MeshHierarchy(domain, 2, cell_tags=tags_by_position(domain, 1))
    with pytest.raises(ValueError, match="another mesh"):
        oaw.MeshHierarchy(domain, 2, facet_tags=tags_by_position(other, 1))


def test_bad_cells_leave_the_hierarchy_as_it_was():
    hierarchy = oaw.MeshHierarchy(shuffled_mesh(2, 3), 1)
    for cells, cause in [([], "No cell"), ([999] * (COMM.rank == 0), "local"), ([True], "integer")]:
        with pytest.raises((ValueError, TypeError), match=cause):
            hierarchy.refine(cells)
    assert len(hierarchy.meshes) == len(hierarchy.cell_tags) == 1
