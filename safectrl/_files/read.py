"""From a path to an input sequence or a log, with every fault as one line that names the file."""

import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import chain, islice
from os import PathLike
from pathlib import Path

import numpy as np

from safectrl._core.arrays import Array, Mask
from safectrl._files.binary import NPY_MAGIC, read_npy
from safectrl._files.channels import Source
from safectrl._files.columns import (
    Absent,
    Expected,
    Table,
)
from safectrl._files.layout import Columns, find_header, named_columns, split_rows, unnamed_columns
from safectrl._files.log import Log, log_of
from safectrl._files.recordings import is_recording, read_recording
from safectrl._files.text import PERCENT_COMMENT, Cell, Row, check_marks, decode, value_of
from safectrl._files.text_log import read_text_log
from safectrl._files.times import ordered_readings
from safectrl._files.workbook import ZIP_MAGIC, chosen_sheet
from safectrl._files.write import as_text

# A wrong path must not fill the memory.
MAX_BYTES, MAX_LOG_BYTES = 16 * 2**20, 256 * 2**20

SPARE_LINES = 20_000  # for titles, comments and blank lines
LINES_PER_STEP = 4
SPARE_CELLS = 300_000  # for the other columns of a log
CELLS_PER_VALUE = 20
SEPARATOR = re.compile(r"[\t;,|] *| +")
LINE_END = re.compile(r"[\r\n]")


def read_inputs(
    path: str | PathLike[str], names: Sequence[str], horizon: int, units: Sequence[str] = ()
) -> Array:
    """The sequence in a CSV, .mat or .npy file, of shape (horizon, len(names)).

    `names` are the plant's inputs and `units` theirs: "" for none, and empty if unknown.
    The content decides the format, not the extension. A file that is faulty, or that can
    be read in two ways, raises a ValueError that says where and what to change.
    """
    expected = Expected(tuple(names), horizon, tuple(units))
    with faults_in(path):
        data = _contents(Path(path), MAX_BYTES)
        if data.startswith(NPY_MAGIC):
            return read_npy(data, expected)
        try:
            return _sequence(_table(data, expected), horizon)
        except ValueError:
            if b"%" in data:  # which may begin a name, a unit or a note, and no comment
                with suppress(ValueError):
                    return _sequence(_text_table(decode(data), expected), horizon)
            raise


def read_log(
    path: str | PathLike[str],
    states: Sequence[str],
    inputs: Sequence[str],
    horizon: int,
    dt: float | None,
    units: Sequence[str] | None = None,
    due: Mask | None = None,
    columns: Mapping[str, Source] | None = None,
    begins_at: float | None = None,
    noise: Array | None = None,
    jumps: Mask | None = None,
    strict: bool = True,
) -> Log:
    """The log in a CSV or .mat file. `units` are those of the states, then those of the inputs.

    With `dt`, a time column says which rows are at the steps. Faults are as for `read_inputs`.
    If the states are `due` (horizon + 1, states) at some steps only, any other cell may be empty.
    `columns` gives the source of a name, and `begins_at` the trial's start (s) on the log's clock.
    If `strict`, rows that miss a step must fix each state there to within any `noise` (states,).
    A caller that allows for the account's `timing` says which of them `jumps` (states,)
    when the input does.
    """
    due = np.ones((horizon + 1, len(states)), dtype=bool) if due is None else due
    with faults_in(path):
        expected, sources = sought_in_log(states, inputs, units or (), due, columns or {})
        table = log_table(Path(path), expected)
        return log_of(table, expected, sources, dt, due, begins_at, noise, jumps, strict)


def sought_in_log(
    states: Sequence[str],
    inputs: Sequence[str],
    units: Sequence[str],
    due: Mask,
    columns: Mapping[str, Source],
) -> tuple[Expected, list[Source]]:
    """What to look for, and the source of each name. The arguments are those of `read_log`."""
    names = (*states, *inputs)
    sparse = np.flatnonzero(~due.all(axis=0)).tolist()
    sources = [columns.get(name, Source(name)) for name in names]
    sought = tuple(source.channel for source in sources)
    gained = frozenset(i for i, source in enumerate(sources) if source.gain is not None)
    if len(set(sought)) < len(sought):
        twice = next(name for name in sought if sought.count(name) > 1)
        raise ValueError(f"the channel {twice!r} is the source of two names; check --column")
    layout = len(due), tuple(units), True, len(inputs), frozenset(sparse)
    return Expected(sought, *layout, names, gained), sources


def log_table(path: Path, expected: Expected) -> Table:
    return _table(_contents(path, MAX_LOG_BYTES), expected)


@contextmanager
def faults_in(path: str | PathLike[str]) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        said = " ".join(f"{path}: {error}".splitlines())
        raise Absent(said, error.found) if isinstance(error, Absent) else ValueError(said) from None


def _contents(path: Path, most: int) -> bytes:
    try:
        if path.is_dir():
            raise ValueError("this is a directory; give the path of a file")
        with path.open("rb") as file:
            data = file.read(most + 1)
    except FileNotFoundError:
        raise ValueError("no such file; check the path") from None
    except OSError as error:
        raise ValueError(f"cannot be read ({error.strerror}); check path and permissions") from None
    if len(data) > most:
        raise ValueError(f"larger than {most >> 20} MiB; save only the rows and columns needed")
    return data


def _table(data: bytes, expected: Expected) -> Table:
    if is_recording(data):
        return read_recording(data, expected)
    if data.startswith(ZIP_MAGIC):
        return _text_table(chosen_sheet(data, expected), expected)
    if data.startswith(NPY_MAGIC):
        raise ValueError(f"a .npy file has no names; save a CSV with the header {expected.listed}")
    text = decode(data)
    return _text_table(PERCENT_COMMENT.sub("#", text) if "%" in text else text, expected)


def _text_table(text: str, expected: Expected) -> Table:
    if expected.log:
        return read_text_log(text, expected)
    if not text.strip():
        raise ValueError(f"the file is empty; write {expected.horizon} rows of {expected.listed}")
    text = _within_size(text, expected)
    body, columns, times = _as_written(text, expected) or _detected(text, expected)
    signals = [[row.cell(column) for row in body] for column in columns]
    if body:
        check_marks([*chain(*(time.cells for time in times), *signals)], body[0].delimiter)
    return Table(signals, times)


def _values(signals: Sequence[Sequence[Cell]]) -> Array:
    """The numbers (rows, signals). They are read row by row, so the first fault is named."""
    rows = [[*map(value_of, row)] for row in zip(*signals, strict=True)]
    return np.array(rows, dtype=np.float64).reshape(-1, len(signals))


def _sequence(table: Table, horizon: int) -> Array:
    values, cells = _values(table.signals), table.signals[0]
    if len(cells) != horizon:
        in_text = cells and not cells[0].variable
        lines = f" (lines {cells[0].line} to {cells[-1].line})" if in_text else ""
        raise ValueError(
            f"{len(cells)} row(s) of inputs{lines}, but the horizon is {horizon}; "
            "write exactly one row per step"
        )
    for time in table.times:
        ordered_readings(time.cells)
    return values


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
    if header:
        return named_columns(rows, header, expected)
    return unnamed_columns(rows, expected)


def _within_size(text: str, expected: Expected) -> str:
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
