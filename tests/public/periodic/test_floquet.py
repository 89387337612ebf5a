"""Floquet ports, against Fresnel's coefficients and the balance of power."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from scipy.constants import speed_of_light

import dolfinx_oaw as oaw
from dolfinx_oaw import maxwell
from dolfinx_oaw.maxwell import FloquetPort

from helpers.arrays import norm
from problems.cells import BOTTOM, TOP, box, fresnel

pytestmark = [
    pytest.mark.parallel,
    pytest.mark.complex_only,
    pytest.mark.filterwarnings("error::UserWarning"),
]
# That of a wavelength of 1 m.
F = speed_of_light
SIZES = (0.2, 0.15, 0.6)
CELL = oaw.Periodic(np.diag(SIZES)[:2])
LINE = oaw.Periodic([(1.6, 0)])
ENDS = [FloquetPort(end, kind) for end in (BOTTOM, TOP) for kind in ("TE", "TM")]


def slab(num_levels):
    return box(SIZES, (1, 1, 3), num_levels, lambda x: 1 + x[2] // 0.2)


def grating(num_levels=1):
    def medium(x):
        return np.where(x[1] < 0.4, 3, 1 + ((x[1] < 0.8) & (x[0] < 1.4 - x[1])))

    return box((1.6, 1.2), (8, 6), num_levels, medium)


def orders(*numbers):
    return [FloquetPort(end, "TM", m) for end in (TOP, BOTTOM) for m in numbers]


@pytest.mark.parametrize("eps", [(1, 3, 1), (1.5, 2 - 0.5j, 1.2 - 0.1j)])
def test_a_slab_has_fresnels_coefficients_in_both_polarisations(eps):
    errors = []
    for num_levels in (2, 3):
        options = {"eps_r": dict(enumerate(eps, 1)), "degree": 2, "incidence": (0.7, 0.4)}
        S = maxwell.Device(slab(num_levels), ENDS, periodic=CELL, **options).s_matrix(0.8 * F)
        expected = np.zeros((4, 2), complex)
        for k, kind in enumerate(("TE", "TM")):
            expected[k::2, k] = fresnel(1.6 * np.pi, 0.7, kind, eps, [0.2] * 3)
        errors.append(np.abs(S[:, :2] - expected).max())
    # The rate is at least h⁴.
    assert errors[1] < min(5e-5, errors[0] / 15)


def test_the_field_of_an_empty_cell_is_the_incident_wave():
    device = maxwell.Device(slab(2), ENDS, periodic=CELL, degree=2, incidence=(0.5, 2.0))
    u = device.solve(0.5 * F).u
    k = np.pi * np.array([np.sin(0.5) * np.cos(2), np.sin(0.5) * np.sin(2), np.cos(0.5)])
    phase = ufl.exp(-1j * ufl.dot(ufl.as_vector(k), ufl.SpatialCoordinate(u.function_space.mesh)))
    wave = ufl.as_vector([-np.sin(2), np.cos(2), 0]) * phase / np.sqrt(0.2 * 0.15)
    assert norm(u - wave) < 1e-2 * norm(u)
    assert "Floquet, TM of order (0, 0)" in repr(device)


def test_a_cell_that_would_resonate_between_its_ports_is_transparent():
    device = maxwell.Device(box(SIZES, (1, 1, 12), 1), ENDS[::2], periodic=CELL, degree=3)
    assert np.abs(device.s_matrix(F / 1.2) + 1 - np.eye(2)).max() < 1e-6
    assert norm(device.solve(F / 1.2).u) == pytest.approx(np.sqrt(0.6), rel=1e-5)


def test_the_orders_of_a_lossless_grating_sum_to_one():
    options = {"eps_r": {2: 4.0, 3: 2.0}, "periodic": LINE, "degree": 2, "incidence": (0.3, 0)}
    device = maxwell.Device(grating(2), orders(0, -1, 1, -2, 2), **options)
    frequencies = F * np.array([0.3, 0.55, 0.7, 0.9, 1.0])
    network = device.s_parameters(frequencies, progress=False)
    assert np.abs((network.s_mag**2).sum(axis=1) - 1).max() < 1e-6
    sines = np.sin(0.3) + np.outer(F / frequencies, [0, -1, 1, -2, 2]) / 1.6
    assert np.array_equal(network.s_mag[:, :, 0] > 0, np.hstack([sines**2 < 1, sines**2 < 2]))
    assert network.port_names[1] == "2:TM(-1,0)"

    # Orders that are not listed leave all the same.
    few = maxwell.Device(grating(2), orders(0), **options)
    S, losses = few.s_matrix(F), few.losses(F)
    assert np.abs(S - network.s[-1][::5, ::5]).max() < 1e-7
    assert losses["1:others"] == pytest.approx((network.s_mag[-1, 6:, 0] ** 2).sum(), abs=1e-6)
    assert losses["1:others"] > 0.1
    assert abs(losses.missing) < 1e-6
    with pytest.raises(ValueError, match=r"2:TM\(2,0\)' does not propagate"):
        device.solve(F, port=4)


def test_a_grating_is_reciprocal_between_opposite_angles():
    options = {"eps_r": {2: 4 - 1j, 3: 2.0}, "periodic": LINE, "degree": 2}
    there, back = (
        maxwell.Device(grating(2), orders(0, sign), incidence=(-sign * 0.3, 0), **options).s_matrix(
            0.7 * F
        )
        for sign in (-1, 1)
    )
    assert np.abs(there - there.T).max() > 0.01
    assert np.abs(there - back.T).max() < 1e-6


def test_a_crossed_grating_keeps_its_power_at_a_wood_anomaly_too():
    def medium(x):
        return 1 + ((x[0] < 0.6) & (x[1] < 0.3) & (abs(x[2] - 0.45) < 0.15))

    hierarchy, cell = (
        box((0.9, 0.6, 0.9), (3, 2, 3), 1, medium),
        oaw.Periodic([(0.9, 0, 0), (0, 0.6, 0)]),
    )
    ports = [
        FloquetPort(e, k, (m, 0)) for m in (0, -1) for e in (BOTTOM, TOP) for k in ("TE", "TM")
    ]
    device = maxwell.Device(
        hierarchy, ports, eps_r={2: 2}, periodic=cell, degree=3, incidence=(0.6, 0)
    )
    for frequency in (F / 0.9 / (1 + np.sin(0.6)), 0.8 * F):
        powers = np.abs(device.s_matrix(frequency)) ** 2
        assert np.abs(powers.sum(axis=0) - 1).max() < 1e-6
    assert powers[4:, 0].sum() > 1e-3


def test_a_resistive_sheet_before_a_wall_absorbs_as_a_line_does():
    options = {"periodic": CELL, "degree": 2, "incidence": (0.6, 0), "sheets": {TOP: 200}}
    S = maxwell.Device(slab(2), ENDS[:2], **options).s_matrix(0.5 * F)
    Z = 376.730313 * np.cos(0.6) ** np.array([-1, 1])
    assert (
        np.abs(S - np.diag((200 - Z) / (200 + Z) * np.exp(-1.2j * np.pi * np.cos(0.6)))).max()
        < 1e-3
    )


def test_a_lumped_port_in_an_array_launches_a_wave_each_way():
    domain = grating().meshes[0]
    strip = np.sort(mesh.locate_entities(domain, 1, lambda x: np.isclose(x[1], 0.6)))
    ends = [
        np.sort(mesh.locate_entities(domain, 1, lambda x, y=y: np.isclose(x[1], y)))
        for y in (0, 1.2)
    ]
    facets, values = (
        np.concatenate([*ends, strip]),
        np.repeat([1, 2, 3], [*map(len, (*ends, strip))]),
    )
    tags = mesh.meshtags(
        domain, 1, facets[np.argsort(facets)], values[np.argsort(facets)].astype(np.int32)
    )
    ports = [maxwell.LumpedPort({3: "+x"}, 1.6 * 376.730313), *orders(0)]
    S = maxwell.Device(
        oaw.MeshHierarchy(domain, 1, facet_tags=tags), ports, periodic=LINE, degree=3
    ).s_matrix(0.2 * F)
    # Three equal lines in parallel.
    assert np.abs(S) == pytest.approx((2 - np.eye(3)) / 3, abs=1e-4)


def test_a_periodic_device_is_refined_and_estimated():
    options = {"eps_r": {2: 4.0}, "periodic": LINE, "incidence": (0.3, 0)}
    device = maxwell.Device(grating(2), orders(0), **options).refined(
        0.4 * F, tolerance=0, max_dofs=1200, progress=False
    )
    assert len(device.hierarchy) > 2
    estimate = device.estimate([0.4 * F], progress=False)
    exact = maxwell.Device(grating(3), orders(0), degree=2, **options).s_matrix(0.4 * F)
    assert 0.5 < estimate.errors.max() / np.abs(estimate.network.s[0] - exact).max() < 3


def test_ports_that_do_not_fit_the_cell_are_refused_on_every_rank():
    flat, solid = grating(), slab(1)
    for hierarchy, ports, options, message in (
        (flat, orders(0), {}, "needs a device with periodic="),
        (flat, ENDS, {"periodic": LINE}, "polarization='TM'"),
        (flat, orders(0, 0), {"periodic": LINE}, "listed twice"),
        (flat, [TOP], {"periodic": LINE}, "reaches a periodic face. Use a FloquetPort"),
        (flat, [], {"periodic": LINE, "incidence": (0, 0)}, "the device has none"),
        (flat, orders(0), {"periodic": LINE, "incidence": (30, 0)}, "in radians"),
        (flat, orders(0), {"periodic": LINE, "incidence": (0.1, 1)}, "φ must be 0 or π"),
        (
            flat,
            orders(0),
            {"periodic": oaw.Periodic([(1.6, 0)], (1, 0)), "incidence": (0, 0)},
            "sets the wavevector",
        ),
        (
            solid,
            ENDS,
            {"periodic": oaw.Periodic(np.diag(SIZES))},
            "needs a cell with 2 translations",
        ),
        (solid, [FloquetPort(3)], {"periodic": CELL}, "is not flat along the translations"),
    ):
        with pytest.raises(ValueError, match=message):
            maxwell.Device(hierarchy, ports, **options)
    device = maxwell.Device(flat, orders(0), eps_r={3: np.diag([1, 2, 3])}, periodic=LINE)
    for call, message in (
        (device.s_matrix, "one isotropic medium"),
        (device.far_field, "no far field"),
        (device.mode, "no mode to compute"),
        (lambda f: device.resonances(1, f), r"port '2:TM\(0,0\)' has a mode whose admittance"),
        (lambda _: FloquetPort(1, "s"), "'TE' or 'TM'"),
        (lambda _: FloquetPort(1, order=(1, 2, 3)), "two integers"),
    ):
        with pytest.raises(ValueError, match=message):
            call(0.1 * F)
