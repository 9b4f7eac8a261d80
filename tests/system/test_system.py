"""A plant yields a system and a task, and each can tell what sets it apart from another."""

import numpy as np
import pytest

from safectrl import Limit, Mismatch, Sensor
from safectrl._plants.declaration import system_of, task_of
from safectrl._system.identity import difference, identity
from sheets import SLED, pull, sled


def differs(one, other):
    return difference(identity(system_of(one)), identity(system_of(other)))


def tasks_differ(one, other):
    was, now = task_of(one).fingerprints(), task_of(other).fingerprints()
    return {name for name in was if was[name] != now[name]}


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"horizon": 7}, "the horizon"),
        ({"initial_state": [0.1, 0], "initial_input": [1]}, "the initial state"),
        ({"stage_cost": lambda x, u: x[0]}, "the cost's formula"),
        ({"limits": [Limit("force", -1, 1)]}, "a limit"),
    ],
)
def test_another_task_leaves_the_system_as_it_was(change, name):
    assert name in tasks_differ(SLED, sled(**change))
    assert differs(SLED, sled(**change)) is None


def sensors(of):
    return {"measured": ["speed", Sensor("pull", of=of, unit="N"), "position"]}


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"dynamics": lambda x, u, drag: [x[1], 1.001 * pull(x, u, drag)]}, "equation of 'speed'"),
        ({"dt": 0.123}, "dt"),
        ({"continuous": False}, "continuous"),
        ({"measured": ["position"]}, "the list of sensors"),
        (sensors(lambda x, u: u[0]), "the sensor 'pull'"),
        ({"mismatch": Mismatch(size={"speed": 1})}, "mismatch.size['speed']"),
        ({"mismatch": Mismatch(bounded={"speed": 1})}, "mismatch.bounded['speed']"),
        ({"mismatch": Mismatch(varies={"drag": 0.1})}, "mismatch.varies['drag']"),
        ({"mismatch": Mismatch(within={"speed": 9})}, "mismatch.within['speed']"),
    ],
)
def test_another_system_is_named_and_leaves_the_task_as_it_was(change, name):
    assert name in differs(SLED, sled(**change))
    assert not tasks_differ(SLED, sled(**change))


@pytest.mark.parametrize(
    "change",
    [
        sensors(pull),
        {"dynamics": lambda x, u, drag: [x[1], u[0] - x[1] * drag]},
        {"parameters": {"drag": (0.1, 9)}, "true_parameters": {"drag": 3}},
        {"disturbance": lambda x, u: [0, u[0]]},
        {"parameters": {"at": (0, 0.1), "drag": (0.5, 1)}, "initial_state": lambda at: [at, 0]},
    ],
)
def test_order_ranges_and_the_truth_are_no_part_of_a_system(change):
    assert differs(SLED, sled(**change)) is None


def test_a_term_that_vanishes_near_the_origin_counts():
    def hot(energy):
        def dynamics(x, u, drag):
            return [x[1], pull(x, u, drag) + np.exp(-energy / (1 + x[0] ** 2))]

        return sled(dynamics=dynamics)

    assert differs(hot(6000), hot(6100)) == "the equation of 'speed'"


def test_dynamics_that_take_the_step_are_compared_over_the_steps_that_both_have():
    def ageing(rate, horizon):
        def dynamics(x, u, k, drag):
            return [x[1], (0.9 - rate * k) * u[0] - drag * x[1]]

        return sled(dynamics=dynamics, horizon=horizon)

    assert differs(ageing(0.1, 3), ageing(0.1, 6)) is None
    assert differs(ageing(0.1, 3), ageing(0.2, 6)) == "the equation of 'speed'"
