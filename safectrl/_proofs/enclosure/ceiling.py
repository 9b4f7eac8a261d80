"""One bound on the errors of all states, where they only spread as heat does. [30]

The doubt of a conductivity is large on each slope, and cancels in each row's sum. Bounds that take
the slopes one by one then blow up, the sooner the finer a rod is cut. This one takes the sums.
"""

from typing import NamedTuple

import numpy as np

from safectrl._core.arrays import Array
from safectrl._proofs.enclosure.forms import ROUNDING, UPWARDS, Range
from safectrl._proofs.enclosure.motion import Motion
from safectrl._proofs.enclosure.sets import MOST_FOR_GENERATORS
from safectrl._proofs.enclosure.sparse import Sparse

MOST_GROWTH = 1.0  # of the largest error over a trial, in powers of e, where errors only spread
OF_LAGS = 0.3  # the same, that is allowed for the lags' errors


class Ceiling(NamedTuple):
    """If |e| <= β `weights` as a span begins, the same holds with β `within`[0] + `within`[1] all
    through it, and likewise `at_end`. Those are (2, S, z), and may be infinite."""

    weights: Array
    within: Array
    at_end: Array


def only_spreads(motion: Motion, slopes: Sparse, steps: int) -> bool:
    """With these slopes (..., z, z) of the rate, is a ceiling worth working out?"""
    if motion.size <= MOST_FOR_GENERATORS or motion.signs or motion.feedback is not None:
        return False
    growth = _growth(motion, slopes, Range(slopes.values, slopes.values), None, 0 * motion.forcing)
    return bool(growth.max() * motion.dt * steps < MOST_GROWTH)


def ceiling(
    motion: Motion,
    slopes: Sparse,
    off: Array,
    sums: Array,
    forcing: tuple[Array, Array],
    durations: Array,
) -> Ceiling:
    """The rate's `slopes` (S, z, z) are `off` by so much, and those by all but the lags add up to
    at most `sums` (S, z). The `forcing` is a rate and an impulse (S, z). No gain may act."""
    off = off + ROUNDING * np.abs(slopes.values)
    known, sizes = Range(slopes.values - off, slopes.values + off), np.abs(slopes.values) + off
    weights, h, (rate, impulse) = np.ones(motion.size), durations, forcing
    pulls = slopes.like(sizes.max(axis=0)).dense()[:, motion.lags]
    pulls[motion.lags] = 0
    weights[motion.lags] = OF_LAGS / (h.sum() * pulls.sum(axis=1).max() + OF_LAGS)
    growth = _growth(motion, slopes, known, sums, weights)
    if motion.sheet.continuous:
        factor = UPWARDS * np.exp(growth * h + ROUNDING * np.abs(growth * h))
        most = np.maximum(factor, 1)
        added = most * (h * (rate / weights).max(axis=1) + (impulse / weights).sum(axis=1))
        within, at_end = np.array([most, added]), np.array([factor, added])
        return Ceiling(weights, *(UPWARDS * one[..., None] * weights for one in (within, at_end)))
    added = (rate + impulse + slopes.like(sizes).times(impulse)).max(axis=1)
    at_end = UPWARDS * np.array([1 + growth + ROUNDING, added])[..., None] * weights
    at_end[..., _sources(motion) != np.arange(motion.size)] = np.inf
    return Ceiling(weights, np.full_like(at_end, np.inf), at_end)


def _growth(
    motion: Motion, slopes: Sparse, known: Range, sums: Array | None, weights: Array
) -> Array:
    """How fast (...) the largest error can grow, for its size. Only the lags' `weights` count.

    A discrete plant steps from a copy, so its slope by a state's own copy is its map's less 1.
    """
    rows, columns, sources = slopes.rows, slopes.columns, _sources(motion)
    lagging, own = np.isin(np.arange(motion.size), motion.lags), sources[rows] == sources[columns]
    against = np.maximum(-known.low - np.where(own, np.inf if motion.sheet.continuous else 1, 0), 0)
    sizes, by_lag = np.maximum(-known.low, known.high), lagging[columns]
    if sums is None:
        sums = slopes.by_row(known.high * ~by_lag)
    besides = slopes.by_row(np.where(by_lag, sizes * weights[columns], 2 * against))
    growth = sums + UPWARDS * besides + ROUNDING * slopes.by_row(sizes)
    # A lag follows its input alone, so its error can only fade.
    of_lags = slopes.by_row(np.where(own, np.maximum(known.high, 0), np.where(sizes, np.inf, 0)))
    growth = np.where(lagging, of_lags, growth)
    return np.asarray(growth[..., sources == np.arange(motion.size)].max(axis=-1))


def _sources(motion: Motion) -> Array:
    """The entry of z that each is a copy of, or itself."""
    return np.asarray(motion.shift.argmax(axis=1))
