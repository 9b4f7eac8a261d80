"""What a plant did in one rollout, step by step."""

from dataclasses import dataclass

import numpy as np

from safectrl._core.arrays import Array


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The `inputs` (steps, inputs) that were applied, and the `states` (steps + 1, states).

    A state that was not measured is NaN. Where the rig tells them, `costs` (steps,) holds each
    step's share of the cost, and `constraint_steps` (m,) the step of each constraint. A plant
    with a data sheet has `readings` (steps + 1, sensors), which are NaN where none was taken.
    If what was `measured` is interpolated, each column may be off by `timing` beyond its noise.
    """

    inputs: Array
    states: Array
    costs: Array | None = None
    constraint_steps: Array | None = None
    readings: Array | None = None
    timing: Array | None = None

    @property
    def steps(self) -> int:
        return len(self.inputs)

    @property
    def measured(self) -> Array:
        """What the rig itself gave: the readings if there are any, or else the states."""
        return self.states if self.readings is None else self.readings

    @property
    def timing_error(self) -> Array | float:
        """The `timing`, which is 0 if nothing is interpolated."""
        return 0.0 if self.timing is None else self.timing

    @property
    def joined(self) -> Array:
        """Each state beside its input, (steps + 1, states + inputs). The last input is 0."""
        return np.hstack([self.states, np.vstack([self.inputs, np.zeros(self.inputs.shape[1])])])


@dataclass(frozen=True, eq=False)
class OldLog:
    """A rollout that was not handed out, of any length, in steps of `dt`, which may be shorter than
    the plant's. The arrays are as a Trajectory's, and any of the `readings` may be NaN."""

    name: str
    dt: float | None
    inputs: Array
    readings: Array
    timing: Array
