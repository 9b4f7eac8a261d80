"""SciPy's constrained optimisers."""

import warnings
from typing import Any

import scipy

from safectrl._baselines.counting import Counted, OutOfBudget
from safectrl._core.arrays import Array

# Tolerances low enough that none stops before it is within 1e-4 of the gap.
SCIPY_METHODS: dict[str, dict[str, Any]] = {
    "SLSQP": {"ftol": 1e-10},
    "COBYLA": {"tol": 1e-6},
    "COBYQA": {},
}


def run_scipy(name: str, oracle: Counted, x0: Array, lower: Array, upper: Array) -> str:
    """Run a method until it stops or the budget is spent, and say which."""
    limits = {"maxiter": oracle.budget} | ({"maxfev": oracle.budget} if name == "COBYQA" else {})
    oracle(x0)  # COBYQA moves a start that is near a bound
    try:
        with warnings.catch_warnings(action="ignore"):
            result = scipy.optimize.minimize(
                lambda x: oracle(x)[0],
                x0,
                method=name,
                bounds=scipy.optimize.Bounds(lower, upper),
                constraints={"type": "ineq", "fun": lambda x: -oracle(x)[1]},
                options=SCIPY_METHODS[name] | limits,
            )
    except OutOfBudget as spent:
        return str(spent)
    return str(result.message)
