"""Drives a experiment with an oracle, here or on an executor, until the run ends."""

import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import closing, contextmanager, suppress
from functools import partial

import numpy as np

from safectrl._core.arrays import Array
from safectrl._core.errors import describe
from safectrl._core.reading import Instrument, InvalidReading, Reading
from safectrl._core.result import Ending, Result, Status
from safectrl._driver.executors import WorkerWatch
from safectrl._driver.executors import check_executor as check_executor
from safectrl._driver.experiment import Experiment
from safectrl._driver.journal import JournalError

INTERRUPTED = Ending(Status.INTERRUPTED, "Interrupted by Ctrl-C.")
CANCELLED = Ending(
    Status.ORACLE_ERROR, "The executor cancelled a rollout. Keep it open until the run has ended."
)
NO_WORKERS = Ending(
    Status.ORACLE_ERROR, "The Dask cluster has no workers left. Start some, and run again."
)
POLL = 0.1  # seconds between looks at whether the run has ended, while workers are busy
Outcome = Callable[[], Reading]  # gives a rollout's reading, or raises what the oracle raised


def drive(
    experiment: Experiment,
    instrument: Instrument,
    executor: Executor | None,
    known_start: Reading | None = None,
) -> Result:
    """Ask, measure and tell. Whatever ends the run, its result holds every rollout."""
    log = experiment.log
    with closing(experiment), suppress(JournalError), _Interrupts(experiment) as interrupts:
        check_executor(executor)
        if known_start is not None:
            experiment.tell(0, log.problem.x0, known_start)
        while experiment.run.ending is None:
            points = experiment.ask()
            if log.first_reading is not None:
                instrument.notice(log.first_reading)
            if executor is None:
                outcomes = _in_turn(experiment, instrument, points)
            else:
                outcomes = _side_by_side(experiment, instrument, points, executor)
            for slot, outcome in outcomes:
                _tell(experiment, slot, points[slot], outcome, interrupts)
    return experiment.result()


def _in_turn(
    experiment: Experiment, instrument: Instrument, points: dict[int, Array]
) -> Iterator[tuple[int, Outcome]]:
    for slot, x in points.items():
        if _is_wanted(experiment, slot):
            yield slot, partial(instrument.measure, x, slot)


def _side_by_side(
    experiment: Experiment, instrument: Instrument, points: dict[int, Array], executor: Executor
) -> Iterator[tuple[int, Outcome]]:
    """Once the run stops, queued rollouts are cancelled and running ones are waited for."""
    futures: dict[Future[Reading], int] = {}
    watch = WorkerWatch(executor)
    try:
        for slot, x in points.items():
            if _is_wanted(experiment, slot):
                futures[executor.submit(instrument.measure, x, slot)] = slot
    except Exception as error:
        experiment.run.end(Ending(Status.ORACLE_ERROR, f"The executor {describe(error)}"))
    try:
        while futures:
            for future, slot in list(futures.items()):
                if future.cancelled():  # `wait` never reports one that a shutdown cancelled
                    experiment.run.end(CANCELLED)
                if not _is_wanted(experiment, slot) and future.cancel():
                    del futures[future]
            done, _ = wait(futures, POLL, FIRST_COMPLETED)
            if finished := [future for future in done if not future.cancelled()]:
                first = min(finished, key=futures.__getitem__)
                yield futures.pop(first), first.result
            elif watch.all_lost():
                experiment.run.end(NO_WORKERS)
                return
    finally:
        for future in futures:
            future.cancel()


def _is_wanted(experiment: Experiment, slot: int) -> bool:
    """Ctrl-C can end the run while the method is at work, which then still asks for a batch."""
    return experiment.run.ending is None and slot in experiment.run.wanted


def _tell(
    experiment: Experiment, slot: int, x: Array, outcome: Outcome, interrupts: "_Interrupts"
) -> None:
    reading = Reading(np.nan, np.zeros(0))
    try:
        with interrupts.allowed():
            reading = outcome()
        experiment.run.check(reading)
    except KeyboardInterrupt:
        return experiment.run.end(INTERRUPTED)
    except InvalidReading as error:
        if experiment.log.nfev == 0:
            raise
        number = experiment.log.nfev + 1
        experiment.run.end(Ending(Status.INVALID_MEASUREMENT, f"At rollout {number}, {error}."))
        reading = Reading(np.nan, reading.constraints)
    except Exception as error:
        return experiment.run.end(Ending(Status.ORACLE_ERROR, f"The oracle {describe(error)}"))
    with suppress(JournalError):  # that has ended the run; rollouts under way are still wanted
        experiment.tell(slot, x, reading)
    return None


class _Interrupts:
    """Ctrl-C ends the run. It breaks into the oracle, but not into the recording of a rollout."""

    def __init__(self, experiment: Experiment) -> None:
        self._run = experiment.run
        self._allowed = self._pressed = False
        in_main_thread = threading.current_thread() is threading.main_thread()
        self._ours = (
            in_main_thread and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )

    def __enter__(self) -> "_Interrupts":
        if self._ours:
            signal.signal(signal.SIGINT, self._handle)
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> bool:
        if self._ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if kind is KeyboardInterrupt:
            self._run.end(INTERRUPTED)
        return kind is KeyboardInterrupt

    @contextmanager
    def allowed(self) -> Iterator[None]:
        self._allowed = True
        try:
            yield
        finally:
            self._allowed = False

    def _handle(self, *_: object) -> None:
        impatient, self._pressed = self._pressed, True
        self._run.end(INTERRUPTED)  # first, since an oracle may swallow the exception
        if self._allowed or impatient:
            raise KeyboardInterrupt
