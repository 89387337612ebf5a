"""What the transfers need of an element, as tables on the reference cell."""

from collections.abc import Iterator

import basix
import numpy as np
from basix.finite_element import FiniteElement
from dolfinx.fem import FunctionSpace

from dolfinx_oaw._meshes.cells import axes, cell_type, is_box, vertex_weights
from dolfinx_oaw._meshes.descent import Descent, bits, unsplit

_P, _N1E, _RT = basix.ElementFamily.P, basix.ElementFamily.N1E, basix.ElementFamily.RT
_N2E, _BDM = basix.ElementFamily.N2E, basix.ElementFamily.BDM
# The families that conform to H(curl), and to H(div).
CURL, DIV = (_N1E, _N2E), (_RT, _BDM)
SECOND_KIND = (_N2E, _BDM)
NAMES = {_P: "Lagrange", _N1E: "N1curl", _N2E: "N2curl", _RT: "Raviart-Thomas", _BDM: "BDM"}


def parts_of(V: FunctionSpace) -> list[FunctionSpace]:
    """A mixed space's subspaces, down to single components; any other space by itself."""

    def leaves(W: FunctionSpace) -> list[FunctionSpace]:
        return [leaf for i in range(W.num_sub_spaces) for leaf in leaves(W.sub(i))] or [W]

    return leaves(V) if V.ufl_element().is_mixed else [V]


def entities(element: FiniteElement) -> Iterator[tuple[int, int, list[int], list[int]]]:
    """Dimension, index, vertices and dofs of each entity of the cell that has dofs."""
    for dim, vertex_lists in enumerate(basix.topology(element.cell_type)):
        for index, vertices in enumerate(vertex_lists):
            if dofs := element.entity_dofs[dim][index]:
                yield dim, index, vertices, dofs


def _tabulate(element: FiniteElement, points: np.ndarray) -> np.ndarray:
    """The basis at an array of points, of shape (..., dof, component)."""
    values = element.tabulate(0, points.reshape(-1, points.shape[-1]))
    return values.reshape(*points.shape[:-1], element.dim, element.value_size)


def _pull_back(element: FiniteElement, descent: Descent) -> np.ndarray:
    """For each child type, the Piola map of a value from the parent's cell to the child's."""
    J = descent.jacobians
    if element.family in CURL:
        return J.transpose(0, 2, 1)
    if element.family in DIV:
        return np.linalg.det(J)[:, None, None] * np.linalg.inv(J)
    return np.ones((len(J), 1, 1))


def _interpolate(element: FiniteElement, values: np.ndarray) -> np.ndarray:
    """Dofs of functions given at the element's points, as (..., point, function, component)."""
    matrix = element.interpolation_matrix.reshape(element.dim, element.value_size, -1)
    return np.einsum("icp,...pjc->...ij", matrix, values, optimize=True)


def prolongation_tables(
    parent: FiniteElement, child: FiniteElement, descent: Descent
) -> np.ndarray:
    """Child dofs of the parent's basis, of shape (child type, child dof, parent dof)."""
    values = _tabulate(parent, descent.to_parent(child.points))
    return _interpolate(child, values @ _pull_back(child, descent).transpose(0, 2, 1)[:, None])


def _measure(corners: np.ndarray, dim: int) -> np.ndarray:
    """The size of entities, over that of their reference cell."""
    sides = axes(corners, dim)
    return np.sqrt(np.linalg.det(sides @ sides.swapaxes(-1, -2)))


def _quadrature(
    element: FiniteElement, corners: np.ndarray, dim: int
) -> tuple[np.ndarray, np.ndarray]:
    """A rule on an entity of the reference cell, exact for products of basis functions."""
    if len(corners) == 1:
        return corners, np.ones(1)
    points, weights = basix.make_quadrature(cell_type(dim, len(corners)), 2 * element.degree)
    return corners[0] + points @ axes(corners, dim), weights


def _densities(element: FiniteElement, dim: int, index: int, points: np.ndarray) -> np.ndarray:
    """Polynomials q on an entity whose moments ∫ q·v stand for its dofs: (point, dof, component).

    Basix gives a dof as a quadrature sum, which is wrong for a piecewise polynomial v; its density
    can be integrated piece by piece. Lagrange dofs are replaced by the moments with which
    interpolation commutes with the gradient, in the basis dual to the entity's shape functions.
    """
    if dim == 0:
        return np.ones((len(points), 1, 1))
    cell = element.cell_type
    corners = basix.geometry(cell)[basix.topology(cell)[dim][index]]
    shape = cell_type(dim, len(corners))

    def legendre(degree: int, x: np.ndarray) -> np.ndarray:
        local = (x - corners[0]) @ np.linalg.pinv(axes(corners, dim))
        return basix.tabulate_polynomials(basix.PolynomialType.legendre, shape, degree, local)

    if element.family == _P:
        degree = element.degree - (2 if is_box(shape) else dim + 1)
        x, weights = _quadrature(element, corners, dim)
        shapes = _tabulate(element, x)[:, element.entity_dofs[dim][index], 0]
        gram = (legendre(degree, x) * weights) @ shapes
        return np.linalg.solve(gram, legendre(degree, points)).T[:, :, None]
    delta = legendre(element.degree, element.x[dim][index]).T @ legendre(element.degree, points)
    return np.einsum("icp,pq->qic", element.M[dim][index][..., 0], delta)


def moment_tables(
    parent: FiniteElement, child: FiniteElement, descent: Descent
) -> tuple[np.ndarray, np.ndarray]:
    """A child's share of its parent's moments.

    Returns:
        The shares, of shape (child type, parent dof, child dof); and for each of the first two, a
        child dof on the entity that the share is integrated over, or −1 if there is none.
    """
    count = len(descent.barycentric)
    tables = np.zeros((count, parent.dim, child.dim))
    carriers = np.full((count, parent.dim), -1)
    reference = basix.geometry(child.cell_type)
    push_forward = np.linalg.inv(_pull_back(child, descent))
    for dim, _, vertices, child_dofs in entities(child):
        points, weights = _quadrature(child, reference[vertices], dim)
        basis, mapped = _tabulate(child, points), descent.to_parent(points)
        support = descent.support(vertices)
        for parent_dim, index, parent_vertices, dofs in entities(parent):
            inside = np.flatnonzero(support == bits(parent_vertices))
            if parent_dim != dim or len(inside) == 0:
                continue
            share = _measure(descent.corners[np.ix_(inside, vertices)], dim)
            share /= _measure(reference[parent_vertices], dim)
            q = _densities(parent, dim, index, mapped[inside].reshape(-1, mapped.shape[2]))
            q = q.reshape(len(inside), len(points), len(dofs), -1) @ push_forward[inside, None]
            tables[np.ix_(inside, dofs)] = np.einsum(
                "n,p,npic,pjc->nij", share, weights, q, basis, optimize=True
            )
            carriers[np.ix_(inside, dofs)] = child_dofs[0]
    return tables, carriers


def dofs_from_moments(element: FiniteElement) -> np.ndarray:
    """The map from a cell's moments to its dofs: the identity, but for Lagrange above degree 1."""
    itself = unsplit(1, element.cell_type)
    return np.linalg.inv(moment_tables(element, element, itself)[0][0])


def nodal_tables(
    parent: FiniteElement, child: FiniteElement, descent: Descent
) -> tuple[np.ndarray, np.ndarray]:
    """As ``moment_tables``, for the values at the parent's Lagrange nodes."""
    offsets = parent.points - descent.corners[:, :1]
    points = offsets @ np.linalg.inv(descent.jacobians).transpose(0, 2, 1)
    in_child = vertex_weights(child.cell_type, points)
    support = (in_child > 1e-10) @ (1 << np.arange(in_child.shape[2]))
    carrier_of = np.full(256, -1)
    for _, _, vertices, dofs in entities(child):
        carrier_of[bits(vertices)] = dofs[0]
    carriers = np.where((in_child > -1e-10).all(axis=2), carrier_of[support], -1)
    return _tabulate(child, points)[..., 0], carriers


def potential_element(element: FiniteElement) -> FiniteElement | None:
    """The element whose derivatives span the kernel of curl or div; none for Lagrange."""
    cell, degree = element.cell_type, element.degree + (element.family in SECOND_KIND)
    if element.family == _P:
        return None
    if element.family in DIV and element.value_size == 3:
        return basix.create_element(_N1E, cell, degree, basix.LagrangeVariant.legendre)
    return basix.create_element(_P, cell, degree, basix.LagrangeVariant.gll_warped)


def derivative_table(element: FiniteElement, potential: FiniteElement) -> np.ndarray:
    """Dofs of the gradient, rotated gradient or curl of each potential."""
    d = potential.tabulate(1, element.points)[1:]
    if element.family in CURL:
        components = list(d[..., 0])
    elif potential.family == _P:
        components = [d[1, ..., 0], -d[0, ..., 0]]
    else:
        components = [d[i, ..., k] - d[k, ..., i] for i, k in ((1, 2), (2, 0), (0, 1))]
    return _interpolate(element, np.stack(components, axis=-1))
