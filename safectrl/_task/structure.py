"""What a method may know of a control problem, beyond its cost and constraint values."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import casadi as ca
import numpy as np
from scipy import sparse

from safectrl._core.arrays import Array
from safectrl._core.trajectory import Trajectory
from safectrl._system.model import Controller, Model
from safectrl._system.system import System
from safectrl._task.grid import Grid
from safectrl._task.slew import Slew
from safectrl._task.task import Task

DeviationStep = Callable[[int, Array], Array]


@dataclass(frozen=True)
class InputMap:
    """u_k = offset_k + weights_k . Z + gain x_k, where the point is Z (n, inputs), flattened.

    Without `weights`, Z has a row per step. Inputs saturate at `limits` (2, inputs), if given.
    An observation holds the states that are `observed`, by default all; None is any other entry.
    With a `slew`, which rules out a gain, they saturate at its rates too.
    """

    offset: Array
    weights: Array | None = None
    gain: Array | None = None
    limits: Array | None = None
    observed: Sequence[int | None] | None = None
    slew: Slew | None = None

    @classmethod
    def full(cls, horizon: int, inputs: int) -> Self:
        return cls(np.zeros((horizon, inputs)))

    def __call__(self, point: Array) -> Controller:
        table, gain = self.feedforward(point), self.gain
        used: Any = slice(None)
        if gain is not None and (observed := self.observed) is not None:
            used = [entry for entry, state in enumerate(observed) if state is not None]
            gain = gain[:, np.array([observed[entry] for entry in used], dtype=np.intp)]

        def control(k: int, observation: Any) -> Array:
            u = table[k] if gain is None else table[k] + gain @ np.ravel(observation)[used]
            return np.asarray(u if self.limits is None else np.clip(u, *self.limits))

        return control

    def feedforward(self, point: Array) -> Array:
        """The inputs (horizon, inputs) but for the feedback."""
        table = point.reshape(-1, self.offset.shape[1])
        inputs = self.offset + (table if self.weights is None else self.weights @ table)
        return self.slew.limited(inputs) if self.slew else inputs

    def snapper(self, grid: Grid) -> Callable[[Array], Array]:
        """Takes points (..., d) to the grid and, if they are whole sequences, within the rates."""
        if self.slew is None or self.weights is not None:
            return grid.snap
        lower, upper = self.slew.in_time(grid.lower, grid.upper).reshape(2, -1)
        snap = Grid(lower, upper, grid.step, grid.single).snap

        def limited(points: Array) -> Array:
            applied = np.apply_along_axis(lambda x: self.feedforward(x).ravel(), -1, snap(points))
            return np.asarray(applied.clip(grid.lower, grid.upper))

        return limited

    def rate_rows(self, point: Array) -> tuple[Any, Array]:
        """The slew's constraints: their sparse slopes (rows, d), and their values at a point."""
        assert self.slew is not None
        matrix, ends = self.slew.linear()
        ends = ends - matrix @ self.offset.ravel()
        if self.weights is not None:
            inputs = sparse.eye_array(self.offset.shape[1])
            matrix = matrix @ sparse.kron(sparse.csr_array(self.weights), inputs, format="csr")
        return matrix, matrix @ point - ends

    def deviations(self, point: Array, baseline: Array, step: DeviationStep) -> Array:
        """How far (horizon + 1, states + inputs) a point's rollout lies from `baseline`, if
        `step(k, deviation)` gives the next state's deviation. The last row has no inputs."""
        table = self.feedforward(point)
        n, deviations = baseline.shape[1] - table.shape[1], np.zeros_like(baseline)
        if self.gain is not None:
            table = table + baseline[:-1, :n] @ self.gain.T
        elif self.limits is not None:
            table = np.clip(table, *self.limits)
        deviations[:-1, n:] = table - baseline[:-1, n:]
        for k, here in enumerate(deviations[:-1]):
            if self.gain is not None:
                here[n:] += self.gain @ here[:n]
            deviations[k + 1, :n] = step(k, here)
        return deviations

    def symbolic(self, point: Any, k: int, x: Any) -> Any:
        """The same inputs in CasADi symbols."""
        table = ca.reshape(point, self.offset.shape[1], -1)
        u = table[:, k] if self.weights is None else table @ ca.sparsify(ca.DM(self.weights[k]))
        return u + ca.DM(self.offset[k]) + (0 if self.gain is None else ca.DM(self.gain) @ x)


@dataclass(frozen=True)
class Structure:
    """A rollout has `horizon` steps. `controls` turns a point into their inputs, unless a user's
    controller does. `model` is the nominal one, with the cost and limits, if it may be used."""

    horizon: int
    controls: InputMap | None = None
    model: Model | None = None
    system: System | None = None  # these two if the run is proved from a data sheet
    task: Task | None = None
    gauge: Callable[[Trajectory | None], Array] | None = None  # gives a Reading its `goals`
