"""What a figure shows that takes the plant itself to work out: tubes, path and optimum."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self
from zipfile import BadZipFile

import numpy as np

from safectrl._certificates.tube import Prediction, Tube
from safectrl._control.problem import ControlProblem
from safectrl._core.arrays import Array
from safectrl._core.errors import describe
from safectrl._core.result import History, Result
from safectrl._plots.scene import scene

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
        if plant is not None and plant.draw is not None and len(best_states):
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


def _tubes(problem: ControlProblem, history: History) -> dict[str, Array]:
    """The tube of the last rollout, and that of the one that was furthest from all before it.

    A method may step from any earlier rollout, so each is drawn from the nearest that proves it.
    """
    structure, tubes = problem.structure, {}
    whole = {
        i: trajectory
        for i, (trajectory, worst) in enumerate(
            zip(history.trajectories, history.worst, strict=False)
        )
        if trajectory is not None and trajectory.steps == structure.horizon and worst <= 0
    }
    if problem.mismatch is None or len(whole) < 2:
        return {}
    assert structure.model is not None
    assert structure.controls is not None
    tube = Tube(structure.model, structure.controls, problem.mismatch, problem.sensors)
    assert problem.setup.plant is not None
    paths = [j for j, limit in enumerate(problem.setup.plant.limits) if limit.of is not None]
    numbers = np.array(list(whole))

    def distances(i: int) -> Array:
        return np.asarray(np.linalg.norm(history.x[numbers[numbers < i]] - history.x[i], axis=1))

    longest = max(numbers[1:], key=lambda i: distances(i).min())
    for label, i in (("last tube", numbers[-1]), ("longest step's tube", longest)):
        on_bounds = np.flatnonzero(history.constraints[i, : structure.model.rows.step.size] == 0)
        for origin in numbers[distances(i).argsort()[:ORIGINS]]:
            baseline = tube.baseline(whole[origin], tube.sensors.noise)
            predicted = tube.predict(baseline, history.x[i], on_bounds.tolist())
            if predicted.proved:
                tubes[label] = _edges(predicted, paths)
                break
    return tubes


def _edges(predicted: Prediction, paths: list[int]) -> Array:
    """Of the states, and then of these limits' quantities, which have no value at the start."""
    states = np.array([predicted.states - predicted.radius, predicted.states + predicted.radius])
    limits = np.array([predicted.low, predicted.high])[..., paths]
    return np.dstack([states, np.pad(limits, ((0, 0), (1, 0), (0, 0)), constant_values=np.nan)])
