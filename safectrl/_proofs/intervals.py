"""Interval arithmetic on CasADi's expression graphs, for all steps of a horizon at once.

Every result is rounded outwards. NaN means that there is no bound, as outside a domain.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy.special import erf

from safectrl._core.arrays import Array, Mask

Pair = tuple[Any, Any]  # lows and highs
OUTWARDS = 8 * float(np.finfo(np.float64).eps)  # NumPy's functions are good to 4 in the last place
TINY, HUGE = float(np.finfo(np.float64).tiny), float(np.finfo(np.float64).max)
NAMES = {getattr(ca, name): name[3:].lower() for name in dir(ca) if name.startswith("OP_")}


class NoRule(ValueError):
    """An expression uses an operation that cannot be bounded."""


@dataclass(frozen=True)
class Enclosure:
    """Bounds (..., rows, columns) on a function over boxes.

    Where it `jumps` (...), it may be discontinuous or undefined, and its derivatives then bound no
    slope. Ask that of the function itself: differentiating hides a jump, and makes one of a kink.
    """

    low: Array
    high: Array
    jumps: Mask


class IntervalFunction:
    """One SX function for each step, from a vector to a matrix. Raises NoRule if it must.

    Steps whose graphs differ only in their constants are evaluated together.
    """

    def __init__(self, functions: Sequence[Any]) -> None:
        self._shape = functions[0].size_out(0)
        parsed = {id(f): parse(f) for f in {id(f): f for f in functions}.values()}
        programs: dict[tuple[_Instruction, ...], int] = {}
        number = {key: programs.setdefault(p, len(programs)) for key, (p, _) in parsed.items()}
        numbers = np.array([number[id(function)] for function in functions])
        self._groups = [
            (program, steps, np.array([parsed[id(functions[k])][1] for k in steps]).T[..., None])
            for program, steps in zip(programs, _indices(numbers), strict=True)
        ]

    def __call__(self, low: Array, high: Array) -> Enclosure:
        """Bounds over boxes (steps, boxes, entries)."""
        bounds = np.zeros((2, *low.shape[:2], *self._shape))
        jumps = np.zeros(low.shape[:2], dtype=bool)
        low, high = _defined(low <= high, (low, high))
        with np.errstate(all="ignore"):
            for program, steps, constants in self._groups:
                box, work = (low[steps].T, high[steps].T), dict[int, Pair]()
                for op, target, sources in program:
                    if op == ca.OP_INPUT:
                        work[target] = box[0][sources[0]].T, box[1][sources[0]].T
                    elif op == ca.OP_CONST:
                        work[target] = (point := constants[sources[0]]), point
                    elif op == ca.OP_OUTPUT:
                        for side in 0, 1:
                            bounds[side, steps, :, sources[0], sources[1]] = work[target][side]
                    else:
                        operands = [work[source] for source in sources]
                        work[target] = apply(op, operands)
                        if op in JUMPING:
                            jumps[steps] |= np.not_equal(*work[target])
                        elif op == ca.OP_IF_ELSE_ZERO:
                            jumps[steps] |= np.not_equal(*_truth(operands[0]))
        return Enclosure(bounds[0], bounds[1], jumps | np.isnan(bounds).any(axis=(0, 3, 4)))


def for_slopes(function: Any) -> tuple[Any, Any]:
    """A symbol z = (x, u), and the value of `function(x, u)` in a form fit to differentiate.

    CasADi's derivative of a maximum has no finite enclosure at the kink, and that of |a| has.
    """
    symbol = ca.SX.sym("z", function.nnz_in())
    joined = ca.Function("f", [symbol], [function(*ca.vertsplit(symbol, _offsets(function)))])
    if not {ca.OP_FMAX, ca.OP_FMIN} & {*map(joined.instruction_id, range(joined.n_instructions()))}:
        return symbol, joined(symbol)
    (program, constants), work, value = parse(joined), dict[int, Any](), ca.SX(*joined.size_out(0))
    for op, target, sources in program:
        if op == ca.OP_OUTPUT:
            value[sources] = work[target]
        elif op in (ca.OP_INPUT, ca.OP_CONST):
            work[target] = symbol[sources[0]] if op == ca.OP_INPUT else ca.SX(constants[sources[0]])
        elif op in (ca.OP_FMAX, ca.OP_FMIN):
            a, b = (work[source] for source in sources)
            work[target] = _extreme(a, b, 1 if op == ca.OP_FMAX else -1)
        else:
            build = ca.SX.unary if len(sources) == 1 else ca.SX.binary
            work[target] = build(op, *(work[source] for source in sources))
    return symbol, value


class _Instruction(NamedTuple):
    op: int
    target: int
    sources: tuple[int, ...]  # for an output, its row and column


def _extreme(a: Any, b: Any, sign: int) -> Any:
    """The maximum, or for a `sign` of -1 the minimum, in terms of |a - b|."""
    for one, other in (a, b), (b, a):
        if one.is_constant() and np.isinf(float(one)):
            return one if sign * float(one) > 0 else other
    return (a + b + sign * ca.fabs(a - b)) / 2


def _offsets(function: Any) -> list[int]:
    return [0, *np.cumsum([function.nnz_in(i) for i in range(function.n_in())]).tolist()]


def _indices(numbers: Any) -> Iterator[Any]:
    order = np.argsort(numbers, kind="stable")
    yield from np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)


def parse(function: Any) -> tuple[tuple[_Instruction, ...], list[float]]:
    if (function.n_in(), function.n_out()) != (1, 1):
        raise TypeError(f"an interval function has one input and one output, unlike {function}")
    program, constants = [], list[float]()
    places = list(zip(*function.sparsity_out(0).get_triplet(), strict=True))
    for k in range(function.n_instructions()):
        op = function.instruction_id(k)
        if op == ca.OP_CALL:
            raise NoRule(
                "a call to a CasADi function, such as an interpolant, has no interval rule (write "
                "a table with np.interp)"
            )
        if op not in RULES and op not in (ca.OP_INPUT, ca.OP_CONST, ca.OP_OUTPUT):
            raise NoRule(f"the operation {NAMES[op]!r} has no interval rule")
        out, sources = function.instruction_output(k), tuple(function.instruction_input(k))
        if op == ca.OP_OUTPUT:
            out, sources = sources, places[out[1]]
        elif op == ca.OP_CONST:
            sources = (len(constants),)
            constants.append(function.instruction_constant(k))
        program.append(_Instruction(op, out[0], sources[1:] if op == ca.OP_INPUT else sources))
    return tuple(program), constants


def apply(op: int, operands: list[Pair]) -> Pair:
    low, high = RULES[op](*operands)
    if op in JUMPING:  # a comparison would hide that an operand has no bound
        unknown = sum(0 * np.minimum(np.abs(side), 1) for pair in operands for side in pair)
        return low + unknown, high + unknown
    if op in EXACT:
        return low, high
    return _outwards((low, high))


def _outwards(a: Pair) -> Pair:
    """Allows for rounding and overflow. A 0 counts as exact, and no side changes its sign."""
    return _moved(np.minimum(a[0], HUGE), -1), _moved(np.maximum(a[1], -HUGE), 1)


def _moved(side: Any, direction: int) -> Any:
    size = np.abs(side)
    moved = side + direction * OUTWARDS * size
    if np.count_nonzero(coarse := size < TINY):  # where an error is no longer relative
        return np.where(coarse, (direction * side > 0) * (2 * TINY * direction), moved)
    return moved


def _kept(value: Any, exact: Any = False) -> Any:
    """Tells an underflow from a 0 that is `exact`, by the smallest number of its sign."""
    return np.where((value == 0) & np.logical_not(exact), np.copysign(np.spacing(0), value), value)


def _hull(*values: Any) -> Pair:
    low = high = values[0]
    for value in values[1:]:
        low, high = np.minimum(low, value), np.maximum(high, value)
    return low, high


def _monotone(function: Callable[[Any], Any]) -> Callable[[Pair], Pair]:
    return lambda a: _hull(function(a[0]), function(a[1]))


def _defined(where: Any, a: Pair) -> Pair:
    return np.where(where, a[0], np.nan), np.where(where, a[1], np.nan)


def _multiply(a: Pair, b: Pair) -> Pair:
    ends = [*product(*(pair[: 1 if pair[0] is pair[1] else 2] for pair in (a, b)))]
    low, high = _hull(*(x * y for x, y in ends))
    if (np.minimum(np.abs(low), np.abs(high)) > 0).all():
        return low, high
    return _hull(*(_product(x, y) for x, y in ends))


def _product(x: Any, y: Any) -> Any:
    """0 times an open side is 0."""
    return np.where(((x == 0) | (y == 0)) & ~np.isnan(x + y), 0, _kept(x * y))


def _invert(a: Pair) -> Pair:
    return _defined((a[0] > 0) | (a[1] < 0), (1 / a[1], 1 / a[0]))


def _absolute(a: Pair) -> Pair:
    return np.maximum(np.maximum(a[0], -a[1]), 0), np.maximum(-a[0], a[1])


def _power(a: Pair, b: Pair) -> Pair:
    whole = (b[0] == b[1]) & (b[0] % 1 == 0)
    low, high = _hull(*(_kept(np.power(x, y), x == 0) for x in a for y in b))
    holds_zero = (a[0] <= 0) & (a[1] >= 0)
    low = np.where(holds_zero & (b[0] > 0), np.minimum(low, 0), low)
    singular = holds_zero & ((b[0] < 0) | (b[0] == 0) & (b[1] > 0))
    known = (a[0] <= a[1]) & (b[0] <= b[1])  # to NumPy, 1 ** NaN is 1
    return _defined(known & ((a[0] >= 0) | whole) & ~singular, (low, high))


def _meets(a: Pair, point: float, period: float) -> Any:
    """May the interval hold point + k period, for a whole k?"""
    doubt = OUTWARDS * (np.abs(a[0]) + np.abs(a[1]) + period)
    return ~(np.ceil((a[0] - point - doubt) / period) > (a[1] - point + doubt) / period)


def _wave(function: Callable[[Any], Any], peak: float) -> Callable[[Pair], Pair]:
    def rule(a: Pair) -> Pair:
        low, high = _monotone(function)(a)
        low = np.where(_meets(a, peak + np.pi, 2 * np.pi), -1, low)
        return _defined(a[0] <= a[1], (low, np.where(_meets(a, peak, 2 * np.pi), 1, high)))

    return rule


def _angle(y: Pair, x: Pair) -> Pair:
    off_the_cut = (x[0] > 0) | (y[0] > 0) | (y[1] < 0)
    return _defined(off_the_cut, _hull(*(_kept(np.arctan2(a, b), a == 0) for a in y for b in x)))


def _truth(a: Pair) -> Pair:
    """Whether a value is surely not 0, and whether it may not be."""
    return 1.0 * ((a[0] > 0) | (a[1] < 0)), 1.0 * ((a[0] != 0) | (a[1] != 0))


def _negation(a: Pair) -> Pair:
    return 1 - a[1], 1 - a[0]


def _difference(a: Pair, b: Pair) -> Pair:
    return a[0] - b[1], a[1] - b[0]


def _smaller(a: Pair, b: Pair) -> Pair:
    return np.minimum(a[0], b[0]), np.minimum(a[1], b[1])


def _larger(a: Pair, b: Pair) -> Pair:
    return np.maximum(a[0], b[0]), np.maximum(a[1], b[1])


def _if_else_zero(condition: Pair, a: Pair) -> Pair:
    surely, maybe = _truth(condition)
    low, high = (
        np.where(surely, a[0], np.minimum(a[0], 0)),
        np.where(surely, a[1], np.maximum(a[1], 0)),
    )
    return _defined(
        condition[0] <= condition[1], (np.where(maybe, low, 0), np.where(maybe, high, 0))
    )


MONOTONE: dict[int, Callable[[Any], Any]] = {
    ca.OP_ASSIGN: np.positive,
    ca.OP_NEG: np.negative,
    ca.OP_TWICE: lambda a: 2 * a,
    ca.OP_SQRT: np.sqrt,
    ca.OP_EXP: lambda a: _kept(np.exp(a)),
    ca.OP_EXPM1: np.expm1,
    ca.OP_LOG: np.log,
    ca.OP_LOG1P: np.log1p,
    ca.OP_ASIN: np.arcsin,
    ca.OP_ACOS: np.arccos,
    ca.OP_ATAN: np.arctan,
    ca.OP_SINH: np.sinh,
    ca.OP_TANH: np.tanh,
    ca.OP_ASINH: np.arcsinh,
    ca.OP_ACOSH: np.arccosh,
    ca.OP_ATANH: np.arctanh,
    ca.OP_ERF: erf,
}
JUMPING: dict[int, Callable[..., Pair]] = {
    ca.OP_SIGN: _monotone(np.sign),
    ca.OP_FLOOR: _monotone(np.floor),
    ca.OP_CEIL: _monotone(np.ceil),
    ca.OP_LT: lambda a, b: (1.0 * (a[1] < b[0]), 1.0 * (a[0] < b[1])),
    ca.OP_LE: lambda a, b: (1.0 * (a[1] <= b[0]), 1.0 * (a[0] <= b[1])),
    ca.OP_NE: lambda a, b: _truth(_difference(a, b)),
    ca.OP_EQ: lambda a, b: _negation(_truth(_difference(a, b))),
    ca.OP_NOT: lambda a: _negation(_truth(a)),
    ca.OP_AND: lambda a, b: _smaller(_truth(a), _truth(b)),
    ca.OP_OR: lambda a, b: _larger(_truth(a), _truth(b)),
}
RULES: dict[int, Callable[..., Pair]] = {
    **{op: _monotone(function) for op, function in MONOTONE.items()},
    **JUMPING,
    ca.OP_ADD: lambda a, b: (a[0] + b[0], a[1] + b[1]),
    ca.OP_SUB: _difference,
    ca.OP_MUL: _multiply,
    ca.OP_DIV: lambda a, b: _multiply(a, _outwards(_invert(b))),
    ca.OP_INV: _invert,
    ca.OP_FABS: _absolute,
    ca.OP_SQ: lambda a: _monotone(lambda x: _kept(x * x, x == 0))(_absolute(a)),
    ca.OP_COSH: lambda a: _monotone(np.cosh)(_absolute(a)),
    ca.OP_HYPOT: lambda a, b: _hull(*map(np.hypot, _absolute(a), _absolute(b))),
    ca.OP_POW: _power,
    ca.OP_CONSTPOW: _power,
    ca.OP_SIN: _wave(np.sin, np.pi / 2),
    ca.OP_COS: _wave(np.cos, 0.0),
    ca.OP_TAN: lambda a: _defined(~_meets(a, np.pi / 2, np.pi), _monotone(np.tan)(a)),
    ca.OP_ATAN2: _angle,
    ca.OP_FMAX: _larger,
    ca.OP_FMIN: _smaller,
    ca.OP_IF_ELSE_ZERO: _if_else_zero,
}
EXACT = {ca.OP_ASSIGN, ca.OP_NEG, ca.OP_FABS, ca.OP_FMAX, ca.OP_FMIN, ca.OP_IF_ELSE_ZERO}
