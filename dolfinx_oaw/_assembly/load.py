"""The right-hand side of one solve."""

from dataclasses import dataclass, field

import numpy as np

from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._spaces.levels import Levels


@dataclass(frozen=True)
class Load:
    """The right-hand side of one solve, on the finest level."""

    source: np.ndarray
    """The linear form on the free dofs."""
    data: np.ndarray | None = None
    """The Dirichlet values on all owned dofs, unless they are all zero."""
    full_matrix: Matrix | None = None
    """With such values, the bilinear form on all dofs."""
    guess: np.ndarray | None = None
    """The user's initial guess on the free dofs."""
    is_solved: bool = False
    """Whether that guess is the solution itself, which is only to be split."""
    coarser: dict[int, np.ndarray] = field(default_factory=dict)
    """The source on the coarser levels, as far as a scheme has found it."""

    def fixed(self, levels: Levels, lift: np.ndarray | None = None) -> np.ndarray | None:
        """A lift on the fixed dofs alone; by default the data."""
        if self.data is None:
            return None
        return (self.data if lift is None else lift)[~levels.free[-1]]

    def start(self) -> np.ndarray:
        """A new vector from which to solve on the finest level."""
        return np.zeros_like(self.source) if self.guess is None else self.guess.copy()

    def lifted(self, levels: Levels, lift: np.ndarray | None = None) -> np.ndarray:
        """The source less the operator's image of a lift; by default of the data themselves."""
        if self.full_matrix is None or self.data is None:
            return self.source
        image = self.full_matrix.apply(self.data if lift is None else lift)
        return self.source - levels.constraints[-1].fold(image)
