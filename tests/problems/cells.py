"""Boxes with named faces and layers, and what plane waves do in layers."""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from scipy.optimize import brentq

import dolfinx_oaw as oaw

# The facet tags of the first and last face along the last axis, and of the other faces.
BOTTOM, TOP, SIDES = 1, 2, 3


def box(sizes, counts, num_levels=1, medium=None, cell_type=None, comm=MPI.COMM_WORLD):
    """A rectangle or brick from the origin, whose cell tags a function of the midpoints gives."""
    dim, options = len(sizes), {} if cell_type is None else {"cell_type": cell_type}
    create = mesh.create_rectangle if dim == 2 else mesh.create_box
    domain = create(comm, [np.zeros(dim), np.array(sizes, float)], counts, **options)
    index_map = domain.topology.index_map(dim)
    cells = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    x = mesh.compute_midpoints(domain, dim, cells).T
    values = np.ones(len(cells)) if medium is None else medium(x)
    facets = np.sort(mesh.locate_entities_boundary(domain, dim - 1, lambda x: x[0] > -1))
    heights = mesh.compute_midpoints(domain, dim - 1, facets)[:, dim - 1] / sizes[-1]
    faces = np.select([heights < 1e-9, heights > 1 - 1e-9], [BOTTOM, TOP], SIDES)
    cell_tags = mesh.meshtags(domain, dim, cells, values.astype(np.int32))
    facet_tags = mesh.meshtags(domain, dim - 1, facets, faces.astype(np.int32))
    return oaw.MeshHierarchy(domain, num_levels, cell_tags, facet_tags)


def box_modes(sizes, count):
    """k² of the lowest modes of a brick with metal walls."""
    n = np.indices((8,) * len(sizes)).reshape(len(sizes), -1).T
    copies = np.maximum((n > 0).sum(axis=1) - 1, 0) if len(sizes) == 3 else 1 * n.any(axis=1)
    return np.sort(np.repeat(((np.pi * n / sizes) ** 2).sum(axis=1), copies))[:count]


def fresnel(k0, theta, polarization, eps, thicknesses):
    """r and t of layers from the first to the last, with t scaled so that |t|² is the power."""
    eps = np.asarray(eps, complex)
    betas = k0 * np.sqrt(eps - eps[0] * np.sin(theta) ** 2)
    betas = np.where(betas.imag > 0, -betas, betas)
    Y, chain = betas if polarization == "TE" else k0**2 * eps / betas, np.eye(2)
    for y, phase in zip(Y, betas * thicknesses, strict=True):
        cos, sin = np.cos(phase), 1j * np.sin(phase)
        chain = chain @ [[cos, sin / y], [sin * y, cos]]
    E, H = chain @ [1, Y[-1]]
    incident = (E + H / Y[0]) / 2
    return E / incident - 1, np.sqrt(Y[-1] / Y[0]) / incident


def stack_bands(phase, along, eps, thicknesses, polarization, most):
    """The k₀ below a bound at which two layers have a Bloch phase, for a wavenumber along them."""

    def miss(k0):
        betas = np.sqrt(k0**2 * np.array(eps) - along**2 + 0j)
        Y, angles = betas if polarization == "TE" else eps / betas, betas * thicknesses
        mixed = (Y[0] / Y[1] + Y[1] / Y[0]) / 2 * np.sin(angles).prod()
        return (np.cos(angles).prod() - mixed).real - np.cos(phase)

    grid = np.linspace(1e-3, most, 2000)
    changes = np.flatnonzero(np.diff(np.sign([*map(miss, grid)])))
    return [brentq(miss, grid[k], grid[k + 1], xtol=1e-14) for k in changes]
