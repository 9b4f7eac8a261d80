"""The linear equations of Radau collocation on each piece. No proof trusts them."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy.linalg.lapack import dgbtrf, dgbtrs
from scipy.sparse import coo_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from safectrl._core.arrays import Array
from safectrl._proofs.enclosure.defects import DERIVATIVE
from safectrl._proofs.enclosure.forms import DEGREE
from safectrl._proofs.enclosure.sparse import Index, Sparse, kinds

NODES = np.append(-1, legendre.legroots([0] * (DEGREE - 1) + [1, -1]))
TO_NODES = chebyshev.chebvander(NODES, DEGREE)
FROM_NODES = np.linalg.inv(TO_NODES)
SLOPES = (TO_NODES @ DERIVATIVE @ FROM_NODES)[1:]
MOST_FOR_INVERSES = 10  # entries of z
KEPT = 2**22  # entries of the factors that are kept for another solve


def radau(slopes: Sparse, lengths: Array) -> "Inverses | Bands":
    """For the rate's `slopes` (N, nodes - 1, z, z) and the pieces' `lengths` (N, 1, 1)."""
    return (Inverses if slopes.shape[0] <= MOST_FOR_INVERSES else Bands)(slopes, lengths)


class Inverses:
    """Of all pieces at once, which is quickest with few states."""

    def __init__(self, slopes: Sparse, lengths: Array) -> None:
        n, tops = slopes.shape[0], slopes.shape[0] * np.arange(DEGREE)[:, None]
        matrix = np.tile(np.kron(SLOPES[:, 1:], np.eye(n)), (len(lengths), 1, 1))
        matrix[:, tops + slopes.rows, tops + slopes.columns] -= slopes.values * lengths
        try:
            inverse = np.linalg.inv(matrix)
        except np.linalg.LinAlgError:
            inverse = np.linalg.pinv(matrix)
        self._moves = (inverse @ np.kron(_SIDES.T, np.eye(n))).reshape(len(lengths), DEGREE, n, -1)
        last = self._moves[:, -1].reshape(len(lengths), n, DEGREE + 1, n)
        self._responses = np.stack([last[:, :, 0], last[:, :, 1:].sum(axis=2)], axis=1)

    def solve(self, piece: int, given: Array) -> Array:
        """The moves (nodes - 1, z, ξ) at the later nodes. `given` (nodes, z, ξ) holds the move at
        the first, and then the residuals at the others."""
        moves: Array = self._moves[piece]
        return moves @ given.reshape(moves.shape[2], -1)

    def at_end(self, piece: int) -> Array:
        """The slopes (2, z, z) of its end by its start, and by a residual at every node."""
        return np.asarray(self._responses[piece])


class Bands:
    """The same, by factorising one piece at a time.

    The unknowns are ordered by state, so that states which act on each other lie close together,
    and then by node. A chain of states then costs in proportion to its length.
    """

    def __init__(self, slopes: Sparse, lengths: Array) -> None:
        n, count = slopes.shape[0], len(lengths)
        values = (slopes.values * lengths).reshape(count, -1)
        firsts, kind = kinds(values)
        self._kind, values = kind.tolist(), values[firsts]
        self._rank = rank = _ranks(n, slopes.rows.tobytes(), slopes.columns.tobytes())
        self._order, node = np.argsort(self._rank), np.arange(DEGREE)[:, None]
        rows, columns = (DEGREE * self._rank[one] + node for one in (slopes.rows, slopes.columns))
        self._width = width = max(DEGREE - 1, np.abs(rows - columns).max(initial=0))
        # LAPACK's band, transposed: entry (i, j) of the matrix is entry (j, 2 width + i - j).
        plain = np.zeros((n, DEGREE, 3 * width + 1))
        plain[:, node.T, 2 * width + node - node.T] = SLOPES[:, 1:]
        places = (columns * (3 * width + 1) + 2 * width + rows - columns).ravel()

        @lru_cache(KEPT // plain.size + 1)
        def factors(kind: int) -> Any:
            band = plain.flatten()
            band[places] -= values[kind]
            return dgbtrf(band.reshape(DEGREE * n, -1).T, width, width, overwrite_ab=True)[:2]

        @lru_cache(KEPT // (8 * n * n) + 1)
        def responses(kind: int) -> Array:
            """The last node's rows of the inverse are solved for, since they are the fewest."""
            last = np.zeros((DEGREE * n, n), order="F")
            last[DEGREE * rank + DEGREE - 1, np.arange(n)] = 1
            band, pivots = factors(kind)
            inverse = dgbtrs(band, width, width, last, pivots, trans=1)[0].T.reshape(n, n, DEGREE)
            return np.asarray(np.moveaxis(inverse @ _CAUSES, 2, 0)[:, :, rank])

        self._factors, self._responses = factors, responses

    def solve(self, piece: int, given: Array) -> Array:
        band, pivots = self._factors(self._kind[piece])
        right = given.T[:, self._order] @ _SIDES
        moves = dgbtrs(band, self._width, self._width, right.reshape(len(right), -1).T, pivots)[0]
        return np.asarray(moves.T.reshape(right.shape)[:, self._rank].T)

    def at_end(self, piece: int) -> Array:
        return self._responses(self._kind[piece])


_SIDES = np.vstack([-SLOPES[:, 0], np.eye(DEGREE)])
_CAUSES = np.column_stack([-SLOPES[:, 0], np.ones(DEGREE)])


@lru_cache
def _ranks(n: int, rows: bytes, columns: bytes) -> Index:
    places = np.frombuffer(rows, np.intp), np.frombuffer(columns, np.intp)
    pattern = coo_array((np.ones(places[0].size), places), (n, n)).tocsr()
    return np.argsort(reverse_cuthill_mckee(pattern))
