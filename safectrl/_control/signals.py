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
from safectrl._task.limit import band, common_band
from safectrl._task.task import Task


@dataclass(frozen=True)
class Signal:
    """A quantity, and its low and high at each step.

    A path limit's is read off the constraints: `source` lists (step, row, sign, bound). A rate is
    that `of` an input: its place, and its value before the start. `goal` is like `band`.
    """

    name: str
    unit: str
    band: list[list[float]]
    source: list[tuple[int, int, int, float]] | None = None
    goal: list[list[float]] | None = None
    of: tuple[int, float] | None = None

    def from_inputs(self, inputs: Array, dt: float | None) -> Array:
        """A rate (steps,) under these inputs (steps, inputs)."""
        assert self.of is not None
        return np.asarray(np.diff(inputs[:, self.of[0]], prepend=self.of[1]) / (dt or 1))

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
    rates: list[Signal] = field(default_factory=list)

    @classmethod
    def of(cls, setup: Setup) -> Self:
        if (plant := setup.plant) is not None:
            system, task = system_of(plant), task_of(plant)
            shown = {name: unit for name, unit in system.states.items() if name in seen_of(plant)}
            states, inputs = (_named(task, n, setup.horizon) for n in (shown, system.inputs))
            paths = [*_outputs(plant, setup.horizon), *_paths(plant, setup.horizon)]
            rates = _rates(task, setup.horizon)
            if system.sheet is None:
                return cls(states, inputs, paths, plant.dt, rates=rates)
            # A goal's bounds may be of the steps' ends alone, and must not pass for a limit's.
            taken = {one.name for one in plant.limits}
            limits = ["" if x in plant.goals and x.name in taken else x.name for x in task.limits]
            aimed = {one.name: one.unit for one in plant.goals if one.of and one.name not in taken}
            paths += _named(task, aimed, setup.horizon)
            sensors = [*system.sheet.sensors.items()]
            return cls(states, inputs, paths, plant.dt, sensors, limits, rates)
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
        rates = [Signal(**item) for item in plain.get("rates", [])]
        return cls(next(kinds), next(kinds), next(kinds), plain["dt"], sensors, limits, rates)


def _named(task: Task, units: Mapping[str, str], horizon: int) -> list[Signal]:
    return [
        Signal(
            name, unit, task.band_of(name)[:, :horizon].tolist(), goal=_goal(task, name, horizon)
        )
        for name, unit in units.items()
    ]


def _goal(task: Task, name: str, horizon: int) -> list[list[float]] | None:
    goals = task.limits[task.goals.first :] if task.goals else []
    if not (own := [goal for goal in goals if goal.name == name]):
        return None
    bands = [band(goal, task.horizon) for goal in own]
    return list(common_band(own, bands, name, task.horizon)[:, :horizon].tolist())


def _rates(task: Task, horizon: int) -> list[Signal]:
    if (slew := task.slew) is None:
        return []
    units = {limit.name: limit.unit for limit in task.limits}
    return [
        replace(_named(task, {name: units[name]}, horizon)[0], of=(j, float(slew.rest[j])))
        for j, own in enumerate(slew.names)
        if (name := f"{own}.rate") in units
    ]


def _paths(plant: Plant, horizon: int) -> list[Signal]:
    rows = [(index, row) for index, row in enumerate(task_of(plant).rows) if row.step < horizon]
    return [
        Signal(
            limit.name,
            limit.unit,
            task_of(plant).bands[number][:, :horizon].tolist(),
            [(row.step, index, row.sign, row.bound) for index, row in rows if row.limit == number],
            _goal(task_of(plant), limit.name, horizon),
        )
        for number, limit in enumerate(plant.limits)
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
