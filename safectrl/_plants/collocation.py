"""Optimal control on a known differential equation, by Radau collocation and IPOPT.

Limits are imposed at the collocation points, and np.sign is smoothed. The simulator then replays
the inputs, and each limit is drawn in by as much as the replay passed it.
"""

from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from safectrl._core.arrays import Array
from safectrl._core.interrupts import interruptible
from safectrl._core.ipopt import STAGED_IPOPT
from safectrl._plants.declaration import Plant, rollout_of, task_of
from safectrl._plants.friction import without_signs
from safectrl._plants.parametric import Instance
from safectrl._plants.rollout import ContinuousRollout
from safectrl._plants.shooting import Solved, mid_range
from safectrl._system.model import MAX_STEPS
from safectrl._task.task import Task

NODES = ca.collocation_points(3, "radau")  # within each element; the last is its end
SPAN = 0.5  # of an element, in time constants of the fastest mode that is still alive
MAX_ELEMENTS = 16  # of equal length, in each piece of a step
SMOOTHING = (2e-2, 2e-3)  # tanh(g / width) stands for sign(g); as shares of the largest g
REPLAYS = 6
# A limit is drawn in further than it was passed: by a share of that, and a share of its size.
OVERDRAWN, LEAST = 0.5, 1e-8
IPOPT = STAGED_IPOPT | {"ipopt.tol": 1e-9, "ipopt.max_iter": 500, "ipopt.mu_strategy": "adaptive"}
WARM = {
    "ipopt.warm_start_init_point": "yes",
    "ipopt.mu_strategy": "monotone",
    "ipopt.mu_init": 1e-8,
}
WARM |= {f"ipopt.warm_start_{what}_push": 1e-9 for what in ("bound", "slack_bound", "mult_bound")}


@interruptible()
def collocate(plant: Plant, true: bool) -> Solved:
    """The cheapest inputs for a continuous plant: the `true` one, or else the nominal."""
    if plant.horizon > MAX_STEPS:
        raise ValueError(
            f"a horizon of {plant.horizon:,} is too large for IPOPT, which is given {MAX_STEPS:,} "
            "steps at most; take fewer steps"
        )
    rollout, task = rollout_of(plant, true), task_of(plant)
    assert isinstance(rollout, ContinuousRollout)
    inputs = task.safe_start
    if inputs is None:
        inputs = mid_range(plant, np.tile(rollout.instance.rest, (plant.horizon, 1)))
        paths = [(np.zeros(1), rollout.instance.initial_state[None])] * plant.horizon
    else:
        paths = rollout.path(inputs)
    program = _Program(rollout.instance, task, inputs, paths)
    drawn_in, sizes = np.zeros(len(task.rows)), np.abs([row.bound for row in task.rows])
    for share in SMOOTHING if program.has_signs else SMOOTHING[-1:]:
        solved = program.solve(share, drawn_in)
    limit_of = np.array([row.limit for row in task.rows], dtype=np.intp)
    for replay in range(REPLAYS):
        if not solved.success:
            break
        rollout.restart()
        passed = np.concatenate([rollout.step(u)[1] for u in solved.inputs])
        if not (broken := passed > 0).any():
            break
        further = (1 + OVERDRAWN) * passed + LEAST * np.maximum(sizes, program.reach)
        if replay == 0:
            drawn_in = np.where(broken, program.slack + further, 0)
        else:  # what is left is small, and would only move to the neighbouring steps
            whole = np.zeros(len(task.limits))
            np.maximum.at(whole, limit_of[broken], further[broken])
            drawn_in = np.where(broken, program.slack, drawn_in) + replay * whole[limit_of]
        if not (again := program.solve(SMOOTHING[-1], drawn_in)).success:
            break
        solved = again
    return solved


class _Program:
    """Its variables are a column for each step: the inputs, those after their lags at its end, and
    the states at its nodes. Each solve begins where the last one ended."""

    def __init__(
        self, instance: Instance, task: Task, inputs: Array, paths: list[tuple[Array, Array]]
    ) -> None:
        self._instance, self._shape, self._slew = instance, inputs.shape, task.slew
        (horizon, m), n = inputs.shape, instance.initial_state.size
        x, u, c = (ca.SX.sym("z", size) for size in (n, m, instance.table.shape[1]))
        exact = instance.rate(x, u, c)
        rate, signs, switches = without_signs(exact, [x, u, c])
        widths = ca.SX.sym("width", signs.numel())
        for _ in range(signs.numel()):  # one sign's argument may hold another
            rate = ca.substitute(rate, signs, ca.tanh(switches / widths))
        self._rate, self.has_signs = (
            ca.Function("rate", [x, u, c, widths], [rate]),
            signs.numel() > 0,
        )
        quantities = instance.quantities(x, u, c)
        survey = ca.Function("f", [x, u, c, signs], [ca.jacobian(exact, x), switches, quantities])
        ends = np.array([states[-1] for _, states in paths])
        slopes, seen, values = (
            np.nan_to_num(part.full(), posinf=0, neginf=0)
            for part in survey.map(horizon)(ends.T, inputs.T, instance.table.T, 0)
        )
        largest = np.abs(seen).max(axis=1)
        self._largest = np.where(largest > 0, largest, 1)
        modes = np.linalg.eigvals(slopes.reshape(n, horizon, n).transpose(1, 0, 2))
        step, times = self._step(np.append(modes, -1 / instance.lags[instance.lags > 0]))
        self._limits = _Limits(task, quantities, x, u, len(times) + 1)
        self.reach = np.abs(values).max(axis=1)[[row.limit for row in task.rows]]
        self.slack = np.zeros(len(task.rows))

        z, width = ca.MX.sym("z", 2 * m + n * len(times), horizon), ca.MX.sym("w", widths.numel())
        first = np.concatenate([instance.rest, instance.initial_state])
        before = ca.horzcat(first, ca.vertcat(z[m : 2 * m, :], z[-n:, :]))[:, :horizon]
        arrived = [
            ca.horzcat(ca.repmat(instance.rest[j], 1, b), z[j, :])[:, :horizon]
            for _, _, back in instance.pieces
            for j, b in enumerate(back)
        ]
        gaps, costs, reached = step.map(horizon)(
            z, before, ca.vcat(arrived), instance.table.T, width
        )
        rates = task.slew.symbolic(z[:m, :]) if task.slew else ca.MX(0, 1)
        constraints = ca.veccat(gaps, rates, ca.vec(reached)[self._limits.imposed.tolist(), 0])
        self._nlp = {"x": ca.vec(z), "p": width, "f": ca.sum2(costs), "g": constraints}
        self._floor = np.repeat([0, -np.inf], [gaps.numel(), rates.numel()])
        self._solvers = dict[bool, Any]()
        nodes = [np.array([np.interp(times, t, each) for each in path.T]).T for t, path in paths]
        guess = np.hstack([inputs, inputs, np.reshape(nodes, (horizon, -1))])
        self._from: dict[str, Any] = {"x0": np.nan_to_num(guess).ravel()}

    def solve(self, smoothing: float, drawn_in: Array) -> Solved:
        """With each constraint `drawn_in` (rows,) by so much. It sets their `slack`."""
        if (warm := "lam_g0" in self._from) not in self._solvers:
            self._solvers[warm] = ca.nlpsol(
                "plan", "ipopt", self._nlp, IPOPT | (WARM if warm else {})
            )
        solver, (low, high) = self._solvers[warm], self._limits.bounds(drawn_in)
        bounds = {"lbg": np.append(self._floor, low), "ubg": np.pad(high, (self._floor.size, 0))}
        answer, stats = solver(p=smoothing * self._largest, **bounds, **self._from), solver.stats()
        self._from = {"x0": answer["x"], "lam_g0": answer["lam_g"]}
        self.slack = self._limits.slack(answer["g"].full().ravel()[self._floor.size :])
        inputs = answer["x"].full().reshape(self._shape[0], -1)[:, : self._shape[1]]
        return Solved(
            success=bool(stats["success"]),
            status=stats["return_status"],
            inputs=self._slew.limited(inputs) if self._slew else inputs,
            cost=float(answer["f"]),
        )

    def _step(self, modes: Any) -> tuple[Any, list[float]]:
        """One step's gaps in the equations, cost, and quantities at its start and at each node; and
        the nodes' times. Each piece is cut into elements short enough for the `modes`."""
        own, (m, n) = self._instance, (self._shape[1], self._instance.initial_state.size)
        u, after, before = ca.SX.sym("u", m), ca.SX.sym("v", m), ca.SX.sym("before", m + n)
        arrived, c = ca.SX.sym("arrived", m, len(own.pieces)), ca.SX.sym("c", own.table.shape[1])
        widths, slopes = ca.SX.sym("width", self._largest.size), ca.collocation_coeff(NODES)[0]
        lagged, states, gaps, times = before[:m], [before[m:]], [], []
        for piece, (begin, length, _) in enumerate(own.pieces):
            target = arrived[:, piece]
            for a, b in pairwise(_edges(length, modes)):
                nodes = [ca.SX.sym("x", n) for _ in NODES]
                changes = ca.horzcat(states[-1], *nodes) @ slopes
                for j, t in enumerate(a + (b - a) * node for node in NODES):
                    seen = target + (lagged - target) * own.decay(t)
                    gaps.append(changes[:, j] - (b - a) * self._rate(nodes[j], seen, c, widths))
                    times.append(begin + t)
                states += nodes
            lagged = target + (lagged - target) * own.decay(length)
        arguments = [ca.vertcat(u, after, *states[1:]), before, ca.vec(arrived), c, widths]
        reached = ca.vcat([own.quantities(state, u, c) for state in states])
        outputs = [ca.vertcat(after - lagged, *gaps), own.cost(states[-1], u, c), reached]
        return ca.Function("step", arguments, outputs), times


def _edges(length: float, modes: Any) -> list[float]:
    """Of the elements of a piece. A mode that dies fast needs short ones only at the beginning."""
    edges = [0.0]
    while edges[-1] < length:
        alive = np.abs(modes) * np.exp(np.minimum(modes.real, 0) * edges[-1] / (2 * len(NODES)))
        span = SPAN / max(alive.max(), SPAN / length)
        edges.append(edges[-1] + max(span, min(edges[-1], length / MAX_ELEMENTS)))
    return [edge * length / edges[-1] for edge in edges]


class _Limits:
    """The task's constraints at the `points` of each step: its start, and then its nodes.

    `imposed` picks from all quantities (horizon, points, limits), flat, those that have a bound.
    """

    def __init__(self, task: Task, quantities: Any, x: Any, u: Any, points: int) -> None:
        assert task.terms is not None
        step, limit, sign = np.reshape(task.rows, (-1, 4)).T[:3].astype(int)
        of_x, of_u = (np.array(ca.which_depends(quantities, z, 1, True), bool) for z in (x, u))
        moves = (task.terms.throughout & of_x)[limit]
        within = np.where(moves, sign * [task.bound_within(row) for row in task.rows], np.inf)
        # Each row's bound on sign * quantity, at each point. Only an input makes one jump.
        self._most = np.tile(within[:, None], points)
        self._most[~of_u[limit], 0] = np.inf
        self._most[:, -1] = sign * [row.bound for row in task.rows]
        places = (step[:, None] * points + np.arange(points)) * len(task.limits) + limit[:, None]
        self._bounded, self._sign = np.isfinite(self._most), sign
        self.imposed, self._at = np.unique(places[self._bounded], return_inverse=True)
        self._row = np.nonzero(self._bounded)[0]

    def bounds(self, drawn_in: Array) -> tuple[Array, Array]:
        most = np.full((2, self.imposed.size), np.inf)
        side = (self._sign[self._row] > 0).astype(int)
        most[side, self._at] = self._most[self._bounded] - drawn_in[self._row]
        return -most[0], most[1]

    def slack(self, values: Array) -> Array:
        """How far (rows,) the imposed quantities stay within each of the task's own bounds."""
        slack = self._most.copy()
        slack[self._bounded] -= self._sign[self._row] * values[self._at]
        return np.asarray(slack.min(axis=1))
