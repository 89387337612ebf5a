"""Small vectors and matrices, on fewer ranks than the mesh has given them."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_oaw._linalg.halo import Halo, Partition
from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._linalg.shells import Action


class Gathering:
    """Each run of so many ranks gives its indices to the first. Collective.

    The global numbers stay as they are, and the other ranks take no part in any exchange.
    """

    def __init__(self, spread: Partition, run: int) -> None:
        comm, self.run = spread.comm, run
        end = spread.offsets[min(comm.rank + run, comm.size)]
        self.partition = Partition(comm, 0 if comm.rank % run else end - spread.start)
        self._halo = Halo(spread, self.partition.numbers())

    def gather(self, x: np.ndarray) -> np.ndarray:
        """A vector or mask on the fewer ranks."""
        return self._halo.gather(x)

    def spread(self, x: np.ndarray, out: np.ndarray) -> None:
        """The way back."""
        self._halo.reduce(x, out, MPI.REPLACE)

    def of_square(self, A: Matrix) -> Matrix:
        """A matrix with its rows and columns gathered."""
        return A.moved(self.partition, self.partition)


@dataclass
class Gathered:
    """An action on fewer ranks, as one on all."""

    gathering: Gathering
    action: Action

    def __call__(self, b: np.ndarray, x: np.ndarray) -> None:
        source = self.gathering.gather(b)
        image = np.empty_like(source)
        self.action(source, image)
        self.gathering.spread(image, x)
