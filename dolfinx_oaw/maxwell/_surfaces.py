"""Integrals over some facets, inside a mesh or on its boundary. Everything here is collective.

Each facet is seen from one of its cells. So no ghost cells are needed, and one compiled form serves
all groups.
"""

from functools import cached_property

import basix
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh

from dolfinx_oaw._assembly.by_dolfinx import compile_form
from dolfinx_oaw._base.mpi import lasting
from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._meshes.entities import cell_entities, halo_of, ridges_of


def count_at_ridges(mesh: Mesh, facets: np.ndarray) -> np.ndarray:
    """For each local ridge, how many it bounds of the facets that any rank lists."""
    dim, ridges = mesh.topology.dim, ridges_of(mesh)
    halo = halo_of(mesh, dim - 1)
    owned = np.flatnonzero(halo.summed(facets)[: halo.partition.size])
    return halo_of(mesh, dim - 2).summed(ridges[owned])


def tangential(u: ufl.core.expr.Expr, mesh: Mesh) -> ufl.core.expr.Expr:
    """The part of a vector along the facet. Not collective."""
    n = ufl.FacetNormal(mesh)
    return u - ufl.dot(u, n) * n


def spatial(u: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """A vector of 3, for a vector in the plane or for a plane curl too. Not collective."""
    if u.ufl_shape == (3,):
        return u
    return ufl.as_vector([u[0], u[1], 0] if u.ufl_shape else [0, 0, u])


class Surface:
    """The facets that any rank lists, each seen from a cell, if given from one of the masked ones.

    Attributes:
        entities: This rank's pairs of an owned cell and the number of a facet in it.
        facets: The local index of each.
        ds: The measure.
    """

    def __init__(self, mesh: Mesh, facets: np.ndarray, cells: np.ndarray | None = None) -> None:
        dim, self.mesh, self.comm = mesh.topology.dim, mesh, lasting(mesh.comm)
        halo, of_cells = halo_of(mesh, dim - 1), cell_entities(mesh, dim - 1)
        seen = halo.summed(facets)[of_cells] > 0
        pairs = np.argwhere(seen if cells is None else seen & cells[:, None])
        which = of_cells[tuple(pairs.T)]
        numbers = pairs[:, 0] + mesh.topology.index_map(dim).local_range[0]
        claims = np.full(len(halo.global_indices()), -1)
        np.maximum.at(claims, which, numbers)
        kept = halo.extend(halo.maximum(claims))[which] == numbers
        self.entities, self.facets = pairs[kept].astype(np.int32), which[kept]
        mesh.topology.create_connectivity(dim - 1, dim)
        self.ds = ufl.Measure("ds", mesh, subdomain_data=[(1, self.entities.ravel())])(1)

    def compile(self, integrand: ufl.core.expr.Expr, degree: int | None = None) -> fem.Form:
        """Its integral, by a rule of this degree if one is given."""
        return compile_form(integrand * (self.ds(degree=degree) if degree else self.ds), self.comm)

    def matrix(self, form: fem.Form, rows: np.ndarray, columns: np.ndarray) -> Matrix:
        """A compiled integral, on two masks of the owned dofs."""
        return Matrix.from_dolfinx(self.comm, fem.assemble_matrix(form)).submatrix(rows, columns)

    def vector(self, integrand: ufl.core.expr.Expr, rows: np.ndarray) -> np.ndarray:
        """Its integral, on a mask of the owned dofs."""
        assembled = fem.assemble_vector(self.compile(integrand))
        assembled.scatter_reverse(la.InsertMode.add)
        return assembled.array[: len(rows)][rows]

    @cached_property
    def _rule(self) -> tuple[np.ndarray, np.ndarray]:
        facet = basix.cell.subentity_types(self.mesh.basix_cell())[-2][0]
        return basix.make_quadrature(facet, 4)

    def sampler(self, expression: ufl.core.expr.Expr) -> fem.Expression:
        """What ``sample`` needs."""
        return fem.Expression(expression, self._rule[0], dtype=np.complex128)

    def sample(self, sampler: fem.Expression) -> np.ndarray:
        """A vector at the points of a quadrature rule: (point, component). Not collective."""
        return sampler.eval(self.mesh, self.entities).reshape(-1, sampler.value_size)

    @cached_property
    def quadrature(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those points in space, the normals out of the cells, and the weights."""
        mesh = self.mesh
        x, n = spatial(ufl.SpatialCoordinate(mesh)), spatial(ufl.FacetNormal(mesh))
        area = abs(ufl.geometry.FacetJacobianDeterminant(mesh))
        values = self.sample(self.sampler(ufl.as_vector([*x, *n, area]))).real
        weights = np.tile(self._rule[1], len(self.entities)) * values[:, 6]
        return values[:, :3], values[:, 3:6], weights

    def at_points(self, values: np.ndarray) -> np.ndarray:
        """From a value for each facet, one for each quadrature point. Not collective."""
        return np.repeat(values, len(self._rule[1]), axis=0)
