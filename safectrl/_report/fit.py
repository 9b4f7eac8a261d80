"""The picture of a fit: old logs end to end, beside the best estimate's response."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from safectrl._control.fitting import Response
from safectrl._core.arrays import Array
from safectrl._report.panels import TEXT

MOST_SIGNALS, MOST_NAMES = 6, 12  # of the sensors and of the inputs; of the logs
DOTS: dict[str, Any] = {"linestyle": "", "marker": ".", "markersize": 3}


def save_fit(
    path: Path,
    title: str,
    sensors: Mapping[str, str],
    inputs: Mapping[str, str],
    responses: Sequence[Response],
) -> None:
    """Each sensor has a panel of its readings and one of their residuals, and each input has one.
    `sensors` and `inputs` give the units."""
    if max(len(sensors), len(inputs)) > MOST_SIGNALS:
        title += f" (up to {MOST_SIGNALS} sensors and inputs)"
    read, held = (
        [f"{name} ({unit})" if unit else name for name, unit in units.items()][:MOST_SIGNALS]
        for units in (sensors, inputs)
    )
    spans = [np.arange(len(one.log.readings)) * (one.log.dt or 1) for one in responses]
    begins = np.cumsum([0, *(span[-1] for span in spans)])

    def joined(parts: Sequence[Array]) -> Array:
        """With a row of NaN after each, so that no line joins two logs."""
        return np.concatenate([[*part, np.nan * part[0]] for part in parts])

    times = joined([begin + span for begin, span in zip(begins, spans, strict=False)])
    readings = joined([one.log.readings for one in responses])
    simulated = joined([one.simulated for one in responses])
    predicted = joined([one.predicted for one in responses])
    noise = joined([np.broadcast_to(one.noise, one.simulated.shape) for one in responses])
    applied = joined([np.vstack([one.log.inputs, one.log.inputs[-1]]) for one in responses])
    heights = [*[2.0, 1.3] * len(read), *[1.0] * len(held)]
    with rc_context(TEXT), np.errstate(all="ignore"):
        figure = Figure(figsize=(11, 1.2 + sum(heights)), layout="constrained")
        figure.suptitle(title)
        panels = figure.subplots(len(heights), sharex=True, height_ratios=heights)
        for i, label in enumerate(read):
            own = (one[:, i] for one in (readings, simulated, predicted, noise))
            _sensor(panels[2 * i], panels[2 * i + 1], label, times, *own)
        for axes, label, values in zip(panels[2 * len(read) :], held, applied.T, strict=False):
            axes.plot(times, values, color="0.3", linewidth=1, drawstyle="steps-post")
            axes.set_ylabel(label)
        for axes in panels:
            axes.vlines(
                begins[1:-1], 0, 1, "0.7", linewidth=0.8, transform=axes.get_xaxis_transform()
            )
        if len(responses) <= MOST_NAMES:
            names = panels[0].secondary_xaxis("top")
            names.set_xticks((begins[:-1] + begins[1:]) / 2, [one.log.name for one in responses])
        along = "time (s)" if responses[0].log.dt else "step"
        panels[-1].set_xlabel(along + ", with the logs end to end" * (len(responses) > 1))
        drawn = [panels[i].get_legend_handles_labels() for i in (0, 1)]
        figure.legend(
            *(a + b for a, b in zip(*drawn, strict=True)), loc="outside lower center", ncols=5
        )
        figure.savefig(path, dpi=110)


def _sensor(
    above: Any,
    below: Any,
    label: str,
    times: Array,
    readings: Array,
    simulated: Array,
    predicted: Array,
    noise: Array,
) -> None:
    above.plot(times, readings, color="black", label="readings", **DOTS)
    # An unstable plant's simulation may run away.
    size = np.fmax.reduce(np.abs(readings), initial=0)
    simulated = np.where(np.abs(simulated) <= 3 * (size or np.inf), simulated, np.nan)
    above.plot(times, simulated, color="C0", linewidth=1, label="best estimate, simulated")
    above.set_ylabel(label)
    below.fill_between(times, -noise, noise, color="gold", alpha=0.4, linewidth=0, label="noise")
    below.plot(times, readings - simulated, color="C0", label="its residual", **DOTS)
    below.plot(times, readings - predicted, color="C1", label="residual one step ahead", **DOTS)
    below.set_ylabel(f"residual of\n{label}")
    if (bound := np.nanmax(noise)) and (np.abs(readings - simulated) > 10 * bound).any():
        below.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(bound)))
        below.yaxis.set_major_formatter("{x:g}")
        below.yaxis.get_major_locator().set_params(numticks=7)
