import csv
import os
import signal
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from distributed import LocalCluster

from expect import no_proof
from toys import TWO_STATE_OPTIMUM


def test_json_holds_the_results_fields_and_nothing_else_is_printed(cli):
    ran = cli("run TwoState-v0 --method safe-sqp --json")
    assert (ran.status, ran.err, ran.data["status"]) == (0, "", "converged")
    assert ran.data["fun"] == pytest.approx(TWO_STATE_OPTIMUM, abs=1e-5)
    assert (ran.data["certified"], ran.data["n_unsafe"]) == (True, 0)
    assert len(ran.data["history"]["fun"]) == ran.data["nfev"]


def test_the_saved_inputs_are_read_back_exactly(cli):
    first = cli("run cart.py --max-evals 3 --out a --json").data
    second = cli("run cart.py --start a/inputs.csv --max-evals 1 --out b --json").data
    assert second["inputs"] == first["inputs"] != [[0.0]] * 10


def test_a_run_is_resumed_and_never_overwritten(cli):
    short = cli("run cart.py --max-evals 15 --out a --json").data
    journal = Path("a/run.db").read_bytes()
    refused = cli("run cart.py --out a")
    assert (refused.status, Path("a/run.db").read_bytes()) == (2, journal)
    assert "--resume" in refused.err
    longer = cli("run cart.py --out a --resume --json").data
    assert longer["success"]
    assert longer["history"]["x"][: short["nfev"]] == short["history"]["x"]


def test_without_out_each_run_gets_a_new_folder(cli):
    assert "runs/cart:" in cli("run cart.py --max-evals 1").out
    assert "runs/cart-2:" in cli("run cart.py --max-evals 1").out
    assert "runs/cart-2:" in cli("run cart.py --max-evals 1 --resume").out


@pytest.mark.rendered
def test_show_gives_the_stored_result_and_exports_names_as_text(cli, edit):
    edit('"speed"', '"=1+$x^"')
    ran = cli("run cart.py --out a --json").data
    shown = cli("show a --out b --json").data
    assert shown == ran | {"slopes": shown["slopes"]}
    with Path("b/history.csv").open(encoding="utf-8-sig") as file:
        header, *rows = csv.reader(file)
    assert [float(row[1]) for row in rows] == ran["history"]["fun"]
    assert not any(name.startswith("=") for name in header)
    assert Path("b/figure.png").read_bytes().startswith(b"\x89PNG")


def test_show_reads_a_journal_of_format_1(cli):
    journal = Path(__file__).parents[1] / "driver" / "format-1.db"
    Path("old.db").write_bytes(journal.read_bytes())
    shown = cli("show old.db --json").data
    assert (shown["nfev"], shown["status"], shown["certified"]) == (8, "interrupted", True)


def test_noise_is_added_and_honoured(cli):
    ran = cli("run TwoState-v0 --method safe-sqp --noise 1e-4 --json")
    assert (ran.status, ran.data["status"], ran.data["certified"]) == (0, "noise_floor", True)
    assert 0 < abs(ran.data["history"]["fun"][0] - 6.816497) < 1e-4


def test_an_unsafe_sample_gives_status_1(cli):
    ran = cli("run TwoState-v0 --method szo-qq --lipschitz 0.01 --smoothness 0.01")
    assert ran.status == 1
    assert "Stopped at an unsafe sample" in ran.out


def test_workers_give_the_serial_result_for_a_plant_file(cli):
    assert cli("run cart.py --workers 2 --json").data == cli("run cart.py --json").data


def test_dask_gives_the_serial_result_though_a_worker_is_lost(cli, edit):
    serial = cli(line := "run pendulum.py --method safe-sqp --max-evals 20 --json").data
    log = Path("actions.log").resolve()
    log.unlink()
    edit('"actions.log"', repr(str(log)), "pendulum.py")
    edit(
        "        return self",
        "        __import__('time').sleep(0.01)\n        return self",
        "pendulum.py",
    )
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", **settings) as cluster:
        victim, progress = cluster.workers[0].pid, []

        def kill():
            while not log.exists() or len(log.read_text().split()) < 10:
                time.sleep(0.005)
            os.kill(victim, signal.SIGKILL)
            progress.append(len(log.read_text().split()))

        threading.Thread(target=kill, daemon=True).start()
        ran = cli(f"{line} --scheduler {cluster.scheduler_address}")
    assert progress[0] < 4 * serial["nfev"]
    assert ran.data == serial


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("run Nothing-v0", "choose from Crane-v0"),
        ("run missing.py", "there is no file missing.py"),
        ("run cart.py --method sqp", "choose from safe-ilc, safe-sqp"),
        ("run cart.py --option xi=1", "unknown option 'xi'"),
        ("run cart.py --option xi", "KEY=VALUE"),
        ("run cart.py --method szo-qq", "needs lipschitz and smoothness"),
        ("run TwoState-v0 --method szo-qq --noise 1e-3", "cannot honour noise"),
        ("run cart.py --start short.npy", "short.npy"),
        ("run cart.py --start strong.npy", "not strictly feasible"),
        ("run cart.py --resume", "no run to resume"),
        ("run cart.py --out cart.py", "must be a folder"),
        ("run cart.py --workers 0", "--workers must be"),
        ("show cart.py", "not a safectrl journal"),
        ("show nowhere", "there is no run at"),
        ("compare cart.py --methods BFGS", "choose from safe-ilc, safe-sqp"),
        ("new cart", "was not written"),
    ],
)
def test_bad_input_gives_one_line_and_status_2(cli, line, words):
    np.save("short.npy", np.zeros(3))
    np.save("strong.npy", np.full(10, 4.0))
    with no_proof("xi=1" in line):
        ran = cli(line)
    assert (ran.status, ran.out, ran.err.count("\n")) == (2, "", 1)
    assert words in ran.err


def test_workers_find_the_modules_beside_the_plants_file(cli, edit):
    edit("MASS = 2.0", "import my_masses\nMASS = 2.0")
    edit("u[0] / MASS", "u[0] / my_masses.CART")
    Path("rig").mkdir()
    Path("rig/my_masses.py").write_text("CART = 2.0")
    Path("cart.py").rename("rig/cart.py")
    assert cli("run rig/cart.py --workers 2 --json").data["success"]


def test_a_start_that_gives_nan_is_named_and_can_be_shown(cli, edit):
    edit("0.2 * np.cos(position)", "np.sqrt(position - 1)")
    ran = cli("run cart.py")
    assert ran.status == 1
    assert "(speed <= 0.8 at step 0) is NaN" in ran.out
    assert cli("show runs/cart").status == 0


def test_a_file_of_the_users_in_the_folder_is_kept(cli):
    Path("inputs.csv").write_text("mine")
    assert "inputs.csv would be overwritten" in cli("run cart.py --out .").err
    assert Path("inputs.csv").read_text() == "mine"


def test_a_stored_run_of_format_1_shows_and_resumes(cli):
    Path("old").mkdir()
    Path("old/run.db").write_bytes(Path(__file__).with_name("format-1.db").read_bytes())
    stored = cli("show old --json").data
    assert (stored["nfev"], stored["certified"], np.shape(stored["states"])) == (14, True, (7, 2))
    resumed = cli("run TwoState-v0 --out old --resume --json").data
    assert resumed["history"]["x"][:14] == stored["history"]["x"]
    assert (resumed["success"], resumed["certified"]) == (True, True)
