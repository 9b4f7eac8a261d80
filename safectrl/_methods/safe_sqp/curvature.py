"""The quasi-Newton model. It steers the search, and safety never rests on it."""

from collections import deque
from collections.abc import Callable

import numpy as np

from safectrl._arrays import Array, norm, ratio
from safectrl._methods.safe_sqp.gradients import Gradients
from safectrl._methods.safe_sqp.scale import variable_scale

Prior = Callable[[Array, Array], Array]  # (x, multipliers) to a guess at the Lagrangian's Hessian

MEMORY = 40  # secants kept for the Hessian
RECENT = 3  # secants that set the level of its first guess
DAMPING = 0.2  # share of its curvature that the model keeps along a step where none was found
RELIEF = 0.7  # concave constraints may cancel this share of the other curvature, and no more
PRIOR_LEEWAY = 2.0  # a prior's level is left alone unless it is off by more than this factor
PRIOR_CREDIT = 3.0  # and it is dropped only if it fits this many times worse than no prior
MAX_CONDITION = 1e10  # of the scaled Hessian, so that it can be factorised


class Curvature:
    """The Hessian of the Lagrangian: BFGS on top of a prior, or of a scaled identity.

    It is rebuilt from the stored secants at each iteration, so a better first guess, such as the
    prior at the new point, pays off at once.
    """

    def __init__(self, first: Gradients, prior: Prior | None) -> None:
        self._prior, self._latest = prior, first
        self._largest = np.abs(np.vstack([first.cost, first.jacobian]))
        self._secants: deque[tuple[Array, Array]] = deque(maxlen=MEMORY)
        self._turns: deque[tuple[Array, Array]] = deque(maxlen=2)
        self._level = 1.0
        self._forgotten = False
        self.cost_bends: Array | None = None  # the cost's own second derivatives, if measured
        self._rebuild(np.zeros(first.error.size))

    def start_at(self, level: float) -> None:
        """Assume this curvature in the scaled variables, until a secant tells better."""
        self._level = level
        self._rebuild(np.zeros(self._latest.error.size))

    def update(self, new: Gradients, multipliers: Array) -> None:
        """Learn from the change of the gradients since the last ones."""
        old, self._latest = self._latest, new
        self._largest = np.maximum(self._largest, np.abs(np.vstack([new.cost, new.jacobian])))
        if (step := new.centre.x - old.centre.x).any():
            self._turns.append((step, new.turn_since(old)))
            change = self._change(step, old, new, multipliers)
            errors = norm(step / new.steps) + norm(step / old.steps)
            clear = 2 * errors * new.lagrangian_error(multipliers)
            if max(abs(change @ step), step @ self.hessian @ step) > clear:
                self._secants.append((step, change))
        self._rebuild(multipliers)

    def forget(self) -> bool:
        """Drop all that may have led the search astray. False if that was tried already."""
        tried, self._forgotten = self._forgotten, True
        self._secants.clear()
        self._prior = None
        return not tried

    @property
    def diagonal(self) -> Array:
        """The best guess (d,) at the second derivative along each variable."""
        return np.diag(self.hessian) if self.cost_bends is None else self.cost_bends

    def cost_share(self, multipliers: Array) -> float:
        """How much of the Hessian the cost accounts for, along the last step."""
        if not self._turns:
            return 1.0
        step, turn = self._turns[-1]
        rows = multipliers @ np.maximum(turn @ step, 0)
        return float(np.clip(1 - ratio(rows, step @ self.hessian @ step), DAMPING / 2, 1))

    def of_rows(self, scale: Array, sideways: float) -> Array:
        """Each constraint's recent curvature (m,), in variables of size `scale`.

        A gradient that turned without steepening counts with the share `sideways`.
        """
        bends = [np.zeros_like(self._latest.error)]
        for step, turn in self._turns:
            length = norm(step / scale)
            bends += [turn @ step / length**2, sideways * np.sqrt(turn**2 @ scale**2) / length]
        return np.asarray(np.max(bends, axis=0))

    def _change(self, step: Array, old: Gradients, new: Gradients, multipliers: Array) -> Array:
        turn = new.jacobian - old.jacobian
        concave = turn @ step < 0
        bias = self.diagonal * (new.steps - old.steps) / 2
        change = new.cost - old.cost - bias + (multipliers * ~concave) @ turn
        relief = (multipliers * concave) @ turn
        share = np.clip(ratio(RELIEF * (change @ step), -relief @ step, 0.0), 0, 1)
        return np.asarray(change + share * relief)

    def _rebuild(self, multipliers: Array) -> None:
        self.scale = variable_scale(self._largest)
        prior = self._fitted_prior(multipliers)
        self.has_prior = prior is not None
        levels = [s @ y / norm(s / self.scale) ** 2 for s, y in self._secants if s @ y > 0]
        # The lowest: BFGS soon raises a curvature that is too low, and is slow to lower one.
        self._level = float(min(levels[-RECENT:], default=self._level))
        hessian = np.diag(self._level / self.scale**2) if prior is None else prior
        for step, change in self._secants:
            image = hessian @ step
            if (expected := step @ image) > 0:
                found = change if step @ change > 1e-6 * expected else DAMPING * image
                both = np.array([found, image])
                hessian += (both.T * [1 / (step @ found), -1 / expected]) @ both
        self.hessian = (hessian + hessian.T) / 2 + np.diag(np.diag(hessian) / MAX_CONDITION)

    def _fitted_prior(self, multipliers: Array) -> Array | None:
        """The prior at the level that the secants show; None if they speak against its shape."""
        if self._prior is None:
            return None
        prior = _convexified(self._prior(self._latest.centre.x, multipliers))
        pairs = [(s, y) for s, y in self._secants if s @ y > 0]
        if prior is None or not pairs:
            return prior
        s, y = np.transpose(pairs, (1, 0, 2))
        along, across = ((s @ prior) * s).sum(1), (np.linalg.solve(prior, y.T).T * y).sum(1)
        # along * across is least where the matrix maps each s onto a multiple of its y.
        without = ((s / self.scale) ** 2).sum(1) * ((y * self.scale) ** 2).sum(1)
        if _geometric_mean(along * across / without) > PRIOR_CREDIT:
            return None
        level = _geometric_mean((s * y).sum(1) / along)
        return prior * (level / float(np.clip(level, 1 / PRIOR_LEEWAY, PRIOR_LEEWAY)))


def _convexified(matrix: Array) -> Array | None:
    """`matrix` with its eigenvalues made positive; None if it says nothing."""
    if not np.isfinite(matrix).all() or not np.diag(matrix).any():
        return None
    size = np.sqrt(np.abs(np.diag(matrix)))
    size = np.where(size > 0, size, size.max())
    sizes = np.outer(size, size)
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2 / sizes)
    values = np.maximum(np.abs(values), 100 * np.abs(values).max() / MAX_CONDITION)
    return np.asarray((vectors * values) @ vectors.T * sizes)


def _geometric_mean(values: Array) -> float:
    return float(np.exp(np.log(values).mean()))
