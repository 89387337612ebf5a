"""How the dofs on a periodic face follow from those on the opposite one. All is collective.

Two entities that match have dofs of other orientations. So each entity's dofs x are turned into
*canonical* ones K x, the trace at points that its shape alone decides. Those are equal on both.
"""

from dataclasses import dataclass

import basix
import numpy as np
from basix.finite_element import FiniteElement

from dolfinx_oaw._linalg.matrix import Entries, Matrix
from dolfinx_oaw._meshes.cells import cell_type
from dolfinx_oaw._meshes.faces import Faces
from dolfinx_oaw._meshes.images import Images
from dolfinx_oaw._spaces.dofs import Dofs
from dolfinx_oaw._spaces.elements import CURL, DIV

_NOISE = 1e-11


@dataclass
class Matching:
    """Of one space, for any wavevector.

    Attributes:
        images: The classes of its dofs.
        weights: The real matrix that gives all dofs from the masters, if the wavevector is zero.
        faces: Those of the mesh, if the space has one.
    """

    images: Images
    weights: Matrix
    faces: Faces | None = None
    _of_potentials: "Matching | None" = None

    @classmethod
    def of_images(cls, images: Images, signs: np.ndarray | float = 1.0) -> "Matching":
        """Where each dof is its master's, but for a sign."""
        return cls(images, images.selection(signs))

    def of_potentials(self, potentials: Dofs) -> "Matching":
        """That of the one space whose derivatives lie in this one."""
        if self._of_potentials is None:
            assert self.faces is not None
            self._of_potentials = match(self.faces, [potentials])
        return self._of_potentials


def _traces(element: FiniteElement, dim: int, index: int, order: list[int]) -> np.ndarray:
    """Those of an entity's own basis functions, as columns, given its vertices from the lowest up.

    A Piola map keeps the products with tangents or normals, so the reference cell gives them.
    """
    cell = element.cell_type
    corners = basix.geometry(cell)[basix.topology(cell)[dim][index]]
    if len(order) == 4:
        order = [k for k in order if k != 3 - order[0]]
    origin, points = corners[order[0]], np.zeros((1, 0))
    sides = corners[order[1:]] - origin
    if dim:
        points = basix.make_quadrature(cell_type(dim, len(corners)), 2 * element.degree + 2)[0]
    values = element.tabulate(0, origin + points @ sides)[0][:, element.entity_dofs[dim][index]]
    if element.family in CURL:
        values = values @ sides.T
    elif element.family in DIV:
        normal = np.cross(*sides) if dim == 2 else np.array([sides[0, 1], -sides[0, 0]])
        values = values @ normal[:, None]
    return values.swapaxes(1, 2).reshape(-1, values.shape[1])


def _canonical(faces: Faces, dofs: Dofs, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """For each entity of each facet: its local blocks of dofs, and K."""
    element, entities = dofs.element, faces.entities(dim)
    each = np.repeat(np.arange(len(entities)), entities.shape[1])
    entities, cells = entities.ravel(), faces.cells[each]
    corners = np.array(basix.topology(element.cell_type)[dim])
    orders = np.argsort(faces.heights[each[:, None], corners[entities]], axis=1)
    kinds, which = np.unique(np.column_stack([entities, orders]), axis=0, return_inverse=True)
    # The traces of all entities span the same space, in which they become square.
    basis = np.linalg.qr(_traces(element, dim, 0, [*range(corners.shape[1])]))[0]
    tables = np.array([basis.T @ _traces(element, dim, k[0], k[1:]) for k in kinds.tolist()])
    own, size = np.array(element.entity_dofs[dim])[entities], basis.shape[1]
    turns = dofs.to_reference[dofs.orientations[cells, None, None], own[:, :, None], own[:, None]]
    return dofs.cells[cells[:, None], own], tables.reshape(-1, size, size)[which.ravel()] @ turns


def _block_entries(rows: np.ndarray, columns: np.ndarray, blocks: np.ndarray) -> Entries:
    """From dofs of the shape (entity, dof, component), and a block for each entity."""
    i, j, v = np.broadcast_arrays(rows[:, :, None], columns[:, None], blocks)
    return i.ravel(), j.ravel(), v.ravel()


def match(faces: Faces, parts: list[Dofs]) -> Matching:
    """That of a space, given the dofs of its parts."""
    rows, items = parts[0].partition, []
    forward, backward = list[Entries](), list[Entries]()
    for dofs in parts:
        for dim, of_entities in enumerate(dofs.element.entity_dofs[:-1]):
            if not of_entities[0]:
                continue
            blocks, K = _canonical(faces, dofs, dim)
            local = dofs.unroll(blocks)
            # Several facets list an entity, and canonical dofs take its numbers in rising order.
            own, copies = dofs.halo.global_indices()[local], dofs.halo.summed(local)[local][:, None]
            rising = np.sort(own, axis=1)
            forward.append(_block_entries(rising, own, K[..., None] / copies))
            backward.append(_block_entries(own, rising, np.linalg.inv(K)[..., None] / copies))
            width = faces.entities(dim).shape[1] * own.shape[1] * own.shape[2]
            items.append(rising.reshape(len(faces.cells), width))

    def summed(terms: list[Entries]) -> Matrix:
        return Matrix.from_entries(rows, rows, *map(np.concatenate, zip(*terms, strict=True)))

    images = faces.images(rows, np.hstack(items))
    i, j, v = summed(backward).product(images.selection().product(summed(forward))).entries()
    kept = images.is_image[i - rows.start] & (np.abs(v) > _NOISE)
    masters = rows.numbers()[~images.is_image]
    weights = summed([(i[kept], j[kept], v[kept]), (masters, masters, np.ones(len(masters)))])
    return Matching(images, weights, faces)
