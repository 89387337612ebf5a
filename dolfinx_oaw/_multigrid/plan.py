"""The alternatives of multigrid on one level, and what makes it stall."""

from functools import partial

import numpy as np

from dolfinx_oaw._linalg.shells import Action
from dolfinx_oaw._multigrid import diagnostics
from dolfinx_oaw._multigrid.multigrid import Multigrid
from dolfinx_oaw._multigrid.smoother_choice import STRETCHED
from dolfinx_oaw._solvers import costs, memory
from dolfinx_oaw._solvers.direct import SINGULAR
from dolfinx_oaw._solvers.plans import LAST_RESORT, Plan, Remedy

# The iterations of multigrid at its best, and those expected after a remedy.
_BEST, _REMEDIED = 7, 12
# Such a remedy can fail where a direct solve cannot, so it must be this many times as cheap.
_UNSURE = 1.5
# In 2D, a PML, a stretched mesh or a barely resolved wave makes multigrid so many times as dear.
_HARD = 3
# With fewer dofs a wavelength than this, a level is too coarse for the direct solve.
_RESOLVED = 7
# A factor that only saves time is made if there is this many times its memory.
_SPARE = 3
# Seconds that are not worth a change of means.
_SLIGHT = 0.02
# A level whose factorisation takes fewer seconds tries multigrid on any wave.
_SLOW_WAVE = 0.3

_CAUSES = {
    "wave": (
        "the mesh below is too coarse for multigrid",
        "The mesh of {base} is too coarse for the wave, with too few cells a wavelength. "
        "Start from a mesh of about ten, or set the option mg_coarse_level to a finer level.",
    ),
    "layer": (
        "multigrid stalls in a PML",
        "The form has a PML, or a medium whose stiffness is complex or negative. Make the layer "
        "thinner, or give its stretch a real part, as in 4 − 3j in place of 1 − 5j.",
    ),
    "flat": (
        "multigrid stalls in flat cells",
        "The mesh has many flat cells. Mesh it with better shapes, or model thin metal as a sheet.",
    ),
    "other": (
        "multigrid stalls on these coefficients",
        "No PML, flat cells or unresolved wave were found. Look for coefficients that {base} "
        "does not resolve, strong anisotropy, a nearly incompressible material, or a singular "
        "problem. A finer mg_coarse_level may help.",
    ),
}


def _is_too_coarse(multigrid: Multigrid, base: int, j: int) -> bool:
    """For the wave. The base would saturate the measure, so it is taken on level j and scaled."""
    subspaces, A, layer = multigrid.subspaces(j), multigrid.matrix(j), multigrid.layer(j)
    ratio = (multigrid.matrix(base).rows.total / A.rows.total) ** (1 / multigrid.levels.dimension)
    resolution = diagnostics.dofs_per_wavelength(subspaces, A, multigrid.phase, layer)
    return resolution < np.inf and resolution * ratio < _RESOLVED


def _causes(multigrid: Multigrid, base: int, j: int) -> list[str]:
    """Of a stall of the cycle between two levels, with the likeliest first."""
    subspaces, layer = multigrid.subspaces(j), multigrid.layer(j)
    present = {
        "wave": _is_too_coarse(multigrid, base, j),
        "layer": layer is not None,
        "flat": subspaces.flat_share > STRETCHED or subspaces.blocks.hard is not None,
    }
    return [cause for cause, found in present.items() if found] or ["other"]


def advice(multigrid: Multigrid, base: int, j: int) -> str:
    """Why the cycle between two levels stalls, and the cure. Collective."""
    causes = _causes(multigrid, base, j)
    return " ".join(_CAUSES[cause][1].format(base=describe(base)) for cause in causes)


def describe(j: int) -> str:
    """A level's name for the user, who has no number for those that the solver adds."""
    return f"level {j}" if j >= 0 else "a level beneath level 0"


class MultigridPlan(Plan):
    """A V-cycle on level j, which can take stronger smoothers or move its direct solve.

    With ``has_update``, the operator differs from the level's matrix by a small term, or one of
    low rank.
    """

    def __init__(self, multigrid: Multigrid, j: int, has_update: bool = False) -> None:
        super().__init__(describe(j))
        self._has_update = has_update
        self.estimates_error = True
        self._multigrid, self._j = multigrid, j
        self._A = multigrid.matrix(j)
        self._unfit = False

    @property
    def _levels(self) -> range:
        """Those that are smoothed."""
        return range(self._multigrid.base + 1, self._j + 1)

    def preconditioner(self) -> Action:
        return self._multigrid.preconditioner(self._j)

    def method(self) -> str:
        multigrid = self._multigrid
        if not multigrid.may_use_cocg:
            return "gmres"
        if not self._levels:
            is_exact = multigrid.direct(self._j).is_exact and not self._has_update
            return "refinement" if is_exact else "gmres"
        return "cocg" if self._seems_symmetric else "gmres"

    @property
    def _seems_symmetric(self) -> bool:
        """A small level stands in for all. If it misleads, GMRES is a remedy."""
        return self._multigrid.matrix(self._levels[0]).is_symmetric

    def is_ill_conditioned(self) -> bool:
        # A coarse level is the better conditioned.
        limit = 1e7 if self._levels else 1e10
        return self._multigrid.direct(min(self._multigrid.base, self._j)).condition > limit

    def iteration_seconds(self) -> float:
        return self._cycle(min(self._multigrid.base, self._j)).use

    def _cycle(self, base: int) -> costs.Cost:
        """With the present smoothers and the direct solve on this level."""
        multigrid = self._multigrid
        sweeps = sum(multigrid.smoother(i).cost().use for i in range(base + 1, self._j + 1))
        return multigrid.direct(base).cost + costs.Cost(use=sweeps) + costs.product(self._A)

    @property
    def _is_open(self) -> bool:
        """Whether there is a cycle, and the user has left it to the solver."""
        multigrid = self._multigrid
        tuned = multigrid.has_users_smoother or "mg_sweeps" in multigrid.options
        return multigrid.is_smoothed(self._j) and not multigrid.is_pinned and not tuned

    def shortcut(self, saving: float) -> Remedy | None:
        multigrid, j = self._multigrid, self._j
        if not self._is_open or multigrid.has_smoother(j):
            return None
        # The price of a symmetric matrix is the lower, and needs no test.
        typical = multigrid.direct(j).typical(True).total(1)
        if multigrid.is_strong:
            cost, reason = multigrid.candidate(j, True).cost(), "its smoother would cost more"
            fits = memory.fits(self._A.comm, cost.memory)
            budget = _UNSURE * cost.total(_REMEDIED) - saving if fits else np.inf
        else:
            cost = costs.plain_cycle(self._A, multigrid.subspaces(j).degree)
            reason = "that is cheaper than multigrid"
            budget = cost.total(_BEST) - saving
            in_doubt = multigrid.levels.dimension == 2 and typical > budget
            if in_doubt and (multigrid.subspaces(j).flat_share > STRETCHED or multigrid.has_layer):
                budget = _HARD * cost.total(_BEST)
            elif in_doubt and typical > _SLOW_WAVE and (base := self._base_of_wave()) is not None:
                below, reason = multigrid.direct(base).typical(True).use, _CAUSES["wave"][0]
                budget = _HARD * cost.total(_BEST) + _REMEDIED * below
        if typical > budget:
            return None
        remedy = self._move(j, reason)
        return remedy if remedy and remedy.seconds < budget else None

    def _base_of_wave(self) -> int | None:
        """Where the direct solve is, or will come to be, if a barely resolved wave stalls it."""
        multigrid, base = self._multigrid, self._multigrid.base
        if multigrid.reasons.get(base) == _CAUSES["wave"][0]:
            return base
        # On the finest level, the measure would cost as much as several iterations.
        measured = min(base + 1, multigrid.levels.finest - 1)
        if self._j <= base + 2 and _is_too_coarse(multigrid, base, measured):
            return self._j - 1
        return None

    def remedies(self, may_move: bool) -> list[Remedy]:
        multigrid, found = self._multigrid, []
        method = self.method()
        # COCG needs symmetry, and a source such as a circular polarisation can break it down.
        if method != "gmres":
            seconds = LAST_RESORT if self._A.is_symmetric and self._levels else 0.0
            found.append(Remedy(seconds, partial(setattr, multigrid, "may_use_cocg", False)))
        if not self._levels:
            return found
        cause = _causes(multigrid, multigrid.base, self._j)[0]
        # Stronger smoothers need a mesh, and a coarsened level's stall says nothing of those above.
        stronger = (
            None if cause == "wave" or self._j < multigrid.levels.floor else self._strengthen()
        )
        unsure, direct = [stronger], None
        # A direct solve on this level or below does nothing for a finer smoother that fails too.
        is_smoothers = cause == "layer" or (cause == "flat" and stronger is not None)
        if is_smoothers and stronger is not None and self._j < multigrid.levels.finest:
            return [*found, stronger]
        floor = multigrid.levels.floor
        if multigrid.base < floor <= self._j and not multigrid.is_pinned:
            # The solver's own choice of levels is always its to take back.
            retreat = self._move(floor, _CAUSES[cause][0])
            found += [retreat] if retreat else []
        if may_move and not multigrid.is_pinned:
            direct = self._move(self._j, _CAUSES[cause][0])
            if not is_smoothers and len(self._levels) > 1:
                unsure.append(self._move(self._levels[0], _CAUSES[cause][0]))
        bar = np.inf if direct is None else direct.seconds / _UNSURE
        found += [remedy for remedy in unsure if remedy is not None and remedy.seconds < bar]
        return found if direct is None else [*found, direct]

    def for_later(self) -> Remedy | None:
        multigrid = self._multigrid
        if multigrid.is_pinned or not self._levels or self._j == multigrid.levels.finest:
            return None
        return self._move(self._j, _CAUSES[_causes(multigrid, multigrid.base, self._j)[0]][0])

    def for_many(self, iterations: int, saving: float) -> Remedy | None:
        multigrid, j = self._multigrid, self._j
        if j < multigrid.levels.finest or not self._is_open or self._has_update:
            return None
        if multigrid.further_iterations is None:
            multigrid.further_iterations = 0, 0
            return None
        before, solves = multigrid.further_iterations
        multigrid.further_iterations = iterations, solves = before + iterations, solves + 1
        # The first price needs no analysis.
        direct = multigrid.direct(j)
        typical = direct.typical(True)
        # A small factor need not wait for a large saving, or a short time loop would never get it.
        spent = iterations * self.iteration_seconds() - min(saving, max(typical.setup / 2, _SLIGHT))
        if spent < typical.total(solves) or not direct.is_exact:
            return None
        if spent < direct.cost.total(solves):
            return None
        if not memory.fits(self._A.comm, _SPARE * direct.cost.memory):
            return None
        multigrid.further_iterations = None
        return self._move(j, "that is cheaper for so many sources")

    def _move(self, base: int, reason: str) -> Remedy | None:
        multigrid = self._multigrid
        cost = multigrid.direct(base).cost
        if not memory.fits(self._A.comm, cost.memory):
            self._unfit = True
            return None
        seconds = cost.total(1) if base == self._j else self._cycle(base).total(_REMEDIED)
        return Remedy(seconds, partial(multigrid.move, base, reason))

    def _strengthen(self) -> Remedy | None:
        multigrid = self._multigrid
        if multigrid.is_strong:
            return None
        strong = {i: multigrid.candidate(i, True) for i in self._levels}
        if all(set(new.notes) <= set(multigrid.smoother(i).notes) for i, new in strong.items()):
            return None
        cost = sum((each.cost() for each in strong.values()), multigrid.direct(multigrid.base).cost)
        if not memory.fits(self._A.comm, cost.memory):
            self._unfit = True
            return None
        return Remedy(cost.total(_REMEDIED), multigrid.strengthen)

    def avoid_singularity(self) -> bool:
        multigrid = self._multigrid
        if multigrid.is_pinned or not self._levels or multigrid.base > multigrid.levels.floor:
            return False
        multigrid.base += 1
        multigrid.reasons[multigrid.base] = "the level below resonates"
        return True

    def notes(self) -> tuple[str, ...]:
        multigrid = self._multigrid
        base, notes = min(multigrid.base, self._j), []
        if base < 0:
            dofs = multigrid.matrix(base).rows.total
            notes.append(f"Multigrid went on beneath level 0, to a direct solve of {dofs:,} dofs.")
        elif reason := multigrid.reasons.get(base):
            notes.append(f"Level {base} was solved directly: {reason}.")
        notes += [note for i in self._levels for note in multigrid.smoother(i).notes]
        return tuple(dict.fromkeys(notes))

    def diagnosis(self) -> str:
        if not self._levels:
            return SINGULAR
        base = self._multigrid.base
        text = f"Multigrid stalls with its direct solve on {describe(base)}. "
        text += advice(self._multigrid, base, self._j)
        if self._unfit:
            free = memory.free_memory(self._A.comm) / 1e9
            text += f" A larger direct solve does not fit in the {free:.2g} GB of free memory."
        return text
