"""Along a planned step one rollout at a time, for as long as that beats new gradients."""

from dataclasses import dataclass

import numpy as np

from safectrl._arrays import Array, ratio
from safectrl._methods.base import Steps, Task
from safectrl._methods.safe_sqp.gradients import Gradients
from safectrl._methods.safe_sqp.guard import Guard
from safectrl._sample import Sample
import os

E = lambda k, v: float(os.environ.get(k, v))
EXTENSION = 4.0  # beyond the plan, a walk at most multiplies its length by this
WORTHWHILE = E(
    "WW", 1.0
)  # a rollout must promise this many times the iteration's mean gain per rollout
MAX_RETREATS = 4


class Line:
    """The cost along origin + t step: its slope at 0, and the samples so far."""

    def __init__(self, origin: Gradients, step: Array, hessian: Array) -> None:
        self._origin, self._step = origin, step
        self._slope = float((origin.cost - np.diag(hessian) * origin.steps / 2) @ step)
        self._samples = [(0.0, origin.centre.cost)]

    def position(self, x: Array) -> float:
        return float((x - self._origin.centre.x) @ self._step / (self._step @ self._step))

    def add(self, sample: Sample) -> None:
        self._samples.append((self.position(sample.x), sample.cost))

    def parabola(self) -> tuple[float, float, float] | None:
        """(t, slope, curvature) at the last sample; None while errors hide the curvature."""
        (_, start), (t, cost) = self._samples[0], self._samples[-1]
        residual = cost - start - self._slope * t
        error = (2 + self._origin.doubt(t * self._step) / 4) * self._origin.cost_error
        if t <= 0 or abs(residual) <= error:
            return None
        return t, self._slope + 2 * residual / t, 2 * residual / t**2


def walk(
    task: Task, guard: Guard, origin: Gradients, step: Array, keep: Array, hessian: Array
) -> Steps[None]:
    """Leave the guard at the best point found on the line, or at the origin."""
    x, start = origin.centre.x, origin.centre.cost
    line = Line(origin, step, hessian)
    edge = float(ratio(np.where(step > 0, task.upper - x, x - task.lower), np.abs(step)).min())
    slope0 = line._slope
    tolerated = (
        max(slope0, 0)
        + max(slope0, 0)
        + 2 * origin.cost_error
        + (step @ hessian @ step if slope0 > 0 else 0)
    )
    target, rollouts, retreats, last = 1.0, x.size, 0, 0.0
    while True:
        point = guard.toward(x + target * step, keep)
        if point is None:
            break
        if rollouts > x.size and slope0 < 0:
            t, slope, bend = fit
            h = line.position(point) - t
            promise = -(slope + bend * h / 2) * h
            growing = h > 0.5 * last and t < 0.5 * min(target, 1)
            gained = start - guard.here.cost
            if not growing and promise * rollouts < WORTHWHILE * gained:
                break
        before = line.position(guard.here.x)
        sample = yield from guard.step_to(point)
        line.add(sample)
        rollouts += 1
        t = line.position(sample.x)
        last = t - before
        fit = line.parabola() or (t, slope0, 0.0)
        if slope0 >= 0:
            if t > 0.5 or last < 0.1 * t:
                break
            continue
        _, slope, bend = fit
        best = t - slope / bend if bend > 0 else np.inf
        if line.parabola() is None and origin.centre.cost_noise > 0:
            best = 1.0
        target = min(best, edge, max(1.0, EXTENSION * t) if t > 0.999 else 1.0)
        if target < t:
            gained = start - sample.cost
            promise = -(slope + bend * (target - t) / 2) * (target - t)
            if retreats >= MAX_RETREATS or (
                gained > -2 * origin.cost_error
                and promise * rollouts < WORTHWHILE * max(gained, origin.cost_error * rollouts)
            ):
                break
            retreats += 1
            target = max(target, t / 10)
            if gained < 0:
                guard.turn_back()
                fit = (0.0, slope0, bend)
                last = 0.0
    if guard.here.cost > start + tolerated:
        guard.turn_back()
