"""The slopes of the model's error, learnt from differences between rollouts at the same step.

A difference cancels whatever depends on time alone. One function of z is fitted to all steps,
and then corrected step by step from the nearest rollouts. Equation numbers: docs/safe-ilc.md.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from safectrl._core.arrays import Array, Mask, ratio
from safectrl._methods.regression import evidence_fit, ridge_inverse

BUMPS = 9  # bell curves along each entry of z
MOST_FOR_PRODUCTS = 12  # entries of z, up to which their products are features too
NARROW = 16  # and up to which each state has a fit of its own to all of them
MOST_ROWS = 3000  # differences in the shared fit; longer horizons are thinned
REWEIGHTINGS, RELEVANCE_ROUNDS = 3, 3
OUTLYING = 4.0  # typical residuals, from which one counts for less
LENGTH = 0.5  # of the scale: the distance over which what the shared fit missed keeps its slope
UNEXPLAINED = 0.03  # share of a step's residual that no slope is trusted to explain
WILDEST = 3.0  # typical corrections, beyond which one is taken for a jump and cut off


@dataclass(frozen=True, eq=False)
class Rollout:
    """Measured `z` (steps + 1, n + m), the model's `errors` (steps, n), and their `noise` (n,)."""

    z: Array
    errors: Array
    noise: Array
    is_probe: bool = False


Pair = tuple[Rollout, Rollout]  # a baseline, and a rollout that was planned from it


class SharedFit:
    """The error as a function of z alone: a Bayesian linear regression on features. (2)

    Each state's has those of its `sources` (n, n + m).
    """

    def __init__(self, pairs: list[Pair], scale: Array, sources: Mask) -> None:
        self._scale = scale
        every = slice(None, -1, -(-len(pairs) * len(pairs[0][0].errors) // MOST_ROWS))
        seen = np.concatenate([one.z[every] for pair in pairs for one in pair]) / scale
        self._middle = (seen.max(axis=0) + seen.min(axis=0)) / 2
        half = np.maximum(np.ptp(seen, axis=0) / 2, 0.25)
        self._bumps = np.linspace(-half, half, BUMPS).T
        self._breadth = 3 * half[:, None] / (BUMPS - 1)
        self._products = np.triu_indices(scale.size if scale.size <= MOST_FOR_PRODUCTS else 0)

        rows, targets, noise = [], [], []
        for old, new in pairs:
            moves = np.linalg.norm((new.z - old.z)[every] / scale, axis=1, keepdims=True)
            size = np.hypot(moves, moves.mean() / 2) + np.finfo(float).tiny
            rows.append((self._features(new.z[every]) - self._features(old.z[every])) / size)
            targets.append((new.errors - old.errors)[:: every.step] / size)
            noise.append(np.hypot(old.noise, new.noise) / size)
        features, targets_, noises = map(np.concatenate, (rows, targets, noise))
        width = scale.size
        singles = width + np.arange(width + self._products[0].size)
        groups = np.concatenate([np.repeat(np.arange(width), BUMPS), singles])
        self._weights = np.zeros((len(sources), groups.size))
        products = np.ones(self._products[0].size, dtype=bool)
        for i, own in enumerate(sources):
            used = np.concatenate([own, own, products])[groups]
            numbers = np.unique(groups[used], return_inverse=True)[1]
            fitted = _regress(features[:, used], targets_[:, i], noises[:, i], numbers)
            self._weights[i, used] = fitted

    def residuals(self, old: Rollout, new: Rollout) -> Array:
        """The part (steps, n) of the errors' difference that this fit does not explain."""
        change = self._features(new.z[:-1]) - self._features(old.z[:-1])
        return np.asarray(new.errors - old.errors - change @ self._weights.T)

    def slopes(self, z: Array) -> Array:
        """The derivative (steps, n, n + m) along a rollout."""
        x, width = z[:-1] / self._scale - self._middle, self._scale.size
        bumps, linear, products = np.split(self._weights, [width * BUMPS, width * (BUMPS + 1)], 1)
        offsets = (x[..., None] - self._bumps) / self._breadth
        flanks = -offsets * np.exp(-(offsets**2) / 2)
        slopes = np.einsum("kjb,ijb->kij", flanks, bumps.reshape(-1, width, BUMPS)) + linear
        if products.size:
            square = np.zeros((len(linear), width, width))
            square[:, *self._products] = products
            slopes += np.einsum("ijl,kl->kij", square + square.swapaxes(1, 2), x)
        return np.asarray(slopes / self._scale)

    def _features(self, z: Array) -> Array:
        x = z / self._scale - self._middle
        bumps = self._breadth * np.exp(-(((x[..., None] - self._bumps) / self._breadth) ** 2) / 2)
        products = x[:, self._products[0]] * x[:, self._products[1]]
        return np.hstack([bumps.reshape(len(x), -1), x, products])


def local_slopes(
    fit: SharedFit, here: Rollout, others: list[Rollout], scale: Array, smooth: bool
) -> Array:
    """The slopes (steps, n, n + m) at `here`, corrected at each step by the other rollouts. (3)

    Unless probes have shown the plant to be `smooth`, a wild correction is cut off.
    """
    moves = np.stack([(other.z - here.z)[:-1] / scale for other in others], axis=1)
    residuals = np.stack([fit.residuals(here, other) for other in others], axis=1)
    distances = np.linalg.norm(moves, axis=2)
    noise = np.array([np.hypot(here.noise, other.noise) for other in others])
    trusted = np.array([other.is_probe and smooth for other in others])
    blur = distances * (distances / LENGTH + np.where(trusted, 0, UNEXPLAINED))
    clear = ratio(np.maximum(np.abs(residuals) - 2 * noise, 0), distances[..., None], 0.0)
    typical = np.quantile(clear, 0.99 if smooth else 0.6, axis=(0, 1))
    corrections = np.zeros((len(moves), *typical.shape, scale.size))
    erring = np.flatnonzero(typical)
    relative = noise[:, erring] / typical[erring]
    # In a large plant, states whose noise is alike to within a factor of 8 share one inverse.
    levels = erring if scale.size <= NARROW else np.frexp(relative.max(axis=0))[1] // 3
    for level in np.unique(levels):
        own = levels == level
        doubt = (blur + relative[:, own].max(axis=1) + np.finfo(float).tiny)[..., None]
        corrections[:, erring[own]] = ridge(moves / doubt, residuals[..., erring[own]] / doubt)
    if not smooth:
        lengths = np.linalg.norm(corrections, axis=2, keepdims=True)
        corrections *= np.minimum(ratio(WILDEST * typical[:, None], lengths), 1)
    return np.asarray(fit.slopes(here.z) + corrections / scale)


def ridge(rows: Array, targets: Array) -> Array:
    """For each step, and each column of its targets, the w that minimises |rows w - targets|^2 +
    |w|^2; as (steps, columns, entries)."""
    return np.asarray((ridge_inverse(rows) @ targets).mT)


def _regress(features: Array, targets: Array, noise: Array, groups: NDArray[np.intp]) -> Array:
    """Weights with a prior variance for each group, set by MacKay's rule, and robust to jumps."""
    size = np.sqrt(np.mean(targets**2))
    if size <= np.sqrt(np.mean(noise**2)) and (np.abs(targets) <= 4 * noise).all():
        return np.zeros(features.shape[1])
    targets, noise = targets / size, noise / size
    counts = np.bincount(groups)
    prior, residuals = 1 / counts[groups] ** 2.0, targets
    for _ in range(REWEIGHTINGS):
        misfit = max(1.5 * np.median(np.abs(residuals)), 0.1 * np.sqrt(np.mean(residuals**2)), 1e-4)
        deviation = np.sqrt(misfit**2 + noise**2 + (residuals / OUTLYING) ** 2)
        weighted = features / deviation[:, None]
        gram, pull = weighted.T @ weighted, weighted.T @ (targets / deviation)
        weights, prior = evidence_fit(gram, pull, prior, groups, RELEVANCE_ROUNDS, (1e-12, 10))
        residuals = targets - features @ weights
    return np.asarray(size * weights)
