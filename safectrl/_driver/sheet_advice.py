"""What the logs say of a data sheet when its run ends."""

from safectrl._core.endings import Figure
from safectrl._driver.history import RolloutLog
from safectrl._methods.base import Progress
from safectrl._methods.fit.blame import Blame, at_best_fit, logs_of
from safectrl._methods.fit.widening import Fitter, likeliest
from safectrl._proofs.data_sheet import SheetCertificate
from safectrl._proofs.enclosure.motion import Drive

NO_ENTRY = (
    "A fit found no entry of the data sheet to widen. Check the equations, any slopes of the "
    "mismatch, initial_input, and the units and order of the sensors."
)


def what_to_widen(sheet: SheetCertificate, log: RolloutLog) -> dict[str, Figure]:
    """The figures of an ending: the `remedy` in words, and the first entry of each explanation."""
    equations, values = at_best_fit(sheet)
    logs = [(equations, one) for one in _logs(sheet, log)]
    if not (found := likeliest(Fitter(logs).ranked(values)) if logs else []):
        return {"remedy": NO_ENTRY}
    ways = ", or else ".join(map(str, found))
    figures: dict[str, Figure] = {"remedy": f"Widen {ways}, and resume."}
    for prefix, explanation in zip(("", "other_"), found, strict=False):
        one = explanation.widenings[0]
        figures |= {prefix + key: getattr(one, key) for key in ("entry", "needed", "advised")}
    return figures


def what_holds_most(sheet: SheetCertificate, log: RolloutLog, progress: Progress) -> str:
    """Of the trial that would have been next; empty if no entry holds anything."""
    if progress.multipliers is None or (band := sheet.learnt.band) is None:
        return ""
    blame = Blame(sheet, _logs(sheet, log), log.problem.project(band.point))
    return str(blame.most(progress.multipliers)["holder"])


def _logs(sheet: SheetCertificate, log: RolloutLog) -> list[Drive]:
    return logs_of(sheet, (one for _, one in log.trajectories()))
