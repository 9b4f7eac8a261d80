"""`fit`, on logs of a heater that is solved in closed form."""

import json
from pathlib import Path

import numpy as np
import pytest

from safectrl._proofs import old_logs

PLANT = """
import numpy as np
from safectrl import Limit, Mismatch, Plant

plant = Plant(**dict(
    states={"heat": "K"}, inputs={"power": "W"}, dt=0.5, horizon=6,
    dynamics=lambda x, u, gain, loss: [gain * u[0] - loss * x[0]],
    parameters={"gain": (1.8, 2.2), "loss": (0.4, 0.6)},
    stage_cost=lambda x, u: (x[0] - 2) ** 2,
    limits=[Limit("heat", high=2.1), Limit("power", -1, 1)], initial_state=[0],
) | dict(CHANGES))
"""
LINEAR = f"""{PLANT}
kept = "inputs", "dt", "horizon", "parameters", "stage_cost", "limits"
plant = Plant.linear(
    lambda gain, loss: ([gain], [1, loss]), outputs=["heat"], **{{f: vars(plant)[f] for f in kept}}
)
"""
TRUTH, NOISE = {"gain": 2.2, "loss": 0.4}, 1e-3  # a corner
CART = (
    'states=["heat", "flow"], measured=["heat"], initial_state=[0, 0], '
    "dynamics=lambda x, u, gain, loss: [x[1], gain * u[0] - loss * x[1]]"
)


def heater(inputs, dt=0.5, start=0.0, gain=TRUTH["gain"], added=lambda k: 0):
    path = [start]
    for k, power in enumerate(inputs):
        settled = (gain * power + added(k)) / TRUTH["loss"]
        path.append(settled + (path[-1] - settled) * np.exp(-TRUTH["loss"] * dt))
    return np.array(path)


def write(name, inputs, path, dt=0.5):
    """With every error at its bound."""
    errors = 0.999 * NOISE * np.random.default_rng(0).choice([-1, 1], len(path))
    rows = np.column_stack([dt * np.arange(len(path)), [*inputs, 0], path + errors])
    np.savetxt(name, rows, "%.12g", ",", header="time,power,heat", comments="")


def powers(steps):
    return 2 * np.cos(np.arange(steps))  # beyond the task's limits


@pytest.fixture
def fit(cli):
    def run(logs="log.csv", changes="", out="out", plant=PLANT):
        Path("heater.py").write_text(plant.replace("CHANGES", changes))
        return cli(f"fit heater.py {logs} --out {out} --state-noise {NOISE} --json")

    return run


def assert_narrowed(done, truth=TRUTH, width=0.02):
    assert done.status == 0, done.err or done.data["message"]
    for name, true in truth.items():
        low, high = done.data["parameters"][name]
        assert low <= true <= high <= low + width
        assert low <= done.data["estimate"][name] <= high


def test_a_folder_of_logs_of_any_length_proves_the_first_trial_of_a_run(fit, cli, drawn):
    Path("old").mkdir()
    for steps in 2, 40:
        write(f"old/{steps}.csv", powers(steps), heater(powers(steps)))
    Path("old/notes.txt").write_text("The fan was off.\n")
    assert_narrowed(done := fit("old"), width=0.005)
    assert [log["steps"] for log in done.data["logs"]] == [2, 40]
    assert done.data["skipped"] == [str(Path("old/notes.txt"))]
    assert Path(done.data["picture"]).exists()
    residuals = drawn[-1]["residual of\nheat (K)"].lines[0].get_ydata()
    assert np.isfinite(residuals).sum() == 44
    assert np.nanmax(np.abs(residuals)) < 2 * NOISE

    asked = cli(f"ask heater.py --out new --learnt-from out --state-noise {NOISE} --json")
    first = np.loadtxt(asked.data["trials"][0]["file"], skiprows=1)
    assert 1.9 < heater(first).max() <= 2.1

    before = Path("out/learnt.json").read_bytes()
    for out in "out", "new":
        assert "choose another --out" in fit("old", out=out).err
    assert Path("out/learnt.json").read_bytes() == before


def test_logs_that_nothing_explains_give_the_least_bounded(fit, cli):
    gusts = 0.05 * np.random.default_rng(0).choice([-1, 1], 14)
    write("log.csv", powers(14), heater(powers(14), added=gusts.__getitem__))
    done = fit()
    assert (done.status, done.data["refuted"], done.data["parameters"]) == (1, True, {})
    assert "Evidence, not proof" in done.data["message"]
    assert 0.045 < done.data["bounded"]["heat"] <= 0.05
    assert "teaches nothing" in cli("ask heater.py --out new --learnt-from out").err
    least = 1.01 * done.data["bounded"]["heat"]
    assert fit(changes=f"mismatch=Mismatch(bounded={{'heat': {least}}})", out="again").status == 0


def test_a_late_fault_that_the_proof_misses_is_found_by_the_fit(fit, monkeypatch):
    monkeypatch.setattr(old_logs.Replay, "narrowed", lambda _, cells: (cells, 0))
    write("log.csv", powers(320), heater(powers(320), added=lambda k: 0.05 * (k > 310) * (-1) ** k))
    done = fit()
    assert (done.status, done.data["explained"], done.data["refuted"]) == (1, False, False)
    assert 0.045 < done.data["bounded"]["heat"] <= 0.05


def test_a_log_is_proved_as_far_as_the_memory_allows(fit, monkeypatch):
    monkeypatch.setattr(old_logs, "MEMORY", 0)
    write("log.csv", powers(140), heater(powers(140)))
    assert_narrowed(done := fit())
    assert "rest on its first 128 steps" in done.data["logs"][0]["notes"][0]


def test_a_range_that_is_too_narrow_is_named_beside_the_least_bounded(fit):
    write("log.csv", powers(12), heater(powers(12), gain=2.3))
    cause = fit().data["causes"][0][0]
    assert (cause["entry"], cause["needed"]) == ("gain", pytest.approx(2.3, abs=0.01))


@pytest.mark.parametrize("plant", [PLANT, LINEAR], ids=["equations", "linear"])
def test_a_log_that_begins_elsewhere_is_taken_from_its_first_reading(fit, plant):
    write("log.csv", powers(12), heater(powers(12), start=3))
    assert_narrowed(done := fit(plant=plant))
    assert "taken to begin at its first readings" in done.data["logs"][0]["notes"][0]


def test_an_output_does_not_say_where_inner_states_begin(fit):
    write("log.csv", powers(2), heater(powers(2)))
    second_order = LINEAR.replace("[1, loss]", "[0.1, 1, loss]")
    assert "must begin at rest" in fit("log.csv --initial-state heat=1", plant=second_order).err


def test_a_start_that_no_sensor_reads_must_be_stated_and_is_blamed(fit):
    flow = heater(powers(8), start=0.3)
    moves = (TRUTH["gain"] * powers(8) * 0.5 - np.diff(flow)) / TRUTH["loss"]
    write("moving.csv", powers(8), np.cumsum([0, *moves]))
    write("away.csv", powers(8), np.cumsum([1, *moves]))
    assert "reset_tolerance of flow" in fit("moving.csv", CART, "a").data["message"]
    refused = fit("away.csv", CART, "b")
    assert "away.csv: heat reads 1.001 at first" in refused.err
    assert "--initial-state flow=VALUE" in refused.err
    assert_narrowed(fit("away.csv --initial-state flow=0.3", CART, "b"))


def test_inputs_within_the_steps_are_followed_with_a_delay_that_spans_them(fit):
    late = heater([0, *np.repeat(powers(12), 2)][:-1], dt=0.125)[::2]
    write("log.csv", powers(12), late, dt=0.25)
    done = fit("log.csv --hold rows", "delay={'power': (0.05, 0.3)}")
    assert_narrowed(done, TRUTH | {"power.delay": 0.125})


@pytest.mark.parametrize(("draught", "steps"), [("(k >= 8)", 14), ("[0, 0, 0, 0, 0, 0][k]", 6)])
def test_dynamics_that_take_the_step_are_used_as_far_as_they_go(fit, draught, steps):
    write("log.csv", powers(14), heater(powers(14), added=lambda k: k >= 8))
    dynamics = f"lambda x, u, k, gain, loss: [gain * u[0] - loss * x[0] + {draught}]"
    assert_narrowed(done := fit(changes=f"dynamics={dynamics}"))
    assert done.data["logs"][0]["steps"] == steps


def test_each_log_is_one_trial_of_a_parameter_that_varies(fit):
    for name, gain in ("a.csv", 2.0), ("b.csv", 2.04):
        write(name, powers(8), heater(powers(8), gain=gain))
    done = fit("a.csv b.csv", "mismatch=Mismatch(varies={'gain': 0.04})")
    for gain in 2.0, 2.04:
        assert_narrowed(done, {"gain": gain}, width=0.1)


def test_a_fit_that_was_edited_teaches_nothing(fit):
    write("log.csv", powers(4), heater(powers(4)))
    fit()
    plain = json.loads((file := Path("out/learnt.json")).read_text())
    plain["cells"][0]["centre"][0] += 0.01
    file.write_text(json.dumps(plain))
    assert "learnt.json is damaged" in fit("log.csv --learnt-from out", out="more").err


def test_a_fit_goes_on_from_another(fit):
    write("log.csv", powers(12), heater(powers(12)))
    write("idle.csv", [0], np.zeros(2))
    fit()
    assert_narrowed(fit("idle.csv --learnt-from out", out="more"))


def test_a_plant_with_no_parameters_is_checked_if_it_has_a_data_sheet(fit):
    write("log.csv", powers(8), heater(powers(8)))
    known = "parameters=None, dynamics=lambda x, u: [2.2 * u[0] - 0.4 * x[0]]"
    assert "nothing to fit" in fit(changes=known).err
    done = fit(changes=f"{known}, mismatch=Mismatch(bounded={{'heat': 1e-3}})")
    assert (done.status, done.data["parameters"]) == (0, {})


@pytest.mark.parametrize(
    ("flags", "fault"),
    [
        ("--begins-at 0 --begins-at 1", "once, or for each of 1 logs"),
        ("--initial-state speed=1", "any of heat, power"),
        ("--column heat=CH1", "no column 'CH1'"),
        ("absent.csv", "absent.csv: no such file"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(fit, flags, fault):
    write("log.csv", powers(2), heater(powers(2)))
    refused = fit(f"log.csv {flags}")
    assert (refused.status, fault in refused.err, Path("out").exists()) == (2, True, False)
