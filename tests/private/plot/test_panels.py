"""The quantity and the view that a picture takes, before it is rendered."""

import numpy as np
import pytest
import pyvista
from dolfinx import fem

from dolfinx_oaw import plot
from dolfinx_oaw.plot import _figures

from helpers.fields import DOMAINS, TILTED, linear
from helpers.meshes import bent_simplices, shuffled_mesh
from helpers.settings import COMM

pytestmark = pytest.mark.parallel


@pytest.fixture
def drawn(monkeypatch):
    """The panels of a call, not rendered, with their values from all ranks."""

    def call(function, *arguments, **options):
        found = []
        with monkeypatch.context() as patch:
            patch.setattr(_figures, "draw", lambda _, panels, *__: found.extend(panels))
            function(*arguments, **options)
        pieces = [each for each in COMM.bcast(found[0].surfaces) if each is not None]
        whole = pyvista.merge([each for each in pieces if each.n_cells], merge_points=False)
        return found[0], whole.points, whole["values"]

    return call


def field(domain, shape, factor=1.0):
    u = fem.Function(fem.functionspace(domain, ("P", 1, shape)))
    u.interpolate(lambda x: factor * (linear(x.T, shape) - 1.2).T)
    return u


@pytest.mark.parametrize(
    ("shape", "options", "title", "formula"),
    [
        ((), {}, "value", lambda v: v[:, 0]),
        ((), {"part": "abs"}, "magnitude", lambda v: abs(v[:, 0])),
        ((), {"part": "imag"}, "imaginary part", lambda v: 0 * v[:, 0]),
        ((3,), {}, "magnitude", lambda v: np.linalg.norm(v, axis=1)),
        ((3,), {"component": 1}, "y component", lambda v: v[:, 1]),
        ((4,), {"component": 3}, "component 3", lambda v: v[:, 3]),
        ((3, 3), {}, "Frobenius norm", lambda v: np.linalg.norm(v, axis=1)),
        (
            (3, 3),
            {"component": 5, "part": "real"},
            "real part of the yz component",
            lambda v: v[:, 5],
        ),
    ],
)
def test_a_real_field_keeps_its_sign(drawn, shape, options, title, formula):
    panel, x, values = drawn(plot.field, field(DOMAINS["plane"](), shape), **options)
    assert panel.quantity == title
    assert values == pytest.approx(formula(linear(x, shape) - 1.2))


@pytest.mark.complex_only
def test_a_field_that_is_complex_on_one_rank_is_drawn_by_its_magnitude(drawn):
    u = field(shuffled_mesh(2, 4), ())
    u.interpolate(lambda x: -1 + 1j * (x[0] + x[1] > 1.9))
    panel, x, values = drawn(plot.field, u)
    assert panel.quantity == "magnitude"
    assert values == pytest.approx(np.where(x.sum(axis=1) > 1.9, 2**0.5, 1))


@pytest.mark.parametrize("normal", [None, "x"])
def test_a_flat_mesh_is_seen_from_the_front(drawn, normal):
    panel, *_ = drawn(plot.field, field(DOMAINS["plane"](), ()), normal=normal)
    assert TILTED @ panel.normal == pytest.approx([0, 0], abs=1e-12)


@pytest.mark.parametrize("create", [lambda: shuffled_mesh(3, 3), lambda: bent_simplices(3)])
def test_a_slice_keeps_a_jump(monkeypatch, create):
    """Each piece of it lies in one cell, and so has one value of a field that is constant there."""
    u = fem.Function(fem.functionspace(create(), ("DG", 0)))
    u.x.array[:] = np.arange(len(u.x.array))
    panels = []
    monkeypatch.setattr(_figures, "draw", lambda _, given, *__: panels.extend(given))
    plot.field(u, origin=(0.4, 0.4, 0.4))
    pieces = [each.triangulate() for each in COMM.bcast(panels[0].surfaces) if each is not None]
    corners = np.vstack([each["values"][each.regular_faces] for each in pieces])
    assert len(np.unique(corners.round(6))) > 4
    assert np.ptp(corners, axis=1).max() < 1e-9
