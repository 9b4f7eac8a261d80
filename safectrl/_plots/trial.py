"""The picture of a trial, for the operator to look at before running it."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from safectrl._control.problem import ControlProblem
from safectrl._control.signals import Signals
from safectrl._core.arrays import Array
from safectrl._core.result import History
from safectrl._plots.curves import Curve, Style
from safectrl._plots.illustration import tube_of
from safectrl._plots.panels import MAX_PANELS, TEXT, grid_shape, most_telling, panels_of

STYLES: dict[str, Style] = {
    "this trial": {"color": "C0", "linewidth": 2},
    "last run": {"color": "black", "linewidth": 1, "linestyle": "--", "zorder": 3},
}


def save_trial(
    path: Path, title: str, problem: ControlProblem, history: History, point: Array, inputs: Array
) -> None:
    """The trial's `inputs` and the tube of its `point`, with the last run and the limits."""
    signals, tube = Signals.of(problem.setup), tube_of(problem, history, point)
    unknown = np.full((1, len(signals.states)), np.nan), np.full(len(problem.setup.names), np.nan)
    curves = [Curve("this trial", inputs, *unknown), *_last_run(history, signals)]
    panels = panels_of(signals, curves, {} if tube is None else {"predicted tube": tube})
    if len(panels) > MAX_PANELS:
        title = f"{title} ({MAX_PANELS} of {len(panels):,} signals)"
        panels = most_telling(panels)
    rows, columns = grid_shape(len(panels))
    styles = [STYLES[curve.label] for curve in curves]
    with rc_context(TEXT):
        figure = Figure(figsize=(11, 1 + 2.6 * rows), layout="constrained")
        figure.suptitle(title)
        handles: dict[str, Any] = {}
        for index, panel in enumerate(panels, 1):
            axes = figure.add_subplot(rows, columns, index)
            handles |= panel.draw(axes, signals.dt, curves, styles)
            axes.set_xlim(0, len(inputs) * (signals.dt or 1))
        figure.legend([*handles.values()], list(handles), loc="outside lower center", ncols=4)
        figure.savefig(path, dpi=110)


def _last_run(history: History, signals: Signals) -> list[Curve]:
    if not len(history) or (last := history.trajectories[len(history) - 1]) is None:
        return []
    measured = history.constraints[-1].copy()
    for signal in signals.paths:
        measured[[row for step, row, *_ in signal.source or [] if step >= last.steps]] = np.nan
    return [Curve("last run", last.inputs, last.states, measured)]
