"""Runs episodes and turns them into readings, from any number of threads or processes."""

import secrets
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np

from safectrl._arrays import Array, as_array, as_magnitude
from safectrl._control.noise import noise_wrappers
from safectrl._control.setup import Setup
from safectrl._driver.reading import Instrument, InvalidReading, Reading

Controller = Callable[[int, Any], Any]  # (step, observation) to that step's inputs
Controls = Callable[[Array], Controller]  # a point of the search to its controller

NOT_REACHED = 1.0  # the value of a constraint at a step that the episode did not live to see
RESET = ("observation", "info")
STEP = ("observation", "reward", "terminated", "truncated", "info")
_IN_WORKER: dict[str, "Rig"] = {}  # the rig that this process was last sent, by its token


class Rig(Instrument):
    """Each reading's trace has a row per state: the observation, then the input applied to it.

    A rollout uses the user's environment if that is free, and otherwise a copy.
    """

    def __init__(self, setup: Setup, controls: Controls, reset_tolerance: float = 0.0) -> None:
        self._horizon = setup.horizon
        self._tolerance = float(as_magnitude(reset_tolerance, "reset_tolerance").max())
        self._original = (setup, controls)
        self._idle = [self._original]
        self._packed: bytes | Exception | None = None
        self._token, self._lock = secrets.token_hex(8), threading.Lock()
        self._first: Array | None = None  # the observation that every episode must begin with
        self.ended_early = False
        # The number of constraints of a whole episode.
        self._size = len(setup.names()) if setup.simulated else None

    def measure(self, x: Array, number: int | None = None) -> Reading:
        with self._borrowed() as (setup, controls):
            for wrapper in noise_wrappers(setup.env):
                wrapper.episode = wrapper.episode if number is None else number
            reading = self._episode(setup, controls(x.copy()))
        self.notice(reading)
        return reading

    def notice(self, reading: Reading) -> None:
        if reading.trace is not None and self._first is None:
            self._first = reading.trace[0, : -self._original[0].inputs]
        if reading.trace is not None and self._size is None and len(reading.trace) > self._horizon:
            self._size = reading.constraints.size

    def _episode(self, setup: Setup, controller: Controller) -> Reading:
        env, space = setup.env, setup.space
        observation, _ = _answer(env.reset(seed=setup.seed), "reset", RESET)
        states, inputs, rows, cost = [_flat(env, observation)], [], [], 0.0
        self._check_reset(states[0], setup.seed)
        single = np.float32 in (space.dtype, env.observation_space.dtype)
        for k in range(self._horizon):
            action = np.array(controller(k, observation), space.dtype).reshape(space.shape)
            inputs.append(action.astype(np.float64).ravel())
            answer = _answer(env.step(action.copy()), "step", STEP)
            observation, reward, terminated, truncated, info = answer
            states.append(_flat(env, observation))
            rows.append(_constraints(setup, observation, action, info))
            cost -= float(reward)
            if terminated or truncated:
                break
        values = np.concatenate([_declared(setup, states[1:], inputs), *rows])
        if missed := self._horizon - len(rows):
            self.ended_early = True
            count = (
                missed * max(rows[-1].size, 1) if self._size is None else self._size - values.size
            )
            values = np.append(values, np.full(max(count, 0), NOT_REACHED))
        trace = np.hstack([states, [*inputs, np.full(setup.inputs, np.nan)]])
        return Reading(cost, values, single, trace)

    def _check_reset(self, first: Array, seed: int) -> None:
        if self._first is not None and not (np.abs(first - self._first) <= self._tolerance).all():
            raise ValueError(
                f"the reset cannot be repeated: reset(seed={seed}) began at {first}, and earlier "
                f"at {self._first}. A sequence is only known to be safe from one initial state, so "
                "this rollout was not started"
            )

    @contextmanager
    def _borrowed(self) -> Iterator[tuple[Setup, Controls]]:
        with self._lock:
            self._pack()
            copy = self._idle.pop() if self._idle else _unpack(self._copy())
        try:
            yield copy
        finally:
            self._idle.append(copy)

    def _pack(self) -> None:
        """Keep a copy from before the first episode. It is no fault yet if there can be none."""
        if self._packed is None:
            try:
                self._packed = cloudpickle.dumps(self._original)
            except Exception as error:
                self._packed = error

    def _copy(self) -> bytes:
        if not isinstance(self._packed, bytes):
            raise ValueError(
                f"parallel rollouts need a copy of the environment, which failed: {self._packed}"
            )
        return self._packed

    def __reduce__(self) -> tuple[Any, ...]:
        with self._lock:
            self._pack()
        return _in_worker, (self._token, self._copy(), self._tolerance, self._first, self._size)


def split_trace(trace: Array, inputs: int) -> tuple[Array, Array]:
    """The inputs (steps, inputs) and the states (steps + 1, states) of a trace."""
    return trace[:-1, -inputs:].copy(), trace[:, :-inputs].copy()


def _in_worker(token: str, packed: bytes, tolerance: float, first: Any, size: Any) -> Rig:
    """A worker builds its environment once, however many rollouts it is sent."""
    if (rig := _IN_WORKER.get(token)) is None:
        rig = Rig(*_unpack(packed), tolerance)
        rig._packed = packed
        _IN_WORKER.clear()
        _IN_WORKER[token] = rig
    if first is not None:
        rig._first, rig._size = first, size
    return rig


def _unpack(packed: bytes) -> tuple[Setup, Controls]:
    setup, controls = cloudpickle.loads(packed)
    for wrapper in noise_wrappers(setup.env):
        wrapper.episode = secrets.randbits(62)  # copies must not repeat each other's noise
    return setup, controls


def _flat(env: gym.Env[Any, Any], observation: Any) -> Array:
    if not isinstance(env.observation_space, gym.spaces.Box):
        observation = gym.spaces.flatten(env.observation_space, observation)
    return np.array(observation, dtype=np.float64).ravel()


def _answer(answer: Any, call: str, parts: tuple[str, ...]) -> Any:
    if not isinstance(answer, tuple | list) or len(answer) != len(parts):
        raise InvalidReading(f"the environment's {call}() must return ({', '.join(parts)})")
    return answer


def _declared(setup: Setup, states: list[Array], inputs: list[Array]) -> Array:
    """The limits of a rig's plant, on what the rig did."""
    if (model := setup.rig_model) is None:
        return np.zeros(0)
    steps = zip(model.limits, states, inputs, strict=False)
    values = np.concatenate([limits(x, u).full().ravel() for limits, x, u in steps])
    missed = sum(limits.numel_out(0) for limits in model.limits[len(inputs) : setup.horizon])
    return np.append(values, np.full(missed, NOT_REACHED))


def _constraints(setup: Setup, observation: Any, action: Any, info: dict[str, Any]) -> Array:
    if setup.constraints is None and "constraints" not in info:
        if setup.rig_model is not None:
            return np.zeros(0)
        raise InvalidReading(
            'the environment gives no info["constraints"]; pass constraints=, a function of '
            "(observation, action, info) whose values are <= 0 where it is safe"
        )
    given = setup.constraints
    values = info["constraints"] if given is None else given(observation, action, info)
    return as_array(values, "a step's constraints").ravel()
