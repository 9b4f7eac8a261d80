"""Refuses text that is far too long to be the expected inputs, before it is split into cells."""

import re
from itertools import islice

from safectrl._files.expected import Expected

SPARE_LINES = 20_000  # for titles, comments and blank lines
LINES_PER_STEP = 4
SPARE_CELLS = 300_000  # for the other columns of a log
CELLS_PER_VALUE = 20
SEPARATOR = re.compile(r"[\t;,|] *| +")
LINE_END = re.compile(r"[\r\n]")


def within_size(text: str, expected: Expected) -> str:
    """`text` without the empty rows at its end, of which a spreadsheet may write a million."""
    if end := LINE_END.search(text, len(text.rstrip("\r\n\t;,| "))):
        text = text[: end.end()]
    lines = max(text.count("\n"), text.count("\r"))
    if lines > SPARE_LINES + LINES_PER_STEP * expected.horizon:
        raise ValueError(
            f"{lines:,} lines, but the horizon is {expected.horizon}; "
            "write exactly one row per step"
        )
    most = SPARE_CELLS + CELLS_PER_VALUE * expected.horizon * expected.width
    if next(islice(SEPARATOR.finditer(text), most, None), None):
        raise ValueError(
            f"more than {most:,} cells; write only {expected.horizon} rows of {expected.listed}"
        )
    return text
