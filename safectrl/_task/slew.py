"""The limits on how fast the inputs change.

Each is one more limit of the task, such as "volts.rate", whose rows come last in each step. The
functions of a step know no earlier input, so they take its quantity as 0, and a `Slew` fills it in.
No proof need bound it: every input of a trial has passed through `limited`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import casadi as ca
import numpy as np
from scipy import sparse

from safectrl._core.arrays import Array
from safectrl._core.sample import DOUBLE_PRECISION, SINGLE_PRECISION
from safectrl._task.grid import ON_TICK, Grid, is_rounding_of
from safectrl._task.limit import Limit

CLEARANCE = 1e-6  # of a rate, that a plan keeps for its solver's tolerance


@dataclass(frozen=True, eq=False)
class Slew:
    """From `rest` on, each input changes by at most its `rates` (horizon, inputs) times `dt`.

    A rate is infinite where there is none. `rows` are the places of the others' constraints among
    the task's. Inputs lie on a grid of `step` (horizon, inputs), and are float32 if `single`.
    """

    names: Sequence[str]
    rest: Array
    rates: Array
    dt: float
    rows: Sequence[int] = ()
    step: Array | float = 0.0
    single: bool = False

    def limits(self, units: Sequence[str], timed: bool) -> list[Limit]:
        per = "/s" if timed else "/step"
        return [
            Limit(f"{name}.rate", -rate, rate, of=_blank, unit=(unit or "1") + per)
            for name, unit, rate in zip(self.names, units, self.rates.T, strict=True)
            if np.isfinite(rate).any()
        ]

    def first(self, steps: int) -> Self:
        count = 2 * np.isfinite(self.rates[:steps]).sum()
        return replace(self, rates=self.rates[:steps], rows=self.rows[:count])

    @cached_property
    def most(self) -> Array:
        """The largest change (horizon, inputs) that keeps the rate, however that is worked out."""
        most = self.rates * self.dt
        return np.where(most / self.dt > self.rates, np.nextafter(most, 0), most)

    @property
    def lipschitz(self) -> float:
        """Of each constraint, as a function of the whole sequence."""
        return 1.5 / self.dt  # above the root of 2

    def changes(self, inputs: Array) -> Array:
        return np.diff(inputs, axis=0, prepend=self.rest[None])

    def constraints(self, changes: Array, step: int = 0) -> Array:
        """Of the `changes` (steps, inputs) from this step on."""
        rates = self.rates[step : step + len(changes)]
        limited = np.isfinite(rates)
        return np.ravel(np.outer(changes[limited] / self.dt, [1, -1]) - rates[limited][:, None])

    def filled(self, values: Array, inputs: Array) -> Array:
        """The task's constraints, with those on the rates of these first `inputs`."""
        own, values = self.constraints(self.changes(inputs)), values.copy()
        values[list(self.rows[: own.size])] = own
        return values

    def filled_step(self, values: Array, inputs: Sequence[Array] | Array, k: int) -> Array:
        """Likewise for the constraints of step k."""
        own = self.constraints((inputs[k] - (inputs[k - 1] if k else self.rest))[None], k)
        return np.append(values[: values.size - own.size], own)

    def linear(self) -> tuple[Any, Array]:
        """A sparse A and b, so that the constraints are A u - b for the flattened inputs u.

        b leaves the CLEARANCE, and on a grid whole ticks, so that a plan may be rounded.
        """
        before = np.pad(self.rest[None], [(0, len(self.rates) - 1), (0, 0)])
        ends = np.stack([self.most + before, self.most - before], axis=-1)
        tick = np.broadcast_to(self.step, self.rates.shape)[..., None]
        with np.errstate(all="ignore"):
            ends = np.where(tick > 0, np.floor(ends / tick + ON_TICK) * tick, ends)
            ends -= CLEARANCE * self.most[..., None]
        size, limited = self.rates.size, np.isfinite(self.rates)
        changes = sparse.eye_array(size) - sparse.eye_array(size, k=-self.rest.size)
        both = sparse.kron(changes.tocsr()[limited.ravel()], [[1.0], [-1.0]], format="csr")
        return both / self.dt, ends[limited].ravel() / self.dt

    def symbolic(self, inputs: Any) -> Any:
        """Those constraints in CasADi's symbols, of inputs (inputs, horizon)."""
        matrix, ends = self.linear()
        return ca.DM(sparse.csc_matrix(matrix)) @ ca.vec(inputs) - ends

    def limited(self, inputs: Array) -> Array:
        """The `inputs` (horizon, inputs), each held back as far as its rate demands."""
        kind = np.float32 if self.single else np.float64
        applied = np.vstack([self.rest, inputs.astype(kind)])
        if not (broken := np.argwhere(np.abs(np.diff(applied, axis=0)) > self.most)).size:
            return inputs
        steps = np.broadcast_to(self.step, inputs.shape)
        for k in range(broken[0, 0], len(inputs)):
            before, most = applied[k], self.most[k]
            if (np.abs(applied[k + 1] - before) > most).any():
                ends = before + np.outer([-1, 1], most)
                ends = np.where(np.abs(ends - before) > most, np.nextafter(ends, before), ends)
                low, high = Grid(ends[0], ends[1], 0 * before, self.single).snap(ends)
                applied[k + 1] = Grid(low, high, steps[k], False).snap(applied[k + 1]).astype(kind)
        return applied[1:]

    def in_time(self, lower: Array, upper: Array) -> Array:
        """Bounds (2, horizon, inputs) within these, from which the rates reach the later ones."""
        bounds, tick = np.reshape([lower, upper], (2, *self.rates.shape)), self.step
        with np.errstate(all="ignore"):
            most = np.where(tick > 0, np.floor(self.most / tick + ON_TICK) * tick, self.most)
        for k in range(len(most) - 1, 0, -1):
            bounds[0, k - 1] = np.maximum(bounds[0, k - 1], bounds[0, k] - most[k])
            bounds[1, k - 1] = np.minimum(bounds[1, k - 1], bounds[1, k] + most[k])
        return bounds

    def checked(self, start: Array, what: str = "the start") -> Array:
        """The start, to within its last digits. Raises ValueError if it passes a rate by more."""
        changes, size = self.changes(start), np.abs(start).max(axis=0)
        rounding = (SINGLE_PRECISION if self.single else DOUBLE_PRECISION) * size
        if not (broken := np.argwhere(np.abs(changes) > self.most + rounding)).size:
            return self.limited(start)
        k, j = broken[0]
        since = "" if k else f" from initial_input, {self.rest[j]:g},"
        raise ValueError(
            f"{what} is not safe: at step {k}, {self.names[j]} changes{since} by "
            f"{changes[k, j]:.9g}, and its rate of {self.rates[k, j]:g} allows "
            f"{self.most[k, j]:.9g}. Make it a ramp{'' if k else ', or state initial_input'}."
        )

    def unrounded(self, logged: Array, asked: Array) -> Array:
        """A log's inputs, or those that were `asked` if only its few digits pass a rate."""
        known = np.isfinite(logged)
        passed = (self.constraints(self.changes(logged)) > 0).any()
        return asked if passed and is_rounding_of(logged[known], asked[known]) else logged

    def eased(self, start: Array) -> Array:
        """A start that lies on a rate, with the room that probes of single inputs need."""
        return replace(self, rates=(1 - CLEARANCE) * self.rates).limited(start)


def _blank(x: Any, u: Any) -> float:
    return 0.0
