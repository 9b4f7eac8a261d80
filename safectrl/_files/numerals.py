"""Numbers as people spell them, and the spellings that could mean two things."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

# Not NFKC, which would turn 10² into 102.
FULL_WIDTH = {ord(char) + 0xFEE0: char for char in "0123456789.+-"}
TO_ASCII = FULL_WIDTH | {ord("\N{MINUS SIGN}"): "-", ord("\N{EN DASH}"): "-"}
# Stricter than float(), which takes "1_000", "nan" and the digits of any script.
NUMBER = re.compile(r"[-+]?(\d+(\.\d*|,\d+)?|\.\d+)([eE][-+]?\d+)?", re.ASCII)
GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([,.'\u2019_\s]\d{3})+([.,]\d+)?")
NOT_FINITE = re.compile(r"[-+]?(nan|inf|infinity)", re.IGNORECASE)
NO_VALUE = re.compile(r"#?N/?A|null|none|#[A-Z/0]+[!?]", re.IGNORECASE)
MISTYPED = re.compile(r"\W{0,2}\d.*|\D{1,2}[.,]\d+", re.DOTALL)


class Cell(NamedTuple):
    text: str
    line: int
    column: int

    def fault(self, problem: str) -> ValueError:
        """An error that points at this cell, whose `column` counts from zero."""
        return ValueError(f"line {self.line}, column {self.column + 1}: {problem}")


def is_number(text: str) -> bool:
    """Whether `text` is a number, with a decimal point or a decimal comma."""
    return bool(NUMBER.fullmatch(text.translate(TO_ASCII)))


def is_grouped(text: str) -> bool:
    """Whether `text` can be read as a number with thousands separators."""
    return bool(GROUPED.fullmatch(text.translate(TO_ASCII)))


def resembles_number(text: str) -> bool:
    """Whether `text` is a number or a failed attempt at one, and so no title or name."""
    return any(pattern.fullmatch(text) for pattern in (MISTYPED, NOT_FINITE, NO_VALUE))


def value_of(cell: Cell) -> float:
    """The finite number in `cell`."""
    if is_number(cell.text):
        value = float(cell.text.translate(TO_ASCII).replace(",", "."))
        if math.isfinite(value):
            return value
    if not cell.text:
        raise cell.fault("the cell is empty; fill in a number")
    if is_number(cell.text) or NOT_FINITE.fullmatch(cell.text):
        raise cell.fault(f"{cell.text!r:.40} is not finite; replace it with a finite number")
    if is_grouped(cell.text):
        raise cell.fault(f"{cell.text!r:.40} has thousands separators; remove them")
    raise cell.fault(f"{cell.text!r:.40} is not a number; write a plain one such as -0.25")


def check_marks(cells: Sequence[Cell], delimiter: str) -> None:
    """Refuse numbers whose point or comma may separate thousands rather than decimals."""
    points, commas = ([c for c in cells if mark in c.text and is_number(c.text)] for mark in ".,")
    if points and commas:
        raise commas[0].fault(
            f"{commas[0].text!r} has a comma but {points[0].text!r} on line {points[0].line} a "
            "point; use one decimal mark and no thousands separators"
        )
    # Semicolons come from the locales in which a point separates thousands.
    doubtful = commas or (points if delimiter == ";" else [])
    if doubtful and all(is_grouped(cell.text) for cell in doubtful):
        text = doubtful[0].text
        raise doubtful[0].fault(
            f"{text!r} may have a decimal mark or a thousands separator; "
            f"write {text}0 or {re.sub('[.,]', '', text)}"
        )
