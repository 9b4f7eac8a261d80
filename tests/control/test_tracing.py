import itertools

import casadi as ca
import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.special import expit

from safectrl import Limit, Plant, make
from toys import cart

MIXING, GAINS = np.array([[0.5, -2.0], [3.0, 0.25]]), np.array([2.0, -0.3])
STATE, INPUT = np.array([0.7, -1.3]), np.array([0.4])


def in_place(x, u):
    first, scaled = x[0], x.copy()
    first += 1
    scaled *= u[0]
    return scaled + first * x[0]


@pytest.mark.parametrize(
    "dynamics",
    [
        lambda x, u: (MIXING * (u[0] * GAINS * x)).sum(axis=0),
        lambda x, u: (MIXING + u[0] * x) @ x,
        lambda x, u: [(x * u[0]) @ x, (u[0] - x) @ MIXING @ x],
        lambda x, u: np.outer(x / u[0], GAINS)[1],
        lambda x, u: np.tanh(u[0] * x) * np.linalg.norm(x * u[0]),
        lambda x, u: np.maximum(x * u[0], 0),
        lambda x, u: np.where(u[0] > 0, x, GAINS) * np.clip(x[1], -1, 1),
        lambda x, u: [x[1] % 1, 2 ** x[0] + abs(x[1]) * np.sign(x[1]) + np.arctan2(x[0], x[1])],
        lambda x, u: [np.sqrt(x[0]), np.log(-x[1])],
        lambda x, u: ca.vertcat(ca.sin(x[0]), ca.if_else(u[0] > 0, x[1], 0)),
        in_place,
    ],
)
def test_a_traced_function_gives_what_numpy_gives(dynamics):
    plant = cart(dynamics=dynamics, dt=None, disturbance=None, initial_state=STATE)
    env = make(plant)
    env.reset()
    expected = np.array(dynamics(STATE, INPUT)).ravel()
    assert env.step(INPUT)[0] == pytest.approx(expected, rel=1e-14)


def two_faced(x, *_):
    return x[0] if x.dtype == object else x[0] + 1e-3


@pytest.mark.parametrize(
    "change",
    [
        {"dynamics": lambda x, u: [two_faced(x), 0]},
        {"disturbance": lambda x, u: [two_faced(x), 0]},
        {"stage_cost": two_faced},
        {"terminal_cost": two_faced},
        {"limits": [Limit("reach", high=1, of=two_faced)]},
        {"stage_cost": lambda x, u, k: two_faced(x) if k == 2 else x[0]},
    ],
)
def test_a_trace_that_differs_from_numbers_is_refused(change):
    with pytest.raises(ValueError, match=r"test_tracing.py:\d+: .* on numbers but .* when traced"):
        cart(**change)


def test_randomness_and_memory_are_refused():
    random, calls, seen = np.random.default_rng(0), itertools.count(), [0.0]

    def remembers(x, u):
        seen.append(x[0])
        return x[0] - seen[-2]

    for cost in lambda x, u: 1e-13 * random.normal(), lambda x, u: next(calls), remembers:
        with pytest.raises(ValueError, match=r"py:\d+: stage_cost gives different values"):
            cart(stage_cost=cost)


@pytest.mark.parametrize("function", [expit, CubicSpline([0, 1, 2], [0, 1, 4])])
def test_a_scipy_function_gets_its_own_advice(function):
    with pytest.raises(ValueError, match=r"test_tracing.py:\d+: .*SciPy's functions take numbers"):
        cart(stage_cost=lambda x, u: function(x[0]))


def test_a_function_of_the_step_is_checked_at_late_steps_too():
    def dynamics(x, u, k):
        return [x[0] + u[0] + (k == 140 and isinstance(x[0], float))]

    with pytest.raises(ValueError, match="on numbers but"):
        Plant(
            states=["x"],
            inputs=["u"],
            dynamics=dynamics,
            stage_cost=lambda x, u: x[0] ** 2,
            limits=[],
            initial_state=[0],
            horizon=150,
        )
