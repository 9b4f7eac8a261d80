"""The outcome of a control run."""

from dataclasses import dataclass, field, replace

import numpy as np

from safectrl._core.arrays import Array
from safectrl._core.reading import Reading
from safectrl._core.result import History, Result
from safectrl._plants.declaration import Plant, system_of


@dataclass(frozen=True, eq=False)
class ControlResult(Result):
    """A Result, with the `inputs` (horizon, inputs) that were applied in the best safe rollout
    and the `states` (horizon + 1, states) that were observed in it."""

    inputs: Array = field(repr=False)
    states: Array = field(repr=False)


def with_trajectory(result: Result, best: Reading | None, inputs: int) -> ControlResult:
    """The result with its best rollout's inputs and states; these are empty if there was none."""
    if best is None or (trajectory := best.trajectory) is None:
        return ControlResult(**vars(result), inputs=np.zeros((0, inputs)), states=np.zeros((0, 0)))
    applied, states = trajectory.inputs.copy(), trajectory.states.copy()
    return ControlResult(**vars(result), inputs=applied, states=states)


def with_outputs(found: ControlResult, best: Reading | None, plant: Plant | None) -> ControlResult:
    """A linear plant's `states` are its outputs, and NaN where those were not read."""
    log, system = best.trajectory if best else None, system_of(plant) if plant else None
    if not (system and system.sheet and system.ports and log):
        return found
    read = dict(zip(system.states, log.states.T, strict=False))
    if log.readings is not None:
        read |= dict(zip(system.sheet.sensors, log.readings.T, strict=False))
    blank = np.full(len(log.states), np.nan)
    return replace(
        found, states=np.column_stack([read.get(y, blank) for y in system.ports.outputs])
    )


def joined(first: ControlResult, second: ControlResult) -> ControlResult:
    """The result of a search that began anew, with the rollouts of the one before it."""
    old, new = first.history, second.history
    arrays = [np.concatenate([vars(old)[n], vars(new)[n]]) for n in ("x", "fun", "constraints")]
    for array in arrays:
        array.flags.writeable = False
    return replace(
        second,
        history=History(arrays[0], arrays[1], arrays[2], [*old.trajectories, *new.trajectories]),
        nfev=first.nfev + second.nfev,
        nit=first.nit + second.nit,
        n_unsafe=first.n_unsafe + second.n_unsafe,
        certified=first.certified and second.certified,
        guarantee=second.guarantee if first.certified else "none",
    )
