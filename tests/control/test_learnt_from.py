"""`learnt_from`, and a parameter that `varies`: what is known carries on, and no more than that."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from carts import cart
from safectrl import ControlOptimizer, Limit, Mismatch, Plant, Status, optimize
from safectrl._cli import main
from testbed.bench import campaign
from testbed.next_tasks import Wandering

NEXT = {
    "target": -0.5,
    "horizon": 7,
    "initial_state": [0.5, 0],
    "limits": [Limit("speed", -0.5, 0.5), Limit("position", low=-0.51), Limit("force", -3, 3)],
    "safe_start": [0.0],
}
LOADED = {"mass": 3.9, "parameters": {"mass": (3, 4), "drag": (0.3, 0.9)}}


def unstarted(bench):
    return replace(bench, plant=replace(bench.plant, safe_start=None))


def ranges(bench, source, **settings):
    settings = {"state_noise": bench.noise, "learnt_from": source} | settings
    with ControlOptimizer(bench.plant, **settings) as optimizer:
        return optimizer.result().parameters


@pytest.fixture(scope="module")
def taught(tmp_path_factory):
    """A journal of two trials, and the ranges that they left."""
    journal = tmp_path_factory.mktemp("taught") / "run.db"
    return journal, campaign(cart(), 2, journal=journal).result.parameters


@pytest.fixture(scope="module")
def refuted(tmp_path_factory):
    journal = tmp_path_factory.mktemp("refuted") / "run.db"
    assert campaign(cart(mass=2.4), 2, journal=journal).result.status is Status.REFUTED
    return journal


def test_another_task_is_right_first_time(taught):
    bench = cart(**NEXT)
    run = campaign(unstarted(bench), 1, learnt_from=taught[0].parent)
    assert (run.unsafe, run.result.guarantee) == (0, "all_times")
    assert bench.closed(run.outcomes[0]) > 0.995
    assert bench.within(run.result.parameters)
    assert str(taught[0].parent) in run.result.message


def test_a_restated_range_is_forgotten_and_the_rest_is_kept(taught):
    journal, left = taught
    assert ranges(cart(**NEXT), journal) == left
    bench = cart(**NEXT, **LOADED)
    assert ranges(bench, journal) == left | {"mass": (3, 4)}
    run = campaign(unstarted(bench), 2, learnt_from=[journal])
    assert (run.unsafe, run.result.guarantee) == (0, "all_times")
    assert bench.within(run.result.parameters)


def test_a_machine_that_has_changed_is_found_out_and_resumes_once_that_is_stated(taught, tmp_path):
    settings = {"learnt_from": taught[0], "journal": tmp_path / "run.db"}
    result = campaign(cart(mass=1.9), 2, **settings).result
    assert (result.status, result.certified) == (Status.REFUTED, False)
    assert "so mass (then 2.1" in result.message
    bench = cart(mass=1.9, parameters={"mass": (1.8, 2.0), "drag": (0.3, 0.9)})
    result = campaign(bench, 2, **settings).result
    assert result.certified
    assert bench.within(result.parameters)


def test_several_sources_leave_what_they_have_in_common(taught, tmp_path):
    own = campaign(cart(safe_start=[-0.7]), 1, journal=tmp_path / "own.db").result.parameters
    both = ranges(bench := cart(), [tmp_path / "own.db", taught[0]])
    assert bench.within(both)
    for name, (low, high) in both.items():
        assert max(own[name][0], taught[1][name][0]) <= low + 1e-9
        assert min(own[name][1], taught[1][name][1]) >= high - 1e-9
    campaign(cart(mass=1.9), 1, journal=tmp_path / "other.db")
    with pytest.raises(ValueError, match=r"no parameters explain both .*other\.db and .*run\.db"):
        ranges(bench, [taught[0], tmp_path / "other.db"])


@pytest.mark.parametrize(
    ("changes", "settings", "words"),
    [
        ({"dt": 0.3}, {}, "another system: dt differs"),
        ({"dynamics": lambda x, u, mass, drag: [x[1], u[0] / mass - drag * x[1]]}, {}, "'speed'"),
        ({"mismatch": Mismatch(bounded={"speed": 0.1})}, {}, r"bounded\['speed'\] differs"),
        ({"lag": {"force": (0.01, 0.02)}}, {}, "which inputs lag"),
        ({}, {"state_noise": 1e-3}, "state_noise of 'position' to be 0.0001, and 0.001"),
        ({}, {"state_noise": None, "method": "safe-sqp"}, "data sheet"),
        ({}, {"learnt_from": "nowhere"}, "there is no run at"),
        ({}, {"learnt_from": ""}, "must be a journal or a folder"),
        ({}, {"learnt_from": [3]}, "must be a journal or a folder"),
        ({}, {"learnt_from": Path(__file__).parents[1] / "driver/format-2.db"}, "holds nothing"),
    ],
)
def test_what_does_not_hold_is_refused(taught, changes, settings, words):
    with pytest.raises(ValueError, match=words):
        ranges(cart(**changes), taught[0], **settings)


def test_a_plant_with_no_data_sheet_has_nothing_to_be_taught(taught):
    with pytest.raises(ValueError, match="has no `parameters`"):
        optimize("TwoState-v0", learnt_from=taught[0])


def test_a_refuted_run_teaches_nothing(refuted):
    with pytest.raises(ValueError, match="refuted or unsafe under this very data sheet"):
        ranges(cart(), refuted)
    with pytest.warns(UserWarning, match="teaches nothing"):
        assert ranges(cart(**LOADED), refuted) == LOADED["parameters"]


def test_a_run_keeps_its_lesson_until_the_source_takes_it_back(tmp_path):
    source, own = tmp_path / "first" / "run.db", {"journal": tmp_path / "second.db"}
    left = campaign(cart(), 1, journal=source).result.parameters
    bench = unstarted(cart(**NEXT))
    with ControlOptimizer(bench.plant, state_noise=1e-4, learnt_from=source, **own) as optimizer:
        (asked,) = optimizer.ask()
    assert campaign(cart(), 2, journal=source).result.parameters != left
    assert ranges(bench, source, **own) == left
    shutil.move(source.parent, tmp_path / "away")
    with ControlOptimizer(bench.plant, state_noise=1e-4, **own) as optimizer:
        assert np.array_equal(optimizer.ask()[0].inputs, asked.inputs)
        assert optimizer.result().parameters == left
    with pytest.raises(ValueError, match="own journal"):
        ranges(bench, own["journal"], **own)

    shutil.move(tmp_path / "away", source.parent)
    assert main(["undo", str(source.parent)]) == main(["undo", str(source.parent)]) == 0
    with pytest.warns(UserWarning, match="Trial 0 was handed out, and is not proved"):
        assert ranges(bench, None, **own) == {"mass": (1.8, 2.2), "drag": (0.3, 0.9)}


def test_the_file_of_a_fit_has_a_format(tmp_path):
    stored = Path(__file__).with_name("learnt-format-1.json")
    shutil.copy(stored, tmp_path / "learnt.json")
    left = ranges(bench := cart(**NEXT), tmp_path)
    assert bench.within(left)
    assert np.ptp(left["mass"]) < 0.01
    for change, words in ({"format": 2}, "Upgrade safectrl"), ({"cells": 1}, "is damaged"):
        (tmp_path / "learnt.json").write_text(json.dumps(json.loads(stored.read_text()) | change))
        with pytest.raises(ValueError, match=words):
            ranges(bench, tmp_path)


def warming(stated):
    bench = cart(mismatch=Mismatch(varies={"mass": stated}))
    return Wandering(bench.plant, bench.truth, bench.noise, name="mass", values=(2.2, 2.1))


def test_the_proof_covers_a_parameter_that_varies():
    run = campaign(bench := warming(0.1 + 1e-12), 3)
    assert (run.unsafe, run.result.guarantee) == (0, "all_times")
    assert np.ptp(run.result.parameters["mass"]) < 0.21  # so far either way from the last
    for rig in map(bench.in_trial, (0, 1)):
        assert rig.within(run.result.parameters)
        assert (outcome := rig.run(run.result.inputs)).worst < 0
        assert rig.closed(outcome) > 0.98


def test_one_that_varies_by_more_than_is_stated_is_named():
    result = campaign(warming(0.01), 3).result
    assert not result.certified
    assert "mass (then 2.1" in result.message
    assert "`varies`" in result.message


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"parameters": {"mass": 2, "drag": (0, 1)}}, r"varies\['mass'\] needs a range"),
        ({"mismatch": Mismatch(varies={"weight": 1})}, "names none of position, speed, mass, drag"),
    ],
)
def test_what_cannot_vary_is_refused(changes, words):
    with pytest.raises(ValueError, match=words):
        cart(**{"mismatch": Mismatch(varies={"mass": 0.1})} | changes)


def test_the_simulators_logs_prove_nothing_of_a_rig(tmp_path):
    journal, bench = tmp_path / "run.db", cart()
    left = optimize(bench.plant, state_noise=1e-4, max_evals=1, journal=journal).parameters
    assert not bench.within(left)
    with pytest.warns(UserWarning, match="was run on the simulator"):
        assert ranges(bench, journal) == bench.plant.parameters
    with pytest.raises(ValueError, match="whether it runs on the simulator differs"):
        ranges(bench, None, journal=journal)


def test_a_simulator_that_is_not_the_machine_is_named(taught):
    result = optimize(cart().plant, state_noise=1e-4, max_evals=2, learnt_from=taught[0])
    assert "`true_parameters` must lie in what was learnt" in result.message


def test_what_a_source_took_back_is_not_handed_on(tmp_path):
    first, second, third = (tmp_path / name / "run.db" for name in "abc")
    campaign(bench := cart(), 1, journal=first)
    campaign(cart(safe_start=[0]), 1, journal=second, learnt_from=first)
    campaign(cart(safe_start=[0]), 1, journal=third, learnt_from=second)
    assert np.ptp(ranges(bench, third)["mass"]) < 0.1
    assert main(["undo", str(first.parent)]) == 0
    with pytest.warns(UserWarning, match=r"rests on .*a.run\.db as it was before an undo"):
        assert ranges(bench, third) == bench.plant.parameters


def lead(journal, gain=(1, 2), *period, **settings):
    plant = Plant.linear(
        lambda gain, pole: ([gain, 0.1], [1, pole], *period),
        parameters={"gain": gain, "pole": (0.1, 0.9)},
        mismatch=Mismatch(bounded={"u": 1e-3}),
        dt=period[0] if period else 0.5,
        horizon=4,
        stage_cost=lambda y, u: (y[0] - 1) ** 2,
        limits=[Limit("u", -1, 1)],
        safe_start=[0.5],
    )
    with ControlOptimizer(plant, state_noise=1e-4, journal=journal, **settings) as optimizer:
        optimizer.ask()
        return optimizer.result()


def test_a_restated_feedthrough_is_no_other_noise(tmp_path):
    lead(source := tmp_path / "run.db")
    assert lead(None, (1, 3), learnt_from=source).parameters["gain"] == (1, 3)


def test_a_discrete_system_with_another_period_is_another(tmp_path):
    lead(source := tmp_path / "run.db", (1, 2), 0.1)
    with pytest.raises(ValueError, match="another system: dt differs"):
        lead(None, (1, 2), 0.2, learnt_from=source)
