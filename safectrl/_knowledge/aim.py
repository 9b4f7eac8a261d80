"""How a method that knows only a cost is led to the goals: by the method of multipliers.

The method searches on the cost plus a penalty. When it ends, the penalty is moved by as much as
its answer still missed, and it starts again. Nothing here plays a part in any proof.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import casadi as ca
import numpy as np

from safectrl._core.arrays import Array
from safectrl._core.sample import Sample
from safectrl._system.model import Model
from safectrl._task.goals import Goals
from safectrl._task.task import dense_function

STIFFNESS = 30.0  # times the cost's size: the penalty on a miss as large as a goal's whole range
STIFFER = 30.0  # after a search that did not close three quarters of the miss
INSIDE = 3e-4  # of that range, by which a search aims inside a goal
SETTLED = 1e-3  # of the cost's size: what a better aim could still gain
MOST_SEARCHES = 10


@dataclass(frozen=True)
class Aim:
    """The penalty is the sum of `weights` max(0, row + `shifts`)², over the goals' rows (g,).

    The search is the `number`-th, and the one before it ended with rows of at most `before`. Its
    `stiffness` is above the last one's if it is `pressing`.
    """

    weights: Array
    shifts: Array
    before: Array
    stiffness: float = STIFFNESS
    pressing: bool = False
    number: int = 1

    @classmethod
    def of(cls, goals: Goals, start: Sample) -> Self:
        """A goal that the start meets has no weight, until a search shows how far it ranges."""
        shown, spans = _shown(start), _spans(goals, [start])
        missed = goals.worst(shown[1])[goals.owner] > 0
        weights = missed * STIFFNESS * (abs(start.cost) or 1.0) / spans**2
        return cls(weights, _margins(goals, spans, shown), shown[1])

    def answer(self, samples: Sequence[Sample]) -> Sample:
        return min(samples, key=lambda sample: self.seen(sample).cost)

    def after(self, goals: Goals, samples: Sequence[Sample]) -> Self | None:
        """For the next search, from all the safe `samples`; None if it would do no better."""
        answer, spans = self.answer(samples), _spans(goals, samples)
        shown, size = _shown(answer), max(abs(samples[0].cost), abs(answer.cost)) or 1.0
        margins, pull = (
            _margins(goals, spans, shown),
            self.weights * (shown[0] + self.shifts).clip(0),
        )
        was, now = (
            np.linalg.norm((self.weights > 0) * x.clip(0) / spans) for x in (self.before, shown[1])
        )
        spare = 2 * pull @ (-shown[0] - 2 * margins).clip(0)
        if (
            not answer.shortfall
            and (self.number > 1 or not self.weights.any())
            and spare <= SETTLED * size
        ):
            return None
        if self.number == MOST_SEARCHES or (self.pressing and now > 0.99 * was):
            return None
        pressing = bool(now > was / 4 > 0)
        stiffness = self.stiffness * (STIFFER if pressing else 1)
        weights = stiffness * size / spans**2
        return type(self)(
            weights, margins + pull / weights, shown[1], stiffness, pressing, self.number + 1
        )

    def seen(self, sample: Sample) -> Sample:
        """With the penalty in its cost."""
        about, most = self.weights * np.maximum(_shown(sample) + self.shifts, 0) ** 2
        cost, noise = sample.cost + about.sum(), sample.cost_noise + (most - about).sum()
        return replace(sample, cost=float(cost), cost_noise=float(noise))

    def modelled(self, goals: Goals, model: Model) -> Model:
        """Likewise."""
        x, u = (ca.SX.sym("z", model.costs[0].numel_in(i)) for i in range(2))
        costs, steps, rows = list(model.costs), list(model.steps), goals.rows
        for k in np.unique(rows.step):
            own = rows.step == k
            quantities = model.quantities[k](x, u)[rows.limit[own].tolist()]
            excess = ca.fmax(rows.sign[own] * (quantities - rows.bound[own]) + self.shifts[own], 0)
            cost = costs[k](x, u) + ca.dot(ca.DM(self.weights[own]), excess**2)
            costs[k], (after, _, limits) = dense_function("cost", x, u, cost), steps[k](x, u)
            steps[k] = dense_function("step", x, u, after, costs[k](after, u), limits)
        return replace(model, costs=costs, steps=steps)


def _shown(sample: Sample) -> Array:
    assert sample.goals is not None
    return sample.goals


def _spans(goals: Goals, samples: Sequence[Sample]) -> Array:
    """How far (g,) each row's quantity has ranged, in these samples and to its bound."""
    values = np.array([np.zeros(goals.owner.size), *(_shown(sample)[0] for sample in samples)])
    spans = goals.worst(np.ptp(values, axis=0))[goals.owner]
    return np.where(spans > 0, spans, 1.0)


def _margins(goals: Goals, spans: Array, shown: Array) -> Array:
    """With room for twice the readings' errors, so that a trial shows what it meets."""
    inside = np.minimum(INSIDE * spans, goals.halves / 4)
    return np.asarray(np.minimum(inside + 2 * (shown[1] - shown[0]), goals.halves))
