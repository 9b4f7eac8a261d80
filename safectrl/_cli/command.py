"""`run --command`: each trial is run by a program."""

from contextlib import closing, suppress
from pathlib import Path

from safectrl._cli.trial_files import read_measurement, write_trial
from safectrl._control.result import ControlResult
from safectrl._control.trials import Trial, Trials
from safectrl._core.result import Ending, Status
from safectrl._driver.execution import INTERRUPTED
from safectrl._driver.journal import JournalError
from safectrl._driver.scheduler import InfeasibleStart
from safectrl._rigs.program import Program, ProgramFailed

RESUME = "The journal is kept, and --resume runs that trial again."


def run_trials(trials: Trials, program: Program, folder: Path) -> ControlResult:
    """Whatever ends the run, its result holds every trial that was told."""
    with closing(trials), suppress(JournalError):
        try:
            while not trials.done:
                for trial in trials.ask():
                    if trials.awaits(trial.id):
                        _run(trials, trial, program, folder)
        except KeyboardInterrupt:
            trials.end(INTERRUPTED)
    return trials.result()


def _run(trials: Trials, trial: Trial, program: Program, folder: Path) -> None:
    inputs = write_trial(trials, trial, folder)
    log = inputs.with_name(f"log-{trial.id}.csv")
    try:
        program.run(inputs, log)
    except ProgramFailed as failure:
        message = f"At trial {trial.id}, the program {failure}. {RESUME}"
        _tell_if_unsafe(trials, trial.id, log)
        return trials.end(Ending(Status.ORACLE_ERROR, message))
    except KeyboardInterrupt:
        _tell_if_unsafe(trials, trial.id, log)
        raise
    try:
        trials.tell(read_measurement(trials, trial.id, log))
    except InfeasibleStart:
        raise
    except ValueError as error:
        message = f"The log of trial {trial.id} is refused: {str(error).rstrip('.')}. {RESUME}"
        trials.end(Ending(Status.INVALID_MEASUREMENT, message))
    return None


def _tell_if_unsafe(trials: Trials, id: int, log: Path) -> None:
    """A program may have failed because a limit broke. That trial must not be run again."""
    try:
        measurement = read_measurement(trials, id, log)
    except ValueError:
        return
    if trials.breaks_a_limit(measurement):
        trials.tell(measurement)
