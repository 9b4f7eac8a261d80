"""safe-ilc where no slope leads on: at a saddle, on a coarse grid, on an unstable plant, and
after a wild reading."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from safectrl import ControlOptimizer, Feedback, Knots, Limit, Mismatch, Plant, make, optimize
from watch import WatchedEnv


def run(plant, **settings):
    env = WatchedEnv(make(plant))
    result = optimize(env, method="safe-ilc", **settings)
    assert env.seen.unsafe == 0
    assert result.certified == settings.get("use_constants", True)
    return result


def follower(cost, horizon=1, low=-2):
    return Plant(
        states=["a", "b"],
        inputs=["u", "v"],
        dynamics=lambda x, u: [u[0], u[1]],
        mismatch=Mismatch(),
        stage_cost=lambda x, u: cost(x[0], x[1]),
        limits=[Limit("a", -1, 1), Limit("b", -1, 1), Limit("u", low, 2), Limit("v", low, 2)],
        initial_state=[0, 0],
        horizon=horizon,
        safe_start=[0.0, 0.0],
    )


@pytest.mark.parametrize("settings", [{}, {"use_constants": False}, {"state_noise": 1e-4}])
@pytest.mark.parametrize(
    ("plant", "best"),
    [
        (follower(lambda a, b: -(a**2) - b**2), -2),
        (follower(lambda a, b: (a - 0.5) ** 2 - b**2), -1),  # the slopes lead onto the saddle
        (follower(lambda a, b: -a * b, low=0), -1),
        (follower(lambda a, b: a**3 + b**2), -1),
    ],
)
def test_it_leaves_a_maximum_or_a_saddle(plant, best, settings):
    assert run(plant, **settings).fun == pytest.approx(best, abs=0.01)


def test_it_leaves_a_saddle_of_a_long_horizon():
    assert run(follower(lambda a, b: a**2 - b**2, horizon=80), max_evals=8).fun < -70


def room(horizon=20, most=1, zero=0):
    return Plant(
        states=["T"],
        inputs=["heat"],
        dynamics=lambda x, u: [0.9 * x[0] + u[0] - zero],
        disturbance=lambda x, u: [-0.02 * x[0]],
        mismatch=Mismatch(slope={"T": {"T": (-0.04, 0)}}),
        stage_cost=lambda x, u: (x[0] - 5) ** 2,
        limits=[Limit("T", high=5.5), Limit("heat", zero, zero + most)],
        initial_state=[0],
        horizon=horizon,
        safe_start=[float(zero)],
    )


def best_of(levels, count, hold=1):
    """The least cost of `room` over every sequence of these levels that keeps its limit."""
    heat = np.repeat(list(product(levels, repeat=count)), hold, axis=1)
    temperature, cost = 0, 0
    for column in heat.T:
        temperature = 0.88 * temperature + column
        cost += np.where(temperature < 5.5, (temperature - 5) ** 2, np.inf)
    return cost.min()


@pytest.mark.parametrize("noise", [{}, {"state_noise": 1e-3}])
@pytest.mark.parametrize(
    ("plant", "settings", "best"),
    [
        (room(14), {"resolution": 1}, best_of([0, 1], 14)),
        (room(9, most=2), {"resolution": 1}, best_of([0, 1, 2], 9)),
        (room(12), {"resolution": 0.5, "over": Knots(4)}, best_of([0, 0.5, 1], 4, hold=3)),
        (room(3, 3, zero=2047), {"resolution": 0.1}, best_of(np.arange(31) / 10, 3)),
    ],
)
def test_an_input_with_a_few_levels_comes_close_to_the_best_of_them(plant, settings, best, noise):
    result = run(plant, **settings, **noise)
    assert result.fun == pytest.approx(best, rel=0.01)
    assert result.nfev <= 10


@pytest.mark.parametrize("resolution", [1, [1, 0] * 8])
def test_a_heater_works_beside_another_input(resolution):
    plant = replace(
        room(8),
        inputs=["heat", "boost"],
        dynamics=lambda x, u: [0.9 * x[0] + u[0] + 0.5 * u[1]],
        limits=[Limit("T", high=5.5), Limit("heat", 0, 1), Limit("boost", 0, 1)],
        safe_start=[0.0, 0.0],
    )
    assert run(plant, resolution=resolution).fun < 1.05 * best_of([0, 0.5, 1, 1.5], 8)


def pendulum(stiffness, doubt=0.02, damping=0):
    return Plant(
        states=["angle", "rate"],
        inputs=["torque"],
        dynamics=lambda x, u: [
            x[0] + 0.05 * x[1],
            x[1] + 0.05 * (stiffness * x[0] - damping * x[1] + u[0]),
        ],
        disturbance=lambda x, u: [0, -0.01 * x[1]],
        mismatch=Mismatch(slope={"rate": {"rate": (-0.02, doubt - 0.02)}}),
        stage_cost=lambda x, u: (x[0] - 0.1) ** 2,
        limits=[Limit("angle", -0.2, 0.2), Limit("torque", -5, 5)],
        initial_state=[0, 0],
        horizon=60,
        safe_start=[0.0],
    )


@pytest.mark.parametrize(
    ("stiffness", "settings"), [(200, {}), (60, {"max_evals": 2}), (60, {"state_noise": 1e-4})]
)
def test_an_unstable_plant_is_called_that(stiffness, settings):
    result = run(pendulum(stiffness), **settings)
    assert not result.success
    for words in "unstable", "over=Feedback()", "controller into the dynamics":
        assert words in result.message
    assert "Tighten" not in result.message


def test_both_remedies_work():
    assert run(pendulum(20), over=Feedback(), max_evals=6).fun < 0.3
    plant = pendulum(20 - 40, damping=8)  # under the rig's own controller, as ask and tell need
    with ControlOptimizer(plant, max_evals=6) as optimizer:
        env = make(plant)
        while trials := optimizer.ask():
            for trial in trials:
                states = [env.reset()[0], *(env.step(u)[0] for u in trial.inputs)]
                optimizer.tell(trial.id, states)
        assert optimizer.result().fun < 0.3


@pytest.mark.parametrize("plant", [pendulum(0, doubt=2), pendulum(-20, doubt=2, damping=4)])
def test_a_loose_mismatch_does_not_make_a_plant_unstable(plant):
    result = run(plant)
    assert "Tighten mismatch.slope" in result.message
    assert "unstable" not in result.message


@pytest.mark.parametrize("at", range(1, 7))
@pytest.mark.parametrize("proved", [True, False])
@pytest.mark.parametrize("noise", ["state_noise", "state_noise_std"])
def test_one_wild_reading_is_not_the_answer(noise, proved, at):
    plant, random = room(4, most=3), np.random.default_rng(at)
    env = WatchedEnv(make(plant))
    with ControlOptimizer(plant, max_evals=40, use_constants=proved, **{noise: 1e-3}) as optimizer:
        while trials := optimizer.ask():
            (trial,) = trials
            states = np.array([env.reset()[0], *(env.step(u)[0] for u in trial.inputs)])
            states += random.uniform(-1e-3, 1e-3, states.shape)
            if env.seen.calls == at:
                states[1] = 5  # just as wanted, and out of the heater's reach
            optimizer.tell(trial.id, states)
        result = optimizer.result()
    assert env.seen.unsafe == 0
    assert result.fun == pytest.approx(4, abs=0.05)  # the first step falls short by 2
    assert result.certified == (proved and env.seen.calls < at)


@pytest.mark.parametrize(("stiffness", "horizon"), [(10, 100), (60, 60), (200, 30)])
def test_a_first_move_without_a_proof_allows_for_an_unstable_plant(stiffness, horizon):
    run(replace(pendulum(stiffness), horizon=horizon), use_constants=False, max_evals=4)
