"""What cannot be run as stated is refused before any rollout, and what was made is closed."""

import gc

import gymnasium as gym
import numpy as np
import pytest

from boiler import Boiler
from safectrl import Feedback, Knots, Policy, RolloutOracle, optimize

CONSTANT = Policy(lambda gains: lambda x: gains, [0.0])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"over": Knots(3, spline=True), "resolution": 0.1}, "with a spline"),
        ({"over": Knots(2), "resolution": 0.1, "x0": [0, 0.1, 0, 0]}, "do not express"),
        ({"over": Feedback([[0]]), "executor": 4}, "executor must be"),
        ({"horizon": 20_000}, "size limit"),
        ({"horizon": 20_000, "over": Knots(1000)}, "size limit"),
        ({"horizon": 10**9, "over": CONSTANT}, "size limit"),
        ({"horizon": 10**9, "bounds": [(0, 1)]}, "size limit"),
    ],
)
def test_refused_before_any_rollout(settings, message):
    boiler = Boiler()
    with pytest.raises(ValueError, match=message):
        optimize(boiler, **{"horizon": 4} | settings)
    assert (boiler.episodes, boiler.closed) == (0, False)


def test_held_knots_keep_the_inputs_on_the_grid():
    result = optimize(Boiler(), over=Knots(1), resolution=1 / 64)
    assert result.certified
    assert result.inputs.min() > 0.5
    assert not (result.inputs * 64 % 1).any()


def test_knots_far_from_a_float32_start_are_not_certified():
    boiler = Boiler()
    boiler.action_space = gym.spaces.Box(-999, 999, (1,), np.float32)
    with pytest.raises(ValueError, match="proof in float32"):
        optimize(boiler, x0=[-500, 500], over=Knots(1))


def register(monkeypatch, make):
    spec = gym.envs.registration.EnvSpec("Boiler-v0", make, disable_env_checker=True)
    monkeypatch.setitem(gym.registry, spec.id, spec)
    return spec.id


def test_a_missing_package_is_named(monkeypatch):
    def make():
        raise gym.error.DependencyNotInstalled("Box2D is not installed")

    with pytest.raises(ValueError, match="needs a package that is not installed: Box2D"):
        optimize(register(monkeypatch, make))


def test_what_safectrl_made_is_closed(monkeypatch):
    made = []
    name = register(monkeypatch, lambda: made.append(Boiler()) or made[-1])
    optimize(name, max_evals=1)
    with pytest.raises(ValueError, match="not strictly feasible"):
        optimize(name, x0=[3.0])
    RolloutOracle(name)([0, 0])
    gc.collect()
    assert [boiler.closed for boiler in made] == [True] * 3
