"""Sparse factorisations, and what they will cost."""

from collections.abc import Mapping
from contextlib import nullcontext
from functools import cached_property

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_oaw._base import blas, progress
from dolfinx_oaw._base.mpi import on_any_rank, shared_errors
from dolfinx_oaw._linalg.gathering import Gathered, Gathering
from dolfinx_oaw._linalg.halo import Halo, Partition
from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._linalg.shells import Action, apply_ksp
from dolfinx_oaw._solvers import costs, memory
from dolfinx_oaw._solvers.options import Options

SINGULAR = (
    "The problem is singular to working precision. Look for a missing boundary condition, a "
    "coefficient or frequency of zero, a mixed form with no gauge, or a lossless cavity at "
    "resonance."
)
# MUMPS's errors: a zero pivot; a workspace or message buffer that pivoting outgrew; no memory.
_ZERO_PIVOT = (-6, -10)
_OUTGROWN = (-8, -9, -11, -12, -14, -15, -17, -20)
_NO_MEMORY = (-5, -7, -13, -19)
# Approximate minimum fill orders ten times as fast as nested dissection.
MINIMUM_FILL = {"icntl_7": 2}
# The most rows, and the fewest entries in each, of a matrix such as a deeply coarsened level's.
_THICK = (6000, 100)
_SINGULAR_CONDITION = 1e15
# A factorisation of up to so many seconds is left to one rank, where its solves send no messages.
_ALONE = 0.1
# One of more rows gains more from the threads of BLAS than their spinning then costs.
_LARGE = 10_000


class SingularError(RuntimeError):
    """A matrix has no usable inverse."""


def _defaults(
    rows: Partition, symmetric: bool, options: Options, mumps: Mapping[str, object]
) -> dict[str, object]:
    """Options for MUMPS, where PETSc has it and the user has not chosen otherwise."""
    defaults: dict[str, object] = {"ksp_type": "preonly", "pc_type": "lu"}
    package = "pc_factor_mat_solver_type"
    if (
        options.text("pc_type", "lu") not in ("lu", "cholesky")
        or options.text(package, "mumps") != "mumps"
    ):
        return defaults
    if not PETSc.Sys.hasExternalPackage("mumps"):
        return defaults | ({package: "superlu_dist"} if rows.comm.size > 1 else {})
    defaults |= {package: "mumps", "pc_type": "cholesky" if symmetric else "lu"}
    return defaults | {f"mat_mumps_{key}": value for key, value in mumps.items()}


def _status(ksp: PETSc.KSP, rows: Partition, defaults: Mapping[str, object]) -> int:
    """MUMPS's error code, or the nearest to what another package reports. Collective."""
    pc, failures = ksp.getPC(), PETSc.PC.FailedReason
    reason = pc.getFailedReason()
    if not on_any_rank(rows.comm, reason):
        return 0
    if defaults.get("pc_factor_mat_solver_type") == "mumps":
        return pc.getFactorMatrix().getMumpsInfog(1)
    is_full = on_any_rank(rows.comm, reason == failures.FACTOR_OUTMEMORY)
    return _NO_MEMORY[0] if is_full else _ZERO_PIVOT[0]


class Factorisation:
    """The action of an inverse: LDLᵀ for a symmetric matrix, otherwise LU. Collective."""

    def __init__(
        self,
        A: PETSc.Mat,
        rows: Partition,
        symmetric: bool,
        options: Options,
        mumps: Mapping[str, object] | None = None,
    ) -> None:
        self._rows = rows
        A.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        # The spare workspace, in per cent.
        for spare in (50, 400, 3000):
            defaults = _defaults(rows, symmetric, options, {**(mumps or {}), "icntl_14": spare})
            with blas.released() if rows.total > _LARGE else nullcontext():
                self._ksp = options.create_ksp(A, defaults)
            status = _status(self._ksp, rows, defaults)
            if status == 0:
                return
            self.close()
            if status not in _OUTGROWN:
                break
        what, key = f"The factorisation of {rows.total:,} dofs", f"{options.prefix}mat_mumps_icntl"
        if status in _ZERO_PIVOT:
            raise SingularError(SINGULAR)
        if status in _OUTGROWN:
            raise MemoryError(
                f"{what} outgrew its workspace memory (MUMPS error {status}). Raise {key}_14."
            )
        if status in _NO_MEMORY:
            capped = f"Raise or remove {key}_23. " if "mat_mumps_icntl_23" in options else ""
            raise MemoryError(
                f"{what} ran out of memory (error {status}). {capped}Use a coarser mesh, or more "
                "ranks on more machines."
            )
        raise RuntimeError(f"{what} failed with MUMPS's error {status}: see its manual, INFOG(1).")

    def __call__(self, b: np.ndarray, x: np.ndarray) -> None:
        apply_ksp(self._ksp, self._rows, b, x)

    def close(self) -> None:
        """Free the factor now: in parallel PETSc would wait for its next garbage collection."""
        self._ksp.destroy()


def check_memory(rows: Partition, forecast: float) -> None:
    """Refuse a factorisation whose rough forecast is plainly too many bytes. Collective."""
    if not memory.fits(rows.comm, forecast / 2):
        raise MemoryError(
            f"The factorisation of {rows.total:,} dofs needs about {forecast / 1e9:.2g} GB of "
            f"memory, and {memory.free_memory(rows.comm) / 1e9:.2g} GB are free. Use a coarser "
            "mesh, or more ranks on more machines."
        )


def _analyse(A: Matrix) -> tuple[float, float]:
    """The operations and entries of a factorisation with minimum fill, by MUMPS's analysis."""
    # petsc4py cannot stop after the analysis, but MUMPS does if it is allowed 1 MB.
    options, matrix = Options("oaw_analysis_"), A.to_petsc(read_only=True)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, A.is_symmetric)
    settings = _defaults(A.rows, A.is_symmetric, options, MINIMUM_FILL | {"icntl_23": 1})
    ksp = options.create_ksp(matrix, settings)
    factor = ksp.getPC().getFactorMatrix()
    flops, entries = factor.getMumpsRinfog(1), factor.getMumpsInfog(20)
    for each in (factor, ksp, matrix):
        each.destroy()
    # Large counts are given in millions, with a minus sign.
    return flops, max(entries, -1e6 * entries)


class Direct:
    """The inverse of a matrix, which can be priced before it is computed. Collective.

    Args:
        A: The matrix.
        options: The user's options for the factorisation.
        dimension: That of the mesh, if the matrix is sparse as a mesh's is.
        probe: Whether to refuse a matrix that is singular to working precision.
        is_coarsened: Whether it is a coarsened level's, whose rows are long for its size.

    Attributes:
        action: The inverse, once it is prepared.
        condition: What the probe found.
        is_exact: False if the user has put another preconditioner in its place.
    """

    def __init__(
        self,
        A: Matrix,
        options: Options,
        dimension: int = 3,
        probe: bool = True,
        is_coarsened: bool = False,
    ) -> None:
        self._A = A
        self._is_coarsened = is_coarsened
        self._options = options
        self._dimension = dimension
        self._probe = probe
        self._factor: Factorisation | None = None
        self.action: Action = _idle
        self._refused = False
        self.condition = 0.0
        self.is_exact = options.text("pc_type", "lu") in ("lu", "cholesky")

    @cached_property
    def _is_thick(self) -> bool:
        """Whether it is small with long rows, so that no ordering is much better than another."""
        size = self._A.rows.total
        is_long = self._is_coarsened or self._A.num_entries > _THICK[1] * size
        return self._dimension == 3 and 0 < size < _THICK[0] and is_long

    @property
    def estimate(self) -> costs.Cost:
        """The cost that is typical for this size, which needs no analysis."""
        return self.typical(self._A.is_symmetric)

    def typical(self, is_symmetric: bool) -> costs.Cost:
        """The same with no test of symmetry."""
        A = self._A
        fill = costs.typical_fill(A.rows.total, self._dimension)
        if self._is_thick or (self._is_coarsened and self._dimension == 3):
            fill = costs.thick_fill(A)
        return self._price(*fill, dissection=False, twice=not is_symmetric)

    @cached_property
    def _forecast(self) -> tuple[costs.Cost, bool]:
        """The cost, and whether it is that of nested dissection."""
        A, estimate = self._A, self.estimate
        # A plane mesh holds no surprise; and the factors alone can be plainly too large.
        is_clear = self._dimension == 2 or estimate.setup < 0.01 or self._is_thick
        if (
            not PETSc.Sys.hasExternalPackage("mumps")
            or (is_clear and estimate.setup < 20 and memory.fits(A.comm, 2 * estimate.memory))
            or not memory.fits(A.comm, costs.factorisation(A, 0, A.num_entries, False).memory)
        ):
            return estimate, False
        progress.step(f"analysing {A.rows.total:,} dofs", costs.ordering(A, False))
        flops, entries = _analyse(A)
        if not entries:  # the analysis has failed, and the factorisation will say why
            return estimate, True
        plain = self._price(flops, entries, dissection=False)
        dissected = self._price(*costs.dissected_fill(A.rows.total, flops, entries), True)
        if plain.setup < dissected.setup and memory.fits(A.comm, plain.memory):
            return plain, False
        return dissected, True

    def _price(
        self, flops: float, entries: float, dissection: bool, twice: bool = False
    ) -> costs.Cost:
        cost = costs.factorisation(self._A, flops * (1 + twice), entries * (1 + twice), dissection)
        return cost + costs.Cost(cost.use * self._probe)

    @property
    def forecast(self) -> costs.Cost:
        """The whole cost, by MUMPS's analysis where that can change a decision."""
        return self._forecast[0]

    @property
    def cost(self) -> costs.Cost:
        """What is still to be paid; without end, if it has run out of memory before."""
        if self._refused:
            return costs.Cost(np.inf, np.inf, np.inf)
        cost = self.forecast
        return cost if self.action is _idle else costs.Cost(use=cost.use)

    def prepare(self) -> "Direct":
        """Factorise, unless that is done."""
        A = self._A
        if self.action is not _idle or A.rows.total == 0:
            return self
        cost, dissection = self._forecast
        try:
            if not self._options:
                check_memory(A.rows, cost.memory)
            progress.step(f"factorising {A.rows.total:,} dofs", cost.setup)
            self._factorise(cost, ({} if dissection else MINIMUM_FILL) | _scaling(A))
        except MemoryError:
            self._refused = True
            raise
        self.condition = _condition(A, self.action) if self._probe else 0.0
        if self.condition >= _SINGULAR_CONDITION:
            self.close()
            raise SingularError(SINGULAR)
        return self

    def _factorise(self, cost: costs.Cost, mumps: Mapping[str, object]) -> None:
        A, options, is_symmetric = self._A, self._options, self._A.is_symmetric
        if A.comm.size == 1 or options or cost.setup > _ALONE:
            matrix = A.to_petsc(read_only=not options)
            self._factor = Factorisation(matrix, A.rows, is_symmetric, options, mumps)
            self.action = self._factor
        else:
            gathering = Gathering(A.rows, A.comm.size)
            local = gathering.of_square(A).local
            with shared_errors(A.comm):
                if A.comm.rank == 0:
                    rows = Partition(MPI.COMM_SELF, A.rows.total)
                    matrix = Matrix(local, rows, Halo(rows, np.empty(0))).to_petsc(read_only=True)
                    self._factor = Factorisation(matrix, rows, is_symmetric, options, mumps)
            self.action = Gathered(gathering, self._factor or _idle)

    def __call__(self, b: np.ndarray, x: np.ndarray) -> None:
        self.action(b, x)

    def close(self) -> None:
        """Free the factor."""
        if self._factor is not None:
            self._factor.close()
        self._factor, self.action = None, _idle


def _scaling(A: Matrix) -> dict[str, int]:
    """By the diagonal, if that is of each row's size. MUMPS's own costs up to a sixth more."""
    return {} if A.rows.count(np.abs(A.diagonal) <= 1e-3 * A.row_sizes) else {"icntl_8": 1}


def _idle(b: np.ndarray, x: np.ndarray) -> None:
    """The solve of a rank with no factor."""


def _condition(A: Matrix, solve: Action) -> float:
    """The norm of the inverse of the equilibrated matrix, by inverse iteration.

    Round-off hides a zero pivot, and a consistent right-hand side hides it from the residual.
    """

    def norm(left: np.ndarray, right: np.ndarray | float) -> float:
        # The first step gives the Frobenius norm, which is larger, and mostly far from the limit.
        x = A.rows.random()
        with np.errstate(all="ignore"):
            solve(left * x, x)
            if not (size := A.rows.norm(right * x)) < _SINGULAR_CONDITION / 1e3:
                solve(left * right * x / size, x)
                size = A.rows.norm(right * x)
        return np.nan_to_num(size, nan=np.inf)

    by_rows = norm(A.row_sizes, 1.0)
    if by_rows < _SINGULAR_CONDITION:
        return by_rows
    # The unknowns may be what differs in scale.
    roots = np.sqrt(np.abs(A.local.diagonal()))
    return norm(roots, roots) if A.rows.count(roots == 0) == 0 else by_rows
