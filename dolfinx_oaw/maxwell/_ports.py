"""Waveguide ports (the paper's eq. 37–38)."""

import warnings
from math import factorial

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import entities_to_geometry
from petsc4py import PETSc

from dolfinx_oaw._hierarchy.meshes import MeshHierarchy, core, find_group
from dolfinx_oaw._hierarchy.spaces import check_finest_space
from dolfinx_oaw.maxwell._forms import (
    check_edge_space,
    facets_of,
    open_boundary,
    tangential_product,
)
from dolfinx_oaw.maxwell._materials import Group, as_scalars

_UNITS = (
    "Check the units: frequencies are in hertz and lengths in metres, so a mesh drawn in "
    "millimetres needs unit='mm'."
)
# Mesh files often round their coordinates.
_FLAT = 1e-4


def _measure(hierarchy: MeshHierarchy, tags: list[int], name: str) -> tuple[np.ndarray, ...]:
    """The centre, side lengths and side directions of a port, the longest side first."""
    mesh, comm = hierarchy.meshes[0], core(hierarchy).comm
    dim = mesh.topology.dim - 1
    facets = facets_of(hierarchy, tags, 0)
    facets = facets[facets < mesh.topology.index_map(dim).size_local]
    mesh.topology.create_connectivity(dim + 1, dim)
    nodes = mesh.geometry.x[entities_to_geometry(mesh, dim, facets), : dim + 1]
    corners = nodes[:, : dim + 1]
    sides = corners[:, 1:] - corners[:, :1]
    areas = np.sqrt(np.linalg.det(sides @ sides.transpose(0, 2, 1))) / factorial(dim)
    area = comm.allreduce(areas.sum())
    centre = comm.allreduce(areas @ corners.mean(axis=1)) / area

    # The principal axes of the area's second moment are the sides of a rectangle.
    terms = np.concatenate(
        [corners - centre, (corners - centre).sum(axis=1, keepdims=True)], axis=1
    )
    moments, axes = np.linalg.eigh(comm.allreduce(np.einsum("f,fvi,fvk->ik", areas, terms, terms)))
    axes = axes.T[::-1]
    reach = np.abs((nodes - centre) @ axes.T).max(axis=(0, 1), initial=0)
    comm.Allreduce(MPI.IN_PLACE, reach, op=MPI.MAX)
    size = 2 * reach[:dim]
    if dim == 2 and moments[1] > (1 - _FLAT) * moments[2]:
        raise ValueError(f"{name} is square or round, so it has no single TE10 mode.")
    if reach[dim] > _FLAT * size[0] or abs(size.prod() - area) > 10 * _FLAT * area:
        shape = "straight segment" if dim == 1 else "flat rectangle"
        raise ValueError(f"{name} is not one {shape}. Give each port a group of its own.")
    return centre, size, axes[:dim]


class Port:
    """The end of a guide that absorbs, and can launch, its fundamental mode. Collective.

    In 2D that is the uniform field across a parallel-plate (E-plane) guide; in 3D, TE10 of a
    rectangular guide. Position, size and orientation come from the mesh. The mode is normalised
    to ∫ |e|² = 1, with its largest Cartesian component positive. For the field E.

    Args:
        hierarchy: The meshes with their facet tags.
        V: An N1curl space on the finest mesh.
        group: The port's facets, by name or number.
        k0: The free-space wavenumber.
        eps_r: The relative permittivity of the guide at the port.
        mu_r: Its relative permeability.

    Attributes:
        a: The term to add to the bilinear form.
        L: The linear form of an incident wave.
        incident: A Constant, the amplitude of that wave; 1 at first.
        mode: The mode e, as a UFL expression.
        size: The height in 2D; the long and the short side in 3D.
        beta: The mode's propagation constant.
    """

    def __init__(
        self,
        hierarchy: MeshHierarchy,
        V: fem.FunctionSpace,
        group: Group,
        k0: float,
        eps_r: complex = 1.0,
        mu_r: complex = 1.0,
    ) -> None:
        check_finest_space(hierarchy, V)
        check_edge_space(V)
        found = find_group(hierarchy, "facet", group)
        self._name, tags = f"The port {found}", list(found.tags)
        self._mesh = mesh = V.mesh
        ds = open_boundary(hierarchy, tags, self._name)
        centre, size, axes = _measure(hierarchy, tags, self._name)
        self.size = tuple(size.tolist())

        def constant(value: object) -> fem.Constant:
            return fem.Constant(mesh, np.array(value, PETSc.ScalarType))

        direction = axes[-1] * np.sign(axes[-1][np.argmax(np.abs(axes[-1]).round(3))])
        self.mode = constant(direction * np.sqrt(len(size) / size.prod()))
        if len(size) == 2:
            offset = ufl.SpatialCoordinate(mesh) - constant(centre)
            self.mode *= ufl.cos(ufl.dot(offset, constant(np.pi * axes[0] / size[0])))
        self.incident, self._admittance = constant(1), constant(0)
        self.a = 1j * self._admittance * tangential_product(V) * ds
        self.L = (
            2j * self._admittance * self.incident * ufl.inner(self.mode, ufl.TestFunction(V)) * ds
        )
        self._overlap = fem.form(ufl.inner(self.mode, ufl.TestFunction(V)) * ds)
        self._V = V
        self.tune(k0, eps_r, mu_r)

    def tune(self, k0: float, eps_r: complex = 1.0, mu_r: complex = 1.0) -> None:
        """Set another wavenumber or filling in the existing forms.

        Raises an error below cut-off, and warns if a second mode propagates.
        """
        k0, eps_r, mu_r = as_scalars([k0, eps_r, mu_r], "A port's k0, eps_r or mu_r").tolist()
        k2, width = complex(k0**2 * eps_r * mu_r), self.size[0]
        if len(self.size) == 1:
            first, second = 0.0, np.pi / width
        else:
            first, second = np.pi / width, np.pi / max(width / 2, self.size[1])
        k = np.sqrt(max(k2.real, 0))
        found = f"it is {width:.4g} wide, which is {k * width / (2 * np.pi):.3g} wavelengths"
        if k <= first:
            raise ValueError(f"{self._name} is below cut-off: {found}. {_UNITS}")
        if k * width > 20 * np.pi:
            raise ValueError(f"{self._name} carries many modes: {found}. {_UNITS}")
        if k > second:
            warnings.warn(
                f"{self._name} carries a second mode: {found}. The port neither absorbs nor "
                "measures that mode correctly. Lower the frequency, unless symmetry excludes it.",
                stacklevel=2,
            )
        self.beta = complex(np.sqrt(k2 - first**2))
        self._admittance.value = self.beta / mu_r

    def outgoing(self, u: fem.Function) -> complex:
        """The amplitude of the wave that leaves through the port: ∫ u·e less the incident one."""
        if not isinstance(u, fem.Function) or u.function_space != self._V:
            raise ValueError("Expected a Function on the port's space, such as solution.u.")
        # Unassembled ghost entries pair with ghost values, so no exchange is needed.
        overlap = fem.assemble_vector(self._overlap).array @ u.x.array
        return complex(self._mesh.comm.allreduce(overlap) - self.incident.value)


def admittance_of(port: Port) -> complex:
    """The wave admittance of a port's mode, at the frequency that it is tuned to."""
    return complex(port._admittance.value)
