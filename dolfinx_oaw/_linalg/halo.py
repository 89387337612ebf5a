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
        start = self.partition.start
        return np.concatenate([np.arange(start, start + self.partition.size), self.ghosts])

    def gather(self, owned: np.ndarray) -> np.ndarray:
        """The owners' values at this rank's ghosts."""
        values = np.empty(len(self.ghosts), owned.dtype)
        if self._forest is not None:
            arguments = (MPI.Datatype.fromcode(owned.dtype.char), owned, values, MPI.REPLACE)
            self._forest.bcastBegin(*arguments)
            self._forest.bcastEnd(*arguments)
        return values

    def extend(self, owned: np.ndarray) -> np.ndarray:
        """Owned values followed by ghost values, for integers and marks as well."""
        ghosts = self.gather(owned.astype(np.float64)) if self._forest is not None else owned[:0]
        return np.concatenate([owned, ghosts.astype(owned.dtype)])

    def reduce(self, ghost_values: np.ndarray, owned: np.ndarray, op: MPI.Op = MPI.SUM) -> None:
        """Combine ghost values into their owners' entries."""
        if self._forest is not None:
            arguments = (MPI.Datatype.fromcode(owned.dtype.char), ghost_values, owned, op)
            self._forest.reduceBegin(*arguments)
            self._forest.reduceEnd(*arguments)

    def maximum(self, local: np.ndarray) -> np.ndarray:
        """The largest value that any rank holds for each owned index."""
        size = self.partition.size
        if self._forest is None:
            return local
        values = local.astype(np.float64)
        self.reduce(values[size:], values[:size], MPI.MAX)
        return values[:size].astype(local.dtype)
