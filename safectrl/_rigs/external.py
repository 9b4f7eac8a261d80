"""A rig that somebody else runs: safectrl knows its plant, and is told what it measured."""

from dataclasses import replace
from typing import NoReturn

import gymnasium as gym
import numpy as np

from safectrl._core.arrays import Array
from safectrl._rigs.setup import Setup


class ExternalRig(gym.Env[Array, Array]):
    """States what a setup knows of its plant, and has no way to simulate it."""

    def __init__(self, setup: Setup) -> None:
        assert setup.plant is not None
        self.plant, self.horizon, self.spec = setup.plant, setup.horizon, setup.env.spec
        self.safe_start = setup.safe_start()
        self.lipschitz, self.smoothness = setup.constant("lipschitz"), setup.constant("smoothness")
        self.action_space = gym.spaces.Box(*setup.limits, dtype=np.float64)
        self.observation_space = setup.env.observation_space

    def step(self, action: Array) -> NoReturn:
        raise NotImplementedError("an external rig is run by its operator")


def as_external(setup: Setup) -> Setup:
    """The setup of the same plant on an external rig. It has no hold on the environment."""
    if setup.constraints is not None:
        raise ValueError(
            "a function `constraints` cannot be checked on a log of states. Declare each limit "
            "in a Plant, as Limit(name, low, high, of=lambda x, u: ...)."
        )
    if setup.plant is None:
        raise ValueError(
            "the cost and limits of a log come from a declared Plant, and this environment has "
            "none. `safectrl new NAME` writes one; safectrl.Optimizer needs none."
        )
    return replace(setup, env=ExternalRig(setup), made=False)
