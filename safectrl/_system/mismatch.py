"""How wrong a model can be: as the user states it, and as arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from safectrl._core.arrays import Array, as_array, first
from safectrl._core.plain import Plain
from safectrl._system.data_sheet import DataSheet

Range = float | tuple[float, float]


@dataclass(frozen=True, kw_only=True)
class Mismatch:
    """Bounds on what a plant's `dynamics` leaves out, in its units.

    A number b means the range (-b, b). Whatever is left out is 0.

    Parameters
    ----------
    slope
        `slope[state][name]` is the range of the derivative of that state's error by the named
        state or input. The error need not be smooth, and may depend on the step.
    size
        The range of each state's error. It is needed with `dt`, and can be without it to bound
        states that are not measured.
    varies
        How far each state's error may differ between any two rollouts, as by gusts or drift.
        For a parameter: how far it may differ between any two, within its range.
    within
        The range of each state in which the bounds are claimed; by default, everywhere.
    bounded
        The size of whatever else is added to each state's equation: any function of time, which
        need not repeat between rollouts.
    """

    slope: Mapping[str, Mapping[str, Range]] = field(default_factory=dict)
    size: Mapping[str, Range] = field(default_factory=dict)
    varies: Mapping[str, Range] = field(default_factory=dict)
    within: Mapping[str, Range] = field(default_factory=dict)
    bounded: Mapping[str, Range] = field(default_factory=dict)


@dataclass(frozen=True)
class MismatchBounds(Plain):
    """Lows and highs: `slope` (2, states, states + inputs), `size` and `within` (2, states).

    `varies` is (states,). `names` holds the states and then the inputs.
    """

    names: Sequence[str]
    slope: Array
    size: Array
    varies: Array
    within: Array

    @classmethod
    def of(
        cls,
        stated: Any,
        states: Sequence[str],
        inputs: Sequence[str],
        continuous: bool,
        parameters: Sequence[str] = (),
    ) -> Self:
        """Raises ValueError, naming the entry, if `stated` does not fit the plant."""
        if not isinstance(stated, Mismatch):
            raise ValueError(f"mismatch must be a safectrl.Mismatch, got {stated!r:.60}")
        names, n = [*states, *inputs], len(states)
        slope = np.zeros((2, n, len(names)))
        for state, row in _entries(stated.slope, "mismatch.slope", states).items():
            slope[:, states.index(state)] = _ranges(row, f"mismatch.slope[{state!r}]", names)
        size = _ranges(stated.size, "mismatch.size", states)
        varies = np.abs(_ranges(stated.varies, "mismatch.varies", [*states, *parameters])).max(
            axis=0
        )[:n]
        within = _ranges(stated.within, "mismatch.within", states, default=np.inf)
        for state, row, change in zip(states, slope.swapaxes(0, 1), varies, strict=True):
            if continuous and (row.any() or change) and state not in stated.size:
                raise ValueError(
                    f"mismatch.size[{state!r}] is missing: with dt, state how large that error "
                    "can be, so that the plant's path between two samples is known"
                )
        return cls(names, slope, size, varies, within)

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Self:
        arrays: Any = {name: np.array(value) for name, value in plain.items() if name != "names"}
        return cls(plain["names"], **arrays)

    def entry(self, kind: str, *indices: int) -> str:
        """How messages refer to an entry, such as mismatch.slope['speed']['force']."""
        return f"mismatch.{kind}" + "".join(f"[{self.names[index]!r}]" for index in indices)

    def widened(self, factor: float) -> Self:
        """Every range so many times as wide, about its middle."""

        def wider(ranges: Array) -> Array:
            return np.asarray(ranges + (factor - 1) * (ranges - ranges.mean(axis=0)))

        varies = factor * self.varies
        return replace(self, slope=wider(self.slope), size=wider(self.size), varies=varies)


def bounded_of(stated: Mismatch | None, states: Sequence[str]) -> Array:
    """The largest size (states,) that `bounded` allows."""
    ranges = _ranges({} if stated is None else stated.bounded, "mismatch.bounded", states)
    return np.asarray(np.abs(ranges).max(axis=0))


def varying(stated: Mismatch | None, sheet: DataSheet | None) -> Array:
    """How far each of the sheet's `names` may differ between trials. `stated` has been checked."""
    names, table = sheet.names if sheet else [], stated.varies if stated else {}
    own = {name: table[name] for name in names if name in table}
    moves = np.abs(_ranges(own, "mismatch.varies", names)).max(axis=0)
    if sheet and (i := first((moves > 0) & (sheet.ranges[0] == sheet.ranges[1]))) is not None:
        raise ValueError(
            f"mismatch.varies[{names[i]!r}] needs a range in which {names[i]} stays, and "
            f"it is stated as the number {sheet.ranges[0, i]:g}"
        )
    return np.asarray(moves)


def _entries(table: Any, label: str, known: Sequence[str]) -> Mapping[str, Any]:
    if not isinstance(table, Mapping):
        raise ValueError(f"{label} must be a dict by name ({', '.join(known)}), got {table!r:.60}")
    if unknown := [name for name in table if name not in known]:
        raise ValueError(f"{label}[{unknown[0]!r}] names none of {', '.join(known)}")
    return table


def _ranges(table: Any, label: str, names: Sequence[str], default: float = 0.0) -> Array:
    """Lows and highs (2, names). Only where the `default` is infinite may a side be open."""
    ranges = np.outer([-1, 1], np.full(len(names), default))
    for name, value in _entries(table, label, names).items():
        entry = f"{label}[{name!r}]"
        if default and isinstance(value, tuple | list) and len(value) == 2:
            value = [b if a is None else a for a, b in zip(value, (-np.inf, np.inf), strict=True)]
        pair = as_array(value, entry)
        if pair.shape not in ((), (2,)) or isinstance(value, bool):
            raise ValueError(f"{entry} must be a number or a pair (low, high), got {value!r:.60}")
        if not pair.ndim and pair < 0:
            raise ValueError(f"{entry} is {value}, but a number b means (-b, b); give a pair")
        low, high = pair if pair.ndim else (-pair, pair)
        if np.isnan(pair).any() or not (default or np.isfinite(pair).all()):
            raise ValueError(f"{entry} must be finite, got {value!r}")
        if low > high or (default and low == high):
            raise ValueError(f"{entry} must run from low to high, got ({low:g}, {high:g})")
        ranges[:, names.index(name)] = low, high
    return ranges + 0.0
