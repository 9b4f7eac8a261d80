"""One rollout's answer, copied out of whatever the oracle returned."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from safectrl._arrays import Array, as_array

Oracle = Callable[[Array], Any]


class InvalidReading(ValueError):
    """The oracle's answer has the wrong form. The rollout itself took place."""


@dataclass(frozen=True)
class Reading:
    """A cost and constraints (m,). `trace` is whatever else the rollout recorded, as a table."""

    cost: float
    constraints: Array
    single: bool = False  # the values came as float32
    trace: Array | None = None

    @classmethod
    def parse(cls, cost: Any, constraints: Any) -> Self:
        try:
            costs, values = as_array(cost, "the cost"), as_array(constraints, "the constraints")
        except ValueError as error:
            raise InvalidReading(str(error)) from None
        if costs.size != 1:
            raise InvalidReading(f"the cost must be one number, got shape {costs.shape}")
        if values.squeeze().ndim > 1:
            raise InvalidReading(f"the constraints must be a 1-D array, got shape {values.shape}")
        single = any(np.asarray(value).dtype == np.float32 for value in (cost, constraints))
        return cls(costs.item(), values.ravel(), single)

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.cost) and np.isfinite(self.constraints).all())


def measure(oracle: Oracle, x: Array) -> Reading:
    """Run one rollout. The oracle gets a copy, and keeps no hold on what it returns."""
    answer = oracle(x.copy())
    if isinstance(answer, Reading):
        return answer
    try:
        cost, constraints = answer
    except (TypeError, ValueError):
        raise InvalidReading(
            f"the oracle must return a pair (cost, constraints), got {answer!r:.80}"
        ) from None
    return Reading.parse(cost, constraints)
