"""Which remedy fits a limit that broke, or that shows no slope. No constants describe a cliff."""

import numpy as np

from safectrl._core.arrays import Array, ratio
from safectrl._core.reading import Reading
from safectrl._driver.history import RolloutLog
from safectrl._task.assumptions import Assumptions

ENDED_EARLY = (
    "An episode that terminated or ended early counts as unsafe, and shows as values of 1. "
    "If it terminated at a goal, pass on_termination='done'."
)
STOPPED_EARLY = (  # under a data sheet, which has no goal to end at
    "A trial that stops before its last step counts as unsafe. If only its log stopped, `undo` it "
    "and tell a whole one."
)
JUMP = 10.0  # times what the stated noise or the slopes so far explain: no gentle rise


def after_trip(log: RolloutLog, reading: Reading) -> str:
    """For a rollout that is unsafe by the way it went, whatever its values."""
    if not reading.cut_short:
        return _for_a_slope(log.assumptions)
    return f"Such an ending gives no warning that a bound could describe. {_for_a_cliff(log)}"


def after_excess(log: RolloutLog, row: int, point: Array, value: float) -> str:
    """For the constraint `row`, which has just read `value`, above 0, at `point`."""
    if _was_flat(log, row, value):
        return f"It was flat and then jumped, which no constants describe. {_for_a_cliff(log)}"
    if _rose_steeply(log, row, point, value):
        return (
            "It rose far more steeply than ever before. If it jumps there, no constants describe "
            f"it. {_for_a_cliff(log)}"
        )
    return _for_a_slope(log.assumptions)


def on_flat_limits(log: RolloutLog) -> str:
    """A warning if some limit has read one value, though every variable has moved."""
    flat, first = log.flat.copy(), log.first_reading
    flat[[row for row in log.problem.implied if row < flat.size]] = False
    if log.assumptions.tolerances:  # a data sheet has the equations of the declared ones
        flat[: len(log.problem.names)] = False
    if first and first.trajectory and (steps := first.trajectory.constraint_steps) is not None:
        flat &= steps == steps.max(initial=0)  # the inputs take some steps to reach a state
    if not flat.any() or not log.moved[log.problem.free].all() or not log.moved.any():
        return ""
    return (
        f"No slope was seen in {log.problem.name(int(flat.argmax()))}, which read the same in "
        f"every rollout. If it can break at all, it will give no warning. {_for_a_cliff(log)}"
    )


def _was_flat(log: RolloutLog, row: int, value: float) -> bool:
    """Did it stand still over a run of safe points in which every variable moved?"""
    points, values, noise = log.safe_readings(row)
    points = points[:, log.problem.free]
    if noise and np.ptp(values) <= noise:
        return bool(value - values.max() > JUMP * noise and np.ptp(points, axis=0).all())
    runs = np.split(points, np.flatnonzero(np.diff(values)) + 1)
    return any(np.ptp(run, axis=0).all() for run in runs)


def _rose_steeply(log: RolloutLog, row: int, point: Array, value: float) -> bool:
    """Is its slope from the nearest safe point far above any from one safe point to the next?"""
    points, values, noise = log.safe_readings(row)
    if len(points) <= np.count_nonzero(log.problem.free):  # too few to have tried each direction
        return False
    moves, ways = (np.linalg.norm(x, axis=1) for x in (np.diff(points, axis=0), points - point))
    steepest = ratio(np.abs(np.diff(values)), moves, 0.0).max(initial=0)
    return bool(value - values[ways.argmin()] - noise > JUMP * steepest * ways.min())


def _for_a_slope(stated: Assumptions) -> str:
    """What to do about a violation of a limit that may well be smooth."""
    need = " and ".join(stated.missing) or "larger constants"
    if stated.sensors is not None:
        need = "a mismatch" if stated.mismatch is None else "a wider mismatch"
    return f"State {need}, or pass on_violation='enlarge'."


def _for_a_cliff(log: RolloutLog) -> str:
    stated = "max_step" if log.problem.max_step is None else "a smaller max_step"
    return (
        f"Add a limit that reads the distance to the edge, and state {stated} to bound how far a "
        "rollout can overshoot."
    )
