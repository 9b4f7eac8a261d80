"""What the sensors of a plant with a data sheet show of its limits, with no help from a model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from safectrl._core.arrays import Array, Mask
from safectrl._core.reading import Reading
from safectrl._core.trajectory import Trajectory
from safectrl._plants.declaration import Plant, model_of, system_of, task_of
from safectrl._system.data_sheet import DataSheet, Tolerances
from safectrl._system.stepwise import evaluate
from safectrl._task.task import Terms

Indices = NDArray[np.intp]


class Shown(NamedTuple):
    """`values` that are NaN where nothing shows them, and the bound and the standard deviation
    (2, ...) of their `errors`."""

    values: Array
    errors: Array


def sheet_of(plant: Plant | None) -> DataSheet | None:
    return None if plant is None else system_of(plant).sheet


def states_in(plant: Plant, readings: Array) -> Array:
    """The states (..., states) among readings (..., sensors); NaN but for the plain sensors'."""
    system = system_of(plant)
    assert system.sheet is not None
    return system.widened(readings[..., [state is not None for state in system.sheet.plain]])


def steady_states(sheet: DataSheet) -> list[int | None]:
    """The state of each sensor that is plain, and is read in every row."""
    return [i if read.all() else None for i, read in zip(sheet.plain, sheet.read.T, strict=True)]


@dataclass(frozen=True, eq=False)
class Gauges:
    """A limit is shown by a sensor that has its formula, or else by the inputs and the plain
    sensors, if it depends on nothing else that is uncertain."""

    plant: Plant
    tolerances: Tolerances

    @property
    def sheet(self) -> DataSheet:
        sheet = sheet_of(self.plant)
        assert sheet is not None
        return sheet

    def trajectory(self, inputs: Array, readings: Array) -> Trajectory:
        """Of the steps that were taken, less any number where the sheet says nothing is read."""
        taken = np.where(self.sheet.read[: len(readings)], readings, np.nan)
        states, steps = states_in(self.plant, taken), self._rows.step.astype(np.float64)
        return Trajectory(inputs[: len(taken) - 1], states, None, steps, taken)

    def reading(self, log: Trajectory) -> Reading:
        """With no cost, and NaN for each constraint that is not shown at the end of its step."""
        values, errors = self.at_steps(log)
        return Reading(np.nan, values, trajectory=log, errors=np.pad(errors, [(0, 0), (1, 0)]))

    def regauged(self, reading: Reading) -> Reading:
        """A stored reading, with the errors of these tolerances on the declared constraints."""
        if (log := reading.trajectory) is None or log.readings is None or reading.errors is None:
            return reading
        own, errors = self.at_steps(log).errors, reading.errors.copy()
        errors[:, 1 : 1 + own.shape[1]] = own
        return replace(reading, errors=errors)

    def excess(self, shown: Shown) -> Array:
        """How far each value is above 0, beyond what the noise can explain."""
        return np.asarray(
            shown.values - shown.errors[0] - self.tolerances.deviations * shown.errors[1]
        )

    def passed(self, shown: Shown) -> str:
        """The constraint that is furthest beyond the noise, in words; empty if none is beyond."""
        if not ((excess := self.excess(shown)) > 0).any():
            return ""
        task, row = task_of(self.plant), int(np.nanargmax(excess))
        name = task.name_of(task.rows[row]) if row < len(task.rows) else f"constraint {row}"
        return f"{name} was passed by {shown.values[row]:.2g}"

    def gap(self, readings: Array) -> str:
        """The first reading that is due and not finite, in words; empty if there is none."""
        gaps = np.argwhere(self.sheet.read[: len(readings)] & ~np.isfinite(readings))
        if not gaps.size:
            return ""
        row, column = gaps[0]
        return f"{[*self.sheet.sensors][column]} is {readings[row, column]} in row {row}"

    def at_steps(self, log: Trajectory) -> Shown:
        """Each constraint (m,) at the end of its step."""
        shown = self._worst(self.quantities_at_steps(log), np.arange(log.steps))
        slew = task_of(self.plant).slew
        return Shown(slew.filled(shown.values, log.inputs), shown.errors) if slew else shown

    def quantities_at_steps(self, log: Trajectory) -> Shown:
        assert log.readings is not None
        return self._of(log).quantities(log.readings[1:], log.inputs, np.arange(log.steps))

    def within_steps(self, log: Trajectory, inputs: Array, between: Array, steps: Indices) -> Shown:
        """Each constraint (m,) at its worst on the way through its step, against its `bounds`.

        That is where the step begins, and in the readings `between` (rows, sensors), each of which
        lies in one of `steps`. `inputs` (horizon, inputs) cover a step that was not completed.
        """
        assert log.readings is not None
        begun = np.arange(min(len(log.readings), len(inputs)))
        # A sensor that sees the input was read before that step's was applied.
        opening = np.where(self.follows_the_step, np.nan, log.readings[begun])
        between = np.where(self.sheet.read.all(0), between.reshape(-1, opening.shape[1]), np.nan)
        first = self._of(log).quantities(opening, inputs[begun], begun)
        both = zip(first, self.quantities(between, inputs[steps], steps), strict=True)
        shown = Shown(*(np.concatenate(parts, axis=-2) for parts in both))
        steps = np.append(begun, steps)
        shown.values[1 : begun.size, ~self._terms.throughout] = np.nan
        (values, errors), rows = self._worst(shown, steps), self._rows
        values = values - rows.sign * (self.bounds - rows.bound)
        # A limit that holds at the steps alone lets the initial state lie outside it.
        model = model_of(self.plant)
        outside = np.flatnonzero(evaluate(model.limits[0], model.initial_state, inputs[0])[0] > 0)
        values[outside[~self._terms.throughout[rows.limit[outside]]]] = np.nan
        return Shown(np.where(np.isneginf(values), np.nan, values), errors)

    @cached_property
    def bounds(self) -> Array:
        """The bound (m,) of each constraint on the way through its step; infinite if none holds."""
        task, rows = task_of(self.plant), self._rows
        at_the_end_alone = self.sheet.continuous & ~self._terms.throughout[rows.limit]
        return np.where(at_the_end_alone, np.inf * rows.sign, [*map(task.bound_within, task.rows)])

    def of_step(self, k: int, readings: Array, inputs: Array) -> Shown:
        """The constraints (looks, rows of step k), from readings and inputs that may hold NaN."""
        values, errors = self.quantities(readings, inputs, np.full(len(readings), k))
        rows = self._rows
        limit, sign, bound = (part[rows.step == k] for part in (rows.limit, rows.sign, rows.bound))
        return Shown(sign * (values[:, limit] - bound), errors[..., limit])

    def quantities(self, readings: Array, inputs: Array, steps: Indices) -> Shown:
        """Each limit's (looks, limits), from rows of readings and inputs in these `steps`."""
        readings = np.where(np.isfinite(readings), readings, np.nan)
        noise, widths = np.array([self.tolerances.noise, self.tolerances.noise_std]), self._widths
        values = self._from_plain(readings, inputs, steps)
        errors = np.zeros((2, *values.shape))
        for j in np.flatnonzero(widths):  # by the steeper secant, as wide as the noise
            shift = widths * (np.arange(widths.size) == j)
            up, down = (self._from_plain(readings + s, inputs, steps) for s in (shift, -shift))
            with np.errstate(invalid="ignore"):
                change = np.nan_to_num(np.fmax(abs(up - values), abs(down - values)), posinf=0)
            errors[0] += change / widths[j] * noise[0, j]
            errors[1] = np.hypot(errors[1], change / widths[j] * noise[1, j])
        for limit, sensor in self._twins:
            read = ~np.isnan(readings[:, sensor])
            values[read, limit] = readings[read, sensor]
            errors[:, read, limit] = noise[:, [sensor]]
        return Shown(values, errors)

    def _of(self, log: Trajectory) -> "Gauges":
        """For its readings at the steps, which may have been interpolated."""
        if log.timing is None:
            return self
        noise = self.tolerances.noise + log.timing
        return replace(self, tolerances=replace(self.tolerances, noise=noise))

    def _from_plain(self, readings: Array, inputs: Array, steps: Indices) -> Array:
        formula, (low, high) = self._terms.quantities, self.sheet.ranges
        if not (looks := len(readings)):
            return np.zeros((0, self._terms.throughout.size))
        known = np.tile(np.where(low == high, low, np.nan), (looks, 1))
        arguments = states_in(self.plant, readings), inputs, known, formula.table[steps]
        values = evaluate(formula.function.map(looks), *arguments)[0].reshape(looks, -1)
        # NaN alone would not do: a maximum or a comparison swallows it.
        return np.where(np.isnan(np.hstack(arguments)) @ self._limits_use.T, np.nan, values)

    def _worst(self, quantities: Shown, steps: Indices) -> Shown:
        """Each constraint (m,) at the look of its step that is furthest beyond the noise."""
        rows, size = self._rows, self._rows.step.size
        ends = np.searchsorted(rows.step, np.arange(self.plant.horizon + 1))
        counts = np.diff(ends)[steps]
        look = np.repeat(np.arange(steps.size), counts)
        row = np.arange(look.size) + np.repeat(ends[steps] - np.cumsum(counts) + counts, counts)
        values = rows.sign[row] * (quantities.values[look, rows.limit[row]] - rows.bound[row])
        each = Shown(values, quantities.errors[:, look, rows.limit[row]])
        order = np.argsort(-self.excess(each), kind="stable")  # which puts NaN last
        found, first = np.unique(row[order], return_index=True)
        worst = Shown(np.full(size, np.nan), np.zeros((2, size)))
        worst.values[found] = each.values[order[first]]
        worst.errors[:, found] = each.errors[:, order[first]]
        return worst

    @property
    def _rows(self) -> Any:
        return model_of(self.plant).rows

    @property
    def _terms(self) -> Terms:
        terms = task_of(self.plant).terms
        assert terms is not None
        return terms

    @property
    def _widths(self) -> Array:
        """Of the noise (sensors,) of those that are plain."""
        return np.where([i is None for i in self.sheet.plain], 0, self.tolerances.bound)

    @cached_property
    def _limits_use(self) -> Mask:
        return np.hstack(_uses(self._terms.quantities.function))

    @cached_property
    def follows_the_step(self) -> Mask:
        """Which sensors (sensors,) depend on the input, or on the step's number?"""
        _, inputs, _, constants = _uses(self.sheet.readings.function)
        return np.asarray(inputs.any(axis=1) | constants.any(axis=1))

    @cached_property
    def _twins(self) -> list[tuple[int, int]]:
        """Each limit and sensor that have one function, or the same expression."""
        limits, sensors = self._terms.quantities.function, self.sheet.readings.function
        *shared, constants = limits.sx_in()
        own = ca.SX.sym("c", sensors.numel_in(3))
        both = ca.cse(ca.vertcat(limits(*shared, constants), sensors(*shared, own)))
        count, declared = limits.numel_out(0), self.plant.measured or self.sheet.sensors
        return [
            (i, j)
            for i, limit in enumerate(task_of(self.plant).limits)
            for j, sensor in enumerate(declared)
            if ca.is_equal(both[i], both[count + j])
            or (limit.of is not None and limit.of is getattr(sensor, "of", None))
        ]


def _uses(function: Any) -> list[Mask]:
    """For each argument, which of its entries appear in each output (outputs, entries)."""
    each = (function.jac_sparsity(0, index) for index in range(function.n_in()))
    outputs = function.numel_out(0)
    return [
        ca.DM.ones(one).full() > 0 if one.numel() else np.zeros((outputs, 0), bool) for one in each
    ]
