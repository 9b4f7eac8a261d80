"""An input's rate is a limit like any other, counted here from the inputs that the rig was sent."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import safectrl
from safectrl import ControlOptimizer, Feedback, Knots, Limit, Mismatch, Plant, Policy
from safectrl._task.slew import Slew
from watch import WatchedEnv

DT, RATE, REST = 0.3, 1.0, 0.1
CART = Plant(
    states={"position": "m", "speed": "m/s"},
    inputs={"force": "N"},
    dynamics=lambda x, u: [x[1], u[0]],
    disturbance=lambda x, u: [0, -0.1 * x[1]],
    dt=DT,
    horizon=5,
    stage_cost=lambda x, u: (x[0] - 1) ** 2 + 0.01 * u[0] ** 2,
    limits=[Limit("force", -2, 2, rate=RATE), Limit("speed", -1, 0.7)],
    initial_state=[0, 0],
    initial_input=[REST],
    safe_start=[0.0],
)
SLOPES = replace(CART, mismatch=Mismatch(slope={"speed": {"speed": (-0.3, 0)}}, size={"speed": 1}))
SHEET = replace(
    CART,
    dynamics=lambda x, u, drag: [x[1], u[0] - drag * x[1]],
    disturbance=None,
    parameters={"drag": (0.05, 0.3)},
)
CONSTANTS = replace(CART, lipschitz=1, smoothness=0)
RAMP = REST + 0.1 * 3 * np.array([1, 2, 1, 0, -1])[:, None]  # a last digit faster than the rate


def fastest(inputs):
    return np.abs(np.diff(inputs, axis=-2, prepend=REST)).max()


@pytest.mark.parametrize(
    ("plant", "given", "share"),
    [
        (SHEET, {"x0": RAMP}, 0.99),
        (SLOPES, {"x0": RAMP}, 0.99),
        (SLOPES, {"resolution": 0.1}, 0.9),
        (SLOPES, {"over": Knots(3, spline=True)}, 0.7),
        (CONSTANTS, {"x0": RAMP, "lipschitz": 1, "smoothness": 0}, 0.99),
        (CART, {"use_nominal": False}, 0.99),
    ],
)
def test_no_trial_is_faster_and_the_answer_uses_the_rate(plant, given, share):
    env = WatchedEnv(safectrl.make(plant))
    result, best = safectrl.optimize(env, **given), safectrl.reference(plant)
    assert 0.99 * RATE * DT < fastest(env.actions) <= RATE * DT
    assert fastest(env.actions) / DT <= RATE
    assert (env.seen.unsafe, result.certified) == (0, plant is not CART)
    assert fastest(best.inputs) <= RATE * DT
    assert env.seen.costs[0] - result.fun >= share * (env.seen.costs[0] - best.fun)


def test_a_rig_in_float32_is_sent_nothing_faster():
    class Rig(gym.Wrapper):
        def __init__(self):
            super().__init__(safectrl.make(SLOPES))
            self.env.action_space = gym.spaces.Box(-2, 2, (1,), np.float32)

    env = WatchedEnv(Rig())
    safectrl.optimize(env, x0=RAMP, max_evals=4)
    assert 0.99 * RATE * DT < fastest(np.array(env.actions, float)) <= RATE * DT


@settings(max_examples=25)
@given(st.integers(0, 999), st.sampled_from([0, 0.1, 0.07]), st.booleans())
def test_limited_inputs_keep_the_rate_and_the_grid(seed, tick, single):
    random = np.random.default_rng(seed)
    rate, dt = random.integers(1, 9, 2) * [1.0, 0.1]
    slew = Slew(["u"], np.array([REST]), np.full((9, 1), rate), dt, step=tick, single=single)
    inputs = slew.limited(random.integers(-99, 99, (9, 1)) * (tick or random.random()))
    inputs = inputs.astype(np.float32 if single else float).astype(float)
    assert fastest(inputs) <= rate * dt
    assert fastest(inputs) / dt <= rate
    assert not tick or np.allclose(inputs / tick, np.round(inputs / tick), atol=1e-4)


def test_the_simulator_reports_it_from_the_first_step():
    values = safectrl.RolloutOracle(CART)([0.7, 0.7, 0.7, 0.7, 0.1])[1].reshape(5, -1)
    assert values[[0, 1, 4], -2:] == pytest.approx(np.array([[1, -3], [-1, -1], [-3, 1]]))


@pytest.mark.parametrize(("plant", "whole"), [(SLOPES, True), (SLOPES, False), (SHEET, True)])
def test_a_log_that_was_faster_is_a_violation_and_one_of_few_digits_is_not(plant, whole):
    def states(inputs):
        env = safectrl.make(plant)
        return np.array([env.reset()[0], *(env.step(u)[0] for u in inputs)])

    with ControlOptimizer(plant, x0=RAMP) as optimizer:
        (trial,) = optimizer.ask()
        optimizer.tell(trial.id, states(trial.inputs), trial.inputs.round(5))
        (trial,) = optimizer.ask()
        jumped = np.where(np.arange(5)[:, None] == 2, -0.5, 0.0)
        log = states(jumped)
        log[4, 0] = log[4, 0] if whole else np.nan
        optimizer.tell(trial.id, log, jumped)
        result = optimizer.result()
    assert (result.status, result.n_unsafe, result.certified) == ("violation", 1, False)
    assert "force.rate" in result.message


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"x0": [0.5]}, "at step 0, force changes from initial_input, 0.1, by 0.4"),
        ({"x0": [0, 0, 0, 0.3001, 0]}, "at step 3, force changes by 0.3001"),
        ({"x0": [0, 0.1, 0.4, 0.4, 0.4], "resolution": 0.25}, "as it is rounded .* at step 2"),
        ({"x0": RAMP, "resolution": 0.1, "method": "safe-sqp"}, "slower by a tick"),
        ({"over": Feedback()}, "cannot be kept under a Feedback"),
        ({"over": Policy(lambda k: lambda x: k, [0.0])}, "cannot be kept under a Policy"),
    ],
)
def test_refused_before_any_rollout(given, words):
    env = WatchedEnv(safectrl.make(CART))
    with pytest.raises(ValueError, match=words):
        safectrl.optimize(env, **given)
    assert not any(env.actions)


@pytest.mark.parametrize(
    ("limit", "words"),
    [
        (Limit("speed", rate=1), "only an input can have"),
        (Limit("power", of=lambda x, u: u[0], rate=1), "only an input can have"),
        (Limit("force", rate=0), "must be above 0"),
        (Limit("force", rate=(-1, 1)), "both up and down"),
        (Limit("force", rate=np.nan), "must be above 0"),
        (Limit("force", rate=[1, 2]), "rate"),
    ],
)
def test_a_wrong_rate(limit, words):
    with pytest.raises(ValueError, match=words):
        replace(CART, limits=[limit])


def test_a_resume_cannot_change_the_inputs_of_a_trial_that_is_out(tmp_path):
    with ControlOptimizer(SHEET, journal=(journal := tmp_path / "run.db")) as optimizer:
        optimizer.ask()
    with pytest.raises(ValueError, match="the initial_input of a rate differs"):
        ControlOptimizer(replace(SHEET, initial_input=[-REST]), journal=journal)
