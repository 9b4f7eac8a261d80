"""The layout of a table without names, whose columns are taken in the plant's order."""

from itertools import takewhile
from statistics import mode

from safectrl._files.columns import Columns
from safectrl._files.expected import Expected
from safectrl._files.header import check_title
from safectrl._files.numerals import is_grouped, value_of
from safectrl._files.rows import Row
from safectrl._files.times import counts_steps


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
