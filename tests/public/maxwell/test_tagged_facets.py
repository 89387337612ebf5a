"""A group with facets inside the mesh and on its boundary, which DOLFINx's versions read apart."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_oaw as oaw
from dolfinx_oaw import maxwell

from helpers.arrays import gap
from helpers.cases import wave
from helpers.meshes import shuffled_mesh
from helpers.settings import COMM
from problems.devices import Z0
from problems.versions import IS_0_10

pytestmark = pytest.mark.parallel


def planes(dim):
    """The tag 1 is at x = 0 and x = 0.25, the tag 2 at x = 0.5, and the tag 3 at x = 1."""
    domain = shuffled_mesh(dim, 4, jitter=0)
    domain.topology.create_connectivity(dim - 1, dim)
    layout = domain.topology.index_map(dim - 1)
    values = np.zeros(layout.size_local + layout.num_ghosts, np.int32)
    for place, tag in (0, 1), (0.25, 1), (0.5, 2), (1, 3):
        values[mesh.locate_entities(domain, dim - 1, lambda x, c=place: abs(x[0] - c) < 1e-9)] = tag
    facets = np.flatnonzero(values).astype(np.int32)
    tags = mesh.meshtags(domain, dim - 1, facets, values[facets])
    return oaw.MeshHierarchy(domain, 2, facet_tags=tags)


@pytest.mark.complex_only
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dim", [2, 3])
def test_a_sheet_covers_each_facet_once(dim):
    hierarchy = planes(dim)
    case = wave(hierarchy.meshes[-1])
    u = fem.Function(case.V)
    u.interpolate(lambda x: np.outer(np.eye(dim)[1], np.ones(x.shape[1])))
    for groups, area in (1, 2), (2, 1), (3, 1), ([1, 2, 3], 4):
        a = maxwell.sheet(hierarchy, case.V, groups, 1.0, Z0)
        energy = fem.form(ufl.replace(a, dict.fromkeys(a.arguments(), u)))
        assert COMM.allreduce(fem.assemble_scalar(energy)) == pytest.approx(1j * area)
    case.a += a
    assert gap(case.problem(hierarchy).solve().u, case.direct()) < 1e-7


@pytest.mark.parametrize(("tag", "is_inside"), [(1, True), (2, True), (3, False)])
def test_a_ds_of_ones_own_means_what_dolfinx_takes_it_for(tag, is_inside):
    hierarchy = planes(2)
    case = wave(hierarchy.meshes[-1], ("P", 1))
    v, u = case.a.arguments()
    case.a += ufl.inner(u, v) * ufl.ds(tag, subdomain_data=hierarchy.facet_tags[-1])
    with warnings.catch_warnings(record=True, action="always") as caught:
        solution = case.problem(hierarchy).solve()
    assert any("from one side" in str(each.message) for each in caught) == (IS_0_10 and is_inside)
    assert gap(solution.u, case.direct()) < 1e-7
