"""Media that the coarsest mesh cannot resolve, so that plain coarse FEM is useless."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import curl, ds, dx, grad, inner

import dolfinx_oaw as oaw

from problems import models
from problems.hard_cases import cellwise, number, unknowns

PORE_RADIUS, SLAB = 0.42, (0.2, 0.8)


def _grid(dim: int, cells: int, levels: int) -> oaw.MeshHierarchy:
    sizes = (MPI.COMM_WORLD, *[cells] * dim)
    coarse = mesh.create_unit_square(*sizes) if dim == 2 else mesh.create_unit_cube(*sizes)
    return oaw.MeshHierarchy(coarse, levels)


def current(V: fem.FunctionSpace, centre, k: float) -> ufl.Form:
    """A Gaussian one along y, about half a wavelength wide."""
    x = ufl.SpatialCoordinate(V.mesh)
    offset = ufl.as_vector([x[0] - centre[0], x[1] - centre[1]])
    sharpness = fem.Constant(V.mesh, complex(0.64 * k**2))
    return inner(ufl.exp(-sharpness * ufl.dot(offset, offset)), ufl.TestFunction(V)[1]) * dx


def porous(cells=24, levels=4, period=1.13, permittivity=11.65, dim=2, kH=0.5) -> models.Model:
    """A slab with a lattice of pores, whose period is given in coarse cells, in open space."""
    hierarchy, k = _grid(dim, cells, levels), kH * cells
    V, u, v, _ = unknowns(hierarchy, "N1curl", 1)

    def medium(x):
        from_centre = np.linalg.norm(np.modf(x[:dim] * cells / period)[0] - 0.5, axis=0)
        in_slab = (SLAB[0] < x[0]) & (x[0] < SLAB[1])
        return 1 + (permittivity - 1) * in_slab * (from_centre > PORE_RADIUS)

    eps, k0, n = cellwise(hierarchy, medium), number(hierarchy, k), ufl.FacetNormal(V.mesh)
    volume = inner(curl(u), curl(v)) - k0**2 * eps * inner(u, v)
    a = volume * dx + 1j * k0 * (inner(u, v) - inner(ufl.dot(u, n), ufl.dot(v, n))) * ds
    return models.Model(hierarchy, a, current(V, (0.1, 0.45), k))


def rough(cells=16, levels=4, contrast=1e4, grains=43, seed=0, dim=2) -> models.Model:
    """Diffusion from a uniform source to the walls, through grains of log-uniform conductivity."""
    hierarchy = _grid(dim, cells, levels)
    V, u, v, _ = unknowns(hierarchy, "P", 1)
    exponents = np.random.default_rng(seed).random([grains] * dim)
    kappa = cellwise(hierarchy, lambda x: contrast ** exponents[*np.int32(grains * x[:dim])])
    V.mesh.topology.create_connectivity(dim - 1, dim)
    walls = fem.locate_dofs_topological(V, dim - 1, mesh.exterior_facet_indices(V.mesh.topology))
    bcs = [fem.dirichletbc(fem.Function(V), walls)]
    return models.Model(hierarchy, kappa * inner(grad(u), grad(v)) * dx, inner(1, v) * dx, bcs)
