"""Where to head next: a QCQP on the model of the cost and the bounds on the constraints."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from safectrl._arrays import Array, ratio
from safectrl._methods.base import Task
from safectrl._methods.safe_sqp.curvature import Curvature
from safectrl._methods.safe_sqp.gradients import Gradients
from safectrl._methods.safe_sqp.guard import Guard
from safectrl._subproblem.qcqp import Qcqp, Solution

Solver = Callable[[Qcqp], Solution | None]
import os

E = lambda k, v: float(os.environ.get(k, v))
KEEP_PROVED = E("KP", 3e-3)  # share of each slack that a step leaves
KEEP_GUESSED = E("KG", 0.1)
ROW_MARGIN = E(
    "RM", 1.5
)  # on a constraint's measured curvature, so that a straight walk stays inside
THROTTLED = E("TH", 2.0)  # the proof's curvature over the model's, from which on walking pays
MAX_STRETCH = 1e4  # a walk of about 300 rollouts
NEGLIGIBLE = 0.1  # share of the room that gradient errors may take before they are planned for


@dataclass(frozen=True)
class Plan:
    """A `step` (d,) that should change the cost by `gain`, and leave `keep` (m,) of each slack."""

    step: Array
    multipliers: Array
    keep: Array
    gain: float
    hessian: Array
    reserve: Array  # (m,) the slack that is held back for the probes


class Planner:
    """Plans steps, each starting from the multipliers and the stretch of the one before.

    Where the smoothness constant is far above the real curvature, one proved step is short. The
    plan then uses the constant divided by `stretch`, and the walk gets there in several steps.
    """

    def __init__(self, task: Task, guard: Guard, solve: Solver) -> None:
        self._task, self._guard, self._solve = task, guard, solve
        self.multipliers = np.zeros(task.lipschitz.size)
        self._stretch = 1.0

    def plan(self, at: Gradients, curvature: Curvature) -> Plan | None:
        guard, x = self._guard, at.centre.x
        hessian = curvature.hessian(self.multipliers)
        row_shares = curvature.of_rows(hessian)
        # The rows bring their own curvature, which the Lagrangian's would count again.
        share = float(np.clip(1 - self.multipliers @ row_shares, 0.1, 1))
        slack = -at.centre.constraints - at.error
        span = at.centre.magnitude + np.abs(at.jacobian) @ np.abs(x - self._task.start.x)
        reserve = (
            3 * at.error
            + E("RS", 1) * np.cbrt(at.error**2 * span)
            + 4 * np.abs(at.jacobian) @ at.centre.spacing
        )
        keep = np.maximum(
            slack * (KEEP_GUESSED if guard.guessing else KEEP_PROVED),
            np.minimum(reserve, 4 * slack),
        )
        smoothness = np.zeros(slack.size) if guard.guessing else guard.envelope.smoothness
        qcqp = Qcqp(
            gradient=at.cost - share * np.diag(hessian) * at.steps / 2,  # less the probes' bias
            hessian=share * hessian,
            values=keep - slack,
            jacobian=at.jacobian,
            smoothness=smoothness,
            curvature=ROW_MARGIN * row_shares / share,
            lower=self._task.lower - x,
            upper=self._task.upper - x,
        )
        solution = self._refine(qcqp, at, hessian)
        if solution is None and (keep >= slack).any():  # there is no way back to the reserve
            keep = np.minimum(keep, 0.9 * slack)
            solution = self._refine(replace(qcqp, values=keep - slack), at, hessian)
        if solution is None:
            return None
        self.multipliers = solution.multipliers
        gain = -qcqp.objective(solution.step)
        return Plan(
            solution.step, self.multipliers, np.minimum(keep, slack) * 0.9, gain, hessian, reserve
        )

    def _refine(self, qcqp: Qcqp, at: Gradients, hessian: Array) -> Solution | None:
        """Solve, and again if the step calls for another stretch or has large gradient errors."""
        if self._guard.guessing:
            return self._solve(qcqp)
        bends, solution = qcqp.smoothness, None
        errors = self._guard.envelope.gradient_error
        for _ in range(4):
            found = self._solve(self._stretched(qcqp, bends))
            if found is None or not found.step.any():
                return found or solution
            first, solution, step = solution is None, found, found.step
            doubt = np.where(np.isfinite(errors), errors, 0) @ np.abs(step)
            room = (
                -qcqp.values
                - qcqp.jacobian @ step
                - qcqp.smoothness * (step @ step) / 2 / self._stretch
                + NEGLIGIBLE * (qcqp.values - at.centre.constraints - at.error)
            )
            doubtful = first and bool((doubt > room).any())
            bends = qcqp.smoothness + 2 * doubt / (step @ step)
            throttle = float(
                ratio(found.multipliers @ bends * (step @ step), step @ hessian @ step, 0.0)
            )
            stretch = min(throttle, MAX_STRETCH) if throttle > THROTTLED else 1.0
            settled = 0.5 <= stretch / self._stretch <= 2 and (stretch == 1) == (self._stretch == 1)
            self._stretch = stretch
            if settled and not doubtful:
                break
        return solution

    def _stretched(self, qcqp: Qcqp, bends: Array) -> Qcqp:
        walking = self._stretch > 1
        return replace(qcqp, smoothness=bends / self._stretch, curvature=qcqp.curvature * walking)
