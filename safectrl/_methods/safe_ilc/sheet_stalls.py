"""Why a search from a data sheet can prove no trial at all."""

import numpy as np

from safectrl._core.endings import Ending, Figure, Reason
from safectrl._core.sample import Sample
from safectrl._methods.fit.blame import Blame, logs_of, too_large
from safectrl._proofs.data_sheet import SheetCertificate

UNSTABLE = 2.0  # powers of ten by which an error grows over a trial
ON_THE_LIMIT = 1e-3  # of how far a limited quantity moves, within which the start lies on its limit


def why_no_trial(sheet: SheetCertificate, start: Sample) -> Ending | None:
    """From the proof of the `start` itself. None if that keeps each limit."""
    band, task = sheet.band(start.x), sheet.task
    if not (failed := np.flatnonzero(~(band.rows < 0) & ~sheet.implied)).size:
        return None
    blame = Blame(sheet, logs_of(sheet, [start.trajectory]), start.x)
    row = task.rows[first := int(failed[0])]
    where: dict[str, Figure] = {"limit": task.name_of(row), "step": row.step}
    if blame.trial.finite and (decades := blame.trial.decades) > UNSTABLE:
        return Reason.SHEET_UNSTABLE(**where, decades=decades)
    if not np.isfinite(band.rows[first]):
        return Reason.SHEET_UNBOUNDED(**where)
    path = row.sign * (blame.trial.quantities[..., row.limit] - row.bound)
    room = -float(path[:, row.step].max() if sheet.system.continuous else path[1, row.step])
    figures = blame.most(np.eye(1, band.rows.size, first)[0])
    if too_large(sheet):
        figures["holder"] = " It is for a range, the noise or mismatch.bounded."
    if not figures["holder"] or room <= ON_THE_LIMIT * np.ptp(path):
        return Reason.START_ON_A_LIMIT(**where)
    return Reason.SHEET_TOO_WIDE(**where, **figures, room=room, margin=room + band.rows[first])
