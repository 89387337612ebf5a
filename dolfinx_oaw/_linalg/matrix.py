"""A row-distributed sparse matrix that compiled loops can read.

PETSc's own matrices hide their arrays from Python and store real transfers as complex numbers,
and its submatrix and triple products take several times as long as the loops here.
"""

from functools import cached_property
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np
from dolfinx import la
from petsc4py import PETSc
from scipy.sparse import coo_array, csr_array, hstack, vstack

from dolfinx_oaw._base import threads
from dolfinx_oaw._base.mpi import on_any_rank, shared_errors
from dolfinx_oaw._linalg import csr, packed, products
from dolfinx_oaw._linalg.csr import CSR, allocate, arrays, finish, rows_of, select
from dolfinx_oaw._linalg.halo import Halo, Partition
from dolfinx_oaw._linalg.indices import as_int32, check_count
from dolfinx_oaw._linalg.lanes import flat, flat_rows, layout_of
from dolfinx_oaw._linalg.packed import PackedMatrix
from dolfinx_oaw._linalg.sums import ColumnSums
from dolfinx_oaw._linalg.triple_product import GalerkinProduct

# Entries of a transfer are of order one or exactly zero, so anything below this is round-off.
ROUND_OFF = 1e-13

# Global rows, global columns and values.
Entries = tuple[np.ndarray, np.ndarray, np.ndarray]


def _checked(x: np.ndarray, partition: Partition, dtype: np.dtype) -> np.ndarray:
    """As compiled loops need it, which check no index."""
    assert len(x) == partition.size
    return np.ascontiguousarray(x, np.result_type(x, float, dtype))


def _result(out: np.ndarray | None, x: np.ndarray, partition: Partition) -> np.ndarray:
    shape = (partition.size, *x.shape[1:])
    assert out is None or (out.shape, out.dtype) == (shape, x.dtype)
    return np.empty(shape, x.dtype) if out is None else out


def _widen(local: csr_array, width: int) -> csr_array:
    return csr_array((local.data, local.indices, local.indptr), shape=(local.shape[0], width))


class Matrix:
    """This rank's rows, with columns numbered locally: owned ones, then the halo's ghosts.

    Vectors are NumPy arrays of the owned entries; products also take several, as columns. All
    methods are collective.

    Attributes:
        pointers: The start of each row.
        indices: The column of each entry.
    """

    def __init__(self, local: csr_array, rows: Partition, halo: Halo) -> None:
        self.dtype, self.shape = local.dtype, local.shape
        self.rows = rows
        self.columns = halo.partition
        self.halo = halo
        self.comm = rows.comm
        self.pointers, self.indices, _ = arrays(local)
        self._local: csr_array | None = local
        self._packed: PackedMatrix | None = None
        self._products: WeakKeyDictionary[Matrix, Matrix] = WeakKeyDictionary()
        self._as_prolongation: GalerkinProduct | None = None
        self._conjugate: Matrix | None = None
        self._sums: dict[tuple[range, ...], ColumnSums] = {}

    @classmethod
    def from_entries(
        cls, rows: Partition, columns: Partition, i: np.ndarray, j: np.ndarray, v: np.ndarray
    ) -> "Matrix":
        """Sum entries, given by global indices on any rank."""
        i, j, v = rows.deliver(i, j, v)
        j, ghosts = columns.localise(j)
        shape = (rows.size, columns.size + len(ghosts))
        with shared_errors(rows.comm):
            check_count(len(v), "entries of a matrix")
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
        """Copy a matrix as DOLFINx's assembly leaves it. A view would keep its communicators."""
        assembled.scatter_reverse()
        rows = Partition(comm, assembled.index_map(0).size_local * assembled.block_size[0])
        halo = Halo.of(comm, assembled.index_map(1), assembled.block_size[1])
        with shared_errors(comm):
            pointers = as_int32(assembled.indptr[: rows.size + 1], "entries of a matrix")
        entries = slice(pointers[-1])
        local = csr_array(
            (assembled.data[entries].copy(), assembled.indices[entries].copy(), pointers),
            shape=(rows.size, halo.partition.size + len(halo.ghosts)),
        )
        return cls(local, rows, halo)

    def to_petsc(self, read_only: bool = False) -> PETSc.Mat:
        """A copy as a PETSc AIJ matrix. One that is only to be read is made with less copying."""
        if (total := max(self.rows.total, self.columns.total)) > np.iinfo(PETSc.IntType).max:
            raise MemoryError(
                f"{total:,} dofs overflow PETSc's 32-bit indices. Use a build with 64-bit ones."
            )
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
        return coo.row + np.int64(self.rows.start), self.halo.to_global(coo.col), coo.data

    @property
    def local(self) -> csr_array:
        """As SciPy takes it. Values that packing has freed are restored. Not collective."""
        if self._local is None:
            packed = self.packed
            if self._local is None:
                self._keep(packed.restore(self.pointers, self.indices))
        return self._local

    @property
    def csr(self) -> CSR:
        """The same as compiled loops take it. Read it before threads start, or each restores it."""
        return self.pointers, self.indices, self.local.data

    def _keep(self, values: np.ndarray) -> None:
        self._local = finish((self.pointers, self.indices, values), self.shape[1])

    @property
    def packed(self) -> PackedMatrix:
        """Of a square matrix: a copy, which products then use. A large one keeps only that."""
        if self._packed is None:
            self._packed = PackedMatrix(self.csr, self.halo)
            if len(self.indices) >= csr.LARGE:
                # Every solve asks for these.
                _ = self.row_sizes
                self._local = None
        if (values := self._packed.fill(self._local is None)) is not None and self._local is None:
            self._keep(values)
        return self._packed

    def apply(self, x: np.ndarray, out: np.ndarray | None = None, add: bool = False) -> np.ndarray:
        """A x, written or added to ``out``."""
        x = _checked(x, self.columns, self.dtype)
        y = _result(out, x, self.rows)
        if self._packed is not None and not add and x.dtype == self.dtype:
            self.packed.multiply(x, y)
        else:
            given, layout = (flat(x), flat(self.halo.gather(x)), len(x)), layout_of(x)
            A = self.csr

            def multiply(rows: range) -> None:
                products.multiply(rows_of(A, rows), *given, flat_rows(y, rows), add, layout)

            threads.run(multiply, self._ranges)
        return y

    @cached_property
    def _ranges(self) -> list[range]:
        """The rows of each thread."""
        return threads.split_rows(self.pointers)

    def _sums_by(self, ranges: list[range]) -> ColumnSums:
        if (key := tuple(ranges)) not in self._sums:
            self._sums[key] = ColumnSums(self.csr, self.halo, ranges)
        return self._sums[key]

    def apply_transpose(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Aᵀ x, with no conjugation."""
        x = _checked(x, self.rows, self.dtype)
        A, y = self.csr, _result(out, x, self.columns)

        def add(rows: range, *target: object) -> None:
            products.add_transposed(rows_of(A, rows), None, flat_rows(x, rows), *target)

        self.halo.reduce(self._sums_by(self._ranges)(add, y), y)
        return y

    def conjugated(self) -> "Matrix":
        """Ā, which is kept. Only the transfers of a Bloch wave are complex. Not collective."""
        if self.dtype.kind != "c":
            return self
        if self._conjugate is None:
            local = finish((self.pointers, self.indices, self.local.data.conj()), self.shape[1])
            self._conjugate = Matrix(local, self.rows, self.halo)
        return self._conjugate

    def apply_adjoint(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Pᴴ x, where P is this transfer."""
        return self.conjugated().apply_transpose(x, out)

    def restrict_residual(self, A: "Matrix", b: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
        """out = Pᴴ (b − A x), where P is this matrix."""
        P, square, given = self.conjugated().csr, A.packed, (flat(b), flat(x))

        def add(rows: range, *target: object) -> None:
            own = square.own, rows.start, rows.stop
            packed.add_restricted_residual(P, *own, *given, *target)

        with A.halo.gathering(x) as ghosts:
            foreign = self._sums_by(square.ranges)(add, out)
        if len(ghosts):
            rest, target = -square.from_ghosts(ghosts), (flat(out), flat(foreign), len(out))
            products.add_transposed(P, square.coupled, flat(rest), *target, layout_of(out))
        self.halo.reduce(foreign, out)

    def _absolute_product(self, x: np.ndarray | None) -> np.ndarray:
        A, y = self.csr, np.empty(self.rows.size)

        def multiply(rows: range) -> None:
            products.multiply_absolute(rows_of(A, rows), x, flat_rows(y, rows))

        threads.run(multiply, self._ranges)
        return y

    def apply_absolute(self, x: np.ndarray) -> np.ndarray:
        """|A| |x|, the scale of the round-off in A x."""
        return self._absolute_product(self.halo.extend(np.abs(x)))

    @property
    def diagonal(self) -> np.ndarray:
        """Of a square matrix. Not collective."""
        A, y = self.csr, np.zeros(self.rows.size, self.dtype)
        threads.run(lambda rows: products.diagonal(A, rows.start, rows.stop, y), self._ranges)
        return y

    @cached_property
    def row_sizes(self) -> np.ndarray:
        """The sum of the magnitudes in each row. Not collective."""
        return self._absolute_product(None)

    @cached_property
    def row_weights(self) -> np.ndarray:
        """What scales each row to size 1, if it has any. Not collective."""
        sizes = self.row_sizes
        return np.divide(1, sizes, out=np.zeros(len(sizes)), where=sizes > 0)

    @cached_property
    def num_entries(self) -> int:
        """The stored entries of all ranks."""
        return self.comm.allreduce(len(self.indices))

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
        keys = np.repeat(rows, counts) * width + other.halo.to_global(whole.indices[places])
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
        select(self.csr, rows, np.append(numbers, ghost_numbers.astype(np.int32)), out)
        local = finish(out, partition.size + int(alive.sum()))
        return Matrix(local, Partition(self.comm, height), Halo(partition, ghosts[alive]))

    def moved(self, rows: Partition, columns: Partition) -> "Matrix":
        """The same matrix in other layouts."""
        pairs = (rows, self.rows), (columns, self.columns)
        if all(np.array_equal(new.offsets, old.offsets) for new, old in pairs):
            return self
        return Matrix.from_entries(rows, columns, *self.entries())

    def spread(self, mask: np.ndarray) -> "Matrix":
        """The same entries in the masked rows of a taller matrix, whose others are empty."""
        pointers = np.zeros(len(mask) + 1, np.uint32)
        pointers[1:][mask] = np.diff(self.csr[0])
        np.cumsum(pointers, out=pointers)
        local = finish((pointers, *self.csr[1:]), self.local.shape[1])
        return Matrix(local, Partition(self.comm, len(mask)), self.halo)

    def transposed(self) -> "Matrix":
        """Aᵀ as a matrix of its own."""
        flipped, size = self.local.T.tocsr(), self.columns.size
        if self.comm.size == 1:
            return Matrix(flipped, self.columns, Halo(self.rows, np.empty(0)))
        foreign = flipped[size:].tocoo()
        i, j = self.halo.ghosts[foreign.row], foreign.col + np.int64(self.rows.start)
        received = Matrix.from_entries(self.columns, self.rows, i, j, foreign.data)
        local = hstack([flipped[:size], received.local[:, self.rows.size :]], format="csr")
        return Matrix(local, self.columns, received.halo)

    def scaled(self, rows: np.ndarray) -> "Matrix":
        """With each row multiplied by a number. Not collective."""
        return self.with_values(self.local.data * np.repeat(rows, np.diff(self.local.indptr)))

    def above(self, other: "Matrix") -> "Matrix":
        """On each rank, its rows of this matrix and then those of another."""
        places, ghosts = self.columns.localise(other.halo.global_indices(), self.halo.ghosts)
        width, (pointers, columns, values) = self.columns.size + len(ghosts), other.csr
        lower = finish((pointers, places[columns].view(np.uint32), values), width)
        local = vstack([_widen(self.local, width), lower], format="csr")
        return Matrix(local, Partition(self.comm, local.shape[0]), Halo(self.columns, ghosts))

    def after_identity(self) -> "Matrix":
        """[I, A], where each rank's columns are its own of I and then of A."""
        rows, ghosts, (pointers, columns, values) = self.rows, self.halo.ghosts, self.csr
        numbers, starts = np.arange(rows.size + 1, dtype=np.uint32), pointers[:-1].astype(int)
        columns = np.insert(columns + numbers[-1], starts, numbers[:-1])
        entries = pointers + numbers, columns, np.insert(values, starts, 1)
        local = finish(entries, rows.size + self.local.shape[1])
        ghosts = ghosts + rows.offsets[self.columns.owners(ghosts) + 1]
        both = Partition(self.comm, rows.size + self.columns.size)
        return Matrix(local, rows, Halo(both, ghosts))

    def __matmul__(self, other: "Matrix") -> "Matrix":
        """The product of two transfers, without the entries that cancel."""
        product = self.product(other)
        return Matrix(prune(product.local), product.rows, product.halo)

    def product(self, other: "Matrix") -> "Matrix":
        """A B, with every entry kept."""
        extended, ghosts = other.with_rows(self.halo.ghosts)
        with shared_errors(self.comm):
            local = self.local @ extended
            check_count(local.nnz, "entries of a matrix")
        return Matrix(local, self.rows, Halo(other.columns, ghosts))

    def galerkin(self, P: "Matrix", keep: bool = True) -> "Matrix":
        """Pᴴ A P, which by default is kept for as long as P lives."""
        product = self._products.pop(P, None) or self._galerkin(P)
        if keep:
            self._products[P] = product
        return product

    def _galerkin(self, P: "Matrix") -> "Matrix":
        own, product = (self.local, self.halo), P._as_prolongation
        if product is None or product.P is not P.local or not product.suits(*own):
            right = P.with_rows(self.halo.ghosts)
            product = GalerkinProduct((P.local, P.halo), right, own, like=product)
        local, halo = product(self.local)
        P._as_prolongation = product
        return Matrix(local, P.columns, halo)

    def inherit_patterns(self, other: "Matrix") -> None:
        """Start from the patterns of another transfer's products, if they fit. Not collective."""
        self._as_prolongation = other._as_prolongation

    def with_rows(
        self, wanted: np.ndarray, ghosts: np.ndarray | None = None
    ) -> tuple[csr_array, np.ndarray]:
        """The owned rows followed by some of other ranks, and the ghost columns of them all.

        Those begin with the given ones, which must begin with this matrix's own.
        """
        if self.comm.size == 1:
            return self.local, self.halo.ghosts
        # The owners list the entries of all wanted rows, and each reader takes its own from there.
        rows, marks = Halo(self.rows, wanted), np.zeros(self.rows.size)
        rows.reduce(np.ones(len(wanted)), marks)
        offered = self.local[np.flatnonzero(marks)]
        entries, spans = Partition(self.comm, offered.nnz), np.zeros((self.rows.size, 2), np.int64)
        spans[marks > 0] = np.transpose([offered.indptr[:-1], np.diff(offered.indptr)])
        starts, counts = rows.gather(spans + np.array([entries.start, 0])).T
        i = np.repeat(np.arange(len(wanted)), counts)
        reader = Halo(entries, (starts - np.cumsum(counts) + counts)[i] + np.arange(len(i)))
        j, v = map(reader.gather, (self.halo.to_global(offered.indices), offered.data))
        j, ghosts = self.columns.localise(j, self.halo.ghosts if ghosts is None else ghosts)
        width = self.columns.size + len(ghosts)
        fetched = coo_array((v, (i.astype(np.int32), j)), shape=(len(wanted), width)).tocsr()
        return vstack([_widen(self.local, width), fetched], format="csr"), ghosts

    def equals(self, other: "Matrix") -> bool:
        """Whether two matrices of one sparsity pattern hold the same values."""
        # The first test needs no values restored.
        same = np.array_equal(self.row_sizes, other.row_sizes)
        same = same and np.array_equal(self.local.data, other.local.data)
        return self.comm.allreduce(same, op=MPI.LAND)

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether A = Aᵀ to round-off, judged by a random vector."""
        x = self.rows.random()
        gap = np.abs(self.apply(x) - self.apply_transpose(x))
        return self.comm.allreduce(bool(np.all(gap <= 1e-12 * self.row_sizes)), op=MPI.LAND)


def diagonal_entries(rows: Partition, values: np.ndarray) -> Entries:
    """The entries of a diagonal matrix."""
    return rows.numbers(), rows.numbers(), values


def as_real(A: Matrix) -> Matrix:
    """With real entries, unless any has an imaginary part. Collective."""
    values = A.local.data
    if not np.iscomplexobj(values) or on_any_rank(A.comm, values.imag.any()):
        return A
    return A.with_values(values.real.copy())


def main_phase(A: Matrix) -> complex:
    """The phase of the stiffness: 1, unless the form was multiplied by another. Collective."""
    rows = np.arange(0, A.rows.size, 1 + A.rows.total // 10_000)
    sample = A.local[rows].tocoo()
    diagonal = sample.data[sample.col == rows[sample.row]]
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
    local.data /= np.repeat(np.sqrt(abs(local).power(2).sum(axis=1)), np.diff(local.indptr))
    return local
