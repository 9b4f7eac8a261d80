"""Polynomials that nearly follow the motion over a cell. No proof trusts them, or the filter.

The centre's path comes from Radau collocation, by Newton's method on the whole trial at once. The
same linear equations then give its terms of first and second order in ξ.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from safectrl._core.arrays import Array, Mask
from safectrl._knowledge.cells import Cell
from safectrl._proofs.enclosure.ceiling import only_spreads
from safectrl._proofs.enclosure.defects import Defects, Jumps
from safectrl._proofs.enclosure.forms import DEGREE, Terms
from safectrl._proofs.enclosure.motion import Drive, Motion
from safectrl._proofs.enclosure.pieces import Pieces, coarsest
from safectrl._proofs.enclosure.radau import FROM_NODES, NODES, SLOPES, TO_NODES, radau
from safectrl._proofs.enclosure.size import FINEST, most_pieces
from safectrl._proofs.enclosure.sparse import Sparse

MOST_FOR_SQUARES = 12  # parameters, beyond which the terms of second order cost more than cells
MOST_TERMS = 8 * 10**6  # of all the polynomials, likewise
STRAIGHT = 1e-8  # of a state, if it varies less over a cell: its terms of second order are rounding
NEWTON_STEPS, SETTLED = 12, 1e-5  # the last step, as a share of each state's range
SETBACKS = 20  # by which the windows that fail may outnumber those that converge
REFINEMENTS, MOST_PARTS, MOST_PIECES = 8, 4, 64  # the last for each step, on average
# A piece is cut until its defect is this share of `bounded`, or of the state's fastest rate.
OF_BOUNDED, OF_RATE = 0.1, 5e-5
CREEPING = 0.02  # of its largest size, below which the first guess at an argument's sign is 0
# Until an enclosure has shown what forces the errors, the filter takes it to be this share of the
# parameters' effect. It never takes it for more than that share of a state's fastest rate.
FIRST_FORCING, MOST_FORCING = 0.1, 0.3


@dataclass(frozen=True)
class Sketch:
    """The centre's z (N, nodes, z) on a `mesh`, and the `signs` (N, signs) to draw it with.
    `forcing` (N, z) is about how far off the rates are, if that is known."""

    mesh: Array
    values: Array
    signs: Array
    forcing: Array

    def part(self, kept: Mask) -> "Sketch":
        return Sketch(self.mesh[kept], self.values[kept], self.signs[kept], self.forcing[kept])

    def before(self, whole: "Sketch") -> "Sketch":
        """This one, and past its end the `whole`."""
        rest = whole.part(whole.mesh >= np.floor(self.mesh[-1]) + 1)
        return Sketch(
            *map(np.concatenate, zip(vars(self).values(), vars(rest).values(), strict=True))
        )

    def on(self, mesh: Array) -> "Sketch":
        """The same on a finer mesh."""
        lengths = np.diff(mesh, append=np.floor(mesh[-1]) + 1)
        old = np.searchsorted(self.mesh, mesh, side="right") - 1
        values = self.at(mesh[:, None] + np.outer(lengths, (NODES + 1) / 2), old[:, None])
        return Sketch(mesh, values, self.signs[old], self.forcing[old])

    def at(self, times: Array, pieces: Any = None) -> Array:
        """z (..., z) at times that are counted as the mesh is, and lie in these `pieces`."""
        pieces = np.searchsorted(self.mesh, times, side="right") - 1 if pieces is None else pieces
        lengths = np.diff(self.mesh, append=np.floor(self.mesh[-1]) + 1)
        basis = chebyshev.chebvander(2 * (times - self.mesh[pieces]) / lengths[pieces] - 1, DEGREE)
        return np.asarray(((basis @ FROM_NODES)[..., None, :] @ self.values[pieces])[..., 0, :])


class Draughtsman:
    """Draws one trial on one cell. `noise` (steps + 1, sensors) bounds the readings' errors.

    If the trial has readings, the path follows them as a Kalman filter would. Where errors only
    spread, that costs a large plant more than it saves, so it does only if it is `insisted` on.
    """

    def __init__(
        self,
        motion: Motion,
        cell: Cell,
        drive: Drive,
        noise: Array,
        start: Array,
        insisted: bool = True,
    ) -> None:
        self._insisted = insisted
        self._motion, self._cell, self._drive = motion, cell, drive
        self._noise, self._start = noise, start
        self._jumps = Jumps.of(motion, drive, noise.shape[1])
        self._feedback = self._jumps.gain
        self.spreads = False  # do its errors only spread, as heat does?
        self._lost = False  # has a march failed? Another would too
        self._first, self._first_slopes = (one[0] for one in motion.start.linear(cell.centre[None]))

    def draw(self, sketch: Sketch | None) -> tuple[Defects, Sketch]:
        """The defects over the whole cell. A `sketch` of the same trial saves time."""
        p, coarse = self._cell.centre.size, coarsest(self._motion, len(self._drive.inputs))
        sketch = self._settled(sketch.part(sketch.mesh < len(coarse))) if sketch else self.afresh()
        values = np.concatenate([sketch.values[..., None], self._solve(*self._by_axes)], axis=-1)
        terms, sizes = Terms(p, 2), np.abs(values).max(axis=(0, 1))
        straight = (sizes[:, 1:] <= STRAIGHT * sizes[:, :1]).all()
        if straight or p > MOST_FOR_SQUARES or sketch.values.size * terms.count > MOST_TERMS:
            terms = Terms(p, 1)
        else:
            values = np.pad(values, [(0, 0)] * 3 + [(0, terms.count - 1 - p)])
            defects = self._defects(values, sketch.signs, terms)
            flow = np.einsum("at,ztin->nazi", TO_NODES[1:], defects.flow[0], optimize=True)
            values = values + self._solve(flow, defects.gaps[0].transpose(2, 0, 1))
        return self._defects(values, sketch.signs, terms), sketch

    def afresh(self) -> Sketch:
        """From a plant at rest, on a mesh that is refined until the centre's defect is small."""
        motion, most = self._motion, MOST_PIECES * len(self._drive.inputs)
        most = min(most, int(FINEST * most_pieces(motion.size, self._cell.centre.size)))
        mesh = coarsest(motion, len(self._drive.inputs))
        mesh = np.add.outer(mesh, np.arange(motion.parts) / motion.parts).ravel()
        values = np.tile(self._first, (len(mesh), DEGREE + 1, 1))
        rest = Sketch(
            mesh,
            values,
            np.zeros((len(mesh), motion.signs)),
            np.full((len(mesh), motion.size), np.nan),
        )
        sketch = self._settled(rest, following=False)
        if self._drive.readings is not None:  # an unstable plant is better started from rest
            sketch = self._settled(sketch if self._converged else rest)
        if motion.signs:
            arguments = self.arguments
            clear = np.abs(arguments).min(axis=1) > CREEPING * np.abs(arguments).max(axis=(0, 1))
            sketch = self._settled(replace(sketch, signs=clear * np.sign(arguments[:, 0])))
        marched = False
        for _ in range(REFINEMENTS):
            defects = self._of_centre(sketch)
            if not (marched or _bounded(defects).all()):  # a root may lie beyond a pole
                defects, marched = self._of_centre(sketch := self._marched(sketch)), True
            mesh = self._pieces.finer(self._parts(defects))
            if not len(sketch.mesh) < len(mesh) <= most:
                break
            sketch = self._settled(sketch.on(mesh))
        return sketch

    @property
    def arguments(self) -> Array:
        """Of the signs (N, nodes, signs), along the centre's path."""
        return self._rates[..., self._motion.size :]

    def turning(self) -> Sparse:
        """How much (N, p, z, z + signs) the rate's slopes change along each axis of the cell."""
        motion, size = self._motion, self._motion.size + self._motion.signs
        moved = np.repeat(self._at_ends[:, None], 1 + self._cell.centre.size, axis=1)
        moved[:, 1:, size : size + self._cell.centre.size] += self._cell.axes.T
        slopes = motion.rate.sparse(moved)[1].block(motion.size, size)
        change = slopes.values[:, 1:] - slopes.values[:, :1]
        return slopes.like(np.abs(np.nan_to_num(change, posinf=0, neginf=0)))

    def _defects(self, values: Array, signs: Array, terms: Terms) -> Defects:
        path = np.ascontiguousarray(np.einsum("ta,nazi->ztin", FROM_NODES, values, optimize=True))
        return Defects(self._motion, self._cell, self._pieces, self._jumps, terms, path, signs)

    def _of_centre(self, sketch: Sketch) -> Defects:
        terms = Terms(self._cell.centre.size, 0)
        defects = self._defects(sketch.values[..., None], sketch.signs, terms)
        return replace(defects, pieces=self._pieces.as_modelled())

    def _parts(self, defects: Defects) -> Array:
        """Into how many parts each piece should be cut, for the centre alone."""
        pieces, motion = self._pieces, self._motion
        rest, flow, _ = defects.sizes()
        stated = motion.forcing
        # Newton's method may have left a residual at the nodes, which no finer mesh would mend.
        left = np.abs(np.einsum("at,ztn->naz", TO_NODES[1:], defects.flow[0][:, :, 0])).max(axis=1)
        error = flow - left + pieces.longest[:, None] * rest
        fastest = np.abs(np.nan_to_num(self._rates[..., : motion.size], posinf=0, neginf=0)).max(
            axis=(0, 1)
        )
        allowed = (
            np.maximum(OF_BOUNDED * stated, OF_RATE * motion.whole @ fastest)
            * motion.dt
            / MOST_PARTS
        )
        allowed = allowed + 100 * defects.flow[1] + 1e-300
        excess = np.nan_to_num(error / allowed, nan=1e300).max(axis=1) * motion.sheet.continuous
        if (lost := excess >= 1e300).any():  # what follows a piece with no bound says nothing
            excess[lost.argmax() + 1 :] *= ~lost[lost.argmax() + 1 :]
        return np.asarray(
            np.clip(np.ceil(np.maximum(excess, 0) ** (1 / (DEGREE + 1))), 1, MOST_PARTS)
        )

    def _settled(self, sketch: Sketch, following: bool = True) -> Sketch:
        whole = self._by_newton(sketch, following, len(sketch.mesh))
        return whole if self._converged or self._lost else self._marched(sketch, following)

    def _marched(self, sketch: Sketch, following: bool = True) -> Sketch:
        """A window of pieces at a time, each from rest at the end of the last. One that does not
        converge, or leaps over a pole, is halved, down to parts of a piece."""
        done, width, setbacks = 0, (len(sketch.mesh) + 3) // 4, 0
        while done < len(sketch.mesh) and setbacks < SETBACKS:
            values, end = sketch.values.copy(), min(done + width, len(sketch.mesh))
            values[done:] = values[done - 1, -1] if done else self._first
            tried = self._by_newton(replace(sketch, values=values), following, end)
            if self._converged and _bounded(self._of_centre(tried))[:end].all():
                sketch, done, width, setbacks = tried, end, 2 * width, max(setbacks - 1, 0)
            elif end > done + 1:
                width, setbacks = (end - done) // 2, setbacks + 1
            else:
                parts = 1.0 + (np.arange(len(sketch.mesh)) == done)
                sketch, width, setbacks = sketch.on(self._pieces.finer(parts)), 1, setbacks + 2
        self._lost = following and done < len(sketch.mesh)
        return self._by_newton(sketch, following, len(sketch.mesh))

    def _by_newton(self, sketch: Sketch, following: bool, end: int) -> Sketch:
        """The pieces before `end`. Past those, or past a step that is wild, the path rests."""
        self._pieces = Pieces(self._motion, self._cell, self._drive, sketch.mesh)
        values, self._converged, self._forcing = sketch.values, False, sketch.forcing
        for count in range(NEWTON_STEPS):
            flow, gaps = self._linearise(values, sketch.signs, tune=following and count in (0, 3))
            step = self._solve(flow[..., None], gaps[..., None])[..., 0]
            values = values + step
            wild = ~(np.abs(step[:end]) < 1e100).all(axis=(1, 2))
            first = int(wild.argmax()) if wild.any() else end
            values[first:] = values[first - 1, -1] if first else self._first
            slight = SETTLED * np.ptp(values, axis=(0, 1)) + 1e-12 * np.abs(values[:end])
            if first == end and (np.abs(step[:end]) <= slight).all():
                self._converged = True
                break
        return replace(sketch, values=values)

    def _linearise(self, values: Array, signs: Array, tune: bool) -> tuple[Array, Array]:
        """The residuals of the flow at the nodes, and the gaps before the pieces."""
        motion, pieces, point, n = self._motion, self._pieces, self._cell.centre, self._motion.size
        known = [
            signs,
            np.tile(point, (pieces.count, 1)),
            pieces.slots[pieces.step + 1],
            pieces.data,
        ]
        known_at_nodes = np.repeat(np.hstack(known)[:, None], DEGREE, axis=1)
        arguments = np.concatenate([values[:, 1:], known_at_nodes], 2)
        (self._rates, slopes), self._at_ends = (
            motion.rate.sparse(arguments),
            arguments[:, -1].copy(),
        )
        slopes = slopes.like(np.nan_to_num(slopes.values, posinf=0, neginf=0))
        lengths = (pieces.length @ np.append(1, point))[:, None, None]
        self._radau = radau(by_z := slopes.block(n, n), lengths)
        self.spreads = only_spreads(motion, by_z[:, -1], len(pieces.firsts))
        by_signs, by_point = np.split(slopes.block(n).past(n).dense(), [motion.signs], axis=-1)

        before = np.vstack([self._first, values[pieces.lasts, -1]])
        data = [
            before,
            np.tile(point, (len(before), 1)),
            pieces.slots,
            motion.seen_data(len(before) - 1),
        ]
        sensors, (seen, slopes) = self._noise.shape[1], motion.seen.sparse(np.hstack(data))
        read, by_all = (
            np.nan_to_num(part, posinf=0, neginf=0)
            for part in (seen[:, :sensors], slopes.block(sensors).dense())
        )
        by_state, axes = by_all[..., :n], self._cell.axes
        by_point = lengths[..., None] * by_point
        by_axes = (by_point + self._rates[..., :n, None] * pieces.length[:, None, None, 1:]) @ axes
        if self.spreads and not self._insisted:
            self._jumps = replace(self._jumps, gain=self._feedback)
        elif tune and self._drive.readings is not None:
            gain = self._gain(
                lengths,
                by_signs[:, -1] * (signs == 0)[:, None],
                by_axes[:, -1],
                by_state,
            )
            self._jumps = Jumps(self._jumps.push, self._feedback + gain, self._jumps.aim)
        jumps = self._jumps
        self._by_state = by_state
        self._jumping = jumps.gain.any(axis=(1, 2)) | (motion.shift != np.eye(n)).any()
        after = (
            before @ motion.shift.T
            + jumps.push
            + np.einsum("kzs,ks->kz", jumps.gain, jumps.aim - read)
        )
        should = np.roll(values[:, -1], 1, axis=0)
        should[pieces.firsts] = after[:-1]
        gaps = np.zeros((pieces.count, n, point.size))
        gaps[pieces.firsts] = -(jumps.gain @ by_all[..., n:])[:-1]
        gaps[0] += self._across(0, self._first_slopes)
        self._by_axes = by_axes, gaps @ axes  # the residuals of the terms of first order
        return lengths * self._rates[..., :n] - SLOPES @ values, should - values[:, 0]

    def _solve(self, flow: Array, gaps: Array) -> Array:
        """What (N, nodes, z, ξ) mends residuals (N, nodes - 1, z, ξ) and gaps (N, z, ξ)."""
        moves, firsts = np.concatenate([gaps[:, None], flow], axis=1), self._pieces.firsts.tolist()
        steps = {first: k for k, first in enumerate(firsts) if self._jumping[k]}
        for j, own in enumerate(moves if moves.size else ()):
            if j:
                own[0] += (
                    self._across(steps[j], moves[j - 1, -1]) if j in steps else moves[j - 1, -1]
                )
            own[1:] = self._radau.solve(j, own)
        return moves

    def _across(self, k: int, moves: Array) -> Array:
        """What the jump before step k makes of moves (z, ξ)."""
        corrected = self._jumps.gain[k] @ (self._by_state[k] @ moves)
        return np.asarray(self._motion.shift @ moves - corrected)

    def _gain(self, lengths: Array, by_signs: Array, by_axes: Array, by_state: Array) -> Array:
        """The first two are the slopes (N, z, ...) of the rate by the signs that are not known,
        and of a piece's move by ξ. Any gain leaves the proof sound."""
        motion, pieces, n = self._motion, self._pieces, self._motion.size
        assert self._drive.readings is not None
        stated = motion.forcing
        fastest = np.abs(np.nan_to_num(self._rates[..., :n])).max(axis=(0, 1))
        first = stated + FIRST_FORCING * np.abs(by_axes).sum(axis=2) / np.maximum(
            lengths[:, 0], 1e-3 * motion.dt
        )
        level = np.minimum(
            np.where(np.isnan(self._forcing), first, self._forcing), stated + MOST_FORCING * fastest
        )
        level += OF_RATE * fastest
        level[:, motion.lags] = 0  # a lag that is corrected springs back, too fast for the mesh
        squares = np.nan_to_num((lengths[:, 0] * level) ** 2)
        by_signs = np.nan_to_num(lengths * by_signs)
        taken, seen = np.isfinite(self._drive.readings), by_state
        by_state, variances = by_state * taken[..., None], np.where(taken, self._noise, 1) ** 2
        gain, spread = np.zeros(self._jumps.gain.shape), np.diag(self._start**2)
        for k, (first, last) in enumerate(zip(pieces.firsts, pieces.lasts, strict=True)):
            towards = by_state[k] @ spread
            try:
                own = np.linalg.solve(towards @ by_state[k].T + np.diag(variances[k]), towards).T
            except np.linalg.LinAlgError:
                break
            shift = motion.shift - self._feedback[k] @ seen[k]
            gain[k] = shift @ own
            kept = shift - gain[k] @ by_state[k]
            spread = kept @ spread @ kept.T + (gain[k] * variances[k]) @ gain[k].T
            for j in range(first, last + 1):
                onward, response = self._radau.at_end(j)
                forced = response * squares[j]
                if motion.signs:
                    forced += response @ by_signs[j] @ by_signs[j].T
                spread = onward @ spread @ onward.T + forced @ response.T
        return np.nan_to_num(gain, posinf=0, neginf=0)


def _bounded(defects: Defects) -> Mask:
    """The pieces (N,) throughout which the equations have a value."""
    return np.asarray(np.isfinite(defects.sizes()[0]).all(axis=1))
