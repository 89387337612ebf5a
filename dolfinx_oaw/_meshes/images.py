"""Vertices, edges or dofs that translations carry into each other. Everything is collective."""

import numpy as np

from dolfinx_oaw._base.mpi import on_any_rank
from dolfinx_oaw._linalg.halo import Halo, Partition
from dolfinx_oaw._linalg.matrix import Matrix


def reader(partition: Partition, numbers: np.ndarray) -> tuple[Halo, np.ndarray]:
    """A halo that holds some global indices, and their places in it."""
    places, ghosts = partition.localise(numbers)
    return Halo(partition, ghosts), places


class Images:
    """Each class of items has one *master*, and the others are its *images*.

    Args:
        partition: The layout of the items.
        masters: The global number of each owned item's master, which may be itself.
        shifts: The sum of translations that leads from there to it.
        up: The direction in which a master is the lowest of its class.
    """

    def __init__(
        self, partition: Partition, masters: np.ndarray, shifts: np.ndarray, up: np.ndarray
    ) -> None:
        self.partition, self.masters, self.shifts, self.up = partition, masters, shifts, up
        self.is_image = masters != partition.numbers()
        self._halo, self._places = reader(partition, masters)

    @classmethod
    def of_pairs(
        cls, partition: Partition, pairs: np.ndarray, steps: np.ndarray, up: np.ndarray
    ) -> "Images":
        """From rows of two global numbers on any rank, and the step from the first to the second.

        Each item takes the lowest master that a partner knows of, until none changes.
        """
        sources, targets = pairs.ravel(), pairs[:, ::-1].ravel()
        steps = np.stack([steps, -steps], axis=1).reshape(-1, 3)
        targets, sources, steps = partition.deliver(targets, sources, steps)
        (halo, places), targets = reader(partition, sources), targets - partition.start
        masters, shifts = partition.numbers(), np.zeros((partition.size, 3))
        while True:
            offered, moved = halo.extend(masters)[places], halo.extend(shifts)[places] + steps
            gains = np.round((moved - shifts[targets]) @ up, 6)
            # The two faces of a slit have items in the same place.
            better = np.flatnonzero((gains > 0) | ((gains == 0) & (offered < masters[targets])))
            if not on_any_rank(partition.comm, len(better)):
                return cls(partition, masters, shifts, up)
            better = better[np.unique(targets[better], return_index=True)[1]]
            masters[targets[better]], shifts[targets[better]] = offered[better], moved[better]

    def of_masters(self, values: np.ndarray) -> np.ndarray:
        """For each owned item, the row of its master."""
        return self._halo.extend(values)[self._places]

    def total(self, values: np.ndarray) -> np.ndarray:
        """The sum over each item's class."""
        if np.iscomplexobj(values):
            return self.total(values.real) + 1j * self.total(values.imag)
        return self._halo.summed(self._places, values)[self._places]

    def largest(self, values: np.ndarray) -> np.ndarray:
        """The largest value in each item's class."""
        local = self._halo.extend(values)
        np.maximum.at(local, self._places[self.is_image], values[self.is_image])
        return self.of_masters(self._halo.maximum(local))

    def sizes(self) -> np.ndarray:
        """That of each item's class."""
        return self.total(np.ones(self.partition.size)).astype(int)

    def selection(self, signs: np.ndarray | float = 1.0) -> Matrix:
        """The matrix that gives each item the value of its master, with a sign."""
        rows, values = self.partition, signs * np.ones(self.partition.size)
        return Matrix.from_entries(rows, rows, rows.numbers(), self.masters, values)

    def unrolled(self, size: int) -> "Images":
        """Those of a block of so many dofs at each item."""
        partition = Partition(self.partition.comm, size * self.partition.size)
        masters = (size * self.masters[:, None] + np.arange(size)).ravel()
        return Images(partition, masters, np.repeat(self.shifts, size, axis=0), self.up)
