"""State equations for a linear system, in a form that suits the proof.

Nothing here depends on the parameters' ranges, so the equations stay the same when those are
stated anew. Every matrix is an SX, whose zeros are exact.
"""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg import matrix_balance, qr

MOST_CONDITION = 100  # of outputs that are distinct enough to serve as states


class Matrices(NamedTuple):
    a: Any
    b: Any
    c: Any
    d: Any

    @property
    def dual(self) -> "Matrices":
        """Of the transposed transfer matrix."""
        return Matrices(self.a.T, self.c.T, self.b.T, self.d.T)


def of_arrays(*parts: Any) -> Matrices:
    """From arrays of single expressions."""
    return Matrices(*(ca.reshape(_column(a.flat), *a.shape[::-1]).T for a in parts))


def of_polynomials(num: Any, den: Any, time: float) -> tuple[Matrices, Any]:
    """From arrays (outputs, inputs, powers); also the leading coefficients, which were divided by.

    Each output gets its own states, unless fewer are needed if each input does. `time` is about
    how long the system takes to respond, and makes all states of one size.
    """
    by_output, leading = _observer_form(num, den, time)
    by_input = _observer_form(num.swapaxes(0, 1), den.swapaxes(0, 1), time)[0].dual
    return min(by_output, by_input, key=lambda one: one.a.size1()), leading


def _observer_form(num: Any, den: Any, time: float) -> tuple[Matrices, Any]:
    """A block for each denominator of each output. Its coefficients multiply the block's share of
    that output, so that a proof which follows a log of it depends little on them."""
    outputs, inputs, _ = num.shape
    blocks: dict[tuple[Any, ...], Matrices] = {}
    d, leading = ca.SX(outputs, inputs), []
    for i, j in np.ndindex(outputs, inputs):
        top, bottom = _trimmed(num[i, j]), _trimmed(den[i, j])
        _check_proper(len(top), len(bottom), f"[{i}][{j}]" if outputs * inputs > 1 else "")
        key, n = (i, *map(_identity, bottom)), len(bottom) - 1
        leading.append(bottom[0])
        top, bottom = (_column(a) / bottom[0] for a in ([0] * (n + 1 - len(top)) + top, bottom))
        d[i, j] = top[0]
        if n and not (rest := (top - top[0] * bottom)[1:]).is_zero():
            scale = ca.DM(time ** np.arange(n))
            if key not in blocks:
                a, c = ca.SX(np.eye(n, k=1) / time), ca.SX(outputs, n)
                a[:, 0], c[i, 0] = -scale * bottom[1:], 1
                blocks[key] = Matrices(a, ca.SX(n, inputs), c, None)
            blocks[key].b[:, j] = scale * rest
    none = Matrices(ca.SX(0, 0), ca.SX(0, inputs), ca.SX(outputs, 0), None)
    each = Matrices(*zip(none, *blocks.values(), strict=True))
    return Matrices(ca.diagcat(*each.a), ca.vcat(each.b), ca.hcat(each.c), d), _column(leading)


def _check_proper(top: int, bottom: int, place: str) -> None:
    """Of polynomials with so many coefficients."""
    if not bottom:
        raise ValueError(f"the system's den{place} is 0")
    if top > bottom:
        raise ValueError(
            f"the system is improper: num{place} has degree {top - 1}, and den only {bottom - 1}. "
            "Add the fast pole that the real plant has"
        )


def balanced(system: Matrices, time: float) -> Matrices:
    """With states of one size, if they depend on no parameter. Powers of 2 scale them exactly."""
    a, b, c, d = system
    loop = ca.blockcat(time * a, time * ca.sum2(ca.fabs(b)), ca.sum1(ca.fabs(c)), 0)
    if not (a.size1() and loop.is_constant()):
        return system
    links = ca.DM(loop).full() * (1 - np.eye(loop.size1()))
    with np.errstate(invalid="ignore"):  # SciPy also reads the scales as a permutation
        *sizes, unit = matrix_balance(links, permute=False, separate=True)[1][0]
    to, back = (ca.diag(ca.DM(np.divide(sizes, unit) ** power)) for power in (-1, 1))
    return Matrices(to @ a @ back, to @ b, c @ back, d)


def with_outputs_first(system: Matrices) -> Matrices | None:
    """The same system with its outputs as its first states; None if they cannot be states."""
    a, b, c, d = system
    if not (d.is_zero() and c.is_constant()):
        return None
    rows = ca.DM(c).full()
    # An output takes the place of its largest term, so the states must be of one size.
    sized = ca.horzcat(a, b).is_constant() or np.isin(rows, (0, 1)).all()
    alone = np.count_nonzero(rows) == len(rows)
    if len(rows) > a.size1() or not rows.any(axis=1).all() or not (sized or alone):
        return None
    terms = rows / np.abs(rows).max(axis=1, keepdims=True)
    if np.linalg.cond(terms) > MOST_CONDITION:
        return None
    kept = np.sort(qr(terms, mode="r", pivoting=True)[1][len(rows) :])
    change = np.vstack([rows, np.eye(a.size1())[kept]])
    to, back = (ca.sparsify(ca.DM(one)) for one in (change, np.linalg.inv(change)))
    return Matrices(to @ a @ back, to @ b, ca.SX(np.eye(*rows.shape)), d)


def with_outputs_held(system: Matrices) -> Matrices:
    """A discrete system whose first states hold the outputs C x + D u of the step just taken."""
    a, b, c, d = system
    outputs, size = c.size1(), sum(c.shape)
    a = ca.horzcat(ca.SX(size, outputs), ca.vertcat(c, a))
    return Matrices(a, ca.vertcat(d, b), ca.SX(np.eye(outputs, size)), ca.SX(*d.shape))


def _trimmed(polynomial: Any) -> list[Any]:
    first = next((i for i, one in enumerate(polynomial) if not one.is_zero()), len(polynomial))
    return [*polynomial[first:]]


def _identity(entry: Any) -> Any:
    return float(entry) if entry.is_constant() else str(entry.element_hash())


def _column(entries: Any) -> Any:
    return ca.vertcat(ca.SX(0, 1), *entries)
