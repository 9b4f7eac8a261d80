"""Cells for parameters that may have moved since: from trial to trial, or to another run. [28]"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from safectrl._core.arrays import Array, Mask
from safectrl._knowledge.cells import OUTWARDS, Cell, Coordinates, Regime
from safectrl._knowledge.lesson import Basis, Lesson
from safectrl._proofs.enclosure.forms import UPWARDS
from safectrl._proofs.narrowing import cut, joined
from safectrl._proofs.polytope import Polytope, fitted, main_normals


def taught(lessons: Sequence[Lesson], basis: Basis, coordinates: Coordinates) -> list[Cell]:
    """What all lessons leave of the stated ranges. Raises ValueError if nothing."""
    cells = coordinates.first_cells()
    for count, lesson in enumerate(lessons):
        was = lesson.basis.ranges
        restated = [was.get(name) != now for name, now in basis.ranges.items()]
        names = [name for name, (low, high) in was.items() if low < high]
        own = moved(lesson.cells, names, coordinates, np.where(restated, np.inf, 0))
        if not (cells := _common(cells, own) if count else own):
            earlier = " and ".join(one.source for one in lessons[:count])
            raise ValueError(
                f"learnt_from: no parameters explain both {lesson.source} and {earlier}. The "
                "machine has changed between them, or the data sheet is false."
            )
    return cells


def moved(cells: list[Cell], names: list[str], now: Coordinates, moves: Array) -> list[Cell]:
    """Cells that hold these, whose coordinates have the `names`, after each of the sheet's
    parameters has moved within its range by at most `moves`. Infinity forgets a parameter."""
    if names == now.names and not moves.any():
        return cells
    still = moves == 0
    boxes = {
        (box.regime, box.ends[:, ~still[now.uncertain]].tobytes()): box for box in now.first_cells()
    }
    return joined(
        [
            grown
            for cell, box in product(cells, boxes.values())
            if _kept(cell.regime, now, still) == _kept(box.regime, now, still)
            for grown in _grown(cell, names, box, now, moves[now.uncertain])
        ]
    )


def _kept(regime: Regime, now: Coordinates, still: Mask) -> object:
    """The part of a regime that the parameters which are `still` decide."""
    delays, lags = (
        [i for i, at in enumerate(places) if at is not None and still[at]]
        for places in (now.sheet.delay, now.sheet.lag)
    )
    order = [i for i in regime.order if i in delays]
    return [regime.whole[i] for i in delays], [regime.fast[i] for i in lags], order


def _grown(
    cell: Cell, names: list[str], box: Cell, now: Coordinates, moves: Array
) -> Iterator[Cell]:
    """The points whose moving coordinates lie in the `box`, if the cell can reach any."""
    if not (p := moves.size):
        yield box
        return
    known, still = np.isfinite(moves), moves == 0
    pick = np.reshape([name == old for name in now.names for old in names], (p, len(names)))
    pick, moves = 1.0 * pick * known[:, None], np.where(known, moves, 0)

    own, stated = (now.values(ends)[:, now.uncertain] for ends in (cell.ends @ pick.T, box.ends))
    reach = own + np.outer([-1, 1], moves + OUTWARDS * (np.abs(own).max(axis=0) + moves))
    low, high = np.maximum(reach[0], stated[0]), np.minimum(reach[1], stated[1])
    if (low > high)[known & ~still].any():
        return
    with np.errstate(all="ignore"):
        sides = np.where(now.logarithmic, np.log([low, high]), [low, high])
        steps = np.where(now.logarithmic, np.log1p(moves / np.minimum(own[0], low)), moves)
    sides = np.where(still, cell.ends @ pick.T, np.where(known, sides, box.ends))

    # The directions in which it is thin: its own, those after the move, and those that it misses.
    axes, whole = pick @ cell.axes, ~cell.normals[:, ~pick.any(axis=0)].any(axis=1)
    thin = [cell.normals[whole] @ pick.T]
    for rows, spread in (known, np.hstack([axes, np.diag(steps)])), (still, axes):
        thin += [main_normals(spread[rows]) @ np.eye(p)[rows]] if rows.any() else []
    normals, polytope = np.vstack(thin), Polytope(cell)
    ends = polytope.ends(normals @ pick) + UPWARDS * np.outer([-1, 1], np.abs(normals) @ steps)
    if not polytope.empty:
        best = np.clip(np.where(known, pick @ cell.best, box.best), *sides)
        like = replace(box, best=best, misfit=cell.misfit)
        yield fitted(like, np.vstack([np.eye(p), normals]), np.hstack([sides, ends]))


def _common(cells: list[Cell], others: list[Cell]) -> list[Cell]:
    """Cells that hold every point which is in both."""
    both = []
    for pair in product(cells, others):
        small, large = sorted(pair, key=lambda cell: cell.log_volume)
        if small.regime == large.regime:
            normals, low, high = (
                np.concatenate([getattr(small, name), getattr(large, name)])
                for name in ("normals", "low", "high")
            )
            both.append(cut(replace(small, normals=normals, low=low, high=high), None))
    return joined([cell for cell in both if cell])
