"""The optimum that a known model gives, to compare with."""

from dataclasses import dataclass, field

import numpy as np

from safectrl._core.arrays import Array
from safectrl._plants.collocation import collocate
from safectrl._plants.declaration import (
    Plant,
    model_of,
    rollout_of,
    system_of,
    truth_of,
    with_goals_as_limits,
)
from safectrl._plants.registry import Source
from safectrl._plants.shooting import Solved, solve
from safectrl._rigs.setup import Setup
from safectrl._task.settings import ControlSettings


@dataclass(frozen=True, eq=False)
class Reference:
    """IPOPT's inputs, and what they do on the true plant.

    Attributes
    ----------
    x, inputs, states
        The inputs, flat and as (horizon, inputs), and the true plant's states under them;
        of a linear plant, its outputs.
    fun, constraints
        The true plant's cost and constraints.
    predicted_fun
        The cost that the model promised.
    success, message
        Whether IPOPT converged, and its status. If it did not, every number is NaN.
    """

    x: Array = field(repr=False)
    inputs: Array = field(repr=False)
    states: Array = field(repr=False)
    fun: float
    constraints: Array = field(repr=False)
    predicted_fun: float
    success: bool
    message: str


def reference(
    env: Source, model: str = "true", *, horizon: int | None = ControlSettings.horizon
) -> Reference:
    """Solve the control problem with the "true" or the "nominal" model known, by IPOPT.

    The solution is a local one. It is replayed on the plant's simulator, never on hardware,
    since a nominal plan may well break a limit. The "true" model is at `true_parameters`, and the
    "nominal" at the middles of the ranges. A continuous plant is solved on its differential
    equation, with its limits held between the samples too. Goals are held as limits are.
    """
    if model not in ("true", "nominal"):
        raise ValueError(f"model must be 'true' or 'nominal', got {model!r}")
    with Setup.of(env, horizon) as setup:
        plant = setup.plant
    if plant is None:
        raise ValueError("IPOPT needs a model, and this environment has none: declare a Plant")
    if setup.horizon != plant.horizon:
        raise ValueError(f"horizon must be the environment's own, {plant.horizon}")
    setup.check_substeps()
    solved = _solved(plant, true=model == "true")
    if solved.success:
        setup.check_substeps(solved.inputs)
    blank = 1.0 if solved.success else np.nan
    states, inputs, cost, constraints = rollout_of(plant).simulate(
        lambda k, _: solved.inputs[k] * blank
    )
    message = f"IPOPT {'converged' if solved.success else 'failed'}: {solved.status}."
    if system_of(plant).continuous and model == "true" and (constraints > 0).any():
        message += f" Its inputs still pass a limit, by {constraints.max():.2g}."
    return Reference(
        x=inputs.ravel() * blank,
        inputs=inputs * blank,
        states=np.array([truth_of(plant).seen(x, inputs[:k]) for k, x in enumerate(states)])
        * blank,
        fun=cost * blank,
        constraints=constraints * blank,
        predicted_fun=solved.cost * blank,
        success=solved.success,
        message=message,
    )


def _solved(plant: Plant, true: bool) -> Solved:
    try:
        plant = with_goals_as_limits(plant)
    except ValueError:
        none = np.zeros((plant.horizon, len(plant.inputs)))
        return Solved(False, "a goal lies outside a limit", none, np.nan)
    if system_of(plant).continuous:
        return collocate(plant, true)
    return solve(plant, truth_of(plant).model if true else model_of(plant))
