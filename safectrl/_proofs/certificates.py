"""The certificates that follow from what is stated, and why there may be none."""

from collections.abc import Callable

import numpy as np

from safectrl._knowledge import Knowledge, Refutation
from safectrl._knowledge.lesson import Lesson
from safectrl._proofs.data_sheet import THE_SHEET, SheetCertificate
from safectrl._proofs.envelope import EnvelopeCertificate
from safectrl._proofs.intervals import NoRule
from safectrl._proofs.mismatch import MismatchCertificate
from safectrl._proofs.tube import Tube
from safectrl._task.assumptions import CONSTANTS, Assumptions
from safectrl._task.problem import Problem
from safectrl._task.structure import Structure

# What readings can show of their own errors, and the remedy.
ERRORS = {
    "repeatability": "did not repeat. State its error as `noise` or `noise_std`.",
    "resolution": "is read in steps that no stated noise covers. State the step as `noise`.",
}


def envelope_of(
    stated: Assumptions, m: int, problem: Problem, structure: Structure | None
) -> EnvelopeCertificate:
    """The certificate from L and M, for m constraints. It has yet to see a rollout."""
    lipschitz, smoothness = (stated.each(name, m).copy() for name in CONSTANTS)
    if m and problem.slewed and structure and structure.controls and not stated.missing:
        slopes = structure.controls.rate_rows(problem.x0)[0][:, problem.free] * problem.units
        rows = list(problem.slewed)  # whose L is known, so a scalar need not cover it
        lipschitz[rows] = np.maximum(lipschitz[rows], abs(slopes).sum(axis=1))
    return EnvelopeCertificate(lipschitz, smoothness, complete=not stated.missing)


def tube_of(
    stated: Assumptions, problem: Problem, structure: Structure | None
) -> MismatchCertificate | None:
    """The certificate from the mismatch. Raises ValueError if the model cannot be bounded."""
    if stated.mismatch is None or not (structure and structure.model and structure.controls):
        return None
    try:
        tube = Tube(structure.model, structure.controls, stated.mismatch, stated.sensors)
    except NoRule as error:
        raise ValueError(
            f"nothing can be proved from the mismatch: in the plant's dynamics or limits, "
            f"{error}. Write it another way, or pass use_constants=False to run with no proof."
        ) from None
    return MismatchCertificate(tube, problem)


def sheet_of(
    stated: Assumptions, problem: Problem, structure: Structure | None, knowledge: Knowledge
) -> SheetCertificate | None:
    """The certificate from the data sheet. Raises ValueError if it cannot be bounded."""
    if stated.tolerances is None or structure is None:
        return None
    system, task, controls = structure.system, structure.task, structure.controls
    assert system and task and controls  # noqa: PT018
    lessons = [*map(Lesson.from_plain, stated.lessons or [])]
    try:
        return SheetCertificate(
            system, task, controls, stated.tolerances, problem, knowledge, lessons
        )
    except NoRule as error:
        raise ValueError(
            f"nothing can be proved from the data sheet: in the plant's functions, {error}. "
            "Write it another way."
        ) from None


def caveat_of(stated: Assumptions, refuted: Refutation, name_of: Callable[[int], str]) -> str:
    """Why these assumptions certify nothing; empty if they do."""
    for name, fault in ERRORS.items():
        if name in refuted:
            return f"{name_of(refuted[name])} {fault}"
    if THE_SHEET in refuted:
        return f"the log of trial {refuted[THE_SHEET]} contradicts the data sheet."
    if entries := [name for name in refuted if name not in CONSTANTS]:
        return (
            f"the measurements at step {refuted[entries[0]]} contradict {entries[0]}. Widen "
            "it, or state `varies` or the sensors' noise if the plant does not repeat exactly."
        )
    if refuted:
        wrong = " and ".join(f"{name} of {name_of(row)}" for name, row in refuted.items())
        return (
            f"the samples contradict the stated {wrong}. "
            "Raise it, or state `noise` if the measurements are not exact."
        )
    if stated.mismatch is not None or stated.tolerances is not None:
        return ""
    if stated.missing and stated.sensors is not None:
        return "with no mismatch stated, safety rested on estimates."
    if stated.missing:
        return f"with no {' or '.join(stated.missing)} given, safety rested on estimates."
    return ""
