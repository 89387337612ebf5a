"""Point sources for N1curl."""

import basix
import basix.ufl
import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_oaw._base import compat
from dolfinx_oaw._base.mpi import on_any_rank
from dolfinx_oaw._meshes.cells import vertex_weights
from dolfinx_oaw._meshes.entities import coordinate_basis, num_owned_cells
from dolfinx_oaw.maxwell._forms import check_edge_space
from dolfinx_oaw.maxwell._materials import as_scalars

# How far outside the reference cell a point still counts as on its boundary.
_ON_BOUNDARY = 1e-9


def _locate(mesh: Mesh, points: np.ndarray) -> list[list[tuple[int, np.ndarray]]]:
    """For each point, the owned cells that hold it, with its reference coordinates in them."""
    nodes = mesh.geometry.x[compat.cell_nodes(mesh)[: num_owned_cells(mesh)], : mesh.geometry.dim]
    low, high = nodes.min(axis=1), nodes.max(axis=1)
    # A curved cell can bulge out of the box of its nodes.
    margin = 0.25 * (high - low).max(axis=1, keepdims=True)
    low, high, basis = low - margin, high + margin, coordinate_basis(mesh)
    found = []
    for point in points:
        holders = []
        for cell in np.flatnonzero(((low <= point) & (point <= high)).all(axis=1)):
            local, X = nodes[cell] - point, basix.geometry(basis.cell_type).mean(axis=0)
            for _ in range(20):
                position, *tangents = basis.tabulate(1, X[None])[:, 0, :, 0] @ local
                step = np.linalg.lstsq(np.transpose(tangents), position)[0]
                X = X - step
                if not 1e-13 < np.abs(step).max() < 10:
                    break
            is_inside = vertex_weights(basis.cell_type, X).min() > -_ON_BOUNDARY
            if np.abs(step).max() < _ON_BOUNDARY and is_inside:
                holders.append((int(cell), X))
        found.append(holders)
    return found


def _dual_basis(Q: fem.FunctionSpace, cell: int, X: np.ndarray) -> np.ndarray:
    """M⁻¹ φ(X), of shape (dof, component), where M is the cell's mass matrix."""
    mesh, element = Q.mesh, Q.element.basix_element
    shape = coordinate_basis(mesh)
    points, weights = basix.make_quadrature(element.cell_type, 2 * (element.degree + shape.degree))
    points = np.vstack([points, X])
    nodes = mesh.geometry.x[compat.cell_nodes(mesh)[cell], : mesh.geometry.dim]
    J = np.einsum("kpn,ni->pik", shape.tabulate(1, points)[1:, :, :, 0], nodes)
    basis = element.tabulate(0, points)[0] @ np.linalg.inv(J)
    weights = weights * np.abs(np.linalg.det(J[:-1]))
    return np.linalg.solve(np.einsum("p,pic,pjc->ij", weights, basis[:-1], basis[:-1]), basis[-1])


def dipole(V: fem.FunctionSpace, positions: npt.ArrayLike, moments: npt.ArrayLike) -> fem.Function:
    """The source Σ p δ(x − x₀) of point dipoles, for ``ufl.inner(source, v) * ufl.dx``. Collective.

    The result is a function g on the cells around each x₀ with ∫ g·v = p·v(x₀) for every v in V.
    On an edge or a vertex, where v jumps, it takes the mean over the cells that meet there. For
    the electric field of a current element I l, in SI units, p = −j k₀ Z₀ I l.

    Args:
        V: An N1curl space.
        positions: One point, or an array of them; the same on every rank.
        moments: One vector p for all, or one for each point.
    """
    check_edge_space(V)
    mesh, gdim = V.mesh, V.mesh.geometry.dim
    points = np.atleast_2d(as_scalars(positions, "A dipole's position").real)
    vectors = np.atleast_2d(as_scalars(moments, "A dipole's moment"))
    if points.shape[1:] == (3,) and not points[:, gdim:].any():
        points = points[:, :gdim]
    if points.shape[1:] != (gdim,) or vectors.shape not in ((1, gdim), points.shape):
        raise ValueError(
            f"Dipoles need positions of {gdim} coordinates, and one moment of {gdim} components "
            f"for all or for each. The shapes are {points.shape} and {vectors.shape}."
        )
    if on_any_rank(mesh.comm, not np.array_equal(points, mesh.comm.bcast(points))):
        raise ValueError("Every rank must give the same dipole positions.")
    holders = _locate(mesh, points)
    counts = mesh.comm.allreduce(np.array([len(cells) for cells in holders]))
    if not counts.all():
        outside = points[counts == 0][0].tolist()
        raise ValueError(f"The dipole at {outside} is outside the mesh. Check it and its units.")

    degree = V.element.basix_element.degree
    element = basix.ufl.element("N1curl", mesh.basix_cell(), degree, discontinuous=True)
    Q = fem.functionspace(mesh, element)
    source = fem.Function(Q, name="dipole")
    for cells, p in zip(holders, vectors / counts[:, None], strict=True):
        for cell, X in cells:
            source.x.array[Q.dofmap.list[cell]] += _dual_basis(Q, cell, X) @ p
    source.x.scatter_forward()
    return source
