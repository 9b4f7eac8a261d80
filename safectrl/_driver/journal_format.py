"""A journal's tables, and their migration. Numbers are little-endian float64, the state is
MessagePack, and the rest is JSON."""

import json
import sqlite3
from collections.abc import Iterable
from dataclasses import astuple, fields, replace
from typing import Any

import numpy as np

from safectrl._core import saved
from safectrl._core.arrays import Array
from safectrl._core.reading import Reading
from safectrl._core.result import Withdrawal
from safectrl._core.trajectory import Trajectory
from safectrl._driver.records import Checkpoint, Contents, Grounds, Phase, Rollout
from safectrl._proofs.protocol import Verdict
from safectrl._task.assumptions import Assumptions
from safectrl._task.problem import Problem

FORMAT = 3  # kept in SQLite's user_version
STATE = 1  # of a checkpoint. One of another version is not loaded, but rebuilt from the logs.
KEPT = (
    20  # tells, whose earlier checkpoints are kept. Further back, an undo rebuilds from the logs.
)
SIGNATURE = b"SAFE"  # kept in SQLite's application_id, at byte 68 of the file
# The tables of format 2, and what format 3 adds to them.
NOTES = "CREATE TABLE notes (name TEXT PRIMARY KEY, json TEXT NOT NULL)"
PHASES = """CREATE TABLE phases (
    first INTEGER PRIMARY KEY, nit INTEGER NOT NULL, caution REAL NOT NULL,
    repeats INTEGER NOT NULL, method TEXT NOT NULL, assumptions TEXT NOT NULL,
    grid TEXT NOT NULL DEFAULT '{}')"""
ROLLOUTS = """CREATE TABLE rollouts (
    id INTEGER PRIMARY KEY, asked BLOB NOT NULL, asked_at REAL, proved INTEGER NOT NULL,
    refutes TEXT NOT NULL DEFAULT '{}', applied BLOB, told_at REAL, measured BLOB, single INTEGER,
    terminated INTEGER, tripped TEXT, steps INTEGER, inputs BLOB, states BLOB, costs BLOB,
    constraint_steps BLOB, errors BLOB)"""
ADDED = (
    "ALTER TABLE phases ADD model TEXT NOT NULL DEFAULT ''",
    "ALTER TABLE rollouts ADD origin INTEGER",
    "ALTER TABLE rollouts ADD cut_short INTEGER",
    "ALTER TABLE rollouts ADD readings BLOB",
    "ALTER TABLE rollouts ADD timing BLOB",
    # Earlier formats say so in words alone, which are those of the releases that wrote them.
    """UPDATE rollouts SET cut_short = tripped LIKE 'the episode %'
    OR tripped LIKE 'step % was aborted: %' OR tripped LIKE 'the rollout was aborted %'""",
    """CREATE TABLE state (
    number INTEGER PRIMARY KEY, version INTEGER NOT NULL, checkpoint BLOB NOT NULL)""",
    """CREATE TABLE tells (
    number INTEGER PRIMARY KEY, id INTEGER NOT NULL, handed_out INTEGER NOT NULL,
    proved INTEGER NOT NULL, state INTEGER)""",
    # This comes last, so that it has every column of a rollout.
    """CREATE TABLE withdrawals AS SELECT 0.0 AS withdrawn_at, '' AS reason, 0 AS violation,
    '' AS later, '' AS files, * FROM rollouts WHERE 0""",
)


def version(db: sqlite3.Connection) -> int:
    """0 if nothing has been written."""
    return int(db.execute("PRAGMA user_version").fetchone()[0])


def prepare(db: sqlite3.Connection, problem: Problem) -> None:
    """Before a write: make the tables, or bring them up to date."""
    if version(db):
        migrate(db)
        return
    db.execute(f"PRAGMA application_id = {int.from_bytes(SIGNATURE)}")
    db.execute(f"PRAGMA user_version = {FORMAT}")
    for table in NOTES, PHASES, ROLLOUTS, *ADDED:
        db.execute(table)
    passing = ("vouched", "max_step", "scale", "slewed", "replay")
    kept = {f.name: getattr(problem, f.name) for f in fields(problem) if f.name not in passing}
    put_note(db, "problem", kept)


def migrate(db: sqlite3.Connection) -> None:
    """Bring an earlier format up to date. In the caller's transaction, that is all or nothing."""
    if not 0 < (was := version(db)) < FORMAT:
        return
    if was == 1:
        _from_format_1(db)
    for change in ADDED:
        db.execute(change)
    db.execute(f"PRAGMA user_version = {FORMAT}")


def _from_format_1(db: sqlite3.Connection) -> None:
    db.execute("ALTER TABLE rollouts RENAME TO old")
    db.execute(PHASES)
    db.execute(ROLLOUTS)
    db.execute("INSERT INTO phases SELECT *, '{}' FROM legs")
    kept = "asked, proved, refutes, applied, measured, single"
    db.execute(f"INSERT INTO rollouts (id, {kept}) SELECT slot, {kept} FROM old")
    about = _notes(db)["problem"]["about"]
    for id, trace, rows in db.execute(
        "SELECT slot, trace, trace_rows FROM old WHERE trace NOTNULL"
    ):
        # Each row was a state, and then the input applied to it.
        states, inputs = np.hsplit(
            _array(trace).reshape(rows, -1), [-len(about["layout"]["inputs"])]
        )
        _update(db, id, _trajectory_columns(Trajectory(inputs[:-1], states)))
    db.execute("DROP TABLE old")
    db.execute("DROP TABLE legs")
    put_note(db, "problem", _notes(db)["problem"] | {"more_constraints": bool(about)})


def put_note(db: sqlite3.Connection, name: str, value: Any) -> None:
    text = json.dumps(value, default=np.ndarray.tolist)
    db.execute("INSERT OR REPLACE INTO notes VALUES (?, ?)", [name, text])


def put_asked(
    db: sqlite3.Connection,
    phase: Phase,
    grounds: Grounds,
    problem: Problem,
    asked: Iterable[Rollout],
) -> None:
    stated = json.dumps(grounds.assumptions.as_plain())
    grid = json.dumps({"step": problem.step.tolist(), "single": problem.single})
    row = (*astuple(phase), grounds.method, stated, grid, grounds.model)
    db.execute("INSERT OR IGNORE INTO phases VALUES (?, ?, ?, ?, ?, ?, ?, ?)", row)
    db.executemany(
        "INSERT INTO rollouts (id, asked, asked_at, proved, origin) VALUES (?, ?, ?, ?, ?)",
        [(r.id, _blob(r.asked), r.asked_at, r.verdict.proved, r.origin) for r in asked],
    )
    db.execute("DELETE FROM notes WHERE name = 'summary'")


def put_told(db: sqlite3.Connection, id: int, applied: Array, reading: Reading, at: float) -> None:
    db.execute(  # what an undo goes back to
        """INSERT INTO tells SELECT NULL, id, (SELECT max(id) + 1 FROM rollouts), proved,
        (SELECT max(number) FROM state) FROM rollouts WHERE id = ?""",
        [id],
    )
    columns = {
        "applied": _blob(applied),
        "told_at": at,
        "measured": _blob(np.append(reading.cost, reading.constraints)),
        "single": reading.single,
        "terminated": reading.terminated,
        "tripped": reading.tripped,
        "cut_short": reading.cut_short,
    }
    _update(db, id, columns | _trajectory_columns(reading.trajectory))
    put_errors(db, id, reading)
    db.execute("DELETE FROM notes WHERE name = 'summary'")


def put_checkpoint(db: sqlite3.Connection, checkpoint: bytes) -> None:
    # The new row goes in first, so that it takes no number which an old tell still names.
    new = db.execute("INSERT INTO state VALUES (NULL, ?, ?)", [STATE, checkpoint]).lastrowid
    kept = "SELECT ifnull(state, 0) FROM tells ORDER BY number DESC LIMIT ?"
    db.execute(f"DELETE FROM state WHERE number < ? AND number NOT IN ({kept})", [new, KEPT])


def withdraw_last(db: sqlite3.Connection, at: float, reason: str) -> int | None:
    """Move the last log to the withdrawals, and put all else back as it was before that was told.

    Returns the rollout's id, or None if nothing is told.
    """
    if (last := _last_tell(db)) is None:
        return None
    id, handed_out, proved, state = last
    gone = {later for one in _withdrawals(db) for later in one.later}
    since = db.execute("SELECT id FROM rollouts WHERE id >= ? ORDER BY id", [handed_out])
    later = json.dumps([one for (one,) in since if one not in gone])
    copy = "INSERT INTO withdrawals SELECT ?, ?, 0, ?, '[]', * FROM rollouts WHERE id = ?"
    db.execute(copy, [at, reason, later, id])
    asked = "id, asked, asked_at, origin"
    untold = f"REPLACE INTO rollouts ({asked}, proved) SELECT {asked}, ? FROM rollouts WHERE id = ?"
    db.execute(untold, [proved, id])
    db.execute("DELETE FROM tells WHERE id = ?", [id])
    db.execute("DELETE FROM phases WHERE first >= ?", [handed_out])
    if not db.execute("SELECT 1 FROM state WHERE number = ?", [state]).fetchone():
        state = 0  # the knowledge will be worked out from the logs
        db.execute("UPDATE tells SET state = NULL")
    db.execute("DELETE FROM state WHERE number > ?", [state])
    db.execute("DELETE FROM notes WHERE name = 'summary'")
    return id


def complete_withdrawal(db: sqlite3.Connection, violation: bool, files: Iterable[str]) -> None:
    """Note what the last withdrawal turned out to take back."""
    last = "rowid = (SELECT max(rowid) FROM withdrawals)"
    values = [violation, json.dumps([*files])]
    db.execute(f"UPDATE withdrawals SET violation = ?, files = ? WHERE {last}", values)


def put_breach(db: sqlite3.Connection, id: int, what: str) -> None:
    """Note the limit that a withdrawn trial broke. Nothing takes this back."""
    put_note(db, "breaches", _notes(db).get("breaches", {}) | {str(id): what})


def _last_tell(db: sqlite3.Connection) -> tuple[int, int, bool, int | None] | None:
    """Its rollout and, as they were just before: the rollouts, its proof, and the state."""
    noted = "SELECT id, handed_out, proved, state FROM tells ORDER BY number DESC"
    if row := db.execute(noted).fetchone():
        return row[0], row[1], bool(row[2]), row[3]
    # Formats 1 and 2 noted no tells. What is not known to have been out by then counts as later.
    told = """SELECT id, told_at, proved FROM rollouts WHERE measured NOTNULL
    ORDER BY told_at DESC, id DESC"""
    if (row := db.execute(told).fetchone()) is None:
        return None
    before = "SELECT max(id) + 1 FROM rollouts WHERE measured NOTNULL OR asked_at < ?"
    return row[0], db.execute(before, [row[1]]).fetchone()[0], bool(row[2]), None


def _withdrawals(db: sqlite3.Connection) -> list[Withdrawal]:
    rows = (
        "SELECT id, withdrawn_at, reason, violation, later, files FROM withdrawals ORDER BY rowid"
    )
    return [
        Withdrawal(id, at, reason, bool(violation), (*json.loads(later),), (*json.loads(files),))
        for id, at, reason, violation, later, files in db.execute(rows)
    ]


def put_errors(db: sqlite3.Connection, id: int, reading: Reading) -> None:
    _update(db, id, {"errors": None if reading.errors is None else _blob(reading.errors)})
    if reading.goals is not None:
        put_note(db, f"goals {id}", reading.goals)


def put_verdict(db: sqlite3.Connection, id: int, verdict: Verdict, judged: bool) -> None:
    """Until a log is `judged` in full, its verdict is provisional, and a note says so."""
    _update(db, id, {"proved": verdict.proved, "refutes": json.dumps(verdict.refutes)})
    if judged:
        db.execute("DELETE FROM notes WHERE name = ?", [f"unjudged {id}"])
    else:
        put_note(db, f"unjudged {id}", True)


def contents(db: sqlite3.Connection) -> Contents:
    db.row_factory = sqlite3.Row
    notes, phases = _notes(db), []
    for row in db.execute("SELECT * FROM phases ORDER BY first"):
        stated = Assumptions.from_plain(json.loads(row["assumptions"]))
        phase = Phase(*(row[item.name] for item in fields(Phase)))
        phases.append((phase, Grounds(row["method"], stated, row["model"])))
        notes["problem"] |= json.loads(row["grid"])  # a resumed run may have another resolution
    if not phases:
        raise ValueError("it holds no settings")
    arrays = {name: np.array(notes["problem"][name]) for name in ("x0", "lower", "upper", "step")}
    rollouts: list[Rollout] = []
    for row in db.execute("SELECT * FROM rollouts ORDER BY id"):
        if row["id"] != len(rollouts):
            raise ValueError(f"rollout {len(rollouts)} is missing")
        rollouts.append(_rollout(row, arrays["x0"].size, notes.get(f"goals {row['id']}")))
    withdrawals = _withdrawals(db)
    for id in (id for one in withdrawals for id in one.later):
        rollouts[id] = replace(rollouts[id], verdict=Verdict(proved=False), withdrawn=True)
    latest = "SELECT checkpoint FROM state WHERE number = (SELECT max(number) FROM state)"
    state = db.execute(f"{latest} AND version = ?", [STATE]).fetchone()
    problem, checkpoint = notes["problem"] | arrays, state and saved.load(state[0], Checkpoint)
    parts = Problem(**problem), phases, rollouts, checkpoint, notes.get("summary")
    breaches = {int(id): what for id, what in notes.get("breaches", {}).items()}
    unjudged = [one.id for one in rollouts if one.told and f"unjudged {one.id}" in notes]
    return Contents(*parts, withdrawals=withdrawals, breaches=breaches, unjudged=unjudged)


def _rollout(row: sqlite3.Row, d: int, goals: Any) -> Rollout:
    verdict = Verdict(bool(row["proved"]), json.loads(row["refutes"]))
    asked = (row["id"], _array(row["asked"]).reshape(d), verdict, row["origin"], row["asked_at"])
    if row["measured"] is None:
        return Rollout(*asked)
    values = _array(row["measured"])
    ended = (row["tripped"] or "", bool(row["terminated"]))
    reading = Reading(float(values[0]), values[1:], bool(row["single"]), _trajectory(row), *ended)
    reading = replace(reading, cut_short=bool(row["cut_short"]), goals=goals and np.array(goals))
    if row["errors"] is not None:
        reading = replace(reading, errors=_array(row["errors"]).reshape(2, -1))
    return Rollout(*asked, _array(row["applied"]).reshape(d), row["told_at"], reading)


def _trajectory(row: sqlite3.Row) -> Trajectory | None:
    if (steps := row["steps"]) is None:
        return None
    costs, constraint_steps, readings, timing = (
        None if row[name] is None else _array(row[name])
        for name in ("costs", "constraint_steps", "readings", "timing")
    )
    inputs = _array(row["inputs"]).reshape(steps, -1 if steps else 0)
    states = _array(row["states"]).reshape(steps + 1, -1)
    readings = None if readings is None else readings.reshape(steps + 1, -1)
    return Trajectory(inputs, states, costs, constraint_steps, readings, timing)


def _trajectory_columns(trajectory: Trajectory | None) -> dict[str, Any]:
    if trajectory is None:
        return {}
    parts = {name: _blob(part) for name, part in vars(trajectory).items() if part is not None}
    return parts | {"steps": trajectory.steps}


def _notes(db: sqlite3.Connection) -> dict[str, Any]:
    return {name: json.loads(text) for name, text in db.execute("SELECT name, json FROM notes")}


def _update(db: sqlite3.Connection, id: int, columns: dict[str, Any]) -> None:
    assignments = ", ".join(f"{name} = ?" for name in columns)
    db.execute(f"UPDATE rollouts SET {assignments} WHERE id = ?", [*columns.values(), id])


def _blob(array: Array) -> bytes:
    return array.astype("<f8").tobytes()


def _array(blob: bytes) -> Array:
    return np.frombuffer(blob, "<f8").astype(np.float64)
