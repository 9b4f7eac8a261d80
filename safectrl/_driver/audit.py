"""Whether a run is certified, and its Result. The driver decides that, never the method."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from safectrl._core.arrays import Array
from safectrl._core.endings import Ending, Reason
from safectrl._core.reading import Reading
from safectrl._core.result import Result, Status
from safectrl._core.sample import Sample
from safectrl._driver.history import RolloutLog
from safectrl._driver.records import Grounds, Rollout
from safectrl._driver.remedy import ENDED_EARLY, STOPPED_EARLY, on_flat_limits
from safectrl._driver.withdrawals import on_withdrawals
from safectrl._methods.base import Progress
from safectrl._proofs.certificates import ERRORS, caveat_of, envelope_of, sheet_of, tube_of
from safectrl._proofs.data_sheet import SheetCertificate
from safectrl._proofs.protocol import Certificate, Either, Proof, Verdict
from safectrl._system.stiffness import TooStiff
from safectrl._task.grid import is_rounding_of
from safectrl._task.structure import Structure

PROPOSED = "The start was proposed from the nominal model, so its rollout carried no guarantee."
STAYED = "The run never left its start: no rollout was better."
STEPS_ONLY = "Certified at the steps only: the plant may pass a limit between them."
DISPROVED = "a rollout was unsafe in spite of its proof."
UNJUDGED = "the log of trial {} is recorded, but not yet judged. Resuming the run does that."
LIKELY_ORIGINS = 4  # latest rollouts, that are tried for one whose journal does not name it


@dataclass(frozen=True)
class Claim:
    """What was said of a rollout when it was handed out. It is `row` of a proof from `origin`,
    which a stored rollout works out again only when it is told."""

    proved: bool
    origin: int | None = None
    proof: Callable[[], Proof] | None = None
    row: int = 0

    def holds(self) -> bool:
        """Does the proof come out on this machine, for the model as it is now?"""
        with suppress(TooStiff):
            return bool(self.proof and self.proof().proved[self.row])
        return False


class Audit:
    """The verdict on each rollout of a log. One that is never told may still have been run."""

    def __init__(self, log: RolloutLog, method: str, structure: Structure | None = None) -> None:
        self.log, self.progress, self._structure = log, Progress(), structure
        self._stated_tube = tube = tube_of(log.assumptions, log.problem, structure)
        self.sheet = sheet_of(log.assumptions, log.problem, structure, log.knowledge)
        self.grounds = Grounds(
            method, log.assumptions, own.digest if (own := tube or self.sheet) else ""
        )
        self.claims: dict[int, Claim] = {}  # of the rollouts that are out
        self.unjudged: list[int] = []  # of a stored run that is only read
        self._unproved: set[int] = set()
        self._fewest_steps = np.inf

    def certify(self, caution: float) -> None:
        """Begin to prove rollouts afresh, from bounds that are `caution` times as wide."""
        log = self.log
        stated = envelope_of(log.assumptions, log.m or 0, log.problem, self._structure)
        self.envelope = stated.enlarged(caution)
        self.tube = tube = self._stated_tube and self._stated_tube.enlarged(caution)
        self.certificate: Certificate = self.sheet or tube or self.envelope
        if tube and not self.log.assumptions.rollouts_vary:  # as L and M assume
            self.certificate = Either(self.envelope, tube)

    def hand_out(
        self, origin: Sample | None, points: Array, rows: list[int], stored: list[Rollout]
    ) -> list[int]:
        """Open a rollout for each of these `rows` of a batch, and give their ids. If they are
        `stored` already, the record says whether they were proved."""
        prove, problem = None, self.log.problem
        if origin is not None:
            prove = cache(partial(self.certificate.prove, origin, problem.project(points)))
        elif self.sheet and problem.planned:
            prove = cache(partial(self.sheet.prove, None, problem.project(points)))
        claims = [Claim(False, origin.id if origin else None, prove, row) for row in rows]
        if stored:
            return list(map(self.recall, stored, claims))
        proved = [bool(claim.proof and claim.proof().proved[claim.row]) for claim in claims]
        return [
            self._open(points[row], replace(claim, proved=one))
            for row, claim, one in zip(rows, claims, proved, strict=True)
        ]

    def recall(self, rollout: Rollout, claim: Claim | None = None) -> int:
        """Open a stored rollout, as it was handed out."""
        claim = claim or self._claim(rollout)
        # A log that was told in format 1 or 2 wrote its verdict over the proof's.
        undone = not rollout.told and any(one.trial == rollout.id for one in self.log.withdrawals)
        proved = rollout.verdict.proved or (undone and claim.holds())
        proved = proved and rollout.id not in self.log.knowledge.voided
        return self._open(rollout.asked, replace(claim, proved=proved))

    def prove_again(self, rollout: Rollout) -> int:
        """Open a rollout from other grounds. It stays proved if the present tube proves it too."""
        claim = self._claim(rollout)
        if not self.log.problem.is_start(rollout.asked) and not claim.holds():
            self.log.knowledge.voided.add(rollout.id)
        return self.recall(rollout, claim)

    def proves(self, id: int) -> bool:
        """Is this pending rollout proved safe, if it is applied as it was asked?"""
        if self.log.problem.is_start(self.log.pending[id]):
            return True  # by assumption
        return id in self.claims and self.claims[id].proved and self._errors_as_stated

    def stands(self, id: int) -> bool:
        """Does the proof of this rollout stand, now that it has been judged?"""
        return id not in self._unproved

    def enter(self, rollout: Rollout) -> None:
        """Enter a stored rollout whose verdict stands."""
        voided = self.log.open(rollout.asked) in self.log.knowledge.voided
        if rollout.told and self.log.fill(rollout.id, *rollout.told):
            self._grew_longer(rollout.told[1])
        self.note(rollout.id, Verdict(rollout.verdict.proved and not voided))

    def judge(self, id: int, applied: Array, reading: Reading) -> tuple[Sample | None, Verdict]:
        """Enter a rollout in the log. Returns what is known of its point, and the verdict."""
        problem, asked, tube = self.log.problem, self.log.pending[id], self._stated_tube
        if self.sheet is not None:
            return self._judge_by_the_sheet(self.sheet, id, applied, reading)
        before = problem.narrow(self.log.sample(asked)) if tube and self.log.count(asked) else None
        sample, claim = self.log.fill(id, applied, reading), self.claims.pop(id, Claim(False))
        as_claimed = claim.proved and np.array_equal(asked, applied)
        if sample is None:  # it had its proof, however it went
            verdict = Verdict(as_claimed and bool(reading.tripped))
        elif problem.is_start(asked):
            verdict = Verdict(is_rounding_of(applied, asked))
        elif claim.proof is None:
            verdict = Verdict(as_claimed)
        else:
            proof = claim.proof()
            verdict = proof.verdict(claim.row, problem.narrow(replace(sample, x=applied)))
            # A proof that was recorded stands, though this machine may miss it by a last digit.
            proved = verdict.proved or (as_claimed and not proof.proved[claim.row])
            valid = self._errors_as_stated and problem.contains(applied)
            verdict = replace(verdict, proved=proved and valid)
        if sample and tube and (before or claim.proof is None):
            refutes = tube.examine(problem.narrow(sample), before)
            verdict = replace(verdict, refutes=verdict.refutes or refutes)
        if sample is not None and self._grew_longer(reading):
            verdict = replace(verdict, proved=False)
        self.note(id, verdict)
        return sample, verdict

    def _judge_by_the_sheet(
        self, sheet: SheetCertificate, id: int, applied: Array, reading: Reading
    ) -> tuple[Sample | None, Verdict]:
        """Its proof rests on no one rollout, and every whole log narrows it."""
        problem, asked, proved = self.log.problem, self.log.pending[id], self.proves(id)
        if problem.is_start(asked):
            proved = is_rounding_of(applied, asked)
        elif proved and not np.array_equal(asked, applied):
            proved = problem.contains(applied) and sheet.band(problem.project(applied)).proved
        self.claims.pop(id, None)
        refutes = sheet.learn(id, reading)
        sample = self.log.fill(id, applied, reading)
        if refutes and sample:  # nothing shows that it kept the limits which no sensor reads
            self.log.withdraw(asked)
        proved = proved and (sample is not None or bool(reading.tripped))
        self.note(id, verdict := Verdict(proved, refutes))
        return sample, verdict

    def note(self, id: int, verdict: Verdict) -> None:
        if not verdict.proved:
            self._unproved.add(id)
        self.log.knowledge.refute(verdict.refutes)

    def note_breach(self, id: int, what: str) -> Ending:
        """Count a withdrawn trial that broke a limit. No search may follow: it might ask for the
        same inputs again."""
        self.log.breaches[id] = what
        self.log.n_unsafe += 1
        return Reason.UNSAFE_WITHDRAWN(id=id, what=what)

    def _open(self, point: Array, claim: Claim) -> int:
        self.claims[id := self.log.open(point)] = claim
        self.note(id, Verdict(self.proves(id)))
        return id

    def _claim(self, rollout: Rollout) -> Claim:
        """By the tube from its origin. An envelope would lack the gradients of its time."""
        log, tube = self.log, self._stated_tube
        if self.sheet is not None:
            return Claim(
                False,
                rollout.origin,
                partial(self.sheet.prove, None, log.problem.project(rollout.asked[None])),
            )
        if tube is None or log.best is None:
            return Claim(False, rollout.origin)

        def claim(origin: Sample) -> Claim:
            point = log.problem.project(rollout.asked[None])
            prove = partial(tube.prove, log.problem.narrow(origin), point)
            return Claim(False, origin.id, cache(prove))

        if rollout.origin is not None:
            return claim(log.sample_of(rollout.origin))
        likely = [*map(claim, [log.best, *[*log.safe_samples()][: -LIKELY_ORIGINS - 1 : -1]])]
        return next((one for one in likely if rollout.verdict.proved and one.holds()), likely[0])

    def _grew_longer(self, reading: Reading) -> bool:
        """No proof covers the steps that an episode has gained by reaching its goal later."""
        steps = reading.trajectory.steps if reading.trajectory else self._fewest_steps
        self._fewest_steps = min(self._fewest_steps, steps)
        return bool(steps > self._fewest_steps)

    def result(self, ending: Ending | None) -> Result:
        log, progress, ending = self.log, self.progress, ending or Reason.RUNNING()
        best, unknown, caveat = log.best, np.full(log.m or 0, np.nan), self._caveat()
        constraints = (best.constraints if best else unknown).copy()
        if log.best_reading is not None:
            implied = list(log.problem.implied)
            constraints[implied] = log.best_reading.constraints[implied]
        certified = best is not None and not caveat and not log.n_unsafe
        stayed = (
            best
            and ending.status is not Status.RUNNING
            and log.problem.is_start(log.asked(best.id))
        )
        sentences = [STAYED if stayed else "", ending.message, *self._remarks(ending), caveat]
        goals, tolerances = log.goals(), log.assumptions.tolerances
        if ending.status is not Status.GOAL_MISSED:
            sentences += [f"The goal {one.label} {one.verdict}." for one in goals if not one.met]
        guarantee = "all_times" if tolerances and log.problem.about.get("continuous") else "steps"
        sentences += [STEPS_ONLY] if certified and log.problem.dt and guarantee == "steps" else []
        breaches = (Reason.UNSAFE_WITHDRAWN(id=id, what=what) for id, what in log.breaches.items())
        sentences += [one.message for one in breaches if one.message != ending.message]
        sources = " and ".join(one["source"] for one in log.assumptions.lessons or [])
        sentences += [f"The proofs rest on the logs of {sources} too."] * bool(
            certified and sources
        )
        sentences += on_withdrawals(log.withdrawals)
        # Ranges that were narrowed by a false data sheet need not hold the truth.
        learnt = None if log.knowledge.refuted else log.knowledge.learnt
        return Result(
            x=(best.x if best else log.problem.x0).copy(),
            fun=best.cost if best else np.nan,
            constraints=constraints,
            success=ending.status is Status.CONVERGED and all(goal.met for goal in goals),
            goals=goals,
            status=ending.status,
            message=" ".join(filter(None, sentences)),
            nfev=log.nfev,
            nit=progress.nit,
            n_unsafe=log.n_unsafe,
            n_ambiguous=log.n_ambiguous,
            certified=certified,
            guarantee=guarantee if certified else "none",
            parameters=dict(learnt.ranges[-1]) if learnt else {},
            withdrawals=[*log.withdrawals],
            multipliers=(unknown if progress.multipliers is None else progress.multipliers).copy(),
            kkt_residual=progress.kkt_residual,
            history=log.history(),
            method=self.grounds.method,
        )

    @property
    def _errors_as_stated(self) -> bool:
        refuted = ERRORS.keys() & self.log.knowledge.refuted.keys()
        return not refuted and not self.log.beyond_the_confidence

    def _caveat(self) -> str:
        """Why the run is not certified; empty if nothing here stands against it."""
        problem = self.log.problem
        why = caveat_of(self.log.assumptions, self.log.knowledge.refuted, problem.name)
        if not why and self._unproved:
            why = f"{len(self._unproved)} of the rollouts had no proof of safety."
        if not why and self.log.best and self.log.n_unsafe > len(self.log.breaches):
            why = DISPROVED
        if not why and self.unjudged:
            why = UNJUDGED.format(self.unjudged[0])
        caveat = f"Not certified: {why}" if why else ""
        return f"{caveat} {PROPOSED}".strip() if problem.proposed else caveat

    def _remarks(self, ending: Ending) -> list[str]:
        log, remarks = self.log, [self.progress.remark] if self.progress.remark else []
        if log.knowledge.learnt and ending.status in (Status.REFUTED, Status.VIOLATION):
            remarks = []  # of margins that were too small
        if log.n_unsafe and ending.status is not Status.VIOLATION:
            remarks.append(f"{log.n_unsafe} of the rollouts broke a limit.")
        if ending.status is not Status.VIOLATION and (flat := on_flat_limits(log)):
            remarks.append(flat)
        if log.n_cut_short:
            remarks.append(STOPPED_EARLY if log.assumptions.tolerances else ENDED_EARLY)
        if log.n_ambiguous:
            remarks.append(
                f"{log.n_ambiguous} of the rollouts measured above 0 by less than the noise, "
                "which is no proof of a violation."
            )
        if (steps := log.knowledge.reading_step).any():
            row = int(np.flatnonzero(steps)[-1])
            what = log.problem.name(row - 1) if row else "the cost"
            remarks.append(f"Readings are coarse: {what} moves in steps of {steps[row]:.2g}.")
        return remarks
