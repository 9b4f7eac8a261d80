"""An input sequence saved as delimited text."""

import csv
import io

import numpy as np

from safectrl._core.arrays import Array
from safectrl._files.columns import Columns
from safectrl._files.dialect import split_rows
from safectrl._files.expected import Expected
from safectrl._files.header import find_header
from safectrl._files.named import named_columns
from safectrl._files.numerals import check_marks, value_of
from safectrl._files.rows import Row
from safectrl._files.size import within_size
from safectrl._files.times import check_order
from safectrl._files.unnamed import unnamed_columns
from safectrl._files.write import as_text


def read_table(text: str, expected: Expected) -> Array:
    """The inputs in `text`, as (horizon, inputs)."""
    if not text.strip():
        raise ValueError(f"the file is empty; write {expected.horizon} rows of {expected.listed}")
    text = within_size(text, expected)
    body, inputs, times = _as_written(text, expected) or _detected(text, expected)
    values = [[value_of(row.cell(column)) for column in inputs] for row in body]
    _check_length(body, expected.horizon)
    check_marks([row.cell(column) for row in body for column in times + inputs], body[0].delimiter)
    for column in times:
        check_order([row.cell(column) for row in body])
    return np.array(values, dtype=np.float64)


def _as_written(text: str, expected: Expected) -> Columns | None:
    """The layout of a file from `write_inputs`, whose names may pass for comments or numbers."""
    reader = csv.reader(io.StringIO(text, newline=""))
    try:
        if next(reader) != [as_text(name) for name in expected.names]:
            return None
        body = [Row(reader.line_num, ",".join(cells), tuple(cells), ",") for cells in reader]
    except csv.Error:
        return None
    plain = all(row.numeric and len(row.cells) == row.width == expected.width for row in body)
    return Columns(body, list(range(expected.width)), []) if plain else None


def _detected(text: str, expected: Expected) -> Columns:
    rows = split_rows(text, expected)
    header = find_header(rows, expected)
    return named_columns(rows, header, expected) if header else unnamed_columns(rows, expected)


def _check_length(body: list[Row], horizon: int) -> None:
    if len(body) != horizon:
        lines = f" (lines {body[0].line} to {body[-1].line})" if body else ""
        raise ValueError(
            f"{len(body)} row(s) of inputs{lines}, but the horizon is {horizon}; "
            "write exactly one row per step"
        )
