"""The quasi-Newton model. It steers the search, and safety never rests on it."""

from collections import deque
from collections.abc import Callable

import numpy as np

from safectrl._arrays import Array, norm, ratio
from safectrl._methods.safe_sqp.gradients import Gradients

Prior = Callable[[Array, Array], Array]  # (x, multipliers) to a guess at the Lagrangian's Hessian

MEMORY = 40  # secants kept for the Hessian
ROW_MEMORY = 3  # secants kept for the constraints' own curvature
DAMPING = 0.2  # Powell's: one secant lowers the curvature along its step to no less than this share
SAME_SCALE = 4.0  # variables whose sizes seem to differ by less are treated alike
MAX_CONDITION = 1e10  # of the scaled Hessian, so that it can be factorised
import os

GM = os.environ.get("GM", "a")


class Curvature:
    """The Hessian of the Lagrangian: damped BFGS on top of a prior, or of a scaled identity."""

    def __init__(self, first: Gradients, prior: Prior | None) -> None:
        self._prior = prior
        self._latest = first
        self._largest = np.abs(np.vstack([first.cost, first.jacobian]))
        self._secants: deque[tuple[Array, Array]] = deque(maxlen=MEMORY)
        self._row_secants: deque[tuple[Array, Array]] = deque(maxlen=ROW_MEMORY)
        self.scale = _variable_scale(self._largest)
        self.level = 1.0  # curvature in scaled variables, until a secant tells better

    @property
    def informed(self) -> bool:
        return self._prior is not None or bool(self._secants)

    def update(self, new: Gradients, multipliers: Array) -> None:
        """Learn from the change of the gradients since the last ones."""
        old, self._latest = self._latest, new
        self._largest = np.maximum(self._largest, np.abs(np.vstack([new.cost, new.jacobian])))
        self.scale = _variable_scale(self._largest)
        step = new.centre.x - old.centre.x
        # A forward difference is the gradient half a probe away.
        step = step + (new.steps - old.steps) / 2 * 0
        if not step.any():
            return
        doubt = norm(step / new.steps) + norm(step / old.steps)
        bends = (new.jacobian - old.jacobian) @ step
        self._row_secants.append((step, np.maximum(bends - doubt * new.error, 0)))
        change = new.lagrangian(multipliers) - old.lagrangian(multipliers)
        noise = doubt * new.lagrangian_error(multipliers)
        expected = step @ self.hessian(multipliers) @ step
        if max(abs(change @ step), expected) > 2 * noise:
            self._secants.append((step, change))

    def forget(self) -> None:
        """Drop all that may have led the search astray."""
        self._secants.clear()
        self._prior = None

    def hessian(self, multipliers: Array) -> Array:
        """A positive definite (d, d) model at the latest gradients."""
        hessian = self._initial(multipliers)
        for step, change in self._secants:
            image = hessian @ step
            expected, found = step @ image, step @ change
            if found < DAMPING * expected and (
                found <= 0 or GM.endswith("d") or found < 1e-3 * expected
            ):
                weight = (1 - DAMPING) * expected / (expected - found)
                change = weight * change + (1 - weight) * image
            if expected > 0:
                both = np.array([change, image])
                hessian += (both.T * [1 / (step @ change), -1 / expected]) @ both
        hessian = (hessian + hessian.T) / 2
        return hessian + np.diag(np.diag(hessian) / MAX_CONDITION)

    def of_rows(self, hessian: Array) -> Array:
        """Each constraint's curvature (m,) along the last steps, as a multiple of `hessian`'s."""
        shares = [ratio(bends, step @ hessian @ step, 0.0) for step, bends in self._row_secants]
        return np.asarray(np.max([np.zeros_like(self._latest.error), *shares], axis=0))

    def _initial(self, multipliers: Array) -> Array:
        if self._prior is not None:
            prior = _convexified(self._prior(self._latest.centre.x, multipliers))
            if prior is not None:
                levels = [s @ y / (s @ prior @ s) for s, y in self._secants if s @ y > 0]
                level = np.exp(np.mean(np.log(levels))) if levels else 1.0
                return prior * (level / np.clip(level, 0.5, 2))
        levels = [s @ y / norm(s / self.scale) ** 2 for s, y in self._secants if s @ y > 0]
        ups = [norm(y * self.scale) ** 2 / (s @ y) for s, y in self._secants if s @ y > 0]
        if levels:
            self.level = {
                "a": levels[-1],
                "b": min(levels),
                "c": ups[-1],
                "e": np.sqrt(ups[-1] * levels[-1]),
                "f": np.exp(np.mean(np.log(levels))),
                "g": min(levels[-3:]),
                "h": min(levels) / 2,
            }[GM[0]]
        return np.diag(self.level / self.scale**2)


def _convexified(matrix: Array) -> Array | None:
    """`matrix` with its eigenvalues made positive; None if it says nothing."""
    if not np.isfinite(matrix).all() or not np.diag(matrix).any():
        return None
    size = np.sqrt(np.abs(np.diag(matrix)))
    size = np.where(size > 0, size, size.max())
    sizes = np.outer(size, size)
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2 / sizes)
    values = np.maximum(np.abs(values), np.abs(values).max() / MAX_CONDITION**0.75)
    return np.asarray((vectors * values) @ vectors.T * sizes)


def _variable_scale(largest: Array) -> Array:
    """The size (d,) of each variable that evens out the rows and columns of the gradients."""
    used = largest.any(axis=0)
    scale = np.ones(used.size)
    # A row on one variable alone says nothing about how it compares with the others.
    squares = largest[(largest > 0).sum(axis=1) > 1][:, used] ** 2
    if not squares.any(axis=0).all() or not squares.size:
        return scale
    weights = np.ones(squares.shape[1])
    for _ in range(8):
        weights = (
            ratio(1, squares @ weights, 0.0) @ (squares > 0) * 0 + (squares > 0).sum(axis=0)
        ) / (ratio((squares > 0).sum(axis=1), squares @ weights, 0.0) @ squares)
    logs = np.log(weights) / 2
    logs -= np.median(logs)
    scale[used] = np.exp(logs - np.clip(logs, -np.log(SAME_SCALE), np.log(SAME_SCALE)))
    return scale
