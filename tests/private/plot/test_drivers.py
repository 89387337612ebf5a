"""Rank 0 alone looks for an OpenGL driver."""

import pytest
from dolfinx import fem

from dolfinx_oaw import plot
from dolfinx_oaw.plot import _opengl

from helpers.meshes import shuffled_mesh

pytestmark = pytest.mark.parallel


def test_without_a_driver_a_picture_is_refused_on_every_rank(folder, monkeypatch):
    monkeypatch.setattr(_opengl, "_draws", lambda **_: False)
    monkeypatch.setattr(_opengl.sys, "platform", "linux")
    _opengl.find_driver.cache_clear()
    with pytest.raises(RuntimeError, match="cannot draw"):
        plot.field(fem.Function(fem.functionspace(shuffled_mesh(2, 2), ("P", 1))), folder / "u.png")
    assert list(folder.iterdir()) == []
