"""The first and second derivatives of each step's move by z, a state beside its input."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from safectrl._core.arrays import Array
from safectrl._system.model import Model, runge_kutta
from safectrl._system.stepwise import Stepwise, derived, of_one_vector

LARGEST_WHOLE = 300_000  # a step's operations times the entries of z


class Tangents:
    """Symbols for a whole step of a large plant would fill the memory, since each stage widens the
    band of its derivatives. So those of its substeps are chained in numbers."""

    def __init__(self, model: Model) -> None:
        self._n, self._pieces, moves = model.initial_state.size, 1, model.moves
        if model.dt is not None and moves[0].n_instructions() * len(model.names) > LARGEST_WHOLE:
            self._pieces, h = model.substeps, model.dt / model.substeps

            def substep(rate: Any) -> tuple[list[Any], list[Any]]:
                x, u = rate.sx_in()
                return [x, u], [runge_kutta(lambda x: rate(x, u), x, h)]

            moves = derived(model.dynamics, substep)
        self._moves: Sequence[Any] = derived(moves, of_one_vector)
        self._first = Stepwise(derived(self._moves, _with_slopes))

    def __call__(self, z: Array, k: int | None = None) -> tuple[Array, Array]:
        """The next states (steps, n) and their slopes (steps, n, n + m); or those of step `k`."""
        z, slopes = self._piece(z, k)
        for _ in range(self._pieces - 1):
            z, own = self._piece(z, k)
            slopes = own[..., : self._n] @ slopes
            slopes[..., self._n :] += own[..., self._n :]
        return z[..., : self._n], slopes

    def bends(self, z: Array, weights: Array) -> Array:
        """The Hessians (steps, n + m, n + m) of the next states' sums, with these weights."""
        points, n = [z], self._n
        for _ in range(self._pieces - 1):
            points.append(np.hstack([self._values(points[-1])[0][..., 0], z[:, n:]]))
        total = self._second(points[-1], weights)[0]
        if self._pieces == 1 or not total.any():  # and then hardly in any other substep
            return total
        whole = np.tile(np.eye(z.shape[1]), (len(z), 1, 1))
        whole[:, :n] = self._piece(points.pop())[1]
        for point in reversed(points):
            weights = (weights[:, None] @ whole[:, :n, :n])[:, 0]
            whole[:, :n] = self._piece(point)[1]
            total = whole.mT @ total @ whole + self._second(point, weights)[0]
        return total

    def _piece(self, z: Array, k: int | None = None) -> tuple[Array, Array]:
        n = self._n
        both = self._first(z)[0] if k is None else self._first.at(k, z).reshape(-1, n).T.copy()
        return np.concatenate([both[..., 0], z[..., n:]], axis=-1), both[..., 1:]

    @cached_property
    def _values(self) -> Stepwise:
        return Stepwise(self._moves)

    @cached_property
    def _second(self) -> Stepwise:
        return Stepwise(derived(self._moves, _bends))


def _with_slopes(move: Any) -> tuple[list[Any], list[Any]]:
    value = move(z := move.sx_in(0))
    return [z], [ca.horzcat(value, ca.jacobian(value, z))]


def _bends(move: Any) -> tuple[list[Any], list[Any]]:
    z, weights = move.sx_in(0), ca.SX.sym("weights", move.numel_out(0))
    return [z, weights], [ca.hessian(ca.dot(weights, move(z)), z)[0]]
