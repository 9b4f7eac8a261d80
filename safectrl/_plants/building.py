"""From the fields of a Plant to its system, its task and its truth, with every check on the way."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from safectrl._core.arrays import (
    Array,
    as_array,
    as_magnitude,
    as_vector,
    first,
    one_each,
)
from safectrl._core.interrupts import interruptible
from safectrl._core.progress import working
from safectrl._plants.equations import EachStep, Equations
from safectrl._plants.linear import is_rate, seen_of
from safectrl._plants.parametric import Instance, Parametric, as_state, initial_input, parametric
from safectrl._plants.rollout import ContinuousRollout, Rollout
from safectrl._plants.tracing import wants_step
from safectrl._system.mismatch import MismatchBounds, varying
from safectrl._system.model import Model, Rows
from safectrl._system.sensor import sensors_of
from safectrl._system.stepwise import evaluate
from safectrl._system.system import System
from safectrl._task.goals import Goals
from safectrl._task.limit import EQUALITY, Constraint, Limit, band, common_band, rates_of, rows_of
from safectrl._task.slew import Slew
from safectrl._task.task import Task, compile_model

if TYPE_CHECKING:
    from safectrl._plants.declaration import Plant


@dataclass(frozen=True)
class Truth:
    """The plant with its disturbance and true parameters: for the simulator and the checks, and
    never for a method. `model` takes Runge-Kutta steps, and knows no lag or delay."""

    model: Model
    disturbances: list[Any] | None  # a function of x and u for each step
    parametric: Parametric | None  # with a data sheet; it holds the true parameters

    def instance(self, system: System, true: bool = True) -> Instance | None:
        """A continuous plant as it truly is, or else at the middles and with no disturbance."""
        if (stated := self.parametric) is None or system.dt is None or not system.continuous:
            return None
        parameters = stated.true if true else stated.sheet.ranges.mean(axis=0)
        return Instance(stated, parameters, system.dt, disturbed=true)

    def seen(self, state: Array, applied: Sequence[Array] | Array) -> Array:
        """The state that these inputs led to or, of a linear plant, its outputs."""
        if (stated := self.parametric) is None or (ports := stated.ports) is None:
            return state
        u = applied[-1] if len(applied) else stated.sheet.initial_input
        return evaluate(ports.function, state, u, stated.true)[0]


def new_rollout(task: Task, model: Model, instance: Instance | None) -> Rollout:
    return Rollout(model, task) if instance is None else ContinuousRollout(model, task, instance)


def as_sequence(value: Any, horizon: int, inputs: int, name: str) -> Array:
    """Inputs (horizon, inputs), from that shape, from it flattened, or from one row."""
    array = as_array(value, name)
    if array.shape in ((horizon, inputs), (horizon * inputs,)):
        array = array.reshape(horizon, inputs)
    elif array.shape not in ((inputs,), ()):
        raise ValueError(
            f"{name} must have shape ({horizon}, {inputs}), a row of inputs for each step, "
            f"or be that flattened; got {array.shape}"
        )
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite")
    return np.broadcast_to(array, (horizon, inputs)).copy()


@interruptible()
@working("Tracing the plant")
def build(plant: "Plant") -> tuple[System, Task, Model, Truth]:
    _check_names(plant)
    if plant.dt is not None and not (np.ndim(plant.dt) == 0 and as_magnitude(plant.dt, "dt") > 0):
        raise ValueError(f"dt must be a number of seconds above 0, got {plant.dt!r}")
    sensors = sensors_of(plant.measured, [*seen_of(plant)], [*plant.inputs])
    bands = [band(limit, plant.horizon) for limit in plant.limits]
    _check_overlaps(plant, bands)
    typical = _typical_input(plant, bands)
    slew = _slew(plant)
    of_rates = slew.limits([*_units(plant.inputs).values()], timed=plant.dt is not None)
    limits = [*plant.limits, *of_rates, *plant.goals]
    bands += [band(limit, plant.horizon) for limit in of_rates]
    goals = _goals(plant, first=len(bands))
    bands += [np.outer([-1, 1], np.full(plant.horizon, np.inf))] * len(plant.goals)
    stated = parametric(plant, _units(seen_of(plant)), sensors, limits, typical)
    if stated is None:
        nominal = _traced(plant, limits, typical)
    else:
        nominal = stated.at(stated.sheet.ranges.mean(axis=0), typical)
    system = System(
        states=_units(plant.states),
        inputs=_units(plant.inputs),
        dt=plant.dt if is_rate(plant) else None,
        substeps=plant.substeps,
        dynamics=nominal.dynamics,
        mismatch=_mismatch(plant, nominal.initial_state, stated.sheet.names if stated else []),
        observed=[[*plant.states].index(one.name) for one in sensors if one.name in plant.states],
        sheet=stated.sheet if stated else None,
        varies=varying(plant.mismatch, stated.sheet if stated else None),
        ports=stated.ports if stated else None,
        slack=stated.slack["sensor"] if stated else 0.0,
    )
    rows = rows_of(bands, plant.horizon)
    slewed = [index for index, row in enumerate(rows) if row.limit >= len(plant.limits)]
    task = Task(
        **nominal.of_task(rows),
        horizon=plant.horizon,
        limits=limits,
        bands=bands,
        rows=rows,
        lipschitz=_constants(plant, rows, "lipschitz", 1, of_a_rate=slew.lipschitz),
        smoothness=_constants(plant, rows, "smoothness", 0, of_a_rate=0),
        slew=replace(slew, rows=slewed) if slewed else None,
        goals=goals,
        terms=stated.terms if stated else None,
        slack=stated.slack["limit"] if stated else 0.0,
    )
    model = true_model = compile_model(system, task)
    true = stated.at(stated.true, typical) if stated and plant.true_parameters else nominal
    if true is not nominal or true.disturbances:
        own = task if true is nominal else replace(task, **true.of_task(rows))
        true_model = compile_model(replace(system, dynamics=true.disturbed()), own)
    truth = Truth(true_model, true.disturbances, stated)
    return system, replace(task, safe_start=_safe_start(plant, system, task, truth)), model, truth


def _traced(plant: "Plant", limits: Sequence[Limit], typical: Array) -> EachStep:
    """The functions of a plant that has no data sheet."""
    initial = as_state(plant.initial_state, len(plant.states))
    equations, added = Equations(initial, typical, plant.horizon), plant.disturbance
    return EachStep(
        equations,
        initial,
        dynamics=equations.each_step(plant.dynamics, "dynamics", initial.size),
        quantities=equations.quantities(limits, [*plant.states, *plant.inputs]),
        costs=equations.costs(plant.stage_cost, plant.terminal_cost),
        disturbances=None
        if added is None
        else equations.each_step(added, "disturbance", initial.size),
    )


def _slew(plant: "Plant") -> Slew:
    """With the least rate that any limit gives each input."""
    names, rates = [*plant.inputs], np.full((len(plant.inputs), plant.horizon), np.inf)
    for limit in (one for one in plant.limits if one.rate is not None):
        if limit.name not in names:
            raise ValueError(
                f"limit {limit.name!r} has a rate, which only an input can have: "
                f"{', '.join(names)}. Limit how fast a state changes by its equation, "
                "as of=lambda x, u: ..."
            )
        own = rates[names.index(limit.name)]
        own[:] = np.minimum(own, rates_of(limit, plant.horizon))
    return Slew(names, initial_input(plant), rates.T, float(plant.dt or 1))


def _goals(plant: "Plant", first: int) -> Goals | None:
    if not plant.goals:
        return None
    units = _units(seen_of(plant)) | _units(plant.inputs)
    rows = rows_of([band(goal, plant.horizon, "goal") for goal in plant.goals], plant.horizon)
    return Goals(
        names=[goal.name for goal in plant.goals],
        units=[goal.unit or units.get(goal.name, "") for goal in plant.goals],
        first=first,
        rows=Rows.of([row._replace(limit=first + row.limit) for row in rows]),
    )


def _units(names: Sequence[str] | Mapping[str, str]) -> dict[str, str]:
    return {name: str(names[name] or "") if isinstance(names, Mapping) else "" for name in names}


def _mismatch(plant: "Plant", initial: Array, parameters: list[str]) -> MismatchBounds | None:
    if plant.mismatch is None:
        return None
    bounds = MismatchBounds.of(
        plant.mismatch, [*plant.states], [*plant.inputs], is_rate(plant), parameters
    )
    if (i := first((initial < bounds.within[0]) | (initial > bounds.within[1]))) is not None:
        raise ValueError(f"{bounds.entry('within', i)} must hold the initial state, {initial[i]:g}")
    return bounds


def _check_names(plant: "Plant") -> None:
    for name, names in (("states", plant.states), ("inputs", plant.inputs)):
        listed = isinstance(names, Mapping | list | tuple) and len(names) > 0
        if not listed or not all(isinstance(item, str) and item.strip() for item in names):
            raise ValueError(f"{name} must be a list of names, or a dict from names to units")
    known = [*seen_of(plant), *plant.inputs]
    if repeated := [name for name, count in Counter(known).items() if count > 1]:
        raise ValueError(f"states and inputs need a name each, but {repeated[0]!r} is used twice")
    _check_limits(plant.limits, "limit", known)
    _check_limits(plant.goals, "goal", known)


def _check_limits(limits: Any, kind: str, known: list[str]) -> None:
    if not isinstance(limits, list | tuple) or not all(isinstance(x, Limit) for x in limits):
        raise ValueError(f"{kind}s must be a list of safectrl.Limit")
    for limit in limits:
        if kind == "goal" and limit.rate is not None:
            raise ValueError(f"goal {limit.name!r} has a rate, which belongs among the limits")
        if limit.of is None and limit.name not in known:
            raise ValueError(
                f"{kind} {limit.name!r} names no state or input; choose from {', '.join(known)}, "
                "or give the quantity as of=lambda x, u: ..."
            )
        if limit.of is not None and limit.name in known:
            raise ValueError(f"{kind} {limit.name!r} has `of`, so it needs a name of its own")


def _check_overlaps(plant: "Plant", bands: list[Array]) -> None:
    by_quantity: dict[object, list[Array]] = {}
    for limit, own in zip(plant.limits, bands, strict=True):
        same = by_quantity.setdefault(limit.name if limit.of is None else id(limit.of), [])
        same.append(own)
        low, high = np.max(same, axis=0)[0], np.min(same, axis=0)[1]
        if (closed := np.flatnonzero(low >= high)).size:
            k = closed[0]
            remedy = EQUALITY if low[k] == high[k] else "Their ranges must overlap."
            raise ValueError(
                f"the limits on {limit.name!r} are infeasible together at step {k}. {remedy}"
            )


def _typical_input(plant: "Plant", bands: list[Array]) -> Array:
    """For each input, the middle of its limits at the last step, or its one limit, or else 0."""
    sides = [common_band(plant.limits, bands, name, plant.horizon)[:, -1] for name in plant.inputs]
    finite = [side[np.isfinite(side)] for side in sides]
    return np.array([side.mean() if side.size else 0.0 for side in finite])


def _safe_start(plant: "Plant", system: System, task: Task, truth: Truth) -> Array | None:
    start, inputs = plant.safe_start, len(plant.inputs)
    if not callable(start):
        return None if start is None else as_sequence(start, plant.horizon, inputs, "safe_start")
    law, timed = start, wants_step(start, 1)
    rollout = new_rollout(task, truth.model, truth.instance(system))

    def control(k: int, x: Array) -> Array:
        x = truth.seen(x, rollout.inputs[:k])
        u = as_vector(law(x, k) if timed else law(x), f"safe_start at step {k}")
        if u.size != inputs:
            raise ValueError(f"safe_start must return {inputs} values, one per input, got {u.size}")
        return u

    return rollout.simulate(control)[1]


def _constants(
    plant: "Plant", rows: list[Constraint], name: str, of_an_input: float, of_a_rate: float
) -> Array | None:
    given, declared = getattr(plant, name), [row.limit < len(plant.limits) for row in rows]
    if given is None:
        return None
    if not isinstance(given, Mapping):
        values = one_each(as_magnitude(given, name), len(rows), name, "constraint")
        return np.where(declared, values, of_a_rate)
    given = dict.fromkeys(plant.inputs, of_an_input) | dict(given)
    names = {limit.name for limit in plant.limits}
    if missing := names - set(given):
        raise ValueError(f"{name} has no entry for the limit {min(missing)!r}")
    if unknown := [key for key in given if key not in names and key not in plant.inputs]:
        listed = ", ".join(sorted(names))
        raise ValueError(f"{name} has an entry {unknown[0]!r}; the limits are {listed}")
    each = {
        key: one_each(as_magnitude(value, label), plant.horizon, label, "step")
        for key, value in given.items()
        for label in [f"{name}[{key!r}]"]
    }
    own = zip(rows, declared, strict=True)
    return np.array([each[plant.limits[r.limit].name][r.step] if d else of_a_rate for r, d in own])
