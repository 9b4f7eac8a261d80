import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

THROWN = """
from safectrl import Limit, Plant

plant = Plant(
    states=["θ", "ω"], inputs=["τ"], dynamics=lambda x, u: [x[1], u[0]], dt=1.0,
    stage_cost=lambda x, u: (u[0] + 2) ** 2, limits=[Limit("θ", high=0.2)],
    initial_state=[0, 1], horizon=1, safe_start=[-2.0],
)
"""
SLIDER = """
import atexit, ctypes, os
import gymnasium as gym
import numpy as np

class Slider(gym.Env):
    action_space = gym.spaces.Box(-2, 2, (1,), np.float64)
    observation_space = gym.spaces.Box(-9, 9, (SENSORS,), np.float64)
    horizon, safe_start = 2, [0.0]

    def reset(self, *, seed=None, options=None):
        return np.zeros(SENSORS), {}

    def step(self, u):
        NOISE
        return np.full(SENSORS, u[0]), u[0], bool(u[0] > TRIP), False, {"constraints": [u[0] - 1]}

    def close(self):
        with open("closed.log", "a") as log:
            log.write("x")

env = Slider()
"""


def write_slider(sensors=1, noise="pass", trip=9):
    text = SLIDER.replace("SENSORS", str(sensors)).replace("NOISE", noise)
    Path("slider.py").write_text(text.replace("TRIP", str(trip)), encoding="utf-8")


def command(line, encoding):
    environment = os.environ | {"PYTHONIOENCODING": encoding}
    words = [sys.executable, "-m", "safectrl", *line.split()]
    return subprocess.run(words, capture_output=True, env=environment, check=False)


@pytest.fixture
def thrown(cli):
    Path("thrown.py").write_text(THROWN, encoding="utf-8")


def test_run_and_compare_say_how_far_a_limit_is_passed_between_steps(cli, thrown):
    peak = {"limit": "θ", "bound": 0.2, "excess": pytest.approx(0.05, abs=1e-4), "time": 0.5}
    assert cli("run thrown.py --json").data["between_steps"] == [peak]
    rows = cli("compare thrown.py --methods safe-sqp --json").data["rows"]
    assert [row["between_steps"] for row in rows] == [[peak]] * 4
    assert (
        "IPOPT: θ passes 0.2 by 0.05 (25%) at 0.5 s" in cli("compare thrown.py --max-evals 5").out
    )


def test_a_letter_that_the_output_lacks_is_escaped(thrown):
    done = command("run thrown.py --out here", "cp1252")
    assert done.returncode == 0
    assert rb"\u03b8 passes 0.2 by 0.05" in done.stdout
    assert {path.name for path in Path("here").iterdir()} >= {"inputs.csv", "figure.png"}


@pytest.mark.skipif(os.name == "nt", reason="calls the C library of a Unix")
@pytest.mark.parametrize("where", ["", "--workers 1"])
def test_nothing_that_an_environment_prints_gets_into_the_json(cli, where):
    write_slider(noise='print("θ"); os.write(1, b"fd"); ctypes.CDLL(None).puts(b"from C")')
    done = command(f"run slider.py --max-evals 3 --json {where}", "ascii")
    result = json.loads(done.stdout)
    assert (result["status"], result["between_steps"]) == ("max_evals", None)
    assert b"fd" in done.stderr


@pytest.mark.rendered
def test_thousands_of_observations_make_a_figure(cli):
    write_slider(sensors=4096)
    assert cli("run slider.py --max-evals 3 --out here").status == 0
    assert Path("here/figure.png").stat().st_size


@pytest.mark.parametrize("line", ["run --max-evals 3", "compare --max-evals 3", "check"])
def test_a_command_closes_its_environment_once(cli, line):
    write_slider()
    cli(f"{line} slider.py")
    assert Path("closed.log").read_text() == "x"


def test_scipys_rollouts_that_trip_are_unsafe_unless_that_is_the_goal(cli):
    write_slider(trip=0.5)
    line = "compare slider.py --horizon 1 --methods SLSQP --json"
    tripped, done = (cli(line + flag).data["rows"][1] for flag in ("", " --on-termination done"))
    assert tripped["unsafe"] > done["unsafe"]
    assert tripped["cost"] >= -0.5 > done["cost"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("run TwoState-v0 --horizon 1000000000", "at most 100,000"),
        ("compare Reactor-v0 --horizon 20001", "size limit"),
        ("compare Reactor-v0 --horizon 5001 --knots 2", "too large to take curvature from"),
    ],
)
def test_a_horizon_that_is_too_long_is_refused(cli, line, cause):
    refused = cli(line)
    assert (refused.status, cause in refused.err) == (2, True)
