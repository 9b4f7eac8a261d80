"""The natural size of each variable, judged from the gradients."""

import numpy as np

from safectrl._arrays import Array, ratio

SWEEPS = 8  # of evening out rows and columns in turn; the sizes are needed to a digit only
# Variance of the logarithms that chance alone gives: so much over the number of rows, plus a floor.
CHANCE, CHANCE_FLOOR = 2.5, 0.3


def variable_scale(magnitudes: Array) -> Array:
    """Sizes (d,) that even out the columns of `magnitudes` (n, d), whatever each row's unit.

    They are shrunk towards 1, all the way if they differ by no more than chance would explain.
    """
    # A row on one variable alone says nothing about how it compares with the others.
    rows = magnitudes[(magnitudes > 0).sum(axis=1) > 1]
    used, scale = rows.any(axis=0), np.ones(magnitudes.shape[1])
    if not used.any():
        return scale
    squares = (rows[:, used] / rows.max(axis=1, keepdims=True)) ** 2
    per_column, per_row = (rows[:, used] > 0).sum(axis=0), (rows > 0).sum(axis=1)
    weights = np.ones(used.sum())
    for _ in range(SWEEPS):
        weights = np.minimum(ratio(per_column, (per_row / (squares @ weights)) @ squares), 1e30)
    logs = np.log(weights) / 2
    trust = 1 - ratio(CHANCE * np.mean(1 / per_column) + CHANCE_FLOOR, logs.var())
    scale[used] = np.exp((logs - logs.mean()) * np.maximum(trust, 0))
    return scale
