"""Thin layers of high contrast on coarsened levels."""

from mpi4py import MPI

import numpy as np
import pytest

from helpers.arrays import norm
from helpers.layers import CELLS, coarse_error, grid, layered, problem, shell
from helpers.settings import COMM
from problems.versions import cell_nodes

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize(
    ("cell", "n", "kind", "cells", "contrast", "most"),
    [
        (CELLS.triangle, 64, "P1", 1, 1e-2, 0.05),
        (CELLS.triangle, 64, "P1", 3, 1e-6, 0.1),
        (CELLS.triangle, 64, "P1", 1, 1e6, 0.15),
        (CELLS.triangle, 48, "P2", 1, 1e-4, 0.05),
        (CELLS.triangle, 48, "vector", 1, 1e-4, 0.05),
        (CELLS.triangle, 48, "mass", 1, 1e-4, 0.05),
        (CELLS.triangle, 48, "curl", 1, 1e-4, 0.4),
        (CELLS.quadrilateral, 64, "P1", 1, 1e-3, 0.05),
        (CELLS.tetrahedron, 16, "P1", 1, 1e-3, 0.05),
        (CELLS.tetrahedron, 16, "mass", 1, 1e-3, 0.1),
    ],
    ids=lambda value: getattr(value, "name", str(value)),
)
def test_the_coarse_part_keeps_a_closed_layer(cell, n, kind, cells, contrast, most):
    assert coarse_error(layered(grid(cell, n), kind, shell(n, cells), contrast)) < most


def test_the_flux_in_a_curved_layer_is_spread_along_it():
    domain = grid(CELLS.triangle, 64)
    x = domain.geometry.x
    layer = shell(64, 1)(x[cell_nodes(domain)].mean(axis=1).T)
    # The squares around the centre become circles.
    x *= (abs(x).max(axis=1) / np.maximum(np.linalg.norm(x, axis=1), 1e-9))[:, None]
    case = problem(domain, "curl", lambda x: np.where(layer[: x.shape[1]], 1e-4, 1.0))
    assert coarse_error(case) < 0.35


@pytest.mark.parametrize(("cells", "contrast", "most"), [(1, 1e-4, 0.15), (3, 1e-6, 0.5)])
def test_the_coarse_part_keeps_an_open_layer_with_a_source_inside(cells, contrast, most):
    def plate(x):
        return (abs(x[0] - 0.25 - cells / 64) < cells / 64) & (abs(x[1]) < 0.75)

    case = layered(grid(CELLS.triangle, 64), "P1", plate, contrast, source=lambda x: 1 + x[0])
    assert coarse_error(case) < most


def test_a_layer_that_appears_later_renews_the_levels():
    case = layered(grid(CELLS.triangle, 48), "P1", shell(48, 1), 1.0)
    multiscale = case.problem(None)
    multiscale.solve()
    case.a.coefficients()[0].interpolate(lambda x: np.where(shell(48, 1)(x), 1e-4, 1.0))
    assert norm(multiscale.solve().coarse - (u := case.direct())) < 0.05 * norm(u)


@pytest.mark.skipif(COMM.size == 1, reason="compares with one rank")
@pytest.mark.parametrize(("kind", "cells"), [("P1", 1), ("P1", 3), ("curl", 1), ("mass", 1)])
def test_layers_do_not_depend_on_the_partition(kind, cells):
    norms = []
    for comm in COMM, MPI.COMM_SELF:
        case = layered(grid(CELLS.triangle, 48, comm), kind, shell(48, cells), 1e-3)
        norms.append([level.norm for level in case.problem(None).solve().levels])
    assert np.allclose(*norms, rtol=1e-5)
