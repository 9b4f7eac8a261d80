"""SciPy's optimisers, to compare with. They sample unsafe points freely."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.optimize import Bounds, minimize

from safectrl._core.arrays import Array
from safectrl._core.reading import Oracle
from safectrl._core.result import History

# Tolerances low enough that none stops before it is within 1e-4 of the gap.
SCIPY_METHODS: dict[str, dict[str, Any]] = {
    "SLSQP": {"ftol": 1e-10},
    "COBYLA": {"tol": 1e-6},
    "COBYQA": {},
}


class OutOfBudget(Exception):
    """The counted oracle has made all the rollouts that it may."""


class Counted:
    """Records an oracle's rollouts. A point that is asked for twice counts once."""

    def __init__(self, oracle: Oracle, budget: int) -> None:
        self._oracle, self.budget = oracle, budget
        self._seen: dict[bytes, tuple[Array, float, Array]] = {}

    def __call__(self, x: Array) -> tuple[float, Array]:
        point = np.array(x, dtype=np.float64)
        if (key := point.tobytes()) not in self._seen:
            if len(self._seen) == self.budget:
                raise OutOfBudget
            cost, constraints = self._oracle(point.copy())
            self._seen[key] = point, float(cost), np.array(constraints, dtype=np.float64)
        _, cost, constraints = self._seen[key]
        return cost, constraints.copy()

    def history(self) -> History:
        x, fun, constraints = map(np.array, zip(*self._seen.values(), strict=True))
        return History(x, fun, constraints)


def run_scipy(name: str, oracle: Counted, x0: Array, lower: Array, upper: Array) -> str:
    """Run a method until it stops or the budget is spent, and say which."""
    limits = {"maxiter": oracle.budget} | ({"maxfev": oracle.budget} if name == "COBYQA" else {})
    oracle(x0)  # COBYQA moves a start that is near a bound
    with warnings.catch_warnings(), suppress(OutOfBudget):
        warnings.simplefilter("ignore")
        result = minimize(
            lambda x: oracle(x)[0],
            x0,
            method=name,
            bounds=Bounds(lower, upper),
            constraints={"type": "ineq", "fun": lambda x: -oracle(x)[1]},
            options=SCIPY_METHODS[name] | limits,
        )
        return str(result.message)
    return f"The budget of {oracle.budget} rollouts allows no more."


def best_so_far(history: History) -> Array:
    """After each rollout (n,), the lowest cost of a safe one."""
    return np.fmin.accumulate(np.where(history.worst <= 0, history.fun, np.inf))
