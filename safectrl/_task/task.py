"""One job for a system, and the stepwise model that the two make together."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import casadi as ca
import numpy as np

from safectrl._core.arrays import Array, Mask, spread
from safectrl._system.data_sheet import Formula
from safectrl._system.model import Model, Rows
from safectrl._system.stepwise import evaluate
from safectrl._system.system import System, formula_values, generic_parameters, points_around
from safectrl._task.goals import Goals
from safectrl._task.limit import Constraint, Limit, common_band
from safectrl._task.slew import Slew

FINGERPRINTED_STEPS = 64
MOST_COPIED = 2_000_000  # operations of the motion, over all the steps that differ in some part


@dataclass(frozen=True, eq=False)
class Terms:
    """A task in the parameters p of a data sheet. `initial_state(p)` is an SX function.

    `cost` and `quantities` (one for each limit) see the commanded input; the last step's cost has
    the terminal cost in it. A limit that holds `throughout` (limits,) does so at every instant of
    each step that has a row for it, and any other at the end of such a step.
    """

    initial_state: Any
    cost: Formula
    quantities: Formula
    throughout: Mask


@dataclass(frozen=True, eq=False)
class Task:
    """Step k's functions take its input u and the state x that it led to: `costs[k]` gives the
    cost, `quantities[k]` the quantity of each limit, and `constraints[k]` the step's `rows`."""

    initial_state: Array
    horizon: int
    costs: Sequence[Any]
    quantities: Sequence[Any]
    constraints: Sequence[Any]
    limits: Sequence[Limit]
    bands: list[Array]  # the low and high (2, horizon) of each limit
    rows: list[Constraint]
    safe_start: Array | None = None  # (horizon, inputs)
    lipschitz: Array | None = None  # (rows,)
    smoothness: Array | None = None
    terms: Terms | None = None  # if the system has a data sheet
    slack: Array | float = 0.0  # what disturbances on its outputs add to each limit's quantity
    slew: Slew | None = None  # if an input has a rate, whose constraints it works out
    goals: Goals | None = None  # each is among the `limits` too, with a band that is open

    def band_of(self, name: str) -> Array:
        """The low and high (2, horizon) that all limits of this name leave."""
        return common_band(self.limits, self.bands, name, self.horizon)

    def name_of(self, row: Constraint) -> str:
        side = "<=" if row.sign > 0 else ">="
        return f"{self.limits[row.limit].name} {side} {row.bound:g} at step {row.step}"

    def bound_within(self, row: Constraint) -> float:
        """The looser of the bounds at the two ends of the row's step; infinite if one has none."""
        before = self.bands[row.limit][int(row.sign > 0), max(row.step - 1, 0)]
        return float(row.sign * max(row.sign * before, row.sign * row.bound))

    def values(self, functions: Sequence[Any], steps: int, output: int = 0) -> list[float]:
        """The fingerprint of an `output` of each step's function, over the first `steps`."""
        rest = np.zeros(self.costs[0].numel_in(1))
        values = [
            evaluate(functions[k], x, u)[output]
            for k in spread(min(steps, self.horizon), FINGERPRINTED_STEPS)
            for x, u in points_around(self.initial_state, rest, k)
        ]
        return [*np.concatenate(values, axis=None).tolist()]

    def fingerprints(self) -> dict[str, Any]:
        """Plain values that change when the named part does, and not with a range."""
        prints = {"the horizon": self.horizon, "a limit": [*map(self.name_of, self.rows)]}
        if (terms := self.terms) is not None:
            steps = spread(self.horizon, FINGERPRINTED_STEPS)
            p = generic_parameters(terms.initial_state.numel_in(0))
            return prints | {
                "the initial state": evaluate(terms.initial_state, p)[0].tolist(),
                "a limit's formula": formula_values(terms.quantities, steps),
                "the cost's formula": formula_values(terms.cost, steps),
            }
        return prints | {
            "the initial state": self.initial_state.tolist(),
            "a limit's formula": self.values(self.constraints, self.horizon),
            "the cost's formula": self.values(self.costs, self.horizon),
        }


def compile_model(system: System, task: Task) -> Model:
    """Steps whose parts are alike share their functions, so a long horizon compiles quickly."""
    x, u = ca.SX.sym("x", len(system.states)), ca.SX.sym("u", len(system.inputs))
    parts = {id(f): f for f in (*system.dynamics, *task.costs, *task.constraints)}
    each_step = [*zip(system.dynamics, task.costs, task.constraints, strict=True)]
    kinds = {tuple(map(id, own)) for own in each_step}

    @cache
    def motion(dynamics: int) -> tuple[Any, Any]:
        """The state after the step, as an expression and as a function."""
        if system.dt is None:
            return parts[dynamics](x, u), parts[dynamics]
        after = ca.simpleRK(parts[dynamics], system.substeps, 4).expand()(x, u, system.dt)
        return after, dense_function("move", x, u, after)

    @cache
    def step(dynamics: int, cost: int, constraints: int) -> Any:
        (after, move), z = motion(dynamics), (x, u)
        if move.n_instructions() * len(kinds) > MOST_COPIED:  # call it, in place of a copy
            after = move(*(z := move.mx_in()))
        outputs = after, parts[cost](after, z[1]), parts[constraints](after, z[1])
        return dense_function("step", z[0], z[1], *outputs)

    return Model(
        steps=[step(*map(id, own)) for own in each_step],
        dynamics=system.dynamics,
        moves=[motion(id(own))[1] for own in system.dynamics],
        costs=task.costs,
        quantities=task.quantities,
        limits=task.constraints,
        rows=Rows.of(task.rows),
        initial_state=task.initial_state,
        dt=system.dt,
        substeps=system.substeps,
        names=[*system.units],
        continuous=system.continuous,
    )


def dense_function(name: str, x: Any, u: Any, *values: Any) -> Any:
    """Buffers hold every entry of an output, so none may be a structural zero."""
    return ca.Function(name, [x, u], [v if v.is_dense() else ca.densify(v) for v in values])
