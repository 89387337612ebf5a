"""Which edges of a device's mesh to halve, for the sake of its S-parameters. All is collective.

The systems are symmetric, so the error of S[i, k] is the form of the errors of the fields i and k.
Near a resonance, most of a field's error is a change of the whole, whose cause lies elsewhere.
So only the *local* error counts: what a space cannot hold of the next degree's field.
"""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_oaw._meshes.bisection import edge_ends
from dolfinx_oaw._meshes.entities import cell_entities, halo_of, num_owned_cells
from dolfinx_oaw._meshes.hierarchy import MeshHierarchy, core, halve_edges
from dolfinx_oaw._meshes.periodic import Periodic
from dolfinx_oaw._problems.adaptivity import cell_squares, mark
from dolfinx_oaw.maxwell._device.model import Model
from dolfinx_oaw.maxwell._device.volume import Band


def _shares(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum(axis=1, keepdims=True)


def _by_length(mesh: Mesh) -> np.ndarray:
    start, end = edge_ends(mesh)[:, : num_owned_cells(mesh)]
    return _shares(((end - start) ** 2).sum(axis=2))


def local_errors(model: Model, band: Band, better: fem.Function) -> np.ndarray:
    """The energy of the local error at one frequency, shared among the edges of each owned cell.

    The electric part goes to the edges along which the field varies, and so to those that leave
    the rim of a conductor rather than follow it. The magnetic part goes to the long ones.
    """
    V, W, tables = model.V, better.function_space, band.tables[0]
    held, detail = fem.Function(V), fem.Function(W)
    held.interpolate(better)
    detail.interpolate(held)
    detail.x.array[:] = better.x.array - detail.x.array
    eps, mu = map(model.volume.sizes, tables)
    electric = band.k0[0] ** 2 * eps * cell_squares(detail, V)
    magnetic = cell_squares(ufl.curl(detail), V) / mu
    dofs = W.dofmap.list[: len(electric), W.element.basix_element.entity_dofs[1]]
    along = _shares((np.abs(detail.x.array[dofs]) ** 2).sum(axis=2) + 1e-300)
    return electric[:, None] * along + magnetic[:, None] * _by_length(V.mesh)


def halve_worst(
    errors: np.ndarray, periodic: Periodic | None, hierarchy: MeshHierarchy, share: float
) -> None:
    """Add a level that halves the edges with a share of those errors, for the fewest new cells."""
    edges, halo = cell_entities(hierarchy.meshes[-1], 1), halo_of(hierarchy.meshes[-1], 1)
    sums, cells = (halo.summed(edges, each)[: halo.partition.size] for each in (errors, 1.0))
    halve_edges(hierarchy, mark(core(hierarchy).comm, sums, share, cells), periodic)
