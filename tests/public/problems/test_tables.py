"""What objects show of themselves, in `print` and in a notebook."""

import re

import numpy as np
import pytest
import skrf
from dolfinx import fem, mesh

import dolfinx_oaw as oaw
from dolfinx_oaw import maxwell

from helpers.cases import boundary_dofs, wave
from helpers.meshes import shuffled_mesh
from helpers.mixed import mixed_space
from helpers.settings import COMM
from problems import devices
from problems.devices import hertz

pytestmark = pytest.mark.parallel


def shown(thing):
    """The cells of each line. Only rank 0 asks, which would hang if that were collective."""
    text = COMM.bcast(repr(thing) if COMM.rank == 0 else None)
    assert text == str(thing)
    assert text.isascii()
    return [re.split(r"\s{2,}", line.strip()) for line in text.splitlines()]


def test_a_hierarchy_and_its_spaces():
    hierarchy = oaw.MeshHierarchy(mesh.create_unit_square(COMM, 16, 16), 2)
    assert shown(hierarchy) == [
        ["2 meshes of triangle cells in 2D, of order 1"],
        ["level", "cells", "vertices"],
        ["0", "512", "289"],
        ["1", "2,048", "1,089"],
    ]
    V = fem.functionspace(hierarchy.meshes[-1], ("P", 1))
    bc = fem.dirichletbc(fem.Function(V), boundary_dofs(V))
    assert shown(oaw.SpaceHierarchy(hierarchy, V, [bc])) == [
        ["2 spaces of Lagrange elements"],
        ["level", "dofs", "free dofs", "kind"],
        ["0", "289", "225", "mesh 0"],
        ["1", "1,089", "961", "mesh 1"],
    ]
    W = mixed_space(V.mesh, ("N1curl", 1), ("P", 1))
    assert shown(oaw.SpaceHierarchy(hierarchy, W))[0] == [
        "2 spaces of N1curl and Lagrange elements"
    ]


def test_coarsened_spaces():
    spaces = wave(shuffled_mesh(2, 16), ("N1curl", 2)).problem(None, num_levels=3).spaces
    rows = shown(spaces)[2:]
    assert [row[3] for row in rows] == ["coarsening 1", "degree 1", "degree 2"]
    assert [row[1] for row in rows] == [f"{V.dofmap.index_map.size_global:,}" for V in spaces]


def test_of_many_groups_only_the_first_are_named():
    domain = mesh.create_unit_square(COMM, 4, 4)
    layout = domain.topology.index_map(2)
    cells = np.arange(layout.size_local, dtype=np.int32)
    tags = mesh.meshtags(domain, 2, cells, cells + layout.local_range[0])
    (line,) = shown(oaw.MeshHierarchy(domain, 1, tags))[-1]
    assert line == f"cell groups: {', '.join(map(str, range(12)))} and 20 more"


@pytest.mark.parametrize("method", ["flat", "sparse"])
def test_a_reduced_model(method):
    hierarchy = oaw.MeshHierarchy(mesh.create_unit_square(COMM, 3, 3), 2)
    case = wave(hierarchy.meshes[-1], ("P", 1))
    model = case.problem(hierarchy, scheme="interpolation", method=method).reduce()
    lines = shown(model)
    entries = int(model.matrix.getInfo()["nz_used"])
    # On 6 by 7 vertices, each is joined to itself, and each edge counts twice.
    assert lines[2][:3] == ["fine", "42", str(42 + 2 * (5 * 7 + 6 * 6 + 5 * 6))]
    assert lines[3] == ["reduced", "12", str(entries), f"{entries / 12:.1f}"]
    assert len(lines) == 4 if method == "flat" else f"{model.dropping:.2%}" in lines[4][0]


@pytest.mark.complex_only
def test_a_device():
    hierarchy = devices.plates(0.25, cuts=(0, 0.5, 1), joints=True)
    assert "('joint 1')" in shown(hierarchy)[-1][0]
    device = maxwell.Device(
        hierarchy,
        ["in", maxwell.LumpedPort({"out": "y"}, 75)],
        pec="PLATES",
        sheets={"joint 1": 50 + 2j},
        eps_r={"part 0": maxwell.lossy(2, 0.01), "part 1": lambda f: 3},
        mu_r={"part 1": (1, 1, 2)},
    )
    edges = hierarchy.meshes[0].topology.index_map(1).size_global
    assert shown(device) == [
        [f"Device on 1 mesh, with {edges} dofs of degree 1"],
        ["role", "groups", "value"],
        ["port 0", "in", "wave, mode 0"],
        ["port 1", "out", "lumped, 75 ohms"],
        ["eps_r", "part 0", "2-0.02j"],
        ["eps_r", "part 1", "depends on the frequency"],
        ["mu_r", "part 1", "anisotropic"],
        ["sheet", "joint 1", "50+2j ohms per square"],
        ["metal", "plates"],
        ["magnetic wall", "all other boundaries"],
    ]


@pytest.mark.complex_only
def test_modes():
    """Between plates, the first is a plane wave, and the second has β² = k² − π²."""
    ports, eps = [maxwell.WavePort("in", k) for k in (0, 1)], maxwell.lossy(4, 0.1)
    device = maxwell.Device(devices.plates(0.1), ports, eps_r={"part 0": eps}, degree=2)
    for port, title in enumerate(["Mode that propagates", "Mode below its cut-off"]):
        first, _, *rows = shown(device.mode(hertz(1.0), port))
        beta, values = np.sqrt(eps - (port * np.pi) ** 2), {row[0]: complex(row[1]) for row in rows}
        decibels = -20 * np.log10(abs(np.exp(-1j * beta)))
        expected = {"beta": beta, "eps_eff": beta**2, "attenuation": decibels}
        assert first == [title]
        assert values == pytest.approx(
            expected | ({} if port else {"wavelength": 2 * np.pi / beta.real}), rel=1e-3
        )


@pytest.mark.parametrize("size", [1, 2, 12])
def test_an_estimate(size):
    rng, frequency = np.random.default_rng(size), skrf.Frequency(1, 5, 5, "GHz")
    network = skrf.Network(frequency=frequency, s=rng.random((5, size, size)) + 0j)
    errors = 1e-3 * rng.random(network.s.shape)
    errors[3, -1, 0] = 0.02
    lines = shown(maxwell.Estimate(network, errors, [network] * 3))
    assert lines[0] == ["Estimate from 3 levels, at 5 frequencies: 1e+09 to 5e+09 Hz"]
    name = "S12,1" if size == 12 else f"S{size}1"
    assert [name, "2.0e-02", "4e+09", f"{network.s_mag[3, -1, 0]:.4f}"] in lines
    assert len(lines) == min(2 + size**2, 12)
