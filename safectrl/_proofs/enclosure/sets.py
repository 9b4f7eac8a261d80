"""Sets that hold the errors, and that a matrix turns without widening them.

A zonotope is all but exact, and has some 50 generators for each state. With many states, an
ellipsoid and a box do the work of those in three products.
"""

from collections.abc import Iterable

import numpy as np
from scipy.sparse import csr_array

from safectrl._core.arrays import Array
from safectrl._proofs.enclosure.forms import ROUNDING, UPWARDS
from safectrl._proofs.enclosure.sparse import Sparse

MOST_FOR_GENERATORS = 32  # entries of z
WINDOW = 32  # sets of z generators that are merged into one, once they are that old
FADED = 1e-9  # share of the whole set below which a merged generator is merged again
EPSILON = float(np.finfo(np.float64).eps)


class Zonotope:
    """The sums of its generators (count, z), each times anything from -1 to 1. For those that go
    `one_way`, from 0 to 1 is enough."""

    def __init__(self, box: Array) -> None:
        self.generators, self._merged, self._identity = np.diag(box), 0, np.eye(box.size)
        self.one_way: list[int] = []

    def extent(self, directions: Sparse) -> Array:
        """Along each row of `directions`."""
        return self._total(self.generators @ directions.dense().T)

    def reach(self, directions: Array) -> Array:
        """Along each row, but not counting how far it goes the opposite way."""
        along = self.generators @ directions.T
        along[self.one_way] = np.maximum(along[self.one_way], 0)
        return self._total(along)

    def move(
        self, transposed: Array, box: Array, *more: Array, one_way: Iterable[int] = ()
    ) -> None:
        """Turn the set, and add a box and `more` generators, of which those at these places go
        `one_way`. The caller allows for the rounding in them."""
        self.one_way += [len(self.generators) + place for place in one_way]
        self.generators = np.concatenate(
            [self.generators @ transposed, *more, self._identity * box]
        )
        if len(self.generators) - self._merged > 2 * WINDOW * len(transposed):
            self._merge()

    def _total(self, along: Array) -> Array:
        """No limit on a plant's size bounds the number of these terms."""
        return np.asarray((UPWARDS + len(along) * EPSILON) * np.add.reduce(np.abs(along, along)))

    def _merge(self) -> None:
        """Enclose the oldest window, and what has faded, in a box along its own axes. Those that
        are such boxes already are left alone, since boxing them again would compound the loss."""
        every, merged = self.generators, self._merged
        scale, end = np.abs(every).sum(axis=0) + 1e-300, merged + WINDOW * every.shape[1]
        old = np.ones(end, dtype=bool)
        old[:merged] = (np.abs(every[:merged]) < FADED * scale).all(axis=1)
        shape = every[:end][old] / scale
        axes = np.linalg.eigh(np.nan_to_num(shape.T @ shape))[1]
        along = shape @ axes
        boxed = UPWARDS * np.abs(along).sum(axis=0)[:, None] * axes.T
        missed = np.abs(shape - along @ axes.T).sum(axis=0) + ROUNDING * np.abs(along).sum()
        kept = every[:end][~old]
        self.generators = np.vstack([kept, boxed * scale, np.diag(missed * scale), every[end:]])
        self._merged, fewer = len(kept) + len(axes), len(every) - len(self.generators)
        self.one_way = [place - fewer for place in self.one_way if place >= end]


class Ellipsoid:
    """The e that lie in a box, and have (d·e)² <= d' Q d along every d.

    The box is exact where errors only add up, as those of heat do, and blows up where they
    oscillate. The ellipsoid never does, and is wider by up to the root of the number of states.
    Any `scale` (z,) is sound. It says in which units the states' errors are alike.
    """

    def __init__(self, box: Array, scale: Array) -> None:
        self._box, self._scale, self._square = box, scale, np.zeros((box.size, box.size))
        self._last = np.eye(box.size), box, 0 * box  # a turn, the box before it, and one added
        self._add(box, self._square[:0])

    def extent(self, directions: Sparse) -> Array:
        """Along each row of `directions`."""
        sizes, rows, columns = abs(directions), directions.rows, directions.columns
        starts = np.searchsorted(rows, np.arange(directions.shape[0] + 1))
        along = csr_array((directions.values, columns, starts), directions.shape) @ self._square
        squares = directions.by_row(directions.values * along[rows, columns])
        squares += ROUNDING * sizes.times(self._radii) ** 2
        return np.asarray(UPWARDS * np.fmin(np.sqrt(squares), sizes.times(self._box)))

    def reach(self, directions: Array) -> Array:
        return self.extent(Sparse.of(directions))

    def move(
        self, transposed: Array, box: Array, *more: Array, one_way: Iterable[int] = ()
    ) -> None:
        """Turn the set, and add a box and `more` generators. A jump and the span after it may undo
        much of each other, so the box is also turned by the last two turns at once."""
        sizes, generators = np.abs(transposed), np.vstack([transposed[:0], *more])
        (turn, earlier, since), added = self._last, box + np.abs(generators).sum(axis=0)
        since = since + ROUNDING * earlier @ np.abs(turn)
        turned = np.fmin(self._box @ sizes, earlier @ np.abs(turn @ transposed) + since @ sizes)
        self._last, self._box = (transposed, self._box, added), UPWARDS * (turned + added)
        square, rounding = transposed.T @ self._square @ transposed, (self._radii @ sizes) ** 2
        self._square = (square + square.T) / 2
        self._square.flat[:: box.size + 1] += ROUNDING * box.size * rounding
        self._add(box, generators)

    def confine(self, box: Array) -> None:
        """The errors are known to lie in this box too."""
        self._box = np.fmin(self._box, box)

    def _add(self, box: Array, generators: Array) -> None:
        """By Cauchy and Schwarz, (Σ |a_i|)² <= Σ w_i Σ a_i² / w_i for any weights above 0. These
        make the trace least. [29]"""
        n, scale = box.size, self._scale
        own = np.sqrt(np.diag(self._square) @ scale**-2) + 1e-100
        of_box, each = box / scale + 1e-100, np.linalg.norm(generators / scale, axis=1) + 1e-100
        total = UPWARDS * (own + of_box.sum() + each.sum())
        square = self._square * (total / own)
        if len(generators):
            weighted = generators * np.sqrt(total / each)[:, None]
            square += weighted.T @ weighted
        diagonal = np.diag(square) + box * (box / of_box) * total
        square.flat[:: n + 1] = diagonal * (1 + ROUNDING * n)  # for the rounding of all entries
        self._square, self._radii = square, UPWARDS * np.sqrt(np.diag(square))
        self._box = np.fmin(self._box, self._radii)


ErrorSet = Zonotope | Ellipsoid
