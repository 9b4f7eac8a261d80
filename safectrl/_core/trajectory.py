"""What a plant did in one rollout, step by step."""

from dataclasses import dataclass

from safectrl._core.arrays import Array


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The `inputs` (steps, inputs) that were applied, and the `states` (steps + 1, states).

    A state that was not measured is NaN. Where the rig tells them, `costs` (steps,) holds each
    step's share of the cost, and `constraint_steps` (m,) the step of each constraint.
    """

    inputs: Array
    states: Array
    costs: Array | None = None
    constraint_steps: Array | None = None

    @property
    def steps(self) -> int:
        return len(self.inputs)
