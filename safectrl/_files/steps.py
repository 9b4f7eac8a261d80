"""Which rows of a log were measured at the plant's steps."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from safectrl._core.arrays import Array
from safectrl._files.text import Cell, value_of
from safectrl._files.times import (
    EVEN_TOLERANCE,
    SECONDS_IN,
    TimeColumn,
    Times,
    ordered_readings,
)

# Of dt: how far from a step its row may lie, for a logger's jitter and rounded times.
JITTER = 0.05


def step_rows(
    columns: list[TimeColumn], rows: int, horizon: int, dt: float | None
) -> NDArray[np.intp]:
    """The row of the start and of each step that was completed, by the first of `columns`."""
    if columns and dt is not None and not columns[0].counter:
        return _timed(columns[0], horizon, dt)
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
    return np.arange(rows)


def held_inputs(cells: Sequence[Cell], at_steps: NDArray[np.intp]) -> Array:
    """An input's value in each completed step, which must be one value throughout the step."""
    held = []
    for first, end in zip(at_steps[:-1].tolist(), at_steps[1:].tolist(), strict=True):
        # Near either end of a step, a row may show the input of its neighbour.
        edge = int(JITTER * (end - first))
        inside = cells[first + 1 + edge : end - edge] or [cells[first]]
        held.append(value_of(inside[0]))
        if other := next((cell for cell in inside if value_of(cell) != held[-1]), None):
            raise other.fault(
                f"the input changes from {inside[0].text} to {other.text} within a step; log the "
                "value that was commanded, or leave the inputs out if they were applied as asked"
            )
    return np.array(held, dtype=np.float64)


def _check_count(cells: Sequence[Cell]) -> None:
    gaps = np.diff(ordered_readings(cells)[0].seconds)
    if (skips := np.flatnonzero(gaps > (1 + EVEN_TOLERANCE) * gaps.min(initial=np.inf))).size:
        earlier, later = cells[skips[0]], cells[skips[0] + 1]
        raise later.fault(f"{later.text!r} follows {earlier.text!r}; add the rows that are missing")


def _timed(column: TimeColumn, horizon: int, dt: float) -> NDArray[np.intp]:
    """The rows under the one reading of the times that fits dt, or the one that is complete."""
    fits, faults = {}, []
    for times in ordered_readings(column.cells):
        try:
            rows = _rows_at_steps(column, _in_seconds(column, times), horizon, dt)
            fits[rows.tobytes()] = rows
        except ValueError as fault:
            faults.append(fault)
    if not fits:
        raise faults[0]
    best = max(fits.values(), key=len)
    if len(fits) > 1 and len(best) <= horizon:
        raise column.cells[0].fault(
            f"times such as {column.cells[0].text!r} can be read in two ways; "
            "write seconds, h:mm:ss or dates such as 2025-03-04 10:01:30"
        )
    return best


def _in_seconds(column: TimeColumn, times: Times) -> Times:
    if not (column.unit and column.numeric):
        return times
    if (factor := SECONDS_IN.get(column.unit.lower())) is None:
        raise column.cells[0].fault(
            f"the time is in {column.unit!r:.40}; give it in s, ms, us, ns, min or h"
        )
    with np.errstate(over="ignore"):
        return Times(factor * times.seconds, 0)


def _rows_at_steps(column: TimeColumn, times: Times, horizon: int, dt: float) -> NDArray[np.intp]:
    cells = column.cells
    with np.errstate(over="ignore", invalid="ignore"):
        elapsed = np.nan_to_num((times.seconds - times.seconds[0]) / dt, nan=np.inf)  # in steps
    rows = np.arange(len(cells))
    # A clock that is too coarse to place a row can still vouch for a row per step.
    if len(cells) <= horizon + 1 and np.ptp(elapsed - rows) < (1 - 1e-6) * times.tick / dt:
        return rows
    if (ties := np.flatnonzero(elapsed[1:] <= elapsed[:-1])).size:
        raise cells[ties[0] + 1].fault(
            f"the time {cells[ties[0]].text!r} repeats, and the rows are not one for each step of "
            f"dt = {dt:g} s; log the time with more digits"
        )
    steps = np.arange(int(min(elapsed[-1] + JITTER, horizon)) + 1)
    nearest = np.searchsorted(elapsed[:-1] / 2 + elapsed[1:] / 2, steps)
    if (missed := np.flatnonzero(np.abs(elapsed[nearest] - steps) > JITTER)).size:
        step = int(missed[0])
        after = int(np.searchsorted(elapsed, step))
        raise cells[after].fault(
            f"the time goes from {cells[after - 1].text!r} to {cells[after].text!r}, with no row "
            f"at step {step}, {step * dt:g} s after the start; log a row every dt = {dt:g} s, or "
            f"at a whole fraction of it{_other_unit(column)}"
        )
    if elapsed[-1] > horizon + JITTER:
        raise cells[int(np.searchsorted(elapsed, horizon + JITTER, "right"))].fault(
            f"the log lasts {elapsed[-1] * dt:g} s, but {horizon} steps of dt = {dt:g} s last "
            f"{horizon * dt:g} s; delete the rows before the start and after the last step"
        )
    if len(steps) <= horizon:
        _check_aborted(column, times, horizon, dt)
    return nearest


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
