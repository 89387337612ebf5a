"""A device on one hierarchy and degree: its linear systems, and their solutions."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from dolfinx import fem

from dolfinx_oaw._base.mpi import on_any_rank
from dolfinx_oaw._base.snapshot import Snapshot
from dolfinx_oaw._linalg.family import Family
from dolfinx_oaw._meshes.hierarchy import MeshHierarchy, core
from dolfinx_oaw._problems.problem import options_of, solve_system
from dolfinx_oaw._problems.solution import MultiscaleSolution
from dolfinx_oaw._spaces.conditions import fixed_dofs
from dolfinx_oaw.maxwell import _forms, _materials
from dolfinx_oaw.maxwell._boundaries import Boundaries
from dolfinx_oaw.maxwell._device.balance import Balance, Readings
from dolfinx_oaw.maxwell._device.cell import (
    Cell,
    FloquetTerminal,
    folded,
    unlisted_energies,
)
from dolfinx_oaw.maxwell._device.impedances import Impedances
from dolfinx_oaw.maxwell._device.jumps import Jumps
from dolfinx_oaw.maxwell._device.losses import ABSORBED, OUTGOING, RADIATED, Losses
from dolfinx_oaw.maxwell._device.setup import AnyPort, Setup, groups_of, mode_of, name_of
from dolfinx_oaw.maxwell._device.terminals import LumpedTerminal, WaveTerminal
from dolfinx_oaw.maxwell._device.volume import Band, Volume
from dolfinx_oaw.maxwell._frequency_sweep import greedy
from dolfinx_oaw.maxwell._frequency_sweep.condensation import Condensed
from dolfinx_oaw.maxwell._materials import Group
from dolfinx_oaw.maxwell._pml import Layer, cell_losses
from dolfinx_oaw.maxwell._ports.floquet import FloquetFace, FloquetPort
from dolfinx_oaw.maxwell._ports.guide import Guide
from dolfinx_oaw.maxwell._ports.lumped import Gap, LumpedPort
from dolfinx_oaw.maxwell._ports.wave import WavePort
from dolfinx_oaw.maxwell._sheets.terms import Sheets
from dolfinx_oaw.maxwell._traces import Traces

Terminal = LumpedTerminal | WaveTerminal | FloquetTerminal
# So few frequencies are solved one by one.
_FEW = 4


@dataclass(frozen=True)
class Systems:
    """Those of a band."""

    family: Family
    readings: Readings
    counts: list[int]
    """The numbers of terms of the volume, of each of the surfaces, and of each port's face."""
    surfaces: list[tuple[Group, str]]
    """The sheets and absorbing boundaries, with what becomes of their power."""
    is_passive: bool
    floquet: list[Family]
    """The part of each Floquet face. The waves that it does not list count as a surface."""

    def measured(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At one frequency: the responses and energies of some solutions. Collective."""
        family, start = self.family, sum(self.counts[: 1 + len(self.surfaces) - len(self.floquet)])
        energies = family.energies(0, X)
        unlisted = [unlisted_energies(part, X, family.rows.comm) for part in self.floquet]
        energies = np.vstack([energies[:start], *unlisted, energies[start:]])
        return family.responses(0, X)[None], energies[None]


class Model:
    """All methods are collective."""

    def __init__(self, hierarchy: MeshHierarchy, setup: Setup, degree: int) -> None:
        self.hierarchy, self.setup, self.degree = hierarchy, setup, degree
        self.comm = core(hierarchy).comm
        self._coordinates = Snapshot(mesh.geometry.x for mesh in hierarchy.meshes)
        self.V = fem.functionspace(hierarchy.meshes[-1], ("N1curl", degree))
        faces = setup.faces(hierarchy)
        groups = [group for port, _ in faces for group in groups_of(port)]
        cell = None if setup.periodic is None else Cell(hierarchy, setup.periodic, setup.incidence)
        self._cell = cell
        roles = setup.pec, setup.metal, setup.absorbing, list(setup.sheets)
        self.boundaries = Boundaries(hierarchy, groups, *roles, cell.facets if cell else None)
        self.layer = Layer(hierarchy, setup.pml) if setup.pml else None
        bc = _forms.zero_on(self.V, self.boundaries.conductors[-1])
        self._sheets, self._free = Sheets(self.boundaries, setup.sheets), ~fixed_dofs(self.V, [bc])
        self._traces = Traces(self.V, self._sheets.cut)
        self._jumps, materials = Jumps(self._traces.fields, self._free), [setup.eps_r, setup.mu_r]
        options = setup.options | {"periodic": cell and cell.periodic}
        self.volume = Volume(hierarchy, self.V, bc, materials, self.layer, self._jumps, options)
        if cell is not None:
            self.check_no_foil("A periodic cell")
        self._terminals = [self._terminal(port, numbers) for port, numbers in faces]
        self._order = np.argsort([number for _, numbers in faces for number in numbers])
        owners = [k for k, (_, numbers) in enumerate(faces) for _ in numbers]
        self._face_of = np.array(owners, int)[self._order]
        self._wave_ports = [each for each in self._terminals if isinstance(each, WaveTerminal)]
        self._floquet = [each for each in self._terminals if isinstance(each, FloquetTerminal)]
        self._impedances = Impedances(self.boundaries, self._sheets, self._traces, self._jumps.free)

    def renewed(self) -> "Model":
        """This one until a mesh moves, which outdates its ports, sheets and PML."""
        if on_any_rank(self.comm, self._coordinates.is_outdated()):
            return Model(self.hierarchy, self.setup, self.degree)
        return self

    def _terminal(self, port: Group | LumpedPort, numbers: list[int]) -> Terminal:
        terminal: Terminal
        given = [self.setup.ports[number] for number in numbers]
        if isinstance(port, LumpedPort):
            gaps = [Gap(self.hierarchy, self.V, port, group) for group in port.parts]
            for gap in gaps:
                gap.check_not_shorted(self.boundaries.conductors[0])
            terminal = LumpedTerminal(self._traces, self._jumps.free, gaps, port.impedance)
        elif waves := [each for each in given if isinstance(each, FloquetPort)]:
            if self._cell is None or len(waves) < len(given):
                raise ValueError(
                    f"The Floquet port {port!r} needs a device with periodic=, and a group that no "
                    "other kind of port has."
                )
            face = FloquetFace(self.hierarchy, self.V, waves, self._cell.lattice)
            terminal = FloquetTerminal(face, self._traces, self._jumps.free, self._cell)
        else:
            facets = _forms.facets_of(self.hierarchy, _forms.tags_of(self.hierarchy, "facet", port))
            if self._cell is not None and self._cell.touches(facets):
                raise ValueError(f"The port {port!r} reaches a periodic face. Use a FloquetPort.")
            is_plain = len(given) == 1 and not isinstance(given[0], WavePort)
            modes = [] if is_plain else [*map(mode_of, given)]
            guide = Guide(self.hierarchy, self._traces, port, self.boundaries, self._sheets)
            terminal = WaveTerminal(guide, self._jumps.free, modes)
        cells = np.concatenate([surface.entities[:, 0] for surface in terminal.surfaces])
        if self.layer is not None and on_any_rank(self.comm, self.layer.mask[cells].any()):
            raise ValueError(f"The port {port!r} reaches into the PML. Keep it clear of the layer.")
        return terminal

    def check_no_foil(self, what: str) -> None:
        """Refuse a sheet that has a field on each side. Not collective."""
        if self._jumps.exist:
            raise ValueError(
                f"{what} cannot have a sheet of skin_impedance inside the device. Give that as "
                "metal=, or as a number of ohms per square; or cut its metal out of the mesh."
            )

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
        """That of a port in a ``Network``. Not collective."""
        return name_of(self.hierarchy, port)

    def wave_terminal(self, port: int) -> WaveTerminal:
        """That of a port, by its place."""
        if not isinstance(terminal := self._terminals[self._face_of[port]], WaveTerminal):
            kind = "Floquet" if isinstance(terminal, FloquetTerminal) else "lumped"
            raise ValueError(f"ports[{port}] is a {kind} port, which has no mode to compute.")
        return terminal

    def has_impedance(self, port: int) -> bool:
        """Whether it is lumped, or the mode of a line."""
        if isinstance(given := self.setup.ports[port], LumpedPort | FloquetPort):
            return isinstance(given, LumpedPort)
        return mode_of(given) < self.wave_terminal(port).guide.section.conductors.lines

    def _ports(self, band: Band, tolerance: float) -> tuple[list[Family], Readings]:
        """Their parts of the systems, with every check of a frequency."""
        parts, readings = zip(*(t.family(band, tolerance) for t in self._terminals), strict=True)
        self.volume.check_resolution(band)
        return [*map(self._for_unknowns(band), parts)], Readings.join(readings, self._order)

    def _aim(self, band: Band) -> None:
        if self._cell is not None:
            self._cell.aim(band, next(iter(self._floquet), None))

    def _for_unknowns(self, band: Band) -> Callable[[Family], Family]:
        """What takes a part of the systems from the traces' dofs to the unknowns."""
        if self._cell is None:
            return self._jumps.family
        return partial(folded, unfixed=self._free, dofs=self.volume.levels(band).constraints[-1])

    def _surfaces(self, band: Band) -> list[tuple[Group, str, Family]]:
        """Each sheet and absorbing boundary: what becomes of its power, and its part."""
        surfaces = [(g, ABSORBED, part) for g, part in self._impedances.of_sheets(band)]
        surfaces += [(g, RADIATED, part) for g, part in self._impedances.of_absorbers(band)]
        convert = self._for_unknowns(band)
        return [(group, fate, convert(part)) for group, fate, part in surfaces]

    def surface_terms(self, band: Band) -> list[Family]:
        """All parts of the systems but the volume's. It sets a cell's present wavevector too."""
        self._aim(band)
        self._impedances.warn_of_gain(band)
        ports = [terminal.family(band, 0.0)[0] for terminal in self._terminals]
        return [*(each[2] for each in self._surfaces(band)), *map(self._for_unknowns(band), ports)]

    def _systems(self, band: Band, tolerance: float = 0.0) -> Systems:
        """With modes and a PML good to a tolerance."""
        gains = [self.volume.warn_of_gain(band), self._impedances.warn_of_gain(band)]
        self._aim(band)
        (ports, readings), surfaces = self._ports(band, tolerance), self._surfaces(band)
        every = [self.volume.family(band, tolerance), *(each[2] for each in surfaces), *ports]
        family = Family.join(every)
        family = replace(family, sources=family.sources[:, :, self._order])
        counts = [len(part.terms) for part in every]
        fates, floquet = [each[:2] for each in surfaces], []
        for terminal, part in zip(self._terminals, ports, strict=True):
            if isinstance(terminal, FloquetTerminal):
                counts.insert(1 + len(fates), 1)
                fates.append((f"{self.name_of(terminal.face.ports[0].group)}:others", OUTGOING))
                floquet.append(part)
        return Systems(family, readings, counts, fates, not any(gains), floquet)

    def _driving(self, band: Band, port: int) -> Systems:
        """Those of one frequency, at which a port must have a wave to send in."""
        systems = self._systems(band)
        if systems.readings.roots[0, port] == 0:
            raise ValueError(
                f"The wave of the port {self.name_of(self.setup.ports[port])!r} does not propagate "
                f"at {band.frequencies[0]:g} Hz. Drive another order, or raise the frequency."
            )
        return systems

    def _is_plain(self, band: Band) -> bool:
        """Whether all frequencies have the same unknowns, which their test functions share."""
        self._aim(band)
        return self._cell is None or not (self._floquet or self.volume.levels(band).has_phases)

    def _balance(
        self,
        band: Band,
        systems: Systems,
        responses: np.ndarray,
        energies: np.ndarray,
        driven: list[int] | None = None,
        tolerance: float = 0.0,
    ) -> Balance:
        """From those of the fields A⁻¹ H at each frequency. Warns of a law that S breaks."""
        driven, inside = driven or [*range(len(self._order))], 1 + len(systems.surfaces)
        S = 2j * responses - np.eye(len(self._order))[:, driven]
        parts = np.split(4 * energies.imag, np.cumsum(systems.counts)[:-1], axis=1)
        sums = np.stack([part.sum(axis=1) for part in parts], axis=1)
        taken = sums[:, :inside], sums[:, inside:]
        balance = Balance(band.frequencies, systems.readings, driven, S, *taken, self._face_of)
        names = [*map(self.name_of, self.setup.ports)]
        # A Bloch wave's reciprocal one has the opposite wavevector.
        is_reciprocal = self.volume.is_reciprocal(band) and self._is_plain(band)
        balance.check(names, systems.is_passive, is_reciprocal, tolerance)
        return balance

    def _member(self, band: Band, systems: Systems) -> greedy.Member:
        options = options_of(self.volume.problem(band))
        return greedy.Member(self.volume.levels(band), systems.family, 0, options)

    def _fields(
        self, band: Band, systems: Systems, driven: list[int] | None = None
    ) -> tuple[Balance, np.ndarray]:
        with self.volume.blaming_low_frequencies(band):
            X = self._member(band, systems).solve(columns=driven)
        options_of(self.volume.problem(band)).warn_of_unused()
        return self._balance(band, systems, *systems.measured(X), driven), X

    def fields(self, band: Band) -> tuple[np.ndarray, np.ndarray]:
        """At one frequency: S, and the free dofs of A⁻¹ H, with a row for each port."""
        balance, X = self._fields(band, self._systems(band))
        return balance.S[0], X[:, : np.count_nonzero(self._free)]

    def solve(self, band: Band, port: int) -> tuple[MultiscaleSolution, float]:
        """At one frequency: the field of a unit wave, and the watts that its port accepts."""
        systems, known = self._driving(band, port), None
        family, scale = systems.family, 2j * systems.readings.roots[0, port]
        whole, condensed = family.source(0, port), Condensed(family, 0)
        source = condensed.source(whole)
        with self.volume.blaming_low_frequencies(band):
            if condensed.update is not None:
                # The schemes take sparse matrices, so the rest of the system becomes a source.
                (x,) = self._member(band, systems).solve(columns=[port])
                source = source - condensed.update.apply(x[: len(source)])
                # With no port in it, a periodic cell's matrix would amplify the error of that.
                known = scale * x if self._floquet else None
            problem = self.volume.problem(band)
            solution = solve_system(problem, family.matrix(0), scale * source, known)
        free = self.volume.levels(band).free[-1]
        X = condensed.completed(solution.u.x.array[: len(free)][free] / scale, whole)
        balance = self._balance(band, systems, *systems.measured(X[None]), [port])
        return solution, balance.entering[0, port, 0] * _watts(band, systems.readings, port)

    def losses(self, band: Band, port: int) -> Losses:
        """At one frequency, for a unit wave."""
        systems, setup = self._driving(band, port), self.setup
        balance, (x,) = self._fields(band, systems, [port])
        incident = balance.incident[0, 0]
        leaving = np.eye(len(setup.ports))[port] - balance.entering[0, :, 0] / incident
        rows: list[tuple[Group, str, float]] = [
            (self.name_of(each), OUTGOING, x) for each, x in zip(setup.ports, leaving, strict=True)
        ]
        for surface in dict.fromkeys(systems.surfaces):
            terms = [1 + k for k, each in enumerate(systems.surfaces) if each == surface]
            rows.append((*surface, balance.inside[0, terms, 0].sum() / incident))

        if self._cell is not None:
            x = self.volume.levels(band).constraints[-1].extend(x)[self._free]
        u = self._jumps.function(2j * systems.readings.roots[0, port] * x)
        watts = incident * _watts(band, systems.readings, port)
        shares = cell_losses(self.hierarchy, u, band.k0[0], band.tables[0], self.layer) / watts
        tags = _materials.cell_tags(self.hierarchy)
        for group in dict.fromkeys([*setup.pml, *setup.eps_r, *setup.mu_r]):
            cells = np.isin(tags, _forms.tags_of(self.hierarchy, "cell", group))
            fate = RADIATED if group in setup.pml else ABSORBED
            rows.append((group, fate, self.comm.allreduce(shares[cells].sum())))
            shares[cells] = 0
        return Losses(watts, rows)

    def frequency_sweep(
        self, band: Band, tolerance: float, report: Callable[[], object]
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """S and the ports' impedances at each frequency, and how many were solved in full.

        ``report`` is told of each of those.
        """
        count = len(band.frequencies)
        if tolerance > 0 and count > _FEW and self._is_plain(band):
            systems = self._systems(band, tolerance / 100)
            levels, options = self.volume.levels(band), options_of(self.volume.problem(band))
            with self.volume.blaming_low_frequencies(band):
                *found, solved = greedy.frequency_sweep(
                    levels, systems.family, options, tolerance / 2, report
                )
            options.warn_of_unused()
            S = self._balance(band, systems, found[0], found[1], None, tolerance).S
            return S, systems.readings.impedances, solved
        # Find a bad frequency before the first solve, not after the last good one.
        if count > 1 and not self._floquet:
            with warnings.catch_warnings(action="ignore"):
                self._ports(band, 1e-2)
                self._sheets.admittances(band.frequencies)
        balances = []
        for each in map(band.only, range(count)):
            balances.append(self._fields(each, self._systems(each))[0])
            report()
        S = np.vstack([balance.S for balance in balances])
        return S, np.vstack([balance.readings.impedances for balance in balances]), count


def _watts(band: Band, readings: Readings, port: int) -> float:
    """The unit of a balance's powers, if the port's wave has the amplitude 1."""
    return abs(readings.roots[0, port]) ** 2 / (2 * band.k0[0] * _forms.Z0)
