"""All that a run has established so far, and the one place that makes a Result of it."""

import numpy as np

from safectrl._core.arrays import Array
from safectrl._core.problem import Assumptions, Problem
from safectrl._core.result import Ending, Result, Status
from safectrl._driver.audit import Verdict, caveat
from safectrl._driver.history import RolloutLog
from safectrl._methods.base import Progress

PROPOSED = "The start was proposed from the nominal model, so its rollout carried no guarantee."
RUNNING = Ending(Status.RUNNING, "The run has not ended.")


class Record:
    """The rollouts, the verdicts on them, and what the method has reported."""

    def __init__(self, problem: Problem, assumptions: Assumptions) -> None:
        self.log = RolloutLog(problem, assumptions)
        self.progress = Progress()
        self._unproved: set[int] = set()  # slots

    def is_start(self, point: Array) -> bool:
        return np.array_equal(point, self.log.problem.x0)

    def note(self, slot: int, verdict: Verdict) -> None:
        """Take in the verdict on a slot. One that is never told may still have been run."""
        if not verdict.proved:
            self._unproved.add(slot)
        for name, row in verdict.refutes.items():
            self.progress.refuted.setdefault(name, row)

    def result(self, ending: Ending | None) -> Result:
        log, progress, ending = self.log, self.progress, ending or RUNNING
        best, unknown = log.best, np.full(log.m or 0, np.nan)
        doubt = caveat(log.problem, log.assumptions, progress.refuted, len(self._unproved))
        doubt = f"{doubt} {PROPOSED}".strip() if log.problem.proposed else doubt
        notes = [ending.message]
        if log.n_unsafe and ending.status is not Status.VIOLATION:
            notes.append(f"{log.n_unsafe} of the rollouts broke a limit.")
        if log.n_ambiguous:
            notes.append(
                f"{log.n_ambiguous} of the rollouts measured above 0 by less than the noise, "
                "which is no proof of a violation."
            )
        if (steps := log.reading_step).any():
            row = int(np.flatnonzero(steps)[-1])
            what = log.problem.name(row - 1) if row else "the cost"
            notes.append(f"Readings are coarse: {what} moves in steps of {steps[row]:.2g}.")
        constraints = (best.constraints if best else unknown).copy()
        if log.best_reading is not None:
            implied = list(log.problem.implied)
            constraints[implied] = log.best_reading.constraints[implied]
        return Result(
            x=(best.x if best else log.problem.x0).copy(),
            fun=best.cost if best else np.nan,
            constraints=constraints,
            success=ending.status is Status.CONVERGED,
            status=ending.status,
            message=" ".join([*notes, doubt]).strip(),
            nfev=log.nfev,
            nit=progress.nit,
            n_unsafe=log.n_unsafe,
            n_ambiguous=log.n_ambiguous,
            certified=best is not None and not doubt and not log.n_unsafe,
            multipliers=(unknown if progress.multipliers is None else progress.multipliers).copy(),
            kkt_residual=progress.kkt_residual,
            history=log.history(),
        )
