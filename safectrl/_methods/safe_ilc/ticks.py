"""A move on a grid, tick by tick. Where an input has few levels, a rounded plan is no plan at all.

A quadratic model ranks the ticks, and the surrogate and the guard judge each one that is taken.
"""

import numpy as np

from safectrl._core.arrays import Array
from safectrl._methods.safe_ilc.quadratic import MOST_VARIABLES, Programs
from safectrl._methods.safe_ilc.step import Outlook
from safectrl._methods.safe_ilc.surrogate import Path

PARTS = 32  # of its scale: the tick of a variable that has no grid, beside others that have one
DITHERS = 4  # random roundings, from which their effect is judged


def rounding_room(here: Path, spacing: Array) -> Array:
    """About how far each row moves when a plan is rounded to a grid of this `spacing` (d,)."""
    if not spacing.any():
        return np.zeros(1)
    shifts = spacing * np.random.default_rng(0).uniform(-0.5, 0.5, (DITHERS, spacing.size))
    moves = [np.abs(here.moved(shift).outputs - here.outputs) for shift in shifts]
    return np.asarray(np.nan_to_num(moves).max(axis=1).mean(axis=0)[here.equations.rows.limit])


def walk(programs: Programs, outlook: Outlook, margin: Array, least: float) -> tuple[Path, bool]:
    """Take ticks that each gain `least` and keep each row's `margin`, while the guard allows.

    Returns where that led, and whether the guard or the reach held it back.
    """
    guard, origin, rows = outlook.guard, outlook.origin, programs.guarded
    path = here = guard.here
    tick = np.where(origin.spacing > 0, origin.spacing, outlook.scale[programs.input_of] / PARTS)

    def ticks_from(point: Array) -> Array:
        """Up and down (2, d); 0 where a bound or `max_step` is in the way."""
        ends = [here.equations.snap_near(origin, point + way) for way in (tick, -tick)]
        return np.asarray(np.array(ends) - point)

    pull = (programs.gradient(here, outlook.target.multipliers) * ticks_from(here.point)).min(0)
    chosen = np.argsort(pull)[:MOST_VARIABLES]
    hessian, gradient, normals = programs.expansion(here, chosen)
    # Entry (i, j) of a table is the move of ticks i and j together. The last tick is none.
    refused, held = np.zeros((2 * chosen.size + 1,) * 2, dtype=bool), False
    for _ in range(MOST_VARIABLES):
        up, down = ticks_from(path.point)[:, chosen]
        moves = np.vstack([np.diag(up), np.diag(down), 0 * up])
        bends = moves @ hessian @ moves.T
        alone = (
            moves @ (gradient + hessian @ (path.point - here.point)[chosen]) + bends.diagonal() / 2
        )
        gains = np.where(refused, 0, -(alone[:, None] + alone + bends))
        room = np.maximum(-path.values - margin, 0)[rows]
        if (pair := _best_pair(gains - least, moves @ normals.T, room)) is None:
            return path, held
        step = np.zeros(tick.size)
        step[chosen] = moves[list(pair)].sum(axis=0)
        trial = path.moved(step).snapped(origin)
        if trial.cost < path.cost - least and ((trial.values - path.values)[rows] <= room).all():
            if path is not here and np.abs(trial.deviations / outlook.scale).max() > outlook.reach:
                break
            if guard.bound(trial).safe:
                path = trial
                continue
            held = True
        refused[pair] = refused[pair[::-1]] = True
    return path, True


def _best_pair(gains: Array, rises: Array, room: Array) -> tuple[int, int] | None:
    """The tick that gains most while its `rises` (ticks, rows) fit the room, or else such a pair:
    against a limit, one variable has to give way for another."""
    near = 2 * rises.max(axis=0) > room
    rises, room = rises[:, near], room[near]
    for firsts in [len(gains) - 1], range(len(gains) - 1):
        best, pair = 0.0, None
        for i in firsts:
            others = np.flatnonzero(gains[i] > best)
            if (others := others[(rises[i] + rises[others] <= room).all(axis=1)]).size:
                pair = i, int(others[gains[i, others].argmax()])
                best = gains[pair]
        if pair:
            return pair
    return None
