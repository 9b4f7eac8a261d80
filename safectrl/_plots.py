"""The figure of a run or a comparison."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from safectrl._baselines import best_so_far
from safectrl._control.signals import Signal, Signals
from safectrl._core.arrays import Array
from safectrl._core.result import History

LIMIT = {"color": "tab:red", "linewidth": 1.2}
FIXED_STYLES: dict[str, dict[str, Any]] = {
    "start": {"color": "grey", "linestyle": ":"},
    "nominal plan": {"color": "tab:brown", "linestyle": "-."},
    "IPOPT": {"color": "black", "linestyle": "--", "linewidth": 1},
}
COLOURS = [f"C{index}" for index in (0, 1, 2, 4, 9, 6, 8)]  # Matplotlib's, less those above
MAX_PANELS = 24  # more cannot be read, and their layout takes minutes
# A signal, its values on each curve, and whether they are held between steps.
Panel = tuple[Signal, list[Array], bool]


@dataclass(frozen=True)
class Curve:
    """A rollout to draw and, if a search found it, that search's history."""

    label: str
    inputs: Array
    states: Array
    constraints: Array
    history: History | None = None


def save_figure(
    path: Path, title: str, signals: Signals | None, curves: Sequence[Curve], optimum: float | None
) -> None:
    """States and inputs against their limits; cost and worst constraint against rollouts."""
    # The first is the widest, so that it shows beneath any that agree with it.
    free = (
        {"color": colour, "linewidth": 1.4 if i else 3} for i, colour in enumerate(cycle(COLOURS))
    )
    styles = [FIXED_STYLES.get(curve.label) or next(free) for curve in curves]
    panels = _panels(signals, curves) if signals else []
    if len(panels) > MAX_PANELS:
        title = f"{title} ({MAX_PANELS} of {len(panels):,} signals)"
        panels = _most_telling(panels)
    count = len(panels)
    columns = count if count <= 4 else 3 if count in (5, 6, 9) else 4
    rows = -(-count // columns) if count else 0
    # Users' names are text, not formulas.
    with rc_context({"text.parse_math": False, "font.size": 9, "axes.formatter.useoffset": False}):
        figure = Figure(figsize=(11, 3.4 + 2.1 * rows), layout="constrained")
        figure.suptitle(title)
        grid = figure.add_gridspec(1 + bool(rows), 1, height_ratios=[2.1 * rows, 2.8][not rows :])
        handles: dict[str, Any] = {}
        if signals is not None:
            cells = grid[0].subgridspec(rows, columns)
            for index, (signal, values, held) in enumerate(panels):
                axes = figure.add_subplot(cells[index])
                handles |= _draw_signal(axes, signal, values, held, signals.dt, curves, styles)
        left, right = (figure.add_subplot(spec) for spec in _pair(grid[-1]))
        searches = [
            (c.history, style) for c, style in zip(curves, styles, strict=True) if c.history
        ]
        _draw_costs(left, searches, optimum)
        _draw_worst(right, searches)
        if handles:
            labels = list(handles)
            figure.legend([*handles.values()], labels, loc="outside lower center", ncols=7)
        figure.savefig(path, dpi=110)


def _pair(spec: Any) -> list[Any]:
    halves = spec.subgridspec(1, 2)
    return [halves[0], halves[1]]


def _panels(signals: Signals, curves: Sequence[Curve]) -> list[Panel]:
    return [
        *((s, [c.states[:, i] for c in curves], False) for i, s in enumerate(signals.states)),
        *(
            (s, [np.append(np.nan, s.from_constraints(c.constraints)) for c in curves], False)
            for s in signals.paths
        ),
        *((s, [c.inputs[:, j] for c in curves], True) for j, s in enumerate(signals.inputs)),
    ]


def _most_telling(panels: list[Panel]) -> list[Panel]:
    """MAX_PANELS of them, in order: limited states first, then inputs, then the other states."""
    ranks = [1 if held else 0 if np.isfinite(s.band).any() else 2 for s, _, held in panels]
    return [panels[i] for i in np.sort(np.argsort(ranks, kind="stable")[:MAX_PANELS])]


def _draw_signal(
    axes: Any,
    signal: Signal,
    values: list[Array],
    held: bool,
    dt: float | None,
    curves: Sequence[Curve],
    styles: list[dict[str, Any]],
) -> dict[str, Any]:
    """Returns what the legend needs."""
    times, handles = np.arange(len(signal.band[0]) + 1) * (dt or 1), {}

    def draw(series: Array, **style: Any) -> Any:
        if held:
            series, style = np.append(series, series[-1:]), style | {"drawstyle": "steps-post"}
        return axes.plot(times[: len(series)], series, **style)[0]

    for curve, series, style in zip(curves, values, styles, strict=True):
        handles[curve.label] = draw(series, **style)
    for side in np.where(np.isfinite(signal.band), signal.band, np.nan):
        if not np.isnan(side).all():
            marker = "_" if not held and np.isnan(side).any() else ""  # a limit at one step alone
            handles["limit"] = draw(
                side if held else np.append(np.nan, side), **LIMIT, marker=marker
            )
    unit = f" ({signal.unit})" if signal.unit else ""
    axes.set(ylabel=signal.name + unit, xlabel="time (s)" if dt else "step")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=dt is None))
    return handles


def _draw_costs(axes: Any, searches: list[tuple[History, Any]], optimum: float | None) -> None:
    for history, style in searches:
        axes.step(np.arange(len(history)) + 1, best_so_far(history), where="post", **style)
    if optimum is not None:
        axes.axhline(optimum, **FIXED_STYLES["IPOPT"])
    axes.set(ylabel="lowest cost of a safe rollout")
    _count_rollouts(axes, searches)


def _draw_worst(axes: Any, searches: list[tuple[History, Any]]) -> None:
    for history, style in reversed(searches):
        worst = np.where(np.isfinite(history.worst), history.worst, np.nan)
        axes.plot(np.arange(len(history)) + 1, worst, ".", markersize=3, **style)
    axes.set_yscale("symlog", linthresh=1e-9, linscale=2)
    axes.yaxis.set_major_formatter("{x:g}")
    low, high = axes.get_ylim()
    low, high = min(2 * low, -1e-3), max(2 * high, 1e-6)
    ticks = [sign * 10.0**power for sign in (-1, 1) for power in range(-9, 10, 3)]
    axes.axhspan(0, high, color="tab:red", alpha=0.12, linewidth=0)
    axes.axhline(0, **LIMIT)
    axes.set(yticks=[0, *ticks], ylim=(low, high), ylabel="worst constraint (unsafe above 0)")
    _count_rollouts(axes, searches)


def _count_rollouts(axes: Any, searches: list[tuple[History, Any]]) -> None:
    axes.set(xlabel="rollouts", xscale="log" if len(searches) > 1 else "linear")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("")
