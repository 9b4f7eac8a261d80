"""Logs of any length that hold their inputs too. Readings may be missing, and inputs may not."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from safectrl._core.arrays import Array, Mask
from safectrl._core.trajectory import OldLog
from safectrl._files.channels import Account, ChannelRead, Source
from safectrl._files.columns import Absent, Table
from safectrl._files.log import channel_read, scaled
from safectrl._files.numbers import numbers_in
from safectrl._files.read import faults_in, log_table, sought_in_log
from safectrl._files.resampling import allowance, at_steps
from safectrl._files.steps import (
    JITTER,
    Placing,
    common_start,
    in_seconds,
    nearest_rows,
    placed,
    two_ways,
    unplaced,
    when_of,
)
from safectrl._files.switches import BY_ROWS, ROWS, Switches
from safectrl._files.text import NO_VALUE, NOT_FINITE, Cell, value_of
from safectrl._files.times import TimeColumn, ordered_readings

# Of the files in a folder that are taken for logs.
SUFFIXES = ".csv", ".tsv", ".txt", ".dat", ".log", ".lvm", ".asc", ".prn", ".mat", ".tdms", ".xlsx"
MOST_STEPS = 100_000  # that are used of one log


def logs_in(paths: Iterable[Path]) -> tuple[list[Path], list[Path]]:
    """The files among `paths` and the logs in the folders, and what else the folders hold."""
    logs, others = list[Path](), list[Path]()
    for path in paths:
        if not path.is_dir():
            logs.append(path)
            continue
        held = sorted(one for one in path.iterdir() if not one.name.startswith((".", "~$")))
        if not (own := [one for one in held if one.is_file() and one.suffix.lower() in SUFFIXES]):
            raise ValueError(f"{path} holds no file that ends in {', '.join(SUFFIXES)}; name each")
        logs += own
        others += [one for one in held if one not in own]
    return logs, others


@dataclass(frozen=True)
class LogReader:
    """For one plant, whose `sensors` and `inputs` have these units. `due`, `noise`, `jumps` and
    `columns` are as for `read_log`, and `hold` is one of HOLDS if the user has said so."""

    sensors: Mapping[str, str]
    inputs: Mapping[str, str]
    dt: float | None
    due: Mask
    noise: Array
    jumps: Mask
    columns: Mapping[str, Source]
    hold: str | None = None

    def read(self, path: Path, begins_at: float | None = None) -> tuple[OldLog, Account, list[str]]:
        """The log, its account, and a sentence on each thing that is left out or assumed.

        Raises Absent if it lacks an input or all sensors, and ValueError for any other fault.
        """
        with faults_in(path):
            table, channels, notes = self._table(path, [*self.sensors])
            return self._log(path.name, table, channels, begins_at, notes)

    def _table(self, path: Path, sensors: list[str]) -> tuple[Table, list[ChannelRead], list[str]]:
        """Of those `sensors` that the file has, and the inputs."""
        due = self.due[:, [name in sensors for name in self.sensors]]
        units = [*map(self.sensors.__getitem__, sensors), *self.inputs.values()]
        expected, sources = sought_in_log(sensors, [*self.inputs], units, due, self.columns)
        try:
            table = log_table(path, replace(expected, old=True))
        except Absent as absent:
            there = [name for index, name in enumerate(sensors) if index in absent.found]
            if there in ([], sensors):
                raise
            lacking = ", ".join(name for name in sensors if name not in there)
            return *self._table(path, there)[:2], [f"It has no channel for {lacking}."]
        units = [*table.units] or [""] * len(sources)
        read = [channel_read(i, sources[i], unit, expected) for i, unit in enumerate(units)]
        return table, read, [f"Line {table.cut} is cut off, and is left out."] * bool(table.cut)

    def _log(
        self,
        name: str,
        table: Table,
        channels: list[ChannelRead],
        begins_at: float | None,
        notes: list[str],
    ) -> tuple[OldLog, Account, list[str]]:
        dt, (times, timed) = self.dt, _times(table, self.dt, begins_at)
        signals = {
            channel.name: self._rows(channel, cells, when, notes)
            for channel, cells, when in zip(channels, table.signals, times, strict=True)
        }
        span = (dt * float(times[0][0]), dt * float(times[0][-1])) if dt and timed else None
        if dt and self.hold == ROWS and (share := self._own_step(signals)):
            dt, signals = share * dt, {k: (_whole(w / share), v) for k, (w, v) in signals.items()}
            notes.append(
                f"Its inputs change within a step, so it is followed in steps of {dt:g} s."
            )
        inputs = self._inputs(signals, dt or 1, notes)
        readings, timing = np.full((len(inputs) + 1, len(self.sensors)), np.nan), 0 * self.noise
        for i, sensor in enumerate(self.sensors):
            if sensor in signals and signals[sensor][0].size:
                readings[:, i], timing[i] = self._readings(i, *signals[sensor], len(inputs))
        if np.isnan(readings[1:]).all():
            raise ValueError(" ".join(["no sensor is read at a step after the start.", *notes]))
        allowed = {k: float(one) for k, one in zip(self.sensors, timing, strict=True) if one}
        account = Account(tuple(channels), len(times[0]), span, allowed)
        return OldLog(name, dt, inputs, readings, timing), account, notes

    def _rows(
        self, channel: ChannelRead, cells: Sequence[Cell], when: Array, notes: list[str]
    ) -> tuple[Array, Array]:
        """The times and the values of the rows in which a signal has one."""
        name, values = channel.name, scaled(_numbers(cells), channel)
        due = dict(zip(self.sensors, self.due.T, strict=True)).get(name)
        if due is None or due.all():
            if missing := int(np.isnan(values[: len(when) - (due is None)]).sum()):
                notes.append(f"{name} has no value in {missing:,} of the rows.")
        else:
            # Such a channel may hold a 0, or its last reading, until it is read again.
            steps = np.flatnonzero(due) if int(when[-1] + JITTER) == len(due) - 1 else np.zeros(0)
            rows = nearest_rows(when, steps.astype(np.intp))
            if len(values) != len(when):  # a variable of a .mat file, with just the readings
                return (when[rows], values) if len(values) == len(rows) else (when[:0], values[:0])
            blank = np.pad(np.isnan(values), 1, constant_values=True)
            taken = (blank[:-2] & blank[2:]) | np.isin(np.arange(len(when)), rows)
            if count := int((~taken & ~blank[1:-1]).sum()):
                notes.append(
                    f"{name} is read at some steps only, so {count:,} of its numbers are ignored. "
                    "Leave the cells empty on both sides of each true reading."
                )
            values = np.where(taken, values, np.nan)
        rows = np.flatnonzero(np.isfinite(values))
        return when[rows], values[rows]

    def _steps(self, signals: dict[str, tuple[Array, Array]]) -> int:
        """Up to the last reading."""
        ends = [signals[name][0].max(initial=0) for name in self.sensors if name in signals]
        return int(min(max(ends) + JITTER, MOST_STEPS + 1))

    def _own_step(self, signals: dict[str, tuple[Array, Array]]) -> float | None:
        """The share of dt that is the longest step on which all rows' inputs change, if not 1."""
        each, steps = [Switches(k, *signals[k], 1) for k in self.inputs], self._steps(signals)
        if not (off := [one.when for one in each if one.off_the_steps(steps)]):
            return None
        gaps = np.diff(when := np.unique(max(off, key=len)))
        interval = np.ptp(when) / np.round(gaps / np.median(gaps)).sum()
        rows = np.concatenate([one.changes(steps)[1] for one in each]) / interval
        if abs((in_a_step := round(1 / interval)) * interval - 1) * steps > JITTER * interval:
            return float(interval)
        return float(np.gcd.reduce([in_a_step, *rows.round().astype(np.int64)]) / in_a_step)

    def _inputs(
        self, signals: dict[str, tuple[Array, Array]], dt: float, notes: list[str]
    ) -> Array:
        """(steps, inputs), for as long as all are known."""
        each, steps = [Switches(k, *signals[k], dt) for k in self.inputs], self._steps(signals)
        if steps > MOST_STEPS:
            notes.append(f"Only its first {(steps := MOST_STEPS):,} steps are used.")
        shown, name = min((one.shown(steps, self.hold), one.name) for one in each)
        if shown < steps:
            notes.append(
                f"No row gives {name} in step {shown:,} of {steps:,}, so the rest is left out. "
                f"{BY_ROWS}."
            )
        held, moved = zip(*(one.held(shown, self.hold) for one in each), strict=True)
        if max(moved):
            notes.append(
                f"Its inputs are taken to change at the steps, though rows show that up to "
                f"{max(moved):.2g} s off them."
            )
        return np.column_stack(held)

    def _readings(self, index: int, when: Array, values: Array, steps: int) -> tuple[Array, float]:
        """A sensor at each step (steps + 1,), and what its timing adds to its noise."""
        placing = Placing(when, nearest_rows(when, np.arange(steps + 1)), True)
        noise, taken = self.noise[index], ~unplaced(when, placing.nearest)
        found = at_steps(values, placing, noise)[0]
        extra = allowance(values, placing, found, noise, self.jumps[index])
        if taken.any():  # a few that are poorly timed would blur all the others
            taken &= extra <= max(noise / 4, 4 * np.median(extra[taken]))
        return np.where(taken, found, np.nan), float(extra[taken].max(initial=0))


def _numbers(cells: Sequence[Cell]) -> Array:
    """NaN where a cell says that it has no value. One that is mistyped is a fault."""
    values = numbers_in(cells)
    for cell in map(cells.__getitem__, np.flatnonzero(np.isnan(values)).tolist()):
        if cell.text and not (NOT_FINITE.fullmatch(cell.text) or NO_VALUE.fullmatch(cell.text)):
            value_of(cell)
    return values


def _times(table: Table, dt: float | None, begins_at: float | None) -> tuple[list[Array], bool]:
    """Each signal's rows in steps from the start, and whether a clock says so."""
    rows = max(map(len, [*table.signals, *(time.cells for time in table.times)]))
    if dt is None or not table.times or table.times[0].counter:
        return [placed(table.times, rows, rows, dt, begins_at).when] * len(table.signals), False
    begins_at = common_start(table.clocks) if begins_at is None else begins_at
    each = [_when(clock, dt, begins_at) for clock in table.clocks or table.times[:1]]
    return (each if table.clocks else each * len(table.signals)), True


def _when(column: TimeColumn, dt: float, begins_at: float | None) -> Array:
    """Times that can be read in two ways are read in the one that gives a row for each step."""
    rows, ways = len(column.cells), ordered_readings(column.cells, repeats=True)
    found = [when_of(column, in_seconds(column, way), rows, dt, begins_at) for way in ways]
    if not np.array_equal(found[0], found[-1]):
        found = [when for when in found if abs(np.median(np.diff(when)) - 1) < JITTER]
        if len(found) != 1:
            raise two_ways(column)
    gaps = np.diff(found[0])
    if 2 * np.count_nonzero(gaps) <= len(gaps) > 0 and (gaps[gaps > 0] > 1 + JITTER).all():
        raise column.cells[0].fault("the clock is slower than the steps; log it with more digits")
    return found[0]


def _whole(when: Array) -> Array:
    """Without the rounding of a change of unit."""
    return np.where(np.abs(when - when.round()) < 1e-9 * (1 + np.abs(when)), when.round(), when)
