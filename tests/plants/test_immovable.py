"""A start may lie on a limit that no input can move."""

import numpy as np
import pytest

import safectrl
from safectrl import Limit, Mismatch, Plant
from safectrl._cli import main
from safectrl._plants.immovable import on_idle_limits, pinned_rows
from watch import WatchedEnv


def sledge(**changes):
    """It starts against a wall, and the first input reaches its position only a step later."""
    fields = {
        "states": ["p", "v"],
        "inputs": ["u"],
        "dynamics": lambda x, u: [x[0] + 0.5 * x[1], x[1] + 0.5 * u[0]],
        "mismatch": Mismatch(slope={"v": {"v": 0.01}}),
        "stage_cost": lambda x, u: (x[0] - 1) ** 2 + 0.1 * u[0] ** 2,
        "limits": [Limit("p", 0, 2), Limit("u", -2, 2)],
        "initial_state": [0, 0],
        "horizon": 3,
        "safe_start": [0.3],
        "lipschitz": 2,
        "smoothness": 0.1,
    }
    return Plant(**fields | changes)


def slide(inputs):
    states, step = [[0, 0]], sledge().dynamics
    for u in inputs:
        states.append(step(states[-1], u))
    return states


@pytest.mark.parametrize(
    "method", ["safe-ilc", "safe-sqp", "szo-qq", "s0-lbm", "extremum-seeking", "safeopt-swarm"]
)
def test_every_method_leaves_such_a_start(method):
    env = WatchedEnv(safectrl.make(sledge()))
    result = safectrl.optimize(env, method=method, max_evals=12)
    assert result.fun < result.history.fun[0]
    assert env.seen.unsafe == 0
    assert result.constraints[1] == 0


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"method": "safe-sqp"},
        {"over": safectrl.Feedback(gain=[[-0.2, -0.2]])},
        {"over": safectrl.Knots(2)},
        {"state_noise": 1e-4},
    ],
)
def test_the_run_is_certified_and_gains(settings):
    env = WatchedEnv(safectrl.make(sledge(disturbance=lambda x, u: [0, -0.01 * x[1]])))
    result = safectrl.optimize(env, max_evals=30, **settings)
    assert (result.certified, env.seen.unsafe) == (True, 0)
    assert result.fun < 0.8 * result.history.fun[0]


def test_a_start_is_proposed_all_the_same():
    result = safectrl.optimize(sledge(safe_start=None), max_evals=5)
    assert result.n_unsafe == 0


@pytest.mark.parametrize(
    "changes",
    [
        {"dt": 0.1, "mismatch": None},
        {"mismatch": Mismatch(slope={"p": {"u": 0.01}})},
        {"mismatch": Mismatch(varies={"p": 0.01})},
        {"disturbance": lambda x, u: [np.where(u[0] > 1, -0.1, 0), 0]},
        {"dynamics": lambda x, u: [x[0] + x[1] * u[0], x[1] + u[0]]},
        {"initial_state": [0.1, 0]},
    ],
)
def test_a_limit_that_may_move_or_has_room_is_not_exempt(changes):
    assert pinned_rows(sledge()) == [1]
    assert pinned_rows(sledge(**changes)) == []


def test_on_a_rig_the_constants_must_say_that_it_cannot_move():
    with pytest.raises(ValueError, match="state its lipschitz as 0"):
        safectrl.ControlOptimizer(sledge(mismatch=None))
    plant = sledge(mismatch=None, lipschitz={"p": [0, 2, 2]}, smoothness={"p": 0.1})
    with safectrl.ControlOptimizer(plant) as optimizer:
        for _ in range(5):
            for trial in optimizer.ask():
                optimizer.tell(trial.id, slide(trial.inputs))
        result = optimizer.result()
    assert result.certified
    assert result.fun < result.history.fun[0]


def test_a_violation_of_it_is_recorded():
    with safectrl.ControlOptimizer(sledge()) as optimizer:
        for slip in 0, -0.01:
            (trial,) = optimizer.ask()
            states = slide(trial.inputs)
            states[1][0] += slip
            optimizer.tell(trial.id, states)
        result = optimizer.result()
    assert (result.n_unsafe, result.certified) == (1, False)


@pytest.mark.parametrize("command", ["check", "compare --max-evals 6"])
def test_the_commands_take_it(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("safectrl._rigs.setup.make", lambda *_: safectrl.make(sledge()))
    assert main([*command.split(), "sledge.py"]) == 0


def holding(of=lambda x, u: u[0] - x[2], hold=lambda x, u: u[0], steps=None, **changes):
    """The sledge with a state that is meant to hold the last input, and a limit on the change."""
    fields = {
        "states": ["p", "v", "last"],
        "dynamics": lambda x, u: [x[0] + 0.5 * x[1], x[1] + 0.5 * u[0], hold(x, u)],
        "limits": [Limit("p", 0, 2), Limit("u", -2, 2), Limit("slew", high=1, of=of, steps=steps)],
        "initial_state": [0, 0, 0],
    }
    return sledge(**fields | changes)


FOLLOWS = {"hold": lambda x, u: 80 * (u[0] - x[2]), "dt": 0.1, "substeps": 20, "mismatch": None}


@pytest.mark.parametrize(
    ("changes", "idle"),
    [
        ({}, True),
        ({"of": lambda x, u: (u[0] - x[2]) / 0.02}, True),
        ({"of": lambda x, u: (u[0] - x[2]) ** 2}, True),
        ({"of": lambda x, u: np.abs(u[0] / 3 - x[2]), "hold": lambda x, u: u[0] / 3}, True),
        ({"hold": lambda x, u: x[2] + (u[0] - x[2])}, True),
        ({"of": lambda x, u: x[1] - 5 * x[2], "hold": lambda x, u: x[2] + 0.1 * u[0]}, False),
        ({"of": lambda x, u: x[2], "hold": lambda x, u: 0.9 * x[2]}, True),
        ({"of": lambda x, u: x[0], "steps": [0]}, True),
        (FOLLOWS, True),
        (FOLLOWS | {"continuous": True}, False),  # the jump is seen as each step begins
        ({"hold": lambda x, u: 0.9 * u[0] + 0.1 * x[2]}, False),
        ({"of": lambda x, u: np.maximum(x[0] - 50, 0)}, False),
        ({"disturbance": lambda x, u: [0, 0, 0.1 * u[0]]}, False),
        ({"mismatch": Mismatch(slope={"last": {"u": 0.1}})}, False),
    ],
)
def test_a_limit_that_nothing_can_move(changes, idle):
    warning = on_idle_limits(holding(**changes))
    assert ("limit on 'slew', so" in warning and "`rate`" in warning) if idle else not warning


def test_a_run_and_check_warn_of_it(tmp_path, capsys):
    with pytest.warns(UserWarning, match="Nothing can move the limit on 'slew'"):
        safectrl.optimize(holding(), max_evals=1)
    file = tmp_path / "held.py"
    file.write_text(f"import runpy\nplant = runpy.run_path({__file__!r})['holding']()")
    main(["check", str(file), "--json"])
    assert "Nothing can move" in capsys.readouterr().out
