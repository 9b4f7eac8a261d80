"""Rows of numbers that move from memory to a temporary file when they grow large."""

import tempfile
import weakref
from collections.abc import Iterable
from typing import IO

import numpy as np

from safectrl._core.arrays import Array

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
        file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, file.close)
        file.write(old.data)
        self._file, self._rows = file, np.empty((0, self._width))
