"""The layout of a text table: its delimiter, its header, and the columns below that."""

import io
import re
from dataclasses import replace
from itertools import islice, takewhile
from statistics import mode
from typing import NamedTuple

from safectrl._files.columns import (
    Absent,
    Expected,
    find_signal,
    is_sibling,
    is_time,
    split_unit,
    time_columns,
)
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
from safectrl._files.times import TimeColumn, counts_steps, is_stamp, rises
from safectrl._files.units import NO_UNIT, same_unit

DECLARATION = re.compile(r'\s*"?sep=([^\w\r\n"])"?[^\w\r\n]*(?=[\r\n])', re.IGNORECASE)

UNIT_WORD = re.compile(r"\S{0,8}")
HEADER_PREFIX = re.compile(r"(columns?|fields|header|format|variables)\s*[:=]\s*", re.IGNORECASE)
PROSE = re.compile(r"and|or|then|with|vs\.?|versus|und|et|.*[:,]|\W+", re.IGNORECASE)
SEVERAL_CELLS = re.compile(r"[-+\d.]+( +[-+\d.]+)+|.*[\t;|].*")
LINES_FOR_DELIMITER = 2000  # of a log, which may have hundreds of thousands


class Columns(NamedTuple):
    """The data rows, the column of each signal in the plant's order, and any time columns."""

    body: list[Row]
    signals: list[int]
    times: list[TimeColumn]


def find_header(rows: list[Row], expected: Expected) -> Row | None:
    """The row that names the most inputs; the last of them, if titles name as many."""
    data = [row for row in rows if row.like_data]
    # A last column of notes may be empty in most rows.
    widths = {
        mode([row.width for row in data] or [0]),
        mode([len(row.cells) for row in data] or [0]),
    }
    header, best, settled = None, (1, False), False
    for row in rows:
        if settled and row.like_data:
            break
        if (
            row.numeric
            and not (expected.log and row.width == 1 and widths != {1})
            and sorted(row.filled) != sorted(expected.names)
        ):
            break
        for reading in _readings(row, widths, expected):
            rank = (_count_signals(reading, expected), not row.comment)
            if rank > best or (rank == best and not (header and header.line == row.line)):
                header, best = reading, rank
                # "# Columns: u1 u2" may be one of several titles above the header itself.
                settled = rank[0] == expected.width and reading.text == row.text
    return header


def others(header: Row, expected: Expected) -> list[str]:
    """The labels that are neither an input nor the time."""
    return [
        label
        for column, label in enumerate(header.cells)
        if label and not find_signal(label, expected.names) and not is_time(label, column)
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
    words = (find_signal(word, expected.names) for word in re.findall(r"\w+", row.text))
    order = list(dict.fromkeys(found[0] for found in words if found))
    if len(order) > 1 and order != sorted(order):
        raise row.fault(
            f"{row.text!r:.60} lists the inputs in another order than {expected.listed}; "
            "add a header row with just the column names"
        )


def _readings(row: Row, widths: set[int], expected: Expected) -> list[Row]:
    """The ways to split `row` into labels: numpy.savetxt's header has its own delimiter."""
    own = [] if row.comment else [row]
    if row.comment and (prefix := HEADER_PREFIX.match(row.text)):
        row = replace(row, text=row.text[prefix.end() :])
    if own and len(row.filled) > 1:
        return own
    return own + [
        split
        for split in map(row.split_at, (row.delimiter, *DELIMITERS))
        if (split.width in widths or not others(split, expected))
        and not (split.delimiter == " " and ", " in row.text)  # where spaces only pad
    ]


def _count_signals(row: Row, expected: Expected) -> int:
    matches = (find_signal(label, expected.names) for label in row.cells)
    return len({match[0] for match in matches if match and match[0] < expected.width})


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
    lines = io.StringIO(text, newline="")
    head = "".join(islice(lines, LINES_FOR_DELIMITER)) if expected.log else text
    best = max(DELIMITERS, key=lambda delimiter: _fit(split(head, delimiter), expected))
    if expected.width == 1 and best == ",":
        return _columns_or_decimals(split(text, ","), split(text, "\t"), expected)
    return split(text, best)


def _fit(rows: list[Row], expected: Expected) -> tuple[bool, int, int, bool]:
    """A header that splits into names counts most, then many numbers, then few other cells.

    In a tie, as between `a 0,5` split at the space or the comma, a comment of spaced names decides.
    """
    cells = [cell for row in rows if row.like_data for cell in row.filled]
    numbers = sum(map(is_number, cells))
    header = find_header(rows, expected)
    named = header is not None and header in rows and header.delimiter != " "
    if named and header and header.comment:
        named = _heads_numbers(header, rows, expected)
    sure = (named or _after_stamps(rows, expected)) and numbers > 0
    spaced = header is not None and header.comment and header.delimiter == " "
    return sure, numbers, numbers - len(cells), header in rows and (spaced or not cells)


def _after_stamps(rows: list[Row], expected: Expected) -> bool:
    """Whether each row is a time and the signals, and the time has spaces, as 4 Mar 2025 has."""
    return all(
        row.width == expected.width + 1 and " " in row.cells[0] and is_stamp(row.cells[0])
        for row in rows
        if row.like_data
    )


def _heads_numbers(comment: Row, rows: list[Row], expected: Expected) -> bool:
    """Whether a comment, whose delimiter may not be the data's, has numbers below its names."""
    found = {i: find_signal(label, expected.names) for i, label in enumerate(comment.cells)}
    columns = [i for i, match in found.items() if match and match[0] not in expected.sparse]
    data = [row for row in rows if row.like_data]
    return comment.width > 1 and all(
        comment.width in (row.width, len(row.cells))
        and all(is_number(row.cell(i).text) for i in columns)
        and not any(map(SEVERAL_CELLS.fullmatch, row.cells))
        for row in data
    )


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
    inputs = signal_columns(header, expected)
    _check_title_units([row for row in rows if row.line < header.line], expected)
    below = [row for row in rows if row.line > header.line]
    units = _units_row(below, header, inputs, expected)
    body = [row for row in below[bool(units) :] if not row.comment]
    check_other_labels(header, body, expected)
    check_alignment(body, header, {inputs[index] for index in expected.sparse})
    labelled = [
        (_with_unit(label, units.cell(column).text if units else ""), _cells(body, column))
        for column, label in enumerate(header.cells)
        if column not in inputs
    ]
    return Columns(body, inputs, time_columns(labelled, expected.log))


def _with_unit(label: str, unit: str) -> str:
    unit = split_unit(unit)[1] or unit
    return label if unit in NO_UNIT or split_unit(label)[1] else f"{label} [{unit}]"


def _cells(body: list[Row], column: int) -> list[Cell]:
    return [row.cell(column) for row in body]


def signal_columns(header: Row, expected: Expected) -> list[int]:
    columns: dict[int, int] = {}
    for column, label in enumerate(header.cells):
        if not (match := find_signal(label, expected.names)):
            continue
        index, unit = match
        if index in columns:
            raise header.cell(column).fault(
                f"{label!r} repeats column {columns[index] + 1}; keep one column for each name"
            )
        _check_unit(Cell(unit, header.line, column), index, expected)
        columns[index] = column
    if missing := expected.missing(columns):
        remedy = expected.remedy(columns, header.cells)
        raise Absent(header.fault(f"no column {missing} in {header.text!r:.60}; {remedy}"), columns)
    return [columns[index] for index in sorted(columns)]


def check_other_labels(header: Row, body: list[Row], expected: Expected) -> None:
    labels = others(header, expected)
    for label in labels:
        # In a log, x3 beside x1 and x2 is a state that is not among the measured ones.
        if not expected.log and is_sibling(label, expected.names):
            raise header.cell(header.cells.index(label)).fault(
                f"{label!r} looks like an input, but the plant has only {expected.listed}; "
                "delete or rename the column"
            )
    spaced = header.delimiter == " " and header.width <= expected.width + 1
    # Taken for a label, the sign of a comment would shift every name by one column.
    shifted = header.delimiter == " " and header.cells[0] == "%"
    shifted &= all(row.width < header.width for row in body)
    if shifted or (labels and spaced and _may_be_title(header, body, expected)):
        raise header.fault(
            f"{header.text!r:.60} may be a title or a header; "
            f"use a header of only {expected.listed} and the time, or separate columns with commas"
        )


def _may_be_title(header: Row, body: list[Row], expected: Expected) -> bool:
    """`u1 and u2` or `u1 u2 values` would fit the columns time, u1, u2, and read the time as u1."""
    if not body or any(row.width != header.width for row in body):
        return True
    if body[0].delimiter != " " and not all(row.numeric for row in body):
        return True
    if any(map(PROSE.fullmatch, others(header, expected))):
        return True
    first = _cells(body, 0)
    counts = all(is_number(cell.text) for cell in first) and counts_steps([*map(value_of, first)])
    return counts and bool(find_signal(header.cells[0], expected.names))


def _check_title_units(titles: list[Row], expected: Expected) -> None:
    for row in titles:
        for column, label in enumerate(row.cells):
            if match := find_signal(label, expected.names):
                index, unit = match
                _check_unit(Cell(unit, row.line, column), index, expected)


def _units_row(rows: list[Row], header: Row, inputs: list[int], expected: Expected) -> Row | None:
    """The first of the rows below the header, if it holds units, which must be the plant's."""
    if not rows:
        return None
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
        return None
    for index, cell in enumerate(cells):
        _check_unit(cell._replace(text=split_unit(cell.text)[1] or cell.text), index, expected)
    return first


def _are_units(texts: list[str], spare_row: bool, expected: Expected) -> bool:
    """Unfamiliar words pass for units only if the table is complete without them."""
    unfamiliar = [t for t in texts if t not in expected.units and not BRACKETED.fullmatch(t)]
    if any(map(resembles_number, unfamiliar)) or all(map(is_number, texts)):
        return False
    return spare_row or (any(texts) and not unfamiliar)


def _check_unit(cell: Cell, index: int, expected: Expected) -> None:
    if (
        cell.text
        and expected.units
        and not expected.log
        and not same_unit(cell.text, expected.units[index])
    ):
        unit = repr(expected.units[index]) if expected.units[index] else "no unit"
        raise cell.fault(
            f"{expected.names[index]!r} is in {cell.text!r:.40} but the plant takes {unit}; "
            "convert the values and correct the unit"
        )


def check_alignment(body: list[Row], header: Row, sparse: set[int]) -> None:
    """Refuse a row with a cell too many or too few, which shifts its neighbours."""
    for row in body:
        for cell in map(row.cell, range(1, row.width)):
            if cell.text and not header.cell(cell.column).text:
                raise cell.fault(
                    f"{cell.text!r:.40} has no name in the header on line {header.line}; name or "
                    "delete the column, and check for thousands separators and decimal commas"
                )
    # Only a note or a `sparse` column at the end of a row may be left out.
    numeric = {i for row in body for i, text in enumerate(row.cells) if is_number(text)}
    needed = max(numeric - sparse, default=-1) + 1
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
            return _after_time(body, columns)
    if len(columns) == expected.width + 1 and all(is_stamp(row.cell(margin).text) for row in body):
        _check_cells(body, columns[1:])
        return _after_time(body, columns)
    _check_cells(body, columns)
    if len(columns) == expected.width:
        return Columns(body, columns, [])
    _check_width(body, len(columns), expected)
    _check_time_column(body, columns[0], expected)
    return _after_time(body, columns)


def _after_time(body: list[Row], columns: list[int]) -> Columns:
    return Columns(body, columns[1:], [TimeColumn(_cells(body, columns[0]))])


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
                f"check the order of the rows, or add a header that names {expected.listed}"
            )
        )
    starts = [row.delimiter.join(row.filled[:2]) for row in body]
    if all(map(is_grouped, starts)):
        raise body[0].fault(
            f"{starts[0]!r} may be a step and a value, or one number with a thousands separator; "
            "add a header or remove the separators"
        )
