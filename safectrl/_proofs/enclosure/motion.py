"""A data sheet as one kind of system, whatever its lags, delays and feedback. [17]

Within a step, z' = rate(z, φ, inputs, data, signs). Before step k, z becomes
shift z + push_k + gain_k (y_k - what the sensors read). z holds the states, then each lag that is
followed, then with a feedback the inputs that it has given, and without `continuous` a copy of the
states that is held through the step.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np

from safectrl._core.arrays import Array
from safectrl._knowledge.cells import Coordinates, Regime
from safectrl._proofs.enclosure.forms import Range
from safectrl._proofs.enclosure.graph import Graph
from safectrl._proofs.enclosure.sparse import Sparse
from safectrl._proofs.enclosure.unknown import Unknown
from safectrl._proofs.intervals import parse
from safectrl._system.system import System
from safectrl._task.task import Task

SLOTS = 4  # of each input: as commanded now, as it arrives after its delay, and the two before
MAPS = 8  # numbers of points for which a function is kept ready


@dataclass(frozen=True)
class Drive:
    """One trial. Its `inputs` are (steps, inputs), to which any feedback adds. A trial that has
    been run has its `readings` (steps + 1, sensors), whose `errors` (sensors,) may be known.
    Their `timing` (sensors,) adds to the stated noise."""

    inputs: Array
    readings: Array | None = None
    errors: Array | None = None
    timing: Array | float = 0.0

    @classmethod
    def logged(cls, inputs: Array, readings: Array | None, timing: Array | None) -> "Drive":
        return cls(inputs, readings, timing=0.0 if timing is None else timing)

    def head(self, steps: int) -> "Drive":
        readings = None if self.readings is None else self.readings[: steps + 1]
        return Drive(self.inputs[:steps], readings, timing=self.timing)


class Part:
    """One function of the motion, both for numbers and for forms."""

    def __init__(self, name: str, arguments: list[Any], value: Any) -> None:
        joined, value = ca.vertcat(*arguments), ca.densify(ca.vertcat(ca.SX(0, 1), value))
        self.function = ca.Function(name, arguments, [value])
        self.graph = Graph(ca.Function(name, [joined], [value]))
        slopes = ca.jacobian(value, ca.vertcat(*arguments[:3])).T
        columns, rows = (np.array(one, dtype=np.intp) for one in slopes.sparsity().get_triplet())
        self.pattern = Sparse(slopes.shape[::-1], rows, columns, np.ones(rows.size))
        self._mapped = lru_cache(MAPS)(ca.Function(name, [joined], [value, slopes]).map)

    def linear(self, arguments: Array) -> tuple[Array, Array]:
        """At (..., arguments): the values, and their slopes by z, the signs and φ."""
        values, slopes = self.sparse(arguments)
        return values, slopes.dense()

    def sparse(self, arguments: Array) -> tuple[Array, Sparse]:
        """The same, with the slopes that are not always 0."""
        lead, flat, pattern = arguments.shape[:-1], np.ascontiguousarray(arguments), self.pattern
        outputs = np.empty((*lead, pattern.shape[0])), np.empty((*lead, pattern.rows.size))
        buffer, run = self._mapped(int(np.prod(lead))).buffer()
        buffer.set_arg(0, flat.data)
        for index, output in enumerate(outputs):
            if output.size:
                buffer.set_res(index, output.data)
        run()
        return outputs[0], pattern.like(outputs[1])


class Motion:
    """Each part takes (z, signs, φ, inputs, data). `rate` gives z' and then each sign's argument,
    `limited` the limits' quantities, and `seen` the sensors, those quantities and the cost.

    A `feedback` (inputs, sensors) acts on the readings. With `copying`, a state whose error has no
    size takes its next reading in place of its equation. Raises NoRule if it must.
    """

    parts = 1  # the fewest pieces of a phase
    compounds = False  # whether stated slopes feed its errors back

    def __init__(
        self,
        system: System,
        task: Task,
        regime: Regime,
        feedback: Array | None = None,
        copying: bool = False,
    ) -> None:
        assert system.sheet is not None
        assert task.terms is not None
        self.sheet, self.terms, self.regime = system.sheet, task.terms, regime
        self.coordinates, self.feedback = Coordinates(system.sheet, system.dt), feedback
        self.system, self.dt = system, system.dt if system.sheet.continuous and system.dt else 1.0
        self.unknown, self.slack = Unknown.of(system), task.slack
        self.copied = self.unknown.unsized if copying else {}
        sheet, n, m = system.sheet, len(system.states), len(system.inputs)
        point = ca.SX.sym("point", len(self.coordinates.uncertain))
        values = self._parameters(point)
        lagging = [i for i, at in enumerate(sheet.lag) if at is not None and sheet.ranges[1, at]]
        followed = [i for i in lagging if not regime.fast[i]]
        depths = [self._depth(i) if feedback is not None else 0 for i in range(m)]
        sizes = [n, len(followed), *depths, 0 if sheet.continuous else n]
        z = ca.SX.sym("z", sum(sizes))
        x, lags, *given, held = ca.vertsplit(z, np.cumsum([0, *sizes]).tolist())
        inputs = ca.SX.sym("inputs", SLOTS * m)
        slots = [
            [
                inputs[SLOTS * i + s] if feedback is None else own[min(age, own.numel() - 1)]
                for s, age in enumerate(self.ages(i))
            ]
            for i, own in enumerate(given)
        ]
        switched, left = ca.SX.sym("switched", m), ca.SX.sym("left", m)
        acting, lag_rates = [], []
        for i, (_, *old) in enumerate(slots):
            now, before = old[:2]
            if sheet.delay[i] is not None:
                now, before = (
                    switched[i] * a + (1 - switched[i]) * b for a, b in (old[:2], old[1:])
                )
            if i in followed:
                acting.append(lags[followed.index(i)])
                lag_rates.append((now - acting[-1]) * self._inverse(point, sheet.lag[i]))
            else:
                acting.append(now + left[i] * (before - now) if regime.fast[i] else now)

        table = ca.SX.sym("c", sheet.dynamics.table.shape[1])
        self.stages = 1 if sheet.continuous or system.dt is None else 4 * system.substeps
        unknown = ca.SX.sym("w", n, self.stages)

        def rate(state: Any, stage: int) -> Any:
            own = sheet.dynamics.function(state, ca.vertcat(*acting), values, table)
            return own + unknown[:, stage]

        change = rate(x, 0) if sheet.continuous else self._step(rate, held) - held
        for state in self.copied:
            change[state] = unknown[state] - held[state]
        rates = ca.vertcat(change, *lag_rates, ca.SX.zeros(z.numel() - n - len(followed)))
        data = ca.vertcat(switched, left, ca.vec(unknown), table)
        signs, rates = _with_signs_apart(rates, ca.vertcat(z, point, inputs, data))
        self.size, self.signs = z.numel(), signs.numel()
        self.forcing = self.padded(self.unknown.size.radius)  # of z', whatever the cell
        self.rate = Part("rate", [z, signs, point, inputs, data], rates)

        # What a mismatch's slopes act on: the states, and the inputs after their delay and lag.
        acts = ca.vertcat(x if sheet.continuous else held, *acting)
        self.acts = ca.Function("acts", [z, inputs, data], [acts])
        self.whole = np.eye(self.size)  # gives z with no differences in it
        self.lags = list(range(n, n + len(followed)))  # their places in z
        self.physical = [*range(sum(sizes[:2])), *range(sum(sizes[:-1]), self.size)]

        commanded, none = ca.vertcat(*(own[0] for own in slots)), ca.SX(0, 1)
        self._formulas = sheet.readings, task.terms.quantities, task.terms.cost
        tables = [ca.SX.sym("c", one.table.shape[1]) for one in self._formulas]
        seen = [
            f.function(x, commanded, values, c) for f, c in zip(self._formulas, tables, strict=True)
        ]
        self.limited = Part("limited", [z, none, point, inputs, tables[1]], seen[1])
        self.seen = Part("seen", [z, none, point, inputs, ca.vertcat(*tables)], ca.vertcat(*seen))
        rest = [sheet.initial_input[followed], np.repeat(sheet.initial_input, depths)]
        start = ca.vertcat(
            task.terms.initial_state(values), *map(ca.DM, rest), ca.SX.zeros(sizes[-1])
        )
        self.start = Part("start", [none, none, point], start)

        self.shift, self.entry = np.eye(self.size), np.zeros((self.size, m))
        for i, (first, depth) in enumerate(zip(np.cumsum(sizes)[1:], depths, strict=False)):
            self.shift[first : first + depth, first : first + depth] = np.eye(depth, k=-1)
            self.entry[first : first + min(depth, 1), i] = 1
        if not sheet.continuous:
            self.shift[-n:] = np.eye(n, self.size)

    def padded(self, values: Array) -> Array:
        """A value for each entry of z, from one for each state."""
        return np.pad(values, (0, self.size - values.size))

    def left_out(self, drive: Drive) -> Range:
        """The columns w (steps, columns) of the data."""
        ends = np.tile(np.array(self.unknown.size)[:, None], (1, len(drive.inputs), self.stages))
        for state, sensor in self.copied.items():
            assert drive.readings is not None and drive.errors is not None  # noqa: PT018
            ends[..., state] = drive.readings[1:, sensor] + drive.errors[sensor] * np.c_[[-1, 1]]
        return Range(*ends)

    def logged(self, drive: Drive) -> Array:
        """The states (logs, states, z) of each trial whose log is followed."""
        return self.whole[None, : len(self.system.states)][: drive.readings is not None]

    def ages(self, i: int) -> list[int]:
        """How many steps ago each slot of an input was commanded."""
        return [0, *(self.regime.whole[i] + np.arange(SLOTS - 1))]

    def slots(self, inputs: Array) -> Array:
        """The slots (steps + 1, SLOTS inputs) before the start, and then in each step."""
        steps, earlier = np.arange(-1, len(inputs)), np.vstack([self.sheet.initial_input, inputs])
        each = range(inputs.shape[1])
        return np.transpose(
            [earlier[np.maximum(steps - age + 1, 0), i] for i in each for age in self.ages(i)]
        )

    def seen_data(self, steps: int) -> Array:
        """The data (steps + 1, columns) of `seen`, at the start and after each step."""
        rows = np.maximum(np.arange(-1, steps), 0)
        return np.hstack([one.table[rows] for one in self._formulas])

    def _depth(self, i: int) -> int:
        return 1 + self.regime.whole[i] + (self.sheet.delay[i] is not None) + self.regime.fast[i]

    def _parameters(self, point: Any) -> Any:
        values = ca.SX(ca.DM(self.sheet.ranges[0]))
        for own, index in enumerate(self.coordinates.uncertain):
            values[index] = ca.exp(point[own]) if self.coordinates.logarithmic[own] else point[own]
        return values

    def _inverse(self, point: Any, index: Any) -> Any:
        """1 / lag."""
        if index in (uncertain := self.coordinates.uncertain):
            return ca.exp(-point[uncertain.index(index)])
        return 1 / self.sheet.ranges[0, index]

    def _step(self, rate: Any, x: Any) -> Any:
        """The next state of a plant that is not continuous."""
        if self.system.dt is None:
            return rate(x, 0)
        h = self.system.dt / self.system.substeps
        for stage in range(0, self.stages, 4):
            a = rate(x, stage)
            b = rate(x + h / 2 * a, stage + 1)
            c = rate(x + h / 2 * b, stage + 2)
            x = x + h / 6 * (a + 2 * b + 2 * c + rate(x + h * c, stage + 3))
        return x


def _with_signs_apart(value: Any, symbols: Any) -> tuple[Any, Any]:
    """A new symbol for each sign(·) in a column, and the column followed by their arguments."""
    program, constants = parse(ca.Function("f", [symbols], [ca.densify(value)], {"cse": True}))
    work, rows, signs, arguments = dict[int, Any](), ca.SX(value.numel(), 1), [], []
    for op, target, sources in program:
        if op == ca.OP_OUTPUT:
            rows[sources[0]] = work[target]
        elif op in (ca.OP_INPUT, ca.OP_CONST):
            work[target] = (
                symbols[sources[0]] if op == ca.OP_INPUT else ca.SX(constants[sources[0]])
            )
        elif op == ca.OP_SIGN:
            arguments.append(work[sources[0]])
            signs.append(ca.SX.sym("sign"))
            work[target] = signs[-1]
        else:
            build = ca.SX.unary if len(sources) == 1 else ca.SX.binary
            work[target] = build(op, *(work[source] for source in sources))
    return ca.vertcat(ca.SX(0, 1), *signs), ca.vertcat(rows, *arguments)
