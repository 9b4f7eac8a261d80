"""A trial, to first order in everything that a data sheet leaves open."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import expm

from safectrl._core.arrays import Array
from safectrl._knowledge.cells import Cell, Regime
from safectrl._proofs.enclosure.motion import Drive, Motion
from safectrl._proofs.enclosure.pieces import Pieces
from safectrl._proofs.enclosure.radau import NODES
from safectrl._proofs.enclosure.sketch import Draughtsman, Sketch
from safectrl._proofs.enclosure.unknown import Unknown
from safectrl._system.data_sheet import Formula, Tolerances
from safectrl._system.system import System
from safectrl._task.task import Task

RESOLVED = 1e-6  # of a sensor's largest reading, below which a fit cannot tell a miss from rounding
SHORTEST = 1e-4  # of a step, for a lag or a delay that is there at all
SIGN = -1  # in place of an entry, for a sign that may be anything in [-1, 1]


@dataclass(frozen=True)
class Linear:
    """The truth is off a path by e (z,) at the start and after each step, and its parameters are
    off by δ. Each matrix acts on the column (e, δ).

    The first e is `first` δ, plus the error of the reset. Step k takes e to `onward[k]` (e, δ) +
    `gaps[k]`, and adds a multiple of each of the `pushes` (pushes, z) whose `step` is k. Their
    `entry` bounds that multiple. The `misses` (steps + 1, sensors) are `sees` (e, δ) plus noise:
    the readings, less what is `seen` on the path.
    The limits' `quantities` (2, steps, limits) where a step begins and ends have these `slopes`.
    """

    first: Array
    onward: Array
    gaps: Array
    pushes: Array
    step: Any
    entry: Any
    sees: Array
    seen: Array
    misses: Array
    quantities: Array
    slopes: Array
    sizes: Array  # of z
    resolved: Array  # the least error of each sensor

    @property
    def finite(self) -> bool:
        parts = self.first, self.onward, self.gaps, self.pushes, self.sizes
        taken = ~np.isnan(self.misses)
        read = self.sees[taken], self.misses[taken]
        return all((np.abs(part) < 1e100).all() for part in (*parts, *read))

    @property
    def decades(self) -> float:
        """By how many powers of ten an error grows over the trial, in its worst mode."""
        n, total = self.sizes.size, 0.0
        product = np.eye(n)
        for onward in self.onward[..., :n]:
            product = onward @ product
            total += np.log10(size := np.abs(product).max() + 1e-300)
            product /= size
        return float(total + np.log10(np.abs(np.linalg.eigvals(product)).max() + 1e-300))


class Equations:
    """A data sheet in which any constant may move, and any input may have a lag and a delay.

    Its entries are numbered: the `names` of those parameters, with their `ranges`, and then the
    `bounded` of each state, the `noise` of each sensor, and the `reset` of each state. `stated`
    has each entry's bound, which for a parameter is half of its range. A linear plant starts at
    rest, and what is `disturbed` within its `bounds` is its inputs: the outputs' count as noise.
    """

    def __init__(self, system: System, task: Task, tolerances: Tolerances) -> None:
        assert system.sheet is not None
        assert task.terms is not None
        self.sheet, self.tolerances, self.dt = (sheet := system.sheet), tolerances, system.dt or 1.0
        at_rest = system.ports and not tolerances.start.any()  # as only an old log may not be
        self._system, self.states = system, [] if at_rest else [*system.states]
        count = len(system.inputs if system.ports else system.states)
        self.disturbed, self.bounds = system.bounded[0][:count], system.bounded[1][:count]
        timing = [f"{name}.{kind}" for kind in ("lag", "delay") for name in system.inputs]
        timing = timing if sheet.continuous else []
        self.names = [*sheet.names, *(name for name in timing if name not in sheet.names)]
        self.lags, self.delays = np.array([*map(self.names.index, timing)], np.intp).reshape(2, -1)
        self.timing = np.isin(np.arange(len(self.names)), [self.lags, self.delays])
        self.ranges = np.pad(sheet.ranges, [(0, 0), (0, len(self.names) - len(sheet.names))])
        self.missing = self.timing & (self.ranges[1] == 0)  # from the sheet
        self.varies = np.pad(system.varies, (0, len(self.names) - system.varies.size))
        left_out = self.bounds if system.ports else Unknown.of(system).size.radius
        start = tolerances.start[: len(self.states)]
        bounds = np.ptp(self.ranges, axis=0) / 2, left_out, tolerances.bound, start
        self.stated, ends = np.concatenate(bounds), np.cumsum([one.size for one in bounds])
        self.parameters, self.bounded, self.noise, self.reset = np.split(
            np.arange(ends[-1]), ends[:-1]
        )
        p = ca.SX.sym("p", len(self.names))
        own = p[: len(sheet.names), 0]

        def extended(formula: Formula) -> Formula:
            x, u, _, c = formula.function.sx_in()
            value = formula.function(x, u, own, c)
            return Formula(ca.Function("extended", [x, u, p, c], [value]), formula.table)

        terms = replace(
            task.terms,
            initial_state=ca.Function("start", [p], [task.terms.initial_state(own)]),
            cost=extended(task.terms.cost),
            quantities=extended(task.terms.quantities),
        )
        self._task = replace(task, terms=terms)
        self._open = replace(
            sheet,
            names=self.names,
            # These only make each a coordinate: a lag by its logarithm, and the rest as they are.
            ranges=np.array([np.where(np.isin(self.parameters, self.lags), 1.0, -1.0)] * 2)
            + np.array([[0.0], [2.0]]),
            dynamics=extended(sheet.dynamics),
            readings=extended(sheet.readings),
        )
        self._motion = cache(self._build)

    def label(self, entry: int) -> str:
        """The entry as a user states it."""
        system, sensors = self._system, self.sheet.sensors
        outputs = system.bounded[0] if system.ports else []
        mostly = 2 * system.slack > self.tolerances.bound  # of a reading's error
        kinds = np.where(np.isin([*sensors], outputs) & mostly, "mismatch.bounded", "state_noise")
        bounds = [
            *(f"mismatch.bounded of {one}" for one in self.disturbed),
            *(f"{kind} of {one}" for kind, one in zip(kinds, sensors, strict=True)),
            *(f"reset_tolerance of {one}" for one in self.states),
        ]
        return [*self.names, *bounds][entry]

    def values(self, stated: Array | None = None) -> Array:
        """Of all parameters, from those that the sheet states or else the middles of the ranges."""
        values = self.ranges.mean(axis=0)
        if stated is not None:
            values[: stated.size] = stated
        there = self.timing & (self.ranges[1] > 0)
        values[there] = np.maximum(values[there], SHORTEST * self.dt)
        return np.asarray(values)

    @np.errstate(all="ignore")
    def linearised(self, values: Array, drive: Drive, feedback: Array | None = None) -> Linear:
        """About the path at these `values`, which follows the readings if there are any."""
        motion, steps = self._motion_at(values, feedback), len(drive.inputs)
        logarithmic, n, sensors = motion.coordinates.logarithmic, motion.size, self.noise.size
        divisor = np.where(logarithmic & (values > 0), values, 1)  # turns a slope into one by δ
        point = np.where(logarithmic, np.log(divisor), values)
        cell, per = Cell.box(motion.regime, point, point), np.append(np.ones(n), divisor)
        readings = (
            np.full((steps + 1, sensors), np.nan) if drive.readings is None else drive.readings
        )
        resolved = RESOLVED * np.abs(np.nan_to_num(readings)).max(axis=0) + 1e-12 + drive.timing
        noise = np.tile(self.tolerances.bound + resolved, (steps + 1, 1))
        start = motion.padded(self.tolerances.start)
        sketch = Draughtsman(motion, cell, drive, noise, start).afresh()
        pieces = Pieces(motion, cell, drive, sketch.mesh)

        first, by_point = (part[0] for part in motion.start.linear(point[None]))
        before = np.vstack([first, sketch.values[pieces.lasts, -1]])
        after, points = sketch.values[pieces.firsts, 0], np.tile(point, (steps + 1, 1))
        seen, sees = motion.seen.linear(
            np.hstack([before, points, pieces.slots, motion.seen_data(steps)])
        )
        known = [points[1:], pieces.slots[1:], motion.terms.quantities.table[:steps]]
        quantities, slopes = motion.limited.linear(
            np.array([np.hstack([z, *known]) for z in (after, before[1:])])
        )
        across = np.tile(np.eye(n + point.size), (steps, 1, 1))
        across[:, :n, :n] = motion.shift
        turned, pushes, step, entry = self._steps(motion, pieces, sketch, point, values)
        gaps = before[:-1] @ motion.shift.T - after  # what the path took from the readings
        if motion.feedback is not None:
            gain, gaps = motion.entry @ motion.feedback, 0 * gaps
            across[:, :n] += gain @ sees[:-1, :sensors]
            pushes = np.vstack([pushes, *(turned[..., :n] @ gain).swapaxes(1, 2)])
            step = np.append(step, np.repeat(np.arange(steps), sensors))
            entry = np.append(entry, np.tile(self.noise, steps))
        slopes[0] = slopes[0] @ across
        return Linear(
            by_point / divisor,
            turned @ across / per,
            np.einsum("kij,kj->ki", turned[..., :n], gaps),
            pushes,
            step,
            entry,
            sees[:, :sensors] / per,
            seen[:, :sensors],
            readings - seen[:, :sensors],
            quantities,
            slopes / per,
            np.ptp(sketch.values, axis=(0, 1)) + 1e-3 * np.abs(sketch.values).max(axis=(0, 1)),
            resolved,
        )

    def _steps(
        self, motion: Motion, pieces: Pieces, sketch: Sketch, point: Array, values: Array
    ) -> tuple[Array, Array, Any, Any]:
        """What each step does to (e, φ) after its jump, and the pushes with their steps and
        entries. What the equations leave out is constant in each of two parts of a step."""
        n, size = motion.size, motion.size + point.size
        known = [sketch.signs, np.tile(point, (pieces.count, 1)), pieces.slots[pieces.step + 1]]
        at_nodes = np.repeat(np.hstack([*known, pieces.data])[:, None], NODES.size - 1, axis=1)
        weights = np.linalg.solve(
            np.vander(NODES[1:], increasing=True).T,
            [(1 - power % 2) / (1 + power) for power in range(NODES.size - 1)],
        )
        rates, slopes = (
            np.tensordot(weights, part[:, :, :n], (0, 1))
            for part in motion.rate.linear(np.concatenate([sketch.values[:, 1:], at_nodes], 2))
        )
        by_z, by_signs, by_point = np.split(
            np.nan_to_num(slopes, posinf=0, neginf=0), [n, n + motion.signs], 2
        )
        left_out = np.tile(self._entering(n, values) * self.dt / motion.dt, (pieces.count, 1, 1))
        rows = np.concatenate(
            [by_z, by_point, left_out, by_signs * (sketch.signs == 0)[:, None]], 2
        )
        rows *= (pieces.length @ np.append(1, point))[:, None, None]
        rows[..., n:size] += rates[..., None] * pieces.length[:, None, 1:]
        halves = expm(np.pad(np.nan_to_num(rows) / 2, [(0, 0), (0, rows.shape[2] - n), (0, 0)]))
        turned = np.tile(np.eye(n, size), (len(pieces.firsts), 1, 1))
        pushes = np.empty((2 * pieces.count, rows.shape[2] - size, n))
        for half in reversed(range(len(pushes))):
            moved = turned[k := pieces.step[half // 2]] @ halves[half // 2, :size]
            turned[k], pushes[half] = moved[:, :size], moved[:, size:].T
        place = np.arange(len(pushes)) - 2 * np.repeat(pieces.firsts[pieces.step], 2)
        counts = np.repeat((pieces.lasts + 1 - pieces.firsts)[pieces.step], 2)
        begins = np.flatnonzero(place % counts == 0)
        pushes = np.add.reduceat(pushes, begins)
        entries = [*self.bounded, *[SIGN] * motion.signs]
        step, entry = np.meshgrid(pieces.step[begins // 2], entries, indexing="ij")
        kept = pushes.any(axis=2)
        return turned, pushes[kept], step[kept], entry[kept]

    def _entering(self, n: int, values: Array) -> Array:
        """How each `bounded` enters the equations (n, bounded)."""
        if self._system.ports is None:
            return np.eye(n, self.bounded.size)
        states, inputs = len(self._system.states), np.eye(self.bounded.size)
        b = self._open.dynamics.function(np.zeros(states), inputs, values, []).full()
        return np.pad(b, [(0, n - states), (0, 0)])

    def _motion_at(self, values: Array, feedback: Array | None) -> Motion:
        inputs = len(self.sheet.lag)
        lag, delay = (
            values[at] if at.size else np.zeros(inputs) for at in (self.lags, self.delays)
        )
        whole, left = np.divmod(delay, self.dt)
        order = tuple(int(i) for i in np.argsort(left, kind="stable") if delay[i] > 0)
        regime = Regime(tuple(map(int, whole)), (False,) * inputs, order)
        gain = None if feedback is None else tuple(map(tuple, feedback))
        return self._motion(regime, tuple(lag > 0), gain)

    def _build(self, regime: Regime, lagging: tuple[bool, ...], gain: Any) -> Motion:
        sheet = replace(
            self._open,
            lag=[int(self.lags[i]) if lags else None for i, lags in enumerate(lagging)],
            delay=[int(self.delays[i]) if i in regime.order else None for i in range(len(lagging))],
        )
        feedback = None if gain is None else np.array(gain)
        return Motion(replace(self._system, sheet=sheet), self._task, regime, feedback)
