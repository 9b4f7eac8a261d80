"""From a path to an input sequence, with every fault as one line that names the file."""

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from safectrl._core.arrays import Array
from safectrl._files.binary import NPY_MAGIC, read_npy
from safectrl._files.columns import (
    Columns,
    Expected,
    find_header,
    named_columns,
    split_rows,
    unnamed_columns,
)
from safectrl._files.text import Row, check_marks, decode, value_of
from safectrl._files.times import check_order
from safectrl._files.write import as_text

# Far above any input sequence; a wrong path must not fill the memory.
MAX_BYTES = 16 * 2**20

SPARE_LINES = 20_000  # for titles, comments and blank lines
LINES_PER_STEP = 4
SPARE_CELLS = 300_000  # for the other columns of a log
CELLS_PER_VALUE = 20
SEPARATOR = re.compile(r"[\t;,|] *| +")
LINE_END = re.compile(r"[\r\n]")


def read_inputs(
    path: str | PathLike[str], names: Sequence[str], horizon: int, units: Sequence[str] = ()
) -> Array:
    """The sequence in a .npy or CSV file, of shape (horizon, len(names)).

    `names` are the plant's inputs and `units` theirs: "" for none, and empty if unknown.
    The content decides the format, not the extension. A file that is faulty, or that can
    be read in two ways, raises a ValueError that says where and what to change.
    """
    if units and len(units) != len(names):
        raise ValueError(f"units must have one entry per input ({len(names)}), got {len(units)}")
    expected = Expected(tuple(names), horizon, tuple(units))
    try:
        data = _contents(Path(path))
        if data.startswith(NPY_MAGIC):
            return read_npy(data, expected)
        return read_table(decode(data), expected)
    except ValueError as error:
        raise ValueError(" ".join(f"{path}: {error}".splitlines())) from None


def _contents(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise ValueError("this is a directory; give the path of a .csv or .npy file")
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise ValueError("no such file; check the path") from None
    except OSError as error:
        raise ValueError(f"cannot be read ({error.strerror}); check path and permissions") from None
    if len(data) > MAX_BYTES:
        raise ValueError(f"larger than {MAX_BYTES >> 20} MiB; save the input sequence alone")
    return data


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


@dataclass(frozen=True)
class Log:
    """What a rig measured in one rollout."""

    states: Array  # (steps + 1, states); steps is below the horizon if the log stops early
    inputs: Array | None  # (steps, inputs) as applied, if the log has them
    between: Array  # (rows, states) measured between the steps
    between_steps: NDArray[np.intp]  # (rows,) the step in which each of those lies


def read_log(
    path: str | PathLike[str],
    states: Sequence[str],
    inputs: Sequence[str],
    horizon: int,
    dt: float | None,
    units: Sequence[str] | None = None,
) -> Log:
    """The log in a CSV file. `units` are those of the states, then those of the inputs."""
    expected = Expected(tuple(states), horizon + 1, tuple(units or ())[: len(states)])
    try:
        text = decode(_contents(Path(path)))
        body, columns, _ = _detected(text, expected)
        if not 0 < len(body) <= horizon + 1:
            raise ValueError(f"{len(body)} rows; write {horizon + 1}, the start included")
        measured = np.array([[value_of(row.cell(c)) for c in columns] for row in body])
        applied = None
        of_inputs = Expected(tuple(inputs), horizon + 1, ())
        if find_header(split_rows(text, expected), of_inputs):
            body, columns, _ = _detected(text, of_inputs)
            cells = [[value_of(row.cell(c)) for c in columns] for row in body[:-1]]
            applied = np.reshape(cells, (-1, len(inputs)))
    except ValueError as error:
        raise ValueError(" ".join(f"{path}: {error}".splitlines())) from None
    return Log(measured, applied, measured[:0], np.zeros(0, np.intp))
