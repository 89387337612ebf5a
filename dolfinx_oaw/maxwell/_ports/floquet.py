"""Floquet ports, whose modes are the plane waves that a periodic cell can scatter into."""

from dataclasses import dataclass
from itertools import product

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la

from dolfinx_oaw._base.arguments import check_integer
from dolfinx_oaw._base.mpi import on_any_rank
from dolfinx_oaw._meshes.hierarchy import MeshHierarchy, find_group
from dolfinx_oaw._meshes.points import bounding_box
from dolfinx_oaw.maxwell import _forms, _materials
from dolfinx_oaw.maxwell._materials import Group
from dolfinx_oaw.maxwell._surfaces import Surface, spatial

# So many rings of evanescent orders around the others meet their true admittance.
_RINGS = 2
# At a Wood anomaly, an order has at least this share of the wavenumber along the normal.
_GRAZING = 1e-6


class FloquetPort:
    """One plane wave at a flat, open end of a periodic cell, in a uniform and isotropic medium.

    List a group once for each wave that S should have. The group absorbs all others too.

    Args:
        group: The port's facets, by name or number.
        polarization: ``"TE"`` has its electric field across the plane of incidence, and ``"TM"``
            in it. In 2D the field lies in the plane, so it is TM.
        order: The diffraction order (m, n), whose wavevector along the port is k + m b₁ + n b₂, for
            the reciprocal vectors b of the translations. In 2D, m or (m, 0).
    """

    def __init__(
        self, group: Group, polarization: str = "TE", order: int | tuple[int, int] = (0, 0)
    ) -> None:
        if polarization not in ("TE", "TM"):
            raise ValueError(f"polarization must be 'TE' or 'TM', not {polarization!r}.")
        indices = [*np.ravel(np.array(order, object)), 0]
        if len(indices) not in (2, 3):
            raise ValueError(f"order must be two integers, or in 2D one; not {order!r}.")
        m, n = (check_integer("An order", each, -1000, 1000) for each in indices[:2])
        self.group, self.polarization, self.order = group, polarization, (m, n)

    def __repr__(self) -> str:
        return f"FloquetPort({self.group!r}, {self.polarization!r}, order={self.order})"


@dataclass(frozen=True)
class Lattice:
    """That of the plane in which the ports lie. Nothing here is collective."""

    translations: np.ndarray

    @property
    def axes(self) -> np.ndarray:
        """Unit vectors: along the first translation, across it towards the second, and normal."""
        first = self.translations[0] / np.linalg.norm(self.translations[0])
        second = self.translations[1] if len(self.translations) > 1 else np.array([0, 0, 1.0])
        normal = np.cross(first, second) / np.linalg.norm(np.cross(first, second))
        return np.array([first, np.cross(normal, first), normal])

    @property
    def reciprocal(self) -> np.ndarray:
        """b₁ and b₂ as rows; with one translation, b₂ is 0."""
        rows = 2 * np.pi * np.linalg.pinv(self.translations).T
        return np.pad(rows, ((0, 2 - len(rows)), (0, 0)))

    @property
    def area(self) -> float:
        """That of a cell; with one translation, its length."""
        return float(np.sqrt(np.linalg.det(self.translations @ self.translations.T)))

    def orders(self, k: np.ndarray, wavenumber: float) -> list[tuple[int, int]]:
        """Those that propagate at a wavevector along the plane, and some rings of others."""
        ranges = [range(1), range(1)]
        for axis, t in enumerate(self.translations):
            centre, reach = -k @ t / (2 * np.pi), wavenumber * np.linalg.norm(t) / (2 * np.pi)
            ranges[axis] = range(
                int(np.ceil(centre - reach)) - _RINGS, int(np.floor(centre + reach)) + _RINGS + 1
            )
        return [*product(ranges[0], ranges[1])]


@dataclass(frozen=True)
class PlaneWaves:
    """Those of one face at one frequency, with the listed ones first."""

    fields: np.ndarray
    """The field along the face at the origin, scaled so that its square integrates to 1."""
    wavevectors: np.ndarray
    """Their parts along the face."""
    admittances: np.ndarray
    """β / μ for TE, and k₀² ε / β for TM."""
    propagate: np.ndarray


class FloquetFace:
    """The facets of some Floquet ports with one group. Collective.

    Attributes:
        spacing: About the distance between its dofs.
    """

    def __init__(
        self,
        hierarchy: MeshHierarchy,
        V: fem.FunctionSpace,
        ports: list[FloquetPort],
        lattice: Lattice,
    ) -> None:
        self.group, self.ports = find_group(hierarchy, "facet", ports[0].group), ports
        self._lattice, self._V, dim = lattice, V, V.mesh.topology.dim
        self._polarizations = ("TM",) if dim == 2 else ("TE", "TM")
        if len(lattice.translations) != dim - 1:
            raise ValueError(
                f"A Floquet port in {dim}D needs a cell with {dim - 1} translations, which lie in "
                f"its plane; not {len(lattice.translations)}."
            )
        if dim == 2 and any(port.polarization == "TE" or port.order[1] for port in ports):
            raise ValueError(
                "In 2D the electric field lies in the plane of incidence, so a Floquet port needs "
                "polarization='TM' and an order (m, 0). For TE, mesh one layer of cells in 3D."
            )
        _forms.open_boundary(hierarchy, self.group.tags, "A port")
        self.surface = Surface(V.mesh, _forms.facets_of(hierarchy, self.group.tags))
        self.cell_tags = _materials.distinct_tags(hierarchy, self.surface.entities[:, 0])[0]
        self._check_shape()
        degree, facets = V.element.basix_element.degree, self.surface.facets
        count = self.surface.comm.allreduce(len(facets))
        self.spacing = (lattice.area / count) ** (1 / (dim - 1)) / degree
        self._field, self._wavevector = (_forms.constant(V, np.zeros(3)) for _ in range(2))
        phase = ufl.exp(-1j * ufl.dot(self._wavevector, spatial(ufl.SpatialCoordinate(V.mesh))))
        integrand = ufl.inner(phase * self._field, spatial(ufl.TestFunction(V)))
        self._form = self.surface.compile(integrand, degree=2 * degree + self._ring_degree())

    def _ring_degree(self) -> int:
        """That of a polynomial which follows the evanescent orders across the largest facet."""
        mesh = self._V.mesh
        sizes = mesh.h(mesh.topology.dim - 1, self.surface.facets)
        size = mesh.comm.allreduce(sizes.max(initial=0.0), MPI.MAX)
        phases = np.minimum(size * np.linalg.norm(self._lattice.reciprocal, axis=1), 2 * np.pi)
        return 4 + 4 * int(np.ceil((_RINGS + 1) * phases.sum() / 8))

    def _check_shape(self) -> None:
        (x, _, weights), lattice, comm = self.surface.quadrature, self._lattice, self.surface.comm
        (low,), (high,) = bounding_box(comm, x @ lattice.axes[2:].T)
        share = comm.allreduce(weights.sum()) / lattice.area
        is_flat = high - low <= 1e-6 * np.linalg.norm(lattice.translations[0])
        if on_any_rank(comm, not is_flat or abs(share - 1) > 1e-4):
            fault = f"covers {share:.1%} of it" if is_flat else "is not flat along the translations"
            raise ValueError(
                f"A Floquet port must be one whole end of the cell, and {self.group} {fault}."
            )

    def waves(self, k0: float, eps: complex, mu: complex, k: np.ndarray, phi: float) -> PlaneWaves:
        """Given the cell's wavevector, and the direction that a wave along the normal is taken in.

        Not collective.
        """
        lattice, square = self._lattice, k0**2 * eps * mu
        first, second, normal = lattice.axes
        k = k - (k @ normal) * normal
        listed = [(port.order, port.polarization) for port in self.ports]
        others = product(lattice.orders(k, np.sqrt(abs(square))), self._polarizations)
        orders, kinds = zip(*dict.fromkeys([*listed, *others]), strict=True)
        wavevectors = k + np.array(orders) @ lattice.reciprocal
        sizes, is_TE = np.linalg.norm(wavevectors, axis=1), np.array(kinds) == "TE"
        is_normal = sizes <= 1e-12 * k0
        along = wavevectors / np.where(is_normal, 1, sizes)[:, None]
        along[is_normal] = np.cos(phi) * first + np.sin(phi) * second
        fields = np.where(is_TE[:, None], np.cross(normal, along), along) / np.sqrt(lattice.area)

        squares = square - sizes**2 + 0j
        squares[np.abs(squares) < _GRAZING**2 * abs(square)] = -(_GRAZING**2) * abs(square)
        betas = _materials.passive_root(squares)
        # In a medium of negative index, the wave that carries power out has its phase run in.
        betas[(betas.imag > 0) | ((betas.imag == 0) & (mu.real < 0))] *= -1
        admittances = np.where(is_TE, betas / mu, k0**2 * eps / betas)
        return PlaneWaves(fields, wavevectors, admittances, squares.real > 0)

    def overlap(self, field: np.ndarray, wavevector: np.ndarray) -> np.ndarray:
        """∫ e·v of a plane wave, on all owned dofs."""
        self._field.value[:], self._wavevector.value[:] = field, wavevector
        assembled = fem.assemble_vector(self._form)
        assembled.scatter_reverse(la.InsertMode.add)
        return assembled.array[: self._V.dofmap.index_map.size_local]
