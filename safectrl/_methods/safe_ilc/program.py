"""The task at the parameters that fit best, for IPOPT: Radau collocation of degree 2.

It only suggests a trial. Whatever it misses of the true motion ends up in the margins.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import casadi as ca
import numpy as np
from scipy.sparse.linalg import splu

from safectrl._core.arrays import Array
from safectrl._core.interrupts import interruptible
from safectrl._core.ipopt import STAGED_IPOPT
from safectrl._knowledge import Band
from safectrl._methods.safe_ilc.anchor import Anchor
from safectrl._proofs.data_sheet import SheetCertificate
from safectrl._proofs.enclosure.pieces import Pieces
from safectrl._proofs.enclosure.sketch import Sketch
from safectrl._task.goals import NO_GOALS

NODES = np.array([1 / 3, 1.0])  # as shares of a piece
SLOPES = np.array([[-2.0, 1.5, 0.5], [2.0, -4.5, 2.5]])  # there, from the start and the nodes
NEWTON_STEPS, TOLERANCE = 10, 1e-7
FAINTEST = 1e-11  # of the largest move of a state, for one that the inputs have hardly reached
INSIDE = 1e-5  # of how far a goal's quantity ranges, for IPOPT's tolerance
PRICE = 3e4  # in hundredths of the cost, of missing a goal by as much as its quantity ranges over
IPOPT = STAGED_IPOPT | {
    "ipopt.tol": TOLERANCE,
    "ipopt.acceptable_tol": 1e-5,
    "ipopt.acceptable_iter": 5,
    "ipopt.max_iter": 150,
    "ipopt.mu_strategy": "adaptive",
}


@dataclass(frozen=True)
class Plan:
    """The `point` in the free variables, with its `cost` and its constraints `rows` (m,).

    `prices` (m,) are the constraints' multipliers. `unknowns` serve to start another solve. The
    cost includes a `penalty` on the rows (g,) of the `goals` that miss.
    """

    solved: bool
    point: Array
    cost: float
    rows: Array
    prices: Array
    unknowns: Array
    boldness: float  # of its move from the baseline, as `Anchor` measures it
    goals: Array
    penalty: float = 0.0


class Program:
    """On the mesh of `sketch`, which is the path at the point `near`.

    A goal is a limit that may be missed at a high price.
    """

    @interruptible()
    def __init__(
        self, sheet: SheetCertificate, near: Array, sketch: Sketch, anchor: Anchor | None = None
    ) -> None:
        self._sheet, best, self._near, self._anchor = sheet, sheet.best, near, anchor
        self._motion = motion = sheet.motion(best.regime)
        self._pieces = pieces = Pieces(motion, best, sheet.drive(near), sketch.mesh)
        moves, sizes = np.ptp(sketch.values, axis=(0, 1)), np.abs(sketch.values).max(axis=(0, 1))
        self._scale = np.where(moves > 1e-6 * sizes, moves, np.maximum(sizes, 1.0))
        self._scale = np.maximum(self._scale, FAINTEST * moves.max())
        step, limit, sign, _ = np.reshape(sheet.task.rows, (-1, 4)).T
        self._places = tuple(np.array([sign > 0, step, limit], dtype=np.intp))  # of each constraint
        self._shape = 2, sheet.task.horizon, len(sheet.task.limits)
        self._goals = sheet.problem.goals or NO_GOALS
        aimed = self._goals.rows
        self._goal_places = (aimed.sign > 0).astype(np.intp), aimed.step, aimed.limit
        self._signs, n, steps = sketch.signs, motion.size, len(pieces.firsts)

        point, nodes = ca.MX.sym("point", near.size), ca.MX.sym("z", 2 * n, pieces.count)
        signs, inputs = ca.MX.sym("signs", motion.signs, pieces.count), self._inputs(point)
        slots, scale = self._slots(inputs), ca.diag(ca.DM(self._scale))
        ends = scale @ nodes[n:, :]
        first = motion.start.function(ca.DM(0, 1), ca.DM(0, 1), best.centre)
        before = ca.horzcat(first, ends[:, pieces.lasts.tolist()])
        known = ca.DM(0, 1), best.centre, slots, motion.seen_data(steps).T
        seen, sensors = motion.seen.function.map(steps + 1)(before, *known), len(motion.sheet.plain)
        pushes = inputs + (
            0 if motion.feedback is None else ca.DM(motion.feedback) @ seen[:sensors, :-1]
        )
        after = before[:, :-1] + ca.DM(self._drift(steps).T)
        after = ca.sparsify(ca.DM(motion.shift)) @ after + ca.sparsify(ca.DM(motion.entry)) @ pushes
        origin = np.arange(-1, pieces.count - 1)
        origin[pieces.firsts] = pieces.count + np.arange(steps)
        starts, own = (
            ca.horzcat(ends, after)[:, origin.tolist()],
            slots[:, (pieces.step + 1).tolist()],
        )
        lengths = pieces.length @ np.append(1, best.centre)
        was = anchor.data(pieces, self._times()).T if anchor else ca.DM(0, pieces.count)
        defects, boldness = self._piece(was.shape[0]).map(pieces.count)(
            starts, nodes, signs, own, pieces.data.T, lengths[None], was
        )

        # Each limit is looked at where a piece ends and where a step begins.
        table, limited = motion.terms.quantities.table, motion.limited.function
        places = np.append(np.arange(pieces.count), pieces.firsts)
        known = ca.DM(0, 1), best.centre, own[:, places.tolist()], table[pieces.step[places]].T
        quantities = limited.map(places.size)(ca.horzcat(ends, after), *known)
        self._step, self._limit, looks = self._looks(places)
        cost = ca.sum2(seen[-1, 1:])
        size, values = ca.Function("cost", [point, nodes], [cost, quantities])(
            near, self._guess(sketch)[near.size :].reshape(-1, 2 * n).T
        )
        self._unit = max(abs(float(size)), 1e-12) / 100 if np.isfinite(float(size)) else 1.0
        watched = ca.vec(quantities)[looks.tolist()] if looks.size else ca.MX(0, 1)
        self._soft = np.flatnonzero(np.isin(self._limit, self._goals.rows.limit))
        self._spans = self._goals.spans(values.full())
        self._least = INSIDE * np.minimum(self._spans[self._goals.rows.limit], self._goals.halves)
        self._inside = self._least  # (g,) how far inside each goal plans aim
        self._sized = not self._soft.size
        missed, unit = ca.MX.sym("missed", self._soft.size, 2), ca.MX.sym("unit")
        if self._soft.size:
            watched[self._soft.tolist()] -= self._moved(missed)
        nlp = {"x": ca.veccat(missed, point, nodes), "p": ca.veccat(signs, unit)}
        nlp["f"] = cost / unit + PRICE * ca.sum1(ca.vec(missed))
        rates = slew.symbolic(inputs) if (slew := sheet.controls.slew) else ca.MX(0, 1)
        self._rates = np.zeros(rates.numel())
        nlp["g"] = ca.veccat(watched, ca.sum2(boldness), rates, defects)
        self._solver = ca.nlpsol("plan", "ipopt", nlp, IPOPT)
        self._unknowns = self._guess(sketch)

    def follow(self, point: Array, sketch: Sketch) -> bool:
        """Start the next solve from the path at `point`, with its signs. Are those other ones?"""
        mesh, before = self._pieces.mesh, self._signs
        middles = mesh + np.diff(mesh, append=np.floor(mesh[-1]) + 1) / 2
        self._signs = sketch.signs[np.searchsorted(sketch.mesh, middles, side="right") - 1]
        self._unknowns = np.append(point, self._guess(sketch)[point.size :])
        return not np.array_equal(before, self._signs)

    @interruptible()
    def solve(self, lower: Array, upper: Array, margins: Array, reach: float = np.inf) -> Plan:
        """The cheapest point within the bounds that keeps `margins` (m,) from each limit, and
        whose `boldness` is at most `reach`."""
        count, bounds, goals = (
            self._unknowns.size - lower.size,
            self._sheet.bounds,
            self._goals.rows,
        )
        ends = np.multiply.outer([-np.inf, np.inf], np.ones(self._shape[1:]))
        ends[self._places] = bounds + np.where(self._places[0], -margins, margins)
        ends[self._goal_places] = goals.bound - goals.sign * self._inside
        low, high = ends[:, self._step, self._limit]
        if not (low < high).all():
            return replace(self.at(self._unknowns[: lower.size]), solved=False)
        free, none = np.full(count, np.inf), np.zeros(2 * self._soft.size)
        solve = partial(
            self._solver,
            x0=np.append(none, self._unknowns),
            lbx=np.hstack([none, lower, -free]),
            ubx=np.hstack([none + np.inf, upper, free]),
            lbg=np.hstack([low, -np.inf, self._rates - np.inf, np.zeros(count)]),
            ubg=np.hstack([high, reach**2, self._rates, np.zeros(count)]),
        )
        if not self._sized:  # the cost near a start that misses the goals may be next to nothing
            found, self._sized = solve(p=np.append(self._signs, np.inf))["x"].full().ravel(), True
            found[: none.size] = 0
            size = self._solver.get_function("nlp_f")(found, np.append(self._signs, 100))
            self._unit = float(np.fmax(self._unit, abs(float(size))))
        answer = solve(p=np.append(self._signs, self._unit))
        unknowns, values, prices = (answer[name].full().ravel() for name in ("x", "g", "lam_g"))
        solved, (missed, unknowns) = (
            self._solver.stats()["success"],
            np.split(unknowns, [none.size]),
        )
        values[self._soft] += self._moved(missed.reshape(2, -1).T)
        plan = self._plan(
            solved, unknowns, float(answer["f"]) - PRICE * missed.sum(), values, prices
        )
        return self.penalised(plan, plan.goals + self._inside)

    def penalised(self, plan: Plan, goals: Array) -> Plan:
        """With the penalty on these values (g,) of the goals' rows, in place of its own."""
        missed = np.nan_to_num(goals / self._spans[self._goals.rows.limit], nan=1, posinf=1)
        penalty = float(self._unit * PRICE * np.maximum(missed - TOLERANCE, 0).sum())
        return replace(plan, cost=plan.cost - plan.penalty + penalty, penalty=penalty)

    def heed(self, plan: Plan, band: Band) -> Plan:
        """Aim as far inside the goals as the plan's `band` shows to be needed, if they have the
        room. Returns the plan with the penalty that it then has."""
        worst, halves = self._goals.values(band.low, band.high), self._goals.halves
        needed = np.where(np.isfinite(worst - plan.goals), worst - plan.goals, self._inside).clip(0)
        heeded = self.penalised(plan, plan.goals + np.minimum(needed, 0.9 * halves))
        wanted = 1.1 * needed + self._least
        if heeded.penalty > plan.penalty and self._inside is not self._least:  # as for a limit
            passed = np.nan_to_num(worst, posinf=0).clip(0)
            wanted = np.maximum(wanted, self._inside) + self.around(passed, self._goal_places)
        self._inside = np.minimum(wanted, 0.99 * halves)
        return heeded

    @interruptible()
    def at(self, point: Array) -> Plan:
        """The plan that is this `point`, by Newton's method from where a solve would start."""
        count, none = self._unknowns.size - point.size, np.zeros(2 * self._soft.size)
        unknowns = np.hstack([none, point, self._unknowns[point.size :]])
        signs, slopes = np.append(self._signs, self._unit), self._solver.get_function("nlp_jac_g")
        for _ in range(NEWTON_STEPS):
            values, jacobian = slopes(unknowns, signs)
            if not np.abs(residuals := values.full()[-count:, 0]).max() > TOLERANCE / 100:
                break
            with suppress(RuntimeError):  # which SciPy raises if the equations are singular
                unknowns[-count:] -= splu(jacobian.sparse()[-count:, -count:]).solve(residuals)
        cost, values = (
            self._solver.get_function(name)(unknowns, signs).full().ravel()
            for name in ("nlp_f", "nlp_g")
        )
        return self._plan(True, unknowns[none.size :], float(cost[0]), values, 0 * values)

    def around(self, excess: Array, places: Any = None) -> Array:
        """Each constraint's `excess` (m,), or the next step's if that is more. A peak just after
        a sample is held down by the step before it, where its own looks come too late."""
        table, places = np.zeros(self._shape), places or self._places
        table[places] = excess
        table[:, :-1] = np.maximum(table[:, :-1], table[:, 1:])
        return np.asarray(table[places])

    def start_from(self, plan: Plan) -> None:
        self._unknowns = plan.unknowns

    def _plan(
        self, solved: bool, unknowns: Array, cost: float, values: Array, prices: Array
    ) -> Plan:
        ends, paid, looks = np.full(self._shape, -np.inf), np.zeros(self._shape), self._step.size
        for side, sign in enumerate((-1, 1)):
            np.maximum.at(ends[side], (self._step, self._limit), sign * values[:looks])
            np.add.at(paid[side], (self._step, self._limit), np.maximum(sign * prices[:looks], 0))
        rows, point = self._sheet.rows(-ends[0], ends[1]), unknowns[: self._near.size]
        return Plan(
            solved,
            point,
            self._unit * cost,
            rows,
            self._unit * paid[self._places],
            unknowns,
            float(np.sqrt(values[looks])),
            self._goals.values(-ends[0], ends[1]),
        )

    def _moved(self, missed: Any) -> Any:
        """How far each look lies beyond its goal, from the shares (looks, 2) above and below."""
        return (missed[:, 0] - missed[:, 1]) * self._spans[self._limit[self._soft]]

    def _guess(self, sketch: Sketch) -> Array:
        return np.append(self._near, sketch.at(self._times()) / self._scale)

    def _times(self) -> Array:
        """Of the nodes (N, nodes), counted as the mesh is."""
        mesh = self._pieces.mesh
        lengths = np.diff(mesh, append=np.floor(mesh[-1]) + 1)
        return np.asarray(mesh[:, None] + np.outer(lengths, NODES - 1e-6))

    def _inputs(self, point: Any) -> Any:
        """(inputs, steps), but for any feedback."""
        problem, controls = self._sheet.problem, self._sheet.controls
        whole = ca.MX(ca.DM(problem.x0))
        whole[np.flatnonzero(problem.free).tolist()] = point * problem.units
        table = ca.reshape(whole, controls.offset.shape[1], -1)
        if controls.weights is not None:
            table = table @ ca.sparsify(ca.DM(controls.weights.T))
        return table + controls.offset.T

    def _slots(self, inputs: Any) -> Any:
        """As `Motion.slots` gives them, transposed."""
        motion, steps = self._motion, np.arange(-1, inputs.shape[1])
        earlier = ca.horzcat(ca.DM(motion.sheet.initial_input), inputs)
        places = [(i, age) for i in range(inputs.shape[0]) for age in motion.ages(i)]
        return ca.vcat([earlier[i, np.maximum(steps - age + 1, 0).tolist()] for i, age in places])

    def _drift(self, steps: int) -> Array:
        """What the last log added to z before each step, that the best fit does not explain."""
        if self._anchor:
            return self._anchor.drift(self._motion)
        drift, known = np.zeros((steps, self._motion.size)), self._sheet.learnt.drift
        if known is not None:
            drift[:, : known.shape[1]] = known
        return drift

    def _piece(self, columns: int) -> Any:
        """The scaled residuals of one piece, and its boldness. The anchor's data has `columns`."""
        rate, n = self._motion.rate.function, self._motion.size
        start, nodes, length = ca.SX.sym("start", n), ca.SX.sym("z", 2 * n), ca.SX.sym("length")
        signs, slots, data = (ca.SX.sym("a", rate.numel_in(i)) for i in (1, 3, 4))
        z = ca.horzcat(start, ca.diag(ca.DM(self._scale)) @ ca.reshape(nodes, n, 2))
        rates = [rate(z[:, i], signs, self._sheet.best.centre, slots, data)[:n] for i in (1, 2)]
        was, added, boldness = ca.SX.sym("was", columns), 0, ca.SX(0)
        if anchor := self._anchor:
            added, boldness = anchor.terms(self._motion.acts(z[:, 1:], slots, data), was, n)
        residuals = z @ SLOPES.T - length * (ca.horzcat(*rates) + added)
        outputs = [ca.vec(residuals / np.tile(self._scale, (2, 1)).T), length * boldness]
        return ca.Function("piece", [start, nodes, signs, slots, data, length, was], outputs)

    def _looks(self, places: Any) -> tuple[Any, Any, Any]:
        """The step, the limit and the index of each value that has a limit to keep."""
        pieces, motion, task = self._pieces, self._motion, self._sheet.task
        limited = np.zeros((task.horizon, len(task.limits)), dtype=bool)
        limited[tuple(np.reshape([row[:2] for row in task.rows], (-1, 2)).T)] = True
        limited[self._goals.rows.step, self._goals.rows.limit] = True
        function, rows = motion.limited.function, np.arange(len(task.limits))
        moves = np.isin(rows, function.jac_sparsity(0, 0).get_triplet()[0])
        jumps = np.isin(rows, function.jac_sparsity(0, 3).get_triplet()[0])
        throughout = motion.terms.throughout & motion.sheet.continuous & moves
        opens = np.arange(places.size) >= pieces.count
        closes = np.isin(np.arange(places.size), pieces.lasts)
        jumps |= motion.feedback is not None
        looked = closes[:, None] | throughout & (~opens[:, None] | jumps)
        place, limit = np.nonzero(looked & limited[pieces.step[places]])
        return pieces.step[places[place]], limit, place * len(task.limits) + limit
