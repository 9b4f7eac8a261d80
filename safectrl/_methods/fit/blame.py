"""Which entry of a data sheet the margins of a trial are most for."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from safectrl._core.arrays import Array
from safectrl._core.endings import Figure
from safectrl._core.progress import report
from safectrl._core.trajectory import Trajectory
from safectrl._methods.fit.linear import Equations, Linear
from safectrl._methods.fit.programs import Programs
from safectrl._proofs.data_sheet import SheetCertificate
from safectrl._proofs.enclosure.motion import Drive

Ranges = Mapping[str, tuple[float, float]]
LATEST = 3  # logs that are read: the trials have settled by then, and earlier ones add little
SLACK = 0.1  # of the noise, for what the linearisation misses
MOST_SLOPES = 200_000  # of the states by each other, in all steps


def too_large(sheet: SheetCertificate) -> bool:
    """Would the linear programs that name an entry take far longer than planning does?"""
    return bool(sheet.motion(sheet.best.regime).size ** 2 * sheet.task.horizon > MOST_SLOPES)


def logs_of(sheet: SheetCertificate, trajectories: Iterable[Trajectory | None]) -> list[Drive]:
    """Of those that have readings after a step."""
    assert sheet.system.sheet is not None
    read = sheet.system.sheet.read
    return [
        Drive.logged(one.inputs, np.where(read[: len(y)] & np.isfinite(y), y, np.nan), one.timing)
        for one in trajectories
        if one and (y := one.readings) is not None and one.steps
    ]


def at_best_fit(sheet: SheetCertificate, ranges: Ranges | None = None) -> tuple[Equations, Array]:
    """The sheet's equations, and the values of their parameters that fit best. The ranges are
    the stated ones, or these."""
    system = sheet.system
    assert system.sheet is not None
    if ranges:
        system = replace(
            system, sheet=replace(system.sheet, ranges=np.transpose([*ranges.values()]))
        )
    equations = Equations(system, sheet.task, sheet.tolerances)
    return equations, equations.values(sheet.coordinates.values(sheet.best.centre))


class Blame:
    """For the `trial` at `point`. A parameter that the `logs` have narrowed is held by the noise
    or by what the equations leave out, and one that they have not by its range."""

    def __init__(self, sheet: SheetCertificate, logs: list[Drive], point: Array) -> None:
        self._sheet, self._logs, self._point = sheet, logs[-LATEST:], point
        self._equations, self._values = at_best_fit(sheet, sheet.learnt.ranges[0])

    @cached_property
    def trial(self) -> Linear:
        drive, motion = self._sheet.drive(self._point), self._sheet.motion(self._sheet.best.regime)
        return self._equations.linearised(self._values, drive, motion.feedback)

    def most(self, prices: Array) -> dict[str, Figure]:
        """The `entry` and its `share` of the margins at these `prices` (m,), if one has any. The
        `holder` says so in a sentence, or is empty."""
        if too_large(self._sheet):
            return {"holder": ""}
        equations, values, trial = self._equations, self._values, self.trial
        logs = [equations.linearised(values, log) for log in self._logs]
        if not all(one.finite for one in (*logs, trial)):
            return {"holder": ""}
        report("Finding what holds the cost back")
        closest = Programs(equations, values, logs).widened([]) if logs else None
        slack = SLACK + 2 * closest.unexplained if closest else SLACK
        programs, shares = Programs(equations, values, [*logs, trial]), 0 * equations.stated
        for slopes in self._priced(prices):
            shares += programs.shares(slopes, slack)
        shares[equations.stated == 0] = 0  # what is stated as exact cannot be tightened
        if not shares.sum() > 0:
            return {"holder": ""}
        label = equations.label(entry := int(shares.argmax()))
        label = f"the range of {label}" if entry in equations.parameters else label
        stated = dict(zip(equations.bounded, equations.bounds, strict=True))
        if equations.stated[entry] > 2 * stated.get(entry, np.inf):
            label = label.replace("mismatch.bounded", "mismatch.size", 1)
        share = float(shares[entry] / shares.sum())
        holder = f" Most is held by {label}: about {share:.0%}."
        return {"entry": label, "share": share, "holder": holder}

    def _priced(self, prices: Array) -> list[Array]:
        """For each side of a limit that has a price: the slopes (steps + 1, e and δ) of its priced
        rows, each at the end of its step that is nearer to the limit."""
        task, trial, sums = self._sheet.task, self.trial, dict[tuple[int, float], Array]()
        assert task.terms is not None
        throughout = task.terms.throughout & self._equations.sheet.continuous
        prices = np.nan_to_num(prices[: len(task.rows)])
        for index in np.flatnonzero(prices > 1e-4 * prices.max(initial=0)):
            step, limit, sign, _ = task.rows[index]
            opening, closing = sign * trial.quantities[:, step, limit]
            end = int(not (throughout[limit] and step and opening > closing))
            slopes = sums.setdefault((limit, sign), np.zeros(trial.sees.shape[::2]))
            slopes[step + end] += prices[index] * sign * trial.slopes[end, step, limit]
        return [np.nan_to_num(slopes, posinf=0, neginf=0) for slopes in sums.values()]
