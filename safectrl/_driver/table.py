"""Stores that move from memory to a temporary file when they grow large."""

import pickle
import tempfile
import weakref
from collections.abc import Iterable, Sequence
from typing import IO, Any

import numpy as np

from safectrl._core.arrays import Array
from safectrl._core.trajectory import Trajectory

MEMORY_LIMIT = 256 * 2**20  # bytes


class Table:
    """Rows of `width` numbers. They may be written in any order, each once."""

    def __init__(self, width: int) -> None:
        self._width = width
        self._rows = np.empty((0, width))
        self._file: IO[bytes] | None = None

    def __setitem__(self, index: int, row: Array) -> None:
        if self._file is None and index >= len(self._rows):
            self._grow(2 * index + 16)
        if self._file is None:
            self._rows[index] = row
        else:
            self._file.seek(index * row.nbytes)
            self._file.write(row.tobytes())

    def __getitem__(self, index: int) -> Array:
        if self._file is None:
            return np.asarray(self._rows[index])
        size = self._width * self._rows.itemsize
        self._file.seek(index * size)
        return np.frombuffer(self._file.read(size))

    def head(self, count: int) -> Array:
        """A read-only view of the first rows, which takes no memory of its own."""
        if self._file is not None and count:
            self._file.flush()
            return np.asarray(np.memmap(self._file, np.float64, "r", shape=(count, self._width)))
        view = self._rows[:count]
        view.flags.writeable = False
        return view

    def select(self, indices: Iterable[int]) -> "Table":
        """A new table of these rows."""
        table = Table(self._width)
        for position, index in enumerate(indices):
            table[position] = self[index]
        return table

    def _grow(self, count: int) -> None:
        old = self._rows
        if count * self._width * old.itemsize <= MEMORY_LIMIT:
            self._rows = np.empty((count, self._width))
            self._rows[: len(old)] = old
            return
        file = _scratch_file(self)
        file.write(old.data)
        self._file, self._rows = file, np.empty((0, self._width))


class Shelf:
    """Trajectories by the id of their rollout."""

    def __init__(self) -> None:
        self._kept: dict[int, Trajectory] = {}
        self._offsets: dict[int, int] = {}
        self._file: IO[bytes] | None = None
        self._bytes = 0

    def __setitem__(self, id: int, trajectory: Trajectory | None) -> None:
        if trajectory is None:
            return
        self._bytes += sum(part.nbytes for part in vars(trajectory).values() if part is not None)
        if self._bytes <= MEMORY_LIMIT:
            self._kept[id] = trajectory
            return
        self._file = self._file or _scratch_file(self)
        self._offsets[id] = self._file.seek(0, 2)
        pickle.dump(trajectory, self._file)

    def __getitem__(self, id: int) -> Trajectory | None:
        if self._file is None or id not in self._offsets:
            return self._kept.get(id)
        self._file.seek(self._offsets[id])
        return pickle.load(self._file)  # type: ignore[no-any-return]

    def view(self, ids: Sequence[int]) -> Sequence[Trajectory | None]:
        """These trajectories, each fetched when it is wanted."""
        return _View(self, ids)


class _View(Sequence[Any]):
    def __init__(self, shelf: Shelf, ids: Sequence[int]) -> None:
        self._shelf, self._ids = shelf, ids

    def __len__(self) -> int:
        return len(self._ids)

    def __getitem__(self, index: Any) -> Any:
        ids = self._ids[index]
        return _View(self._shelf, ids) if isinstance(index, slice) else self._shelf[ids]

    def __reduce__(self) -> tuple[Any, ...]:
        return tuple, (tuple(self),)


def _scratch_file(owner: object) -> IO[bytes]:
    file = tempfile.TemporaryFile()  # noqa: SIM115
    weakref.finalize(owner, file.close)
    return file
