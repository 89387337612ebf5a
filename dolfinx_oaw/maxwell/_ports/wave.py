"""Wave ports, whose modes are computed."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from dolfinx.mesh import create_submesh

from dolfinx_oaw._base.arguments import check_integer
from dolfinx_oaw._base.messages import warn
from dolfinx_oaw._base.tables import number, table
from dolfinx_oaw._meshes.hierarchy import MeshHierarchy
from dolfinx_oaw.maxwell import _forms, _materials
from dolfinx_oaw.maxwell._boundaries import Boundaries
from dolfinx_oaw.maxwell._forms import constant
from dolfinx_oaw.maxwell._materials import Group
from dolfinx_oaw.maxwell._ports import orientation
from dolfinx_oaw.maxwell._ports.analytic import SECOND_MODE, UNITS, PortForms
from dolfinx_oaw.maxwell._ports.modes import CrossSection, Traces
from dolfinx_oaw.maxwell._ports.outlines import open_port
from dolfinx_oaw.maxwell._surfaces import Surface, spatial, tangential


@dataclass(frozen=True)
class Mode:
    """A mode of a port, which enters the device as exp(−jβz).

    Attributes:
        beta: β, in radians per metre. Loss, or a frequency below cut-off, makes Im β negative.
        eps_eff: (β / k₀)².
        field: E on a mesh of the port alone, with ∫ E·E = 1 for its transverse part.
    """

    beta: complex
    eps_eff: complex
    field: fem.Function

    def __repr__(self) -> str:
        """A table of how it propagates."""
        beta, propagates = self.beta, self.eps_eff.real > 0
        decay = -20 / np.log(10) * beta.imag if abs(beta.imag) > 1e-9 * abs(beta) else 0.0
        rows = [
            ("beta", number(beta), "rad/m"),
            ("eps_eff", number(self.eps_eff), ""),
            ("attenuation", f"{decay:.4g}", "dB/m"),
        ]
        if propagates:
            rows.append(("wavelength", number(2 * np.pi / beta.real), "m"))
        title = "Mode that propagates" if propagates else "Mode below its cut-off"
        return f"{title}\n{table(('quantity', 'value', 'unit'), rows, '<><')}"


@dataclass(frozen=True)
class Waves:
    """The chosen modes of a port at one frequency, a row for each."""

    squares: np.ndarray
    """β²"""
    e: np.ndarray
    psi: np.ndarray
    currents: np.ndarray
    """As ``CrossSection.current`` gives them."""
    has_more: bool
    """Whether a higher mode propagates too, other than a degenerate one."""


class Guide:
    """The cross-section of a port, and the rule for its modes. Collective.

    Attributes:
        cell_tags: Those beside it. Materials are given as a tensor for each.
    """

    def __init__(
        self, hierarchy: MeshHierarchy, traces: Traces, group: Group, boundaries: Boundaries
    ) -> None:
        self.ds, self.outline = open_port(hierarchy, group)
        self.traces, self.walls = traces, boundaries.walls_of(self.outline.group.tags)
        self.surface = Surface(traces.V.mesh, _forms.facets_of(hierarchy, self.outline.group.tags))
        cells = self.surface.entities[:, 0]
        self.cell_tags, self._which = _materials.distinct_tags(hierarchy, cells)
        self._static: dict[int, np.ndarray] = {}

    @cached_property
    def section(self) -> CrossSection:
        return CrossSection(self.traces, self.surface, self.outline, self.walls, self._which)

    def _check(self, k0: float, eps: np.ndarray, mu: np.ndarray, count: int) -> None:
        name, n, size = self.outline.name, self.outline.normal, self.section.size
        if size == 0:
            raise ValueError(
                f"{name} is shorted: all its edges lie in metal. Mesh it more finely, and check "
                "the groups of pec and metal."
            )
        if size < count:
            raise ValueError(f"{name} has only {size} dofs, too few for the mode {count - 1}.")
        for m in (*eps, *mu):
            coupling = np.append(m @ n - (n @ m @ n) * n, m - m.T)
            if np.abs(coupling).max() > 1e-3 * np.abs(m).max():
                raise ValueError(
                    f"{name} borders a tensor that is not symmetric, or that has no axis along "
                    "the guide. End the guide in another medium."
                )
        spacing = (self.outline.area / size) ** (1 / len(self.outline.size))
        if k0 * spacing > np.pi:
            raise ValueError(
                f"{name} carries many modes, and has under 2 dofs a wavelength. {UNITS}"
            )

    def waves(self, k0: float, eps: np.ndarray, mu: np.ndarray, modes: list[int]) -> Waves:
        """Some modes, given the tensors of its materials."""
        section, count = self.section, max(modes) + 1
        self._check(k0, eps, mu, count)
        spectrum, rows = section.solve(k0, eps, mu, count), []
        for mode in modes:
            cluster = next(each for each in spectrum.clusters if mode in each)
            # A mode's orientation must not depend on which other modes are asked for.
            batch = int(cluster[-1]) + 1
            if batch not in self._static:
                self._static[batch] = orientation.static_modes(section, len(eps), batch)
            squares, e, psi = (x[cluster] for x in (spectrum.squares, spectrum.e, spectrum.psi))
            c = orientation.orient(section, e, self._static[batch])[mode - cluster[0]]
            currents = [
                section.current(eps, mu, *each) for each in zip(squares, e, psi, strict=True)
            ]
            rows.append((c @ section.gram(e, e) @ (c * squares), c @ e, c @ psi, c @ currents))
        beyond = [each[0] for each in spectrum.clusters if each[0] >= count]
        has_more = bool(beyond) and spectrum.squares[beyond[0]].real > 0
        squares, e, psi, stacked = map(np.array, zip(*rows, strict=True))
        return Waves(squares, e, psi, stacked, bool(has_more))

    def check_propagates(self, k0: float, waves: Waves, modes: list[int]) -> None:
        """Refuse a mode below its cut-off. Not collective."""
        for mode, square in zip(modes, waves.squares, strict=True):
            if square.real <= 0:
                raise ValueError(
                    f"{self.outline.name} is below cut-off: at {k0 / _forms.wavenumber(1):g} Hz, "
                    f"its mode {mode} decays by {np.sqrt(-square).real:.4g} per metre. A line's "
                    f"signal conductor may be shorted by metal at the port's rim, or missing from "
                    f"metal=. {UNITS}"
                )

    def warn_of_more(self, k0: float) -> None:
        """That a further mode propagates. Not collective."""
        frequency = k0 / _forms.wavenumber(1)
        warn(f"{self.outline.name} carries a second mode at {frequency:g} Hz. {SECOND_MODE}")

    def mode(self, k0: float, eps: np.ndarray, mu: np.ndarray, mode: int) -> Mode:
        """One mode for the user to read."""
        waves, mesh, surface = self.waves(k0, eps, mu, [mode]), self.surface.mesh, self.surface
        beta, dim = -1j * np.sqrt(-waves.squares[0] + 0j), mesh.topology.dim
        if waves.squares[0].real > 0:
            beta = np.sqrt(waves.squares[0])
        _, normals, weights = surface.quadrature
        n = self.outline.normal
        inwards = -np.sign(surface.comm.allreduce(weights @ normals @ n)) * n[:dim]

        port, parents, *_ = create_submesh(mesh, dim - 1, np.sort(surface.facets))
        degree = self.traces.V.element.basix_element.degree
        field = fem.Function(fem.functionspace(port, ("DG", degree, (dim,))), name="mode")
        cells = np.arange(port.topology.index_map(dim - 1).size_local, dtype=np.int32)
        dofs = field.function_space.dofmap.list[cells]
        holders = mesh.topology.connectivity(dim - 1, dim)
        beside = holders.array[holders.offsets[parents.sub_topology_to_topology(cells, False)]]
        x = field.function_space.tabulate_dof_coordinates()[dofs.ravel()]
        at = x, np.repeat(beside, dofs.shape[1])
        e = self.section.function(waves.e[0]).eval(*at).reshape(len(x), dim)
        psi = self.section.function(waves.psi[0], is_potential=True).eval(*at).reshape(len(x), 1)
        along = 1j * psi / beta - e @ inwards[:, None]
        field.x.array.reshape(-1, dim)[dofs.ravel()] = e + along * inwards
        field.x.scatter_forward()
        return Mode(complex(beta), complex(waves.squares[0] / k0**2), field)


class WavePort:
    """A flat port of any cross-section on the outer boundary, with a mode that is computed.

    Its edges count as metal where they meet a conductor, a sheet, an absorbing boundary or another
    port. List one group several times for several of its modes. docs/devices.md has the rule for
    their signs.

    Args:
        group: The port's facets, by name or number.
        mode: The number of the mode, from 0, by falling propagation constant.
    """

    def __init__(self, group: Group, mode: int = 0) -> None:
        self.group, self.mode = group, check_integer("mode", mode, 0)

    def __repr__(self) -> str:
        return f"WavePort({self.group!r}, mode={self.mode})"

    def forms(
        self,
        hierarchy: MeshHierarchy,
        V: fem.FunctionSpace,
        k0: float,
        eps_r: Mapping[Group, npt.ArrayLike] | None = None,
        mu_r: Mapping[Group, npt.ArrayLike] | None = None,
        *,
        pec: _forms.Groups | None = None,
        metal: _forms.Groups = (),
    ) -> PortForms:
        """The port's terms for a form of your own; the arguments are as for ``Device``. Collective.

        Over one medium they absorb the mode exactly. Over several, they do so in the mean, since
        the exact term that a ``Device`` adds is no integral.
        """
        _forms.check_finest_edge_space(hierarchy, V)
        traces, boundaries = Traces(V), Boundaries(hierarchy, [self.group], pec, metal)
        guide = Guide(hierarchy, traces, self.group, boundaries)
        section = guide.section
        eps, mu = (
            _materials.tensors_at(_materials.by_tag(hierarchy, values or {}), guide.cell_tags)
            for values in (eps_r, mu_r)
        )
        waves = guide.waves(k0, eps, mu, [self.mode])
        guide.check_propagates(k0, waves, [self.mode])
        if waves.has_more:
            guide.warn_of_more(k0)
        beta = np.sqrt(waves.squares[0])
        overlap = V.mesh.comm.allreduce(section.on_trace(waves.e[0]) @ waves.currents[0])
        Y = constant(V, overlap / beta)
        e, psi = section.function(waves.e[0]), section.function(waves.psi[0] / beta, True)
        section.weigh(section.turned(mu))
        h = traces.product(constant(V, beta) * e + ufl.grad(psi)) * guide.ds
        own = ufl.inner(spatial(tangential(e, V.mesh)), spatial(ufl.TestFunction(V))) * guide.ds
        a = 1j * Y * _forms.tangential_product(V) * guide.ds
        return PortForms(a, 1j * h + 1j * Y * own, (1 / Y) * h, Y)
