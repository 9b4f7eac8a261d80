"""The facts by which the driver knows a control problem again: those that a journal notes of it,
and those that its logs show."""

import inspect
from collections.abc import Iterator
from dataclasses import asdict, replace
from numbers import Number
from typing import Any

import gymnasium as gym
import numpy as np

from safectrl._control.signals import Signals
from safectrl._control.variables import Variables
from safectrl._core.arrays import Array, spread
from safectrl._core.reading import Reading
from safectrl._core.trajectory import Trajectory
from safectrl._driver.journal import Contents
from safectrl._plants.declaration import system_of, task_of, truth_of
from safectrl._plants.readings import declared_reading
from safectrl._plants.simulator import PlantEnv
from safectrl._rigs.external import ExternalRig
from safectrl._rigs.fmu import parameters_of
from safectrl._rigs.gymnasium import Controls
from safectrl._rigs.layers import depth_of, is_bare, seen_from
from safectrl._rigs.sensor_noise import noise_wrappers
from safectrl._rigs.setup import Setup
from safectrl._system.stepwise import Stepwise
from safectrl._system.system import formula_values
from safectrl._task.problem import NO_START, TRUTH, Fact
from safectrl._task.structure import InputMap
from safectrl._task.task import FINGERPRINTED_STEPS

ROUNDING = 1e-9  # relative, of what is worked out again from a log
DEVIATIONS = 8  # of Gaussian noise, which one value in 1e15 passes


def describe(
    setup: Setup, variables: Variables, start: Array | None, on_termination: str, planned: bool
) -> dict[str, Any]:
    """A Problem's `about`. Released journals hold these keys, and values made in just this way."""
    spec, sheet = setup.env.spec, system_of(setup.plant).sheet if setup.plant else None
    goals = task_of(setup.plant).goals if setup.plant else None
    return ({"goals": goals.as_plain()} if goals else {}) | {
        "title": spec.id if spec else "",
        "identity": {
            "the environment": spec and spec.id,
            "the horizon": setup.horizon,
            "the seed": setup.seed,
            "what is searched over": variables.label,
            "a limit": setup.names,
            "on_termination": on_termination,
            "a parameter of the FMU": parameters_of(setup.env),
            NO_START: planned,
            # It decides which inputs a point stands for, and whether each log kept the rates.
            "the initial_input of a rate": setup.slew and setup.slew.rest.tolist(),
        },
        "fingerprints": _of_plant(setup),
        "fingerprint": _of_start(setup, variables.input_map, start).tolist(),
        "continuous": bool(sheet and sheet.continuous),
        "layout": asdict(Signals.of(setup)),
    }


def predates_fingerprints(stored: Contents) -> bool:
    """Such a journal does not say how its episodes ended, either."""
    return "fingerprints" not in stored.problem.about


def replayed(
    setup: Setup, controls: Controls, stored: Contents, x: Array, reading: Reading
) -> Iterator[Fact]:
    """What the rollout at `x` left on record, beside what follows from its log today."""
    assert reading.trajectory is not None
    log, plant = reading.trajectory, setup.plant
    width = len(plant.states) if plant else gym.spaces.flatdim(setup.env.observation_space)
    yield Fact("the environment", (log.states.shape[1], log.inputs.shape[1]), (width, setup.inputs))
    if setup.sheet is not None:  # whose states are too few to work the cost and limits out again
        if isinstance(controls, InputMap) and not isinstance(setup.env, ExternalRig):
            yield _controller(setup, controls, x, log)
        return
    if isinstance(setup.env, ExternalRig):  # whose operator may have applied other inputs
        assert plant is not None
        yield _fact("the cost", reading.cost, declared_reading(plant, log).cost)
    else:
        yield _controller(setup, controls, x, log)
    if log.steps == setup.horizon and setup.simulated:
        yield from _simulation(setup, stored, reading, log)
    elif log.steps == setup.horizon:
        yield from _limits(setup, reading, log)


def _of_start(setup: Setup, controls: InputMap | None, start: Array | None) -> Array:
    """Numbers that change if the inputs' meaning does, or the equations of a simulator."""
    gain = np.zeros(0) if controls is None or controls.gain is None else controls.gain.ravel()
    if controls is None or start is None:
        return gain
    parts = [start.ravel(), gain]
    if setup.simulated and setup.plant is not None and setup.sheet is None:
        true = truth_of(setup.plant).model
        few = replace(true, steps=[*true.steps[:2], true.steps[-1]][: setup.horizon])
        states, _, cost, constraints = few.simulate(lambda k, _: start[k])
        parts += [states.ravel(), np.append(cost, constraints)]
    return np.concatenate(parts)


def _of_plant(setup: Setup) -> dict[str, list[float]]:
    """A rig's model may be improved between runs, but a simulator is the plant itself."""
    simulator = setup.env.unwrapped
    plant = simulator.plant if isinstance(simulator, PlantEnv) else setup.plant
    if plant is None:
        return {}
    task, true = task_of(plant), truth_of(plant).model
    parts = {"the plant's motion": (true.steps, 0), "the cost": (true.steps, 1)}
    parts = parts if isinstance(simulator, PlantEnv) else {}
    if (stated := truth_of(plant).parametric) is not None:
        # The ranges are left out, so that a run can go on after one is widened.
        own = task.fingerprints()
        prints = {"a limit's formula": own["a limit's formula"]}
        if parts:
            steps, formulas = spread(setup.horizon, FINGERPRINTED_STEPS), [stated.sheet.dynamics]
            formulas += [stated.disturbance] if stated.disturbance else []
            prints["the plant's motion"] = [v for f in formulas for v in formula_values(f, steps)]
            prints["the cost"] = own["the cost's formula"]
            prints[TRUTH] = stated.true.tolist()
        return prints
    parts["a limit's formula"] = task.constraints, 0
    if task.goals:
        parts["a goal's formula"] = task.quantities, 0
    return {name: task.values(f, setup.horizon, output) for name, (f, output) in parts.items()}


def _controller(setup: Setup, controls: Controls, x: Array, log: Trajectory) -> Fact:
    control = controls(x.copy())
    again = [control(k, _observation(setup, state)) for k, state in enumerate(log.states[:-1])]
    # Under feedback, an input of 0 is the difference of two terms as large as the variables.
    size = max(np.abs(x).max(), np.abs(log.inputs).max())
    rounding = float(4 * np.spacing(np.array(size, setup.space.dtype)))
    return _fact("the controller", log.inputs, np.reshape(again, log.inputs.shape), rounding)


def _simulation(setup: Setup, stored: Contents, was: Reading, log: Trajectory) -> Iterator[Fact]:
    assert setup.plant is not None
    true = truth_of(setup.plant).model.first(setup.horizon)
    sources: list[Any] = [stored.grounds.assumptions, *noise_wrappers(setup.env)]
    errors = [(s.cost_errors, (np.max(s.noise), np.max(s.noise_std))) for s in sources]
    cost_noise, noise = np.sum(errors, axis=0) @ [1, DEVIATIONS]
    if is_bare(setup.env) and not setup.noisy and system_of(setup.plant).measured.all():
        # Each step begins at the stored state, since an unstable plant would magnify rounding.
        after = Stepwise(true.moves)(log.states[:-1], log.inputs)[0][..., 0]
        yield _fact("the plant", log.states, np.vstack([true.initial_state, after]))
        now = declared_reading(setup.plant, log)
        yield _fact("the cost", was.cost, now.cost, cost_noise)
        yield _fact("a limit", was.constraints, now.constraints, noise)
    elif predates_fingerprints(stored):  # which are the better test where a log hides the states
        values = true.simulate(lambda k, _: log.inputs[k])[3]
        yield _fact("the plant", was.constraints, values, noise)


def _limits(setup: Setup, was: Reading, log: Trajectory) -> Iterator[Fact]:
    """Those of a rig's plant and of a function, unless a wrapper hid what they were given."""
    env, values = setup.env, was.constraints
    if setup.plant is not None:
        declared, values = np.split(values, [len(setup.names)])
        if not seen_from(env, depth_of(env, "plant", setup.plant)):
            yield _fact("a limit", declared, declared_reading(setup.plant, log).constraints)
    function: Any = setup.constraints
    if setup.noisy or not _self_contained(function):
        return
    if seen_from(env, depth_of(env, "constraints", function)):
        return
    steps = zip(log.states[1:], log.inputs, strict=True)
    try:
        own = [function(_observation(setup, x), _in_space(setup.space, u), None) for x, u in steps]
    except Exception:  # it needs the info, which a journal does not keep
        return
    yield _fact("a limit", values, np.concatenate(own, axis=None))


def _fact(name: str, stored: Any, now: Any, noise: float = 0.0) -> Fact:
    leeway = noise + ROUNDING * np.abs(np.nan_to_num(stored)).max(initial=0)
    return Fact(name, np.asarray(stored), np.asarray(now), leeway)


def _self_contained(function: Any) -> bool:
    """Does the function read nothing that an episode could change, but its arguments?"""
    if not inspect.isfunction(function):
        return False
    reach = inspect.getclosurevars(function)
    values = [*reach.nonlocals.values(), *reach.globals.values(), *(function.__defaults__ or ())]
    return all(value is np or isinstance(value, Number) for value in values)


def _observation(setup: Setup, state: Array) -> Any:
    space, state = setup.env.observation_space, setup.observations_of(state)
    is_box = isinstance(space, gym.spaces.Box)
    return _in_space(space, state) if is_box else gym.spaces.unflatten(space, state)


def _in_space(space: gym.Space[Any], values: Array) -> Any:
    """The values in the space's shape, and in its type unless they were never of that type."""
    cast = values.astype(space.dtype)
    return (cast if np.array_equal(cast, values) else values.copy()).reshape(space.shape or -1)
