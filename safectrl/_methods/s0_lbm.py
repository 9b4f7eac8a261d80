"""s0-LBM: Usmanova, Krause and Kamgarpour, arXiv:1912.09466, for exact measurements."""

from dataclasses import dataclass

import numpy as np

from safectrl._arrays import Array, norm, ratio
from safectrl._methods.base import NO_ROOM, Batch, Method, Steps, Task
from safectrl._methods.probing import PROBE_SHARE, differences, kkt_residual, probe_points
from safectrl._result import Ending, Status
from safectrl._safety import Envelope
from safectrl._sample import Sample

ITERATIONS = 1000  # that the default budget pays for
FIRST_PUSH = 0.1  # of the first barrier at a typical distance, as a share of the cost's pull
STAGE_END = 3.0  # a stage ends at a slope of this many weights per typical distance
FIRST_STEP = 0.01  # of the size of x, until the cost has shown its curvature
FLATTEST = 1e-9  # of the first guess of that curvature: keeps steps finite on a linear cost
STEP_SHARE = 0.5  # of each slack, the most that one step may use
HALVINGS = 4  # of a step that rounding has carried out of the proved set
PATIENCE = 50  # iterations without a lower barrier cost before rounding is held to have taken over

STALLED = Ending(
    Status.PRECISION_LIMIT, "Stopped at the limit of precision: the barrier cost no longer falls."
)


@dataclass(frozen=True)
class BarrierMethod(Method):
    """A method that descends the barrier cost f0 - weight sum(log(-f_i)).

    `barrier` is the first weight, in units of the cost; by default the first gradients set it.
    Each stage multiplies it by `barrier_decay`, and 1 keeps it fixed. `tol` bounds the KKT
    residual at convergence, and is relative to the cost's first gradient if that is below 1.
    """

    barrier: float | None = None
    barrier_decay: float = 0.5
    tol: float = 1e-4

    def __post_init__(self) -> None:
        self.require_positive("barrier_decay", *(() if self.barrier is None else ("barrier",)))
        self.require_positive("tol", or_zero=True)
        if self.barrier_decay > 1:
            raise ValueError(f"option 'barrier_decay' must be at most 1, got {self.barrier_decay}")


class Barrier:
    """The barrier cost, whose weight falls each time the iterate nears its minimum."""

    def __init__(
        self, options: BarrierMethod, task: Task, at: Sample, gradient: Array, jacobian: Array
    ) -> None:
        self._length = _typical_distance(task, at, jacobian)
        self.weight = options.barrier or FIRST_PUSH * norm(gradient) * self._length
        self._task, self._decay = task, options.barrier_decay
        self._lower, self._upper = task.snap(task.lower), task.snap(task.upper)
        self._tol = options.tol * min(1.0, norm(gradient))
        self._lowest, self._waited = np.inf, 0

    def __call__(self, sample: Sample) -> float:
        return sample.cost - self.weight * float(np.log(-sample.constraints).sum())

    def multipliers(self, at: Sample) -> Array:
        """The barrier's estimate (m,) of the Lagrange multipliers."""
        return self.weight / -at.constraints

    def gradient(self, at: Sample, gradient: Array, jacobian: Array) -> Array:
        """The barrier cost's projected gradient (d,), from those of the cost and constraints."""
        return self.projected(at, gradient + self.multipliers(at) @ jacobian)

    def projected(self, at: Sample, gradient: Array) -> Array:
        """`gradient` (d,) without the parts whose descent a bound blocks."""
        blocked = np.where(gradient > 0, at.x <= self._lower, at.x >= self._upper)
        return np.where(blocked, 0.0, gradient)

    def review(self, at: Sample, gradient: Array, jacobian: Array, doubt: float) -> Ending | None:
        """Count an iteration, then end the stage or the run if that is due.

        `doubt` is the error that rounding leaves in the cost's gradient.
        """
        multipliers = self.multipliers(at)
        residual = kkt_residual(self._task, at, gradient, jacobian, multipliers)
        self._task.progress.iterated(multipliers, residual)
        slope = norm(self.gradient(at, gradient, jacobian))
        last_stage = self._decay == 1 or self.weight <= self._tol or not multipliers.size
        if last_stage and slope + doubt < self._tol:
            what = f"the barrier cost is stationary at a weight of {self.weight:.3g}"
            return Ending(Status.CONVERGED, f"Converged: {what}.")
        self._waited = 0 if self(at) < self._lowest else self._waited + 1
        self._lowest = min(self._lowest, self(at))
        stalled = self._waited >= PATIENCE
        if not last_stage and (stalled or slope * self._length <= STAGE_END * self.weight):
            self.weight *= self._decay
            self._lowest = np.inf
            return None
        return STALLED if stalled else None


def _typical_distance(task: Task, at: Sample, jacobian: Array) -> float:
    """The median distance to a limit, by its slope or its M, and at most the size of the bounds."""
    by_slope = ratio(-at.constraints, np.linalg.norm(jacobian, axis=1))
    by_bend = np.sqrt(ratio(-2 * at.constraints, task.smoothness))
    distances = np.minimum(by_slope, np.where(by_bend > 0, by_bend, np.inf))
    distances = distances[np.isfinite(distances)]
    typical = float(np.median(distances)) if distances.size else 1.0
    return min(typical, norm(task.upper - task.lower))


@dataclass(frozen=True)
class S0Lbm(BarrierMethod):
    """Gradient descent on the barrier cost, by steps that L and M prove safe."""

    name = "s0-lbm"
    summary = "log-barrier descent; certified, and slow near a limit"
    needs_constants = True

    def default_budget(self, variables: int) -> int:
        return ITERATIONS * (variables + 1)

    def search(self, task: Task) -> Steps[Ending]:
        envelope, barrier, curvature = task.envelope(), None, CostCurvature()
        while True:
            here = envelope.centre
            points = _probes(task, envelope)
            if points is None:
                return NO_ROOM
            probes = yield Batch(points, envelope)
            envelope = envelope.with_probes(probes)
            steps, gradient, jacobian = differences(here, probes)

            barrier = barrier or Barrier(self, task, here, gradient, jacobian)
            doubt = norm(2 * here.cost_error(gradient) / steps)
            if ending := barrier.review(here, gradient, jacobian, doubt):
                return ending
            descent = -barrier.gradient(here, gradient, jacobian)
            if not descent.any():
                continue
            direction = descent / norm(descent)
            cost_bend = curvature.update(here.x, gradient, norm(descent))
            length = step_length(envelope, direction, norm(descent), barrier.weight, cost_bend)
            point = _proved(task, envelope, length * direction)
            if point is None:
                return NO_ROOM
            (sample,) = yield Batch(point[None], envelope)
            envelope = envelope.moved_to(sample)


class CostCurvature:
    """Stands in for the cost's M, which nobody states. No proof of safety rests on it."""

    def __init__(self) -> None:
        self._last: tuple[Array, Array] | None = None
        self._value = self._floor = 0.0

    def update(self, x: Array, gradient: Array, slope: float) -> float:
        """The change of the gradient over the last step, or half the old estimate if larger."""
        if self._last is None:
            self._value = slope / (FIRST_STEP * max(norm(x), 1))
            self._floor = FLATTEST * self._value
        else:
            seen = float(ratio(norm(gradient - self._last[1]), norm(x - self._last[0]), 0.0))
            self._value = max(seen, self._value / 2, self._floor)
        self._last = x, gradient
        return self._value


def step_length(
    envelope: Envelope, direction: Array, slope: float, weight: float, cost_bend: float
) -> float:
    """The safe length, or the barrier cost's slope over a bound on its curvature if shorter.

    Usmanova et al. let each constraint change at its rate L. Here it is the rate that the probes
    prove along `direction`, which is far lower for a step that runs beside a limit.
    """
    assert envelope.gradient is not None
    assert envelope.gradient_error is not None
    slack, smoothness = -envelope.centre.constraints, envelope.smoothness
    rates = np.abs(envelope.gradient @ direction) + envelope.gradient_error @ np.abs(direction)
    rates = np.minimum(rates, envelope.lipschitz)
    safe = envelope.reach(direction, (1 - STEP_SHARE) * envelope.slack).min(initial=np.inf)
    bend = cost_bend + weight * np.sum(2 * smoothness / slack + 4 * (rates / slack) ** 2)
    return float(min(safe, slope / bend))


def _probes(task: Task, envelope: Envelope) -> Array | None:
    """Probes (d, d) that are proved safe, and short enough to balance bias against rounding."""
    here = envelope.centre
    wanted = np.sqrt(here.precision) * (np.abs(here.x) + 1)
    points = probe_points(task, here, wanted, envelope.probe_room(PROBE_SHARE))
    return points if points is not None and envelope.interval(points).proved.all() else None


def _proved(task: Task, envelope: Envelope, step: Array) -> Array | None:
    """Where `step` leads once it is rounded, if that is proved safe."""
    here = envelope.centre
    ticks = ratio(np.abs(step), here.spacing).max()
    step = step / ticks if 0 < ticks < 1 else step  # rounding would swallow less than a tick
    points = task.snap(here.x + np.outer(0.5 ** np.arange(HALVINGS + 1), step))
    proved = envelope.interval(points).proved
    return points[proved.argmax()] if proved.any() else None
