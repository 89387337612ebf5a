"""What a device and its estimate show of themselves. Nothing here is collective."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from dolfinx_oaw._base.tables import counted, number, table
from dolfinx_oaw._meshes.hierarchy import find_group
from dolfinx_oaw._meshes.periodic import text_of
from dolfinx_oaw.maxwell._device.model import Model
from dolfinx_oaw.maxwell._device.setup import AnyPort, mode_of
from dolfinx_oaw.maxwell._materials import Group
from dolfinx_oaw.maxwell._ports.floquet import FloquetPort
from dolfinx_oaw.maxwell._ports.lumped import LumpedPort

# The rows of one kind, beyond which a table only counts them.
_MOST = 9


def _kind(port: AnyPort) -> str:
    if isinstance(port, LumpedPort):
        return f"lumped, {port.impedance:g} ohms"
    if isinstance(port, FloquetPort):
        return f"Floquet, {port.polarization} of order {port.order}"
    return f"wave, mode {mode_of(port)}"


def _value(given: Any, unit: str) -> str:
    if callable(given):
        return "depends on the frequency"
    return "anisotropic" if np.ndim(given) else f"{number(complex(given))}{unit}"


def _shortened(rows: list[tuple[str, str, str]]) -> list[tuple[str, str, str]]:
    rest = len(rows) - _MOST + 1
    return rows if len(rows) <= _MOST else [*rows[: _MOST - 1], ("...", f"{rest} more", "")]


def _roles(model: Model) -> Iterator[tuple[str, str, str]]:
    setup = model.setup

    def names(kind: str, groups: Iterable[Group]) -> str:
        found = [find_group(model.hierarchy, kind, group) for group in groups]
        listed = ", ".join(each.name.strip() or str(each.number) for each in found[:_MOST])
        return listed + ", ..." * (len(found) > _MOST)

    yield from _shortened(
        [(f"port {k}", model.name_of(port), _kind(port)) for k, port in enumerate(setup.ports)]
    )
    for role, kind, given, unit in (
        ("eps_r", "cell", setup.eps_r, ""),
        ("mu_r", "cell", setup.mu_r, ""),
        ("sheet", "facet", setup.sheets, " ohms per square"),
    ):
        yield from _shortened([(role, names(kind, [g]), _value(v, unit)) for g, v in given.items()])
    for role, kind, groups in (
        ("metal", "facet", [*(setup.pec or ()), *setup.metal]),
        ("absorbing", "facet", setup.absorbing),
        ("pml", "cell", setup.pml),
    ):
        if groups:
            yield role, names(kind, groups), ""
    if setup.periodic is not None:
        yield "periodic", "", ", ".join(map(text_of, setup.periodic.translations))
    yield "metal" if setup.pec is None else "magnetic wall", "all other boundaries", ""


def device_table(model: Model) -> str:
    """Its size, and the role of each group."""
    return (
        f"Device on {counted(len(model.hierarchy), 'mesh', 'meshes')}, with "
        f"{model.V.dofmap.index_map.size_global:,} dofs of degree {model.degree}\n"
    ) + table(("role", "groups", "value"), _roles(model), "<<<")


def estimate_table(network: Any, errors: np.ndarray, num_levels: int) -> str:
    """Each entry of S where its error is largest; of many entries, the worst."""
    f, size = network.f, errors.shape[1]
    worst, comma = errors.argmax(axis=0), "," * (size > 9)
    kept = np.sort(np.argsort(-errors.max(axis=0), axis=None, kind="stable")[:_MOST])
    rows = []
    for i, k in zip(*np.divmod(kept, size), strict=True):
        at = worst[i, k], i, k
        figures = f"{errors[at]:.1e}", f"{f[at[0]]:.4g}", f"{abs(network.s[at]):.4f}"
        rows.append((f"S{i + 1}{comma}{k + 1}", *figures))
    band = f"{f[0]:.4g}" + f" to {f[-1]:.4g}" * (len(f) > 1)
    return (
        f"Estimate from {counted(num_levels, 'level')}, at "
        f"{counted(len(f), 'frequency', 'frequencies')}: {band} Hz\n"
        + table(("entry", "largest error", "at (Hz)", "|S| there"), rows, "<>>>")
        + f"\nThe other {size**2 - _MOST} entries have no larger errors." * (size**2 > _MOST)
    )
