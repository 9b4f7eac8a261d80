"""What every built-in plant must do."""

import warnings
from importlib import import_module

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy.integrate import solve_ivp

import safectrl
from toys import FROM_DATA_SHEETS, TWO_STATE, TWO_STATE_OPTIMUM, two_state
from watch import WatchedEnv

# Rollouts to 1e-3 of the gap: twice the measured counts of the default method, and 1.5 times those
# of safe-sqp. The quadrotor's swings with the last digits of its start, so twice.
MOST_ROLLOUTS = {
    "safectrl/TwoState-v0": {"auto": 6, "safe-sqp": 42},
    "safectrl/Crane-v0": {"auto": 44, "safe-sqp": 114},
    "safectrl/Reactor-v0": {"auto": 24, "safe-sqp": 178},
    "safectrl/Quadrotor-v0": {"auto": 24, "safe-sqp": 442},
    "safectrl/Stage-v0": {"auto": 10, "safe-sqp": 162},
}
# By `reference`, which takes as long as a run.
OPTIMA = {"safectrl/Oven-v0": 3.5665, "safectrl/Tanks-v0": 0.29668, "safectrl/Shuttle-v0": 1.42930}
SHORTER = {"safectrl/Stage-v0": 70}  # its 500 steps take most of a minute
# For safe-sqp, which spends a rollout on each variable in every gradient.
SHORTEST = {
    "safectrl/Crane-v0": 16,
    "safectrl/Reactor-v0": 13,
    "safectrl/Quadrotor-v0": 13,
    "safectrl/Stage-v0": 40,
}

NAMES = [name for name in gym.registry if "safectrl/" in name]
every_plant = pytest.mark.parametrize("name", NAMES)
# These see every state, so a method needs no data sheet to know their costs and limits.
with_slopes = pytest.mark.parametrize("name", [n for n in NAMES if n not in FROM_DATA_SHEETS])


@with_slopes
def test_safe_sqp_reaches_the_optimum_and_breaks_no_limit(name):
    env = WatchedEnv(safectrl.make(name, SHORTEST.get(name)))
    result, best = safectrl.optimize(env, "safe-sqp"), safectrl.reference(env.unwrapped.plant)
    assert (env.seen.unsafe, env.seen.calls, result.success) == (0, result.nfev, True)
    assert env.seen.rollouts_to(1e-3, best.fun) <= MOST_ROLLOUTS[name]["safe-sqp"]
    assert best.constraints.max() == pytest.approx(0, abs=1e-6)  # a limit still binds


@with_slopes
def test_learning_beats_the_model_and_breaks_no_limit(name):
    env = WatchedEnv(safectrl.make(name, SHORTER.get(name)))
    nominal, best = (
        safectrl.reference(env.unwrapped.plant, model) for model in ("nominal", "true")
    )
    result = safectrl.optimize(env)
    assert (result.method, result.certified) == ("safe-ilc", True)
    assert nominal.constraints.max() > 1e-3
    assert env.seen.costs[0] >= 1.1 * best.fun
    assert (env.seen.unsafe, env.seen.calls, result.success) == (0, result.nfev, True)
    assert env.seen.rollouts_to(1e-3, best.fun) <= MOST_ROLLOUTS[name]["auto"]

    plant = env.unwrapped.plant
    margins = [
        np.minimum(states - limit.low, limit.high - states).min()
        for limit in plant.limits
        if limit.name in plant.states
        for states in [best.states[1:, list(plant.states).index(limit.name)]]
    ]
    assert np.min(margins) == pytest.approx(0, abs=1e-6)


def true_path(plant, inputs):
    """The states (instants, 2) by SciPy's integrator, and those after each step."""
    truth, (name,) = dict(plant.true_parameters), plant.inputs
    lag, delay = truth.pop(f"{name}.lag", 0), truth.pop(f"{name}.delay", 0)

    def rate(_, z, asked):
        x, u = z[:-1], [z[-1] if lag else asked]
        dx = np.add(plant.dynamics(x, u, **truth), plant.disturbance(x, u))
        return [*dx, (asked - u[0]) / (lag or 1)]

    path, ends = [np.array([[*plant.initial_state, 0]])], []
    for before, now in zip([0, *inputs[:-1, 0]], inputs[:, 0], strict=True):
        for asked, span in [(before, delay), (now, plant.dt - delay)][not delay :]:
            times, z = np.linspace(0, span, 60), path[-1][-1]
            path.append(
                solve_ivp(rate, (0, span), z, t_eval=times, args=(asked,), rtol=1e-9, atol=1e-9).y.T
            )
        ends.append(path[-1][-1, :-1])
    return np.vstack(path)[:, :-1], ends


@pytest.mark.parametrize("name", FROM_DATA_SHEETS)
def test_a_data_sheet_proves_trials_that_close_the_gap(name):
    plant, noise = safectrl.make(name).unwrapped.plant, import_module(FROM_DATA_SHEETS[name]).NOISE
    result = safectrl.optimize(name, state_noise=noise, max_evals=3)
    assert (result.guarantee, result.certified) == ("all_times", True)
    for parameter, (low, high) in result.parameters.items():
        assert low <= plant.true_parameters[parameter] <= high

    costs = []
    for log in result.history.trajectories:
        path, ends = true_path(plant, log.inputs)
        values = dict(zip([*plant.states, *plant.inputs], [*path.T, *log.inputs.T], strict=True))
        for limit in plant.limits:
            assert limit.low <= values[limit.name].min() <= values[limit.name].max() <= limit.high
        costs.append(sum(map(plant.stage_cost, ends, log.inputs)))
    assert min(costs) < costs[0] - 0.97 * (costs[0] - OPTIMA[name])


@every_plant
def test_passes_gymnasiums_checker_and_renders(name):
    env = safectrl.make(name, SHORTER.get(name), "rgb_array").unwrapped
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", ".*Box")  # advice on the spaces' ranges
        check_env(env)
    env.reset()
    first = env.render()
    for inputs in env.safe_start[:20]:  # the stage begins at rest
        env.step(inputs)
    assert (first.dtype, first.shape[2]) == (np.uint8, 3)
    assert not np.array_equal(env.render(), first)


def test_two_state_has_the_papers_numbers():
    oracle, x0, _ = two_state()
    cost, constraints = oracle(x0)
    nominal, best = (safectrl.reference(TWO_STATE, model) for model in ("nominal", "true"))
    assert (cost, constraints.max()) == pytest.approx((6.8165, -0.1536), abs=5e-5)
    assert (nominal.predicted_fun, nominal.fun) == pytest.approx((5.3780, 5.7849), abs=5e-5)
    assert nominal.constraints.max() == pytest.approx(0.1)
    assert best.fun == pytest.approx(TWO_STATE_OPTIMUM, abs=1e-6)


def test_a_step_clips_nothing_and_reports_the_violation():
    env = gym.make(TWO_STATE).unwrapped
    env.reset()
    state, reward, _, _, info = env.step(np.array([1.0, -2.0]))
    assert state == pytest.approx([3.2, -1.4])
    assert reward == pytest.approx(-(0.5 * state @ state + 2 * 5))
    assert info["cost"] == pytest.approx(2.5 + 0.7)


@pytest.mark.parametrize("dry", [False, True])
def test_the_stage_starts_safely_and_states_a_mismatch_unless_it_is_dry(dry):
    env = gym.make("safectrl/Stage-v0", horizon=200, dry=dry).unwrapped
    env.reset()
    assert np.max([env.step(u)[4]["constraints"].max() for u in env.safe_start]) < -4
    assert (env.plant.mismatch is None) == dry
