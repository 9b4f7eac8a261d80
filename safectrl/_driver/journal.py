"""The journal file: SQLite, with numbers as little-endian float64 and the rest as JSON."""

import json
import logging
import os
import sqlite3
import weakref
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import asdict, dataclass
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from safectrl._core.arrays import Array
from safectrl._core.problem import Assumptions, Problem
from safectrl._core.reading import Reading
from safectrl._driver.audit import Verdict
from safectrl._driver.scheduler import Phase

FORMAT = 1  # kept in SQLite's user_version
SIGNATURE = b"SAFE"  # kept in SQLite's application_id, at byte 68 of the file
RETRY, PATIENCE = 0.25, 10.0  # seconds: between tries at a locked file, and until that is reported
LOG = logging.getLogger("safectrl")
TABLES = (
    "CREATE TABLE notes (name TEXT PRIMARY KEY, json TEXT NOT NULL)",
    """CREATE TABLE legs (
        first INTEGER PRIMARY KEY, nit INTEGER NOT NULL, caution REAL NOT NULL,
        repeats INTEGER NOT NULL, method TEXT NOT NULL, assumptions TEXT NOT NULL)""",
    """CREATE TABLE rollouts (
        slot INTEGER PRIMARY KEY, asked BLOB NOT NULL, proved INTEGER NOT NULL,
        refutes TEXT NOT NULL DEFAULT '{}', applied BLOB, measured BLOB, single INTEGER,
        trace BLOB, trace_rows INTEGER)""",
)


class JournalError(OSError):
    """The journal could not be written."""


@dataclass(frozen=True)
class Entry:
    """A point that was asked for and, once it is told, its rollout."""

    asked: Array
    verdict: Verdict
    told: tuple[Array, Reading] | None


@dataclass(frozen=True)
class Contents:
    """All that a journal holds. `summary` is how the run ended, if it has."""

    problem: Problem
    phases: list[tuple[Phase, str, Assumptions]]
    entries: list[Entry]
    summary: dict[str, Any] | None


def read(path: Path) -> Contents | None:
    """The contents of a journal; None if nothing has been written to it."""
    _check_signature(path)
    if not path.exists():
        return None
    try:
        with closing(sqlite3.connect(":memory:")) as db:
            _copy(path, db)
            version = db.execute("PRAGMA user_version").fetchone()[0]
            if version > FORMAT:
                raise NewerFormat(
                    f"{path} is a journal of format {version}, and this release reads up to "
                    f"format {FORMAT}. Upgrade safectrl."
                )
            return _contents(db) if version else None
    except (NewerFormat, Busy):
        raise
    except (sqlite3.Error, ValueError, KeyError, TypeError, IndexError) as error:
        raise ValueError(f"the journal {path} is damaged and cannot be read: {error}") from None


def check_free(path: Path) -> None:
    """Raise ValueError if a writer could not have this journal now."""
    _unlock(*_lock(path.resolve()))


class NewerFormat(ValueError):
    """The journal was written by a later release."""


class Busy(ValueError):
    """Another program keeps the journal locked."""


class Journal:
    """The only writer of a journal. Each write is on disk when its call returns."""

    def __init__(self, path: str | os.PathLike[str], problem: Problem) -> None:
        self.path, self._problem = Path(path).resolve(), problem
        _check_signature(self.path)
        self.close = weakref.finalize(self, _unlock, *_lock(self.path))

    def write_asked(
        self,
        phase: Phase,
        method: str,
        assumptions: Assumptions,
        points: Iterable[tuple[int, Array, bool]],
    ) -> None:
        """Record (slot, point, proved) for points that are about to be handed out."""
        with self._transaction() as db:
            # A resumed run may have another resolution.
            grid = json.dumps({"step": self._problem.step.tolist(), "single": self._problem.single})
            db.execute("INSERT OR REPLACE INTO notes VALUES ('grid', ?)", [grid])
            stated = json.dumps(assumptions.as_plain())
            db.execute(
                "INSERT OR IGNORE INTO legs VALUES "
                "(:first, :nit, :caution, :repeats, :method, :assumptions)",
                asdict(phase) | {"method": method, "assumptions": stated},
            )
            db.executemany(
                "INSERT INTO rollouts (slot, asked, proved) VALUES (?, ?, ?)",
                [(slot, _blob(point), proved) for slot, point, proved in points],
            )
            db.execute("DELETE FROM notes WHERE name = 'summary'")

    def write_told(self, slot: int, applied: Array, reading: Reading, proved: bool) -> None:
        measured, trace = np.append(reading.cost, reading.constraints), reading.trace
        extra = (None, None) if trace is None else (_blob(trace), len(trace))
        with self._transaction() as db:
            db.execute(
                "UPDATE rollouts SET applied = ?, measured = ?, single = ?, trace = ?, "
                "trace_rows = ?, proved = ? WHERE slot = ?",
                (_blob(applied), _blob(measured), reading.single, *extra, proved, slot),
            )
            if reading.tripped or reading.terminated:
                ended = json.dumps({"tripped": reading.tripped, "terminated": reading.terminated})
                db.execute("INSERT INTO notes VALUES (?, ?)", [f"ended {slot}", ended])
            db.execute("DELETE FROM notes WHERE name = 'summary'")

    def write_verdict(self, slot: int, verdict: Verdict) -> None:
        with self._transaction() as db:
            db.execute(
                "UPDATE rollouts SET proved = ?, refutes = ? WHERE slot = ?",
                (verdict.proved, json.dumps(verdict.refutes), slot),
            )

    def write_summary(self, summary: dict[str, Any]) -> None:
        with self._transaction() as db:
            db.execute("INSERT OR REPLACE INTO notes VALUES ('summary', ?)", [json.dumps(summary)])

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        if not self.close.alive:
            raise JournalError(f"The journal {self.path} is closed.")
        try:
            with closing(sqlite3.connect(self.path, timeout=RETRY)) as db, db:
                self._begin(db)
                if not db.execute("PRAGMA user_version").fetchone()[0]:
                    _create(db, self._problem)
                yield db
        except sqlite3.Error as error:
            raise JournalError(f"The journal {self.path} could not be written: {error}.") from error

    def _begin(self, db: sqlite3.Connection) -> None:
        """Wait for as long as a reader holds the file, since a rollout is at stake."""
        for attempt in count(1):
            try:
                db.execute("PRAGMA synchronous = EXTRA")
                db.execute("PRAGMA fullfsync = ON")  # on macOS, fsync leaves data in the drive
                db.execute("BEGIN EXCLUSIVE")
                return
            except sqlite3.OperationalError as error:
                if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                    raise
            if attempt * RETRY == PATIENCE:
                LOG.warning("Waiting for another program to let go of the journal %s.", self.path)


def _copy(path: Path, memory: sqlite3.Connection) -> None:
    """Take one consistent view of a journal, so that no writer waits while it is parsed."""
    try:
        with closing(sqlite3.connect(path, timeout=PATIENCE)) as db:
            db.execute("BEGIN")
            db.execute("PRAGMA user_version")
            db.backup(memory)
    except sqlite3.OperationalError as error:
        if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
            raise
        raise Busy(f"the journal {path} is busy: another program has it locked") from None


def _create(db: sqlite3.Connection, problem: Problem) -> None:
    db.execute(f"PRAGMA application_id = {int.from_bytes(SIGNATURE)}")
    db.execute(f"PRAGMA user_version = {FORMAT}")
    for table in TABLES:
        db.execute(table)
    plain = json.dumps(asdict(problem), default=np.ndarray.tolist)
    db.execute("INSERT INTO notes VALUES ('problem', ?)", [plain])


def _contents(db: sqlite3.Connection) -> Contents:
    notes = {name: json.loads(text) for name, text in db.execute("SELECT name, json FROM notes")}
    notes["problem"] |= notes.get("grid", {})
    arrays = {name: np.array(notes["problem"][name]) for name in ("x0", "lower", "upper", "step")}
    phases = [
        (Phase(*phase), method, Assumptions.parse(**json.loads(stated)))
        for *phase, method, stated in db.execute("SELECT * FROM legs ORDER BY first")
    ]
    entries: list[Entry] = []
    for slot, *row in db.execute("SELECT * FROM rollouts ORDER BY slot"):
        entries.append(_entry(arrays["x0"].size, notes.get(f"ended {slot}", {}), *row))
        if slot != len(entries) - 1:
            raise ValueError(f"rollout {len(entries) - 1} is missing")
    if not phases:
        raise ValueError("it holds no settings")
    return Contents(Problem(**notes["problem"] | arrays), phases, entries, notes.get("summary"))


def _entry(d: int, ended: Any, asked: bytes, proved: int, refutes: str, *told: Any) -> Entry:
    applied, measured, single, trace, trace_rows = told
    point, verdict = _array(asked).reshape(d), Verdict(bool(proved), json.loads(refutes))
    if measured is None:
        return Entry(point, verdict, None)
    values = _array(measured)
    table = None if trace is None else _array(trace).reshape(trace_rows, -1)
    reading = Reading(float(values[0]), values[1:], bool(single), table, **ended)
    return Entry(point, verdict, (_array(applied).reshape(d), reading))


def _blob(array: Array) -> bytes:
    return array.astype("<f8").tobytes()


def _array(blob: bytes) -> Array:
    return np.frombuffer(blob, "<f8").astype(np.float64)


def _check_signature(path: Path) -> None:
    """Refuse a foreign file before SQLite opens it, since opening may already change it."""
    try:
        with path.open("rb") as file:
            header = file.read(72)
    except FileNotFoundError:
        return
    except OSError as error:
        raise ValueError(f"the journal {path} cannot be opened: {error.strerror}") from None
    if header and header[68:] != SIGNATURE:
        raise ValueError(f"{path} is not a safectrl journal")


def _lock(path: Path) -> tuple[sqlite3.Connection, Path]:
    """Lock a file beside the journal. The system frees the lock if this process dies."""
    lock_path = path.with_name(path.name + ".lock")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock = sqlite3.connect(lock_path, timeout=0.2, check_same_thread=False)
    except (OSError, sqlite3.Error) as error:
        raise ValueError(f"the journal {path} cannot be written: {error}") from None
    try:
        lock.execute("PRAGMA journal_mode = OFF")
        lock.execute("BEGIN EXCLUSIVE")
    except sqlite3.Error as error:
        lock.close()
        if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
            raise ValueError(f"the journal {path} cannot be written: {error}") from None
        raise ValueError(
            f"the journal {path} is in use by another writer. Close that Optimizer or stop that "
            "process first."
        ) from None
    return lock, lock_path


def _unlock(lock: sqlite3.Connection, lock_path: Path) -> None:
    with suppress(OSError):  # Windows keeps an open file; an unlocked one does no harm
        lock_path.unlink()
    lock.close()
