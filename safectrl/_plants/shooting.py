"""Optimal control with a known model, by multiple shooting and IPOPT."""

from dataclasses import dataclass, field, replace
from typing import Any

import casadi as ca
import numpy as np

from safectrl._core.arrays import Array
from safectrl._core.interrupts import interruptible
from safectrl._core.ipopt import QUIET_IPOPT
from safectrl._plants.declaration import Plant, model_of, system_of, task_of, truth_of
from safectrl._plants.immovable import pinned_rows
from safectrl._system.model import MAX_STEPS, Model
from safectrl._system.stiffness import check_substeps

# An unstable plant magnifies any gap between two steps when the inputs are replayed.
IPOPT = QUIET_IPOPT | {"ipopt.tol": 1e-10, "ipopt.constr_viol_tol": 1e-11, "ipopt.max_iter": 1000}
NO_DERIVATIVE = "Invalid_Number_Detected"
NUDGES = (0.0, 0.1, 1.0)  # of the way from the first guess to mid-range inputs
MARGIN_KEPT = 0.9  # share of the largest possible margin that a proposed start keeps


@dataclass(frozen=True)
class Solved:
    """IPOPT's answer, which means nothing unless it is a `success`."""

    success: bool
    status: str
    inputs: Array
    cost: float
    margin: float = 0.0
    multipliers: Array = field(default_factory=lambda: np.zeros(0))


@interruptible()
def solve(plant: Plant, model: Model, margin: float | None = 0.0) -> Solved:
    """The cheapest inputs that keep `margin` of each limit's width; for None, the most margin."""
    if not model.is_small():
        raise ValueError(
            f"a horizon of {plant.horizon:,} with {plant.substeps:,} substeps is too large for "
            f"IPOPT, which is given {MAX_STEPS:,} steps at most; take fewer steps or substeps"
        )
    solved = _solve_from(plant, model, margin, *_first_guess(plant))
    if solved.status != NO_DERIVATIVE:
        return solved
    # A root at 0 has no derivative. Where no input can move the state off it, none is needed, and
    # elsewhere another guess does.
    folded, guess = _with_constants_folded(model), _first_guess(plant)[1]
    for share in NUDGES:
        inputs = guess + share * (mid_range(plant, guess + 1) - guess)
        if (solved := _solve_from(plant, folded, margin, _states(model, inputs), inputs)).success:
            break
    return solved


def _solve_from(
    plant: Plant, model: Model, margin: float | None, states: Array, inputs: Array
) -> Solved:
    x = ca.MX.sym("x", states.shape[1], plant.horizon)
    u, kept = ca.MX.sym("u", inputs.shape[1], plant.horizon), ca.MX.sym("margin")
    before = ca.horzcat(model.initial_state, x)
    after, costs, rows = zip(
        *(step(before[:, k], u[:, k]) for k, step in enumerate(model.steps)), strict=True
    )
    cost, constraints = sum(costs), ca.vertcat(*rows)
    if slew := task_of(plant).slew:
        constraints[list(slew.rows)] = slew.symbolic(u)
    tightened = constraints + kept * ca.DM(_widths(plant, inputs[0]))
    nlp: dict[str, Any] = {
        "x": ca.veccat(u, x, kept),
        "f": -kept if margin is None else cost,
        "g": ca.veccat(tightened, ca.horzcat(*after) - x),
    }
    solver, m = ca.nlpsol("shooting", "ipopt", nlp, IPOPT), tightened.numel()
    free = np.full(u.numel() + x.numel(), np.inf)
    answer = solver(
        x0=np.concatenate([inputs.ravel(), states[1:].ravel(), [margin or 0]]),
        lbx=np.append(-free, -np.inf if margin is None else margin),
        ubx=np.append(free, 1 if margin is None else margin),
        lbg=np.append(np.full(m, -np.inf), np.zeros(x.numel())),
        ubg=0,
    )
    found, stats = answer["x"].full().ravel(), solver.stats()
    inputs = found[: u.numel()].reshape(inputs.shape)
    return Solved(
        success=bool(stats["success"]),
        status=stats["return_status"],
        inputs=slew.limited(inputs) if slew else inputs,
        cost=float(answer["f"]),
        margin=float(found[-1]),
        multipliers=answer["lam_g"].full().ravel()[:m],
    )


def propose_start(plant: Plant, names: list[str]) -> Array:
    """Inputs that the nominal model expects to stay well inside every limit."""
    nominal = model_of(plant)
    widest = solve(plant, nominal, margin=None)
    if not widest.success:
        raise ValueError(f"IPOPT found no start on the nominal model ({widest.status}); give one")
    if widest.margin <= 1e-9:
        weights = widest.multipliers * _widths(plant, widest.inputs[0])
        worst = [names[row] for row in np.argsort(-weights)[:3] if weights[row] > 1e-3]
        raise ValueError(
            f"the limits are infeasible on the nominal model: no inputs keep {' and '.join(worst)}"
        )
    cheapest = solve(plant, nominal, MARGIN_KEPT * widest.margin)
    inputs = (cheapest if cheapest.success else widest).inputs
    check_substeps(nominal, inputs, system_of(plant).mismatch)
    return inputs


def _first_guess(plant: Plant) -> tuple[Array, Array]:
    """States and inputs: those of the safe start, or else standing still with inputs mid-range."""
    start, true = task_of(plant).safe_start, truth_of(plant).model
    if start is not None:
        return true.simulate(lambda k, _: start[k])[:2]
    inputs = mid_range(plant, np.zeros((plant.horizon, len(plant.inputs))))
    return np.tile(task_of(plant).initial_state, (plant.horizon + 1, 1)), inputs


def _states(model: Model, inputs: Array) -> Array:
    return model.simulate(lambda k, _: inputs[k])[0]


def mid_range(plant: Plant, inputs: Array) -> Array:
    """The `inputs` (horizon, inputs), with each that has a range put in the middle of it."""
    inputs = inputs.copy()
    for limit, band in zip(task_of(plant).limits, task_of(plant).bands, strict=True):
        if limit.name in plant.inputs and np.isfinite(band).all():
            inputs[:, list(plant.inputs).index(limit.name)] = band.mean(axis=0)
    return inputs


def _with_constants_folded(model: Model) -> Model:
    """The model with numbers in place of the states that no input has reached yet."""
    steps, known = list(model.steps), dict(enumerate(model.initial_state))
    for k, step in enumerate(model.steps):
        x, u = ca.SX.sym("x", step.numel_in(0)), ca.SX.sym("u", step.numel_in(1))
        outputs = step(ca.vertcat(*(ca.SX(known.get(i, x[i])) for i in range(x.numel()))), u)
        steps[k] = ca.Function("step", [x, u], list(outputs))
        known = {i: float(v) for i, v in enumerate(ca.vertsplit(outputs[0])) if v.is_constant()}
        if not known:
            break
    return replace(model, steps=steps)


def _widths(plant: Plant, u: Array) -> Array:
    """A size (m,) for each constraint: half its band, or else its distance at the outset.

    One that is pinned to its bound has none, since no inputs could keep a margin there.
    """
    model, rows = model_of(plant), task_of(plant).rows
    outset = [model.step(k, model.initial_state, u)[2] for k in range(plant.horizon)]
    halves = [np.ptp(task_of(plant).bands[row.limit][:, row.step]) / 2 for row in rows]
    widths = np.where(np.isfinite(halves), halves, np.abs(np.concatenate(outset)))
    widths = np.where(widths > 0, widths, 1.0)
    widths[pinned_rows(plant)] = 0
    return widths
