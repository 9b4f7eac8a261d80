"""How far a function's outputs move when its first arguments err. [19] of docs/guarantee.md.

The slopes are kept as linear functions of ξ and of a piece's time. As intervals they would forget
that a stiffer spring pulls only on a difference of two errors, which is small. Each node has
slopes by those arguments alone that reach it.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from safectrl._core.arrays import Array
from safectrl._proofs.enclosure.forms import ROUNDING, UPWARDS, Linear, Range
from safectrl._proofs.enclosure.graph import (
    ADD,
    INPUT,
    MULTIPLY,
    NEGATE,
    POSITIVE,
    SELECT,
    Evaluation,
    Node,
    derivative,
    range_of,
    surely,
)
from safectrl._proofs.enclosure.sparse import Index, Sparse
from safectrl._proofs.intervals import JUMPING

# A function whose slope varies more than so many times what its range explains is close to a
# point where it has none, as a root is at 0. For a smooth one the figure is at most about 1.
SINGULAR = 4.0
_NONE = np.zeros(0, dtype=np.intp)


class Doubt(NamedTuple):
    """The slopes are off by at most `radius` (N, outputs, errors), and the outputs move by up to
    `rest` (N, outputs) more than any slopes say."""

    radius: Sparse
    rest: Array


class _Slope(NamedTuple):
    """One node's: `middle` (columns, N), plus `turns` (p + 1, columns, N) times ξ and time."""

    columns: Index  # the errors that reach it, in order
    middle: Any
    turns: Any
    turning: Any  # the sum of the turns' magnitudes
    size: Any  # that and the middle's


class _Move(NamedTuple):
    """One node's doubt, by how much it moves at `most` (N,), and its range then."""

    radius: Any
    rest: Any
    most: Any
    range: Range


class Slopes:
    """By the first `count` arguments, on `pieces` pieces: `middle` (N, outputs, count), plus
    `turns` (N, p + 1, outputs, count) times ξ and the piece's time.

    `doubt` says how far from true that is. One more column holds the sum of the slopes by the
    arguments that are `summed`, if any are. What cancels in that sum is not in its doubt.
    """

    def __init__(
        self, evaluation: Evaluation, count: int, pieces: int, summed: Collection[int] = ()
    ) -> None:
        self._summed = summed
        self._nodes, self._outputs = evaluation.graph.nodes, evaluation.graph.outputs
        self._values, self._ranges = evaluation.values, evaluation.ranges
        self._factors: dict[int, tuple[Linear, Any, Range]] = {}
        self._slopes: list[_Slope | None] = []
        self._count, self._turns = count, len(self._values[0].turns)
        for k, node in enumerate(self._nodes):
            self._slopes.append(self._slope(k, node))
        self._moving = [(k, slope) for k in self._outputs if (slope := self._slopes[k])]
        widths = [slope.columns.size if (slope := self._slopes[k]) else 0 for k in self._outputs]
        columns = [slope.columns for _, slope in self._moving]
        middle = self._joined([slope.middle for _, slope in self._moving], (pieces,))
        turns = [slope.turns.swapaxes(0, 1) for _, slope in self._moving]
        turning = self._joined(turns, (self._turns, pieces))
        self._lost = 0 * (middle + turning.sum(axis=1))  # NaN where there is no bound
        self.middle = Sparse(
            (len(widths), count + bool(summed)),
            np.repeat(np.arange(len(widths)), widths),
            np.concatenate([_NONE, *columns]),
            np.nan_to_num(middle, posinf=0, neginf=0),
        )
        self.turns = self.middle.like(np.nan_to_num(turning, posinf=0, neginf=0))

    def doubt(self, errors: Array) -> Doubt:
        """For any errors that are within `errors` (N, count)."""
        errors, moves = np.vstack([errors.T, np.zeros(len(errors))]), list[_Move]()
        for node, slope, at, k in zip(
            self._nodes, self._slopes, self._ranges, range(len(self._nodes)), strict=True
        ):
            if slope is None:
                moves.append(_Move(0.0, 0.0, 0.0, at))
                continue
            radius, rest, known = (
                (0.0, 0.0, None) if node.op == INPUT else self._doubt(k, node, moves, errors)
            )
            most = UPWARDS * (((slope.size + radius) * errors[slope.columns]).sum(axis=0) + rest)
            wide = Range(at.low - most, at.high + most).outwards()
            moves.append(_Move(radius, rest, most, wide if known is None else wide.within(known)))
        pieces = errors.shape[1]
        radius = self._joined([moves[k].radius for k, _ in self._moving], (pieces,))
        rest = np.zeros((pieces, len(self._outputs)))
        for row, k in enumerate(self._outputs):
            rest[:, row] = moves[k].rest
        return Doubt(self.middle.like(UPWARDS * radius + self._lost), UPWARDS * rest)

    def off(self, doubt: Doubt) -> Sparse:
        """How far (N, outputs, count) the true slopes can be from the middle ones."""
        turning = np.abs(self.turns.values).sum(axis=1)
        return self.middle.like(UPWARDS * (turning + doubt.radius.values))

    def _joined(self, parts: list[Any], shape: tuple[int, ...]) -> Array:
        """Arrays (columns, ..., N) of the outputs that move, as one (N, ..., places)."""
        ends = np.cumsum([0, *(slope.columns.size for _, slope in self._moving)])
        joined = np.empty((ends[-1], *shape))
        for part, first, end in zip(parts, ends, ends[1:], strict=False):
            joined[first:end] = part
        return np.ascontiguousarray(joined.T)

    def _slope(self, k: int, node: Node) -> _Slope | None:
        if node.op == INPUT and node.number < self._count:
            return self._unit(
                np.array([int(node.number), *[self._count] * (node.number in self._summed)])
            )
        operands = [self._slopes[source] for source in node.sources]
        if not any(operands):
            return None
        if node.op == NEGATE and (a := operands[0]):
            return a._replace(middle=-a.middle, turns=-a.turns)
        if node.op == ADD:
            if not all(operands):
                return operands[0] or operands[1]
            parts = [one[:3] for one in operands if one]
        elif node.op == MULTIPLY:
            pairs = zip(operands, reversed(node.sources), strict=True)
            parts = [_times(one, self._values[other]) for one, other in pairs if one]
        else:
            self._factors[k] = self._factor(k, node)
            parts = [_times(operands[-1] or self._unit(_NONE), self._factors[k][0])]
        if len(parts) == 1:
            return _slope(*parts[0])
        (own, *first), (other, *second) = parts
        columns = np.array(sorted({*own.tolist(), *other.tolist()}), dtype=np.intp)
        sums = (
            _among(columns, own, a) + _among(columns, other, b)
            for a, b in zip(first, second, strict=True)
        )
        return _slope(columns, *sums)

    def _unit(self, columns: Index) -> _Slope:
        return _slope(columns, np.ones((columns.size, 1)), np.zeros((self._turns, columns.size, 1)))

    def _factor(self, k: int, node: Node) -> tuple[Linear, Any, Range]:
        """What a node of one operand multiplies its slopes by. For a smooth one, also the second
        derivative that this takes, and the first at the middle of the operand's range."""
        at, value = self._ranges[node.sources[0]], self._values[node.sources[0]]
        if node.op in (SELECT, POSITIVE, ca.OP_POW) or node.op in JUMPING:
            factor = {SELECT: surely(at), POSITIVE: _steps(at).middle, ca.OP_POW: True}.get(
                node.op, 0
            )
            return Linear(factor + np.zeros(1), 0 * value.turns[:, :1], np.zeros(1)), 0.0, at
        point = Range(at.middle, at.middle)
        first, bend = derivative(node, 1, point), derivative(node, 2, point).middle
        smooth = _is_smooth(derivative(node, 1, at), at, self._ranges[k])
        smooth = smooth & np.isfinite(bend + first.middle)
        bend = np.where(smooth, bend, 0.0)
        middle = np.where(smooth, first.middle + bend * (value.middle - at.middle), 0.0)
        return (
            Linear(middle, np.where(smooth, bend * value.turns, 0.0), np.zeros(1)),
            np.where(smooth, bend, np.nan),
            first,
        )

    def _doubt(
        self, k: int, node: Node, moves: list[_Move], errors: Array
    ) -> tuple[Any, Any, Range]:
        """A node's radius, rest and range, from those of its operands."""
        sources, own = node.sources, self._slopes[k]
        assert own is not None
        a, b, known = (
            moves[sources[0]],
            moves[sources[-1]],
            range_of(node, [moves[s].range for s in sources]),
        )

        def both(*radii: Any) -> Any:
            slopes = (self._slopes[source] for source in sources)
            pairs = zip(slopes, radii, strict=True)
            return sum(_among(own.columns, one.columns, radius) for one, radius in pairs if one)

        if node.op == NEGATE:
            return a.radius, a.rest, known
        if node.op == ADD:
            return both(a.radius, b.radius) + ROUNDING * own.size, a.rest + b.rest, known
        if node.op == MULTIPLY:  # Δ(a b) = (b + Δb / 2) Δa + (a + Δa / 2) Δb
            (x, y), values = sources, self._values
            one = self._scaled(x, a, values[y], values[y].rest + b.most / 2)
            other = self._scaled(y, b, values[x], values[x].rest + a.most / 2)
            return both(one[0], other[0]), one[1] + other[1], known
        (factor, bend, first), width = self._factors[k], known.high - known.low
        kept: Any  # the pieces on which the slopes hold
        if node.op in JUMPING:
            kept, off = np.False_, 0.0
        elif node.op in (SELECT, ca.OP_POW):
            kept, off = surely(a.range) & (factor.middle > 0) & (b.most < np.inf), 0.0
        elif node.op == POSITIVE:
            kept, off = np.True_, _distance(_steps(a.range), factor.middle)
        else:
            slope, at, value = (
                derivative(node, 1, a.range),
                self._ranges[sources[0]],
                self._values[sources[0]],
            )
            near = _distance(derivative(node, 2, a.range), bend) * _distance(a.range, at.middle)
            # The secant is the mean of the slopes along the move, so half of the move counts.
            near += first.radius + np.abs(bend) * (
                value.rest + a.most / 2 + ROUNDING * (value.size + np.abs(at.middle))
            )
            off = np.fmin(near, _distance(slope, factor.middle) + np.abs(factor.turns).sum(axis=0))
            kept = _is_smooth(slope, a.range, known)
        # Where it has no slopes, it still cannot move further than its range is wide.
        radius, rest = self._scaled(sources[-1], b, factor, off)
        of_sum = np.outer(own.columns == self._count, own.size.sum(axis=0)) if self._summed else 0.0
        return (
            np.where(kept, radius, of_sum),
            np.where(kept, rest, width + (own.size * errors[own.columns]).sum(axis=0)),
            known,
        )

    def _scaled(self, source: int, move: _Move, factor: Linear, off: Any) -> tuple[Any, Any]:
        """The radius and rest of an operand's move, times something within `off` of `factor`."""
        if (slope := self._slopes[source]) is None:
            return 0.0, 0.0
        most, turning = factor.size + off, np.abs(factor.turns).sum(axis=0)
        own = (off + ROUNDING * most) * slope.size + turning * slope.turning
        return most * move.radius + own, most * move.rest


def _slope(columns: Index, middle: Array, turns: Array) -> _Slope:
    turning = np.abs(turns).sum(axis=0)
    return _Slope(columns, middle, turns, turning, np.abs(middle) + turning)


def _times(slope: _Slope, factor: Linear) -> tuple[Index, Array, Array]:
    """The product but for that of the turns, which `_scaled` bounds."""
    turns = factor.middle * slope.turns + factor.turns[:, None] * slope.middle
    return slope.columns, factor.middle * slope.middle, turns


def _among(columns: Index, own: Index, values: Any) -> Any:
    """Values (..., own, N), with 0 for the other `columns`. One number holds for all."""
    if own.size == columns.size or np.ndim(values) < 2:
        return values
    wider = np.zeros((*values.shape[:-2], columns.size, values.shape[-1]))
    wider[..., columns.searchsorted(own), :] = values
    return wider


def _steps(over: Range) -> Range:
    """The slopes of max(·, 0)."""
    return Range(1.0 * (over.low >= 0), 1.0 * ~(over.high <= 0))


def _distance(among: Range, point: Any) -> Any:
    return UPWARDS * np.maximum(np.abs(among.low - point), np.abs(among.high - point))


def _is_smooth(slope: Range, over: Range, values: Range) -> Any:
    varies = (slope.high - slope.low) * (over.high - over.low) / 4
    return (varies <= SINGULAR * (values.high - values.low)) & np.isfinite(slope.radius)
