"""The next rollout: the best move towards the target that the guard allows.

The tube is part of the program, since a line search would jam against a limit. Equation numbers
refer to docs/safe-ilc.md.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from safectrl._core.arrays import Array, Mask, ratio
from safectrl._core.sample import Sample
from safectrl._methods.safe_ilc.merit import HALVINGS, Merit
from safectrl._methods.safe_ilc.quadratic import Blocks, Programs, Setting, TubeRows
from safectrl._methods.safe_ilc.surrogate import Path
from safectrl._methods.safe_ilc.target import Target
from safectrl._methods.safe_ilc.tubes import Bound, Guard, depends_on_state

ITERATIONS = 4
SETTLED = 0.1  # of the move's gain: an iteration that changes it by less is the last
SIZES, FEWER_SIZES = 64, 24  # that bound a move's deviations, block by block
ROOM_FOR_TUBE = 0.4  # of the remaining gain, given up at most to keep room for later tubes
ROOM_FOR_ALL = 0.1  # of it, shared evenly among the limits that are in reach
SPARE = 0.03  # of each slack, which a plan leaves for what the linearisation misses
IN_REACH = 3.0  # times the move that the rest of the way asks of a row, with its tube
MEMORY = 0.7  # of the tube's earlier multipliers


@dataclass(frozen=True)
class Outlook:
    """What is known before a move from `origin`. Gains are in units of the cost."""

    guard: Guard
    target: Target
    origin: Sample
    margin: Array  # (rows,) the room that a plan keeps at each limit
    grid_margin: Array  # the same for a tick, which needs none for rounding or for probes
    scale: Array  # (n + m,)
    reach: float  # scales that the move may cover
    allowed: float  # share of the way to the target that `max_step` allows
    negligible: float  # the gain that the tolerance and rounding make nothing of
    withheld: float  # the gain that the margins cost
    chased: float  # the gain that a plan may seem to make by chasing noise
    goal: float  # the gain below which a move is not worth its rollout

    @property
    def share(self) -> float:
        """How much of the way to the target one move may cover."""
        way = np.abs(self.target.path.deviations / self.scale).max()
        return min(float(ratio(self.reach, way)), self.allowed, 1)


@dataclass
class StepPlanner:
    _programs: Programs
    _pressure: Array  # (rows,) the tube's recent multipliers
    _fit: Array  # (rows,) of the guard's radii to the linear ones

    @classmethod
    def of(cls, programs: Programs) -> Self:
        return cls(programs, np.zeros(programs.guarded.size), np.ones(programs.guarded.size))

    def plan(self, outlook: Outlook) -> tuple[Path, Merit]:
        """The next rollout, or the last if none is allowed; and the merit that it should lower."""
        guard, here, target = outlook.guard, outlook.guard.here, outlook.target
        if guard.blind or not target.downhill:  # a program has no tube, or no slope, to go by
            return self._first_move(outlook)
        blocks, gains = self._blocks(guard, outlook.scale)
        setting, merit = self._setting(
            outlook, self._fit * (gains @ blocks.sizes(target.path.deviations))
        )
        best = path = here
        bound = at_rest = guard.bound(here)
        multipliers = target.multipliers
        for _ in range(ITERATIONS):
            tube = self._linearise(outlook, bound, at_rest, blocks, gains)
            if (found := self._programs.solve(path, multipliers, setting, tube)) is None:
                break
            multipliers, before = found.multipliers + found.pressure, path
            self._pressure = MEMORY * self._pressure + (1 - MEMORY) * found.pressure
            path, bound = self._bounded(guard, merit.descend(path, found.step, merit(here)), best)
            crowded = self._programs.guarded & ~setting.rows & (bound.worst > at_rest.worst / 2)
            setting = replace(setting, rows=setting.rows | crowded)
            if bound.safe:
                best = min(best, path, key=merit)
                if abs(merit(before) - merit(path)) < SETTLED * (merit(here) - merit(best)):
                    break
                if before is here and not (bound.worst > at_rest.worst / 2).any():
                    break
        if best.snapped(outlook.origin) is not best:
            best = self._back_off(outlook, best, here)
        return min(best, self._back_off(outlook, path, best), key=merit), merit

    def _first_move(self, outlook: Outlook) -> tuple[Path, Merit]:
        """A short move towards the target. Beside a root, only a longer one may gain anything."""
        here, none = outlook.guard.here, 0 * outlook.margin
        merit, most = Merit(none, none, none), min(outlook.allowed, 0.5)
        share = min(outlook.share, most)
        while True:
            path = here.towards(outlook.target.path, share)
            if merit(path) < merit(here) or not 0 < share < most:
                return self._back_off(outlook, path, here), merit
            share = min(2 * share, most)

    def _setting(self, outlook: Outlook, way: Array) -> tuple[Setting, Merit]:
        """Each row keeps room in proportion to the tube of the rest of the `way`. (6)"""
        here, target, margin = outlook.guard.here, outlook.target, outlook.margin
        slack = np.maximum(-here.values - margin, np.finfo(float).tiny)
        moves = np.abs(target.path.outputs - here.outputs).max(axis=0)[here.equations.rows.limit]
        rows = self._programs.guarded & (slack < IN_REACH * (moves + way))
        uncertain = rows & depends_on_state(here)
        remains = outlook.share * max(target.remains, outlook.goal)
        worth = np.nan_to_num((target.multipliers + self._pressure) * way) * uncertain
        barrier = worth * min(1, float(ratio(ROOM_FOR_TUBE * remains, worth.sum())))
        crowd = max(int((uncertain & (slack < moves + way)).sum()), 4)
        barrier += (
            ROOM_FOR_ALL * remains * rows * np.where(uncertain, 1 / crowd, 0.1 / (1 + rows.sum()))
        )
        steepest = 1e3 * np.maximum(target.multipliers, barrier / np.maximum(slack, margin))
        setting = Setting(rows, margin, barrier, outlook.scale, remains)
        return setting, Merit(margin, barrier, steepest * rows)

    def _blocks(self, guard: Guard, scale: Array) -> tuple[Blocks, Array]:
        """Blocks of the entries in doubt, and each row's radius per unit of their sizes."""
        steps, n, width = guard.doubt.shape
        entries = np.flatnonzero(guard.doubt.any(axis=(0, 1)) | (np.arange(width) >= n))
        most = SIZES if self._programs.small else FEWER_SIZES
        # Of more states than that, neighbours share a size.
        states = np.count_nonzero(entries < n)
        kinds = np.arange(entries.size)
        if states > most:
            kinds = np.where(entries < n, kinds * most // states, kinds - states + most)
        count = kinds[-1] + 1
        spans = int(np.clip(most // count, 1, steps))
        index, every = np.full((steps, width), -1), np.arange(steps)
        index[:, entries] = (every * spans // steps)[:, None] * count + kinds
        forcing = np.zeros((steps, n, spans * count))
        for j in entries:
            forcing[every, :, index[:, j]] += guard.doubt[:, :, j] * scale[j]
        return Blocks(index, scale), np.nan_to_num(guard.radii(forcing), nan=1e100, posinf=1e100)

    def _linearise(
        self, outlook: Outlook, bound: Bound, at_rest: Bound, blocks: Blocks, gains: Array
    ) -> TubeRows:
        """The linear tube, scaled row by row to agree with the guard's at this bound. (5)"""
        linear, radius = gains @ blocks.sizes(bound.deviations), bound.worst - bound.centre
        if bound is not at_rest:
            self._fit = np.clip(
                ratio(radius - (at_rest.worst - at_rest.centre), linear, 1.0), 0.1, 10
            )
        here = outlook.guard.here
        spare = SPARE * np.where(depends_on_state(here), 1, 0.01) * np.abs(at_rest.worst)
        room, gains = self._fit * linear - radius - spare, self._fit[:, None] * gains
        return TubeRows(bound, blocks, gains, room, outlook.reach, outlook.share, here.point)

    def _bounded(self, guard: Guard, path: Path, safe: Path) -> tuple[Path, Bound]:
        """The path, or one nearer to a `safe` one, for which the guard has any bound at all."""
        bound = guard.bound(path)
        for _ in range(HALVINGS):
            if np.isfinite(bound.worst).all():
                break
            path = path.towards(safe, 0.6)
            bound = guard.bound(path)
        return path, bound

    def _back_off(self, outlook: Outlook, path: Path, safe: Path) -> Path:
        """The point nearest to `path`, on the way to a `safe` one, that the guard allows."""
        guard, origin = outlook.guard, outlook.origin
        if (bound := guard.bound(path := path.snapped(origin))).safe:
            return path
        slack, rows = -guard.bound(safe).worst, self._programs.guarded
        for attempt in range(HALVINGS):
            share = _least(ratio(slack, bound.worst + slack), rows) * 0.98 * 0.8**attempt
            path = safe.towards(path, share).snapped(origin)
            if (bound := guard.bound(path)).safe:
                return path
        return safe


def _least(shares: Array, rows: Mask) -> float:
    return float(np.clip(np.nan_to_num(shares[rows].min(initial=1)), 0.01, 1))
