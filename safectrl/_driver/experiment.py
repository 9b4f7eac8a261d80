"""A run together with its journal: nothing is handed out or used before it is on disk."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from safectrl._certificates.protocol import Verdict
from safectrl._core.arrays import Array
from safectrl._core.errors import describe
from safectrl._core.problem import Problem, check_search_size
from safectrl._core.reading import Reading
from safectrl._core.result import Ending, Result, Status
from safectrl._core.sensors import NoiseEffects
from safectrl._core.settings import Settings
from safectrl._core.structure import Structure
from safectrl._driver.journal import Journal, JournalError, read
from safectrl._driver.journal_format import Contents
from safectrl._driver.resume import resume, summarise
from safectrl._methods import method_for


class Experiment:
    """Hands out rollouts by id, and takes their readings."""

    def __init__(
        self, problem: Problem, settings: Settings, structure: Structure | None = None
    ) -> None:
        method = method_for(settings)
        check_search_size(int(problem.free.sum()), len(problem.names), method.dense)
        method.check_size(problem.x0.size)
        method.check_structure(structure)
        self.settings, self._effects = settings, None
        if structure and structure.model and settings.sensors and settings.sensors.noisy:
            self._effects = NoiseEffects(structure.model, settings.sensors)
        self._journal = None if settings.journal is None else Journal(settings.journal, problem)
        try:
            stored = read(self._journal.path) if self._journal else None
            stored = stored and self._restated(stored)
            self._scheduler = resume(stored, problem, settings, structure)
            if stored and self._journal and self._effects:
                self._journal.write_errors({r.id: r.reading for r in stored.rollouts if r.reading})
        except BaseException:
            if self._journal is not None:
                self._journal.close()
            raise
        self._audit, self.log = self._scheduler.audit, self._scheduler.audit.log
        self._written = len(stored.rollouts) if stored else 0  # rollouts that are in the journal
        self._reported = self._audit.progress.nit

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
    def settled(self) -> bool:
        """Has the run ended, with no rollout still out that the journal should hear of?"""
        return self.ended and not any(id < self._written for id in self.log.pending)

    @property
    def best_reading(self) -> Reading | None:
        return self.log.best_reading

    def awaits(self, id: int) -> bool:
        """Ctrl-C can end the run while the method is at work, which then still asks for a batch."""
        return not self.ended and id in self._scheduler.awaited

    def proves(self, id: int) -> bool:
        """Is this pending rollout proved safe, from statements that nothing has contradicted?"""
        return self._audit.proves(id) and not self._audit.progress.refuted

    def ask(self) -> dict[int, Array]:
        """The points that the run is waiting for, by id."""
        self._scheduler.recover()
        with self._stopping_if_unwritten():
            if self._scheduler.awaited:
                self._write_asked()
        return {id: self.log.pending[id].copy() for id in self._scheduler.awaited}

    def tell(self, id: int, applied: Array, reading: Reading) -> None:
        """Record a rollout. If the journal fails, it is kept in memory and the run stops."""
        as_asked, reading = np.array_equal(applied, self.log.pending[id]), self._erring(reading)
        expected = Verdict(as_asked and self._audit.proves(id))
        with self._stopping_if_unwritten():
            try:
                self._write_asked()
                if self._journal is not None:
                    self._journal.write_told(id, applied, reading, expected.proved)
            finally:
                verdict = self._scheduler.accept(id, applied, reading)
            if self._journal is not None and verdict != expected:
                self._journal.write_verdict(id, verdict)
        self._scheduler.advance()
        self._report()

    def end(self, ending: Ending) -> None:
        self._scheduler.end(ending)

    def result(self) -> Result:
        return self._audit.result(self._scheduler.ending)

    def close(self) -> None:
        """Note how the run ended, and let another writer have the journal."""
        if self._journal is None or not self._journal.close.alive:
            return
        if (ending := self._scheduler.ending) is not None and self._written:
            with suppress(JournalError):  # a summary is a convenience, and holds no rollout
                self._journal.write_summary(summarise(self._audit, ending))
        self._journal.close()

    def _erring(self, reading: Reading) -> Reading:
        """The reading with its errors, if those come from the noise of the states."""
        if self._effects is None or (errors := self._effects.of(reading.trajectory)) is None:
            return reading
        own = reading.constraints.size + 1 - errors.shape[1]  # a rig's, beyond the declared ones
        return replace(reading, errors=np.pad(errors, [(0, 0), (0, own)]))

    def _restated(self, stored: Contents) -> Contents:
        """The stored rollouts, with the errors that follow from the noise that is stated now."""
        rollouts = [
            replace(one, reading=one.reading and self._erring(one.reading))
            for one in stored.rollouts
        ]
        return replace(stored, rollouts=rollouts)

    def _write_asked(self) -> None:
        ids = range(self._written, self.log.size)
        if self._journal is not None and ids:
            asked = [(id, self.log.pending[id], self._audit.proves(id)) for id in ids]
            self._journal.write_asked(self._scheduler.phase, asked)
            self._written = self.log.size

    @contextmanager
    def _stopping_if_unwritten(self) -> Iterator[None]:
        try:
            yield
        except JournalError as error:
            self.end(Ending(Status.JOURNAL_ERROR, f"{error} No further rollout was started."))
            raise

    def _report(self) -> None:
        nit, self._reported = self._reported, self._audit.progress.nit
        if self.settings.callback is None or nit == self._reported:
            return
        try:
            self.settings.callback(self.result())
        except StopIteration:
            self.end(Ending(Status.INTERRUPTED, "Stopped by the callback."))
        except Exception as error:
            self.end(Ending(Status.INTERRUPTED, f"The callback {describe(error)}"))
