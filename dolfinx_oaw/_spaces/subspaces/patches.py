"""The sets of dofs that smoothers solve on. In a periodic cell they go on across its faces."""

from collections.abc import Iterable

import numpy as np
from scipy.sparse import coo_array, csr_array

from dolfinx_oaw._linalg.halo import Halo
from dolfinx_oaw._meshes.cells import num_vertices
from dolfinx_oaw._meshes.entities import cell_entities, halo_of
from dolfinx_oaw._meshes.images import Images
from dolfinx_oaw._spaces import elements
from dolfinx_oaw._spaces.constraints import Constraints
from dolfinx_oaw._spaces.dofs import Dofs
from dolfinx_oaw._spaces.level import Level
from dolfinx_oaw._spaces.subspaces.base import Blocks

# The numbers of some patches, and local dofs that belong to them, as arrays that broadcast.
_Members = tuple[np.ndarray, np.ndarray]


def _classes(halo: Halo, images: Images | None, local: np.ndarray) -> np.ndarray:
    """Some local items, with each image in the place of its master if this rank has that."""
    if images is None:
        return local
    masters = halo.extend(images.masters)
    is_master = masters == halo.global_indices()
    order = np.argsort(~is_master, kind="stable")
    _, first, which = np.unique(masters[order], return_index=True, return_inverse=True)
    return order[first][which][np.argsort(order)][local]


def _vertices(level: Level, constraints: Constraints) -> tuple[np.ndarray, np.ndarray]:
    """Those of each owned cell, with one for each class; and whether another rank has any."""
    vertices, halo, images = cell_entities(level.mesh, 0), halo_of(level.mesh, 0), None
    if constraints.bloch is not None:
        images = level.faces(constraints.bloch).entity_images(0)
    vertices = _classes(halo, images, vertices)
    ranks = halo.summed(np.unique(vertices))
    if images is not None:
        ranks = halo.extend(images.total(ranks[: halo.partition.size]))
    return vertices, (ranks > 1)[vertices].any(axis=1)


def _collect(dofs: Dofs, members: Iterable[_Members], images: Images | None) -> csr_array:
    """A row for each patch, with its owned dofs."""
    pairs = [[side.ravel() for side in np.broadcast_arrays(*pair)] for pair in members]
    i, j = map(np.concatenate, zip(*pairs, strict=True))
    j = _classes(dofs.halo, images, j)
    # In a submesh, a rank can own dofs that none of its cells has.
    alone = np.flatnonzero(
        np.bincount(j, minlength=dofs.partition.size)[: dofs.partition.size] == 0
    )
    i, j = np.append(i, i.max(initial=0) + 1 + np.arange(len(alone))), np.append(j, alone)
    shape = (i.max(initial=0) + 1, dofs.num_blocks * dofs.block_size)
    patches = coo_array((np.ones(len(i), bool), (i, j)), shape=shape).tocsr()
    return patches[:, : dofs.partition.size]


def around(dofs: Dofs, centre: list[int]) -> np.ndarray:
    """In each cell, the dofs of the entities that hold these vertices: (cell, block, component)."""
    entities = elements.entities(dofs.element)
    chosen = [d for _, _, vertices, own in entities if set(centre) <= set(vertices) for d in own]
    return dofs.unroll(dofs.cells[:, chosen])


def single_dofs(dofs: Dofs, weak: np.ndarray | None, hard: np.ndarray | None, extra: int) -> Blocks:
    """For point relaxation, given masks of flat and very flat cells. Collective."""
    weak, hard = (None if cells is None else dofs.mask_of(cells) for cells in (weak, hard))
    return Blocks(None, weak, hard, extra)


def small_blocks(dofs: Dofs, hard: np.ndarray | None, images: Images | None) -> Blocks:
    """The default patches, given a mask of very flat cells. Collective.

    Each is one component of the dofs around a vertex (Lagrange), edge (N1curl) or facet
    (Raviart-Thomas).
    """
    hard = None if hard is None else dofs.mask_of(hard)
    entities = list(elements.entities(dofs.element))
    cells = _classes(dofs.halo, images, dofs.unroll(dofs.cells))
    members = (
        (cells[:, own].min(axis=1)[:, None], around(dofs, centre))
        for dim, _, centre, own in entities
        if dim == entities[0][0]
    )
    return Blocks(_collect(dofs, members, images), None, hard)


def wide_blocks(level: Level, constraints: Constraints) -> Blocks | None:
    """Patches that hold the fields of low energy which small ones miss. Collective.

    In 3D these are all dofs around each vertex. So they are in a mixed space, where they hold any
    kernel that a form makes by coupling the parts. Vector Lagrange in 2D takes all around each
    vertex of the level below, since a field without divergence needs that much room. A patch cannot
    span ranks, so the dofs where ranks meet are marked as hard.
    """
    dofs, comm, element, dim = level.dofs, level.comm, level.dofs.element, level.mesh.topology.dim
    count = num_vertices(element.cell_type)
    # Below this degree, there are too few fields without divergence for any patch to hold them.
    is_vector_lagrange = dofs.block_size > 1 and element.degree >= dim
    if level.is_mixed or (dim == 3 and (element.value_size > 1 or is_vector_lagrange)):
        vertices, seam = _vertices(level, constraints)
        members = [
            (vertices[:, k, None, None], around(part, [k]))
            for k in range(count)
            for part in level.parts
        ]
    elif is_vector_lagrange and level.parent is not None:
        below, descent = level.parent
        vertices, seam = (each[descent.parents] for each in _vertices(below, constraints))
        members = []
        for _, _, corners, own in elements.entities(element):
            support = descent.support(corners)[descent.child_types]
            for k in range(count):
                cells = np.flatnonzero(support >> k & 1)
                inside = dofs.unroll(dofs.cells[cells][:, own])
                members.append((vertices[cells, k, None, None], inside))
    else:
        return None
    hard = constraints.with_images(level.mask_of(seam)) if comm.size > 1 else None
    return Blocks(_collect(dofs, members, constraints.images), None, hard)
