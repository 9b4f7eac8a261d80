"""A violation that a log shows is recorded, whatever else is amiss with the log."""

import io
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from logged_servo import DECLARATION, Servo, write_log
from safectrl._cli import main
from safectrl._cli.shell import quote

ASK = "ask servo.py --out bench"
HEADER = "time,position,speed"


def second_trial(cli):
    Path("servo.py").write_text(DECLARATION)
    cli(f"{ASK} --state-noise 0.001")
    write_log("first.csv", Servo().run_file("bench/trials/trial-0.csv"))
    cli("tell bench 0 first.csv")
    assert "proved safe from the stated bounds, at the steps only" in cli(ASK).out


@pytest.fixture
def rows(cli, prepared):
    """What trial 1 measures, once trial 0 is told."""
    prepared(second_trial, cli)
    return Servo().run_file("bench/trials/trial-1.csv")


def csv(rows, header=HEADER):
    return "".join(f"{','.join(map(str, row))}\n" for row in [[header], *rows]).encode()


def mat(rows):
    t, position, speed = np.transpose(rows)
    savemat(stream := io.BytesIO(), {"speed": speed, "t": t, "position": position})
    return stream.getvalue()


DAMAGE = {
    "nan": lambda r: csv([*r[:2], [r[2][0], "nan", ""], *r[3:]]),
    "nan beside it": lambda r: csv([*r[:5], ["?", "nan", r[5][2]], *r[6:]]),
    "cut in a row": lambda r: csv(r[:9]) + b"0.45,0.0",
    "power cut": lambda r: csv(r[:9]) + bytes(4096),
    "line noise": lambda r: csv(r[:3]) + b'"\x01\x02\xff' * 51 + b"\n" + csv(r[3:], ""),
    "no start": lambda r: csv([row[1:] for row in r[5:] + r[1:5]], "position,speed"),
    "gap": lambda r: csv(r[:2] + r[4:]),
    "too long": lambda r: csv([row[1:] for row in r + r[-2:]], "position,speed"),
    "out of order": lambda r: csv(r[:8] + r[:7:-1]),
    "column missing": lambda r: csv([row[::2] for row in r], "time,speed"),
    "column twice": lambda r: csv([[t, x, 0, v] for t, x, v in r], f"{HEADER},speed"),
    "other unit": lambda r: csv(r, "time,position [kg],speed"),
    "mat cut": lambda r: mat(r)[:-9],
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_log_is_refused_unless_it_shows_a_violation(cli, rows, damage):
    rows[5][2] = 0.5005  # which the noise explains
    Path("log").write_bytes(DAMAGE[damage](rows))
    assert cli("tell bench 1 log").status == 2
    rows[5][2] = -0.9
    Path("log").write_bytes(DAMAGE[damage](rows))
    told = cli("tell bench 1 log --json")
    assert (told.status, told.data["safe"], told.data["guarantee"]) == (1, False, "none")
    assert "speed passed -0.5 by 0.4" in told.data["message"]
    assert cli(f"{ASK} --json").data["done"]
    assert cli("show bench --json").data["n_unsafe"] == 1


def test_damage_is_not_taken_for_a_violation(cli, rows):
    exponents = [[f"{value:.3e}" for value in row] for row in rows]
    for content in [
        csv([[t, x, 1000 * v] for t, x, v in rows], f"{HEADER} [mm]"),
        csv([*rows[:5], [0.25, 0, 7, 0.1], *rows[6:]]),
        csv([[x, t + 1, v] for t, x, v in rows[:5]] + [[0.1, 9]] + [[0, 9, 0]], "position,a,speed"),
        csv([*exponents[:3], ["nan"] * 3, *exponents[4:]])[:-5],
    ]:
        Path("log").write_bytes(content)
        assert cli("tell bench 1 log").status == 2
    assert cli("show bench --json").data["certified"]


def test_a_violation_counts_before_the_states_are_found_stale(cli, rows):
    fast = Servo().run_file("bench/trials/trial-0.csv")
    write_log("log.csv", [*fast[:3], [0.125, 0, 0.9], *fast[3:]])
    assert cli("tell bench 1 log.csv --json").data["status"] == "violation"


def resume():
    program = f"{quote(sys.executable)} -S -c 'exit(3)' {{inputs}} {{states}}"
    line = "run servo.py --out bench --resume --state-noise 0.001 --command"
    return main([*line.split(), program])


@pytest.mark.parametrize("name", ["log-1.csv", "log-1.1.csv"])
@pytest.mark.parametrize("by_ask", [False, True])
def test_a_log_that_a_crash_left_is_read_before_any_trial(cli, rows, name, by_ask, capsys):
    rows[5][2] = 0.9
    Path("bench/trials", name).write_bytes(content := DAMAGE["cut in a row"](rows))
    assert (cli(ASK).status if by_ask else resume()) == 1
    capsys.readouterr()
    shown = cli("show bench --json").data
    assert (shown["status"], shown["n_unsafe"], shown["certified"]) == ("violation", 1, False)
    assert Path("bench/trials", name).read_bytes() == content


def test_no_resume_loses_a_log(cli, rows):
    for length in 4, 6:
        write_log(f"{length}.csv", rows[:length])
        shutil.copy(f"{length}.csv", "bench/trials/log-1.csv")
        resume()
    kept = [path.read_bytes() for path in sorted(Path("bench/trials").glob("log-*"))]
    assert kept == [Path("4.csv").read_bytes(), Path("6.csv").read_bytes()]
