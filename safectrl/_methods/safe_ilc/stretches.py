"""A plan's quadratic program, with the states eliminated within each stretch of the horizon.

A stretch has c unknowns, all in scales: each trajectory's state at its beginning, and then the
variables that act in it. So every matrix is small and dense, and a Riccati sweep over the stretches
solves the whole in time proportional to the horizon. A short problem is one stretch with no states.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from safectrl._core.arrays import Array
from safectrl._methods.subproblem.barrier_qp import scaled_solver

FAINT = 1e-9  # of a row's largest entry: a spline's tail, which need not fit in one stretch


class Layout:
    """Stretches of `length` steps, for variables that give inputs (steps * m, d) by `feedforward`.

    `variables` (stretches, q) are those of each stretch, or -1. They include those of the step
    before it, so that a limit on a rate lies within one. Each is `new` in its first.
    """

    def __init__(self, feedforward: Any, steps: int, length: int) -> None:
        entries, d = sparse.coo_array(feedforward), feedforward.shape[1]
        (step, column), m = entries.coords, feedforward.shape[0] // steps
        self.steps, self.length, self.count = steps, length, -(-steps // length)
        step, self._low, high = step // m, np.full(self.count, d), np.zeros(self.count, dtype=int)
        np.minimum.at(self._low, np.minimum(step + 1, steps - 1) // length, column)
        np.maximum.at(high, step // length, column + 1)
        self._high = np.append(np.maximum.accumulate(high)[:-1], d)
        before = np.append(0, self._high[:-1])
        self._low = np.minimum(np.minimum.accumulate(self._low[::-1])[::-1], before)
        ids = self._low[:, None] + np.arange((self._high - self._low).max())
        self.variables = np.where(ids < self._high[:, None], ids, -1)
        self.new = self.variables >= before[:, None]
        inputs = np.zeros((steps, m, ids.shape[1]))
        inputs[step, entries.coords[0] % m, column - self._low[step // length]] = entries.data
        self.inputs = self.split(inputs)

    def split(self, each_step: Array) -> Array:
        """(steps, ...) as (stretches, length, ...), with zeros past the horizon."""
        padded = np.zeros((self.count * self.length, *each_step.shape[1:]))
        padded[: self.steps] = each_step
        return padded.reshape(self.count, self.length, *each_step.shape[1:])

    def by_slots(self, matrix: Any) -> Any:
        """A sparse matrix by the variables, as one by the entries of `variables`."""
        (row, column), values = (entries := sparse.coo_array(matrix)).coords, entries.data
        largest, stretch = np.zeros(matrix.shape[0]), np.zeros(matrix.shape[0], dtype=int)
        np.maximum.at(largest, row, np.abs(values))
        kept = np.abs(values) > FAINT * largest[row]
        row, column, values = row[kept], column[kept], values[kept]
        np.maximum.at(stretch, row, np.searchsorted(self._high, column, side="right"))
        slot = stretch[row] * self.variables.shape[1] + column - self._low[stretch[row]]
        return sparse.csr_array((values, (row, slot)), shape=(len(largest), self.variables.size))


class Stretches:
    """Trajectories with these `transitions` (steps, n, n + m), under the feedback `gain` (m, n).

    `scale` (n,) is that of the states, and `units` (d,) that of the variables. For each trajectory,
    `z` (stretches, length + 1, n + m, own) are the derivatives by its `columns` of the unknowns.
    """

    def __init__(
        self, layout: Layout, transitions: Sequence[Array], gain: Array, scale: Array, units: Array
    ) -> None:
        (m, n), (count, q), self.layout = gain.shape, layout.variables.shape, layout
        self._scale, self._units = scale, units
        held = n if count > 1 else 0
        self.size = (states := held * len(transitions)) + q
        self.slots = np.arange(states, self.size)
        self.columns = [np.append(j * held + np.arange(held), self.slots) for j in (0, 1)]
        self.new = np.pad(layout.new, [(0, 0), (states, 0)])
        self.links = np.zeros((count, self.size, self.size))  # from the stretch before
        was, now = layout.variables[:-1, None], layout.variables[1:, :, None]
        self.links[1:, states:, states:] = (was == now) & (now >= 0)
        self.z = []
        for transition, own in zip(transitions, self.columns, strict=False):
            z = np.zeros((count, layout.length + 1, n + m, held + q))
            z[:, 0, :n, :held] = np.diag(scale)[:, :held]
            z[:, :-1, n:, held:] = layout.inputs * units[layout.variables][:, None, None]
            for k, step in enumerate(layout.split(transition).swapaxes(0, 1)):
                z[:, k, n:] += gain @ z[:, k, :n]
                z[:, k + 1, :n] = step @ z[:, k]
            self.links[1:, own[:held, None], own] = (z[:-1, -1, :n] / scale[:, None])[:, :held]
            self.z.append(z)
        self.ends = [np.concatenate([z[:, 1:, :n], z[:, :-1, n:]], axis=2) for z in self.z]

    def carried(self, slopes: Array, of_z: Array, of_ends: Array) -> tuple[Array, Array]:
        """The first trajectory's curvature, as a Hessian and a gradient by its columns."""
        split, count = self.layout.split, self.layout.count
        hessian = np.zeros((count, *2 * self.columns[0].shape))
        for bends, maps in (of_z, self.z[0][:, :-1]), (of_ends, self.ends[0]):
            if (bent := np.flatnonzero(bends.any(axis=(0, 1)))).size:
                maps = maps[:, :, bent]
                pulls = split(bends[:, bent[:, None], bent]) @ maps
                hessian += _flat(maps).mT @ _flat(pulls)
        return hessian, (split(slopes).reshape(count, 1, -1) @ _flat(self.ends[0]))[:, 0]

    def unknowns(self, variables: Array, states: Array) -> Array:
        """Those (stretches, own) of a trajectory, given its variables and its states."""
        layout, held = self.layout, self.columns[0].size - self.slots.size
        begun = (states[: layout.steps : layout.length] / self._scale)[:, :held]
        return np.hstack([begun, np.append(variables / self._units, 0)[layout.variables]])

    def variables(self, unknowns: Array) -> Array:
        return np.asarray(self._units * unknowns[np.flatnonzero(self.new)])

    def widened(self, own: Array) -> Array:
        """Values (stretches, own) by the first trajectory's columns, as those by all unknowns."""
        every = np.zeros(self.new.shape)
        every[:, self.columns[0]] = own
        return every.ravel()

    def parts(self, of_ends: Sequence[Any], of_variables: Any) -> list["Part"]:
        """Rows, from sparse matrices by each trajectory's ends and by the variables in scales."""
        count, q = self.layout.variables.shape
        each = zip(of_ends, map(_flat, self.ends), self.columns, strict=False)
        identity = np.broadcast_to(np.eye(q), (count, q, q))
        own = Part(self.layout.by_slots(of_variables), identity, self.slots)
        return [*(Part(*one) for one in each), own]


class Part:
    """Rows that are a sparse `matrix` times `maps` (stretches, entries, own) of some `columns`."""

    def __init__(self, matrix: Any, maps: Array, columns: Any) -> None:
        (count, entries, _), self.columns = maps.shape, columns
        used, index = np.unique(matrix.indices % entries, return_inverse=True)
        index = index + matrix.indices // entries * used.size
        shape = (matrix.shape[0], count * used.size)
        self.matrix = sparse.csr_array((matrix.data, index, matrix.indptr), shape=shape)
        self.maps = maps if used.size == entries else maps[:, used]

    def dense(self) -> Array:
        """The rows of a single stretch."""
        return np.asarray(self.matrix @ self.maps[0])


class Riccati:
    """A program's matrices, by the unknowns of all stretches. Only moves that keep their links
    are solved for. `hessian` is by the first trajectory's columns, and the rows are the sum of
    the `parts`."""

    def __init__(self, stretches: Stretches, hessian: Array, parts: list[Part]) -> None:
        self._links, own = stretches.links, stretches.columns[0]
        self._hessian = np.zeros_like(self._links)
        self._hessian[:, own[:, None], own] = hessian
        self._new = [np.flatnonzero(one) for one in stretches.new]
        self._parts = [(part, part.matrix.T.tocsr()) for part in parts if part.matrix.nnz]
        self.norms = sum(abs(p.matrix) @ np.abs(p.maps).sum(axis=2).ravel() for p in parts)

    def bend(self, z: Array) -> Array:
        return (self._hessian @ z.reshape(len(self._hessian), -1, 1)).ravel()

    def rows(self, z: Array) -> Array:
        each = z.reshape(len(self._hessian), -1, 1)
        return np.asarray(
            sum(p.matrix @ (p.maps @ each[:, p.columns]).ravel() for p, _ in self._parts)
        )

    def pull(self, forces: Array) -> Array:
        total = np.zeros((*self._hessian.shape[:2], forces[0].size))
        for part, transposed in self._parts:
            total[:, part.columns] += part.maps.mT @ (transposed @ forces).reshape(
                *part.maps.shape[:2], -1
            )
        return total.reshape(-1, *forces.shape[1:])

    def factorise(self, weights: Array) -> Callable[[Array], Array]:
        matrices = self._hessian.copy()
        for part, transposed in self._parts:
            weighted = transposed.copy()
            weighted.data *= weights[weighted.indices]
            pulls = (weighted @ part.matrix) @ part.maps.reshape(-1, part.columns.size)
            matrices[:, part.columns[:, None], part.columns] += part.maps.mT @ pulls.reshape(
                part.maps.shape
            )
        stages, later = [], np.zeros_like(matrices[0])
        for matrix, new, link in zip(
            matrices[::-1], self._new[::-1], self._links[::-1], strict=True
        ):
            coupling = (matrix := matrix + later)[new]
            solve = scaled_solver(coupling[:, new])
            gain = solve(coupling)
            later = link.T @ (matrix - coupling.T @ gain) @ link
            stages.append((new, link, solve, gain))

        def solve_all(right: Array) -> Array:
            z = right.reshape(len(matrices), -1, *right.shape[1:]).copy()
            passed, free = np.zeros_like(z[0]), []
            for own, (new, link, solve, gain) in zip(z[::-1], stages, strict=True):
                own += passed
                free.append(solve(own[new]))
                passed = link.T @ (own - gain.T @ own[new])
            for b, (new, link, _, gain) in enumerate(reversed(stages)):
                z[b] = link @ z[b - 1]  # the first link is 0
                z[b, new] = free.pop() - gain @ z[b]
            return z.reshape(right.shape)

        return solve_all


def _flat(maps: Array) -> Array:
    """(stretches, length, entries, own) with the steps and entries as one axis."""
    return maps.reshape(len(maps), -1, maps.shape[3])
