"""Arithmetic on polynomials with a proved remainder. Equation [18] of docs/guarantee.md.

A form holds a quantity on each of N pieces of time, for every point ξ of a cell. It is a Chebyshev
series in the piece's time, whose coefficients are polynomials in ξ. Both run from -1 to 1, so no
term is larger than its coefficient. NaN or infinity stands for no bound.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from math import comb, factorial
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from safectrl._core.arrays import Array
from safectrl._proofs.enclosure.sparse import chunks

DEGREE = 4  # in time, and of the polynomial that stands for a function such as exp
# Of the terms of a sum or a product: several times what their rounding can come to.
ROUNDING = 2e-13
UPWARDS = 1 + 1e-11  # covers the rounding of a sum of magnitudes

QUARTERS = 4  # of a piece, on each of which a form is bounded by its Bernstein coefficients

_NODES = chebyshev.chebpts1(2 * DEGREE + 1)  # on which a product is exact
_TO_NODES = np.asarray(chebyshev.chebvander(_NODES, DEGREE), dtype=np.float64)
_FROM_NODES = np.asarray(np.linalg.inv(chebyshev.chebvander(_NODES, 2 * DEGREE)), dtype=np.float64)
_SAMPLES = chebyshev.chebpts1(DEGREE + 1)
_TO_POWERS = np.linalg.inv(np.vander(_SAMPLES, increasing=True))


class Range(NamedTuple):
    low: Any
    high: Any

    @property
    def middle(self) -> Any:
        return (self.low + self.high) / 2

    @property
    def radius(self) -> Any:
        return (self.high - self.low) / 2 + ROUNDING * np.maximum(-self.low, self.high)

    def within(self, other: "Range") -> "Range":
        """What two true ranges leave. Either may have no bound."""
        return Range(np.fmax(self.low, other.low), np.fmin(self.high, other.high))

    def outwards(self) -> "Range":
        low, high = self
        return Range(low - ROUNDING * np.abs(low), high + ROUNDING * np.abs(high))

    def plus(self, other: "Range") -> "Range":
        return Range(self.low + other.low, self.high + other.high).outwards()

    def times(self, other: "Range") -> "Range":
        a, b, c, d = (x * y for x in self for y in other)
        low, high = np.minimum(np.minimum(a, b), np.minimum(c, d)), np.maximum(a, b)
        return Range(low, np.maximum(high, np.maximum(c, d))).outwards()


class Linear(NamedTuple):
    """Within `rest` of `middle` (N,) plus `turns` (p + 1, N) times ξ and the piece's time."""

    middle: Array
    turns: Array
    rest: Array

    @property
    def size(self) -> Array:
        return np.asarray(np.abs(self.middle) + np.abs(self.turns).sum(axis=0))


@dataclass(frozen=True)
class Terms:
    """The monomials of ξ (p,) up to an `order` of 0, 1 or 2: 1, each ξ_i, and each ξ_i ξ_j."""

    p: int
    order: int

    @property
    def count(self) -> int:
        return 1 + self.p * (self.order > 0) + len(self.pairs[0])

    @property
    def pairs(self) -> tuple[Any, Any]:
        """The i and j of the terms of second order."""
        return _pairs(self.p * (self.order > 1))


class Form:
    """The quantity is within `rest` (N,) of the polynomial `c` (time, ξ, N), and in `range`.

    An axis along which nothing varies has a length of 1.
    """

    __slots__ = ("c", "norm", "range", "rest", "sizes", "terms")

    def __init__(self, terms: Terms, c: Array, rest: Any = 0.0, known: Range | None = None) -> None:
        self.terms, self.c, self.rest = terms, c, rest
        self.sizes = np.abs(c).sum(axis=0) if len(c) > 1 else np.abs(c[0])  # (ξ, N)
        self.norm = UPWARDS * self.sizes.sum(axis=0)
        middle = c[0, 0]
        radius = rest if c.shape[:2] == (1, 1) else self.norm - np.abs(middle) + UPWARDS * rest
        self.range = Range(middle - radius, middle + radius)
        if radius is rest and np.count_nonzero(rest):
            self.range = self.range.outwards()
        if known is not None:
            self.range = self.range.within(known)

    @classmethod
    def of(cls, terms: Terms, values: Any, radius: Any = 0.0) -> "Form":
        """Values (N,) that vary with neither time nor ξ, or by no more than `radius`."""
        return cls(terms, np.asarray(values).reshape(1, 1, -1), radius)

    @classmethod
    def between(cls, terms: Terms, known: Range) -> "Form":
        """A quantity of which nothing is known but its range."""
        return cls(terms, np.reshape(known.middle, (1, 1, -1)), known.radius, known)

    def __neg__(self) -> "Form":
        return Form(self.terms, -self.c, self.rest, Range(-self.range.high, -self.range.low))

    def __add__(self, other: "Form") -> "Form":
        a, b = self.c, other.c
        if a.shape[:2] == b.shape[:2]:
            c = a + b
        else:
            c = np.zeros(np.maximum(a.shape, b.shape))
            c[: len(a), : a.shape[1]] = a
            c[: len(b), : b.shape[1]] += b
        rest = UPWARDS * (self.rest + other.rest) + ROUNDING * (self.norm + other.norm)
        return Form(self.terms, c, rest, self.range.plus(other.range))

    def __mul__(self, other: "Form") -> "Form":
        a, b = self.c, other.c
        rest = (
            self.rest * (other.norm + other.rest) + (other.rest + ROUNDING * other.norm) * self.norm
        )
        if timed := len(a) > 1 and len(b) > 1:
            a, b = _along_time(_TO_NODES, a), _along_time(_TO_NODES, b)
        if a.shape[1] == 1 or b.shape[1] == 1:
            c = a * b
        else:
            c, rest = self._product(a, b), rest + self._beyond_the_order(other)
        if timed:
            c = _along_time(_FROM_NODES, c)
            c, rest = c[: DEGREE + 1], rest + np.abs(c[DEGREE + 1 :]).sum(axis=(0, 1))
        return Form(self.terms, c, UPWARDS * rest, self.range.times(other.range))

    def through(self, function: Callable[[Array], Array], slope: Range, top: Range) -> "Form":
        """A smooth `function` of the quantity, by its interpolant at Chebyshev points.

        `slope` bounds its first derivative over the range, and `top` that of order DEGREE + 1.
        """
        middle, radius = self.range.middle, self.range.radius
        values = function(middle + radius * _SAMPLES[:, None])
        miss = np.maximum(-top.low, top.high) * radius ** (DEGREE + 1)
        miss = miss / (2**DEGREE * factorial(DEGREE + 1))
        rounding = np.abs(values).max(axis=0) + np.maximum(-slope.low, slope.high) * np.abs(middle)
        unit = (self + Form.of(self.terms, -middle)) * Form.of(self.terms, 1 / radius)
        *lower, highest = _TO_POWERS @ values
        form = Form.of(self.terms, highest)
        for coefficient in reversed(lower):
            form = form * unit + Form.of(self.terms, coefficient)
        return Form(self.terms, form.c, form.rest + UPWARDS * miss + 8 * ROUNDING * rounding)

    def positive_part(self) -> "Form":
        """max(quantity, 0), which lies between the chord over its range and that lowered."""
        low, high = self.range
        share = np.where(low >= 0, 1.0, np.where(high <= 0, 0.0, high / (high - low)))
        gap = np.maximum(-share * low, (1 - share) * high) * ((low < 0) & (high > 0)) / 2
        form = self * Form.of(self.terms, share) + Form.of(self.terms, gap, UPWARDS * gap)
        return Form(self.terms, form.c, form.rest, Range(np.maximum(low, 0), np.maximum(high, 0)))

    def where(self, kept: Any, known: Range) -> "Form":
        """This form on the pieces where it is `kept`, and elsewhere only the `known` range."""
        if np.all(kept):
            return Form(self.terms, self.c, self.rest, known)
        c = np.where(kept, self.c, np.zeros(np.shape(known.low)))
        c[0, 0] = np.where(kept, self.c[0, 0], known.middle)
        return Form(self.terms, c, np.where(kept, self.rest, known.radius), known)

    def linear(self) -> Linear:
        c, p = self.c, self.terms.p
        turns = np.zeros((p + 1, c.shape[2]))
        turns[: min(c.shape[1] - 1, p)], turns[p] = c[0, 1 : 1 + p], c[1, 0] if len(c) > 1 else 0
        others = np.maximum(self.norm - np.abs(c[0, 0]) - np.abs(turns).sum(axis=0), 0)
        return Linear(c[0, 0].copy(), turns, others + self.rest)

    def filled(self, times: int, pieces: int) -> Array:
        """The polynomial with every axis at its full length."""
        c = np.zeros((times, self.terms.count, pieces))
        c[: len(self.c), : self.c.shape[1]] = self.c
        return c

    def _product(self, a: Array, b: Array) -> Array:
        c, (i, j), linear = a[:, :1] * b, self.terms.pairs, 1 + self.terms.p
        c[:, 1:] += b[:, :1] * a[:, 1:]
        if len(i):
            c[:, linear:] += a[:, 1 + i] * b[:, 1 + j]
            c[:, linear + self.terms.p :] += (
                a[:, 1 + j[self.terms.p :]] * b[:, 1 + i[self.terms.p :]]
            )
        return c

    def _beyond_the_order(self, other: "Form") -> Array:
        linear = 1 + self.terms.p
        a1, b1 = (one.sizes[1:linear].sum(axis=0) for one in (self, other))
        if self.terms.order == 1:
            return np.asarray(a1 * b1)
        a2, b2 = (one.sizes[linear:].sum(axis=0) for one in (self, other))
        return np.asarray(a1 * b2 + a2 * (b1 + b2))


def rests(forms: Sequence[Form], count: int) -> Array:
    """Those (N, forms) of some forms, on `count` pieces."""
    return np.reshape([one.rest + np.zeros(count) for one in forms], (-1, count)).T


def or_no_bound(radius: Array) -> Array:
    return np.where(radius < np.inf, UPWARDS * radius, np.inf)


@np.errstate(all="ignore")
def range_over(polynomials: Array, p: int, radius: Array) -> Range:
    """Of polynomials (ξ, ...) ± `radius`, over a cell. A square lies between 0 and 1."""
    squares, sizes = polynomials[1 + p : 1 + 2 * p] / 2, np.abs(polynomials)
    middle = polynomials[0] + squares.sum(axis=0)
    spread = UPWARDS * (sizes[1:].sum(axis=0) - np.abs(squares).sum(axis=0) + radius)
    spread = spread + ROUNDING * sizes.sum(axis=0)
    low, high = middle - spread, middle + spread
    return Range(np.where(low > -np.inf, low, -np.inf), np.where(high < np.inf, high, np.inf))


def range_in_time(series: Array, p: int, radius: Array) -> Range:
    """Of series (quantities, time, ξ, N) ± `radius` (N, quantities), all through each piece."""
    ends = np.empty((2, *radius.shape))
    for part in chunks(len(series), len(BERNSTEIN) * series[0, 0].size):
        corners = np.tensordot(BERNSTEIN, series[part], (1, 1)).transpose(2, 0, 3, 1)
        low, high = range_over(corners, p, radius[:, part])
        ends[:, :, part] = low.min(axis=0), high.max(axis=0)
    return Range(*ends)


def _bernstein() -> Array:
    """From a Chebyshev series to points whose hull holds it."""
    share, k = np.linspace(0, 1, DEGREE + 1)[:, None], np.arange(DEGREE + 1)
    basis = [comb(DEGREE, i) for i in k] * share**k * (1 - share) ** (DEGREE - k)
    times = (2 * (part + share[:, 0]) / QUARTERS - 1 for part in range(QUARTERS))
    return np.vstack([np.linalg.solve(basis, chebyshev.chebvander(t, DEGREE)) for t in times])


BERNSTEIN = _bernstein()


@cache
def _pairs(p: int) -> tuple[Any, Any]:
    """The squares first."""
    i, j = np.triu_indices(p, 1)
    return np.append(np.arange(p), i), np.append(np.arange(p), j)


def _along_time(matrix: Array, c: Array) -> Array:
    return np.asarray((matrix @ c.reshape(len(c), -1)).reshape(len(matrix), *c.shape[1:]))
