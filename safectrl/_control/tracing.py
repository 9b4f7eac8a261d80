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

ADVICE = (
    "Its arguments are symbols, so use arithmetic and NumPy's elementwise functions, np.where or "
    "np.maximum on single entries in place of `if`, and return a list of the entries."
)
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
        reason = f"{type(error).__name__}: {str(error).splitlines()[0] if str(error) else ''}"
        advice = "" if isinstance(error, NameError | IndexError | KeyError) else f" {ADVICE}"
        where = _location(function, error)
        raise ValueError(f"{where}{field} cannot be traced ({reason:.200}).{advice}") from error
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
            raise TypeError("a symbol went into the math module or an array of floats")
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
