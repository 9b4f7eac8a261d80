"""A plant's data sheet for a rollout of another length, step or start than its task's."""

from collections.abc import Mapping
from dataclasses import replace

import casadi as ca
import numpy as np

from safectrl._core.arrays import Array
from safectrl._plants.arguments import ByName
from safectrl._plants.declaration import Plant, system_of, task_of
from safectrl._plants.formulas import Formulas
from safectrl._plants.linear import seen_of
from safectrl._system.data_sheet import Formula
from safectrl._system.sensor import sensors_of
from safectrl._system.system import System
from safectrl._task.task import Task, Terms


def system_for(plant: Plant, inputs: Array, dt: float | None) -> System:
    """For these `inputs` (steps, inputs), each held for `dt`. Raises ValueError, with the cause,
    if the plant's functions do not reach so far, or cannot take such steps."""
    system, steps, names = system_of(plant), len(inputs), [*(plant.parameters or ())]
    sheet = system.sheet
    assert sheet is not None
    sensors = sensors_of(plant.measured, [*seen_of(plant)], [*plant.inputs])
    functions = [plant.dynamics, *(one.of for one in sensors if one.of)]
    stepwise = any(ByName(one, "dynamics", "xu", names).step for one in functions)
    if dt != plant.dt and (stepwise or not sheet.continuous):
        kind = "takes the step k" if stepwise else "is not continuous"
        raise ValueError(f"its inputs change within a step, and the plant {kind}")
    dynamics, readings = sheet.dynamics, sheet.readings
    if not stepwise:
        dynamics, readings = (
            Formula(f.function, np.zeros((steps, 0))) for f in (dynamics, readings)
        )
    elif steps > plant.horizon:
        ranges = dict(zip(sheet.names, sheet.ranges.T, strict=True))
        formulas = Formulas([*plant.states], [*plant.inputs], ranges, names, steps, system.ports)
        formulas.centre_on(task_of(plant).initial_state, inputs.mean(axis=0))
        dynamics = formulas.rates(plant.dynamics, "dynamics")
        readings = formulas.quantities(sensors, "sensor")
    read = np.tile(sheet.read.all(axis=0), (steps + 1, 1))
    return replace(
        system,
        dt=system.dt and dt,
        sheet=replace(sheet, dynamics=dynamics, readings=readings, read=read),
    )


def begun_at(
    system: System, task: Task, steps: int, start: Mapping[str, float]
) -> tuple[System, Task]:
    """With a task of so many `steps` that has no cost or limit. `start` replaces the initial value
    of each state and input that it names."""
    sheet = system.sheet
    assert sheet is not None
    assert task.terms is not None
    x, u, p, _ = sheet.dynamics.function.sx_in()
    stated = zip(system.states, ca.vertsplit(task.terms.initial_state(p)), strict=True)
    first = ca.densify(ca.vertcat(ca.SX(0, 1), *(start.get(*pair) for pair in stated)))
    cost, quantities = (
        Formula(ca.Function("none", [x, u, p, ca.SX(0, 1)], [value]), np.zeros((steps, 0)))
        for value in (ca.SX(0), ca.SX(0, 1))
    )
    terms = Terms(ca.Function("start", [p], [first]), cost, quantities, np.zeros(0, bool))
    before = [start.get(*pair) for pair in zip(system.inputs, sheet.initial_input, strict=True)]
    return (
        replace(system, sheet=replace(sheet, initial_input=np.array(before))),
        replace(task, horizon=steps, limits=[], bands=[], rows=[], terms=terms, slack=0.0),
    )
