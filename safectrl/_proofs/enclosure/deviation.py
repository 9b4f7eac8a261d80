"""From the polynomials' defects to a bound on their error: guess, inflate and verify. [22]"""

from dataclasses import replace

import numpy as np
import scipy

from safectrl._core.arrays import Array
from safectrl._proofs.enclosure.ceiling import ceiling
from safectrl._proofs.enclosure.defects import Defects
from safectrl._proofs.enclosure.errors import Crossing, Errors, Flow, Forcing, carry
from safectrl._proofs.enclosure.exponential import Exponentials, alike
from safectrl._proofs.enclosure.forms import (
    DEGREE,
    ROUNDING,
    UPWARDS,
    Form,
    range_in_time,
    rests,
)
from safectrl._proofs.enclosure.sets import MOST_FOR_GENERATORS
from safectrl._proofs.enclosure.slopes import Slopes

PASSES = 5  # at guessing a bound on the errors that holds the errors which it implies
INFLATION = 2.0  # of the errors of one pass, to give the guess of the next
SNUG = 10, 1.3  # those two, where errors are so large that a loose guess feeds on itself


class Deviation:
    """The truth less the polynomials, if the readings are within `noise` (steps + 1, sensors) of
    the truth and the start is within `start` (z,) of the stated one.

    `rest` (N, z + signs) forces it on each piece, however small it is. The signs' arguments lie
    within `arguments` (2, N, signs) on the polynomials. With `watch`, the limits' quantities are
    followed as well. `logged` (logs, states, z) gives the states of each trial that has been run.
    Errors that are thought to `spread` as heat does get a ceiling too.
    """

    def __init__(
        self, defects: Defects, noise: Array, start: Array, watch: bool, logged: Array, spread: bool
    ) -> None:
        self._logged = logged
        self._defects, self._pieces = defects, defects.pieces
        pieces, signs, n = defects.pieces, defects.signs, defects.motion.size
        self._swing = 1 + np.abs(signs)
        self._capped = spread and not defects.jumps.gain.any()
        summed = {*range(n)} - {*defects.motion.lags} if self._capped else ()
        self._rate = Slopes(defects.rate, n + signs.shape[1], pieces.count, summed)
        self._seen = Slopes(defects.seen, n, len(noise))
        self._limited = Slopes(defects.limited, n, pieces.count) if watch else None
        ranges = [_range(one, pieces.count) for one in defects.rate.outputs[n:]]
        self.arguments = np.reshape(ranges, (-1, 2, pieces.count)).transpose(1, 2, 0)
        self.flow = self._flow()

        # A piece that may be very short has a bound on the integral of its defect alone.
        rest, flow, gaps = defects.sizes()
        defects.release()
        steady = (pieces.shortest > pieces.longest / 2)[:, None]
        rest = rest + np.where(steady, flow / pieces.shortest[:, None], 0)
        self.rest = np.pad(rest, [(0, 0), (0, signs.shape[1])])
        self._impulse = UPWARDS * pieces.by_span(gaps + np.where(steady, 0, flow), np.add)
        self._start = start + rests(defects.start, 1)[0]
        self._noise = noise + rests(defects.seen.outputs[: noise.shape[1]], len(noise))
        none = np.zeros((len(pieces.spans), n)), np.zeros((len(noise), n))
        self.forcing, self.crossing = self._over(*none)
        self.errors = self._verified()
        del self._rate

    def of_seen(self) -> Array:
        """Its effect (steps + 1, outputs) on what is seen at the start and after each step."""
        doubt = self._seen.doubt(before := self.errors.before)
        return self.errors.seen + self._seen.off(doubt).times(before) + doubt.rest

    def of_limited(self) -> Array:
        """Its effect (N, limits) on the limits' quantities, anywhere in each piece."""
        assert self._limited is not None
        span = self._pieces.span
        doubt = self._limited.doubt(within := self.errors.within[span])
        off, middle = self._limited.off(doubt), self._limited.middle
        off = off.like(off.values + np.abs(middle.values - self.flow.watched.values[span]))
        return np.asarray(self.errors.watched[span] + off.times(within) + doubt.rest)

    def _flow(self) -> Flow:
        pieces, n, signs = self._pieces, self._defects.motion.size, self._defects.signs

        def middle(values: Array) -> Array:
            return np.asarray((pieces.by_span(values, np.minimum) + pieces.by_span(values)) / 2)

        rate, limited = self._rate.middle, self._limited
        slopes = rate.like(middle(rate.values).clip(-1e30, 1e30))
        by_z = (rate.rows < n) & (rate.columns < n)
        if n > MOST_FOR_GENERATORS:
            slopes.values[:, by_z] = alike(slopes.block(n, n), pieces.durations)
        turns = middle(self._rate.turns.values) * by_z
        # What a span's slopes and turns leave out of each of its pieces'.
        self._apart = np.abs(rate.values - slopes.values[pieces.span])
        self._apart += np.abs(self._rate.turns.values - turns[pieces.span]).sum(axis=1)
        low, high = self.arguments
        clearance = np.where(signs == 1, low, np.where(signs == -1, -high, 0))
        self._slopes = slopes  # with any column of sums
        return Flow(
            slopes=slopes.block(slopes.shape[0], n + signs.shape[1]),
            turns=rate.like(turns).block(n, n),
            durations=pieces.durations,
            exponentials=Exponentials(slopes.block(n, n), pieces.durations),
            clearance=pieces.by_span(clearance, np.minimum),
            swing=pieces.by_span(self._swing),
            sides=np.trunc(middle(signs)),
            watched=limited.middle.like(middle(limited.middle.values))
            if limited
            else slopes.block(0, n),
        )

    def _over(self, within: Array, before: Array) -> tuple[Forcing, Crossing]:
        """The forcing and the crossing, for errors that stay within these."""
        pieces, sensors = self._pieces, self._noise.shape[1]
        rate = self._rate.doubt(np.hstack([within[pieces.span], self._swing]))
        seen = self._seen.doubt(before)
        growth = rate.radius.like(UPWARDS * pieces.by_span(self._apart + rate.radius.values))
        rest = UPWARDS * pieces.by_span(self.rest + rate.rest)
        forcing = Forcing(growth.block(*self.flow.slopes.shape), rest, self._impulse)
        if self._capped:
            flow, (n, _) = self.flow, self.flow.slopes.shape
            off = UPWARDS * (forcing.growth.values + np.abs(flow.turns.values).sum(axis=1))
            sums = growth.like(self._slopes.values + UPWARDS * growth.values).past(n).dense()
            given = flow.slopes, off, sums[..., 0], (rest, self._impulse), flow.durations
            forcing = replace(forcing, ceiling=ceiling(self._defects.motion, *given))
        return forcing, Crossing(
            firsts=pieces.span[pieces.firsts],
            shift=self._defects.motion.shift,
            gain=self._defects.jumps.gain,
            slopes=self._seen.middle,
            growth=self._seen.off(seen).block(sensors),
            rest=UPWARDS * (self._noise + seen.rest[:, :sensors]),
            start=self._start,
        )

    def _verified(self) -> Errors:
        """Errors that stay strictly within the guess have no first moment at which to leave it.
        From the first span that fails, there is no bound."""
        errors, firsts = carry(self.flow, self.forcing, self.crossing), self.crossing.firsts
        within, before, reached = np.zeros_like(errors.within), np.zeros_like(errors.before), -1
        passes, factor = SNUG if self._defects.motion.compounds else (PASSES, INFLATION)
        for _ in range(passes - 1):
            within = _inflated(within, factor * errors.within)
            before = _inflated(before, factor * errors.before)
            needed = self._over(within, before)
            if not (_covers(self.forcing, needed[0]) and _covers(self.crossing, needed[1])):
                self.forcing, self.crossing = needed
                errors = carry(self.flow, *needed)
            held = np.asarray((errors.within < within).all(axis=1))
            at_jumps = np.asarray((errors.before <= before).all(axis=1))
            held[firsts] &= at_jumps[:-1]
            held[-1] &= at_jumps[-1]
            reached, last = int(np.append(held, False).argmin()), reached
            if reached == len(held) or reached <= last:
                break
        reached = min(reached, self._first_exit(errors))
        errors.within[reached:] = errors.watched[reached:] = np.inf
        late = np.append(firsts, len(within)) >= reached + (reached == len(within))
        errors.before[late] = errors.seen[late] = errors.noise[late] = np.inf
        return errors

    def _first_exit(self, errors: Errors) -> int:
        """The first span in which a logged trial may have left `within`. Nothing is stated of
        what followed. A trial that has yet to be run keeps `within` as a limit."""
        defects, span, unknown = self._defects, self._pieces.span, self._defects.motion.unknown
        if not (len(self._logged) and (states := unknown.confined)):
            return len(errors.within)
        sums, states = np.vstack([*self._logged[:, states]]), states * len(self._logged)
        path = np.tensordot(sums, defects.path, 1)
        radius = (errors.within[span] + ROUNDING * np.abs(defects.path).sum(axis=(1, 2)).T) @ sums.T
        low, high = range_in_time(path, defects.terms.p, radius)
        inside = (low >= unknown.within.low[states]) & (high <= unknown.within.high[states])
        return int(span[~inside.all(axis=1)].min(initial=len(errors.within)))


def _range(form: Form, count: int) -> tuple[Array, Array]:
    """On each of `count` pieces. Tight at their ends, where a speed may leave 0."""
    filled, (least, most) = form.filled(DEGREE + 1, count), form.range
    radius = form.rest + ROUNDING * np.abs(filled).sum(axis=(0, 1))
    low, high = range_in_time(filled[None], form.terms.p, radius[:, None])
    return np.maximum(low[:, 0], least), np.minimum(high[:, 0], most)


def _inflated(guess: Array, errors: Array) -> Array:
    """A sign that turns unknown a span earlier than before must not spoil the guess."""
    near = scipy.ndimage.maximum_filter1d(np.where(errors < np.inf, errors, 0), 3, axis=0)
    return np.asarray(np.maximum(guess, near) + 1e-100)


def _covers(used: Forcing | Crossing, needed: Forcing | Crossing) -> bool:
    pairs = [(needed.growth.values, used.growth.values), (needed.rest, used.rest)]
    if (
        isinstance(used, Forcing)
        and isinstance(needed, Forcing)
        and used.ceiling
        and needed.ceiling
    ):
        pairs += [*zip(needed.ceiling, used.ceiling, strict=True)]
        pairs.append((used.ceiling.weights, needed.ceiling.weights))
    return all((least <= most).all() for least, most in pairs)
