"""The levels of a multigrid with Galerkin operators, and its V-cycles."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from dolfinx_oaw._base import progress
from dolfinx_oaw._linalg.gathering import Gathered, Gathering
from dolfinx_oaw._linalg.matrix import Matrix, main_phase
from dolfinx_oaw._linalg.shells import Action
from dolfinx_oaw._multigrid import diagnostics
from dolfinx_oaw._multigrid.cycle import Cycle, RegionSmoother
from dolfinx_oaw._multigrid.gathered import GatheredSubspaces, gathering_for
from dolfinx_oaw._multigrid.smoother import Smoother
from dolfinx_oaw._multigrid.smoother_choice import SmootherChoice
from dolfinx_oaw._solvers import costs, memory
from dolfinx_oaw._solvers.direct import Direct
from dolfinx_oaw._solvers.options import Options
from dolfinx_oaw._spaces.levels import Levels
from dolfinx_oaw._spaces.subspaces.base import Subspaces

# The iterations of a solve on added levels, and the share of them that one more level causes.
_SOLVES, _SLOWER = 12, 0.25
# A PML makes a further level this many times as dear.
_IN_LAYER = 4
# A last level with this share of the dofs, but longer rows, is no cheaper to factorise.
_FUTILE = 0.55
# Seconds that are not worth a level.
_NEGLIGIBLE = 0.1
# A user who allows fewer iterations than this may have none to spare for more levels.
_HURRIED = 30


class GalerkinMatrices:
    """A_j = Pᴴ A_{j+1} P on every level, each formed when it is first needed. Collective."""

    def __init__(self, levels: Levels, A: Matrix) -> None:
        self.levels = levels
        self._matrices = {levels.finest: A}

    def __call__(self, j: int) -> Matrix:
        for i in reversed(range(j, min(self._matrices))):
            self._matrices[i] = self._matrices[i + 1].galerkin(self.levels.prolongation(i, i + 1))
        return self._matrices[j]


class Multigrid:
    """Holds the matrices, smoothers and factors. All methods are collective.

    Where a direct solve is dear, it adds levels beneath the given ones, with negative numbers.

    Args:
        matrices: The given levels with their matrices.
        options: The user's options.
        limit: The most iterations that the user allows.

    Attributes:
        is_pinned: Whether the user has chosen the level of the direct solve.
        reasons: Why the direct solve has moved to each level.
        is_strong: Whether the smoothers are those for a solve that stalls.
        may_use_cocg: False once it has failed, or if a smoother may not be symmetric.
        further_iterations: Those of the finest level's solves after the first, and their number.
    """

    def __init__(self, matrices: GalerkinMatrices, options: Options, limit: float) -> None:
        self.levels, self.options = matrices.levels, options
        # The given levels and each addition, by the number here of their level 0.
        self._matrices = {0: matrices}
        self.is_pinned = "mg_coarse_level" in options
        if self.is_pinned:
            self.base = int(options.number("mg_coarse_level", 0, 0, self.levels.finest))
        self._is_hurried = limit < _HURRIED
        self.reasons: dict[int, str] = {}
        self.is_strong = False
        self.further_iterations: tuple[int, int] | None = None
        self.has_users_smoother = bool(
            options.scope("mg_levels_") or options.scope("mg_potentials_")
        )
        self.may_use_cocg = not self.has_users_smoother
        self._smoothers: dict[int, Smoother] = {}
        self._candidates: dict[tuple[int, bool], Smoother] = {}
        self._layers: dict[int, np.ndarray] = {}
        self._directs: dict[int, Direct] = {}
        self._gatherings: dict[int, Gathering | None] = {}

    def _locate(self, j: int) -> tuple[GalerkinMatrices, int]:
        return next((each, j - first) for first, each in self._matrices.items() if first <= j)

    def matrix(self, j: int) -> Matrix:
        """A_j."""
        matrices, i = self._locate(j)
        return matrices(i)

    def subspaces(self, j: int) -> Subspaces:
        """What the smoother of level j can relax."""
        matrices, i = self._locate(j)
        return matrices.levels.subspaces(i)

    def prolongation(self, j: int, target: int) -> Matrix:
        """P, from level j to a finer one."""
        matrices, i = self._locate(j)
        return matrices.levels.prolongation(i, i + target - j)

    def _has_below(self, j: int) -> bool:
        """Whether there is a level below j, once any have been added that can be."""
        if j == min(self._matrices) and (below := self._matrices[j].levels.beneath(self.matrix(j))):
            self._matrices[j - below.finest] = GalerkinMatrices(below, self.matrix(j))
        return j > min(self._matrices)

    @cached_property
    def base(self) -> int:
        """The level of the direct solve: at first the coarsest mesh, or lower if that is dear."""
        levels, j = self.levels, self.levels.floor
        if self.is_saddle_point:
            reason = "no smoother is known for a saddle point"
            self.reasons = dict.fromkeys(range(levels.finest + 1), reason)
            return levels.finest
        while self._is_dear(j) and self._has_below(j):
            P = self.prolongation(j - 1, j)
            is_futile = j - 1 == min(self._matrices) and P.columns.total > _FUTILE * P.rows.total
            if is_futile or not self.subspaces(j - 1).is_resolved:
                break
            j -= 1
        return j

    def is_smoothed(self, j: int) -> bool:
        """Whether level j is above the base. If it can, it spares the products that find that."""
        if "base" not in vars(self) and j > self.levels.floor:
            return not self.is_saddle_point
        return j > self.base

    @cached_property
    def is_saddle_point(self) -> bool:
        """Whether a mixed space has a part that only constrains the others."""
        A = self.matrix(self.levels.finest)
        return self.subspaces(self.levels.finest).is_mixed and A.rows.count(A.diagonal == 0) > 0

    def _is_dear(self, j: int) -> bool:
        """Whether a cycle through level j to a lower one promises more than its factorisation."""
        finest, A, direct = self.levels.finest, self.matrix(j), self.direct(j)
        if not direct.is_exact:
            return False
        budget = np.inf
        if not self._is_hurried:
            dimension = self.levels.dimension
            above = costs.plain_cycle(self.matrix(finest), self.subspaces(finest).degree)
            budget = costs.descent(A, self.subspaces(j).degree, dimension).total(_SOLVES)
            if 0 < j <= self.levels.floor:
                # A decomposition has the matrices below in any case, and would factorise them too.
                budget *= 1 - 2.0**-dimension
            else:
                budget += costs.lower_levels(A, is_built=j > min(self._matrices)).setup
            budget += _SLOWER * _SOLVES * above.use * (j < finest) + _NEGLIGIBLE
        if j < finest and direct.estimate.setup > _NEGLIGIBLE / 10 and self.has_layer:
            budget *= _IN_LAYER
        # The estimate is for a slender domain, and needs no analysis.
        uses = 1 if j == finest else _SOLVES
        if direct.estimate.total(uses) > budget:
            return True
        return direct.forecast.total(uses) > budget or not memory.fits(
            A.comm, direct.forecast.memory
        )

    @cached_property
    def phase(self) -> complex:
        """That of the stiffness."""
        return main_phase(self.matrix(self.levels.finest))

    @cached_property
    def has_layer(self) -> bool:
        """Whether there is a PML."""
        j = self.levels.finest
        return diagnostics.has_layer(self.subspaces(j), self.matrix(j), self.phase)

    @cached_property
    def _is_mild(self) -> bool:
        return self.has_layer and diagnostics.is_mild(self.matrix(self.levels.finest), self.phase)

    def direct(self, j: int) -> Direct:
        """The direct solve of level j, which may not be prepared yet."""
        if j not in self._directs:
            options, (matrices, i) = self.options.scope("mg_coarse_"), self._locate(j)
            self._directs[j] = Direct(
                matrices(i), options, self.levels.dimension, is_coarsened=i < matrices.levels.floor
            )
        return self._directs[j]

    def layer(self, j: int) -> np.ndarray | None:
        """The dofs of level j in a PML, if there is one."""
        if self.has_layer and j not in self._layers:
            D = self.subspaces(j).derivative
            self._layers[j] = diagnostics.layer(self.matrix(j), D, self.phase)
        return self._layers.get(j)

    def _gathering(self, j: int) -> Gathering | None:
        """The ranks that smooth level j, unless all do: as on the finest, and on a region."""
        if j not in self._gatherings:
            stays = j == self.levels.finest or self.subspaces(j).region is not None
            self._gatherings[j] = None if stays else gathering_for(self.matrix(j))
        return self._gatherings[j]

    def candidate(self, j: int, strong: bool) -> Smoother:
        """A smoother for level j, which can be priced but is not prepared."""
        if (j, strong) not in self._candidates:
            subspaces, A, layer = self.subspaces(j), self.matrix(j), self.layer(j)
            if (gathering := self._gathering(j)) is not None:
                subspaces, A = GatheredSubspaces(subspaces, gathering), gathering.of_square(A)
                layer = None if layer is None else gathering.gather(layer)
            dimension = self.levels.dimension
            choice = SmootherChoice(subspaces, dimension, A, layer, self._is_mild, self.options)
            self._candidates[j, strong] = choice.strong() if strong else choice.default()
        return self._candidates[j, strong]

    def smoother(self, j: int) -> Smoother:
        """The smoother of level j; on a locally refined level, of its region."""
        if j not in self._smoothers:
            A = self.matrix(j)
            expected = costs.plain_cycle(A, self.subspaces(j).degree).setup
            progress.step(f"level {j}: preparing the smoother", expected)
            strong = self.is_strong and memory.fits(A.comm, self.candidate(j, True).cost().memory)
            self._smoothers[j] = self.candidate(j, strong).prepare()
            self._candidates = {key: each for key, each in self._candidates.items() if key[0] > j}
        return self._smoothers[j]

    def has_smoother(self, j: int) -> bool:
        """Whether that has been prepared. Not collective."""
        return j in self._smoothers

    def strengthen(self) -> None:
        """From now on, take the smoothers for a solve that stalls."""
        self._smoothers, self.is_strong = {}, True

    def move(self, base: int, reason: str) -> None:
        """Take the direct solve to a finer level."""
        self._smoothers = {j: each for j, each in self._smoothers.items() if j > base}
        self._candidates = {}
        self.direct(base).prepare()
        self.base, self.reasons[base] = base, reason

    def create_cycle(
        self, top: int, bottom: int, solve: Action | None, smoother: Callable[[int], Smoother]
    ) -> Action | None:
        """The V-cycle from ``top`` down to ``bottom``, where it solves or does nothing."""
        if top == bottom:
            return solve
        region = self.subspaces(top).region
        lower = top - 1 if region is None else max(region.start, bottom)
        coarser = self.create_cycle(lower, bottom, solve, smoother)
        gathering, below = self._gathering(top), None
        if coarser is not None:
            # A transfer goes straight from the ranks of one level to those of the next.
            P = self.prolongation(lower, top)
            rows, columns = P.rows if gathering is None else gathering.partition, P.columns
            if isinstance(coarser, Gathered):
                columns, coarser = coarser.gathering.partition, coarser.action
            below = P.moved(rows, columns), coarser
        if region is None:
            cycle = Cycle(smoother(top), below)
            return cycle if gathering is None else Gathered(gathering, cycle)
        local = Cycle(smoother(lower + 1), None)
        for j in range(lower + 1, top):
            local = Cycle(smoother(j + 1), (self.levels.region_prolongation(j), local))
        return Cycle(RegionSmoother(self.matrix(top), region.dofs, local), below)

    def preconditioner(self, j: int) -> Action:
        """The V-cycle of level j; at or below the base, a direct solve."""
        bottom = min(j, self.base)
        cycle = self.create_cycle(j, bottom, self.direct(bottom).prepare().action, self.smoother)
        assert cycle is not None
        return cycle
