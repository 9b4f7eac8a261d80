"""From what a user says of a rig's sensors to `Sensors`, and what cannot be done with them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from safectrl._control.choice import AUTO, ILC, why_no_ilc, why_no_sheet
from safectrl._control.parameterisations import Feedback
from safectrl._core.arrays import Array, as_magnitude, one_each
from safectrl._plants.declaration import check_measured, system_of
from safectrl._plants.gauges import states_in, steady_states
from safectrl._plants.linear import seen_of
from safectrl._rigs.sensor_noise import noise_wrappers
from safectrl._rigs.setup import Setup
from safectrl._system.data_sheet import Tolerances
from safectrl._system.sensors import MOST_POINTS, Sensors, per_state
from safectrl._task.assumptions import as_confidence
from safectrl._task.settings import ControlSettings

STATE_NOISE = "state_noise or state_noise_std"
INSTEAD = "State the error of the constraints as noise or noise_std instead, for 'safe-sqp'."


def sensors_of(given: ControlSettings, setup: Setup) -> Sensors:
    """Of the plant's states or, without a plant, one entry that serves every observation."""
    if (plant := setup.plant) is None:
        if given.states_are_noisy:
            raise ValueError(f"{STATE_NOISE} is of a declared Plant's states. {INSTEAD}")
        tolerance = as_magnitude(given.reset_tolerance, "reset_tolerance").max()
        return Sensors(np.zeros(1), np.full(1, 2 * tolerance))
    if setup.sheet is not None:
        return _steady_sensors(tolerances_of(given, setup), setup)
    check_measured(plant)
    measured, mismatch = system_of(plant).measured, system_of(plant).mismatch
    noise, noise_std, tolerance = (
        per_state(getattr(given, name), name, [*plant.states], system_of(plant).observed)
        for name in ("state_noise", "state_noise_std", "reset_tolerance")
    )
    # Each start is held to the first, so two of them may lie on opposite sides of it.
    sensors = Sensors(noise * measured, 2 * tolerance, noise_std * measured, measured)
    varies = mismatch is not None and mismatch.varies.any()
    confidence = as_confidence(given.confidence)
    repeatable = not varies and not isinstance(given.over, Feedback)
    return sensors.at_confidence(confidence, setup.horizon, repeatable)


def tolerances_of(given: ControlSettings, setup: Setup) -> Tolerances:
    """Of a plant with a data sheet. Unless noise is stated, it is what SensorNoise adds."""
    plant, sheet = setup.plant, setup.sheet
    assert plant is not None
    assert sheet is not None
    names, states = [*sheet.sensors], [*plant.states]
    noise, noise_std = (
        _per_sensor(given, name, names) for name in ("state_noise", "state_noise_std")
    )
    if not given.states_are_noisy and not setup.simulated:  # where it disturbs the limits instead
        for wrapper in noise_wrappers(setup.env):
            noise, noise_std = noise + wrapper.noise, noise_std + wrapper.noise_std
    # Each reading of so many trials has an equal share of the risk, on either side.
    risk, bounds = 1 - as_confidence(given.confidence), 2 * sheet.read[:, noise_std > 0].sum()
    deviations = float(-ndtri(risk / (MOST_POINTS * bounds))) if bounds else 0.0
    start = per_state(given.reset_tolerance, "reset_tolerance", states, range(len(states)))
    if [*seen_of(plant)] != states and start.any():
        raise ValueError(
            "reset_tolerance is of states, and this linear plant's have no names: it starts at "
            "rest. Cover what is left of the last trial with Mismatch(bounded=...) of its outputs"
        )
    return Tolerances(noise + system_of(plant).slack, noise_std, deviations, start)


def _per_sensor(given: ControlSettings, name: str, sensors: list[str]) -> Array:
    if isinstance(value := getattr(given, name), Mapping):
        return per_state(value, name, sensors, [])
    return one_each(as_magnitude(0 if value is None else value, name), len(sensors), name, "sensor")


def _steady_sensors(tolerances: Tolerances, setup: Setup) -> Sensors:
    """What is known by state: of those that a plain sensor reads in every row."""
    assert setup.plant is not None
    assert setup.sheet is not None
    steady = [state is not None for state in steady_states(setup.sheet)]
    bound = states_in(setup.plant, np.where(steady, tolerances.bound, np.nan))
    # Each start is held to the stated one, so the first and another may lie on opposite sides.
    return Sensors(np.nan_to_num(bound), 4 * tolerances.start, measured=np.isfinite(bound))


def check_sheet(given: ControlSettings, setup: Setup, method: str) -> None:
    """Raise ValueError if a plant with a data sheet cannot be run in this way."""
    if why := why_no_sheet(given, setup, ILC if given.method == AUTO else method):
        if not setup.simulated:
            raise ValueError(
                f"the cost and limits of this rig are known only through its data sheet, but {why}"
            )
        if method == ILC:
            raise ValueError(f"{ILC!r} plans from this plant's data sheet, but {why}")
    elif setup.whole_plant is None:
        raise ValueError(
            f"horizon is {setup.horizon}, but a data sheet proves the whole of its Plant's. "
            "Declare the plant with that horizon."
        )
    elif any(map(np.any, (given.noise, given.noise_std))) and not setup.simulated:
        raise ValueError(
            "a plant with a data sheet takes the error of each sensor, and not of the limits: "
            f"state {STATE_NOISE} in place of noise or noise_std"
        )
    if why and given.states_are_noisy:
        raise ValueError(
            f"{STATE_NOISE} is for the proof from the data sheet, but {why}. {INSTEAD}"
        )


def check_state_noise(given: ControlSettings, setup: Setup, method: str) -> None:
    """Raise ValueError if the run could not honour the noise of the states."""
    if not given.states_are_noisy:
        return
    if why := why_no_ilc(given, replace(setup, noisy=True)):
        raise ValueError(f"{STATE_NOISE} needs a search on the model, but {why}. {INSTEAD}")
    if method != ILC:
        raise ValueError(f"method {method!r} cannot honour {STATE_NOISE}: use {ILC!r}. {INSTEAD}")
    stated = (given.noise, given.noise_std, given.cost_noise, given.cost_noise_std)
    if any(np.any(noise) for noise in stated) or noise_wrappers(setup.env):
        raise ValueError(
            f"with {STATE_NOISE}, the cost and the limits are worked out from the measured states, "
            "and have no noise of their own. Leave out noise, noise_std, cost_noise, "
            "cost_noise_std and SensorNoise."
        )


def check_goals(settings: ControlSettings, setup: Setup) -> None:
    """Raise ValueError if no rollout of this run could show that the plant's goals are met."""
    if setup.whole_plant is None or settings.on_termination == "done":
        why = "a rollout may take fewer steps than the plant's horizon"
    elif not setup.observes_states:
        why = "a wrapper changes the observations"
    elif setup.sheet is not None and settings.tolerances is None:
        why = "this run is not proved from the plant's data sheet"
    else:
        return
    raise ValueError(f"the plant's goals cannot be shown to be met, since {why}")


def goal_sensors(settings: ControlSettings, sensors: Sensors) -> Sensors:
    """Where only the constraints' noise is stated, each state is taken to have the largest."""
    if sensors.noisy:
        return sensors
    stated, each = settings.assumptions, np.ones(sensors.noise.size)
    return replace(
        sensors, noise=stated.noise.max() * each, noise_std=stated.noise_std.max() * each
    )
