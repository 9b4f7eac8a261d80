"""A plant's parameters, lags and delays: their stated ranges, and their true values."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from safectrl._core.arrays import Array, as_array

# A proof's work grows with the square of the first, and doubles with each of the second.
MAX_UNCERTAIN, MAX_UNCERTAIN_DELAYS = 40, 3
ARGUMENTS = {"x": "the state vector", "u": "the input vector"}


def parameter_ranges(given: Any, states: Sequence[str], inputs: Sequence[str]) -> dict[str, Array]:
    """The low and high of each of a plant's `parameters`."""
    taken = ARGUMENTS | dict.fromkeys(states, "a state") | dict.fromkeys(inputs, "an input")
    taken |= {f"{name}.{kind}": f"a {kind}" for name in inputs for kind in ("lag", "delay")}
    for name in (table := _table(given, "parameters")):
        if name in taken:
            raise ValueError(f"parameters[{name!r}] has the name of {taken[name]}; rename it")
    return {name: _range(value, f"parameters[{name!r}]") for name, value in table.items()}


def time_ranges(
    given: Any, kind: str, inputs: Sequence[str], below: float = np.inf
) -> dict[str, Array]:
    """The low and high of each "lag" or "delay", by names such as "volts.lag"."""
    ranges = {}
    for name, value in _table(given, kind).items():
        entry = f"{kind}[{name!r}]"
        if name not in inputs:
            raise ValueError(f"{entry} names no input; choose from {', '.join(inputs)}")
        ranges[f"{name}.{kind}"] = low, high = _range(value, entry)
        if low < 0:
            raise ValueError(f"{entry} must not be negative, got {value!r}")
        if high >= below:
            raise ValueError(
                f"{entry} reaches {high:g}, and the horizon lasts only {below:g}, so no input "
                "might arrive. It is a time, in the unit of dt"
            )
    return ranges


def check_count(ranges: Mapping[str, Array], delays: Sequence[str]) -> None:
    """Raise ValueError if more is uncertain than a proof can take."""
    uncertain = {name for name, (low, high) in ranges.items() if low < high}
    for count, most, what in (
        (len(uncertain), MAX_UNCERTAIN, "parameters, lags and delays"),
        (len(uncertain.intersection(delays)), MAX_UNCERTAIN_DELAYS, "delays"),
    ):
        if count > most:
            raise ValueError(
                f"at most {most} {what} may have a range, got {count}; give the best known as "
                "numbers, and cover what that leaves out with Mismatch(bounded=...)"
            )


def true_values(given: Any, ranges: Mapping[str, Array], times: Sequence[str]) -> Array:
    """`true_parameters` (names,), by default the middles. One may lie outside its range: that is
    how a false data sheet is tried. `times` names the lags and delays."""
    values = {name: pair.mean() for name, pair in ranges.items()}
    for name, value in _table(given, "true_parameters").items():
        entry = f"true_parameters[{name!r}]"
        if name not in ranges:
            known = ", ".join(ranges) or "the plant has none"
            raise ValueError(f"{entry} names no parameter, lag or delay ({known})")
        values[name] = number = as_array(value, entry)
        if number.ndim or isinstance(value, bool) or not np.isfinite(number):
            raise ValueError(f"{entry} must be one finite number, got {value!r:.60}")
        if name in times and number < 0:
            raise ValueError(f"{entry} must not be negative, got {value!r}")
    return np.array([*values.values()], dtype=np.float64)


def _table(given: Any, field: str) -> Mapping[str, Any]:
    table = {} if given is None else given
    if not isinstance(table, Mapping) or not all(isinstance(n, str) and n.strip() for n in table):
        raise ValueError(f"{field} must be a dict by name, got {given!r:.60}")
    return table


def _range(value: Any, entry: str) -> Array:
    pair = as_array(value, entry)
    if pair.shape not in ((), (2,)) or isinstance(value, bool):
        raise ValueError(f"{entry} must be a number or a pair (low, high), got {value!r:.60}")
    if not np.isfinite(pair).all():
        raise ValueError(f"{entry} must be finite, got {value!r}")
    low, high = pair = np.resize(pair, 2)
    if low > high:
        raise ValueError(f"{entry} must run from low to high, got ({low:g}, {high:g})")
    return pair
