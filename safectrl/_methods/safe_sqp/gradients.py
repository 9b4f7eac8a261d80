"""The gradients that one round of probes has measured."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from safectrl._arrays import Array
from safectrl._methods.probing import differences
from safectrl._sample import Sample


@dataclass(frozen=True)
class Gradients:
    """Of the cost (d,) and the constraints (m, d) at `centre`, from probes of length `steps`."""

    centre: Sample
    steps: Array
    cost: Array
    jacobian: Array
    cost_error: float  # of a measured value
    error: Array  # (m,) likewise

    @classmethod
    def measure(cls, centre: Sample, probes: list[Sample]) -> Self:
        steps, cost, jacobian = differences(centre, probes)
        return cls(centre, steps, cost, jacobian, centre.cost_error(cost), centre.error(jacobian))

    def lagrangian(self, multipliers: Array) -> Array:
        """The gradient (d,) of cost + multipliers . constraints."""
        return np.asarray(self.cost + multipliers @ self.jacobian)

    def lagrangian_error(self, multipliers: Array) -> float:
        """The error of a measured value of that sum."""
        return self.cost_error + float(multipliers @ self.error)

    def doubt(self, step: Array) -> float:
        """How many errors of a value the measured slope along `step` may be off by."""
        return 2 * float(np.abs(step / self.steps).sum())
