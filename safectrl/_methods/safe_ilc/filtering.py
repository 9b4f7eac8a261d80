"""The slopes of the model's error, from states that are noisy or not all measured.

A regression on noisy states is biased, and impossible on missing ones. So a Kalman filter follows
the difference between two rollouts, and the slopes are those under which it is least surprised.
Equation numbers refer to docs/safe-ilc.md.
"""

from dataclasses import dataclass

import numpy as np

from safectrl._core import kalman
from safectrl._core.arrays import Array, Mask, ratio
from safectrl._methods.regression import evidence_fit
from safectrl._methods.safe_ilc.slopes import LENGTH, UNEXPLAINED, Rollout

PASSES, RELEVANCE_ROUNDS = 2, 6
UNEVEN = 0.3  # of the prior, by which a slope differs from place to place, beyond its own size
STRETCHES = 10  # of a rollout, over each of which that difference keeps its sign
FINEST = 1e-7  # of a state's scale: no sensor is taken to be better


@dataclass(frozen=True)
class Filter:
    """The model's `transition` (steps, n, n + m) along the baseline, and standard deviations: of
    each slope a `prior` (n, n + m), and (n,) of the `start` and of each step's `gusts`.
    Only the slopes by `sources` (n, n + m) are fitted."""

    transition: Array
    prior: Array
    sources: Mask
    scale: Array
    measured: Mask
    start: Array
    gusts: Array

    def slopes(self, here: Rollout, others: list[Rollout], guess: Array) -> Array:
        """One matrix (n, n + m) for all steps, by Gauss-Newton from a `guess`. (9)"""
        guess = guess * self.sources
        for _ in range(PASSES):
            gram, pull = self._normal_equations(here, others, guess)
            if not np.isfinite(gram).all():
                return 0 * guess
            pull += gram @ ratio(guess, self.prior, 0.0)[self.sources]
            each = np.ones(pull.size), np.arange(pull.size)  # slope has a prior of its own
            weights, _ = evidence_fit(gram, pull, *each, RELEVANCE_ROUNDS, (1e-8, 4))
            guess[self.sources] = self.prior[self.sources] * weights
        return guess

    def _normal_equations(
        self, here: Rollout, others: list[Rollout], slopes: Array
    ) -> tuple[Array, Array]:
        """Of the filter's surprises, for a change of the slopes in units of the prior."""
        (n, width), seen, unit = slopes.shape, self.measured, self.scale[: len(slopes)]
        moves = np.stack([other.z - here.z for other in others], axis=1)
        changes = np.stack([other.errors - here.errors for other in others], axis=1)
        noise = np.hypot([other.noise for other in others], here.noise) / unit + FINEST
        distances = np.abs(moves / self.scale).max(axis=(0, 2))[:, None]
        doubt = (np.abs(slopes) + UNEVEN * self.prior) ** 2
        missed = (moves**2 @ doubt.T) * (distances / LENGTH + UNEXPLAINED) ** 2
        missed = missed * max(len(changes) / STRETCHES, 1) + self.gusts**2
        eye, count = np.eye(n), len(others)
        # In scales: the true move less the measured one, after its derivatives by the slopes.
        rows, columns = np.nonzero(self.sources)
        state, sizes = np.zeros((count, n, rows.size + 1)), self.prior[self.sources] / unit[rows]
        state[..., -1] = -moves[0, :, :n] / unit
        covariance = np.tile(np.diag((self.start / unit) ** 2), (count, 1, 1))
        normal = np.zeros((rows.size + 1, rows.size + 1))
        for k, move in enumerate(moves):
            gain, spread = kalman.gain(covariance, noise**2, seen)
            surprise = np.linalg.inv(np.linalg.cholesky(spread)) @ state[:, seen]
            normal += np.tensordot(surprise, surprise, ((0, 1), (0, 1)))
            state, covariance = state - gain @ state, kalman.corrected(covariance, noise**2, gain)
            if k == len(changes):
                break
            closed = (self.transition[k] + slopes)[:, :n] * unit / unit[:, None]
            true_move = move + np.pad(state[..., -1] * unit, [(0, 0), (0, width - n)])
            state = closed @ state
            state[..., -1] += (move @ slopes.T - changes[k]) / unit
            state[:, rows, np.arange(rows.size)] += true_move[:, columns] * sizes
            covariance = closed @ covariance @ closed.T
            covariance += eye * (missed[k] / unit**2 + FINEST**2)[:, None]
        return normal[:-1, :-1], -normal[:-1, -1]
