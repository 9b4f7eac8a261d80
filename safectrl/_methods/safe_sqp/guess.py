"""Cautious extrapolation, for when no smoothness constant is stated. It proves nothing."""

from collections import deque

import numpy as np

from safectrl._arrays import Array, norm, ratio
from safectrl._methods.safe_sqp.gradients import Gradients
from safectrl._safety import first_crossing
from safectrl._sample import Sample

FIRST_PROBE = 1e-5  # of a variable's size, which is taken to be between 1e-3 and 1
GROWTH = 4.0  # a variable may go this many times as far as it has been explored ...
EARLY_GROWTH = 30.0  # ... or this many, while that is
EARLY_RANGE = 1e-2  # under this share of its size
BLIND_MARGIN = 10.0  # on the curvature seen so far, along a line that has no sample yet
MEMORY = 3  # changes of the gradients that this curvature is taken from
FRACTIONS = np.union1d(np.geomspace(1e-9, 1, 91), np.linspace(0.05, 1, 39))  # of a step, to try


class Guess:
    """Expects the constraints to bend as they have been seen to, and a good deal more.

    Lengths are measured against how far each variable has been explored, so units do not matter
    and a variable that has hardly moved is treated with suspicion.
    """

    def __init__(self, start: Sample, caution: float) -> None:
        self._caution, self._start = caution, start
        self._low = self._high = start.x
        self._size = np.clip(np.abs(start.x), 1e-3, 1)
        self._changes: deque[tuple[Array, Array]] = deque(maxlen=MEMORY)
        self._origin: Gradients | None = None
        self._line: list[Sample] = []  # samples on a ray from the origin

    def probed(self, gradients: Gradients) -> None:
        """Take in new gradients. Lines start from their centre."""
        old, x = self._origin, gradients.centre.x
        if old is not None and (x != old.centre.x).any():
            self._changes.append((x - old.centre.x, gradients.jacobian - old.jacobian))
        self._explore(x + gradients.steps)
        self._origin, self._line = gradients, []

    def stepped(self, sample: Sample) -> None:
        """Take in the next sample on the line."""
        self._explore(sample.x)
        self._line.append(sample)

    def turn_back(self) -> None:
        """The next step starts a new line."""
        self._line = []

    def probe_room(self, centre: Sample, share: float) -> Array:
        """How far (2, d, m) each variable may go down and up on `share` of each slack."""
        origin, slack = self._origin, -centre.constraints - centre.noise
        if origin is None:
            length = FIRST_PROBE * min(1.0, 10 * slack.min(initial=1)) * self._size / self._caution
            least = np.maximum(100 * centre.precision * (np.abs(centre.x) + 1), centre.spacing)
            return np.tile(np.maximum(length, least)[:, None], (2, 1, slack.size))
        extent, moved = self._extent()[:, None], centre.x - origin.centre.x
        bend = self._bend()
        for sample in self._line:
            length = self._length(sample.x - origin.centre.x)
            bend = np.maximum(bend, ratio(2 * np.abs(self._residual(sample)), length**2, 0.0))
        bend = 3 * self._caution * bend
        slopes = origin.jacobian.T
        doubt = np.abs(slopes) / 2 + 2 * origin.error / np.abs(origin.steps)[:, None]
        doubt += bend * self._length(moved) / extent
        hidden = 2 * origin.error / extent**2  # a bend that rounding or noise would have masked
        room = first_crossing(
            share * slack, np.stack([doubt - slopes, doubt + slopes]), bend / 2 / extent**2 + hidden
        )
        return np.minimum(room, np.maximum(self._leash(), centre.spacing)[:, None])

    def reach(self, here: Sample, step: Array, keep: Array) -> float:
        """The fraction of `step`, from `here` on the line, that is expected to leave `keep`."""
        assert self._origin is not None
        limit = min(1.0, float(ratio(self._leash(), np.abs(step)).min()))
        offsets = here.x - self._origin.centre.x + limit * FRACTIONS[:, None] * step
        rise = self._along_line(offsets) if self._line else self._blind(offsets)
        fine = (rise + self._origin.error + keep <= -self._origin.centre.constraints).all(axis=1)
        # Samples bracket a step back; ahead, a bump on the way bars what lies behind it.
        count = fine.size if fine.all() else int(fine.argmin())
        if not count and fine.any():
            count = int(np.flatnonzero(fine)[-1]) + 1
        return limit * float(FRACTIONS[count - 1]) if count else 0.0

    def _blind(self, offsets: Array) -> Array:
        """Upper estimate (n, m) of the constraints' change, from the gradients alone."""
        origin = self._origin
        assert origin is not None
        lengths = np.linalg.norm(offsets / self._extent(), axis=1)[:, None]
        doubt = 2 * np.abs(offsets / origin.steps).sum(axis=1)[:, None] * origin.error
        bend = BLIND_MARGIN * self._caution * self._bend() / 2
        bias = self._bend() * self._length(origin.steps) * lengths
        return np.asarray(
            offsets @ origin.jacobian.T + doubt + bias + (bend + origin.error) * lengths**2
        )

    def _along_line(self, offsets: Array) -> Array:
        """The same from the parabola through the line's last sample, and how it has been off."""
        origin, last = self._origin, self._line[-1]
        assert origin is not None
        chord = last.x - origin.centre.x
        length, residual = self._length(chord), self._residual(last)
        t = np.maximum(offsets / self._extent() @ (chord / self._extent()) / length**2, 1e-12)[
            :, None
        ]
        noise = (2 + origin.doubt(chord)) * origin.error
        bias = self._bend() * self._length(origin.steps) * length
        size = np.abs(residual) + self._bend() * length**2 / 20
        # How much faster than a parabola the residual has grown, as a power of the distance.
        power = np.zeros(residual.size)
        if len(self._line) > 1:
            before = self._line[-2]
            share = self._length(before.x - origin.centre.x) / length
            expected = np.abs(self._residual(before)) / share**2 + (noise + bias) / share**2
            surprise = np.maximum(ratio(np.abs(residual), expected, 1.0), 1)
            power = np.minimum(np.log(surprise) / max(-np.log(share), 0.1), 4)
        novelty = np.clip(length * t, 0.1, 1) * np.abs(1 - 1 / np.maximum(t, 0.5))
        doubt = size * t**2 * (self._caution * novelty + np.maximum(t ** (3 * power) - 1, 0))
        doubt += (noise + bias) * t * np.abs(t - 1) + origin.error * t
        return np.asarray(offsets @ origin.jacobian.T + residual * t**2 + doubt)

    def _residual(self, sample: Sample) -> Array:
        """What the gradients do not explain (m,) of a sample's constraints."""
        assert self._origin is not None
        centre = self._origin.centre
        return (
            sample.constraints - centre.constraints - self._origin.jacobian @ (sample.x - centre.x)
        )

    def _bend(self) -> Array:
        """The largest change of each gradient (m,) per distance that was seen lately."""
        squares = self._extent() ** 2
        seen = [np.sqrt(change**2 @ squares) / self._length(step) for step, change in self._changes]
        return np.asarray(np.max([np.zeros(self._start.constraints.size), *seen], axis=0))

    def _leash(self) -> Array:
        extent = self._extent()
        early = np.minimum(EARLY_GROWTH * extent, EARLY_RANGE * self._size)
        return np.maximum((GROWTH - 1) * extent, early) / np.sqrt(self._caution)

    def _explore(self, x: Array) -> None:
        self._low, self._high = np.minimum(self._low, x), np.maximum(self._high, x)

    def _extent(self) -> Array:
        return self._high - self._low

    def _length(self, step: Array) -> float:
        return norm(step / self._extent())
