"""Groups of cells or facets. DOLFINx gives an entity one tag, so a group can have several."""

import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from dolfinx.io.gmsh import PhysicalGroup

# Older pickles of a RetaggedGroup name this module so.
for _old in ("dolfinx_oaw._hierarchy", "dolfinx_oaw._hierarchy.groups"):
    sys.modules[_old] = sys.modules[__name__]


class RetaggedGroup(PhysicalGroup):
    """A group that overlaps others. Its ``tag`` can be a tuple, and differs from its number."""

    number: int


@dataclass(frozen=True)
class Group:
    number: int
    name: str
    """Empty if it has none."""
    tags: tuple[int, ...]

    def __str__(self) -> str:
        return repr(self.name or self.number)


def plain_name(name: str) -> str:
    """A group name without the differences of case and spacing."""
    return " ".join(name.casefold().split())


class Groups:
    """Those of one dimension, given the mesh's physical groups and the tags that occur."""

    def __init__(
        self, kind: str, dim: int, physical: Mapping[str, PhysicalGroup], present: set[int]
    ) -> None:
        self._kind, self._groups = kind, []
        for name, group in physical.items():
            tags = group.tag if isinstance(group.tag, tuple) else (int(group.tag),)
            number = group.number if isinstance(group, RetaggedGroup) else tags[0]
            if group.dim == dim and present.issuperset(tags):
                is_named = not isinstance(group, RetaggedGroup) or name.strip() != str(number)
                self._groups.append(Group(number, name if is_named else "", tags))
        # Tags that only stand for a combination of groups are no concern of the user's.
        parts = {tag for group in self._groups if len(group.tags) > 1 for tag in group.tags}
        numbered = {group.number for group in self._groups}
        self._numbers = numbered | (present - parts)
        self._others = [Group(tag, "", (tag,)) for tag in sorted(present - numbered)]

    def find(self, key: str | int) -> Group:
        """By name, in any letter case, or by number."""
        every = self._groups + self._others
        if isinstance(key, str):
            found = [group for group in every if group.name == key and key] or [
                group for group in every if group.name and plain_name(group.name) == plain_name(key)
            ]
        else:
            found = [group for group in every if group.number == key]
        if len({group.tags for group in found}) == 1:
            return found[0]
        problem, kind = "Ambiguous" if found else "Unknown", self._kind
        raise ValueError(f"{problem} {kind} group {key!r}. The {kind} groups are: {self.known()}.")

    def known(self, most: int | None = None) -> str:
        """The numbers and names of all that the user can ask for, or of the first so many."""
        every = [
            f"{group.number} ({group.name!r})" if group.name else str(group.number)
            for group in sorted(self._groups + self._others, key=lambda group: group.number)
            if group.number in self._numbers
        ]
        rest = len(every) - len(shown := every[:most])
        return (", ".join(shown) or "none") + f" and {rest} more" * (rest > 0)

    def describe(self, tags: Iterable[int]) -> str:
        """The smallest group that has each tag, for a message."""
        every = sorted(self._groups, key=lambda group: len(group.tags)) + self._others
        groups = (next(group for group in every if tag in group.tags) for tag in sorted(tags))
        return ", ".join(dict.fromkeys(map(str, groups)))
