"""What a figure shows that takes the plant itself to work out: tubes, and the path in space."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self
from zipfile import BadZipFile

import numpy as np

from safectrl._certificates.tube import Tube
from safectrl._control.problem import ControlProblem
from safectrl._core.arrays import Array
from safectrl._core.errors import describe
from safectrl._core.result import History, Result
from safectrl._plots.scene import scene


@dataclass(frozen=True)
class Illustration:
    """`tubes` holds lows and highs (2, steps + 1, states) by label. `scene` is an image."""

    tubes: Mapping[str, Array] = field(default_factory=dict)
    scene: Any = None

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
        if self.tubes or self.scene is not None:
            arrays: Any = {**self.tubes} | ({} if self.scene is None else {"scene": self.scene})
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
        same = np.array_equal(costs, result.history.fun, equal_nan=True)
        return cls(arrays, image) if same else cls()


def _tubes(problem: ControlProblem, history: History) -> dict[str, Array]:
    """The tube of the last rollout and that of the longest step, each from the one before it."""
    structure, tubes = problem.structure, {}
    rollouts = [
        (x, trajectory)
        for x, trajectory, worst in zip(
            history.x, history.trajectories, history.worst, strict=False
        )
        if trajectory is not None and trajectory.steps == structure.horizon and worst <= 0
    ]
    if problem.mismatch is None or len(rollouts) < 2:
        return {}
    assert structure.model is not None
    assert structure.controls is not None
    tube = Tube(structure.model, structure.controls, problem.mismatch, problem.sensors)
    lengths = np.linalg.norm(np.diff([x for x, _ in rollouts], axis=0), axis=1)
    for label, i in (("last tube", lengths.size - 1), ("longest step's tube", lengths.argmax())):
        predicted = tube.predict(tube.baseline(rollouts[i][1]), rollouts[i + 1][0])
        if np.isfinite(predicted.radius).all():
            middle, radius = predicted.states, predicted.radius
            tubes[label] = np.array([middle - radius, middle + radius])
    return tubes
