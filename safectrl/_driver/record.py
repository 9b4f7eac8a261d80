"""All that a run has established so far, and the one place that makes a Result of it."""

import numpy as np

from safectrl._arrays import Array
from safectrl._driver.audit import Verdict, caveat
from safectrl._driver.ledger import Ledger
from safectrl._driver.settings import Assumptions, Problem
from safectrl._methods.base import Progress
from safectrl._result import Ending, Result, Status

PROPOSED = "The start was proposed from the nominal model, so its rollout carried no guarantee."
RUNNING = Ending(Status.RUNNING, "The run has not ended.")


class Record:
    """The rollouts, the verdicts on them, and what the method has reported."""

    def __init__(self, problem: Problem, assumptions: Assumptions) -> None:
        self.ledger = Ledger(problem, assumptions)
        self.progress = Progress()
        self._unproved: set[int] = set()  # slots

    def is_start(self, point: Array) -> bool:
        return np.array_equal(point, self.ledger.problem.x0)

    def note(self, slot: int, verdict: Verdict) -> None:
        """Take in the verdict on a slot. One that is never told may still have been run."""
        if not verdict.proved:
            self._unproved.add(slot)
        for name, row in verdict.refutes.items():
            self.progress.refuted.setdefault(name, row)

    def result(self, ending: Ending | None) -> Result:
        ledger, progress, ending = self.ledger, self.progress, ending or RUNNING
        best, unknown = ledger.best, np.full(ledger.m or 0, np.nan)
        doubt = caveat(ledger.problem, ledger.assumptions, progress.refuted, len(self._unproved))
        doubt = f"{doubt} {PROPOSED}".strip() if ledger.problem.proposed else doubt
        notes = [ending.message]
        if ledger.n_unsafe and ending.status is not Status.VIOLATION:
            notes.append(f"{ledger.n_unsafe} of the rollouts broke a limit.")
        if ledger.n_ambiguous:
            notes.append(
                f"{ledger.n_ambiguous} of the rollouts measured above 0 by less than the noise, "
                "which is no proof of a violation."
            )
        if (steps := ledger.reading_step).any():
            row = int(np.flatnonzero(steps)[-1])
            what = ledger.problem.name(row - 1) if row else "the cost"
            notes.append(f"Readings are coarse: {what} moves in steps of {steps[row]:.2g}.")
        constraints = (best.constraints if best else unknown).copy()
        if ledger.best_reading is not None:
            implied = list(ledger.problem.implied)
            constraints[implied] = ledger.best_reading.constraints[implied]
        return Result(
            x=(best.x if best else ledger.problem.x0).copy(),
            fun=best.cost if best else np.nan,
            constraints=constraints,
            success=ending.status is Status.CONVERGED,
            status=ending.status,
            message=" ".join([*notes, doubt]).strip(),
            nfev=ledger.nfev,
            nit=progress.nit,
            n_unsafe=ledger.n_unsafe,
            n_ambiguous=ledger.n_ambiguous,
            certified=best is not None and not doubt and not ledger.n_unsafe,
            multipliers=(unknown if progress.multipliers is None else progress.multipliers).copy(),
            kkt_residual=progress.kkt_residual,
            history=ledger.history(),
        )
