"""Seeded sensor noise for any environment."""

from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from safectrl._core.arrays import Array, as_magnitude


class SensorNoise(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Adds noise, uniform within +-`noise` plus Gaussian of `noise_std`, to what is measured.

    That is each episode's total reward, and each entry of `info["constraints"]`. An environment
    without that entry gets the noise on the observations that its steps return. The plant itself
    is not disturbed. Each episode has fresh noise, whatever seed `reset` is given.
    With `cost_noise` or `cost_noise_std`, the reward gets those instead.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        noise: float = 0.0,
        noise_std: float = 0.0,
        seed: int = 0,
        *,
        cost_noise: float | None = None,
        cost_noise_std: float | None = None,
    ) -> None:
        sizes: dict[str, Any] = {"noise": noise, "noise_std": noise_std}
        if cost_noise is not None or cost_noise_std is not None:
            sizes |= {"cost_noise": cost_noise or 0.0, "cost_noise_std": cost_noise_std or 0.0}
        gym.utils.RecordConstructorArgs.__init__(self, **sizes, seed=seed)
        super().__init__(env)
        for name, value in sizes.items():
            if as_magnitude(value, name).ndim:
                raise ValueError(f"{name} must be one number, got {value!r}")
        if not isinstance(seed, int | np.integer) or seed < 0:
            raise ValueError(f"seed must be a whole number of at least 0, got {seed!r}")
        self.noise, self.noise_std, self._seed = float(noise), float(noise_std), seed
        self.cost_errors = (
            float(sizes.get("cost_noise", noise)),
            float(sizes.get("cost_noise_std", noise_std)),
        )
        self.episode = 0  # the next episode's number; with the seed, it fixes that one's noise
        self._random, self._first_step = np.random.default_rng(seed), True

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        self._random, self._first_step = np.random.default_rng([self._seed, self.episode]), True
        self.episode += 1
        return self.env.reset(seed=seed, options=options)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        if self._first_step:
            reward, self._first_step = float(self._disturbed(reward, self.cost_errors)), False
        observation, info = self._measured(self.observation_space, observation, info)
        return observation, reward, terminated, truncated, info

    def _measured(
        self, space: gym.Space[Any], observation: Any, info: dict[str, Any]
    ) -> tuple[Any, dict[str, Any]]:
        if "constraints" in info:
            return observation, info | {"constraints": self._disturbed(info["constraints"])}
        return self._observed(space, observation), info

    def _observed(self, space: gym.Space[Any], value: Any) -> Any:
        """Noise goes on every Box of an observation. A discrete part is read exactly."""
        if isinstance(space, gym.spaces.Dict):
            return {**value, **{key: self._observed(space[key], value[key]) for key in space}}
        if isinstance(space, gym.spaces.Tuple):
            return tuple(map(self._observed, space.spaces, value))
        if isinstance(space, gym.spaces.Box):
            return self._disturbed(value).astype(np.asarray(value).dtype)
        return value

    def _disturbed(self, value: Any, errors: tuple[float, float] | None = None) -> Any:
        shape, (noise, noise_std) = np.shape(value), errors or (self.noise, self.noise_std)
        bounded = self._random.uniform(-noise, noise, shape)
        return np.asarray(value + bounded + self._random.normal(0, noise_std, shape))


class StateNoise(gym.Wrapper[Any, Any, Any, Any]):
    """Adds such noise, of a size (observed,) for each entry, to every observation of a Box."""

    def __init__(self, env: gym.Env[Any, Any], noise: Array, noise_std: Array, seed: int) -> None:
        super().__init__(env)
        self._noise, self._noise_std, self._seed = noise, noise_std, seed
        self.episode, self._random = 0, np.random.default_rng(seed)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        self._random = np.random.default_rng([self._seed, self.episode])
        self.episode += 1
        observation, info = self.env.reset(seed=seed, options=options)
        return self._read(observation), info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return self._read(observation), reward, terminated, truncated, info

    def _read(self, states: Array) -> Array:
        bounded = self._random.uniform(-self._noise, self._noise)
        return np.asarray(states + bounded + self._random.normal(0, self._noise_std), states.dtype)


def seeded_wrappers(env: gym.Env[Any, Any]) -> list[SensorNoise | StateNoise]:
    """Every wrapper around an environment whose noise follows from the episode's number."""
    found = [env] if isinstance(env, SensorNoise | StateNoise) else []
    return [*found, *seeded_wrappers(env.env)] if isinstance(env, gym.Wrapper) else [*found]


def noise_wrappers(env: gym.Env[Any, Any]) -> list[SensorNoise]:
    return [wrapper for wrapper in seeded_wrappers(env) if isinstance(wrapper, SensorNoise)]
