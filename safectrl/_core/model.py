"""A plant's equations as one CasADi function per step."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from safectrl._core.arrays import Array
from safectrl._core.interrupts import interruptible

MAX_STEPS, MAX_OPERATIONS = 5_000, 20_000_000
Controller = Callable[[int, Any], Any]  # (step, observation) to that step's inputs


@dataclass(frozen=True)
class Model:
    """`steps[k](x, u)` gives the next state, the step's cost and the step's constraints.

    `limits[k](x, u)` gives those constraints from the state after the step. A continuous plant
    also has `slopes[k](x, u)`, the rate of change.
    """

    steps: Sequence[Any]
    limits: Sequence[Any]
    initial_state: Array
    slopes: Sequence[Any] = ()

    def first(self, count: int) -> "Model":
        """The model of the first `count` steps."""
        return Model(
            self.steps[:count], self.limits[:count], self.initial_state, self.slopes[:count]
        )

    def is_small(self) -> bool:
        """Can CasADi differentiate the whole horizon at once, in less than minutes?"""
        operations = sum(step.n_instructions() for step in self.steps)
        return len(self.steps) <= MAX_STEPS and operations <= MAX_OPERATIONS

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

    @interruptible()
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
