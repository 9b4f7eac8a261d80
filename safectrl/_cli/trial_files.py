"""The files of a trial: its inputs, which go to the rig, and the log that comes back."""

from dataclasses import replace
from pathlib import Path

from safectrl._control.margins import unit_of
from safectrl._control.measurement import Measurement, observed_names
from safectrl._control.trials import Trial, Trials
from safectrl._files import read_log, write_inputs
from safectrl._plants.declaration import built

TRIALS = "trials"  # the folder within a run's


def write_trial(trials: Trials, trial: Trial, folder: Path) -> Path:
    """Write the trial's inputs for the run in `folder`, and say where."""
    path = folder / TRIALS / f"trial-{trial.id}.csv"
    path.parent.mkdir(exist_ok=True)
    write_inputs(path, trial.inputs, [*trials.plant.inputs])
    return path


def read_measurement(trials: Trials, id: int, path: Path) -> Measurement:
    """Raises ValueError if the trial is not awaited, or the file is no log of this plant."""
    trials.point(id)  # a wrong id is named before a wrong file
    plant, horizon = trials.plant, trials.problem.setup.horizon
    states, inputs = observed_names(plant), [*plant.inputs]
    units = [unit_of(plant, name) for name in (*states, *inputs)]
    log = read_log(path, states, inputs, horizon, plant.dt, units)
    measurement = trials.measurement(id, log.states, log.inputs)
    between = built(plant).widened(log.between)
    return replace(measurement, between=between, between_steps=log.between_steps)
