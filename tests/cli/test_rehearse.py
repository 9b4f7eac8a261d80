"""Rehearsals: the draws, the judge of each trial, and the command."""

from itertools import islice
from pathlib import Path

import numpy as np
import pytest

import sheets
from safectrl import Limit
from safectrl._control.rehearsal import Draw, DrawnRig, Noise, draws, open_trials
from safectrl._plants.declaration import system_of
from safectrl._system.data_sheet import Tolerances
from safectrl._task.settings import ControlSettings
from sheets import DRAG, SLED, SledRig, sled

NOISE = "--state-noise position=1e-4,pull=1e-3,speed=1e-3"
BOUNDS = np.array([1e-4, 1e-3, 1e-3])


def write_sled(old="", new=""):
    Path("sled.py").write_text(Path(sheets.__file__).read_text().replace(old, new))


def drawn_rig(plant=SLED, noise=Noise.FLIPPING, start=(0, 0)):
    tolerances = Tolerances(BOUNDS, np.zeros(3), 0.0, np.array(start))
    return DrawnRig(plant, Draw(0, {"drag": DRAG}, noise), tolerances, seed=0)


def test_draws_are_seeded_and_meet_each_corner_once():
    plant = sled(lag={"force": (0.01, 0.02)}, delay={"force": (0, 0.1)})
    sheet = open_trials(plant, ControlSettings()).experiment.sheet
    first, again, other = ([*islice(draws(sheet, seed), 20)] for seed in (0, 0, 1))
    assert first == again != other
    assert [*first[0].parameters] == ["drag", "force.lag", "force.delay"]
    values = np.array([[*draw.parameters.values()] for draw in first])
    low, high = system_of(plant).sheet.ranges
    assert ((low <= values) & (values <= high)).all()
    corners = values[((values == low) | (values == high)).all(axis=1)]
    assert len(corners) == len(np.unique(corners, axis=0)) == 8
    assert np.allclose(values[0] + values[1], low + high)


@pytest.mark.parametrize("noise", [Noise.FLIPPING, Noise.OFFSET])
def test_readings_are_off_by_their_bounds(noise):
    inputs, rig, exact = np.full((4, 1), 0.2), drawn_rig(noise=noise), SledRig()
    errors = (rig.run(inputs) - exact.run(inputs)) / BOUNDS
    sizes = np.abs(errors[np.isfinite(errors)])
    assert sizes.size == 11
    assert ((sizes > 0.99) & (sizes <= 1)).all()
    assert (np.ptp(errors[:, :2], axis=0).max() < 0.01) == (noise is Noise.OFFSET)
    assert rig.costs == pytest.approx(exact.costs)


def test_a_start_that_takes_parameters_is_off_by_its_tolerance():
    rig = drawn_rig(sled(initial_state=lambda drag: [drag / 8, 0]), start=(0.05, 0))
    assert abs(rig.run(np.zeros((4, 1)))[0, 0] - DRAG / 8) == pytest.approx(0.05, abs=2e-4)


def test_a_limit_broken_only_between_the_samples_is_unsafe():
    rig = drawn_rig(sled(limits=[Limit("position", high=0.13), Limit("force", -2, 2)]))
    readings = rig.run(np.array([[1.0], [-2], [0], [0]]))
    assert readings[:, 0].max() < 0.12
    assert "position" in rig.broken[0]


def test_a_rehearsal_counts_trials_and_names_a_start_that_is_not_safe(cli):
    write_sled("safe_start=[0.2]", "safe_start=[0.5]")  # too fast at the least drag
    done = cli(f"rehearse sled.py --draws 2 {NOISE} --json")
    assert (done.status, done.data["draws"], done.data["unsafe"]) == (1, 2, 1)
    assert done.data["unsafe_starts"] == [{"drag": 0.5}]
    by_drag = {one["parameters"]["drag"]: one for one in done.data["campaigns"]}
    assert by_drag[0.5]["trials"] is None
    assert "speed" in by_drag[0.5]["broken"]
    assert 2 <= by_drag[1]["trials"] <= 6
    assert done.data["trials"] == [one["trials"] for one in done.data["campaigns"]]
    assert "2 of 2 done" in done.err


def test_a_poor_sheet_is_told_what_to_tighten(cli):
    write_sled('"speed", high=0.6', '"speed", high=0.35')
    noise = "--state-noise position=0.02,pull=0.5,speed=0.5"
    done = cli(f"rehearse sled.py --draws 2 {noise} --max-evals 3")
    assert done.status == 0
    assert "1 of 2 closed 99%" in done.out
    assert "Tightening state_noise of position would gain most." in done.out


@pytest.mark.parametrize(
    ("line", "cause"),
    [("cart.py", "no data sheet"), ("sled.py --draws 0", "--draws")],
)
def test_bad_input_is_refused(cli, line, cause):
    write_sled()
    done = cli(f"rehearse {line}")
    assert done.status == 2
    assert cause in done.err


def test_an_exact_sensor_is_not_to_be_tightened(cli):
    write_sled('"speed", high=0.6', '"speed", high=0.35')
    done = cli("rehearse sled.py --draws 1 --json")
    assert done.data["trials"] == [2]
    assert done.data["tighten"] in (None, "the range of drag")


def test_a_rehearsal_draws_from_what_was_learnt_and_needs_no_safe_start(cli, edit):
    write_sled("safe_start=[0.2]", "mismatch=Mismatch(varies={'drag': 0.01})")
    edit("import Limit,", "import Limit, Mismatch,", "sled.py")
    assert cli(f"run sled.py --out first --max-evals 1 {NOISE}").status == 0
    done = cli(f"rehearse sled.py --draws 2 --max-evals 2 --learnt-from first {NOISE} --json")
    assert (done.status, done.data["unsafe"], done.data["trials"]) == (0, 0, [1, 1])
    drags = sorted(one["parameters"]["drag"] for one in done.data["campaigns"])
    assert drags == pytest.approx([DRAG - 0.01, DRAG + 0.01], abs=2e-3)
