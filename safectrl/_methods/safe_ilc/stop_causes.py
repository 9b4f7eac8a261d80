"""Why a stated mismatch allows no further move, and which entry to change."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from safectrl._core.arrays import Array, ratio
from safectrl._core.endings import Ending, Reason
from safectrl._core.halving import best_of
from safectrl._core.sample import Sample
from safectrl._methods.safe_ilc.step import Outlook
from safectrl._methods.safe_ilc.surrogate import Path
from safectrl._proofs.mismatch import MismatchCertificate
from safectrl._proofs.tube import UNKNOWN, Prediction
from safectrl._system.mismatch import MismatchBounds

TRIAL = 1e-4  # of the way to the target: the move on which each entry's weight is tried
UNSTABLE = 10.0  # times that a mode must grow over the horizon, to be blamed for a wide tube


def why_unstable(
    here: Path, certificate: MismatchCertificate | None, origin: Sample
) -> Ending | None:
    """That the plant is unstable, if both the surrogate and the stated mismatch have it so."""
    transitions = [here.transition]
    if certificate is not None:
        transitions.append(certificate.predict(origin, here.point).step.transition)
    finite = [one for one in transitions if np.isfinite(one).all()]
    decades = min((_decades(one @ here.equations.to_z) for one in finite), default=0)
    return Reason.UNSTABLE(decades=decades) if decades > np.log10(UNSTABLE) else None


def _decades(transitions: Array) -> float:
    """By how many the fastest mode grows over steps (steps, n, n). An eigenvalue tells, where a
    norm would also count the drift of an integrator and the transient of a stable plant."""
    product, decades, tiny = np.eye(transitions.shape[1]), 0.0, np.finfo(float).tiny
    for transition in transitions:
        size = np.abs(product := transition @ product).max() + tiny
        product, decades = product / size, decades + np.log10(size)
    return float(decades + np.log10(np.abs(np.linalg.eigvals(product)).max() + tiny))


def why_no_start(
    certificate: MismatchCertificate, start: Sample, unstable: Ending | None = None
) -> Ending | None:
    """Why nothing can be proved from this rollout; None if something can."""
    tube, baseline = certificate.tube, certificate.baseline(start)
    low, high = tube.extent(baseline)
    if why := _why_unobserved(certificate, start):
        return why
    if np.isfinite(low + high).all() and (outside := tube.outside(low, high)).any():
        step, state = np.argwhere(outside)[0]
        entry, ends = tube.mismatch.entry("within", state), (low[step, state], high[step, state])
        return Reason.START_NOT_WITHIN(
            step=int(step), entry=entry, low=float(ends[0]), high=float(ends[1])
        )

    def bounded_steps(mismatch: MismatchBounds) -> int:
        radius = _tube_of(certificate, mismatch, start, start.x).radius
        return int(np.isfinite(radius.sum(axis=1)).sum())

    if (steps := bounded_steps(tube.mismatch)) > len(low):
        return None
    if unstable:
        return unstable
    entry, fewer = _to_narrow(tube.mismatch, 1e-3, lambda other: -bounded_steps(other))
    if -fewer > steps:
        return Reason.TUBE_TOO_WIDE(entry=entry)
    return Reason.TUBE_UNBOUNDED(step=steps)


def _why_unobserved(certificate: MismatchCertificate, start: Sample) -> Ending | None:
    """Why the tube cannot do without the states that are not measured; None if it can."""
    tube, hidden = certificate.tube, ~certificate.tube.sensors.measured
    if not hidden.any():
        return None
    nearby = certificate.predict(start, start.x + TRIAL * (np.abs(start.x) + 1))
    bounded = (nearby.radius[:, ~hidden] < np.sqrt(UNKNOWN)).all()
    if bounded and (tube.observes or np.isinf(tube.mismatch.within[:, hidden]).all()):
        return None
    names = " and ".join(repr(tube.model.names[i]) for i in np.flatnonzero(hidden).tolist())
    return (Reason.SIZE_TOO_LOOSE if tube.observes else Reason.SIZE_MISSING)(states=names)


def held_by_within(certificate: MismatchCertificate, outlook: Outlook) -> Ending | None:
    """The entry of `within` that the optimum presses against, if it does."""
    equations, declared = outlook.guard.here.equations, certificate.tube.model.rows.step.size
    states, here = equations.rows.limit[declared:] - equations.limits, outlook.guard.here
    worth = outlook.target.multipliers[declared:] * outlook.scale[states]
    binding = outlook.target.path.values[declared:] > -1e-3 * outlook.scale[states]
    close = outlook.guard.bound(here).worst[declared:] > -1e-2 * outlook.scale[states]
    if not (
        pressed := close
        & (binding & (worth > outlook.goal) | (outlook.target.remains > outlook.goal))
    ).any():
        return None
    entry = certificate.tube.mismatch.entry("within", states[pressed.argmax()])
    return Reason.EDGE_OF_WITHIN(entry=entry)


def loosest_entry(certificate: MismatchCertificate, origin: Sample, outlook: Outlook) -> Ending:
    """The entry whose halving thins the tube most where the slack is least."""
    tube, rows = certificate.tube, certificate.tube.model.rows
    point = outlook.guard.here.towards(outlook.target.path, TRIAL).point

    def crowding(mismatch: MismatchBounds) -> float:
        bounds = _tube_of(certificate, mismatch, origin, point)
        shares = ratio((bounds.high - bounds.low)[rows.step, rows.limit], -origin.constraints, 0.0)
        return float(np.nan_to_num(shares, nan=np.inf).max(initial=0))

    entry = _to_narrow(tube.mismatch, 0.5, crowding)[0]
    return Reason.MISMATCH_TOO_LOOSE(entry=entry) if entry else Reason.TOO_CLOSE_TO_PROVE()


def _to_narrow(
    mismatch: MismatchBounds, share: float, score: Callable[[MismatchBounds], float]
) -> tuple[str, float]:
    """The entry, if any, that gives a low `score` with only this `share` of its width; and that."""
    narrow, kinds = mismatch.widened(share), ("slope", "size", "varies")
    widths = np.ptp(mismatch.slope, axis=0), np.ptp(mismatch.size, axis=0), mismatch.varies
    stated = [(kind, i) for kind, own in zip(kinds, widths, strict=True) for i in np.argwhere(own)]

    def narrowed(entries: Sequence[tuple[str, Any]]) -> float:
        changed: Any = {kind: getattr(mismatch, kind).copy() for kind in kinds}
        for kind, index in entries:
            changed[kind][..., *index] = getattr(narrow, kind)[..., *index]
        return score(replace(mismatch, **changed))

    if not stated:
        return "", np.inf
    (kind, index), least = best_of(stated, narrowed)
    return mismatch.entry(kind, *index), least


def _tube_of(
    certificate: MismatchCertificate, mismatch: MismatchBounds, origin: Sample, point: Array
) -> Prediction:
    same = mismatch is certificate.tube.mismatch
    return (certificate if same else certificate.with_mismatch(mismatch)).predict(origin, point)
