"""A run together with its journal: nothing is handed out or used before it is on disk."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from safectrl._core.arrays import Array
from safectrl._core.errors import describe
from safectrl._core.problem import Assumptions, Policy, Problem
from safectrl._core.reading import Reading
from safectrl._core.result import Ending, Result, Status
from safectrl._driver.audit import Verdict
from safectrl._driver.journal import Journal, JournalError, read
from safectrl._driver.record import Record
from safectrl._driver.resume import check_same_problem, resume, summarise
from safectrl._driver.scheduler import Phase, Scheduler

Callback = Callable[[Result], object]
FilePath = str | os.PathLike[str]


def check_hooks(callback: Callback | None, journal: FilePath | None) -> None:
    """Raise ValueError if either is of the wrong kind."""
    if callback is not None and not callable(callback):
        raise ValueError(f"callback must be a function of one Result, got {callback!r}")
    if not isinstance(journal, str | os.PathLike | None):
        raise ValueError(f"journal must be a file name, got {journal!r}")


class Experiment:
    """Hands out points by slot, and takes their readings."""

    def __init__(
        self,
        problem: Problem,
        assumptions: Assumptions,
        policy: Policy,
        callback: Callback | None,
        journal: FilePath | None,
    ) -> None:
        policy.check_fit(assumptions)
        policy.method.check_size(problem.x0.size)
        check_hooks(callback, journal)
        self._callback = callback
        self._journal = None if journal is None else Journal(journal, problem)
        try:
            stored = None if self._journal is None else read(self._journal.path)
            if self._journal is None or stored is None:
                self.run = Scheduler(Record(problem, assumptions), policy)
                self.run.begin(Phase())
            else:
                check_same_problem(self._journal.path, stored, problem, assumptions)
                old = stored.problem
                problem = replace(
                    problem, x0=old.x0, lower=old.lower, upper=old.upper, proposed=old.proposed
                )
                self.run = resume(stored, problem, assumptions, policy)
        except BaseException:
            if self._journal is not None:
                self._journal.close()
            raise
        self.log = self.run.record.log
        self._written = len(stored.entries) if stored else 0  # slots that are in the journal
        self._reported = self.run.record.progress.nit

    def ask(self) -> dict[int, Array]:
        """The points that the run is waiting for, by slot."""
        self.run.recover()
        with self._stopping_if_unwritten():
            if self.run.wanted:
                self._write_asked()
        return {slot: self.log.unfilled[slot].copy() for slot in self.run.wanted}

    def tell(self, slot: int, applied: Array, reading: Reading) -> None:
        """Record a rollout. If the journal fails, it is kept in memory and the run stops."""
        as_asked = np.array_equal(applied, self.log.unfilled[slot])
        expected = Verdict(as_asked and self.run.proves(slot))
        with self._stopping_if_unwritten():
            try:
                self._write_asked()
                if self._journal is not None:
                    self._journal.write_told(slot, applied, reading, expected.proved)
            finally:
                verdict = self.run.accept(slot, applied, reading)
            if self._journal is not None and verdict != expected:
                self._journal.write_verdict(slot, verdict)
        self.run.advance()
        self._report()

    def result(self) -> Result:
        return self.run.record.result(self.run.ending)

    @property
    def settled(self) -> bool:
        """Has the run ended, with no point still out that the journal should hear of?"""
        waiting = any(slot < self._written for slot in self.log.unfilled)
        return self.run.ending is not None and not waiting

    def close(self) -> None:
        """Note how the run ended, and let another writer have the journal."""
        if self._journal is None or not self._journal.close.alive:
            return
        if self.run.ending is not None and self._written:
            with suppress(JournalError):  # a summary is a convenience, and holds no rollout
                self._journal.write_summary(summarise(self.run.record, self.run.ending))
        self._journal.close()

    def _write_asked(self) -> None:
        run, slots = self.run, range(self._written, self.log.size)
        if self._journal is not None and slots:
            points = [(slot, self.log.unfilled[slot], run.proves(slot)) for slot in slots]
            method = run.policy.method.name
            self._journal.write_asked(run.phases[-1], method, self.log.assumptions, points)
            self._written = self.log.size

    @contextmanager
    def _stopping_if_unwritten(self) -> Iterator[None]:
        try:
            yield
        except JournalError as error:
            self.run.end(Ending(Status.JOURNAL_ERROR, f"{error} No further rollout was started."))
            raise

    def _report(self) -> None:
        nit, self._reported = self._reported, self.run.record.progress.nit
        if self._callback is None or nit == self._reported:
            return
        try:
            self._callback(self.result())
        except StopIteration:
            self.run.end(Ending(Status.INTERRUPTED, "Stopped by the callback."))
        except Exception as error:
            self.run.end(Ending(Status.INTERRUPTED, f"The callback {describe(error)}"))
