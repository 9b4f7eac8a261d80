"""The cost and constraints of a trajectory, from a plant's declaration alone."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from safectrl._core.arrays import Array
from safectrl._core.reading import Reading
from safectrl._core.trajectory import Trajectory
from safectrl._plants.declaration import Plant, model_of, task_of
from safectrl._system.stepwise import evaluate


def declared_reading(plant: Plant, trajectory: Trajectory) -> Reading:
    """The reading of the steps that were taken. The dynamics play no part in it."""
    costs = np.concatenate(_each_step(model_of(plant).costs, trajectory))
    rows = limit_values(plant, trajectory)
    steps = np.array([k for k, row in enumerate(rows) for _ in row], dtype=np.float64)
    completed = replace(trajectory, costs=costs, constraint_steps=steps)
    return Reading(float(costs.sum()), np.concatenate(rows), trajectory=completed)


def limit_values(plant: Plant, trajectory: Trajectory) -> list[Array]:
    """The constraints of each step that was taken."""
    rows = _each_step(model_of(plant).limits, trajectory)
    if slew := task_of(plant).slew:
        return [slew.filled_step(row, trajectory.inputs, k) for k, row in enumerate(rows)]
    return rows


def _each_step(functions: Sequence[Any], trajectory: Trajectory) -> list[Array]:
    """Each step's function of its input and the state that it led to."""
    steps = enumerate(zip(trajectory.states[1:], trajectory.inputs, strict=True))
    return [evaluate(functions[k], x, u)[0] for k, (x, u) in steps]
