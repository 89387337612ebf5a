"""The materials of a device over a band of frequencies, and the matrices of its volume."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from dolfinx_oaw._base.messages import warn
from dolfinx_oaw._linalg.family import Family
from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._meshes.entities import num_owned_cells
from dolfinx_oaw._meshes.hierarchy import MeshHierarchy, core, describe_tags, find_group
from dolfinx_oaw._problems.problem import MultiscaleProblem, matrix_of, present_levels
from dolfinx_oaw._solvers.direct import SingularError
from dolfinx_oaw._spaces.levels import Levels
from dolfinx_oaw.maxwell import _forms, _materials
from dolfinx_oaw.maxwell._device.jumps import Jumps
from dolfinx_oaw.maxwell._frequency_sweep.nodes import skeleton
from dolfinx_oaw.maxwell._materials import UNTAGGED, VACUUM, Group, Table
from dolfinx_oaw.maxwell._pml import Layer

Materials = Mapping[Group, npt.ArrayLike | Callable[[float], npt.ArrayLike]]
# The relative error with which a few frequencies give the materials of all.
EXACT = 1e-12
# Where a wave gains less phase between two dofs, round-off can hide the displacement current.
_STATIC = 1e-5


@dataclass(frozen=True)
class Band:
    """Some frequencies, with the tables of ε and μ at each."""

    frequencies: np.ndarray
    k0: np.ndarray
    tables: list[list[Table]]

    def at(self, tags: list[int]) -> np.ndarray:
        """The tensors of some cell tags, of shape (ε or μ, frequency, tag, 3, 3)."""
        return np.array(
            [[_materials.tensors_at(pair[k], tags) for pair in self.tables] for k in (0, 1)]
        )

    def only(self, i: int) -> "Band":
        """One of its frequencies."""
        return Band(self.frequencies[[i]], self.k0[[i]], [self.tables[i]])


def scaled_rows(tensors: np.ndarray) -> np.ndarray:
    """A row for each frequency, from (frequency, item, 3, 3), with each item at most 1."""
    sizes = np.abs(tensors).max(axis=(0, 2, 3), keepdims=True)
    return (tensors / np.maximum(sizes, 1e-300)).reshape(len(tensors), -1)


class Volume:
    """The problem inside a device, from its ε and μ by cell group and its PML. Collective."""

    def __init__(
        self,
        hierarchy: MeshHierarchy,
        V: fem.FunctionSpace,
        bc: fem.DirichletBC,
        materials: list[Materials],
        layer: Layer | None,
        jumps: Jumps,
        options: dict[str, Any],
    ) -> None:
        self._hierarchy, self._V, self._materials, self._layer = hierarchy, V, materials, layer
        self._bc, self._jumps, self._options = bc, jumps, options
        self._problem: MultiscaleProblem | None = None
        for values in materials:
            for group, _ in _materials.by_group(values):
                find_group(hierarchy, "cell", group)
        fixed = [{g: v for g, v in values.items() if not callable(v)} for values in materials]
        tables = [_materials.by_tag(hierarchy, values) for values in fixed]
        self.fixed = Band(np.zeros(1), np.zeros(1), [tables])
        mesh, cells = V.mesh, np.arange(num_owned_cells(V.mesh), dtype=np.int32)
        self._tags, self._which = _materials.distinct_tags(hierarchy, cells)
        self._spacings = np.zeros(len(self._tags))
        spacings = mesh.h(mesh.topology.dim, cells) / V.element.basix_element.degree
        np.maximum.at(self._spacings, self._which, spacings)
        core(hierarchy).comm.Allreduce(MPI.IN_PLACE, self._spacings, op=MPI.MAX)
        self._closest = core(hierarchy).comm.allreduce(spacings.min(initial=np.inf), op=MPI.MIN)

    def band(self, frequencies: npt.ArrayLike) -> Band:
        """The checked materials at some frequencies. Not collective."""
        values = np.atleast_1d(frequencies)
        k0 = np.array([_forms.wavenumber(f) for f in values])

        def table(materials: Materials, frequency: float) -> Table:
            now = {g: v(frequency) if callable(v) else v for g, v in materials.items()}
            return _materials.by_tag(self._hierarchy, now)

        return Band(values, k0, [[table(m, f) for m in self._materials] for f in values.tolist()])

    def sizes(self, table: Table) -> np.ndarray:
        """That of ε or μ in each owned cell. Not collective."""
        return np.abs(_materials.tensors_at(table, self._tags)).max(axis=(1, 2))[self._which]

    def warn_of_gain(self, band: Band) -> bool:
        """Whether any medium has it. Not collective."""
        return _materials.warn_of_gain(self._hierarchy, self._tags, band.at(self._tags))

    def is_reciprocal(self, band: Band) -> bool:
        """Whether all media are. Not collective."""
        tensors = band.at(self._tags)
        return np.allclose(tensors, tensors.swapaxes(3, 4), rtol=1e-9, atol=1e-12)

    def check_resolution(self, band: Band) -> None:
        """Warn of a wave that is too short, or of a thin skin depth. Not collective."""
        indices = np.sqrt(np.linalg.norm(band.at(self._tags), 2, axis=(3, 4)).prod(axis=0))
        phases = band.k0[:, None] * indices * self._spacings
        i, worst = np.unravel_index(np.argmax(phases), phases.shape)
        if phases[i, worst] > np.pi / 2:
            tag, hierarchy = self._tags[worst], self._hierarchy
            place = "" if tag == UNTAGGED else f" in {describe_tags(hierarchy, 'cell', [tag])}"
            warn(
                f"The finest mesh has under 4 dofs a wavelength{place} at {band.frequencies[i]:g} "
                "Hz, too few for a true answer. Add levels or raise the degree."
            )

    @contextmanager
    def blaming_low_frequencies(self, band: Band) -> Iterator[None]:
        """Around solves, which fail if a frequency is too low. Not collective."""
        try:
            yield
        except SingularError as error:
            if (phase := band.k0[0] * self._closest) > _STATIC:
                raise
            raise SingularError(
                f"The frequency {band.frequencies[0]:g} Hz is too low for this mesh: its closest "
                f"dofs are {phase / (2 * np.pi):.0e} wavelengths apart, and round-off hides the "
                f"displacement current. Start at {band.frequencies[0] * _STATIC / phase:.0e} Hz or "
                "above, or coarsen the smallest cells."
            ) from error

    def problem(self, band: Band) -> MultiscaleProblem:
        """It waits for the first band, which shows whether the user's functions give tensors."""
        if self._problem is None:
            self._k0 = _forms.constant(self._V, 0)
            self._functions = [*map(self._coefficient, zip(*band.tables, strict=True))]
            a = _forms.curl_curl(self._V, self._k0, *self._functions)
            L = ufl.ZeroBaseForm((ufl.TestFunction(self._V),))
            self._problem = MultiscaleProblem(a, L, self._hierarchy, [self._bc], **self._options)
            self._beside = self._jumps.beside(a) if self._jumps.exist else None
        return self._problem

    def levels(self, band: Band) -> Levels:
        """Those of that problem."""
        return present_levels(self.problem(band))

    def _coefficient(self, tables: tuple[Table, ...]) -> fem.Function | float:
        """The simplest that can hold ε or μ at each frequency."""
        if self._layer or any(value.ndim for table in tables for value in table.values()):
            return _materials.material(self._hierarchy, {}, np.eye(3))
        return _materials.material(self._hierarchy, {}) if tables[0] else 1.0

    def _matrix(self, band: Band, i: int, k0: float) -> Matrix:
        """K − k₀² M, with the media and the PML of one of some frequencies."""
        problem = self.problem(band)
        self._k0.value = k0
        for function, table in zip(self._functions, band.tables[i], strict=True):
            if isinstance(function, fem.Function):
                _materials.fill(function, self._hierarchy, table, VACUUM)
        if self._layer is not None:
            self._layer.fill(self._functions, band.k0[i], band.tables[i])
        return matrix_of(problem)

    def stiffness_and_mass(self, band: Band) -> tuple[Matrix, Matrix]:
        """K and M at one frequency."""
        self._nodes(band, 0.0)
        # At this wavenumber K is too small to leave any round-off in the difference.
        k0 = 1e4 / self._closest
        K, A = (self._matrix(band, 0, each) for each in (0.0, k0))
        return K, K.with_values((K.local.data - A.local.data[K.places_in(A)]) / k0**2)

    def family(self, band: Band, tolerance: float) -> Family:
        """Its part of the systems, from the matrices at a few of the frequencies."""
        (nodes, weights), terms = self._nodes(band, tolerance), []
        for i in nodes:
            terms.append(self._matrix(band, i, band.k0[i]))
            if self._beside is not None:
                terms.append(self._jumps.border(self._beside))
        return Family.of(terms, np.repeat(weights, len(terms) // len(nodes), axis=1))

    def _nodes(self, band: Band, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        """A few frequencies, and the weights by which their forms give those of all.

        The form is linear in μ⁻¹ and k₀² ε, so it is enough that those are given. That is exact,
        but in a PML only good to the tolerance.
        """
        parts = [(band.at(self._tags), 1.0)]
        if self._layer is not None:
            examples = [*map(self._layer.examples, band.k0, band.tables)]
            weight = EXACT / max(tolerance, EXACT) / np.sqrt(len(examples[0][0]))
            parts.append((np.swapaxes(examples, 0, 1), weight))
        if any(np.linalg.matrix_rank(mu).min() < 3 for (_, mu), _ in parts):
            raise ValueError("mu_r must not be zero, or a singular tensor.")
        rows = [
            weight * scaled_rows(tensors)
            for (eps, mu), weight in parts
            for tensors in (np.linalg.inv(mu), band.k0[:, None, None, None] ** 2 * eps)
        ]
        return core(self._hierarchy).comm.bcast(skeleton(np.hstack(rows), EXACT))
