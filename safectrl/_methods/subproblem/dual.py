"""The subproblem by its structure: an interior-point method on the dual, over a working set.

One change of basis makes both H and B diagonal. The Hessian of the Lagrangian is then
diagonal for any multipliers, so Newton's equations reduce to a system in the multipliers alone.
Only rows that a trial step breaks join the working set, which keeps that system small.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cholesky
from scipy.linalg.blas import dtrmm
from scipy.linalg.lapack import dpotrs, dtrtri

from safectrl._core.arrays import Array, norm, ratio
from safectrl._methods.subproblem.qcqp import Qcqp, Solution
from safectrl._proofs.envelope import first_crossing

TOLERANCE = 1e-8  # of the duality gap and the residuals, relative to the terms they are made of
ROUNDING = 1e-13  # what is left of those terms when they cancel
MAX_ITERATIONS = 60  # a feasible problem takes about 12
TO_BOUNDARY = 0.995  # share of the way to zero that a slack or a multiplier may go in one step
FEW_ROWS = 64  # so few that choosing among them saves nothing


@dataclass(frozen=True)
class _Rows:
    """values + jacobian z + smoothness z.(metric z) / 2 <= 0."""

    values: Array
    jacobian: Array
    smoothness: Array
    metric: Array

    def bend(self, z: Array) -> Array:
        return self.smoothness * float(z @ (self.metric * z)) / 2

    def slopes(self, z: Array) -> Array:
        return self.jacobian + np.outer(self.smoothness, self.metric * z)


class DualSolver:
    """Solves problems of any size. Successive ones with the same matrices share their basis."""

    def __init__(self) -> None:
        self._last: Qcqp | None = None
        self._basis = self._metric = np.zeros(0)

    def __call__(self, qcqp: Qcqp) -> Solution | None:
        """The solution, or None if the problem is infeasible or too ill-conditioned."""
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                last = self._last
                if not (last and last.hessian is qcqp.hessian and last.metric is qcqp.metric):
                    (self._basis, self._metric), self._last = _diagonalise(qcqp), qcqp
                return _solve(qcqp, self._basis, self._metric)
        except (np.linalg.LinAlgError, FloatingPointError):
            return None


def _diagonalise(qcqp: Qcqp) -> tuple[Array, Array]:
    """A basis and a metric such that s = basis z has s'Hs = |z|^2 and s'Bs = z.(metric z)."""
    # By way of Cholesky, which unlike the eigenvalues of H does not mind bad scaling.
    basis, _ = dtrtri(cholesky(qcqp.hessian))
    metric, rotation = np.linalg.eigh(dtrmm(1.0, basis, np.dot(qcqp.metric, basis), trans_a=True))
    return dtrmm(1.0, basis, rotation), np.maximum(metric, 0)


def _solve(qcqp: Qcqp, basis: Array, metric: Array) -> Solution | None:
    # Finite bounds are rows like the others.
    low, high, eye = np.isfinite(qcqp.lower), np.isfinite(qcqp.upper), np.eye(metric.size)
    values = np.concatenate([qcqp.values, qcqp.lower[low], -qcqp.upper[high]])
    jacobian = np.vstack([qcqp.jacobian, -eye[low], eye[high]])
    smoothness = np.append(qcqp.smoothness, np.zeros(values.size - qcqp.values.size))

    gradient = qcqp.gradient @ basis
    length = norm(gradient) or 1.0
    z, multipliers = -gradient, np.zeros(values.size)
    working = np.zeros(values.size, dtype=bool)
    while True:
        step = basis @ z
        slope, bend = jacobian @ step, smoothness * (z @ (metric * z)) / 2
        broken = ~working & (values + slope + bend > 0)
        if not broken.any():
            return Solution(np.clip(step, qcqp.lower, qcqp.upper), multipliers[: qcqp.values.size])
        # Take the rows that the step meets first, and generously, since each round starts afresh.
        order = np.argsort(np.where(working, np.inf, first_crossing(-values, slope, bend)))
        count = FEW_ROWS + (2 * broken.sum() if working.any() else z.size // 4)
        working[order[:count]] = working[broken.argmax()] = True
        slopes = jacobian[working] @ basis
        size = np.abs(values[working]) + np.linalg.norm(slopes, axis=1) * length
        size = np.where(size > 0, size, 1) / length**2
        rows = _Rows(
            values[working] / size, slopes / size[:, None], smoothness[working] / size, metric
        )
        if (found := _interior_point(gradient, rows, length)) is None:
            return None
        z, multipliers[working] = found[0], found[1] / size


def _interior_point(gradient: Array, rows: _Rows, length: float) -> tuple[Array, Array] | None:
    """Minimise gradient.z + |z|^2 / 2 subject to `rows`, by Mehrotra's predictor and corrector."""
    k = rows.values.size
    z, y, slack = np.zeros(gradient.size), np.ones(k), np.full(k, length**2)
    for _ in range(MAX_ITERATIONS):
        linear, bend, slopes = rows.jacobian @ z, rows.bend(z), rows.slopes(z)
        primal = rows.values + linear + bend + slack
        dual = gradient + z + y @ slopes
        diagonal = 1 + (y @ rows.smoothness) * rows.metric
        gain = abs(gradient @ z + z @ z / 2)
        enough = TOLERANCE * gain + ROUNDING * length * (norm(z) + TOLERANCE * length)
        terms = np.abs(rows.values) + np.abs(linear) + bend
        feasible = (primal - slack <= TOLERANCE * terms + ROUNDING * length * norm(z)).all()
        if feasible and y @ (slack + np.abs(primal)) + dual @ (dual / diagonal) <= enough:
            return z, np.where(y * length**2 > slack * TOLERANCE**0.5, y, 0)

        newton = _newton(slopes, diagonal, slack / y)
        dz, dy = newton(dual, primal - slack)
        dslack = -slack - slack * dy / y
        t = min(1.0, _longest(y, dy), _longest(slack, dslack))
        gap = y @ slack / k
        target = gap * max(((y + t * dy) @ (slack + t * dslack) / k / gap) ** 3, 1e-3)
        centring = (target - t * dy * dslack) / y
        dz, dy = newton(dual, primal - slack + centring + t**2 * rows.bend(dz))
        dslack = centring - slack - slack * dy / y
        t = min(1.0, TO_BOUNDARY * min(_longest(y, dy), _longest(slack, dslack)))
        z, y, slack = z + t * dz, y + t * dy, slack + t * dslack
    return None


def _newton(
    slopes: Array, diagonal: Array, softness: Array
) -> Callable[[Array, Array], tuple[Array, Array]]:
    """A solver for  diagonal dz + slopes' dy = -dual  and  slopes dz - softness dy = -primal."""
    few_rows = len(slopes) <= diagonal.size
    # With more rows than variables, the same equations are smaller when written in dz.
    half = slopes / np.sqrt(diagonal) if few_rows else slopes.T / np.sqrt(softness)
    matrix = half @ half.T
    matrix.flat[:: len(matrix) + 1] += (softness if few_rows else diagonal) + 1e-15 * np.diag(
        matrix
    )
    factor = cho_factor(matrix, check_finite=False, overwrite_a=True)[0]

    def solve(dual: Array, primal: Array) -> tuple[Array, Array]:
        if few_rows:
            dy = dpotrs(factor, primal - slopes @ (dual / diagonal))[0]
            return -(dual + dy @ slopes) / diagonal, dy
        dz = -dpotrs(factor, dual + (primal / softness) @ slopes)[0]
        return dz, (primal + slopes @ dz) / softness

    return solve


def _longest(value: Array, change: Array) -> float:
    """The largest t with value + t change >= 0."""
    return float(ratio(value, -change).min())
