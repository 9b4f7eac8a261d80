"""An input sequence saved as delimited text."""

import csv
import io

import numpy as np

from safectrl._core.arrays import Array
from safectrl._files.dialect import split_rows
from safectrl._files.header import find_header
from safectrl._files.layout import Columns
from safectrl._files.named import named_layout
from safectrl._files.numerals import check_marks, value_of
from safectrl._files.rows import Row
from safectrl._files.size import within_size
from safectrl._files.times import check_order
from safectrl._files.unnamed import unnamed_layout
from safectrl._files.wanted import Expected
from safectrl._files.write import as_text


def read_table(text: str, wanted: Expected) -> Array:
    """The inputs in `text`, as (horizon, inputs)."""
    if not text.strip():
        raise ValueError(f"the file is empty; write {wanted.horizon} rows of {wanted.listed}")
    text = within_size(text, wanted)
    body, inputs, times = _as_written(text, wanted) or _detected(text, wanted)
    values = [[value_of(row.cell(column)) for column in inputs] for row in body]
    _check_length(body, wanted.horizon)
    check_marks([row.cell(column) for row in body for column in times + inputs], body[0].delimiter)
    for column in times:
        check_order([row.cell(column) for row in body])
    return np.array(values, dtype=np.float64)


def _as_written(text: str, wanted: Expected) -> Columns | None:
    """The layout of a file from `write_inputs`, whose names may pass for comments or numbers."""
    reader = csv.reader(io.StringIO(text, newline=""))
    try:
        if next(reader) != [as_text(name) for name in wanted.names]:
            return None
        body = [Row(reader.line_num, ",".join(cells), tuple(cells), ",") for cells in reader]
    except csv.Error:
        return None
    plain = all(row.numeric and len(row.cells) == row.width == wanted.width for row in body)
    return Columns(body, list(range(wanted.width)), []) if plain else None


def _detected(text: str, wanted: Expected) -> Columns:
    rows = split_rows(text, wanted)
    header = find_header(rows, wanted)
    return named_layout(rows, header, wanted) if header else unnamed_layout(rows, wanted)


def _check_length(body: list[Row], horizon: int) -> None:
    if len(body) != horizon:
        lines = f" (lines {body[0].line} to {body[-1].line})" if body else ""
        raise ValueError(
            f"{len(body)} row(s) of inputs{lines}, but the horizon is {horizon}; "
            "write exactly one row per step"
        )
