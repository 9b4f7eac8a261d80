"""A CasADi symbol that behaves as one number in NumPy."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import casadi as ca
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

# Where CasADi's function of the same name is missing, slow, or means something else.
OWN_RULES: dict[np.ufunc, Callable[..., Any]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.floor_divide: lambda a, b: ca.floor(a / b),
    np.remainder: lambda a, b: a - b * ca.floor(a / b),
}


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
        value = np.frompyfunc(partial(_apply, ufunc), ufunc.nin, 1)(*map(_boxed, operands))
        if not isinstance(target, np.ndarray):
            return value  # `a += b` makes a new number, and leaves the old one as it was
        target[...] = value
        return target

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function is np.where and len(args) == 3:
            return np.frompyfunc(partial(_apply, ca.if_else), 3, 1)(*map(_boxed, args))
        if function is np.clip and len(args) == 3 and not kwargs:
            value, low, high = args
            value = value if low is None else np.maximum(value, low)
            return value if high is None else np.minimum(value, high)
        return _wrapped(function(*map(_bare, args), **kwargs))

    def __getattr__(self, name: str) -> Any:
        """On an array of objects, np.sin and its kind call each entry's method of that name."""
        if not isinstance(ufunc := vars(np).get(name), np.ufunc):
            raise AttributeError(f"a symbol has no attribute {name!r}")
        return partial(ufunc, self)

    def __bool__(self) -> bool:
        return bool(self._expression)

    def __float__(self) -> float:
        return float(self._expression)

    def __repr__(self) -> str:
        return str(self._expression)


def _apply(function: Any, *operands: Any) -> Any:
    return _wrapped(OWN_RULES.get(function, function)(*map(_bare, operands)))


def _boxed(value: Any) -> Any:
    """As an array of objects, which does not call back into Symbol."""
    if not isinstance(value, Symbol):
        return np.asarray(value, dtype=object)
    box = np.empty((), dtype=object)
    box[()] = value
    return box


def _bare(value: Any) -> Any:
    return value.__SX__() if isinstance(value, Symbol) else value


def _wrapped(value: Any) -> Any:
    return Symbol(value) if isinstance(value, ca.SX) and value.is_scalar() else value
