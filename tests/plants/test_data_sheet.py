"""What a Plant makes of parameters, lags, delays and sensors, and what it refuses."""

import numpy as np
import pytest

from safectrl import Limit, Mismatch, Plant, Sensor
from safectrl._plants.declaration import model_of, system_of, task_of


def cart(**changes):
    fields = {
        "states": {"position": "m", "speed": "m/s"},
        "inputs": ["force"],
        "dynamics": lambda x, u, mass: [x[1], u[0] / mass],
        "parameters": {"mass": (1, 3)},
        "dt": 0.5,
        "horizon": 6,
        "stage_cost": lambda x, u: (x[0] - 1) ** 2,
        "limits": [Limit("speed", high=1), Limit("position", high=2, steps=[-1])],
        "initial_state": [0, 0],
    }
    return Plant(**fields | changes)


def plain(x, u):
    return [x[1], u[0]]


def at(formula, k, x, u, p):
    return formula.function(x, u, p, formula.table[k]).full().ravel()


def test_the_sheet_holds_what_was_stated():
    push = Sensor("push", of=lambda x, u, mass: u[0] / mass, unit="m/s2")
    plant = cart(
        lag={"force": (0.1, 0.2)},
        delay={"force": 0.3},
        initial_input=[2],
        mismatch=Mismatch(bounded={"speed": (-0.2, 0.1)}),
        measured=[Sensor("speed", steps=[0, -1]), push, "position"],
    )
    sheet = system_of(plant).sheet
    assert sheet.names == ["mass", "force.lag", "force.delay"]
    assert sheet.ranges.tolist() == [[1, 0.1, 0.3], [3, 0.2, 0.3]]
    assert (sheet.lag, sheet.delay, sheet.plain) == ([1], [2], [1, None, 0])
    assert sheet.sensors == {"speed": "m/s", "push": "m/s2", "position": "m"}
    assert np.flatnonzero(sheet.read[:, 0]).tolist() == [1, 6]
    assert sheet.read[:, 1:].all()
    assert sheet.bounded.tolist() == [0, 0.2]
    assert at(sheet.readings, 0, [5, 7], [6], [3, 0, 0]).tolist() == [7, 2, 5]
    assert system_of(plant).observed == [1, 0]
    assert task_of(plant).terms.throughout.tolist() == [True, False]


@pytest.mark.parametrize(
    ("changes", "continuous"),
    [
        ({}, None),
        ({"parameters": {}, "measured": [Sensor("speed")], "continuous": False}, None),
        ({"mismatch": Mismatch(size={"speed": 1})}, None),
        ({"continuous": True}, True),
        ({"lag": {"force": 0}}, True),
        ({"mismatch": Mismatch(bounded={"speed": 1})}, True),
        ({"mismatch": Mismatch(bounded={"speed": 1}), "dt": None}, False),
        ({"mismatch": Mismatch(), "measured": [Sensor("speed", steps=[1])]}, False),
    ],
)
def test_when_a_plant_has_a_sheet_and_is_continuous(changes, continuous):
    sheet = system_of(cart(**{"dynamics": plain, "parameters": None} | changes)).sheet
    assert (sheet and sheet.continuous) is continuous


@pytest.mark.parametrize(
    "cost",
    [
        lambda x, u, k, mass: mass * x[0] + k,
        lambda x, u, mass, step: mass * x[0] + step,
        lambda x, u, t, **p: p["mass"] * x[0] + t,
        lambda x, u, mass, i, /: mass * x[0] + i,
        lambda x, u, *, k, mass=9, gain=1: gain * mass * x[0] + k,
        lambda x, u, row, mass: mass * x[0] + np.arange(6.0)[row],
    ],
)
def test_parameters_arrive_by_name_beside_the_step(cost):
    assert at(task_of(cart(stage_cost=cost)).terms.cost, 4, [10, 0], [0], [2.5]) == 29


def test_one_formula_is_each_steps_function():
    table = np.random.default_rng(0).choice([0, 1, -1, 2, 0.5, 3.3], (200, 2))

    def cost(x, u, k, mass):
        a, b = table[k]
        return (
            (x[0] - a) ** 2 + b * u[0] + x[1] ** a if k < 150 else np.log(mass + k) * np.sign(x[1])
        )

    plant = cart(stage_cost=cost, terminal_cost=lambda x, mass: mass * x[1], horizon=200)
    formula, x = task_of(plant).terms.cost, [0.3, 1.7]
    expected = [cost(x, [0.9], k, 1.2) + (k == 199) * 1.2 * 1.7 for k in range(200)]
    assert [at(formula, k, x, [0.9], [1.2])[0] for k in range(200)] == pytest.approx(
        expected, 1e-14
    )


def test_a_tracked_path_goes_into_the_table():
    path = np.linspace(3, 4, 100)
    plant = cart(stage_cost=lambda x, u, k: (x[0] - path[k]) ** 2, horizon=100)
    cost = task_of(plant).terms.cost
    assert cost.table.T.tolist() == [path.tolist()]
    assert cost.function.n_instructions() < 10


def test_the_nominal_model_is_at_the_middles_whatever_is_true():
    plant = cart(initial_state=lambda mass: [mass, 0], true_parameters={"mass": 7})
    assert model_of(plant).initial_state.tolist() == [2, 0]
    assert model_of(plant).step(0, np.zeros(2), np.ones(1))[0][1] == pytest.approx(0.25)


MANY = {f"p{i}": (0, 1) for i in range(41)}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"parameters": {"mass": (3, 1)}}, r"parameters\['mass'\] must run from low to high"),
        ({"parameters": {"mass": (1, np.inf)}}, r"'mass'\] must be finite"),
        ({"parameters": {"mass": np.nan}}, r"'mass'\] must be finite"),
        ({"parameters": {"mass": (1, 2, 3)}}, r"'mass'\] must be a number or a pair"),
        ({"parameters": [1, 2]}, "parameters must be a dict"),
        ({"parameters": {"mass": 1, "drag": (0, 1)}}, r"no function takes parameters\['drag'\]"),
        ({"parameters": {"a": 1}, "dynamics": lambda x, u, **p: x}, "no function takes.*'a'"),
        *(({"parameters": {n: 1}}, f"'{n}'] has the name of") for n in ("speed", "force", *"xu")),
        ({"parameters": MANY}, "at most 40 .* got 41"),
        ({"inputs": [*"abcd"], "delay": dict.fromkeys("abcd", (0, 1))}, "at most 3 delays"),
        ({"dynamics": lambda x, u, mas: x / mas}, "asks for 'mas'.*Did you mean 'mass'"),
        ({"dynamics": lambda x, u, mass, drag: x * drag}, "dynamics asks for 'drag'"),
        ({"dynamics": lambda x, u, k, drag: x * drag}, "asks for 'drag', but"),
        ({"dynamics": lambda x, u, **p: x * p["drag"]}, "KeyError: 'drag'"),
        ({"stage_cost": lambda x, mass: mass}, "stage_cost must take x and u before 'mass'"),
        ({"initial_state": lambda level: [level, 0]}, "initial_state asks for 'level'"),
        ({"initial_state": lambda mass: [mass]}, "initial_state must return 2 values"),
        ({"lag": {"force": (-1, 1)}}, r"lag\['force'\] must not be negative"),
        ({"lag": {"torque": 1}}, r"lag\['torque'\] names no input"),
        ({"delay": {"force": (0, 3.1)}}, r"delay\['force'\] reaches 3.1.* only 3"),
        ({"delay": {"force": 1}, "dt": None}, "force.delay needs dt.* as a state"),
        ({"lag": {"force": 1}, "continuous": False}, "force.lag needs the differential equation"),
        ({"continuous": True, "dt": None}, "continuous=True needs dt"),
        ({"continuous": "yes"}, "continuous must be True or False"),
        ({"initial_input": [1, 2]}, "initial_input must"),
        ({"true_parameters": {"drag": 1}}, r"true_parameters\['drag'\] names no parameter"),
        ({"true_parameters": {"mass": (1, 2)}}, "must be one finite number"),
        ({"lag": {"force": 1}, "true_parameters": {"force.lag": -1}}, "must not be negative"),
        ({"mismatch": Mismatch(bounded={"height": 1})}, r"bounded\['height'\] names none"),
        ({"measured": ["speed", Sensor("speed", steps=[1])]}, "'speed' twice"),
        ({"measured": [Sensor("speed", of=lambda x, u: x[0])]}, "needs a name of its own"),
        ({"measured": [Sensor("push")]}, "'push', which is none of"),
        *(
            ({"measured": [Sensor("speed", steps=steps)]}, "sensor 'speed': steps must")
            for steps in ([6], [-7], [], [0.5], 3, [True], "end")
        ),
        (
            {"dynamics": plain, "parameters": None, "measured": [Sensor("speed", steps=[1])]},
            "give `parameters` with ranges, or a `mismatch`",
        ),
    ],
)
def test_bad_input_is_named(changes, words):
    with pytest.raises(ValueError, match=words):
        cart(**changes)
