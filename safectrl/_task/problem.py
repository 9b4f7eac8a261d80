"""The variables of a run: their start, their bounds and their grid."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from safectrl._core.arrays import (
    Array,
    Mask,
    as_array,
    as_magnitude,
    as_vector,
    first,
    one_each,
    ratio,
)
from safectrl._core.reading import Reading
from safectrl._core.sample import SINGLE_PRECISION, Sample
from safectrl._task.goals import Goals
from safectrl._task.grid import ON_TICK, Grid
from safectrl._task.settings import Searched

# A dense method's iteration holds a dozen (m, d) arrays and factorises (d, d) ones.
MAX_VARIABLES = 2_000
MAX_JACOBIAN = 10_000_000
MAX_STEPWISE_VARIABLES = 20_000
EPSILON = float(np.finfo(np.float64).eps)
NO_START = "whether a safe start is given"  # among the facts of `about`
TRUTH = "a true parameter"  # among its fingerprints
STEP_MARGIN = 1e-9  # of max_step: a method that goes all the way is not carried past by rounding


class Fact(NamedTuple):
    """What a journal has `stored` and the problem has `now`. Arrays may differ by `leeway`."""

    name: str
    stored: Any
    now: Any
    leeway: float = 0.0


@dataclass(frozen=True)
class Problem:
    """The variables of a run. `about` is plain data on the plant, kept for whoever reads on."""

    x0: Array
    lower: Array
    upper: Array
    step: Array
    single: bool
    names: Sequence[str] = ()
    proposed: bool = False  # x0 is only hoped to be safe
    implied: Sequence[int] = ()  # constraints that the bounds keep, so x0 may lie on them
    more_constraints: bool = False  # a rig may report its own, after the named limits of its plant
    about: Mapping[str, Any] = field(default_factory=dict)
    # These may change when a run is resumed, and the journal's copy of a problem has none.
    vouched: Array | None = None  # the start that was given, if the grid has moved it
    max_step: Array | None = None  # (d,) infinite for a variable that may move freely
    scale: Array | None = None  # (d,) methods and certificates see x / scale
    slewed: Sequence[int] = ()  # those of the `implied` that are on an input's rate
    # The facts of a stored rollout, given its point. It is dropped once the journal is checked.
    replay: Callable[[Array, Reading], Iterable[Fact]] | None = None

    @classmethod
    def parse(cls, x0: Any, settings: Searched) -> Self:
        start, names, resolution = (
            as_vector(x0, "x0"),
            settings.constraint_names,
            settings.resolution,
        )
        lower, upper = as_bounds(settings.bounds, start.size)
        if (j := first((start < lower) | (start > upper))) is not None:
            raise ValueError(f"x0[{j}] = {start[j]} is outside its bounds [{lower[j]}, {upper[j]}]")
        if isinstance(names, str) or not isinstance(names, Iterable | None):
            raise ValueError(f"constraint_names must be a list of names, got {names!r:.80}")
        single = resolution is np.float32
        step = as_magnitude(0 if single or resolution is None else resolution, "resolution")
        step = one_each(step, start.size, "resolution", "variable")
        snapped = Grid(lower, upper, step, single).snap(start)
        if (
            j := first((step > 0) & (np.abs(snapped - start) > (0.5 + ON_TICK) * step))
        ) is not None:
            raise ValueError(f"x0[{j}] = {start[j]} leaves its bounds when rounded to {step[j]}")
        names = [] if names is None else [*map(str, names)]
        max_step = as_max_step(settings.max_step, np.where(lower < upper, step, 0))
        scale = as_scale(settings.scale, start.size)
        problem = cls(snapped, lower, upper, step, single, names, max_step=max_step, scale=scale)
        last_digits = ON_TICK * step + SINGLE_PRECISION * np.abs(start)
        moved = (np.abs(snapped - start) > last_digits).any()
        return replace(problem, vouched=start) if moved else problem

    def in_single_precision(self) -> Self:
        """The same problem for variables that are applied as float32."""
        start = Grid(self.lower, self.upper, self.step, single=True).snap(self.x0)
        return replace(self, x0=start, single=True)

    @property
    def dt(self) -> float | None:
        """The time between the steps of a continuous plant."""
        dt: float | None = self.about.get("layout", {}).get("dt")
        return dt

    @property
    def planned(self) -> bool:
        """Is the first trial planned and proved like any other? x0 is then a guess, never run."""
        return bool(self.about.get("identity", {}).get(NO_START))

    @property
    def simulates_a_sheet(self) -> bool:
        """Are the logs those of a data sheet's own simulator, and of no machine?"""
        return TRUTH in self.about.get("fingerprints", {})

    @cached_property
    def goals(self) -> Goals | None:
        return Goals.from_plain(plain) if (plain := self.about.get("goals")) else None

    def name(self, index: int) -> str:
        return constraint_name(self.names, index)

    def describe(self, index: int, values: Array) -> str:
        return f"{self.name(index)} is {values[index]:z.6g}"

    def equality_hint(self, values: Array) -> str:
        """Two constraints that are each other's negative leave no point strictly inside."""
        if not values.size or not np.isfinite(values).all():
            return ""
        row = int(values.argmax())
        opposite = np.abs(values + values[row]) <= 1e-12 * (1 + values[row])
        if (other := first(opposite & (np.arange(values.size) != row))) is None:
            return ""
        return (
            f" If it and {self.name(other)} form an equality, no experiment can keep it: "
            "widen it to a band, or solve it for one of the variables."
        )

    @cached_property
    def free(self) -> Mask:
        """The variables (d,) that the bounds do not fix. Methods see no others."""
        return self.lower < self.upper

    @cached_property
    def units(self) -> Array:
        """The size of each free variable."""
        return (np.ones(self.x0.size) if self.scale is None else self.scale)[self.free]

    def project(self, points: Array) -> Array:
        """Points (..., d) as methods see them: the free variables, divided by their scale."""
        return np.asarray(points[..., self.free] / self.units)

    def embed(self, points: Array, near: Array | None = None) -> Array:
        """All the variables, (..., d), at points that are given as methods see them.

        Dividing by the scale and multiplying again can change a last digit. So an entry that
        stands for a tick of the grid, a bound, x0 or the point `near` becomes exactly that.
        """
        full = np.tile(self.x0, (*points.shape[:-1], 1))
        full[..., self.free] = points * self.units
        if self.scale is not None:
            ticks = Grid(self.lower, self.upper, self.step, self.single).snap(full)
            for exact in ticks, self.lower, self.upper, self.x0, *([] if near is None else [near]):
                same = self.project(exact) == points
                full[..., self.free] = np.where(same, exact[..., self.free], full[..., self.free])
        return full

    def narrow(self, sample: Sample) -> Sample:
        """A sample as methods see it."""
        if self.free.all() and self.scale is None:
            return sample
        x, blur, spacing = map(self.project, (sample.x, sample.blur, sample.spacing))
        if self.scale is not None:
            # The allowance for rounding stays p (|x| + 1) in the user's units, or more, and the
            # division is one more rounding.
            blur += sample.precision * np.maximum(1 / self.units - 1, 0) + EPSILON * (np.abs(x) + 1)
        return replace(sample, x=x, blur=blur, spacing=spacing)

    def longest_move(self) -> Array:
        """`max_step` as methods see it: whole ticks, or else with room for the last digit."""
        if self.max_step is None:
            return np.full(self.units.size, np.inf)
        inside = np.maximum((1 - STEP_MARGIN) * self.max_step - 4 * EPSILON * np.abs(self.x0), 0)
        ticks = np.floor(ratio(self.max_step, self.step) + ON_TICK / 4) + ON_TICK / 2
        return self.project(np.multiply(ticks, self.step, out=inside, where=self.step > 0))

    def within_max_step(self, points: Array, origin: Array) -> Mask:
        """Which points (n, d) lie within `max_step` of `origin`? 3 * 0.1 is a tick from 0.2."""
        longest = np.inf if self.max_step is None else self.max_step + ON_TICK * self.step
        return np.asarray((np.abs(points - origin) <= longest).all(axis=1))

    def contains(self, points: Array) -> bool:
        return bool(((points >= self.lower) & (points <= self.upper)).all())

    def is_start(self, point: Array) -> bool:
        """Is it the point that is safe by assumption?"""
        return not self.planned and np.array_equal(point, self.x0)

    def check_size(self, m: int) -> None:
        """Raise ValueError if this problem cannot have m constraints."""
        if len(self.names) > m or (0 < len(self.names) < m and not self.more_constraints):
            raise ValueError(f"constraint_names has {len(self.names)} names for {m} constraints")


def check_search_size(variables: int, constraints: int, dense: bool) -> None:
    """Raise ValueError if a method that is `dense`, or is not, cannot take on this many."""
    if variables > (limit := MAX_VARIABLES if dense else MAX_STEPWISE_VARIABLES):
        raise ValueError(
            f"x0 has {variables} free variables, and the size limit is {limit}. "
            "Search over fewer, such as the knots of a spline."
        )
    if dense and constraints * variables > MAX_JACOBIAN:
        raise ValueError(
            f"{constraints} constraints times {variables} variables is past the size limit of "
            f"{MAX_JACOBIAN:,}. Use fewer variables, or drop limits that are out of reach."
        )


def constraint_name(names: Sequence[str], index: int) -> str:
    """How messages refer to a constraint."""
    return f"constraint {index}" + (f" ({names[index]})" if index < len(names) else "")


def as_max_step(value: Any, resolution: Array) -> Array | None:
    """The longest move (d,) of variables with this `resolution` (d,), if one is stated."""
    if value is None:
        return None
    given = as_array(value, "max_step")
    if not (given > 0).all():
        raise ValueError(f"max_step must be above 0, or inf for no limit, got {value!r:.80}")
    longest = one_each(given, resolution.size, "max_step", "variable")
    if (j := first(longest < resolution)) is not None:
        raise ValueError(
            f"max_step is {longest[j]:g} for variable {j}, which could then never move: "
            f"its resolution is {resolution[j]:g}"
        )
    return longest


def as_scale(value: Any, d: int) -> Array | None:
    """The typical size (d,) of each variable, if that is stated."""
    if value is None:
        return None
    given = as_array(value, "scale")
    if not (np.isfinite(given) & (given > 0)).all():
        raise ValueError(f"scale must be finite and above 0, got {value!r:.80}")
    return one_each(given, d, "scale", "variable")


def as_bounds(bounds: Any, d: int) -> tuple[Array, Array]:
    """Lower and upper bounds (d,) from None, a scipy Bounds, or (low, high) pairs."""
    if bounds is None:
        return np.full(d, -np.inf), np.full(d, np.inf)
    try:
        if hasattr(bounds, "lb"):
            lows, highs = np.broadcast_to(bounds.lb, d), np.broadcast_to(bounds.ub, d)
            bounds = zip(lows, highs, strict=True)
        pairs = [(-np.inf if a is None else a, np.inf if b is None else b) for a, b in bounds]
        lower, upper = as_array(pairs, "bounds").reshape(d, 2).T.copy()
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds must be a scipy Bounds or {d} (low, high) pairs, one per variable, "
            "with None for an open side"
        ) from None
    if (j := first(~(lower <= upper))) is not None:
        raise ValueError(f"bounds[{j}] must have low <= high, got ({lower[j]}, {upper[j]})")
    return lower, upper
