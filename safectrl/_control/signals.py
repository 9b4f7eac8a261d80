"""Names, units and limits of a plant as plain data, for plots and for the journal."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import gymnasium as gym
import numpy as np

from safectrl._core.arrays import Array
from safectrl._plants.declaration import Plant, system_of, task_of
from safectrl._plants.linear import seen_of
from safectrl._rigs.setup import Setup
from safectrl._task.task import Task


@dataclass(frozen=True)
class Signal:
    """A quantity, and its low and high at each step.

    A path limit's is read off the constraints: `source` lists (step, row, sign, bound).
    """

    name: str
    unit: str
    band: list[list[float]]
    source: list[tuple[int, int, int, float]] | None = None

    def from_constraints(self, constraints: Array) -> Array:
        """A path limit's quantity (horizon,); NaN at the steps where it is not limited."""
        values = np.full(len(self.band[0]), np.nan)
        for step, row, sign, bound in self.source or []:
            values[step] = bound + sign * constraints[row]
        return values


@dataclass(frozen=True)
class Signals:
    """With a data sheet, `sensors` has the name and unit of each column of the readings, and
    `limits` names each limit's quantity. A linear plant's inner states, which come last, are left
    out."""

    states: list[Signal]
    inputs: list[Signal]
    paths: list[Signal]
    dt: float | None
    sensors: list[tuple[str, str]] = field(default_factory=list)
    limits: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, setup: Setup) -> Self:
        if (plant := setup.plant) is not None:
            system, task = system_of(plant), task_of(plant)
            shown = {name: unit for name, unit in system.states.items() if name in seen_of(plant)}
            states, inputs = (_named(task, n, setup.horizon) for n in (shown, system.inputs))
            paths = [*_outputs(plant, setup.horizon), *_paths(plant, setup.horizon)]
            if system.sheet is None:
                return cls(states, inputs, paths, plant.dt)
            limits = [limit.name for limit in task.limits]
            return cls(states, inputs, paths, plant.dt, [*system.sheet.sensors.items()], limits)
        steps, size = setup.horizon, gym.spaces.flatdim(setup.env.observation_space)
        states = [
            Signal(f"x{i + 1}", "", [[-np.inf] * steps, [np.inf] * steps]) for i in range(size)
        ]
        inputs = [
            Signal(f"u{j + 1}", "", [[low] * steps, [high] * steps])
            for j, (low, high) in enumerate(setup.limits.T.tolist())
        ]
        return cls(states, inputs, [], None)

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Self:
        kinds = ([Signal(**item) for item in plain[kind]] for kind in ("states", "inputs", "paths"))
        sensors, limits = plain.get("sensors", []), plain.get("limits", [])
        return cls(next(kinds), next(kinds), next(kinds), plain["dt"], sensors, limits)


def _named(task: Task, units: Mapping[str, str], horizon: int) -> list[Signal]:
    return [Signal(n, unit, task.band_of(n)[:, :horizon].tolist()) for n, unit in units.items()]


def _paths(plant: Plant, horizon: int) -> list[Signal]:
    rows = [(index, row) for index, row in enumerate(task_of(plant).rows) if row.step < horizon]
    return [
        Signal(
            limit.name,
            limit.unit,
            task_of(plant).bands[number][:, :horizon].tolist(),
            [(row.step, index, row.sign, row.bound) for index, row in rows if row.limit == number],
        )
        for number, limit in enumerate(task_of(plant).limits)
        if limit.of is not None
    ]


def _outputs(plant: Plant, horizon: int) -> list[Signal]:
    """A linear plant's outputs, if they are not among its states."""
    ports, task = system_of(plant).ports, task_of(plant)
    units = {} if ports is None or {*ports.outputs} & {*plant.states} else ports.outputs
    rows = [(i, row) for i, row in enumerate(task.rows) if row.step < horizon]
    return [
        replace(
            one,
            source=[
                (r.step, i, r.sign, r.bound)
                for i, r in rows
                if task.limits[r.limit].name == one.name
            ],
        )
        for one in _named(task, units, horizon)
    ]
