"""How close a rollout came to each limit, at the steps and between them.

The states between the steps come from a rig's faster log, or from the simulator.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from safectrl._core.arrays import Array
from safectrl._core.interrupts import interruptible
from safectrl._plants.declaration import Plant, system_of, task_of
from safectrl._plants.simulator import states_between

ROUNDING = 1e-12  # relative to the bound; a simulated excess below it is none


@dataclass(frozen=True)
class Margin:
    """`limit` read `value`, which is `margin` inside `bound`; below 0, it is beyond it.

    That was at the end of `step`, counted from 0, or else between its two ends: in the row
    `look` of the states that were looked at there.
    """

    limit: str
    unit: str
    bound: float
    value: float
    margin: float
    step: int
    look: int | None = None

    @property
    def between(self) -> bool:
        return self.look is not None

    @property
    def when(self) -> str:
        return f"{'during' if self.between else 'at'} step {self.step}"


@dataclass(frozen=True)
class Overshoot:
    """`limit` passes `bound` by `excess`, in its own unit, `time` seconds into the rollout."""

    limit: str
    bound: float
    excess: float
    time: float


def at_steps(plant: Plant, constraints: Array) -> dict[int, Margin]:
    """The margin of each constraint that has a value, by its row."""
    return {
        index: margin_of(plant, index, -value)
        for index, value in enumerate(constraints.tolist())
        if np.isfinite(value)
    }


def within_steps(plant: Plant, constraints: Array, bounds: Array) -> dict[int, Margin]:
    """Likewise for their values on the way through each step, against the `bounds` there."""
    return {
        index: _margin(plant, index, float(bounds[index]), -value, look=0)
        for index, value in enumerate(constraints.tolist())
        if not np.isnan(value)
    }


def margin_of(plant: Plant, index: int, margin: float) -> Margin:
    """Of the constraint in row `index`, at its step."""
    return _margin(plant, index, task_of(plant).rows[index].bound, margin)


def between_steps(
    plant: Plant, inputs: Array, start: Array, states: Array, steps: NDArray[np.intp]
) -> dict[int, Margin]:
    """The least margin of each constraint among `states` (rows, states), by its row.

    Each of them lies within the step that `steps` (rows,) gives, of a rollout from `start`.
    """
    task, found, order = task_of(plant), {}, np.argsort(steps, kind="stable")
    ends = np.arange(len(inputs) + 1)
    first_look = np.searchsorted(steps[order], ends)
    first_row = np.searchsorted([row.step for row in task.rows], ends)
    for k in np.flatnonzero(np.diff(first_look)).tolist():
        looks = order[first_look[k] : first_look[k + 1]]
        values = task.constraints[k](np.vstack([start, states[looks]]).T, inputs[k]).full()
        for index, value in enumerate(values, int(first_row[k])):
            row, within = task.rows[index], np.where(np.isnan(value[1:]), -np.inf, value[1:])
            bound = task.bound_within(row)
            margin = row.sign * (bound - row.bound) - float(within.max())
            began_outside = k == 0 and value[0] > 0  # as an initial state may
            if np.isfinite(margin) and not began_outside:
                found[index] = _margin(plant, index, bound, margin, int(looks[within.argmax()]))
    return found


@interruptible()
def overshoots(plant: Plant, inputs: Array) -> list[Overshoot]:
    """The largest overshoot of each limit that has one, under `inputs` (steps, inputs), on the
    simulator of a continuous plant."""
    states, steps, times = states_between(plant, inputs)
    found = between_steps(plant, inputs, states[0], states, steps).values()
    passed = closest(one for one in found if -one.margin > ROUNDING * abs(one.bound))
    return [Overshoot(one.limit, one.bound, -one.margin, float(times[one.look])) for one in passed]


def closest(margins: Iterable[Margin]) -> list[Margin]:
    """The least margin of each limit."""
    least: dict[str, Margin] = {}
    for one in margins:
        if one.limit not in least or one.margin < least[one.limit].margin:
            least[one.limit] = one
    return list(least.values())


def _margin(
    plant: Plant, index: int, bound: float, margin: float, look: int | None = None
) -> Margin:
    row = task_of(plant).rows[index]
    limit = task_of(plant).limits[row.limit]
    unit = limit.unit or unit_of(plant, limit.name)
    return Margin(limit.name, unit, bound, bound - row.sign * margin, margin, row.step, look)


def unit_of(plant: Plant, name: str) -> str:
    """The unit of a state, an input or an output; empty if none is declared."""
    system = system_of(plant)
    return {**system.units, **(system.ports.outputs if system.ports else {})}.get(name, "")
