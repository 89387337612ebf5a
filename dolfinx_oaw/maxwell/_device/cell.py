"""A device in a periodic cell, and what its Floquet ports add to it. Everything is collective.

A plane wave e with b = ∫ e·v has the amplitude bᴴ x in a field x. Its port adds j Y b bᴴ, and has
the source √Y b. Orders beyond those that are taken meet a magnetic wall, so no power is lost.
"""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
from scipy.sparse import csc_array, csr_array, hstack

from dolfinx_oaw._base.mpi import on_any_rank
from dolfinx_oaw._linalg.family import Family
from dolfinx_oaw._meshes.entities import halo_of
from dolfinx_oaw._meshes.faces import Faces
from dolfinx_oaw._meshes.hierarchy import MeshHierarchy
from dolfinx_oaw._meshes.periodic import Periodic, bloch_of
from dolfinx_oaw._spaces.constraints import Constraints
from dolfinx_oaw.maxwell._device.balance import Readings
from dolfinx_oaw.maxwell._device.volume import Band
from dolfinx_oaw.maxwell._ports.floquet import FloquetFace, Lattice
from dolfinx_oaw.maxwell._surfaces import count_at_ridges
from dolfinx_oaw.maxwell._traces import Traces

Incidence = tuple[float, float]
# Without its ports a cell can resonate, so multigrid sees a weak sheet in their place. Its
# admittance is this many times k₀² h, less than any evanescent wave's on dofs that are h apart.
_DAMPING = 0.1


def checked_incidence(incidence: object, dim: int) -> Incidence:
    """A user's θ and φ. Not collective."""
    try:
        theta, phi = map(float, incidence)  # type: ignore[call-overload]
    except (TypeError, ValueError):
        theta = phi = np.nan
    if not (abs(theta) < np.pi / 2 and np.isfinite(phi)):
        raise ValueError(f"incidence is (θ, φ) in radians, with |θ| < π/2; not {incidence!r}.")
    if dim == 2 and abs(np.sin(phi)) > 1e-9:
        raise ValueError("In 2D a wave comes in within the plane, so φ must be 0 or π.")
    return theta, phi


def _columns(vectors: list[np.ndarray], height: int) -> csr_array:
    return csr_array(hstack([csc_array((height, 0)), *(csc_array(x[:, None]) for x in vectors)]))


class Cell:
    """That of a user's ``Periodic``, at an incidence if one is given.

    Attributes:
        periodic: A copy, whose wavevector is that of the present frequency.
        facets: On the levels 0 and −1, the local facets that each translation joins.
        phi: The direction of a wave that comes in along the normal.
    """

    def __init__(
        self, hierarchy: MeshHierarchy, given: Periodic, incidence: Incidence | None
    ) -> None:
        bloch = bloch_of(given)
        assert bloch is not None
        self._given, self._incidence, self._mesh = given, incidence, hierarchy.meshes[-1]
        self.periodic, self.lattice = Periodic(given.translations), Lattice(given.translations)
        self.phi, self.facets = 0.0 if incidence is None else incidence[1], {}
        for j in (0, -1):
            mesh = hierarchy.meshes[j]
            faces, halo = Faces(mesh, bloch.translations), halo_of(mesh, mesh.topology.dim - 1)
            self.facets[j] = [np.flatnonzero(halo.summed(own)) for own in faces.facets]
        self._check_wavevector()

    def _check_wavevector(self) -> None:
        if self._incidence is not None and self._given.wavevector.any():
            raise ValueError("incidence sets the wavevector. Give the Periodic none of its own.")

    def touches(self, facets: np.ndarray) -> bool:
        """Whether some facets reach a periodic face."""
        own = count_at_ridges(self._mesh, np.concatenate(self.facets[-1]))
        others = count_at_ridges(self._mesh, facets)
        return on_any_rank(self._mesh.comm, np.any(own * others))

    def aim(self, band: Band, first: "FloquetTerminal | None") -> None:
        """Take the wavevector of one frequency. The incidence is in the first port's medium."""
        self._check_wavevector()
        self.periodic.wavevector = self._given.wavevector
        if self._incidence is not None and first is not None:
            (theta, phi), (eps, mu) = self._incidence, first.medium(band)
            direction = np.array([np.cos(phi), np.sin(phi)]) @ self.lattice.axes[:2]
            size = band.k0[0] * np.sqrt(eps * mu + 0j).real * np.sin(theta)
            self.periodic.wavevector = size * direction


def folded(family: Family, unfixed: np.ndarray, dofs: Constraints) -> Family:
    """Systems on a mask of the dofs, for the free ones of a periodic cell."""
    E = dofs.extension.submatrix(unfixed, np.ones(dofs.extension.columns.size, bool))

    def fold(vectors: csr_array) -> csr_array:
        columns = (vectors[:, [k]].toarray().ravel() for k in range(vectors.shape[1]))
        return _columns([*map(E.apply_adjoint, columns)], E.columns.size)

    vectors, readers = fold(family.vectors), fold(family.readers.conj()).conj()
    terms = [term.galerkin(E, keep=False) for term in family.terms]
    return replace(family, terms=terms, vectors=vectors, duals=readers)


class FloquetTerminal:
    """The Floquet ports of one face."""

    def __init__(self, face: FloquetFace, traces: Traces, free: np.ndarray, cell: Cell) -> None:
        self.face, self._free, self._cell, self.surfaces = face, free, cell, [face.surface]
        self._mass = traces.mass(face.surface, free, free)

    def medium(self, band: Band) -> tuple[complex, complex]:
        """ε and μ at one frequency. Not collective."""
        tensors = band.at(self.face.cell_tags)[:, 0]
        if np.any(tensors != tensors[:, :1, :1, :1] * np.eye(3)):
            raise ValueError(
                f"The Floquet port {self.face.group} must border one isotropic medium. Add a layer "
                "of that between it and the structure."
            )
        return complex(tensors[0, 0, 0, 0]), complex(tensors[1, 0, 0, 0])

    def family(self, band: Band, tolerance: float) -> tuple[Family, Readings]:
        """Its part of the system at one frequency. A wave that does not propagate has no source."""
        cell, face, count = self._cell, self.face, len(self.face.ports)
        waves = face.waves(band.k0[0], *self.medium(band), cell.periodic.wavevector, cell.phi)
        pairs = zip(waves.fields, waves.wavevectors, strict=True)
        vectors = _columns(
            [face.overlap(*pair)[self._free] for pair in pairs], int(self._free.sum())
        )
        Y, size, is_open = waves.admittances, vectors.shape[1], waves.propagate[:count]
        roots = np.sqrt(Y[:count]) * is_open
        sources, cores = np.eye(size, count) * roots, np.diag(1j * Y)
        parts = sources[None], np.eye(size)[None], cores[None]
        damping = 1j * _DAMPING * face.spacing * band.k0[:, None] ** 2
        family = Family([self._mass], damping, vectors, *parts, vectors.conj(), (0,))
        powers = np.diag(np.where(is_open, Y[:count] / np.abs(Y[:count]), 1))[None]
        return family, Readings(roots[None], np.full((1, count), np.nan + 0j), powers, 0 * powers)


def unlisted_energies(part: Family, X: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """xᴴ A x of the waves that a face's ports do not list, for each row of X."""
    weights = part.cores[0].diagonal() * ~part.sources[0].any(axis=1)
    return weights @ np.abs(comm.allreduce(part.readers.T @ X.T)) ** 2
