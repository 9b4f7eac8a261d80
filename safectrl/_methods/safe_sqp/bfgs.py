"""A positive definite matrix from secants: steps, and the changes of a gradient over them."""

from collections.abc import Iterable

import numpy as np
from scipy.linalg.lapack import dpotrf

from safectrl._core.arrays import Array, norm

Secant = tuple[Array, Array]

RECENT = 3  # secants that set the level of the initial matrix
DAMPING = 0.2  # share of its curvature that the matrix keeps along a step where none was found
FLAT = 1e-6  # share of the expected curvature below which a step counts as having found none
MAX_CONDITION = 1e10  # of the scaled matrix, so that it can be factorised


def bfgs(initial: Array, secants: Iterable[Secant]) -> Array:
    """`initial` (d, d), updated with each secant in turn.

    Secants across a kink can be so large that rounding spoils the result; they are then left out.
    """
    matrix = initial.copy()
    for step, change in secants:
        image = matrix @ step
        if (expected := step @ image) > 0:
            found = change if step @ change > FLAT * expected else DAMPING * image
            both = np.array([found, image])
            matrix += (both.T * [1 / (step @ found), -1 / expected]) @ both
    matrix = (matrix + matrix.T) / 2 + np.diag(np.diag(matrix) / MAX_CONDITION)
    return matrix if np.isfinite(matrix).all() and dpotrf(matrix)[1] == 0 else initial


def lowest_level(secants: Iterable[Secant], scale: Array | float, default: float) -> float:
    """The lowest recent curvature in variables of size `scale`, to start from.

    BFGS soon raises a curvature that is too low, and is slow to lower one.
    """
    levels = [s @ y / norm(s / scale) ** 2 for s, y in secants if s @ y > 0]
    return float(min(levels[-RECENT:], default=default))
