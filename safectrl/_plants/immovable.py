"""Limits that no input can move, such as one on a position at a discrete plant's first step."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import casadi as ca
import numpy as np

from safectrl._core.arrays import Array, Mask
from safectrl._plants.declaration import Plant, model_of, system_of, task_of, truth_of
from safectrl._system.model import Model
from safectrl._system.stepwise import Call

ROUNDING = 1e-12  # of a bound's size, or of 1: a quantity that close to it lies on it
ROLLOUTS = 12  # of random inputs, under which a quantity is watched
# Of what its terms would do alone, a quantity keeps less if they cancel; or if a state follows an
# input so closely that the step's end shows next to nothing of their difference.
CANCELLED, CAUGHT_UP = 1e-11, 0.02


def pinned_rows(plant: Plant) -> list[int]:
    """The constraints that are 0 whatever the inputs, so that no start could keep clear of them."""
    if system_of(plant).sheet is not None:  # a parameter or a bounded error might move them
        return []
    if not (fixed := np.array([*_immovable(plant)])).any():
        return []
    model = truth_of(plant).model.first(len(fixed))
    immovable = fixed[model.rows.step, model.rows.limit]
    values = model.simulate(lambda *_: np.zeros(len(plant.inputs)))[3]
    return np.flatnonzero(
        immovable & (np.abs(values) <= ROUNDING * (1 + np.abs(model.rows.bound)))
    ).tolist()


def on_idle_limits(plant: Plant) -> str:
    """A warning of the limits that nothing moves at any of their steps; empty if there is none."""
    task = task_of(plant)
    holds = np.isfinite(np.reshape(task.bands, (-1, 2, task.horizon))).max(axis=1)
    live = holds.copy()
    for k, still in enumerate(_immovable(plant)):
        live[still, k] = False
    models = {id(one): one for one in (model_of(plant), truth_of(plant).model)}.values()
    idle = holds.any(axis=1) & (~live.any(axis=1) | np.all([_cancels(plant, m) for m in models], 0))
    if not (names := {repr(one.name): 0 for i, one in enumerate(plant.limits) if idle[i]}):
        return ""
    return (
        f"Nothing can move the limit on {' or on '.join(names)}, so it guards against nothing. "
        "A limit sees each input beside the state that it leads to, where a state that holds the "
        "last input already equals it. To limit how fast an input changes, use `rate`, as in "
        f"Limit({next(iter(plant.inputs))!r}, low, high, rate=...)."
    )


@np.errstate(all="ignore")
def _cancels(plant: Plant, model: Model) -> Mask:
    """Which limits' quantities (limits,) stand still under random inputs, though they move if the
    states and inputs of those rollouts are mixed up? A flat spot, as of a dead band, does not."""
    system, task, random = system_of(plant), task_of(plant), np.random.default_rng(0)
    call, uses = cache(lambda function: Call(function, ROLLOUTS)), cache(_uses)
    x, sheet = np.tile(model.initial_state, (ROLLOUTS, 1)), system.sheet
    erring = system.mismatch is not None and system.mismatch.slope.any(axis=(0, 2))
    times = zip(sheet.lag, sheet.delay, strict=True) if sheet else [(None, None)]
    late = [pair != (None, None) for pair in times]
    throughout = task.terms is not None and task.terms.throughout
    shown, moved = np.zeros((2, len(task.limits)), dtype=bool)
    for k, (u, earlier) in enumerate(_random_inputs(plant, random)):
        if moved[: len(plant.limits)].all() or not np.isfinite(x).all():
            break
        before, x = x, call(model.moves[k])(x, np.where(late, earlier, u))[0][:, 0].copy()
        x += erring * (np.ptp(u) + np.ptp(x, axis=0)) * random.uniform(-0.1, 0.1, x.shape)
        at_end, at_start, mixed = (
            np.ptp(call(model.quantities[k])(states, u)[0][:, 0], axis=0)
            for states in (x, before, random.permuted(x, axis=0))
        )
        share = np.where(uses(model.quantities[k])[:, x.shape[1] :].any(1), CAUGHT_UP, CANCELLED)
        moved |= ~(np.where(throughout, np.maximum(at_end, at_start), at_end) <= share * mixed)
        shown |= mixed > 0
    return np.asarray(shown & ~moved)


def _random_inputs(plant: Plant, random: np.random.Generator) -> Iterator[Array]:
    """For each step, two sets (2, ROLLOUTS, inputs): within the limits, or else of many sizes."""
    sizes = np.multiply.outer([-1, 1], np.geomspace(0.1, 100, ROLLOUTS)[:, None])
    for band in np.transpose([task_of(plant).band_of(name) for name in plant.inputs]):
        ends = np.where(np.isfinite(band[:, None]), band[:, None], np.clip(0, *band) + sizes)
        yield random.uniform(ends[0], ends[1], (2, *ends[0].shape))


def _immovable(plant: Plant) -> Iterator[Mask]:
    """For each step until all states move, the limits to which no chain of terms leads from an
    input: in the dynamics, the disturbance or the mismatch. A term counts even where it is 0."""
    mismatch, n, uses = system_of(plant).mismatch, len(plant.states), cache(_uses)
    nominal, true = model_of(plant), truth_of(plant).model
    moves = np.arange(n + len(plant.inputs)) >= n
    stated: Any = False
    varies: Any = False
    if mismatch is not None:
        stated, varies = mismatch.slope.any(axis=0), mismatch.varies > 0
    quantities = nominal.quantities
    if (sheet := system_of(plant).sheet) and (own := task_of(plant).terms):  # for any parameters
        stated, varies = stated | uses(sheet.dynamics.function), varies | (sheet.bounded > 0)
        quantities = [own.quantities.function] * plant.horizon
    for k in range(plant.horizon):
        terms = uses(nominal.dynamics[k]) | uses(true.dynamics[k]) | stated
        if plant.dt is None:
            moves[:n] = terms @ moves | varies
        else:  # a rate passes a move on within the step
            for _ in range(n):
                moves[:n] |= terms @ moves | varies
        if moves.all():
            return
        yield ~(uses(quantities[k]) @ moves)


def _uses(function: Any) -> Mask:
    """Which of x and u (outputs, states + inputs) appear in each output."""
    parts = [ca.DM.ones(function.jac_sparsity(0, i)).full() for i in range(2)]
    return np.hstack(parts) > 0
