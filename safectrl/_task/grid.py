"""The points that a plant can really be given: inside the bounds, and rounded on the way."""

from decimal import Decimal

import numpy as np

from safectrl._core.arrays import Array
from safectrl._core.sample import DOUBLE_PRECISION

# A told point counts as a rounding of an asked one only if it kept about four digits.
COARSEST_ROUNDING = 1e-4
ON_TICK = 1e-6  # of a step; 3 * 0.1 is above 0.3, and still that bound's tick


class Grid:
    """Bounds (d,) and resolution of the variables.

    `step` (d,) is the stated spacing of the values that can be applied, 0 for any value, and
    `single` says that they are float32. Rounding that nobody stated is learnt by `observe`.
    """

    def __init__(self, lower: Array, upper: Array, step: Array, single: bool) -> None:
        self.lower, self.upper, self.step, self.single = lower, upper, step, single
        self.blur = np.zeros(lower.size)  # how far the observed rounding may move each variable
        self.spacing = step  # the shortest move of each that rounding will not swallow
        self._largest_shift = np.zeros(lower.size)
        self._finest_unit = np.full(lower.size, np.inf)
        self._finest_share = np.inf  # of a value's decade, for formats that keep so many digits

    def snap(self, points: Array) -> Array:
        """The nearest points, (..., d), that lie within the bounds and on the stated grid."""
        points = np.clip(points, self.lower, self.upper)
        if self.single:
            near = points.astype(np.float32)
            near = np.where(near > self.upper, np.nextafter(near, np.float32(-np.inf)), near)
            near = np.where(near < self.lower, np.nextafter(near, np.float32(np.inf)), near)
            points = near.astype(np.float64)
        if self.step.any():
            step = np.where(self.step > 0, self.step, 1)
            ticks = np.round(points / step)
            ticks += ticks * step + leeway(points, step) < self.lower
            ticks -= ticks * step - leeway(points, step) > self.upper
            points = np.where(self.step > 0, ticks * step, points)
        return np.clip(points, self.lower, self.upper) + 0.0  # adding 0 turns -0.0 into 0.0

    def holds(self, point: Array) -> bool:
        """Is `point` on the stated grid? One from before the grid was stated may not be."""
        if not (self.single or self.step.any()):
            return bool(((self.lower <= point) & (point <= self.upper)).all())
        single = float(np.finfo(np.float32).eps) * np.abs(point) * (self.step > 0)
        allowed = 2 * leeway(point, self.step) + single
        return bool((np.abs(self.snap(point) - point) <= allowed).all())

    def observe(self, asked: Array, applied: Array) -> None:
        """Learn from a point that was rounded between ask and tell."""
        if np.array_equal(asked, applied):
            return
        self._largest_shift = np.maximum(self._largest_shift, np.abs(applied - asked))
        decades = 10 ** np.floor(np.log10(np.maximum(np.abs(applied), 1e-100)))
        for j in np.flatnonzero(asked != applied):
            unit = _last_place(float(applied[j]))
            self._finest_unit[j] = min(self._finest_unit[j], unit)
            self._finest_share = min(self._finest_share, unit / decades[j], COARSEST_ROUNDING)
        units = np.maximum(self._finest_unit, self._finest_share * decades)
        self.blur = np.maximum(np.nan_to_num(units, posinf=0) / 2, self._largest_shift)
        # A variable that has kept a round value so far is rounded like the rest.
        likely = np.where(self.blur > 0, self.blur, self.blur.max())
        self.spacing = np.maximum(self.step, 4 * likely)


def leeway(points: Array, step: Array) -> Array:
    """How far (..., d) arithmetic may leave points from their ticks; it grows away from zero."""
    size = np.where(np.isfinite(points), np.abs(points), 0)  # open bounds are snapped too
    return np.asarray((ON_TICK * step + DOUBLE_PRECISION * size) * (step > 0))


def is_rounding_of(told: Array, asked: Array) -> bool:
    """Could `told` be `asked` after a trip through text, float32 or both?"""
    places = np.array([_last_place(float(value)) for value in told])
    single = 2 * np.finfo(np.float32).eps * np.abs(asked)
    return bool((np.abs(told - asked) <= places / 2 * (1 + 1e-9) + single).all())


def _last_place(value: float) -> float:
    """The unit of the last digit that `value` seems to have been rounded to."""
    if abs(value) > float(np.finfo(np.float32).max):
        return 0.0
    single = np.float32(value)
    is_single = float(single) == value
    digits = Decimal(str(single) if is_single else repr(value)).normalize()
    unit = min(10.0 ** int(digits.as_tuple().exponent), COARSEST_ROUNDING * max(abs(value), 1))
    return max(unit, float(np.spacing(abs(single)))) if is_single else unit
