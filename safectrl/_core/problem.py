"""A user's arguments, checked: the problem, what is assumed of it, and how to search it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np

from safectrl._core.arrays import Array, as_array, as_count, as_magnitude, as_vector, one_each
from safectrl._core.grid import ON_TICK, Grid
from safectrl._methods import make_method
from safectrl._methods.base import Method

# An iteration holds a dozen dense (m, d) arrays and factorises (d, d) ones.
MAX_VARIABLES = 2_000
MAX_JACOBIAN = 10_000_000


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
    about: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def parse(cls, x0: Any, bounds: Any, resolution: Any, names: Sequence[str] | None) -> Self:
        start = as_vector(x0, "x0")
        lower, upper = as_bounds(bounds, start.size)
        for j in np.flatnonzero((start < lower) | (start > upper)):
            raise ValueError(f"x0[{j}] = {start[j]} is outside its bounds [{lower[j]}, {upper[j]}]")
        if (free := int((lower < upper).sum())) > MAX_VARIABLES:
            raise ValueError(
                f"x0 has {free} free variables, and the size limit is {MAX_VARIABLES}. "
                "Search over fewer, such as the knots of a spline."
            )
        if isinstance(names, str) or not isinstance(names, Iterable | None):
            raise ValueError(f"constraint_names must be a list of names, got {names!r:.80}")
        single = resolution is np.float32
        step = as_magnitude(0 if single or resolution is None else resolution, "resolution")
        step = one_each(step, start.size, "resolution", "variable")
        snapped = Grid(lower, upper, step, single).snap(start)
        for j in np.flatnonzero((step > 0) & (np.abs(snapped - start) > (0.5 + ON_TICK) * step)):
            raise ValueError(f"x0[{j}] = {start[j]} leaves its bounds when rounded to {step[j]}")
        return cls(snapped, lower, upper, step, single, [] if names is None else [*map(str, names)])

    def in_single_precision(self) -> Self:
        """The same problem for variables that are applied as float32."""
        start = Grid(self.lower, self.upper, self.step, single=True).snap(self.x0)
        return replace(self, x0=start, single=True)

    def name(self, index: int) -> str:
        return constraint_name(self.names, index)

    def check_size(self, m: int) -> None:
        """Raise ValueError if this problem cannot have m constraints."""
        may_add = bool(self.about)  # a rig's own constraints, after the named limits of its plant
        if len(self.names) > m or (0 < len(self.names) < m and not may_add):
            raise ValueError(f"constraint_names has {len(self.names)} names for {m} constraints")
        if m * self.x0.size > MAX_JACOBIAN:
            raise ValueError(
                f"{m} constraints times {self.x0.size} variables is past the size limit of "
                f"{MAX_JACOBIAN:,}. Use fewer variables, or drop limits that are out of reach."
            )


@dataclass(frozen=True)
class Assumptions:
    """What the user states about the plant: each a scalar or one value per constraint."""

    lipschitz: Array | None
    smoothness: Array | None
    noise: Array
    noise_std: Array
    confidence: float

    @classmethod
    def parse(
        cls, lipschitz: Any, smoothness: Any, noise: Any, noise_std: Any, confidence: Any
    ) -> Self:
        level = as_array(confidence, "confidence")
        if level.ndim or not 0 < level < 1:
            raise ValueError(f"confidence must be a number between 0 and 1, got {confidence!r}")
        return cls(
            None if lipschitz is None else as_magnitude(lipschitz, "lipschitz"),
            None if smoothness is None else as_magnitude(smoothness, "smoothness"),
            as_magnitude(noise, "noise"),
            as_magnitude(noise_std, "noise_std"),
            float(level),
        )

    @property
    def missing(self) -> list[str]:
        """The constants that were not stated."""
        return [name for name in ("lipschitz", "smoothness") if getattr(self, name) is None]

    @property
    def noisy(self) -> bool:
        return bool(self.noise.any() or self.noise_std.any())

    def each(self, name: str, m: int) -> Array:
        """The named value for each of m constraints; infinite if it was not stated."""
        value = getattr(self, name)
        return np.full(m, np.inf) if value is None else one_each(value, m, name, "constraint")

    def constants(self, m: int, caution: float = 1.0) -> tuple[Array, Array]:
        """L and M for m constraints, enlarged by the factor `caution`."""
        lipschitz, smoothness = self.each("lipschitz", m), self.each("smoothness", m)
        if caution > 1:  # no factor would enlarge a 0
            lipschitz = np.where(lipschitz > 0, lipschitz, 1)
            tenth = np.nan_to_num(lipschitz, posinf=1) / 10
            smoothness = np.where(smoothness > 0, smoothness, tenth)
        return lipschitz * caution, smoothness * caution

    def as_plain(self) -> dict[str, Any]:
        """The arguments that `parse` turns back into this."""
        return {item.name: np.asarray(getattr(self, item.name)).tolist() for item in fields(self)}


@dataclass(frozen=True)
class Policy:
    """How to search, and when to give up."""

    method: Method
    max_evals: int | None
    enlarge: bool

    @classmethod
    def parse(cls, method: Any, options: Any, max_evals: Any, on_violation: Any) -> Self:
        if on_violation not in ("stop", "enlarge"):
            raise ValueError(f"on_violation must be 'stop' or 'enlarge', got {on_violation!r}")
        budget = None if max_evals is None else as_count(max_evals, "max_evals")
        return cls(make_method(method, options), budget, on_violation == "enlarge")

    def check_fit(self, assumptions: Assumptions) -> None:
        """Raise ValueError if the method cannot work with what was stated."""
        name = self.method.name
        if self.method.needs_constants and assumptions.missing:
            raise ValueError(
                f"method {name!r} needs {' and '.join(assumptions.missing)}: a scalar, or one "
                "value per constraint. 'safe-sqp' can estimate them, without a guarantee."
            )
        if assumptions.noisy and not self.method.handles_noise:
            raise ValueError(f"method {name!r} cannot honour noise or noise_std; use 'safe-sqp'")


def constraint_name(names: Sequence[str], index: int) -> str:
    """How messages refer to a constraint."""
    return f"constraint {index}" + (f" ({names[index]})" if index < len(names) else "")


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
    for j in np.flatnonzero(~(lower <= upper)):
        raise ValueError(f"bounds[{j}] must have low <= high, got ({lower[j]}, {upper[j]})")
    return lower, upper
