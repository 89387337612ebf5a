"""What the transfers need of an element, as tables on the reference cell."""

from collections.abc import Iterator

import basix
import numpy as np
from basix.finite_element import FiniteElement
from dolfinx.fem import FunctionSpace

from dolfinx_oaw._base import compat
from dolfinx_oaw._hierarchy.patterns import Descent, bits, unsplit

_P, _N1E, _RT = basix.ElementFamily.P, basix.ElementFamily.N1E, basix.ElementFamily.RT
_SIMPLICES = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}


def check_space(V: FunctionSpace) -> None:
    """Refuse a space that has no transfers."""
    cure = "Use one continuous Lagrange (scalar or vector), N1curl or Raviart-Thomas space."
    described = V.ufl_element()
    if described.is_mixed or compat.is_subspace(V):
        raise ValueError(f"Mixed spaces and their subspaces are not supported. {cure}")
    if described.is_quadrature or described.is_real or described.is_custom_element:
        raise ValueError(f"The element {described} is not supported. {cure}")
    element = V.element.basix_element
    if element.discontinuous:
        raise ValueError(f"Discontinuous (DG) spaces are not supported. {cure}")
    nodal = element.family == _P and element.interpolation_is_identity
    if not nodal and element.family not in (_N1E, _RT):
        raise ValueError(f"The element {described} is not supported. {cure}")
    if element.family == _RT and V.mesh.geometry.dim != V.mesh.topology.dim:
        raise ValueError("Raviart-Thomas needs a flat mesh with gdim=2, not a surface in 3D.")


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
    """For each pattern, the Piola map of a value from the parent's cell to the child's."""
    J = descent.jacobians
    if element.family == _N1E:
        return J.transpose(0, 2, 1)
    if element.family == _RT:
        return np.linalg.det(J)[:, None, None] * np.linalg.inv(J)
    return np.ones((len(J), 1, 1))


def _interpolate(element: FiniteElement, values: np.ndarray) -> np.ndarray:
    """Dofs of functions given at the element's points, as (..., point, function, component)."""
    matrix = element.interpolation_matrix.reshape(element.dim, element.value_size, -1)
    return np.einsum("icp,...pjc->...ij", matrix, values, optimize=True)


def prolongation_tables(
    parent: FiniteElement, child: FiniteElement, descent: Descent
) -> np.ndarray:
    """Child dofs of the parent's basis, of shape (pattern, child dof, parent dof)."""
    values = _tabulate(parent, descent.to_parent(child.points))
    return _interpolate(child, values @ _pull_back(child, descent).transpose(0, 2, 1)[:, None])


def _local_coordinates(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    return (points - corners[0]) @ np.linalg.pinv(corners[1:] - corners[0])


def _quadrature(element: FiniteElement, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A rule on an entity of the reference cell, exact for products of basis functions."""
    if len(corners) == 1:
        return corners, np.ones(1)
    points, weights = basix.make_quadrature(_SIMPLICES[len(corners) - 1], 2 * element.degree)
    return corners[0] + points @ (corners[1:] - corners[0]), weights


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

    def legendre(degree: int, x: np.ndarray) -> np.ndarray:
        local = _local_coordinates(corners, x)
        return basix.tabulate_polynomials(
            basix.PolynomialType.legendre, _SIMPLICES[dim], degree, local
        )

    if element.family == _P:
        degree = element.degree - dim - 1
        x, weights = _quadrature(element, corners)
        shapes = _tabulate(element, x)[:, element.entity_dofs[dim][index], 0]
        gram = (legendre(degree, x) * weights) @ shapes
        return np.linalg.solve(gram, legendre(degree, points)).T[:, :, None]
    kernel = legendre(element.degree, element.x[dim][index]).T @ legendre(element.degree, points)
    return np.einsum("icp,pq->qic", element.M[dim][index][..., 0], kernel)


def moment_tables(
    parent: FiniteElement, child: FiniteElement, descent: Descent
) -> tuple[np.ndarray, np.ndarray]:
    """A child's share of its parent's moments.

    Returns:
        The shares, of shape (pattern, parent dof, child dof); and, of shape (pattern, parent dof),
        a child dof on the entity that the share is integrated over, or −1 if there is none.
    """
    count = len(descent.barycentric)
    tables = np.zeros((count, parent.dim, child.dim))
    carriers = np.full((count, parent.dim), -1)
    reference = basix.geometry(child.cell_type)
    push_forward = np.linalg.inv(_pull_back(child, descent))
    for dim, _, vertices, child_dofs in entities(child):
        points, weights = _quadrature(child, reference[vertices])
        basis, mapped = _tabulate(child, points), descent.to_parent(points)
        support = descent.support(vertices)
        for parent_dim, index, parent_vertices, dofs in entities(parent):
            inside = np.flatnonzero(support == bits(parent_vertices))
            if parent_dim != dim or len(inside) == 0:
                continue
            share = np.abs(
                np.linalg.det(descent.barycentric[np.ix_(inside, vertices, parent_vertices)])
            )
            q = _densities(parent, dim, index, mapped[inside].reshape(-1, mapped.shape[2]))
            q = q.reshape(len(inside), len(points), len(dofs), -1) @ push_forward[inside, None]
            tables[np.ix_(inside, dofs)] = np.einsum(
                "n,p,npic,pjc->nij", share, weights, q, basis, optimize=True
            )
            carriers[np.ix_(inside, dofs)] = child_dofs[0]
    return tables, carriers


def dofs_from_moments(element: FiniteElement) -> np.ndarray:
    """The map from a cell's moments to its dofs: the identity, but for Lagrange above degree 1."""
    itself = unsplit(1, basix.geometry(element.cell_type).shape[1])
    return np.linalg.inv(moment_tables(element, element, itself)[0][0])


def nodal_tables(
    parent: FiniteElement, child: FiniteElement, descent: Descent
) -> tuple[np.ndarray, np.ndarray]:
    """As ``moment_tables``, for the values at the parent's Lagrange nodes."""
    nodes = np.column_stack([1 - parent.points.sum(axis=1), parent.points])
    in_child = nodes @ np.linalg.inv(descent.barycentric)
    support = (in_child > 1e-10) @ (1 << np.arange(nodes.shape[1]))
    carrier_of = np.full(16, -1)
    for _, _, vertices, dofs in entities(child):
        carrier_of[bits(vertices)] = dofs[0]
    carriers = np.where((in_child > -1e-10).all(axis=2), carrier_of[support], -1)
    return _tabulate(child, in_child[:, :, 1:])[..., 0], carriers


def potential_element(element: FiniteElement) -> FiniteElement | None:
    """The element whose derivatives span the kernel of curl or div; none for Lagrange."""
    cell, degree = element.cell_type, element.degree
    if element.family == _P:
        return None
    if element.family == _RT and cell == basix.CellType.tetrahedron:
        return basix.create_element(_N1E, cell, degree, basix.LagrangeVariant.legendre)
    return basix.create_element(_P, cell, degree, basix.LagrangeVariant.gll_warped)


def derivative_table(element: FiniteElement, potential: FiniteElement) -> np.ndarray:
    """Dofs of the gradient, rotated gradient or curl of each potential."""
    d = potential.tabulate(1, element.points)[1:]
    if element.family == _N1E:
        components = list(d[..., 0])
    elif potential.family == _P:
        components = [d[1, ..., 0], -d[0, ..., 0]]
    else:
        components = [d[i, ..., k] - d[k, ..., i] for i, k in ((1, 2), (2, 0), (0, 1))]
    return _interpolate(element, np.stack(components, axis=-1))
