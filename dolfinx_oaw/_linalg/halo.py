"""Who owns an index, and the exchange of ghost values."""

from mpi4py import MPI

import numpy as np
from dolfinx.common import IndexMap
from petsc4py import PETSc

IS_COMPLEX = bool(np.issubdtype(PETSc.ScalarType, np.complexfloating))


class Partition:
    """Contiguous ranges of global indices, one for each rank. Collective to create."""

    def __init__(self, comm: MPI.Comm, size: int) -> None:
        self.comm = comm
        self.offsets = np.cumsum([0, *comm.allgather(size)])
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
        owners = self.owners(indices)
        masks = (owners == rank for rank in range(self.comm.size))
        parcels = [[each[mask] for each in (indices, *data)] for mask in masks]
        return [np.concatenate(part) for part in zip(*self.comm.alltoall(parcels), strict=True)]

    def localise(
        self, indices: np.ndarray, ghosts: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Local numbers of global indices, and the ghosts with any new ones appended."""
        ghosts = np.empty(0, np.int64) if ghosts is None else ghosts
        local = indices - self.start
        foreign = (local < 0) | (local >= self.size)
        ghosts = np.concatenate([ghosts, np.setdiff1d(indices[foreign], ghosts)])
        order = np.argsort(ghosts)
        local[foreign] = self.size + order[np.searchsorted(ghosts, indices[foreign], sorter=order)]
        return local.astype(np.int32), ghosts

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
        if partition.comm.size > 1:
            owners = partition.owners(self.ghosts)
            remote = np.column_stack([owners, self.ghosts - partition.offsets[owners]])
            self._forest = PETSc.SF().create(partition.comm)
            self._forest.setGraph(partition.size, None, remote.astype(PETSc.IntType).ravel())

    @classmethod
    def of(cls, comm: MPI.Comm, index_map: IndexMap, block_size: int = 1) -> "Halo":
        """The halo of a DOLFINx index map, with blocks unrolled."""
        ghosts = index_map.ghosts[:, None] * block_size + np.arange(block_size)
        return cls(Partition(comm, index_map.size_local * block_size), ghosts.ravel())

    def global_indices(self) -> np.ndarray:
        """The global number of each local index: owned ones, then ghosts. Not collective."""
        return np.concatenate([self.partition.numbers(), self.ghosts])

    def gather(self, owned: np.ndarray) -> np.ndarray:
        """The owners' values at this rank's ghosts."""
        values = np.empty(len(self.ghosts), owned.dtype)
        if self._forest is not None:
            arguments = (MPI.Datatype.fromcode(owned.dtype.char), owned, values, MPI.REPLACE)
            self._forest.bcastBegin(*arguments)
            self._forest.bcastEnd(*arguments)
        return values

    def extend(self, owned: np.ndarray) -> np.ndarray:
        """Owned values followed by ghost values, for integers, marks and rows of them as well."""
        if self._forest is None:
            ghosts = owned[:0]
        elif owned.ndim == 1:
            ghosts = self.gather(owned.astype(np.float64))
        else:
            ghosts = np.column_stack([self.gather(each.astype(np.float64)) for each in owned.T])
        return np.concatenate([owned, ghosts.astype(owned.dtype)])

    def reduce(self, ghost_values: np.ndarray, owned: np.ndarray, op: MPI.Op = MPI.SUM) -> None:
        """Combine ghost values into their owners' entries."""
        if self._forest is not None:
            arguments = (MPI.Datatype.fromcode(owned.dtype.char), ghost_values, owned, op)
            self._forest.reduceBegin(*arguments)
            self._forest.reduceEnd(*arguments)

    def collect(self, indices: np.ndarray, values: np.ndarray) -> np.ndarray:
        """For each owned index, the row of numbers that some rank gives for it.

        An entity's owner may have it in none of its own cells, as happens in a submesh.
        """
        local = np.full((values.shape[-1], self.partition.size + len(self.ghosts)), -np.inf)
        local.T[indices] = values
        return np.column_stack([self.maximum(each) for each in local])

    def total(self, local: np.ndarray) -> np.ndarray:
        """The sum of the values that the ranks hold for each owned index."""
        owned = local[: self.partition.size].copy()
        self.reduce(local[len(owned) :].copy(), owned)
        return owned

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
        values = local.astype(np.float64)
        self.reduce(values[size:], values[:size], MPI.MAX)
        return values[:size].astype(local.dtype)
