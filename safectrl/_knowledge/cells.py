"""The parameters that are still possible, as a few convex cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress, pairwise, permutations, product
from typing import Self

import numpy as np

from safectrl._core.arrays import Array
from safectrl._system.data_sheet import DataSheet

OUTWARDS = 1e-12  # of a coordinate, for the rounding of a logarithm or an exponential
# A lag is "fast" below these shares of its range's top and of a step. It is then bounded and not
# followed, so that a range may begin at 0.
FAST_OF_RANGE, FAST_OF_STEP = 1 / 256, 1 / 100
LAG_RATIO = 4.0  # of the ends of a lag's range in one first cell


@dataclass(frozen=True)
class Regime:
    """What must be fixed for the motion to be smooth in the parameters. For each input: the
    `whole` steps of its delay, and whether its lag is `fast`. The delayed inputs switch within
    a step in this `order`."""

    whole: tuple[int, ...]
    fast: tuple[bool, ...]
    order: tuple[int, ...]


@dataclass(frozen=True)
class Cell:
    """The coordinates φ (p,) with `low` <= `normals` φ <= `high`, where the first p normals are
    the axes. Each of them is `centre` + `axes` ξ for some |ξ| <= 1.

    `best` is the one that fits the last log best, with this `misfit`. No proof uses those two.
    """

    regime: Regime
    normals: Array
    low: Array
    high: Array
    centre: Array
    axes: Array
    best: Array
    misfit: float = 0.0

    @classmethod
    def box(cls, regime: Regime, low: Array, high: Array) -> Self:
        centre = (low + high) / 2
        radius = (high - low) / 2 + OUTWARDS * (np.maximum(-low, high) + (low == high))
        return cls(regime, np.eye(low.size), low, high, centre, np.diag(radius), centre)

    @property
    def ends(self) -> Array:
        """The lowest and the highest (2, p) of each coordinate."""
        return np.array([self.low[: self.centre.size], self.high[: self.centre.size]])

    @property
    def log_volume(self) -> float:
        return float(np.linalg.slogdet(self.axes)[1])

    def at(self, point: Array) -> "Cell":
        """The cell of one point."""
        return Cell.box(self.regime, point, point)


class Coordinates:
    """One for each uncertain parameter: its logarithm if it is positive, and else itself.

    Logs often pin a product or a ratio of constants, which is a plane in their logarithms.
    """

    def __init__(self, sheet: DataSheet, dt: float | None) -> None:
        self.sheet, self.dt = sheet, dt or 1.0
        self.uncertain: list[int] = np.flatnonzero(sheet.ranges[0] < sheet.ranges[1]).tolist()
        self.names = [sheet.names[index] for index in self.uncertain]
        lags, delays = (
            np.array([index in places for index in self.uncertain], dtype=bool)
            for places in (sheet.lag, sheet.delay)
        )
        self.logarithmic = lags | ~delays & (sheet.ranges[0, self.uncertain] > 0)

    def first_cells(self) -> list[Cell]:
        """The data sheet's box, cut up by regime."""
        sheet, cells = self.sheet, []
        for parts in product(*map(self._parts, range(len(sheet.names)))):
            ends = np.reshape([part[:2] for part in parts], (-1, 2)).T
            whole = tuple(0 if at is None else parts[at][2] for at in sheet.delay)
            fast = tuple(at is not None and bool(parts[at][2]) for at in sheet.lag)
            left = {
                i: ends[:, at] - whole[i] * self.dt
                for i, at in enumerate(sheet.delay)
                if at is not None
            }
            low, high = self.of(ends)
            slack = OUTWARDS * (np.maximum(abs(low), abs(high)) + self.logarithmic)
            for order in permutations(left):
                pairs = [(left[i], left[j], i < j) for i, j in pairwise(order)]
                if all(a[0] < b[1] or (a[0] == b[1] and first) for a, b, first in pairs):
                    cells.append(Cell.box(Regime(whole, fast, order), low - slack, high + slack))
        return cells

    def of(self, values: Array) -> Array:
        """The coordinates (..., p) of the values (..., names) of all parameters."""
        own = values[..., self.uncertain]
        return np.where(self.logarithmic, np.log(np.where(self.logarithmic, own, 1)), own)

    def values(self, point: Array) -> Array:
        """All parameters (..., names) at coordinates (..., p)."""
        values = np.tile(self.sheet.ranges[0], (*point.shape[:-1], 1))
        values[..., self.uncertain] = np.where(
            self.logarithmic, np.exp(point * self.logarithmic), point
        )
        return values

    def ranges(self, cells: Sequence[Cell]) -> dict[str, tuple[float, float]]:
        """The low and high that the cells leave each parameter."""
        each = np.array([self.values(cell.ends) for cell in cells])
        for cell, ends in zip(cells, each, strict=True):
            ends[0, list(compress(self.sheet.lag, cell.regime.fast))] = 0
        low, high = each[:, 0].min(axis=0), each[:, 1].max(axis=0)
        low, high = np.clip(
            [low - OUTWARDS * abs(low), high + OUTWARDS * abs(high)], *self.sheet.ranges
        )
        return dict(
            zip(self.sheet.names, zip(low.tolist(), high.tolist(), strict=True), strict=True)
        )

    def fast_lag(self, index: int) -> float:
        """The longest lag that is fast, of the parameter at this place."""
        return float(min(FAST_OF_RANGE * self.sheet.ranges[1, index], FAST_OF_STEP * self.dt))

    def _parts(self, index: int) -> list[tuple[float, float, int]]:
        """A range in parts, each with the whole steps of a delay, or whether a lag is fast."""
        low, high = self.sheet.ranges[:, index]
        if index in self.sheet.delay:
            first = int(low // self.dt)
            steps = range(first, max(int(-(-high // self.dt)), first + 1))
            return [(max(low, k * self.dt), min(high, (k + 1) * self.dt), k) for k in steps]
        if index not in self.sheet.lag or low == high:
            return [(low, high, 0)]
        least = max(low, fast := self.fast_lag(index))
        count = int(np.ceil(np.log(high / least) / np.log(LAG_RATIO)))
        slow = [(a, b, 0) for a, b in pairwise(np.geomspace(least, high, count + 1))]
        return [(fast, fast, 1), *slow] if low < fast else slow
