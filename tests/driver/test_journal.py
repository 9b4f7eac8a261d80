import shutil
import signal
import sqlite3
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from pathlib import Path, PureWindowsPath

import numpy as np
import pytest

from safectrl import Optimizer, Status, minimize, optimize
from safectrl._driver.journal import Journal, _address, read
from safectrl._driver.resume import review
from testbed.crash import killed_and_resumed
from toys import DISC, DISC_OPTIMUM, after, cart, disc, finish, raises
from watch import Watched

FORMAT_1 = Path(__file__).with_name("format-1.db")  # 8 rollouts of `disc`, and one more asked for
FORMAT_2 = FORMAT_1.with_name("format-2.db")  # likewise
FORMAT_3 = FORMAT_1.with_name("format-3.db")  # likewise


@pytest.fixture
def journal(tmp_path):
    return tmp_path / "run.db"


def interrupted(journal, calls, **change):
    return minimize(after(calls, raises(KeyboardInterrupt)), journal=journal, **DISC | change)


def resumed(journal, earlier, **change):
    """Resume, and check that no rollout is lost or repeated."""
    watched = Watched(disc)
    result = minimize(watched, journal=journal, **DISC | change)
    assert np.array_equal(result.history.x[: earlier.nfev], earlier.history.x)
    assert result.nfev == earlier.nfev + watched.calls
    assert not {tuple(x) for x in watched.points} & {tuple(x) for x in earlier.history.x}
    assert watched.calls == 0 or watched.unsafe == 0
    return result


@contextmanager
def untouched(path):
    before = path.read_bytes()
    yield
    assert path.read_bytes() == before


@pytest.mark.parametrize("calls", [0, 1, 2, 5, 9])
def test_a_resumed_run_is_the_run_that_was_never_stopped(journal, calls):
    result = resumed(journal, interrupted(journal, calls))
    whole = minimize(disc, **DISC)
    assert np.array_equal(result.history.x, whole.history.x)
    assert (result.success, result.certified, result.nit) == (True, True, whole.nit)


def test_a_finished_run_takes_no_rollout(journal):
    first = minimize(disc, journal=journal, **DISC)
    again = resumed(journal, first)
    assert (again.nfev, again.success, again.certified) == (first.nfev, True, True)


def test_a_larger_budget_goes_on(journal):
    assert resumed(journal, minimize(disc, journal=journal, max_evals=6, **DISC)).success


def test_a_smaller_budget_keeps_every_rollout(journal):
    earlier = interrupted(journal, 9)
    result = resumed(journal, earlier, max_evals=3)
    assert (result.nfev, result.status) == (9, Status.MAX_EVALS)


def test_another_method_goes_on_from_the_best_point(journal):
    result = resumed(journal, interrupted(journal, 8, method="szo-qq"))
    assert result.fun == pytest.approx(DISC_OPTIMUM, abs=1e-5)
    assert result.certified


def test_other_constants_void_the_earlier_proofs(journal):
    with pytest.warns(UserWarning, match="Do not run it"):
        result = resumed(journal, interrupted(journal, 8), smoothness=3)
    assert (result.success, result.certified) == (True, False)


def test_a_rollout_that_gave_nan_is_tried_again(journal):
    minimize(after(4, lambda x: (np.nan, [-1, -1])), journal=journal, **DISC)
    result = minimize(disc, journal=journal, **DISC)
    assert result.success
    assert np.isnan(result.history.fun).sum() == 1


def test_a_violation_stays_stopped_until_the_constants_change(journal):
    small = {"method": "szo-qq", "lipschitz": 0.01, "smoothness": 0.01}
    first = minimize(disc, journal=journal, **DISC | small)
    for change in (small, small | {"method": "safe-sqp"}):
        again = resumed(journal, first, **change)
        assert (again.status, again.nfev) == (Status.VIOLATION, first.nfev)
    mended = resumed(journal, first)
    assert (mended.success, mended.n_unsafe, mended.certified) == (True, 1, False)


def test_each_ask_and_each_tell_may_have_an_optimizer_of_its_own(journal):
    while True:
        with Optimizer(journal=journal, **DISC) as asking:
            if asking.done:
                break
            x = asking.ask()[-1]
        with Optimizer(journal=journal, **DISC) as telling:
            telling.tell(x, *disc(x))
    assert np.array_equal(asking.result().history.x, minimize(disc, **DISC).history.x)


def test_a_point_is_on_disk_before_its_rollout_and_its_values_before_the_next(journal):
    counts = []

    def oracle(x):
        with closing(sqlite3.connect(journal)) as db:
            query = "SELECT sum(asked = ?), count(measured) FROM rollouts"
            counts.append(db.execute(query, [x.tobytes()]).fetchone())
        return disc(x)

    result = minimize(oracle, journal=journal, **DISC)
    assert counts == [(1, told) for told in range(result.nfev)]


def test_every_write_waits_for_the_disk(journal, monkeypatch, synchronous):
    monkeypatch.setattr("safectrl._driver.journal.SYNCHRONOUS", synchronous)
    assert minimize(disc, journal=journal, max_evals=4, **DISC).certified
    with closing(Journal(journal, problem=None)) as writer, writer.transaction() as db:
        assert db.execute("PRAGMA synchronous").fetchone() == (3,)  # EXTRA


@pytest.mark.parametrize("lipschitz", [2.0, 0.9], ids=["true", "refuted"])
def test_no_kill_leaves_a_claim_that_a_resume_takes_back(journal, monkeypatch, lipschitz):
    """A copy of the journal after each write is all that a kill can leave."""
    settings, copies = DISC | {"lipschitz": lipschitz, "max_evals": 4}, []
    transaction = Journal.transaction

    @contextmanager
    def copied(self):
        with transaction(self) as db:
            yield db
        copies.append(shutil.copy(journal, journal.with_name(f"{len(copies)}.db")))

    with monkeypatch.context() as patch:
        patch.setattr(Journal, "transaction", copied)
        assert minimize(disc, journal=journal, **settings).certified == (lipschitz == 2)
    claims = []
    for copy in copies:
        claims.append(review(read(copy))[0].certified)
        with Optimizer(journal=copy, **settings) as resuming:
            certified = resuming.result().certified
        assert claims[-1] <= certified == review(read(copy))[0].certified
    assert any(claims)


@pytest.mark.parametrize("stored", [FORMAT_1, FORMAT_2, FORMAT_3], ids=lambda path: path.stem)
def test_every_format_opens_whole_and_resumes(journal, stored):
    shutil.copy(stored, journal)
    with Optimizer(journal=journal, **DISC) as optimizer:
        earlier = optimizer.result()
    assert (earlier.nfev, earlier.certified) == (8, True)
    assert earlier.history.fun.tolist() == [disc(x)[0] for x in earlier.history.x]
    assert resumed(journal, earlier).fun == pytest.approx(DISC_OPTIMUM, abs=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x0": [0.1, 0]}, "another problem: x0"),
        ({"x0": [0, 0, 0]}, "another problem: x0"),
        ({"bounds": [(-1, 1)] * 2}, "another problem: bounds"),
        ({"noise": 0}, "measured with noise = 1e-06"),
        ({"lipschitz": [1, 2, 3]}, "one entry per constraint"),
    ],
)
def test_the_journal_of_another_problem_is_refused(journal, change, message):
    interrupted(journal, 5, noise=1e-6)
    with untouched(journal), pytest.raises(ValueError, match=message):
        minimize(disc, journal=journal, **DISC | {"noise": 1e-6} | change)


def test_a_file_that_is_no_journal_is_refused(tmp_path):
    text, database = tmp_path / "notes.txt", tmp_path / "other.db"
    text.write_text("Do not lose this.")
    with closing(sqlite3.connect(database)) as db:
        db.execute("CREATE TABLE rollouts (x)")
    for path in (text, database):
        with untouched(path), pytest.raises(ValueError, match="not a safectrl journal"):
            minimize(disc, journal=path, **DISC)
    with pytest.raises(ValueError, match="cannot be opened"):
        minimize(disc, journal=tmp_path, **DISC)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        ("PRAGMA user_version = 4", "format 4.*Upgrade safectrl"),
        ("DELETE FROM rollouts WHERE id = 1", "damaged.*rollout 1 is missing"),
        ("UPDATE rollouts SET asked = x'00'", "damaged"),
        ("DROP TABLE phases", "damaged"),
    ],
)
def test_a_newer_or_damaged_journal_is_refused(journal, damage, message):
    interrupted(journal, 5)
    with closing(sqlite3.connect(journal)) as db, db:
        db.execute(damage)
    with untouched(journal), pytest.raises(ValueError, match=message):
        minimize(disc, journal=journal, **DISC)


def test_a_second_writer_is_refused_here_and_in_another_process(journal):
    with Optimizer(journal=journal, **DISC) as first:
        first.ask()
        for path in journal.parent.iterdir():  # as a backup does; it frees a POSIX record lock
            path.read_bytes()
        code = f"import safectrl; safectrl.Optimizer([0, 0], journal={str(journal)!r})"
        with untouched(journal):
            with pytest.raises(ValueError, match="another writer"):
                Optimizer(journal=journal, **DISC)
            other = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
        assert "another writer" in other.stderr
        assert finish(first).success


def test_writers_that_come_and_go_never_overlap(journal):
    inside, company = [], []

    def write(_):
        with suppress(ValueError), closing(Journal(journal, problem=None)):
            inside.append(True)
            time.sleep(0.01)
            company.append(len(inside))
            inside.pop()

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, range(40)))
    assert set(company) == {1}


@pytest.mark.parametrize("name", ["a#b", "a?mode=rw", "100%", "%41", "Ann's", "a b&c", "größe"])
def test_a_journal_may_have_any_name(tmp_path, name):
    journal = tmp_path / name / f"{name}.db"
    minimize(disc, journal=journal, max_evals=3, **DISC)
    assert len(read(journal).rollouts) == 3


@pytest.mark.skipif(sys.platform == "win32", reason="here such a path is the name of a file")
@pytest.mark.parametrize("name", [r"\\lab\share\run #1.db", r"C:\runs\a.db", r"\\?\C:\a.db"])
def test_sqlite_is_given_a_windows_path_as_it_is(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    sqlite3.connect(_address(PureWindowsPath(name), "rwc"), uri=True).close()
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_a_full_disk_stops_the_run_before_the_next_rollout(journal):
    resource = pytest.importorskip("resource")
    limits, watched = resource.getrlimit(resource.RLIMIT_FSIZE), Watched(disc)

    def oracle(x):
        if watched.calls == 4:
            resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
        return watched(x)

    assert signal.getsignal(signal.SIGXFSZ) is signal.SIG_IGN
    try:
        result = minimize(oracle, journal=journal, **DISC)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (result.status, result.nfev, watched.calls) == (Status.JOURNAL_ERROR, 5, 5)
    assert minimize(disc, journal=journal, **DISC).success


@pytest.mark.parametrize("seed", range(3))
def test_sigkill_loses_no_finished_rollout(tmp_path, seed):
    outcome = killed_and_resumed(tmp_path, np.random.default_rng(seed))
    assert outcome.killed
    assert (outcome.lost, outcome.repeated, outcome.unsafe, outcome.converged) == (0, 0, 0, True)


def test_nor_does_one_in_the_first_write_to_an_old_journal(tmp_path):
    outcome = killed_and_resumed(tmp_path, np.random.default_rng(0), migrating=True)
    assert outcome.killed
    assert (outcome.lost, outcome.repeated, outcome.unsafe, outcome.converged) == (0, 0, 0, True)


KILLED_WHILE_MIGRATING = """
import os, sqlite3, sys
from safectrl._driver import journal_format
db = sqlite3.connect(sys.argv[1])
db.execute("PRAGMA cache_size = 1")  # so that changed pages reach the file
db.execute("BEGIN EXCLUSIVE")
journal_format.migrate(db)
db.execute("CREATE TABLE filler AS SELECT zeroblob(1000000)")
os._exit(9)
"""


def test_a_migration_that_is_killed_loses_nothing_and_reading_changes_no_file(journal):
    shutil.copy(FORMAT_1.parents[1] / "cli" / "format-1.db", journal)
    with untouched(journal):
        before = read(journal).rollouts
    subprocess.run([sys.executable, "-c", KILLED_WHILE_MIGRATING, journal], check=False)
    with untouched(journal), untouched(journal.with_name("run.db-journal")):
        after = read(journal).rollouts
    assert [one.reading and one.reading.cost for one in after] == [
        one.reading and one.reading.cost for one in before
    ]
    result = optimize("TwoState-v0", journal=journal)
    assert (result.success, result.certified) == (True, True)
    migrated = read(journal).rollouts[13].reading.trajectory
    assert np.array_equal(migrated.states, before[13].reading.trajectory.states)
    assert np.array_equal(migrated.inputs.ravel(), before[13].applied)


def test_a_rollout_is_stored_as_an_event_with_its_trajectory(journal):
    began = time.time()
    result = optimize(cart(), "safe-sqp", journal=journal, max_evals=5)
    rollouts = read(journal).rollouts
    assert [rollout.id for rollout in rollouts] == list(range(5))
    for rollout, kept in zip(rollouts, result.history.trajectories, strict=True):
        assert began <= rollout.asked_at <= rollout.told_at
        assert np.array_equal(rollout.reading.trajectory.states, kept.states)
        assert rollout.reading.trajectory.costs.sum() == pytest.approx(rollout.reading.cost)
