"""The Gymnasium environment of a declared plant."""

from typing import Any

import casadi as ca
import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from safectrl._core.arrays import Array
from safectrl._plants.declaration import Plant, rollout_of, system_of, task_of, truth_of
from safectrl._plants.rollout import ContinuousRollout
from safectrl._system.stepwise import evaluate

LOOKS = 64  # at least so many instants of each step are looked at


class Readings(gym.spaces.Box):
    """A Box that also holds NaN, for a sensor that is not read at a step."""

    def contains(self, x: Any) -> bool:
        return super().contains(np.nan_to_num(x))


class PlantEnv(gym.Env[Array, Array]):
    """Simulates the true plant. It observes its sensors, NaN where not read, and clips nothing.

    The reward is minus the step's cost. `info["constraints"]` holds the step's constraint values,
    safe if <= 0, and `info["cost"]` the sum of those above 0. On a continuous plant they are the
    worst at any instant of the step.
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 10}  # noqa: RUF012

    def __init__(self, plant: Plant, render_mode: str | None = None) -> None:
        if render_mode not in (None, "rgb_array"):
            raise ValueError(f"render_mode must be None or 'rgb_array', got {render_mode!r}")
        self.plant, self.render_mode = plant, render_mode
        self.horizon, self.safe_start = plant.horizon, task_of(plant).safe_start
        self.lipschitz, self.smoothness = task_of(plant).lipschitz, task_of(plant).smoothness
        bands = np.array([task_of(plant).band_of(name) for name in plant.inputs])
        low, high = bands[:, 0].min(axis=1), bands[:, 1].max(axis=1)
        self.action_space = gym.spaces.Box(low, high, dtype=np.float64)
        self._rollout, self._began = rollout_of(plant), False
        sheet = system_of(plant).sheet
        count = len(system_of(plant).observed if sheet is None else sheet.sensors)
        space: Any = gym.spaces.Box if sheet is None or sheet.read.all() else Readings
        self.observation_space = space(-np.inf, np.inf, (count,), np.float64)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        self._rollout.restart()
        self._began = True
        return self._observe(), {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        k, u = len(self._rollout.inputs), np.asarray(action, dtype=np.float64).ravel()
        if not self._began or k >= self.horizon:
            raise gym.error.ResetNeeded(f"call reset() first: an episode has {self.horizon} steps")
        if u.size != len(self.plant.inputs):
            raise ValueError(f"action must have {len(self.plant.inputs)} entries, got {u.size}")
        cost, constraints = self._rollout.step(u)
        info = {"constraints": constraints, "cost": float(np.maximum(constraints, 0).sum())}
        return self._observe(), -cost, False, k + 1 == self.horizon, info

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        from safectrl._plants.frame import frame  # Matplotlib loads only when it is needed

        truth, inputs = truth_of(self.plant), self._rollout.inputs
        seen = [truth.seen(x, inputs[:k]) for k, x in enumerate(self._rollout.states)]
        return frame(self.plant, np.array(seen))

    def _observe(self) -> Array:
        state, inputs = self._rollout.states[-1], self._rollout.inputs
        if (stated := truth_of(self.plant).parametric) is None:
            return state[system_of(self.plant).observed]
        sheet, row = stated.sheet, len(inputs)
        u, constants = (
            inputs[-1] if row else sheet.initial_input,
            sheet.readings.table[max(row - 1, 0)],
        )
        values = evaluate(sheet.readings.function, state, u, stated.true, constants)[0]
        return np.where(sheet.read[row], values, np.nan)


def states_between(plant: Plant, inputs: Array) -> tuple[Array, NDArray[np.intp], Array]:
    """A continuous plant's true states (rows, states) under `inputs` (steps, inputs), from the
    start of each step to just before its end; and the step and the time (rows,) of each."""
    assert plant.dt is not None
    if isinstance(rollout := rollout_of(plant), ContinuousRollout):
        times, found = zip(*rollout.path(inputs), strict=True)
        steps = np.repeat(np.arange(len(inputs)), [*map(len, times)])
        return np.vstack(found), steps, steps * plant.dt + np.concatenate(times)
    model, looks = truth_of(plant).model.first(len(inputs)), max(LOOKS, plant.substeps)
    starts, interval = model.simulate(lambda k, _: inputs[k])[0][:-1], plant.dt / looks
    unlike = {id(slope): slope for slope in model.dynamics}
    paths = {key: ca.simpleRK(f, 1, 4).expand().mapaccum(looks - 1) for key, f in unlike.items()}
    each_step = zip(model.dynamics, starts, inputs, strict=True)
    states = [np.vstack([x, paths[id(f)](x, u, interval).full().T]) for f, x, u in each_step]
    steps, look = np.divmod(np.arange(len(inputs) * looks), looks)
    return np.vstack(states), steps, steps * plant.dt + look * interval
