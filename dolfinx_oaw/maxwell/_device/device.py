"""S-parameters and resonances of a meshed device."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import numpy.typing as npt
from tqdm import tqdm

from dolfinx_oaw._base.arguments import check_integer, check_tolerance
from dolfinx_oaw._base.environment import import_extra
from dolfinx_oaw._base.progress import create_bar, shown
from dolfinx_oaw._meshes.hierarchy import MeshHierarchy, check_hierarchy, check_walls, copy_of
from dolfinx_oaw._meshes.periodic import Periodic
from dolfinx_oaw._problems.eigenproblem import check_residual
from dolfinx_oaw._problems.solution import MultiscaleSolution
from dolfinx_oaw.maxwell import _forms
from dolfinx_oaw.maxwell._device import convergence, references
from dolfinx_oaw.maxwell._device.cell import checked_incidence
from dolfinx_oaw.maxwell._device.losses import Losses
from dolfinx_oaw.maxwell._device.model import Model
from dolfinx_oaw.maxwell._device.resonances import Resonances, find_resonances
from dolfinx_oaw.maxwell._device.setup import AnyPort, Setup, mode_of
from dolfinx_oaw.maxwell._device.tables import device_table, estimate_table
from dolfinx_oaw.maxwell._device.volume import Band, Materials
from dolfinx_oaw.maxwell._ports.floquet import FloquetPort
from dolfinx_oaw.maxwell._ports.guide import Mode
from dolfinx_oaw.maxwell._ports.lumped import LumpedPort
from dolfinx_oaw.maxwell._radiation.far_field import FarField, radiated
from dolfinx_oaw.maxwell._radiation.planes import Planes
from dolfinx_oaw.maxwell._sheets.terms import SheetImpedances


@dataclass(frozen=True)
class Estimate:
    """S-parameters with their error bars; see ``Device.estimate``.

    Attributes:
        network: The device's own.
        errors: The estimated distance of each entry of ``network.s`` from that of an exact solve.
        levels: The Network of each level, from the coarsest to the device's own.
    """

    network: Any
    errors: np.ndarray
    levels: list[Any]

    def __repr__(self) -> str:
        """A table of the largest errors."""
        return estimate_table(self.network, self.errors, len(self.levels))


class Device:
    """A structure with ports, solved for the electric field. Lengths are in metres. Collective.

    Args:
        hierarchy: The meshes with their groups, which are given by name or number.
        ports: In the order of the S-matrix, each a ``LumpedPort``, ``WavePort``, ``FloquetPort`` or
            facet group. A group has the analytic TE10 mode if it ends a hollow, oblong guide, and
            is otherwise a ``WavePort``. Resonances need none.
        pec: The groups of perfect conductors; any other boundary is then a magnetic wall. By
            default, all of the outer boundary that has no other role.
        metal: Further groups of perfect conductors, such as thin strips inside the device.
        sheets: Impedances in ohms per square by facet group, inside or on the boundary; or
            functions of the frequency that return them, such as ``skin_impedance``.
        absorbing: The groups of first-order absorbing boundaries.
        pml: The cell groups of a perfectly matched layer.
        eps_r: Relative permittivities by cell group, as for ``material``, or functions of the
            frequency that return them. Other cells are vacuum.
        mu_r: Relative permeabilities, likewise.
        degree: The degree of the N1curl element.
        periodic: The cell that the device repeats. Its faces are no walls, in any group.
        incidence: θ and φ in radians, which give Floquet ports the wavevector at each frequency.
            θ is from their normal, in the first one's medium; φ is from the first translation
            towards the second.
        **options: Passed to ``MultiscaleProblem``: ``scheme``, ``petsc_options`` and so on.
    """

    def __init__(
        self,
        hierarchy: MeshHierarchy,
        ports: Sequence[AnyPort] = (),
        *,
        pec: _forms.Groups | None = None,
        metal: _forms.Groups = (),
        sheets: SheetImpedances | None = None,
        absorbing: _forms.Groups = (),
        pml: _forms.Groups = (),
        eps_r: Materials | None = None,
        mu_r: Materials | None = None,
        degree: int = 1,
        periodic: Periodic | None = None,
        incidence: tuple[float, float] | None = None,
        **options: Any,
    ) -> None:
        check_hierarchy(hierarchy)
        if not isinstance(sheets or {}, Mapping):
            raise TypeError("sheets maps facet groups to ohms per square, as in {'film': 50}.")
        if incidence is not None:
            incidence = checked_incidence(incidence, hierarchy.meshes[0].topology.dim)
        setup = Setup(
            ports=_forms.listed(ports),
            pec=None if pec is None else _forms.listed(pec),
            metal=_forms.listed(metal),
            absorbing=_forms.listed(absorbing),
            sheets=dict(sheets or {}),
            pml=_forms.listed(pml),
            eps_r=eps_r or {},
            mu_r=mu_r or {},
            options=options,
            periodic=periodic,
            incidence=incidence,
        )
        if incidence is not None and not any(isinstance(p, FloquetPort) for p in setup.ports):
            raise ValueError(
                "incidence is that on Floquet ports, and the device has none. Give its Periodic a "
                "wavevector instead."
            )
        self._last = Model(copy_of(hierarchy), setup, check_integer("degree", degree, 1))
        self._last.warn_of_oversights()

    def __repr__(self) -> str:
        """A table of its ports, materials and walls. Not collective."""
        return device_table(self._last)

    @property
    def _model(self) -> Model:
        """For the meshes as they are now."""
        self._last = self._last.renewed()
        return self._last

    @property
    def hierarchy(self) -> MeshHierarchy:
        """A copy of its meshes. Not collective."""
        return copy_of(self._last.hierarchy)

    def _check_has_ports(self) -> None:
        if not self._last.setup.ports:
            raise ValueError(
                "A device needs at least one port for this. Without, it has resonances."
            )

    def _at(self, frequency: float, port: int = 0) -> Band:
        self._check_has_ports()
        check_integer("port, an index into ports,", port, 0, len(self._model.setup.ports) - 1)
        if np.ndim(frequency):
            raise TypeError("Give one frequency in hertz. For several, use s_parameters.")
        return self._model.volume.band(frequency)

    def _over(self, frequencies: npt.ArrayLike) -> Band:
        self._check_has_ports()
        values = np.atleast_1d(np.asarray(frequencies, float))
        if values.ndim > 1 or values.size == 0 or np.any(np.diff(values) <= 0):
            raise ValueError("frequencies must be a list of rising values in hertz.")
        return self._model.volume.band(values)

    def solve(self, frequency: float, port: int = 0) -> MultiscaleSolution:
        """The field at a frequency in hertz, with a unit wave incident on ``ports[port]``."""
        return self._model.solve(self._at(frequency, port), port)[0]

    def resonances(
        self, count: int, near: float | None = None, *, tolerance: float = 1e-6
    ) -> Resonances:
        """Its free oscillations with a Q of at least 1. Lumped ports count as their resistors.

        Args:
            count: How many. A degenerate frequency counts as often as it has modes.
            near: The frequency in hertz that they are nearest to; by default they are the lowest.
                It is needed if anything depends on the frequency, which is then iterated on.
            tolerance: The relative residual of each field.
        """
        count, tolerance = check_integer("count", count, 1), check_residual(tolerance)
        if near is not None and np.ndim(near):
            raise TypeError(f"near is one frequency in hertz, not {near!r}.")
        with shown(self._last.comm):
            return find_resonances(self._model, count, near, tolerance)

    def mode(self, frequency: float, port: int = 0) -> Mode:
        """The computed mode of ``ports[port]``, also below its cut-off."""
        band, terminal = self._at(frequency, port), self._model.wave_terminal(port)
        self._model.volume.warn_of_gain(band)
        (filling,) = terminal.fillings(band)
        return terminal.guide.mode(filling, mode_of(self._model.setup.ports[port]))

    def losses(self, frequency: float, port: int = 0) -> Losses:
        """Where the power of a unit wave on ``ports[port]`` goes, by port and group."""
        return self._model.losses(self._at(frequency, port), port)

    def far_field(
        self,
        frequency: float,
        port: int = 0,
        *,
        ground: _forms.Groups = (),
        symmetry: _forms.Groups = (),
    ) -> FarField:
        """What leaves through the absorbing boundary or PML, for a unit wave on ``ports[port]``.

        A plane conductor in which that boundary ends counts as an infinite ground, whatever lies
        behind it. A plane magnetic wall counts as a symmetry of the device.

        Args:
            frequency: In hertz.
            port: The driven port's place.
            ground: Plane groups that are an infinite ground, though that boundary goes on behind
                them, or they conduct poorly. Only the side with more power radiates.
            symmetry: Plane groups, electric or magnetic, beyond which the device's image radiates.
        """
        band, model = self._at(frequency, port), self._model
        if model.setup.periodic is not None:
            raise ValueError(
                "A periodic device has no far field, only plane waves: use FloquetPort."
            )
        if not (model.setup.absorbing or model.setup.pml):
            raise ValueError("A far field needs a device with absorbing= or pml=.")
        boundaries = model.boundaries
        opened = boundaries.ports.union(boundaries.absorbing)
        planes = Planes(model.hierarchy, ground, symmetry, boundaries.walls_of(()), opened)
        solution, accepted = model.solve(band, port)
        openings = (boundaries.absorbing, model.layer, band.tables[0], planes)
        return radiated(model.hierarchy, solution.u, band.k0[0], *openings, accepted)

    def s_matrix(self, frequency: float) -> np.ndarray:
        """S[i, k], the wave out of port i for a unit wave into port k.

        Each wave is scaled by the root of its mode's admittance. Without loss at the port, |S|² is
        then a ratio of powers; with loss, that root is complex, which keeps S reciprocal.
        """
        return self._model.fields(self._at(frequency))[0]

    def _bar(self, title: str, unit: str, progress: bool, total: int | None = None) -> tqdm:
        return create_bar(title, unit, total, progress and self._last.comm.rank == 0)

    def _ohms(self, reference: references.Reference) -> np.ndarray:
        model = self._model
        ohms = references.checked(reference, len(model.setup.ports))
        for port in np.flatnonzero(np.isfinite(ohms)).tolist():
            if not model.has_impedance(port):
                raise ValueError(
                    f"The port {model.name_of(model.setup.ports[port])!r} has no impedance in "
                    "ohms, since its mode does not run on two conductors. Give reference= a list, "
                    "with None for that port."
                )
        return ohms

    def _network(
        self, model: Model, band: Band, ohms: np.ndarray, tolerance: float, progress: bool
    ) -> Any:
        skrf, ports, count = import_extra("skrf", "rf"), model.setup.ports, len(band.k0)
        title = f"S-parameters, {model.V.dofmap.index_map.size_global:,} dofs"
        with self._bar(title, " frequencies solved", progress, None if tolerance else count) as bar:
            S, impedances, solved = model.frequency_sweep(band, tolerance, bar.update)
        own = [port.impedance if isinstance(port, LumpedPort) else np.nan for port in ports]
        z0, names = np.where(np.isnan(ohms), own, ohms), [*map(model.name_of, ports)]
        network = skrf.Network(
            frequency=skrf.Frequency.from_f(band.frequencies, unit="Hz"),
            s=references.renormalised(S, impedances, ohms),
            z0=np.tile(np.nan_to_num(z0, nan=references.NOMINAL), (count, 1)),
        )
        notes = [f"{solved} of {count} frequencies were solved in full."]
        if nominal := np.flatnonzero(np.isnan(z0)).tolist():
            last = impedances[-1, nominal], band.frequencies[-1]
            notes.append(references.note_on_nominal([names[k] for k in nominal], *last))
        network.port_names, network.comments = names, "\n".join(notes)
        return network

    def s_parameters(
        self,
        frequencies: npt.ArrayLike,
        *,
        reference: references.Reference = None,
        tolerance: float = 1e-5,
        progress: bool = True,
    ) -> Any:
        """The S-matrix over rising frequencies in hertz, as a scikit-rf ``Network`` on every rank.

        By default a lumped port is referred to its impedance. Any other is referred to its own
        mode, as a waveguide calibration would be, and the ``comments`` call its 50 Ω nominal.

        Args:
            frequencies: In hertz.
            reference: The ohms to renormalise to, from each port's impedance. A list has them for
                each port, with ``None`` for one that keeps its own, as a hollow guide must.
            tolerance: The error allowed in S against solving each frequency, which 0 does.
                Otherwise a few are solved, and the network's ``comments`` say how many.
            progress: Whether to show the count of solves.
        """
        check_tolerance(tolerance)
        band, ohms = self._over(frequencies), self._ohms(reference)
        return self._network(self._model, band, ohms, tolerance, progress)

    def estimate(
        self,
        frequencies: npt.ArrayLike,
        *,
        reference: references.Reference = None,
        tolerance: float = 1e-5,
        trial: bool = True,
        progress: bool = True,
    ) -> Estimate:
        """``s_parameters`` on each level, and from their differences the error of the finest.

        The levels are the meshes; with one mesh, the degrees. They show the error if the last three
        meshes are uniform refinements, or at degree 1 the last two. Otherwise a trial at the next
        degree does, at 3 to 5 times the dofs. With ``trial=False``, the last change stands in: that
        is the error of the level below, and so too large.
        """
        check_tolerance(tolerance)
        model, band = self._model, self._over(frequencies)
        lower = convergence.lower_levels(model)
        if len(model.hierarchy) == model.degree == 1 and not trial:
            raise ValueError("One mesh at degree 1 has no level to compare with. Allow the trial.")
        if len(model.hierarchy) == 1:
            check_walls(model.hierarchy)
        ohms = self._ohms(reference)
        sweep = partial(self._network, band=band, ohms=ohms, tolerance=tolerance, progress=progress)
        network = sweep(model)
        # What a coarse level would warn of is the very error that is measured.
        with warnings.catch_warnings(action="ignore"):
            levels = [*map(sweep, lower), network]
            found = [each.s for each in levels]
            errors = convergence.extrapolated_errors(model, found)
            shape = convergence.shape_errors(model, found, lambda other: sweep(other).s)
            if errors is None and trial:
                higher = convergence.twin(model, model.hierarchy, model.degree + 1)
                errors = convergence.trial_errors(network.s, sweep(higher).s)
        if errors is None:
            errors = np.abs(network.s - levels[-2].s)
        return Estimate(network, np.hypot(errors, shape), levels)

    def refined(
        self,
        frequencies: npt.ArrayLike,
        *,
        tolerance: float = 1e-2,
        max_dofs: int | None = None,
        progress: bool = True,
    ) -> "Device":
        """This device with more levels, which split cells until its S-parameters settle.

        Each pass solves at the next degree too, and splits the cells where that changes the field.

        Args:
            frequencies: One or a few, in hertz; each is solved in every pass.
            tolerance: The estimated error of S at which to stop.
            max_dofs: The most dofs of the result. Stopping here gives a warning.
            progress: Whether to show each pass's size and error.
        """
        check_tolerance(tolerance)
        if max_dofs is None and tolerance == 0:
            raise ValueError("With tolerance=0, refinement would never end. Give max_dofs.")
        model, band = self._model, self._over(frequencies)
        start = model.V.dofmap.index_map.size_global
        budget = np.inf if max_dofs is None else check_integer("max_dofs", max_dofs, start)
        with self._bar("Refining", " passes", progress) as bar:

            def report(dofs: int, error: float) -> None:
                bar.set_postfix_str(f"{dofs:,} dofs, error {error:.1e}", refresh=False)
                bar.update()

            hierarchy = convergence.refined(model, band, tolerance, budget, report)
        device = object.__new__(Device)
        device._last = convergence.twin(model, hierarchy, model.degree)
        return device
