"""The coefficients of a linear system, from any of the forms in which users have one.

No library is imported: python-control's and SciPy's systems are known by their attributes.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import casadi as ca
import numpy as np

from safectrl._core.arrays import Array
from safectrl._plants.arguments import ByName
from safectrl._plants.equations import POINTS
from safectrl._plants.symbol import Symbol
from safectrl._plants.tracing import Tracer, location

FORMS = (
    "system must be a python-control or SciPy system, (num, den), (A, B, C, D), or a function of "
    "the parameters that returns one of the last two"
)


@dataclass(frozen=True)
class Coefficients:
    """`parts` are arrays of SX expressions in the parameters `p`: A, B, C and D, or else num and
    den (outputs, inputs, powers), highest power first.

    `period` is 0 for a continuous system, True for a discrete one that does not give its own, and
    None for a tuple that does not say which it is.
    """

    parts: list[Any]
    p: Any
    period: Any


def coefficients(system: Any, ranges: Mapping[str, Array]) -> Coefficients:
    """A function is traced, and checked against itself within the `ranges` of the parameters."""
    p = ca.SX.sym("p", len(ranges))
    if (known := _of_library(system)) or not callable(system):
        parts, period = _parts(known[0]) if known else _parts(system)
        flat, period = ca.SX(ca.DM(_flat(parts).astype(float))), known[1] if known else period
    else:
        low, high = np.reshape([*ranges.values()], (-1, 2)).T
        points = np.random.default_rng(0).uniform(low, high, (POINTS, len(ranges)))
        function = _Flattened(system, "system", "", [*ranges])
        parts, period = function.tried(points[0])
        flat = Tracer([p], [points], "p")(function, "system", _flat(parts).size, None)[0]
    entries = np.fromiter(ca.vertsplit(ca.cse(flat)), object)
    each = np.split(entries, np.cumsum([part.size for part in parts])[:-1])
    return Coefficients([a.reshape(b.shape) for a, b in zip(each, parts, strict=True)], p, period)


class _Flattened(ByName):
    """From the parameters to all of a system's coefficients in one row."""

    def __call__(self, *values: Any) -> Any:
        return _flat(_parts(super().__call__(*values))[0])

    def tried(self, point: Array) -> tuple[list[Any], Any]:
        """The parts and the period at one point, which tell the system's shape."""
        try:
            with np.errstate(all="ignore"):
                system = super().__call__(point)
        except Exception as error:
            where = location(self, error)
            raise ValueError(f"{where}system raised {type(error).__name__}: {error}") from error
        if _of_library(system):
            raise self._fault(
                f"returns a {type(system).__name__}, which can hold numbers only. Return "
                "(num, den) or (A, B, C, D); np.polymul multiplies polynomials"
            )
        return _parts(system)


def _of_library(system: Any) -> tuple[tuple[Any, ...], Any] | None:
    """A library's system as a tuple, and its period."""
    for names in ("A", "B", "C", "D"), ("num", "den"), ("zeros", "poles", "gain"):
        if all(hasattr(system, name) for name in (*names, "dt")):
            parts = tuple(getattr(system, name) for name in names)
            if "gain" in names:  # SciPy's own conversion drops coefficients that are small
                zeros, poles, gain = parts
                rows = [np.atleast_1d(np.poly(row)) for row in np.atleast_2d(zeros)]
                parts = np.reshape(gain, (-1, 1)) * rows, np.poly(poles)
            return parts, system.dt or 0
    return None


def _parts(system: Any) -> tuple[list[Any], Any]:
    """A tuple's arrays of numbers or symbols, and its period."""
    if not isinstance(system, tuple | list) or not 2 <= len(system) <= 5:
        raise ValueError(f"{FORMS}; got {system!r:.60}")
    *given, period = system if len(system) % 2 else (*system, None)
    if period is not None and not (isinstance(period, Real) and 0 <= float(period) < np.inf):
        raise ValueError(
            f"a system of {len(system)} parts is (num, den, dt) or (A, B, C, D, dt), so the last "
            f"must be its period; got {period!r:.60}"
        )
    return _polynomials(*given) if len(given) == 2 else _matrices(*given), period


def _polynomials(num: Any, den: Any) -> list[Any]:
    tables = [_table(_nested(num, "num")), _table(_nested(den, "den"))]
    shapes = [(len(table), *{len(row) for row in table}) for table in tables]
    if len(shapes[0]) != 2 or 0 in shapes[0] or shapes[1] not in ((1, 1), shapes[0]):
        raise ValueError(
            "num must be a list of coefficients, or num[output][input] one for each pair, and den "
            "one list for all of them or one for each"
        )
    lists = [[one for row in table for one in row] for table in tables]
    if not all(one and _depth(one) == 1 for each in lists for one in each):
        raise ValueError("each polynomial in num and den must be a flat list of coefficients")
    longest = max(len(one) for each in lists for one in each)
    padded = [np.array([[0.0] * (longest - len(a)) + a for a in each], object) for each in lists]
    return [np.resize(part, (*shapes[0], longest)) for part in padded]


def _table(value: Any) -> list[list[Any]]:
    """Polynomials by output and input. As in SciPy, a list of them has one for each output."""
    depth = _depth(value)
    rows = [[value]] if depth < 2 else [[one] for one in value] if depth == 2 else value
    return [[_listed(one) for one in _listed(row)] for row in rows]


def _matrices(*given: Any) -> list[Any]:
    """A vector B or C is a column or a row, whichever fits, and D = 0 fits any shape."""
    a, b, c, d = (np.array(_nested(*pair), object) for pair in zip(given, "ABCD", strict=True))
    if any(part.ndim > 2 or _depth([*part.flat]) > 1 for part in (a, b, c, d)):
        raise ValueError("A, B, C and D must be matrices, each with rows of one length")
    if not a.size:  # a pure gain
        d = np.atleast_2d(d)
        return [np.zeros(shape) for shape in ((0, 0), (0, d.shape[1]), (len(d), 0))] + [d]
    n = len(a := np.atleast_2d(a))
    b = b if b.ndim == 2 else b.reshape((-1, 1) if n > 1 else (1, -1))
    c = c if c.ndim == 2 else c.reshape((1, -1) if n > 1 else (-1, 1))
    shape = len(c), b.shape[1]
    if d.size == 1 and isinstance(d.item(), float) and d.item() == 0:
        d = np.zeros(shape)
    elif d.ndim < 2 and 1 in shape and d.size == max(shape):
        d = d.reshape(shape)
    if (a.shape[1], len(b), c.shape[1], d.shape) != (n, n, n, shape) or 0 in shape:
        raise ValueError(
            "A, B, C and D must be (states, states), (states, inputs), (outputs, states) and "
            f"(outputs, inputs); got {a.shape}, {b.shape}, {c.shape} and {d.shape}"
        )
    return [a, b, c, d]


def _nested(value: Any, name: str) -> Any:
    """Lists within lists, of floats and symbols."""
    if isinstance(value, np.ndarray | np.poly1d):
        value = np.asarray(value).tolist()
    if isinstance(value, list | tuple):
        return [_nested(entry, name) for entry in value]
    if isinstance(value, Symbol):
        return value
    if not (isinstance(value, Real) and np.isfinite(float(value))):
        raise ValueError(f"the system's {name} must hold finite real numbers, got {value!r:.60}")
    return float(value)


def _depth(value: Any) -> int:
    return 1 + max(map(_depth, value), default=0) if isinstance(value, list) else 0


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _flat(parts: list[Any]) -> Any:
    return np.concatenate([part.ravel() for part in parts])
