"""Who owns an index, and the exchange of ghost values."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from dolfinx.common import IndexMap
from petsc4py import PETSc

from dolfinx_oaw._linalg.forests import Router, broadcasting, create_forest, unit_of
from dolfinx_oaw._linalg.indices import check_count

# The tag of the messages by which an index map finds its neighbours.
_TAG = 1217


class Partition:
    """Contiguous ranges of global indices, one for each rank. Collective to create."""

    def __init__(self, comm: MPI.Comm, size: int) -> None:
        self.comm = comm
        self.offsets = np.zeros(comm.size + 1, np.int64)
        comm.Allgather(np.array([size], np.int64), self.offsets[1:])
        check_count(int(self.offsets.max()), "unknowns")
        np.cumsum(self.offsets, out=self.offsets)
        self.size = int(size)
        self.start = int(self.offsets[comm.rank])
        self.total = int(self.offsets[-1])

    def owners(self, indices: np.ndarray) -> np.ndarray:
        """The rank that owns each global index."""
        return np.searchsorted(self.offsets, indices, side="right") - 1

    def deliver(self, indices: np.ndarray, *data: np.ndarray) -> list[np.ndarray]:
        """Send global indices, and arrays with a row for each, to their owners. Collective."""
        if self.comm.size == 1:
            return [indices, *data]
        router = Router(self.comm, self.owners(indices))
        return [router.send(each) for each in (indices, *data)]

    def localise(
        self, indices: np.ndarray, ghosts: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Local numbers of global indices, and the ghosts with any new ones appended."""
        ghosts = np.empty(0, np.int64) if ghosts is None else ghosts
        if self.size == self.total:
            return indices.astype(np.int32), ghosts
        local = indices - self.start
        foreign = (local < 0) | (local >= self.size)
        ghosts = np.concatenate([ghosts, np.setdiff1d(indices[foreign], ghosts)])
        order = np.argsort(ghosts)
        local[foreign] = self.size + order[np.searchsorted(ghosts, indices[foreign], sorter=order)]
        return local.astype(np.int32), ghosts

    def index_map(self, ghosts: np.ndarray) -> IndexMap:
        """DOLFINx's own, with these ghosts. Collective."""
        owners = self.owners(ghosts).astype(np.int32)
        return IndexMap(self.comm, self.size, ghosts.astype(np.int64), owners, _TAG)

    def numbers(self) -> np.ndarray:
        """The global indices that this rank owns."""
        return np.arange(self.start, self.start + self.size)

    def zeros(self) -> np.ndarray:
        """This rank's part of a vector of PETSc's scalar type."""
        return np.zeros(self.size, PETSc.ScalarType)

    def random(self, seed: int = 0) -> np.ndarray:
        """This rank's part of a reproducible random vector."""
        values = np.random.default_rng([seed, self.comm.rank]).standard_normal(self.size)
        return values.astype(PETSc.ScalarType)

    def count(self, mask: np.ndarray) -> int:
        """The marked indices of all ranks. Collective."""
        return self.comm.allreduce(int(np.count_nonzero(mask)))

    def norm(self, x: np.ndarray) -> float:
        """Euclidean norm. Collective."""
        return float(np.sqrt(self.comm.allreduce(np.vdot(x, x).real)))


class Halo:
    """The ghost indices that a rank reads or adds to. All methods are collective."""

    def __init__(self, partition: Partition, ghosts: np.ndarray) -> None:
        self.partition = partition
        self.ghosts = np.asarray(ghosts, np.int64)
        self._forest = None
        if partition.comm.size > 1 or len(self.ghosts):
            owners = partition.owners(self.ghosts)
            roots = self.ghosts - partition.offsets[owners]
            self._forest = create_forest(partition.comm, partition.size, owners, roots)

    @classmethod
    def of(cls, comm: MPI.Comm, index_map: IndexMap, block_size: int = 1) -> "Halo":
        """The halo of a DOLFINx index map, with blocks unrolled."""
        ghosts = index_map.ghosts[:, None] * block_size + np.arange(block_size)
        return cls(Partition(comm, index_map.size_local * block_size), ghosts.ravel())

    def global_indices(self) -> np.ndarray:
        """The global number of each local index: owned ones, then ghosts. Not collective."""
        return np.concatenate([self.partition.numbers(), self.ghosts])

    def to_global(self, local: np.ndarray) -> np.ndarray:
        """The same for some local indices. Not collective."""
        numbers, size = local + np.int64(self.partition.start), self.partition.size
        if len(self.ghosts):
            numbers[local >= size] = self.ghosts[local[local >= size] - size]
        return numbers

    @contextmanager
    def gathering(self, owned: np.ndarray) -> Iterator[np.ndarray]:
        """The owners' rows at this rank's ghosts, which arrive by the end of the block."""
        values = np.empty((len(self.ghosts), *owned.shape[1:]), owned.dtype)
        if self._forest is None:
            yield values
        else:
            with broadcasting(self._forest, owned, values):
                yield values

    def gather(self, owned: np.ndarray) -> np.ndarray:
        """The same at once."""
        with self.gathering(owned) as values:
            return values

    def extend(self, owned: np.ndarray) -> np.ndarray:
        """Owned rows followed by those of the ghosts."""
        return np.concatenate([owned, self.gather(owned)])

    def reduce(self, ghost_values: np.ndarray, owned: np.ndarray, op: MPI.Op = MPI.SUM) -> None:
        """Combine the ghosts' floating-point rows into those of their owners."""
        if self._forest is not None:
            arguments = (unit_of(owned), ghost_values, owned, op)
            self._forest.reduceBegin(*arguments)
            self._forest.reduceEnd(*arguments)

    def collect(self, indices: np.ndarray, values: np.ndarray) -> np.ndarray:
        """For each owned index, the row of numbers that some rank gives for it.

        An entity's owner may have it in none of its own cells, as happens in a submesh.
        """
        local = np.full((self.partition.size + len(self.ghosts), values.shape[-1]), -np.inf)
        local[indices] = values
        return self.maximum(local)

    def total(self, local: np.ndarray) -> np.ndarray:
        """The sum of the values that the ranks hold for each owned index."""
        if self._forest is None:
            return local.copy()
        size, values = self.partition.size, local.astype(np.result_type(local, float), order="C")
        self.reduce(values[size:], values[:size])
        return values[:size].astype(local.dtype, copy=False)

    def summed(self, indices: np.ndarray, values: np.ndarray | float = 1.0) -> np.ndarray:
        """For each local index, ghosts included, the sum of the values that ranks list with it."""
        weights = np.broadcast_to(values, indices.shape).ravel()
        sums = np.bincount(indices.ravel(), weights, self.partition.size + len(self.ghosts))
        return self.extend(self.total(1.0 * sums))

    def maximum(self, local: np.ndarray) -> np.ndarray:
        """The largest value that any rank holds for each owned index."""
        size = self.partition.size
        if self._forest is None:
            return local
        values = local.astype(np.float64, order="C")
        self.reduce(values[size:], values[:size], MPI.MAX)
        return values[:size].astype(local.dtype)
