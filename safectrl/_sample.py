"""A measurement, and how far it may be from the truth."""

from dataclasses import dataclass

import numpy as np

from safectrl._arrays import Array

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

    @property
    def least_move(self) -> Array:
        """The shortest move (d,) whose effect stands well clear of rounding."""
        return np.asarray(np.maximum(100 * self.precision * (np.abs(self.x) + 1), self.spacing))

    def error(self, gradient: Array | None = None) -> Array:
        """Bound (m,) on |measured - true|: noise, plus rounding of the values and of x."""
        error = self.noise + self.precision * self.magnitude
        return error if gradient is None else error + np.abs(gradient) @ self._input_error()

    def cost_error(self, gradient: Array) -> float:
        """The same bound for the cost, whose gradient is (d,)."""
        rounding = self.precision * abs(self.cost) + np.abs(gradient) @ self._input_error()
        return self.cost_noise + float(rounding)

    def _input_error(self) -> Array:
        # The 1 stands for constants that x is added to, which round even when x is 0.
        return np.asarray(self.blur + self.precision * (np.abs(self.x) + 1))
