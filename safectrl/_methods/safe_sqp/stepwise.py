"""Gradients of a rollout from a few probes, whatever its horizon. They prove nothing.

Each probe moves every variable at once. Probes are added until a fit to all the others predicts
the latest. If none ever does, the search goes back to a probe per variable. Equation numbers refer
to docs/safe-sqp.md.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.random import Generator

from safectrl._core.arrays import Array, norm, ratio
from safectrl._core.sample import SINGLE_PRECISION, Sample
from safectrl._core.trajectory import Trajectory
from safectrl._methods.base import Batch, Brief, Steps
from safectrl._methods.probing import Gradients
from safectrl._methods.safe_sqp.stepwise_fit import Moves, StepFit, Validation, best_fit
from safectrl._task.structure import InputMap

LAGS = (0, 1, 2, 4, 8)  # earlier steps that are tried as regressors
SPARE = 2  # probes beyond the number of regressors
WORTH = 2  # times fewer probes than variables
FINE, GOOD, FAIR = 1e-3, 0.01, 0.1  # misses of a fit: to end on, to stop probing at, to use at all
SINGLE_SHARE, DOUBLE_SHARE = 1e-3, 1e-5  # of an input's size that a probe moves it, by precision
FIRST_SHARE = 1e-8  # the same for the first probe, before any effect is known
AMPLIFIED, SHORTEST = 1.5, 0.01  # that share of an observation, at most; and of a length, at least
PILOT, GROWTH = 1 / 3, 10.0  # share of its length that a round's first probe has; its growth
MARGIN = 8.0  # times a probe's typical effect, that each slack must hold
SHORTER, PATIENCE = 0.1, 2  # share of the lengths for a second try; failures in a row to stop at
LONGEST = 2.5  # lengths per variable, that a probe of the same accuracy is taken to have at most
ROUND = 0.3  # of the observations' mean curvature, that each variable gets besides
STIFF = 1e-3  # share of all the response, from which a direction is bent against


@dataclass(frozen=True)
class StepwiseGradients(Gradients):
    """`steps` are those of probes that would err as much, and `offsets` the real ones.

    `response` (steps n, d) is the derivative of every observation in its `units` (n,), and `gram`
    (d, d) its square. `probes` is the number that were run.
    """

    response: Array
    units: Array
    gram: Array
    probes: int

    def bend(self, sample: Sample) -> Array:
        """The move that would put a rollout back on the path that was predicted for it: (44)."""
        moves = _trajectory(sample).states[1:] - _trajectory(self.centre).states[1:]
        misses = (moves / self.units).ravel() - self.response @ (sample.x - self.centre.x)
        damped = self.gram + STIFF * (np.trace(self.gram) or 1) * np.eye(len(self.gram))
        return np.asarray(-np.linalg.solve(damped, self.response.T @ misses))


@dataclass(init=False)
class StepwiseProbes:
    """`active` turns false once they have proved of no use."""

    _brief: Brief
    _share: float  # of an input's size, that a probe moves it
    _fit: Validation | None
    _last: StepwiseGradients | None
    _level: float  # of the guess at the Hessian
    _failures: int  # rounds in a row in which no fit held
    active: bool

    def __init__(self, brief: Brief) -> None:
        self._share = SINGLE_SHARE if brief.start.precision >= SINGLE_PRECISION else DOUBLE_SHARE
        self._brief, self._fit, self._last = brief, None, None
        self._level, self._failures, self.active = 1.0, 0, True

    @classmethod
    def where_cheaper(cls, brief: Brief) -> Self | None:
        """For exact readings of a rollout, with no model to plan on and no constant to prove by."""
        start, structure = brief.start, brief.structure
        if brief.goals or not (structure and structure.controls and structure.model is None):
            return None
        stated = np.isfinite(brief.smoothness).any() or np.isfinite(brief.lipschitz).any()
        coarse = (start.spacing > SINGLE_PRECISION * (np.abs(start.x) + 1)).any()
        if stated or coarse or start.cost_noise or start.noise.any():
            return None
        probes = cls(brief)
        return probes if probes._is_whole(start) and probes._needed(0) <= probes._most else None

    @property
    def has_fitted(self) -> bool:
        return self._last is not None

    def gradients(self, here: Sample) -> Steps[Gradients | None]:
        """None if no fit holds. A kink can spoil a round, so that is tried again."""
        random = np.random.default_rng(here.id)  # so that a resumed search draws the same
        for share in (1, SHORTER) if self._last else (1,):
            if self.active and (found := (yield from self._measure(here, share, random))):
                if self._last is None:  # the curvature for a step as long as the inputs are large
                    self._level = norm(found.cost) / norm(self._sizes(here)) or 1.0
                self._last, self._failures = found, 0
                return found
        self._failures += 1
        self.active &= self._last is not None and self._failures < PATIENCE
        return None

    def retire_if_rough(self) -> bool:
        """Give way, if a probe per variable might show what the last fit could not."""
        rough = self.active and self._fit is not None and self._fit.share > FINE
        self.active &= not rough
        return rough

    def hessian(self, x: Array, multipliers: Array) -> Array:
        """A guess: the cost bends most along the moves that the plant amplifies most: (43)."""
        assert self._last is not None
        gram = self._last.gram
        return np.asarray(
            self._level * (ratio(gram, gram.diagonal().mean(), 0.0) + ROUND * np.eye(x.size))
        )

    def _measure(
        self, here: Sample, share: float, random: Generator
    ) -> Steps[StepwiseGradients | None]:
        lengths, probes = yield from self._pilot(here, share * self._wanted(here), random)
        lag = self._fit.lag if self._fit else 0
        most = min(
            self._most, self._needed(lag) + 2 * SPARE if self._fit else self._needed(LAGS[-1])
        )
        fewer = self._last.probes - 1 if self._last else 0
        count = int(np.clip(fewer, self._inputs + SPARE + 1, self._needed(lag)))
        while count <= most and (lengths >= here.least_move / GROWTH).all():
            points = [self._point(here, lengths, random) for _ in range(count - len(probes))]
            probes += yield Batch(np.array(points), here)
            if not all(map(self._is_whole, probes)):
                return None
            moves, more = (
                self._moves(here, probes),
                min(count + 1 + count // 8, max(most, count + 1)),
            )
            fit = best_fit(moves, self._lags(count) if count > self._needed(lag) else [lag])
            # The first fit is taken for the best there is only once a longer lag has been tried.
            tried = count >= self._needed(fit.lag + (self._fit is None)) or more > most
            if fit.share <= (FAIR if tried else GOOD):
                self._fit = fit
                return self._chain(here, moves, fit, lengths)
            count = more
        return None

    def _pilot(
        self, here: Sample, wanted: Array, random: Generator
    ) -> Steps[tuple[Array, list[Sample]]]:
        """Single probes, each longer than the last, until their effect on the limits is known.

        Returns the lengths (d,) for the rest, and the last of them.
        """
        slack = -here.constraints - here.value_error
        if self._last is None:
            expected = np.zeros_like(slack)
            first = FIRST_SHARE / self._share * min(1, GROWTH * slack.min(initial=1))
            share = min(max(first, np.max(here.least_move / wanted)), PILOT)
        else:
            expected = np.linalg.norm(self._last.jacobian * wanted, axis=1)
            share = PILOT * ratio(slack, MARGIN * expected).min(initial=1)
        while (share * wanted >= PILOT * here.least_move / GROWTH).all():
            (probe,) = yield Batch(self._point(here, share * wanted, random)[None], here)
            seen = np.abs(probe.constraints - here.constraints) - here.value_error
            expected = np.maximum(expected, seen / share)
            most = ratio(slack, MARGIN * expected).min(initial=1)
            if PILOT * most <= 1.1 * share:
                return most * wanted, [probe]
            share = min(GROWTH * share, PILOT * most)
        return 0 * wanted, []

    def _wanted(self, here: Sample) -> Array:
        """Lengths (d,) that clear the rounding, and are shorter where the plant amplifies them."""
        lengths = self._share * self._sizes(here)
        if (last := self._last) is not None:
            size = np.abs(_trajectory(here).states).max(axis=0)
            shares = last.units / np.maximum(size, size.max() / 10 or 1)
            effects = np.abs(last.response).reshape(-1, size.size, lengths.size) * shares[:, None]
            tame = ratio(AMPLIFIED * self._share, effects.max(axis=(0, 1)) * np.sqrt(lengths.size))
            lengths = np.clip(np.maximum(tame, here.least_move), SHORTEST * lengths, lengths)
        return np.asarray(np.minimum(lengths / self._brief.caution, self._brief.max_step / 2))

    def _sizes(self, here: Sample) -> Array:
        brief = self._brief
        largest = np.abs(_trajectory(here).inputs).max(axis=0)
        sizes = np.resize(np.maximum(largest, 1), brief.free.size)[brief.free] / brief.scale
        return np.asarray(np.minimum(sizes, (brief.upper - brief.lower) / 2))

    def _point(self, here: Sample, lengths: Array, random: Generator) -> Array:
        brief, size = self._brief, lengths.size
        move = lengths * random.choice([-1, 1], size) * random.uniform(0.2, 1.6, size)
        outside = (here.x + move < brief.lower) | (here.x + move > brief.upper)
        return brief.snap(here.x + np.where(outside, -move, move))

    def _moves(self, here: Sample, probes: list[Sample]) -> Moves:
        def parts(sample: Sample) -> tuple[Array, ...]:
            path = _trajectory(sample)
            return self._table(sample.x), path.states, np.asarray(path.costs), sample.constraints

        inputs, observations, costs, rows = (
            np.stack(others, axis=-1) - own[..., None]
            for own, *others in zip(parts(here), *map(parts, probes), strict=True)
        )
        blur = here.precision * np.abs(_trajectory(here).states).max(axis=0)
        steps = np.asarray(_trajectory(here).constraint_steps, np.intp)
        return Moves(inputs, observations, costs, rows, steps, blur, here.value_error)

    def _chain(
        self, here: Sample, moves: Moves, fit: Validation, lengths: Array
    ) -> StepwiseGradients | None:
        d = lengths.size
        inputs = np.stack([self._table(unit) for unit in np.eye(d)], axis=-1)
        inputs -= self._table(np.zeros(d))[..., None]
        costs, jacobian, response = StepFit(moves, fit.lag, fit.ridge).respond(inputs)
        if not all(np.isfinite(part).all() for part in (costs, jacobian, response)):
            return None
        cost, blur = costs.sum(axis=0), GROWTH * moves.blur / np.median(lengths)
        units = np.sqrt((response**2).sum(axis=2).mean(axis=0)) + blur + np.finfo(float).tiny
        response = (response / units[:, None]).reshape(-1, d)
        cost_error, error = here.cost_error(cost), here.error(jacobian)
        misses, errors = np.append(fit.cost, fit.rows), np.append(cost_error, error)
        accuracy = np.median(ratio(errors, misses)[misses > 0]) if misses.any() else np.inf
        steps = lengths * d * np.clip(accuracy / 2, 1e-9, LONGEST)
        count = moves.costs.shape[1]
        more = lengths, WORTH * count, response, units, response.T @ response, count
        return StepwiseGradients(here, steps, cost, jacobian, cost_error, error, *more)

    @property
    def _controls(self) -> InputMap:
        assert self._brief.structure and self._brief.structure.controls  # noqa: PT018
        return self._brief.structure.controls

    @property
    def _inputs(self) -> int:
        return int(self._controls.offset.shape[1])

    @property
    def _most(self) -> int:
        """The most probes that are worth a round."""
        return self._brief.start.x.size // WORTH

    def _table(self, x: Array) -> Array:
        """The inputs (steps, inputs) at a point, but for any feedback."""
        return self._controls.feedforward(self._brief.embed(x))

    def _is_whole(self, sample: Sample) -> bool:
        """Did it take every step, and say what each one cost and which rows are its own?"""
        path, first = sample.trajectory, self._brief.start.trajectory
        if not (path and first) or path.costs is None or path.constraint_steps is None:
            return False
        alike = np.array_equal(path.constraint_steps, np.asarray(first.constraint_steps))
        return (
            alike
            and path.steps == len(self._controls.offset)
            and bool(np.isfinite(path.states).all())
        )

    def _lags(self, count: int) -> list[int]:
        """Those for which so many probes might do, if the observations are redundant."""
        return [lag for lag in LAGS if (lag + 1) * self._inputs + SPARE < count]

    def _needed(self, lag: int) -> int:
        observations = _trajectory(self._brief.start).states.shape[1]
        return int((lag + 1) * (observations + self._inputs) + SPARE)


def _trajectory(sample: Sample) -> Trajectory:
    assert sample.trajectory is not None
    return sample.trajectory
