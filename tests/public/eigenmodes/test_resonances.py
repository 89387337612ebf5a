"""A device's resonances, against the formulas of cavities."""

import numpy as np
import pytest
from dolfinx import mesh
from scipy.constants import epsilon_0, mu_0, speed_of_light
from scipy.optimize import newton

import dolfinx_oaw as oaw
from dolfinx_oaw import maxwell

from helpers.arrays import norm
from problems.cells import BOTTOM, SIDES, TOP, box, box_modes

pytestmark = [
    pytest.mark.parallel,
    pytest.mark.complex_only,
    pytest.mark.filterwarnings("error::UserWarning"),
]
HERTZ = speed_of_light / (2 * np.pi)
SIZES = (1.0, 0.6)


def rectangle(medium=None):
    return box(SIZES, (5, 3), 2, medium)


def complex_frequencies(found):
    return found.frequencies * (1 + 0.5j / found.quality)


def test_a_lossy_filling_gives_its_q_and_an_empty_cavity_none():
    exact = HERTZ * np.sqrt(box_modes(SIZES, 7))
    empty = maxwell.Device(rectangle(), degree=3)
    found = empty.resonances(3)
    assert found.frequencies == pytest.approx(exact[:3], rel=1e-6)
    assert np.isinf(found.quality).all()
    assert norm(found.fields[1]) == pytest.approx(1)
    assert found.levels[0].values == pytest.approx(exact[:3], rel=1e-4)
    assert repr(found).splitlines()[2].split() == ["0", "1.498962e+08", "inf"]
    # The second is the nearer in frequency, and the first in its square.
    assert empty.resonances(1, (exact[0] + exact[1]) / 2 * 1.01).frequencies == pytest.approx(
        exact[1]
    )
    assert empty.resonances(2, exact[5]).frequencies == pytest.approx(exact[5:7], rel=1e-5)
    with pytest.raises(ValueError, match="at least one port"):
        empty.s_matrix(1e8)

    eps = 2.08 * (1 - 4e-4j)
    found = maxwell.Device(rectangle(), [], eps_r={1: eps}, degree=3).resonances(3, near=1e7)
    assert complex_frequencies(found) == pytest.approx(exact[:3] / np.sqrt(eps), rel=1e-6)
    assert found.quality == pytest.approx(2500, rel=1e-6)


def test_copper_walls_give_the_q_of_their_surface_resistance():
    a, b, d = sizes = (0.04, 0.02, 0.05)
    walls = dict.fromkeys((BOTTOM, TOP, SIDES), maxwell.skin_impedance(5.8e7))
    found = maxwell.Device(box(sizes, (3, 1, 4)), sheets=walls, degree=3).resonances(2, near=3e9)
    k = np.sqrt(box_modes(sizes, 2))
    for mode, (f, Q) in enumerate(zip(found.frequencies, found.quality, strict=True), 1):
        # The stored energy of TE101 and TE102, over the loss of their currents in the walls.
        Rs, terms = (
            np.sqrt(np.pi * f * mu_0 / 5.8e7),
            mode**2 * a**3 * (2 * b + d) + d**3 * (2 * b + a),
        )
        expected = (
            (k[mode - 1] * a * d) ** 3 * b * mu_0 * speed_of_light / (2 * np.pi**2 * Rs * terms)
        )
        assert (f, Q) == (
            pytest.approx(HERTZ * k[mode - 1], rel=1e-3),
            pytest.approx(expected, rel=3e-3),
        )


@pytest.mark.parametrize(
    "eps",
    [
        lambda f: 1 - 2e-3j / (2 * np.pi * f * epsilon_0),
        lambda f: (1 - (1.2e8 / f) ** 2) * (1 - 1e-3j),
        lambda f: 2 + 3 / (1 + 0.01j * f / 8e8 - (f / 5e8) ** 2),
    ],
    ids=["conductor", "plasma", "Lorentz"],
)
def test_a_dispersive_filling_is_iterated_on(eps):
    k = np.sqrt(box_modes(SIZES, 4))
    exact = [
        newton(lambda f, k=each: f**2 * eps(f) - (HERTZ * k) ** 2, HERTZ * each / 2 + 0j)
        for each in k
    ]
    exact = np.abs(np.real(exact)) + 1j * np.imag(exact)
    found = maxwell.Device(rectangle(), eps_r={1: eps}, degree=3).resonances(4, 0.9 * exact[0].real)
    assert found.frequencies == pytest.approx(exact.real, rel=1e-5)
    assert found.quality == pytest.approx(exact.real / (2 * exact.imag), rel=1e-4)


@pytest.mark.parametrize("end", ["absorbing", "pml"])
def test_a_slab_on_metal_radiates_as_a_fabry_perot_does(end):
    hierarchy = box((0.05, 2.0), (1, 20), 2, lambda x: 1 + (x[1] > 0.5) + (x[1] > 1))
    options = {"absorbing": TOP} if end == "absorbing" else {"pml": 3}
    cell = oaw.Periodic([(0.05, 0)])
    device = maxwell.Device(hierarchy, eps_r={1: 25}, periodic=cell, degree=3, **options)
    exact = HERTZ * (np.pi * np.array([2.5, 3.5]) + 1j * np.arctanh(1 / 5)) / 2.5
    found = device.resonances(2 if end == "absorbing" else 6, near=exact.real.mean())
    nearest = np.abs(complex_frequencies(found)[:, None] / exact - 1).min(axis=0)
    assert nearest.max() < (1e-5 if end == "absorbing" else 1e-3)
    with pytest.raises(ValueError, match=r"(absorbing boundaries|a PML) needs near="):
        device.resonances(1)


def test_a_lumped_port_loads_a_line_as_its_resistor():
    hierarchy = box((0.02, 1.0), (1, 10), 2)
    port = maxwell.LumpedPort({TOP: (1, 0, 0)}, impedance=0.02 * 376.730313 * 10)
    found = maxwell.Device(hierarchy, [port], degree=3).resonances(1, near=2.2e8)
    assert complex_frequencies(found) == pytest.approx(HERTZ * (1.5 * np.pi + 1j * np.arctanh(0.1)))


def test_a_device_follows_its_wavevector():
    cell = oaw.Periodic([(1, 0)], (0.5, 0))
    device = maxwell.Device(rectangle(), periodic=cell, degree=3)
    for k in (0.5, 2.0):
        cell.wavevector[0] = k
        assert device.resonances(1).frequencies == pytest.approx(HERTZ * k)


def test_a_foil_is_refused_by_name():
    domain = rectangle().meshes[0]
    strip = np.sort(mesh.locate_entities(domain, 1, lambda x: np.isclose(x[0], 0.4)))
    tags = mesh.meshtags(domain, 1, strip, np.ones(len(strip), np.int32))
    hierarchy, foil = (
        oaw.MeshHierarchy(domain, 1, facet_tags=tags),
        {1: maxwell.skin_impedance(6e7, thickness=1e-5, sides=2)},
    )
    with pytest.raises(
        ValueError, match="A resonance cannot have a sheet of skin_impedance inside"
    ):
        maxwell.Device(hierarchy, sheets=foil).resonances(1, 1e8)
    with pytest.raises(ValueError, match="A periodic cell cannot have a sheet of skin_impedance"):
        maxwell.Device(hierarchy, sheets=foil, periodic=oaw.Periodic([(1, 0)]))


def test_a_periodic_face_is_no_wall_in_any_group():
    cell = oaw.Periodic([(1, 0)], (0.5, 0))
    device = maxwell.Device(rectangle(), pec=[BOTTOM, TOP, SIDES], periodic=cell, degree=3)
    assert device.resonances(1).frequencies == pytest.approx(HERTZ * 0.5)
    for role in {"absorbing": SIDES}, {"sheets": {SIDES: 50}}:
        with pytest.raises(ValueError, match="sheet 3 lies on a periodic face"):
            maxwell.Device(rectangle(), periodic=cell, **role)
