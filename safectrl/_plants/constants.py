"""Constants from a model's derivatives at sampled safe points. They are evidence, not proof."""

import casadi as ca
import numpy as np

from safectrl._core.arrays import Array
from safectrl._core.interrupts import interruptible
from safectrl._plants.declaration import Plant, task_of
from safectrl._plants.shooting import solve
from safectrl._system.model import Model

SUGGESTED_MARGIN = 1.5  # on the largest values sampled
PATH_POINTS = 5  # from the start to the optimum; each also has neighbours on all sides
WORK = 20_000  # variables squared times neighbours, so that a large problem takes seconds too
MAX_HESSIAN_ENTRIES = 10**8  # of all constraints together, which are held at once
DIFFERENCE = 1e-6  # the change of the constraints over which the exact gradients are differenced


def can_sample(plant: Plant) -> bool:
    """Do the constraints' Hessians fit in memory?"""
    variables = plant.horizon * len(plant.inputs)
    return max(len(task_of(plant).rows), variables) * variables**2 <= MAX_HESSIAN_ENTRIES


@interruptible()
def sample_constants(plant: Plant, model: Model, start: Array) -> tuple[Array, Array]:
    """The largest gradient length and Hessian norm (m,) of each constraint that were found."""
    if not can_sample(plant):
        raise ValueError(
            f"a horizon of {plant.horizon:,} is too long to sample constants over; "
            "choose a shorter one with --horizon"
        )
    inputs = ca.MX.sym("inputs", start.size)
    table = ca.reshape(inputs, start.shape[1], -1)
    constraints = model.shoot(lambda k, _: table[:, k])[1]
    values = ca.Function("values", [inputs], [constraints]).expand()
    jacobian = ca.Function("jacobian", [inputs], [ca.jacobian(constraints, inputs)])
    lipschitz = smoothness = np.zeros(constraints.numel())
    for point in _safe_points(values, start.ravel(), _optimum(plant, model, start)):
        slopes = jacobian(point).full()
        steps = DIFFERENCE / np.maximum(np.abs(slopes).max(axis=0, initial=0), 1)
        moved = np.array([jacobian(point + step).full() for step in np.diag(steps)])
        hessians = ((moved - slopes) / steps[:, None, None]).transpose(1, 0, 2)
        norms = np.abs(np.linalg.eigvalsh(hessians + hessians.transpose(0, 2, 1))).max(axis=1) / 2
        lipschitz = np.maximum(lipschitz, np.linalg.norm(slopes, axis=1))
        smoothness = np.maximum(smoothness, norms)
    if slew := task_of(plant).slew:
        lipschitz[list(slew.rows)] = slew.lipschitz
    return lipschitz, smoothness


def _optimum(plant: Plant, model: Model, start: Array) -> Array:
    solved = solve(plant, model)
    return (solved.inputs if solved.success else start).ravel()


def _safe_points(values: ca.Function, start: Array, end: Array) -> list[Array]:
    """Points near the way from `start` to `end`, each drawn towards `start` until it is safe."""
    random, d = np.random.default_rng(0), start.size
    spread = (np.linalg.norm(end - start) or 1.0) / np.sqrt(d) / 3
    path = np.linspace(start, end, PATH_POINTS)
    around = np.repeat(path, min(4, WORK // d**2 // PATH_POINTS), axis=0)
    points = []
    for point in [*path, *(around + spread * random.normal(size=around.shape))]:
        nearer = (start + (point - start) * (1 - 1e-9) * 0.7**k for k in range(60))
        points.append(next((x for x in nearer if (values(x).full() <= 0).all()), start))
    return points
