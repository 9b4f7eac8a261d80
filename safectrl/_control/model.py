"""A plant's equations as one CasADi function per step."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from safectrl._arrays import Array
from safectrl._control.limit import Row
from safectrl._control.tracing import trace, wants_step

if TYPE_CHECKING:
    from safectrl._control.plant import Plant


@dataclass(frozen=True)
class Model:
    """`steps[k](x, u)` gives the next state, the step's cost and the step's constraints.

    `limits[k](x, u)` gives those constraints from the state after the step.
    """

    steps: Sequence[Any]
    limits: Sequence[Any]
    initial_state: Array

    def first(self, count: int) -> "Model":
        """The model of the first `count` steps."""
        return Model(self.steps[:count], self.limits[:count], self.initial_state)

    def step(self, k: int, x: Array, u: Array) -> tuple[Array, float, Array]:
        """One step, in numbers."""
        function = self.steps[k]
        inputs = [np.ascontiguousarray(value, dtype=np.float64) for value in (x, u)]
        outputs = [np.empty(x.size), np.empty(1), np.empty(function.numel_out(2))]
        buffer, evaluate = function.buffer()  # several times faster than a call
        for index, array in enumerate(inputs):
            buffer.set_arg(index, array.data)
        for index, array in enumerate(outputs):
            if array.size:
                buffer.set_res(index, array.data)
        evaluate()
        return outputs[0], float(outputs[1][0]), outputs[2]

    def simulate(self, control: Callable[[int, Array], Array]) -> tuple[Array, Array, float, Array]:
        """The states, inputs, cost and constraints under the inputs `control(k, x)`."""
        states, inputs, cost, constraints = [self.initial_state], [], 0.0, []
        for k in range(len(self.steps)):
            inputs.append(control(k, states[-1].copy()))
            state, stage_cost, rows = self.step(k, states[-1], inputs[-1])
            states.append(state)
            constraints.append(rows)
            cost += stage_cost
        return np.array(states), np.array(inputs), cost, np.concatenate(constraints)

    def shoot(self, control: Callable[[int, Any], Any]) -> tuple[Any, Any]:
        """The cost and the constraints, in symbols, under the inputs `control(k, x)`."""
        x, cost, constraints = ca.MX(self.initial_state), 0, []
        for k, step in enumerate(self.steps):
            x, stage_cost, rows = step(x, control(k, x))
            cost += stage_cost
            constraints.append(rows)
        return cost, ca.vertcat(*constraints)


def build_model(plant: "Plant", rows: Sequence[Row], initial_state: Array, true: bool) -> Model:
    """The true or the nominal model. Steps that are alike share one function."""
    pieces = [plant.dynamics, plant.disturbance, plant.stage_cost, *(x.of for x in plant.limits)]
    varying = any(callable(piece) and wants_step(piece, 2) for piece in pieces)
    built: dict[object, Any] = {}
    steps = []
    for k in range(plant.horizon):
        own = tuple(row._replace(step=0) for row in rows if row.step == k)
        key = (k if varying else k == plant.horizon - 1, own)
        if key not in built:
            built[key] = _step_functions(plant, own, k, true)
        steps.append(built[key])
    return Model([step for step, _ in steps], [limits for _, limits in steps], initial_state)


def _step_functions(plant: "Plant", rows: Sequence[Row], k: int, true: bool) -> tuple[Any, Any]:
    x, u = ca.SX.sym("x", len(plant.states)), ca.SX.sym("u", len(plant.inputs))
    motion = trace(plant.dynamics, "dynamics", x.numel(), x, u, step=k)
    if true and plant.disturbance is not None:
        motion += trace(plant.disturbance, "disturbance", x.numel(), x, u, step=k)
    after = motion
    if plant.dt is not None:
        slope = ca.Function("slope", [x, u], [ca.densify(motion)])
        after = ca.simpleRK(slope, plant.substeps, 4).expand()(x, u, plant.dt)

    # Costs and limits see the state after the step; x stands for it until it is substituted.
    cost = trace(plant.stage_cost, "stage_cost", 1, x, u, step=k)
    if k == plant.horizon - 1 and plant.terminal_cost is not None:
        cost += trace(plant.terminal_cost, "terminal_cost", 1, x, step=k)
    named = dict(zip([*plant.states, *plant.inputs], ca.vertsplit(ca.vertcat(x, u)), strict=True))
    quantities = [
        named[limit.name]
        if limit.of is None
        else trace(limit.of, f"limit {limit.name!r}", 1, x, u, step=k)
        for limit in plant.limits
    ]
    values = ca.vertcat(ca.SX(0, 1), *(r.sign * (quantities[r.limit] - r.bound) for r in rows))
    outputs = [after, *ca.substitute([cost, values], [x], [after])]
    step = ca.Function("step", [x, u], [ca.densify(output) for output in outputs])
    return step, ca.Function("limits", [x, u], [values])
