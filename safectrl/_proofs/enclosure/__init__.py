"""The safety argument from a data sheet: bounds on a trial, at all times, for a whole cell.

Every claim of safety from a data sheet is `Enclosure.limits` keeping each limit, for every cell.
docs/guarantee.md has the assumptions and the proof; the numbers in brackets are its equations.
`sketch` draws polynomials, `defects` bounds how far they miss the equations, and `deviation` turns
that into how far they miss the truth. NaN or infinity stands for no bound, and proves nothing.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from safectrl._core.arrays import Array
from safectrl._knowledge.cells import Cell
from safectrl._proofs.enclosure.deviation import Deviation
from safectrl._proofs.enclosure.forms import (
    DEGREE,
    ROUNDING,
    UPWARDS,
    Range,
    or_no_bound,
    range_in_time,
    range_over,
    rests,
)
from safectrl._proofs.enclosure.motion import Drive, Motion
from safectrl._proofs.enclosure.sets import MOST_FOR_GENERATORS
from safectrl._proofs.enclosure.sketch import CREEPING, Draughtsman, Sketch
from safectrl._proofs.enclosure.weights import bound_on_sums, least_squares
from safectrl._system.data_sheet import Tolerances

PRECISION = 3e-7  # of a sensor's largest reading, that any may be off: float32, or 7 digits
# Errors are of no account below these shares of how far a state varies over the cell, and in time.
OF_SPREAD, OF_MOVE = 0.02, 1e-5


class Bounds(NamedTuple):
    """On each limit's quantity (steps, limits): `low` and `high` wherever in the step the limit
    holds, of which `error` is not from the polynomials; and `at_end`, at the step's end."""

    low: Array
    high: Array
    error: Array
    at_end: Range


class Misses(NamedTuple):
    """`polynomials` (rows, ξ) that are within `radius` (rows,) of 0 at the true ξ. The rest is for
    guidance: the least squares' `normal` equations, and what each row `told` (steps + 1, p)."""

    polynomials: Array
    radius: Array
    normal: Array
    told: Array


class Enclosure:
    """One trial over one cell, or its first `steps`. If the trial has readings, the bounds hold
    for those of the cell's parameters that could have given them. `limits` needs `watch`."""

    @np.errstate(all="ignore")
    def __init__(
        self,
        motion: Motion,
        cell: Cell,
        drive: Drive,
        tolerances: Tolerances,
        sketch: Sketch | None = None,
        steps: int | None = None,
        watch: bool = True,
    ) -> None:
        self.motion, self.cell, self.drive = motion, cell, drive.head(steps or len(drive.inputs))
        start = motion.padded(tolerances.start)
        self.noise = np.tile(tolerances.bound + drive.timing, (len(self.drive.inputs) + 1, 1))
        if drive.readings is not None:
            self.noise += PRECISION * np.abs(np.nan_to_num(drive.readings)).max(axis=0) + 1e-100
        self.drive = replace(self.drive, errors=self.noise[0].copy())
        followed = watch or motion.unknown.repeats
        self._draughtsman = Draughtsman(motion, cell, self.drive, self.noise, start, followed)
        self.defects, self._sketch = self._draughtsman.draw(sketch)
        awaited = np.full(self.noise.shape[1], drive.readings is None)
        if motion.feedback is not None:
            awaited |= motion.feedback.any(axis=0)
        # Readings that have yet to be taken, on which a feedback may act.
        sensors = self.defects.seen.outputs[: awaited.size]
        self.noise += awaited * 2 * PRECISION * np.nan_to_num([one.norm.max() for one in sensors])
        if self.drive.readings is not None:  # no bound may rest on one that was never taken
            self.noise = np.where(np.isfinite(self.drive.readings) | awaited, self.noise, np.inf)
        logged, spreads = motion.logged(drive), self._draughtsman.spreads
        self.deviation = Deviation(self.defects, self.noise, start, watch, logged, spreads)
        self.errors = self.deviation.errors

    @cached_property
    @np.errstate(all="ignore")
    def seen(self) -> tuple[Array, Array]:
        """What the sensors read, the limits' quantities and the cost, at the start and after each
        step: their polynomials (steps + 1, outputs, ξ), and how far the truth may be from those."""
        forms, count = self.defects.seen.outputs, len(self.noise)
        polynomials = np.array([one.filled(1, count)[0] for one in forms]).transpose(2, 0, 1)
        radius = self.deviation.of_seen() + rests(forms, count)
        radius[:, self.noise.shape[1] : -1] += UPWARDS * self.motion.slack
        return polynomials, or_no_bound(radius)

    @cached_property
    @np.errstate(all="ignore")
    def on_pieces(self) -> tuple[Array, Array]:
        """The limits' quantities on each piece: their polynomials (limits, time, ξ, pieces), and
        how far (pieces, limits) the truth may be from those."""
        forms, count = self.defects.limited.outputs, self.defects.pieces.count
        slack = UPWARDS * self.motion.slack
        error = or_no_bound(self.deviation.of_limited() + rests(forms, count) + slack)
        return np.array([one.filled(DEGREE + 1, count) for one in forms]), error

    @cached_property
    @np.errstate(all="ignore")
    def limits(self) -> Bounds:
        """[24]"""
        pieces, p, sensors = self.defects.pieces, self.defects.terms.p, self.noise.shape[1]
        polynomials, radius = (part[1:, sensors:-1] for part in self.seen)
        at_end = range_over(polynomials.transpose(2, 0, 1), p, radius)
        if not (throughout := self.motion.terms.throughout & self.motion.sheet.continuous).any():
            return Bounds(*at_end, radius, at_end)
        filled, error = self.on_pieces
        rounding = ROUNDING * np.abs(filled).sum(axis=(1, 2)).T
        low, high = range_in_time(filled, p, error + rounding)
        in_step = (
            np.minimum.reduceat(low, pieces.firsts),
            np.maximum.reduceat(high, pieces.firsts),
            np.maximum.reduceat(error, pieces.firsts),
        )
        low, high, error = np.where(throughout, in_step, (*at_end, radius))
        return Bounds(low, high, error, at_end)

    @np.errstate(all="ignore")
    def misses(self) -> Misses:
        """Of each reading that has a bound, and of weighted sums of those. [25]"""
        assert self.drive.readings is not None
        readings, p, deviation = self.drive.readings, self.cell.centre.size, self.deviation
        misses, radius = (part[:, : readings.shape[1]].copy() for part in self.seen)
        radius += self.noise + ROUNDING * np.abs(readings)
        misses[..., 0] -= readings
        taken = np.isfinite(misses).all(axis=2) & np.isfinite(radius + self.errors.noise)
        misses[~taken], system = 0, (deviation.flow, deviation.crossing, self.errors)
        weights, told = least_squares(*system, taken, misses[..., 1 : 1 + p])
        normal = np.einsum("ksp,ksi->pi", weights, misses[..., : 1 + p]).clip(-1e100, 1e100)
        # A sum for each of the least squares' own axes, each of the cell's, and each coordinate.
        values, vectors = np.linalg.eigh((normal := np.nan_to_num(normal))[:, 1:])
        aims = np.hstack([vectors, np.eye(p), self.cell.axes.T])
        weights = weights @ (vectors / (1 + np.abs(values))) @ vectors.T @ aims
        sums = np.einsum("ksw,ksi->wi", weights, misses)
        sizes = np.abs(misses).sum(axis=2) * len(readings) + np.nan_to_num(np.abs(readings))
        bounds = bound_on_sums(*system, weights)
        bounds = or_no_bound(bounds + ROUNDING * np.einsum("ksw,ks->w", np.abs(weights), sizes))
        finite = np.isfinite(sums).all(axis=1)
        rows = np.vstack([misses[taken], sums[finite]]), np.append(radius[taken], bounds[finite])
        return Misses(*rows, normal, told)

    # What follows guides the next enclosure. No proof uses it.

    @cached_property
    @np.errstate(all="ignore")
    def sketch(self) -> Sketch:
        """For another enclosure of this trial, with the forcing and the signs as they are known."""
        span, n, errors = self.defects.pieces.span, self.motion.size, self.errors
        fed = np.where(np.isfinite(errors.within), errors.fed, np.inf)[span]
        forcing = np.nan_to_num(fed + self.deviation.rest[:, :n], nan=np.inf)
        # A sign costs little where its argument only touches 0, so it is taken there too. One that
        # is needlessly taken for unknown costs all that knowing it would have saved.
        at = self._draughtsman.arguments
        by_z = abs(self.deviation.flow.slopes.block(n + at.shape[2], n))
        blur = by_z.times(errors.within)[span, n:]
        blur += (np.ptp(self.deviation.arguments, axis=0) - np.ptp(at, axis=1)) / 2
        blur = np.fmin(blur, CREEPING * np.abs(at).max(axis=(0, 1)))
        mean = at.mean(axis=1)
        signs = np.where(np.abs(mean) > np.maximum(blur, np.ptp(at, axis=1) / 4), np.sign(mean), 0)
        return replace(self._sketch, signs=signs, forcing=forcing)

    @np.errstate(all="ignore")
    def looseness(self, point: "Enclosure") -> float:
        """How many times its errors are, at a typical step, those of a cell of one `point`."""
        path, own = np.abs(self.defects.path[:, 0]), self.errors.before
        slight = OF_SPREAD * path[:, 1:].sum(axis=1).max(axis=1) + ROUNDING * path.max(axis=(1, 2))
        slight += OF_MOVE * np.ptp(self._sketch.values, axis=(0, 1)) + 1e-100
        own, least = own + slight, point.errors.before[: len(own)] + slight
        if self.motion.size > MOST_FOR_GENERATORS:  # the largest errors are then spread over all
            scale = self.deviation.flow.exponentials.scale
            least = (least / scale).max(axis=1, keepdims=True) * scale
        times_over = np.nan_to_num(own / least)
        worst = times_over.max(axis=1)
        return float(worst.max() if worst.max() > 1e100 else np.median(worst))

    @np.errstate(all="ignore")
    def worst_step(self) -> int:
        """The step whose readings lie furthest from the centre's path, for their bounds."""
        assert self.drive.readings is not None
        polynomials, radius = (part[1:, : self.noise.shape[1]] for part in self.seen)
        misses = np.abs(polynomials[..., 0] - self.drive.readings[1:]) / (radius + self.noise[1:])
        return int(np.nan_to_num(misses).max(axis=1).argmax())

    @np.errstate(all="ignore")
    def blame(self) -> Array:
        """About how much (p,) each axis of the cell adds to the errors."""
        defects, deviation, n, p = (
            self.defects,
            self.deviation,
            self.motion.size,
            self.cell.centre.size,
        )
        span, flow = defects.pieces.span, deviation.flow
        errors = np.hstack([self.errors.within, self.errors.unknown])[span]
        turning = self._draughtsman.turning()
        turned = turning.times(errors[:, None]).swapaxes(1, 2)
        area = flow.exponentials.distinct.area[flow.exponentials.kind[span]]
        # What the polynomials miss is of third order, and goes with their terms of second order.
        sizes = np.abs(defects.path).sum(axis=1).transpose(2, 0, 1)
        bends = 1e-3 * sizes[..., 1 : 1 + p]
        for axes in defects.terms.pairs:
            bends = bends + sizes[..., 1 + p :] @ np.eye(p)[axes]
        moves = np.ptp(self._sketch.values, axis=(0, 1)) + sizes[..., 1:].sum(axis=2).max(axis=0)
        bends = np.nan_to_num(bends / moves[:, None], posinf=0).sum(axis=1)
        bends = np.nan_to_num(bends / bends.sum(axis=1, keepdims=True))
        missed = deviation.rest[:, :n] + (deviation.forcing.impulse / flow.durations[:, None])[span]
        missed = 3 * (missed - self.motion.forcing)
        forced = turned + missed[..., None] * bends[:, None]
        shares = area @ forced / errors[:, :n, None]
        # An error counts as a share of how far its state moves, so that a lag's own does not rule.
        weights = np.nan_to_num(errors[:, :n] / moves, posinf=0).clip(0, 1)
        wide = np.zeros(p)
        if not weights.any():  # no bound: by how much of its own error each state feeds back
            # That misses an axis which only widens a state's range, so its width counts too.
            stated = np.vstack([one.ends for one in self.motion.coordinates.first_cells()])
            wide = np.abs(self.cell.axes / np.ptp(stated, axis=0)[:, None]).max(axis=0, initial=0)
            own = turning.block(n, n)
            back = own.values * area[:, None, own.columns, own.rows]
            shares = (back @ np.eye(n)[own.columns]).swapaxes(1, 2)
            weights += 1
        shares = np.nan_to_num(shares, posinf=0).clip(0, 1) * weights[..., None] / weights.max()
        return np.asarray(shares.max(axis=1).sum(axis=0) + wide)
