"""How far polynomials miss the equations of the motion, by the arithmetic of forms. [20]"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.polynomial import chebyshev

from safectrl._core.arrays import Array
from safectrl._knowledge.cells import Cell
from safectrl._proofs.enclosure.forms import DEGREE, ROUNDING, UPWARDS, Form, Terms
from safectrl._proofs.enclosure.graph import Evaluation
from safectrl._proofs.enclosure.motion import Drive, Motion
from safectrl._proofs.enclosure.pieces import Pieces

# The derivative by the share of a piece that has passed.
DERIVATIVE = 2 * np.vstack([chebyshev.chebder(np.eye(DEGREE + 1)), np.zeros(DEGREE + 1)])
AT_START = (-1.0) ** np.arange(DEGREE + 1)


@dataclass(frozen=True)
class Jumps:
    """Before step k, z becomes shift z + `push`_k + `gain`_k (`aim`_k - the readings).

    They are (steps + 1, z), (steps + 1, z, sensors) and (steps + 1, sensors).
    """

    push: Array
    gain: Array
    aim: Array

    @classmethod
    def of(cls, motion: Motion, drive: Drive, sensors: int) -> Self:
        """The plant's own. A filter may add any gain on the readings that have been taken."""
        push = np.pad(drive.inputs, [(0, 1), (0, 0)]) @ motion.entry.T
        gain, aim = np.zeros((*push.shape, sensors)), np.zeros((len(push), sensors))
        if motion.feedback is not None:
            gain[:] = -motion.entry @ motion.feedback
        return cls(push, gain, aim if drive.readings is None else np.nan_to_num(drive.readings))


@dataclass(frozen=True)
class Defects:
    """Of the polynomials `path` (z, time, ξ, N), with these `signs` (N, signs) for sign(·).

    The polynomials and the signs may be anything: the worse they are, the larger the defects.
    """

    motion: Motion
    cell: Cell
    pieces: Pieces
    jumps: Jumps
    terms: Terms
    path: Array
    signs: Array

    @cached_property
    def rate(self) -> Evaluation:
        pieces = self.pieces
        known = self._constants(pieces.slots[pieces.step + 1])
        data = [
            Form.of(self.terms, *pair) for pair in zip(pieces.data.T, pieces.doubt.T, strict=True)
        ]
        arguments = [*self._states, *self._constants(self.signs), *self._point, *known, *data]
        return self.motion.rate.graph(self.terms, arguments)

    @cached_property
    def limited(self) -> Evaluation:
        pieces, table = self.pieces, self.motion.terms.quantities.table
        known = self._constants(np.hstack([pieces.slots[pieces.step + 1], table[pieces.step]]))
        return self.motion.limited.graph(self.terms, [*self._states, *self._point, *known])

    @cached_property
    def seen(self) -> Evaluation:
        """At the start and at the end of each step, before z jumps."""
        data = np.hstack([self.pieces.slots, self.motion.seen_data(len(self.pieces.firsts))])
        states = [Form(self.terms, c[None]) for c in self.before]
        return self.motion.seen.graph(self.terms, [*states, *self._point, *self._constants(data)])

    @cached_property
    def start(self) -> list[Form]:
        return self.motion.start.graph(self.terms, self._point).outputs

    @cached_property
    def before(self) -> Array:
        """z (z, ξ, steps + 1) before each jump."""
        start = np.array([one.filled(1, 1)[0] for one in self.start])
        return np.concatenate([start, self._ends[..., self.pieces.lasts]], axis=-1)

    @cached_property
    def readings(self) -> Array:
        """What the sensors read (sensors, ξ, steps + 1), but for the forms' rests."""
        count, forms = len(self.pieces.slots), self.seen.outputs[: self.jumps.aim.shape[1]]
        return np.array([one.filled(1, count)[0] for one in forms])

    @cached_property
    def flow(self) -> tuple[Array, Array]:
        """length * rate - derivative: its polynomial (z, time, ξ, N), and that one's rest (N, z).
        The rate's own rest is not in it."""
        count, length = self.pieces.count, Form.of(self.terms, self.pieces.length[:, 0])
        for multiple, coordinate in zip(self.pieces.length.T[1:], self._point, strict=True):
            if multiple.any():
                length = length + Form.of(self.terms, multiple) * coordinate
        forms = [length * Form(self.terms, one.c) for one in self.rate.outputs[: len(self.path)]]
        slopes = (DERIVATIVE @ self.path.reshape(*self.path.shape[:2], -1)).reshape(self.path.shape)
        moved = np.array([one.filled(DEGREE + 1, count) for one in forms])
        sizes = zip(forms, self._states, strict=True)
        rests = [
            one.rest + ROUNDING * (one.norm + state.norm) + np.zeros(count) for one, state in sizes
        ]
        return moved - slopes, np.transpose(rests)

    @cached_property
    def gaps(self) -> tuple[Array, Array]:
        """Where each piece should begin, less where it does (z, ξ, N), and the rounding (N, z)."""
        jumps, shift, firsts = self.jumps, self.motion.shift, self.pieces.firsts
        news = -self.readings[..., :-1]
        news[:, 0] += jumps.aim[:-1].T
        used = np.asarray(jumps.gain[:-1].any(axis=1))
        news = np.where(used.T[:, None], news, 0)  # even if it has no bound
        should = np.roll(self._ends, 1, axis=-1)
        should[..., firsts] = np.tensordot(shift, self.before[..., :-1], 1)
        should[..., firsts] += (jumps.gain[:-1] @ news.transpose(2, 0, 1)).transpose(1, 2, 0)
        should[:, 0, firsts] += jumps.push[:-1].T
        own = np.transpose([one.norm for one in self._states])
        sizes = own + np.roll(own, 1, axis=0) + np.abs(should).sum(axis=1).T
        sizes[firsts] += np.einsum("kzs,sk->kz", np.abs(jumps.gain[:-1]), np.abs(news).sum(axis=1))
        return should - np.tensordot(AT_START, self.path, (0, 1)), ROUNDING * sizes

    def sizes(self) -> tuple[Array, Array, Array]:
        """Bounds (N, z) on the rate's rest, on the rest of the flow's defect, and on the gaps."""
        rests = [
            one.rest + np.zeros(self.pieces.count) for one in self.rate.outputs[: len(self.path)]
        ]
        flow = np.abs(self.flow[0]).sum(axis=(1, 2)).T + self.flow[1]
        gaps = np.abs(self.gaps[0]).sum(axis=1).T + self.gaps[1]
        return np.transpose(rests), UPWARDS * flow, UPWARDS * gaps

    def release(self) -> None:
        """Free the forms of the rate, which take most of a large plant's memory."""
        for name in "rate", "flow", "gaps":
            vars(self).pop(name, None)

    @cached_property
    def _states(self) -> list[Form]:
        return [Form(self.terms, c) for c in self.path]

    @cached_property
    def _ends(self) -> Array:
        return np.asarray(self.path.sum(axis=1))

    @cached_property
    def _point(self) -> list[Form]:
        """The coordinates. With terms of order 0, the cell's centre stands for it."""
        cell, c = self.cell, np.zeros((self.cell.centre.size, 1, self.terms.count, 1))
        c[:, 0, 0, 0] = cell.centre
        if self.terms.order:
            c[:, 0, 1 : 1 + self.terms.p, 0] = cell.axes
        return [Form(self.terms, one) for one in c]

    def _constants(self, columns: Array) -> list[Form]:
        return [Form.of(self.terms, column) for column in columns.T]
