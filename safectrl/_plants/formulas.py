"""From a plant's NumPy functions to formulas in its parameters, each one for all steps."""

from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from safectrl._core.arrays import Array
from safectrl._plants.arguments import ByName
from safectrl._plants.equations import POINTS, check_unlike, points_around
from safectrl._plants.lifting import Table, lifted
from safectrl._plants.tracing import Tracer
from safectrl._system.data_sheet import Formula, Ports
from safectrl._system.sensor import Sensor
from safectrl._task.limit import Limit


class Formulas:
    """Traces functions of x and u, with as many entries as there are `states` and `inputs`, and of
    p, which has one for each of the `ranges`. Functions may take the first `parameters` of those.

    With `ports`, all but the rates are given the outputs y in place of x.

    Each trace is checked within the ranges and, after `centre_on`, round a typical x and u.
    """

    def __init__(
        self,
        states: Sequence[str],
        inputs: Sequence[str],
        ranges: Mapping[str, Array],
        parameters: Sequence[str],
        horizon: int,
        ports: Ports | None,
    ) -> None:
        seen, self._seen, self._ports = ports.outputs if ports else states, "xy"[bool(ports)], ports
        sizes = {"x": len(states), "u": len(inputs), "p": len(ranges), self._seen: len(seen)}
        self._symbols = {name: ca.SX.sym(name, size) for name, size in sizes.items()}
        entries = ca.vertsplit(ca.vertcat(self._symbols[self._seen], self._symbols["u"]))
        self._entries = dict(zip([*seen, *inputs], entries, strict=True))
        self._arguments = [self._symbols[name] for name in "xup"]
        self.slack: dict[str, Array | float] = {"limit": 0.0, "sensor": 0.0}  # as in a Task
        self._parameters, self._unused = parameters, set(parameters)
        self._horizon, self._table = horizon, Table(horizon)
        self._random = np.random.default_rng(0)
        low, high = np.reshape([*ranges.values()], (-1, 2)).T
        self._points = {"p": self._random.uniform(low, high, (POINTS, len(ranges)))}

    def centre_on(self, state: Array, inputs: Array) -> None:
        for name, centre in (("x", state), ("u", inputs)):
            self._points[name] = points_around(centre, self._random)
        if self._ports:
            self._points["y"] = points_around(np.zeros(len(self._ports.outputs)), self._random)

    def initial_state(self, given: Any) -> Any:
        """A function of p, from numbers or from a function of the parameters."""
        size = self._symbols["x"].numel()
        value = self._traced(given, "initial_state", size, "") if callable(given) else ca.SX(given)
        return ca.Function("initial_state", [self._symbols["p"]], [ca.densify(value)])

    def rates(self, function: Any, field: str) -> Formula:
        """Of a function that gives a value for each state."""
        size = self._symbols["x"].numel()
        return self._formula(field, self._traced(function, field, size, "xu"))

    def cost(self, stage: Any, terminal: Any) -> Formula:
        cost, last = self._traced(stage, "stage_cost", 1), self._horizon - 1
        if terminal is not None:
            at_end = self._traced(terminal, "terminal_cost", 1, self._seen, last)
            cost = cost + self._table.only_at([last], at_end)
        return self._formula("cost", cost)

    def quantities(self, items: Sequence[Limit] | Sequence[Sensor], kind: str) -> Formula:
        """What each "limit" is on, or each "sensor" reads."""
        each = [
            self._entries[item.name]
            if item.of is None
            else self._traced(item.of, f"{kind} {item.name!r}", 1)
            for item in items
        ]
        if self._ports and self._ports.on_outputs.any():
            labels = [f"{kind} {item.name!r}" for item in items]
            self.slack[kind] = np.array([*map(self._slack, each, labels)])
        return self._formula(f"{kind}s", ca.vertcat(ca.SX(0, 1), *each))

    def _slack(self, value: Any, label: str) -> float:
        """How far the disturbances on the outputs can move a value."""
        assert self._ports is not None
        disturbed = np.flatnonzero(self._ports.on_outputs).tolist()
        y = self._symbols["y"][disturbed]
        slopes = ca.jacobian(value, y)
        # The slope does not show a jump.
        if not slopes.is_constant() or (ca.depends_on(value, y) and not value.is_smooth()):
            raise ValueError(
                f"mismatch.bounded disturbs an output, so {label} must be a sum of multiples of "
                "the outputs. Limit the outputs themselves, or state the disturbance of an input"
            )
        return float(np.abs(ca.DM(slopes).full().ravel()) @ self._ports.on_outputs[disturbed])

    def check_all_used(self) -> None:
        if unused := [name for name in self._parameters if name in self._unused]:
            raise ValueError(
                f"no function takes parameters[{unused[0]!r}]; add an argument of that name, as in "
                f"dynamics(x, u, {unused[0]}), or remove it"
            )

    def _traced(
        self, function: Any, field: str, size: int, vectors: Any = None, step: int | None = None
    ) -> Any:
        """An expression for all steps, or for this one `step`."""
        vectors = self._seen + "u" if vectors is None else vectors
        by_name, labels = ByName(function, field, vectors, self._parameters), vectors + "p"
        if "k" in by_name.asked and field not in ("dynamics", "disturbance", "initial_state"):
            raise ValueError(
                f"{field} takes k, which could be the step or parameters['k']. Call the step "
                "`step`, or rename the parameter"
            )
        symbols, points = ([of[name] for name in labels] for of in (self._symbols, self._points))
        by_name.check_step([each[0] for each in points])
        trace = Tracer(symbols, points, labels)
        if by_name.step is None or step is not None:
            value = trace(by_name, field, size, None if by_name.step is None else step)[0]
        else:
            check_unlike(self._horizon, self._horizon)
            traces = [trace(by_name, field, size, k)[1] for k in range(self._horizon)]
            value = lifted(traces, symbols, self._table)
        present = {symbol.element_hash() for symbol in ca.symvar(self._of_states(value))}
        for place, name in enumerate(self._parameters):
            if name in by_name.asked or self._symbols["p"][place].element_hash() in present:
                self._unused.discard(name)
        return value

    def _formula(self, name: str, value: Any) -> Formula:
        constants, table = self._table.used_by(value)
        value = ca.densify(self._of_states(value))
        return Formula(ca.Function(name, [*self._arguments, constants], [value]), table)

    def _of_states(self, value: Any) -> Any:
        if self._ports is None:
            return value
        return ca.substitute(value, self._symbols["y"], self._ports.function(*self._arguments))
