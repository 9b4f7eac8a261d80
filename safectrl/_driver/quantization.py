"""Whether readings come in steps, as from a display, a text file or a converter."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from safectrl._core.arrays import Array, Mask

UNITS = np.sort(np.append(10.0 ** -np.arange(-3, 16), 2.0 ** -np.arange(1, 51)))[::-1]
ROUNDING = 256 * float(np.finfo(np.float64).eps)  # of a reading, by arithmetic on its way here
FINEST = 1e-4  # the odds that a number fits a unit by chance, above which the unit is not tried
CONVINCING = 1e-10  # the odds of a coincidence at which readings are held to come in steps


@dataclass
class Quantization:
    """Follows n readings, the cost and the constraints, from their values `first` (n,).

    No probe has a round length, so a reading that only ever changes by round amounts, decimal or
    binary, has been rounded.
    """

    _first: Array
    _last: Array
    _fits: Mask  # (n, units)
    _multiples: NDArray[np.int64]  # their common divisor
    _odds: Array
    _round_step: Array
    _least_change: Array
    changes: NDArray[np.int64]  # batches in which each has changed
    sticks: Mask  # seen to stand, jump and stand again

    @classmethod
    def of(cls, first: Array) -> Self:
        n, each = first.size, (first.size, UNITS.size)
        units = np.ones(each, dtype=bool), np.zeros(each, dtype=np.int64), np.ones(each)
        steps = np.full(n, np.inf), np.full(n, np.inf)
        return cls(first, first, *units, *steps, np.zeros(n, np.int64), np.zeros(n, dtype=bool))

    @property
    def step(self) -> Array:
        """The step (n,) of each reading, or a multiple of it; 0 where none has shown."""
        step = np.minimum(self._round_step, np.where(self.sticks, self._least_change, np.inf))
        return np.where(np.isfinite(step), step, 0.0)

    def observe(self, batch: Array, telling: bool) -> None:
        """Take in readings (k, n). They are `telling` unless their points were round numbers."""
        changed = np.zeros(self._first.size, dtype=bool)
        for values in batch:
            change = np.abs(values - self._last)
            rounding = ROUNDING * (np.abs(values) + np.abs(self._first))
            new = change > rounding
            self._least_change[new] = np.minimum(self._least_change, change)[new]
            self._last, changed = values, changed | new
            if (rows := np.flatnonzero(new & self._fits.any(axis=1))).size:
                self._fit(rows, change[rows, None], rounding[rows, None])
        rows = np.flatnonzero(changed & self._fits.any(axis=1))
        self.changes += changed
        if telling:  # once a batch, since the probes of a linear plant give related changes
            size = np.abs(batch[:, rows]).max(axis=0) + np.abs(self._first[rows])
            self._odds[rows] *= np.minimum(2 * ROUNDING * size[:, None] / UNITS, 1)
        shown = self._fits[rows] & (self._odds[rows] < CONVINCING)
        steps = np.where(shown, self._multiples[rows] * UNITS, np.inf).min(axis=1)
        self._round_step[rows] = np.minimum(self._round_step[rows], steps)

    def _fit(self, rows: NDArray[np.intp], change: Array, rounding: Array) -> None:
        count = np.round(change / UNITS)
        self._fits[rows] &= (np.abs(change - count * UNITS) <= rounding) & (
            2 * rounding <= FINEST * UNITS
        )
        whole = np.where(self._fits[rows], count, 0).astype(np.int64)
        self._multiples[rows] = np.gcd(self._multiples[rows], whole)


def is_round(move: Array) -> bool:
    """Is every entry a short decimal or binary fraction, so that it may cause round changes? One
    that is lost in the rounding of the largest counts as 0."""
    counts = np.outer([1e8, 2.0**26], move[np.abs(move) > ROUNDING * np.abs(move).max(initial=0)])
    whole = (np.abs(counts - counts.round()) < 1e-4) & (counts.round() != 0)
    return bool(whole.all(axis=1).any())
