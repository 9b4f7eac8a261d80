"""The time or step column, which is read only to check the order of the rows."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime
from itertools import pairwise

import numpy as np

from safectrl._files.text import Cell, is_number, value_of

CLOCK = re.compile(r"(?:(\d+):)?(\d+):(\d+(?:\.\d+)?)")
# Rounded times such as 0.33, 0.67, 1.00 are even only to a few percent.
EVEN_TOLERANCE = 0.05


def check_order(cells: Sequence[Cell]) -> None:
    """Refuse times that run backwards or repeat."""
    for earlier, later in pairwise(cells):
        if _time(later) <= _time(earlier):
            raise later.fault(
                f"the time or step {later.text!r} does not come after {earlier.text!r}; "
                "sort the rows and keep one per step"
            )


def rises(values: Sequence[float]) -> bool:
    return all(earlier < later for earlier, later in pairwise(values))


def counts_steps(values: Sequence[float]) -> bool:
    """Whether an unnamed column increases evenly, as a time or an index does."""
    if len(values) < 3:
        # Any two values are evenly spaced, so the start has to vouch for them.
        return rises(values) and (values[0] == 0 or list(values) in ([1], [1, 2]))
    gaps = [later - earlier for earlier, later in pairwise(values)]
    return rises(values) and bool(np.allclose(gaps, gaps[0], rtol=EVEN_TOLERANCE, atol=0))


def _time(cell: Cell) -> float:
    if is_number(cell.text) or not cell.text:
        return value_of(cell)
    if clock := CLOCK.fullmatch(cell.text):
        hours, minutes, seconds = map(float, clock.groups("0"))
        return 3600 * hours + 60 * minutes + seconds
    try:
        moment = datetime.fromisoformat(cell.text)
    except ValueError:
        raise cell.fault(
            f"{cell.text!r:.40} is not a time or step; "
            "write a number, h:mm:ss or an ISO date, or delete the column"
        ) from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
