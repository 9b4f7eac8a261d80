"""What remains of a faulty log, and the limits that it shows to be broken all the same."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from safectrl._control.margins import Margin, margin_of
from safectrl._control.measurement import observed_names
from safectrl._core.arrays import Array
from safectrl._plants.declaration import Plant, model_of, system_of, task_of
from safectrl._plants.gauges import Gauges


@dataclass(frozen=True)
class Remains:
    """Rows of the measured `states` or sensors, and of any `inputs` that were applied from then on.

    `when` (rows,) is the time of each, in steps from the start. Whatever is unknown is NaN.
    """

    states: Array
    inputs: Array | None
    when: Array

    @classmethod
    def of_arrays(cls, plant: Plant, states: Any, inputs: Any, horizon: int) -> Self:
        """From whatever a user told in place of the states and the inputs."""
        measured = _legible(states, len(observed_names(plant)))
        applied = None if inputs is None else _legible(inputs, len(plant.inputs))
        rows = max(len(measured), 0 if applied is None else len(applied) + 1)
        # With one row too few, the start may be what is missing.
        placed = len(measured) < horizon or len(measured) == horizon + 1
        when = np.arange(rows, dtype=float) if placed else np.full(rows, np.nan)
        return cls(
            _padded(measured, rows), None if applied is None else _padded(applied, rows), when
        )

    def excesses(
        self, plant: Plant, asked: Array, noise: Array | Gauges
    ) -> dict[int, tuple[float, Margin]]:
        """By the row of each constraint that is passed: how far beyond the `noise` (states,) of
        the readings, or that of a data sheet's gauges, and its margin. `asked` (horizon, inputs)
        stand in for inputs not logged.

        A row that may belong to several steps must pass the limit at each of them.
        """
        horizon, model = len(asked), model_of(plant)
        when, gauges = self.when, noise if isinstance(noise, Gauges) else None
        states = self._due(gauges) if gauges else system_of(plant).widened(self.states)
        placed = (when >= 0) & (when <= horizon)
        first = np.where(placed, np.floor(when) - 1, -1)  # step -1 leads to the start
        last = np.where(placed, np.ceil(when) - 1, horizon - 1)
        last = np.maximum(last, 0) if gauges else last  # whose limits hold from the start on
        # For each side of each limit, and each row: the least excess over its steps, and where.
        shape = (2 * len(task_of(plant).limits), len(states))
        least, read, where = np.full(shape, np.inf), np.zeros(shape), np.zeros(shape, np.intp)
        for k in range(horizon):
            if not (rows := np.flatnonzero((first <= k) & (k <= last))).size:
                continue
            indices = np.flatnonzero(model.rows.step == k)
            limits = [task_of(plant).rows[index] for index in indices]
            sides = np.array([2 * one.limit + (one.sign > 0) for one in limits], dtype=np.intp)
            values, excess = np.full((2, shape[0], rows.size), -np.inf)
            inputs = self._inputs_before(rows, asked[k])
            if isinstance(noise, Gauges):
                shown = noise.of_step(k, states[rows], inputs)
                values[sides], beyond = shown.values.T, noise.excess(shown).T
            else:
                values[sides], errors = _with_errors(model.limits[k], states[rows], inputs, noise)
                beyond = values[sides] - errors
            excess[sides] = np.nan_to_num(beyond, nan=-np.inf)
            if k == 0:  # the initial state may lie outside a limit
                outside = model.limits[0](model.initial_state, asked[0]).full().ravel() > 0
                excess[np.ix_(sides[outside], first[rows] < 0)] = -np.inf
            index = np.zeros((shape[0], 1), np.intp)
            index[sides, 0] = indices
            lower = excess < least[:, rows]
            for kept, new in (least, excess), (read, values), (where, index):
                kept[:, rows] = np.where(lower, new, kept[:, rows])
        passed = np.isfinite(least) & (least > 0)
        worst = [*zip(least[passed], read[passed], where[passed], strict=True)]
        worst = sorted(worst + self._too_fast(plant, asked))
        return {
            int(row): (float(excess), margin_of(plant, int(row), -float(value)))
            for excess, value, row in worst
        }

    def _too_fast(self, plant: Plant, asked: Array) -> list[Any]:
        """The excess, the value and the row of each rate that the inputs at the steps pass."""
        if (slew := task_of(plant).slew) is None or self.inputs is None:
            return []
        rows, inputs = np.isin(self.when, np.arange(len(asked))), np.full_like(asked, np.nan)
        inputs[self.when[rows].astype(np.intp)] = self.inputs[rows]
        values = slew.constraints(slew.changes(slew.unrounded(inputs, asked)))
        return [(value, value, row) for value, row in zip(values, slew.rows) if value > 0]  # noqa: B905

    def _due(self, gauges: Gauges) -> Array:
        """The readings, less any that may not be due in their row, or precede the inputs."""
        sheet = gauges.sheet
        at_a_step = np.isin(self.when, np.arange(len(sheet.read)))
        read = sheet.read[np.where(at_a_step, self.when, 0).astype(np.intp)]
        read = np.where(at_a_step[:, None], read, sheet.read.all(0))
        read[self.when == 0] &= ~gauges.follows_the_step
        return np.where(read, self.states, np.nan)

    def _inputs_before(self, rows: Any, asked: Array) -> Array:
        """The inputs (rows, inputs) that led to these rows."""
        if self.inputs is None:
            return np.tile(asked, (len(rows), 1))
        return np.where((rows > 0)[:, None], self.inputs[rows - 1], np.nan)


def _with_errors(limits: Any, states: Array, inputs: Array, noise: Array) -> tuple[Array, Array]:
    """A step's constraints (m, rows), and how far the noise of the states may move them."""

    def at(shift: Any) -> Array:
        return np.asarray(limits((states + shift).T, inputs.T).full()).reshape(-1, len(states))

    values = at(0)
    errors = np.zeros_like(values)
    with np.errstate(invalid="ignore"):
        for shift in np.diag(noise)[noise > 0]:
            errors += np.nan_to_num(np.fmax(abs(at(shift) - values), abs(at(-shift) - values)))
    return values, errors


def _legible(table: Any, width: int) -> Array:
    """The finite numbers (rows, width) in `table`. A row of another width has none."""
    if not isinstance(table, Sequence):
        table = np.atleast_1d(np.asarray(table, dtype=object))
    rows = [np.atleast_1d(np.asarray(row, dtype=object)) for row in table]
    if len(rows) == width and all(row.shape == rows[0].shape != (width,) for row in rows):
        rows = list(np.transpose(rows))
    values = np.full((len(rows), width), np.nan)
    for i, row in enumerate(rows):
        for j, cell in enumerate(row if row.shape == (width,) else ()):
            with suppress(TypeError, ValueError, OverflowError):
                values[i, j] = float(cell)
    return np.where(np.isfinite(values), values, np.nan)


def _padded(table: Array, rows: int) -> Array:
    return np.pad(table, [(0, rows - len(table)), (0, 0)], constant_values=np.nan)
