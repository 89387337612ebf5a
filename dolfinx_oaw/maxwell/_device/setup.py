"""What a user has said of a device, and of its ports. Nothing here is collective."""

from dataclasses import dataclass
from typing import Any

from dolfinx_oaw._meshes.hierarchy import MeshHierarchy, find_group
from dolfinx_oaw._meshes.periodic import Periodic
from dolfinx_oaw.maxwell._device.cell import Incidence
from dolfinx_oaw.maxwell._device.volume import Materials
from dolfinx_oaw.maxwell._materials import Group
from dolfinx_oaw.maxwell._ports.floquet import FloquetPort
from dolfinx_oaw.maxwell._ports.lumped import LumpedPort
from dolfinx_oaw.maxwell._ports.wave import WavePort
from dolfinx_oaw.maxwell._sheets.terms import SheetImpedances

AnyPort = Group | WavePort | LumpedPort | FloquetPort


@dataclass(frozen=True)
class Setup:
    """The arguments of a ``Device`` that hold on any mesh and degree."""

    ports: list[AnyPort]
    pec: list[Group] | None
    metal: list[Group]
    absorbing: list[Group]
    sheets: SheetImpedances
    pml: list[Group]
    eps_r: Materials
    mu_r: Materials
    periodic: Periodic | None
    incidence: Incidence | None
    options: dict[str, Any]

    def faces(self, hierarchy: MeshHierarchy) -> list[tuple[Group | LumpedPort, list[int]]]:
        """Each lumped port or group, with its places among the ports: one for each of its modes."""
        faces: dict[object, tuple[Group | LumpedPort, list[int]]] = {}
        seen: set[str] = set()
        for number, port in enumerate(self.ports):
            if isinstance(port, LumpedPort):
                faces[number] = port, [number]
                continue
            (group,) = groups_of(port)
            found = find_group(hierarchy, "facet", group)
            if (key := f"{found.tags}{_suffix(port)}") in seen:
                raise ValueError(f"The port {found} is listed twice, with the same mode.")
            seen.add(key)
            faces.setdefault(found.tags, (group, []))[1].append(number)
        return list(faces.values())


def groups_of(port: AnyPort) -> list[Group]:
    """The facet groups of a port."""
    if isinstance(port, LumpedPort):
        return list(port.parts)
    return [port.group if isinstance(port, WavePort | FloquetPort) else port]


def mode_of(port: AnyPort) -> int:
    """The number of a wave port's mode."""
    return port.mode if isinstance(port, WavePort) else 0


def _suffix(port: AnyPort) -> str:
    if isinstance(port, FloquetPort):
        return f":{port.polarization}({port.order[0]},{port.order[1]})"
    return f":{mode_of(port)}" if mode_of(port) else ""


def name_of(hierarchy: MeshHierarchy, port: AnyPort) -> str:
    """Its groups, and a plane wave or a mode other than the first."""
    found = (find_group(hierarchy, "facet", group) for group in groups_of(port))
    return "+".join(group.name.strip() or str(group.number) for group in found) + _suffix(port)
