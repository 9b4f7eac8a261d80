"""An environment as an oracle for `minimize`."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safectrl._arrays import as_array
from safectrl._control.encoding import Linear
from safectrl._control.registry import Source
from safectrl._control.rig import Rig
from safectrl._control.setup import Constraints, Setup


class RolloutOracle:
    """Calling it runs one episode of a flat input sequence (u0, u1, ...).

    It returns minus the summed reward, and every step's constraints in a row. If the episode ends
    early, each constraint of a step that was not reached is 1, so the sample is unsafe. For a
    float32 environment the constraints are float32, which tells `minimize` of their precision.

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
    """

    def __init__(
        self,
        env: Source,
        horizon: int | None = None,
        constraints: Constraints | None = None,
        seed: int = 0,
        *,
        reset_tolerance: float = 0.0,
    ) -> None:
        setup = Setup.of(env, horizon, constraints, seed)
        self._shape = (setup.horizon, setup.inputs)
        self._rig = Rig(setup, Linear.full(*self._shape), reset_tolerance)

    def __call__(self, x: ArrayLike) -> tuple[float, Any]:
        sequence, (horizon, inputs) = as_array(x, "x"), self._shape
        if sequence.shape not in (self._shape, (horizon * inputs,)):
            raise ValueError(
                f"x must have {horizon * inputs} entries ({horizon} steps of {inputs} inputs), "
                f"got shape {sequence.shape}"
            )
        reading = self._rig.measure(sequence.ravel())
        return reading.cost, reading.constraints.astype(np.float32 if reading.single else float)
