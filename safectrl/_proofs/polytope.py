"""Shrinking and joining cells by linear programs. Equation [26] of docs/guarantee.md.

HiGHS only suggests multipliers. Any multipliers give a valid bound, which is worked out here.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import highspy
import numpy as np
from scipy.linalg import qr

from safectrl._core.arrays import Array
from safectrl._knowledge.cells import Cell
from safectrl._proofs.enclosure.forms import ROUNDING, UPWARDS

THINNEST = 1e-9  # of a coordinate: a cell keeps this width, so that its axes can be inverted
FAVOUR = 1.3  # for the coordinates' own axes, so that a cell's corners stay near the stated ranges


class Slabs(NamedTuple):
    """`low` <= `normals` ξ <= `high`, in the coordinates of one cell."""

    normals: Array
    low: Array
    high: Array


class Polytope:
    """The points of a cell that lie in some further slabs."""

    def __init__(self, cell: Cell, *more: Slabs) -> None:
        at, sizes = cell.normals @ cell.centre, np.abs(cell.normals) @ _reach(cell)
        own = Slabs(
            cell.normals @ cell.axes,
            cell.low - at - ROUNDING * sizes,
            cell.high - at + ROUNDING * sizes,
        )
        normals, low, high = map(np.concatenate, zip(own, *more, strict=True))
        reach = UPWARDS * np.abs(normals).sum(axis=1)
        self.cell, self.empty = cell, bool(((low > reach) | (high < -reach)).any())
        cuts = ((low > -reach) | (high < reach)) & (reach > 0) & (reach < np.inf)
        scale = 2.0 ** -np.ceil(np.log2(reach[cuts]))  # which rounds nothing
        low, high = np.fmax(low, -reach)[cuts], np.fmin(high, reach)[cuts]
        self.slabs = Slabs(normals[cuts] * scale[:, None], low * scale, high * scale)
        self.vertices: list[Array] = []
        self._program, (count, p) = highspy.Highs(), self.slabs.normals.shape
        self._program.setOptionValue("output_flag", False)
        self._program.setOptionValue("presolve", "off")
        self._program.addVars(p, -np.ones(p), np.ones(p))
        places = np.arange(count, dtype=np.int32) * p, np.tile(np.arange(p, dtype=np.int32), count)
        self._program.addRows(
            count, *self.slabs[1:], count * p, *places, self.slabs.normals.ravel()
        )

    def ends(self, normals: Array) -> Array:
        """Bounds (2, k) on `normals` (k, p) times φ. They mean nothing if it proves `empty`."""
        cell = self.cell
        at, rounding = normals @ cell.centre, ROUNDING * np.abs(normals) @ _reach(cell)
        least = np.array(
            [[self._least(side * one) for one in normals @ cell.axes] for side in (1, -1)]
        )
        return np.array([at + least[0] - rounding, at - least[1] + rounding])

    def shrunk(self) -> Cell | None:
        """A cell that holds it, or None if it is proved empty."""
        cell, (normals, low, high) = self.cell, self.slabs
        if self.empty or not (p := cell.centre.size):
            return None if self.empty else cell
        weighted = np.vstack([np.eye(p), 2 * normals / np.maximum(high - low, THINNEST)[:, None]])
        directions = np.vstack([np.eye(p), np.linalg.svd(weighted, full_matrices=False)[2]])
        normals = np.vstack([np.eye(p), directions @ np.linalg.inv(cell.axes)])
        ends = self.ends(normals)
        ends[:, :p] = np.maximum(ends[0, :p], cell.ends[0]), np.minimum(ends[1, :p], cell.ends[1])
        return None if self.empty or (ends[0] > ends[1]).any() else fitted(cell, normals, ends)

    def nearest(self, point: Array) -> Array:
        """φ on the way from the middle of the vertices found so far to ξ = `point`, as far as the
        polytope reaches. No proof uses it."""
        normals, low, high = self.slabs
        middle = np.mean(self.vertices, axis=0) if self.vertices else 0 * point
        moves, at = normals @ (point - middle), normals @ middle
        room = np.where(moves > 0, high - at, at - low) / np.maximum(np.abs(moves), 1e-300)
        share = np.clip(room.min(initial=1), 0, 1)
        return np.asarray(
            self.cell.centre + self.cell.axes @ np.clip(middle + share * (point - middle), -1, 1)
        )

    def _least(self, cost: Array) -> float:
        program, size = self._program, np.abs(cost).sum()
        if self.empty or not len(self.slabs.low) or not size:
            return float(-UPWARDS * size)
        program.changeColsCost(cost.size, np.arange(cost.size, dtype=np.int32), cost / size)
        program.run()
        if program.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
            ray = np.asarray(program.getDualRay()[-1])
            self.empty = (
                ray.size > 0 and max(self._bound(0 * cost, side * ray) for side in (1, -1)) > 0
            )
            return float(-UPWARDS * size)
        solution = program.getSolution()
        self.vertices.append(np.array(solution.col_value))
        return float(
            np.fmax(self._bound(cost, size * np.array(solution.row_dual)), -UPWARDS * size)
        )

    def _bound(self, cost: Array, multipliers: Array) -> float:
        """cost ξ = multipliers (normals ξ) + (cost - multipliers normals) ξ, and |ξ| <= 1."""
        normals, low, high = self.slabs
        bound = np.minimum(multipliers * low, multipliers * high).sum()
        rounding = ROUNDING * (np.abs(multipliers).sum() + np.abs(cost).sum())
        return float(bound - UPWARDS * np.abs(cost - multipliers @ normals).sum() - 4 * rounding)


def hull(cells: Sequence[Cell]) -> Cell:
    """One cell that holds all these, which are of one regime."""
    best = min(cells, key=lambda cell: cell.misfit)
    if len(cells) == 1:
        return best
    p, middle = best.centre.size, np.mean([cell.centre for cell in cells], axis=0)
    spread = np.hstack([np.column_stack([cell.axes, 2 * (cell.centre - middle)]) for cell in cells])
    normals = np.vstack([np.eye(p), main_normals(spread), np.linalg.inv(best.axes)])
    each = np.array([Polytope(cell).ends(normals) for cell in cells])
    ends, boxes = (
        np.array([each[:, 0].min(0), each[:, 1].max(0)]),
        np.array([c.ends for c in cells]),
    )
    ends[:, :p] = boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)
    return fitted(best, normals, ends)


def main_normals(spread: Array) -> Array:
    """The directions (p, p) in which the columns of `spread` (p, k) reach furthest and least."""
    scale = np.abs(spread).max(axis=1)
    return np.asarray(np.linalg.svd(spread / scale[:, None], full_matrices=False)[0].T / scale)


def fitted(like: Cell, normals: Array, ends: Array) -> Cell:
    """The cell of these slabs, whose axes come from the p of them that leave the least volume."""
    p, middle = like.centre.size, ends.mean(axis=0)
    reach = np.maximum(_reach(like), np.abs(ends[:, :p]).max(axis=0))
    radius = (ends[1] - ends[0]) / 2 + THINNEST * (np.abs(normals) @ reach)
    unit = normals / radius[:, None]
    scaled = unit * radius[:p] * np.where(np.arange(len(unit)) < p, FAVOUR, 1)[:, None]
    chosen = qr(scaled.T, mode="r", pivoting=True)[1][:p]
    for _ in range(4 * p):
        gains = np.abs(np.linalg.solve(scaled[chosen].T, scaled.T))
        old, new = np.unravel_index(gains.argmax(), gains.shape)
        if gains[old, new] < 1.01:
            break
        chosen[old] = new
    unit, middle = unit[chosen], middle[chosen] / radius[chosen]
    axes = np.linalg.inv(unit)
    centre = axes @ middle
    # For any φ in the slabs, ξ = axes^-1 (φ - centre) is unit (φ - centre) + (1 - unit axes) ξ.
    miss = (
        (np.abs(np.eye(p) - unit @ axes) + ROUNDING * np.abs(unit) @ np.abs(axes)).sum(axis=1).max()
    )
    off = (np.abs(unit @ centre - middle) + ROUNDING * np.abs(unit) @ np.abs(centre)).max()
    cell = replace(like, normals=normals, low=ends[0], high=ends[1])
    if not miss < 1 / 2:
        box = Cell.box(like.regime, *ends[:, :p])
        return replace(cell, centre=box.centre, axes=box.axes)
    return replace(cell, centre=centre, axes=axes * UPWARDS * (1 + off) / (1 - 2 * miss))


def _reach(cell: Cell) -> Array:
    """A bound (p,) on the size of each coordinate."""
    return np.asarray(np.abs(cell.centre) + np.abs(cell.axes).sum(axis=1))
