"""Errors carried through the stages of each step. Equations [10] and [10a] of docs/guarantee.md.

z is a state beside its input, n + m entries. A step has S stages: four for each Runge-Kutta
substep, or one without `dt`. NaN stands for no bound.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import cycle
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from safectrl._core.arrays import Array
from safectrl._system.model import Model
from safectrl._system.sparsity import Pattern, balanced

OUTWARDS = 1 + 1e-9  # covers the rounding of the sums and products of bounds
CHUNK = 100_000  # entries of the matrices that are worked on at once
AFFORDABLE = 500_000  # n^3 S^2, up to which each step has bounds of its own
ALIKE = 0.1  # about how much wider a bound may get by being shared among steps
MOST_GROUPS = 16  # of steps that share one


class StepBound(NamedTuple):
    """For each step, e' = transition e + r with |r| <= growth |e| + forcing, where e is of z."""

    transition: Array
    growth: Array
    forcing: Array

    def after(self, error: Array) -> Array:
        reach = (np.abs(self.transition) + self.growth) @ error[..., None]
        return np.asarray(reach[..., 0] + self.forcing)


Steps = NDArray[np.intp]
AtStages = Callable[[Array], Array]  # bounds on e (steps, n + m), to those (steps, S, n + m) there


@dataclass(frozen=True)
class Stages:
    """At each stage, the error of the rate is slope e + r, with |r| <= doubt |e| + forcing.

    `slope` and `doubt` (steps, S or 1, nonzeros) are in the `pattern`, and the two `stated`
    matrices (2, n, n + m) are added to them. `forcing` is (steps, S, n).
    """

    model: Model
    pattern: Pattern
    slope: Array
    doubt: Array
    stated: Array
    forcing: Array

    def carried(self) -> tuple[StepBound, AtStages]:
        if self.model.dt is None:
            step = StepBound(*self._dense(self.slope[:, 0], self.doubt[:, 0]), self.forcing[:, 0])
            return step, lambda error: OUTWARDS * error[:, None]
        (steps, count, n), width = self.forcing.shape, self.pattern.shape[1]
        if n**3 * count**2 <= AFFORDABLE:
            parts = [*map(self._apart, _chunks(np.arange(steps), n * (width + count * n)))]
        else:
            parts = [*map(self._shared, self._groups(np.arange(steps)))]
        bounds, stages = zip(*parts, strict=True)
        cuts = np.cumsum([len(one.forcing) for one in bounds])[:-1]

        def at_stages(error: Array) -> Array:
            each = zip(stages, np.split(error, cuts), strict=True)
            return OUTWARDS * np.concatenate([_at(*pair) for pair in each])

        return StepBound(*map(np.concatenate, zip(*bounds, strict=True))), at_stages

    def _dense(self, slope: Array, doubt: Array) -> tuple[Array, Array]:
        dense = self.pattern.dense
        return dense(slope) + self.stated[0], dense(doubt) + self.stated[1]

    def _apart(self, steps: Steps) -> tuple[StepBound, Array]:
        slope, doubt = self._dense(self.slope[steps], self.doubt[steps])
        transition, rest, stages = self._sweep(slope, doubt, self.forcing[steps, ..., None])
        return StepBound(transition, rest[..., :-1], rest[..., -1]), stages

    def _groups(self, steps: Steps) -> Iterator[Steps]:
        """Runs of steps whose slopes are alike. Any would be sound."""
        slope, doubt, n = self.slope[steps], self.doubt[steps], self.pattern.shape[0]
        # The most doubt is granted at every step, so that loss adds up along the run.
        loss = np.ptp(slope, axis=0) / 2 + (doubt.max(axis=0) - doubt).sum(axis=0)
        size, loss = (self.pattern.dense(x.max(axis=0))[:, :n] for x in (abs(slope[0]), loss))
        units = balanced(size + loss + abs(self.stated[..., :n]).sum(axis=0))
        unlike = (self.model.dt or 1) * (loss * units).sum(axis=1).max() > ALIKE
        if unlike and len(steps) > -(-len(self.slope) // MOST_GROUPS):
            for half in np.array_split(steps, 2):
                yield from self._groups(half)
        else:
            yield steps

    def _shared(self, steps: Steps) -> tuple[StepBound, Array]:
        """Each step keeps its own transition and forcing, and all share one growth. [10a]"""
        low, high = self.slope[steps].min(axis=0), self.slope[steps].max(axis=0)
        middle, width = (low + high) / 2, self.pattern.shape[1]
        slope, doubt = self._dense(middle[None], self.doubt[steps].max(axis=0)[None])
        drift = self.pattern.dense(np.maximum(high - middle, middle - low)[None])
        forcing = np.moveaxis(self.forcing[steps], 0, -1)[None]
        transition, rest, stages = self._sweep(
            slope, doubt, forcing, drift if drift.any() else None
        )
        if drift.any():
            transition = np.concatenate([*map(self._transitions, _chunks(steps, transition.size))])
        shape = (len(steps), *self.pattern.shape)
        matrices = (np.broadcast_to(one, shape) for one in (transition, rest[..., :width]))
        return StepBound(next(matrices), next(matrices), rest[0, :, width:].T), stages

    def _transitions(self, steps: Steps) -> Array:
        (n, width), places = self.pattern.shape, (self.pattern.rows, self.pattern.columns)
        slope = np.tile(self.stated[0], (len(steps), 1, 1))
        each = cycle(self.slope[steps].swapaxes(0, 1))

        def rate(error: Array) -> Array:
            slope[:, *places] = next(each) + self.stated[0][places]
            change = slope[..., :n] @ error
            change[..., n:] += slope[..., n:]
            return np.asarray(change)

        return np.asarray(self.model.integrate(rate, np.eye(n, width)))

    def _sweep(
        self, slope: Array, doubt: Array, forcing: Array, drift: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """The transition, and bounds on the remainder (groups, n, c) and on the stages (groups, S,
        n + m, c), whose c columns are for each entry of |e| and then for each member.

        A group has one `slope` and `doubt` (groups, S or 1, n, n + m), and each of its members has
        a `forcing` (groups, S, n, members) and slopes within `drift` of the group's.
        """
        (groups, count, n, members), width = forcing.shape, slope.shape[-1]
        slope, doubt = (np.broadcast_to(x, (groups, count, n, width)) for x in (slope, doubt))
        # An error is a sum over e and each stage's r, which `weights` bound. With a drift, a second
        # set does so for the error less what a member's own slopes make of e.
        weights = np.zeros((1 if drift is None else 2, groups, width + count * n, width + members))
        weights[0, :, :width, :width] = np.eye(width)
        stages: list[Array] = []

        def rate(error: Array) -> Array:
            s = len(stages)
            past, own = slice(width + s * n), slice(width + s * n, width + (s + 1) * n)
            sizes = np.abs(error[..., past]) @ weights[..., past, :]
            sizes = np.concatenate([sizes, weights[..., n:width, :]], axis=2)
            stages.append(sizes[0])
            weights[..., own, :] = doubt[:, s] @ sizes[0]
            weights[..., own, width:] += forcing[:, s]
            if drift is not None:
                weights[..., own, :] += drift[:, s % drift.shape[1]] @ sizes
            change = np.zeros((groups, *error.shape[-2:]))
            change[..., past] = slope[:, s, :, :n] @ error[..., past]
            change[..., n:width] += slope[:, s, :, n:]
            change[..., own] = np.eye(n)
            return change

        end = self.model.integrate(rate, np.eye(n, width + count * n))
        rest = np.abs(end[..., width:]) @ weights[-1, :, width:]
        return end[..., :width], rest, np.stack(stages, axis=1)


def _at(stages: Array, error: Array) -> Array:
    """The bounds (steps, S, n + m) of a sweep's `stages`, given its members' `error`."""
    groups, count, width, _ = stages.shape
    own = stages[..., :width] @ error.reshape(groups, 1, -1, width).mT + stages[..., width:]
    return np.moveaxis(own, -1, 1).reshape(-1, count, width)


def _chunks(steps: Steps, entries: int) -> list[Steps]:
    return np.array_split(steps, min(-(-len(steps) * entries // CHUNK), len(steps)))
