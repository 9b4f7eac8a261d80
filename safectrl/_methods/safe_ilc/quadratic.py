"""The quadratic programs of a plan: the surrogate to second order, and a tube to first.

Equation numbers refer to docs/safe-ilc.md.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from safectrl._core.arrays import Array, Mask
from safectrl._methods.base import Brief
from safectrl._methods.safe_ilc.stretches import Layout, Riccati, Stretches
from safectrl._methods.safe_ilc.surrogate import Equations, Path
from safectrl._methods.safe_ilc.tubes import Bound
from safectrl._methods.subproblem.barrier_qp import BarrierQp, Dense, Matrices

MOST_VARIABLES = 150  # of a small problem, which can afford a finer tube
LARGEST_SMALL = 2_000_000  # entries of the map from the variables to every z
LARGEST_DENSE = 100_000  # and up to which the rows are multiplied out
STRETCH = 24  # variables in each stretch of a longer problem, or one for every two states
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
        spread = sparse.eye_array(steps)
        if weights is not None:  # without the tails of a spline
            spread = sparse.csr_array(np.where(np.abs(weights) > 1e-14, weights, 0))
        self._feedforward = sparse.kron(spread, inputs, format="csc")[:, brief.free].tocsr()
        self.input_of = n + np.flatnonzero(brief.free) % (width - n)  # each variable's entry of z
        self._d = d = self.input_of.size
        self.small = d <= MOST_VARIABLES and d * steps * width <= LARGEST_SMALL
        self._dense = self.small and d * steps * width <= LARGEST_DENSE
        each = max(STRETCH, n // 2)
        length = steps if self._dense or d <= n + each else -(-each * steps // d)
        self._layout = Layout(self._feedforward, steps, length)
        self._sides = sparse.vstack([sparse.eye_array(d), -sparse.eye_array(d)], format="csr")
        self.guarded: Mask = np.ones(equations.rows.step.size, dtype=bool)
        self.guarded[list(brief.implied)] = False

    def solve(
        self, path: Path, multipliers: Array, setting: Setting, tube: TubeRows | None = None
    ) -> Solution | None:
        scale, heeded, transitions = setting.scale, setting.rows, [path.transition]
        if tube is not None and tube.bound.transition is not path.transition:
            transitions.append(tube.bound.transition)
        units, n, count = scale[self.input_of], self._equations.n, int(heeded.sum())
        stretches = Stretches(self._layout, transitions, self._equations.gain, scale[:n], units)
        hessian, gradient = self._objective(path, multipliers, stretches, setting.fall)
        limits, (variables, within) = self._rows(path, heeded), self._bounds(path, units, tube)
        room = np.append(-(path.values + setting.margin)[heeded], within)
        plain, border, starts = room.size, np.zeros((room.size, 0)), [(0, limits)]
        if tube is not None:
            so_far = stretches.unknowns(path.point - tube.start, path.deviations[:, :n])
            gradient = gradient + (1 / tube.share - 1) * (hessian @ so_far[..., None])[..., 0]
            more, left, sizes = self._tube_rows(limits, heeded, tube)
            hessian, room = hessian / tube.share, np.append(room, left)
            border, starts = np.pad(sizes, [(plain, 0), (0, 0)]), [*starts, (plain, more)]
        of_ends = [_among(room.size, *one) for one in starts]
        of_ends = of_ends if len(transitions) > 1 else [sum(of_ends)]
        parts = stretches.parts(of_ends, _among(room.size, count, variables))
        matrices: Matrices
        if self._dense:  # with the border in it, one system is faster
            rows = np.hstack([sum(part.dense() for part in parts), border])
            added, border = (0, border.shape[1]), border[:, :0]
            matrices, slope = Dense(np.pad(hessian[0], added), rows), np.pad(gradient[0], added)
        else:
            matrices, slope = Riccati(stretches, hessian, parts), stretches.widened(gradient)
        barrier = np.pad(setting.barrier[heeded], (0, room.size - count))
        solution = BarrierQp(matrices, slope, border, room, barrier, setting.fall).solve()
        if solution is None:
            return None
        z, prices = solution
        own, pressure = np.zeros((2, heeded.size))
        own[heeded] = prices[:count]
        if slew := self._equations.controls.slew:
            own[list(slew.rows)] = prices[count + 2 * self._d : plain]
        if tube is not None:
            pressure[heeded] = prices[plain:][:count]
        return Solution(stretches.variables(z), z @ (slope + matrices.bend(z) / 2), own, pressure)

    def gradient(self, path: Path, multipliers: Array) -> Array:
        """Of the Lagrangian, by the variables."""
        gradient = np.asarray(self._feedforward.T @ path.by_inputs(multipliers).ravel())
        if slew := self._equations.controls.slew:
            gradient += self._rates(path)[0].T @ multipliers[list(slew.rows)]
        return gradient

    def expansion(self, path: Path, chosen: NDArray[np.intp]) -> tuple[Array, Array, Array]:
        """By the `chosen` variables: the cost's Hessian and gradient, and each guarded row's."""
        equations = self._equations
        layout = Layout(self._feedforward[:, chosen], equations.steps, equations.steps)
        units = np.ones(equations.n), np.ones(chosen.size)
        whole = Stretches(layout, [path.transition], equations.gain, *units)
        (hessian,), (gradient,) = whole.carried(*path.curvature(0 * path.values))
        ends = whole.ends[0].reshape(-1, chosen.size)
        return hessian, gradient, self._rows(path, self.guarded) @ ends

    def _rates(self, path: Path) -> tuple[Any, Array]:
        """The slopes by the variables, and the values, of the constraints on the inputs' rates."""
        slopes, values = self._equations.controls.rate_rows(self._brief.embed(path.point))
        return slopes[:, self._brief.free], values

    def _bounds(self, path: Path, units: Array, tube: TubeRows | None) -> tuple[Any, Array]:
        """The rows that see the variables alone, in their `units`, and the room in each."""
        lower, upper = self._brief.lower, self._brief.upper
        if tube is not None:  # a move; the target may lie any number of them away
            lower = np.maximum(lower, tube.start - self._brief.max_step)
            upper = np.minimum(upper, tube.start + self._brief.max_step)
        room = np.minimum(np.array([upper - path.point, path.point - lower]) / units, FARTHEST)
        if not self._equations.controls.slew:
            return self._sides, room.ravel()
        slopes, values = self._rates(path)
        rows = sparse.vstack([self._sides, slopes @ sparse.diags_array(units)], format="csr")
        return rows, np.append(room, -values)

    def _objective(
        self, path: Path, multipliers: Array, stretches: Stretches, fall: float
    ) -> tuple[Array, Array]:
        """Each stretch's Hessian, made convex, and gradient."""
        hessian, gradient = stretches.carried(*path.curvature(multipliers))
        least = FLATTEST * fall / self._d * stretches.new[:, None, stretches.columns[0]]
        return _convex(hessian) + least * np.eye(hessian.shape[1]), gradient

    def _rows(self, path: Path, heeded: Mask) -> Any:
        """By the ends of all steps."""
        rows, (steps, _, width) = self._equations.rows, path.normals.shape
        step, normals = rows.step[heeded], path.normals[rows.step[heeded], rows.limit[heeded]]
        row, entry = np.nonzero(normals)
        values, places = rows.sign[heeded][row] * normals[row, entry], step[row] * width + entry
        return sparse.csr_array((values, (row, places)), shape=(step.size, steps * width))

    def _tube_rows(self, limits: Any, heeded: Mask, tube: TubeRows) -> tuple[Any, Array, Array]:
        """The tube's rows, those that make each size bound its deviations, and the sizes' own: by
        the ends, their room, and by the sizes."""
        index, count, n = tube.blocks.index, tube.gains.shape[1], self._equations.n
        step, entry = np.nonzero(index >= 0)
        units, end = tube.blocks.scale[entry], step - (entry < n)  # a state ends the step before
        places = np.arange(step.size), np.maximum(end, 0) * index.shape[1] + entry
        moves = sparse.csr_array(((end >= 0) / units, places), shape=(step.size, index.size))
        so_far = tube.bound.deviations[step, entry] / units
        sizes = -np.eye(count)[index[step, entry]]
        room = (tube.room - tube.bound.centre)[heeded], -so_far, so_far, np.full(count, tube.reach)
        return (
            sparse.vstack([limits, moves, -moves], format="csr"),
            np.concatenate(room),
            np.vstack([tube.gains[heeded], sizes, sizes, np.eye(count)]),
        )


def _among(count: int, start: int, rows: Any) -> Any:
    """Sparse `rows`, from `start` on among `count` that are otherwise 0."""
    after = count - start - rows.shape[0]
    starts = np.concatenate([np.zeros(start, int), rows.indptr, np.full(after, rows.nnz)])
    return sparse.csr_array((rows.data, rows.indices, starts), shape=(count, rows.shape[1]))


def _convex(matrices: Array) -> Array:
    """Symmetric matrices (..., n, n) without their negative curvature."""
    values, vectors = np.linalg.eigh(matrices)
    kept = np.maximum(values, -0.1 * values)
    return np.asarray((vectors * kept[..., None, :]) @ vectors.swapaxes(-1, -2))
