import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from logged_servo import DECLARATION, Servo, write_log

ASK = "ask servo.py --out bench"
STORED = Path(__file__).with_name("asked-format-1")  # trial 0 is told, and trial 1 is out


@pytest.fixture
def rig(cli):
    Path("servo.py").write_text(DECLARATION)
    return Servo()


def second_trial(cli, rig):
    cli(ASK)
    write_log("first.csv", rig.run_file("bench/trials/trial-0.csv"))
    assert cli("tell bench 0 first.csv").status == cli(ASK).status == 0


@pytest.fixture
def rows(cli, rig, prepared):
    """What trial 1 measures. Trial 0 is told, from first.csv."""
    prepared(second_trial, cli, rig)
    return rig.run_file("bench/trials/trial-1.csv")


def test_from_the_first_ask_to_the_last_show(cli, rig):
    asked = cli(f"{ASK} --max-evals 2 --json").data
    while not asked["done"]:
        (trial,) = asked["trials"]
        write_log("log.csv", rig.run_file(trial["file"]))
        told = cli(f"tell bench {trial['id']} log.csv --json")
        assert (told.status, told.data["safe"]) == (0, True)
        asked = cli(f"{ASK} --json").data  # the folder keeps the budget
    speed = told.data["limits"][0]
    assert told.data["gain"] > 0
    assert speed["margin"] == pytest.approx(0.5 - speed["value"])
    shown = cli("show bench --json").data
    assert (shown["nfev"], shown["certified"], rig.rollouts, rig.unsafe) == (2, True, 2, 0)
    assert Path("bench/inputs.csv").read_bytes() == Path(trial["file"]).read_bytes()
    assert not cli(f"{ASK} --max-evals 3 --json").data["done"]


@pytest.mark.rendered
def test_asking_twice_gives_the_same_trial_and_its_tube_holds(cli, rig, drawn):
    second_trial(cli, rig)
    rows = rig.run_file("bench/trials/trial-1.csv")
    before = Path("bench/trials/trial-1.csv").read_bytes()
    assert "Trial 1: bench/trials/trial-1.csv (proved safe" in cli(ASK).out
    assert Path("bench/trials/trial-1.csv").read_bytes() == before
    assert not drawn[0]["speed (m/s)"].collections  # nothing predicts the start
    corners = drawn[-1]["speed (m/s)"].collections[0].get_paths()[0].vertices
    for time, _, speed in rows[1:]:
        edges = corners[np.isclose(corners[:, 0], time), 1]
        assert edges.min() <= speed <= edges.max() <= 0.5


def test_a_bad_file_or_one_told_twice_changes_nothing(cli, rows):
    write_log("log.csv", rows)
    write_log("other.csv", rows, "time,position,current")
    write_log("late.csv", [row[1:] for row in rows[1:]], "position,speed")
    shutil.copy("first.csv", "copy.csv")
    journal = Path("bench/run.db").read_bytes()
    for line, cause in {
        "bench 0 first.csv": "trial 0 was told already",
        "bench 1 first.csv": "told already, for trial 0",
        "bench 1 copy.csv": "told already, for trial 0",
        "bench 2 log.csv": "no trial 2",
        "bench 1 other.csv": "speed",
        "bench 1 late.csv": "the first is not the start",
        "bench 1 none.csv": "no such file",
        "elsewhere 1 log.csv": "no trial was asked for",
    }.items():
        refused = cli(f"tell {line}")
        assert (refused.status, cause in refused.err) == (2, True), line
    assert Path("bench/run.db").read_bytes() == journal
    assert "a gain of" in cli("tell bench 1 log.csv").out


def test_a_log_may_come_from_matlab(cli, rows):
    savemat("log.mat", {"speed": np.array(rows)[:, 2:], "position": np.array(rows)[:, 1]})
    assert "Next: safectrl ask servo.py --out bench" in cli("tell bench 1 log.mat").out


def test_the_model_may_be_improved_but_not_the_limits(cli, rows, edit):
    write_log("log.csv", rows)
    edit("u[0] / 2]", "u[0] / 2.05]", "servo.py")
    assert cli("tell bench 1 log.csv").status == cli(ASK).status == 0
    edit("-0.5, 0.5", "-0.6, 0.6", "servo.py")
    assert "a limit differs" in cli(ASK).err


def test_a_log_that_stops_early_is_an_aborted_rollout(cli, rows):
    write_log("log.csv", rows[:6])
    told = cli("tell bench 1 log.csv")
    assert (told.status, "aborted after 5 of 16 steps" in told.out) == (1, True)
    asked = cli(f"{ASK} --json")
    assert (asked.status, asked.data) == (1, {"done": True, "trials": [], "withdrawals": []})


def test_the_rows_between_the_steps_are_held_to_the_limits(cli, rig, rows):
    fast = rig.run_file("bench/trials/trial-1.csv", rows_per_step=5)
    fast[17][2] = 0.51
    write_log("log.csv", fast)
    told = cli("tell bench 1 log.csv")
    assert (told.status, "speed passed 0.5 by 0.01 during step 3" in told.out) == (1, True)
    assert cli("show bench --json").data["n_unsafe"] == 1


def test_a_rounded_log_is_named_and_a_refuted_mismatch_draws_no_tube(cli, rows, drawn):
    write_log("log.csv", np.round(rows, 3).tolist())
    assert "--state-noise" in cli("tell bench 1 log.csv").out
    assert "NOT proved safe" in cli(ASK).out
    assert not drawn[-1]["speed (m/s)"].collections


def test_a_state_that_is_not_measured_needs_no_column(cli, rig, edit, drawn):
    edit("(x[0] - 0.3)", "(x[1] - 0.6)", "servo.py")
    edit("dt=0.05,", "dt=0.05, measured=['speed'],", "servo.py")
    cli(ASK)
    write_log("log.csv", [row[2:] for row in rig.run_file("bench/trials/trial-0.csv")], "speed")
    assert cli("tell bench 0 log.csv").status == cli(ASK).status == cli("show bench").status == 0
    assert {figure["position (m)"].get_title() for figure in drawn} == {"not measured"}


def test_a_folder_of_format_1_goes_on_without_its_plants_file(cli, rig):
    shutil.copytree(STORED, "bench")
    write_log("log.csv", rig.run_file("bench/trials/trial-1.csv"))
    told = cli("tell bench 1 log.csv --json")
    assert (told.status, told.data["gain"] > 0) == (0, True)

    settings = Path("bench/rig.json")
    settings.write_text(json.dumps(json.loads(settings.read_text()) | {"format": 3}))
    assert "Upgrade safectrl" in cli(ASK).err
    settings.write_text("{")
    assert "rig.json is damaged" in cli("tell bench 2 log.csv").err


def test_a_refused_ask_keeps_the_stored_settings(cli, rows):
    stored = Path("bench/rig.json").read_bytes()
    assert "another problem" in cli(f"{ASK} --knots 4").err
    assert Path("bench/rig.json").read_bytes() == stored
    assert "declared Plant" in cli("ask Pendulum-v1 --horizon 3 --out other").err
    assert not Path("other").exists()
