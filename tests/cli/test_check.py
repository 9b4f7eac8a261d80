"""`new`, `check` and `list`: the commands for bringing a plant."""

import subprocess
import sys
from pathlib import Path

import pytest


def findings(ran):
    return {item["name"]: (item["verdict"], item["detail"]) for item in ran.data["findings"]}


def test_the_new_plant_is_short_and_fit(cli):
    ran = cli("check cart.py --json")
    assert len(Path("cart.py").read_text().splitlines()) <= 45
    assert (ran.status, ran.data["ok"]) == (0, True)
    assert "speed <= 0.8 at step 9" in findings(ran)["safe start"][1]


@pytest.mark.parametrize("horizon", [6, 10])
def test_the_constants_of_two_state_hold_against_its_model(cli, horizon):
    assert findings(cli(f"check TwoState-v0 --horizon {horizon} --json"))["constants"][0] == "ok"


def test_suggested_constants_can_be_pasted(cli, edit):
    out = cli("check cart.py --suggest").out
    assert "sampled and not proved" in out
    edit("    horizon=10,\n", "    horizon=10,\n" + out[out.index("    lipschitz={") :])
    assert cli("run cart.py --json").data["certified"]


@pytest.mark.parametrize(
    ("file", "old", "new", "name", "words"),
    [
        ("cart.py", "horizon=10,", "horizon=10, lipschitz=0.1,", "constants", "stated as 0.1"),
        ("cart.py", "start=[0.0]", "start=[4.0]", "safe start", "speed <= 0.8 at step 9"),
        (
            "pendulum.py",
            "return self.env.step(action)",
            "self.wear = getattr(self, 'wear', 0) + 0.01; return self.env.step(action + self.wear)",
            "repeatability",
            "differ by",
        ),
    ],
)
def test_an_unfit_plant_fails(cli, edit, file, old, new, name, words):
    edit(old, new, file)
    ran = cli(f"check {file} --json")
    verdict, detail = findings(ran)[name]
    assert (ran.status, verdict) == (1, "failed")
    assert words in detail


def test_a_start_on_the_edge_of_the_action_space_is_fit(cli, edit):
    edit('"force", -5.0', '"force", 0.0')
    assert cli("check cart.py").status == 0


def test_a_plant_with_no_model_gets_nothing_but_its_safe_start(cli):
    ran = cli("check pendulum.py --json")
    assert set(Path("actions.log").read_text().split()) == {"0.25"}
    assert "float32" in findings(ran)["float32 rounding"][1]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("MASS = 2.0", "MASS = = 2.0", "SyntaxError"),
        ("MASS = 2.0", "MASS = KG", "NameError"),
        ("np.cos(position)", "np.sort(x)[0]", "cannot be traced"),
        ("u[0] / MASS]", "u[1] / MASS]", "IndexError"),
        ("lambda x: x[1] ** 2", "lambda x: x**2", "must return one number"),
    ],
)
def test_a_mistake_in_the_file_is_pointed_at_by_its_line(cli, edit, old, new, words):
    line = edit(old, new)
    ran = cli("check cart.py")
    assert ran.status == 2
    assert f"cart.py:{line}: " in ran.err
    assert words in ran.err


@pytest.mark.parametrize(
    ("line", "name"),
    [("constraints = lambda *_: [1]", "constraints"), ("lipschitz = 2", "lipschitz")],
)
def test_a_fact_beside_a_plant_is_not_silently_ignored(cli, edit, line, name):
    edit("MASS = 2.0", f"{line}\nMASS = 2.0")
    ran = cli("check cart.py")
    assert ran.status == 2
    assert f"`{name}` would be ignored" in ran.err


def test_an_installed_package_adds_plants_and_a_broken_one_hides_none(cli):
    Path("mine-1.0.dist-info").mkdir()
    Path("mine-1.0.dist-info/METADATA").write_text("Name: mine\nVersion: 1.0\n")
    points = "[safectrl.envs]\nCart-v0 = cart:plant\nBroken-v0 = absent:plant\n"
    Path("mine-1.0.dist-info/entry_points.txt").write_text(points)

    lines = [["list"], ["check", "Cart-v0"], ["check", "Broken-v0"]]
    code = f"from safectrl._cli import main; print([*map(main, {lines})])"  # import registers them
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    listed = printed.partition("\n\n")[0]
    assert all(words in listed for words in ("Cart-v0", "cannot be loaded", "TwoState-v0"))
    assert printed.endswith("[0, 0, 2]\n")


SLIDER = """
import numpy as np
from safectrl import Limit, Mismatch, Plant

plant = Plant(
    states=["p", "v"],
    inputs=["u"],
    dynamics=lambda x, u: [x[1], u[0]],
    disturbance=lambda x, u: [0, -0.3 * x[1] - 0.1 * x[1] ** 3],
    dt=0.2,
    stage_cost=lambda x, u: (x[0] - 1) ** 2 + u[0] ** 2,
    limits=[Limit("v", -1, 1), Limit("u", -2, 2)],
    initial_state=[0, 0],
    safe_start=[0.5],
    horizon=5,
)
"""


def test_a_suggested_mismatch_can_be_pasted_and_is_then_proved(cli, edit):
    Path("slider.py").write_text(SLIDER)
    ran, out = cli("check slider.py --suggest --json"), cli("check slider.py --suggest").out
    assert findings(ran)["mismatch"][0] == "note"
    assert ran.data["suggested_mismatch"]["slope"]["v"]["v"] == pytest.approx(
        [-0.7, -0.3], abs=0.05
    )
    pasted = out[out.index("    mismatch=") : out.index("\nSuggested constants")]
    edit("    horizon=5,\n", "    horizon=5,\n" + pasted, "slider.py")
    assert findings(cli("check slider.py --json"))["mismatch"][0] == "ok"


@pytest.mark.parametrize(
    ("within", "words"),
    [(1, "slope['v']['v'] is (-0.5, 0), and the disturbance reaches -0.6"), (0.2, "at step 2")],
)
def test_a_wrong_mismatch_fails(cli, within, words):
    stated = (
        f"Mismatch(slope={{'v': {{'v': (-0.5, 0)}}}}, size={{'v': 1}}, within={{'v': {within}}})"
    )
    Path("slider.py").write_text(SLIDER.replace("horizon=5", f"horizon=5, mismatch={stated}"))
    ran = cli("check slider.py --json")
    assert (ran.status, findings(ran)["mismatch"][0]) == (1, "failed")
    assert words in findings(ran)["mismatch"][1]


def test_a_horizon_too_long_for_constants_still_gets_a_mismatch(cli, edit):
    Path("slider.py").write_text(
        SLIDER.replace("[0.5]", "[0.0]").replace("** 3", "").replace("dt=0.2,", "")
    )
    ran = cli("check slider.py --horizon 400 --suggest --json")
    assert (ran.data["suggested"], list(ran.data["suggested_mismatch"]["slope"])) == ({}, ["v"])
    edit("    disturbance=", "    # ", "slider.py")
    assert "too long to sample" in cli("check slider.py --horizon 400 --suggest").err
