"""CSV that a spreadsheet opens safely and that reads back exactly."""

import csv
import re
from collections.abc import Iterable, Sequence
from numbers import Integral
from os import PathLike
from pathlib import Path

from numpy.typing import ArrayLike

from safectrl._core.arrays import as_array, as_vector

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
# The csv module leaves these bare, but other programs split at them or drop them.
NEEDS_QUOTES = re.compile("[;\t\r\ufeff]")


def write_inputs(path: str | PathLike[str], inputs: ArrayLike, names: Sequence[str]) -> None:
    """Write `inputs`, of shape (horizon, len(names)), for `read_inputs` to read bit for bit."""
    array = as_array(inputs, "inputs")
    if array.ndim != 2 or array.shape[1] != len(names):
        raise ValueError(f"inputs must have shape (horizon, {len(names)}), got {array.shape}")
    as_vector(array.ravel(), "inputs.flat")  # The reader would refuse NaN, inf or no rows.
    write_table(path, names, array.tolist())


def write_table(
    path: str | PathLike[str], header: Sequence[str], rows: Iterable[Sequence[float | int]]
) -> None:
    """Write UTF-8 CSV: one header row, then numbers in their shortest exact form."""
    # Formatting comes first, so that a bad row leaves an existing file as it was.
    lines = [_spell(row, len(header)) for row in rows]
    quote = NEEDS_QUOTES.search("".join(header))
    with Path(path).open("w", encoding="utf-8", newline="") as file:
        csv.writer(
            file, lineterminator="\n", quoting=csv.QUOTE_ALL if quote else csv.QUOTE_MINIMAL
        ).writerow(map(as_text, header))
        csv.writer(file, lineterminator="\n").writerows(lines)


def as_text(label: str) -> str:
    """`label`, behind an apostrophe if a spreadsheet would run it as a formula."""
    return f"'{label}" if label.startswith(FORMULA_STARTS) else label


def _spell(row: Sequence[float | int], width: int) -> list[str]:
    if len(row) != width:
        raise ValueError(f"each row must have one value per column ({width}), got {len(row)}")
    return [str(int(x)) if isinstance(x, Integral) else repr(float(x)) for x in row]
