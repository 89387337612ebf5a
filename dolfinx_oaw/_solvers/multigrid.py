"""Geometric multigrid with Galerkin operators, which moves its direct solve when it stalls."""

from collections.abc import Callable

import numpy as np

from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._linalg.shells import Action
from dolfinx_oaw._linalg.subspaces import Grids
from dolfinx_oaw._solvers.cycle import Cycle, RegionSmoother, Smoother
from dolfinx_oaw._solvers.direct import SINGULAR, Factorisation, SingularError, factorise
from dolfinx_oaw._solvers.krylov import Convergence, Krylov, LimitError, LinearMap, StallError
from dolfinx_oaw._solvers.options import Options

# More iterations than this on one level move the direct solve up for the finer ones.
_SLOW = 25
# The largest matrix that is factorised unasked: about a million dofs in 2D, a third of it in 3D.
_MAX_DIRECT_ENTRIES = 6e6


def as_map(A: Matrix) -> LinearMap:
    """A matrix as the Krylov solver takes it."""
    return LinearMap(A.rows, A.apply, A.apply_absolute, A.to_petsc)


def is_factorisable(A: Matrix) -> bool:
    """Whether a matrix is small enough for a direct solve that nobody asked for. Collective."""
    return A.comm.allreduce(A.local.nnz) <= _MAX_DIRECT_ENTRIES


class Multigrid:
    """Solves A_j x = b on any level, where A_j = Pᵀ A_{j+1} P. All methods are collective.

    Attributes:
        base: The level of the direct solve.
    """

    def __init__(self, grids: Grids, A: Matrix, options: Options) -> None:
        self._grids = grids
        self._options = options
        self._matrices = {grids.finest: A}
        self._smoothers: dict[int, Smoother] = {}
        self._direct: Factorisation | None = None
        self._krylov: tuple[int, Krylov] | None = None
        self._calibrated = False
        self._try_cocg = not (options.scope("mg_levels_") or options.scope("mg_potentials_"))
        self._may_move = "mg_coarse_level" not in options
        self.base = int(options.number("mg_coarse_level", 0, 0, grids.finest))

    def matrix(self, j: int) -> Matrix:
        """A_j."""
        for i in reversed(range(j, min(self._matrices))):
            self._matrices[i] = self._matrices[i + 1].galerkin(self._grids.prolongation(i, i + 1))
        return self._matrices[j]

    def smoother(self, j: int) -> Smoother:
        """The smoother of level j; on a locally refined level, of its region."""
        if j not in self._smoothers:
            A, region = self.matrix(j), self._grids.region(j)
            if region is not None:
                A = A.submatrix(region.dofs, region.dofs)
            self._smoothers[j] = Smoother(A, self._grids.subspaces(j), self._options)
        return self._smoothers[j]

    def create_cycle(
        self, top: int, bottom: int, solve: Action | None, smoother: Callable[[int], Smoother]
    ) -> Action | None:
        """The V-cycle from ``top`` down to ``bottom``, where it solves or does nothing."""
        if top == bottom:
            return solve
        region = self._grids.region(top)
        lower = top - 1 if region is None else max(region.start, bottom)
        coarser = self.create_cycle(lower, bottom, solve, smoother)
        below = None if coarser is None else (self._grids.prolongation(lower, top), coarser)
        if region is None:
            return Cycle(smoother(top), below)
        local = Cycle(smoother(lower + 1), None)
        for j in range(lower + 1, top):
            local = Cycle(smoother(j + 1), (self._grids.region_prolongation(j), local))
        return Cycle(RegionSmoother(self.matrix(top), region.dofs, local), below)

    def preconditioner(self, j: int) -> Action:
        """The V-cycle of level j; at or below the base, a direct solve."""
        if j < self.base:
            return factorise(self.matrix(j), self._options.scope("mg_coarse_"))
        while self._direct is None and self.matrix(self.base).rows.total:
            try:
                self._direct = factorise(self.matrix(self.base), self._options.scope("mg_coarse_"))
            except SingularError:
                # A coarse level can resonate where the finer ones do not.
                if not self._can_move(min(j, 1)):
                    raise
                self.base += 1
        cycle = self.create_cycle(j, self.base, self._direct, self.smoother)
        return cycle or (lambda b, x: None)

    def solve(self, j: int, b: np.ndarray, x: np.ndarray, rtol: float = 1.0) -> Convergence:
        """Improve the guess x to a solution on level j, or raise."""
        wasted = Convergence()
        while True:
            if self._krylov is None or self._krylov[0] != j:
                self._krylov = None
                self._krylov = (j, self._create_krylov(j))
            movable = self._can_move(j)
            patience = 60 if movable else 300
            try:
                result = self._krylov[1].solve(b, x, rtol, patience=patience)
            except LimitError as error:
                if j <= self.base or "pc_type" in self._options:
                    raise
                raise RuntimeError(f"{error} If the limit is ample: {self.diagnosis(j)}") from None
            except StallError as stall:
                wasted += Convergence(stall.iterations)
                if self._krylov[1].is_cocg and not self.matrix(j).is_symmetric:
                    self._try_cocg, self._krylov = False, None
                    continue
                if not movable:
                    raise RuntimeError(f"{stall} {self.diagnosis(j)}") from None
                self._move()
                continue
            result += Convergence(moved_to=self.base if self._may_move else 0)
            if rtol == 1 and result.iterations > _SLOW and movable and j < self._grids.finest:
                self._move()
            return wasted + result

    def _create_krylov(self, j: int) -> Krylov:
        # A small level stands in for the symmetry of all. If it misleads, GMRES takes over.
        symmetric = self._try_cocg and j > self.base and self.matrix(self.base + 1).is_symmetric
        A = as_map(self.matrix(j))
        return Krylov(A, lambda: self.preconditioner(j), self._options, symmetric=symmetric)

    def calibrate(self) -> None:
        """Place the direct solve before a solve on the finest level, by cheap ones lower down."""
        if self._calibrated:
            return
        for j in range(self.base + 1, self._grids.finest + 1):
            if j > self.base + (1 if j == self._grids.finest else 2) or not self._can_move(j):
                break
            rows = self.matrix(j).rows
            self.solve(j, rows.random(), rows.zeros())
        self._krylov, self._calibrated = None, True

    def _can_move(self, j: int) -> bool:
        return self._may_move and self.base < j and is_factorisable(self.matrix(self.base + 1))

    def _move(self) -> None:
        self.close()
        self.base += 1

    def close(self) -> None:
        """Free the factor and the Krylov vectors; the next solve makes new ones."""
        if self._direct is not None:
            self._direct.close()
        self._direct = self._krylov = None

    def diagnosis(self, j: int) -> str:
        """Why a solve on level j may have stalled, and the cure."""
        if j <= self.base:
            return SINGULAR
        return (
            f"Multigrid stalls with its direct solve on level {self.base}: that mesh is too coarse "
            "for the wave or the coefficients, or the problem is singular. Start from a mesh of "
            "about ten cells a wavelength, or set the option mg_coarse_level to a finer level."
        )
