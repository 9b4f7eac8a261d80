"""The journal file: one writer, any number of readers, and every write on disk at once."""

import logging
import os
import shutil
import sqlite3
import weakref
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from itertools import count
from pathlib import Path, PurePath
from tempfile import TemporaryDirectory
from urllib.parse import quote

from filelock import BaseFileLock, FileLock, Timeout

from safectrl._driver import journal_format as tables
from safectrl._driver.records import Contents as Contents
from safectrl._task.problem import Problem

RETRY, PATIENCE = 0.25, 10.0  # seconds: between tries at a locked file, and until that is reported
SYNCHRONOUS = "EXTRA"  # a write outlasts a power cut
LOG = logging.getLogger("safectrl")


class JournalError(OSError):
    """The journal could not be written."""


class Unreadable(ValueError):
    """The journal is sound, but busy or of a later release."""


def read(path: Path) -> Contents | None:
    """The contents of a journal, which is not changed; None if nothing has been written to it."""
    if (stamp := _stamp(path)) is None:
        return None
    with _parsing(path), closing(sqlite3.connect(":memory:")) as db:
        _copy(path, db)
        stored = _contents(db, path)
        return stored and replace(stored, stamp=stamp)


def check_free(path: Path) -> None:
    """Raise ValueError if a writer could not have this journal now."""
    _lock(path.resolve()).release()


class Journal:
    """The only writer of a journal. Its first write migrates a file of an earlier format."""

    def __init__(self, path: str | os.PathLike[str], problem: Problem) -> None:
        self.path, self._problem = Path(path).resolve(), problem
        _stamp(self.path)
        self.close = weakref.finalize(self, _lock(self.path).release)

    @property
    def is_open(self) -> bool:
        return self.close.alive

    def read(self, seen: Contents | None = None) -> Contents | None:
        """What was `seen` before the lock was taken serves, if nobody has written since."""
        return seen if seen and seen.stamp == _stamp(self.path) else read(self.path)

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """All that is put within it is on disk when it ends, or none. Raises JournalError."""
        if not self.is_open:
            raise JournalError(f"The journal {self.path} is closed.")
        try:
            with closing(sqlite3.connect(self.path, timeout=RETRY)) as db, db:
                self._begin(db)
                tables.prepare(db, self._problem)
                yield db
        except sqlite3.Error as error:
            raise JournalError(f"The journal {self.path} could not be written: {error}.") from error

    def _begin(self, db: sqlite3.Connection) -> None:
        """Wait for as long as a reader holds the file, since a rollout is at stake."""
        for attempt in count(1):
            try:
                db.execute(f"PRAGMA synchronous = {SYNCHRONOUS}")
                db.execute("PRAGMA fullfsync = ON")  # on macOS, fsync leaves data in the drive
                db.execute("BEGIN EXCLUSIVE")
                return
            except sqlite3.OperationalError as error:
                if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                    raise
            if attempt * RETRY == PATIENCE:
                LOG.warning("Waiting for another program to let go of the journal %s.", self.path)


class MemoryJournal:
    """A journal that travels with its owner. Its `image` is the bytes that the file would have."""

    path, is_open = Path("in memory"), True

    def __init__(self, problem: Problem, image: bytes = b"") -> None:
        self._problem, self._db = problem, sqlite3.connect(":memory:", check_same_thread=False)
        if image:
            self._db.deserialize(image)

    @property
    def image(self) -> bytes:
        return self._db.serialize() if tables.version(self._db) else b""

    def read(self, seen: Contents | None = None) -> Contents | None:
        with _parsing(self.path), self._db as db:
            db.execute("BEGIN")
            return _contents(db, self.path)

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        with self._db as db:
            db.execute("BEGIN")
            tables.prepare(db, self._problem)
            yield db

    def close(self) -> None:
        """No other writer waits for it."""

    def __reduce__(self) -> tuple[object, ...]:
        return MemoryJournal, (self._problem, self.image)

    def __del__(self) -> None:
        self._db.close()


def _contents(db: sqlite3.Connection, path: Path) -> Contents | None:
    if (version := tables.version(db)) > tables.FORMAT:
        raise Unreadable(
            f"{path} is a journal of format {version}, and this release reads up to "
            f"format {tables.FORMAT}. Upgrade safectrl."
        )
    tables.migrate(db)
    return tables.contents(db) if version else None


@contextmanager
def _parsing(path: Path) -> Iterator[None]:
    try:
        yield
    except Unreadable:
        raise
    except (sqlite3.Error, ValueError, KeyError, TypeError, IndexError) as error:
        raise ValueError(f"the journal {path} is damaged and cannot be read: {error}") from None


def _copy(path: Path, memory: sqlite3.Connection, mode: str = "ro") -> None:
    """Take one consistent view of a journal, so that no writer waits while it is parsed."""
    address = _address(path.resolve(), mode)
    try:
        with closing(sqlite3.connect(address, timeout=PATIENCE, uri=True)) as db:
            db.execute("BEGIN")
            tables.version(db)
            db.backup(memory)
    except sqlite3.OperationalError as error:
        if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
            raise Unreadable(f"the journal {path} is busy: another program has it locked") from None
        if error.sqlite_errorcode != sqlite3.SQLITE_READONLY_ROLLBACK:
            raise
        # A writer was killed in mid-write. Undoing that is for the next writer; here, on a copy.
        with TemporaryDirectory() as folder:
            for suffix in ("-journal", ""):
                with suppress(FileNotFoundError):
                    shutil.copyfile(f"{path.resolve()}{suffix}", Path(folder, f"copy{suffix}"))
            _copy(Path(folder, "copy"), memory, mode="rw")


def _address(path: PurePath, mode: str) -> str:
    """SQLite's URI. Even separators are escaped, or it would refuse a UNC path's host."""
    return f"file:{quote(os.fsencode(path), safe='')}?mode={mode}"


def _stamp(path: Path) -> tuple[bytes, int] | None:
    """The header, in which SQLite counts each write, and the time of the last; None for no file.

    A foreign file is refused here, since opening it with SQLite may already change it.
    """
    try:
        with path.open("rb") as file:
            header, written = file.read(72), os.fstat(file.fileno()).st_mtime_ns
    except FileNotFoundError:
        return None
    except OSError as error:
        raise ValueError(f"the journal {path} cannot be opened: {error.strerror}") from None
    if header and header[68:] != tables.SIGNATURE:
        raise ValueError(f"{path} is not a safectrl journal")
    return header, written


def _lock(path: Path) -> BaseFileLock:
    """Lock a file beside the journal. The system frees the lock if this process dies.

    Never delete that file: a writer that waits on it and one that makes it anew would both get in.
    """
    lock = FileLock(f"{path}.lock", thread_local=False)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=RETRY)
    except Timeout:
        raise ValueError(
            f"the journal {path} is in use by another writer. Close that Optimizer or stop that "
            "process first."
        ) from None
    except OSError as error:
        raise ValueError(f"the journal {path} cannot be written: {error}") from None
    return lock
