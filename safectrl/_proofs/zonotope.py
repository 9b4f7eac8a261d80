"""How far bounded errors can carry a linear system. Equation [12] of docs/guarantee.md.

The set of errors is kept as generators, which the system turns exactly, with a weight each.
Putting it in a box at every step would blow up on anything that oscillates.
"""

from math import isqrt

import numpy as np

from safectrl._core.arrays import Array

WINDOW = 64  # sets of n generators that are merged into one, once they are that old
AFFORDABLE = 2_000_000  # products in a step, up to which every step adds a set of its own
FADED = 1e-9  # share of the whole set below which a generator is merged again


def radii(transition: Array, outputs: Array, growth: Array, forcing: Array, start: Array) -> Array:
    """Bounds (steps + 1, p, cases) on |outputs_k e_k|, where e_{k+1} = transition_k e_k + r_k.

    `transition` is (steps, n, n) and `outputs` (steps + 1, p, n). |e_0| <= `start` (n, cases), and
    |r_k| <= `forcing`_k (n, cases) + `growth`_k (n, q) times the bounds on the first q outputs.
    """
    steps, n, q = growth.shape
    bounds, identity = np.empty((steps + 1, outputs.shape[1], start.shape[1])), np.eye(n)
    stride = min(-(-(n**3) * min(steps, 2 * WINDOW) // AFFORDABLE), isqrt(steps))
    room = n * (min(2 * WINDOW, steps // stride) + steps // WINDOW + stride + 2)
    generators, weights = np.empty((room, n)), np.empty((room, start.shape[1]))
    generators[:n], weights[:n], merged, count = identity, start, 0, n
    # Most outputs are multiples of one state, whose bound serves them all.
    mixed = (np.count_nonzero(outputs, axis=2) > 1).any(axis=0)
    plain, rows = np.abs(outputs), outputs[:, mixed]
    # Where nothing can cancel, a box is exact.
    positive = (transition >= 0).all() and ((rows >= 0).all(axis=2) | (rows <= 0).all(axis=2)).all()
    for k in range(steps + 1):
        bounds[k] = plain[k] @ (np.abs(generators[:count]).T @ weights[:count])
        if rows.size:
            bounds[k, mixed] = np.abs(rows[k] @ generators[:count].T) @ weights[:count]
        if k == steps:
            break
        added = forcing[k] + growth[k] @ bounds[k, :q]
        if positive:
            weights[:n] = transition[k] @ weights[:n] + added
            continue
        generators[:count] = generators[:count] @ transition[k].T
        if (k + 1) % stride == 0 and stride > 1:  # the latest sets go into the new one's box
            latest = slice(count - (stride - 1) * n, count)
            added, count = added + np.abs(generators[latest]).T @ weights[latest], latest.start
        generators[count : count + n], weights[count : count + n] = identity, added
        count += n
        if count - merged > 2 * WINDOW * n and (k + 1) % stride == 0:
            fewer, lighter = _merge(generators[:count], weights[:count], merged)
            count = len(fewer)
            generators[:count], weights[:count], merged = fewer, lighter, count - (WINDOW + 1) * n
    return bounds


def _merge(generators: Array, weights: Array, merged: int) -> tuple[Array, Array]:
    """Enclose the oldest window, and what has faded, in a box along its own axes.

    The first `merged` generators are such boxes already. Boxing them again would compound the loss.
    """
    n = generators.shape[1]
    extents = generators * weights.sum(axis=1, keepdims=True)
    scale = np.abs(extents).sum(axis=0)
    scale = np.where(scale > 0, scale, 1.0)
    faded = (np.abs(extents[:merged]) < FADED * scale).all(axis=1)
    old, end = np.append(faded, np.ones(WINDOW * n, dtype=bool)), merged + WINDOW * n
    shape = np.nan_to_num(extents[:end][old] / scale).clip(-1, 1)  # even after an overflow
    axes = np.linalg.eigh(shape.T @ shape)[1].T
    widths = np.abs(axes @ (generators[:end][old] / scale).T) @ weights[:end][old]
    return (
        np.vstack([generators[:end][~old], axes * scale, generators[end:]]),
        np.vstack([weights[:end][~old], widths, weights[end:]]),
    )
