"""Which modes are asked for. Nothing here is collective."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Wanted:
    """So many of the lowest, or of those nearest to a target, each to a relative residual."""

    count: int
    target: complex | None = None
    tolerance: float = 1e-6

    def distances(self, values: np.ndarray) -> np.ndarray:
        """The less, the more a value is wanted; infinite if it is not at all."""
        if self.target is None:
            return np.abs(values) if np.iscomplexobj(values) else values.copy()
        return np.abs(values - self.target)

    def radius(self, distance: float) -> float:
        """That of the disc around the target which holds all values up to a distance."""
        return distance

    def choose(self, values: np.ndarray, is_static: np.ndarray) -> np.ndarray:
        """The places of the wanted ones among some values, the best first; if there are so many."""
        distances = np.where(is_static, np.inf, self.distances(values))
        order = np.argsort(distances, kind="stable")[: self.count]
        return order[np.isfinite(distances[order])]

    def needed(self, values: np.ndarray, is_static: np.ndarray, centre: complex | None) -> int:
        """How many values from the lowest up, or from a centre out, show which are wanted."""
        chosen = self.choose(values, is_static)
        if len(chosen) < self.count:
            return len(values) + self.count - len(chosen)
        if self.target is None:
            return int(chosen.max()) + 1
        radius = self.radius(self.distances(values)[chosen].max())
        if centre is not None:
            inside = np.abs(values - centre) <= radius + abs(centre - self.target)
        elif np.iscomplexobj(values):
            inside = np.abs(values) <= radius + abs(self.target)
        else:
            inside = values <= radius + self.target.real
        return max(int(inside.sum()), int(chosen.max()) + 1)
