"""Cautious extrapolation, for when no smoothness constant is stated. It proves nothing."""

from collections import deque

import numpy as np

from safectrl._certificates.envelope import first_crossing
from safectrl._core.arrays import Array, blocks, norm, ratio
from safectrl._core.sample import Sample
from safectrl._methods.safe_sqp.gradients import Gradients

FIRST_PROBE = 1e-5  # of a variable's size, which is taken to be between 1e-3 and 1
GROWTH = 3.0  # a sample on a line goes at most this many times as far as the last,
BLIND_RANGE = 0.25  # or this share of how far each variable has been explored,
EARLY_GROWTH = 30.0  # or this many times that,
EARLY_RANGE = 1e-2  # as long as it stays under this share of the variable's size
PROBE_GROWTH = 10.0
BLIND_MARGIN = 10.0  # on the curvature seen so far, along a line that has no sample yet
STEEPENING = 4.0  # on the rate at which a line's curvature has grown; an exponential needs 3
MEMORY = 3  # changes of the gradients that the curvature is taken from
FRACTIONS = np.union1d(np.geomspace(1e-9, 1, 91), np.linspace(0.05, 1, 39))  # of a step, to try


class Extrapolation:
    """Expects the constraints to bend as they have been seen to, and a good deal more.

    Lengths are measured against how far each variable has been explored, so units do not matter
    and a variable that has hardly moved is treated with suspicion.
    """

    _origin: Gradients

    def __init__(self, start: Sample, caution: float) -> None:
        self._caution = caution
        self._low = self._high = start.x
        self._size = np.clip(np.abs(start.x), 1e-3, 1)
        self._turns: deque[tuple[Array, Array]] = deque(maxlen=MEMORY)
        self._line: list[Sample] = []  # samples on a ray from the origin

    def probed(self, gradients: Gradients) -> None:
        """Take in new gradients. The next line starts at their centre."""
        if self._extent.any() and (step := self._offset(gradients.centre)).any():
            self._turns.append((step, gradients.turn_since(self._origin) ** 2))
        self._explore(gradients.centre.x)
        self._explore(gradients.centre.x + gradients.steps)
        self._origin, self._line = gradients, []

    def stepped(self, sample: Sample) -> None:
        """Take in the next sample on the line."""
        self._explore(sample.x)
        self._line.append(sample)

    def step_back(self) -> None:
        self._line.pop()

    def probe_room(self, here: Sample, share: float) -> Array:
        """How far (2, d) each variable may go, down and up, on `share` of each slack."""
        slack = -here.constraints - here.noise
        if not self._extent.any():
            length = FIRST_PROBE * min(1.0, 10 * slack.min(initial=1)) * self._size / self._caution
            return np.tile(np.maximum(length, here.least_move), (2, 1))
        origin, bend = self._origin, self._bend()
        for sample in self._line:
            clear = np.abs(self._residual(sample)) - self._errors(sample)
            bend = np.maximum(bend, ratio(2 * clear, self._length(self._offset(sample)) ** 2, 0.0))
        bend = GROWTH * self._caution * bend
        drift = bend * self._length(self._offset(here))
        hidden = 2 * origin.error  # a bend that the errors would have masked
        room = np.empty((2, here.x.size))
        for block in blocks(here.x.size, slack.size):
            slopes, extent = origin.jacobian[:, block].T, self._extent[block, None]
            errors = 2 * origin.error / np.abs(origin.steps[block, None])
            doubt = np.abs(slopes) / 2 + errors + drift / extent
            rises = np.stack([doubt - slopes, doubt + slopes])
            each = first_crossing(share * slack, rises, (bend / 2 + hidden) / extent**2)
            room[:, block] = each.min(axis=2, initial=np.inf)
        return np.minimum(room, np.maximum(self._leash(PROBE_GROWTH * self._extent), here.spacing))

    def reach(self, here: Sample, step: Array, keep: Array) -> float:
        """The fraction of `step`, from `here` on the line, that is expected to leave `keep`."""
        leash = self._leash((GROWTH - 1) * np.abs(self._offset(here)))
        fractions = FRACTIONS * min(1.0, float(ratio(leash, np.abs(step)).min()))
        offsets = self._offset(here) + fractions[:, None] * step
        bends = self._along_line(offsets) if self._line else self._blind(offsets)
        fine = (offsets @ self._origin.jacobian.T + bends + keep <= self._origin.slack).all(axis=1)
        # A bump on the way bars what lies behind it.
        barred = np.maximum.accumulate(~fine & np.maximum.accumulate(fine))
        return float(fractions[fine & ~barred].max(initial=0))

    def _blind(self, offsets: Array) -> Array:
        """Upper estimate (n, m) of what the gradients will fail to explain at these offsets."""
        origin, bend = self._origin, self._bend()
        lengths = np.linalg.norm(offsets / self._extent, axis=1)[:, None]
        errors = 2 * np.abs(offsets / origin.steps).sum(axis=1)[:, None] * origin.error
        bias = bend * self._length(origin.steps) * lengths
        curved = (BLIND_MARGIN * self._caution * bend / 2 + origin.error) * lengths**2
        return np.asarray(errors + bias + curved)

    def _along_line(self, offsets: Array) -> Array:
        """The same, from the parabola through the line's last sample."""
        last, bend = self._line[-1], self._bend()
        chord, residual = self._offset(last), self._residual(last)
        length = self._length(chord)
        t = np.abs(offsets @ (chord / self._extent**2) / length**2)[:, None]
        errors = self._errors(last) + bend * self._length(self._origin.steps) * length
        # The parabola may be off by its own size on new ground, and by a tenth of that on old.
        novelty = np.clip(length * t, 0.1, 1) * np.abs(1 - 1 / np.maximum(t, 0.5))
        size = np.abs(residual) + bend * length**2 / 20
        runaway = np.expm1(np.clip(STEEPENING * self._steepening(errors) * (t - 1), 0, 50))
        curved = residual + self._caution * novelty * size + runaway * np.abs(residual)
        # A constraint that has been bending away may stop doing so.
        share, earlier = self._before_last()
        straight = residual + (t - 1) * (residual - earlier) / max(1 - share, 0.1)
        bends = np.maximum(curved * t**2, np.where(t > 1, straight, -np.inf))
        return np.asarray(bends + (errors * np.abs(t - 1) + self._origin.error) * t)

    def _before_last(self) -> tuple[float, Array]:
        """The sample before the line's last: its share of the line's length, and its residual."""
        earlier, last = [self._origin.centre, *self._line][-2:]
        share = self._length(self._offset(earlier)) / self._length(self._offset(last))
        return share, self._residual(earlier)

    def _steepening(self, errors: Array) -> Array:
        """The rate (m,) at which the line's curvature grows, per length of the line so far."""
        chord, residual = self._offset(self._line[-1]), self._residual(self._line[-1])
        if len(self._line) == 1:  # that of the exponential with this slope and curvature
            return np.clip(ratio(2 * residual / 3, self._origin.jacobian @ chord, 0.0), 0, 1)
        share, earlier = self._before_last()
        expected = ratio(np.abs(earlier) + errors, share**2)
        growth = np.maximum(ratio(np.abs(residual), expected, 1.0), 1)
        return np.asarray(np.log(growth) / max(1 - share, 0.1))

    def _residual(self, sample: Sample) -> Array:
        """What the gradients do not explain (m,) of a sample's constraints."""
        change = sample.constraints - self._origin.centre.constraints
        return change - self._origin.jacobian @ self._offset(sample)

    def _errors(self, sample: Sample) -> Array:
        """How much (m,) of that residual the errors could account for."""
        return (2 + self._origin.doubt(self._offset(sample))) * self._origin.error

    def _bend(self) -> Array:
        """The largest change of each gradient (m,) per distance that was seen lately."""
        seen = [np.sqrt(turn @ self._extent**2) / self._length(step) for step, turn in self._turns]
        return np.asarray(np.max([np.zeros_like(self._origin.error), *seen], axis=0))

    def _leash(self, earned: Array) -> Array:
        """How far (d,) each variable may move at once: `earned`, or what is always allowed."""
        early = np.minimum(EARLY_GROWTH * self._extent, EARLY_RANGE * self._size)
        leash = np.max([earned, BLIND_RANGE * self._extent, early], axis=0)
        return np.asarray(leash / np.sqrt(self._caution))

    def _explore(self, x: Array) -> None:
        self._low, self._high = np.minimum(self._low, x), np.maximum(self._high, x)

    @property
    def _extent(self) -> Array:
        return self._high - self._low

    def _offset(self, sample: Sample) -> Array:
        return sample.x - self._origin.centre.x

    def _length(self, step: Array) -> float:
        return norm(step / self._extent)
