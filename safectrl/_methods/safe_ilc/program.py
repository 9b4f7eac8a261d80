"""The task at the parameters that fit best, for IPOPT.

It only suggests a trial. Whatever it misses of the true motion ends up in the margins.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import casadi as ca
import numpy as np
from scipy.sparse.linalg import splu

from safectrl._core.arrays import Array, Mask
from safectrl._core.interrupts import interruptible
from safectrl._core.ipopt import STAGED_IPOPT
from safectrl._knowledge import Band
from safectrl._knowledge.cells import Cell
from safectrl._methods.safe_ilc.anchor import Anchor
from safectrl._methods.safe_ilc.condensed import Answer, Condensed
from safectrl._methods.safe_ilc.course import Course
from safectrl._proofs.data_sheet import SheetCertificate
from safectrl._proofs.enclosure.sets import MOST_FOR_GENERATORS
from safectrl._proofs.enclosure.sketch import Sketch
from safectrl._task.goals import NO_GOALS

NEWTON_STEPS, TOLERANCE = 10, 1e-7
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

    A goal is a limit that may be missed at a high price. The plants at the centres of any `others`
    must keep the limits too.
    """

    @interruptible()
    def __init__(
        self,
        sheet: SheetCertificate,
        near: Array,
        sketch: Sketch,
        anchor: Anchor | None = None,
        others: Sequence[Cell] = (),
    ) -> None:
        self._sheet, self._near, self._others = sheet, near, others
        step, limit, sign, _ = np.reshape(sheet.task.rows, (-1, 4)).T
        self._places = tuple(np.array([sign > 0, step, limit], dtype=np.intp))  # of each constraint
        self._shape = 2, sheet.task.horizon, len(sheet.task.limits)
        self._goals = sheet.problem.goals or NO_GOALS
        aimed = self._goals.rows
        self._goal_places = (aimed.sign > 0).astype(np.intp), aimed.step, aimed.limit

        inputs = self._inputs(point := ca.MX.sym("point", near.size))
        own = Course(sheet, sheet.best, inputs, near, sketch, anchor)
        sketches = [sketch, *(sheet.sketch(near, cell) for cell in others)]
        self._courses = courses = [own] + [
            Course(sheet, cell, inputs, near, its, None)
            for cell, its in zip(others, sketches[1:], strict=True)
        ]
        self._step, self._limit = np.hstack([[one.step, one.limit] for one in courses])
        nodes, signs, defects, watched = (
            ca.veccat(*(getattr(one, name) for one in courses))
            for name in ("nodes", "signs", "defects", "watched")
        )
        self._begin_along(near, sketches)
        size, values = ca.Function("cost", [ca.veccat(point, nodes)], [own.cost, own.quantities])(
            self._unknowns
        )
        self._unit = max(abs(float(size)), 1e-12) / 100 if np.isfinite(float(size)) else 1.0
        self._soft = np.flatnonzero(np.isin(self._limit, self._goals.rows.limit))
        self._spans = self._goals.spans(values.full())
        self._least = INSIDE * np.minimum(self._spans[self._goals.rows.limit], self._goals.halves)
        self._inside = self._least  # (g,) how far inside each goal plans aim
        self._sized, self._opening = not self._soft.size, self._openings(own.carried)
        missed, unit = ca.MX.sym("missed", self._soft.size, 2), ca.MX.sym("unit")
        if self._soft.size:
            watched[self._soft.tolist()] -= self._moved(missed)
        nlp = {"x": ca.veccat(missed, point, nodes), "p": ca.veccat(signs, unit)}
        nlp["f"] = own.cost / unit + PRICE * ca.sum1(ca.vec(missed))
        rates = slew.symbolic(inputs) if (slew := sheet.controls.slew) else ca.MX(0, 1)
        self._rates = np.zeros(rates.numel())
        nlp["g"] = ca.veccat(watched, ca.sum2(own.boldness), rates, defects)
        self._solver = ca.nlpsol("plan", "ipopt", nlp, IPOPT)
        widths = [one.nodes.shape[0] for one in courses for _ in range(one.nodes.shape[1])]
        many = widths[0] > 2 * MOST_FOR_GENERATORS and not anchor
        self._condensed = Condensed(self._solver, widths) if many else None

    def follow(self, point: Array, sketch: Sketch) -> bool:
        """Start the next solve from the path at `point`, with its signs. Are those other ones?"""
        before, others = self._signs, (self._sheet.sketch(point, cell) for cell in self._others)
        self._begin_along(point, [sketch, *others])
        return not np.array_equal(before, self._signs)

    @interruptible()
    def solve(self, lower: Array, upper: Array, margins: Array, reach: float = np.inf) -> Plan:
        """The cheapest point within the bounds that keeps `margins` (m,) from each limit, and
        whose `boldness` is at most `reach`."""
        count, bounds = self._unknowns.size - lower.size, self._sheet.bounds
        ends = np.multiply.outer([-np.inf, np.inf], np.ones(self._shape[1:]))
        ends[self._places] = bounds + np.where(self._places[0], -margins, margins)
        ends[self._goal_places] = self._goals.rows.bound - self._goals.rows.sign * self._inside
        low, high = ends[:, self._step, self._limit]
        look, *place = self._opening
        low[look] = np.maximum(low[look], ends[0, *place])
        high[look] = np.minimum(high[look], ends[1, *place])
        if not (low < high).all():
            return replace(self.at(self._unknowns[: lower.size]), solved=False)
        free, none = np.full(count, np.inf), np.zeros(2 * self._soft.size)
        solve = partial(
            self._answer,
            x0=np.append(none, self._unknowns),
            lbx=np.hstack([none, lower, -free]),
            ubx=np.hstack([none + np.inf, upper, free]),
            lbg=np.hstack([low, -np.inf, self._rates - np.inf, np.zeros(count)]),
            ubg=np.hstack([high, reach**2, self._rates, np.zeros(count)]),
        )
        if not self._sized:  # the cost near a start that misses the goals may be next to nothing
            found, self._sized = solve(p=np.append(self._signs, np.inf)).unknowns, True
            found[: none.size] = 0
            size = self._solver.get_function("nlp_f")(found, np.append(self._signs, 100))
            self._unit = float(np.fmax(self._unit, abs(float(size))))
        solved, unknowns, cost, values, prices = solve(p=np.append(self._signs, self._unit))
        missed, unknowns = np.split(unknowns, [none.size])
        values[self._soft] += self._moved(missed.reshape(2, -1).T)
        plan = self._plan(solved, unknowns, cost - PRICE * missed.sum(), values, prices)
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

    def _begin_along(self, point: Array, sketches: list[Sketch]) -> None:
        each = [*zip(self._courses, sketches, strict=True)]
        self._signs = np.hstack([course.signs_along(its) for course, its in each])
        self._unknowns = np.hstack([point, *(course.nodes_along(its) for course, its in each)])

    def _answer(self, **given: Array) -> Answer:
        if self._condensed and self._condensed.fits and (found := self._condensed.solve(**given)):
            return found
        answer = self._solver(**given)
        unknowns, values, prices = (answer[name].full().ravel() for name in ("x", "g", "lam_g"))
        return Answer(self._solver.stats()["success"], unknowns, float(answer["f"]), values, prices)

    def _plan(
        self, solved: bool, unknowns: Array, cost: float, values: Array, prices: Array
    ) -> Plan:
        ends, paid, looks = np.full(self._shape, -np.inf), np.zeros(self._shape), self._step.size
        for side, sign in enumerate((-1, 1)):
            np.maximum.at(ends[side], self._opening[1:], sign * values[self._opening[0]])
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

    def _openings(self, carried: Mask) -> tuple[Any, Any, Any]:
        """The looks that end a step and so begin the next, with that step and their limit."""
        order = np.argsort(self._limit, kind="stable")
        step, limit = self._step[order], self._limit[order]
        last = (np.diff(step, append=-1) != 0) | (np.diff(limit, append=-1) != 0)
        last &= carried[limit] & (step < self._shape[1] - 1)
        return order[last], step[last] + 1, limit[last]

    def _moved(self, missed: Any) -> Any:
        """How far each look lies beyond its goal, from the shares (looks, 2) above and below."""
        return (missed[:, 0] - missed[:, 1]) * self._spans[self._limit[self._soft]]

    def _inputs(self, point: Any) -> Any:
        """(inputs, steps), but for any feedback."""
        problem, controls = self._sheet.problem, self._sheet.controls
        whole = ca.MX(ca.DM(problem.x0))
        whole[np.flatnonzero(problem.free).tolist()] = point * problem.units
        table = ca.reshape(whole, controls.offset.shape[1], -1)
        if controls.weights is not None:
            table = table @ ca.sparsify(ca.DM(controls.weights.T))
        return table + controls.offset.T
