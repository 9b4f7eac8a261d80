"""The figure of a run with a data sheet: the proved bands, and the ranges narrowing."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from safectrl._control.signals import Signals
from safectrl._core.arrays import Array
from safectrl._core.result import History, Result
from safectrl._knowledge import Learnt
from safectrl._report.bands import EARLIER, LATER, Layer, legend_of, sheet_panels
from safectrl._report.convergence import UNSAFE
from safectrl._report.curves import FIXED_STYLES, Curve
from safectrl._report.illustration import Illustration
from safectrl._report.panels import TEXT, laid_out

MOST_RANGES, IN_A_ROW = 17, 6  # with the cost, three rows


def save_learning(
    path: Path,
    title: str,
    signals: Signals,
    result: Result,
    learnt: Learnt,
    refuted: bool,
    illustration: Illustration,
) -> None:
    """Above, the start, the first proved trial and the best. Below, the cost and each range."""
    history = result.history
    title += ": the logs contradict the data sheet, so nothing here is proved" if refuted else ""
    layers, curves = _trials(result, learnt, refuted)
    styles = [{"color": layer.colour, "linewidth": 1.2} for layer in layers]
    title, panels, rows, columns = laid_out(title, sheet_panels(signals, layers, curves))
    uncertain = [name for name, (low, high) in learnt.ranges[0].items() if low < high]
    if len(uncertain) > MOST_RANGES:
        title += f" ({MOST_RANGES} of {len(uncertain)} ranges)"
    count = 1 + len(uncertain := uncertain[:MOST_RANGES]) + (illustration.scene is not None)
    lower_rows = -(-count // IN_A_ROW)
    heights = [2.9 * rows, 2.1 * lower_rows]
    with rc_context(TEXT):
        figure = Figure(figsize=(11, 1 + sum(heights)), layout="constrained")
        figure.suptitle(title)
        halves = figure.add_gridspec(2, 1, height_ratios=heights)
        above, below = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
        handles: dict[str, Any] = {}
        for index, panel in enumerate(panels, 1):
            axes = above.add_subplot(rows, columns, index)
            handles |= panel.draw(axes, signals.dt, curves, styles)
        above.legend(*legend_of(handles), loc="outside lower center", ncols=5, frameon=False)
        grid = below.add_gridspec(lower_rows, -(-count // lower_rows))
        cells = (below.add_subplot(grid[index]) for index in range(count))
        _draw_costs(next(cells), history, illustration.optimum)
        for name in uncertain:
            _draw_range(next(cells), name, np.array([ranges[name] for ranges in learnt.ranges]))
        for axes in cells:
            axes.imshow(illustration.scene)
            axes.set_axis_off()
        figure.savefig(path, dpi=110)


def _trials(result: Result, learnt: Learnt, refuted: bool) -> tuple[list[Layer], list[Curve]]:
    """If the data sheet is refuted, the trial that did it matters more than the best."""
    history = result.history
    logs = {id: log for id, log in enumerate(history.trajectories) if log is not None}
    best = [id for id in logs if np.array_equal(history.x[id], result.x)]
    last = max(logs if refuted or not best else best)
    first = min((id for id in learnt.bands if id in logs), default=last)
    looks = {min(logs): ("grey", None), min(first, last): ("C1", EARLIER), last: ("navy", LATER)}
    layers, curves = [], []
    for id, (colour, style) in looks.items():
        name = f"trial {id}" + (
            " (start)" if id == 0 else "" if id != last or refuted else " (best)"
        )
        layer = Layer.of(id, name, colour, history, learnt)
        layers.append(replace(layer, style=style, refuted=refuted))
        curves.append(Curve(f"{name}: input", logs[id].inputs, logs[id].states, np.zeros(0)))
    return layers, curves


def _draw_costs(axes: Any, history: History, optimum: float | None) -> None:
    ids, unsafe = np.arange(len(history)), history.worst > 0
    axes.plot(ids, history.fun, "o-", color="C0", markersize=4)
    if unsafe.any():
        axes.plot(ids[unsafe], history.fun[unsafe], **UNSAFE, color="tab:red", label="unsafe")
    if optimum is not None:
        axes.axhline(optimum, **FIXED_STYLES["IPOPT"], label="true optimum")
    if unsafe.any() or optimum is not None:
        axes.legend(frameon=False)
    axes.set(xlabel="trial", ylabel="estimated cost")
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))


def _draw_range(axes: Any, name: str, ranges: Array) -> None:
    """`ranges` (1 + logs, 2) begins with the one before any log."""
    logs, (low, high) = np.arange(len(ranges)), ranges.T
    colours = ["grey", *["C2"] * (len(logs) - 1)]
    bars = axes.bar(logs, high - low, 0.6, low, color=colours, edgecolor=colours, linewidth=1)
    for bar in bars:
        bar.sticky_edges.y.clear()
    axes.set_title(f"{np.ptp(ranges[-1]) / np.ptp(ranges[0]):.1%} left", fontsize=9)
    axes.set(xlabel="logs learnt from", ylabel=name)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
