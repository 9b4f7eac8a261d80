"""A data sheet's differential equation at given parameters, followed over one step at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
import scipy

from safectrl._core.arrays import Array, Mask
from safectrl._plants.friction import settle, while_stuck, without_signs
from safectrl._plants.parametric import Instance
from safectrl._system.stepwise import Call

TOLERANCE = 1e-12  # of each of the integrator's steps, relative to a state's size
# A state's size is the largest that it has had. It is no less than this share of the terms that
# make it, whose rounding the integrator could not get below, nor than the smallest.
SHARE_OF_TERMS, SMALLEST = 1e-3, 1e-9
BREAKAWAY = 1e-10  # by which a stuck sign passes 1 before it slides, so that it surely does
EXPLICIT_STEPS = 40  # after so many, the equation may be stiff, and LSODA takes over
MAX_WORK = 50_000  # of the integrator's steps within one of the plant's
LOOKS = np.linspace(0, 1, 33)  # within each of the integrator's steps, and each closer look
CLOSER_AT_EVENT, CLOSER_AT_PEAK = 10, 3


@dataclass(frozen=True)
class Moment:
    """The `state`, the inputs after their lags, and each state's `size`."""

    state: Array
    lagged: Array
    size: Array


@dataclass
class Passage:
    """One step. `highest` (2, limits) is the most that each quantity, and minus it, reached.
    `path` holds times from the step's start, each with the states (times, states)."""

    end: Moment
    highest: Array
    path: list[tuple[Array, Array]]
    work: int = 0


class Flow:
    """Its functions take the state, the time since the delayed inputs last changed, and a vector of
    all that stays `fixed` until then, or until a sign changes its mode."""

    def __init__(self, instance: Instance) -> None:
        self._instance, m = instance, instance.lags.size
        x, t = ca.SX.sym("x", instance.initial_state.size), ca.SX.sym("t")
        u, arrived, gap = (ca.SX.sym("u", m) for _ in range(3))
        c = ca.SX.sym("c", instance.table.shape[1])
        given = ca.vertcat(u, arrived, gap, c)
        rate = instance.rate(x, arrived + gap * instance.decay(t), c)
        self._rate, self._signs, self._switches = without_signs(rate, [x, t, given])
        self._bands = ca.SX.sym("band", self._signs.numel())
        self._arguments = [x, t, ca.vertcat(given, self._signs, self._bands)]
        self._quantities = instance.quantities(x, u, c)
        self._normals = ca.jacobian(self._switches, x)
        self._drifts = self._normals @ self._rate + ca.jacobian(self._switches, t)
        terms = ca.vertcat(x, arrived, gap, self._signs)
        made_of = ca.fabs(ca.jacobian(self._rate, terms)) @ ca.fabs(terms) + ca.fabs(self._rate)
        lasting = 1 / (1 / instance.dt + ca.fabs(ca.diag(ca.jacobian(self._rate, x))))
        self._survey = self._call(
            self._switches,
            self._normals.T,
            self._drifts,
            ca.jacobian(self._drifts, self._signs).T,
            SHARE_OF_TERMS * lasting * made_of,
        )
        self._modes: dict[bytes, tuple[Call, Call]] = {}

    def start(self) -> Moment:
        state = self._instance.initial_state
        return Moment(state, self._instance.rest, np.maximum(np.abs(state), SMALLEST))

    def step(self, moment: Moment, inputs: list[Array]) -> Passage:
        """The step of the last of all `inputs` so far. A state that escapes becomes NaN."""
        own, k = self._instance, len(inputs) - 1
        passage = Passage(moment, np.full((2, self._quantities.numel()), -np.inf), [])
        for begin, length, back in own.pieces:
            arrived = np.array(
                [inputs[k - b][j] if b <= k else own.rest[j] for j, b in enumerate(back)]
            )
            gap = np.where(own.lags > 0, passage.end.lagged - arrived, 0)
            given, t = np.concatenate([inputs[k], arrived, gap, own.table[k]]), 0.0
            with np.errstate(all="ignore"):
                while t < length:
                    t = self._until_event(passage, given, begin, t, length)
                    if passage.work > MAX_WORK:
                        raise ValueError(
                            f"the simulator cannot follow step {k}: the dynamics switch or swing "
                            "without end. Write dry friction with np.sign of a speed"
                        )
            lagged = arrived + gap * own.decay(length)
            passage.end = Moment(passage.end.state, lagged, passage.end.size)
        return passage

    def _until_event(
        self, passage: Passage, given: Array, begin: float, t: float, end: float
    ) -> float:
        """Moves the passage on from t to `end`, or to where a sign changes its mode; that time."""
        x, size, fixed, stuck = self._mode(passage.end, given, t)
        rates, watch = self._compiled(stuck)
        count, limits = stuck.size, self._quantities.numel()

        def rate(time: float, state: Array) -> Array:
            return rates(state, time, fixed)[0].flatten()

        def look(times: Array) -> tuple[Array, Array]:
            states = between(times).T
            return states, watch(states, times[:, None], fixed)[0][:, 0].copy()

        accuracy = {"rtol": TOLERANCE, "atol": TOLERANCE * size}
        solver, steps, event = None, 0, False
        if np.isfinite(x + rate(t, x)).all():
            solver = scipy.integrate.DOP853(rate, t, x, end, first_step=end - t, **accuracy)
        while t < end and not event:
            if (steps := steps + 1) == EXPLICIT_STEPS:
                solver = scipy.integrate.LSODA(rate, t, x, end, **accuracy)
            if solver is None or solver.step() or solver.t <= t or not np.isfinite(solver.y).all():
                x, t, passage.highest = x * np.nan, end, passage.highest * np.nan
                break
            between, times = solver.dense_output(), t + (solver.t - t) * LOOKS
            (states, seen), x, until = look(times), solver.y, solver.t
            if event := bool((seen[1:, :count] < 0).any()):
                until = _closer(look, times, lambda v: (v[:, :count] < 0).any(1), CLOSER_AT_EVENT)
                states, seen = look(times := t + (until - t) * LOOKS)
                x = between(until)
            values, slopes = seen[:, count : count + 2 * limits], seen[:, count + 2 * limits :]
            highest = np.maximum(passage.highest.ravel(), values.max(axis=0))
            reach = values[:-1] + slopes[:-1] * (times[1] - t) - TOLERANCE * np.abs(highest)
            for i, j in zip(*np.nonzero((slopes[1:] < 0) & (reach > highest)), strict=True):
                highest[j] = max(highest[j], _peak(look, times[i : i + 2], count + j, 2 * limits))
            passage.highest, passage.work = highest.reshape(2, limits), passage.work + 1
            passage.path.append((begin + times, states))
            size, t = np.maximum(size, np.abs(x)), until
            if passage.work > MAX_WORK:
                break
        passage.end = Moment(x, passage.end.lagged, size)
        return t

    def _mode(self, moment: Moment, given: Array, t: float) -> tuple[Array, Array, Array, Mask]:
        """The state, with each argument that is all but 0 put there; the sizes; what is fixed; and
        which signs are stuck. An argument counts as 0 within twice its band."""
        x, count = moment.state, self._signs.numel()
        fixed = np.concatenate([given, np.zeros(2 * count)])
        signs, bands = fixed[given.size :].reshape(2, count)
        for _ in range(count + 1):  # one sign's argument may hold another
            switches, normals, drifts, pull, least = (a[0] for a in self._survey(x, t, fixed))
            if (signs == (found := np.sign(switches[0]))).all():
                break
            signs[:] = found
        size = np.fmax(moment.size, np.where(least[0] < np.inf, least[0], 0))
        bands[:] = TOLERANCE * np.abs(normals) @ size
        stuck = np.zeros(count, dtype=bool)
        if (at_zero := np.abs(switches[0]) <= 2 * bands).any() and np.isfinite(normals).all():
            if switches[0, at_zero].any():
                x = x - np.linalg.lstsq(normals[at_zero], switches[0, at_zero])[0]
            own = pull[at_zero][:, at_zero]
            signs[at_zero], stuck[at_zero] = settle(drifts[0, at_zero] - own @ signs[at_zero], own)
        return x, size, fixed, stuck

    def _compiled(self, stuck: Mask) -> tuple[Call, Call]:
        """The rate, and what is watched: for each sign a guard, which is negative once its mode has
        ended; each quantity, and minus it; and the rates of change of those."""
        if (key := stuck.tobytes()) not in self._modes:
            rate, signs, switches, bands = self._rate, self._signs, self._switches, self._bands
            sliding, idle = signs * switches + bands, 3 * bands - ca.fabs(switches)
            guards = ca.if_else(ca.fabs(signs) == 1, sliding, idle) if stuck.size else ca.SX(0, 1)
            if held := np.flatnonzero(stuck).tolist():
                parts = signs[held], self._drifts[held], self._normals[held, :]
                rate, holding = while_stuck(rate, *parts)
                guards[held] = 1 + BREAKAWAY - ca.fabs(holding)
            both = ca.vertcat(self._quantities, -self._quantities)
            watched = ca.vertcat(guards, both, ca.jacobian(both, self._arguments[0]) @ rate)
            self._modes[key] = self._call(rate), self._call(watched, count=LOOKS.size)
        return self._modes[key]

    def _call(self, *outputs: Any, count: int = 1) -> Call:
        return Call(ca.Function("flow", self._arguments, [*map(ca.densify, outputs)]), count)


Look = Callable[[Array], tuple[Array, Array]]  # times, to the states and what is watched


def _closer(look: Look, times: Array, happened: Callable[[Array], Any], rounds: int) -> float:
    """Just after the first instant at which something has happened, as it has by the last time."""
    for _ in range(rounds + 1):
        after = happened(look(times)[1])[1:]
        i = int(after.argmax()) if after.any() else after.size - 1
        found, times = times[i + 1], np.linspace(times[i], times[i + 1], LOOKS.size)
    return float(found)


def _peak(look: Look, ends: Array, column: int, to_slope: int) -> float:
    """The top of a watched quantity that rises at one of the `ends` and falls at the other."""
    for _ in range(CLOSER_AT_PEAK):
        seen = look(times := ends[0] + (ends[1] - ends[0]) * LOOKS)[1]
        i = int((seen[1:, column + to_slope] < 0).argmax())
        ends = times[i : i + 2]
    return float(seen[:, column].max())
