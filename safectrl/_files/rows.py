"""From text to rows of cells, given the delimiter."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

from safectrl._files.numerals import Cell, is_number, resembles_number

# In order of preference: a comma may be a decimal mark, and a space mere padding.
DELIMITERS = ("\t", ";", ",", "|", " ")
# A spreadsheet's #N/A or #DIV/0! is a broken value, not a comment.
COMMENT = re.compile(r"\s*(?!#N/A|#[A-Z/0]+[!?])#+(.*)", re.DOTALL)
TRAILING_COMMENT = re.compile(r'^([^"#]*\d) +#.*', re.DOTALL)
# A table pasted from a chat or a README keeps its code fence.
FENCE = re.compile(r"```\w*")
BRACKETED = re.compile(r"\[.*\]|\(.*\)")
INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))


@dataclass(frozen=True)
class Row:
    """One record that is not blank. `text` is its first line, less any comment sign."""

    line: int
    text: str
    cells: tuple[str, ...]
    delimiter: str
    comment: bool = False

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    @property
    def width(self) -> int:
        """The number of cells, not counting empty ones at the end."""
        return max((i + 1 for i, cell in enumerate(self.cells) if cell), default=0)

    @property
    def numeric(self) -> bool:
        """Whether the row holds numbers and nothing else."""
        return not self.comment and all(map(is_number, self.filled))

    @property
    def like_data(self) -> bool:
        """Whether the row holds a number, even a mistyped one."""
        return not self.comment and any(map(resembles_number, self.cells))

    def cell(self, column: int) -> Cell:
        return Cell(self.cells[column] if column < len(self.cells) else "", self.line, column)

    def split_at(self, delimiter: str) -> "Row":
        cells = _first_record([self.text], delimiter, self.line)
        return Row(self.line, self.text, cells, delimiter, self.comment)

    def fault(self, problem: str) -> ValueError:
        return ValueError(f"line {self.line}: {problem}")


def split(text: str, delimiter: str) -> list[Row]:
    """The rows and comments of `text`; a space stands for any run of white space."""
    lines = enumerate(io.StringIO(text.translate(INVISIBLE), newline=""), start=1)
    return [row for row in _rows(lines, delimiter) if row.filled and not FENCE.fullmatch(row.text)]


def _rows(lines: Iterator[tuple[int, str]], delimiter: str) -> Iterator[Row]:
    for number, line in lines:
        if comment := COMMENT.match(line):
            yield Row(number, comment[1].strip(), (), delimiter, comment=True).split_at(delimiter)
        else:
            line = TRAILING_COMMENT.sub(r"\1", line)
            # The reader draws on later lines only to finish a quoted cell.
            record = chain([line], (later for _, later in lines))
            yield Row(number, line.strip(), _first_record(record, delimiter, number), delimiter)


def _first_record(lines: Iterable[str], delimiter: str, number: int) -> tuple[str, ...]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    try:
        cells = next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"line {number}: {error}; check its quotes and delimiters") from None
    return _join_units(cells) if delimiter == " " else tuple(cell.strip() for cell in cells)


def _join_units(words: list[str]) -> tuple[str, ...]:
    """Keep `force [N]` in one cell where spaces also separate cells."""
    cells: list[str] = []
    for word in words:
        if cells and BRACKETED.fullmatch(word) and not BRACKETED.search(cells[-1]):
            cells[-1] += f" {word}"
        else:
            cells.append(word.strip())
    return tuple(cells)
