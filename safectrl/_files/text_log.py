"""A log in text as a table of its channels. The middle of a long one is read by NumPy."""

import re
import shlex
from collections.abc import Sequence
from functools import cache
from itertools import chain

import numpy as np

from safectrl._core.arrays import Array
from safectrl._files.columns import Absent, Expected, Table
from safectrl._files.layout import check_alignment, check_other_labels, signal_columns
from safectrl._files.loggers import LINES_OF_HEAD, Sheet, clocks_of, sheet_of, tabulated
from safectrl._files.numbers import Numbers, numbers_in
from safectrl._files.text import Cell, Row, check_marks, is_number

MAX_LINES = 5_000_000
MAX_IRREGULAR = 1_000_000  # lines that are read one by one
LINES_OF_TAIL = 50  # which may hold a footer, or a row that is cut off
ROWS_OF_STYLE = 20  # before the last, which show how its numbers should be written
FRACTION = re.compile(r"[.,](\d*)")


def read_text_log(text: str, expected: Expected) -> Table:
    if not text.strip():
        rows = "rows" if expected.old else f"{expected.horizon} rows"
        raise Absent(f"the file is empty; write {rows} of {expected.listed}")
    text = tabulated(text)
    lines = (text if "\n" in text else text.replace("\r", "\n")).split("\n", MAX_LINES)
    if len(lines) > MAX_LINES:
        raise ValueError(f"more than {MAX_LINES:,} lines; sample the log less often")
    end = len(lines)
    while end > 1 and not lines[end - 1].strip("\r\t;,| "):  # a spreadsheet may write a million
        end -= 1
    ended = end < len(lines) or text.endswith("\r")
    del lines[end:]
    if len(lines) > 2 * LINES_OF_HEAD and (table := _long(lines, ended, expected)):
        return table
    if len(lines) > MAX_IRREGULAR + LINES_OF_HEAD:
        raise ValueError(
            f"{len(lines):,} lines, and not all are rows of numbers alike; delete the remarks and "
            "the broken rows, or sample the log less often"
        )
    sheet, signals, cut = _checked("\n".join(lines), ended, expected)
    columns = [[row.cell(i) for row in sheet.body] for i in range(len(sheet.labels))]
    return _table(sheet, columns, signals, cut, expected)


def _checked(text: str, ended: bool, expected: Expected) -> tuple[Sheet, list[int], int]:
    """The sheet, each signal's column, and the line of a last row that was cut off, or 0."""
    sheet = sheet_of(text, expected)
    signals, cut = signal_columns(sheet.header, expected), 0
    if not ended and len(sheet.body) > 1 and sheet.body[-1].line > text.count("\n"):
        cut = sheet.body.pop().line if _is_cut(sheet.body, signals, expected) else 0
    if not sheet.body:
        raise ValueError("there are no rows below the header; log at least the start")
    _check_unscaled(sheet, expected)
    check_other_labels(sheet.header, sheet.body, expected)
    check_alignment(sheet.body, sheet.header, {signals[index] for index in expected.sparse})
    return sheet, signals, cut


def _check_unscaled(sheet: Sheet, expected: Expected) -> None:
    for index, scaling in sheet.scalings(expected).items():
        name, channel = expected.sensors[index], expected.names[index]
        raise ValueError(
            f"the log states {scaling} for {channel!r}, but not whether its numbers include them; "
            f"give --column {shlex.quote(f'{name}={channel}*GAIN+OFFSET')} with what turns the "
            "numbers as written into the plant's unit"
        )


def _is_cut(body: list[Row], signals: list[int], expected: Expected) -> bool:
    """Whether a last row with no line end has fewer cells or digits than the rows before it."""
    last, earlier = body[-1], body[-1 - ROWS_OF_STYLE : -1]
    if len(last.cells) < min(len(row.cells) for row in earlier) and last.width < earlier[-1].width:
        return True
    text, above = last.cells[-1], [row.cell(len(last.cells) - 1).text for row in earlier]
    if not all(map(is_number, above)):
        return False
    if not is_number(text):
        return bool(text) or len(last.cells) - 1 in signals[: expected.width]
    exponents = [len(x.lower().partition("e")[2]) for x in above]
    if len(text.lower().partition("e")[2]) < min(exponents):
        return True
    *digits, own = (len(m[1]) if (m := FRACTION.search(x)) else 0 for x in (*above, text))
    if len(set(digits)) == 1:  # A logger writes every number alike; a person may not.
        return own < digits[0] and (len(digits) > 3 or digits[0] > 3)
    return 2 * own < min(digits[-3:]) and min(digits[-3:]) > 3


def _table(
    sheet: Sheet,
    columns: Sequence[Sequence[Cell]],
    signals: list[int],
    cut: int,
    expected: Expected,
) -> Table:
    times, clocks = clocks_of(sheet, columns, signals)
    used = {*signals, *(time.cells[0].column for time in chain(times, clocks))}
    cells = [row.cell(column) for column in sorted(used) for row in sheet.body]
    check_marks(cells, sheet.body[0].delimiter, decimals=_has_decimals(sheet))
    unit_in = {column: unit for column, _, unit in sheet.signals(expected)}
    found = [columns[column] for column in signals]
    if clocks:
        found = [cells[: len(clock.cells)] for cells, clock in zip(found, clocks, strict=True)]
    return Table(found, times, tuple(unit_in[column] for column in signals), clocks, cut)


def _has_decimals(sheet: Sheet) -> bool:
    """Whether a property says which mark is the decimal one."""
    return any(row.cells[0].lower().startswith("decimal") for row in sheet.properties)


def _long(lines: list[str], ended: bool, expected: Expected) -> Table | None:
    """The table, if every line between the head and the tail is a row like the head's last."""
    middle = lines[LINES_OF_HEAD:-LINES_OF_TAIL]
    ends = "\n".join([*lines[:LINES_OF_HEAD], *lines[-LINES_OF_TAIL:]])
    try:
        sheet, signals, cut = _checked(ends, ended, expected)
    except ValueError as fault:
        fault.args = (_renumbered(str(fault), len(middle)),)
        raise
    head = [row for row in sheet.body if row.line <= LINES_OF_HEAD]
    tail = [
        Row(row.line + len(middle), row.text, row.cells, row.delimiter)
        for row in sheet.body[len(head) :]
    ]
    if not head or not tail or (values := _parsed(middle, head[-1])) is None:
        return None

    @cache
    def row_at(index: int) -> Row:
        if 0 <= (inner := index - len(head)) < len(middle):
            row = Row(LINES_OF_HEAD + inner + 1, middle[inner].strip("\r"), (), head[-1].delimiter)
            return row.split_at(row.delimiter)
        return head[index] if inner < 0 else tail[inner - len(middle)]

    def column(i: int) -> Sequence[Cell]:
        first, last = (numbers_in([row.cell(i) for row in rows]) for rows in (head, tail))
        inner = values.get(i, np.full(len(middle), np.nan))
        return Numbers(np.concatenate([first, inner, last]), lambda index: row_at(index).cell(i))

    if not set(signals) <= set(values):
        return None
    columns = [column(i) for i in range(len(sheet.labels))]
    return _table(sheet, columns, signals, cut and cut + len(middle), expected)


def _renumbered(message: str, skipped: int) -> str:
    def line(match: re.Match[str]) -> str:
        return f"line {int(match[1]) + skipped * (int(match[1]) > LINES_OF_HEAD)}"

    return re.sub(r"^line (\d+)", line, message)


def _parsed(lines: list[str], like: Row) -> dict[int, Array] | None:
    """Each column in which `like` has a number, if all lines have as many cells as it."""
    numeric = [i for i, text in enumerate(like.cells) if is_number(text)]
    fields = [(str(i), "f8" if i in numeric else "U1") for i in range(len(like.cells))]
    if like.delimiter != "," and "," in "".join(like.cells[i] for i in numeric):
        if any("." in like.cells[i] for i in numeric):
            return None
        # A point would separate thousands, and must not pass for the decimal mark.
        lines = "\n".join(lines).replace(".", "?").replace(",", ".").split("\n")
    delimiter = None if like.delimiter == " " else like.delimiter
    try:
        table = np.loadtxt(lines, fields, None, delimiter, quotechar='"', ndmin=1)
    except ValueError:
        return None
    return {i: table[str(i)] for i in numeric} if len(table) == len(lines) else None
