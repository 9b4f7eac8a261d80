"""A plant's equations as one CasADi function per step."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from safectrl._core.arrays import Array
from safectrl._core.interrupts import interruptible
from safectrl._system.sparsity import Pattern, jacobians
from safectrl._system.stepwise import derived, evaluate

MAX_STEPS, MAX_OPERATIONS = 5_000, 20_000_000
MAX_SUBSTEPS = 10_000
Controller = Callable[[int, Any], Any]  # (step, observation) to that step's inputs


@dataclass(frozen=True)
class Rows:
    """Constraint i is sign_i (quantity_i - bound_i) <= 0, of that limit at that step; all (m,)."""

    step: NDArray[np.intp]
    limit: NDArray[np.intp]
    sign: Array
    bound: Array

    @classmethod
    def of(cls, rows: Sequence[tuple[int, int, int, float]]) -> "Rows":
        step, limit, sign, bound = np.reshape(rows, (-1, 4)).T
        return cls(step.astype(np.intp), limit.astype(np.intp), sign, bound)

    def before(self, step: int) -> "Rows":
        return Rows(**{name: part[self.step < step] for name, part in vars(self).items()})


@dataclass(frozen=True)
class Model:
    """`steps[k](x, u)` gives the next state, the step's cost and the step's constraints.

    Its parts: `dynamics[k](x, u)` is the next state or, with `dt`, the rate of change, and
    `moves[k](x, u)` is the next state. From that state and u, `costs[k]` gives the cost,
    `quantities[k]` the quantity of each limit, and `limits[k]` the constraints.
    """

    steps: Sequence[Any]
    dynamics: Sequence[Any]
    moves: Sequence[Any]
    costs: Sequence[Any]
    quantities: Sequence[Any]
    limits: Sequence[Any]
    rows: Rows
    initial_state: Array
    dt: float | None
    substeps: int
    names: Sequence[str]  # of the states and then the inputs
    continuous: bool = False  # the plant is its differential equation, which `moves` only resemble

    def first(self, count: int) -> "Model":
        """The model of the first `count` steps."""
        parts = ("steps", "dynamics", "moves", "costs", "quantities", "limits")
        cut = {part: getattr(self, part)[:count] for part in parts}
        return replace(self, rows=self.rows.before(count), **cut)

    @cached_property
    def substep(self) -> Sequence[Any]:
        """With `dt`, `substep[k](x, u, h)` gives the state after one Runge-Kutta step of h seconds,
        and the rate of change at x."""
        return derived(self.dynamics, _substep)

    @cached_property
    def rate_slopes(self) -> tuple[list[Any], Pattern]:
        """For each step, the nonzeros of the dynamics' Jacobian by x; and their pattern."""
        return jacobians(self.dynamics)

    def integrate(self, rate: Callable[[Any], Any], x: Any) -> Any:
        """One step from x, as the declaration takes it, with `rate` in place of the dynamics."""
        if self.dt is None:
            return rate(x)
        for _ in range(self.substeps):
            x = runge_kutta(rate, x, self.dt / self.substeps)
        return x

    def is_small(self) -> bool:
        """Can CasADi differentiate the whole horizon at once, in less than minutes?"""
        each = zip(self.steps, self.moves, strict=False)  # a step may only call its move
        operations = sum(max(step.n_instructions(), move.n_instructions()) for step, move in each)
        return len(self.steps) <= MAX_STEPS and operations <= MAX_OPERATIONS

    def step(self, k: int, x: Array, u: Array) -> tuple[Array, float, Array]:
        """One step, in numbers."""
        after, cost, constraints = evaluate(self.steps[k], x, u)
        return after, float(cost[0]), constraints

    def judge(self, k: int, after: Array, u: Array) -> tuple[float, Array]:
        """The cost and constraints of a step that led to the state `after`."""
        return float(evaluate(self.costs[k], after, u)[0][0]), evaluate(self.limits[k], after, u)[0]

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


def runge_kutta(rate: Callable[[Any], Any], x: Any, h: Any) -> Any:
    first = rate(x)
    second = rate(x + h / 2 * first)
    third = rate(x + h / 2 * second)
    return x + h / 6 * (first + 2 * second + 2 * third + rate(x + h * third))


def _substep(dynamics: Any) -> tuple[list[Any], list[Any]]:
    x, u, h = (ca.SX.sym("z", size) for size in (dynamics.nnz_in(0), dynamics.nnz_in(1), 1))
    return [x, u, h], [runge_kutta(lambda x: dynamics(x, u), x, h), dynamics(x, u)]
