"""Is a journal of this plant and this controller? Found out without a rollout."""

import inspect
from numbers import Number
from typing import Any

import gymnasium as gym
import numpy as np

from safectrl._core.arrays import Array
from safectrl._core.reading import Reading
from safectrl._driver.journal import Contents
from safectrl._plants.declaration import built
from safectrl._plants.simulator import PlantEnv
from safectrl._rigs.gymnasium import Controls, split_trace
from safectrl._rigs.layers import depth_of, is_bare, seen_from
from safectrl._rigs.sensor_noise import noise_wrappers
from safectrl._rigs.setup import Setup

MAX_REPLAYS = 200  # rollouts, spread over the journal
MAX_STEPS = 64  # of the horizon, at which a fingerprint is taken
DISTANCES = (0.1, 1.0)  # of a fingerprint's points from the initial state, relative to its size
ROUNDING = 1e-9  # relative; machines differ in the last digits
DEVIATIONS = 8  # of Gaussian noise, which one value in 1e15 passes


def fingerprints(setup: Setup) -> dict[str, list[float]]:
    """A declared plant's values at states and inputs where it is not at rest."""
    simulator = setup.env.unwrapped
    plant = simulator.plant if isinstance(simulator, PlantEnv) else setup.plant
    if plant is None:
        return {}
    model, n, parts = built(plant).true, len(plant.states), []
    centre = np.append(model.initial_state, np.zeros(len(plant.inputs)))
    for k in _spread(min(setup.horizon, plant.horizon), MAX_STEPS):
        for distance in DISTANCES:
            direction = np.sin((k + distance + 1) * np.arange(1, centre.size + 1))
            x, u = np.split(centre + distance * (np.abs(centre) + 1) * direction, [n])
            parts.append((*model.step(k, x, u)[:2], model.limits[k](x, u).full()))
    states, costs, limits = (
        np.concatenate(p, axis=None).tolist() for p in zip(*parts, strict=True)
    )
    if not isinstance(simulator, PlantEnv):  # a rig's model may be improved between runs
        return {"a limit's formula": limits}
    return {"the plant's motion": states, "the cost": costs, "a limit's formula": limits}


def predates_fingerprints(stored: Contents) -> bool:
    """Such a journal does not say how its episodes ended, either."""
    return "fingerprints" not in stored.problem.about


def what_differs(stored: Contents, setup: Setup, controls: Controls) -> str:
    """What would not give the stored rollouts again; empty if nothing is found."""
    told = [entry.told for entry in stored.entries if entry.told]
    told = [(x, r) for x, r in told if r.trace is not None and r.finite and not r.tripped]
    cheapest = sorted(told, key=lambda pair: pair[1].cost)[:1]
    for x, reading in [*(told[i] for i in _spread(len(told), MAX_REPLAYS)), *cheapest]:
        assert reading.trace is not None
        if reading.trace.shape[1] != gym.spaces.flatdim(setup.env.observation_space) + setup.inputs:
            return "the environment"
        inputs, states = split_trace(reading.trace, setup.inputs)
        if not _same_inputs(setup, controls, x, inputs, states):
            return "the controller"
        if not _same_simulation(setup, stored, reading, inputs, states):
            return "the plant"
        if not _same_limits(setup, reading, inputs, states):
            return "a limit"
    return ""


def _same_inputs(setup: Setup, controls: Controls, x: Array, inputs: Array, states: Array) -> bool:
    control = controls(x.copy())
    again = [control(k, _observation(setup, state)) for k, state in enumerate(states[:-1])]
    # Under feedback, an input of 0 is the difference of two terms as large as the variables.
    size = max(np.abs(x).max(), np.abs(inputs).max())
    rounding = float(4 * np.spacing(np.array(size, setup.space.dtype)))
    return _close(np.reshape(again, inputs.shape), inputs, rounding)


def _same_simulation(
    setup: Setup, stored: Contents, reading: Reading, inputs: Array, states: Array
) -> bool:
    if setup.plant is None or not setup.simulated or len(inputs) < setup.horizon:
        return True
    model, noise = built(setup.plant).true.first(setup.horizon), _noise(setup, stored)
    if not is_bare(setup.env):  # a wrapper may change anything, so fingerprints are the better test
        if not predates_fingerprints(stored):
            return True
        return _close(model.simulate(lambda k, _: inputs[k])[3], reading.constraints, noise)
    # Each step begins at the stored state, since an unstable plant would magnify rounding.
    steps = [model.step(k, states[k], u) for k, u in enumerate(inputs)]
    after, costs, rows = zip(*steps, strict=True)
    return (
        _close(np.array([model.initial_state, *after]), states)
        and _close(np.sum(costs), reading.cost, noise)
        and _close(np.concatenate(rows), reading.constraints, noise)
    )


def _same_limits(setup: Setup, reading: Reading, inputs: Array, states: Array) -> bool:
    """Limits that are computed from the stored observations, by a rig's plant or a function."""
    env, values, steps = setup.env, reading.constraints, list(zip(states[1:], inputs, strict=True))
    if len(inputs) < setup.horizon:
        return True
    if (model := setup.rig_model) is not None:
        rows = np.concatenate([model.limits[k](*s).full() for k, s in enumerate(steps)], axis=None)
        declared, values = np.split(values, [rows.size])
        if not seen_from(env, depth_of(env, "plant", setup.plant)) and not _close(rows, declared):
            return False
    function: Any = setup.constraints
    if not _self_contained(function) or seen_from(env, depth_of(env, "constraints", function)):
        return True
    try:
        own = [function(_observation(setup, x), _in_space(setup.space, u), None) for x, u in steps]
    except Exception:  # it needs the info, which a journal does not keep
        return True
    return _close(np.concatenate(own, axis=None), values)


def _self_contained(function: Any) -> bool:
    """Does the function read nothing that an episode could change, but its arguments?"""
    if not inspect.isfunction(function):
        return False
    reach = inspect.getclosurevars(function)
    values = [*reach.nonlocals.values(), *reach.globals.values(), *(function.__defaults__ or ())]
    return all(value is np or isinstance(value, Number) for value in values)


def _observation(setup: Setup, state: Array) -> Any:
    space = setup.env.observation_space
    is_box = isinstance(space, gym.spaces.Box)
    return _in_space(space, state) if is_box else gym.spaces.unflatten(space, state)


def _in_space(space: gym.Space[Any], values: Array) -> Any:
    """The values in the space's shape, and in its type unless they were never of that type."""
    cast = values.astype(space.dtype)
    return (cast if np.array_equal(cast, values) else values.copy()).reshape(space.shape or -1)


def _noise(setup: Setup, stored: Contents) -> float:
    sources: list[Any] = [stored.phases[-1][2], *noise_wrappers(setup.env)]
    return float(sum(np.max(s.noise) + DEVIATIONS * np.max(s.noise_std) for s in sources))


def _close(now: Any, stored: Any, noise: float = 0.0) -> bool:
    if np.shape(now) != np.shape(stored):
        return False
    tolerance = noise + ROUNDING * np.abs(np.nan_to_num(stored)).max(initial=0)
    return bool(np.allclose(now, stored, rtol=0, atol=tolerance, equal_nan=True))


def _spread(count: int, most: int) -> list[int]:
    """Up to `most` indices below `count`, the first and the last among them."""
    return [round(index) for index in np.linspace(0, count - 1, min(count, most))]
