"""SafeOptSwarm's parts: one Gaussian process for all outputs, and a swarm that searches it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy.linalg import solve_triangular

from safectrl._core.arrays import Array, ratio
from safectrl._core.sample import Sample
from safectrl._methods.base import Brief

JITTER = 1e-10  # of the prior variance: keeps the kernel matrix positive definite in float64
RESCALING = 1.5  # the most that one fit changes the length scale by
LONGEST = 30.0  # length scale, in radii of the samples: they say nothing of what lies further

FARTHEST = 1e3  # sizes of a variable from the start: keeps x finite on a cost with no minimum
MAX_DEVIATION = 0.02  # of the prior's: beyond it a point is a guess, whatever its slack
KEPT_SHARE = 0.5  # of the best sample's slack: a margin for the model's being wrong
SLOWEST = 1e-3  # launch of a particle, in radii of the samples
FLIGHT = 20  # moves of a swarm
INERTIA = (0.9, 0.4)  # at the first and last move: roam, then settle
ATTRACTION = 1.5  # of a particle to its own best position, and to the swarm's

Fitness = Callable[[Array, Array], Array]  # of means (n, 1 + m) and their deviation (n,)


def regressor(length: float, jitter: float = JITTER) -> Any:
    """An unfitted process of unit variance. Only this function needs scikit-learn."""
    try:
        from sklearn.gaussian_process import GaussianProcessRegressor, kernels
    except ImportError as error:
        raise ValueError(
            "method 'safeopt-swarm' needs scikit-learn. "
            'Install the extra: pip install "safectrl[safeopt]"'
        ) from error
    return GaussianProcessRegressor(kernels.RBF(length, "fixed"), alpha=jitter, optimizer=None)


class Surrogate:
    """Predicts 1 + m outputs, the cost first, each in units of its own prior deviation.

    The prior mean is the best cost, and 0 for a constraint, so what is unexplored is not safe.
    Distances are measured in `size` (d,), and `length` is the kernel's length scale.
    `radius` is the distance from the best sample to the farthest, and `slack` (m,) is the best's.
    """

    def __init__(self, samples: list[Sample], size: Array, length: float) -> None:
        self.best = min(samples, key=lambda sample: sample.cost)
        self.size, self.length = size, length
        self.points = np.array([sample.x for sample in samples])
        inputs = self._inputs(self.points)
        outputs = np.array([[s.cost - self.best.cost, *s.constraints] for s in samples])
        largest = np.abs(outputs).max(axis=0)
        outputs = ratio(outputs, largest, 0.0)
        jitter = max(JITTER, self.best.precision**2)
        self._process = regressor(length, jitter).fit(inputs, outputs)
        self.radius = float(np.linalg.norm(inputs, axis=1).max())

        # With the kernel fixed, each output's likeliest variance has a closed form.
        weights = self._process.alpha_.reshape(outputs.shape)
        variances = (outputs * weights).mean(axis=0)
        self._whiten = solve_triangular(self._process.L_, np.eye(len(samples)), lower=True)
        # Samples that lie too close to tell apart count as one, or they would feign confidence.
        distinct = len(samples) - jitter * np.sum(self._whiten**2)
        deviations = np.sqrt(np.maximum(variances * len(samples) / distinct, 1))
        self._weights = weights / deviations
        self.slack = ratio(-self.best.constraints, (largest * deviations)[1:], 0.0)
        varied = variances[variances > 0]
        volume = np.log(np.diag(self._process.L_)).sum()
        self.likelihood = float(-len(samples) / 2 * np.log(varied).sum() - varied.size * volume)

    def predict(self, points: Array) -> tuple[Array, Array]:
        """The means (n, 1 + m) at `points` (n, d), and the deviation (n,) that they share."""
        # The regressor's own `predict` spends most of so small a call on checking its input.
        covariances = self._process.kernel_(self._inputs(points), self._process.X_train_)
        variances = 1 - np.sum((covariances @ self._whiten.T) ** 2, axis=1)
        return covariances @ self._weights, np.sqrt(
            np.maximum(variances, JITTER / len(self._whiten))
        )

    def _inputs(self, points: Array) -> Array:
        return (points - self.best.x) / self.size


def likeliest(samples: list[Sample], size: Array, length: float) -> Surrogate:
    """The likeliest model with a length scale at or next to `length`."""
    model = Surrogate(samples, size, length)
    lengths = (length / RESCALING, min(length * RESCALING, LONGEST * model.radius))
    others = [Surrogate(samples, size, other) for other in lengths if other > 0]
    return max([model, *others], key=lambda candidate: candidate.likelihood)


class Found(NamedTuple):
    """Each particle's best position (n, d), the fittest first, and the fitness of that one."""

    points: Array
    fitness: float


@dataclass(frozen=True)
class Swarm:
    """Particle swarm optimisation over the points that `model` holds to be safe."""

    brief: Brief
    model: Surrogate
    beta: float
    particles: int
    rng: np.random.Generator

    def fly(self, known: Array, fitness: Fitness) -> Found:
        """Maximise `fitness`, starting from the fittest of the `known` points."""
        scores = self._score(known, fitness)
        fittest = np.resize(np.argsort(-scores, kind="stable"), self.particles)
        best, scores = known[fittest], scores[fittest]
        position, velocity = best, self._launch()
        for inertia in np.linspace(*INERTIA, FLIGHT):
            own, social = ATTRACTION * self.rng.random((2, *best.shape))
            pull = own * (best - position) + social * (best[scores.argmax()] - position)
            velocity = inertia * velocity + pull
            position = np.clip(position + velocity, self.brief.lower, self.brief.upper)
            points = self.brief.snap(position)
            new = self._score(points, fitness)
            best, scores = np.where((new > scores)[:, None], points, best), np.maximum(new, scores)
        return Found(best[np.argsort(-scores, kind="stable")], float(scores.max()))

    def _launch(self) -> Array:
        """Velocities (n, d) of many sizes, because the safe set may be wide or a sliver."""
        size = self.model.size
        speeds = self.model.radius * SLOWEST ** self.rng.random((self.particles, 1))
        directions = self.rng.normal(size=(self.particles, size.size)) / np.sqrt(size.size)
        return np.asarray(speeds * size * directions)

    def _score(self, points: Array, fitness: Fitness) -> Array:
        mean, spread = self.model.predict(points)
        mean[:, 1:] += KEPT_SHARE * self.model.slack
        safe = (mean[:, 1:] + self.beta * spread[:, None] < 0).all(axis=1)
        near = (np.abs(points - self.brief.start.x) <= FARTHEST * self.model.size).all(axis=1)
        if np.isfinite(longest := self.brief.max_step).any():
            distances = scipy.spatial.distance.cdist(
                points / longest, self.model.points / longest, "chebyshev"
            )
            near &= distances.min(axis=1) <= 1
        # On a grid the next point along has to be allowed, however little is known of it.
        best = self.model.best
        adjacent = (np.abs(points - best.x) < 2 * best.least_move).all(axis=1)
        informed = (spread <= MAX_DEVIATION) | adjacent
        return np.where(safe & near & informed, fitness(mean, spread), -np.inf)
