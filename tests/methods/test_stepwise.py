"""Gradients from a few probes, on environments with no model that count their own violations."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from expect import no_proof
from safectrl import Feedback, Knots, optimize
from safectrl._methods.safe_sqp.stepwise_fit import Moves, StepFit, best_fit
from testbed.random_plants import RandomRig
from testbed.unmodelled import CASES, SPEED, Cart, Counting


@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("Pendulum-v1", 160),
        ("Reacher-v5", 260),
        ("With a delay of 3 steps", 200),
        ("With its speed not observed", 140),
    ],
)
def test_it_closes_the_gap_in_a_few_gradients_worth_of_rollouts(name, most):
    trial, result = CASES[name].run(most)
    assert (result.method, result.certified, trial.unsafe) == ("safe-sqp", False, 0)
    assert trial.rollouts_to(0.01, CASES[name].optimum) <= most


def cart(env, horizon=30, **arguments):
    env = Counting(env, SPEED)
    result = optimize(env, horizon=horizon, constraints=SPEED, x0=0, **arguments)
    assert np.max(env.worst) <= 0
    return result


def first_gradient(horizon):
    """The rollouts up to the end of the first iteration."""

    def stop(_):
        raise StopIteration

    return cart(Cart(), horizon, callback=stop).nfev


def test_a_gradient_costs_no_more_at_ten_times_the_horizon():
    assert first_gradient(300) <= first_gradient(30) + 5 <= 40


def test_where_no_fit_holds_it_falls_back_and_finds_the_same_optimum():
    blind = gym.wrappers.TransformObservation(Cart(), np.zeros_like, None)
    fitted, fallen_back = cart(Cart(), 16), cart(blind, 16)
    assert fitted.success
    assert fallen_back.fun == pytest.approx(fitted.fun, rel=1e-6)
    assert fitted.nfev < fallen_back.nfev


def test_it_works_through_other_variables():
    plain = cart(Cart(), max_evals=70).fun
    assert cart(Cart(), over=Feedback([[-0.5, -1]]), max_evals=80).fun < 1.05 * plain
    assert cart(Cart(), over=Knots(15), max_evals=70).fun < 1.05 * plain


def test_a_resumed_run_makes_the_same_probes(tmp_path):
    cart(Cart(), max_evals=25, journal=tmp_path / "run.db")
    resumed = cart(Cart(), max_evals=50, journal=tmp_path / "run.db")
    assert np.array_equal(resumed.history.x, cart(Cart(), max_evals=50).history.x)


@settings(max_examples=4)
@given(seed=st.integers(0, 10**6), kind=st.sampled_from(["smooth", "gain", "delay"]))
def test_no_probe_or_step_breaks_a_limit_of_a_smooth_rig(seed, kind):
    rig = RandomRig(seed, kind, (24, 30))
    with no_proof(rig.plant.mismatch is not None):
        result = optimize(rig, use_nominal=False, max_evals=60)
    assert rig.unsafe == 0
    assert result.fun < rig.costs[0]


@given(seed=st.integers(0, 10**6), delay=st.integers(0, 2))
@settings(max_examples=10)
def test_the_fit_finds_the_lag_and_the_response_of_a_linear_system(seed, delay):
    random, steps = np.random.default_rng(seed), 12
    a, b = random.uniform(-0.5, 0.5, (steps, 2, 2)), random.uniform(0.5, 1, (steps, 2, 1))

    def run(inputs):
        x, late = (
            np.zeros((steps + 1, 2, inputs.shape[2])),
            np.pad(inputs, [(delay, 0), (0, 0), (0, 0)]),
        )
        for k in range(steps):
            x[k + 1] = a[k] @ x[k] + b[k] @ late[k]
        return x

    inputs, units = random.normal(size=(steps, 1, 11)), np.eye(steps)[:, None]
    x = run(inputs)
    moves = Moves(inputs, x, x[1:, 0], x[1:, 1], np.arange(steps), np.zeros(2), np.zeros(steps))
    fit = best_fit(moves, [delay] if delay == 0 else [0, delay])
    assert fit.lag == delay
    assert np.allclose(
        StepFit(moves, fit.lag, fit.ridge).respond(units)[2], run(units)[1:], atol=1e-6
    )
