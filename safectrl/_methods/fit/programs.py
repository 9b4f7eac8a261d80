"""Linear programs in all that could have moved some trials: the parameters, and bounded causes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
import scipy
from scipy import sparse

from safectrl._core.arrays import Array
from safectrl._methods.fit.linear import SHORTEST, SIGN, Equations, Linear

UNIT = 1e-4  # of a state's size, in which its error is counted, so that a solver resolves it
EXPLAINED = 0.1  # of the noise, that a fit may leave over
STRIDE = 3.0  # times, that one solve may raise or lower a positive parameter
MOST_FOR_SIMPLEX = 600  # equations, beyond which it is tried last: its time grows as their square
NIL = 1e-6  # of a unit: what an interior point leaves of a 0


@dataclass(frozen=True)
class Fit:
    """The logs are explained at these `values` if each entry is widened by `extra` (entries,), and
    all noise by a further share of `unexplained`."""

    values: Array
    extra: Array
    unexplained: float


class Programs:
    """For `trials` that were linearised at `values`. The unknowns are δ, each cause, and each e."""

    def __init__(self, equations: Equations, values: Array, trials: Sequence[Linear]) -> None:
        self.equations, self.values, self.trials = equations, values, trials
        self.stated = equations.stated.copy()
        self.stated[equations.noise] += np.max([one.resolved for one in trials], axis=0)
        sizes = np.max([one.sizes for one in trials if one.sizes.size == trials[0].sizes.size], 0)
        self._sizes = UNIT * np.where(sizes > 0, sizes, 1)
        by_values, by_causes, by_errors, entries, sides = zip(*map(self._rows, trials), strict=True)
        self._entry, self._sides = (
            np.concatenate([equations.parameters, *entries]),
            np.concatenate(sides),
        )
        own = sparse.hstack([np.vstack(by_values), sparse.block_diag(by_causes)]).tocsc()
        largest = np.zeros(self.stated.size + 1)
        np.maximum.at(largest, self._entry, abs(own).max(axis=0).toarray().ravel())
        self._units = 1 / np.where(largest > 0, largest, 1)  # of each entry, and then of a sign
        own = own @ sparse.diags(self._units[self._entry])
        self._matrix = sparse.hstack([own, sparse.block_diag(by_errors)]).tocsc()

    def widened(self, free: Sequence[int], reach: float = 1.0) -> Fit | None:
        """The least widening of the `free` entries that explains the logs, or else comes closest.
        The parameters move by this share of a stride at most."""
        equations, count, entry = self.equations, self._matrix.shape[1], self._entry
        stated, near = self._bounds(), self._near(reach)
        loose = np.flatnonzero(np.isin(entry, [*free, *equations.noise]))
        bounds = np.tile([-np.inf, np.inf], (count + len(free) + 1, 1))
        bounds[: entry.size], bounds[count:, 0] = stated, 0
        bounds[loose] = -np.inf, np.inf
        bounds[: len(near)] = np.clip(bounds[: len(near)], near[:, :1], near[:, 1:])
        own = sparse.eye(count, format="csr")[loose]
        of_noise = np.isin(entry[loose], equations.noise) * stated[loose, 1]
        room = np.column_stack([entry[loose, None] == np.array(free, np.intp), of_noise])
        room = -sparse.csr_matrix(room)
        limits = (
            sparse.bmat([[own, room], [-own, room]]),
            np.append(stated[loose, 1], -stated[loose, 0]),
        )
        costs = np.zeros(len(bounds))
        costs[-1] = 1
        if not (answer := self._solve(costs, bounds, *limits)).success:
            return None
        if free and answer.x[-1] <= EXPLAINED:
            costs[count:-1], bounds[-1] = 1, answer.x[-1] * (1 + 1e-3)
            least = self._solve(costs, bounds, *limits)
            answer = least if least.success else answer
        extra = np.zeros(self.stated.size)
        extra[[*free]] = answer.x[count:-1] * self._units[[*free]]
        moved = answer.x[: len(near)] * self._units[: len(near)]
        return Fit(self.values + moved, extra, float(answer.x[-1]))

    def furthest(self, fit: Fit, parameter: int, way: float) -> float:
        """How far this `way` the logs let a parameter lie, with the others as the `fit` widens."""
        count, size, near = self._matrix.shape[1], self._entry.size, self._near(1)
        costs, bounds = np.zeros(count), np.tile([-np.inf, np.inf], (count, 1))
        extra = np.append(fit.extra, 0)
        extra[self.equations.noise] += fit.unexplained * self.stated[self.equations.noise]
        bounds[:size] = self._bounds() + np.outer((extra / self._units)[self._entry], [-1, 1])
        costs[parameter], bounds[parameter] = -way, near[parameter]
        if not (answer := self._solve(costs, bounds)).success:
            return float(fit.values[parameter])
        return float(self.values[parameter] + answer.x[parameter] * self._units[parameter])

    def shares(self, slopes: Array, slack: float) -> Array:
        """How much each entry (entries,) adds to the largest sum of `slopes` (steps + 1, e and δ)
        along the last trial, if the noise is wider by the share `slack`. By the multipliers."""
        count, entry = self._matrix.shape[1], self._entry
        costs, bounds = np.zeros(count), np.tile([-np.inf, np.inf], (count, 1))
        bounds[: entry.size] = self._bounds()
        bounds[: entry.size][np.isin(entry, self.equations.noise)] *= 1 + slack
        n = self.trials[-1].sizes.size
        costs[: self.values.size] = slopes[:, n:].sum(axis=0) * self._units[: self.values.size]
        costs[-len(slopes) * n :] = (slopes[:, :n] * self._scale(n)).ravel()
        size, shares = np.abs(costs).max(), np.zeros(self.stated.size + 1)
        if size > 0 and (answer := self._solve(-costs / size, bounds)).success:
            prices = np.abs(answer.prices)[: entry.size]
            np.add.at(shares, entry, size * prices * np.ptp(bounds[: entry.size], axis=1) / 2)
        return shares[:-1]

    def surprise(self, extra: Array) -> float:
        """Minus the log-likelihood of the logs, if every bound is widened by `extra` and stands for
        a Gaussian of a uniform one's variance. Unlike a widening, it compares across kinds of
        entry: a bound that could explain anything makes each log unlikely."""
        total, triangle = self._filtered(extra)
        *factor, last = np.abs(np.diag(triangle))
        return float(total / 2 + np.log(factor).sum() + last**2 / 2)

    def least_squares(self) -> Array:
        """The likeliest parameters, if each bound stands for such a Gaussian."""
        triangle, p = self._filtered(0 * self.stated)[1], self.values.size
        moves = np.linalg.solve(triangle[:p, :p], -triangle[:p, p]) * self.stated[:p] / np.sqrt(3)
        return np.asarray(self.values + np.nan_to_num(moves))

    def _filtered(self, extra: Array) -> tuple[float, Array]:
        """By a Kalman filter: the sum of the logarithms of the misses' variances, and the factor
        (p + 1, p + 1) of the least squares in δ, in units of its deviation, and then 1."""
        equations, p = self.equations, self.values.size
        variances = np.append(self.stated + extra, 1) ** 2 / 3
        total, whitened = 0.0, []
        for trial in self.trials:
            n = trial.sizes.size
            spread = np.diag(np.pad(variances[equations.reset], (0, n - equations.reset.size)))
            mean = np.column_stack([trial.first, np.zeros(n)])  # of e, as a function of (δ, 1)
            pushes = trial.pushes * np.sqrt(variances[trial.entry])[:, None]
            by_step = np.split(pushes, np.searchsorted(trial.step, np.arange(1, len(trial.gaps))))
            for k, (sees, misses) in enumerate(zip(trial.sees, trial.misses, strict=True)):
                for s in np.flatnonzero(~np.isnan(misses)):
                    row, noise = sees[s, :n], variances[equations.noise[s]]
                    news = np.append(-sees[s, n:], misses[s]) - row @ mean
                    variance = max(row @ spread @ row, 0) + noise
                    kept = np.eye(n) - np.outer(gain := spread @ row / variance, row)
                    spread = kept @ spread @ kept.T + noise * np.outer(gain, gain)
                    mean, total = mean + np.outer(gain, news), total + np.log(variance)
                    whitened.append(news / np.sqrt(variance))
                if k < len(trial.gaps):
                    turned, own = np.hsplit(trial.onward[k], [n])
                    mean = turned @ mean + np.column_stack([own, trial.gaps[k]])
                    spread = turned @ spread @ turned.T + by_step[k].T @ by_step[k]
        rows = np.reshape(whitened, (-1, p + 1))
        rows[:, :p] *= np.sqrt(variances[:p])
        prior = np.diag(np.append(np.ones(p), 0))
        return float(total), np.asarray(np.linalg.qr(np.vstack([rows, prior]), mode="r"))

    def _bounds(self) -> Array:
        """As stated (δ and causes, 2), each in its unit."""
        bounds = np.outer(np.append(self.stated, 1)[self._entry], [-1, 1])
        bounds[: self.values.size] = (self.equations.ranges - self.values).T
        return np.asarray(bounds / self._units[self._entry, None])

    def _near(self, reach: float) -> Array:
        """The δ (p, 2) for which the linearisation is trusted."""
        equations, values = self.equations, self.values
        size = np.maximum(np.abs(values), np.ptp(equations.ranges, axis=0))
        size = np.where(size > 0, size, 1.0 * ~equations.timing)
        positive = (equations.ranges[0] > 0) | np.isin(equations.parameters, equations.lags)
        down = np.where(positive, values * (1 - 1 / STRIDE), size)
        least = np.maximum(values - SHORTEST * equations.dt, 0)
        down = np.where(equations.timing, np.minimum(down, least), down)
        ends = np.column_stack([-down, (STRIDE - 1) * size])
        return np.asarray(reach * ends / self._units[: values.size, None])

    def _solve(self, costs: Array, bounds: Array, rows: Any = None, most: Any = None) -> Any:
        height, width = self._matrix.shape
        matrix = sparse.hstack([self._matrix, sparse.csc_matrix((height, costs.size - width))])
        if not all(np.isfinite(part).all() for part in (costs, matrix.data, self._sides)):
            return scipy.optimize.OptimizeResult(success=False)  # a path that overflowed
        # The simplex's bases can be singular in all but name, where errors fade over many steps.
        solvers: list[Any] = [_by_simplex]
        solvers += [_by_interior_point] if ca.has_conic("piqp") else []
        for solver in solvers[:: -1 if height > MOST_FOR_SIMPLEX else 1]:
            if (answer := solver(costs, rows, most, matrix, self._sides, bounds)).success:
                break
        return answer

    def _scale(self, n: int) -> Array:
        """The unit of each entry of a z, which a feedback makes longer."""
        return self._sizes if n == self._sizes.size else UNIT * (self.trials[-1].sizes + 1e-6)

    def _rows(self, trial: Linear) -> tuple[Array, Any, Any, Any, Array]:
        """The equations of one trial, for the start, each step and each reading: by δ, by its
        causes and by its e; then the entry of each cause, and the right-hand sides."""
        equations, (steps, n) = self.equations, trial.gaps.shape
        row, sensor = np.nonzero(~np.isnan(trial.misses))
        sees, count, states = trial.sees[row, sensor], (steps + 1) * n, equations.reset.size
        moves = _placed(trial.onward[..., :n].reshape(-1, n), np.repeat(np.arange(steps), n), count)
        moves = sparse.vstack([sparse.csr_matrix((n, count)), moves]) - sparse.eye(count)
        by_errors = sparse.vstack([moves, _placed(sees[:, :n], row, count)])
        by_values = np.vstack([trial.first, *trial.onward[..., n:], sees[:, n:]])
        pushes = sparse.hstack(
            [sparse.eye(count, states), _placed(trial.pushes, trial.step + 1, count).T]
        )
        # A parameter that varies is off by up to half of that in each trial, like a scaled sign.
        apart = (by_values * equations.varies / 2)[:, equations.varies > 0]
        by_causes = sparse.hstack([sparse.block_diag([pushes, sparse.eye(row.size)]), apart])
        entries = equations.reset, trial.entry, equations.noise[sensor], [SIGN] * apart.shape[1]
        sides = np.concatenate([np.zeros(n), -trial.gaps.ravel(), trial.misses[row, sensor]])
        units = np.tile(self._scale(n), steps + 1)
        scale = sparse.diags(1 / np.append(units, self.stated[equations.noise[sensor]]))
        by_errors = scale @ by_errors @ sparse.diags(units)
        return (
            scale @ by_values,
            scale @ by_causes,
            by_errors,
            np.r_[entries].astype(np.intp),
            scale @ sides,
        )


def _by_simplex(*program: Any) -> Any:
    """The answer of `linprog`, with the `prices` of the bounds."""
    if (answer := scipy.optimize.linprog(*program)).success:
        answer.prices = answer.lower.marginals + answer.upper.marginals
    return answer


def _by_interior_point(
    costs: Array, rows: Any, most: Any, matrix: Any, sides: Array, bounds: Array
) -> Any:
    """The same, in a time that grows only as the number of steps does."""
    lows = highs = sides
    if rows is not None:
        matrix, highs = sparse.vstack([matrix, rows]), np.append(sides, most)
        lows = np.append(sides, most - np.inf)
    a = ca.DM(sparse.csc_matrix(matrix))
    shapes = {"a": a.sparsity(), "h": ca.Sparsity(costs.size, costs.size)}
    options = {"error_on_fail": False, "piqp": {"kkt_solver": "sparse_ldlt"}}
    solver = ca.conic("program", "piqp", shapes, options)
    found = solver(g=costs, a=a, lba=lows, uba=highs, lbx=bounds[:, 0], ubx=bounds[:, 1])
    x, prices = (found[name].full().ravel() for name in ("x", "lam_x"))
    return scipy.optimize.OptimizeResult(
        success=solver.stats()["success"], x=np.where(np.abs(x) < NIL, 0, x), prices=prices
    )


def _placed(rows: Array, blocks: Any, width: int) -> Any:
    """A sparse matrix of this `width` that has each of the `rows` in its block of columns."""
    count, n = rows.shape
    columns = (n * blocks[:, None] + np.arange(n)).ravel()
    return sparse.csr_matrix((rows.ravel(), columns, n * np.arange(count + 1)), (count, width))
