"""The data sheet of a declared plant, and its task in the sheet's parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from safectrl._core.arrays import Array, as_array, as_vector, one_each, ratio
from safectrl._plants.equations import EachStep, Equations
from safectrl._plants.formulas import Formulas
from safectrl._plants.linear import is_rate, linear_of, seen_of
from safectrl._plants.parameters import check_count, parameter_ranges, time_ranges, true_values
from safectrl._system.data_sheet import DataSheet, Formula, Ports
from safectrl._system.mismatch import Mismatch, bounded_of
from safectrl._system.sensor import Sensor, rows_read
from safectrl._system.stepwise import evaluate
from safectrl._task.limit import Limit
from safectrl._task.task import Terms


@dataclass(frozen=True, eq=False)
class Parametric:
    """What is stated, and beside it the `true` parameters (names,) and the `disturbance`."""

    sheet: DataSheet
    terms: Terms
    true: Array
    disturbance: Formula | None
    ports: Ports | None
    slack: Mapping[str, Array | float]  # of each "sensor" and "limit"

    def at(self, parameters: Array, typical_input: Array) -> EachStep:
        initial = _start(self.terms.initial_state, parameters)
        equations = Equations(initial, typical_input, len(self.terms.cost.table))
        return EachStep(
            equations,
            initial,
            dynamics=equations.at(self.sheet.dynamics, parameters),
            quantities=equations.at(self.terms.quantities, parameters),
            costs=equations.at(self.terms.cost, parameters),
            disturbances=equations.at(self.disturbance, parameters) if self.disturbance else None,
        )


@dataclass(frozen=True, eq=False)
class Instance:
    """One continuous plant of those that are `stated`, with or without the disturbance.

    Its formulas take expressions, and c stands for a row of its `table`.
    """

    stated: Parametric
    parameters: Array
    dt: float
    disturbed: bool

    @cached_property
    def initial_state(self) -> Array:
        return _start(self.stated.terms.initial_state, self.parameters)

    @property
    def rest(self) -> Array:
        return self.stated.sheet.initial_input

    @cached_property
    def lags(self) -> Array:
        return self._each_input(self.stated.sheet.lag)

    @cached_property
    def pieces(self) -> list[tuple[float, float, list[int]]]:
        """The parts of a step in which no delayed input changes: when each begins, how long it
        lasts, and how many steps ago each input that is arriving was commanded."""
        whole, part = np.divmod(
            np.round(self._each_input(self.stated.sheet.delay) / self.dt, 13), 1
        )
        edges = np.unique([0, *part.round(13), 1])
        return [
            (a * self.dt, (b - a) * self.dt, (whole + (part.round(13) > a)).astype(int).tolist())
            for a, b in pairwise(edges.tolist())
        ]

    @cached_property
    def table(self) -> Array:
        return np.hstack([formula.table for formula in self._formulas.values()])

    def decay(self, time: Any) -> Any:
        """The share of each lag's gap that is left after a time, which may be an expression."""
        if isinstance(time, float):
            return np.exp(-ratio(time, self.lags))
        return ca.vcat([ca.exp(-time / lag) if lag else ca.SX(0) for lag in self.lags.tolist()])

    def rate(self, x: Any, u: Any, c: Any) -> Any:
        """Here u is the input after its delay and lag."""
        added = self._value("disturbance", x, u, c) if "disturbance" in self._formulas else 0
        return self._value("dynamics", x, u, c) + added

    def cost(self, x: Any, u: Any, c: Any) -> Any:
        return self._value("cost", x, u, c)

    def quantities(self, x: Any, u: Any, c: Any) -> Any:
        return self._value("quantities", x, u, c)

    @cached_property
    def _formulas(self) -> dict[str, Formula]:
        own, terms = self.stated, self.stated.terms
        added = {"disturbance": own.disturbance} if self.disturbed and own.disturbance else {}
        return {
            "dynamics": own.sheet.dynamics,
            "cost": terms.cost,
            "quantities": terms.quantities,
        } | added

    def _value(self, name: str, x: Any, u: Any, c: Any) -> Any:
        edges = np.cumsum([0, *(one.table.shape[1] for one in self._formulas.values())]).tolist()
        own = ca.vertsplit(c, edges)[[*self._formulas].index(name)]
        return self._formulas[name].function(x, u, self.parameters, own)

    def _each_input(self, places: Sequence[int | None]) -> Array:
        return np.array([0.0 if place is None else self.parameters[place] for place in places])


def parametric(
    plant: Any,
    units: Mapping[str, str],
    sensors: Sequence[Sensor],
    limits: Sequence[Limit],
    typical_input: Array,
) -> Parametric | None:
    """Of a Plant, and the `units` of what it sees; None if it needs no data sheet."""
    states, inputs, horizon = [*plant.states], [*plant.inputs], plant.horizon
    parameters = parameter_ranges(plant.parameters, [*seen_of(plant)], inputs)
    lags = time_ranges(plant.lag, "lag", inputs)
    delays = time_ranges(plant.delay, "delay", inputs, horizon * (plant.dt or np.inf))
    ranges, rest = parameters | lags | delays, initial_input(plant)
    check_count(ranges, [*delays])
    true = true_values(plant.true_parameters, ranges, [*lags, *delays])
    mismatch = plant.mismatch if isinstance(plant.mismatch, Mismatch) else None
    ports = linear.ports(plant, ranges) if (linear := linear_of(plant)) else None
    bounded = ports.on_states if ports else bounded_of(mismatch, states)
    uncertain = bool(ports or ranges or (mismatch and mismatch.bounded))
    continuous = _is_continuous(plant, uncertain, [*lags, *delays])
    special = [one.name for one in sensors if one.of is not None or one.steps is not None]
    if special and not (ports or ranges) and plant.mismatch is None:
        raise ValueError(
            f"sensor {special[0]!r} has `of` or `steps`, so the states must be worked out from the "
            "equations. Say how wrong those can be: give `parameters` with ranges, or a `mismatch`"
        )
    if not (uncertain or continuous or special):
        return None
    names, given = [*ranges], plant.initial_state
    pairs = np.reshape([*ranges.values()], (-1, 2)).T
    formulas = Formulas(states, inputs, ranges, [*parameters], horizon, ports)
    start = formulas.initial_state(given if callable(given) else as_state(given, len(states)))
    formulas.centre_on(_start(start, pairs.mean(axis=0)), typical_input)
    sheet = DataSheet(
        names=names,
        ranges=pairs,
        lag=_places([f"{name}.lag" for name in inputs], names),
        delay=_places([f"{name}.delay" for name in inputs], names),
        initial_input=rest,
        continuous=continuous,
        dynamics=formulas.rates(plant.dynamics, "dynamics"),
        bounded=bounded,
        sensors={one.name: str(one.unit or units.get(one.name, "")) for one in sensors},
        readings=formulas.quantities(sensors, "sensor"),
        read=np.column_stack([rows_read(one, horizon) for one in sensors]),
        plain=_places([one.name for one in sensors], states),
    )
    terms = Terms(
        initial_state=start,
        cost=formulas.cost(plant.stage_cost, plant.terminal_cost),
        quantities=formulas.quantities(limits, "limit"),
        throughout=np.array([continuous and one.steps is None for one in limits], dtype=bool),
    )
    added = None if plant.disturbance is None else formulas.rates(plant.disturbance, "disturbance")
    formulas.check_all_used()
    return Parametric(sheet, terms, true, added, ports, formulas.slack)


def as_state(value: Any, size: int) -> Array:
    """An `initial_state` that is given as numbers."""
    if (state := as_vector(value, "initial_state")).size != size:
        raise ValueError(f"initial_state must have {size} entries, one per state, got {state.size}")
    return state


def _start(initial_state: Any, parameters: Array) -> Array:
    return as_vector(evaluate(initial_state, parameters)[0], "initial_state")


def initial_input(plant: Any) -> Array:
    given = as_array(0 if plant.initial_input is None else plant.initial_input, "initial_input")
    return as_vector(one_each(given, len(plant.inputs), "initial_input", "input"), "initial_input")


def _is_continuous(plant: Any, uncertain: bool, times: Sequence[str]) -> bool:
    """`times` names the lags and delays, which only a differential equation has."""
    stated = plant.continuous
    if stated is not None and not isinstance(stated, bool | np.bool_):
        raise ValueError(f"continuous must be True or False, got {stated!r:.60}")
    if plant.dt is None and stated:
        raise ValueError("continuous=True needs dt, with dynamics that give the rate of change")
    if plant.dt is None and times:
        raise ValueError(
            f"{times[0]} needs dt. Without it, write a lag as a state whose next value is "
            "a * state + (1 - a) * input, and each step of delay as a state that holds the input"
        )
    if times and stated is not None and not stated:
        raise ValueError(f"{times[0]} needs the differential equation; leave out continuous=False")
    return is_rate(plant) and uncertain if stated is None else bool(stated)


def _places(wanted: Sequence[str], names: Sequence[str]) -> list[int | None]:
    return [names.index(name) if name in names else None for name in wanted]
