"""How far the truth can be from the polynomials. Equations [22] and [23] of docs/guarantee.md.

The error e follows e' = A e + forcing on each span, with A constant. It is kept in one of the
`sets` that exp(A t) turns exactly: a box at every span would blow up on any oscillation.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from safectrl._core.arrays import Array, Mask
from safectrl._proofs.enclosure.ceiling import Ceiling
from safectrl._proofs.enclosure.exponential import Exponential, Exponentials
from safectrl._proofs.enclosure.forms import ROUNDING, UPWARDS
from safectrl._proofs.enclosure.sets import MOST_FOR_GENERATORS, Ellipsoid, ErrorSet, Zonotope
from safectrl._proofs.enclosure.sparse import Index, Sparse, chunks, kinds

BRIEF = 0.75  # of the most that a sign could slip, below which its slip bounds its effect better
SLIP_ROUNDS = 8  # of bounding each sign's slip by the others'
SQUARINGS = 3  # of a series, besides those that its terms need to pass along a chain of all states


@dataclass(frozen=True)
class Flow:
    """The spans' linear part: `slopes` (S, z + signs, z + signs) of the rates and of the signs'
    arguments, by the errors of z and of the signs. An argument lies at least `clearance`
    (S, signs) on the side of 0 that the polynomials took; if it may not, its sign is off by at
    most `swing`. `sides` is what they took it as all through the span, or else 0. `watched`
    (S, outputs, z) are further directions in which e is wanted. The rates' slopes by z differ from
    those by the `turns` (S, turns, z, z), each times at most 1."""

    slopes: Sparse
    turns: Sparse
    durations: Array
    exponentials: Exponentials
    clearance: Array
    swing: Array
    sides: Array
    watched: Sparse


@dataclass(frozen=True)
class Forcing:
    """On each span the slopes are off by at most `growth`, and the rates and arguments by `rest`
    (S, z + signs). `impulse` (S, z) bounds the integral of any other forcing. A `ceiling`
    bounds what all that comes to in another way."""

    growth: Sparse
    rest: Array
    impulse: Array
    ceiling: Ceiling | None = None


@dataclass(frozen=True)
class Crossing:
    """Before step k, which begins with span `firsts`_k, e becomes (shift - gain C) e - gain r.
    C is the sensors' rows of `slopes` (steps + 1, outputs, z), and |r| <= `growth` |e| + `rest`.
    At first, |e| <= `start`."""

    firsts: Index
    shift: Array
    gain: Array
    slopes: Sparse
    growth: Sparse
    rest: Array
    start: Array

    def sees(self) -> Array:
        """C (steps + 1, sensors, z)."""
        return self.slopes.block(self.gain.shape[2]).dense()


@dataclass(frozen=True)
class Errors:
    """Bounds on |e| `within` each span (S, z) and `before` each jump (steps + 1, z), and on its
    products with the `watched` directions and with the crossing's slopes, `seen`. A sign is
    `unknown` (S, signs) where its argument may reach 0. Each span adds one of the `boxes` (S, z),
    and generators `of_signs` (S, 2 signs, z). Each reading is within `noise` (steps + 1, sensors)
    of C e. The slopes' own errors `fed` this much (S, z) back into the rates."""

    within: Array
    watched: Array
    before: Array
    seen: Array
    unknown: Mask
    boxes: Array
    of_signs: Array
    noise: Array
    fed: Array


def carry(flow: Flow, forcing: Forcing, crossing: Crossing) -> Errors:
    """One pass from the start, which also decides every sign. [22]"""
    spans, jumps = _Spans(flow, forcing), _Jumps(crossing)
    (count, n), ends = spans.within.shape, [*crossing.firsts.tolist(), len(spans.within)]
    start, scale = crossing.start, flow.exponentials.scale
    errors = Zonotope(start) if n <= MOST_FOR_GENERATORS else Ellipsoid(start, scale)
    sights = Sparse.below_axes(crossing.slopes)
    seen = np.full((len(ends), sights.shape[0]), np.inf)
    for k, first in enumerate(ends):
        seen[k] = errors.extent(sights[k])
        if first == count or not seen[k, :n].sum() < np.inf:
            break
        jumps.cross(k, errors, seen[k, :n])
        for j in range(first, ends[k + 1]):
            spans.cross(j, errors)
    before = seen[:, :n]
    return Errors(
        within=spans.within,
        watched=spans.watched(),
        before=before,
        seen=seen[:, n:] + ROUNDING * abs(crossing.slopes).times(before),
        unknown=spans.unknown,
        boxes=spans.boxes,
        of_signs=spans.of_signs,
        noise=UPWARDS * (crossing.rest + crossing.growth.times(before)),
        fed=spans.fed,
    )


class _Jumps:
    """Takes the set of errors across the start of each step."""

    def __init__(self, crossing: Crossing) -> None:
        self._crossing, self._shift, self._sees = crossing, crossing.shift, crossing.sees()
        self._growth = crossing.growth.dense()
        self._used = np.asarray(crossing.gain.any(axis=1))  # (steps + 1, sensors)
        shifts = not np.array_equal(self._shift, np.eye(len(self._shift)))
        self._jumping = np.asarray(self._used.any(axis=1) | shifts).tolist()

    def cross(self, k: int, errors: ErrorSet, box: Array) -> None:
        """`box` (z,) holds the errors."""
        if self._jumping[k]:
            used, shift = self._used[k], self._shift
            gain, sees = self._crossing.gain[k][:, used], self._sees[k][used]
            noise = (self._crossing.rest[k] + self._growth[k] @ box)[used]
            rounding = ROUNDING * (np.abs(shift) @ box + np.abs(gain) @ (np.abs(sees) @ box))
            errors.move((shift - gain @ sees).T, rounding, UPWARDS * (gain * noise).T)


class _Spans:
    """Takes the set of errors across each span, and keeps what `Errors` tells of that."""

    def __init__(self, flow: Flow, forcing: Forcing) -> None:
        self._flow, self._forcing, (count, n) = flow, forcing, forcing.impulse.shape
        # As a span begins, the set is measured along the axes and the rows of A, of the turns that
        # are not 0, and of the watched.
        turns = flow.turns
        turn, place = np.nonzero(turns.values.any(axis=0))
        whole, rows = np.unique(turn * n + turns.rows[place], return_inverse=True)
        apart = Sparse((len(whole), n), rows, turns.columns[place], turns.values[:, turn, place])
        self._directions = Sparse.below_axes(flow.slopes.block(n, n), apart, flow.watched)
        self._rows, self._last = whole % n, 2 * n + len(whole)
        self._along_watched = np.full((count, flow.watched.shape[0]), np.inf)
        # `_moved` bounds how far e goes from where it began.
        self.within, self.fed, self._moved, self.boxes = np.full((4, count, n), np.inf)
        self.unknown = np.ones(flow.swing.shape, dtype=bool)
        self.of_signs = np.zeros((count, 2 * flow.swing.shape[1], n))
        self._waiting, self._ready = iter(chunks(count, n * n)), slice(0, 0)

    def cross(self, j: int, errors: ErrorSet) -> None:
        if j == self._ready.stop:
            self._make_ready(next(self._waiting))
        i, n, friction = j - self._ready.start, self.within.shape[1], self._friction
        area, loop, growth, pushed = self._area[i], self._loop[i], self._growth[i], self._driven[i]
        extents = errors.extent(self._directions[j])
        box, unforced = extents[:n], area @ extents[n : 2 * n]
        bound = loop @ (np.minimum(box + unforced, self._peak[i] @ box) + pushed)
        if ceiling := self._forcing.ceiling:
            largest = np.array([(box / ceiling.weights).max(), 1])
            bound = np.fmin(bound, largest @ ceiling.within[:, j])
        added, more, one_way = pushed + self._smeared[i] @ box, [], list[int]()
        self.unknown[j] = False
        if friction.count and not friction.is_clear(i, bound):
            moved = unforced + pushed + area @ (growth @ bound)
            self.unknown[j], self.of_signs[j], at_end, within, one_way = friction.decide(
                i, errors, bound, moved
            )
            added, pushed, more = added + at_end, pushed + within, [self.of_signs[j]]
            bound = bound + loop @ within
        fed = growth @ bound
        moved = unforced + pushed + area @ fed
        # The turns act on e as it began, which the set knows well, and on its move since.
        of_turns = np.bincount(self._rows, extents[2 * n : self._last], n)
        fed = np.minimum(fed, of_turns + self._turning[i] @ moved + self._others[i] @ bound)
        self.within[j], self.fed[j], self._moved[j] = bound, fed, moved
        self.boxes[j], self._along_watched[j] = (
            UPWARDS * (added + area @ fed),
            extents[self._last :],
        )
        errors.move(self._value[i].T, self.boxes[j], *more, one_way=one_way)
        if ceiling and isinstance(errors, Ellipsoid):
            errors.confine(largest @ ceiling.at_end[:, j])

    def watched(self) -> Array:
        sizes = abs(self._flow.watched)
        since = sizes.times(self._moved + ROUNDING * self.within)
        return np.asarray(
            UPWARDS * np.minimum(self._along_watched + since, sizes.times(self.within))
        )

    def _make_ready(self, part: slice) -> None:
        """The full matrices of a few spans."""
        flow, forcing, n = self._flow, self._forcing, self.within.shape[1]
        self._ready, exponential = part, flow.exponentials[part]
        self._value, doubt, self._peak, self._area = exponential
        turning = flow.turns.like(np.abs(flow.turns.values[part]).sum(axis=1))
        slopes, growth = flow.slopes[part].dense(), forcing.growth[part].dense()
        self._turning = turning.dense()
        self._others = growth[:, :n, :n] + ROUNDING * (np.abs(slopes[:, :n, :n]) + self._turning)
        self._growth = self._others + self._turning
        firsts, kind = kinds(
            flow.exponentials.kind[part], forcing.growth.values[part], turning.values
        )
        self._loop = _closed(self._area[firsts] @ self._growth[firsts])[kind]
        rest = forcing.rest[part]
        self._friction = _Friction(flow, part, exponential, slopes, growth, rest, self._loop)
        self._driven = times(self._area, rest[:, :n]) + times(self._peak, forcing.impulse[part])
        self._smeared = doubt + ROUNDING * np.abs(self._value)


class _Effect(NamedTuple):
    """What each sign's error adds to e over each span: two `generators` (S, 2 signs, z) in its
    own direction and a `box` (S, z, signs) at the end, and at most `within` on the way."""

    generators: Array
    box: Array
    within: Array


class _Friction:
    """Decides the signs, and bounds what those that are not known add to the errors. [23]

    A sign's error is bounded in two ways: by its swing, and by its integral over the span, its
    slip. `_steady` is the effect of a swing of 1, and `_brief` that of a slip of 1.
    """

    def __init__(
        self,
        flow: Flow,
        part: slice,
        exponential: Exponential,
        slopes: Array,
        growth: Array,
        rest: Array,
        loop: Array,
    ) -> None:
        """For a `part` of the spans, of which the others are."""
        (value, doubt, peak, area), n, self._loop = exponential, loop.shape[1], loop
        a, force, h = slopes[:, :n, :n], slopes[:, :n, n:], flow.durations[part, None, None]
        self.count, self._swing, self._sides = force.shape[2], flow.swing[part], flow.sides[part]
        if not self.count:
            return
        self._whole = UPWARDS * h[:, 0] * self._swing
        size, wobble, last = np.abs(force), growth[:, :n, n:], value @ force
        # exp(A t) force lies near to the straight line between its two ends.
        curved = peak @ (np.abs(a @ (a @ force)) + ROUNDING * np.abs(a) @ (np.abs(a) @ size))
        blurred = (doubt + ROUNDING * peak) @ size
        bent, apart = h**3 / 12 * curved + h * blurred, h**2 / 8 * curved + blurred
        directed = ((bent < area @ size / 2) | (size == 0)).all(axis=1, keepdims=True)
        way = np.where(self._sides > 0, -1, 1)[:, None]  # a sign taken as 1 can only be less

        def effect(spread: Array, off: Array, *generators: Array) -> _Effect:
            both = np.concatenate([one * directed * way for one in generators], axis=2)
            box = np.where(directed, off, spread @ size) + spread @ wobble
            return _Effect(UPWARDS * both.swapaxes(1, 2), box, spread @ (size + wobble))

        self._steady = effect(area, bent, h / 2 * force, h / 2 * last)
        self._brief = effect(peak, apart, (force + last) / 2, (force - last) / 2)
        sees, reach = slopes[:, n:, :n], np.abs(slopes[:, n:]) + growth[:, n:]
        self._by_error, self._by_move = UPWARDS * reach[..., :n], UPWARDS * np.abs(sees)
        self._towards_zero = -self._sides[..., None] * sees
        self._by_doubt = UPWARDS * growth[:, n:, :n] + ROUNDING * np.abs(sees)
        self._room = flow.clearance[part] - UPWARDS * (
            rest[:, n:] + times(reach[..., n:], self._swing)
        )
        # How far a slip of 1 may move each argument, and how far it surely brings its own back.
        moves = UPWARDS * self._by_error @ loop @ self._brief.within
        back = -np.maximum(sees @ force, sees @ last) - UPWARDS * np.abs(sees) @ apart
        back -= moves - np.abs(sees) @ peak @ size / UPWARDS
        self._back = np.where(self._sides != 0, np.einsum("sii->si", back), 0)
        self._on_others = moves * (1 - np.eye(self.count))

    def is_clear(self, j: int, bound: Array) -> bool:
        """Are all signs known on span j, if |e| is then within `bound`? A sign is known if, taking
        it to be, its argument stays clear of 0: it then has no first moment to change."""
        return bool((self._by_error[j] @ bound < self._room[j]).all())

    def decide(
        self, j: int, errors: ErrorSet, bound: Array, moved: Array
    ) -> tuple[Mask, Array, Array, Array, list[int]]:
        """Which signs are unknown on span j, the generators and the box that they add at its end,
        what they add to |e| within it, and which generators go one way. Without them, e stays
        within `bound`, and within `moved` of the `errors` with which it began."""
        steady, brief, swing, sided = self._steady, self._brief, self._swing[j], self._sides[j] != 0
        # A sign that was off has left its argument further from 0, which is no reason to doubt it.
        directed = errors.reach(self._towards_zero[j]) + self._by_move[j] @ moved
        directed = np.where(sided, directed + self._by_doubt[j] @ bound, np.inf)
        short = UPWARDS * np.fmin(self._by_error[j] @ bound, directed) - self._room[j]
        unknown, slip = np.zeros(self.count, dtype=bool), np.zeros(self.count)
        within = np.zeros(bound.shape)
        while ((now := ~(short + self._by_error[j] @ self._loop[j] @ within < 0)) > unknown).any():
            unknown |= now
            slip = self._slip(j, short, unknown)
            within = np.minimum(steady.within[j] * swing, brief.within[j] * slip).sum(axis=1)
        is_brief = slip < BRIEF * self._whole[j]
        swing, slip = np.where(is_brief, 0, swing), np.where(is_brief, slip, 0)
        generators = steady.generators[j] * np.tile(swing, 2)[:, None]
        generators += brief.generators[j] * np.tile(slip, 2)[:, None]
        one_way = np.flatnonzero([sided & unknown, sided & ~is_brief]).tolist()
        return unknown, generators, steady.box[j] @ swing + brief.box[j] @ slip, within, one_way

    def _slip(self, j: int, short: Array, unknown: Mask) -> Array:
        """A sign is off only while its argument is past 0, and that brings the argument back. So
        it slips no more than makes up for the shortfall. Each round's bound gives a better one."""
        slip, back = unknown * self._whole[j], self._back[j]
        for _ in range(SLIP_ROUNDS if unknown.sum() > 1 else 1):
            needed = np.maximum(short + ROUNDING * np.abs(short) + self._on_others[j] @ slip, 0)
            slip = np.where(back > 0, np.fmin(slip, UPWARDS * needed / back), slip)
        return np.asarray(slip)


def _closed(gains: Array) -> Array:
    """A bound on (1 - gains)^-1 for each matrix (S, z, z) >= 0, or NaN if its series may diverge.

    Any K >= 0 with K >= 1 + gains K bounds every partial sum of that series.
    """
    identity = np.eye(gains.shape[1])
    power, bounds = gains * (1 + 1e-6), np.full(gains.shape, np.nan)
    total, left = identity + power, np.arange(len(gains))
    for _ in range(SQUARINGS + len(identity).bit_length()):
        power = power @ power
        total = total + power @ total
        tried = (1 + 1e-6) * total
        holds = (tried >= UPWARDS * (identity + gains @ tried)).all(axis=(1, 2))
        finite = np.isfinite(tried).all(axis=(1, 2))
        bounds[left[holds & finite]] = UPWARDS * tried[holds & finite]
        if not (more := finite & ~holds).any():
            break
        left, gains, power, total = left[more], gains[more], power[more], total[more]
    return bounds


def times(matrices: Array, vectors: Array) -> Array:
    return np.asarray((matrices @ vectors[..., None])[..., 0])
