"""What loggers write around their numbers: preambles, properties, banners and footers.

The header is the row that names the channels. A property is a key with its value to the right, in
each channel's column or below it. The rules go by such shapes, and know no vendor.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, takewhile
from typing import NamedTuple

import numpy as np

from safectrl._files.columns import (
    AXIS,
    Absent,
    Expected,
    find_signal,
    is_timing,
    split_unit,
    time_columns,
)
from safectrl._files.layout import find_header, split_rows
from safectrl._files.numbers import Numbers, numbers_in
from safectrl._files.text import Cell, Row, is_number, resembles_number, split, value_of
from safectrl._files.times import SECONDS_IN, TimeColumn, is_stamp
from safectrl._files.units import NO_UNIT

# Keys, in lower case and with letters only.
UNIT = re.compile(r"(y|v|vertical|channel|physical|engineering)?(units?|einheit)(label|string)?")
TIME_UNIT = re.compile(r"(x|h|horizontal|time)units?(label)?")
START = re.compile(r"x0|t0|[xt]?start|[xh](offset|origin|zero)|starttime")
INCREMENT = re.compile(
    r"delta[xt]|[xt]?inc(r|rement)?|hresolution|(sample|sampling|time)(interval|period|time)"
)
RATE = re.compile(r"(sample|sampling|scan)(rate|frequency)")
# These act on the numbers. An oscilloscope's "vertical scale" and "vertical offset" move its trace.
FACTOR = re.compile(r"scal(e|ing)factor|(conversion|calibration)factor|multiplier")
OFFSET = re.compile(r"(scal(e|ing)|calibration)?offset")
KEY = re.compile(r"[\W_]*[^\W\d_].*", re.DOTALL)
QUANTITY = re.compile(r"([-+\d.,]+(?:[eE][-+]?\d+)?) *(\S*)")
PER_SECOND = re.compile(r"([kMG]?)(Hz|Sa?/s|sps)?")
# A serial monitor's own stamp says when a line arrived, not when it was measured.
MONITOR = re.compile(r"(?m)^(?:\d\d:\d\d:\d\d[.:]\d+ -?> |\[[\d\-: .]{8,}\] )")
PAIR = re.compile(r"([^\W\d][\w.]*(?: ?\[[^]]*\]| ?\([^)]*\))?) *[:=] *([^\s,;|]+)[\s,;|]*")
LINES_OF_HEAD = 2000


class Sheet(NamedTuple):
    """`labels` carry their units. `properties` are the rows above the `body`, the header's too."""

    header: Row
    labels: list[str]
    properties: list[Row]
    body: list[Row]

    def signals(self, expected: Expected) -> list[tuple[int, int, str]]:
        """For each column that is named: its index, that of the name, and its unit."""
        found = []
        for column, label in enumerate(self.header.cells):
            if match := find_signal(label, expected.names):
                unit = match[1] or self.labels[column][len(label) + 2 : -1]
                found.append((column, match[0], unit))
        return found

    def scalings(self, expected: Expected) -> dict[int, str]:
        """The scaling that the properties state, by the index of each name that has no gain.

        Some loggers have applied it to the numbers, and others leave that to the reader.
        """
        found = {}
        for column, index, _ in self.signals(expected):
            factor, _ = _property(self, FACTOR, column) or (1, "")
            offset, unit = _property(self, OFFSET, column) or (0, "")
            offset = 0 if unit in SECONDS_IN else offset  # of the clock
            if (factor, offset) != (1, 0) and index not in expected.gained:
                found[index] = f"a scale factor of {factor:g} and an offset of {offset:g}"
        return found


def tabulated(text: str) -> str:
    """A serial capture as a table: without a monitor's stamps, and `x=1 v=2` as columns."""
    head = text[:100_000]
    if MONITOR.search(head):
        text = MONITOR.sub("", text)
        head = text[:100_000]
    found = [_pairs(line) for line in head.splitlines()]
    keys = [tuple(pairs) for pairs in found if len(pairs) > 1]
    if 2 * len(keys) <= sum(bool(re.search(r"\d", line)) for line in head.splitlines()):
        return text
    names = list(dict.fromkeys(chain(*keys)))
    rows = (map(_pairs(line).get, names) for line in text.split("\n"))
    # The header takes a line, so a message counts one line too many.
    return "\n".join(["\t".join(names), *("\t".join(x or "" for x in row) for row in rows)])


def _pairs(line: str) -> dict[str, str]:
    pairs, position, line = {}, 0, line.strip()
    while (pair := PAIR.match(line, position)) and pair[1] not in pairs:
        pairs[pair[1]], position = pair[2], pair.end()
    return pairs if position == len(line) else {}


def sheet_of(text: str, expected: Expected) -> Sheet:
    """Raises ValueError if no row looks like a header."""
    rows = split_rows(text, expected)
    header = find_header(rows, expected)
    if header is None and any(row.numeric and "\t" in row.text for row in rows):
        rows = split(text, "\t")  # and not at the spaces in a preamble
    header = header or _likeliest_header(rows)
    if header is None:
        raise Absent(
            f"no header names the measured states; begin the log with one of {expected.listed}"
        )
    signals = [i for i, label in enumerate(header.cells) if find_signal(label, expected.names)]
    below = [row for row in rows if row.line > header.line]
    data = [row for row in below if not row.comment]
    # Where the first column holds numbers or nothing, a word in it is a key.
    last = next((row for row in reversed(data) if row.numeric or _is_stamped(row)), None)
    keyed = 0 not in signals and last is not None and _is_a_key_column(header, last, data)

    def is_property(row: Row) -> bool:
        if row.comment or (keyed and _has_key(row)):
            return True
        cells = row.cells[: max(signals, default=len(row.cells)) + 1]
        words = [cell for cell in cells if cell not in NO_UNIT and not cell.startswith("1/")]
        return bool(words) and not any(map(resembles_number, words)) and not _is_stamped(row)

    under = list(takewhile(is_property, below))
    properties = [*(row for row in rows if row.line < header.line), header, *under]
    body = [row for row in below[len(under) :] if not row.comment]
    while body and (_is_remark(body[-1], header) or (keyed and _has_key(body[-1]))):
        body.pop()
    labels = [_label(header, under, properties, column) for column in range(len(header.cells))]
    if any(
        is_timing(label, column, True) and column not in signals and split_unit(label)[0]
        for column, label in enumerate(labels)
    ):  # The times will show whether a row is missing.
        body = [row for row in body if not _is_remark(row, header)]
    return Sheet(header, labels, properties, body)


def _likeliest_header(rows: list[Row]) -> Row | None:
    """The first row that has a name above each number of the data."""
    data = [row for row in rows[:LINES_OF_HEAD] if row.numeric or _is_stamped(row)]
    if not data:
        return None
    above = [row for row in rows if row.line < data[0].line and not row.numeric]
    width = data[len(data) // 2].width
    fitting = [row for row in above if len(row.filled) >= width]
    if not fitting:
        return None
    # A blank line sets the table off from a preamble.
    lines = {row.line for row in rows}
    blank = next(line for line in range(fitting[-1].line, -1, -1) if line not in lines)
    fitting = [row for row in fitting if row.line > blank]
    named = (row for row in fitting if _is_axis(row.cells[0]) or is_timing(row.cells[0], 1, True))
    return next(chain(named, (row for row in fitting if row.width == width), fitting), None)


def _is_a_key_column(header: Row, last: Row, data: list[Row]) -> bool:
    if last.cells[0]:
        return True
    return _is_axis(header.cells[0]) or any(INCREMENT.fullmatch(_key(r.cells[0])) for r in data)


def _is_key(text: str) -> bool:
    return bool(KEY.fullmatch(text)) and not resembles_number(text) and not is_stamp(text)


def _has_key(row: Row) -> bool:
    """Words beside a time, in a row of numbers, make a faulty row and not a property."""
    first, others = row.cells[0], row.filled[1:]
    soiled = any(map(is_number, first.split())) and others and all(map(is_number, others))
    return _is_key(row.cells[0]) and not soiled


def _is_stamped(row: Row) -> bool:
    return not row.comment and row.like_data and is_stamp(row.cells[0])


def _is_remark(row: Row, header: Row) -> bool:
    """A line of words, such as a banner or EOF, or the header once more."""
    if row.cells == header.cells:
        return True
    return not row.like_data and len(row.filled) < header.width and _is_key(row.filled[0])


def _is_axis(label: str) -> bool:
    return bool(AXIS.fullmatch(_key(label)))


def _key(text: str) -> str:
    return re.sub(r"[^a-z0]", "", split_unit(text.rstrip(":= "))[0].lower())


def _label(header: Row, under: list[Row], properties: list[Row], column: int) -> str:
    """The name, with the unit from a property or from the row below the header."""
    label = header.cells[column]
    if split_unit(label)[1] and not re.search(r"\w\[\d+\]$", label):
        return label
    stated = [row for row in properties if row is not header and UNIT.fullmatch(_key(row.cells[0]))]
    if stated:
        unit = stated[-1].cell(column).text
        unit = "" if UNIT.fullmatch(_key(unit)) else unit.removeprefix(f"{label}:")
    else:
        unit = next((row.cell(column).text for row in _units_rows(header, under)), "")
    unit = unit[1:-1].strip() if unit[:1] + unit[-1:] in ("[]", "()") else unit
    return label if unit in NO_UNIT else f"{label} [{unit}]"


def _units_rows(header: Row, under: list[Row]) -> Iterator[Row]:
    if len(set(header.filled)) < len(header.filled) and header.cells[0] in header.cells[1:]:
        under = [row for row in under if row.cells[0] not in row.cells[1:]]  # keys and values
    for row in under:
        if FACTOR.fullmatch(key := _key(row.cells[0])) or OFFSET.fullmatch(key):
            continue
        if row.comment:
            row = row.split_at(header.delimiter)
            words = all(re.fullmatch(r"\S{0,8}", x) and not is_number(x) for x in row.cells)
            if row.width == header.width and words:
                yield row
        elif row.width > 1 or header.width == 1 or len(row.cells) >= header.width:
            yield row


def clocks_of(
    sheet: Sheet, columns: Sequence[Sequence[Cell]], signals: Sequence[int]
) -> tuple[list[TimeColumn], tuple[TimeColumn, ...]]:
    """The table's time columns, the best first, and each signal's own if there is one a channel."""
    others = [i for i in range(len(columns)) if i not in signals and _is_filled(columns[i])]
    names = [split_unit(label)[0] for label in sheet.labels]
    own = [_own_clock(sheet, columns, signal, others, names) for signal in signals]
    if all(own):
        clocks = tuple(clock for clock in own if clock)
        return [clocks[0]], clocks
    times = time_columns([(sheet.labels[i], columns[i]) for i in others], log=True)
    if times and not times[0].counter:
        if not times[0].unit and (unit := _time_unit(sheet)):
            times[0] = times[0]._replace(unit=unit)
        return times, ()
    for i in others:
        unit = split_unit(sheet.labels[i])[1]
        if (i == 0 or _is_axis(names[i])) and unit.lower() in SECONDS_IN:
            return [TimeColumn(columns[i], unit)], ()
    steady = _steady(sheet, signals[0])
    axis = 0 in others and _is_axis(names[0])
    if axis:
        gaps = np.diff(numbers_in(columns[0]))
        counts = steady is not None and bool((gaps % 1 == 0).all()) and 1 in gaps
        if not counts and (steady or _key(names[0]) != "x"):  # a bare x may be a position
            return [TimeColumn(columns[0], _time_unit(sheet))], ()
    if steady is None:
        return times, ()
    counter = times[0].cells if times else columns[0] if axis else None
    index = np.arange(len(columns[signals[0]])) if counter is None else numbers_in(counter)
    seconds = steady[0] + steady[1] * (index - index[0])
    seconds[np.abs(seconds) < 1e-6 * steady[1]] = 0  # the trigger, but for rounding
    at = columns[signals[0]]
    cells = Numbers(seconds, lambda row: at[row]._replace(text=f"{seconds[row]:.12g}", column=0))
    return [TimeColumn(cells, "s")], ()


def _is_filled(cells: Sequence[Cell]) -> bool:
    return any(cell.text for cell in cells[:LINES_OF_HEAD])


def _own_clock(
    sheet: Sheet,
    columns: Sequence[Sequence[Cell]],
    signal: int,
    others: list[int],
    names: list[str],
) -> TimeColumn | None:
    """The column to the left, if the header alternates between times and channels."""
    if signal % 2 == 0 or (left := signal - 1) not in others:
        return None
    heads = names[: sheet.header.width // 2 * 2 : 2]
    words = [re.split(r"[\W_\d]+", name) for name in heads]
    timed = all(any(is_timing(word, 1, True) for word in name) for name in words)
    if len(heads) < 2 or not (timed or len(set(heads)) == 1):
        return None
    unit = split_unit(sheet.labels[left])[1] or _time_unit(sheet)
    if not unit and (stated := _property(sheet, INCREMENT, signal)):
        unit = stated[1] if not timed else ""
    unit = unit or next((word for word in words[left // 2][1:] if word in SECONDS_IN), "")
    cells = columns[left]
    end = len(cells)
    while not cells[end - 1].text:  # a slower channel has fewer rows
        end -= 1
    return TimeColumn(cells[:end], unit)


def _time_unit(sheet: Sheet) -> str:
    rows = (row for row in sheet.properties if TIME_UNIT.fullmatch(_key(row.cells[0])))
    return next((row.filled[1] for row in rows if len(row.filled) > 1), "")


def _steady(sheet: Sheet, column: int) -> tuple[float, float] | None:
    """The first row's time and the increment (s), if the properties give them."""

    def in_seconds(stated: tuple[float, str]) -> float:
        unit = stated[1] or _time_unit(sheet) or "s"
        if unit.lower() not in SECONDS_IN:
            raise ValueError(f"the time is in {unit!r:.40}; give it in s, ms, us, ns, min or h")
        return stated[0] * SECONDS_IN[unit.lower()]

    start, increment, rate = (_property(sheet, key, column) for key in (START, INCREMENT, RATE))
    first = in_seconds(start) if start else 0.0
    if increment and increment[0] > 0:
        return first, in_seconds(increment)
    if rate and rate[0] > 0 and (unit := PER_SECOND.fullmatch(rate[1])):
        return first, 1 / (rate[0] * 1000 ** ["", "k", "M", "G"].index(unit[1]))
    return None


def _property(sheet: Sheet, key: re.Pattern[str], column: int) -> tuple[float, str] | None:
    """The number and unit that the last such key has, for the channel in `column`."""
    rows = sheet.properties
    for row, following in reversed([*zip(rows, [*rows[1:], rows[-1]], strict=True)]):
        if (parts := re.fullmatch(r"([^:=]+)[:=] *(.+)", row.text)) and row is not sheet.header:
            row = replace(row, cells=(parts[1].strip(), parts[2].strip(",;\t ")))
        for place, name in enumerate(row.cells):
            if not key.fullmatch(_key(name)):
                continue
            beside = [row.cell(column)] * (place < column) + [row.cell(place + 1)]
            for cell in [following.cell(place)] if row is sheet.header else beside:
                if (value := QUANTITY.fullmatch(cell.text)) and is_number(value[1]):
                    after = row.cell(cell.column + 1).text
                    unit = value[2] or split_unit(name)[1] or after * (after in SECONDS_IN)
                    return value_of(cell._replace(text=value[1])), unit
    return None
