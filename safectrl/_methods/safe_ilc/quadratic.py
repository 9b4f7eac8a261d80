"""The quadratic programs of a plan: the surrogate to second order, and a tube to first.

On a small problem the states are eliminated. On a long one they stay as unknowns, which keeps
time and memory in proportion to the horizon. Equation numbers refer to docs/safe-ilc.md.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from safectrl._core.arrays import Array, Mask
from safectrl._methods.base import Brief
from safectrl._methods.safe_ilc.surrogate import Equations, Path
from safectrl._methods.safe_ilc.tubes import Bound
from safectrl._methods.subproblem.barrier_qp import BarrierQp

MOST_CONDENSED = 150  # variables
LARGEST_CONDENSED = 2_000_000  # entries of the map from the variables to every z
FLATTEST = 1e-8  # curvature, as a share of the largest
FARTHEST = 100.0  # scales that a step may cover where the model has no curvature


@dataclass(frozen=True)
class Setting:
    """The `rows` that a program heeds, each with a `margin` to keep and a `barrier` beyond it.

    The entries of z range over about `scale`, and the cost may `fall` about so far.
    """

    rows: Mask
    margin: Array
    barrier: Array
    scale: Array
    fall: float


@dataclass(frozen=True)
class Blocks:
    """`index` (steps, n + m) says which size bounds each deviation of z, or is -1."""

    index: NDArray[np.intp]
    scale: Array

    def sizes(self, deviations: Array) -> Array:
        """The largest deviation in each block, in units of the scale."""
        sizes = np.zeros(self.index.max() + 2)
        np.maximum.at(sizes, self.index, np.abs(deviations[:-1]) / self.scale)
        return sizes[:-1]


@dataclass(frozen=True)
class TubeRows:
    """A `bound` made linear: its centre + `gains` sizes <= `room`, and no size above `reach`. (5)

    The step from the point `start` is damped to about `share` of Newton's.
    """

    bound: Bound
    blocks: Blocks
    gains: Array
    room: Array
    reach: float
    share: float
    start: Array


@dataclass(frozen=True)
class Solution:
    """A `step` of the variables, what it does to the cost, and the multipliers of the rows and,
    as `pressure`, of their tube."""

    step: Array
    cost_change: float
    multipliers: Array
    pressure: Array


class Programs:
    def __init__(self, brief: Brief, equations: Equations) -> None:
        self._brief, self._equations = brief, equations
        steps, n, width = equations.steps, equations.n, equations.width
        weights, inputs = equations.controls.weights, sparse.eye_array(width - n)
        spread = sparse.eye_array(steps) if weights is None else sparse.csr_array(weights)
        self._feedforward = sparse.kron(spread, inputs, format="csc")[:, brief.free].tocsr()
        self.input_of = n + np.flatnonzero(brief.free) % (width - n)  # each variable's entry of z
        self._d = d = self.input_of.size
        self.condensed = d <= MOST_CONDENSED and d * steps * width <= LARGEST_CONDENSED
        places = np.arange((steps + 1.0) * width).reshape(-1, width)
        self._ends = equations.ends(places).ravel().astype(int)
        self.guarded: Mask = np.ones(equations.rows.step.size, dtype=bool)
        self.guarded[list(brief.implied)] = False

    def solve(
        self, path: Path, multipliers: Array, setting: Setting, tube: TubeRows | None = None
    ) -> Solution | None:
        """The unknowns are the changes of the variables, and perhaps of the states, in scales."""
        scale, heeded, transitions = setting.scale, setting.rows, [path.transition]
        if tube is not None and tube.bound.transition is not path.transition:
            transitions.append(tube.bound.transition)
        maps, equalities = self._maps(transitions, scale)
        hessian, gradient = self._objective(path, multipliers, maps[0], scale, setting.fall)
        units, count = scale[self.input_of], int(heeded.sum())
        variables = self._identity(self._d, gradient.size)
        lower, upper = self._brief.lower, self._brief.upper
        if tube is not None:  # a move; the target may lie any number of them away
            lower = np.maximum(lower, tube.start - self._brief.max_step)
            upper = np.minimum(upper, tube.start + self._brief.max_step)
        parts = [
            (self._rows(path, heeded, maps[0]), -(path.values + setting.margin)[heeded]),
            (variables, np.minimum((upper - path.point) / units, FARTHEST)),
            (-variables, np.minimum((path.point - lower) / units, FARTHEST)),
        ]
        if slew := self._equations.controls.slew:
            slopes, values = self._rates(path)
            slopes = slopes @ sparse.diags_array(units)
            parts.append((slopes @ variables, -values))
        border = np.zeros((plain := sum(room.size for _, room in parts), 0))
        if tube is not None:
            states = (path.deviations / scale)[1:, : self._equations.n].ravel()
            so_far = np.concatenate([(path.point - tube.start) / units, states, 0 * states])
            gradient = gradient + (1 / tube.share - 1) * (hessian @ so_far[: gradient.size])
            more, sizes = self._tube_rows(path, heeded, tube, maps[-1])
            border = np.pad(sizes, [(len(border), 0), (0, 0)])
            hessian, parts = hessian / tube.share, parts + more
        matrices, rooms = zip(*parts, strict=True)
        rows = np.vstack(matrices) if self.condensed else sparse.vstack(matrices, format="csr")
        barrier = np.pad(setting.barrier[heeded], (0, len(border) - count))
        room = np.concatenate(rooms)
        program = BarrierQp(
            hessian, gradient, equalities, rows, border, room, barrier, setting.fall
        )
        if (solution := program.solve()) is None:
            return None
        z, prices = solution
        own, pressure = np.zeros((2, heeded.size))
        own[heeded] = prices[:count]
        if slew:
            own[list(slew.rows)] = prices[count + 2 * self._d : plain]
        if tube is not None:
            pressure[heeded] = prices[plain:][:count]
        return Solution(units * z[: self._d], z @ (gradient + hessian @ z / 2), own, pressure)

    def gradient(self, path: Path, multipliers: Array) -> Array:
        """Of the Lagrangian, by the variables."""
        gradient = np.asarray(self._feedforward.T @ path.by_inputs(multipliers).ravel())
        if slew := self._equations.controls.slew:
            gradient += self._rates(path)[0].T @ multipliers[list(slew.rows)]
        return gradient

    def expansion(self, path: Path, chosen: NDArray[np.intp]) -> tuple[Array, Array, Array]:
        """By the `chosen` variables: the cost's Hessian and gradient, and each guarded row's."""
        table = self._feedforward[:, chosen].toarray()
        to_z = self._condense(
            table.reshape(self._equations.steps, -1, chosen.size), path.transition
        )
        hessian, gradient = self._carried(path.curvature(0 * path.values), to_z)
        return hessian, gradient, self._rows(path, self.guarded, to_z)

    def _rates(self, path: Path) -> tuple[Any, Array]:
        """The slopes by the variables, and the values, of the constraints on the inputs' rates."""
        slopes, values = self._equations.controls.rate_rows(self._brief.embed(path.point))
        return slopes[:, self._brief.free], values

    def _identity(self, rows: int, columns: int) -> Any:
        return np.eye(rows, columns) if self.condensed else sparse.eye_array(rows, columns)

    def _objective(
        self, path: Path, multipliers: Array, to_z: Any, scale: Array, fall: float
    ) -> tuple[Any, Array]:
        """The Hessian, made convex, and the gradient."""
        slopes, of_z, of_ends = path.curvature(multipliers)
        if not self.condensed:
            units = np.outer(scale, scale)
            of_z, of_ends = (_convex(part * units) / units for part in (of_z, of_ends))
        hessian, gradient = self._carried((slopes, of_z, of_ends), to_z)
        least = np.zeros(gradient.size)
        least[: self._d] = FLATTEST * fall / self._d
        if self.condensed:
            return _convex(hessian) + np.diag(least), gradient
        return hessian + sparse.diags_array(least), gradient

    def _carried(self, curvature: tuple[Array, Array, Array], to_z: Any) -> tuple[Any, Array]:
        """A path's `curvature`, as a Hessian and a gradient by the unknowns."""
        slopes, of_z, of_ends = curvature
        starts, ends = to_z[: of_z.shape[0] * of_z.shape[1]], to_z[self._ends]
        hessian = starts.T @ _per_step(of_z, starts) + ends.T @ _per_step(of_ends, ends)
        return hessian, ends.T @ slopes.ravel()

    def _rows(self, path: Path, heeded: Mask, to_z: Any) -> Any:
        rows, width = self._equations.rows, self._equations.width
        normals = (rows.sign[:, None] * path.normals[rows.step, rows.limit])[heeded]
        columns = self._ends.reshape(-1, width)[rows.step[heeded]]
        starts = np.arange(0, normals.size + 1, width)
        shape = (len(normals), to_z.shape[0])
        matrix = sparse.csr_array((normals.ravel(), columns.ravel(), starts), shape=shape)
        matrix.eliminate_zeros()
        return matrix @ to_z

    def _tube_rows(
        self, path: Path, heeded: Mask, tube: TubeRows, to_z: Any
    ) -> tuple[list[tuple[Any, Array]], Array]:
        """The tube's rows, those that make each size bound its deviations, and the sizes' own."""
        index, count = tube.blocks.index.ravel(), tube.gains.shape[1]
        entries = np.flatnonzero(index >= 0)
        units = tube.blocks.scale[entries % tube.blocks.scale.size]
        moves = sparse.diags_array(1 / units) @ to_z[entries]
        so_far = tube.bound.deviations.ravel()[entries] / units
        sizes = -np.eye(count)[index[entries]]
        parts = [
            (self._rows(path, heeded, to_z), (tube.room - tube.bound.centre)[heeded]),
            (moves, -so_far),
            (-moves, so_far),
            (0 * self._identity(count, to_z.shape[1]), np.full(count, tube.reach)),
        ]
        return parts, np.vstack([tube.gains[heeded], sizes, sizes, np.eye(count)])

    def _maps(self, transitions: list[Array], scale: Array) -> tuple[list[Any], Any | None]:
        """For each trajectory, the matrix from the unknowns to its z; and what ties them down."""
        equations = self._equations
        steps, n, width = equations.steps, equations.n, equations.width
        feedforward = self._feedforward @ sparse.diags_array(scale[self.input_of])
        if self.condensed:
            table = feedforward.toarray().reshape(steps, width - n, self._d)
            return [self._condense(table, transition) for transition in transitions], None
        place = sparse.kron(
            sparse.eye_array(steps + 1, steps), sparse.eye_array(width, width - n, k=-n)
        )
        later = sparse.kron(sparse.eye_array(steps + 1, steps, k=-1), equations.to_z * scale[:n])
        maps, equalities = [], []
        for index, transition in enumerate(transitions):
            others = [later * float(index == other) for other in range(len(transitions))]
            maps.append(sparse.hstack([place @ feedforward, *others], format="csr"))
            maps[-1].eliminate_zeros()
            after = maps[-1][self._ends.reshape(-1, width)[:, :n].ravel()]
            defects = after - _per_step(transition, maps[-1][: steps * width])
            equalities.append(sparse.diags_array(np.tile(1 / scale[:n], steps)) @ defects)
        return maps, sparse.vstack(equalities, format="csr")

    def _condense(self, feedforward: Array, transition: Array) -> Array:
        equations, n = self._equations, self._equations.n
        z = np.zeros((equations.steps + 1, equations.width, feedforward.shape[2]))
        z[:-1, n:] = feedforward
        for k, step in enumerate(transition):
            z[k, n:] += equations.gain @ z[k, :n]
            z[k + 1, :n] = step @ z[k]
        return z.reshape(-1, z.shape[2])


def _per_step(blocks: Array, matrix: Any) -> Any:
    """Each step's block, times that step's rows of the matrix."""
    count = len(blocks)
    if isinstance(matrix, np.ndarray):
        return (blocks @ matrix.reshape(count, blocks.shape[2], -1)).reshape(-1, matrix.shape[1])
    diagonal = sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1))).tocsr()
    diagonal.eliminate_zeros()
    return diagonal @ matrix


def _convex(matrices: Array) -> Array:
    """Symmetric matrices (..., n, n) without their negative curvature."""
    values, vectors = np.linalg.eigh(matrices)
    kept = np.maximum(values, -0.1 * values)
    return np.asarray((vectors * kept[..., None, :]) @ vectors.swapaxes(-1, -2))
