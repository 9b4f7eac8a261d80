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
IDLE = 0.01  # of the miss: a stiffer search that closes less shows the goals to be out of reach
DWARFED = 1e5  # times the cost's size: a level at which a search cannot tell what the cost has left
INSIDE = 3e-4  # of that range, by which a search aims inside a goal
SETTLED = 1e-3  # of the cost's size: what a better aim could still gain
MOST_SEARCHES = 16


@dataclass(frozen=True)
class Aim:
    """The penalty is the sum of `weights` max(0, row + `shifts`)², over the goals' rows (g,). It
    is about `level` for a miss as large as a goal's range.

    The search is the `number`-th, and the one before it ended with rows of at most `before`. If
    that one `closed` too little of the miss, this one's level is higher.
    """

    weights: Array
    shifts: Array
    level: float
    before: Array
    closed: float | None = None
    number: int = 1

    @classmethod
    def of(cls, goals: Goals, start: Sample) -> Self:
        """A goal that the start meets has no weight, until a search shows how far it ranges."""
        shown, spans = _shown(start), _spans(goals, [start])
        missed, level = goals.worst(shown[1])[goals.owner] > 0, STIFFNESS * (abs(start.cost) or 1)
        return cls(missed * level / spans**2, _margins(goals, spans, shown), level, shown[1])

    def answer(self, samples: Sequence[Sample]) -> Sample:
        return min(samples, key=lambda sample: self.seen(sample).cost)

    def after(self, goals: Goals, samples: Sequence[Sample]) -> Self | None:
        """For the next search, from all the safe `samples`; None if it would do no better."""
        answer, spans = self.answer(samples), _spans(goals, samples)
        shown, size = _shown(answer), max(abs(samples[0].cost), abs(answer.cost))
        margins, level = _margins(goals, spans, shown), max(self.level, STIFFNESS * size)
        pull = self.weights * (shown[0] + self.shifts).clip(0)  # half of each multiplier
        misses = (self.weights > 0) * np.clip([self.before, shown[1]], 0, None) / spans
        (was, now), closed = np.linalg.norm(misses, axis=1), None
        if now > was / 4 > 0:
            level, closed = STIFFER * level, float(1 - now / was)
            # While the penalty is too weak to tell, each rise closes more than the last.
            if self.closed is not None and closed <= min(self.closed, IDLE):
                return None
        elif not answer.shortfall and level > DWARFED * size > 0:
            level, pull = STIFFNESS * size, 0 * pull
        elif (
            not answer.shortfall and 2 * pull @ (-shown[0] - 2 * margins).clip(0) <= SETTLED * size
        ):
            return None
        weights = level / spans**2
        later = type(self)(
            weights, margins + pull / weights, level, shown[1], closed, self.number + 1
        )
        return later if later.number <= MOST_SEARCHES else None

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
