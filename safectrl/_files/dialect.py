"""Which delimiter a file uses."""

import re

from safectrl._files.expected import Expected
from safectrl._files.header import find_header, others
from safectrl._files.numerals import is_number, value_of
from safectrl._files.rows import DELIMITERS, Row, split
from safectrl._files.times import rises

DECLARATION = re.compile(r'\s*"?sep=([^\w\r\n"])"?[^\w\r\n]*(?=[\r\n])', re.IGNORECASE)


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
