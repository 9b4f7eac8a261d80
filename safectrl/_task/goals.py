"""What the answer must meet, though the start and the trials need not."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from safectrl._core.arrays import Array
from safectrl._core.result import Goal
from safectrl._system.model import Rows


@dataclass(frozen=True, eq=False)
class Goals:
    """Their quantities follow the limits' among the task's, from the place `first` on. Their
    g `rows` are apart from its constraints, so nothing that judges safety sees them."""

    names: list[str]
    units: list[str]
    first: int
    rows: Rows

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Self:
        rows = Rows(**{name: np.array(part) for name, part in plain["rows"].items()})
        return cls(plain["names"], plain["units"], plain["first"], rows)

    def as_plain(self) -> dict[str, Any]:
        return {
            "names": self.names,
            "units": self.units,
            "first": self.first,
            "rows": {name: part.tolist() for name, part in vars(self.rows).items()},
        }

    @property
    def owner(self) -> Any:
        """The goal (g,) of each row."""
        return self.rows.limit - self.first

    @cached_property
    def halves(self) -> Array:
        """Half the width (g,) of the band that each row is a side of."""
        rows = self.rows
        ends = np.full((2, rows.step.max(initial=0) + 1, len(self.names)), np.inf)
        ends[(rows.sign > 0).astype(np.intp), rows.step, self.owner] = rows.sign * rows.bound
        return np.asarray(ends.sum(axis=0)[rows.step, self.owner] / 2)

    def values(self, low: Array, high: Array) -> Array:
        """Each row (g,) at its worst, for quantities (steps, limits) within these."""
        rows, at = self.rows, (self.rows.step, self.rows.limit)
        return np.where(rows.sign > 0, high[at] - rows.bound, rows.bound - low[at])

    def spans(self, path: Array) -> Array:
        """How far (limits,) each quantity ranges: along a `path` (limits, looks), and to a goal."""
        low, high = np.fmin.reduce(path, axis=1), np.fmax.reduce(path, axis=1)
        np.fmin.at(low, self.rows.limit, self.rows.bound)
        np.fmax.at(high, self.rows.limit, self.rows.bound)
        return np.where(np.isfinite(high - low) & (high > low), high - low, 1.0)

    def worst(self, values: Array) -> Array:
        """The largest (goals,) of each goal's `values` (g,), and infinite if one is unknown."""
        worst = np.full(len(self.names), -np.inf)
        np.maximum.at(worst, self.owner, np.where(np.isnan(values), np.inf, values))
        return worst

    def shortfall(self, upper: Array, reach: Array) -> float:
        """How far rows of at most `upper` (g,) may miss, in shares of each goal's `reach` (g,)."""
        sizes = self.worst(reach)[self.owner]
        return float(self.worst(upper / np.where(sizes > 0, sizes, 1)).clip(0).sum())

    def outcomes(self, shown: Array) -> list[Goal]:
        """Of a trial whose rows are about `shown[0]`, and at most `shown[1]`."""
        (about, upper), rows, found = shown, self.rows, []
        for index, (name, unit) in enumerate(zip(self.names, self.units, strict=True)):
            own = np.flatnonzero(self.owner == index)
            row = own[(about if (about[own] > 0).any() else upper)[own].argmax()]
            bound, sign, margin = float(rows.bound[row]), rows.sign[row], -float(upper[own].max())
            where = "<=" if sign > 0 else ">=", bound, int(rows.step[row])
            value = float(bound + sign * about[row])
            found.append(Goal(name, unit, *where, value, margin, met=margin >= 0))
        return found


NO_GOALS = Goals([], [], 0, Rows.of([]))
