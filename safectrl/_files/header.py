"""Which row is the header, and whether the lines above a table without one are harmless."""

import re
from statistics import mode

from safectrl._files.expected import Expected
from safectrl._files.labels import find_input, is_time, split_unit
from safectrl._files.rows import DELIMITERS, Row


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
