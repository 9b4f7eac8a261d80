"""Weighted sums of a log's readings that pin the parameters. Equation [25] of docs/guarantee.md.

One reading says little when the path follows the log closely. A sum over the whole log says much
more. Least squares chooses the weights, and nothing rests on that: any weights give a valid bound.
"""

import numpy as np

from safectrl._core.arrays import Array, Mask
from safectrl._proofs.enclosure.errors import Crossing, Errors, Flow
from safectrl._proofs.enclosure.forms import ROUNDING, UPWARDS


def least_squares(
    flow: Flow, crossing: Crossing, errors: Errors, taken: Mask, by_axes: Array
) -> tuple[Array, Array]:
    """Σ^-1 `by_axes` (steps + 1, sensors, p), where Σ is the covariance of the readings' misses if
    each bound were a standard deviation. A Kalman filter runs forwards, and then backwards.

    Also how much (steps + 1, p) each row of the log tells of each axis.
    """
    n, shift = len(crossing.shift), crossing.shift
    sees, own = crossing.sees() * taken[..., None], crossing.gain
    variances, by_axes = (
        np.where(taken, errors.noise, 1) ** 2,
        np.where(taken[..., None], by_axes, 0),
    )
    squares, of_signs = (np.nan_to_num(one, posinf=0) for one in (errors.boxes**2, errors.of_signs))
    turned = flow.exponentials.value
    last, ends = (
        int(np.flatnonzero(taken.any(axis=1)).max(initial=0)),
        [*crossing.firsts, len(squares)],
    )
    spread, estimate = np.diag(crossing.start**2), np.zeros((n, by_axes.shape[2]))
    weights, gains, kept = np.zeros(by_axes.shape), np.zeros(own.shape), np.zeros((len(own), n, n))
    told = np.zeros((len(own), by_axes.shape[2]))
    for k in range(last + 1):
        towards, news = sees[k] @ spread, by_axes[k] - sees[k] @ estimate
        try:
            inverse = np.linalg.inv(towards @ sees[k].T + np.diag(variances[k]))
        except np.linalg.LinAlgError:
            inverse = np.diag(1 / variances[k])
        weights[k], gains[k] = inverse @ news, shift @ towards.T @ inverse
        told[k] = (news * weights[k]).sum(axis=0)
        kept[k], estimate = (
            shift - gains[k] @ sees[k],
            shift @ estimate + gains[k] @ news - own[k] @ by_axes[k],
        )
        spread = kept[k] @ spread @ kept[k].T + (gains[k] * variances[k]) @ gains[k].T
        for j in range(ends[k], ends[k + 1] if k < last else 0):
            turn, added = turned(j), of_signs[j].T @ of_signs[j] + np.diag(squares[j])
            spread, estimate = turn @ spread @ turn.T + added, turn @ estimate
    back = np.zeros(estimate.shape)
    for k in range(last, -1, -1):
        weights[k], back = (
            weights[k] + (gains[k] - own[k]).T @ back,
            kept[k].T @ back - sees[k].T @ weights[k],
        )
        for j in reversed(range(ends[k - 1] if k else 0, ends[k])):
            back = turned(j).T @ back
    return np.where(taken[..., None], np.nan_to_num(weights, posinf=0, neginf=0), 0), np.nan_to_num(
        told, posinf=0
    ).clip(0)


def bound_on_sums(flow: Flow, crossing: Crossing, errors: Errors, weights: Array) -> Array:
    """On the sums (sums,) of the readings' misses, with `weights` (steps + 1, sensors, sums).

    Going backwards, `price` is what an error of z at that time adds to each sum.
    """
    turned, sees = flow.exponentials.value, crossing.sees()
    across, ends = crossing.shift - crossing.gain @ sees, [*crossing.firsts, len(errors.boxes)]
    last = int(np.flatnonzero(weights.any(axis=(1, 2))).max(initial=0))
    price, direct = np.zeros((len(crossing.shift), weights.shape[2])), sees.swapaxes(1, 2) @ weights
    after_jump, after_span = (
        np.zeros((last + 1, *price.shape)),
        np.zeros((ends[last], *price.shape)),
    )
    for k in range(last, -1, -1):
        after_jump[k], price = price, across[k].T @ price + direct[k]
        for j in reversed(range(ends[k - 1] if k else 0, ends[k])):
            after_span[j], price = price, turned(j).T @ price
    weights, gain = weights[: last + 1], crossing.gain[: last + 1].swapaxes(1, 2)
    sizes = np.abs(weights) + np.abs(gain) @ np.abs(after_jump)
    of_noise = np.abs(weights - gain @ after_jump) + ROUNDING * sizes
    rounding = np.abs(sees[: last + 1]).swapaxes(1, 2) @ sizes + np.abs(crossing.shift).T @ np.abs(
        after_jump
    )
    # Each step is summed first, so that no sum is longer than the trial.
    of_noise = np.where(of_noise == 0, 0, of_noise * errors.noise[: last + 1, :, None]).sum(axis=1)
    of_steps = of_noise + ROUNDING * (rounding * errors.before[: last + 1, :, None]).sum(axis=1)
    of_spans = (errors.boxes[: ends[last], :, None] * np.abs(after_span)).sum(axis=1)
    of_spans += np.abs(errors.of_signs[: ends[last]] @ after_span).sum(axis=1)
    total = of_steps.sum(axis=0) + of_spans.sum(axis=0)
    return np.asarray(UPWARDS * (total + crossing.start @ np.abs(price)))
