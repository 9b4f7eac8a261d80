"""The natural size of each variable, estimated from the gradients."""

import numpy as np

from safectrl._core.arrays import Array, ratio

# Variance of the logarithms that chance alone gives: so much for one row, and a floor for many.
CHANCE, CHANCE_FLOOR = 3.0, 0.1
CHANCE_DECAY = -1.5  # the power of the number of rows: the largest of many entries varies less


def variable_scale(magnitudes: Array) -> Array:
    """Sizes (d,) with which each variable is the strongest in some row of `magnitudes` (n, d).

    They are shrunk towards 1, all the way if they differ by no more than chance would explain.
    """
    # A row on one variable alone says nothing about how it compares with the others.
    rows = magnitudes[(magnitudes > 0).sum(axis=1) > 1]
    used, scale = rows.any(axis=0), np.ones(magnitudes.shape[1])
    if not used.any():
        return scale
    shares = rows[:, used] / rows.max(axis=1, keepdims=True)
    logs = -np.log(shares.max(axis=0))
    counts = np.maximum((shares > 0).sum(axis=0), 1)
    chance = CHANCE * np.mean(counts**CHANCE_DECAY) + CHANCE_FLOOR
    scale[used] = np.exp((logs - logs.mean()) * np.maximum(1 - ratio(chance, logs.var()), 0))
    return scale
