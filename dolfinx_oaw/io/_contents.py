"""What a mesh file holds, whatever its format."""

from dataclasses import dataclass, field

import numpy as np


@dataclass
class Block:
    """Elements of one type that belong to the same groups, with their nodes in gmsh's order."""

    dim: int
    order: int
    name: str
    """Of their type."""
    nodes: np.ndarray
    groups: list[int]


@dataclass
class Contents:
    """A file's nodes, elements and groups, in its own numbering."""

    node_tags: np.ndarray
    points: np.ndarray
    blocks: list[Block]
    names: dict[tuple[int, int], str]
    """By dimension and number."""
    model_dim: int = 0
    """That of the geometry, if the file tells it."""
    doubts: list[str] = field(default_factory=list)
    """What the user should be warned of."""
