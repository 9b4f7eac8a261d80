"""What a log leaves of the parameters: cut each cell, and halve it where that helps. [25]

No step drops a parameter that could have given the log, so the work may stop at any point.
"""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from safectrl._core.arrays import Array
from safectrl._knowledge.cells import Cell, Regime
from safectrl._proofs.enclosure import Enclosure
from safectrl._proofs.enclosure.forms import range_over
from safectrl._proofs.enclosure.sketch import Sketch
from safectrl._proofs.polytope import Polytope, Slabs, hull

Enclose = Callable[[Cell, Sketch | None, int], Enclosure]  # of the log's first so many steps

EFFORT = 100  # enclosures of a whole log
OVERHEAD = 0.2  # of one, that even an enclosure of a few steps costs
PROGRESS = np.log(0.6)  # of a cell's volume, that a cut must leave at most to be tried again
TOLD = 0.9  # of what a log tells: the steps that it takes, and a quarter more, are read next
LOOSE = 2.0  # times the errors that a cell of one point would have, from which a cell is halved
MOST_CELLS = 16  # that are kept of each regime
JOINING = 1.15  # for each parameter, by which joining cells may enlarge their volume


class Evidence(NamedTuple):
    """What a log says of a cell's ξ: `slabs` that hold the truth. For guidance alone, also the
    `normal` equations (p, 1 + p) of least squares, and the steps that have `told` nearly all."""

    slabs: Slabs
    normal: Array
    told: int


def narrow(
    cells: Sequence[Cell], enclose: Enclose, horizon: int, effort: float = EFFORT
) -> list[Cell]:
    """The cells that the log of `enclose` leaves; none if no parameters explain it."""
    waiting: deque[tuple[Cell, Sketch | None, int]] = deque((c, None, horizon) for c in cells)
    done, spent, least = [], -float(len(cells)), horizon // 20 + 1
    points: dict[Regime, Enclosure] = {}

    def is_loose(enclosure: Enclosure, sketch: Sketch) -> bool:
        """The errors of one point are much the same wherever it lies, so one serves a regime."""
        if (cell := enclosure.cell).regime not in points:
            for _ in range(2):  # the first time, its filter expects the cell's errors
                points[cell.regime] = enclose(cell.at(cell.best), sketch, horizon)
                sketch = points[cell.regime].sketch
                if not points[cell.regime].defects.jumps.gain.any():
                    break
        return enclosure.looseness(points[cell.regime]) > LOOSE

    while waiting and spent < effort:
        cell, whole, steps = waiting.popleft()
        enclosure, spent = enclose(cell, whole, steps), spent + max(steps / horizon, OVERHEAD)
        if (left := cut(cell, evidence := _evidence(enclosure))) is None:
            continue
        sketch = enclosure.sketch.before(whole or enclosure.sketch)
        further = min(5 * evidence.told // 4 + least, horizon)
        if left.log_volume - cell.log_volume < PROGRESS or further > 1.2 * steps or whole is None:
            waiting.append((left, sketch, further))
        elif cell.centre.size and is_loose(enclosure, sketch):
            parts = halves(enclosure, left, evidence)
            waiting += [(half, sketch, min(further, steps + least)) for half in parts]
        elif steps < horizon:
            waiting.append((left, sketch, horizon))
        else:
            done.append(left)
    return joined([*done, *(cell for cell, *_ in waiting)])


def cut(cell: Cell, evidence: Evidence | None, *more: Slabs) -> Cell | None:
    """What the evidence and these slabs leave of a cell, with its best fit; None if nothing."""
    polytope, p = Polytope(cell, *([evidence.slabs] if evidence else []), *more), cell.centre.size
    if (left := polytope.shrunk()) is None or not p:
        return left
    aim = np.linalg.solve(cell.axes, cell.best - cell.centre).clip(-1, 1)
    if evidence is not None:
        aim = np.linalg.lstsq(evidence.normal[:, 1:] + np.eye(p), aim - evidence.normal[:, 0])[0]
    best = np.clip(polytope.nearest(aim), *left.ends)
    off = np.abs(np.linalg.solve(cell.axes, best - cell.centre) - aim).max()
    return replace(left, best=best, misfit=float(off + (0 if evidence else cell.misfit)))


def cut_once(enclosure: Enclosure) -> Cell | None:
    """What a log leaves of the enclosure's cell, with the best fit kept near the last."""
    return cut(enclosure.cell, None, _evidence(enclosure).slabs)


def halves(enclosure: Enclosure, left: Cell, evidence: Evidence | None = None) -> list[Cell]:
    """What is `left` of the enclosure's cell, cut across the axis that is most to blame."""
    cell, inverse = enclosure.cell, np.linalg.inv(enclosure.cell.axes)
    remains = np.abs(inverse @ left.axes).sum(axis=1).clip(0, 1)
    axis = np.eye(len(inverse))[[int(((enclosure.blame() + 1e-9) * remains).argmax())]]
    middle = np.clip(axis @ inverse @ (left.centre - cell.centre), -0.9, 0.9)
    sides = Slabs(axis, -np.ones(1), middle), Slabs(axis, middle, np.ones(1))
    return [half for side in sides if (half := cut(cell, evidence, side))]


def joined(cells: Sequence[Cell]) -> list[Cell]:
    """Fewer cells that hold these."""
    by_regime = groupby(sorted(cells, key=lambda cell: repr(cell.regime)), lambda cell: cell.regime)
    return [one for _, alike in by_regime for one in _joined(list(alike), MOST_CELLS)]


def _joined(cells: list[Cell], most: int) -> list[Cell]:
    whole = hull(cells)
    volume = np.logaddexp.reduce([cell.log_volume for cell in cells])
    snug = whole.log_volume <= volume + whole.centre.size * np.log(JOINING)
    if most == 1 or len(cells) == 1 or snug:
        return [whole]
    scale = np.mean([np.abs(cell.axes).sum(axis=1) for cell in cells], axis=0)
    centres = np.array([cell.centre for cell in cells]) / scale
    along = centres @ np.linalg.svd(centres - centres.mean(axis=0))[2][0]
    parts = np.array_split(np.argsort(along), 2)
    return [one for part in parts for one in _joined([cells[i] for i in part], most // 2)]


def _evidence(enclosure: Enclosure) -> Evidence:
    """The terms of second order in each miss are taken at their worst."""
    misses, p = enclosure.misses(), enclosure.cell.centre.size
    others = misses.polynomials.T.copy()
    others[1 : 1 + p] = 0
    low, high = range_over(others, p, misses.radius)
    told = misses.told.cumsum(axis=0)
    counts = told[-1] > 1e-4 * told[-1].max(initial=0)
    steps = int((told[:, counts] >= TOLD * told[-1, counts]).all(axis=1).argmax())
    return Evidence(Slabs(misses.polynomials[:, 1 : 1 + p], -high, -low), misses.normal, steps)
