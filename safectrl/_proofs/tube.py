"""The safety argument from a mismatch: a tube that holds the next rollout, drawn from the last.

Every claim of safety from a Mismatch is `Tube.predict` giving bounds that keep each limit.
docs/guarantee.md has the assumptions and the proof; the numbers in brackets are its equations.
z is a state beside its input, n + m entries. A step has S stages: four for each Runge-Kutta
substep, or one without `dt`. NaN stands for no bound, and proves nothing.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import casadi as ca
import numpy as np

from safectrl._core.arrays import Array, Mask
from safectrl._core.sample import DOUBLE_PRECISION
from safectrl._core.trajectory import Trajectory
from safectrl._proofs.intervals import IntervalFunction, for_slopes
from safectrl._proofs.observer import Observer
from safectrl._proofs.stages import OUTWARDS, AtStages, Stages, StepBound
from safectrl._proofs.zonotope import radii
from safectrl._system.mismatch import MismatchBounds
from safectrl._system.model import Model
from safectrl._system.sensors import Sensors
from safectrl._system.sparsity import Pattern, jacobians
from safectrl._system.stepwise import Stepwise, derived, of_one_vector
from safectrl._task.structure import InputMap

PASSES = 5  # at guessing boxes that hold the errors which they imply
INFLATION = 1.2  # of the errors of one pass, to give the boxes of the next
UNKNOWN = 1e100  # the error of a state that nothing bounds; times 0 it is 0, unlike infinity


@dataclass(frozen=True)
class Baseline:
    """A measured rollout `z` (steps + 1, n + m), whose truth lies within `error` of it.

    Its stages (steps, S, n + m) lay within `spread` of `centres`. `excess` (steps, n) is how far
    each step ended beyond what `size` allows. If `next_start` (n,) is known, no other rollout
    begins further from it.
    """

    z: Array
    error: Array
    precision: float
    centres: Array
    spread: Array
    excess: Array
    next_start: Array | None = None


@dataclass(frozen=True)
class Prediction:
    """The rollout's `states` (steps + 1, n) to within `radius`, and its `deviations` from the
    baseline, of z. `low` and `high` (steps, limits + n) bound each limit's quantity after each
    step, and each state at its stages. `rows` (m,) bounds the constraints from above. The inputs
    are predicted to within `input_radius` (steps + 1, inputs)."""

    states: Array
    radius: Array
    deviations: Array
    low: Array
    high: Array
    rows: Array
    step: StepBound
    proved: bool
    input_radius: Array


class Tube:
    """Raises NoRule if the model cannot be bounded."""

    def __init__(
        self,
        model: Model,
        controls: InputMap,
        mismatch: MismatchBounds,
        sensors: Sensors | None = None,
    ) -> None:
        self.model, self.controls, self.mismatch = model, controls, mismatch
        self._n, self._width = mismatch.slope.shape[1:]
        self.sensors = sensors or Sensors.exact(self._n)
        self._dynamics, self._limits = _Bounded(model.dynamics), _Bounded(model.quantities)
        self._walk = Stepwise(derived(model.dynamics, self._walk_of))

    @property
    def observes(self) -> bool:
        """Does `size` bound the states that are not measured? Without `dt` it may be left out,
        and is relied on only if the tube needs it."""
        mismatch, hidden = self.mismatch, ~self.sensors.measured
        if self.model.dt is not None or not hidden.any():
            return bool(hidden.any())
        erring, sized = (
            mismatch.slope.any(axis=(0, 2)) | (mismatch.varies > 0),
            mismatch.size.any(0),
        )
        needed = not self._dynamics.affine or np.isfinite(mismatch.within[:, hidden]).any()
        return bool(needed and sized.any() and (sized | ~erring).all())

    def with_mismatch(self, mismatch: MismatchBounds) -> Self:
        """The tube of ranges that have the same middles, and other widths."""
        other = copy(self)
        other.mismatch = mismatch
        return other

    def baseline(
        self, trajectory: Trajectory, error: Any = 0.0, precision: float = DOUBLE_PRECISION
    ) -> Baseline:
        """Enclose the stages of a rollout whose states were measured to within `error`, and
        its own timing. [6]"""
        n, hidden, mixing = self._n, ~self.sensors.measured, None
        if hidden.any():
            trajectory, mixing = self._observer.complete(trajectory)
        z = trajectory.joined
        read = np.zeros_like(z)
        read[:, :n] = error + trajectory.timing_error + precision * np.abs(trajectory.states)
        _, centres, _, ends = self._walk(z[:-1], np.zeros_like(z[:-1]))
        misses = z[1:, :n] - ends[..., 0]
        if self.model.dt is None and not self.observes:
            read[:, :n][:, hidden] = UNKNOWN
            return Baseline(z, read, precision, centres, read[:-1, None], np.zeros_like(misses))

        def attempt(boxes: Array) -> tuple[Array, tuple[Array, Array]]:
            forcing, stated = _radius(self.mismatch.size), np.zeros_like(self.mismatch.slope)
            step, at_stages = self._through_stages(centres, boxes, stated, forcing)
            errors = read if mixing is None else self._observed(step, mixing, misses, read)
            return at_stages(errors[:-1]), (errors, step.after(errors[:-1]))

        with np.errstate(all="ignore"):
            spread, (errors, reach) = self._settle(attempt, np.zeros_like(centres))
            unsettled = 0 * spread.max()
            excess = np.abs(misses) - reach - errors[1:, :n] + unsettled
        return Baseline(
            z, errors + (0 if mixing is None else unsettled), precision, centres, spread, excess
        )

    def predict(self, baseline: Baseline, point: Array, kept: Sequence[int] = ()) -> Prediction:
        """The tube of the rollout at `point`. The constraints `kept` need no proof."""
        with np.errstate(all="ignore"):
            return self._predict(baseline, point, kept)

    def misses(self, baseline: Baseline, other: Baseline) -> tuple[Array, Array]:
        """How far (steps, n) each step of another rollout ended from where it was predicted to,
        given where it began, and how far it may. That is NaN outside `within`. [14]"""
        deviations, error = other.z - baseline.z, other.error + baseline.error
        with np.errstate(all="ignore"):
            ends, _, moves, _ = self._walk(baseline.z[:-1], deviations[:-1])
            bound_step = self._step_bounder(baseline, deviations, moves)

            def attempt(boxes: Array) -> tuple[Array, Array]:
                step, at_stages = bound_step(boxes)
                return at_stages(error[:-1]), step.after(error[:-1])

            _, allowed = self._settle(attempt, np.zeros_like(moves))
            claimed = self.is_within(baseline) & self.is_within(other)
            allowed = np.where(claimed[:, None], allowed + error[1:, : self._n], np.nan)
            return deviations[1:, : self._n] - ends[..., 0], allowed

    def is_within(self, baseline: Baseline) -> Mask:
        """Which steps (steps,) of a baseline are known to have stayed where the bounds hold?"""
        return np.asarray(~self.outside(*self.extent(baseline)).any(axis=1))

    def extent(self, baseline: Baseline) -> tuple[Array, Array]:
        """Lows and highs (steps, n) of a baseline's states over each step's stages."""
        centres, spread = baseline.centres[..., : self._n], baseline.spread[..., : self._n]
        return (centres - spread).min(axis=1), (centres + spread).max(axis=1)

    def outside(self, low: Array, high: Array) -> Mask:
        """Which ranges (..., n) of the states may leave `within`?"""
        return np.asarray(~((low >= self.mismatch.within[0]) & (high <= self.mismatch.within[1])))

    @cached_property
    def _observer(self) -> Observer:
        return Observer(self.model, self.sensors, self.mismatch)

    def _observed(self, step: StepBound, mixing: Array, misses: Array, read: Array) -> Array:
        """The errors of a baseline's z, given those with which the measured states were `read`,
        and how far each estimate lies from the model's step. [15]"""
        n, errors = self._n, read.copy()
        forcing = _times(np.abs(mixing), step.forcing) + np.abs(_times(mixing, misses))
        forcing += (
            _times(np.abs(np.eye(n) - mixing), read[1:, :n]) + read[1:, :n] * ~self.sensors.measured
        )
        start = read[0, :n] + self.sensors.start / 2 * ~self.sensors.measured
        outputs = np.broadcast_to(np.eye(n), (len(read), n, n))
        transition, growth = mixing @ step.transition[..., :n], abs(mixing) @ step.growth[..., :n]
        reach = radii(transition, outputs, growth, forcing[..., None], start[:, None])
        errors[:, :n] = OUTWARDS * reach[..., 0]
        return errors

    def _predict(self, baseline: Baseline, point: Array, kept: Sequence[int]) -> Prediction:
        n, steps, walk = self._n, len(baseline.centres), self._walk
        deviations = self.controls.deviations(  # [7]
            point, baseline.z, lambda k, deviation: walk.at(k, baseline.z[k], deviation)
        )
        z, moves = baseline.z + deviations, walk(baseline.z[:-1], deviations[:-1])[2]
        ends = _ends(z, n)[:, None]  # what the limits see
        slopes = self._limits.slopes(ends, np.zeros_like(ends))[0][:, 0]
        slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
        normals = self._limits.pattern.dense(slopes)

        # The input's error is gain e, and `jitter` from rounding and from the sensors' noise. [11]
        gain = np.zeros((self._width - n, n)) if self.controls.gain is None else self.controls.gain
        to_z, jitter = np.vstack([np.eye(n), gain]), np.zeros_like(z)
        noise = baseline.error[:, :n] + self.sensors.bound() + baseline.precision * abs(z[:, :n])
        jitter[:, n:] = 2 * noise @ np.abs(gain).T + baseline.precision * np.abs(z[:, n:])
        outputs = np.zeros((steps + 1, self._width + normals.shape[1], n))
        outputs[:, : self._width], outputs[1:, self._width :] = to_z, normals[..., :n]
        bound_step = self._step_bounder(baseline, deviations, moves)
        start = (self.sensors.start if baseline.next_start is None else baseline.next_start)[
            :, None
        ]

        def attempt(boxes: Array) -> tuple[Array, tuple[StepBound, Array]]:
            step, at_stages = bound_step(boxes)
            forcing = step.after(jitter[:-1])[..., None]
            reach = radii(step.transition @ to_z, outputs, step.growth, forcing, start)  # [12]
            reach = OUTWARDS * reach[..., 0]
            reach[:, : self._width] += jitter
            return at_stages(reach[:-1, : self._width]), (step, reach)

        boxes, (step, reach) = self._settle(attempt, np.zeros_like(moves))
        reach = reach + 0 * boxes.max()  # no bound, if the boxes never held
        radius = reach[:, : self._width] + baseline.error
        along = reach[1:, self._width :] + _times(np.abs(normals[..., :n]), baseline.error[1:, :n])
        along += _times(np.abs(normals[..., n:]), radius[:-1, n:])
        low, high = self._limits.values(ends, _ends(radius, n)[:, None], slopes, along)  # [13]

        stages = np.concatenate([baseline.centres + moves, z[1:, None]], axis=1)[..., :n]
        boxes = np.concatenate([baseline.spread + boxes, radius[1:, None]], axis=1)[..., :n]
        low = np.hstack([low, (stages - boxes).min(axis=1)])
        high = np.hstack([high, (stages + boxes).max(axis=1)])
        rows = self._rows(low, high, baseline.precision)
        proved = (
            (np.delete(rows, kept) < 0).all()
            and not self.outside(low[:, -n:], high[:, -n:]).any()
            and self.is_within(baseline).all()
            and not self._may_saturate(z[:-1, n:], radius[:-1, n:])
        )
        return Prediction(
            z[:, :n], radius[:, :n], deviations, low, high, rows, step, bool(proved), radius[:, n:]
        )

    def _rows(self, low: Array, high: Array, precision: float) -> Array:
        rows = self.model.rows
        worst = np.where(rows.sign > 0, high[rows.step, rows.limit], low[rows.step, rows.limit])
        return np.asarray(rows.sign * (worst - rows.bound) + precision * np.abs(worst))

    def _may_saturate(self, inputs: Array, radius: Array) -> bool:
        """A feedback that saturates is not the one that was predicted."""
        if self.controls.gain is None or (limits := self.controls.limits) is None:
            return False
        return not ((inputs - radius >= limits[0]) & (inputs + radius <= limits[1])).all()

    def _step_bounder(
        self, baseline: Baseline, deviations: Array, moves: Array
    ) -> Callable[[Array], tuple[StepBound, AtStages]]:
        """The bound [10], given boxes that hold the errors at the stages, which lie `moves` off."""
        mismatch, centres = self.mismatch, baseline.centres + moves
        stated = np.array([mismatch.slope.mean(axis=0), _radius(mismatch.slope)])
        forcing = np.abs(moves) @ stated[1].T + mismatch.varies  # [8]
        forcing += self._dynamics.unevenness(baseline.centres, moves, baseline.spread)  # [9]
        size = np.abs(baseline.z).max(axis=0) + np.abs(deviations).max(axis=0)
        rounding = 2 * baseline.precision * (1 if self.model.dt is None else self.model.substeps)

        def bound_step(boxes: Array) -> tuple[StepBound, AtStages]:
            step, at_stages = self._through_stages(
                centres, baseline.spread + boxes, stated, forcing
            )
            allowance = rounding * (np.abs(step.transition) @ size + size[: self._n])
            return step._replace(forcing=step.forcing + allowance), at_stages

        return bound_step

    def _through_stages(
        self, centres: Array, radii: Array, stated: Array, forcing: Array
    ) -> tuple[StepBound, AtStages]:
        """With f's slopes in these boxes, and the `stated` slope and doubt besides. [10]"""
        slope, doubt, rest = self._dynamics.changes(centres, radii)
        pattern = self._dynamics.pattern
        return Stages(self.model, pattern, slope, doubt, stated, forcing + rest).carried()

    def _settle(self, attempt: Callable[[Array], tuple[Array, Any]], boxes: Array) -> Any:
        """Find boxes that hold the errors which `attempt` derives from them; NaN if none do.

        That is no circle: each stage's error is derived from the boxes of earlier stages alone.
        """
        for _ in range(PASSES):
            errors, outcome = attempt(boxes)
            if self._dynamics.affine or (errors <= boxes).all():
                return errors, outcome
            if not np.isfinite(errors).all():
                break
            boxes = INFLATION * errors + np.maximum(errors - boxes, 0) * (boxes > 0)
        return np.nan * errors, np.nan * outcome if isinstance(outcome, np.ndarray) else outcome

    def _walk_of(self, dynamics: Any) -> tuple[list[Any], list[Any]]:
        """From a baseline's z and a deviation: the next deviation [7], the baseline's stages, their
        deviations, and its next state."""
        n, mismatch = self._n, self.mismatch
        z, deviation = ca.SX.sym("z", self._width), ca.SX.sym("deviation", self._width)
        centres, moves, middle = [], [], ca.sparsify(ca.DM(mismatch.slope.mean(axis=0)))
        u, du, offset = z[n:], deviation[n:], ca.SX(mismatch.size.mean(axis=0))

        def rate(both: Any) -> Any:
            x, dx = ca.vertsplit(both, n)
            centres.append(ca.vertcat(x, u))
            moves.append(ca.vertcat(dx, du))
            was, now = dynamics(x, u), dynamics(x + dx, u + du)
            return ca.vertcat(was + offset, now - was + middle @ moves[-1])

        end = self.model.integrate(rate, ca.vertcat(z[:n], deviation[:n]))
        return [z, deviation], [end[n:], ca.horzcat(*centres).T, ca.horzcat(*moves).T, end[:n]]


class _Bounded:
    """Each step's function f(x, u), over boxes given as centres and radii (steps, boxes, n + m).

    Its slopes are nonzeros of the `pattern`.
    """

    def __init__(self, functions: Sequence[Any]) -> None:
        self._functions, self._values = functions, derived(functions, _for_slopes)
        self._jacobians, self.pattern = jacobians(self._values)
        self._value, self._jacobian = map(IntervalFunction, (self._values, self._jacobians))
        everywhere = np.full((len(functions), 1, functions[0].nnz_in()), np.inf)
        self._everywhere = self._jacobian(-everywhere, everywhere)
        width = self._everywhere.high - self._everywhere.low
        exact = (width <= DOUBLE_PRECISION * np.abs(self._everywhere.high)).all()
        jumps = self._value(-everywhere, everywhere).jumps.any()
        self.affine = bool(exact and np.isfinite(width).all() and not jumps)

    def slopes(self, centres: Array, radii: Array) -> tuple[Array, Array]:
        """The middle and the radius (steps, boxes, nonzeros) of f's slopes within each box. If f
        is affine, one box stands for all."""
        if self.affine:
            low, high = self._sides(self._everywhere)
        else:
            box = _box(centres, radii)
            low, high = self._sides(self._jacobian(*box), self._value(*box))
        return (low + high) / 2, (high - low) / 2

    def changes(self, centres: Array, radii: Array) -> tuple[Array, Array, Array]:
        """`slopes`, and a rest (steps, boxes, f). An entry of f that is continuous but has no
        bound on its slopes, as a root at 0, gets none, and its range as the rest. [16]"""
        (slope, doubt), pattern = self.slopes(centres, radii), self.pattern
        if (finite := np.isfinite(slope + doubt)).all():
            return slope, doubt, np.zeros((*centres.shape[:2], pattern.shape[0]))
        values = self._range(*_box(centres, radii))
        width = OUTWARDS * (values.high - values.low)[..., 0]
        steep = (pattern.sums(1.0 - finite) > 0) & np.isfinite(width) & ~values.jumps[..., None]
        slope, doubt = (np.where(steep[..., pattern.rows], 0, part) for part in (slope, doubt))
        return slope, doubt, np.where(steep, width, 0)

    def unevenness(self, centres: Array, moves: Array, radii: Array) -> Array:
        """How far (steps, boxes, f) f(z + move) - f(z) varies as z leaves its box's centre. [9]"""
        here, there = self.changes(centres, radii), self.changes(centres + moves, radii)
        if self.affine:  # to within rounding, and everywhere
            doubt = self.pattern.dense(2 * here[1][:, 0]).mT
            return np.asarray(np.fmin(radii @ doubt, np.abs(moves) @ doubt))
        bound = self.pattern.times(np.abs(here[0] - there[0]) + here[1] + there[1], radii)
        bound += here[2] + there[2]
        if (radii <= 2 * DOUBLE_PRECISION * np.abs(centres)).all():
            return bound
        box, (hessian, pattern) = _box(centres + moves / 2, radii + abs(moves) / 2), self._hessian
        low, high = self._sides(hessian(*box), self._jacobian(*box), self._value(*box))
        bends = pattern.times(np.maximum(-low, high), np.abs(moves))
        return np.asarray(np.fmin(bound, self.pattern.times(bends, radii)))

    def values(
        self, centres: Array, radii: Array, normals: Array, along: Array
    ) -> tuple[Array, Array]:
        """Lows and highs (steps, f) in one box a step, where |normals (z - centre)| <= `along`."""
        middle, whole = self._value(centres, centres), self._value(*_box(centres, radii))
        slope, doubt = self.slopes(centres, radii)
        bent = self.pattern.times(np.abs(slope[:, 0] - normals) + doubt[:, 0], radii[:, 0])
        reach = OUTWARDS * (along + bent)
        return (
            np.fmax(middle.low[:, 0, :, 0] - reach, whole.low[:, 0, :, 0]),
            np.fmin(middle.high[:, 0, :, 0] + reach, whole.high[:, 0, :, 0]),
        )

    @cached_property
    def _range(self) -> IntervalFunction:
        """Of f as it was written, in which max(x, 0) is never below 0."""
        return IntervalFunction(derived(self._functions, of_one_vector))

    @cached_property
    def _hessian(self) -> tuple[IntervalFunction, Pattern]:
        """With a row for each of the Jacobian's nonzeros."""
        functions, pattern = jacobians(self._jacobians)
        return IntervalFunction(functions), pattern

    @staticmethod
    def _sides(derivative: Any, *lower_orders: Any) -> tuple[Array, Array]:
        """A derivative bounds no change across a jump, or where the function has no value."""
        broken = np.zeros(derivative.jumps.shape, dtype=bool)
        for order in lower_orders:
            broken |= order.jumps | np.isnan(order.low + order.high).any(axis=(2, 3))
        unknown = np.where(broken, np.nan, 0.0)[..., None]
        return derivative.low[..., 0] + unknown, derivative.high[..., 0] + unknown


def _for_slopes(function: Any) -> tuple[list[Any], list[Any]]:
    z, value = for_slopes(function)
    return [z], [value]


def _box(centres: Array, radii: Array) -> tuple[Array, Array]:
    """Rounded outwards. A 0 with no radius is exact, and stays inside the domain of a root."""
    low, high, exact = centres - radii, centres + radii, (centres == 0) & (radii == 0)
    return np.nextafter(low, np.where(exact, 0, -np.inf)), np.nextafter(
        high, np.where(exact, 0, np.inf)
    )


def _ends(z: Array, n: int) -> Array:
    """Each step's input beside the state that it led to."""
    return np.hstack([z[1:, :n], z[:-1, n:]])


def _radius(ranges: Array) -> Array:
    return np.asarray(OUTWARDS * (ranges[1] - ranges[0]) / 2)


def _times(matrices: Array, vectors: Array) -> Array:
    return np.asarray((matrices @ vectors[..., None])[..., 0])
