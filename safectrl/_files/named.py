"""The layout of a table whose header names the inputs."""

import re

from safectrl._files.columns import Columns
from safectrl._files.expected import Expected
from safectrl._files.header import others
from safectrl._files.labels import find_input, is_sibling, is_time, same_unit, split_unit
from safectrl._files.numerals import Cell, is_number, resembles_number
from safectrl._files.rows import BRACKETED, Row

UNIT_WORD = re.compile(r"\S{0,8}")


def named_columns(rows: list[Row], header: Row, expected: Expected) -> Columns:
    """Match columns by name. Lines above the header are titles."""
    inputs = _input_columns(header, expected)
    _check_other_labels(header, expected)
    _check_title_units([row for row in rows if row.line < header.line], expected)
    below = _without_units(
        [row for row in rows if row.line > header.line], header, inputs, expected
    )
    body = [row for row in below if not row.comment]
    _check_alignment(body, header)
    times = [
        column
        for column, label in enumerate(header.cells)
        if column not in inputs
        and is_time(label, column)
        and any(row.cell(column).text for row in body)
    ]
    return Columns(body, inputs, times)


def _input_columns(header: Row, expected: Expected) -> list[int]:
    columns: dict[int, int] = {}
    for column, label in enumerate(header.cells):
        if not (match := find_input(label, expected.names)):
            continue
        index, unit = match
        if index in columns:
            raise header.cell(column).fault(
                f"{label!r} repeats column {columns[index] + 1}; keep one column for each input"
            )
        _check_unit(Cell(unit, header.line, column), index, expected)
        columns[index] = column
    if missing := [name for index, name in enumerate(expected.names) if index not in columns]:
        raise header.fault(
            f"no column {missing[0]!r} in {header.text!r:.60}; name the columns {expected.listed}"
        )
    return [columns[index] for index in range(expected.width)]


def _check_other_labels(header: Row, expected: Expected) -> None:
    labels = others(header, expected)
    for label in labels:
        if is_sibling(label, expected.names):
            raise header.cell(header.cells.index(label)).fault(
                f"{label!r} looks like an input, but the plant has only {expected.listed}; "
                "delete or rename the column"
            )
    # "u1 and u2" would fit the three columns time, u1 and u2, and read the time as u1.
    if labels and header.delimiter == " " and header.width <= expected.width + 1:
        raise header.fault(
            f"{header.text!r:.60} may be a title or a header; "
            f"use a header of only {expected.listed} and the time, or separate columns with commas"
        )


def _check_title_units(titles: list[Row], expected: Expected) -> None:
    for row in titles:
        for column, label in enumerate(row.cells):
            if match := find_input(label, expected.names):
                index, unit = match
                _check_unit(Cell(unit, row.line, column), index, expected)


def _without_units(
    rows: list[Row], header: Row, inputs: list[int], expected: Expected
) -> list[Row]:
    """The rows below the header, less a row of units, which must be the plant's."""
    if not rows:
        return rows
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
        return rows
    for index, cell in enumerate(cells):
        _check_unit(cell._replace(text=split_unit(cell.text)[1] or cell.text), index, expected)
    return rows[1:]


def _are_units(texts: list[str], spare_row: bool, expected: Expected) -> bool:
    """Unfamiliar words pass for units only if the table is complete without them."""
    unfamiliar = [t for t in texts if t not in expected.units and not BRACKETED.fullmatch(t)]
    if any(map(resembles_number, unfamiliar)) or all(map(is_number, texts)):
        return False
    return spare_row or (any(texts) and not unfamiliar)


def _check_unit(cell: Cell, index: int, expected: Expected) -> None:
    if cell.text and expected.units and not same_unit(cell.text, expected.units[index]):
        unit = repr(expected.units[index]) if expected.units[index] else "no unit"
        raise cell.fault(
            f"{expected.names[index]!r} is in {cell.text!r:.40} but the plant takes {unit}; "
            "convert the values and correct the unit"
        )


def _check_alignment(body: list[Row], header: Row) -> None:
    """Refuse a row with a cell too many or too few, which shifts its neighbours."""
    for row in body:
        for cell in map(row.cell, range(1, row.width)):
            if cell.text and not header.cell(cell.column).text:
                raise cell.fault(
                    f"{cell.text!r:.40} has no name in the header on line {header.line}; name or "
                    "delete the column, and check for thousands separators and decimal commas"
                )
    # Only a note at the end of a row may be left out.
    needed = max(
        (i + 1 for row in body for i, text in enumerate(row.cells) if is_number(text)), default=0
    )
    for row in body:
        if len(row.cells) < needed:
            raise row.fault(
                f"{row.text!r:.60} fills {len(row.cells)} of {needed} columns; "
                "complete the row or delete it"
            )
