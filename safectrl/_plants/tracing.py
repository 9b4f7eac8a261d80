"""Turns a user's NumPy function into a CasADi expression, so that it is written only once."""

import inspect
import re
import threading
import traceback
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from safectrl._core.arrays import Array
from safectrl._plants import linear_algebra
from safectrl._plants.symbol import Symbol, as_symbols

# Words in an error of NumPy's or CasADi's, and what they mean to the user.
CAUSES = {
    "truth value": "it compares symbols; in place of `if`, `max` and `min`, use np.where, "
    "np.maximum and np.clip on single entries",
    "setting an array element": "a symbol went into an array of floats; use a list, or "
    "np.zeros_like(x)",
    "Cannot cast ufunc": "this call does not take symbols; of np.linalg, call solve, inv, det "
    "and norm by their full names, and write the rest as formulas",
    "casadi": "this call does not take symbols; write it with arithmetic on single entries",
}
SCIPY = (
    "SciPy's functions take numbers only. Write the formula in NumPy, such as 1 / (1 + np.exp(-z)) "
    "for expit or np.interp for a table, or make the plant a gymnasium.Env, which is "
    "never traced"
)
HIDDEN_STATE = (
    "gives different values for the same arguments. It must keep nothing between calls and draw no "
    "random numbers: make its memory a state, and add noise with SensorNoise"
)
# CasADi reorders and simplifies, so that even a faithful trace differs in its last digits.
RELATIVE_ROUNDING, ABSOLUTE_ROUNDING = 1e-7, 1e-12
FULL_CHECKS = 100  # steps that are checked at all points; later ones take turns at two each
LINEAR_ALGEBRA = {name: getattr(np.linalg, name) for name in ("solve", "inv", "det")}
LINEAR_ALGEBRA["polymul"] = np.polymul  # which asks whether a leading coefficient is 0
_NAMES = {id(original): name for name, original in LINEAR_ALGEBRA.items()}
_PATCHING = threading.RLock()


def wants_step(function: Callable[..., Any], arguments: int) -> bool:
    """Does `function` require one more argument than these, for the step number?"""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return sum(p.default is p.empty for p in positional) == arguments + 1


class Tracer:
    """Traces functions of `symbols`, and checks them at `points`, (n, entries) for each symbol.
    Messages call each symbol by its letter in `labels`."""

    def __init__(self, symbols: Sequence[Any], points: Sequence[Array], labels: str = "xu") -> None:
        self._labels = labels[: len(symbols)]
        self._symbols, self._places = list(symbols), list(zip(*points, strict=True))
        self._entries = {kind: [_entries(s, kind) for s in symbols] for kind in (Symbol, ca.SX)}
        self._checks: Counter[str] = Counter()

    def __call__(self, function: Any, field: str, size: int, step: int | None) -> tuple[Any, Any]:
        """A dense column of `size` expressions and its Function, or an error at the user's line.

        `function` is also given the `step`, unless that is None.
        """
        if not callable(function):
            raise ValueError(f"{field} must be a function, got {function!r:.60}")
        call = _Call(function, field, size, self._labels, [] if step is None else [step])
        places = self._places
        if (done := self._checks[field]) >= FULL_CHECKS:
            places = [places[(2 * done + offset) % len(places)] for offset in (0, 1)]
        self._checks[field] += 1
        try:
            return call.checked(call.on_symbols(self._entries[Symbol]), self._symbols, places)
        except ValueError:
            # A function that is written for CasADi's own types may need them.
            with suppress(ValueError):
                return call.checked(call.on_symbols(self._entries[ca.SX]), self._symbols, places)
            raise


@dataclass(frozen=True)
class _Call:
    """A user's function, and the `extra` arguments that follow its vectors."""

    function: Callable[..., Any]
    field: str
    size: int
    labels: str
    extra: list[int]

    def on_symbols(self, vectors: Sequence[Any]) -> Any:
        try:
            with _strict_symbols(), _symbolic_linear_algebra(self.function):
                value = self.function(*(vector.copy() for vector in vectors), *self.extra)
        except Exception as error:
            given = ", ".join([*self.labels] + ["k" for _ in self.extra])
            problem = f"cannot be traced on symbols ({given}): {_cause(error)}"
            raise self._fault(problem, error) from error
        try:
            column = _column(value)
        except (TypeError, ValueError, RuntimeError):
            raise self._fault(f"must return numbers, got {value!r:.60}") from None
        if column.numel() != self.size:
            expected = "one number" if self.size == 1 else f"{self.size} values, one per state"
            raise self._fault(f"must return {expected}, got {column.numel()}")
        return column

    def checked(
        self, column: Any, symbols: list[Any], places: Sequence[Sequence[Array]]
    ) -> tuple[Any, Any]:
        """`column` and its Function, if that gives what the function gives on numbers."""
        column = column if column.is_dense() else ca.densify(column)
        traced = ca.Function("traced", symbols, [column], {"allow_free": True})
        direct = np.array([self._on_numbers(place) for place in places])
        repeats = np.array_equal(direct[0], self._on_numbers(places[0]), equal_nan=True)
        if traced.has_free() or not repeats:
            raise self._fault(HIDDEN_STATE)
        values = _values(traced, places, self.size)
        if (differing := np.flatnonzero(_differ(direct, values))).size:
            n = differing[0]
            where = ", ".join(
                f"{name} = {v}" for name, v in zip(self.labels, places[n], strict=True)
            )
            raise self._fault(
                f"gives {direct[n]} on numbers but {values[n]} when traced on symbols, at {where}. "
                "Write it with arithmetic on single entries, and with no state or randomness"
            )
        return column, traced

    def _on_numbers(self, place: Sequence[Array]) -> Array:
        """The values (size,); NaN outside the function's domain."""
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                value = self.function(*(v.copy() for v in place), *self.extra)
                if (plain := _plain(value)) is not None and plain.size == self.size:
                    return plain
                column = _column(value)
        except Exception:
            return np.full(self.size, np.nan)
        if not column.is_constant():  # it kept a symbol from an earlier call
            raise self._fault(HIDDEN_STATE)
        if column.numel() != self.size:
            raise self._fault(f"gives {column.numel()} values on numbers, and not {self.size}")
        return np.array(ca.DM(column).full()).ravel()

    def _fault(self, problem: str, error: Exception | None = None) -> ValueError:
        return ValueError(f"{location(self.function, error)}{self.field} {problem}")


def _plain(value: Any) -> Array | None:
    """A flat copy of `value` if it is plainly numbers, which need not go through CasADi."""
    listed = isinstance(value, list | tuple) and all(isinstance(x, float | int) for x in value)
    if listed or isinstance(value, float) or getattr(value, "dtype", None) == np.float64:
        return np.array(value, dtype=np.float64).ravel()
    return None


def _values(function: Any, places: Sequence[Sequence[Array]], size: int) -> Array:
    """The values (n, size), through CasADi's buffers, which is many times faster than a call."""
    values, (buffer, evaluate) = np.empty((len(places), size)), function.buffer()
    for place, row in zip(places, values, strict=True):
        for index, vector in enumerate(place):
            if vector.size:
                buffer.set_arg(index, vector.data)
        buffer.set_res(0, row.data)
        evaluate()
    return values


def _differ(direct: Array, traced: Array) -> NDArray[np.bool_]:
    """Which rows of two tables (n, size) differ by more than rounding, where both are finite."""
    direct, traced = np.where(np.isfinite(direct) & np.isfinite(traced), [direct, traced], 0)
    sizes = np.maximum(np.abs(direct), np.abs(traced))
    allowed = RELATIVE_ROUNDING * (sizes + np.median(sizes, axis=0)) + ABSOLUTE_ROUNDING
    return np.asarray((np.abs(direct - traced) > allowed).any(axis=1))


def _cause(error: Exception) -> str:
    if _is_from_scipy(error):
        return SCIPY
    known = (cause for words, cause in CAUSES.items() if words in str(error))
    first_line = str(error).partition("\n")[0]
    return next(known, f"{type(error).__name__}: {first_line:.200}")


def _is_from_scipy(error: Exception) -> bool:
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    if any(frame.f_globals.get("__name__", "").startswith("scipy.") for frame in frames):
        return True
    # Those of scipy.special are compiled and leave no frame, but the error names them.
    named = re.search(r"ufunc '(\w+)'", str(error))
    return named is not None and not hasattr(np, named[1])


def _entries(symbol: Any, kind: type) -> Any:
    """A NumPy vector of a symbol's entries, which can be unpacked and multiplied by matrices."""
    vector = np.empty(symbol.numel(), dtype=object)
    for index in range(vector.size):
        vector[index] = kind(symbol[index])
    return as_symbols(vector) if kind is Symbol else vector


def _column(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = list(value.ravel())
    if isinstance(value, list | tuple):
        return ca.vcat([_column(entry) for entry in value]) if value else ca.SX(0, 1)
    if isinstance(value, Symbol):
        return value.__SX__()
    return ca.vec(ca.SX(value)) if isinstance(value, ca.SX | ca.DM) else ca.SX(float(value))


@contextmanager
def _strict_symbols() -> Iterator[None]:
    """CasADi turns float(symbol) into NaN without a word. Make it an error, at the user's line."""

    def strict(symbol: Any) -> float:
        if not symbol.is_constant():
            raise TypeError("a symbol went into float() or the math module; use NumPy's function")
        return float(lenient(symbol))

    with _PATCHING, warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*casadi: a numpy function", FutureWarning)
        lenient, ca.SX.__float__ = ca.SX.__float__, strict
        try:
            yield
        finally:
            ca.SX.__float__ = lenient


@contextmanager
def _symbolic_linear_algebra(function: Any) -> Iterator[None]:
    """NumPy has no hook for a plain array of symbols, so its functions are replaced for a while.

    That includes the names under which the module of `function` has imported them.
    """
    with _PATCHING:
        places = [
            (scope, alias, _NAMES[id(value)])
            for scope in (vars(np), vars(np.linalg), getattr(function, "__globals__", {}))
            for alias, value in list(scope.items())
            if id(value) in _NAMES
        ]
        try:
            for scope, alias, name in places:
                scope[alias] = partial(_linear_algebra, name)
            yield
        finally:
            for scope, alias, name in places:
                scope[alias] = LINEAR_ALGEBRA[name]


def _linear_algebra(name: str, *operands: Any, **options: Any) -> Any:
    """NumPy's function of this name. Numbers, as from another thread, go to the original."""
    arrays = [np.asarray(operand) for operand in operands]
    if options or all(array.dtype != object for array in arrays):
        return LINEAR_ALGEBRA[name](*operands, **options)
    if name == "polymul":
        return np.convolve(arrays[0], arrays[1])
    if any(array.ndim > 2 for array in arrays):
        raise ValueError(f"np.linalg.{name} is traced for one matrix at a time")
    # NumPy judges the shapes, and gives that of the result.
    stand_ins = np.eye(*arrays[0].shape), *(np.zeros(array.shape) for array in arrays[1:])
    shape = np.shape(LINEAR_ALGEBRA[name](*stand_ins))
    matrices = [ca.reshape(_column(array), -1, len(array)).T for array in arrays]
    value = getattr(linear_algebra, name)(*matrices)
    return _entries(ca.vec(value.T), Symbol).reshape(shape)[()]


def location(function: Any, error: BaseException | None = None) -> str:
    """'file:line: ' of the error within the function's file, or else of the function."""
    code = getattr(function, "__code__", None)
    if code is None:
        return ""
    frames = traceback.extract_tb(error.__traceback__) if error else []
    lines = [frame.lineno for frame in frames if frame.filename == code.co_filename]
    return f"{code.co_filename}:{lines[-1] if lines else code.co_firstlineno}: "
