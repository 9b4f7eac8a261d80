"""safe-sqp: probe, plan a step by a QCQP, walk along it, and repeat."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from safectrl._arrays import Array, as_array, norm, ratio
from safectrl._methods.base import NO_ROOM, Method, Steps, Task
from safectrl._methods.probing import kkt_residual
from safectrl._methods.safe_sqp.curvature import Curvature, Prior
from safectrl._methods.safe_sqp.gradients import Gradients
from safectrl._methods.safe_sqp.guard import Guard
from safectrl._methods.safe_sqp.plan import Plan, Planner
from safectrl._methods.safe_sqp.walk import Line, walk
from safectrl._result import Ending, Status
from safectrl._subproblem.dual import solve_dual
import os

DEBUG = os.environ.get("DEBUG")
PATIENCE = 3


@dataclass(frozen=True)
class SafeSqp(Method):
    name = "safe-sqp"
    summary = "the default; few rollouts, certified if both constants are stated"
    handles_noise = True

    tolerance: float = 1e-4
    hessian: Any = None
    solver: str = "dual"

    def search(self, task: Task) -> Steps[Ending]:
        guard = Guard(task)
        planner = Planner(task, guard, solve_dual)
        at = yield from first_gradients(task, guard)
        if at is None:
            return NO_ROOM
        prior = None
        if self.hessian is not None:
            prior = lambda x, lam: np.asarray(self.hessian(task.embed(x), lam))[
                np.ix_(task.free, task.free)
            ]
        curvature = Curvature(at, prior)
        if not curvature.informed:
            yield from scout(task, guard, at, curvature)
        largest = np.zeros(at.cost.size)
        lowest, idle = at.centre.cost, 0
        while True:
            plan = planner.plan(at, curvature)
            if plan is None:
                return Ending(Status.METHOD_ERROR, "No solver could solve the subproblem.")
            lam = plan.multipliers
            x = at.centre.x
            bias = np.diag(plan.hessian) * at.steps / 2
            r = at.lagrangian(lam) - bias
            terms = np.abs(at.cost) + lam @ np.abs(at.jacobian)
            largest = np.maximum(largest, terms)
            err = 2 * at.lagrangian_error(lam) / np.abs(at.steps)
            gap = task.start.cost - at.centre.cost
            room = np.where(r > 0, x - task.lower, task.upper - x)
            small = self.tolerance**2 * 10 * min(
                gap, max(1, abs(at.centre.cost))
            ) + 10 * at.lagrangian_error(lam)
            stationary = (
                np.abs(r)
                <= self.tolerance * np.minimum(largest, np.maximum(1, terms)) + err + np.abs(bias)
            ) | (np.abs(r) * np.minimum(room, 1e300) <= small)
            complementary = lam @ (-at.centre.constraints - 2 * plan.reserve) <= small
            resolved = norm((err + np.abs(bias)) * curvature.scale) <= 10 * self.tolerance * norm(
                largest * curvature.scale
            ) or (err.max() <= 1e-6 and gap <= small)
            residual = kkt_residual(task, at.centre, at.cost - bias, at.jacobian, lam)
            if DEBUG:
                print(
                    f"it {task.progress.nit} f {at.centre.cost:.9g} gain {plan.gain:.2e} |s| {norm(plan.step):.2e} kkt {residual:.1e} stretch {planner._stretch:.1f} level {curvature.level:.2g} v {np.abs(at.steps).min():.1e} {np.abs(at.steps).max():.1e} slack {-at.centre.constraints.max():.1e} act {(lam > 0).sum()} lam {lam.sum():.2g}",
                    stationary.all(),
                    complementary,
                    resolved,
                )
            if (
                stationary.all()
                and complementary
                and resolved
                and plan.gain <= small + lam @ plan.reserve
            ):
                task.progress.iterated(lam, residual)
                return Ending(Status.CONVERGED, "Converged to an approximate KKT point.")
            if plan.step.any():
                yield from walk(task, guard, at, plan.step, plan.keep, plan.hessian)
            if DEBUG:
                print(
                    "    walked",
                    len(guard._guess._line),
                    (guard.here.x - x) @ plan.step / (plan.step @ plan.step),
                )
            task.progress.iterated(lam, residual)
            idle += 1
            if guard.here.cost < lowest - at.cost_error:
                lowest, idle = guard.here.cost, 0
            noisy = at.centre.cost_noise > 0
            if idle > PATIENCE:
                return Ending(Status.NOISE_FLOOR, "noise") if noisy else NO_ROOM
            if idle == PATIENCE - 1 and not noisy:
                curvature.forget()
            diagonal = np.diag(plan.hessian) + (0 if guard.guessing else lam @ task.smoothness)
            wanted = np.minimum(
                2 * np.sqrt(at.lagrangian_error(lam) / diagonal), 30 * first_lengths(guard.here)
            )
            wanted = np.maximum(wanted, 100 * guard.here.precision * (np.abs(guard.here.x) + 1))
            points = guard.probe_points(wanted)
            if points is None:
                return Ending(Status.NOISE_FLOOR, "noise") if noisy else NO_ROOM
            at = yield from guard.probe(points)
            curvature.update(at, lam)


def first_lengths(at):
    error = at.cost_noise + at.precision * abs(at.cost)
    size = max(abs(at.cost), np.abs(at.constraints).max(initial=0))
    return np.clip(2 * np.sqrt(ratio(error, size, 0.0)), 1e-5, 0.05) * np.maximum(
        np.abs(at.x), 0.1 if not at.cost_noise else 1
    )


def first_gradients(task, guard):
    at, wanted = None, first_lengths(guard.here)
    for _ in range(12):
        points = guard.probe_points(wanted)
        if points is None:
            return at
        if (
            at is not None
            and np.median(np.abs(np.diag(points) - at.centre.x) / np.abs(at.steps)) < 2
        ):
            return at
        at = yield from guard.probe(points)
        changes = np.abs(at.cost * at.steps)
        if norm(changes) > 10 * np.sqrt(changes.size) * at.cost_error:
            return at
        wanted = np.minimum(
            np.maximum(wanted, 10 * np.abs(at.steps)), 0.05 * np.maximum(np.abs(at.centre.x), 1)
        )
    return at


def scout(task, guard, at, curvature):
    x, scale = at.centre.x, curvature.scale
    down = -at.cost * scale**2
    down = np.where(
        np.abs(np.where(down > 0, task.upper - x, x - task.lower)) > 100 * np.abs(at.steps), down, 0
    )
    size = max(norm(np.maximum(np.abs(x), 1) / scale) / np.sqrt(x.size), 0)
    size = float(np.median(np.maximum(np.abs(x), 1) / scale)) * np.sqrt(x.size)
    curvature.level = norm(at.cost * scale) / size or 1.0
    if not down.any():
        return
    step = down * min(100 / np.abs(down / at.steps).max(), size / norm(down / scale) * 0.3)
    line = Line(at, step, np.zeros((x.size, x.size)))
    point = guard.toward(x + step, guard.envelope.slack / 2)
    if point is None:
        return
    line.add((yield from guard.step_to(point)))
    guard.turn_back()
    if fit := line.parabola():
        curvature.level = max(
            curvature.level / 10,
            abs(fit[2]) / norm(step / scale) ** 2 / float(os.environ.get("SC", 1)),
        )
