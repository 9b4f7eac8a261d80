"""Bounds on exp(A t) over each span. Equation [21] of docs/guarantee.md."""

from itertools import pairwise
from math import factorial
from typing import NamedTuple

import numpy as np
from scipy.linalg import matrix_balance

from safectrl._core.arrays import Array
from safectrl._proofs.enclosure.forms import ROUNDING, UPWARDS
from safectrl._proofs.enclosure.sparse import Sparse, chunks, kinds

SERIES, SMALL = 10, 1 / 8  # terms of the exponential's series, for a matrix of at most this norm
MOST_DOUBLINGS = 40
ALIKE = 0.05  # share by which an error may grow over a trial, for spans that share a matrix


class Exponential(NamedTuple):
    """For each span (S, z, z): exp(A h) is within `doubt` of `value`. Over 0 <= t <= h, |exp(A t)|
    stays below `peak`, and its integral below `area`."""

    value: Array
    doubt: Array
    peak: Array
    area: Array


class Exponentials:
    """Of the matrices `a` and the times `h` (S,). Span j has that of its `kind`_j among `distinct`.
    In units of `scale` (z,), each state acts on the others about as much as they do on it."""

    def __init__(self, a: Sparse, h: Array) -> None:
        (firsts, self.kind), n = kinds(a.values, h), a.shape[0]
        self.scale = _balanced(a, h)
        linked = a.like(1.0 * np.any(a.values, axis=0)).dense()
        held = not (linked @ linked).any()  # as the copy that a discrete plant steps from is
        for _ in range(n.bit_length()):
            linked = np.sign(linked + np.eye(n) + linked @ linked)
        tail = 2 * SMALL**SERIES / factorial(SERIES) * linked * np.outer(self.scale, 1 / self.scale)
        bounds = np.empty((4, len(firsts), n, n))
        for part in chunks(len(firsts), n * n):
            times = h[firsts[part], None, None]
            x = a[firsts[part]].dense() * times
            bounds[:, part] = _straight(x) if held else _by_doubling(x, self.scale, tail)
            bounds[3, part] *= UPWARDS * np.abs(times)
        self.distinct = Exponential(*bounds)

    def __getitem__(self, spans: slice) -> Exponential:
        return Exponential(*(part[self.kind[spans]] for part in self.distinct))

    def value(self, span: int) -> Array:
        return np.asarray(self.distinct.value[self.kind[span]])


def alike(a: Sparse, h: Array) -> Array:
    """The spans' values of `a`, each as the last one's unless that is off by enough to matter."""
    scale, values = _balanced(a, h), a.values.copy()
    for last, own in pairwise(values):
        if (a.like(np.abs(own - last)).times(scale) * h.sum() <= ALIKE * scale).all():
            own[:] = last
    return values


def _balanced(a: Sparse, h: Array) -> Array:
    """Any scale is sound. A wild span has no say in it, and costs the others nothing."""
    sizes = np.abs(a.values * h[:, None])
    tame = sizes[sizes.max(axis=1, initial=0) < 2.0**MOST_DOUBLINGS].max(axis=0, initial=0)
    return np.asarray(matrix_balance(a.like(tame).dense(), permute=False, separate=True)[1][0])


def _straight(x: Array) -> Exponential:
    """Over a time of 1, where x² = 0."""
    identity = np.eye(x.shape[1])
    peak = UPWARDS * (identity + np.abs(x))
    return Exponential(identity + x, ROUNDING * peak, peak, identity + np.abs(x) / 2)


def _by_doubling(x: Array, scale: Array, tail: Array) -> Exponential:
    """Over a time of 1, from a series on a short time. No bound grows with a fast stable pole."""
    identity = np.eye(x.shape[1])
    needed = np.log2(UPWARDS * (np.abs(x) @ scale / scale).max(axis=1) / SMALL + 1e-300)
    too_fast = ~(needed <= MOST_DOUBLINGS)
    doublings = np.where(too_fast, 0, np.ceil(needed).clip(0))
    share = np.where(too_fast, np.nan, 2**-doublings)[:, None, None]
    x = x * share
    rising = np.where(identity > 0, np.maximum(x, 0), np.abs(x))  # |exp(x t)| <= exp(rising t)
    value, mean = identity + x / SERIES, identity + rising / (SERIES + 1)
    for k in range(SERIES - 1, 0, -1):
        value, mean = identity + x @ value / k, identity + rising @ mean / (k + 1)
    mean = UPWARDS * (mean + tail)
    peak = UPWARDS * (identity + rising @ mean)
    doubt, area = tail + ROUNDING * peak, mean * share
    for done in range(int(doublings.max())):
        at = slice(None) if done < doublings.min() else doublings > done
        size = UPWARDS * (np.abs(value[at]) + doubt[at])
        area[at], peak[at] = area[at] + size @ area[at], np.maximum(peak[at], size @ peak[at])
        doubt[at] = size @ (doubt[at] + ROUNDING * size) + doubt[at] @ size
        value[at] = value[at] @ value[at]
    return Exponential(value, UPWARDS * doubt, peak, area)
