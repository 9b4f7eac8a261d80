"""CasADi's symbols, made to behave as NumPy's numbers, truth values and arrays."""

import dis
import inspect
import operator
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import casadi as ca
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin


def _rint(a: Any) -> Any:
    """Halves go to the even neighbour. Nothing here jumps, even in intervals, but at a half."""
    up = ca.floor(a + 0.5)
    is_odd = up - 2 * ca.floor(up / 2 + 0.25) > 0.5
    return up - ca.logic_and(up - a >= 0.5, is_odd)


# Where CasADi's function of the same name is missing, slow, or means something else.
OWN_RULES: dict[np.ufunc, Callable[..., Any]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.floor_divide: lambda a, b: ca.floor(a / b),
    np.remainder: lambda a, b: a - b * ca.floor(a / b),
    np.rint: _rint,
}
# What these mean when every operand is a truth value. To NumPy, True + True is True.
LOGIC: dict[np.ufunc, Callable[..., Any]] = {
    **dict.fromkeys([np.bitwise_and, np.multiply, np.minimum, np.fmin], ca.logic_and),
    **dict.fromkeys([np.bitwise_or, np.add, np.maximum, np.fmax], ca.logic_or),
    np.bitwise_xor: ca.ne,
    np.invert: ca.logic_not,
    np.absolute: operator.pos,
}
TESTS: set[np.ufunc] = {
    np.less,
    np.less_equal,
    np.greater,
    np.greater_equal,
    np.equal,
    np.not_equal,
}
TESTS |= {np.logical_and, np.logical_or, np.logical_xor, np.logical_not}


def _operators(name: str, function: Callable[[Any, Any], Any]) -> tuple[Any, Any]:
    """`a + b` and its reflection, and their kind. Single numbers skip NumPy's slow dispatch."""
    general, reflected = (getattr(NDArrayOperatorsMixin, f"__{r}{name}__") for r in ("", "r"))

    def left(self: "Symbol", other: Any) -> Any:
        if isinstance(other, Symbol | float):
            return self._combined(function, self, other)
        return general(self, other)

    def right(self: "Symbol", other: Any) -> Any:
        if isinstance(other, float):
            return self._combined(function, other, self)
        return reflected(self, other)

    return left, right


class Symbol(NDArrayOperatorsMixin):
    """One entry of x or u, or an expression of them.

    A bare SX takes over any array that it meets, and broadcasts by CasADi's rules, in which a
    vector is a column. A Symbol leaves shapes to NumPy, and gives CasADi single entries only.
    """

    def __init__(self, expression: Any) -> None:
        self._expression = expression
        self._results: dict[object, tuple[Symbol, Any, Any]] = {}

    __add__, __radd__ = _operators("add", ca.plus)
    __sub__, __rsub__ = _operators("sub", ca.minus)
    __mul__, __rmul__ = _operators("mul", ca.times)

    def _combined(self, function: Callable[[Any, Any], Any], a: Any, b: Any) -> "Symbol":
        """Remembered, since a function of the step repeats most of its arithmetic at each one."""
        key = (function, *(id(x) if isinstance(x, Symbol) else x.hex() for x in (a, b)))
        if key not in self._results:  # holding the operands keeps their ids from being reused
            self._results[key] = Symbol(function(_bare(a), _bare(b))), a, b
        return self._results[key][0]

    def __SX__(self) -> Any:
        """CasADi's own functions take any object that has this method."""
        return self._expression

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        if ufunc.__name__.isidentifier() and not hasattr(np, ufunc.__name__):
            raise TypeError(f"ufunc '{ufunc.__name__}' is not one of NumPy's")
        target = options.pop("out", (None,))[0]
        if method != "__call__" or options or ufunc.signature:
            return _wrapped(getattr(ufunc, method)(*map(_bare, operands), **options))
        if any(isinstance(operand, ca.SX | ca.DM) for operand in operands):
            return _apply(ufunc, *operands)
        value = _each(partial(_apply, ufunc), *operands)
        if not isinstance(target, np.ndarray):
            return value  # `a += b` makes a new number, and leaves the old one as it was
        target[...] = value
        return target

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if (value := _by_own_rule(function, args, kwargs)) is not NotImplemented:
            return value
        return _wrapped(function(*map(_bare, args), **kwargs))

    def __getattr__(self, name: str) -> Any:
        """On an array of objects, np.sin and its kind call each entry's method of that name."""
        if not isinstance(ufunc := vars(np).get(name), np.ufunc):
            raise AttributeError(f"a symbol has no attribute {name!r}")
        return partial(ufunc, self)

    def __round__(self, ndigits: int | None = None) -> Any:
        return _round(self, ndigits or 0)

    def astype(self, dtype: Any) -> Any:
        return _converted(self, dtype)

    def __bool__(self) -> bool:
        return bool(self._expression)

    def __float__(self) -> float:
        return float(self._expression)

    def __repr__(self) -> str:
        return str(self._expression)


class Condition(Symbol):
    """A comparison of symbols, which behaves as `np.bool_`."""

    __radd__, __rmul__ = NDArrayOperatorsMixin.__radd__, NDArrayOperatorsMixin.__rmul__

    def __add__(self, other: Any) -> Any:
        """`a + b` is "a or b", and `np.sum([a, b])` counts."""
        return np.add(self if _called_by_operator() else _number(self), other)

    def __mul__(self, other: Any) -> Any:
        if _is_truth(other) and not _called_by_operator():  # as by `dot`, which must not count
            raise TypeError("two arrays of conditions are multiplied; use & with np.any or np.sum")
        return np.multiply(self, other)


def _called_by_operator() -> bool:
    """NumPy's reductions call the same methods of an object: only the caller's code can tell."""
    caller = sys._getframe(2)
    return dis.opname[caller.f_code.co_code[caller.f_lasti]] == "BINARY_OP"


class Symbols(np.ndarray[Any, Any]):
    """An array of symbols. NumPy's own arrays of objects ask each comparison for its truth."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        plain, function = [*map(_plain, operands)], ufunc
        if "out" in options:
            options["out"] = tuple(map(_plain, options["out"]))
        if method != "__call__" and ufunc in (np.add, np.multiply):
            plain[0] = np.frompyfunc(_number, 1, 1)(plain[0])
        elif any(isinstance(operand, ca.SX | ca.DM) for operand in operands):
            return getattr(ufunc, method)(*plain, **options)
        elif not ufunc.signature and ufunc.nout == 1 and hasattr(np, ufunc.__name__):
            function = np.frompyfunc(partial(_entrywise, ufunc), ufunc.nin, 1)
            if method == "__call__":
                plain = [*map(_boxed, plain)]
            elif "dtype" in options:  # `any` and `all` ask for bool
                options["dtype"] = object
        return as_symbols(getattr(function, method)(*plain, **options))

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if (value := _by_own_rule(function, args, kwargs)) is NotImplemented:
            value = super().__array_function__(function, types, args, kwargs)
        return as_symbols(value)

    def astype(self, dtype: Any, *args: Any, **kwargs: Any) -> Any:
        if np.dtype(dtype) == object:
            return self.copy()
        return as_symbols(_each(partial(_converted, dtype=dtype), self))


def as_symbols(value: Any) -> Any:
    """An array of objects as `Symbols`, and anything else as it is."""
    is_objects = isinstance(value, np.ndarray) and value.dtype == object
    return value.view(Symbols) if is_objects else value


def _entrywise(ufunc: np.ufunc, *operands: Any) -> Any:
    """Arithmetic takes the operators, which remember their results."""
    if ufunc in (np.add, np.subtract, np.multiply) and not all(map(_is_truth, operands)):
        return OWN_RULES[ufunc](*operands)
    return _apply(ufunc, *operands)


def _apply(ufunc: np.ufunc, *operands: Any) -> Any:
    if not any(isinstance(operand, Symbol | ca.SX | ca.DM) for operand in operands):
        return ufunc(*operands)
    bare = [*map(_bare, operands)]
    if ufunc in LOGIC and all(map(_is_truth, operands)):
        return Condition(LOGIC[ufunc](*map(ca.SX, bare)))
    return _wrapped(OWN_RULES.get(ufunc, ufunc)(*bare), Condition if ufunc in TESTS else Symbol)


def _by_own_rule(function: Any, args: Any, kwargs: Any) -> Any:
    """NotImplemented if there is no rule for the function, or none for these arguments."""
    if (rule := FUNCTIONS.get(function)) is None:
        return NotImplemented
    try:
        inspect.signature(rule).bind(*args, **kwargs)
    except TypeError:
        return NotImplemented
    return rule(*args, **kwargs)


def _where(condition: Any, yes: Any, no: Any) -> Any:
    def choose(test: Any, a: Any, b: Any) -> Any:
        kind = Condition if _is_truth(a) and _is_truth(b) else Symbol
        return _wrapped(ca.if_else(*(ca.SX(_bare(entry)) for entry in (test, a, b))), kind)

    return _each(choose, condition, yes, no)


def _clip(a: Any, a_min: Any, a_max: Any) -> Any:
    a = a if a_min is None else np.maximum(a, a_min)
    return a if a_max is None else np.minimum(a, a_max)


def _round(a: Any, decimals: int = 0) -> Any:
    scale = 10.0 ** abs(decimals)
    return np.rint(a * scale) / scale if decimals >= 0 else np.rint(a / scale) * scale


def _piecewise(x: Any, condlist: Any, funclist: Any, *args: Any, **kw: Any) -> Any:
    """The last condition that holds decides. One more piece than conditions is for the rest."""
    is_one = isinstance(condlist, Symbol) or (_boxed(x).ndim and not _boxed(condlist[0]).ndim)
    conditions = [condlist] if is_one else list(condlist)
    if len(funclist) - len(conditions) not in (0, 1):
        raise ValueError("np.piecewise takes a function for each condition, or one more")
    pieces = [piece(x, *args, **kw) if callable(piece) else piece for piece in funclist]
    value = pieces[-1] if len(pieces) > len(conditions) else 0.0
    for condition, piece in zip(conditions, pieces, strict=False):
        value = _where(condition, piece, value)
    return _each(lambda _, entry: _number(entry), x, value)


def _interp(x: Any, xp: Any, fp: Any) -> Any:
    """A sum of ramps, which has no branch, so that a proof bounds its slope across the knots."""
    knots, values = np.asarray(xp), np.asarray(fp)
    if knots.dtype == object or knots.shape != values.shape or not (np.diff(knots) > 0).all():
        return NotImplemented
    total = values[0] * 1.0 + 0.0 * x
    for k in range(knots.size - 1):
        low, high = float(knots[k]), float(knots[k + 1])
        slope = (values[k + 1] * 1.0 - values[k]) / (high - low)
        total = total + slope * (_clip(x, low, high) - low)
    return total


def _poly(roots: Any) -> Any:
    product: Any = [1]
    for root in roots:
        product = np.convolve(product, [1, -root])
    return product


FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.clip: _clip,
    np.round: _round,
    np.around: _round,
    np.piecewise: _piecewise,
    np.interp: _interp,
    np.poly: _poly,
    np.count_nonzero: lambda a: np.sum(a != 0),
}


def _converted(value: Any, dtype: Any) -> Any:
    kind = np.dtype(dtype)
    if kind == np.float64 or (kind.kind in "if" and _is_truth(value)):
        return _number(value)
    if kind.kind not in "bi":
        raise TypeError(f"a symbol cannot be converted to {kind}")
    return value != 0 if kind.kind == "b" else np.trunc(value)


def _is_truth(value: Any) -> bool:
    return isinstance(value, Condition | bool | np.bool_)


def _number(value: Any) -> Any:
    """A truth value as 0 or 1."""
    return _wrapped(_bare(value)) if _is_truth(value) else value


def _each(function: Callable[..., Any], *operands: Any) -> Any:
    return as_symbols(np.frompyfunc(function, len(operands), 1)(*map(_boxed, operands)))


def _plain(value: Any) -> Any:
    return value.view(np.ndarray) if isinstance(value, Symbols) else value


def _boxed(value: Any) -> Any:
    """As an array of objects, which does not call back into Symbol."""
    if not isinstance(value, Symbol):
        return np.asarray(value, dtype=object)
    box = np.empty((), dtype=object)
    box[()] = value
    return box


def _bare(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        return float(value)
    return value.__SX__() if isinstance(value, Symbol) else value


def _wrapped(value: Any, kind: type[Symbol] = Symbol) -> Any:
    return kind(value) if isinstance(value, ca.SX) and value.is_scalar() else value
