"""Matrices that share a few places that may not be 0, as the slopes of one function do."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from safectrl._core.arrays import Array

Index = NDArray[np.intp]
CHUNK = 2**18  # entries


class Sparse:
    """Matrices of one `shape`, with the `values` (..., places) at `rows` and `columns`. The rows
    are in order. Indexing picks matrices, and no entry outside the places enters any sum."""

    __slots__ = ("_starts", "columns", "rows", "shape", "values")

    def __init__(
        self,
        shape: tuple[int, int],
        rows: Index,
        columns: Index,
        values: Array,
        starts: Index | None = None,
    ) -> None:
        self.shape, self.rows, self.columns, self.values = shape, rows, columns, values
        if starts is None:
            starts = np.flatnonzero(rows != np.concatenate([[-1], rows[:-1]]))
        self._starts = starts

    @classmethod
    def of(cls, dense: Array) -> Self:
        rows, columns = np.nonzero(dense.any(axis=tuple(range(dense.ndim - 2))))
        return cls((dense.shape[-2], dense.shape[-1]), rows, columns, dense[..., rows, columns])

    @classmethod
    def below_axes(cls, *parts: "Sparse") -> Self:
        """The identity, and under it the rows of these (S, places)."""
        count, n = len(parts[0].values), parts[0].shape[1]
        parts = Sparse((n, n), np.arange(n), np.arange(n), np.ones((count, n))), *parts
        tops = np.cumsum([0, *(part.shape[0] for part in parts)])
        return cls(
            (int(tops[-1]), n),
            np.concatenate([part.rows + top for part, top in zip(parts, tops, strict=False)]),
            np.concatenate([part.columns for part in parts]),
            np.hstack([part.values for part in parts]),
        )

    def like(self, values: Array) -> "Sparse":
        return Sparse(self.shape, self.rows, self.columns, values, self._starts)

    def __getitem__(self, index: Any) -> "Sparse":
        return self.like(self.values[index])

    def __abs__(self) -> "Sparse":
        return self.like(np.abs(self.values))

    def block(self, rows: int, columns: int | None = None) -> "Sparse":
        """The first so many rows and columns."""
        shape = rows, self.shape[1] if columns is None else columns
        kept = (self.rows < rows) & (self.columns < shape[1])
        return Sparse(shape, self.rows[kept], self.columns[kept], self.values[..., kept])

    def past(self, columns: int) -> "Sparse":
        """Without the first so many columns."""
        kept, shape = self.columns >= columns, (self.shape[0], self.shape[1] - columns)
        return Sparse(shape, self.rows[kept], self.columns[kept] - columns, self.values[..., kept])

    def dense(self) -> Array:
        matrices = np.zeros(self.values.shape[:-1] + self.shape)
        matrices[..., self.rows, self.columns] = self.values
        return matrices

    def times(self, vectors: Array) -> Array:
        return self.by_row(self.values * vectors[..., self.columns])

    def by_row(self, values: Array) -> Array:
        """The sum (..., rows) in each row of these (..., places)."""
        sums = np.zeros((*values.shape[:-1], self.shape[0]))
        sums[..., self.rows[self._starts]] = np.add.reduceat(values, self._starts, axis=-1)
        return sums


def kinds(*parts: Array | Index) -> tuple[Index, Index]:
    """Of the rows of these arrays, side by side: the first of each kind, and each one's kind.
    A linear plant has few kinds of piece, and what is worked out for one serves all like it."""
    known: dict[bytes, int] = {}
    kind = [known.setdefault(row.tobytes(), len(known)) for row in np.column_stack(parts)]
    return np.unique(kind, return_index=True)[1], np.array(kind)


def chunks(count: int, each: int) -> Sequence[slice]:
    """Runs of `count` things of `each` entries, whose arrays stay within a processor's cache."""
    size = CHUNK // each + 1
    return [slice(first, first + size) for first in range(0, count, size)]
