"""Taking back a `tell`."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest

import sheets
from logged_servo import DECLARATION, Servo, write_log
from safectrl._cli import ask as ask_command
from safectrl._cli import tell as tell_command
from safectrl._cli.stored import load
from safectrl._driver import journal_format
from safectrl._driver.scheduler import Scheduler

HERE = Path(__file__).parent
ASK = "ask servo.py --out bench --json"
ASK_SLED = "ask sled.py --out bench --json --state-noise position=1e-4,pull=1e-3,speed=1e-3"


@pytest.fixture(autouse=True)
def plants(cli, monkeypatch):
    monkeypatch.setattr(ask_command, "_draw", lambda *_: None)
    monkeypatch.setattr(tell_command, "draw_log", lambda *_: None)
    Path("servo.py").write_text(DECLARATION)
    Path("sled.py").write_text(Path(sheets.__file__).read_text())


def trial(id):
    return Path(f"bench/trials/trial-{id}.csv")


def tell_servo(cli, id, log="log.csv", unsafe=False):
    rows = np.array(Servo().run_file(trial(id)))
    rows[3, 2] += 5 * unsafe
    write_log(log, rows.tolist())
    return cli(f"tell bench {id} {log} --json")


def tell_sled(cli, id, gain=1):
    readings = gain * sheets.SledRig().run(np.loadtxt(trial(id), skiprows=1)[:, None])
    np.savetxt("log.csv", readings, delimiter=",", header="position,pull,speed")
    return cli(f"tell bench {id} log.csv --json")


def test_the_run_goes_on_as_if_nothing_had_been_told(cli, monkeypatch):
    monkeypatch.setattr(journal_format, "KEPT", 1)  # so that going further back needs a rebuild
    cli(ASK), tell_servo(cli, 0), cli(ASK)
    first = trial(1).read_bytes()
    cost = tell_servo(cli, 1).data["cost"]
    cli(ASK)
    second = trial(2).read_bytes()
    assert "Trial 2 was planned from that log, and is withdrawn too" in cli("undo bench").out
    assert not trial(2).exists()
    assert Path("bench/trials/withdrawn-1/trial-2.csv").read_bytes() == second
    assert "Trial 1: bench/trials/trial-1.csv (proved safe" in cli("ask servo.py --out bench").out
    assert trial(1).read_bytes() == first
    assert tell_servo(cli, 1).data["cost"] == cost
    assert [one["id"] for one in cli(ASK).data["trials"]] == [3]
    assert trial(3).read_bytes() == second
    assert "trial 2 was withdrawn" in cli("tell bench 2 log.csv").err
    assert tell_servo(cli, 3).data["cost"] < cost
    result = load(Path("bench")).result
    assert (result.nfev, len(result.history), result.certified) == (3, 3, True)
    assert [cli("undo bench --json").data["id"] for _ in range(3)] == [3, 1, 0]
    assert "Trial 3 was told, and then withdrawn" in load(Path("bench")).result.message
    refused = cli("undo bench")
    assert (refused.status, "nothing to undo" in refused.err) == (2, True)
    assert tell_servo(cli, 0).status == 0
    assert [one["id"] for one in cli(ASK).data["trials"]] == [4]


def test_a_violation_needs_a_reason_and_is_never_forgotten(cli):
    cli(ASK), tell_servo(cli, 0), cli(ASK)
    assert not tell_servo(cli, 1, "bench/trials/log-1.csv", unsafe=True).data["safe"]
    journal = Path("bench/run.db").read_bytes()
    assert "--reason" in cli("undo bench").err
    assert Path("bench/run.db").read_bytes() == journal
    assert cli("undo bench --reason loose-probe --json").data["violation"]
    assert "loose-probe" in cli("ask servo.py --out bench").out
    asked, told, result = cli(ASK).data, tell_servo(cli, 1).data, load(Path("bench")).result
    assert [one["id"] for one in asked["trials"]] == [1]
    assert (told["safe"], result.n_unsafe) == (True, 0)
    assert asked["withdrawals"] == told["withdrawals"]
    assert [(one.trial, one.violation) for one in result.withdrawals] == [(1, True)]
    assert 'showed a violation, and was withdrawn: "loose-probe"' in told["message"]
    assert result.message == told["message"]
    with closing(sqlite3.connect("bench/run.db")) as db:
        assert np.frombuffer(*db.execute("SELECT states FROM withdrawals").fetchone()).max() > 4


@pytest.mark.parametrize("way", ["told", "faulty", "left by a program"])
def test_a_violation_in_a_withdrawn_trial_ends_the_run_for_good(cli, way):
    cli(ASK), tell_servo(cli, 0), cli(ASK)
    rows = np.array(Servo().run_file(trial(1)))
    cli("undo bench")
    write_log("log.csv", rows.tolist())
    assert "trial 1 was withdrawn" in cli("tell bench 1 log.csv").err
    assert tell_servo(cli, 0).data["certified"]
    rows[3, 2] += 5
    rows[5, 1] = np.nan if way == "faulty" else rows[5, 1]
    write_log("bench/trials/log-1.csv" if "program" in way else "log.csv", rows.tolist())
    if "program" not in way:
        told = cli("tell bench 1 log.csv --json")
        assert (told.status, told.data["safe"], told.data["done"]) == (1, False, True)
    assert cli(ASK).data["trials"] == []
    assert "told already" in cli("tell bench 1 log.csv").err
    assert "for good" in cli("undo bench --reason sorry").err
    result = load(Path("bench")).result
    assert (result.status, result.n_unsafe, result.certified) == ("violation", 1, False)
    assert result.message.count("Trial 1 was run though it is withdrawn") == 1


def test_what_a_log_narrowed_or_refuted_goes_with_it(cli):
    """From a stored journal: trials 0 and 1 are told, 2 was withdrawn, and 3 is out."""
    Path("bench").mkdir()
    shutil.copy(HERE.parent / "driver/format-3-data-sheet.db", "bench/run.db")
    stored = load(Path("bench")).result
    assert (stored.nfev, stored.guarantee, stored.withdrawals[0].later) == (2, "all_times", (2,))
    assert stored.parameters["drag"][0] < sheets.DRAG < stored.parameters["drag"][1]
    before = {"drag": [*stored.parameters["drag"]]}
    assert [one["id"] for one in cli(ASK_SLED).data["trials"]] == [3]
    assert tell_sled(cli, 3, gain=0.8).data["status"] == "refuted"
    assert cli("undo bench --json").data["parameters"] == before
    told = tell_sled(cli, 3).data
    assert (told["certified"], told["parameters"] == before) == (True, False)
    assert cli("undo bench --json").data["parameters"] == before


def test_a_folder_of_format_1(cli):
    shutil.copytree(HERE / "asked-format-1", "bench")
    assert cli("undo bench --json").data["later"] == [1]
    assert [one["id"] for one in cli(ASK).data["trials"]] == [0]
    assert tell_servo(cli, 0).data["certified"]
    assert [one["id"] for one in cli(ASK).data["trials"]] == [2]


@pytest.mark.parametrize("name", ["format-1.db", "format-2.db", "format-3.db"])
def test_every_log_of_a_stored_journal_can_be_withdrawn(cli, name):
    Path("bench").mkdir()
    shutil.copy(HERE.parent / "driver" / name, "bench/run.db")
    assert [cli("undo bench --json").data["id"] for _ in range(8)] == [*range(7, -1, -1)]
    assert load(Path("bench")).result.nfev == 0


def test_a_log_that_was_recorded_and_not_judged_certifies_nothing(cli, monkeypatch):
    """Ctrl-C leaves the journal as a kill would. This log refutes the data sheet."""
    cli(ASK_SLED)
    with monkeypatch.context() as patch:
        patch.setattr(Scheduler, "accept", Mock(side_effect=KeyboardInterrupt))
        tell_sled(cli, 0, gain=2)
    shown = cli("show bench --json").data
    assert (shown["nfev"], shown["certified"], shown["guarantee"]) == (1, False, "none")
    assert "trial 0 is recorded, but not yet judged" in shown["message"]
    cli(ASK_SLED)
    shown = cli("show bench --json").data
    assert (shown["status"], shown["certified"]) == ("refuted", False)
    assert "not yet judged" not in shown["message"]
