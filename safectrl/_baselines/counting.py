"""The count of rollouts that every method in a comparison goes through."""

import numpy as np

from safectrl._core.arrays import Array
from safectrl._core.reading import Answer, Oracle
from safectrl._core.result import History
from safectrl._core.trajectory import Trajectory


class OutOfBudget(Exception):
    """The counted oracle has made all the rollouts that it may."""


class Counted:
    """Records an oracle's rollouts. A point that is asked for twice counts once."""

    def __init__(self, oracle: Oracle, budget: int) -> None:
        self._oracle, self.budget = oracle, budget
        self._seen: dict[bytes, tuple[Array, float, Array]] = {}
        self._trajectories: dict[bytes, Trajectory | None] = {}

    def __call__(self, x: Array) -> tuple[float, Array]:
        point = np.array(x, dtype=np.float64)
        if (key := point.tobytes()) not in self._seen:
            if len(self._seen) == self.budget:
                raise OutOfBudget
            cost, constraints = answer = self._oracle(point.copy())
            if isinstance(answer, Answer):
                self._trajectories[key] = answer.reading.trajectory
            self._seen[key] = point, float(cost), np.array(constraints, dtype=np.float64)
        _, cost, constraints = self._seen[key]
        return cost, constraints.copy()

    def trajectory(self, x: Array) -> Trajectory | None:
        """What the plant did at x, if the oracle tells."""
        self(x)
        return self._trajectories.get(np.array(x, dtype=np.float64).tobytes())

    def history(self) -> History:
        x, fun, constraints = map(np.array, zip(*self._seen.values(), strict=True))
        return History(x, fun, constraints)


def best_so_far(history: History) -> Array:
    """After each rollout (n,), the lowest cost of a safe one."""
    return np.fmin.accumulate(np.where(history.worst <= 0, history.fun, np.inf))
