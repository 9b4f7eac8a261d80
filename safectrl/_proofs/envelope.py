"""The safety argument: what the samples and the constants L and M prove about the constraints.

Every claim of safety from L and M is `Envelope.interval` giving an upper bound below zero.
docs/guarantee.md has the assumptions and the proof; the numbers in brackets are its equations.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from safectrl._core.arrays import LARGE, Array, Mask, blocks, norm, ratio
from safectrl._core.sample import Sample
from safectrl._proofs.protocol import Refutation, Verdict

# A sample refutes a constant only if it misses the bound by this share of the bound's width and
# by many times the rounding granted to the oracle, so that an exact constant is never doubted.
REFUTATION_SHARE = 1e-6
REFUTATION_ROUNDING = 1e-11


class EnvelopeCertificate:
    """The envelope around each rollout since the last probes. `complete` if L and M are stated."""

    def __init__(self, lipschitz: Array, smoothness: Array, complete: bool) -> None:
        self.lipschitz, self.smoothness, self._complete = lipschitz, smoothness, complete
        self._envelopes: dict[int, Envelope] = {}

    def around(self, sample: Sample) -> "Envelope":
        return self._envelopes.get(sample.id) or Envelope(sample, self.lipschitz, self.smoothness)

    def keep_only(self, envelope: "Envelope | None") -> None:
        """Forget what is known round every other rollout."""
        self._envelopes = {} if envelope is None else {envelope.centre.id: envelope}

    def prove(self, origin: Sample, points: Array) -> "EnvelopeProof":
        envelope = self.around(origin)
        if len(points) > 1:  # the last step is of no use across it, and slow to apply
            envelope = replace(envelope, previous=None)
        return EnvelopeProof(envelope, points, self._complete)

    def record(self, origin: Sample, samples: list[Sample], probes: bool) -> Refutation:
        envelope = self.around(origin)
        if not probes:
            if len(samples) == 1 and samples[0].id != origin.id:
                self._envelopes[samples[0].id] = envelope.moved_to(samples[0])
            return {}
        # The probes may have shown that points are rounded on their way to the plant.
        centre = replace(envelope.centre, blur=samples[0].blur, spacing=samples[0].spacing)
        self._envelopes = {origin.id: replace(envelope, centre=centre).with_probes(samples)}
        return _refutation(lipschitz=self.around(origin).too_steep())

    def enlarged(self, factor: float) -> Self:
        lipschitz, smoothness = self.lipschitz, self.smoothness
        if factor > 1:  # no factor would enlarge a 0
            lipschitz = np.where(lipschitz > 0, lipschitz, 1)
            tenth = np.nan_to_num(lipschitz, posinf=1) / 10
            smoothness = np.where(smoothness > 0, smoothness, tenth)
        return type(self)(lipschitz * factor, smoothness * factor, self._complete)


class EnvelopeProof:
    """What one envelope says of the `points` (n, d) of a batch."""

    def __init__(self, envelope: "Envelope", points: Array, complete: bool) -> None:
        self._envelope, self._points, self._complete = envelope, points, complete
        self._interval, self._too_steep = envelope.interval(points), envelope.too_steep()
        self.proved: Mask = self._interval.proved & complete

    def verdict(self, row: int, sample: Sample) -> Verdict:
        envelope, interval, proved = self._envelope, self._interval, bool(self.proved[row])
        # A probe's rounding is about the centre's, and costly to work out.
        error = sample.value_error + envelope.error - envelope.centre.value_error
        if len(self._points) == 1 or not np.array_equal(sample.x, self._points[row]):
            error = sample.value_error + envelope.rounding(sample)
            interval, row = envelope.interval(sample.x[None]), 0
            proved = bool(interval.proved[0]) and self._complete
        steep, bent = interval.refuted(row, sample, error)
        return Verdict(proved, _refutation(lipschitz=steep | self._too_steep, smoothness=bent))


@dataclass(frozen=True)
class Envelope:
    """Proved bounds on m constraints around the sample `centre`.

    `lipschitz` and `smoothness` (m,) are infinite where nothing is known. `gradient` (m, d) was
    measured `travelled` away from the centre, to within `gradient_error` (m, d) in each entry.
    `previous` is the sample before the centre, when the centre was reached by a step.
    """

    centre: Sample
    lipschitz: Array
    smoothness: Array
    gradient: Array | None = None
    gradient_error: Array | None = None
    travelled: float = 0.0
    previous: Sample | None = None

    @cached_property
    def error(self) -> Array:
        """Bound (m,) on the error of the values measured at the centre."""
        return self.centre.value_error + self.rounding(self.centre)

    def rounding(self, sample: Sample, beyond: float = 0.0) -> Array:
        """Bound (m,) on what rounded inputs do to the values at `sample`, or `beyond` it."""
        shift = sample.input_error
        bound, guess = _times(self.lipschitz, norm(shift)), np.zeros_like(self.lipschitz)
        if self.gradient is not None and self.gradient_error is not None:
            distance = self.travelled + norm(sample.x - self.centre.x) + beyond + norm(shift)
            drift = _times(self.smoothness, distance * norm(shift))
            guess = np.abs(self.gradient) @ shift
            bound = np.minimum(bound, guess + self.gradient_error @ shift + drift)
        # Without M there is no certificate to protect, and a loose L would only cost accuracy.
        return np.where(np.isfinite(bound) & np.isfinite(self.smoothness), bound, guess)

    @property
    def slack(self) -> Array:
        """How far (m,) each constraint is proved to be below zero at the centre."""
        return -self.centre.constraints - self.error

    def interval(self, points: Array) -> "Interval":
        """Bounds (n, m) on the true constraints at `points` (n, d)."""
        steps = points - self.centre.x
        lengths = np.linalg.norm(steps, axis=1)[:, None]
        cone = self.error + _times(self.lipschitz, lengths)  # [1]
        falls, rises = self._slopes(steps)
        bend = self.error + _times(self.smoothness / 2, lengths**2)  # [2]
        value = self.centre.constraints
        return Interval(value - cone, value + cone, value + falls - bend, value + rises + bend)

    def proves(self, point: Array) -> bool:
        """Is every constraint proved to be below zero at `point`?"""
        return bool(self.interval(point[None]).proved[0])

    def reach(self, step: Array, keep: Array) -> Array:
        """For each constraint, the largest t that is proved to leave `keep` at centre + t step."""
        rises = self._slopes(step[None])[1][0]
        return self._reach(self.slack - keep, rises, norm(step))

    def probe_room(self, share: float) -> Array:
        """How far (2, d) each variable may go, down and up, on `share` of each slack."""
        spare, room = share * self.slack, np.empty((2, self.centre.x.size))
        for block in blocks(room.shape[1], spare.size):
            rises = np.full((2, 1, spare.size), np.inf)
            if self.gradient is not None and self.gradient_error is not None:
                doubt = self.gradient_error[:, block].T + _times(self.smoothness, self.travelled)
                rises = np.stack(
                    [doubt - self.gradient[:, block].T, doubt + self.gradient[:, block].T]
                )
            room[:, block] = self._reach(spare, rises, 1.0).min(axis=2, initial=np.inf)
        return room

    def with_probes(self, probes: list[Sample]) -> Self:
        """The envelope once probe j, along variable j, has measured the gradient at the centre."""
        moves = np.array([probe.x for probe in probes]) - self.centre.x
        steps = np.diag(moves).copy()  # the steps that were really taken
        changes = np.array([probe.constraints for probe in probes]) - self.centre.constraints
        gradient = changes.T / steps
        worst = np.max([probe.value_error for probe in probes], axis=0)
        # The new gradient cannot vouch for itself: a probe that rounding swallows measures 0.
        rounding = self.rounding(self.centre, beyond=np.abs(steps).max())
        rounding = np.maximum(rounding, np.abs(gradient) @ self.centre.input_error)
        spread = self.centre.value_error + worst + 2 * rounding
        # Rounding on the way to the plant may have moved the other variables too.
        np.fill_diagonal(moves, 0)
        stray = _times(self.lipschitz[:, None], np.linalg.norm(moves, axis=1))
        bend = _times(self.smoothness[:, None] / 2, steps**2)
        error = (spread[:, None] + stray + bend) / np.abs(steps)  # [3]
        if self.gradient is not None and self.gradient_error is not None:
            aged = self.gradient_error + _times(self.smoothness, self.travelled)[:, None]
            gradient = np.where(aged < error, self.gradient, gradient)
            error = np.minimum(aged, error)
        return replace(self, gradient=gradient, gradient_error=error, travelled=0.0, previous=None)

    def moved_to(self, sample: Sample) -> Self:
        """The envelope around `sample`, which was reached by a step from the centre."""
        travelled = self.travelled + norm(sample.x - self.centre.x)
        return replace(self, centre=sample, travelled=travelled, previous=self.centre)

    def too_steep(self) -> Mask:
        """Which measured gradients (m,) are longer than L allows?"""
        if self.gradient is None or self.gradient_error is None or np.isinf(self.lipschitz).all():
            return np.zeros(self.lipschitz.size, dtype=bool)
        least = np.maximum(np.abs(self.gradient) - 2 * self.gradient_error, 0)
        return np.asarray(np.linalg.norm(least, axis=1) > self.lipschitz * (1 + REFUTATION_SHARE))

    def _slopes(self, steps: Array) -> tuple[Array, Array]:
        """Lower and upper bounds (n, m) on the true gradient at the centre times each step."""
        low, high = self._measured_slopes(steps)
        if self.previous is None or np.isinf(self.smoothness).all():
            return low, high
        # Along the last step the two samples know the slope better than the old gradient. [5]
        chord = self.centre.x - self.previous.x
        along = ratio(steps @ chord, chord @ chord, 0.0)[:, None]
        change = along * (self.centre.constraints - self.previous.constraints)
        bend = _times(self.smoothness / 2, chord @ chord)
        earlier = self.previous.value_error + self.rounding(self.previous)
        doubt = _times(self.error + earlier + bend, np.abs(along))
        rest_low, rest_high = self._measured_slopes(steps - along * chord)
        return (
            np.maximum(low, change - doubt + rest_low),
            np.minimum(high, change + doubt + rest_high),
        )

    def _measured_slopes(self, steps: Array) -> tuple[Array, Array]:  # [4]
        known = np.isfinite(self.smoothness)  # without M, a measured gradient proves nothing
        if self.gradient is None or self.gradient_error is None or not known.any():
            unknown = np.full((len(steps), self.lipschitz.size), np.inf)
            return -unknown, unknown
        known &= np.isfinite(self.gradient_error).all(axis=1)
        drift = _times(self.smoothness, self.travelled * np.linalg.norm(steps, axis=1)[:, None])
        moves = csr_array(steps) if steps.size > LARGE else steps  # a probe moves one variable
        doubt = abs(moves) @ np.where(known, self.gradient_error.T, 0) + drift
        doubt[:, ~known] = np.inf
        slopes = moves @ self.gradient.T
        return slopes - doubt, slopes + doubt

    def _reach(self, spare: Array, rises: Array, length: float) -> Array:
        by_cone = ratio(spare, _times(self.lipschitz, length))
        by_bend = first_crossing(spare, rises, _times(self.smoothness / 2, length**2))
        return np.maximum(np.maximum(by_cone, by_bend), 0)


@dataclass(frozen=True)
class Interval:
    """Bounds (n, m) on the true constraints: the cone from L, and the bowl from M."""

    cone_low: Array
    cone_high: Array
    bowl_low: Array
    bowl_high: Array

    @property
    def proved(self) -> Mask:
        """Which of the n points are proved safe?"""
        return np.asarray((np.minimum(self.cone_high, self.bowl_high) < 0).all(axis=1))

    def refuted(self, row: int, sample: Sample, error: Array) -> tuple[Mask, Mask]:
        """The constraints whose L, and those whose M, `sample` at point `row` proves too small."""

        def outside(low: Array, high: Array) -> Mask:
            excuse = REFUTATION_SHARE * (high - low) + REFUTATION_ROUNDING * sample.magnitude
            miss = np.maximum(low - sample.constraints, sample.constraints - high)
            return np.asarray(miss > error + excuse)

        return (
            outside(self.cone_low[row], self.cone_high[row]),
            outside(self.bowl_low[row], self.bowl_high[row]),
        )


def first_crossing(spare: Array, slope: Array, bend: Array) -> Array:
    """The largest t >= 0 with slope t + bend t^2 <= spare, for bend >= 0; 0 if there is none."""
    with np.errstate(all="ignore"):
        root = np.sqrt(slope**2 + 4 * bend * spare)
        # Two forms of one root, each free of cancellation on its side.
        t = np.where(slope > 0, 2 * spare / (slope + root), (root - slope) / (2 * bend))
    t = np.where((bend == 0) & (slope <= 0), np.where((spare >= 0) | (slope < 0), np.inf, 0), t)
    return np.where(t > 0, t, 0.0)


def _refutation(**wrong: Mask) -> Refutation:
    return {name: int(rows.argmax()) for name, rows in wrong.items() if rows.any()}


def _times(constant: Array, distance: Array | float) -> Array:
    """constant * distance, where an unknown (infinite) constant over no distance gives 0."""
    if isinstance(distance, float) and distance > 0:
        return constant * distance
    out = np.zeros(np.broadcast(constant, distance).shape)
    np.multiply(constant, distance, out=out, where=np.greater(distance, 0))
    return out
