"""P and R against DOLFINx's own interpolation and gradient."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, la
from dolfinx.fem.petsc import discrete_gradient
from hypothesis import given
from hypothesis import strategies as st

import dolfinx_oaw as oaw

from helpers.arrays import free_mask, full_matrix, gather, owned, sparse
from helpers.cases import boundary_dofs
from helpers.checks import check_transfers, create_spaces
from helpers.meshes import mixed_hierarchy, shuffled_mesh

pytestmark = pytest.mark.parallel
FAMILIES = ["N1curl", "RT", "P", "vector", "N2curl", "BDM"]


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("dim", [2, 3])
def test_prolongation_is_exact_and_interpolation_inverts_it(dim, family, degree):
    spaces = create_spaces(mixed_hierarchy(dim, 5 - dim), family, degree)
    for j in range(2):
        check_transfers(spaces, j, j)


@given(
    seed=st.integers(0, 10**6),
    family=st.sampled_from(FAMILIES),
    degree=st.integers(1, 3),
    dim=st.integers(2, 3),
    ghosted=st.booleans(),
)
def test_transfers_on_random_refinements(seed, family, degree, dim, ghosted):
    hierarchy = oaw.MeshHierarchy(shuffled_mesh(dim, 5 - dim, seed, ghosted), 1)
    count = hierarchy.meshes[0].topology.index_map(dim).size_local
    hierarchy.refine(np.random.default_rng(seed).permutation(count)[:2])
    check_transfers(create_spaces(hierarchy, family, degree), 0, seed)


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("dim", [2, 3])
def test_transfers_commute_with_the_gradient(dim, degree):
    hierarchy = mixed_hierarchy(dim, 5 - dim)
    edges, nodes = (create_spaces(hierarchy, family, degree) for family in ("N1curl", "P"))
    G = [discrete_gradient(Q, V) for Q, V in zip(nodes, edges, strict=True)]
    for matrix in G:
        matrix.assemble()
    G = [sparse(matrix) for matrix in G]
    for j in range(2):
        P, R = (
            [sparse(f(s, j)) for s in (edges, nodes)]
            for f in (oaw.SpaceHierarchy.prolongation, oaw.SpaceHierarchy.interpolation)
        )
        assert abs(P[0] @ G[j] - G[j + 1] @ P[1]).max() < 1e-11
        assert abs(R[0] @ G[j + 1] - G[j] @ R[1]).max() < 1e-11


def test_refinement_matrix_is_the_local_gram_construction():
    """Eq. 22–25, with the mixed inner products from a pointwise evaluation of the coarse basis."""
    hierarchy = oaw.MeshHierarchy(shuffled_mesh(2, 3), 2)
    spaces = create_spaces(hierarchy, "N1curl", 1)
    V, fine_mesh = spaces[1], hierarchy.meshes[1]
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    gram = full_matrix(ufl.inner(u, v) * ufl.dx).toarray()
    sampled = fem.Function(
        fem.functionspace(fine_mesh, basix.ufl.quadrature_element("triangle", (2,), degree=2))
    )
    moments = fem.form(ufl.inner(sampled, v) * ufl.dx)
    square = ufl.inner(sampled, sampled)
    support = fem.form(square / (square + 1e-20) * ufl.inner(u, v) * ufl.dx)
    cells = np.arange(fine_mesh.topology.index_map(2).size_local, dtype=np.int32)
    points = fem.create_interpolation_data(sampled.function_space, spaces[0], cells)
    C = sparse(spaces.refinement_matrix(0)).toarray()
    phi, sizes = fem.Function(spaces[0]), set()
    for edge in range(len(C)):
        owned(phi)[:] = np.arange(*spaces[0].dofmap.index_map.local_range) == edge
        phi.x.scatter_forward()
        sampled.interpolate_nonmatching(phi, cells, points)
        b = fem.assemble_vector(moments)
        b.scatter_reverse(la.InsertMode.add)
        inner_products = gather(b.array[: V.dofmap.index_map.size_local])
        local = np.flatnonzero(abs(full_matrix(support).diagonal()) > 0)
        expected = np.zeros_like(inner_products)
        expected[local] = np.linalg.solve(gram[np.ix_(local, local)], inner_products[local])
        assert np.allclose(C[edge], expected, atol=1e-12)
        sizes.add(len(local))
    assert sizes == {9, 16}  # the paper's γ


def test_conditions_reach_every_level():
    hierarchy = mixed_hierarchy(2, 3)
    V = fem.functionspace(hierarchy.meshes[-1], ("P", 2, (2,)))

    def left(x):
        return np.isclose(x[0], 0)

    zero = fem.Constant(V.mesh, default_scalar_type(0))
    bc = fem.dirichletbc(zero, boundary_dofs(V.sub(1), left), V.sub(1))
    spaces = oaw.SpaceHierarchy(hierarchy, V, [bc])
    for j, W in enumerate(spaces):
        marks = fem.Function(W)
        marks.x.array[boundary_dofs(W.sub(1), left)] = 1
        assert np.array_equal(free_mask(spaces, j), gather(marks) == 0)
