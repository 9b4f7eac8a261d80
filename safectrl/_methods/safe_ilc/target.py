"""The surrogate's own optimum, by sequential quadratic programs. It says how much is left to gain,
which limits are dear, and whether the search has converged."""

from dataclasses import dataclass, replace

import numpy as np

from safectrl._core.arrays import Array, ratio
from safectrl._methods.safe_ilc.merit import Merit
from safectrl._methods.safe_ilc.quadratic import FARTHEST, Programs, Setting
from safectrl._methods.safe_ilc.surrogate import Path

ITERATIONS = 40
TINY, NUDGE = 1e-5, 0.01  # scales: a move whose effect is linear, and one that leaves a saddle
SETTLED = 1e-3  # of the gain so far: an iteration that promises less is the last
PENALTY = 1.5  # times a row's multiplier


@dataclass(frozen=True)
class Aim:
    """As much of a target as the search for the next one starts from."""

    point: Array
    multipliers: Array
    remains: float


@dataclass(frozen=True)
class Target:
    """The optimum's `path`, and the gain that `remains` to it. If not `settled`, more may.

    It is not `downhill` if no slope leads there: the search stands on a maximum or a saddle.
    """

    path: Path
    multipliers: Array
    remains: float
    settled: bool
    downhill: bool

    @property
    def aim(self) -> Aim:
        return Aim(self.path.point, self.multipliers, self.remains)


def find_target(
    programs: Programs,
    here: Path,
    margin: Array,
    scale: Array,
    goal: float,
    last: Aim | None,
    start: Path | None = None,
) -> Target:
    """Each row keeps its `margin`. A gain below `goal` is of no account.

    The descent begins at `start`, or else at the better of `here` and the `last` target.
    """
    none = np.zeros_like(margin)
    path, multipliers, fall, settled = here, none, float(np.abs(here.costs).sum()) or 1.0, False

    def penalised(prices: Array) -> Merit:
        return Merit(margin, none, prices * programs.guarded)

    if last is not None:
        multipliers, fall = last.multipliers, max(last.remains, goal) or fall
        path = min(here, here.surrogate.path(last.point), key=penalised(PENALTY * multipliers))
    path = start or path
    setting, prices = Setting(programs.guarded, margin, none, scale, fall), none
    for _ in range(ITERATIONS):
        if (found := programs.solve(path, multipliers, setting)) is None:
            if path is here:
                break
            path = path.towards(here, 0.5)
            continue
        multipliers = found.multipliers
        prices = np.maximum(PENALTY * multipliers, (prices + PENALTY * multipliers) / 2)
        merit, before = penalised(prices), path
        path = merit.descend(path, found.step, merit(path))
        promised = merit(before) - before.cost - found.cost_change
        settled = promised <= SETTLED * (merit(here) - merit(path)) + goal / 10
        if settled or path is before:
            break
        gone = np.abs(path.deviations).max(axis=0)
        if (gone > 1.5 * FARTHEST * setting.scale)[programs.input_of].any():
            setting = replace(setting, scale=np.maximum(scale, gone))  # it was a start's at rest
    excess = multipliers @ np.maximum(path.values + margin, 0)
    remains = max(here.cost - path.cost - float(excess), 0)
    return Target(path, multipliers, remains, settled, downhill=start is None)


def second_opinion(
    programs: Programs,
    here: Path,
    margin: Array,
    scale: Array,
    goal: float,
    first: Target,
    worth: float,
) -> Target:
    """A descent that is nudged comes back to a minimum, and runs off a maximum or a saddle. It
    replaces the `first` target if it gains more by `worth`."""
    units = scale[programs.input_of]
    nudge = TINY * units * np.random.default_rng(0).normal(size=units.size)
    nudge *= ratio(NUDGE, np.abs(here.inwards(nudge).deviations / scale).max(), 0.0)
    for way in nudge, -nudge:
        other = find_target(programs, here, margin, scale, goal, first.aim, here.inwards(way))
        if other.remains > first.remains + worth:
            return other
    return first
