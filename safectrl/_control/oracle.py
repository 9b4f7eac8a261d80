"""An environment as an oracle for `minimize`."""

import weakref
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safectrl._control.sensing import sensors_of
from safectrl._core.arrays import as_array
from safectrl._core.reading import Answer
from safectrl._plants.registry import Source
from safectrl._rigs.gymnasium import GymnasiumRig
from safectrl._rigs.setup import Constraints, Setup
from safectrl._task.settings import ControlSettings
from safectrl._task.structure import InputMap


class RolloutOracle:
    """Calling it runs one episode of a flat input sequence (u0, u1, ...).

    It returns minus the summed reward, and every step's constraints in a row. If the episode ends
    unsafely, the last constraint and those of steps that were not reached are 1. For a float32
    environment the constraints are float32, which tells `minimize` of their precision.

    Parameters
    ----------
    env
        A Gymnasium environment, its id, a `Plant`, or a .py file.
    horizon
        Steps per episode; by default the environment's own.
    constraints
        `constraints(observation, action, info)` for an environment without `info["constraints"]`.
    seed
        Given to every reset.
    reset_tolerance
        How far the first observation may differ between episodes before ValueError is raised.
    on_termination
        With "unsafe", an episode may terminate only on its last step, and only if the safe
        start's does. That start is the environment's, run once if need be, or else the first
        call's. With "done", an episode that terminates is complete.
    """

    def __init__(
        self,
        env: Source,
        horizon: int | None = ControlSettings.horizon,
        constraints: Constraints | None = ControlSettings.constraints,
        seed: int = ControlSettings.seed,
        *,
        reset_tolerance: float = ControlSettings.reset_tolerance,
        on_termination: str = ControlSettings.on_termination,
    ) -> None:
        settings = ControlSettings.among(locals())
        setup = Setup.of(env, horizon, constraints, seed)
        if setup.sheet is not None and not setup.simulated:
            raise ValueError(
                "the cost and limits of this rig are known only through its data sheet, so it "
                "cannot be an oracle. Give it to `optimize`."
            )
        self._shape = (setup.horizon, setup.inputs)
        controls = InputMap.full(*self._shape)
        self._rig = GymnasiumRig(setup, controls, sensors_of(settings, setup), on_termination)
        weakref.finalize(self._rig, setup.close)
        setup.check_substeps()
        with suppress(ValueError):  # a start that does not fit this horizon is no start
            if (start := setup.safe_start()) is not None:
                self._rig.fall_back_on(start.ravel())

    def __call__(self, x: ArrayLike) -> tuple[float, Any]:
        sequence, (horizon, inputs) = as_array(x, "x"), self._shape
        if sequence.shape not in (self._shape, (horizon * inputs,)):
            raise ValueError(
                f"x must have {horizon * inputs} entries ({horizon} steps of {inputs} inputs), "
                f"got shape {sequence.shape}"
            )
        reading = self._rig.measure(sequence.ravel())
        values = reading.constraints.astype(np.float32 if reading.single else float)
        return Answer(reading, reading.cost, values)
