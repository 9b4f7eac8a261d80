"""From a MATLAB or TDMS file to the table of the channels that are sought."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from safectrl._files.columns import (
    COUNTER,
    Absent,
    Expected,
    Table,
    find_signal,
    is_timing,
    time_columns,
)
from safectrl._files.mat import is_mat, mat_variables
from safectrl._files.numbers import Numbers
from safectrl._files.series import Series
from safectrl._files.structs import UNREAD, Opaque, channels_in, is_clock
from safectrl._files.tdms import TDMS_MAGIC, tdms_channels
from safectrl._files.text import Cell
from safectrl._files.times import SECONDS_IN, TimeColumn
from safectrl._files.units import same_unit

MAX_SAMPLES = 10_000_000  # of one channel


def is_recording(data: bytes) -> bool:
    return data.startswith(TDMS_MAGIC) or is_mat(data)


def read_recording(data: bytes, expected: Expected) -> Table:
    channels, variables = _contents(data, expected, salvage=False)
    found: dict[int, Series] = {}
    for index, channel in _sought(channels, expected):
        if index in found:
            first, second = _full_name(found[index]), _full_name(channel)
            choose = ", or give one of these names to --column" * (first != second and expected.log)
            raise ValueError(f"{second!r} repeats {first!r}; keep one for each name{choose}")
        found[index] = channel
    _check_variables(variables, found, expected)
    if missing := expected.missing(found):
        labels = [channel.label for channel in channels if len(channel.values) > 1]
        raise Absent(f"no channel {missing}; {expected.remedy(found, labels)}", found)
    signals = [found[index] for index in sorted(found)]
    units = tuple(_unit(one, expected) for one in signals)
    for index, unit in enumerate(units if expected.units and not expected.log else ()):
        if unit and not same_unit(unit, expected.units[index]):
            raise ValueError(
                f"{signals[index].name!r} is in {unit!r:.40} but the plant takes "
                f"{expected.units[index]!r}; convert the values and correct the unit"
            )
    cells = [*map(_cells, signals)]
    timed = [one for one in signals if one.clock]
    if all(_in_step(one, timed[0]) for one in timed):
        return Table(cells, _shared_times(signals, channels, expected), units)
    clocks = _own_times(signals, expected)
    return Table(cells, [clocks[0]], units, clocks)


def _shared_times(
    signals: list[Series], channels: list[Series], expected: Expected
) -> list[TimeColumn]:
    # A sparse signal may hold just the values that were taken.
    whole = [signals[index] for index in range(expected.width) if index not in expected.sparse]
    longest = whole[0] if whole else max(signals[: expected.width], key=lambda one: len(one.values))
    clocks = _clocks(longest, channels, expected)
    longest = clocks[0] if clocks and not whole else longest
    _check_lengths(whole + clocks, longest, 0)
    _check_lengths(signals[expected.width :], longest, 1)  # no input follows the last state
    return _times(clocks, expected)


def _own_times(signals: list[Series], expected: Expected) -> tuple[TimeColumn, ...]:
    """A time for each signal, counted from the earliest of their epochs."""
    epochs = [one.clock.epoch for one in signals if one.clock and one.clock.epoch is not None]
    times = []
    for one in signals:
        if not (clock := one.clock) or not expected.log:
            raise ValueError(f"{one.name!r} is not on the others' clock; save them with one time")
        _check_lengths([one], clock, 0)
        if clock.epoch is not None:
            late = (clock.epoch - min(epochs)) / np.timedelta64(1, "s")
            clock = clock._replace(values=clock.values + late / SECONDS_IN.get(clock.unit, np.nan))
        times += _times([clock], expected)
    return tuple(times)


def salvage_recording(
    data: bytes, expected: Expected
) -> tuple[list[tuple[int, Sequence[Cell], str]], list[TimeColumn]]:
    """Each signal that can still be read, with the index of its name and its unit; the times."""
    channels, _ = _contents(data, expected, salvage=True)
    sought = [pair for pair in _sought(channels, expected) if len(pair[1].values) <= MAX_SAMPLES]
    if not sought:
        return [], []
    longest = max((one for _, one in sought), key=lambda one: len(one.values))
    signals = [(index, _cells(one), _unit(one, expected)) for index, one in sought]
    if not all(_in_step(one, longest) for _, one in sought):
        return signals, [TimeColumn([Cell("", 1, 1)])]  # no row has a time of its own
    return signals, _times(_clocks(longest, channels, expected), expected)


def _contents(
    data: bytes, expected: Expected, salvage: bool
) -> tuple[list[Series], dict[str, Any]]:
    """The channels, and for MATLAB the variables that they come from."""
    if data.startswith(TDMS_MAGIC):
        return tdms_channels(data, salvage), {}
    variables = mat_variables(data, salvage)
    try:
        return list(channels_in(variables, expected.horizon)), variables
    except RecursionError:
        raise ValueError("its structs are nested too deeply; save plain vectors") from None


def _sought(channels: list[Series], expected: Expected) -> list[tuple[int, Series]]:
    """With the index of each one's name. Plain vectors that suffice hide what structs hold."""
    sought = list(_named(channels, expected))
    plain = [(index, channel) for index, channel in sought if not channel.group]
    return plain if {index for index, _ in plain} >= set(range(expected.width)) else sought


def _named(channels: list[Series], expected: Expected) -> Iterator[tuple[int, Series]]:
    """Each goes by its full name too, and is given the name by which it is found."""
    for channel in channels:
        for one in (channel._replace(name=_full_name(channel), group=""), channel):
            if match := find_signal(one.label, expected.names):
                yield match[0], one
                break


def _full_name(channel: Series) -> str:
    return f"{channel.group}.{channel.name}" if channel.group else channel.name


def _unit(channel: Series, expected: Expected) -> str:
    return (find_signal(channel.label, expected.names) or (0, ""))[1]


def _check_variables(
    variables: dict[str, Any], found: dict[int, Series], expected: Expected
) -> None:
    """Refuse a signal or a time that is there but is no vector, rather than do without it."""
    for name, value in variables.items():
        if isinstance(value, Opaque):
            kind = value.kind
        elif isinstance(value, np.ndarray):
            kind = f"{'x'.join(map(str, value.shape))} {value.dtype}".replace("float64", "double")
        else:
            continue
        needed = name in expected.names and expected.names.index(name) not in found
        timing = is_clock(name) and (UNREAD in kind or kind.endswith(("datetime", "duration")))
        if needed or timing:
            raise ValueError(f"{name!r} is a {kind}; save a vector of real numbers")
    objects = [(name, one.kind) for name, one in variables.items() if isinstance(one, Opaque)]
    if objects and not found and not any(isinstance(one, dict) for one in variables.values()):
        raise ValueError("{!r} is a {}; save vectors, or a struct of them".format(*objects[0]))


def _clocks(channel: Series, channels: list[Series], expected: Expected) -> list[Series]:
    """Its clock, or else a count of its samples, if any. A workspace may also hold a gain k."""
    counters = [
        one
        for one in channels
        if COUNTER.fullmatch(one.name.lower())
        and (one.group, len(one.values)) == (channel.group, len(channel.values))
        and len(one.values) > 1
    ]
    return [
        one
        for one in ([channel.clock] if channel.clock else []) + counters
        if is_timing(one.name, 1, expected.log) and not find_signal(one.name, expected.names)
    ][:1]


def _times(clocks: list[Series], expected: Expected) -> list[TimeColumn]:
    return time_columns([(clock.label, _cells(clock)) for clock in clocks], expected.log)


def _in_step(one: Series, other: Series) -> bool:
    """Whether their rows have the same times, as far as both go."""
    if one.clock is None or other.clock is None:
        return True
    rows = min(len(one.clock.values), len(other.clock.values))
    alike = (one.clock.unit, one.clock.epoch) == (other.clock.unit, other.clock.epoch)
    return alike and np.array_equal(
        one.clock.values[:rows], other.clock.values[:rows], equal_nan=True
    )


def _check_lengths(channels: list[Series], first: Series, fewer: int) -> None:
    for one in channels:
        if not len(first.values) - fewer <= len(one.values) <= len(first.values):
            raise ValueError(
                f"{one.name!r} has {len(one.values)} values and {first.name!r} has "
                f"{len(first.values)}; save each with a value for every sample"
            )


def _cells(channel: Series) -> Sequence[Cell]:
    name, values = channel.name, channel.values
    if len(values) > MAX_SAMPLES:
        raise ValueError(f"{name!r} has {len(values):,} values; save at most {MAX_SAMPLES:,}")
    if values.dtype.kind == "M":
        dates = enumerate(np.datetime_as_string(values).tolist(), start=1)
        return [Cell(text, index, 1, name) for index, text in dates]
    numbers = values.astype(np.float64)
    return Numbers(numbers, lambda row: Cell(repr(float(numbers[row])), row + 1, 1, name))
