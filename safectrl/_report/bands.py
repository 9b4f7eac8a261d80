"""With a data sheet: each signal's proved band between the samples, and the readings over it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from safectrl._control.signals import Signal, Signals
from safectrl._core.arrays import Array
from safectrl._core.result import History
from safectrl._knowledge import Band, Learnt
from safectrl._report.curves import Curve, Style
from safectrl._report.panels import NOT_MEASURED, Panel, input_panels

MOST_DOTS = 120  # more readings would hide the band, and are drawn as a line
# The edge shows a band that is thinner than a line.
LATER: Style = {"facecolor": ("C0", 0.45), "edgecolor": "C0", "linewidth": 1.2, "zorder": 1.6}
EARLIER: Style = {"facecolor": ("C1", 0.35), "edgecolor": "C1", "linewidth": 0.6}


@dataclass(frozen=True)
class Layer:
    """What is drawn of one trial, whose parts are left out where they are None.

    The `band` is in `style`. The `readings` (steps + 1, sensors) are dots of `colour`, and the
    estimated `states` (steps + 1, states) stand in where there is no band and little is read.
    """

    name: str
    colour: str
    readings: Array | None = None
    states: Array | None = None
    band: Band | None = None
    style: Style | None = None
    refuted: bool = False

    @classmethod
    def of(cls, id: int, name: str, colour: str, history: History, learnt: Learnt) -> "Layer":
        """A trial that has been run."""
        log, band = history.trajectories[id], learnt.bands.get(id)
        own = band is not None and np.array_equal(band.point, history.x[id])
        readings = None if log is None else log.readings
        return cls(name, colour, readings, learnt.states.get(id), band if own else None)


@dataclass(frozen=True)
class SheetPanel(Panel):
    """The signal is the quantity of the limits in `columns`, a `state`, and read by a `sensor`."""

    layers: Sequence[Layer] = ()
    columns: Sequence[int] = ()
    state: int | None = None
    sensor: int | None = None

    def draw(self, axes: Any, dt: float | None, *_: Any) -> dict[str, Any]:
        handles: dict[str, Any] = {}
        for layer in self.layers:
            handles |= self._draw_band(axes, dt or 1, layer) | self._draw_log(axes, dt or 1, layer)
        # Limits that hold throughout their steps are drawn across them.
        outlines = [layer.band.outline for layer in self.layers if layer.band]
        begins = [one[0, 0, 0, self.columns] for one in outlines if one is not None]
        held = bool(begins and self.columns and not np.isnan(begins).any())
        return handles | Panel(self.signal, [], {}, held, self.note).draw(axes, dt, [], [])

    def margin(self, band: Band) -> float:
        """How far the band stays from the nearest limit."""
        low, high = self.signal.band
        lowest, highest = band.low[:, self.columns].T, band.high[:, self.columns].T
        with np.errstate(invalid="ignore"):  # where there is neither a bound nor a limit
            gaps = [lowest.max(axis=0) - low, high - highest.min(axis=0)]
        return float(np.fmin.reduce(gaps, axis=None))

    def _draw_band(self, axes: Any, dt: float, layer: Layer) -> dict[str, Any]:
        if not (self.columns and layer.band and layer.style) or layer.band.outline is None:
            return {}
        # Each limit's bounds hold for the one quantity, so the tightest do.
        lows, highs = layer.band.outline[..., self.columns]
        low, high = np.fmax.reduce(lows, axis=2), np.fmin.reduce(highs, axis=2)
        times = dt * (np.arange(len(low))[:, None] + np.linspace(0, 1, low.shape[1]))
        if np.isnan(low[:, 0]).all():  # it is bounded at the steps alone
            bars = {"color": layer.style["edgecolor"], "linewidth": 4, "capstyle": "round"}
            drawn = axes.vlines(times[:, -1], low[:, -1], high[:, -1], **bars)
        else:
            drawn = axes.fill_between(times.ravel(), low.ravel(), high.ravel(), **layer.style)
        claim = "band from the refuted data sheet" if layer.refuted else "proved band"
        return {f"{layer.name}: {claim}": drawn}

    def _draw_log(self, axes: Any, dt: float, layer: Layer) -> dict[str, Any]:
        handles, count = {}, 0
        if layer.readings is not None and self.sensor is not None:
            values = layer.readings[:, self.sensor]
            count = len(rows := np.flatnonzero(np.isfinite(values)))
            style = {"marker": ".", "markersize": 4, "linestyle": ""} if count <= MOST_DOTS else {}
            handles[f"{layer.name}: readings"] = axes.plot(
                dt * rows, values[rows], color=layer.colour, linewidth=0.6, zorder=3, **style
            )[0]
        if layer.states is None or self.state is None or 2 * count > len(layer.states):
            return handles
        if not (self.columns and layer.band):
            values = layer.states[:, self.state]
            handles[f"{layer.name}: estimate"] = axes.plot(
                dt * np.arange(len(values)), values, ":", color=layer.colour, linewidth=1
            )[0]
        return handles


def sheet_panels(signals: Signals, layers: Sequence[Layer], curves: Sequence[Curve]) -> list[Panel]:
    """States, other limited quantities, other sensors, and the inputs of the `curves`. A note
    says how near the last band comes to the limit."""
    sensors = [name for name, _ in signals.sensors]
    steps, named = len(signals.inputs[0].band[0]), [*signals.states, *signals.paths]
    free, names = [[-np.inf] * steps, [np.inf] * steps], {signal.name for signal in named}
    named += [Signal(name, unit, free) for name, unit in signals.sensors if name not in names]
    bands = [layer.band for layer in layers if layer.band and not layer.refuted]

    def panel(index: int, signal: Signal) -> Panel:
        columns = [j for j, name in enumerate(signals.limits) if name == signal.name]
        state = index if index < len(signals.states) else None
        sensor = sensors.index(signal.name) if signal.name in sensors else None
        if sensor is not None and not signal.unit:
            signal = replace(signal, unit=signals.sensors[sensor][1])
        made = SheetPanel(signal, [], {}, False, "", layers, columns, state, sensor)
        notes = [NOT_MEASURED] if sensor is None else []
        if columns and bands and np.isfinite(signal.band).any():
            notes.append(f"proved margin {made.margin(bands[-1]):z.2g} {signal.unit}".rstrip())
        return replace(made, note="; ".join(notes))

    inputs = input_panels(signals, curves)
    return [*(panel(index, signal) for index, signal in enumerate(named)), *inputs]


def legend_of(handles: Mapping[str, Any]) -> tuple[list[Any], list[str]]:
    """With each trial's entries together."""
    labels = sorted(handles, key=lambda label: (label in ("limit", "goal"), label))
    return [handles[label] for label in labels], labels
