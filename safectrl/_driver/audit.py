"""Whether a run is certified. The driver decides that, never the method."""

from dataclasses import dataclass, field

import numpy as np

from safectrl._certificates.envelope import Envelope
from safectrl._core.arrays import Array, Mask
from safectrl._core.problem import Assumptions, Problem
from safectrl._core.sample import Sample

# What readings can show of their own errors, and the remedy.
ERRORS = {
    "repeatability": "did not repeat. State its error as `noise` or `noise_std`.",
    "resolution": "is read in steps that no stated noise covers. State the step as `noise`.",
}


@dataclass(frozen=True)
class Verdict:
    """Whether a rollout was proved safe, and the stated constants that it shows to be wrong."""

    proved: bool
    refutes: dict[str, int] = field(default_factory=dict)  # constant's name: a constraint


class Audit:
    """Checks the `points` (n, d) of one batch against the proof that the method offers."""

    def __init__(self, points: Array, proof: Envelope | None, assumptions: Assumptions) -> None:
        self._points, self._assumptions = points, assumptions
        self._proof = None if proof is None else _from_stated_constants(proof, assumptions)
        if self._proof is not None:
            self._interval, self._too_steep = self._proof.interval(points), self._proof.too_steep()
            self._proved = self._interval.proved & (not assumptions.missing)

    def proves(self, row: int) -> bool:
        """Is this point proved safe, if it is applied as it was asked?"""
        return self._proof is not None and bool(self._proved[row])

    def verdict(self, row: int, sample: Sample) -> Verdict:
        """The verdict on a point of the batch, as it was applied and measured."""
        if self._proof is None:
            return Verdict(proved=False)
        interval, proved = self._interval, self.proves(row)
        # A probe's rounding is about the centre's, and costly to work out.
        error = sample.value_error + self._proof.error - self._proof.centre.value_error
        if len(self._points) == 1 or not np.array_equal(sample.x, self._points[row]):
            error = sample.value_error + self._proof.rounding(sample)
            interval, row = self._proof.interval(sample.x[None]), 0
            proved = bool(interval.proved[0]) and not self._assumptions.missing
        steep, bent = interval.refuted(row, sample, error)
        wrong: dict[str, Mask] = {"lipschitz": steep | self._too_steep, "smoothness": bent}
        return Verdict(
            proved, {name: int(rows.argmax()) for name, rows in wrong.items() if rows.any()}
        )


def _from_stated_constants(proof: Envelope, assumptions: Assumptions) -> Envelope:
    """`proof` if it assumes no more than the user did; otherwise only what its centre proves."""
    lipschitz, smoothness = assumptions.constants(proof.lipschitz.size)
    as_cautious = (proof.lipschitz >= lipschitz).all() and (proof.smoothness >= smoothness).all()
    if as_cautious:
        return proof
    return Envelope(proof.centre, lipschitz, smoothness)


def caveat(
    problem: Problem, assumptions: Assumptions, refuted: dict[str, int], unproved: int
) -> str:
    """Why a run is not certified; empty if nothing here stands against it."""
    for name, fault in ERRORS.items():
        if name in refuted:
            return f"Not certified: {problem.name(refuted[name])} {fault}"
    if refuted:
        wrong = " and ".join(f"{name} of {problem.name(row)}" for name, row in refuted.items())
        return (
            f"Not certified: the samples contradict the stated {wrong}. "
            "Raise it, or state `noise` if the measurements are not exact."
        )
    if assumptions.missing:
        return (
            f"Not certified: with no {' or '.join(assumptions.missing)} given, "
            "safety rested on estimates."
        )
    return f"Not certified: {unproved} of the rollouts had no proof of safety." if unproved else ""
