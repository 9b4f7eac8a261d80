"""A declared plant as a rig with imperfect sensors, which keeps its own record of the truth."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np

from safectrl import Limit, Mismatch, Plant
from safectrl._plants.declaration import system_of, task_of, truth_of
from safectrl._system.stepwise import evaluate
from testbed.random_plants import RandomRig

ERRORS = ("none", "uniform", "worst", "encoder", "gaussian")
CASES = {  # the kind of error, its share of a limit, the argument that states it, and the budget
    "Uniform, 0.2%": ("uniform", 0.002, "state_noise", 40),
    "Worst sign, 0.2%": ("worst", 0.002, "state_noise", 40),
    "Encoder, 0.2%": ("encoder", 0.002, "state_noise", 40),
    "Gaussian, 0.2%": ("gaussian", 0.002, "state_noise_std", 40),
    "Gaussian, 2%": ("gaussian", 0.02, "state_noise_std", 60),
    "Start, 0.2%": ("none", 0.002, "reset_tolerance", 40),
}


def servo(**changes: Any) -> Plant:
    """Move 1.5 m in 40 steps, at no more than 0.5 m/s. The model leaves out friction and a load."""
    declared = {
        "states": {"position": "m", "speed": "m/s"},
        "inputs": {"force": "N"},
        "dynamics": lambda x, u: [x[1], u[0] - 0.5 * x[1]],
        "disturbance": lambda x, u: [0, -0.3 * x[1] - 0.05 * np.tanh(x[1] / 0.2) + 0.02],
        "mismatch": Mismatch(
            slope={"speed": {"speed": (-0.7, 0)}}, size={"speed": 0.4}, within={"speed": 1}
        ),
        "dt": 0.1,
        "stage_cost": lambda x, u: 0.1 * ((x[0] - 1.5) ** 2 + 0.02 * u[0] ** 2),
        "limits": [Limit("speed", -0.5, 0.5), Limit("force", -3, 3)],
        "initial_state": [0, 0],
        "horizon": 40,
        "safe_start": [0.0],
    }
    return Plant(**declared | changes)


class SensedRig(gym.Env[Any, Any]):
    """Each reading errs by `size` (states,), in the way that `error` names: "worst" always reads
    nearer to 0, and an "encoder" has steps of twice that. Two starts differ by up to `start`.
    `drift(rollout)` is added to each step's end. `costs` and `worst` are those of the true states.
    """

    def __init__(
        self,
        plant: Plant,
        error: str = "none",
        size: Any = 0.0,
        start: Any = 0.0,
        drift: Callable[[int], Any] = lambda rollout: 0.0,
        seed: int = 0,
    ) -> None:
        self._true, self._observed = truth_of(plant).model, system_of(plant).observed
        self.plant = replace(plant, disturbance=None, safe_start=task_of(plant).safe_start)
        self._error, self._size, self._start, self._drift = error, np.asarray(size), start, drift
        self._random, self.horizon = np.random.default_rng(seed), plant.horizon
        self.action_space = gym.spaces.Box(-np.inf, np.inf, (len(plant.inputs),), np.float64)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (len(self._observed),), np.float64)
        self.costs: list[float] = []
        self.worst: list[float] = []

    @property
    def unsafe(self) -> int:
        return sum(not worst <= 0 for worst in self.worst)

    def truth(self, inputs: Any) -> tuple[float, float]:
        """The cost and the worst constraint of these inputs, on the plant as it is now."""
        x, total, worst = self._true.initial_state, 0.0, -np.inf
        for k, u in enumerate(inputs):
            x, cost, rows = self._advance(k, x, u)
            total, worst = total + cost, rows.max(initial=worst)
        return total, worst

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        x = self._true.initial_state
        self._x, self._k = x + self._start * self._random.uniform(-0.5, 0.5, x.size), 0
        return self._read(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if not self._k:
            self.costs.append(0.0)
            self.worst.append(-np.inf)
        self._x, cost, rows = self._advance(self._k, self._x, np.asarray(action))
        self.costs[-1], self.worst[-1] = self.costs[-1] + cost, rows.max(initial=self.worst[-1])
        self._k += 1
        y = self._read()
        seen = np.zeros_like(self._x)
        seen[self._observed] = y
        cost = evaluate(self._true.costs[self._k - 1], seen, action)[0].item()
        return y, -cost, False, self._k == self.horizon, {}

    def _advance(self, k: int, x: Any, u: Any) -> tuple[Any, float, Any]:
        x = self._true.step(k, x, u)[0] + self._drift(len(self.costs))
        cost, rows = (evaluate(one[k], x, u)[0] for one in (self._true.costs, self._true.limits))
        return x, cost.item(), rows

    def _read(self) -> Any:
        x, size = self._x, self._size
        if self._error == "uniform":
            x = x + size * self._random.uniform(-1, 1, x.size)
        elif self._error == "gaussian":
            x = x + size * self._random.normal(size=x.size)
        elif self._error == "worst":
            x = x - size * np.sign(x)
        elif self._error == "encoder":
            x = 2 * size * np.round(x / (2 * size))
        return x[self._observed]


def sensed(plant, case: str, limits, seed: int = 0) -> tuple[SensedRig, dict]:
    """A rig of that case, and the arguments that describe it."""
    error, share, argument, budget = CASES[case]
    size = share * np.array(limits)
    rig = SensedRig(plant, error, size, size * (error == "none"), seed=seed)
    return rig, {argument: size, "max_evals": budget}


def only_first_measured(rig: RandomRig) -> Plant:
    limits = [limit for limit in rig.plant.limits if limit.name not in ("x1", "path")]
    return rig.simulated(
        measured=["x0"],
        limits=limits,
        stage_cost=lambda x, u: (x[0] - 1) ** 2 + 0.03 * (u @ u),
    )
