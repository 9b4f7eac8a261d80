"""Turns a user's NumPy function into a CasADi expression, so that it is written only once."""

import inspect
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import casadi as ca
import numpy as np

# Words in an error of NumPy's or CasADi's, and what they mean to the user.
CAUSES = {
    "truth value": "it compares symbols; in place of `if`, `max` and `min`, use np.where, "
    "np.maximum and np.clip on single entries",
    "setting an array element": "a symbol went into an array of floats; use a list, or "
    "np.zeros_like(x)",
    "casadi": "this call does not take symbols; write it with arithmetic on single entries",
}
_PATCHING = threading.RLock()


def wants_step(function: Callable[..., Any], arguments: int) -> bool:
    """Does `function` require one more argument than these, for the step number?"""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return sum(p.default is p.empty for p in positional) == arguments + 1


def trace(function: Any, field: str, size: int, *symbols: Any, step: int) -> Any:
    """`function(*symbols)` as a column of `size` expressions, or an error at the user's line."""
    if not callable(function):
        raise ValueError(f"{field} must be a function, got {function!r:.60}")
    arguments: list[Any] = [_entries(symbol) for symbol in symbols]
    if wants_step(function, len(symbols)):
        arguments.append(step)
    try:
        with _strict_symbols():
            value = function(*arguments)
    except Exception as error:
        given = ", ".join([*"xu"[: len(symbols)], *"k" * (len(arguments) - len(symbols))])
        raise ValueError(
            f"{_location(function, error)}{field} cannot be traced on symbols ({given}): "
            f"{_cause(error)}"
        ) from error
    try:
        column = _column(value)
    except (TypeError, NotImplementedError, RuntimeError):
        raise ValueError(
            f"{_location(function)}{field} must return numbers, got {value!r:.60}"
        ) from None
    if column.numel() != size:
        wanted = "one number" if size == 1 else f"{size} values, one per state"
        raise ValueError(f"{_location(function)}{field} must return {wanted}, got {column.numel()}")
    return column


def _cause(error: Exception) -> str:
    known = (cause for words, cause in CAUSES.items() if words in str(error))
    first_line = str(error).partition("\n")[0]
    return next(known, f"{type(error).__name__}: {first_line:.200}")


def _entries(symbol: Any) -> Any:
    """A NumPy vector of a symbol's entries, which can be unpacked and multiplied by matrices."""
    vector = np.empty(symbol.numel(), dtype=object)
    for index in range(vector.size):
        vector[index] = symbol[index]
    return vector


def _column(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = list(value.ravel())
    if isinstance(value, list | tuple):
        return ca.vertcat(ca.SX(0, 1), *map(_column, value))
    return ca.vec(ca.SX(value if isinstance(value, ca.SX | ca.DM) else float(value)))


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


def _location(function: Any, error: BaseException | None = None) -> str:
    """'file:line: ' of the error within the function's file, or else of the function."""
    code = getattr(function, "__code__", None)
    if code is None:
        return ""
    frames = traceback.extract_tb(error.__traceback__) if error else []
    lines = [frame.lineno for frame in frames if frame.filename == code.co_filename]
    return f"{code.co_filename}:{lines[-1] if lines else code.co_firstlineno}: "
