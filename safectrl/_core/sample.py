"""A measurement, and how far it may be from the truth."""

from dataclasses import dataclass

import numpy as np

from safectrl._core.arrays import Array
from safectrl._core.trajectory import Trajectory

# Relative rounding error granted to an oracle. A simulation in float64 piles up many roundings;
# float32 mostly appears where a finished value is stored, which rounds once or twice.
DOUBLE_PRECISION = 64 * float(np.finfo(np.float64).eps)
SINGLE_PRECISION = 2 * float(np.finfo(np.float32).eps)


@dataclass(frozen=True)
class Sample:
    """What the plant answered at `x` (d,): a cost and m constraint values."""

    x: Array
    cost: float
    constraints: Array
    noise: Array  # (m,) bound on each constraint's sensor error
    cost_noise: float
    magnitude: Array  # (m,) size of the terms that a constraint's value was computed from
    precision: float  # relative rounding error of the values
    blur: Array  # (d,) how far the input that the plant saw may lie from x
    spacing: Array  # (d,) the shortest move away from x that the plant would notice
    id: int = 0  # of the first rollout at x
    trajectory: Trajectory | None = None  # of the last, or the mean of those that are alike
    repeats: int = 1  # rollouts in that mean
    next_start: Array | None = None  # (states,) how far another rollout may begin from this one
    goals: Array | None = None  # (2, g) about what each of the goals' rows is, and at most
    shortfall: float = 0.0  # how far they may be missed; 0 if they are shown to be met

    @property
    def least_move(self) -> Array:
        """The shortest move (d,) whose effect stands well clear of rounding."""
        return np.asarray(np.maximum(100 * self.precision * (np.abs(self.x) + 1), self.spacing))

    @property
    def input_error(self) -> Array:
        """How far (d,) rounding may have moved x on its way into the plant."""
        # The 1 stands for constants that x is added to, which round even when x is 0.
        return np.asarray(self.blur + self.precision * (np.abs(self.x) + 1))

    @property
    def value_error(self) -> Array:
        """Bound (m,) on the noise and the rounding of the constraints' values."""
        return self.noise + self.precision * self.magnitude

    @property
    def values(self) -> Array:
        """The cost and then the constraints, (1 + m,)."""
        return np.concatenate([[self.cost], self.constraints])

    @property
    def errors(self) -> Array:
        """Bound (1 + m,) on the noise and the rounding of those."""
        return np.append(self.cost_noise + self.precision * abs(self.cost), self.value_error)

    def error(self, gradient: Array) -> Array:
        """The constraints' errors (m,), if `gradient` (m, d) is about right. No proof uses it."""
        return np.asarray(self.value_error + np.abs(gradient) @ self.input_error)

    def cost_error(self, gradient: Array) -> float:
        """The same for the cost, whose gradient is (d,)."""
        rounding = self.precision * abs(self.cost) + np.abs(gradient) @ self.input_error
        return self.cost_noise + float(rounding)
