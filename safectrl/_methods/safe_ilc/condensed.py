"""The planner's program for a plant with many states, by Newton's method in the inputs alone.

IPOPT factorises the equations of every state at every step, in each of its iterations. Here they
are eliminated piece by piece, once for a linear plant, and what is left is small and dense.
"""

from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy import sparse
from scipy.sparse.linalg import splu

from safectrl._core.arrays import Array, Mask
from safectrl._methods.subproblem.barrier_qp import BarrierQp, Dense

MOST_FREE, MOST_ENTRIES = 1000, 5 * 10**7  # variables, and slopes of the states by those
ITERATIONS, HALVINGS = 15, 8
SETTLED, FEASIBLE = 1e-4, 1e-7  # of the cost, that the last step gains; of each equation's terms
INFEASIBLE = 2  # linprog's status
FLATTEST = 1e-9  # curvature, as a share of the largest


class Answer(NamedTuple):
    solved: bool
    unknowns: Array
    cost: float
    values: Array
    prices: Array


class Condensed:
    """For the program of an IPOPT `solver`. Its last unknowns and its last constraints are blocks
    of these `widths`. An equation has the unknowns of no block but its own and the one before."""

    def __init__(self, solver: Any, widths: list[int]) -> None:
        self._solver, self._size = solver, sum(widths)
        self._blocks = [slice(*ends) for ends in pairwise(accumulate(widths, initial=0))]
        self._free, self._rows = (solver.numel_in(one) - self._size for one in ("x0", "lbg"))
        slopes = solver.get_function("nlp_jac_g").sparsity_out(1).get_triplet()
        bends = solver.get_function("nlp_hess_l").sparsity_out(0).get_triplet()
        watched = np.array(slopes[1], np.intp)[np.array(slopes[0]) < self._rows]
        self._needed = np.unique([*range(self._free), *watched, *bends[0], *bends[1]])
        self.fits = self._free <= MOST_FREE and self._free * self._needed.size <= MOST_ENTRIES
        self._heeded = np.tile(np.arange(self._free + self._rows) < self._free, 2)
        self._equations: Any = None

    @np.errstate(all="ignore")
    def solve(self, x0: Array, p: Array, **bounds: Array) -> Answer | None:
        """With the solver's arguments. None if it does not converge, where IPOPT still may."""
        free, rows, function = self._free, self._rows, self._solver.get_function
        low, high = (
            np.append(bounds[f"{s}x"][:free], bounds[f"{s}g"][:rows]) for s in ("lb", "ub")
        )
        x, prices, gain, step = x0.copy(), np.zeros(rows + self._size), np.inf, 0 * x0
        x[:free] = x[:free].clip(low[:free], high[:free])
        for count in range(ITERATIONS):
            for _ in range(HALVINGS):  # back towards where the equations have a value
                values, slopes = function("nlp_jac_g")(x, p)
                cost, gradient = function("nlp_grad_f")(x, p)
                values, slopes = values.full().ravel(), slopes.sparse().tocsr()
                cost, gradient = float(cost), gradient.full().ravel()
                if np.isfinite(slopes.data.sum() + values.sum() + gradient.sum() + cost):
                    break
                x = x - (step := step / 2)
            else:
                return None
            limits = sparse.vstack([sparse.eye(free, x.size), slopes[:rows]], format="csr")
            now, terms = np.append(x[:free], values[:rows]), abs(slopes) @ np.abs(x)
            off = np.append(np.maximum(low - now, now - high)[free:], np.abs(values[rows:]))
            if abs(gain) <= SETTLED * (abs(cost) + 1) and (off <= FEASIBLE * (terms + 1)).all():
                return Answer(True, x, cost, values, prices)
            try:
                self._eliminate(slopes[rows:])
            except RuntimeError:  # which SciPy raises if the equations are singular
                return None
            prices[rows:] = -self._backward((gradient + prices[:rows] @ slopes[:rows])[free:])
            upper = function("nlp_hess_l")(x, p, 1, prices).sparse()
            bends = (upper + sparse.triu(upper, 1).T).tocsr()
            step = self._following(np.zeros(free), values[rows:])
            now = now + limits @ step
            if not np.isfinite(bends.data.sum() + now.sum() + self._moves.sum()):
                return None
            model = self._model(bends, gradient + bends @ step, abs(cost) + 1)
            move, paid = self._within(model, limits, np.append(high - now, now - low))
            if move is None:
                return None if count or paid is None else Answer(False, x, cost, values, prices)
            step = self._following(move, values[rows:])
            x, gain, prices[:rows] = x + step, gradient @ step, paid[free:]
            x[:free] = x[:free].clip(low[:free], high[:free])
        return None

    def _eliminate(self, equations: Any) -> None:
        """Factorise each block, and find the slopes of the needed unknowns by the free ones."""
        if self._equations is not None and np.array_equal(equations.data, self._equations.data):
            return
        free, self._equations, self._factors, self._before = self._free, None, [], []
        self._by_free, own = equations[:, :free], equations[:, free:]
        self._moves, last = np.eye(self._needed.size, free), np.zeros((0, free))
        for block in self._blocks:
            band, first = own[block], free + block.start
            self._factors.append(splu(band[:, block].tocsc()))
            self._before.append(band[:, block.start - len(last) : block.start])
            last = -(self._by_free[block].toarray() + self._before[-1] @ last)
            moving = last.any(axis=0)  # no input acts before its time
            last[:, moving] = self._factors[-1].solve(last[:, moving])
            kept = slice(*self._needed.searchsorted([first, free + block.stop]))
            self._moves[kept] = last[self._needed[kept] - first]
        self._equations = equations

    def _following(self, move: Array, residuals: Array) -> Array:
        """The step of all unknowns that mends the `residuals`, with this `move` of the free."""
        right, moves = -residuals - self._by_free @ move, [np.zeros(0)]
        for block, factors, before in zip(self._blocks, self._factors, self._before, strict=True):
            moves.append(factors.solve(right[block] - before @ moves[-1]))
        return np.concatenate([move, *moves])

    def _backward(self, gradient: Array) -> Array:
        """Solves with the transposed equations."""
        prices, passed = np.empty(self._size), 0.0
        for i in reversed(range(len(self._blocks))):
            block = self._blocks[i]
            prices[block] = self._factors[i].solve(gradient[block] - passed, "T")
            passed = prices[block] @ self._before[i]
        return prices

    def _model(self, bends: Any, gradient: Array, fall: float) -> tuple[Array, Array, float]:
        """The cost's curvature, made convex, and its slope in the free unknowns."""
        moves, hessian = self._moves, np.zeros((self._free, self._free))
        bends = bends[self._needed][:, self._needed]
        curved = np.flatnonzero(np.diff(bends.indptr))
        for part in np.array_split(curved, curved.size // self._free + 1):
            hessian += moves[part].T @ (bends[part] @ moves)
        values, vectors = np.linalg.eigh(hessian)
        values = np.maximum(np.abs(values), FLATTEST * (np.abs(values).max() + fall))
        slope = gradient[: self._free] - self._backward(gradient[self._free :]) @ self._by_free
        return vectors * values @ vectors.T, slope, fall

    def _within(
        self, model: tuple[Array, Array, float], limits: Any, room: Array
    ) -> tuple[Any, Any]:
        """The best move that keeps the `room` above and then below each of the `limits`, and their
        prices. Few limits ever bind, so one is heeded only once a move has broken it.

        With no move, the prices are None too unless there surely is none.
        """
        (hessian, slope, fall), limits = model, limits[:, self._needed]
        limits, bounded = sparse.vstack([limits, -limits], format="csr"), np.isfinite(room)
        sizes = abs(limits) @ np.sqrt(np.einsum("ij,ij->i", self._moves, self._moves)) + 1e-300
        heeded: Mask = self._heeded & bounded
        prices, move = np.zeros(room.size), -np.linalg.solve(hessian, slope)
        while True:
            if count := int(heeded.sum()):
                rows, none = limits[heeded] @ self._moves, np.zeros((count, 1))
                program = BarrierQp(
                    Dense(hessian, rows), slope, none[:, :0], room[heeded], none[:, 0], fall
                )
                if (found := program.solve()) is None:
                    any_ = scipy.optimize.linprog(
                        0 * slope, rows, room[heeded], bounds=(None, None)
                    )
                    return None, prices if any_.status == INFEASIBLE else None
                move, prices[heeded] = found
            excess = np.where(bounded & ~heeded, (limits @ (self._moves @ move) - room) / sizes, 0)
            if not (broken := np.flatnonzero(excess > 0)).size:
                self._heeded = heeded
                return move, np.subtract(*prices.reshape(2, -1))
            heeded[broken[np.argsort(-excess[broken])[: 2 * self._free]]] = True
