"""A run together with its journal: nothing is handed out or used before it is on disk."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from time import time

import numpy as np

from safectrl._core.arrays import Array
from safectrl._core.endings import Ending, Reason
from safectrl._core.errors import describe
from safectrl._core.progress import working
from safectrl._core.reading import Reading
from safectrl._core.result import Result
from safectrl._driver import journal_format as tables
from safectrl._driver.journal import Journal, JournalError, MemoryJournal
from safectrl._driver.records import Contents, Rollout
from safectrl._driver.resume import resume, summarise
from safectrl._methods import method_for
from safectrl._proofs.data_sheet import SheetCertificate
from safectrl._proofs.protocol import Verdict
from safectrl._system.sensors import NoiseEffects
from safectrl._task.problem import Problem, check_search_size
from safectrl._task.settings import Settings
from safectrl._task.structure import Structure

Told = tuple[int, Array, Reading]  # a rollout, the point that was applied, and what was measured


class Experiment:
    """Hands out rollouts by id, and takes their readings. Every entry point is built on it.

    It lets go of the settings' journal once the run has ended and no rollout is out. A `journal`
    that is passed takes that one's place, and is held until `close`. `seen` is what the caller
    has read of it, and `ending` how the caller saw its run end. `regauged` gives a stored reading
    the errors of a data sheet's sensors, as they are stated now.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        structure: Structure | None = None,
        *,
        journal: Journal | MemoryJournal | None = None,
        seen: Contents | None = None,
        ending: Ending | None = None,
        regauged: Callable[[Reading], Reading] | None = None,
    ) -> None:
        method = method_for(settings)
        check_search_size(int(problem.free.sum()), len(problem.names), method.dense)
        method.check_size(problem.x0.size)
        method.check_structure(structure)
        if problem.goals and not method.takes_goals:
            raise ValueError(
                f"method {method.name!r} cannot aim at goals; use 'safe-ilc' or 'safe-sqp'"
            )
        self.settings, self._effects = settings, None
        self._gauge = structure.gauge if structure else None
        if structure and structure.model and settings.sensors and settings.sensors.noisy:
            self._effects = NoiseEffects(structure.model, settings.sensors)
        self._held = journal is not None
        if journal is not None:
            settings = replace(settings, journal=journal.path)
        elif settings.journal is not None:
            journal = Journal(settings.journal, problem)
        self._journal = journal
        try:
            stored = journal.read(seen) if journal else None
            self._restated = self._restate(stored, regauged) if stored else {}
            with working("Taking up the journal" if stored else "Preparing the run"):
                self._scheduler = resume(stored, problem, settings, structure, ending)
        except BaseException:
            if journal is not None:
                journal.close()
            raise
        self._audit, self.log = self._scheduler.audit, self._scheduler.audit.log
        rollouts = stored.rollouts if stored else []
        self.handed_out = self._written = len(rollouts)  # here, or in an earlier process
        self.withdrawn = {one.id: one.asked for one in rollouts if one.withdrawn}
        self.told_at = {one.id: one.told_at for one in rollouts if one.told_at}
        self._reported = self._audit.progress.nit
        if stored and stored.unjudged:
            self._catch_up(stored)
        self._close_if_settled()

    @property
    def ended(self) -> bool:
        return self._scheduler.ending is not None

    @property
    def ending(self) -> Ending | None:
        return self._scheduler.ending

    @property
    def awaited(self) -> list[int]:
        """The rollouts that the method is waiting for."""
        return list(self._scheduler.awaited)

    @property
    def out(self) -> list[int]:
        """The rollouts that were handed out and never told. Any of them may have been run."""
        return [id for id in self.log.pending if id < self.handed_out]

    @property
    def best_reading(self) -> Reading | None:
        return self.log.best_reading

    @property
    def sheet(self) -> SheetCertificate | None:
        """The certificate of a run that is proved from a data sheet."""
        return self._audit.sheet

    def awaits(self, id: int) -> bool:
        """Ctrl-C can end the run while the method is at work, which then still asks for a batch."""
        return not self.ended and id in self._scheduler.awaited

    def proves(self, id: int) -> bool:
        """Is this pending rollout proved safe, from statements that nothing has contradicted?"""
        contradicted = self.log.knowledge.refuted or self.log.breaches
        return id not in self.withdrawn and self._audit.proves(id) and not contradicted

    def ask(self) -> dict[int, Array]:
        """The points that the run is waiting for, by id."""
        self._scheduler.recover()
        with self._recording():
            if self._scheduler.awaited and (self._unwritten or self._scheduler.checkpoint):
                self._write(asked=self._unwritten)
        self.handed_out = max(self.handed_out, max(self._scheduler.awaited, default=-1) + 1)
        return {id: self.log.pending[id].copy() for id in self._scheduler.awaited}

    def tell(self, id: int, applied: Array, reading: Reading) -> None:
        """Record a rollout, and judge it. If the journal fails, the rollout is kept in memory and
        the run stops."""
        scheduler, told = self._scheduler, (id, applied, self._gauged(self._erring(reading)))
        expected = Verdict(np.array_equal(applied, self.log.pending[id]) and self._audit.proves(id))
        # A dense method's rollouts come by the thousand, and each is judged at once.
        watched = nullcontext() if scheduler.method.dense else working(f"Judging trial {id}")
        probe = len(scheduler.awaited) > 1 and not (self._audit.grounds.model or self._unwritten)
        with self._recording():
            with watched:
                (self._judge_and_record if probe else self._record_and_judge)(told, expected)
            self._report()

    def tell_breach(self, id: int, what: str) -> None:
        """Record that a `withdrawn` rollout was run and broke a limit, which ends the run."""
        assert self._journal is not None  # only a journal withdraws
        self.end(self._audit.note_breach(id, what))
        if not self._journal.is_open:  # the run had ended already
            self._journal = Journal(self._journal.path, self.log.problem)
        with self._recording(), self._journal.transaction() as db:
            tables.put_breach(db, id, what)

    def end(self, ending: Ending) -> None:
        self._scheduler.end(ending)

    def result(self) -> Result:
        return self._audit.result(self._scheduler.ending)

    def close(self) -> None:
        """Note how the run ended, and let another writer have the journal."""
        if self._journal is None or not self._journal.is_open:
            return
        if (ending := self._scheduler.ending) is not None and self._written:
            # A summary is a convenience, and holds no rollout.
            with suppress(JournalError), self._journal.transaction() as db:
                tables.put_note(db, "summary", summarise(self._audit, ending))
        self._journal.close()

    def _close_if_settled(self) -> None:
        if self.ended and not self._held and not any(id < self._written for id in self.log.pending):
            self.close()

    def _record_and_judge(self, told: Told, expected: Verdict) -> None:
        """Judging, and the planning that follows, may take long. A kill must not cost the log."""
        id, known = told[0], set(self.log.knowledge.refuted)
        try:
            self._write(self._unwritten, told, (id, expected))
        finally:
            verdict = self._scheduler.accept(*told)
        if verdict != expected:
            self._write(verdict=(id, verdict))
        try:
            self._scheduler.advance()  # a finished batch can refute more
        finally:
            self._write(verdict=(id, self._with_refutations(verdict, known)), judged=True)

    def _judge_and_record(self, told: Told, verdict: Verdict) -> None:
        """Within a batch, L and M judge a rollout far faster than the disk takes a second write."""
        known, judged = set(self.log.knowledge.refuted), False
        try:
            verdict, judged = self._with_refutations(self._scheduler.accept(*told), known), True
        finally:
            self._write(told=told, verdict=(told[0], verdict), judged=judged)

    def _with_refutations(self, verdict: Verdict, known: set[str]) -> Verdict:
        """With what is refuted, but was not `known`. On a rollout, that outlasts any checkpoint."""
        refuted, known = self.log.knowledge.refuted, known | {*verdict.refutes}
        more = {name: at for name, at in refuted.items() if name not in known}
        return replace(verdict, refutes=verdict.refutes | more)

    def _catch_up(self, stored: Contents) -> None:
        """Record the verdict that the resume has found, on each log that was left without one."""
        known = {name for one in stored.rollouts for name in one.verdict.refutes}
        for id in stored.unjudged:
            if stored.grounds_of(id).statement == self._audit.grounds.statement:
                found = replace(stored.rollouts[id].verdict, proved=self._audit.stands(id))
                with suppress(JournalError):  # the next write reports it
                    self._write(verdict=(id, self._with_refutations(found, known)), judged=True)

    def _erring(self, reading: Reading) -> Reading:
        """The reading with its errors, if those come from the noise of the states."""
        if self._effects is None or (errors := self._effects.of(reading.trajectory)) is None:
            return reading
        own = reading.constraints.size + 1 - errors.shape[1]  # a rig's, beyond the declared ones
        return replace(reading, errors=np.pad(errors, [(0, 0), (0, own)]))

    def _gauged(self, reading: Reading) -> Reading:
        return replace(reading, goals=self._gauge(reading.trajectory)) if self._gauge else reading

    def _restate(
        self, stored: Contents, regauged: Callable[[Reading], Reading] | None
    ) -> dict[int, Reading]:
        """Give the stored readings the errors of the noise that is stated now, if they may have
        others. Returns those readings."""
        before, stated = stored.grounds.assumptions, self.settings
        was, now = before.tolerances or before.sensors, stated.tolerances or stated.sensors
        same = was and now and was.as_plain() == now.as_plain()
        since = stored.checkpoint and stored.checkpoint.statement != stored.grounds.statement
        # An undo may have gone back past a change of statement, and left its errors behind.
        erred = self._effects or regauged or self._gauge
        if not erred or (same and not since and not stored.withdrawals):
            return {}
        erring = regauged or self._erring
        readings = {
            one.id: self._gauged(erring(one.reading)) for one in stored.rollouts if one.reading
        }
        for id, reading in readings.items():
            stored.rollouts[id] = replace(stored.rollouts[id], reading=reading)
        return readings

    @property
    def _unwritten(self) -> range:
        """The rollouts that have been opened, and not yet handed out."""
        return range(self._written, self.log.size)

    def _write(
        self,
        asked: range = range(0),
        told: Told | None = None,
        verdict: tuple[int, Verdict] | None = None,
        judged: bool = False,
    ) -> None:
        """One transaction, which also takes the latest checkpoint."""
        if self._journal is None:
            return
        audit, scheduler = self._audit, self._scheduler
        with self._journal.transaction() as db:
            if asked:
                rollouts = map(self._handed_out, asked)
                tables.put_asked(db, scheduler.phase, audit.grounds, self.log.problem, rollouts)
            if scheduler.checkpoint:  # before the log, so that an undo comes back to it
                tables.put_checkpoint(db, scheduler.checkpoint)
            if told:
                tables.put_told(db, *told, at=time())
            if verdict:
                tables.put_verdict(db, *verdict, judged)
            for id, reading in self._restated.items():
                tables.put_errors(db, id, reading)
        self._written += len(asked)
        scheduler.checkpoint, self._restated = None, {}

    def _handed_out(self, id: int) -> Rollout:
        claim, verdict = self._audit.claims.get(id), Verdict(self._audit.proves(id))
        return Rollout(id, self.log.pending[id], verdict, claim.origin if claim else None, time())

    @contextmanager
    def _recording(self) -> Iterator[None]:
        """A journal that fails ends the run."""
        try:
            yield
        except JournalError as error:
            self.end(Reason.JOURNAL_FAILED(fault=str(error)))
            raise
        finally:
            self._close_if_settled()

    def _report(self) -> None:
        nit, self._reported = self._reported, self._audit.progress.nit
        if self.settings.callback is None or nit == self._reported:
            return
        try:
            self.settings.callback(self.result())
        except StopIteration:
            self.end(Reason.CALLED_OFF())
        except Exception as error:
            self.end(Reason.CALLBACK_FAILED(raised=describe(error)))
