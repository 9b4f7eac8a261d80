"""The commands, on a plant with a data sheet."""

import json
import re
import sys
from pathlib import Path

import numpy as np
import pytest

import sheets
from safectrl._cli import main
from safectrl._cli.stored import load
from safectrl._core.digits import outwards
from safectrl._core.progress import announce
from sheets import DRAG, SledRig

NOISE = "--state-noise position=1e-4,pull=1e-3,speed=1e-3"
PROGRAM = """
import sys
import numpy as np

x, v, rows = 0.0, 0.0, ["position,pull,speed", "0,0"]
for u in np.loadtxt(sys.argv[1], skiprows=1):
    left = (v - u / 0.8) * np.exp(-0.4)
    x, v = x + u / 1.6 + (v - u / 0.8 - left) / 0.8, u / 0.8 + left
    rows.append(f"{x},{u - 0.8 * v}")
open(sys.argv[2], "w").write("\\n".join(rows) + f",{v}\\n")
"""


@pytest.fixture(autouse=True)
def plant_file(cli):
    Path("sled.py").write_text(Path(sheets.__file__).read_text())


def write_log(rig, id, between=""):
    readings = rig.run(np.loadtxt(f"out/trials/trial-{id}.csv", skiprows=1)[:, None])
    rows = [f"{k / 2},{','.join(map(repr, row.tolist()))}" for k, row in enumerate(readings)]
    rows[1] += between
    text = "\n".join(["time,position (m),pull (N),speed (m/s)", *rows, ""])
    Path("log.csv").write_text(text.replace(",nan", ""))


def test_ask_and_tell_narrow_the_parameters_and_prove_at_all_times(cli):
    rig = SledRig()
    assert cli(f"ask sled.py --out out {NOISE}").status == 0
    write_log(rig, 0)
    first = cli("tell out 0 log.csv --json").data
    assert first["parameters"]["drag"][0] <= DRAG <= first["parameters"]["drag"][1]
    assert first["cost"] == pytest.approx(rig.costs[0], rel=1e-2)
    asked = cli("ask sled.py --out out")
    write_log(rig, 1)
    told, shown = cli("tell out 1 log.csv"), cli("show out")
    assert max(rig.worst) <= 0
    assert rig.costs[1] < rig.costs[0]
    assert "at all times" in asked.out
    assert "at all times" in shown.out
    assert "drag" in told.out
    assert "drag" in shown.out
    assert "steps only" not in asked.out + told.out + shown.out


def test_ask_goes_on_once_a_false_range_is_widened_as_advised(cli, monkeypatch):
    for module in (
        "_methods.fit.widening",
        "_proofs.data_sheet",
        "_methods.safe_ilc.from_data_sheet",
    ):
        monkeypatch.setattr(f"safectrl.{module}.report", announce)
    text = Path("sled.py").read_text().replace('true_parameters={"drag": DRAG},', "")
    Path("sled.py").write_text(text.replace("(0.5, 1.0)", "(0.5, 0.6)"))
    cli(f"ask sled.py --out out {NOISE}")
    write_log(SledRig(), 0)
    told = cli("tell out 0 log.csv")
    assert told.status == 1
    assert "Fitting the data sheet to the logs ..." in told.err
    advised = re.search(r"Widen drag to (\(.+?\))", " ".join(told.out.split()))[1]
    assert advised in " ".join(cli("show out").out.split())
    Path("sled.py").write_text(text.replace("(0.5, 1.0)", advised))
    assert "Trial 1: out/trials/trial-1.csv (proved safe" in cli("ask sled.py --out out").out
    assert cli("ask sled.py --out out").err == ""  # it neither plans nor proves again
    write_log(SledRig(), 1)
    work = cli("tell out 1 log.csv").err
    assert work.startswith("Learning from trial 1")
    assert "trial 0" not in work
    shown = cli("show out --json").data
    assert (shown["nfev"], shown["guarantee"]) == (2, "all_times")


def test_a_faster_log_shows_a_peak_between_the_steps(cli):
    cli(f"ask sled.py --out out {NOISE}")
    write_log(SledRig(), 0, between="\n0.75,0.04,0.95")
    told = cli("tell out 0 log.csv")
    assert told.status == 2
    assert "pull passed 0.9 by 0.05 during step 1" in told.err


def test_run_rehearses_with_each_sensors_noise(cli):
    ran = cli(f"run sled.py --out out --max-evals 2 {NOISE} --json")
    assert (ran.status, ran.data["guarantee"], ran.data["between_steps"]) == (0, "all_times", None)
    assert ran.data["parameters"]["drag"][0] <= DRAG <= ran.data["parameters"]["drag"][1]
    assert Path("out/figure.png").exists()
    assert cli(f"run sled.py --out out --max-evals 3 {NOISE} --resume --json").data["nfev"] == 3


def test_compare_says_which_method_is_proved_at_all_times(cli):
    compared = cli("compare sled.py --max-evals 2 --methods safe-ilc")
    assert "Certified from the stated bounds, at all times: safe-ilc." in compared.out


def test_a_program_runs_the_trials(capsys):
    Path("rig.py").write_text(PROGRAM)
    command = f"'{sys.executable}' rig.py {{inputs}} {{states}}"
    assert main([*f"run sled.py --max-evals 2 {NOISE} --command".split(), command]) == 0
    assert "at all times" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("low", "high", "printed"),
    [
        (0.12349, 0.18761, ("0.1234", "0.1877")),
        (-5.0000017, -5.0000001, ("-5.0000017", "-5.0000001")),
        (0.0, 8.0, ("0", "8")),
        (2.5, 2.5, ("2.5", "2.5")),
    ],
)
def test_a_printed_range_holds_the_true_one(low, high, printed):
    assert outwards(low, high) == printed


def test_the_picture_of_a_trial_has_its_band_and_the_last_readings(cli, drawn):
    cli(f"ask sled.py --out out {NOISE}")
    write_log(SledRig(), 0)
    cli("tell out 0 log.csv")
    cli("ask sled.py --out out")
    start, trial = drawn[0]["speed (m/s)"], drawn[-1]["pull (N)"]
    assert not start.collections
    assert 0.5 < trial.collections[0].get_paths()[0].vertices[:, 1].max() < 0.9
    assert trial.lines[0].get_ydata() == pytest.approx(SledRig().run(np.full((4, 1), 0.2))[:, 1])


@pytest.mark.parametrize("spike", ["\n0.75,0.04,0.95", ""])
def test_a_proved_trial_that_stops_early_is_not_said_to_have_had_no_proof(cli, spike):
    cli(f"ask sled.py --out out {NOISE}")
    write_log(SledRig(), 0)
    cli("tell out 0 log.csv")
    assert "proved safe" in cli("ask sled.py --out out").out
    write_log(SledRig(), 1, between=spike)
    Path("log.csv").write_text("".join(Path("log.csv").read_text().splitlines(True)[:5]))
    told = cli("tell out 1 log.csv --json").data
    assert (told["safe"], told["certified"]) == (False, False)
    assert ("pull passed 0.9" if spike else "tell a whole one") in told["message"]
    assert not re.search("no proof|on_termination", told["message"])
    assert load(Path("out")).result.message == told["message"]


def test_check_and_compare_begin_at_a_proved_start_if_none_is_given(cli, edit):
    edit("safe_start=[0.2],", "", "sled.py")
    assert cli("check sled.py --json").data["findings"][0]["verdict"] == "ok"
    done = cli("compare sled.py --methods safe-ilc --max-evals 1")
    assert done.status == 0
    assert "proposed" not in done.out


def test_ask_remembers_what_it_learnt_from_until_that_is_dropped(cli):
    cli(f"ask sled.py --out out {NOISE}")
    write_log(SledRig(), 0)
    cli("tell out 0 log.csv")

    def sources(flags):
        assert main(["ask", "sled.py", "--out", "next", *flags]) == 0
        return len(json.loads(Path("next/rig.json").read_text())["flags"]["learnt_from"])

    assert sources([*NOISE.split(), "--learnt-from", "out"]) == sources([]) == 1
    assert np.ptp(load(Path("next")).result.parameters["drag"]) < 0.01
    assert sources(["--learnt-from", ""]) == 0
