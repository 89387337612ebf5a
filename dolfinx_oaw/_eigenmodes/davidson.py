"""The block iteration on one level, which multigrid preconditions. All is collective.

The lowest modes minimise the energy, so one cycle for A + τ M corrects each. Those inside the
spectrum need rough solves with A − σ M, and so do the lowest if the cycles stall.
"""

from dataclasses import dataclass

import numpy as np

from dolfinx_oaw._base import progress
from dolfinx_oaw._eigenmodes.blocks import in_columns, norms, together
from dolfinx_oaw._eigenmodes.pencil import Pencil
from dolfinx_oaw._eigenmodes.subspace import Pairs, Subspace
from dolfinx_oaw._eigenmodes.wanted import Wanted
from dolfinx_oaw._linalg.shells import collect_garbage
from dolfinx_oaw._multigrid.system import System
from dolfinx_oaw._solvers.options import Options

# The steps in which a random vector settles, and after which cycles give way to solves.
_SETTLING, _PATIENCE = 5, 30
# The tolerance of those solves, and the residual of a vector that only guards the wanted ones.
_ROUGH, _LOOSE = 1e-2, 3e-2
# A value is known to a share of this part of the block's width, if that is more than its own size.
# With loss its error is not the square of the residual, so the part is smaller.
_SMALL, _SMALL_WITH_LOSS = 5e-2, 1e-3
# The penalty takes the gradients to this many times the block's highest value.
_BEYOND = 3.0
# A cycle's shift lies this share of the block's width below it, until it is off by this factor.
_BELOW, _OFF = 0.5, 4.0
# Values that lie within this share of a block's width are a cluster.
_CROWDED = 0.03
# A smaller share of the block's width is 0.
_STATIC = 1e-9


@dataclass(frozen=True)
class Verdict:
    """On values from the lowest up or from a centre out, of which the first must be accurate."""

    values: np.ndarray
    residuals: np.ndarray
    is_static: np.ndarray
    needed: int
    """How many the wanted ones need, which can be more than there are."""
    is_converged: bool


@dataclass(frozen=True)
class Block(Verdict):
    """The same with the vectors, as rows."""

    X: np.ndarray


class Davidson:
    """That of one level.

    Args:
        pencil: The level's.
        wanted: The modes that are asked for.
        centre: What they lie around, unless they are among the lowest.
        options: The user's options for multigrid.

    Attributes:
        iterations: The steps of all runs.
        notes: What the solves did that is out of the ordinary.
    """

    def __init__(
        self, pencil: Pencil, wanted: Wanted, centre: complex | None, options: Options
    ) -> None:
        self.pencil, self._wanted, self.centre = pencil, wanted, centre
        if "mg_coarse_level" in options:
            level = options.number("mg_coarse_level", 0, 0, np.inf)
            options = options.with_value("mg_coarse_level", min(int(level), pencil.levels.finest))
        self._options = options.with_default("ksp_rtol", _ROUGH)
        self._system: System | None = None
        self._shift: complex = 0.0
        self.iterations = 0
        self.notes: dict[str, None] = {}

    def _width(self, values: np.ndarray) -> float:
        """The size of a block's values, even if they are all 0."""
        return max(float(np.abs(values).max()), 1e-3 * self.pencil.scales[0])

    def _aim(self, shift: complex) -> None:
        self._system = None
        collect_garbage(self.pencil.comm)
        self._system = System(self.pencil.levels, self.pencil.shifted(shift), self._options)
        self._shift = shift

    def _follow(self, values: np.ndarray, step: int) -> None:
        """Keep the shift below a block of the lowest modes."""
        width, low = self._width(values), float(values.real.min())
        base = min(low, 0.0)
        if step >= _PATIENCE:
            # Crowded values need a shift near them. It must keep clear of the gradients.
            near = low - max(float(np.ptp(values.real)), 1e-3 * width) / 2
            is_clear = near > width / 2 or self.pencil.gradients is None
            if step % _PATIENCE == 0:
                self._aim(near if is_clear else base - _BELOW * width)
        elif (
            self._system is None
            or not 1 / _OFF < (base - self._shift.real) / (_BELOW * width) < _OFF
        ):
            self._aim(base - _BELOW * width)

    def _weights(self, values: np.ndarray) -> np.ndarray:
        """Of the penalty in residuals, so that the preconditioner gives their gradients back."""
        weights, gradients = values - self._shift, self.pencil.gradients
        if self._shift.real < 0 and gradients is not None:
            return weights / (1 - gradients.defect / 2)
        return weights

    def _precondition(self, R: np.ndarray, by_solves: bool) -> None:
        """Replace some residuals by their corrections."""
        system = self._system
        assert system is not None
        R /= np.maximum(norms(self.pencil.comm, R), 1e-300)[:, None]

        def cycle(r: np.ndarray) -> list[np.ndarray]:
            system.cycle()(r, z := np.empty_like(r))
            return [z]

        def solve(r: np.ndarray) -> list[np.ndarray]:
            Z = np.zeros(r.shape[::-1], r.dtype)
            for result in system.solve_all(system.levels.finest, np.ascontiguousarray(r.T), Z):
                self.notes |= dict.fromkeys(result.notes)
            return [np.ascontiguousarray(Z.T)]

        in_columns(solve if by_solves else cycle, R, R[None])

    def _judge(self, pairs: Pairs) -> tuple[Verdict, np.ndarray]:
        """How far the block is, and the mask of its vectors that need another step."""
        values, wanted, width = pairs.values, self._wanted, self._width(pairs.values)
        zero = max(_STATIC, wanted.tolerance**2) * width + 100 * pairs.noise
        is_static = self.pencil.kind.has_static & (np.abs(pairs.energies) <= zero)
        true, penalised, mass, round_off = pairs.sizes
        least = width * (_SMALL if self.pencil.kind.is_hermitian else _SMALL_WITH_LOSS)
        scales = np.maximum(np.maximum(np.abs(values), least) * mass, 1e-300)
        residuals = np.maximum(true * ~is_static, penalised) / scales

        needed = wanted.needed(values, is_static, self.centre)
        goals = np.full(len(values), max(_LOOSE, wanted.tolerance))
        if len(values) == wanted.count:
            goals[:] = wanted.tolerance
        elif needed < len(values):
            is_plain = self.centre is None and np.isrealobj(values)
            keys = values if is_plain else np.abs(values - (self.centre or 0))
            gaps = np.abs(keys - keys[needed - 1])
            spread = width if self.centre is None else keys[-1]
            has_room = len(values) < min(2 * needed + 12, self.pencil.rows.total)
            if has_room and gaps[-1] < _CROWDED * spread:
                # A block that ends in the cluster of a wanted mode would separate it slowly.
                needed = len(values)
            else:
                # A guard must show that it lies beyond the last of the needed values.
                goals = np.clip(0.3 * gaps / width, wanted.tolerance, goals)
                goals[:needed] = wanted.tolerance
        active = ~(residuals <= np.maximum(goals, 100 * round_off / scales))
        return Verdict(values, residuals, is_static, needed, not active.any()), active

    def run(self, start: np.ndarray, top: float | None) -> Block:
        """Iterate from some vectors, given about the size of their values if that is known."""
        pencil, count, highest = self.pencil, len(start), self.pencil.scales[1]
        space = Subspace(pencil, count)
        is_whole = space.extend(start) == pencil.rows.total
        del start
        weight = highest if top is None or is_whole else _BEYOND * top
        if self.centre is not None and self._system is None and not is_whole:
            self._aim(self.centre)
        for step in range(_PATIENCE * (3 if self.centre is None else 1)):
            pairs = space.pairs(weight, self.centre)
            verdict, active = self._judge(pairs)
            if not active.any() or is_whole:
                break
            worst = verdict.residuals[: verdict.needed].max()
            progress.step(f"modes of {pencil.rows.total:,} dofs: residual {worst:.0e}")
            # For some steps, the last vectors are still random ones.
            is_early = top is not None and step < _SETTLING
            known = pairs.values[: max(verdict.needed, count * 2 // 3) if is_early else None]
            if self.centre is None:
                self._follow(known, step)
            weight = min(_BEYOND * max(self._width(known), self._width(pairs.values) / 2), highest)
            by_solves = self.centre is not None or step >= _PATIENCE
            if not by_solves:
                # Guards that ride along for nothing speed up their neighbours.
                idle = np.flatnonzero(~active & (verdict.residuals > self._wanted.tolerance))
                active[idle[: -active.sum() % together(pencil.kind.dtype)]] = True
            R = space.residuals(active, self._weights(pairs.values[active]))
            self._precondition(R, by_solves)
            self.iterations += 1
            if not space.extend(R, active):
                break
            del R
        return Block(**vars(verdict), X=space.vectors())
