"""From a plant's functions to its nominal and its true model."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from safectrl._core.arrays import Array
from safectrl._core.model import Model, Rows
from safectrl._plants.limit import Constraint, Limit
from safectrl._plants.tracing import trace, wants_step

MAX_UNLIKE_STEPS = 5_000  # each takes some milliseconds to trace and check
SPREADS = (0.01, 0.1, 0.5, 1.0, 3.0)  # of the points where a trace is checked, relative to size


@dataclass(frozen=True)
class Formulas:
    """The fields of a Plant that its equations are made from."""

    states: Iterable[str]
    inputs: Iterable[str]
    dynamics: Callable[..., Any]
    disturbance: Callable[..., Any] | None
    dt: float | None
    substeps: int
    stage_cost: Callable[..., Any]
    terminal_cost: Callable[..., Any] | None
    limits: Sequence[Limit]
    horizon: int


def build_models(
    plant: Formulas, rows: Sequence[Constraint], initial_state: Array, typical_input: Array
) -> tuple[Model, Model]:
    """The nominal model and the true one. Steps that are alike share one function."""
    kinds = _kinds_of_step(plant, rows)
    one_of_each = {kind: k for k, kind in enumerate(kinds)}
    if len(one_of_each) > MAX_UNLIKE_STEPS:
        raise ValueError(
            f"a plant whose functions or limits change at every step may have a horizon of "
            f"{MAX_UNLIKE_STEPS:,} at most, got {plant.horizon:,}; take fewer and longer steps"
        )
    equations = _Equations(plant, initial_state, typical_input)

    step, limit, sign, bound = np.reshape(rows, (-1, 4)).T
    table = Rows(step.astype(np.intp), limit.astype(np.intp), sign, bound)
    facts = (table, initial_state, plant.dt, plant.substeps, [*plant.states, *plant.inputs])

    def model(true: bool) -> Model:
        made = {kind: equations.functions(kind[1], k, true) for kind, k in one_of_each.items()}
        steps, dynamics, moves, costs, quantities, limits = zip(*map(made.get, kinds), strict=True)
        return Model(steps, dynamics, moves, costs, quantities, limits, *facts)

    nominal = model(true=False)
    return nominal, nominal if plant.disturbance is None else model(true=True)


def _kinds_of_step(
    plant: Formulas, rows: Sequence[Constraint]
) -> list[tuple[int, tuple[Constraint, ...]]]:
    """For each step, what sets its equations apart, and its rows."""
    pieces = [plant.dynamics, plant.disturbance, plant.stage_cost, *(x.of for x in plant.limits)]
    varying = any(_is_timed(piece) for piece in pieces)
    by_step: list[list[Constraint]] = [[] for _ in range(plant.horizon)]
    for row in rows:
        by_step[row.step].append(row._replace(step=0))
    last = plant.horizon - 1
    return [(k if varying else k == last, tuple(own)) for k, own in enumerate(by_step)]


def _is_timed(function: Any) -> bool:
    return callable(function) and wants_step(function, 2)


def _points_around(centre: Array, random: np.random.Generator) -> Array:
    """Generic points (n, entries): on all sides, and above, where roots and logarithms exist."""
    moves = np.outer(SPREADS, np.maximum(np.abs(centre), 1))
    above, around = np.abs(random.normal(size=moves.shape)), random.normal(size=moves.shape)
    return np.vstack([centre + moves * above, centre + moves * around, centre - moves * around])


class _Equations:
    """Traces each of a plant's functions once, or once a step if it takes the step number."""

    def __init__(self, plant: Formulas, state: Array, inputs: Array) -> None:
        self._plant, random = plant, np.random.default_rng(0)
        self._x, self._u = ca.SX.sym("x", state.size), ca.SX.sym("u", inputs.size)
        self._points = [_points_around(centre, random) for centre in (state, inputs)]
        self._traced: dict[object, Any] = {}
        self._moved: dict[object, tuple[Any, Any, Any]] = {}
        self._made: dict[object, Any] = {}

    def functions(self, rows: Sequence[Constraint], k: int, true: bool) -> tuple[Any, ...]:
        """Step k's entries of a Model's sequences, in their order."""
        x, u, plant = self._x, self._u, self._plant
        after, dynamics, move = self._motion(k, true)
        # Costs and limits see the state after the step; x stands for it until it is substituted.
        cost, quantities = self._cost(k), self._quantities(k)
        values = ca.vertcat(ca.SX(0, 1), *(r.sign * (quantities[r.limit] - r.bound) for r in rows))
        outputs = [after, *ca.substitute([cost, values], [x], [after])]
        step = ca.Function("step", [x, u], [ca.densify(output) for output in outputs])
        timed_limits = any(_is_timed(limit.of) for limit in plant.limits)
        return (
            step,
            dynamics,
            move,
            self._shared(
                "cost", k if _is_timed(plant.stage_cost) else k == plant.horizon - 1, cost
            ),
            self._shared(
                "quantities", k if timed_limits else 0, ca.vertcat(ca.SX(0, 1), *quantities)
            ),
            ca.Function("limits", [x, u], [values]),
        )

    def _shared(self, name: str, kind: object, value: Any) -> Any:
        """`value` as a function of x and u, which is made once for each kind of step."""
        if (name, kind) not in self._made:
            self._made[name, kind] = ca.Function(name, [self._x, self._u], [ca.densify(value)])
        return self._made[name, kind]

    def _motion(self, k: int, true: bool) -> tuple[Any, Any, Any]:
        """The state after the step, and the functions of the dynamics and of that state."""
        plant, x, u = self._plant, self._x, self._u
        disturbance = plant.disturbance if true else None
        key = (true, k if _is_timed(plant.dynamics) or _is_timed(disturbance) else 0)
        if key not in self._moved:
            motion = self._trace(plant.dynamics, "dynamics", x.numel(), k)
            if disturbance is not None:
                motion = motion + self._trace(disturbance, "disturbance", x.numel(), k)
            dynamics = self._shared("dynamics", key, motion)
            if plant.dt is not None:
                motion = ca.simpleRK(dynamics, plant.substeps, 4).expand()(x, u, plant.dt)
            self._moved[key] = motion, dynamics, self._shared("move", key, motion)
        return self._moved[key]

    def _cost(self, k: int) -> Any:
        plant = self._plant
        cost = self._trace(plant.stage_cost, "stage_cost", 1, k)
        if k < plant.horizon - 1 or plant.terminal_cost is None:
            return cost
        return cost + trace(plant.terminal_cost, "terminal_cost", 1, [self._x], self._points[:1], k)

    def _quantities(self, k: int) -> list[Any]:
        plant, entries = self._plant, ca.vertsplit(ca.vertcat(self._x, self._u))
        named = dict(zip([*plant.states, *plant.inputs], entries, strict=True))
        return [
            named[limit.name]
            if limit.of is None
            else self._trace(limit.of, f"limit {limit.name!r}", 1, k)
            for limit in plant.limits
        ]

    def _trace(self, function: Any, field: str, size: int, k: int) -> Any:
        key = (id(function), field, k if _is_timed(function) else 0)
        if key not in self._traced:
            self._traced[key] = trace(function, field, size, [self._x, self._u], self._points, k)
        return self._traced[key]
