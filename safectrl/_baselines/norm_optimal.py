"""Norm-optimal iterative learning control, in its constrained form.

From the last trial's measured states y and inputs v, the next trial solves

    minimise    cost(x, u) + weight |u - v|^2
    subject to  x[k+1] - y[k+1] = A[k] (x[k] - y[k]) + B[k] (u[k] - v[k]),  and the limits,

where A and B are the nominal model's Jacobians along that trial. The limits hold on this
prediction, and not always on the plant.
"""

from typing import Any

import casadi as ca
import numpy as np

from safectrl._baselines.counting import Counted, OutOfBudget
from safectrl._core.arrays import Array
from safectrl._core.interrupts import interruptible
from safectrl._core.ipopt import QUIET_IPOPT
from safectrl._core.trajectory import Trajectory
from safectrl._system.stepwise import Stepwise, derived
from safectrl._task.structure import Structure

NORM_OPTIMAL = "norm-optimal-ilc"
MAX_TRIALS = 50
WEIGHT = 1e-4  # share of the cost's curvature along the first step; tuned on the built-in plants
RETREAT = 5.0  # the weight falls by this after a trial, and rises by its square after a runaway
# Share of the start's slack that is kept free. Trials that closed in on a limit itself from the
# unsafe side would never count.
BACK_OFF = 1e-5
SETTLED = 1e-7  # change of the cost between trials, relative to the gain that was first promised
IPOPT = QUIET_IPOPT | {"ipopt.tol": 1e-9, "ipopt.max_iter": 200}


def run_norm_optimal(
    structure: Structure, oracle: Counted, x0: Array, lower: Array, upper: Array
) -> str:
    """Run trials until the cost settles or the budget is spent, and say which."""
    (cost, constraints), last = oracle(x0), oracle.reading(x0).trajectory
    assert last is not None
    update = _Update(structure, lower, upper, BACK_OFF * np.minimum(constraints, 0))
    if (boldest := update(x0, last, weight=0.0)) is None:
        return "IPOPT could not solve the first update."
    _, gain, change = boldest
    weight = least = WEIGHT * abs(gain) / change if change else 0.0
    trials = [(x0, cost, last)]
    for _ in range(MAX_TRIALS - 1):
        if not trials:
            return "IPOPT could not solve an update."
        point, cost, last = trials[-1]
        if (found := update(point, last, weight)) is None:
            trials.pop()  # no inputs would keep the limits on the model along this trial
            weight *= RETREAT**2
            continue
        try:
            (new_cost, constraints), trial = oracle(found[0]), oracle.reading(found[0]).trajectory
        except OutOfBudget as spent:
            return str(spent)
        if trial is None or trial.steps < last.steps or not new_cost < cost + abs(gain):
            weight *= RETREAT**2  # the plant ran away: try again from the trial before
            continue
        if abs(new_cost - cost) <= SETTLED * abs(gain) and (constraints <= 0).all():
            return "The cost has settled."
        trials.append((found[0], new_cost, trial))
        weight = max(weight / RETREAT, least)
    return f"Stopped after {MAX_TRIALS} updates."


class _Update:
    """The problem of one trial. States stay variables, so that it is sparse at any horizon."""

    @interruptible()
    def __init__(self, structure: Structure, lower: Array, upper: Array, ceiling: Array) -> None:
        model, controls, horizon = structure.model, structure.controls, structure.horizon
        assert model is not None
        assert controls is not None
        n, m = model.initial_state.size, controls.offset.shape[1]
        self._jacobians = Stepwise(derived(model.moves, _jacobian))
        point, weight = ca.SX.sym("point", lower.size), ca.SX.sym("weight")
        x, y, v = (
            ca.SX.sym("x", n, horizon),
            ca.SX.sym("y", n, horizon + 1),
            ca.SX.sym("v", m, horizon),
        )
        slopes = [ca.SX.sym("AB", n, n + m) for _ in range(horizon)]

        before, u = ca.horzcat(y[:, 0], x[:, :-1]), ca.reshape(point, m, -1)
        if controls.weights is not None:
            u = u @ ca.sparsify(ca.DM(controls.weights.T))
        u += ca.DM(controls.offset.T) + (
            0 if controls.gain is None else ca.DM(controls.gain) @ before
        )
        moved = ca.horzsplit(ca.vertcat(before - y[:, :-1], u - v))
        predicted = y[:, 1:] + ca.horzcat(*(a @ z for a, z in zip(slopes, moved, strict=True)))
        steps = list(zip(ca.horzsplit(x), ca.horzsplit(u), strict=True))
        cost = sum(model.costs[k](*step) for k, step in enumerate(steps))
        limits = ca.vertcat(*(model.limits[k](*step) for k, step in enumerate(steps)))
        if slew := controls.slew:
            limits[list(slew.rows)] = slew.symbolic(u)

        change, unknown, known = (
            ca.sumsqr(u - v),
            ca.veccat(point, x),
            ca.veccat(y, v, *slopes, weight),
        )
        nlp = {
            "x": unknown,
            "p": known,
            "f": cost + weight * change,
            "g": ca.veccat(limits, x - predicted),
        }
        self._solver = ca.nlpsol("update", "ipopt", nlp, IPOPT)
        self._terms = ca.Function("terms", [unknown, known], [cost, change])
        free, rows = np.full(x.numel(), np.inf), limits.numel()
        self._bounds = {
            "lbx": np.append(lower, -free),
            "ubx": np.append(upper, free),
            "lbg": np.append(np.full(rows, -np.inf), np.zeros(x.numel())),
            "ubg": np.append(ceiling[:rows], np.zeros(x.numel())),
        }

    @interruptible()
    def __call__(
        self, point: Array, last: Trajectory, weight: float
    ) -> tuple[Array, float, float] | None:
        """The next point, the gain that the model promises, and the squared change of inputs."""
        (slopes,) = self._jacobians(last.states[:-1], last.inputs)
        known = np.concatenate([last.states, last.inputs, slopes.swapaxes(1, 2), weight], axis=None)
        here = np.append(point, last.states[1:])
        found = self._solver(x0=here, p=known, **self._bounds)["x"].full().ravel()
        if not self._solver.stats()["success"]:
            return None
        found = np.clip(found, self._bounds["lbx"], self._bounds["ubx"])
        (cost, _), (promised, change) = self._terms(here, known), self._terms(found, known)
        return found[: point.size], float(cost - promised), float(change)


def _jacobian(move: Any) -> tuple[list[Any], list[Any]]:
    x, u = move.sx_in()
    return [x, u], [ca.jacobian(move(x, u), ca.vertcat(x, u))]
