"""What is drawn of a rollout, and in which style."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any

from safectrl._control.choice import ILC
from safectrl._core.arrays import Array
from safectrl._core.result import History

Style = dict[str, Any]

LIMIT: Style = {"color": "tab:red", "linewidth": 1.2}
GOAL: Style = {"color": "tab:green", "linewidth": 1.2, "markersize": 12, "clip_on": False}
FIXED_STYLES: dict[str, Style] = {
    "start": {"color": "grey", "linestyle": ":"},
    "nominal plan": {"color": "tab:brown", "linestyle": "-."},
    "IPOPT": {"color": "black", "linestyle": "--", "linewidth": 1},
}
COLOURS = [f"C{index}" for index in (0, 1, 2, 4, 6, 8, 9)]  # Matplotlib's, less those above


@dataclass(frozen=True)
class Curve:
    """A rollout to draw and, if a search found it, that search's history."""

    label: str
    inputs: Array
    states: Array
    constraints: Array
    history: History | None = None


def styles_of(curves: Sequence[Curve]) -> list[Style]:
    """The first search is the widest, so that it shows beneath any that agree with it."""
    free = (
        {"color": colour, "linewidth": 1.3 if i else 2.6} for i, colour in enumerate(cycle(COLOURS))
    )
    return [FIXED_STYLES.get(curve.label) or next(free) for curve in curves]


def shown(curves: Sequence[Curve]) -> Curve:
    """The one whose tubes and path a figure shows: safe-ilc's, or else the first search."""
    return min(curves, key=lambda curve: (curve.label != ILC, curve.history is None))
