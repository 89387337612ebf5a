"""Curved walls that a mesh has cut into flat facets, which refinement cannot round."""

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_oaw._base import compat
from dolfinx_oaw._base.messages import warn
from dolfinx_oaw._meshes.entities import cell_entities, halo_of
from dolfinx_oaw._meshes.points import locate

# A wall that turns by more than the first angle is bent, by the second noticeably, and by the third
# at a corner.
_BENT, _COARSE, _CORNER = np.radians([0.5, 4, 50])


def wall_shares(mesh: Mesh, tags: list[MeshTags]) -> np.ndarray:
    """For each facet of each cell: 1 on the boundary, ½ on an interface or a sheet, or 0."""
    dim = mesh.topology.dim
    facets, halo = cell_entities(mesh, dim - 1), halo_of(mesh, dim - 1)
    neighbours = halo.summed(facets)[facets]
    is_wall = neighbours == 1
    for each in tags:
        if each.dim == dim:
            values = np.zeros(len(facets) + mesh.topology.index_map(dim).num_ghosts)
            values[each.indices] = each.values + 0.5
            own = np.repeat(values[: len(facets), None], facets.shape[1], axis=1)
            is_wall |= halo.summed(facets, own)[facets] != neighbours * own
        else:
            tagged = facets[np.isin(facets, each.indices[each.values != 0])]
            is_wall |= halo.summed(tagged)[facets] > 0
    return is_wall / neighbours


def warn_of_facets(mesh: Mesh, tags: list[MeshTags]) -> None:
    """Say so if an outer or tagged wall turns a little at three ridges in a row. Collective."""
    dim, entities = mesh.topology.dim, basix.topology(mesh.basix_cell())
    if compat.coordinate_map(mesh).degree > 1 or mesh.geometry.dim != dim:
        return
    shares = wall_shares(mesh, tags)
    # A *wing* is a wall's facet as one of its ridges sees it; its tip is a vertex off that ridge.
    wings = [
        (f, r, *ridge, min(set(facet).difference(ridge)))
        for f, facet in enumerate(entities[dim - 1])
        for r, ridge in enumerate(entities[dim - 2])
        if set(ridge) < set(facet)
    ]
    table = np.array(wings)
    cells, which = np.nonzero(shares[:, table[:, 0]])
    weights, corners = shares[cells, table[which, 0]], (cells[:, None], table[which, 2:])
    ridges = cell_entities(mesh, dim - 2)[cells, table[which, 1]]
    vertices = cell_entities(mesh, 0)[corners]
    x = mesh.geometry.x[compat.cell_nodes(mesh)[corners]]
    across, along = x[:, -1] - x[:, 0], x[:, -2] - x[:, 0]
    if dim == 3:
        across -= along * ((across * along).sum(axis=1) / (along**2).sum(axis=1))[:, None]
    across *= (weights / np.linalg.norm(across, axis=1))[:, None]

    halo, nodes = halo_of(mesh, dim - 2), halo_of(mesh, 0)
    chord = np.linalg.norm([halo.summed(ridges, each)[ridges] for each in across.T], axis=0)
    angles = 2 * np.arcsin(np.minimum(chord / 2, 1)) * (halo.summed(ridges, weights)[ridges] == 2)
    bent = (angles > _BENT) & (angles < _CORNER)
    on_bend = nodes.summed(vertices[bent, :-1])[vertices[:, -1]] > 0
    curved = bent & (angles > _COARSE) & (halo.summed(ridges, weights * on_bend)[ridges] == 2)
    if where := locate(mesh.comm, x[curved, 0, :dim]):
        angle = np.degrees(mesh.comm.allreduce(angles[curved].max(initial=0), op=MPI.MAX))
        warn(
            f"The mesh has a curved wall made of flat facets {where}, which turn by up to "
            f"{angle:.0f}°. Refinement keeps those facets, so the levels can agree closely and all "
            "be wrong. Mesh it with Mesh.ElementOrder = 2 in gmsh, or give the hierarchy its "
            "geometry=, or mesh it finely enough for one level."
        )
