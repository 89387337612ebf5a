"""Predictions of time and memory, by which solvers are chosen.

Times are seconds on one core of the machine in docs/performance.md. Only their ratios decide. They
come from counts and never from a clock, so a run can be repeated and all ranks agree.
"""

from dataclasses import dataclass

from dolfinx_oaw._base.scalars import IS_COMPLEX
from dolfinx_oaw._linalg.matrix import Matrix

SCALAR_BYTES = 16 if IS_COMPLEX else 8
# An operation in dense blocks; an entry read by a sparse product; the overhead of one of its rows.
_FLOP, _ENTRY, _ROW = (1.6e-10, 1.2e-9, 4.8e-9) if IS_COMPLEX else (5e-11, 7.2e-10, 3.6e-9)


@dataclass(frozen=True)
class Cost:
    """What a preconditioner, or a part of one, needs. Totals over all ranks."""

    setup: float = 0.0
    use: float = 0.0
    """The time of one application."""
    memory: float = 0.0
    """The bytes that its set-up takes."""

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(self.setup + other.setup, self.use + other.use, self.memory + other.memory)

    def used(self, times: float) -> "Cost":
        """The cost of a step that applies this several times."""
        return Cost(self.setup, times * self.use, self.memory)

    def total(self, uses: float) -> float:
        """The time to set it up and apply it."""
        return self.setup + uses * self.use


def streaming(entries: float, rows: float) -> Cost:
    """A pass over sparse rows."""
    return Cost(use=_ENTRY * entries + _ROW * rows)


def product(A: Matrix) -> Cost:
    """A product with a vector. Collective."""
    return streaming(A.num_entries, A.rows.total)


def inversion(count: float, squares: float, cubes: float) -> Cost:
    """Dense inverses of patches, from the sums of the powers of their sizes."""
    return Cost(2e-7 * count + 1.4e-8 * squares + _FLOP / 3 * cubes, 0, SCALAR_BYTES * squares)


def plain_cycle(A: Matrix, degree: int) -> Cost:
    """An iteration of multigrid with the default smoothers, before any is built. Collective."""
    in_patches = (degree - 1) * A.rows.total
    use = 11 * product(A).use + 1.7e-7 * in_patches
    return Cost(5 * use + 1e-6 * in_patches, use)


def descent(A: Matrix, degree: int, dimension: int) -> Cost:
    """The cycle from a level down through coarsened ones, whose rows are long in 3D."""
    return plain_cycle(A, degree).used(2.5 if dimension == 3 else 1.2)


def lower_levels(A: Matrix, is_built: bool) -> Cost:
    """The Galerkin products beneath a level, and its coarsening unless that is built."""
    return Cost((65 if is_built else 165) * product(A).use)


def ordering(A: Matrix, dissection: bool) -> float:
    """The time of MUMPS's analysis, with nested dissection or minimum fill. Collective."""
    return (4.5e-6 if dissection else 4e-7) * A.rows.total + 5e-8 * A.num_entries


def factorisation(A: Matrix, flops: float, entries: float, dissection: bool) -> Cost:
    """A sparse factorisation, given its operations and the size of its factors. Collective."""
    seconds = ordering(A, dissection) + _FLOP * flops + 2.2e-9 * SCALAR_BYTES * entries
    # MUMPS's workspace; and the copies of the matrix that PETSc and MUMPS hold.
    memory = 1.5 * SCALAR_BYTES * entries + 3 * (SCALAR_BYTES + 4) * A.num_entries
    return Cost(seconds, 5.8 * _ENTRY * entries, memory)


def typical_fill(size: int, dimension: int) -> tuple[float, float]:
    """The operations and entries of an LDLᵀ factorisation; in 3D, of a slender domain."""
    if dimension == 2:
        return 10 * size**1.5, 6 * size**1.15
    return 1.5 * size**2, 5 * size ** (4 / 3)


def dissected_fill(size: int, flops: float, entries: float) -> tuple[float, float]:
    """Those of nested dissection in 3D, given those of minimum fill. It gains little if small."""
    gain = min(max(size / 6000, 1) ** 0.35, 2.7)
    return flops / gain, entries / gain ** (1 / 3)


def thick_fill(A: Matrix) -> tuple[float, float]:
    """The same for a matrix with long rows, which fills as a mesh of its entries does."""
    flops, entries = typical_fill(A.num_entries // 16, 3)
    return flops, min(entries, A.rows.total**2 / 4)
