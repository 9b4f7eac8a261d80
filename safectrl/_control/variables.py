"""The variables of a control run: their start, their bounds, and the inputs they stand for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import gymnasium as gym
import numpy as np

from safectrl._control.parameterisations import (
    Feedback,
    Knots,
    Over,
    Policy,
    PolicyMap,
    knot_weights,
    lqr_gain,
)
from safectrl._core.arrays import Array, as_array, as_magnitude, as_vector, one_each
from safectrl._plants.declaration import Plant, model_of, system_of
from safectrl._plants.gauges import sheet_of, steady_states
from safectrl._plants.linear import seen_of
from safectrl._rigs.fmu import input_resolution
from safectrl._rigs.setup import Setup
from safectrl._task.problem import MAX_JACOBIAN, MAX_STEPWISE_VARIABLES, MAX_VARIABLES, Problem
from safectrl._task.structure import InputMap

EXPRESSED = 1e-12  # relative misfit below which the knots express the safe start in full
# Rounding an offset this large to float32 moves an input as far as is allowed for a knot at 0.
MAX_FLOAT32_OFFSET = 4.0


@dataclass(frozen=True)
class Variables:
    """`x0` is None until the states of the safe start are known; see `corrections`.

    A unit step of the variables moves the input sequence by at most `stretch`, which converts
    the constants of the full sequence. It is None under feedback, where they say nothing.
    """

    label: str
    controls: InputMap | PolicyMap
    x0: Array | None
    bounds: object
    stretch: float | None

    @property
    def input_map(self) -> InputMap | None:
        """The controls, unless they are a user's policy."""
        return self.controls if isinstance(self.controls, InputMap) else None

    @property
    def size(self) -> int:
        if self.x0 is not None:
            return self.x0.size
        assert self.input_map is not None
        return self.input_map.offset.size

    def convert(self, name: str, constant: Array) -> Array:
        """The full sequence's "lipschitz" or "smoothness", as it holds for these variables."""
        assert self.stretch is not None
        return stretched(name, constant, self.stretch)

    def corrections(self, inputs: Array, states: Array) -> Array:
        """The corrections v with which the feedback applies these inputs."""
        assert isinstance(self.controls, InputMap)
        assert self.controls.gain is not None
        return (inputs - states[:-1] @ self.controls.gain.T).ravel()

    def check_resolution(self, resolution: Any) -> None:
        """Raise ValueError if variables on that grid give a sequence of inputs off it."""
        if resolution is None:
            return
        if resolution is not np.float32 and not as_magnitude(resolution, "resolution").any():
            return
        if isinstance(controls := self.controls, PolicyMap):
            return  # it is the step of the gains
        if controls.gain is not None:
            raise ValueError("resolution has no use with a Feedback: a rig rounds u, and not v")
        if controls.weights is not None and not np.isin(controls.weights, (0, 1)).all():
            raise ValueError(
                "resolution cannot be kept with a spline, whose inputs lie between the steps of "
                "the grid. Use held Knots, or the full sequence."
            )
        if controls.offset.any():
            raise ValueError(
                "resolution cannot be kept with knots that do not express the safe start. Give a "
                "start that is constant over each knot, or search over the full sequence."
            )

    def within_the_rates(self, setup: Setup, resolution: Any) -> Self:
        """With inputs that saturate at the plant's rates, on the grid of that `resolution`."""
        if (slew := setup.slew) is None:
            return self
        assert self.input_map is not None
        controls, single = self.input_map, resolution is np.float32
        if resolution is None and (steps := input_resolution(setup.env)) is not None:
            resolution = np.resize(steps, self.size)
        given = as_magnitude(0 if single or resolution is None else resolution, "resolution")
        step = one_each(given, self.size, "resolution", "variable").reshape(-1, setup.inputs)
        step = step if controls.weights is None else controls.weights @ step
        slew = replace(slew, step=step, single=slew.single or single)
        return replace(self, controls=replace(controls, slew=slew))

    def check_rates(self, problem: Problem, on_the_edge: bool, planned: bool) -> None:
        """Raise ValueError if the grid takes the start past a rate or, unless it may lie
        `on_the_edge`, leaves it there. For a start that is `planned`, x0 is a guess."""
        assert self.input_map is not None
        slew = self.input_map.slew
        assert slew is not None
        start = replace(self.input_map, slew=None).feedforward(problem.x0)
        guess = "there is no safe start, and to stay as near to initial_input as is allowed"
        rounded = "the start, as it is rounded to the resolution,"
        start = slew.checked(start, guess if planned else rounded)
        if problem.step.any() and not on_the_edge and slew.eased(start) is not start:
            raise ValueError(
                "the start lies on an input's rate, and on a grid only 'safe-ilc' can begin "
                "there. Make it slower by a tick of the resolution."
            )

    def check_provable(self, space: gym.spaces.Box) -> None:
        """Raise ValueError if the inputs round by more than a proof in the variables allows for."""
        offset = np.zeros(1) if self.input_map is None else self.input_map.offset
        if space.dtype == np.float32 and np.abs(offset).max() > MAX_FLOAT32_OFFSET:
            raise ValueError(
                "these knots are too far from the safe start for a proof in float32. Use more "
                "knots or the full sequence, or state the effect of rounding the inputs as noise."
            )


def stretched(name: str, constant: Any, stretch: float) -> Array:
    """A constant in new variables, a unit step of which moves the old by at most `stretch`."""
    return as_magnitude(constant, name) * (stretch if name == "lipschitz" else stretch**2)


def check_horizon(
    over: Over, horizon: int, dense: bool, inputs: int = 1, constraints: int = 0
) -> None:
    """Raise ValueError if the search is past the size limits, before anything is built for it."""
    if isinstance(over, Policy):
        variables = as_vector(over.gains, "gains").size
    else:
        variables = inputs * (min(over.count, horizon) if isinstance(over, Knots) else horizon)
    if variables > (most := MAX_VARIABLES if dense else MAX_STEPWISE_VARIABLES):
        raise ValueError(
            f"a horizon of {horizon:,} gives {variables:,} or more free variables, and the size "
            f"limit is {most}. Use a shorter one, or search over a few Knots (--knots)."
        )
    # Knots have a weight for each step, whatever the method.
    rows = max(horizon, constraints) if dense else horizon if isinstance(over, Knots) else 0
    if rows * variables > MAX_JACOBIAN:
        raise ValueError(
            f"the constraints of {horizon:,} steps times {variables} variables are past the size "
            f"limit of {MAX_JACOBIAN:,}. Use a shorter horizon, or fewer variables."
        )


def variables_over(over: Over, setup: Setup, safe_start: Callable[[], Array]) -> Variables:
    # A plant's simulator reports an input beyond its limits. A rig is never sent one.
    limits = None if setup.simulated else setup.limits
    if over is None:
        bounds = np.tile(setup.limits.T, (setup.horizon, 1))
        full = InputMap.full(setup.horizon, setup.inputs)
        return Variables("the full sequence", full, safe_start().ravel(), bounds, 1.0)
    if isinstance(over, Knots):
        return _over_knots(over, setup, safe_start())
    if setup.slew and isinstance(over, Feedback | Policy):
        raise ValueError(
            f"an input's rate cannot be kept under a {type(over).__name__}, whose inputs depend on "
            "readings that are yet to be taken. Search over the full sequence or Knots. Or make "
            "that input a state, and its rate of change the input, with a low and a high."
        )
    if isinstance(over, Feedback):
        zero = np.zeros((setup.horizon, setup.inputs))
        observed = None if setup.plant is None else _fed_back(setup.plant)
        controls = InputMap(zero, None, _gain(over, setup, safe_start), limits, observed)
        return Variables("corrections to a feedback", controls, None, None, None)
    if isinstance(over, Policy):
        gains = as_vector(over.gains, "gains")
        return Variables(
            "a policy's gains", PolicyMap(over, setup.inputs, limits), gains, over.bounds, None
        )
    raise ValueError(f"over must be None, or a Knots, Feedback or Policy, got {over!r:.60}")


def _over_knots(knots: Knots, setup: Setup, start: Array) -> Variables:
    weights, (low, high) = knot_weights(knots, setup.horizon), setup.limits
    if ((start < low) | (start > high)).any():
        raise ValueError(f"the safe start leaves the action space, {setup.space}")
    values = np.asarray(np.linalg.lstsq(weights, start)[0], dtype=np.float64)
    offset = start - weights @ values
    offset[np.abs(offset) <= EXPRESSED * np.abs(start).max(axis=0)] = 0
    # An input is a weighted mean of its knots' moves, so it stays in range if each of those does.
    touches = (weights > 0)[:, :, None]
    down = np.where(touches, (start - low)[:, None], np.inf).min(axis=0)
    up = np.where(touches, (high - start)[:, None], np.inf).min(axis=0)
    bounds = np.column_stack([(values - down).ravel(), (values + up).ravel()])
    label = f"{knots.count} {'spline' if knots.spline else 'held'} knots"
    controls = InputMap(offset, weights, limits=setup.limits)  # against the last bit of rounding
    return Variables(label, controls, values.ravel(), bounds, float(np.linalg.norm(weights, 2)))


def _fed_back(plant: Plant) -> Sequence[int | None]:
    """The state in each entry of an observation; None if a feedback cannot act on that entry."""
    return system_of(plant).observed if (sheet := sheet_of(plant)) is None else steady_states(sheet)


def _gain(feedback: Feedback, setup: Setup, safe_start: Callable[[], Array]) -> Array:
    if feedback.gain is None:
        if setup.plant is None:
            raise ValueError("an environment with no model has no LQR gain; pass Feedback(gain=K)")
        seen = _fed_back(setup.plant)
        if unseen := [name for i, name in enumerate(setup.plant.states) if i not in seen]:
            which = repr(min(unseen)) if min(unseen) in seen_of(setup.plant) else "an inner state"
            raise ValueError(
                f"the LQR gain would act on {which}, which is not measured. "
                "Pass Feedback(gain=K), with a column for each measured state."
            )
        return lqr_gain(model_of(setup.plant), safe_start()[0])
    gain, space = np.atleast_2d(as_array(feedback.gain, "gain")), setup.env.observation_space
    shape = (setup.inputs, int(np.prod(space.shape or 0)))
    if gain.shape != shape or not np.isfinite(gain).all():
        columns = "states" if setup.sheet is None else "sensors"
        raise ValueError(
            f"gain must be finite, of shape {shape} (inputs, {columns}), got {gain.shape}"
        )
    if (sheet := setup.sheet) is not None:
        for name, state, column in zip(sheet.sensors, steady_states(sheet), gain.T, strict=True):
            if state is None and column.any():
                raise ValueError(
                    f"the gain acts on the sensor {name!r}, but a feedback may use only those that "
                    "read one state, at every step. Set that column to 0."
                )
    return np.nan_to_num(setup.states_of(gain))
