"""A CasADi function for each step of a horizon, evaluated in NumPy."""

import threading
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from safectrl._core.arrays import Array

Derive = Callable[[Any], tuple[list[Any], list[Any]]]  # a function, to inputs and outputs in SX


def derived(functions: Sequence[Any], derive: Derive) -> list[Any]:
    """A new function from each step's. Steps that share one still do."""
    made = {}
    for function in functions:
        if id(function) not in made:
            inputs, outputs = derive(function)
            made[id(function)] = ca.Function("f", inputs, [ca.densify(x) for x in outputs])
    return [made[id(function)] for function in functions]


def of_one_vector(function: Any) -> tuple[list[Any], list[Any]]:
    """A function of x and u, as one of z = (x, u)."""
    z, n = ca.SX.sym("z", function.nnz_in()), function.nnz_in(0)
    return [z], [function(z[:n], z[n:])]


def evaluate(function: Any, *arguments: Array) -> list[Array]:
    """The outputs, flat. Going through CasADi's buffers is several times faster than a call."""
    if (call := _BOUND.calls.get(function)) is None:
        call = _BOUND.calls[function] = Call(function, 1)
    return [output.flatten() for output in call(*map(np.ravel, arguments))]


class _Bound(threading.local):
    """Binding a buffer costs more than most evaluations, and no two threads can share one."""

    def __init__(self) -> None:
        self.calls: WeakKeyDictionary[Any, Call] = WeakKeyDictionary()


_BOUND = _Bound()


class Stepwise:
    """Steps that share a function are evaluated together."""

    def __init__(self, functions: Sequence[Any]) -> None:
        self._functions = functions
        steps: dict[int, list[int]] = {}
        for k, function in enumerate(functions):
            steps.setdefault(id(function), []).append(k)
        self._groups = [(np.array(ks), Call(functions[ks[0]], len(ks))) for ks in steps.values()]

    @cached_property
    def _single(self) -> dict[int, "Call"]:
        return {
            id(function): call if steps.size == 1 else Call(function, 1)
            for steps, call in self._groups
            for function in [self._functions[steps[0]]]
        }

    def __call__(self, *arguments: Array) -> list[Array]:
        """The outputs (steps, rows, columns) for arguments (steps, entries)."""
        shapes = [out.shape[1:] for out in self._groups[0][1].outputs]
        results = [np.empty((len(self._functions), *shape)) for shape in shapes]
        for steps, call in self._groups:
            outputs = call(*[argument[steps] for argument in arguments])
            for result, output in zip(results, outputs, strict=True):
                result[steps] = output
        return [result.swapaxes(1, 2) for result in results]

    def at(self, k: int, *arguments: Array) -> Array:
        """The first output of step k, flat. It is overwritten by the next call."""
        return self._single[id(self._functions[k])](*arguments)[0].reshape(-1)


class Call:
    """`count` evaluations at once, in arrays that are used again."""

    def __init__(self, function: Any, count: int) -> None:
        self._inputs = [np.empty((count, function.numel_in(i))) for i in range(function.n_in())]
        self.outputs = [
            np.empty((count, *function.size_out(i)[::-1])) for i in range(function.n_out())
        ]
        mapped = function if count == 1 else function.map(count)
        self._buffer, self._evaluate = mapped.buffer()  # which works while the buffer is kept
        bindings = (self._buffer.set_arg, self._inputs), (self._buffer.set_res, self.outputs)
        for bind, arrays in bindings:
            for index, array in enumerate(arrays):
                if array.size:
                    bind(index, array.data)

    def __call__(self, *arguments: Array | float) -> list[Array]:
        for array, argument in zip(self._inputs, arguments, strict=True):
            array[...] = argument
        self._evaluate()
        return self.outputs
