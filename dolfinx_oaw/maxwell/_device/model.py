"""A device on one hierarchy and degree: its linear systems, and their solutions."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_oaw._base.mpi import on_any_rank
from dolfinx_oaw._base.snapshot import Snapshot
from dolfinx_oaw._linalg.family import Family
from dolfinx_oaw._meshes.hierarchy import MeshHierarchy, core, find_group
from dolfinx_oaw._problems.problem import options_of, solve_system
from dolfinx_oaw._problems.solution import MultiscaleSolution
from dolfinx_oaw._spaces.conditions import fixed_dofs
from dolfinx_oaw.maxwell import _forms
from dolfinx_oaw.maxwell._boundaries import Boundaries
from dolfinx_oaw.maxwell._device.impedances import Impedances, Sheets
from dolfinx_oaw.maxwell._device.terminals import LumpedTerminal, WaveTerminal
from dolfinx_oaw.maxwell._device.volume import Band, Materials, Volume
from dolfinx_oaw.maxwell._frequency_sweep import greedy
from dolfinx_oaw.maxwell._materials import Group
from dolfinx_oaw.maxwell._pml import Layer
from dolfinx_oaw.maxwell._ports.lumped import Gap, LumpedPort
from dolfinx_oaw.maxwell._ports.modes import Traces
from dolfinx_oaw.maxwell._ports.wave import Guide, WavePort

AnyPort = Group | WavePort | LumpedPort
Terminal = LumpedTerminal | WaveTerminal
# So few frequencies are solved one by one.
_FEW = 4


@dataclass(frozen=True)
class Setup:
    """The arguments of a ``Device`` that hold on any mesh and degree."""

    ports: list[AnyPort]
    pec: list[Group] | None
    metal: list[Group]
    absorbing: list[Group]
    sheets: Sheets
    pml: list[Group]
    eps_r: Materials
    mu_r: Materials
    options: dict[str, Any]


def _groups_of(port: AnyPort) -> list[Group]:
    """The facet groups of a port."""
    if isinstance(port, LumpedPort):
        return list(port.parts)
    return [port.group if isinstance(port, WavePort) else port]


class Model:
    """All methods are collective."""

    def __init__(self, hierarchy: MeshHierarchy, setup: Setup, degree: int) -> None:
        self.hierarchy, self.setup, self.degree = hierarchy, setup, degree
        self.comm = core(hierarchy).comm
        self._coordinates = Snapshot(mesh.geometry.x for mesh in hierarchy.meshes)
        self.V = fem.functionspace(hierarchy.meshes[-1], ("N1curl", degree))
        faces = self._faces()
        groups = [group for port, _ in faces for group in _groups_of(port)]
        self.boundaries = Boundaries(
            hierarchy, groups, setup.pec, setup.metal, setup.absorbing, list(setup.sheets)
        )
        self.layer = Layer(hierarchy, setup.pml) if setup.pml else None
        bc = _forms.zero_on(self.V, self.boundaries.conductors[-1])
        materials = [setup.eps_r, setup.mu_r]
        self.volume = Volume(hierarchy, self.V, bc, materials, self.layer, setup.options)
        self._free, self._traces = ~fixed_dofs(self.V, [bc]), Traces(self.V)
        self._terminals = [self._terminal(port, numbers) for port, numbers in faces]
        self._order = np.argsort([number for _, numbers in faces for number in numbers])
        self._face_of = {number: k for k, (_, numbers) in enumerate(faces) for number in numbers}
        self._wave_ports = [each for each in self._terminals if isinstance(each, WaveTerminal)]
        self._impedances = Impedances(
            self.boundaries, setup.sheets, self._traces, self._free, self._wave_ports
        )

    def renewed(self) -> "Model":
        """This one until a mesh moves, which outdates its ports, sheets and PML."""
        if on_any_rank(self.comm, self._coordinates.is_outdated()):
            return Model(self.hierarchy, self.setup, self.degree)
        return self

    def _faces(self) -> list[tuple[Group | LumpedPort, list[int]]]:
        """Each lumped port or group, with its places among the ports: one for each of its modes."""
        faces: dict[object, tuple[Group | LumpedPort, list[int]]] = {}
        seen: set[tuple[object, int]] = set()
        for number, port in enumerate(self.setup.ports):
            if isinstance(port, LumpedPort):
                faces[number] = port, [number]
                continue
            group, mode = (port.group, port.mode) if isinstance(port, WavePort) else (port, 0)
            found = find_group(self.hierarchy, "facet", group)
            if (found.tags, mode) in seen:
                raise ValueError(f"The port {found} is listed twice, with the same mode.")
            seen.add((found.tags, mode))
            faces.setdefault(found.tags, (group, []))[1].append(number)
        return list(faces.values())

    def _terminal(self, port: Group | LumpedPort, numbers: list[int]) -> Terminal:
        terminal: Terminal
        if isinstance(port, LumpedPort):
            gaps = [Gap(self.hierarchy, self.V, port, group) for group in port.parts]
            for gap in gaps:
                gap.check_not_shorted(self.boundaries.conductors[0])
            terminal = LumpedTerminal(self._traces, self._free, gaps, port.impedance)
        else:
            given = [self.setup.ports[number] for number in numbers]
            is_plain = len(given) == 1 and not isinstance(given[0], WavePort)
            modes = [] if is_plain else [p.mode if isinstance(p, WavePort) else 0 for p in given]
            guide = Guide(self.hierarchy, self._traces, port, self.boundaries)
            terminal = WaveTerminal(guide, self._free, modes)
        cells = np.concatenate([surface.entities[:, 0] for surface in terminal.surfaces])
        if self.layer is not None and on_any_rank(self.comm, self.layer.mask[cells].any()):
            raise ValueError(f"The port {port!r} reaches into the PML. Keep it clear of the layer.")
        return terminal

    def warn_of_oversights(self) -> None:
        """Of groups that nothing uses, a thin PML, and ports that lack a wall."""
        self.boundaries.warn_of_unused()
        if self.layer is not None:
            self.layer.check_resolution(self.degree)
        coated = _forms.facets_of(self.hierarchy, [t for ts in self.boundaries.sheets for t in ts])
        walls = np.union1d(self.boundaries.conductors[-1], coated)
        for terminal in self._wave_ports:
            terminal.warn_of_rim(walls, self.volume.fixed)

    def name_of(self, port: AnyPort) -> str:
        """Its groups, and a mode other than the first. Not collective."""
        found = (find_group(self.hierarchy, "facet", group) for group in _groups_of(port))
        name = "+".join(group.name.strip() or str(group.number) for group in found)
        return f"{name}:{port.mode}" if isinstance(port, WavePort) and port.mode else name

    def guide(self, port: int) -> Guide:
        """That of a port, by its place."""
        if not isinstance(terminal := self._terminals[self._face_of[port]], WaveTerminal):
            raise ValueError(f"ports[{port}] is a lumped port, which has no mode.")
        return terminal.guide

    def _boundary(self, band: Band, tolerance: float) -> tuple[Family, np.ndarray]:
        """All but the volume, with every check of a frequency; and √Y of each port."""
        ports, roots = zip(*(t.family(band, tolerance) for t in self._terminals), strict=True)
        family = Family.join([*ports, *self._impedances.families(band)])
        self.volume.check_resolution(band)
        sources = family.sources[:, :, self._order]
        return replace(family, sources=sources), np.hstack(roots)[:, self._order]

    def family(self, band: Band, tolerance: float = 0.0) -> tuple[Family, np.ndarray]:
        """The systems of a band, with modes and a PML good to a tolerance; and √Y of each port."""
        boundary, roots = self._boundary(band, tolerance)
        return Family.join([self.volume.family(band, tolerance), boundary]), roots

    def solve(self, band: Band, port: int) -> tuple[MultiscaleSolution, np.ndarray, complex]:
        """At one frequency: the field of a unit wave, that column of S, and the port's Y."""
        family, (roots,) = self.family(band)
        problem, source = self.volume.problem(band), family.source(0, port)
        if (update := family.update(0)) is not None:
            # The schemes take sparse matrices, so the rest of the ports' term becomes a source.
            system = greedy.create_system(self.volume.levels(band), family, 0, options_of(problem))
            (x,) = greedy.solve_member(system, family, 0, columns=[port])
            del system
            source = source - update.apply(x)
        solution = solve_system(problem, family.matrix(0), 2j * roots[port] * source)
        x = solution.u.x.array[: len(self._free)][self._free]
        waves = family.responses(0, x[None])[:, 0] / roots[port]
        return solution, waves - np.eye(len(waves))[port], roots[port] ** 2

    def fields(self, band: Band) -> tuple[np.ndarray, np.ndarray]:
        """At one frequency: S, and the free dofs of A⁻¹ H, with a row for each port."""
        family, _ = self.family(band)
        options = options_of(self.volume.problem(band))
        system = greedy.create_system(self.volume.levels(band), family, 0, options)
        X = greedy.solve_member(system, family, 0)
        options.warn_of_unused()
        return 2j * family.responses(0, X) - np.eye(len(X)), X

    def frequency_sweep(
        self, band: Band, tolerance: float, report: Callable[[], object]
    ) -> tuple[np.ndarray, int]:
        """S at each frequency, and how many were solved in full; ``report`` is told of each."""
        count = len(band.frequencies)
        if tolerance > 0 and count > _FEW:
            family, _ = self.family(band, tolerance / 100)
            levels, options = self.volume.levels(band), options_of(self.volume.problem(band))
            found, solved = greedy.frequency_sweep(levels, family, options, tolerance / 2, report)
            options.warn_of_unused()
            return 2j * found - np.eye(len(self._order)), solved
        # Find a bad frequency before the first solve, not after the last good one.
        if count > 1:
            with warnings.catch_warnings(action="ignore"):
                self._boundary(band, 1e-2)
        S = []
        for i in range(count):
            S.append(self.fields(band.only(i))[0])
            report()
        return np.array(S), count
