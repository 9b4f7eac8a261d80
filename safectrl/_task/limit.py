"""A named limit on a state, an input or a function of both, and its constraint rows."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from safectrl._core.arrays import Array, Mask, as_array, one_each

EQUALITY = (
    "An equality leaves no room for a safe probe: allow a band around the value, such as "
    "low=value - tolerance and high=value + tolerance, or put the distance from it in the cost."
)


@dataclass(frozen=True, eq=False)
class Limit:
    """low <= quantity <= high, checked on each step's input and the state that it leads to.

    Parameters
    ----------
    name
        The state or input to limit or, with `of`, a name for the quantity.
    low, high
        A number, or one per step; infinite where there is no limit.
    of
        `of(x, u)` gives the quantity of a path limit, in the unit `unit`.
    steps
        The steps, counted from 0, at which the limit holds; by default all. `[-1]` is the last.
    rate
        On an input: the most that it may change per unit of time, or per step without `dt`, from
        `initial_input` on. A number, or one per step.
    """

    name: str
    low: ArrayLike = -np.inf
    high: ArrayLike = np.inf
    _: KW_ONLY
    of: Callable[..., Any] | None = None
    unit: str = ""
    steps: Sequence[int] | slice | None = None
    rate: ArrayLike | None = None


class Constraint(NamedTuple):
    """The constraint sign * (quantity - bound) <= 0 of limit number `limit`, at one step."""

    step: int
    limit: int
    sign: int
    bound: float


def band(limit: Limit, horizon: int, kind: str = "limit") -> Array:
    """The low and high (2, horizon) of a "limit" or a "goal" at each step."""
    field = f"{kind} {limit.name!r}"
    sides = {"low": (limit.low, -np.inf), "high": (limit.high, np.inf)}
    given = [
        one_each(
            as_array(side if value is None else value, name), horizon, f"{field}: {name}", "step"
        )
        for name, (value, side) in sides.items()
    ]
    low, high = np.where(_holds(limit, horizon, field), given, [[-np.inf], [np.inf]])
    if (closed := np.flatnonzero(~(low < high))).size:
        k = closed[0]
        fault = f"{field} is infeasible: low must be below high, got {low[k]:g} and {high[k]:g}"
        raise ValueError(f"{fault}. {EQUALITY}" if low[k] == high[k] else fault)
    if not np.isfinite([low, high, rates_of(limit, horizon)]).any():
        raise ValueError(f"{field} limits nothing: give it a low or a high")
    return np.array([low, high])


def rates_of(limit: Limit, horizon: int) -> Array:
    """A limit's rate (horizon,) at each step; infinite where it has none."""
    field = f"limit {limit.name!r}"
    given = as_array(np.inf if limit.rate is None else limit.rate, f"{field}: rate")
    if not (given > 0).all():
        raise ValueError(
            f"{field}: rate must be above 0, and holds both up and down; got {limit.rate!r:.60}"
        )
    rates = one_each(given, horizon, f"{field}: rate", "step")
    return np.where(_holds(limit, horizon, field), rates, np.inf)


def _holds(limit: Limit, horizon: int, field: str) -> Mask:
    holds = np.zeros(horizon, dtype=bool)
    try:
        steps = slice(None) if limit.steps is None else limit.steps
        holds[steps if isinstance(steps, slice) else list(steps)] = True
    except (IndexError, TypeError):
        raise ValueError(
            f"{field}: steps must be a list of whole numbers below the horizon, {horizon}"
        ) from None
    return holds


def rows_of(bands: Sequence[Array], horizon: int) -> list[Constraint]:
    """Every constraint: step by step, limit by limit, the high side before the low."""
    return [
        Constraint(step, index, sign, float(bound))
        for step in range(horizon)
        for index, (low, high) in enumerate(bands)
        for sign, bound in ((1, high[step]), (-1, low[step]))
        if np.isfinite(bound)
    ]


def common_band(limits: Sequence[Limit], bands: Sequence[Array], name: str, horizon: int) -> Array:
    """The low and high (2, horizon) that all limits of this name leave."""
    own = [band for limit, band in zip(limits, bands, strict=True) if limit.name == name]
    every = np.reshape(own, (-1, 2, horizon))
    return np.array([every[:, 0].max(0, initial=-np.inf), every[:, 1].min(0, initial=np.inf)])
