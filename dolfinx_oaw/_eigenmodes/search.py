"""The wanted modes, level by level, with none left out. Everything here is collective.

A level starts from the modes of the one below and a random *scout*, which ends in the best mode
that those lack. If a wanted one is new, the level is searched again with more scouts.
"""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count as counter

import numpy as np

from dolfinx_oaw._base import blas
from dolfinx_oaw._base.scalars import IS_COMPLEX, NEEDS_COMPLEX
from dolfinx_oaw._eigenmodes.blocks import in_columns, orthonormal, products, random_block
from dolfinx_oaw._eigenmodes.davidson import Block, Davidson
from dolfinx_oaw._eigenmodes.pencil import Kind, Pencil
from dolfinx_oaw._eigenmodes.wanted import Wanted
from dolfinx_oaw._linalg.matrix import Matrix, as_real
from dolfinx_oaw._multigrid.multigrid import GalerkinMatrices
from dolfinx_oaw._solvers.options import Options
from dolfinx_oaw._spaces.coarsening.level import GraphLevel
from dolfinx_oaw._spaces.levels import Levels

# A level needs so many dofs for each vector of the block; and one that is added, so many.
_ROOM, _ADDED_ROOM = 4, 20
# Levels are added beneath one with more dofs, and a coarsened one with more is passed over.
_SMALL, _LARGE = 2000, 40_000
# A shift lies this share beside its target, which may be an eigenvalue.
_DETUNED = 1.137e-3
# The tolerance of all levels but the finest.
_COARSE = 1e-4
# How often a block that does not converge is tried, each time with more vectors.
_ATTEMPTS = 4
# The most unwanted modes among the wanted ones.
_UNWANTED = 200


@dataclass(frozen=True)
class ModeReport:
    """The modes as one level has them.

    Attributes:
        name: What the level is.
        dofs: The size of its space, constrained dofs included.
        values: Its eigenvalues, in the order of the result.
        iterations: The steps of the block iteration.
        residual: The largest true relative residual of those modes.
        seconds: The time it took, with the set-up of its solvers.
        notes: What was out of the ordinary.
    """

    name: str
    dofs: int
    values: np.ndarray
    iterations: int
    residual: float
    seconds: float
    notes: tuple[str, ...] = ()


def _size(needed: int) -> int:
    """That of a block, with its guards."""
    return needed + max(3, needed // 4 + 2)


def _pencils(pencil: Pencil, is_given: bool = True) -> Iterator[tuple[Pencil, Matrix | None, bool]]:
    """From the coarsest up: each level's pencil, the prolongation to it, and if it is given."""
    levels, kind = pencil.levels, pencil.kind
    A, M = (GalerkinMatrices(levels, each) for each in (pencil.A, pencil.M))
    first, P = Pencil(levels.up_to(0), A(0), M(0), kind) if levels.finest else pencil, None
    below = levels.beneath(first.shifted(-first.scales[0])) if first.rows.total > _SMALL else None
    if below is not None:
        *lower, (_, P, _) = _pencils(Pencil(below, A(0), M(0), kind), False)
        yield from lower
    yield first, P, is_given
    for j in range(1, levels.finest + 1):
        yield Pencil(levels.up_to(j), A(j), M(j), kind), levels.prolongation(j - 1, j), is_given


def _holds(pencil: Pencil, start: np.ndarray, modes: np.ndarray) -> bool:
    """Whether the span of some rows comes near to all of others."""
    old, new = (orthonormal(pencil.comm, each, each[:0]) for each in (start, modes))
    cosines = np.linalg.svd(products(pencil.comm, old, new), compute_uv=False)
    return len(cosines) == len(modes) and bool(pencil.comm.bcast(cosines.min() > 0.5))


class _Search:
    """What one level hands on to the next."""

    def __init__(self, pencil: Pencil, wanted: Wanted, options: Options) -> None:
        self._options, self._kind = options, pencil.kind
        self._seeds, self._inner = counter(), None
        if wanted.target is not None:
            target = wanted.target.real if pencil.kind.is_hermitian else wanted.target
            self._inner = target + _DETUNED * max(abs(target), pencil.scales[0])
        self._centre = None if pencil.kind.has_lowest else self._inner
        self.size = _size(wanted.count)
        self.X: np.ndarray | None = None
        self._top: float | None = None

    def prolong(self, P: Matrix) -> None:
        """Take the modes to the next level."""
        if self.X is not None:
            fine = np.empty((1, len(self.X), P.rows.size), self.X.dtype)
            in_columns(lambda x: [P.apply(x)], self.X, fine)
            self.X = fine[0]

    def _start(self, pencil: Pencil, scouts: int) -> np.ndarray:
        size = min(self.size, pencil.rows.total)
        known = (
            np.empty((0, pencil.rows.size)) if self.X is None else self.X[: max(size - scouts, 0)]
        )
        fresh = random_block(pencil.rows, size - len(known), self._kind.dtype, next(self._seeds))
        return np.vstack([known, fresh])

    def on(self, pencil: Pencil, wanted: Wanted) -> tuple[Block, Davidson]:
        """The modes of a level, in a block that grows until it holds them."""
        scouts, attempts = 1, counter(1)
        method = Davidson(pencil, wanted, self._centre, self._options)
        while True:
            block = method.run(self._start(pencil, scouts), self._top)
            if not block.is_converged:
                self.X, self.size = block.X, _size(self.size)
                if next(attempts) == _ATTEMPTS:
                    return block, method
                continue
            is_held, is_whole = block.needed < len(block.X), len(block.X) == pencil.rows.total
            is_known = is_held and (
                self.X is None or _holds(pencil, self.X, block.X[: block.needed])
            )
            self.X, self._top = block.X, float(np.abs(block.values).max())
            if is_known or is_whole or block.needed > wanted.count + _UNWANTED:
                return block, method
            scouts = 2 * scouts if is_held else scouts
            self.size = max(
                self.size, block.needed + scouts + 1 if is_held else _size(self.size * 5 // 4)
            )
            is_far = block.needed > 2 * wanted.count + 8 and not block.is_static.all()
            if is_far and self._centre is None and self._inner is not None:
                self._centre, self.X, self._top = self._inner, None, None
                self.size = _size(wanted.count)
                method = Davidson(pencil, wanted, self._centre, self._options)


def create_pencil(levels: Levels, A: Matrix, M: Matrix) -> Pencil:
    """That of matrices on the finest level's free dofs."""
    if not A.rows.count(M.diagonal != 0) or not A.rows.count(A.row_sizes > 0):
        raise ValueError("The form a or m is zero on the free dofs, so there are no modes.")
    A, M = as_real(A), as_real(M)
    kind = Kind.of(levels, A, M)
    if not (IS_COMPLEX or kind.is_hermitian):
        raise TypeError(f"Unless a and m are symmetric and m is positive, a mode {NEEDS_COMPLEX}")
    return Pencil(levels, A, M, kind)


def check_converged(block: Block, wanted: Wanted, dofs: int) -> None:
    """Raise unless a block holds all the wanted modes. Not collective."""
    found = len(wanted.choose(block.values, block.is_static))
    if not block.is_converged:
        raise RuntimeError(
            f"The modes of {dofs:,} dofs did not converge: the residual is still "
            f"{block.residuals[: block.needed + 1].max():.1e}, and {wanted.tolerance:.1e} is "
            "needed. Many modes may be crowded there. Ask for more, or give a nearer target."
        )
    if found < wanted.count and len(block.X) == dofs:
        raise ValueError(
            f"This space has only {found} modes, and {wanted.count} are asked for. Refine the mesh."
        )
    if block.needed >= len(block.X) and len(block.X) < dofs:
        raise RuntimeError(
            f"Over {_UNWANTED} static, overdamped or equal modes lie among the wanted ones. Give a "
            "target that is nearer to those, or ask for fewer."
        )


@blas.held()
def find_modes(
    finest: Pencil, wanted: Wanted, options: Options, reports_added: bool = False
) -> tuple[np.ndarray, list[ModeReport]]:
    """The wanted modes as rows, and a report on each level that has them.

    With ``reports_added``, those include the levels that were added beneath the given ones.
    """
    if wanted.target is None and not finest.kind.has_lowest:
        raise ValueError(
            "These modes have no lowest one to start from: the problem has a PML or a mixed space "
            "with a curl or divergence, or its mass is not positive. Give a target near them."
        )
    search, reports, start = _Search(finest, wanted, options), [], time.perf_counter()
    rough = replace(wanted, tolerance=max(wanted.tolerance, _COARSE))
    for pencil, P, is_given in _pencils(finest):
        if P is not None:
            search.prolong(P)
        levels, total = pencil.levels, pencil.rows.total
        is_last = is_given and levels.finest == finest.levels.finest
        is_small = total < (_ROOM if is_given else _ADDED_ROOM) * search.size
        if not is_last and (is_small or (isinstance(levels[-1], GraphLevel) and total > _LARGE)):
            continue
        block, method = search.on(pencil, wanted if is_last else rough)
        if is_last:
            check_converged(block, wanted, total)
        chosen = wanted.choose(block.values, block.is_static)
        if block.is_converged and len(chosen) == wanted.count and (is_given or reports_added):
            level, residual = levels[-1], float(block.residuals[chosen].max())
            figures = block.values[chosen], method.iterations, residual, time.perf_counter() - start
            reports.append(
                ModeReport(level.name, level.partition.total, *figures, (*method.notes,))
            )
            start = time.perf_counter()
        del method, pencil
    return block.X[chosen], reports


@blas.held()
def follow_modes(pencil: Pencil, wanted: Wanted, X: np.ndarray, options: Options) -> Block | None:
    """The modes that some rows have become, around a target; none if they are lost."""
    assert wanted.target is not None
    pencil = Pencil(pencil.levels, pencil.A, pencil.M, replace(pencil.kind, dtype=X.dtype))
    target = wanted.target.real if pencil.kind.is_hermitian else wanted.target
    block = Davidson(pencil, wanted, target * (1 + _DETUNED), options).run(X, abs(target))
    return block if block.is_converged and _holds(pencil, X, block.X) else None
