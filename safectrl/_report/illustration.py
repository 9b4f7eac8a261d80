"""What a figure shows that takes the plant itself to work out: tubes, path and optimum."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self
from zipfile import BadZipFile

import numpy as np

from safectrl._control.problem import ControlProblem
from safectrl._core.arrays import Array
from safectrl._core.errors import describe
from safectrl._core.result import History, Result
from safectrl._core.trajectory import Trajectory
from safectrl._proofs.tube import Prediction, Tube
from safectrl._report.scene import scene

ORIGINS = 10  # earlier rollouts from which a tube is tried


@dataclass(frozen=True)
class Illustration:
    """`tubes` holds lows and highs (2, steps + 1, states + path limits) by label.

    `scene` is an image. `optimum` is IPOPT's cost on the true plant, if that is known.
    """

    tubes: Mapping[str, Array] = field(default_factory=dict)
    scene: Any = None
    optimum: float | None = None

    @classmethod
    def of(cls, problem: ControlProblem, history: History, best_states: Array) -> Self:
        """For a run of this problem."""
        plant, image = problem.setup.plant, None
        known = len(best_states) and np.isfinite(best_states).all()
        if plant is not None and plant.draw is not None and known:
            try:
                image = scene(plant.draw, best_states)
            except Exception as error:  # a faulty sketch must not cost a run its figure
                print(f"The path is not drawn: the plant's draw {describe(error)}", file=sys.stderr)
        return cls(_tubes(problem, history), image)

    def save(self, path: Path, result: Result) -> None:
        """Keep it, with the costs by which its run is known again."""
        parts = {**self.tubes, "scene": self.scene, "optimum": self.optimum}
        arrays: Any = {name: part for name, part in parts.items() if part is not None}
        if arrays:
            np.savez_compressed(path, costs=result.history.fun, **arrays)

    @classmethod
    def load(cls, path: Path, result: Result) -> Self:
        """What was saved, unless it is of another run, or this one has gone on since."""
        try:
            with np.load(path) as file:
                arrays = dict(file)
        except (OSError, ValueError, EOFError, BadZipFile):
            return cls()
        image, costs = arrays.pop("scene", None), arrays.pop("costs", [])
        optimum = float(arrays.pop("optimum")) if "optimum" in arrays else None
        same = np.array_equal(costs, result.history.fun, equal_nan=True)
        return cls(arrays, image, optimum) if same else cls()


def tube_of(problem: ControlProblem, history: History, point: Array) -> Array | None:
    """The tube of a rollout that is yet to be run, if one in the history proves it."""
    return _proving_tube(problem, history, _whole_and_safe(problem, history), point)


def _tubes(problem: ControlProblem, history: History) -> dict[str, Array]:
    """The tube of the last rollout, and that of the one that was furthest from all before it."""
    numbers, tubes = _whole_and_safe(problem, history), {}
    if problem.mismatch is None or len(numbers) < 2:
        return {}
    earlier = {i: numbers[:place] for place, i in enumerate(numbers) if place}
    longest = max(earlier, key=lambda i: _distances(history, earlier[i], history.x[i]).min())
    for label, i in (("last tube", numbers[-1]), ("longest step's tube", longest)):
        if (edges := _proving_tube(problem, history, earlier[i], history.x[i])) is not None:
            tubes[label] = edges
    return tubes


def _whole_and_safe(problem: ControlProblem, history: History) -> list[int]:
    rollouts = enumerate(zip(history.trajectories, history.worst, strict=False))
    return [
        i
        for i, (trajectory, worst) in rollouts
        if trajectory is not None and trajectory.steps == problem.setup.horizon and worst <= 0
    ]


def _distances(history: History, numbers: list[int], point: Array) -> Array:
    return np.asarray(np.linalg.norm(history.x[numbers] - point, axis=1))


def _proving_tube(
    problem: ControlProblem, history: History, origins: list[int], point: Array
) -> Array | None:
    """A method may step from any earlier rollout, so this is from the nearest that proves it."""
    structure, plant = problem.structure, problem.setup.plant
    if problem.mismatch is None or plant is None or not origins:
        return None
    assert structure.model is not None
    assert structure.controls is not None
    tube = Tube(structure.model, structure.controls, problem.mismatch, problem.sensors)
    paths = [j for j, limit in enumerate(plant.limits) if limit.of is not None]
    on_bounds = problem.setup.rows_at_the_edge(structure.controls.feedforward(point))
    for nearest in _distances(history, origins, point).argsort()[:ORIGINS]:
        trajectory, repeats = _mean_at(history, origins, origins[nearest], tube.sensors.averaged)
        baseline = tube.baseline(trajectory, tube.sensors.bound(repeats))
        predicted = tube.predict(baseline, point, on_bounds)
        if predicted.proved:
            return _edges(predicted, paths)
    return None


def _mean_at(history: History, among: list[int], i: int, averaged: bool) -> tuple[Trajectory, int]:
    """Rollout i or, if they are `averaged`, the mean of those at its point; and their number."""
    alike = [j for j in among if np.array_equal(history.x[j], history.x[i])] if averaged else [i]
    each = [trajectory for j in alike if (trajectory := history.trajectories[j])]
    return replace(each[-1], states=np.mean([one.states for one in each], axis=0)), len(each)


def _edges(predicted: Prediction, paths: list[int]) -> Array:
    """Of the states, and then of these limits' quantities, which have no value at the start."""
    states = np.array([predicted.states - predicted.radius, predicted.states + predicted.radius])
    limits = np.array([predicted.low, predicted.high])[..., paths]
    return np.dstack([states, np.pad(limits, ((0, 0), (1, 0), (0, 0)), constant_values=np.nan)])
