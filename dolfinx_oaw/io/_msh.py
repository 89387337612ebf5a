"""The contents of a gmsh file, read by gmsh on one rank."""

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType

import numpy as np

from dolfinx_oaw._base.environment import import_extra


@dataclass
class Block:
    """Elements of one type that belong to the same physical groups."""

    dim: int
    element_type: int
    name: str
    nodes: np.ndarray
    groups: list[int]


@dataclass
class Contents:
    """A file's nodes, elements and group names, in gmsh's own numbering."""

    node_tags: np.ndarray
    points: np.ndarray
    blocks: list[Block]
    names: dict[tuple[int, int], str]
    """By dimension and number."""
    model_dim: int


def _normalised(path: Path) -> tuple[bytes, bool]:
    """The file as gmsh likes it, and whether its format is 2.x.

    gmsh runs anything without a mesh header as a script, and can crash on a truncated file.
    """
    try:
        data = path.read_bytes()
    except OSError as error:
        raise type(error)(f"Cannot read the mesh file {path}: {error.strerror}.") from None
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16", "replace").encode()
    data = data.removeprefix(codecs.BOM_UTF8).lstrip()
    header = re.match(
        rb"(?:\$Comments.*?\$EndComments\s+)?(\$MeshFormat)\s+(\d)\S*\s+([01])", data, re.S
    )
    if header is None:
        raise ValueError(
            f"{path} is not a gmsh mesh: it does not start with $MeshFormat. Mesh the model in "
            "gmsh, and export it as .msh in format 4.1 or 2.2."
        )
    data = data[header.start(1) :]
    if header[3] == b"0":
        try:
            text = data.decode()
        except UnicodeDecodeError:
            raise ValueError(f"{path} has a name that is not UTF-8. Save it as UTF-8.") from None
        data = "".join(f"{line}\n" for line in map(str.strip, text.splitlines()) if line).encode()
    elif data.startswith(b"$MeshFormat\r\n"):
        raise ValueError(
            f"{path} is binary, but its line ends were converted. Copy it again as is."
        )
    last_line = data.rstrip()[-100:].rsplit(b"\n", 1)[-1]
    closes = last_line.startswith(b"$End") and b"\n$" + last_line[4:] + b"\n" in data
    if not closes or b"$EndNodes" not in data or b"$EndElements" not in data:
        raise ValueError(f"{path} is truncated, or has no elements. Mesh and export it again.")
    return data, header[2] == b"2"


@contextmanager
def _scratch_model(options: dict[str, int]) -> Iterator[ModuleType]:
    """A gmsh model that leaves any session of the user's as it was."""
    gmsh = import_extra("gmsh", "gmsh")
    running = gmsh.isInitialized()
    if not running:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    current, saved = gmsh.model.getCurrent(), {key: gmsh.option.getNumber(key) for key in options}
    try:
        for key, value in options.items():
            gmsh.option.setNumber(key, value)
        gmsh.model.add("dolfinx_oaw")
        yield gmsh
    finally:
        gmsh.model.remove()
        for key, value in saved.items():
            gmsh.option.setNumber(key, value)
        if running:
            gmsh.model.setCurrent(current)
        else:
            gmsh.finalize()


def read_contents(path: Path) -> Contents:
    """Parse a .msh file, or say what is wrong with it."""
    data, legacy = _normalised(path)
    # Format 2 gives each element its group. gmsh would merge those of one geometrical entity, which
    # other programs often leave at one number, so it is told to take groups as the entities.
    options = {"General.Terminal": 0, "General.AbortOnError": 2, "Mesh.SwitchElementTags": legacy}
    with TemporaryDirectory() as folder, _scratch_model(options) as gmsh:
        copy = Path(folder) / "mesh.msh"
        copy.write_bytes(data)
        try:
            gmsh.merge(str(copy))
        except Exception as error:  # gmsh raises nothing more specific
            reason = str(error).replace(str(copy), str(path))
            raise ValueError(f"{path} is damaged. Export it again. gmsh says: {reason}") from None
        model, blocks = gmsh.model, []
        for dim, entity in model.getEntities():
            groups = [entity] if legacy else model.getPhysicalGroupsForEntity(dim, entity)
            groups = sorted({abs(int(group)) for group in groups} - {0})
            for kind, _, nodes in zip(*model.mesh.getElements(dim, entity), strict=True):
                name, _, _, count, _, _ = model.mesh.getElementProperties(kind)
                blocks.append(Block(dim, int(kind), name, nodes.reshape(-1, count), groups))
        names = {(b.dim, g): model.getPhysicalName(b.dim, g) for b in blocks for g in b.groups}
        tags, points, _ = model.mesh.getNodes()
        return Contents(tags, points.reshape(-1, 3), blocks, names, model.getDimension())
