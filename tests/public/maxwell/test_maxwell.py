"""Formulations, boundaries, materials and dipoles against analytic fields."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.special import hankel2

import dolfinx_oaw as oaw
from dolfinx_oaw import maxwell

from helpers.arrays import norm
from helpers.cases import boundary_dofs
from helpers.meshes import round_mesh, shuffled_mesh
from helpers.settings import COMM
from problems import models
from problems.versions import cell_nodes

pytestmark = [pytest.mark.parallel, pytest.mark.complex_only]


def square(n, levels):
    """The unit square with the facet tags 1 (x = 0), 2 (x = 1) and 3, and the cell tag 1."""
    domain = mesh.create_unit_square(COMM, n, n)
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] > -1)
    domain.topology.create_connectivity(1, 2)
    x = mesh.compute_midpoints(domain, 1, facets)[:, 0]
    values = np.select([np.isclose(x, 0), np.isclose(x, 1)], [1, 2], 3).astype(np.int32)
    cells = mesh.locate_entities(domain, 2, lambda x: x[0] > -1)
    return oaw.MeshHierarchy(
        domain,
        levels,
        mesh.meshtags(domain, 2, cells, np.ones_like(cells)),
        mesh.meshtags(domain, 1, facets, values),
    )


@pytest.mark.parametrize("end", ["dirichlet", "neumann", "robin"])
@pytest.mark.parametrize("field", "EH")
def test_a_plane_wave_meets_each_kind_of_boundary(field, end):
    """It enters through the Robin boundary at x = 0, and is reflected as −1, +1 or 0 at x = 1."""
    hierarchy, k0, eps, mu = square(4, 3), 1.5, maxwell.lossy(2.0, 0.1), 1.3
    V = fem.functionspace(hierarchy.meshes[-1], ("N1curl", 2))
    k, alpha = k0 * np.sqrt(eps * mu), mu if field == "E" else eps
    a = maxwell.curl_curl(V, k0, eps, mu, field=field)
    a += maxwell.absorbing(hierarchy, V, [1, 2] if end == "robin" else 1, k0, eps, mu, field=field)
    ds = ufl.Measure("ds", subdomain_data=hierarchy.facet_tags[-1])
    L = fem.Constant(V.mesh, 2j * k / alpha) * ufl.conj(ufl.TestFunction(V)[1]) * ds(1)
    bc = maxwell.pec(hierarchy, V, [2, 3] if end == "dirichlet" else 3)
    u = oaw.MultiscaleProblem(a, L, hierarchy, [bc]).solve().u

    reflection = {"dirichlet": -1, "neumann": 1, "robin": 0}[end]
    exact = models.sample(
        lambda x: [0 * x[0], np.exp(-1j * k * x[0]) + reflection * np.exp(-1j * k * (2 - x[0]))],
        V.mesh,
    )
    assert models.difference(u, exact) < 2e-3


@pytest.mark.parametrize("field", "EH")
def test_a_wave_sees_its_own_entries_of_anisotropic_media(field):
    hierarchy = square(4, 3)
    V = fem.functionspace(hierarchy.meshes[-1], ("N1curl", 2))
    eps, mu = (maxwell.material(hierarchy, {1: diagonal}) for diagonal in ([9, 2, 5], [7, 3, 1.5]))
    k = np.sqrt(2 * 1.5 if field == "E" else 3 * 5)
    data = fem.Function(V)
    data.interpolate(lambda x: np.array([0 * x[0], np.exp(-1j * k * x[0])]))
    a, L = maxwell.curl_curl(V, 1.0, eps, mu, field=field), ufl.ZeroBaseForm((ufl.TestFunction(V),))
    u = oaw.MultiscaleProblem(a, L, hierarchy, [fem.dirichletbc(data, boundary_dofs(V))]).solve().u
    assert models.difference(u, data) < 2e-3


def dipole_field(x, position, p, k):
    """(1 + ∇∇/k²) p G, with G = −j/4 H₀⁽²⁾(k r)."""
    offset = x[:2] - np.reshape(position, (2, 1))
    r = np.maximum(np.linalg.norm(offset, axis=0), 1e-9)
    radial = offset * (p @ offset) / r**2
    near = hankel2(1, k * r) / (k * r) * (2 * radial - p[:, None])
    return -0.25j * (hankel2(0, k * r) * (p[:, None] - radial) + near)


def vertex_between_ranks(domain):
    """The inner vertex nearest the centre; in parallel, of those that two ranks share."""
    index_map = domain.geometry.index_map()
    x = domain.geometry.x[index_map.size_local if COMM.size > 1 else 0 :, :2]
    cells = cell_nodes(domain)[: domain.topology.index_map(2).size_local]
    x = x[np.isin(np.arange(len(x)) + len(domain.geometry.x) - len(x), cells)]
    x = np.vstack(COMM.allgather(x))
    return x[np.argmin(np.linalg.norm(x - 0.5, axis=1))]


@pytest.mark.parametrize("place", ["cell", "edge", "vertex", "ranks"])
def test_a_dipole_radiates_the_analytic_field(place):
    hierarchy, k, p = square(4, 4), 3.0, np.array([1.0, 0.5j])
    V = fem.functionspace(hierarchy.meshes[-1], ("N1curl", 2))
    position = {
        "cell": (0.513, 0.474),
        "edge": (0.5, 0.51),
        "vertex": (0.5, 0.5),
        "ranks": vertex_between_ranks(V.mesh),
    }[place]
    exact = fem.Function(V)
    exact.interpolate(lambda x: dipole_field(x, position, p, k))
    L = ufl.inner(maxwell.dipole(V, position, p), ufl.TestFunction(V)) * ufl.dx
    bcs = [fem.dirichletbc(exact, boundary_dofs(V))]
    u = oaw.MultiscaleProblem(maxwell.curl_curl(V, k), L, hierarchy, bcs).solve().u
    far = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    far.interpolate(lambda x: np.hypot(x[0] - position[0], x[1] - position[1]) > 0.2)
    assert norm(far * (u - exact)) < 5e-3 * norm(far * exact)


@pytest.mark.parametrize(("curved", "degree"), [(False, 1), (False, 3), (True, 2)])
@pytest.mark.parametrize("dim", [2, 3])
def test_dipoles_evaluate_a_field_at_their_points(dim, curved, degree):
    domain = round_mesh(dim, 2).mesh if curved else shuffled_mesh(dim, 2, jitter=0)
    V = fem.functionspace(domain, ("N1curl", degree))
    rng = np.random.default_rng(0)
    positions, moments = rng.uniform(0.1, 0.7, (3, dim)), rng.standard_normal((3, dim))
    positions[0], positions[1, :2] = 0.5, 0.7
    # A rigid rotation lies in every N1curl space on straight cells; on curved ones a constant
    # does from degree 2, up to DOLFINx's quadrature of the mass matrix.
    rotation = np.triu(np.ones((dim, dim)), 1) - np.tril(np.ones((dim, dim)), -1)
    field = fem.Function(V)
    field.interpolate(lambda x: 1 + (not curved) * rotation @ x[:dim])
    expected = np.sum(moments * (1 + (not curved) * positions @ rotation.T))
    form = fem.form(ufl.inner(maxwell.dipole(V, positions, moments), field) * ufl.dx)
    tolerance = 1e-4 if curved else 1e-11
    assert COMM.allreduce(fem.assemble_scalar(form)) == pytest.approx(expected, abs=tolerance)


def test_bad_input():
    hierarchy = square(2, 1)
    V = fem.functionspace(hierarchy.meshes[-1], ("N1curl", 1))
    for call, cause in [
        (lambda: maxwell.dipole(V, (1.01, 0.5), (0, 1)), "outside the mesh"),
        (lambda: maxwell.dipole(V, (0.5, 0.5), (0, 0, 1)), "2 components"),
        (lambda: maxwell.material(hierarchy, {"glass": 4}), "Unknown cell group"),
        (lambda: maxwell.material(hierarchy, {1: np.nan}), "NaN"),
        (lambda: maxwell.material(hierarchy, {1: np.ones((3, 3))}), "needs a 3D mesh"),
        (lambda: maxwell.curl_curl(V, 1, field="B"), "Unknown field"),
        (lambda: maxwell.curl_curl(fem.functionspace(V.mesh, ("P", 1)), 1), "N1curl"),
        (lambda: maxwell.Port(hierarchy, V, 3, 1.0), "not one straight segment"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()
