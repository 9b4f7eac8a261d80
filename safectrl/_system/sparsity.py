"""Jacobians by their nonzeros, so that a plant of many states costs what its equations do."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray
from scipy.linalg import matrix_balance

from safectrl._core.arrays import Array
from safectrl._system.stepwise import derived


@dataclass(frozen=True)
class Pattern:
    """The places, row by row, of the values (..., nonzeros) of matrices of this `shape`.

    No row is without one, so that a NaN has a place in each.
    """

    shape: tuple[int, int]
    rows: NDArray[np.intp]
    columns: NDArray[np.intp]

    def dense(self, values: Array) -> Array:
        matrices = np.zeros((*values.shape[:-1], *self.shape))
        matrices[..., self.rows, self.columns] = values
        return matrices

    def sums(self, values: Array) -> Array:
        """Of each row (..., rows)."""
        starts = np.searchsorted(self.rows, np.arange(self.shape[0]))
        return np.add.reduceat(values, starts, axis=-1)

    def times(self, values: Array, vectors: Array) -> Array:
        return self.sums(values * vectors[..., self.columns])


def jacobians(functions: Sequence[Any]) -> tuple[list[Any], Pattern]:
    """For each step's function, one that gives the nonzeros of its Jacobian by its first input."""
    used = np.zeros((functions[0].numel_out(0), functions[0].numel_in(0)), dtype=bool)
    for function in {id(one): one for one in functions}.values():
        used[*function.jac_sparsity(0, 0).get_triplet()] = True
    used[~used.any(axis=1), 0] = True
    pattern = Pattern((len(used), used.shape[1]), *np.nonzero(used))
    places = ca.Sparsity.triplet(*used.T.shape, pattern.columns.tolist(), pattern.rows.tolist())

    def differentiate(function: Any) -> tuple[list[Any], list[Any]]:
        symbols = function.sx_in()
        jacobian = ca.jacobian(ca.vec(function(*symbols)), symbols[0])
        return symbols, [ca.vec(ca.project(jacobian.T, places).nz[:])]

    return derived(functions, differentiate), pattern


def balanced(matrix: Array) -> Array:
    """Factors (n, n) that put a matrix like this one into units in which its norm is least."""
    finite = np.nan_to_num(matrix, posinf=0, neginf=0)
    scale = matrix_balance(finite, permute=False, separate=True)[1][0]
    return np.asarray(scale / scale[:, None])
