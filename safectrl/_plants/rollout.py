"""One rollout of a plant, step by step: in its own steps, or on its differential equation."""

from collections.abc import Callable
from typing import Any

import numpy as np

from safectrl._core.arrays import Array
from safectrl._core.interrupts import interruptible
from safectrl._plants.flow import Flow, Passage
from safectrl._plants.parametric import Instance
from safectrl._system.model import Model
from safectrl._task.task import Task


class Rollout:
    """The `states` and `inputs` so far, under the steps of a model."""

    def __init__(self, model: Model, task: Task) -> None:
        self._model, self._slew = model, task.slew
        self.restart()

    def restart(self) -> None:
        self.states, self.inputs = [self._model.initial_state], list[Array]()

    def step(self, u: Array) -> tuple[float, Array]:
        """The step's cost and constraints."""
        self.inputs.append(np.array(u, dtype=np.float64))
        state, cost, constraints = self._advance(k := len(self.inputs) - 1)
        self.states.append(state)
        if self._slew:
            constraints = self._slew.filled_step(constraints, self.inputs, k)
        return cost, constraints

    @interruptible()
    def simulate(self, control: Callable[[int, Array], Array]) -> tuple[Array, Array, float, Array]:
        """The states, inputs, cost and constraints of all steps, under `control(k, x)`."""
        self.restart()
        steps = range(len(self._model.steps))
        costs, rows = zip(
            *(self.step(control(k, self.states[k].copy())) for k in steps), strict=True
        )
        return np.array(self.states), np.array(self.inputs), sum(costs), np.concatenate(rows)

    def _advance(self, k: int) -> tuple[Array, float, Array]:
        return self._model.step(k, self.states[k], self.inputs[k])


class ContinuousRollout(Rollout):
    """It follows the differential equation; `model` gives the cost and limits at the same
    parameters. A limit that holds throughout has its worst value at any instant of the step."""

    def __init__(self, model: Model, task: Task, instance: Instance) -> None:
        assert task.terms is not None
        self.instance, self._flow = instance, Flow(instance)
        rows, throughout = model.rows, task.terms.throughout
        within = rows.sign * np.array([task.bound_within(row) for row in task.rows])
        self._within = np.where(throughout[rows.limit], within, np.inf)
        self._first_row = np.searchsorted(rows.step, np.arange(task.horizon + 1))
        super().__init__(model, task)

    def restart(self) -> None:
        super().restart()
        self._moment = self._flow.start()
        self.last: Passage | None = None

    def path(self, inputs: Array) -> list[tuple[Array, Array]]:
        """For each step under `inputs`, times from its start and the states (times, states)."""
        self.restart()
        paths = []
        for u in inputs:
            self.step(u)
            assert self.last is not None
            times, states = zip(*self.last.path or [(np.zeros(1), self.states[-1])], strict=True)
            paths.append((np.concatenate(times), np.vstack(states)))
        return paths

    def _advance(self, k: int) -> tuple[Array, float, Array]:
        self.last = passage = self._flow.step(self._moment, self.inputs)
        self._moment, rows = passage.end, self._model.rows
        cost, at_end = self._model.judge(k, passage.end.state, self.inputs[k])
        own = slice(*self._first_row[k : k + 2])
        reached = passage.highest[(rows.sign[own] < 0).astype(int), rows.limit[own]]
        return passage.end.state, cost, np.maximum(at_end, reached - self._within[own])

    def __getstate__(self) -> dict[str, Any]:
        """CasADi's symbols and buffers cannot be copied."""
        return vars(self) | {"_flow": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _flow=Flow(state["instance"]))
