"""Why a stated mismatch allows no further move, and which entry to change."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from safectrl._certificates.mismatch import MismatchCertificate
from safectrl._core.arrays import Array, first, ratio
from safectrl._core.mismatch import MismatchBounds
from safectrl._core.sample import Sample
from safectrl._methods.safe_ilc.step import Outlook

TRIAL = 1e-4  # of the way to the target: the move on which each entry's weight is tried
WITHOUT = "or pass use_constants=False (--no-constants) to go on without a proof."


def why_no_start(certificate: MismatchCertificate, start: Sample) -> str:
    """Why nothing can be proved from this rollout; empty if something can."""
    tube, baseline = certificate.tube, certificate.baseline(start)
    low, high = tube.extent(baseline)
    if not np.isfinite(low + high).all():
        return _no_bound(int(np.isfinite(low + high).all(axis=1).argmin()))
    if (outside := tube.outside(low, high)).any():
        step, state = np.argwhere(outside)[0]
        return (
            f"at step {step} the start may leave {tube.mismatch.entry('within', state)}: it lies "
            f"in ({low[step, state]:.3g}, {high[step, state]:.3g}). State the mismatch over a "
            f"wider range, {WITHOUT}"
        )
    radius = certificate.predict(start, start.x).radius
    if (k := first(~np.isfinite(radius.sum(axis=1)))) is not None:
        return _no_bound(k)
    return ""


def held_by_within(certificate: MismatchCertificate, outlook: Outlook) -> str:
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
        return ""
    entry = certificate.tube.mismatch.entry("within", states[pressed.argmax()])
    return f"the search has reached the edge of {entry}. State it over a wider range, {WITHOUT}"


def loosest_entry(certificate: MismatchCertificate, origin: Sample, outlook: Outlook) -> str:
    """The entry whose halving thins the tube most where the slack is least."""
    tube, here = certificate.tube, outlook.guard.here
    assert origin.trajectory is not None
    trajectory, slack = origin.trajectory, -origin.constraints
    point = here.equations.embed(here.towards(outlook.target.path, TRIAL).point)

    def crowding(mismatch: MismatchBounds) -> float:
        other = tube.with_mismatch(mismatch)
        baseline = other.baseline(
            trajectory, certificate.baseline(origin).error[:, : here.equations.n]
        )
        bounds = other.predict(baseline, point)
        widths = (bounds.high - bounds.low)[tube.model.rows.step, tube.model.rows.limit]
        return float(np.nan_to_num(ratio(widths, slack, 0.0), nan=np.inf).max(initial=0))

    entries = {entry: crowding(halved) for entry, halved in _halved(tube.mismatch)}
    which = (
        f"Tighten {min(entries, key=entries.__getitem__)} first"
        if entries
        else "Start further from the limits"
    )
    return (
        f"the stated mismatch is too loose to prove a move of any use. {which}. A feedback "
        f"(over=Feedback()) also thins the tube; {WITHOUT}"
    )


def _halved(mismatch: MismatchBounds) -> Iterator[tuple[str, MismatchBounds]]:
    half = mismatch.widened(0.5)
    for kind in ("slope", "size", "varies"):
        stated: Array = getattr(mismatch, kind)
        widths = stated if kind == "varies" else stated[1] - stated[0]
        for index in np.argwhere(widths > 0):
            changed = stated.copy()
            changed[..., *index] = getattr(half, kind)[..., *index]
            yield mismatch.entry(kind, *index), replace(mismatch, **{kind: changed})  # type: ignore[arg-type]


def _no_bound(step: int) -> str:
    return (
        f"the tube has no bound from step {step} on. The model may jump there, or be too sharply "
        f"curved or unstable for the stated ranges. Smooth it, search over a Feedback, {WITHOUT}"
    )
