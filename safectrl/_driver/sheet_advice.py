"""What the logs say of a data sheet when its run ends."""

from safectrl._core.endings import Figure
from safectrl._driver.history import RolloutLog
from safectrl._methods.base import Progress
from safectrl._methods.fit.blame import Blame, Ranges, at_best_fit, logs_of, too_large
from safectrl._methods.fit.widening import Explanation, Fitter, likeliest
from safectrl._proofs.data_sheet import SheetCertificate
from safectrl._proofs.enclosure.motion import Drive

NO_ENTRY = (
    "A fit found no entry of the data sheet to widen. Check the equations, any slopes of the "
    "mismatch, initial_input, and the units and order of the sensors."
)
NOT_SOUGHT = (
    "The plant is too large to find the entry to widen. Check the ranges, the noise, "
    "mismatch.bounded and the equations."
)
SIMULATED = " This is the simulator, whose `true_parameters` must lie in what was learnt."
MOVED = "{} has moved since the earlier logs: restate its range, or state how far it `varies`"


def what_to_widen(sheet: SheetCertificate, log: RolloutLog) -> dict[str, Figure]:
    """The figures of an ending: the `remedy` in words, and the first entry of each explanation."""
    if too_large(sheet):
        return {"remedy": NOT_SOUGHT}
    logs, varies = _logs(sheet, log), sheet.system.varies.any()
    found = _explanations(sheet, logs[-1:] if varies else logs)
    if not found and not (varies or sheet.lessons):
        return {"remedy": NO_ENTRY}
    moved = _what_moved(sheet, logs[-1:]) if sheet.lessons or len(logs) > 1 else None
    said = MOVED.format(moved or "a parameter")
    if not found:
        aside = SIMULATED if sheet.lessons and log.problem.simulates_a_sheet else ""
        return {"remedy": f"The data sheet fits the last log, so {said}, and resume.{aside}"}
    ways, other = (
        ", or else ".join(map(str, found)),
        f" Or {said}." if moved or sheet.lessons else "",
    )
    figures: dict[str, Figure] = {"remedy": f"Widen {ways}, and resume.{other}"}
    for prefix, explanation in zip(("", "other_"), found, strict=False):
        one = explanation.widenings[0]
        figures |= {prefix + key: getattr(one, key) for key in ("entry", "needed", "advised")}
    return figures


def _what_moved(sheet: SheetCertificate, last: list[Drive]) -> str | None:
    """The one parameter that best explains the `last` log, by a move within its stated range."""
    left, stated = (
        sheet.learnt.ranges[-1],
        sheet.coordinates.ranges(sheet.coordinates.first_cells()),
    )
    for way in _explanations(sheet, last, left):
        one, (low, high) = way.widenings[0], stated.get(way.widenings[0].entry, (0, 0))
        if len(way.widenings) == 1 and low < one.needed < high:
            was = "{:.4g} to {:.4g}".format(*left[one.entry])
            return f"{one.entry} (then {was}, now about {one.needed:.4g})"
    return None


def _explanations(
    sheet: SheetCertificate, logs: list[Drive], ranges: Ranges | None = None
) -> list[Explanation]:
    equations, values = at_best_fit(sheet, ranges)
    return likeliest(Fitter([(equations, one) for one in logs]).ranked(values)) if logs else []


def what_holds_most(sheet: SheetCertificate, log: RolloutLog, progress: Progress) -> str:
    """Of the trial that would have been next; empty if no entry holds anything."""
    if progress.multipliers is None or (band := sheet.learnt.band) is None:
        return ""
    blame = Blame(sheet, _logs(sheet, log), log.problem.project(band.point))
    return str(blame.most(progress.multipliers)["holder"])


def _logs(sheet: SheetCertificate, log: RolloutLog) -> list[Drive]:
    return logs_of(sheet, (one for _, one in log.trajectories()))
