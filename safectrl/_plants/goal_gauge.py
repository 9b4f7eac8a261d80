"""What a rollout's own readings show of a plant's goals."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from safectrl._core.arrays import Array
from safectrl._core.trajectory import Trajectory
from safectrl._plants.declaration import Plant, model_of, system_of, task_of
from safectrl._plants.gauges import Gauges
from safectrl._system.data_sheet import Tolerances
from safectrl._system.sensors import NoiseEffects, Sensors
from safectrl._system.stepwise import Stepwise

# Each row's value, and the bound and the standard deviation of its error: (3, g).
GoalGauge = Callable[[Trajectory | None], Array]


def goal_gauge(plant: Plant, sensors: Sensors, tolerances: Tolerances | None) -> GoalGauge:
    """By a data sheet's `tolerances`, or else by the `sensors` of the states. No reading bounds a
    goal that holds between the steps, and a value that none shows is NaN."""
    task, model = task_of(plant), model_of(plant)
    goals = task.goals
    assert goals is not None
    rows, quantities = goals.rows, Stepwise(model.quantities)
    effects = partial(NoiseEffects, replace(model, rows=rows))
    usual = effects(sensors)
    gauges = Gauges(plant, tolerances) if tolerances and system_of(plant).sheet else None

    def gauge(log: Trajectory | None) -> Array:
        if log is None or log.steps < task.horizon:
            return np.full((3, rows.step.size), np.nan)
        if gauges and task.terms:
            values, errors = gauges.quantities_at_steps(log)
            errors[0, :, task.terms.throughout] = np.inf
            return np.vstack([goals.values(values, values), errors[:, rows.step, rows.limit]])
        values = quantities(log.states[1:], log.inputs)[0][..., 0]
        noise = sensors.noise + log.timing_error
        of_states = (usual if log.timing is None else effects(replace(sensors, noise=noise))).of(
            log
        )
        assert of_states is not None
        return np.vstack([goals.values(values, values), of_states[:, 1:]])

    return gauge
