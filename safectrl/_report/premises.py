"""What a run's proofs take on trust, in plain words and units."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from safectrl._control.signals import Signals
from safectrl._core.arrays import Array
from safectrl._report.dossier import Dossier
from safectrl._system.data_sheet import Tolerances
from safectrl._system.mismatch import Mismatch, MismatchBounds
from safectrl._system.sensors import Sensors
from safectrl._task.assumptions import Assumptions

Named = Sequence[tuple[str, str]]  # names, each with its unit


def premises(dossier: Dossier) -> Iterator[str]:
    stated, signals = dossier.contents.grounds.assumptions, dossier.signals
    if dossier.contents.problem.proposed:
        yield "The first trial was proposed from the model. Nobody stated that it is safe."
    elif dossier.is_start(0):
        yield "The first trial is safe. That was stated, and is not proved."
    if not stated.certify:
        yield "Nothing bounds how wrong the model can be, so no trial can be proved safe."
    if signals and stated.tolerances:
        yield "The rig obeys the declared equations, with each parameter in its stated range below."
        for lesson in stated.lessons or []:
            yield (
                f"The logs of {lesson['source']} are of this machine, and all that was assumed for "
                "them was true. No parameter has changed since, unless its range was restated."
            )
        yield from _sheet_errors(dossier.mismatch, signals, dossier.linear)
        yield from _sensors(stated.tolerances, signals.sensors, stated.confidence)
        yield from _starts(stated.tolerances.start, signals, "the declared start")
    if signals and stated.mismatch:
        yield "The rig obeys the declared equations, but for the errors listed here."
        yield from _model_errors(_as_stated(stated.mismatch), signals)
    if signals and stated.sensors:
        states = [(one.name, one.unit) for one in signals.states]
        yield from _sensors(stated.sensors, states, stated.confidence)
        yield from _starts(stated.sensors.start / 2, signals, "the first trial's start")
    yield from _constants(stated)


def _sheet_errors(mismatch: Mismatch | None, signals: Signals, linear: bool) -> Iterator[str]:
    if mismatch is None:
        yield (
            "The equations are off by no more than the plant's declared mismatch, if it has one. "
            "This folder does not hold that declaration: read it in the plant's file."
        )
    else:
        yield from [*_model_errors(mismatch, signals, linear)] or [
            "The equations leave nothing out."
        ]


def _model_errors(mismatch: Mismatch, signals: Signals, linear: bool = False) -> Iterator[str]:
    units = {one.name: one.unit for one in (*signals.states, *signals.inputs, *signals.paths)}
    per = "" if linear else " per second" if signals.dt else " per step"

    def amount(value: Any, state: str) -> str:
        return f"{_span(value, units[state], 'at most ±')}{per}"

    for state, value in mismatch.bounded.items():
        yield f"Disturbances change {state} by {amount(value, state)}, in any way over time."
        if linear and state in dict(signals.sensors):
            yield f"That is counted in the error of the readings of {state}, below."
    for state, value in mismatch.size.items():
        yield f"The error in the equation of {state} is {amount(value, state)}."
    for state, row in mismatch.slope.items():
        for by, value in row.items():
            yield (
                f"The error in the equation of {state} changes by {amount(value, state)} for each "
                f"{units[by] or 'unit'} of {by}."
            )
    for name, value in mismatch.varies.items():
        if name in units:
            yield f"From trial to trial, the error of {name} differs by {amount(value, name)}."
        else:
            yield f"From trial to trial, {name} differs by {_span(value, '', 'at most ±')}."
    for state, value in mismatch.within.items():
        yield f"These errors are claimed only while {state} is {_span(value, units[state])}."


def _as_stated(bounds: MismatchBounds) -> Mismatch:
    def entries(ranges: Array, unstated: float = 0.0) -> Mapping[str, tuple[float, float]]:
        pairs = zip(bounds.names, ranges.T.tolist(), strict=False)
        return {name: (lo, hi) for name, (lo, hi) in pairs if (lo, hi) != (-unstated, unstated)}

    rows = zip(bounds.names, bounds.slope.swapaxes(0, 1), strict=False)
    return Mismatch(
        slope={state: entries(row) for state, row in rows},
        size=entries(bounds.size),
        varies=entries(np.array([-bounds.varies, bounds.varies])),
        within=entries(bounds.within, np.inf),
    )


def _sensors(stated: Sensors | Tolerances, names: Named, confidence: float) -> Iterator[str]:
    for j, (name, unit) in enumerate(names):
        bound, deviation = stated.noise[j], stated.noise_std[j]
        errors = [f"at most {_with(bound, unit)}"] if bound else []
        if deviation:
            errors.append(f"Gaussian noise with a standard deviation of {_with(deviation, unit)}")
        if isinstance(stated, Sensors) and not stated.measured[j]:
            yield f"No sensor reads {name}."
        elif errors:
            yield f"Each reading of {name} is off by {', plus '.join(errors)}."
        else:
            yield f"Each reading of {name} is exact."
    if stated.noise_std.any():
        yield f"Gaussian noise has no bound, so the proofs hold with probability {confidence}."


def _starts(tolerances: Array, signals: Signals, origin: str) -> Iterator[str]:
    pairs = zip(signals.states, tolerances, strict=False)
    loose = [f"{one.name} within {_with(size, one.unit)}" for one, size in pairs if size]
    but = f", but for {', '.join(loose)} of it" if loose else ""
    yield f"Every trial begins exactly at {origin}{but}."


def _constants(stated: Assumptions) -> Iterator[str]:
    if stated.lipschitz is not None and stated.smoothness is not None:
        scaled = "" if stated.scale is None else "scaled "
        yield (
            f"For each unit that the {scaled}variables move, a limited quantity changes by at most "
            f"{_each(stated.lipschitz)}, and its slope by at most {_each(stated.smoothness)}."
        )
    if stated.noise.any():
        yield f"Each limited quantity is read to within {_each(stated.noise)}."
    if stated.noise_std.any():
        yield (
            f"Each limited quantity is read with Gaussian noise of {_each(stated.noise_std)}, so "
            f"any proof holds with probability {stated.confidence}."
        )
    if not (stated.noisy or stated.sensors or stated.tolerances):
        yield "Readings are exact, and the same inputs give the same trial."


def _each(values: Array) -> str:
    low, high = values.min(), values.max()
    return _with(high, "") if low == high else f"{low:.9g} to {high:.9g}, depending on the limit"


def _span(value: Any, unit: str, even: str = "within ±") -> str:
    low, high = value if np.ndim(value) else (-value, value)
    low, high = -np.inf if low is None else low, np.inf if high is None else high
    if np.isinf(low) or np.isinf(high):
        return f"at most {_with(high, unit)}" if np.isinf(low) else f"at least {_with(low, unit)}"
    if low == -high:
        return even + _with(high, unit)
    return f"between {low:z.9g} and {_with(high, unit)}"


def _with(value: float, unit: str) -> str:
    return f"{value:z.9g} {unit}".rstrip()
