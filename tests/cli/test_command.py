import json
import shlex
import sys
from pathlib import Path

import pytest

from logged_servo import DECLARATION
from safectrl._cli import main

PROGRAM = f"""
import sys, time
sys.path.insert(0, {str(Path(__file__).parents[1])!r})
from logged_servo import Servo, write_log

inputs, log, *faults = sys.argv[1:]
faults = faults if inputs.endswith("trial-1.csv") else []
if "hang" in faults:
    time.sleep(60)
rows = (rig := Servo()).run_file(inputs)
with open("rollouts.txt", "a") as file:
    print(inputs[-5], rig.unsafe, file=file)
print("chatter")
if "speed" in faults:
    rows[3][2] = 0.6
if "mute" not in faults:
    write_log(log, rows, "a,b,c" if "garble" in faults else "time,position,speed")
sys.exit(3 if "fail" in faults else 0)
"""


@pytest.fixture
def run(cli, capsys):
    Path("plant.py").write_text(DECLARATION)
    Path("the rig.py").write_text(PROGRAM)

    def run(words="", *flags):
        command = f"{shlex.quote(sys.executable)} -S 'the rig.py' {{inputs}} {{states}} {words}"
        line = ["run", "plant.py", "--out", "a b", "--max-evals", "2", "--json", *flags]
        return main([*line, "--command", command]), json.loads(capsys.readouterr().out)

    return run


def rollouts():
    """The id of each that the program ran, and whether it was unsafe."""
    return Path("rollouts.txt").read_text().splitlines()


def test_a_program_runs_each_rollout_with_no_shell_between(run):
    status, result = run("; touch made > also $(touch too)")
    assert (status, result["certified"], rollouts()) == (0, True, ["0 0", "1 0"])
    assert not any(Path(name).exists() for name in ("made", "also", "too"))
    assert Path("a b/inputs.csv").exists()


@pytest.mark.parametrize(
    ("fault", "cause"),
    [("fail", "exited with status 3"), ("mute", "wrote no log"), ("garble", "is refused")],
)
def test_a_failure_keeps_the_journal_and_a_resume_goes_on(run, fault, cause):
    status, result = run(fault)
    assert (status, result["nfev"], cause in result["message"]) == (1, 1, True)
    status, result = run("", "--resume")
    assert (status, result["certified"], rollouts()) == (0, True, ["0 0", "1 0", "1 0"])


def test_so_does_a_time_out(run):
    run("fail")
    status, result = run("hang", "--resume", "--timeout", "0.2")
    assert (status, result["status"], "time-out" in result["message"]) == (1, "oracle_error", True)
    assert run("", "--resume")[1]["nfev"] == 2


def test_a_trial_that_broke_a_limit_before_the_program_failed_is_not_run_again(run):
    assert run("speed fail")[1]["status"] == run("", "--resume")[1]["status"] == "violation"
    assert len(rollouts()) == 2


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--command", "rig {inputs}"], "lacks {states}"),
        (["--command", "./no-rig {inputs} {states}"], "no program './no-rig'"),
        (["--command", "'rig {inputs} {states}"], "cannot be split"),
        (["--command", "rig {inputs} {states}", "--timeout", "0"], "above 0"),
        (["--timeout", "1"], "needs --command"),
    ],
)
def test_a_bad_command_is_refused(cli, capsys, flags, cause):
    assert main(["run", "cart.py", *flags]) == 2
    assert cause in capsys.readouterr().err
    assert not Path("runs").exists()
