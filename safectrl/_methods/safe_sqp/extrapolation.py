"""Cautious extrapolation, for when no smoothness constant is stated. It proves nothing.

Equation numbers refer to docs/safe-sqp.md.
"""

from collections import deque

import numpy as np

from safectrl._certificates.envelope import first_crossing
from safectrl._core.arrays import Array, blocks, norm, ratio
from safectrl._core.sample import Sample
from safectrl._methods.safe_sqp.gradients import Gradients

SIZE_RANGE = (1e-3, 1)  # a variable's size is |x0| within these, as a start at 0 tells nothing
FIRST_PROBE = 1e-5  # of a variable's size: nothing is known yet, so it barely moves
TIGHT_START = 10  # a slack below one over this shortens the first probes in proportion
GROWTH = 3.0  # a sample on a line goes at most this many times as far as the last,
BLIND_RANGE = 0.25  # or this share of how far each variable has been explored,
EARLY_GROWTH = 30.0  # or this many times that,
EARLY_RANGE = 1e-2  # as long as it stays under this share of the variable's size
PROBE_GROWTH = 10.0  # times a variable's extent, so that a probe lost in noise soon outgrows it
BLIND_MARGIN = 10.0  # on the curvature seen so far, along a line that has no sample yet
OLD_GROUND = 0.1  # a parabola may be off by its own size on new ground, and this share on old
NEAR_ORIGIN = 0.5  # of a line; nearer its origin, the parabola's relative error grows no further
CHANCE_FLAT = 20  # a line may be straight by chance, so curvature * length^2 over this is added
STEEPENING = 4.0  # on the rate at which a line's curvature has grown; an exponential needs 3
MAX_EXPONENT = 50  # bars any step, and does not overflow
LEAST_GAP = 0.1  # of a line, between its last two samples: closer ones would magnify errors
MEMORY = 3  # changes of the gradients that the curvature is taken from
# Of a step, to try: geometric to find a very short one, even to lose little of a long one.
FRACTIONS = np.union1d(np.geomspace(1e-9, 1, 91), np.linspace(0.05, 1, 39))


class Extrapolation:
    """Expects the constraints to bend as they have been seen to, and a good deal more.

    Lengths are measured against how far each variable has been explored, so units do not matter
    and a variable that has hardly moved is treated with suspicion.
    """

    _origin: Gradients

    def __init__(self, start: Sample, caution: float) -> None:
        self._caution = caution
        self._low = self._high = start.x
        self._size = np.clip(np.abs(start.x), *SIZE_RANGE)
        self._turns: deque[tuple[Array, Array]] = deque(maxlen=MEMORY)
        self._line: list[Sample] = []  # samples on a ray from the origin

    def probed(self, gradients: Gradients) -> None:
        """Take in new gradients. The next line starts at their centre."""
        if self._extent.any() and (step := self._offset(gradients.centre)).any():
            self._turns.append((step, gradients.turn_since(self._origin) ** 2))
        self._explore(gradients.centre.x)
        self._explore(gradients.centre.x + gradients.offsets)
        self._origin, self._line = gradients, []

    def stepped(self, sample: Sample) -> None:
        """Take in the next sample on the line."""
        self._explore(sample.x)
        self._line.append(sample)

    def step_back(self) -> None:
        self._line.pop()

    def probe_room(self, here: Sample, share: float) -> Array:
        """How far (2, d) a probe may go, down and up, on `share` of each slack: (12), (13)."""
        slack = -here.constraints - here.noise
        if not self._extent.any():
            tightness = min(1.0, TIGHT_START * slack.min(initial=1))
            length = FIRST_PROBE * tightness * self._size / self._caution
            return np.tile(np.maximum(length, here.least_move), (2, 1))
        origin, curvature = self._origin, self._curvature()
        for sample in self._line:
            clear = np.abs(self._residual(sample)) - self._errors(sample)
            seen = ratio(2 * clear, self._length(self._offset(sample)) ** 2, 0.0)
            curvature = np.maximum(curvature, seen)
        curvature = GROWTH * self._caution * curvature
        drift = curvature * self._length(self._offset(here))
        hidden = 2 * origin.error  # a curvature that the errors would have masked
        room = np.empty((2, here.x.size))
        for block in blocks(here.x.size, slack.size):
            slopes, extent = origin.jacobian[:, block].T, self._extent[block, None]
            errors = 2 * origin.error / np.abs(origin.steps[block, None])
            doubt = np.abs(slopes) / 2 + errors + drift / extent
            rises = np.stack([doubt - slopes, doubt + slopes])
            each = first_crossing(share * slack, rises, (curvature / 2 + hidden) / extent**2)
            room[:, block] = each.min(axis=2, initial=np.inf)
        return np.minimum(
            room, np.maximum(self._move_limit(PROBE_GROWTH * self._extent), here.spacing)
        )

    def reach(self, here: Sample, step: Array, keep: Array) -> float:
        """The fraction of `step`, from `here` on the line, that should leave `keep`: (11)."""
        limit = self._move_limit((GROWTH - 1) * np.abs(self._offset(here)))
        fractions = FRACTIONS * min(1.0, float(ratio(limit, np.abs(step)).min()))
        offsets = self._offset(here) + fractions[:, None] * step
        residuals = self._along_line(offsets) if self._line else self._blind(offsets)
        fine = (offsets @ self._origin.jacobian.T + residuals + keep <= self._origin.slack).all(
            axis=1
        )
        # A bump on the way bars what lies behind it.
        barred = np.maximum.accumulate(~fine & np.maximum.accumulate(fine))
        return float(fractions[fine & ~barred].max(initial=0))

    def _blind(self, offsets: Array) -> Array:
        """Upper estimate (n, m) of the residuals at these offsets, on a new line: (8)."""
        origin, curvature = self._origin, self._curvature()
        lengths = np.linalg.norm(offsets / self._extent, axis=1)[:, None]
        errors = 2 * np.abs(offsets / origin.steps).sum(axis=1)[:, None] * origin.error
        bias = curvature * self._length(origin.offsets) * lengths
        curved = (BLIND_MARGIN * self._caution * curvature / 2 + origin.error) * lengths**2
        return np.asarray(errors + bias + curved)

    def _along_line(self, offsets: Array) -> Array:
        """The same, from the parabola through the line's last sample: (9)."""
        last, curvature = self._line[-1], self._curvature()
        chord, residual = self._offset(last), self._residual(last)
        length = self._length(chord)
        t = np.abs(offsets @ (chord / self._extent**2) / length**2)[:, None]
        errors = self._errors(last) + curvature * self._length(self._origin.offsets) * length
        novelty = np.clip(length * t, OLD_GROUND, 1) * np.abs(1 - 1 / np.maximum(t, NEAR_ORIGIN))
        size = np.abs(residual) + curvature * length**2 / CHANCE_FLAT
        exponent = STEEPENING * self._steepening(errors) * (t - 1)
        runaway = np.expm1(np.clip(exponent, 0, MAX_EXPONENT))
        curved = residual + self._caution * novelty * size + runaway * np.abs(residual)
        # A constraint that has been bending away may stop doing so.
        share, earlier = self._before_last()
        straight = residual + (t - 1) * (residual - earlier) / max(1 - share, LEAST_GAP)
        residuals = np.maximum(curved * t**2, np.where(t > 1, straight, -np.inf))
        return np.asarray(residuals + (errors * np.abs(t - 1) + self._origin.error) * t)

    def _before_last(self) -> tuple[float, Array]:
        """The sample before the line's last: its share of the line's length, and its residual."""
        earlier, last = [self._origin.centre, *self._line][-2:]
        share = self._length(self._offset(earlier)) / self._length(self._offset(last))
        return share, self._residual(earlier)

    def _steepening(self, errors: Array) -> Array:
        """The rate (m,) at which the curvature grows, per length of the line so far: (10)."""
        chord, residual = self._offset(self._line[-1]), self._residual(self._line[-1])
        if len(self._line) == 1:  # that of the exponential with this slope and curvature
            return np.clip(ratio(2 * residual / 3, self._origin.jacobian @ chord, 0.0), 0, 1)
        share, earlier = self._before_last()
        expected = ratio(np.abs(earlier) + errors, share**2)
        growth = np.maximum(ratio(np.abs(residual), expected, 1.0), 1)
        return np.asarray(np.log(growth) / max(1 - share, LEAST_GAP))

    def _residual(self, sample: Sample) -> Array:
        """What the gradients do not explain (m,) of a sample's constraints: (7)."""
        change = sample.constraints - self._origin.centre.constraints
        return change - self._origin.jacobian @ self._offset(sample)

    def _errors(self, sample: Sample) -> Array:
        """How much (m,) of that residual the errors could account for: (7)."""
        return (2 + self._origin.doubt(self._offset(sample))) * self._origin.error

    def _curvature(self) -> Array:
        """The largest change of each gradient (m,) per distance that was seen lately: (5)."""
        seen = [np.sqrt(turn @ self._extent**2) / self._length(step) for step, turn in self._turns]
        return np.asarray(np.max([np.zeros_like(self._origin.error), *seen], axis=0))

    def _move_limit(self, earned: Array) -> Array:
        """How far (d,) each variable may move at once: `earned`, or what is always allowed: (6)."""
        early = np.minimum(EARLY_GROWTH * self._extent, EARLY_RANGE * self._size)
        limit = np.max([earned, BLIND_RANGE * self._extent, early], axis=0)
        return np.asarray(limit / np.sqrt(self._caution))

    def _explore(self, x: Array) -> None:
        self._low, self._high = np.minimum(self._low, x), np.maximum(self._high, x)

    @property
    def _extent(self) -> Array:
        return self._high - self._low

    def _offset(self, sample: Sample) -> Array:
        return sample.x - self._origin.centre.x

    def _length(self, step: Array) -> float:
        """In units of how far each variable has been explored: (4)."""
        return norm(step / self._extent)
