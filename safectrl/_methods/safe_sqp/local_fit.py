"""Quadratics through the samples round a point, each with a measure of how far it may be off.

Equation numbers refer to docs/safe-sqp.md.
"""

import numpy as np
import scipy

from safectrl._core.arrays import Array, ratio

REMAINDERS = np.geomspace(1e-9, 1, 19)  # sizes of the cubic term to try, over the steepest slope
ROUNDING = 1e-9  # of that slope: the least error of a value, which keeps the fit well conditioned
BENDING = 0.15  # the likely size of a quadratic term over that of a linear one, at one tick
PLAUSIBLE = 3.0  # a remainder is ruled out if it is less likely than the best by so many e-folds
SAMPLES_PER_TERM = 5  # the nearest ones are used


class LocalFit:
    """Fits the `changes` (n, k) of k readings over `moves` (n, d) from the point: (36).

    It is a Bayesian regression, in which the error of a quadratic grows as the distance cubed.
    """

    def __init__(self, moves: Array, changes: Array, errors: Array) -> None:
        count = _terms(moves).shape[1]
        moves, first = np.unique(moves, axis=0, return_index=True)
        changes = changes[first]
        nearest = np.argsort(np.linalg.norm(moves, axis=1))[: SAMPLES_PER_TERM * count]
        moves, changes = moves[nearest], changes[nearest]
        distances = np.linalg.norm(moves, axis=1)
        slopes = _steepest(moves, changes)
        self._sizes = np.where(slopes > 0, slopes, 1)
        self._least = ROUNDING + 2 * errors / self._sizes
        fits = [
            _regress(_terms(moves), column, REMAINDERS[:, None] * distances**3 + least)
            for column, least in zip((changes / self._sizes).T, self._least, strict=True)
        ]
        self._weights, self._spread, self._remainder = map(np.array, zip(*fits, strict=True))

    def change(self, moves: Array) -> Array:
        """The expected change (n, k) of each reading."""
        return np.asarray(_terms(moves) @ self._weights.T * self._sizes)

    def deviation(self, moves: Array) -> Array:
        """Its standard deviation (n, k)."""
        fitted = np.linalg.norm(_terms(moves) @ self._spread, axis=2).T
        cubes = np.linalg.norm(moves, axis=1)[:, None] ** 3
        return np.asarray((fitted + self._remainder * cubes + self._least) * self._sizes)

    def bearing(self, moves: Array, other: Array) -> Array:
        """How much (n,) a sample at each move would tell of the readings at the move `other`."""
        spreads = _terms(np.vstack([other, moves])) @ self._spread
        shared = np.abs(spreads[:, 1:] @ spreads[:, 0, :, None])[..., 0].T
        return np.asarray((shared * self._sizes / self.deviation(moves)).sum(axis=1))


def _steepest(moves: Array, changes: Array) -> Array:
    """The largest slope (k,) between any two samples, the point itself among them."""
    apart = scipy.spatial.distance.pdist(np.vstack([0 * moves[0], moves]))
    rises = [scipy.spatial.distance.pdist(np.append(0, column)[:, None]) for column in changes.T]
    return np.asarray(ratio(rises, apart, 0.0).max(axis=1))


def _terms(moves: Array) -> Array:
    """Each variable, and each product of two."""
    i, j = np.triu_indices(moves.shape[1])
    return np.hstack([moves, BENDING * moves[:, i] * moves[:, j]])


def _regress(terms: Array, values: Array, errors: Array) -> tuple[Array, Array, float]:
    """The weights, a root of their covariance, and the largest remainder that is plausible.

    `errors` (remainders, n) are those of the values under each remainder.
    """
    count = terms.shape[1]
    prior = np.broadcast_to(np.eye(count, count + 1), (len(errors), count, count + 1))
    rows = np.column_stack([terms, values]) / errors[:, :, None]
    roots = np.asarray(np.linalg.qr(np.concatenate([rows, prior], axis=1), mode="r"))
    pivots = np.abs(np.diagonal(roots, axis1=1, axis2=2))
    surprise = pivots[:, -1] ** 2 / 2 + np.log(pivots[:, :-1]).sum(1) + np.log(errors).sum(1)
    chosen = np.flatnonzero(surprise <= surprise.min() + PLAUSIBLE)[-1]
    spread = np.linalg.inv(roots[chosen, :-1, :-1])
    return spread @ roots[chosen, :-1, -1], spread, float(REMAINDERS[chosen])
