"""From a table of channels to what a rig measured, in the plant's units and at its steps."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from safectrl._core.arrays import Array, Mask
from safectrl._files.channels import Account, ChannelRead, Source
from safectrl._files.columns import Expected, Table
from safectrl._files.numbers import checked, numbers_in
from safectrl._files.resampling import allowance, at_steps
from safectrl._files.steps import Placing, common_start, held_inputs, placed
from safectrl._files.text import Cell, value_of
from safectrl._files.units import conversion

NEGLIGIBLE = 1e-9  # of a channel's size


@dataclass(frozen=True)
class Log:
    """What a rig measured in one rollout."""

    states: Array  # (steps + 1, states); steps is below the horizon if the log stops early
    inputs: Array | None  # (steps, inputs) as applied, if the log has them
    between: Array  # (rows, states) measured between the steps; NaN for a channel with no row then
    between_steps: NDArray[np.intp]  # (rows,) the step in which each of those lies
    account: Account


def channel_read(index: int, source: Source, unit: str, expected: Expected) -> ChannelRead:
    """How the name with this `index` follows from its channel, which is in `unit`."""
    name, gain, offset = expected.sensors[index], source.gain, source.offset
    if gain is None:
        wanted = expected.units[index] if expected.units else unit
        if (scale := conversion(unit or wanted, wanted)) is None:
            flag = shlex.quote(f"{name}={source.channel}*GAIN")
            takes = repr(wanted) if wanted else "no unit"
            raise ValueError(
                f"{name!r} is in {unit!r:.40} but the plant takes {takes}; correct the unit, or "
                f"give --column {flag} with the factor between the two for GAIN"
            )
        gain, offset = scale[0], scale[1] + offset
    return ChannelRead(name, source.channel, unit, gain, offset)


def log_of(
    table: Table,
    expected: Expected,
    sources: Sequence[Source],
    dt: float | None,
    due: Mask,
    begins_at: float | None,
    noise: Array | None,
    jumps: Mask | None,
    strict: bool,
) -> Log:
    """The arguments are those of `read_log`."""
    horizon, width = expected.horizon - 1, expected.width
    units = table.units or ("",) * len(table.signals)
    read = tuple(channel_read(i, sources[i], unit, expected) for i, unit in enumerate(units))
    placings = _placings(table, expected, dt, begins_at)
    steps = min(len(placing.nearest) for placing in placings) - 1
    states, rows, allowed = np.empty((steps + 1, width)), [], {}
    for i, (cells, placing) in enumerate(zip(table.signals[:width], placings, strict=False)):
        values = _readings(cells, placing, due[:, i] if i in expected.sparse else None, horizon)
        rows.append(scaled(values, read[i]))
        bound = 0 if noise is None else noise[i]
        found, error = at_steps(rows[i], placing, bound)
        if jumps is not None:
            extra = allowance(rows[i], placing, found, bound, jumps[i])[: steps + 1]
            if most := np.fmax.reduce(extra[due[: steps + 1, i]], initial=0):
                allowed[read[i].name] = float(most)
        if strict and noise is not None:
            error = np.where(due[: len(error), i], error, 0)
            _check_timing(read[i].name, error, bound + NEGLIGIBLE * np.abs(found))
        states[:, i] = found[: steps + 1]
    applied = [
        scaled(held_inputs(cells, numbers_in(cells), placing)[:steps], channel)
        for cells, placing, channel in [*zip(table.signals, placings, read, strict=True)][width:]
    ]
    for index in expected.sparse:
        rows[index] = np.full(len(rows[index]), np.nan)
    when = placings[0].when
    span = (float(dt * when[0]), float(dt * when[-1])) if dt and placings[0].timed else None
    return Log(
        states,
        np.column_stack(applied) if applied else None,
        *_between(rows, placings[:width], steps, horizon),
        Account(read, len(when), span, allowed),
    )


def _placings(
    table: Table, expected: Expected, dt: float | None, begins_at: float | None
) -> list[Placing]:
    """One for each signal; the very same one where their times are the same."""
    horizon = expected.horizon - 1
    columns = [*table.signals[: expected.width], *(time.cells for time in table.times)]
    if not (rows := max(map(len, columns))):
        raise ValueError("there are no rows below the header; log at least the start")
    clocks = [[clock] for clock in table.clocks] or [table.times]
    begins_at = common_start(table.clocks) if dt and begins_at is None else begins_at
    cut = f"line {table.cut}: the file is cut off within this row; copy the whole log again"
    try:
        found = [
            placed(one, len(one[0].cells) if table.clocks else rows, horizon, dt, begins_at)
            for one in clocks
        ]
    except ValueError as fault:
        raise ValueError(f"{fault} (and {cut.split(';')[0]})" if table.cut else fault) from None
    if table.cut and any(one.when[-1] < horizon for one in found):
        raise ValueError(cut)
    found = [next(p for p in found if np.array_equal(p.when, one.when)) for one in found]
    return found if table.clocks else found * len(table.signals)


def _readings(cells: Sequence[Cell], placing: Placing, due: Mask | None, horizon: int) -> Array:
    """A sensor in each row (rows,). One that is `due` at some steps only may be NaN elsewhere."""
    if due is None:
        return checked(cells, placing.rows(horizon))
    rows = placing.nearest[due[: len(placing.nearest)]]
    if len(cells) == len(placing.when):
        for row in rows.tolist():
            value_of(cells[row])
        return numbers_in(cells)
    if len(cells) != len(rows):  # a variable of a .mat file
        raise ValueError(
            f"{cells[0].variable!r} has {len(cells)} values; save one for each of the "
            f"{len(placing.when)} samples, with NaN where it is not read, or just its "
            f"{len(rows)} reading(s)"
        )
    values = np.full(len(placing.when), np.nan)
    values[rows] = checked(cells)
    return values


def scaled(values: Array, channel: ChannelRead) -> Array:
    with np.errstate(over="ignore"):
        return values * channel.gain + channel.offset


def _check_timing(name: str, error: Array, allowed: Array) -> None:
    if (error > allowed).any():
        step = int(np.argmax(np.where(error > allowed, error, 0)))
        raise ValueError(
            f"no one row is at step {step}, and those around it fix {name!r} there only to "
            f"{error[step]:.2g}, more than its noise of {allowed[step]:.2g}; log faster or "
            "at the steps, or count this in --state-noise"
        )


def _between(
    rows: list[Array], placings: list[Placing], steps: int, horizon: int
) -> tuple[Array, NDArray[np.intp]]:
    """The trial's rows that are not a step's own, and the step of each."""
    blocks, within = [], []
    for placing in {id(one): one for one in placings}.values():
        when, own = placing.when, placing.nearest[: steps + 1]
        kept = np.zeros(len(when), dtype=bool)
        kept[placing.rows(horizon)] = True
        kept[own[when[own] == np.arange(len(own))]] = False
        kept &= when >= 0
        block = np.full((np.count_nonzero(kept), len(rows)), np.nan)
        for i in (i for i, one in enumerate(placings) if one is placing):
            block[:, i] = rows[i][kept]
        blocks.append(block)
        # Jitter may put a row just behind the last step.
        within.append(np.clip(np.ceil(when[kept]) - 1, 0, min(steps, horizon - 1)))
    return np.vstack(blocks), np.concatenate(within).astype(np.intp)
