"""The last few ticks on a coarse grid, where a probe is as long as a step.

Equation numbers refer to docs/safe-sqp.md.
"""

from itertools import product

import numpy as np
import scipy

from safectrl._core.arrays import Array, Mask
from safectrl._core.endings import Ending, Reason
from safectrl._core.result import Status
from safectrl._core.sample import Sample
from safectrl._methods.base import Batch, Brief, Steps
from safectrl._methods.safe_sqp.local_fit import LocalFit
from safectrl._methods.safe_sqp.step_limiter import StepLimiter

COARSE = 1e-3  # of the range that a variable has covered, from which its tick matters
MAX_VARIABLES, MAX_CONSTRAINTS = 6, 100  # the neighbours and the fits grow fast with these
TICKS = (3, 2, 2, 2, 1, 1)  # that a move may span, by the number of coarse variables
MAX_SOLVES = 27  # the shortest moves on the grid, for which the other variables are optimised
PARTS = 4  # a variable with no coarse grid has its range over this as a unit, and may move so many
DEVIATIONS = 6.0  # of the fit, that a point must be expected to lie inside each limit
NEGLIGIBLE = 1e-6  # of the fall in cost so far
PATIENCE = 3  # rollouts in a row that find nothing better, for each variable


def finish_on_grid(brief: Brief, limiter: StepLimiter, ending: Ending) -> Steps[Ending]:
    """Go on from the samples of a search that has come to `ending`, if its grid is coarse."""
    start, idle = brief.start, 0
    small = start.x.size <= MAX_VARIABLES and start.constraints.size <= MAX_CONSTRAINTS
    if not small or start.cost_noise or start.noise.any() or not limiter.here.spacing.any():
        return ending
    if not _coarse(samples := list(brief.earlier())).any():
        return ending
    if np.isfinite(brief.smoothness).any() and (limiter.guessing or brief.refuted):
        return ending
    if limiter.guessing and limiter.near_a_jump:
        return ending if ending.status is Status.CONVERGED else Reason.STEEP_ON_THE_GRID()
    while idle < PATIENCE * start.x.size and (limiter.guessing or not brief.refuted):
        around = Neighbourhood(brief, samples, proving=not limiter.guessing)
        if (point := around.next_point()) is None:
            break
        (sample,) = yield Batch(point[None], around.origin(point))
        samples = [*samples, sample]
        idle = 0 if sample.cost < around.best.cost else idle + 1
        ending = Reason.ON_THE_GRID()
    return ending if ending.status is Status.CONVERGED else Reason.ON_THE_GRID()


class Neighbourhood:
    """The points near the best sample. Moves from there are counted in ticks."""

    def __init__(self, brief: Brief, samples: list[Sample], proving: bool) -> None:
        self._brief, self._coarse = brief, _coarse(samples)
        # Older samples have lost their gradients, and prove little.
        self._origins = samples[: -PATIENCE * samples[0].x.size - 2 : -1] if proving else []
        inside = [sample for sample in samples if (sample.constraints < 0).all()]
        self.best = best = min(inside, key=lambda sample: sample.cost)
        points = np.array([sample.x for sample in samples])
        self._unit = np.where(self._coarse, best.spacing, np.ptp(points, axis=0) / PARTS)
        self._known = (points - best.x) / self._unit
        others = self._known.any(axis=1)
        changes = np.array([sample.values for sample in samples]) - best.values
        self._fit = LocalFit(self._known[others], changes[others], best.errors)
        self._negligible = NEGLIGIBLE * (brief.start.cost - best.cost) + 2 * best.errors[0]

    def next_point(self) -> Array | None:
        """The best that should be safe; failing that, one that tells about a better one: (37)."""
        points = self._brief.snap_near(self.best, self.best.x + self._moves() * self._unit)
        moves = (points - self.best.x) / self._unit
        new = np.array(
            [np.abs(self._known - move).max(axis=1).min() > NEGLIGIBLE for move in moves]
        )
        costs = self._fit.change(moves)[:, 0]
        better = new & (costs < -self._negligible)
        expected = (self._slack(moves, DEVIATIONS) > 0).all(axis=1)
        safe = new & (self._proofs(points).any(axis=0) if self._origins else expected)
        if (safe & better).any():
            return np.asarray(points[np.where(safe & better, costs, np.inf).argmin()])
        costs = costs - self._fit.deviation(moves)[:, 0]
        hopeful = new & (costs < -self._negligible) & (self._slack(moves, -1) > 0).all(axis=1)
        if not (hopeful.any() and safe.any()):
            return None
        bearing = self._fit.bearing(moves, moves[np.where(hopeful, costs, np.inf).argmin()])
        return np.asarray(points[np.where(safe, bearing, -1).argmax()])

    def origin(self, point: Array) -> Sample:
        """The sample from which `point` is proved safe, or else the best."""
        return self._origins[self._proofs(point[None]).argmax()] if self._origins else self.best

    def _proofs(self, points: Array) -> Mask:
        """Which of the k origins prove which of the points (n, d) safe: (k, n)."""
        return np.array(
            [self._brief.envelope(one).interval(points).proved for one in self._origins]
        )

    def _slack(self, moves: Array, deviations: float) -> Array:
        """What is left (n, m) of each slack, if the fit is off by so many deviations."""
        rises = self._fit.change(moves) + deviations * self._brief.caution * self._fit.deviation(
            moves
        )
        return np.asarray(-(1 - NEGLIGIBLE) * self.best.constraints - rises[:, 1:])

    def _moves(self) -> Array:
        """To the grid points around; and with each, the best moves of the other variables."""
        ticks = TICKS[self._coarse.sum() - 1]
        ranges = [range(-ticks, ticks + 1) if coarse else [0] for coarse in self._coarse]
        moves = np.array(sorted(product(*ranges), key=lambda move: np.abs(move).sum()), float)
        if self._coarse.all():
            return moves
        tries = product(moves[:MAX_SOLVES], (DEVIATIONS + 1, 0))
        aside = np.eye(self._coarse.size)[~self._coarse]
        beside = moves[:MAX_SOLVES, None] + np.vstack([aside, -aside])
        return np.vstack([moves, *beside, *(self._completed(*one) for one in tries)])

    def _completed(self, move: Array, deviations: float) -> Array:
        """`move`, with the variables that have no coarse grid where the fit has them best."""
        brief, fine = self._brief, ~self._coarse

        def whole(rest: Array) -> Array:
            full = move.copy()
            full[fine] = rest
            return full[None]

        bounds = np.clip(
            (np.array([brief.lower, brief.upper]) - self.best.x) / self._unit, -PARTS, PARTS
        )
        size = np.abs(self._fit.change(np.eye(move.size))).max(axis=0) + np.finfo(float).tiny
        found = scipy.optimize.minimize(
            lambda rest: self._fit.change(whole(rest))[0, 0] / size[0],
            move[fine],
            method="SLSQP",
            bounds=bounds.T[fine],
            constraints={
                "type": "ineq",
                "fun": lambda rest: self._slack(whole(rest), deviations)[0] / size[1:] - NEGLIGIBLE,
            },
            options={"maxiter": 15, "ftol": NEGLIGIBLE**1.5},
        )
        return whole(np.nan_to_num(found.x))


def _coarse(samples: list[Sample]) -> Mask:
    """Which variables (d,) have a tick that matters? None, until each of them has moved."""
    ranges = np.ptp([sample.x for sample in samples], axis=0)
    return np.asarray((samples[-1].spacing > COARSE * ranges) & ranges.all())
