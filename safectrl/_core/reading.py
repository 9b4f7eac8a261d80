"""One rollout's answer, copied out of whatever the oracle returned."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from safectrl._core.arrays import Array, as_array
from safectrl._core.endings import Reason
from safectrl._core.trajectory import Trajectory

Oracle = Callable[[Array], Any]


class InvalidReading(ValueError):
    """The oracle's answer has the wrong form. The rollout itself took place."""

    reason = Reason.INVALID_READING  # with which it ends a run


@dataclass(frozen=True)
class Reading:
    """A cost and constraints (m,). A control problem's also has its `trajectory`.

    `tripped` says how the rollout ended, if that makes it unsafe whatever its values. It was
    `cut_short` if the episode itself ended wrongly, and not because a limit was seen to break.
    """

    cost: float
    constraints: Array
    single: bool = False  # the values came as float32
    trajectory: Trajectory | None = None
    tripped: str = ""
    terminated: bool = False  # the plant itself ended the episode
    errors: Array | None = None  # bound and standard deviation (2, 1 + m), from noisy states
    cut_short: bool = False
    applied: Array | None = None  # the point that the rig ran, if it says
    goals: Array | None = None  # each row's value, and its error's bound and deviation (3, g)

    @classmethod
    def parse(cls, cost: Any, constraints: Any) -> Self:
        if isinstance(constraints, Mapping):
            raise InvalidReading(
                "the constraints must be a list of numbers, got a dict: give its values in a fixed "
                "order, and pass its keys as constraint_names"
            )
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


class Answer(tuple[float, Any]):
    """An oracle's pair (cost, constraints) that also carries the whole `reading`."""

    reading: Reading

    def __new__(cls, reading: Reading, cost: float, constraints: Any) -> Self:
        answer = super().__new__(cls, (cost, constraints))
        answer.reading = reading
        return answer

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.reading, *self


class Instrument(ABC):
    """What the driver takes readings from."""

    @abstractmethod
    def measure(self, x: Array, number: int) -> Reading:
        """Run the rollout with this number, perhaps in another process."""

    def notice(self, reading: Reading) -> None:  # noqa: B027
        """Learn from a reading, wherever and whenever it was taken."""


@dataclass(frozen=True)
class OracleInstrument(Instrument):
    """The oracle gets a copy of the point, and keeps no hold on what it returns."""

    oracle: Oracle

    def measure(self, x: Array, number: int) -> Reading:
        answer = self.oracle(x.copy())
        if isinstance(answer, Answer):
            return replace(answer.reading, single=Reading.parse(*answer).single)
        if isinstance(answer, Mapping):
            raise InvalidReading(
                "the oracle must return a pair (cost, constraints), got a dict with the keys "
                f"{[*answer]!r:.60}: return its cost, and a list of its constraints' values"
            )
        try:
            cost, constraints = answer
        except (TypeError, ValueError):
            raise InvalidReading(
                f"the oracle must return a pair (cost, constraints), got {answer!r:.80}"
            ) from None
        return Reading.parse(cost, constraints)
