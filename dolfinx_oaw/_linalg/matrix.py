"""A row-distributed sparse matrix that compiled kernels can read.

PETSc's own matrices hide their arrays from Python and store real transfers as complex numbers,
and its submatrix and triple products take several times as long as the kernels here.
"""

from functools import cached_property
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np
from dolfinx import la
from petsc4py import PETSc
from scipy.sparse import coo_array, csr_array, vstack

from dolfinx_oaw._base.mpi import shared_errors
from dolfinx_oaw._linalg import kernels
from dolfinx_oaw._linalg.halo import Halo, Partition

# Entries of a transfer are of order one or exactly zero, so anything below this is round-off.
ROUND_OFF = 1e-13

# Global rows, global columns and values.
Entries = tuple[np.ndarray, np.ndarray, np.ndarray]


def arrays(local: csr_array) -> kernels.CSR:
    """A SciPy matrix as the kernels take it."""
    pointers, columns = (np.asarray(a, np.int32) for a in (local.indptr, local.indices))
    return pointers.view(np.uint32), columns.view(np.uint32), local.data


def allocate(num_rows: int, capacity: int, dtype: np.dtype | type) -> kernels.CSR:
    """Room for a kernel's result. Pages that it leaves unwritten cost no memory."""
    if capacity >= 2**31:
        raise MemoryError("A matrix overflows 32-bit indices on one rank. Use more ranks.")
    return (
        np.empty(num_rows + 1, np.uint32),
        np.empty(capacity, np.uint32),
        np.empty(capacity, dtype),
    )


def finish(out: kernels.CSR, num_columns: int) -> csr_array:
    """The filled part of what ``allocate`` gave."""
    pointers, columns, values = out
    size, shape = int(pointers[-1]), (len(pointers) - 1, num_columns)
    # Assigned after construction, where SciPy would copy a view of a much longer array.
    local = csr_array(shape, dtype=values.dtype)
    local.indptr, local.indices = pointers.view(np.int32), columns[:size].view(np.int32)
    local.data = values[:size]
    return local


def _widen(local: csr_array, width: int) -> csr_array:
    return csr_array((local.data, local.indices, local.indptr), shape=(local.shape[0], width))


def _sandwich(
    comm: MPI.Comm, left: csr_array, middle: csr_array, right: csr_array, extra: csr_array
) -> csr_array:
    """left · middle · right + extra, for as many rows as ``extra`` has."""
    (height, width), capacity = extra.shape, min(2 * middle.nnz + 1, 2**31 - 1)
    factors = [arrays(factor) for factor in (left, middle, right, extra)]
    with shared_errors(comm):
        while not kernels.triple_product(
            *factors, width, out := allocate(height, capacity, middle.dtype)
        ):
            capacity *= 2
    return finish(out, width)


class Matrix:
    """This rank's rows, with columns numbered locally: owned ones, then the halo's ghosts.

    Vectors are NumPy arrays of the owned entries. All methods are collective.
    """

    def __init__(self, local: csr_array, rows: Partition, halo: Halo) -> None:
        self.local = local
        self.rows = rows
        self.columns = halo.partition
        self.halo = halo
        self.comm = rows.comm
        self.csr = arrays(local)
        self._products: WeakKeyDictionary[Matrix, Matrix] = WeakKeyDictionary()

    @classmethod
    def from_entries(
        cls, rows: Partition, columns: Partition, i: np.ndarray, j: np.ndarray, v: np.ndarray
    ) -> "Matrix":
        """Sum entries, given by global indices on any rank."""
        i, j, v = rows.deliver(i, j, v)
        j, ghosts = columns.localise(j)
        shape = (rows.size, columns.size + len(ghosts))
        local = coo_array((v, ((i - rows.start).astype(np.int32), j)), shape=shape).tocsr()
        return cls(local, rows, Halo(columns, ghosts))

    @classmethod
    def from_petsc(cls, comm: MPI.Comm, A: PETSc.Mat) -> "Matrix":
        """Copy an assembled square matrix."""
        pointers, indices, values = A.getValuesCSR()
        rows = Partition(comm, len(pointers) - 1)
        indices, ghosts = rows.localise(indices)
        local = csr_array((values, indices, pointers), shape=(rows.size, rows.size + len(ghosts)))
        return cls(local, rows, Halo(rows, ghosts))

    @classmethod
    def from_dolfinx(cls, comm: MPI.Comm, assembled: la.MatrixCSR) -> "Matrix":
        """Take over a matrix as DOLFINx's assembly leaves it."""
        assembled.scatter_reverse()
        rows = Partition(comm, assembled.index_map(0).size_local * assembled.block_size[0])
        halo = Halo.of(comm, assembled.index_map(1), assembled.block_size[1])
        pointers = assembled.indptr[: rows.size + 1].astype(np.int32)
        entries = slice(pointers[-1])
        local = csr_array(
            (assembled.data[entries], assembled.indices[entries].copy(), pointers),
            shape=(rows.size, halo.partition.size + len(halo.ghosts)),
        )
        return cls(local, rows, halo)

    def to_petsc(self, read_only: bool = False) -> PETSc.Mat:
        """A copy as a PETSc AIJ matrix. One that is only to be read is made with less copying."""
        indices = self.halo.global_indices().astype(PETSc.IntType)[self.local.indices]
        values = self.local.data.astype(PETSc.ScalarType, copy=False)
        shape = (self.rows.size, self.columns.total)
        wide = csr_array((values, indices, self.local.indptr), shape=shape)
        if not wide.has_canonical_format:
            wide = wide.copy()
            wide.sum_duplicates()
        sizes = [(p.size, p.total) for p in (self.rows, self.columns)]
        pointers, indices = (np.asarray(a, PETSc.IntType) for a in (wide.indptr, wide.indices))
        create = PETSc.Mat.createAIJWithArrays if read_only else PETSc.Mat.createAIJ
        A = create(PETSc.Mat(), sizes, csr=(pointers, indices, wide.data), comm=self.comm)
        A.assemble()
        return A

    def entries(self) -> Entries:
        """Global row, global column and value of this rank's entries. Not collective."""
        coo = self.local.tocoo(copy=True)
        return coo.row + np.int64(self.rows.start), self.halo.global_indices()[coo.col], coo.data

    def apply(self, x: np.ndarray, out: np.ndarray | None = None, add: bool = False) -> np.ndarray:
        """A x, written or added to ``out``."""
        y = np.empty(self.rows.size, x.dtype) if out is None else out
        kernels.multiply(self.csr, x, self.halo.gather(x), y, add)
        return y

    def apply_transpose(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Aᵀ x, with no conjugation."""
        y = np.empty(self.columns.size, x.dtype) if out is None else out
        y.fill(0)
        ghosts = np.zeros(len(self.halo.ghosts), x.dtype)
        kernels.add_transposed(self.csr, x, y, ghosts)
        self.halo.reduce(ghosts, y)
        return y

    def restrict_residual(self, A: "Matrix", b: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
        """out = Pᵀ (b − A x), where P is this matrix."""
        out.fill(0)
        ghosts = np.zeros(len(self.halo.ghosts), x.dtype)
        kernels.add_restricted_residual(self.csr, A.csr, b, x, A.halo.gather(x), out, ghosts)
        self.halo.reduce(ghosts, out)

    def apply_absolute(self, x: np.ndarray) -> np.ndarray:
        """|A| |x|, the scale of the round-off in A x."""
        y = np.empty(self.rows.size)
        kernels.multiply_absolute(self.csr, self.halo.extend(np.abs(x)), y)
        return y

    @cached_property
    def diagonal(self) -> np.ndarray:
        """Of a square matrix. Not collective."""
        return self.local.diagonal()

    @cached_property
    def row_sizes(self) -> np.ndarray:
        """The sum of the magnitudes in each row."""
        return self.apply_absolute(np.ones(self.columns.size))

    @cached_property
    def num_entries(self) -> int:
        """The stored entries of all ranks."""
        return self.comm.allreduce(int(self.local.nnz))

    def absolute(self) -> "Matrix":
        """|A|. Not collective."""
        return self.with_values(np.abs(self.local.data))

    def with_values(self, values: np.ndarray) -> "Matrix":
        """Other values in the same pattern. Not collective."""
        pattern = (self.local.indices.copy(), self.local.indptr)
        return Matrix(csr_array((values, *pattern), shape=self.local.shape), self.rows, self.halo)

    def plus(self, *terms: Entries) -> "Matrix":
        """The sum with other entries, which are given as ``entries`` gives them."""
        i, j, v = map(np.concatenate, zip(self.entries(), *terms, strict=True))
        return Matrix.from_entries(self.rows, self.columns, i, j, v)

    def places_in(self, other: "Matrix") -> np.ndarray | slice:
        """Where each entry lies among those of a pattern that holds this one. Not collective."""
        own, whole = self.local, other.local
        if own.nnz == whole.nnz and all(
            map(np.array_equal, (own.indices, self.halo.ghosts), (whole.indices, other.halo.ghosts))
        ):
            return slice(None)
        rows = np.flatnonzero(np.diff(own.indptr))
        counts = np.diff(whole.indptr)[rows]
        starts = np.repeat(whole.indptr[rows] - (np.cumsum(counts) - counts), counts)
        places, width = starts + np.arange(len(starts)), np.int64(self.columns.total)
        keys = np.repeat(rows, counts) * width + other.halo.global_indices()[whole.indices[places]]
        i, j, _ = self.entries()
        order = np.argsort(keys)
        return places[order[np.searchsorted(keys, (i - self.rows.start) * width + j, sorter=order)]]

    def touched_by(self, rows: np.ndarray) -> np.ndarray:
        """Mask of the owned columns with an entry in the masked rows."""
        touched = np.zeros(self.local.shape[1], bool)
        touched[self.local[np.flatnonzero(rows)].indices] = True
        return self.halo.maximum(touched)

    def submatrix(self, rows: np.ndarray, columns: np.ndarray, consume: bool = False) -> "Matrix":
        """The rows and columns that two masks of the owned indices keep.

        With ``consume``, the result takes over this matrix's memory and leaves it unusable.
        """
        height = int(np.count_nonzero(rows))
        partition = Partition(self.comm, int(np.count_nonzero(columns)))
        numbers = np.cumsum(columns, dtype=np.int32) - np.int32(1)
        numbers[~columns] = -1
        ghosts = self.halo.extend(numbers)[len(numbers) :]
        alive = ghosts >= 0
        ghosts = ghosts + partition.offsets[self.columns.owners(self.halo.ghosts)]
        ghost_numbers = np.where(alive, partition.size + np.cumsum(alive) - 1, -1)
        with shared_errors(self.comm):
            out = allocate(height, 0 if consume else self.local.nnz, self.local.dtype)
        if consume:
            out = (out[0], *self.csr[1:])
        kernels.select(self.csr, rows, np.append(numbers, ghost_numbers.astype(np.int32)), out)
        local = finish(out, partition.size + int(alive.sum()))
        return Matrix(local, Partition(self.comm, height), Halo(partition, ghosts[alive]))

    def transposed(self) -> "Matrix":
        """Aᵀ as a matrix of its own."""
        i, j, v = self.entries()
        return Matrix.from_entries(self.columns, self.rows, j, i, v)

    def __matmul__(self, other: "Matrix") -> "Matrix":
        """The product of two transfers, without the entries that cancel."""
        product = self.product(other)
        return Matrix(prune(product.local), product.rows, product.halo)

    def product(self, other: "Matrix") -> "Matrix":
        """A B, with every entry kept."""
        extended, ghosts = other._with_rows(self.halo.ghosts)
        with shared_errors(self.comm):
            local = self.local @ extended
        return Matrix(local, self.rows, Halo(other.columns, ghosts))

    def galerkin(self, P: "Matrix") -> "Matrix":
        """Pᵀ A P, which is kept for as long as P lives."""
        if P not in self._products:
            self._products[P] = self._galerkin(P)
        return self._products[P]

    def _galerkin(self, P: "Matrix") -> "Matrix":
        right, ghosts = P._with_rows(self.halo.ghosts)
        left, middle, coarse = P.local.T.tocsr(), self.local, P.columns
        # The few rows of other ranks come first, so that the owners can add them in one pass.
        nothing = csr_array((len(P.halo.ghosts), right.shape[1]), dtype=middle.dtype)
        foreign = _sandwich(self.comm, left[coarse.size :], middle, right, nothing).tocoo()
        numbers = Halo(coarse, ghosts).global_indices()
        i, j, v = coarse.deliver(P.halo.ghosts[foreign.row], numbers[foreign.col], foreign.data)
        j, ghosts = coarse.localise(j, ghosts)
        shape = (coarse.size, coarse.size + len(ghosts))
        received = coo_array((v, ((i - coarse.start).astype(np.int32), j)), shape=shape).tocsr()
        return Matrix(
            _sandwich(self.comm, left, middle, right, received), coarse, Halo(coarse, ghosts)
        )

    def _with_rows(self, wanted: np.ndarray) -> tuple[csr_array, np.ndarray]:
        """The owned rows followed by some of other ranks, and the ghost columns of them all."""
        if self.comm.size == 1:
            return self.local, self.halo.ghosts
        owners = self.rows.owners(wanted)
        places = [np.flatnonzero(owners == rank) for rank in range(self.comm.size)]
        numbers = self.halo.global_indices()
        replies = []
        for request in self.comm.alltoall([wanted[p] for p in places]):
            part = self.local[request - self.rows.start].tocoo()
            replies.append((part.row, numbers[part.col], part.data))
        replies = self.comm.alltoall(replies)
        i = np.concatenate([p[reply[0]] for p, reply in zip(places, replies, strict=True)])
        j, v = (np.concatenate([reply[k] for reply in replies]) for k in (1, 2))
        j, ghosts = self.columns.localise(j, self.halo.ghosts)
        width = self.columns.size + len(ghosts)
        fetched = coo_array((v, (i.astype(np.int32), j)), shape=(len(wanted), width)).tocsr()
        return vstack([_widen(self.local, width), fetched], format="csr"), ghosts

    def equals(self, other: "Matrix") -> bool:
        """Whether two matrices of one sparsity pattern hold the same values."""
        return self.comm.allreduce(np.array_equal(self.local.data, other.local.data), op=MPI.LAND)

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether A = Aᵀ to round-off, judged by a random vector."""
        x = self.rows.random()
        gap = np.abs(self.apply(x) - self.apply_transpose(x))
        return self.comm.allreduce(bool(np.all(gap <= 1e-12 * self.row_sizes)), op=MPI.LAND)


def diagonal_entries(rows: Partition, values: np.ndarray) -> Entries:
    """The entries of a diagonal matrix."""
    return rows.numbers(), rows.numbers(), values


def main_phase(A: Matrix) -> complex:
    """The phase of the stiffness: 1, unless the form was multiplied by another. Collective."""
    diagonal = A.diagonal[:: 1 + A.rows.total // 100_000]
    bins = np.rint(np.angle(diagonal, deg=True) / 5).astype(int) % 72
    counts = A.comm.allreduce(np.bincount(bins, minlength=72))
    if counts[np.arange(-6, 7)].sum() >= 0.01 * counts.sum():
        return 1.0
    commonest = diagonal[bins == np.argmax(counts)]
    mean = A.comm.allreduce(np.sum(np.sign(commonest)))
    return mean / abs(mean)


def prune(local: csr_array) -> csr_array:
    """Drop the round-off from a transfer, in place."""
    local.data[np.abs(local.data) < ROUND_OFF] = 0
    local.eliminate_zeros()
    return local


def with_unit_rows(local: csr_array) -> csr_array:
    """Scale each row to a Euclidean length of 1, in place."""
    local.data /= np.repeat(np.sqrt(local.power(2).sum(axis=1)), np.diff(local.indptr))
    return local
