"""How long the probes are, and the first rollouts, which size up an unknown plant."""

from copy import deepcopy

import numpy as np

from safectrl._core.arrays import Array, Mask, norm, ratio
from safectrl._core.sample import Sample
from safectrl._methods.base import Batch, Steps, Task
from safectrl._methods.safe_sqp.curvature import Curvature
from safectrl._methods.safe_sqp.gradients import Gradients
from safectrl._methods.safe_sqp.line_search import Line
from safectrl._methods.safe_sqp.plan import Plan
from safectrl._methods.safe_sqp.safeguard import Safeguard

SHORTEST, LONGEST = 1e-5, 0.05  # a first probe, as a share of its variable's size
RESOLVED = 0.1  # error of a gradient's entries over their typical size, that is good enough
MAX_ROUNDS = 12  # of lengthening the probes, by up to 10 times each
SCOUTING = 100  # probe lengths to go, for the cost's curvature to show


def first_gradients(guard: Safeguard) -> Steps[Gradients | None]:
    """Probe, and go on lengthening the probes whose effect is lost in the errors."""
    wanted = _usual_lengths(guard.here)
    longest = np.maximum(LONGEST * np.maximum(np.abs(guard.here.x), 1), wanted)
    if (points := guard.probe_points(wanted)) is None:
        return None
    at = yield from guard.probe(points)
    for _ in range(MAX_ROUNDS):
        errors = 2 * at.cost_error / np.abs(at.steps)
        typical = norm(np.maximum(np.abs(at.cost) - errors, 0)) / np.sqrt(errors.size)
        again = (errors > RESOLVED * typical) | _blurs_a_limit(at)
        if not at.centre.cost_noise:  # with noise, `wanted` allows for it already
            wanted = np.clip(10 * np.abs(at.steps), wanted, longest)
        if not again.any() or (longer := guard.probe_points(wanted)) is None:
            break
        again &= np.abs(np.diag(longer) - at.centre.x) > 2 * np.abs(at.steps)
        if not again.any():
            break
        points = np.where(again[:, None], longer, points)  # known points cost no rollout
        at = yield from guard.probe(points)
    return at


def _blurs_a_limit(at: Gradients) -> Mask:
    """Which probes (d,) are so short that noise hides the slope of some constraint?"""
    errors = 2 * at.centre.noise[:, None] / np.abs(at.steps)
    slopes = np.linalg.norm(np.maximum(np.abs(at.jacobian) - errors, 0), axis=1)
    return np.asarray(
        (errors > RESOLVED * slopes[:, None]).any(axis=0) & (not at.centre.cost_noise)
    )


def later_lengths(guard: Safeguard, at: Gradients, plan: Plan, curvature: Curvature) -> Array:
    """The lengths (d,) at which the errors from the values and from the curvature are equal."""
    here, bends = guard.here, curvature.diagonal
    if not guard.guessing:
        bends = bends + plan.multipliers @ guard.envelope.smoothness
    balanced = 2 * np.sqrt(at.lagrangian_error(plan.multipliers) / bends)
    if not here.cost_noise:  # the slopes of noisy constraints matter before they have a price
        balanced = np.maximum(balanced, _usual_lengths(here) * here.noise.any())
    # A model that is far off must not make them absurd.
    longest = np.maximum(30 * _usual_lengths(here), here.least_move)
    return np.asarray(np.clip(balanced, here.least_move, longest))


def size_up(task: Task, guard: Safeguard, at: Gradients, curvature: Curvature) -> Steps[None]:
    """Give the model a first idea of the cost's curvature, and test the gradients close by."""
    if at.centre.cost_noise and (bends := (yield from _measure_bends(guard, at))) is not None:
        curvature.cost_bends = bends
        curvature.start_at(float(np.median(bends * curvature.scale**2)))
    elif curvature.has_prior:  # the rollout only tests the gradients, so it leaves no trace
        yield from _scout(task, deepcopy(guard, {id(task): task}), at, curvature.scale)
    else:
        curvature.start_at((yield from _scout(task, guard, at, curvature.scale)))


def _usual_lengths(at: Sample) -> Array:
    """Probe lengths (d,) for when nothing is known of the curvature."""
    error = max(at.cost_noise, at.noise.max(initial=0)) + at.precision * abs(at.cost)
    size = max(abs(at.cost), np.abs(at.constraints).max(initial=0))
    share = np.clip(2 * np.sqrt(ratio(error, size, 0.0)), SHORTEST, LONGEST)
    return np.asarray(share * np.maximum(np.abs(at.x), 0.1 if share == SHORTEST else 1))


def _measure_bends(guard: Safeguard, at: Gradients) -> Steps[Array | None]:
    """The cost's second derivative (d,) along each variable, from one more probe on each.

    Noise calls for long probes, which would bias the gradient by as much as it is worth.
    """
    if (points := guard.other_probe_points(at.steps)) is None:
        return None
    other = Gradients.measure(at.centre, (yield Batch(points, guard.probe_proof, probes=True)))
    apart = at.steps - other.steps
    bends = ratio(2 * (at.cost - other.cost) * np.sign(apart), np.abs(apart), 0.0)
    return np.asarray(np.maximum(bends, at.cost_error / np.abs(at.steps * other.steps)))


def _scout(task: Task, guard: Safeguard, at: Gradients, scale: Array) -> Steps[float]:
    """The cost's curvature in the scaled variables, from one rollout downhill."""
    x, down = at.centre.x, -at.cost * scale**2
    size = float(np.median(np.maximum(np.abs(x), 1) / scale) * np.sqrt(x.size))
    level = norm(at.cost * scale) / size or 1.0  # gives a step as long as x is large
    room = np.where(down > 0, task.upper - x, x - task.lower)
    down = np.where(room > SCOUTING * np.abs(at.steps), down, 0)
    if not down.any():
        return level
    step = down * min(SCOUTING / np.abs(down / at.steps).max(), size / norm(down / scale) / 3)
    if (point := guard.toward(x + step, at.slack / 2)) is None:
        return level
    line = Line(at, step, float(at.cost @ step))
    line.fit((yield from guard.step_to(point)))
    guard.step_back()
    return max(level / 10, abs(line.bend) / norm(step / scale) ** 2) if line.bend else level
