"""States, path limits and inputs against time, with their limits and tubes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from safectrl._control.signals import Signal, Signals
from safectrl._core.arrays import Array, Mask
from safectrl._report.curves import GOAL, LIMIT, Curve, Style

MAX_PANELS = 24  # more cannot be read, and their layout takes minutes
NOT_MEASURED = "not measured"
# Users' names are text, not formulas.
TEXT: Any = {"text.parse_math": False, "font.size": 9, "axes.formatter.useoffset": False}
# The last tube of a converged run, or any tube of a state that the model gets right, is thinner
# than a line, and shows by its edge.
TUBES: list[Style] = [
    {"facecolor": "gold", "edgecolor": "gold", "linewidth": 4, "alpha": 0.7, "zorder": 1.5},
    {"color": "tab:cyan", "linewidth": 1, "alpha": 0.3},
]


@dataclass(frozen=True)
class Panel:
    """A signal's `values` on each curve, and the low and high (2, steps + 1) of each tube."""

    signal: Signal
    values: list[Array]
    tubes: Mapping[str, Array]
    held: bool = False  # between steps
    note: str = ""

    def draw(
        self,
        axes: Any,
        dt: float | None,
        curves: Sequence[Curve],
        styles: Sequence[Style],
        tube_styles: Sequence[Style] = TUBES,
    ) -> dict[str, Any]:
        """Returns what the legend needs."""
        signal, held, handles = self.signal, self.held, {}
        times = np.arange(len(signal.band[0]) + 1) * (dt or 1)

        def line(series: Array, held: bool = held, **style: Any) -> Any:
            if held:
                series, style = np.append(series, series[-1:]), style | {"drawstyle": "steps-post"}
            elif (alone := _isolated(series)).any() and "marker" not in style:  # as an assay is
                style |= {"marker": "o", "markersize": 4, "markevery": alone.tolist()}
            return axes.plot(times[: len(series)], series, **style)[0]

        for curve, series, style in zip(curves, self.values, styles, strict=True):
            handles[curve.label] = line(series, **style)
        for (label, tube), style in zip(self.tubes.items(), tube_styles, strict=False):
            handles[label] = axes.fill_between(times, *tube, **style)
        for label, band, style in ("limit", signal.band, LIMIT), ("goal", signal.goal or [], GOAL):
            for side in np.where(np.isfinite(band), band, np.nan):
                if not np.isnan(side).all():
                    across = held and (label == "limit" or bool(self.values))
                    marker = "_" if not across and np.isnan(side).any() else ""  # at one step alone
                    series = side if across else np.append(np.nan, side)
                    handles[label] = line(series, across, **style, marker=marker)
        unit = f" ({signal.unit})" if signal.unit else ""
        axes.set(ylabel=signal.name + unit, xlabel="time (s)" if dt else "step")
        axes.set_title(self.note, fontsize=9)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=dt is None))
        return handles


def _isolated(series: Array) -> Mask:
    """Which values have no neighbour that a line could join them to?"""
    known = np.pad(np.isfinite(series), 1)
    return np.asarray(known[1:-1] & ~known[:-2] & ~known[2:])


def panels_of(signals: Signals, curves: Sequence[Curve], tubes: Mapping[str, Array]) -> list[Panel]:
    def edges(i: int) -> dict[str, Array]:
        return {label: tube[..., i] for label, tube in tubes.items() if i < tube.shape[-1]}

    def state(i: int, signal: Signal) -> Panel:
        values = [curve.states[:, i] for curve in curves]
        hidden = any(series.size and np.isnan(series).all() for series in values)
        return Panel(signal, values, edges(i), note=NOT_MEASURED if hidden else "")

    states = (state(i, s) for i, s in enumerate(signals.states))
    paths = (
        Panel(s, [np.append(np.nan, s.from_constraints(c.constraints)) for c in curves], edges(i))
        for i, s in enumerate(signals.paths, len(signals.states))
    )
    return [*states, *paths, *input_panels(signals, curves)]


def input_panels(signals: Signals, curves: Sequence[Curve]) -> list[Panel]:
    """The inputs, and then their rates if those are limited."""
    each = [(s, [c.inputs[:, j] for c in curves]) for j, s in enumerate(signals.inputs)]
    each += [(s, [s.from_inputs(c.inputs, signals.dt) for c in curves]) for s in signals.rates]
    return [Panel(signal, values, {}, held=True) for signal, values in each]


def laid_out(title: str, panels: list[Panel]) -> tuple[str, list[Panel], int, int]:
    """The title, the panels to draw, and their rows and columns. Of too many, limited states are
    kept first, then inputs, then the other states."""
    if len(panels) > MAX_PANELS:
        title = f"{title} ({MAX_PANELS} of {len(panels):,} signals)"
        ranks = [1 if p.held else 0 if np.isfinite(p.signal.band).any() else 2 for p in panels]
        panels = [panels[i] for i in np.sort(np.argsort(ranks, kind="stable")[:MAX_PANELS])]
    count = len(panels)
    columns = count if count <= 4 else 3 if count in (5, 6, 9) else 4
    return title, panels, -(-count // columns) if count else 0, columns
