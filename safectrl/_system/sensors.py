"""Which states a rig measures, how well, and how well it repeats its start."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy.special import ndtri

from safectrl._core.arrays import Array, Mask, as_magnitude, one_each
from safectrl._core.plain import Plain
from safectrl._core.sample import DOUBLE_PRECISION, SINGLE_PRECISION
from safectrl._core.trajectory import Trajectory
from safectrl._system.model import Model
from safectrl._system.stepwise import Stepwise

# A bound on Gaussian noise holds for so many points, and so many rollouts at each.
MOST_POINTS, MOST_REPEATS = 250, 16


@dataclass(frozen=True)
class Sensors(Plain):
    """Each array is (states,). A reading is off by at most `noise`, plus Gaussian noise of
    `noise_std` that stays within so many `deviations`. Each start lies within half of
    `start` of the first, so two of them differ by at most that.

    If the rollouts at one point have the same true states, their readings are `averaged`.
    """

    noise: Array
    start: Array
    noise_std: Array = field(default_factory=lambda: np.zeros(1))
    measured: Mask = field(default_factory=lambda: np.ones(1, dtype=bool))
    deviations: float = 0.0
    averaged: bool = False

    def __post_init__(self) -> None:
        for name in ("noise_std", "measured"):
            object.__setattr__(self, name, np.resize(getattr(self, name), self.noise.shape))

    @classmethod
    def exact(cls, states: int) -> Self:
        return cls(np.zeros(states), np.zeros(states))

    @property
    def noisy(self) -> bool:
        return bool(self.noise.any() or self.noise_std.any())

    @property
    def read_exactly(self) -> bool:
        """Does a rollout show every state as it was?"""
        return not self.noisy and bool(self.measured.all())

    def bound(self, repeats: int = 1) -> Array:
        """On the error (states,) of a mean of readings."""
        return np.asarray(self.noise + self.deviations * self.noise_std / np.sqrt(repeats))

    def typical(self, repeats: int = 1) -> Array:
        """About the standard deviation (states,) of that error. No proof uses it."""
        return np.asarray(np.hypot(self.noise, self.noise_std / np.sqrt(repeats)))

    def at_confidence(self, confidence: float, steps: int, repeatable: bool) -> Self:
        """With bounds on the Gaussian noise that all hold together, with that probability."""
        if not (noisy := np.count_nonzero(self.noise_std)):
            return self
        bounds = 2 * MOST_POINTS * MOST_REPEATS * (steps + 1) * noisy
        deviations = float(-ndtri((1 - confidence) / bounds))
        return replace(self, deviations=deviations, averaged=repeatable and not self.start.any())

    def next_start(self, first: Array, now: Array, timing: Array | float = 0.0) -> Array:
        """How far (states,) another true start may lie from one that read as `now`. `timing` is
        the sum of both logs'."""
        apart = np.abs(now - first) + 2 * self.bound() + timing + _rounding(first, now)
        return np.asarray(np.fmin(self.start, self.start / 2 + apart))

    def other_start(self, first: Array, now: Array) -> Mask:
        """Which states (states,) began further from the first rollout's than was allowed for?"""
        allowed = self.start / 2 + 2 * self.bound()
        if allowed.any():  # a start that repeats exactly also rounds alike
            allowed = allowed + np.where(allowed > 0, _rounding(first, now), 0)
        return np.asarray(self.measured & ~(np.abs(now - first) <= (1 + 1e-9) * allowed))


class NoiseEffects:
    """What the sensors' noise does to the cost and the constraints of a model."""

    def __init__(self, model: Model, sensors: Sensors) -> None:
        self._sensors, self._rows = sensors, model.rows
        self._functions = Stepwise(model.costs), Stepwise(model.quantities)
        self._shape = (len(model.steps) + 1, model.initial_state.size)

    def of(self, trajectory: Trajectory | None) -> Array | None:
        """The bound and the standard deviation (2, 1 + m) of their errors, in a whole rollout."""
        if trajectory is None or trajectory.states.shape != self._shape:
            return None
        sensors, rows = self._sensors, self._rows
        slopes = self._secants(trajectory)
        bounds, variances = slopes @ sensors.noise, slopes**2 @ sensors.noise_std**2
        errors = [
            np.append(part[:, 0].sum(), part[rows.step, 1 + rows.limit])
            for part in (bounds, variances)
        ]
        return np.array([errors[0], np.sqrt(errors[1])])

    def _secants(self, trajectory: Trajectory) -> Array:
        """The steeper secant (steps, 1 + limits, states) on either side, as wide as the noise."""
        states, bound = np.nan_to_num(trajectory.states[1:]), self._sensors.bound()

        def values(shift: Any) -> Array:
            parts = (f(states + shift, trajectory.inputs)[0][..., 0] for f in self._functions)
            return np.hstack([*parts])

        centre = values(0)
        slopes = np.zeros((*centre.shape, bound.size))
        with np.errstate(all="ignore"):
            for j in np.flatnonzero(bound):
                up, down = (values(side * np.eye(bound.size)[j]) for side in (bound[j], -bound[j]))
                slopes[..., j] = np.fmax(abs(up - centre), abs(down - centre)) / bound[j]
        return np.nan_to_num(slopes, posinf=0)


def _rounding(first: Array, now: Array) -> Array:
    """How far (states,) rounding may have moved two readings apart, as float32 if they fit it."""
    both = np.nan_to_num(np.array([first, now], dtype=float), posinf=0, neginf=0)
    with np.errstate(over="ignore"):
        single = (both.astype(np.float32) == both).all()
    return np.asarray((SINGLE_PRECISION if single else DOUBLE_PRECISION) * np.abs(both).max(axis=0))


def per_state(value: Any, name: str, states: Sequence[str], observed: Sequence[int]) -> Array:
    """A magnitude (states,) from a number, one for each state that is observed, or a dict."""
    if isinstance(value, Mapping):
        if unknown := [key for key in value if key not in states]:
            raise ValueError(f"{name}[{unknown[0]!r}] names none of {', '.join(states)}")
        each = [as_magnitude(value.get(state, 0), f"{name}[{state!r}]") for state in states]
        if any(one.ndim for one in each):
            raise ValueError(f"{name} must give one number for each name, got {value!r:.80}")
        return np.array(each)
    given, result = as_magnitude(0 if value is None else value, name), np.zeros(len(states))
    if given.shape != (len(observed),):
        return one_each(given, len(states), name, "state")
    result[list(observed)] = given
    return result
