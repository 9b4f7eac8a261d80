"""safe-ilc with noisy and missing sensors, on rigs that count violations of their true states."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from safectrl import Limit, Mismatch, Status, optimize, reference
from safectrl._core.trajectory import Trajectory
from safectrl._plants.declaration import model_of, system_of, truth_of
from safectrl._proofs.tube import Tube
from safectrl._system.sensors import Sensors
from safectrl._task.structure import InputMap
from safectrl_envs.stage import stage
from testbed.random_plants import RandomRig
from testbed.sensed import CASES, SensedRig, only_first_measured, sensed, servo

SERVO = servo(horizon=20, dt=0.2, substeps=1)
LIMITS = [0.5, 0.5]


@cache
def optimum(plant):
    return reference(plant).fun


def closed(rig, result, plant=SERVO):
    """The share of the gap that the answer truly closes; it must be truly safe."""
    (cost, worst), start = rig.truth(result.inputs), rig.truth(rig.plant.safe_start)[0]
    assert (rig.unsafe, worst < 0) == (0, True)
    return (start - cost) / (start - optimum(plant))


@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.parametrize("case", CASES)
def test_it_closes_the_gap_through_each_kind_of_error(case, stated):
    rig, arguments = sensed(SERVO, case, LIMITS)
    result = optimize(rig, use_constants=stated, **arguments)
    assert (result.method, result.certified, result.success) == ("safe-ilc", stated, False)
    assert closed(rig, result) > (0.9 if case == "Gaussian, 2%" else 0.98)
    assert "Gaussian" in case or (result.status is Status.NOISE_FLOOR and result.nfev <= 20)


@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), case=st.sampled_from([*CASES]))
def test_with_a_mismatch_no_error_makes_a_rollout_unsafe(seed, case):
    drawn = RandomRig(seed, "swing", (6, 10))
    limits = [np.min(drawn.plant.limits[0].high)] * drawn.n
    rig, arguments = sensed(drawn.simulated(), case, limits, seed)
    result = optimize(rig, over=drawn.over, **arguments | {"max_evals": 7})
    assert (result.certified, rig.unsafe) == (True, 0)


@settings(max_examples=10)
@given(seed=st.integers(0, 10**6), noise=st.sampled_from([0, 1e-3]))
def test_states_that_are_not_measured_lie_within_the_bounds_derived_for_them(seed, noise):
    drawn, random = RandomRig(seed, "swing", (6, 12)), np.random.default_rng(seed)
    plant = only_first_measured(drawn)
    parts = system_of(plant)
    inputs = random.uniform(-0.3, 0.3, (drawn.horizon, drawn.m))
    truth = truth_of(plant).model.simulate(lambda k, _: inputs[k])[0]
    read = parts.widened(truth[:, :1] + noise * random.choice([-1, 1], (len(truth), 1)))
    sensors = Sensors(noise * parts.measured, np.zeros(drawn.n), measured=parts.measured)
    tube = Tube(model_of(plant), InputMap.full(*inputs.shape), parts.mismatch, sensors)
    baseline = tube.baseline(Trajectory(inputs, read), sensors.bound())
    assert (np.abs(baseline.z[:, : drawn.n] - truth) <= baseline.error[:, : drawn.n]).all()
    assert (baseline.excess <= 1e-12).all()


@cache
def half_measured_stage():
    """In 50 steps the path already asks for more deflection than the limit allows."""
    return (plant := stage(horizon=50)), replace(plant, measured=["deflection", "position"])


@pytest.mark.parametrize("stated", [True, False])
def test_a_stage_with_two_of_its_four_states_measured(stated):
    plant, seen = half_measured_stage()
    rig = SensedRig(seen)
    result = optimize(rig, use_constants=stated, max_evals=13)
    assert result.certified == stated
    assert closed(rig, result, plant) > 0.99
    assert np.isnan(result.states[:, [1, 3]]).all()


def pendulum(**changes):
    """Its model bends in the rate, which is not measured."""
    declared = {
        "dynamics": lambda x, u: [x[1], u[0] - np.sin(x[0]) - 0.3 * x[1] - 0.1 * x[1] ** 3],
        "limits": [Limit("position", -0.8, 0.8), Limit("force", -3, 3)],
        "measured": ["position"],
    }
    return replace(SERVO, **declared | changes)


def test_size_bounds_a_state_that_a_bent_model_needs():
    mismatch = replace(SERVO.mismatch, size={"speed": 0.7}, within={"speed": 2})
    rig = SensedRig(plant := pendulum(mismatch=mismatch))
    result = optimize(rig, max_evals=15)
    assert result.certified
    assert closed(rig, result, plant) > 0.95


def test_without_dt_and_size_such_a_model_stops_and_names_the_state():
    plant = pendulum(
        dt=None,
        dynamics=lambda x, u: [x[0] + 0.1 * x[1], 0.9 * x[1] - 0.01 * x[1] ** 3 + 0.1 * u[0]],
        disturbance=None,
        mismatch=Mismatch(slope={"speed": {"speed": (-0.1, 0)}}),
    )
    result = optimize(plant)
    assert result.nfev == 1
    assert "needs a bound on 'speed'" in result.message


@pytest.mark.parametrize(
    ("measured", "culprit"), [("position", "limit 'speed'"), ("speed", "cost")]
)
def test_a_limit_or_cost_on_a_state_that_is_not_measured_is_refused_by_name(measured, culprit):
    with pytest.raises(ValueError, match=f"{culprit} depends on .* not measured"):
        optimize(replace(SERVO, measured=[measured]))


def test_a_wrong_mismatch_is_refuted_though_each_step_hides_in_the_noise():
    wrong = replace(
        SERVO, mismatch=replace(SERVO.mismatch, slope={"speed": {"speed": (-0.8, -0.7)}})
    )
    rig = SensedRig(wrong, "uniform", 0.01)
    result = optimize(rig, state_noise=0.01, max_evals=5)
    assert not result.certified
    assert "contradict" in result.message


def test_the_answer_is_safe_for_a_plant_that_has_drifted_as_far_as_it_may():
    plant = replace(SERVO, mismatch=replace(SERVO.mismatch, varies={"speed": 0.005}))
    rig = SensedRig(plant, drift=lambda n: [0, 0.9 * 0.2 * 0.005 * min(n / 6, 1)])
    result = optimize(rig)
    rig.costs += [0] * 6
    assert result.certified
    assert closed(rig, result) > 0.97


def test_a_start_that_varies_by_more_than_noise_and_tolerance_is_not_run():
    rig = SensedRig(SERVO, "uniform", 1e-3, start=0.1)
    result = optimize(rig, state_noise=1e-3, reset_tolerance=1e-3)
    assert (len(rig.costs), result.success) == (1, False)
    assert "reset cannot be repeated" in result.message


def test_a_start_within_the_noise_of_a_limit_is_not_left():
    near = replace(SERVO, limits=[Limit("speed", -0.005, 0.5), Limit("force", -3, 3)])
    rig = SensedRig(near, "worst", 0.02)
    result = optimize(rig, state_noise=0.02)
    assert (result.status, len(rig.costs)) == (Status.NOISE_FLOOR, 1)
    assert "closer to a limit" in result.message


def test_a_noisy_run_resumes_among_its_repeats(tmp_path):
    def run(rig, budget, **more):
        return optimize(rig, state_noise_std=0.01, max_evals=budget, **more)

    whole = run(SensedRig(SERVO, "gaussian", 0.01), 12)
    rig, journal = SensedRig(SERVO, "gaussian", 0.01), tmp_path / "run.db"
    run(rig, 7, journal=journal)
    resumed = run(rig, 12, journal=journal)
    assert len(np.unique(whole.history.x, axis=0)) < 12 == len(rig.costs)
    assert resumed.certified
    assert np.array_equal(resumed.history.x, whole.history.x)


@pytest.mark.parametrize("stated", [True, False])
def test_rounded_inputs_cost_little(stated):
    rig = SensedRig(SERVO)
    result = optimize(rig, resolution=0.01, use_constants=stated)
    assert (result.method, result.certified, result.success) == ("safe-ilc", stated, False)
    assert np.allclose(result.history.x, result.history.x.round(2), rtol=0, atol=1e-12)
    assert closed(rig, result) > 0.99
    assert result.nfev <= 18
