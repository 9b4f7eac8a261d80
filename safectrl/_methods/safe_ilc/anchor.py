"""What a plan takes from the baseline, where a mismatch repeats. No proof uses it."""

from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import expm

from safectrl._core.arrays import Array
from safectrl._proofs.enclosure import Enclosure
from safectrl._proofs.enclosure.motion import Motion
from safectrl._proofs.enclosure.pieces import Pieces

MOST_GROWTH = 1e3  # of an error along the horizon, that the weights allow for


class Anchor:
    """Of the baseline's `fit`. A trial's rates gain the middle slopes times its move from there."""

    def __init__(self, fit: Enclosure, plain: Motion, fed_back: bool) -> None:
        self._plain = plain  # the logged motion, by its equations alone
        self._fit, self._slopes = fit, fit.motion.unknown.slope.middle
        self._weights = _weights(fit, 0 * _transitions(fit) if fed_back else _transitions(fit))

    def drift(self, motion: Motion) -> Array:
        """What the log added (steps, z) to the motion's z before each step."""
        fit, own = self._fit, self._fit.motion
        after = fit.sketch.values[fit.defects.pieces.firsts, 0]
        added = after @ np.linalg.pinv(own.shift).T - fit.defects.before[:, 0, :-1].T
        drift, kept = np.zeros((len(after), motion.size)), own.shift.any(axis=0)
        drift[:, motion.physical] = np.nan_to_num(added * kept, posinf=0, neginf=0)
        return drift

    def data(self, pieces: Pieces, times: Array) -> Array:
        """For each piece: the states and acting inputs at its two `times`, their weights, and
        what the states' rates gain where the baseline copied its readings."""
        fit = self._fit
        known = fit.defects.pieces.slots[pieces.step + 1], pieces.data
        z = fit.sketch.at(times).reshape(times.size, -1)
        acts = fit.motion.acts.map(times.size)(z.T, *(np.repeat(a, 2, 0).T for a in known))
        weights, gained = self._weights[pieces.step], np.zeros_like(self._weights)
        if copied := [*fit.motion.copied]:
            own, path = fit.defects.pieces, fit.sketch.values
            at = path[own.firsts, 0], np.tile(fit.cell.centre, (len(gained), 1))
            data = Pieces(self._plain, fit.cell, fit.drive, own.mesh).data[own.firsts]
            signs = np.zeros((len(gained), self._plain.signs))
            rates = self._plain.rate.linear(np.hstack([at[0], signs, at[1], own.slots[1:], data]))[
                0
            ]
            gained[:, copied] = (path[own.lasts, -1] - at[0] - rates[:, : path.shape[2]])[:, copied]
        return np.hstack([acts.full().T.reshape(len(times), -1), weights, gained[pieces.step]])

    def terms(self, acts: Any, data: Any, size: int) -> tuple[Any, Any]:
        """What a trial's `acts` (states + inputs, 2) add to its rates (size, 2), and to the square
        of its boldness in a unit of time."""
        data = ca.reshape(data, -1, 4)
        moves, slopes = acts - data[:, :2], np.eye(size, len(self._slopes)) @ self._slopes
        duration = self._fit.motion.dt * len(self._weights)
        return ca.sparsify(ca.DM(slopes)) @ moves + ca.sparsify(
            ca.DM(np.eye(size, data.size1()))
        ) @ data[:, 3], ca.sumsqr(ca.diag(data[:, 2]) @ moves) / 2 / duration


def _transitions(fit: Enclosure) -> Array:
    """Roughly how each step (steps, states, states) passes on an error."""
    motion, pieces, n = fit.motion, fit.defects.pieces, len(fit.motion.system.states)
    slopes = np.nan_to_num(
        fit.deviation.flow.slopes[pieces.span[pieces.lasts]].block(n, motion.size).dense()
    )
    middle = motion.unknown.slope.middle[:, :n]
    if motion.sheet.continuous:
        return np.asarray(expm(motion.dt * (slopes[..., :n] + middle)))
    return np.asarray(np.eye(n) + slopes[..., -n:] + middle)


@np.errstate(all="ignore")
def _weights(fit: Enclosure, transitions: Array) -> Array:
    """How much a move at each step (steps, states + inputs) widens the band from then on, as a
    share of how far the states range. Early moves count most: errors feed on themselves."""
    motion, (steps, n, _) = fit.motion, transitions.shape
    unknown = motion.dt * motion.unknown.slope.radius
    ranges = np.ptp(fit.sketch.values[..., :n], axis=(0, 1)) + motion.dt * motion.forcing[:n]
    aim = np.where(ranges > 0, 1 / ranges, 0)
    weights, prices = np.zeros((steps, unknown.shape[1])), np.tile(aim, (steps, 1))
    onward = np.tile(np.eye(n), (steps, 1, 1))  # from the end of step k to that of each later one
    for k in reversed(range(steps)):
        weights[k] = np.einsum("ki,kij->j", prices[k:], np.abs(onward[k:])) @ unknown
        onward[k:] = onward[k:] @ transitions[k]
        prices[k - 1] += weights[k, :n] * transitions[k].any()
    return np.nan_to_num(weights).clip(0, MOST_GROWTH * steps * weights[-1].max())
