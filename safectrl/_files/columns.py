"""Which column of a text table holds which signal."""

import re
import unicodedata
from dataclasses import dataclass
from itertools import takewhile
from statistics import mode
from typing import NamedTuple

from safectrl._files.text import (
    BRACKETED,
    DELIMITERS,
    Cell,
    Row,
    is_grouped,
    is_number,
    resembles_number,
    split,
    value_of,
)
from safectrl._files.times import counts_steps, rises
from safectrl._files.write import as_text

WITH_UNIT = re.compile(r"(.*?)\s*(?:\[([^\[]*)\]|\(([^(]*)\))", re.DOTALL)
TIME = re.compile(
    r"(t|time|zeit|temps)(s|ms|sec)?|k|(time)?step|index|idx|sample|seconds|timestamp|unnamed:0"
)
NO_UNIT = ("", "-", "1")

DECLARATION = re.compile(r'\s*"?sep=([^\w\r\n"])"?[^\w\r\n]*(?=[\r\n])', re.IGNORECASE)

UNIT_WORD = re.compile(r"\S{0,8}")


@dataclass(frozen=True)
class Expected:
    """`horizon` steps of the inputs `names`; `units` is empty if they are unknown."""

    names: tuple[str, ...]
    horizon: int
    units: tuple[str, ...]

    @property
    def width(self) -> int:
        return len(self.names)

    @property
    def listed(self) -> str:
        """The names as a message quotes them."""
        return ", ".join(map(repr, self.names))


class Columns(NamedTuple):
    """The data rows, the column of each input in the plant's order, and any time columns."""

    body: list[Row]
    inputs: list[int]
    times: list[int]


def find_input(label: str, names: tuple[str, ...]) -> tuple[int, str] | None:
    """The index of the input that `label` names and the unit it gives, which may be ""."""
    # The whole label goes first, since a name such as u[0] only seems to have a unit.
    for text, unit in ((label, ""), split_unit(label)):
        found = [i for i, name in enumerate(names) if text in (name, as_text(name))]
        # A column t is the time even if an input is called T.
        if not found and text not in ("", "t", "k"):
            found = [i for i, name in enumerate(names) if _key(text) == _key(name)]
        if len(found) == 1:
            return found[0], unit
    return None


def is_time(label: str, column: int) -> bool:
    """Whether a column that is no input counts time or steps; pandas leaves its index unnamed."""
    name, _ = split_unit(label)
    # Past the first column, T is more likely a temperature and K a gain.
    if name in ("", "T", "K"):
        return column == 0
    return bool(TIME.fullmatch(_key(name)))


def is_sibling(label: str, names: tuple[str, ...]) -> bool:
    """Whether `label` differs from an input's name only in its number, as u3 does from u2."""
    stem = _stem(split_unit(label)[0])
    return "#" in stem and stem in map(_stem, names)


def split_unit(label: str) -> tuple[str, str]:
    """The name and unit in `force [N]` or `force (N)`; the unit is "" if there is none."""
    match = WITH_UNIT.fullmatch(label)
    return (match[1], (match[2] or match[3] or "").strip()) if match else (label, "")


def same_unit(first: str, second: str) -> bool:
    """Whether two spellings agree. Case counts, because mN is not MN."""
    return _unit_key(first) == _unit_key(second)


def _key(name: str) -> str:
    return re.sub(r"[\s_]", "", unicodedata.normalize("NFKC", name).casefold()).lstrip("'")


def _stem(name: str) -> str:
    return re.sub(r"\d+", "#", _key(name))


def _unit_key(unit: str) -> str:
    key = re.sub(r"[\s*^.\u00b7\u22c5]", "", unicodedata.normalize("NFKC", unit))
    return "" if key in NO_UNIT else key.replace("\N{MINUS SIGN}", "-")


def find_header(rows: list[Row], expected: Expected) -> Row | None:
    """The row that names the most inputs; the last of them, if titles name as many."""
    width = mode([row.width for row in rows if row.like_data] or [0])
    header, best = None, (1, False)
    for row in rows:
        if header and best[0] == expected.width and row.like_data:
            break
        if row.numeric and sorted(row.filled) != sorted(expected.names):
            break
        for reading in _readings(row, width, expected):
            rank = (_count_inputs(reading, expected), not row.comment)
            if rank > best or (rank == best and not (header and header.line == row.line)):
                header, best = reading, rank
    return header


def others(header: Row, expected: Expected) -> list[str]:
    """The labels that are neither an input nor the time."""
    return [
        label
        for column, label in enumerate(header.cells)
        if label and not find_input(label, expected.names) and not is_time(label, column)
    ]


def check_title(row: Row, width: int, expected: Expected) -> None:
    """Refuse a line above `width` unnamed columns if it may be there to name them."""
    if _may_be_header(row, width, expected):
        remedy = (
            "delete the line" if row.comment else "put a header below the line if it is a title"
        )
        raise row.fault(
            f"{row.text!r:.60} names none of the inputs; "
            f"name the columns {expected.listed}, or {remedy}"
        )
    words = (find_input(word, expected.names) for word in re.findall(r"\w+", row.text))
    order = list(dict.fromkeys(found[0] for found in words if found))
    if len(order) > 1 and order != sorted(order):
        raise row.fault(
            f"{row.text!r:.60} lists the inputs in another order than {expected.listed}; "
            "add a header row with just the column names"
        )


def _readings(row: Row, width: int, expected: Expected) -> list[Row]:
    """The ways to split `row` into labels: numpy.savetxt's header has its own delimiter."""
    own = [] if row.comment else [row]
    if own and len(row.filled) > 1:
        return own
    splits = map(row.split_at, (row.delimiter, *DELIMITERS))
    return own + [split for split in splits if split.width == width or not others(split, expected)]


def _count_inputs(row: Row, expected: Expected) -> int:
    matches = (find_input(label, expected.names) for label in row.cells)
    return len({match[0] for match in matches if match})


def _may_be_header(row: Row, width: int, expected: Expected) -> bool:
    if not row.comment and (width == 1 or len(row.filled) > 1):
        return True
    if width == 1:
        return bool(re.fullmatch(r"\w+", split_unit(row.text)[0]))
    # Spaces separate the words of any remark, so they count only if they separate the data too.
    delimiters = {row.delimiter, *DELIMITERS[:-1]}
    widths = {row.split_at(delimiter).width for delimiter in delimiters} - {1}
    return width in widths or expected.width in widths


def split_rows(text: str, expected: Expected) -> list[Row]:
    """The rows of `text`, split at the delimiter that it declares or that fits best."""
    if declared := DECLARATION.match(text):
        # The line breaks stay, so that line numbers are those of the file.
        return split(re.sub(r"[^\r\n]", "", declared[0]) + text[declared.end() :], declared[1])
    readings = {delimiter: split(text, delimiter) for delimiter in DELIMITERS}
    best = max(readings.values(), key=lambda rows: _fit(rows, expected))
    if expected.width == 1 and best is readings[","]:
        return _columns_or_decimals(best, readings["\t"], expected)
    return best


def _fit(rows: list[Row], expected: Expected) -> tuple[bool, int, int]:
    """A header that splits into names counts most, then many numbers, then few other cells."""
    cells = [cell for row in rows if row.like_data for cell in row.filled]
    numbers = sum(map(is_number, cells))
    header = find_header(rows, expected)
    named = header is not None and header in rows and not header.comment and header.delimiter != " "
    return named and numbers > 0, numbers, numbers - len(cells)


def _columns_or_decimals(columns: list[Row], whole: list[Row], expected: Expected) -> list[Row]:
    """Decide whether `0,5` is step 0 with the value 5, or one half."""
    data = [row for row in columns if row.like_data]
    pairs = [row for row in data if row.width > 1]
    if not pairs or not all(is_number(row.text) for row in pairs):
        return columns
    header = find_header(columns, expected)
    if header and header.width > 1:
        if not others(header, expected):
            return columns
    elif header or pairs != data or not rises([value_of(row.cell(0)) for row in pairs]):
        return whole
    name = expected.names[0]
    raise pairs[0].fault(
        f"{pairs[0].text!r} may be two columns or one number with a decimal comma; "
        f"use the header {'step,' + name!r} or {name!r}, or write decimal points"
    )


def named_columns(rows: list[Row], header: Row, expected: Expected) -> Columns:
    """Match columns by name. Lines above the header are titles."""
    inputs = _input_columns(header, expected)
    _check_other_labels(header, expected)
    _check_title_units([row for row in rows if row.line < header.line], expected)
    below = _without_units(
        [row for row in rows if row.line > header.line], header, inputs, expected
    )
    body = [row for row in below if not row.comment]
    _check_alignment(body, header)
    times = [
        column
        for column, label in enumerate(header.cells)
        if column not in inputs
        and is_time(label, column)
        and any(row.cell(column).text for row in body)
    ]
    return Columns(body, inputs, times)


def _input_columns(header: Row, expected: Expected) -> list[int]:
    columns: dict[int, int] = {}
    for column, label in enumerate(header.cells):
        if not (match := find_input(label, expected.names)):
            continue
        index, unit = match
        if index in columns:
            raise header.cell(column).fault(
                f"{label!r} repeats column {columns[index] + 1}; keep one column for each input"
            )
        _check_unit(Cell(unit, header.line, column), index, expected)
        columns[index] = column
    if missing := [name for index, name in enumerate(expected.names) if index not in columns]:
        raise header.fault(
            f"no column {missing[0]!r} in {header.text!r:.60}; name the columns {expected.listed}"
        )
    return [columns[index] for index in range(expected.width)]


def _check_other_labels(header: Row, expected: Expected) -> None:
    labels = others(header, expected)
    for label in labels:
        if is_sibling(label, expected.names):
            raise header.cell(header.cells.index(label)).fault(
                f"{label!r} looks like an input, but the plant has only {expected.listed}; "
                "delete or rename the column"
            )
    # "u1 and u2" would fit the three columns time, u1 and u2, and read the time as u1.
    if labels and header.delimiter == " " and header.width <= expected.width + 1:
        raise header.fault(
            f"{header.text!r:.60} may be a title or a header; "
            f"use a header of only {expected.listed} and the time, or separate columns with commas"
        )


def _check_title_units(titles: list[Row], expected: Expected) -> None:
    for row in titles:
        for column, label in enumerate(row.cells):
            if match := find_input(label, expected.names):
                index, unit = match
                _check_unit(Cell(unit, row.line, column), index, expected)


def _without_units(
    rows: list[Row], header: Row, inputs: list[int], expected: Expected
) -> list[Row]:
    """The rows below the header, less a row of units, which must be the plant's."""
    if not rows:
        return rows
    first = rows[0].split_at(header.delimiter) if rows[0].comment else rows[0]
    cells = [first.cell(column) for column in inputs]
    if first.comment:
        are_units = first.width == header.width and all(map(UNIT_WORD.fullmatch, first.cells))
        are_units &= not any(map(is_number, first.cells))
    else:
        spare = sum(not row.comment for row in rows) > expected.horizon
        are_units = _are_units([cell.text for cell in cells], spare, expected)
        are_units &= not any(is_number(text) and text != "1" for text in first.cells)
    if not are_units:
        return rows
    for index, cell in enumerate(cells):
        _check_unit(cell._replace(text=split_unit(cell.text)[1] or cell.text), index, expected)
    return rows[1:]


def _are_units(texts: list[str], spare_row: bool, expected: Expected) -> bool:
    """Unfamiliar words pass for units only if the table is complete without them."""
    unfamiliar = [t for t in texts if t not in expected.units and not BRACKETED.fullmatch(t)]
    if any(map(resembles_number, unfamiliar)) or all(map(is_number, texts)):
        return False
    return spare_row or (any(texts) and not unfamiliar)


def _check_unit(cell: Cell, index: int, expected: Expected) -> None:
    if cell.text and expected.units and not same_unit(cell.text, expected.units[index]):
        unit = repr(expected.units[index]) if expected.units[index] else "no unit"
        raise cell.fault(
            f"{expected.names[index]!r} is in {cell.text!r:.40} but the plant takes {unit}; "
            "convert the values and correct the unit"
        )


def _check_alignment(body: list[Row], header: Row) -> None:
    """Refuse a row with a cell too many or too few, which shifts its neighbours."""
    for row in body:
        for cell in map(row.cell, range(1, row.width)):
            if cell.text and not header.cell(cell.column).text:
                raise cell.fault(
                    f"{cell.text!r:.40} has no name in the header on line {header.line}; name or "
                    "delete the column, and check for thousands separators and decimal commas"
                )
    # Only a note at the end of a row may be left out.
    needed = max(
        (i + 1 for row in body for i, text in enumerate(row.cells) if is_number(text)), default=0
    )
    for row in body:
        if len(row.cells) < needed:
            raise row.fault(
                f"{row.text!r:.60} fills {len(row.cells)} of {needed} columns; "
                "complete the row or delete it"
            )


def unnamed_columns(rows: list[Row], expected: Expected) -> Columns:
    """One column for each input, after an optional column of evenly spaced times."""
    titles = list(takewhile(lambda row: not row.like_data, rows))
    body = [row for row in rows[len(titles) :] if not row.comment]
    if not body:
        raise ValueError(f"holds no numbers; write {expected.horizon} rows of {expected.listed}")
    margin = min(row.cells.index(row.filled[0]) for row in body)
    columns = list(range(margin, mode(row.width for row in reversed(body))))
    for title in titles:
        check_title(title, len(columns), expected)
    if _has_pandas_header(body, columns, expected):
        body = body[1:]
        if len(columns) > expected.width:
            return Columns(body, columns[1:], columns[:1])
    _check_cells(body, columns)
    if len(columns) == expected.width:
        return Columns(body, columns, [])
    _check_width(body, len(columns), expected)
    _check_time_column(body, columns[0], expected)
    return Columns(body, columns[1:], columns[:1])


def _has_pandas_header(body: list[Row], columns: list[int], expected: Expected) -> bool:
    """Whether the first row is the labels 0, 1, ... that pandas gives unnamed columns."""
    first, labels = body[0], [str(index) for index in range(expected.width)]
    texts = [first.cell(column).text for column in columns]
    if first.filled != labels or texts not in (labels, ["", *labels]):
        return False
    if texts != labels:
        return True
    # pandas writes every float with a decimal mark. A lone 0 is too common a value to tell.
    floats = not any(text.lstrip("-").isdigit() for row in body[1:] for text in row.filled)
    likely = floats and expected.width > 1 and len(body) > 1
    spare = len(body) == expected.horizon + 1
    if likely == spare or len(body) not in (expected.horizon, expected.horizon + 1):
        return likely
    raise first.fault(
        f"{first.text!r} may be pandas' column labels or the first step; "
        f"use the header {expected.listed} above exactly {expected.horizon} rows"
    )


def _check_cells(body: list[Row], columns: list[int]) -> None:
    for row in body:
        if row.width > columns[-1] + 1:
            raise row.fault(
                f"{row.text!r:.60} has more columns than the {len(columns)} of other rows; delete "
                "the extra cells, and check for thousands separators and decimal commas"
            )
        for column in columns:
            value_of(row.cell(column))


def _check_width(body: list[Row], width: int, expected: Expected) -> None:
    if (len(body), width) == (expected.width, expected.horizon):
        raise body[0].fault("the table is transposed; write a row per step and a column per input")
    if width != expected.width + 1:
        raise body[0].fault(
            f"{width} column(s) for {expected.width} input(s); write one column for each of "
            f"{expected.listed}, or add a header that names them"
        )


def _check_time_column(body: list[Row], column: int, expected: Expected) -> None:
    if not counts_steps([value_of(row.cell(column)) for row in body]):
        raise (
            body[0]
            .cell(column)
            .fault(
                "there is one column too many, and the first is not an evenly increasing time; "
                f"put the rows in order, or add a header that names {expected.listed}"
            )
        )
    starts = [row.delimiter.join(row.filled[:2]) for row in body]
    if all(map(is_grouped, starts)):
        raise body[0].fault(
            f"{starts[0]!r} may be a step and a value, or one number with a thousands separator; "
            "add a header or remove the separators"
        )
