"""The free oscillations of a device: T(k) x = 0, for a complex wavenumber k. All is collective.

With constant media and perfect walls, T = K − k² M. Any other T is first frozen at one frequency.
Each of those modes is then followed by Newton's method, in which a parabola through three real
frequencies continues T to the complex one.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
from dolfinx import fem
from scipy.constants import speed_of_light
from scipy.sparse.csgraph import connected_components

from dolfinx_oaw._base.tables import counted, table
from dolfinx_oaw._eigenmodes.blocks import orthonormal, products
from dolfinx_oaw._eigenmodes.pencil import Pencil
from dolfinx_oaw._eigenmodes.search import ModeReport, create_pencil, find_modes, follow_modes
from dolfinx_oaw._eigenmodes.wanted import Wanted
from dolfinx_oaw._linalg.family import Family
from dolfinx_oaw._problems.eigenproblem import create_modes
from dolfinx_oaw._problems.problem import options_of
from dolfinx_oaw.maxwell._device.model import Model
from dolfinx_oaw.maxwell._ports.lumped import LumpedPort

_HERTZ = speed_of_light / (2 * np.pi)
# As shares of k: how near modes are followed together, and the last step of Newton's method.
_CLUSTER, _SETTLED = 1e-2, 1e-4
_STEPS = 20
_LOST = (
    "The resonance near {:.6g} Hz could not be followed: a material, sheet or boundary changes too "
    "fast with the frequency. Give near= closer to it, and ask for fewer."
)


@dataclass(frozen=True)
class Resonances:
    """What ``Device.resonances`` returns, by rising frequency.

    Attributes:
        frequencies: In hertz: the real parts f′ of the complex ones.
        quality: Q = f′ / (2 f″), which is infinite with no loss.
        fields: The electric field of each, with |∫ ε |E|²| = 1.
        levels: A report on each level, whose values are complex frequencies in hertz. They are
            those with all that depends on the frequency taken at ``near``.
    """

    frequencies: np.ndarray
    quality: np.ndarray
    fields: list[fem.Function]
    levels: list[ModeReport]

    def __repr__(self) -> str:
        """A table of the modes. Not collective."""
        pairs = enumerate(zip(self.frequencies, self.quality, strict=True))
        rows = [(k, f"{f:.7g}", f"{Q:.5g}") for k, (f, Q) in pairs]
        title = counted(len(rows), "resonance")
        return f"{title}\n{table(('mode', 'frequency (Hz)', 'Q'), rows, '>>>')}"


class _Oscillating(Wanted):
    """By their distance in k, and none with a Q below 1. Nothing here is collective."""

    @property
    def _k0(self) -> float:
        return float(np.sqrt(abs(self.target or 0)))

    def distances(self, values: np.ndarray) -> np.ndarray:
        k = np.sqrt(values + 0j)
        return np.where(2 * np.abs(k.imag) < k.real, np.abs(k - self._k0), np.inf)

    def radius(self, distance: float) -> float:
        return distance * (2 * self._k0 + distance)


def _frozen_modes(
    model: Model, frequency: float, wanted: Wanted
) -> tuple[np.ndarray, list[ModeReport]]:
    band = model.volume.band(frequency)
    surfaces, (K, M) = model.surface_terms(band), model.volume.stiffness_and_mass(band)
    A = Family.join([Family.of([K], np.ones((1, 1))), *surfaces]).matrix(0) if surfaces else K
    pencil, options = (
        create_pencil(model.volume.levels(band), A, M),
        options_of(model.volume.problem(band)),
    )
    del A, K, M
    return find_modes(pencil, wanted, options, reports_added=len(model.hierarchy) == 1)


def _tangent(model: Model, k: complex) -> Pencil:
    """The pencil with T = A − λ M to first order around λ = k²."""
    step = k.real * np.clip(abs(k.imag) / k.real, 1e-3, 0.1)
    band, s = model.volume.band(_HERTZ * (k.real + step * np.arange(-1, 2))), 1j * k.imag / step
    family = Family.join([model.volume.family(band, 0.0), *model.surface_terms(band)])
    T = np.array([s * (s - 1) / 2, 1 - s**2, s * (s + 1) / 2])
    M = -np.array([s - 0.5, -2 * s, s + 0.5]) / (2 * k * step)
    tangent = replace(family, weights=np.array([T + k**2 * M, M]) @ family.weights)
    return create_pencil(model.volume.levels(band), tangent.matrix(0), tangent.matrix(1))


def _projected(pencil: Pencil, X: np.ndarray) -> np.ndarray:
    """The wavenumbers of the modes in the span of some rows."""
    small = (products(pencil.comm, X, np.array([*map(A.apply, X)])) for A in (pencil.A, pencil.M))
    return np.sqrt(pencil.comm.bcast(scipy.linalg.eigvals(*small)))


def _followed(
    model: Model, k: np.ndarray, X: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The true wavenumbers and modes, from frozen ones that lie together."""
    first, comm = k.mean(), model.comm
    for _ in range(_STEPS):
        centre, X = k.mean(), orthonormal(comm, X + 0j, X[:0])
        if not 0.2 * first.real < centre.real < 5 * first.real:
            break
        pencil = _tangent(model, centre)
        k = _projected(pencil, X)
        # A step on the modes as they are needs no solve.
        if abs(k.mean() / centre - 1) > _CLUSTER:
            continue
        options = options_of(model.volume.problem(model.volume.band(_HERTZ * centre.real)))
        block = follow_modes(pencil, Wanted(len(X), k.mean() ** 2, tolerance), X, options)
        if block is None:
            break
        order = np.argsort(np.sqrt(block.values + 0j).real)
        k, X = np.sqrt(block.values + 0j)[order], block.X[order] + 0j
        if abs(k.mean() / centre - 1) <= _SETTLED:
            for i in np.flatnonzero(np.abs(k / centre - 1) > _SETTLED):
                others = _projected(_tangent(model, k[i]), X)
                k[i] = others[np.abs(others - k[i]).argmin()]
            return k, X
    raise RuntimeError(_LOST.format(_HERTZ * first.real))


def _clusters(k: np.ndarray) -> list[np.ndarray]:
    """The places of wavenumbers that lie together, in the order of their first."""
    is_near = np.abs(k[:, None] / k - 1) <= _CLUSTER
    labels = connected_components(is_near)[1]
    return [np.flatnonzero(labels == label) for label in dict.fromkeys(labels)]


def _iterated(
    model: Model, near: float, wanted: _Oscillating
) -> tuple[np.ndarray, np.ndarray, list[ModeReport]]:
    """Frozen modes are followed from the nearest out, until the next cannot come any nearer."""
    for more in (3, wanted.count + 6, 2 * wanted.count + 20):
        X, reports = _frozen_modes(model, near, replace(wanted, count=wanted.count + more))
        k, before = np.sqrt(reports[-1].values + 0j), wanted.distances(reports[-1].values)
        X, done = X + 0j, np.zeros(0, int)
        for group in _clusters(k):
            after = wanted.distances(k[done] ** 2)
            if len(done) >= wanted.count:
                # The next may come nearer as those before it have, and more if it is further out.
                following = before[group[0]]
                pulls = (before[done] - after) * following / np.maximum(before[done], following / 2)
                if np.sort(after)[wanted.count - 1] <= following - pulls.max(initial=0):
                    if len(orthonormal(model.comm, X[done], X[:0], 1e-4)) < len(done):
                        raise RuntimeError(_LOST.format(near))
                    kept = done[np.argsort(after)[: wanted.count]]
                    return k[kept], X[kept], [replace(r, values=r.values[kept]) for r in reports]
            # The last ones may be only some of those that lie together.
            if group[-1] == len(k) - 1:
                break
            k[group], X[group] = _followed(model, k[group], X[group], wanted.tolerance)
            done = np.append(done, group)
    raise RuntimeError(_LOST.format(near))


def _dependent(model: Model) -> list[str]:
    """What makes T more than K − k² M. Not collective."""
    setup = model.setup
    found = {
        "sheets": setup.sheets,
        "absorbing boundaries": setup.absorbing,
        "lumped ports": setup.ports,
        "dispersive media": any(map(callable, [*setup.eps_r.values(), *setup.mu_r.values()])),
    }
    return [name for name, is_there in found.items() if is_there]


def find_resonances(model: Model, count: int, near: float | None, tolerance: float) -> Resonances:
    """So many of a device's modes: the lowest, or those nearest to a frequency."""
    if other := [port for port in model.setup.ports if not isinstance(port, LumpedPort)]:
        raise ValueError(
            f"The port {model.name_of(other[0])!r} has a mode whose admittance is not linear in "
            "the frequency, which resonances cannot take. Make a device without that port, and "
            "close its group by metal=, absorbing= or a PML."
        )
    model.check_no_foil("A resonance")
    dependent = _dependent(model)
    if near is None and (needy := dependent + ["a PML"] * bool(model.layer)):
        raise ValueError(f"A device with {' and '.join(needy)} needs near=, a frequency in hertz.")
    # With no such part, any frequency gives the same pencil.
    band = model.volume.band(_HERTZ if near is None else near)
    wanted = _Oscillating(count, None if near is None else band.k0[0] ** 2, tolerance)
    model.volume.warn_of_gain(band)
    if dependent:
        k, X, reports = _iterated(model, band.frequencies[0], wanted)
    else:
        X, reports = _frozen_modes(model, band.frequencies[0], wanted)
        k = np.sqrt(reports[-1].values + 0j)
    options_of(model.volume.problem(band)).warn_of_unused()
    order = np.argsort(k.real, kind="stable")
    k, X = k[order], X[order]
    if dependent:
        for i, frequency in enumerate(_HERTZ * k.real):
            M = model.volume.stiffness_and_mass(model.volume.band(frequency))[1]
            X[i] /= np.sqrt(abs(model.comm.allreduce(np.vdot(X[i], M.apply(X[i])))))
    model.volume.check_resolution(model.volume.band(_HERTZ * k[-1].real))
    # A mode that loses nothing is left some loss or gain by round-off and the tolerance.
    is_lossy = (k.imag > 1e-13 * k.real) | (k.imag < -tolerance * k.real)
    quality = np.divide(k.real, 2 * k.imag, out=np.full(len(k), np.inf), where=is_lossy)
    levels = [replace(r, values=_HERTZ * np.sqrt(r.values[order])) for r in reports]
    return Resonances(_HERTZ * k.real, quality, create_modes(model.volume.levels(band), X), levels)
