"""The answer meets the goals, by the truth of a rig that is solved in closed form."""

from dataclasses import replace

import numpy as np
import pytest

import safectrl
from safectrl import ControlOptimizer, Limit, Mismatch, Plant
from safectrl._cli import main
from sheets import DRAG, NOISE, SledRig, moved, pull, sled
from watch import WatchedEnv

THERE = Limit("position", 0.69, 0.71, steps=[-1])
EFFORT = {"stage_cost": lambda x, u: u[0] ** 2, "safe_start": [0.0]}


def path_of(inputs):
    """The true states (steps, 2, instants)."""
    paths = [np.zeros((2, 1))]
    for (force,) in inputs:
        paths.append(moved(paths[-1][:, -1], force, np.linspace(0, 0.5, 101)))
    return np.array(paths[1:])


def sheet_run(goals, trials=8, **changes):
    rig = SledRig(sled(goals=goals, **changes))
    result = safectrl.optimize(rig, state_noise=NOISE, max_evals=trials)
    assert max(rig.worst) <= 0
    assert (result.certified, result.n_unsafe) == (True, 0)
    return result, path_of(result.inputs)


def test_goals_that_cost_more_than_the_start_and_that_no_sensor_reads():
    slow = Limit("speed", 0.3, 0.33, steps=[1])
    gentle = Limit("braking", low=-0.2, of=lambda x, u, drag: pull(x, u, drag))
    result, path = sheet_run([THERE, slow, gentle], **EFFORT)
    braking = result.inputs - DRAG * path[:, 1]
    truth = [
        min(x - low, high - x)
        for x, low, high in [(path[-1, 0, -1], 0.69, 0.71), (path[1, 1, -1], 0.3, 0.33)]
    ]
    for goal, margin in zip(result.goals, [*truth, braking.min() + 0.2], strict=True):
        assert goal.met
        assert 0 <= goal.margin <= margin
    best = safectrl.reference(sled(goals=[THERE, slow, gentle], **EFFORT))
    assert 0 < best.fun < (result.inputs**2).sum() < 1.03 * best.fun


def test_an_impossible_goal_is_named_with_its_miss():
    result, path = sheet_run([far := Limit("position", 2, 2.1, steps=[-1])])
    miss = 2 - path[-1, 0, -1]
    assert (result.status, result.success) == ("goal_missed", False)
    assert f"position >= 2 at step 3 is missed by {miss:.3g} m" in result.message
    farthest = safectrl.reference(sled(stage_cost=lambda x, u: 0, terminal_cost=lambda x: -x[0]))
    assert path[-1, 0, -1] == pytest.approx(-farthest.fun, abs=1e-3)
    assert not safectrl.reference(sled(goals=[far])).success


def test_a_goal_finer_than_the_sensors_is_not_met_on_the_model_alone():
    fine = Limit("position", 0.7 - 1e-6, 0.7 + 1e-6, steps=[-1])
    result, path = sheet_run([fine], 3, mismatch=Mismatch(bounded={"speed": 1e-3}))
    assert path[-1, 0, -1] == pytest.approx(0.7, abs=1e-3)
    assert (result.success, result.goals[0].met) == (False, False)


CART = Plant(
    states=["position", "speed"],
    inputs=["force"],
    dynamics=lambda x, u: [x[0] + 0.5 * x[1], x[1] + 0.5 * u[0]],
    disturbance=lambda x, u: [0, -0.1 * x[1]],
    mismatch=Mismatch(slope={"speed": {"speed": (-0.2, 0)}}),
    horizon=4,
    limits=[Limit("force", -2, 2), Limit("speed", -1, 0.9)],
    goals=[THERE, Limit("speed", high=0.2, steps=[-1])],
    initial_state=[0, 0],
    **EFFORT,
)


@pytest.mark.parametrize("given", [{}, {"method": "safe-sqp"}])
def test_without_a_data_sheet(given):
    env = WatchedEnv(safectrl.make(CART))
    result = safectrl.optimize(env, max_evals=400, **given)
    assert 0.69 <= result.states[-1, 0] <= 0.71
    assert result.states[-1, 1] <= 0.2
    assert result.fun == pytest.approx((result.inputs**2).sum())
    assert result.fun < 1.01 * safectrl.reference(CART).fun
    assert (env.seen.unsafe, result.certified) == (0, "method" not in given)
    assert result.success


def test_the_miss_is_said_without_a_data_sheet_and_when_the_budget_ends():
    far, still = Limit("position", low=2, steps=[-1]), Limit("speed", -0.01, 0.01, steps=[-1])
    result = safectrl.optimize(replace(CART, goals=[far, still]), state_noise=1e-6)
    assert (result.status, result.certified) == ("goal_missed", True)
    assert (
        "position >= 2 at step 3 is missed by 0.65." in result.message
    )  # three steps at the speed limit give 1.35
    cut_short = safectrl.optimize(CART, max_evals=1)
    assert "The goal position >= 0.69 at step 3 is missed by 0.69." in cut_short.message


def test_a_run_resumes_and_is_shown_with_its_goals_and_with_no_others(tmp_path, capsys):
    whole, journal = safectrl.optimize(CART), tmp_path / "run.db"
    for budget in 12, None:
        resumed = safectrl.optimize(CART, journal=journal, max_evals=budget)
    assert np.array_equal(resumed.history.x, whole.history.x)
    main(["show", str(journal), "--json"])
    assert f'"fun": {whole.fun}' in (shown := capsys.readouterr().out)
    assert shown.count('"met": true') == 2
    for goals in [], [THERE, Limit("speed", high=0.3, steps=[-1])]:
        with pytest.raises(ValueError, match="a goal differs"):
            safectrl.optimize(replace(CART, goals=goals), journal=journal)


def test_a_goal_is_judged_again_when_more_noise_is_stated(tmp_path):
    plant = Plant(
        states=["level"],
        inputs=["flow"],
        dynamics=lambda x, u: [x[0] + u[0]],
        stage_cost=lambda x, u: u[0] ** 2,
        limits=[Limit("flow", -2, 2)],
        goals=[Limit("level", 0.99, 1.01)],
        initial_state=[0],
        horizon=1,
        safe_start=[1.0],
    )
    settings = {"method": "safe-sqp", "max_evals": 1, "journal": tmp_path / "run.db"}
    assert safectrl.optimize(plant, **settings).goals[0].met
    assert not safectrl.optimize(plant, noise=0.1, **settings).goals[0].met


def test_a_rehearsal_counts_only_the_trials_that_meet_them(tmp_path, capsys):
    file = tmp_path / "plant.py"
    file.write_text(
        f"import runpy\nn = runpy.run_path({__file__!r})\n"
        "plant = n['sled'](goals=[n['THERE']], **n['EFFORT'])"
    )
    main(["rehearse", str(file), "--draws", "1", "--state-noise", "1e-5", "--json"])
    assert (
        '"trials": [3]' in capsys.readouterr().out
    )  # the start is the cheapest, and learns nothing


@pytest.mark.parametrize(
    ("changes", "given", "words"),
    [
        ({"goals": THERE}, {}, "goals must be a list"),
        ({"goals": [Limit("height", 0, 1)]}, {}, "goal 'height' names no state"),
        ({"goals": [Limit("speed", 1, 1)]}, {}, "goal 'speed' is infeasible"),
        ({"goals": [Limit("force", rate=1)]}, {}, "belongs among the limits"),
        ({"measured": ["speed"]}, {}, "the goal 'position' depends on 'position', which is not"),
        ({}, {"method": "extremum-seeking"}, "cannot aim at goals"),
        ({"mismatch": None}, {"on_termination": "done"}, "goals cannot be shown to be met"),
    ],
)
def test_refused(changes, given, words):
    with pytest.raises(ValueError, match=words):
        ControlOptimizer(replace(CART, **changes), **given)
