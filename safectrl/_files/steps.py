"""Where a log's rows lie among the plant's steps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from safectrl._core.arrays import Array, Mask
from safectrl._files.numbers import checked
from safectrl._files.text import Cell
from safectrl._files.times import (
    EVEN_TOLERANCE,
    SECONDS_IN,
    TimeColumn,
    Times,
    ordered_readings,
)

# Of dt: a step needs a row this near, or one on each side, no further apart than WIDEST.
JITTER, WIDEST = 0.05, 0.5
GAP = 3  # times the usual interval between rows
ROUNDING = 1e-7  # of a time, which may be float32


class Placing(NamedTuple):
    """`when` (rows,) is each row's time in steps from the start, and `nearest` is the row nearest
    to the start and to each step that was completed. Unless it is `timed`, each row is a step."""

    when: Array
    nearest: NDArray[np.intp]
    timed: bool

    def rows(self, horizon: int) -> slice:
        """The rows of the trial."""
        first = np.searchsorted(self.when, 0)
        end = np.searchsorted(self.when, horizon, "right")
        return slice(int(min(first, self.nearest[0])), int(max(end, self.nearest[-1] + 1)))


def placed(
    columns: list[TimeColumn], rows: int, horizon: int, dt: float | None, begins_at: float | None
) -> Placing:
    """By the first of `columns`. `begins_at` is on its clock, or from the first stamp of one."""
    if columns and dt is not None and not columns[0].counter:
        return _timed(columns[0], horizon, dt, begins_at)
    if begins_at is not None:
        lacking = "the plant has no dt" if dt is None else "the log has no column 'time'"
        raise ValueError(f"--begins-at needs times, but {lacking}; delete the earlier rows instead")
    if columns:
        ordered_readings(columns[0].cells)
    for column in columns:
        if column.counter:
            _check_count(column.cells)
    if rows > horizon + 1:
        remedy = "" if dt is None else ", or add a column 'time' if the log is sampled faster"
        raise ValueError(
            f"{rows} rows, but the horizon is {horizon}; "
            f"write {horizon + 1}: the start, and a row after each step{remedy}"
        )
    return Placing(np.arange(rows, dtype=float), np.arange(rows), False)


def held_inputs(cells: Sequence[Cell], values: Array, placing: Placing) -> Array:
    """An input's value in each completed step, which must be one value throughout the step."""
    held, when = [], placing.when
    for step, nearest in enumerate(placing.nearest[:-1].tolist()):
        # Near either end of a step, a row may show the input of its neighbour.
        first = int(np.searchsorted(when, step + JITTER, "right"))
        end = int(np.searchsorted(when, step + 1 - JITTER))
        first, end = (first, end) if first < end else (nearest, nearest + 1)
        if np.isnan(values[first:end]).any():
            checked(cells, slice(first, end))
        held.append(values[first])
        for other in np.flatnonzero(values[first:end] != held[-1])[:1]:
            cell = cells[first + int(other)]
            raise cell.fault(
                f"the input changes from {cells[first].text} to {cell.text} within a step; log the "
                "value that was commanded, or leave the inputs out if they were applied as asked"
            )
    return np.array(held, dtype=np.float64)


def in_steps(
    column: TimeColumn, times: Times, dt: float, begins_at: float | None, horizon: int
) -> Array:
    """The time (rows,) from the start. One that is a step's, but for rounding, is made whole."""
    seconds = times.seconds
    if not column.numeric:
        origin = seconds[0] + (begins_at or 0)
    else:
        origin = max(seconds[0], 0) if begins_at is None else begins_at
    with np.errstate(over="ignore", invalid="ignore"):
        when = np.nan_to_num((seconds - origin) / dt, nan=np.inf, posinf=1e300, neginf=-1e300)
        spacing = 2 * float(np.spacing(abs(origin)))
        shown = (seconds - seconds[0])[:1000]
        # A clock of two decimals shows a third of a second as 0.33.
        digits = (10.0**-n for n in range(10))
        last = next(
            (d for d in digits if np.allclose(shown, d * np.round(shown / d), 0, 1e-3 * d)), 0
        )
        slack = min(JITTER, (0.499 * last + spacing) / dt) + ROUNDING * horizon
        return np.asarray(np.where(np.abs(when - when.round()) <= slack, when.round(), when))


def in_seconds(column: TimeColumn, times: Times) -> Times:
    if not (column.unit and column.numeric):
        return times
    if (factor := SECONDS_IN.get(column.unit.lower())) is None:
        raise column.cells[0].fault(
            f"the time is in {column.unit!r:.40}; give it in s, ms, us, ns, min or h"
        )
    with np.errstate(over="ignore"):
        return Times(factor * times.seconds, 0)


def _check_count(cells: Sequence[Cell]) -> None:
    gaps = np.diff(ordered_readings(cells)[0].seconds)
    if (skips := np.flatnonzero(gaps > (1 + EVEN_TOLERANCE) * gaps.min(initial=np.inf))).size:
        earlier, later = cells[skips[0]], cells[skips[0] + 1]
        raise later.fault(f"{later.text!r} follows {earlier.text!r}; add the rows that are missing")


def _timed(column: TimeColumn, horizon: int, dt: float, begins_at: float | None) -> Placing:
    """The rows under the one reading of the times that fits dt, or the one that is complete."""
    fits, faults = {}, []
    for times in ordered_readings(column.cells, repeats=True):
        try:
            placing = _placing(column, in_seconds(column, times), horizon, dt, begins_at)
            fits[placing.nearest.tobytes()] = placing
        except ValueError as fault:
            faults.append(fault)
    if not fits:
        raise faults[0]
    best = max(fits.values(), key=lambda placing: len(placing.nearest))
    if len(fits) > 1 and len(best.nearest) <= horizon:
        raise two_ways(column)
    return best


def two_ways(column: TimeColumn) -> ValueError:
    return column.cells[0].fault(
        f"times such as {column.cells[0].text!r} can be read in two ways; "
        "write seconds, h:mm:ss or dates such as 2025-03-04 10:01:30"
    )


def _placing(
    column: TimeColumn, times: Times, horizon: int, dt: float, begins_at: float | None
) -> Placing:
    when = when_of(column, times, horizon, dt, begins_at)
    steps = np.arange(int(min(when[-1] + JITTER, horizon)) + 1)
    nearest = nearest_rows(when, steps)
    _check_gaps(column, when, nearest, dt)
    if len(steps) <= horizon and not (times.tick and np.array_equal(when, steps)):
        _check_aborted(column, times, horizon, dt)
    return Placing(when, nearest, True)


def when_of(
    column: TimeColumn, times: Times, horizon: int, dt: float, begins_at: float | None
) -> Array:
    """`in_steps`, of rows among which the trial begins."""
    cells, when = column.cells, in_steps(column, times, dt, begins_at, horizon)
    rows = np.arange(len(cells), dtype=np.float64)
    # A clock that is too coarse to place a row can still vouch for a row per step.
    coarse = len(cells) <= horizon + 1 and np.ptp(when - rows) < (1 - 1e-6) * times.tick / dt
    if coarse and not begins_at:
        return rows
    if when[0] > JITTER or when[-1] < 0:
        raise cells[0].fault(
            f"the log runs from {cells[0].text!r} to {cells[-1].text!r}, and the trial's start at "
            f"{begins_at or 0:g} s is not in it; give --begins-at in seconds on the log's clock"
        )
    return when


def nearest_rows(when: Array, steps: NDArray[np.intp]) -> NDArray[np.intp]:
    """To each step: the first of those that repeat a time."""
    return np.searchsorted(when, when[np.searchsorted(when[:-1] / 2 + when[1:] / 2, steps)])


def unplaced(when: Array, nearest: NDArray[np.intp]) -> Mask:
    """Which steps have no row that is near, nor rows on both sides that are close together?"""
    steps, gaps = np.arange(len(nearest)), np.diff(when)
    if not (far := np.abs(when[nearest] - steps) > JITTER).any() or not gaps.any():
        return np.asarray(far)
    widest = min(WIDEST, GAP * float(np.median(gaps[gaps > 0]))) * (1 + 1e-6)
    around = np.pad(gaps, 1, constant_values=np.inf)[np.searchsorted(when, steps)]
    return np.asarray(far & (around > widest))


def _check_gaps(column: TimeColumn, when: Array, nearest: NDArray[np.intp], dt: float) -> None:
    cells, gaps = column.cells, np.diff(when)
    for step in np.flatnonzero(unplaced(when, nearest))[:1].tolist():
        row = min(int(np.searchsorted(when, step)), len(when) - 1)
        remedy = f"log at least every dt/2 = {dt / 2:g} s, or at each step"
        remedy += _other_unit(column) if row == 1 else ""
        if 2 * np.count_nonzero(gaps) < len(gaps):
            remedy = "log the time with more digits"
        raise cells[row].fault(
            f"the time has a gap from {cells[row - 1].text!r} to {cells[row].text!r}, with no row "
            f"at step {step}, {step * dt:g} s after the start; {remedy}"
        )


def _check_aborted(column: TimeColumn, times: Times, horizon: int, dt: float) -> None:
    """Refuse a log that may look short only because its times are not what they seem."""
    cells, seconds = column.cells, times.seconds
    if len(cells) == horizon + 1:
        raise cells[-1].fault(
            f"there is a row for each step, but they are {np.ptp(seconds) / horizon:g} s apart and "
            f"dt is {dt:g} s; run the rig at dt{_other_unit(column)}. If this is a faster log that "
            "was aborted, delete one row between two steps"
        )
    if column.numeric and seconds[0] != 0 and -horizon * dt <= seconds[0] <= (1 + JITTER) * dt:
        raise cells[0].fault(
            f"the log begins at {cells[0].text!r} and stops short of {horizon} steps; "
            "begin it with the start, at time 0"
        )
    # A spreadsheet's or MATLAB's serial dates count days, and so seem to stand still.
    doubtful = len(cells) > (1 if seconds[0] else horizon)
    if column.numeric and not column.unit and doubtful and np.ptp(seconds) < (1 - JITTER) * dt:
        raise cells[-1].fault(
            f"in seconds, all {len(cells)} rows lie within the first step of dt = {dt:g} s; "
            "give the time's unit in its name, as in time_s, time_min or time_days"
        )


def _other_unit(column: TimeColumn) -> str:
    if column.unit or not column.numeric:
        return ""
    return ", or name the column 'time [ms]' or 'step' if it is not in seconds"


def common_start(clocks: Sequence[TimeColumn]) -> float | None:
    """The time (s) at which every channel has begun, if each has its own clock of plain numbers."""
    if not (clocks and all(clock.numeric for clock in clocks)):
        return None
    firsts = [in_seconds(one, Times(checked(one.cells[:1]), 0)).seconds[0] for one in clocks]
    return float(max(firsts)) if min(firsts) >= 0 else 0.0
