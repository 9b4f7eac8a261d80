"""Is an environment fit to optimise safely? Only a simulator is given more than its safe start."""

import warnings
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from gymnasium.utils.env_checker import check_env
from gymnasium.wrappers import TransformObservation

from safectrl._control.problem import ControlProblem
from safectrl._control.start_tube import StartTube
from safectrl._core.arrays import Array, as_magnitude, one_each
from safectrl._core.reading import Reading
from safectrl._core.sample import SINGLE_PRECISION
from safectrl._plants.constants import SUGGESTED_MARGIN, can_sample, sample_constants
from safectrl._plants.declaration import Plant, model_of, rollout_of, system_of, truth_of
from safectrl._plants.immovable import on_idle_limits
from safectrl._plants.mismatch_check import derive, verify
from safectrl._plants.simulator import Readings
from safectrl._rigs.gymnasium import GymnasiumRig
from safectrl._rigs.sensor_noise import noise_wrappers
from safectrl._rigs.setup import Setup
from safectrl._system.mismatch import Mismatch, MismatchBounds
from safectrl._system.stepwise import evaluate
from safectrl._task.assumptions import CONSTANTS
from safectrl._task.problem import constraint_name

SAMPLING_ERROR = 1e-3  # relative; a sampled derivative must pass a constant by more to refute it
Verdict = Literal["ok", "note", "skipped", "failed"]
VERDICTS: dict[str, Verdict] = {"proved": "ok", "open": "note", "untested": "skipped"}
UNTESTED = (
    "untested",
    "The safe start stays `within`. There is no disturbance to test the bounds against.",
)


@dataclass(frozen=True)
class Finding:
    name: str
    verdict: Verdict
    detail: str


@dataclass(frozen=True)
class Report:
    """`suggested` holds lipschitz and smoothness (m,), if asked for and there is a model.

    `mismatch` is likewise one that was derived from the declared disturbance.
    """

    findings: list[Finding]
    suggested: dict[str, Array] = field(default_factory=dict)
    mismatch: Mismatch | None = None


def check(problem: ControlProblem, suggest: bool) -> Report:
    problem.setup.check_substeps()
    setup, inputs, rig = problem.setup, problem.start.inputs, problem.sequence_rig()
    first = rig.measure(inputs.ravel())
    feasible = feasible_start(setup, first, problem.start.proposed)
    idle = on_idle_limits(setup.plant) if setup.plant else ""
    start = [feasible, Finding("limits", "note", idle)] if idle else [feasible]
    if feasible.verdict == "failed":
        return Report(start)
    rollouts = [*start, _repeatable(setup, rig, inputs, first), _rounding(setup, first)]
    if setup.plant is not None and system_of(setup.plant).sheet is not None:
        why = "A plant with a data sheet is proved from that, and needs none."
        unneeded = [Finding("suggested constants", "skipped", why)] if suggest else []
        return Report([*rollouts, _gymnasium(setup), _sheet(setup.plant, inputs), *unneeded])
    sampled = None
    stated = any(setup.constant(name) is not None for name in CONSTANTS)
    plant = setup.whole_plant
    derives = suggest and plant is not None and plant.disturbance is not None
    # Too long a horizon to sample over is an error only where there is nothing else to suggest.
    if plant and ((suggest or stated) if can_sample(plant) else (suggest and not derives)):
        model = truth_of(plant).model if setup.simulated else model_of(plant)
        sampled = dict(zip(CONSTANTS, sample_constants(plant, model, inputs), strict=True))
    findings = [
        *rollouts,
        _constants(setup, sampled, first.constraints.size),
        _gymnasium(setup),
    ]
    mismatch = None
    if setup.plant is not None:
        findings.append(_mismatch(problem, first))
    if plant and derives:
        try:
            mismatch = _suggest(problem, plant, first)
        except ValueError as error:
            findings.append(
                Finding("suggested mismatch", "note", f"There is none: {str(error).rstrip('.')}.")
            )
    if suggest and sampled is None:
        detail = "The horizon is too long to sample them over; choose a shorter one with --horizon."
        findings.append(Finding("suggested constants", "skipped", detail))
    largest = sampled if suggest and sampled else {}
    suggested = {name: SUGGESTED_MARGIN * value for name, value in largest.items()}
    return Report(findings, suggested, mismatch)


def feasible_start(setup: Setup, first: Reading, proposed: bool) -> Finding:
    name, values = "safe start", first.constraints
    origin = ""
    if proposed:
        origin = "Proposed from the nominal model, so this rollout had no guarantee. "
    if first.trajectory is not None and first.tripped:
        last = first.trajectory.steps - 1
        return Finding(name, "failed", f"{origin}The episode ended at step {last}.")
    if not first.finite:
        return Finding(name, "failed", f"{origin}Its rollout gave NaN or an infinite value.")
    if not values.size:
        return Finding(name, "note", "There are no constraints, so any input counts as safe.")
    values = _searched(setup, first)
    row = int(values.argmax())
    nearest = constraint_name(setup.names, row)
    if values[row] >= 0:
        detail = f"Not strictly feasible: {nearest} is {values[row]:z.4g}, not below 0."
        return Finding(name, "failed", origin + detail)
    detail = f"Cost {first.cost:.6g}; smallest margin {-values[row]:.4g}, on {nearest}."
    return Finding(name, "note" if proposed else "ok", origin + detail)


def _searched(setup: Setup, first: Reading) -> Array:
    """The start's constraints, but for those that it may lie on, and does not break."""
    assert first.trajectory is not None
    values = first.constraints.copy()
    edge = setup.rows_at_the_edge(first.trajectory.inputs)
    edge += setup.slew.rows if setup.slew else []
    values[[row for row in edge if values[row] <= 0]] = -np.inf
    return values


def _repeatable(setup: Setup, rig: GymnasiumRig, inputs: Array, first: Reading) -> Finding:
    name, order = "repeatability", "A, B, A" if setup.simulated else "A, A (no simulator, so no B)"
    try:
        if setup.simulated:
            rig.measure(inputs.ravel() + 0.1 * np.random.default_rng(0).normal(size=inputs.size))
        again = rig.measure(inputs.ravel())
    except ValueError as error:
        return Finding(name, "failed", f"Second rollout: {error}.")
    if again.constraints.shape != first.constraints.shape:
        return Finding(name, "failed", f"Sequences {order} give different numbers of constraints.")
    change = np.abs(np.append(again.constraints - first.constraints, again.cost - first.cost)).max()
    if change == 0:
        return Finding(name, "ok", f"Sequences {order} give the same A.")
    detail = f"Sequences {order} give values for A that differ by {change:.3g}."
    if noise_wrappers(setup.env):
        return Finding(name, "note", f"{detail} SensorNoise is in use.")
    return Finding(name, "failed", f"{detail} Reset all state, or run with --noise or --noise-std.")


def _rounding(setup: Setup, first: Reading) -> Finding:
    name, values = "float32 rounding", first.constraints
    assert first.trajectory is not None
    inputs, states = first.trajectory.inputs, first.trajectory.states
    if first.single:
        error = SINGLE_PRECISION * np.nanmax(np.abs(np.append(states, inputs)))
        detail = f"The spaces are float32, so values round by about {error:.1g}."
        if -_searched(setup, first).max(initial=-np.inf) < 100 * error:
            return Finding(name, "failed", f"{detail} The start's margin leaves probes no room.")
        return Finding(name, "note", f"{detail} Probes are lengthened to survive that.")
    for measured in values, states[1:]:
        # A value with few bits is exact in any precision, and proves nothing.
        numbers = measured[np.frexp(measured)[0] * 2**16 % 1 != 0]
        if numbers.size > 2 and (numbers.astype(np.float32) == numbers).all():
            detail = "The spaces say float64, but the values are float32. Declare float32 spaces."
            return Finding(name, "failed", detail)
    return Finding(name, "ok", "Actions and observations are float64.")


def _constants(setup: Setup, sampled: dict[str, Array] | None, m: int) -> Finding:
    name, stated = "constants", {}
    for key in CONSTANTS:
        if (value := setup.constant(key)) is not None:
            stated[key] = one_each(as_magnitude(value, key), m, key, "constraint")
    if not stated and setup.plant and setup.plant.mismatch:
        return Finding(name, "skipped", "None are stated. With a mismatch, safe-ilc needs none.")
    if not stated:
        source = "the simulated true plant" if setup.simulated else "the model"
        hint = f" `--suggest` samples them from {source}." if setup.plant else ""
        return Finding(name, "note", f"None are stated, so runs will not be certified.{hint}")
    if sampled is None:
        return Finding(name, "skipped", "There is no model to compare the stated constants with.")
    for key, values in stated.items():
        modelled = values[: sampled[key].size]
        excess = sampled[key] * (1 - SAMPLING_ERROR) - modelled - 1e-9 * sampled["lipschitz"]
        if excess.max(initial=0) > 0:
            row = int(excess.argmax())
            detail = f"{key} of {constraint_name(setup.names, row)} is stated as {values[row]:.4g}"
            return Finding(
                name, "failed", f"{detail}, and the model reaches {sampled[key][row]:.4g}."
            )
    detail = f"No sampled derivative of the model exceeds the stated {' or '.join(stated)}."
    return Finding(name, "ok", f"{detail} That is evidence, not proof.")


def _mismatch(problem: ControlProblem, first: Reading) -> Finding:
    plant = problem.setup.plant
    assert plant is not None
    name, stated, states = "mismatch", system_of(plant).mismatch, _states(plant, first)
    if stated is None:
        hint = " `--suggest` derives one from the disturbance." if plant.disturbance else ""
        return Finding(name, "note", f"None is stated, so safe-ilc will not be certified.{hint}")
    if (outside := np.argwhere((states < stated.within[0]) | (states > stated.within[1]))).size:
        k, i = outside[0]
        low, high = stated.within[:, i]
        detail = f"{stated.entry('within', i)} is ({low:g}, {high:g}), and the safe start reaches"
        return Finding(name, "failed", f"{detail} {states[k, i]:.4g} at step {max(k - 1, 0)}.")
    try:
        tube = StartTube(problem, stated, first)
    except ValueError as error:
        return Finding(name, "failed", f"As it stands, {error}")
    outcome, detail = verify(plant, tube.relies_on_size) if plant.disturbance else UNTESTED
    if outcome == "refuted":
        return Finding(name, "failed", detail)
    if fault := tube.broken_assumption():
        return Finding(name, "failed", fault)
    if obstacle := tube.obstacle():
        return Finding(name, "note", f"{detail} {obstacle}")
    return Finding(name, VERDICTS[outcome], detail)


def _sheet(plant: Plant, inputs: Array) -> Finding:
    """Does the simulator keep to the data sheet, as far as the start's `inputs` show?"""
    name, system, truth = "data sheet", system_of(plant), truth_of(plant)
    assert truth.parametric is not None
    sheet, true = truth.parametric.sheet, truth.parametric.true
    for entry, value, (low, high) in zip(sheet.names, true, sheet.ranges.T, strict=True):
        if not low <= value <= high:
            detail = f"true_parameters[{entry!r}] is {value:g}, outside ({low:g}, {high:g})."
            return Finding(name, "failed", f"{detail} No proof holds for this simulator.")
    uncertain = np.count_nonzero(np.diff(sheet.ranges, axis=0))
    where = "at all times" if sheet.continuous else "at the steps"
    detail = f"Ranges: {uncertain}. Sensors: {len(sheet.sensors)}. Limits hold {where}."
    if truth.disturbances is None or (system.mismatch and system.mismatch.slope.any()):
        return Finding(name, "ok", detail)
    rollout, allowed = rollout_of(plant), sheet.bounded
    if system.mismatch is not None:
        allowed = allowed + np.abs(system.mismatch.size).max(axis=0) + system.mismatch.varies
    for k, u in enumerate(inputs):
        added = evaluate(truth.disturbances[k], rollout.states[k], u)[0]
        if (beyond := np.flatnonzero(np.abs(added) > allowed)).size:
            i = beyond[0]
            entry = f"mismatch.bounded[{[*plant.states][i]!r}] allows {allowed[i]:g}"
            return Finding(
                name, "failed", f"{entry}, and the disturbance is {added[i]:.4g} at step {k}."
            )
        rollout.step(u)
    return Finding(name, "ok", f"{detail} The disturbance keeps its bound at the start's samples.")


def _suggest(problem: ControlProblem, plant: Plant, first: Reading) -> Mismatch:
    """Derive a mismatch, and again with whatever its own tube turns out to need."""

    def tube_of(mismatch: Mismatch) -> StartTube:
        bounds = MismatchBounds.of(mismatch, [*plant.states], [*plant.inputs], bool(plant.dt))
        return StartTube(problem, bounds, first)

    states = _states(plant, first)
    mismatch = derive(plant, states)
    if sized := plant.dt is None and tube_of(mismatch).loses_a_state:
        mismatch = derive(plant, states, sized)
    return derive(plant, states, sized, tube_of(mismatch).width) if mismatch.varies else mismatch


def _states(plant: Plant, first: Reading) -> Array:
    """The start's states (steps + 1, states), simulated where they are not measured."""
    assert first.trajectory is not None
    inputs = first.trajectory.inputs
    simulated = truth_of(plant).model.first(len(inputs)).simulate(lambda k, _: inputs[k])[0]
    return np.where(system_of(plant).measured, first.trajectory.states, simulated)


def _gymnasium(setup: Setup) -> Finding:
    name = "Gymnasium's checker"
    if not setup.simulated:
        return Finding(name, "skipped", "It applies random actions, and this may be a real plant.")
    env, passed = setup.env.unwrapped, "Passed."
    if isinstance(env.observation_space, Readings):
        env = TransformObservation(env, np.nan_to_num, None)
        passed = "Passed, with 0 where a sensor is not read: the checker cannot compare NaN."
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", ".*different from the unwrapped")
        try:
            check_env(env, skip_render_check=True)
        except Exception as error:
            return Finding(name, "failed", f"{type(error).__name__}: {error}")
    # Its advice on the ranges of Box spaces is for reinforcement learning.
    remarks = [str(item.message) for item in caught if "Box" not in str(item.message)]
    return Finding(name, "note", " ".join(remarks)) if remarks else Finding(name, "ok", passed)
