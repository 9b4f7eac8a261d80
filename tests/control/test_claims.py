"""What is known of one problem is never claimed of another, and no rollout precedes a refusal."""

import gymnasium as gym
import numpy as np
import pytest

from safectrl import (
    Feedback,
    Knots,
    Limit,
    Optimizer,
    RolloutOracle,
    SensorNoise,
    make,
    optimize,
    reference,
)
from safectrl._plants.registry import load_target
from toys import TWO_STATE, cart
from watch import WatchedEnv

START = make(TWO_STATE).unwrapped.safe_start


class Geared(gym.ActionWrapper):
    def action(self, action):
        return 10 * action


def test_a_wrapper_that_changes_the_inputs_inherits_neither_start_nor_constants():
    with pytest.raises(ValueError, match="no safe start is known"):
        optimize(Geared(make(TWO_STATE)))
    result = optimize(Geared(make(TWO_STATE)), x0=START / 10, max_evals=1)
    assert "no lipschitz or smoothness given" in result.message


@pytest.mark.parametrize(
    "change",
    [{"constraints": lambda x, u, info: [50 * x[0] - 35]}, {"horizon": 3}],
    ids=["constraints", "horizon"],
)
def test_constants_hold_for_the_environments_own_problem_alone(change):
    assert optimize(make(TWO_STATE), "safe-sqp", max_evals=1).certified
    assert not optimize(make(TWO_STATE), "safe-sqp", max_evals=1, **change).certified


def test_constants_that_feedback_voids_are_said_to_be():
    result = optimize(TWO_STATE, method="safe-sqp", over=Feedback(), max_evals=1)
    assert "constants do not hold for corrections to a feedback" in result.message


@pytest.mark.parametrize(
    "settings", [{}, {"over": Knots(4)}, {"noise": 1e-6}, {"method": "szo-qq"}]
)
def test_a_start_may_lie_on_the_edge_of_the_action_space(settings, tmp_path):
    plant = cart(limits=[Limit("speed", high=0.5), Limit("force", 0, 2)])
    env = WatchedEnv(make(plant))
    settings = {"method": "safe-sqp"} | settings | {"lipschitz": 2, "smoothness": 0.1}
    optimize(env, max_evals=7, journal=tmp_path / "run.db", **settings)
    result = optimize(env, journal=tmp_path / "run.db", **settings)
    assert (env.seen.unsafe, result.certified) == (0, True)
    assert result.fun == pytest.approx(reference(plant).fun, abs=0.01)
    assert result.constraints == pytest.approx(RolloutOracle(plant)(result.inputs)[1])


@pytest.mark.parametrize(("low", "over"), [(0, Feedback()), ([0, -1, -1, -1], None)])
def test_but_not_on_an_input_limit_that_no_bound_keeps(low, over):
    with pytest.raises(ValueError, match=r"force >= 0 at step 0\) is 0, .* a little inside"):
        optimize(cart(limits=[Limit("force", low, 2)]), over=over)


def test_a_refused_resume_names_the_setting(tmp_path):
    optimize(cart(), max_evals=1, journal=tmp_path / "run.db")
    with pytest.raises(ValueError, match="the seed differs"):
        optimize(cart(), seed=1, journal=tmp_path / "run.db")


def test_passed_bounds_do_not_widen_the_action_space():
    env = WatchedEnv(gym.make("Pendulum-v1"), lambda *_: [-1])
    free = {"horizon": 3, "constraints": lambda *_: [-1.0], "seed": 1}
    result = optimize(env, x0=[0.0], bounds=[(-9, 9)] * 3, **free)
    assert np.abs(result.history.x).max() == 2


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"resolution": 0.01}, "a rig rounds u"),
        ({"bounds": [(0, 1)]}, "bounds must be"),
        ({"callback": 3}, "callback must be"),
        ({"journal": 3}, "journal must be"),
    ],
)
def test_a_mistake_is_refused_before_the_rollout_that_feedback_needs(mistake, message):
    env = WatchedEnv(make(TWO_STATE))
    with pytest.raises(ValueError, match=message):
        optimize(env, over=Feedback(), **mistake)
    assert env.seen.calls == 0


def test_a_journal_in_use_is_refused_before_that_rollout_too(tmp_path):
    env = WatchedEnv(make(TWO_STATE))
    journal = tmp_path / "run.db"
    with Optimizer([0.0], journal=journal), pytest.raises(ValueError, match="in use"):
        optimize(env, over=Feedback(), journal=journal)
    assert env.seen.calls == 0


def test_a_journal_is_refused_once_a_limit_has_changed(tmp_path):
    optimize(cart(), max_evals=8, journal=tmp_path / "run.db")
    tighter = cart(limits=[Limit("speed", high=0.3), Limit("force", -2, 2)])
    with pytest.raises(ValueError, match="of another problem"):
        optimize(tighter, journal=tmp_path / "run.db")


def test_a_proposed_start_stays_uncertified_when_it_is_passed_on_resuming(tmp_path):
    plant = cart(safe_start=None, disturbance=None, lipschitz=5, smoothness=0)
    first = optimize(plant, max_evals=1, journal=tmp_path / "run.db")
    again = optimize(plant, x0=first.inputs, journal=tmp_path / "run.db")
    assert (again.success, again.certified) == (True, False)


def test_two_noises_of_one_seed_add_up_in_full(tmp_path):
    env = SensorNoise(SensorNoise(make(TWO_STATE), noise_std=1e-4), noise_std=1e-4)
    optimize(env, max_evals=1, journal=tmp_path / "run.db")
    with pytest.raises(ValueError, match=r"measured with noise_std = 0\.0002"):
        optimize(env, noise_std=1.5e-4, journal=tmp_path / "run.db")


def test_an_entry_point_that_cannot_be_loaded_is_named():
    with pytest.raises(ValueError, match="nowhere:plant cannot be loaded: ModuleNotFoundError"):
        load_target("nowhere:plant")
