"""S-parameters of a meshed device."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from petsc4py import PETSc
from tqdm.auto import tqdm

from dolfinx_oaw._base.environment import import_extra
from dolfinx_oaw._hierarchy.checks import check_integer
from dolfinx_oaw._hierarchy.meshes import MeshHierarchy, copy_of, core, describe_tags, find_group
from dolfinx_oaw._hierarchy.refinement import num_owned_cells
from dolfinx_oaw._hierarchy.spaces import check_hierarchy
from dolfinx_oaw._problems.problem import MultiscaleProblem
from dolfinx_oaw._problems.solution import MultiscaleSolution
from dolfinx_oaw.maxwell import _forms, _materials
from dolfinx_oaw.maxwell._boundaries import Boundaries
from dolfinx_oaw.maxwell._materials import Group
from dolfinx_oaw.maxwell._ports import Port, admittance_of

_Materials = Mapping[Group, npt.ArrayLike | Callable[[float], npt.ArrayLike]]
_VACUUM = np.array(1.0)


def _longest_edges(hierarchy: MeshHierarchy) -> dict[int | None, float]:
    """On the finest mesh, by cell tag; None stands for cells with none. Collective."""
    mesh, tags = hierarchy.meshes[-1], hierarchy.cell_tags[-1]
    lengths = mesh.h(mesh.topology.dim, np.arange(num_owned_cells(mesh), dtype=np.int32))
    own: dict[int | None, float] = {}
    if tags is not None:
        owned = tags.indices < len(lengths)
        cells, (values, which) = (
            tags.indices[owned],
            np.unique(tags.values[owned], return_inverse=True),
        )
        longest = np.zeros(len(values))
        np.maximum.at(longest, which, lengths[cells])
        own, lengths[cells] = dict(zip(values.tolist(), longest.tolist(), strict=True)), 0
    own[None] = lengths.max(initial=0)
    parts = core(hierarchy).comm.allgather(own)
    return {tag: max(each.get(tag, 0) for each in parts) for part in parts for tag in part}


def _refractive_index(eps_r: np.ndarray, mu_r: np.ndarray) -> float:
    """The largest that any wave sees, with loss counted as it shortens the skin depth."""
    return float(np.sqrt(np.prod([np.linalg.norm(np.atleast_2d(m), 2) for m in (eps_r, mu_r)])))


class Device:
    """A structure with ports, solved for the electric field. Lengths are in metres. Collective.

    The forms are compiled and the transfers built once, for all frequencies and ports.

    Args:
        hierarchy: The meshes, with facet groups for the ports.
        ports: The facet group of each port, by name or number, in the order of the S-matrix.
        pec: The groups of perfect conductors; any other boundary is then a magnetic wall. By
            default, all of the outer boundary that is no port and does not absorb.
        metal: Further groups of perfect conductors, such as sheets inside the device.
        absorbing: The groups of absorbing boundaries, each along one isotropic medium.
        eps_r: Relative permittivities by cell group, as for ``material``, or functions of the
            frequency that return them. Other cells are vacuum.
        mu_r: Relative permeabilities, likewise.
        degree: The degree of the N1curl element.
        **options: Passed to ``MultiscaleProblem``: ``scheme``, ``petsc_options`` and so on.
    """

    def __init__(
        self,
        hierarchy: MeshHierarchy,
        ports: Sequence[Group],
        *,
        pec: _forms.Groups | None = None,
        metal: _forms.Groups = (),
        absorbing: _forms.Groups = (),
        eps_r: _Materials | None = None,
        mu_r: _Materials | None = None,
        degree: int = 1,
        **options: Any,
    ) -> None:
        check_hierarchy(hierarchy)
        self._hierarchy = hierarchy = copy_of(hierarchy)
        self._boundaries = Boundaries(hierarchy, ports, pec, metal, absorbing)
        self._materials = [eps_r or {}, mu_r or {}]
        for materials in self._materials:
            if not isinstance(materials, Mapping):
                raise TypeError("eps_r and mu_r map cell groups to values, as in {'slab': 2.2}.")
            for group in materials:
                find_group(hierarchy, "cell", group)
            _materials.by_tag(hierarchy, {g: v for g, v in materials.items() if not callable(v)})
        mesh = hierarchy.meshes[-1]
        self._V = fem.functionspace(mesh, ("N1curl", check_integer("degree", degree, 1)))
        self._bc = self._boundaries.condition(self._V)
        opened = [port.tags for port in self._boundaries.ports]
        opened += [(tag,) for tag in self._boundaries.absorbing]
        self._beside = {tags: self._boundaries.cell_tags_beside(tags) for tags in opened}
        self._options = options
        self._problem: MultiscaleProblem | None = None
        self._ports: list[Port] = []
        self._spacings = {tag: h / degree for tag, h in _longest_edges(hierarchy).items()}
        self._boundaries.warn_of_oversights(stacklevel=2)

    def _tables(self, frequency: float) -> list[dict[int, np.ndarray]]:
        """ε and μ by cell tag."""
        values = (
            {g: v(frequency) if callable(v) else v for g, v in m.items()} for m in self._materials
        )
        return [_materials.by_tag(self._hierarchy, table) for table in values]

    def _medium(self, tags: tuple[int, ...], tables: list[dict]) -> list[complex]:
        """ε and μ along a port or an absorbing boundary."""
        medium = []
        for table in tables:
            first, *others = (table.get(cell_tag, _VACUUM) for cell_tag in self._beside[tags])
            if first.ndim or any(not np.array_equal(first, other) for other in others):
                raise ValueError(
                    f"The facet group {describe_tags(self._hierarchy, 'facet', tags)} borders "
                    "several media or an anisotropic one. End it in one isotropic medium."
                )
            medium.append(complex(first))
        return medium

    def _tune_ports(self, k0: float, tables: list[dict]) -> None:
        media = [self._medium(port.tags, tables) for port in self._boundaries.ports]
        if self._ports:
            for port, medium in zip(self._ports, media, strict=True):
                port.tune(k0, *medium)
        else:
            groups = zip(self._boundaries.ports, media, strict=True)
            self._ports = [
                Port(self._hierarchy, self._V, g.number, k0, *medium) for g, medium in groups
            ]

    def _check_resolution(self, frequency: float, k0: float, tables: list[dict]) -> None:
        phases = {
            tag: k0 * h * _refractive_index(*(table.get(tag, _VACUUM) for table in tables))
            for tag, h in self._spacings.items()
        }
        worst = max(phases, key=phases.__getitem__)
        if phases[worst] > np.pi / 2:
            place = (
                "" if worst is None else f" in {describe_tags(self._hierarchy, 'cell', [worst])}"
            )
            warnings.warn(
                f"The finest mesh has under 4 dofs a wavelength{place} at {frequency:g} Hz, too "
                "few for a true answer. Add levels or raise the degree.",
                stacklevel=3,
            )

    def _create_problem(self, tables: list[dict]) -> MultiscaleProblem:
        hierarchy, V = self._hierarchy, self._V
        self._k0 = fem.Constant(V.mesh, PETSc.ScalarType(0))
        self._functions = [_materials.material(hierarchy, t) if t else 1.0 for t in tables]
        self._media = {
            tag: [fem.Constant(V.mesh, PETSc.ScalarType(1)) for _ in tables]
            for tag in self._boundaries.absorbing
        }
        a = _forms.curl_curl(V, self._k0, *self._functions) + sum(port.a for port in self._ports)
        for tag, medium in self._media.items():
            a += _forms.absorbing(hierarchy, V, tag, self._k0, *medium)
        L = sum(port.L for port in self._ports)
        return MultiscaleProblem(a, L, hierarchy, [self._bc], **self._options)

    def solve(self, frequency: float, port: int = 0) -> MultiscaleSolution:
        """The field at a frequency in hertz, with a unit wave incident on ``ports[port]``."""
        check_integer("port, an index into ports,", port, 0, len(self._boundaries.ports) - 1)
        k0, tables = _forms.wavenumber(frequency), self._tables(frequency)
        self._tune_ports(k0, tables)
        self._check_resolution(frequency, k0, tables)
        self._problem = self._problem or self._create_problem(tables)
        self._k0.value = k0
        for function, table in zip(self._functions, tables, strict=True):
            if table:
                _materials.fill(function, self._hierarchy, table, _VACUUM)
        for tag, constants in self._media.items():
            constants[0].value, constants[1].value = self._medium((tag,), tables)
        for i, each in enumerate(self._ports):
            each.incident.value = float(i == port)
        return self._problem.solve()

    def s_matrix(self, frequency: float) -> np.ndarray:
        """S[i, k], the wave out of port i for a unit wave into port k.

        Each wave is scaled by the root of its mode's admittance. Without loss at the port, |S|² is
        then a ratio of powers; with loss, that root is complex, which keeps S reciprocal.
        """
        columns = []
        for k in range(len(self._boundaries.ports)):
            u = self.solve(frequency, k).u
            columns.append([port.outgoing(u) for port in self._ports])
        roots = np.sqrt([admittance_of(port) for port in self._ports])
        return roots[:, None] * np.transpose(columns) / roots

    def s_parameters(self, frequencies: npt.ArrayLike, *, progress: bool = True) -> Any:
        """The S-matrix over rising frequencies in hertz, as a scikit-rf ``Network`` on every rank.

        Each port is referred to its own mode's wave impedance, as a waveguide calibration would
        be; the network's 50 Ω is only the nominal value that Touchstone files need.
        """
        skrf = import_extra("skrf", "rf")
        values = np.atleast_1d(np.asarray(frequencies, float))
        if values.ndim > 1 or values.size == 0 or np.any(np.diff(values) <= 0):
            raise ValueError("frequencies must be a list of rising values in hertz.")
        # Find a bad frequency before the first solve, not after the last good one.
        with warnings.catch_warnings(action="ignore"):
            for frequency in values:
                self._tune_ports(_forms.wavenumber(frequency), self._tables(frequency))
        quiet = not progress or core(self._hierarchy).comm.rank > 0
        S = [
            self.s_matrix(f) for f in tqdm(values, "S-parameters", unit="frequency", disable=quiet)
        ]
        network = skrf.Network(frequency=skrf.Frequency.from_f(values, unit="Hz"), s=np.array(S))
        network.port_names = [
            port.name.strip() or str(port.number) for port in self._boundaries.ports
        ]
        return network
