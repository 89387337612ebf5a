"""Which steps the smoother of a level needs for its cells and media; docs/method.md has a table."""

import numpy as np

from dolfinx_oaw._linalg.matrix import Matrix
from dolfinx_oaw._linalg.subspaces import Blocks, Grids
from dolfinx_oaw._solvers import costs, memory
from dolfinx_oaw._solvers.options import Options
from dolfinx_oaw._solvers.relaxation import GaussSeidel
from dolfinx_oaw._solvers.smoother import Relaxation, Smoother
from dolfinx_oaw._solvers.subsolves import ExactRelaxation, PetscRelaxation

# Before any stall, a solve on a region may cost as much as this many plain iterations.
_AFFORDABLE = 25
# With more of its dofs in flat cells than this, a mesh counts as stretched.
_STRETCHED = 0.25

_WIDE = "The smoother uses wide patches."
_REGION = "The smoother solves exactly in flat cells or a PML."
_POTENTIALS = "The smoother solves exactly for potentials."


def _union(*masks: np.ndarray | None) -> np.ndarray | None:
    present = [mask for mask in masks if mask is not None]
    return np.logical_or.reduce(present) if present else None


class Recipe:
    """Creates the smoothers of one level, unprepared. Collective.

    Args:
        grids: The spaces.
        j: The level.
        A: Its matrix.
        layer: The mask of its dofs in a PML, if there is one.
        options: The user's options for multigrid.
    """

    def __init__(
        self, grids: Grids, j: int, A: Matrix, layer: np.ndarray | None, options: Options
    ) -> None:
        if (region := grids.region(j)) is not None:
            A = A.submatrix(region.dofs, region.dofs)
            layer = None if layer is None else layer[region.dofs]
        self._grids, self._j, self._A, self._layer = grids, j, A, layer
        self._subspaces = subspaces = grids.subspaces(j)
        self._D = D = subspaces.derivative
        self._on_potentials = None if D is None else A.galerkin(D)
        self._options = options
        self._sweeps = int(options.number("mg_sweeps", 3 if grids.degree == 1 else 1, 1, 100))
        self._hard = self._nonempty(_union(subspaces.dofs.hard, layer))

    def default(self) -> Smoother:
        """For the difficulties that can be seen beforehand, where their cure is cheap."""
        A, D, dofs = self._A, self._D, self._subspaces.dofs
        if self._hard is not None and D is not None and self._grids.dimension == 2:
            # A plane curl is a scalar, so only the potentials see a direction.
            step = self._exact_potentials(D.touched_by(self._hard))
            if step is not None and memory.fits(A.comm, step.cost.memory):
                return self._assemble(potentials=step)
        elif self._share(dofs.weak) > _STRETCHED and D is not None and self._grids.dimension == 3:
            return self._assemble(self._grids.wide_blocks(self._j), region=self._cheap(self._hard))
        elif (step := self._cheap(self._hard)) is not None:
            return self._assemble(region=step)
        elif dofs.hard is not None and D is not None:
            return self._assemble(self._grids.wide_blocks(self._j))
        return self._assemble()

    def strong(self) -> Smoother:
        """For a solve that stalls."""
        D, hard, is_plane = self._D, self._hard, self._grids.dimension == 2
        if hard is not None and (D is None or (self._layer is not None and not is_plane)):
            return self._assemble(region=self._exact(hard))
        potentials = None if D is None else self._exact_potentials(np.ones(D.columns.size, bool))
        region = None if is_plane else self._cheap(hard)
        return self._assemble(self._grids.wide_blocks(self._j), region, potentials)

    def _assemble(
        self,
        wide: Blocks | None = None,
        region: Relaxation | None = None,
        potentials: Relaxation | None = None,
    ) -> Smoother:
        """The default steps with these additions; the user's own steps stay alone."""
        A, on_potentials, sweeps = self._A, self._on_potentials, self._sweeps
        notes, dofs = [], [self._relaxation(A, self._subspaces.dofs, sweeps, "mg_levels_")]
        if isinstance(dofs[0], GaussSeidel):
            if wide is not None:
                dofs = [GaussSeidel(A, Blocks(wide.patches), sweeps - sweeps // 3)]
                dofs += [] if (seam := self._nonempty(wide.hard)) is None else [self._exact(seam)]
                notes.append(_WIDE)
            if region is not None:
                dofs.append(region)
                notes.append(_REGION)
        steps = []
        if on_potentials is not None:
            blocks, sweeps = self._subspaces.potentials, sweeps - sweeps // 3
            if _WIDE in notes:
                # Those patches hold each potential's derivative.
                blocks, sweeps = Blocks(), 1
            steps = [self._relaxation(on_potentials, blocks, sweeps, "mg_potentials_")]
            if potentials is not None and isinstance(steps[0], GaussSeidel):
                steps.append(potentials)
                notes.append(_POTENTIALS)
        return Smoother(A, dofs, self._D, steps, tuple(notes))

    def _relaxation(self, A: Matrix, blocks: Blocks, sweeps: int, scope: str) -> Relaxation:
        options = self._options.scope(scope)
        return PetscRelaxation(A, sweeps, options) if options else GaussSeidel(A, blocks, sweeps)

    def _exact(self, dofs: np.ndarray) -> ExactRelaxation:
        return ExactRelaxation(self._A, dofs, self._grids.dimension, has_kernel=False)

    def _exact_potentials(self, mask: np.ndarray) -> ExactRelaxation | None:
        if self._on_potentials is None or self._on_potentials.rows.count(mask) == 0:
            return None
        return ExactRelaxation(self._on_potentials, mask, self._grids.dimension, has_kernel=True)

    def _cheap(self, dofs: np.ndarray | None) -> ExactRelaxation | None:
        """The exact solve on a region, if that is thin or small."""
        budget = _AFFORDABLE * costs.plain_cycle(self._A, self._grids.degree).use
        if dofs is None or self._share(dofs) > 0.6:
            return None
        step = self._exact(dofs)
        is_cheap = step.cost.setup < max(budget, 0.05)
        return step if is_cheap and memory.fits(self._A.comm, step.cost.memory) else None

    def _share(self, dofs: np.ndarray | None) -> float:
        rows = self._A.rows
        return 0.0 if dofs is None else rows.count(dofs) / max(rows.total, 1)

    def _nonempty(self, dofs: np.ndarray | None) -> np.ndarray | None:
        return dofs if self._share(dofs) else None
