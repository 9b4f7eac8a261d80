"""A quadratic program with a logarithmic barrier of its own on each row, by an interior point.

The barrier is part of the problem: it keeps room at a limit. A general solver would meet it as a
badly scaled objective, where here it is only a target for the row's complementarity.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from safectrl._core.arrays import Array, ratio

MAX_ITERATIONS = 80
ACCURACY = 1e-4  # of the objective, as a share of how far it falls
FEASIBLE = 1e-7  # share of the first residuals that may be left
# Of z and of y, for which the first iterate has slack. Each y is in thousands of rows, which jam
# if they begin much tighter than they end.
FIRST_MOVE, FIRST_BORDER = 0.01, 0.3
TO_BOUNDARY, SHORT = 0.99, 0.1  # shares of a step


class Matrices(Protocol):
    """A program's Hessian and rows. `norms` are the sums of each row's absolute entries."""

    norms: Any

    def bend(self, z: Array) -> Array:
        """hessian z"""

    def rows(self, z: Array) -> Array: ...

    def pull(self, forces: Array) -> Array:
        """rows' forces"""

    def factorise(self, weights: Array) -> Callable[[Array], Array]:
        """Solves with hessian + rows' diag(weights) rows."""


class Dense:
    def __init__(self, hessian: Array, rows: Array) -> None:
        self._hessian, self._rows, self.norms = hessian, rows, np.abs(rows).sum(axis=1)

    def bend(self, z: Array) -> Array:
        return self._hessian @ z

    def rows(self, z: Array) -> Array:
        return self._rows @ z

    def pull(self, forces: Array) -> Array:
        return self._rows.T @ forces

    def factorise(self, weights: Array) -> Callable[[Array], Array]:
        scaled = np.sqrt(weights)[:, None] * self._rows
        return scaled_solver(self._hessian + scaled.T @ scaled)


@dataclass(frozen=True)
class BarrierQp:
    """Minimise z' hessian z / 2 + gradient' z - barrier' log(s) over z and a few more unknowns y,
    where s = room - rows z - border y >= 0.

    The unknowns are of size 1 or less, and the objective may `fall` about so far.
    """

    matrices: Matrices
    gradient: Array
    border: Array
    room: Array
    barrier: Array
    fall: float

    @np.errstate(all="ignore")
    def solve(self) -> tuple[Array, Array] | None:
        """z and each row's multiplier, by Mehrotra's method. None if there is no solution."""
        z, y = np.zeros(self.gradient.size), np.zeros(self.border.shape[1])
        moves = FIRST_MOVE * self.matrices.norms / np.sqrt(z.size)
        moves += FIRST_BORDER * np.abs(self.border).sum(axis=1)
        slack = np.maximum(self.room, moves + np.finfo(float).tiny ** 0.25)
        multipliers = (self.barrier + self.fall / np.sqrt(slack.size)) / slack
        left = 1.0
        for _ in range(MAX_ITERATIONS):
            gap = slack * multipliers - self.barrier
            slope = self.matrices.bend(z) + self.gradient
            fallen = abs(z @ (slope + self.gradient)) / 2 + self.barrier.sum()
            if left < FEASIBLE and np.abs(gap).sum() < ACCURACY * (fallen + ACCURACY * self.fall):
                break
            primal = self.matrices.rows(z) + self.border @ y + slack - self.room
            newton = self._newton(slack, multipliers, slope, primal)
            _, _, ds, dm = newton(self.barrier)
            length, excess = _longest(slack, ds, multipliers, dm), np.abs(gap).mean()
            after = (slack + length * ds) * (multipliers + length * dm) - self.barrier
            centring = np.clip(ratio(np.abs(after).mean(), excess, 0.0) ** 3, 0.01, 1) * excess
            dz, dy, ds, dm = newton(self.barrier + centring - length * ds * dm)
            longest = _longest(slack, ds, multipliers, dm, most=2)
            if longest < SHORT:  # the corrector has misled
                dz, dy, ds, dm = newton(self.barrier + excess / 2)
                longest = _longest(slack, ds, multipliers, dm, most=2)
            length = min(TO_BOUNDARY * longest, 1)
            if not np.isfinite(dz).all() or not length > 1e-10:
                break
            z, y, left = z + length * dz, y + length * dy, left * (1 - length)
            slack, multipliers = slack + length * ds, multipliers + length * dm
        return (z, multipliers) if left < np.sqrt(FEASIBLE) else None

    def _newton(
        self, slack: Array, multipliers: Array, slope: Array, primal: Array
    ) -> Callable[[Array], tuple[Array, Array, Array, Array]]:
        """Steps in z, y, slack and multipliers, given the wanted products of the last two."""
        weights = multipliers / slack
        solve, weighted = self.matrices.factorise(weights), weights[:, None] * self.border
        if weighted.size:
            coupling = self.matrices.pull(weighted)
            response = solve(coupling)
            solve_border = scaled_solver(self.border.T @ weighted - coupling.T @ response)

        def step(wanted: Array) -> tuple[Array, Array, Array, Array]:
            pull = wanted / slack + weights * primal
            dz, dy = solve(-slope - self.matrices.pull(pull)), np.zeros(0)
            if weighted.size:
                dy = solve_border(-self.border.T @ pull - coupling.T @ dz)
                dz = dz - response @ dy
            ds = -primal - self.matrices.rows(dz) - self.border @ dy
            return dz, dy, ds, wanted / slack - multipliers - weights * ds

        return step


def scaled_solver(matrix: Array) -> Callable[[Array], Array]:
    """Solves with a symmetric matrix whose diagonal spans many decades."""
    scale = 1 / np.sqrt(np.maximum(np.abs(matrix.diagonal()), np.finfo(float).tiny))
    scaled = scale[:, None] * matrix * scale
    scaled.flat[:: len(matrix) + 1] += 1e-15
    if not scaled.size:
        return lambda right: right
    factors = dgetrf(scaled)[:2]
    return lambda right: (scale * dgetrs(*factors, (scale * right.T).T)[0].T).T


def _longest(slack: Array, ds: Array, multipliers: Array, dm: Array, most: float = 1) -> float:
    """The longest step, up to `most`, that keeps both positive."""
    return float(1 / max(1 / most, (-ds / slack).max(), (-dm / multipliers).max()))
