"""Our own assembly, against DOLFINx's quadrature."""

import basix
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from helpers import COMPLEX, full_matrix, shuffled_boxes, shuffled_mesh, sparse
from ufl import curl, dx, inner

import dolfinx_oaw as oaw
from dolfinx_oaw._hierarchy.cells import vertex_weights
from dolfinx_oaw._hierarchy.refinement import _with_geometry as with_geometry
from dolfinx_oaw._hierarchy.refinement import cell_corners
from dolfinx_oaw._hierarchy.shapes import flatness

pytestmark = pytest.mark.parallel


def random_medium(domain, shape):
    medium = fem.Function(fem.functionspace(domain, ("DG", 0, shape)))
    real, imaginary = np.random.default_rng(domain.comm.rank).random((2, len(medium.x.array)))
    medium.x.array[:] = real + 1j * imaginary if COMPLEX else real
    medium.x.scatter_forward()
    return medium


def forms(V):
    """One that the tables take whole, and one with all that they must leave to DOLFINx."""
    domain, dim = V.mesh, V.mesh.topology.dim
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    cells = mesh.locate_entities(domain, dim, lambda x: x[0] < 0.7)
    left = ufl.Measure("dx", subdomain_data=mesh.meshtags(domain, dim, cells, 7), domain=domain)
    eps, nu = random_medium(domain, (dim, dim)), random_medium(domain, (3, 3) if dim == 3 else None)
    chiral = inner(curl(u), v if dim == 3 else v[0]) * fem.Constant(domain, default_scalar_type(2))
    constant = (inner(nu * curl(u), curl(v)) + chiral) * left + inner(eps * u, v) * left(7)
    varying = x[0] * inner(u, v) * left + inner(u, v) * ufl.ds + inner(u.dx(0), v) * left(7)
    return constant, inner(u, v) * left(7) + varying + inner(u, v) * left(degree=1)


@pytest.mark.parametrize("ghosted", [False, True])
@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 2), (2, 3), (3, 1), (3, 2), (3, 3)])
def test_the_matrix_is_that_of_dolfinx(dim, degree, ghosted):
    V = fem.functionspace(shuffled_mesh(dim, 8 - 2 * dim, ghosted=ghosted), ("N1curl", degree))
    for a in forms(V):
        problem = oaw.MultiscaleProblem(a, ufl.conj(ufl.TestFunction(V)[0]) * dx, num_levels=1)
        expected = full_matrix(a)
        assert abs(sparse(problem.operators.A(0)) - expected).max() < 1e-13 * abs(expected).max()


def bent_simplices(dim, beyond=-1):
    straight = shuffled_mesh(dim, 2)
    basis = basix.create_element(basix.ElementFamily.P, straight.basix_cell(), 2)
    x = vertex_weights(basis.cell_type, basis.points) @ cell_corners(straight)
    bend = 0.05 * np.sin(4 * x[..., [1, 2, 0]]) * (x[..., :1] > beyond)
    return with_geometry(straight, basis, x + bend)


@pytest.mark.long
@pytest.mark.parametrize(
    ("create", "degree"),
    [
        (lambda: shuffled_boxes(2, 3), 3),
        (lambda: shuffled_boxes(2, 3, order=2), 1),
        (lambda: shuffled_boxes(3, 2), 1),
        (lambda: bent_simplices(2), 2),
        (lambda: bent_simplices(3), 1),
        (lambda: bent_simplices(2, beyond=0.9), 2),
        (lambda: bent_simplices(3, beyond=0.9), 1),
    ],
)
def test_cells_that_are_not_affine_take_the_forms_own_rule(create, degree):
    V = fem.functionspace(create(), ("N1curl", degree))
    constant, _ = forms(V)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    cells = constant.integrals()[0].subdomain_data()
    others = inner(u, v) * dx(degree=1, subdomain_data=cells) + inner(u, v) * ufl.ds
    varying = ufl.SpatialCoordinate(V.mesh)[0] * inner(u, v) * dx(degree=3, subdomain_data=cells)
    a = constant + others + varying
    problem = oaw.MultiscaleProblem(a, ufl.conj(v[0]) * dx, num_levels=1)
    expected = full_matrix(a)
    assert abs(sparse(problem.operators.A(0)) - expected).max() < 1e-12 * abs(expected).max()


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("squeeze", [1, 1e-3, 1e-11])
def test_flatness_is_the_ratio_of_singular_values(dim, squeeze):
    domain = shuffled_mesh(dim, 3, ghosted=False)
    domain.geometry.x[:, 0] *= squeeze
    corners = domain.geometry.x[domain.geometry.dofmaps[0]]
    axes = np.linalg.svd(corners - corners.mean(axis=1, keepdims=True), compute_uv=False)
    assert np.allclose(flatness(domain), axes[:, dim - 1] / axes[:, 0], rtol=2e-3, atol=0)
