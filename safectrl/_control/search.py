"""The variables of a control run: their start, their bounds, and the inputs they stand for."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from safectrl._arrays import Array, as_array, as_vector
from safectrl._control.encoding import Gains, Linear, knot_weights, lqr_gain
from safectrl._control.parameterisations import Feedback, Knots, Policy
from safectrl._control.plant import built
from safectrl._control.setup import Setup

Over = Knots | Feedback | Policy | None
EXPRESSED = 1e-12  # relative misfit below which the knots express the safe start in full


@dataclass(frozen=True)
class Search:
    """`x0` is None until the states of the safe start are known; see `start_from`.

    A unit step of the variables moves the input sequence by at most `stretch`, which converts
    the constants of the full sequence. It is None under feedback, where they say nothing.
    """

    label: str
    controls: Linear | Gains
    x0: Array | None
    bounds: object
    stretch: float | None

    def start_from(self, inputs: Array, states: Array) -> Array:
        """The corrections v with which the feedback applies these inputs."""
        assert isinstance(self.controls, Linear)
        assert self.controls.gain is not None
        return (inputs - states[:-1] @ self.controls.gain.T).ravel()


def search_over(over: Over, setup: Setup, safe_start: Callable[[], Array]) -> Search:
    # A plant's simulator reports an input beyond its limits. A rig is never sent one.
    limits = None if setup.simulated else setup.limits
    if over is None:
        bounds = np.tile(setup.limits.T, (setup.horizon, 1))
        full = Linear.full(setup.horizon, setup.inputs)
        return Search("the full sequence", full, safe_start().ravel(), bounds, 1.0)
    if isinstance(over, Knots):
        return _over_knots(over, setup, safe_start())
    if isinstance(over, Feedback):
        zero = np.zeros((setup.horizon, setup.inputs))
        controls = Linear(zero, gain=_gain(over, setup, safe_start()), limits=limits)
        return Search("corrections to a feedback", controls, None, None, None)
    if isinstance(over, Policy):
        gains = as_vector(over.gains, "gains")
        return Search(
            "a policy's gains", Gains(over, setup.inputs, limits), gains, over.bounds, None
        )
    raise ValueError(f"over must be None, or a Knots, Feedback or Policy, got {over!r:.60}")


def _over_knots(knots: Knots, setup: Setup, start: Array) -> Search:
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
    controls = Linear(offset, weights, limits=setup.limits)  # against the last bit of rounding
    return Search(label, controls, values.ravel(), bounds, float(np.linalg.norm(weights, 2)))


def _gain(feedback: Feedback, setup: Setup, start: Array) -> Array:
    if feedback.gain is None:
        if setup.plant is None:
            raise ValueError("an environment with no model has no LQR gain; pass Feedback(gain=K)")
        return lqr_gain(built(setup.plant).nominal, start[0])
    gain, space = np.atleast_2d(as_array(feedback.gain, "gain")), setup.env.observation_space
    shape = (setup.inputs, int(np.prod(space.shape or 0)))
    if gain.shape != shape or not np.isfinite(gain).all():
        raise ValueError(
            f"gain must be finite, of shape {shape} (inputs, states), got {gain.shape}"
        )
    return gain
