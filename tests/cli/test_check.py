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

    def safectrl(*words):
        return subprocess.run(
            [sys.executable, "-m", "safectrl", *words], capture_output=True, text=True
        )

    listed = safectrl("list").stdout
    assert all(words in listed for words in ("Cart-v0", "cannot be loaded", "TwoState-v0"))
    assert safectrl("check", "Cart-v0").returncode == 0
    assert safectrl("check", "Broken-v0").returncode == 2
