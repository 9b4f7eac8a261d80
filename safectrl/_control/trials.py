"""A control run on an external rig: trials go out by id, and their measurements come back."""

from dataclasses import dataclass, field, replace
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from safectrl._control.margins import Margin, closest
from safectrl._control.measurement import Measurement, as_inputs, as_states, is_single, reading_of
from safectrl._control.parameterisations import Feedback, Policy
from safectrl._control.problem import ControlProblem
from safectrl._control.remains import Remains
from safectrl._control.result import ControlResult
from safectrl._control.sensor_log import SensorLog, as_readings
from safectrl._core.arrays import Array
from safectrl._core.reading import Reading
from safectrl._core.sample import SINGLE_PRECISION
from safectrl._core.trajectory import Trajectory
from safectrl._driver.scheduler import InfeasibleStart
from safectrl._plants.declaration import Plant, model_of, task_of
from safectrl._plants.gauges import states_in
from safectrl._rigs.external import as_external
from safectrl._rigs.setup import Setup
from safectrl._system.sensors import NoiseEffects
from safectrl._task.grid import COARSEST_ROUNDING
from safectrl._task.settings import ControlSettings
from safectrl._task.structure import InputMap

ROUNDING = 1e-9  # relative; machines differ in the last digits
ON_RECORD = "That is on record, and has ended the run; begin a new one."


@dataclass(frozen=True, eq=False)
class Trial:
    """A rollout to run: apply `inputs` (horizon, inputs), and tell what was measured by `id`."""

    id: int
    inputs: Array = field(repr=False)


class Trials:
    """Turns the points of an `experiment` into inputs, and a rig's measurements into readings."""

    def __init__(self, setup: Setup, settings: ControlSettings) -> None:
        if isinstance(settings.over, Feedback | Policy):
            raise ValueError(
                f"a trial is a fixed sequence of inputs, so it cannot hold a "
                f"{type(settings.over).__name__}. Put the rig's controller into the plant's "
                "dynamics and search over its reference, or give the rig to `optimize` as a "
                "Gymnasium environment."
            )
        self.problem = problem = ControlProblem(as_external(setup), settings)
        assert problem.setup.plant is not None
        assert problem.variables.input_map is not None
        self.plant: Plant = problem.setup.plant
        self._controls: InputMap = problem.variables.input_map
        problem.check_size()
        self.experiment = problem.experiment()

    def ask(self) -> list[Trial]:
        return [Trial(id, self._inputs_at(point)) for id, point in self.experiment.ask().items()]

    def point(self, id: int) -> Array:
        """The variables of a trial. Raises ValueError unless it is out, and has yet to be told,
        or was withdrawn: such a one may have been run, and broken a limit."""
        pending, out = self.experiment.log.pending, self.experiment.out
        if (
            isinstance(id, Integral)
            and not isinstance(id, bool)
            and 0 <= id < self.experiment.handed_out
        ):
            if id in out:
                return pending[id]
            if id in self.experiment.withdrawn and id not in self.experiment.log.breaches:
                return self.experiment.withdrawn[id]
            fault = f"trial {id} was told already"
        else:
            fault = f"there is no trial {id!s:.40}: it was never asked for"
        raise self._refusal(fault)

    def check_stands(self, id: int) -> None:
        """Of a withdrawn trial, only a broken limit is taken."""
        if id in self.experiment.withdrawn:
            raise self._refusal(
                f"trial {id} was withdrawn, with the log that it was planned from, and its own "
                "log shows no broken limit"
            )

    def _refusal(self, fault: str) -> ValueError:
        if out := self.experiment.out:
            return ValueError(f"{fault}. Yet to be told: {', '.join(map(str, out[:10]))}.")
        then = "The run has ended" if self.experiment.ended else "Ask for the next"
        return ValueError(f"{fault}. {then}.")

    def inputs(self, id: int) -> Array:
        """Those (horizon, inputs) that a trial which is out asks for."""
        return self._inputs_at(self.point(id))

    def measurement(self, id: int, states: ArrayLike, inputs: ArrayLike | None) -> Measurement:
        """A user's arrays, checked for their shape. Nothing is recorded."""
        asked, gauges = self.inputs(id), self.problem.gauges
        whole = as_readings(gauges, states) if gauges else as_states(self.plant, states, len(asked))
        applied = asked if inputs is None else as_inputs(self.plant, inputs, asked, len(whole) - 1)
        if slew := self.problem.setup.slew:
            applied = slew.unrounded(applied, asked)
        single = np.asarray(states).dtype == np.float32 or is_single(whole)
        near = np.allclose(applied, asked, rtol=SINGLE_PRECISION, atol=0)
        if near and inputs is not None and not np.array_equal(applied, asked) and is_single(inputs):
            applied, single = asked, True  # they are the trial's, as float32 holds them
        if gauges is None:
            return Measurement(int(id), applied, whole, inputs is not None, single)
        parts = int(id), applied, states_in(self.plant, whole), inputs is not None, single
        return SensorLog(*parts, gauges=gauges, readings=whole)

    def breaks_a_limit(self, measurement: Measurement) -> bool:
        """By more than the noise, at the steps or between them?"""
        if isinstance(measurement, SensorLog):
            return measurement.breaks_a_limit
        values = measurement.worst_values(self.plant) - self._errors_from_states(measurement)
        return self.experiment.log.excess(Reading(np.nan, values)) is not None

    def reading(self, measurement: Measurement) -> Reading:
        """Raises ValueError if it cannot be a measurement of its trial."""
        id, broken = measurement.id, self.breaks_a_limit(measurement)
        applied = self._nearest_point(self.point(id), measurement.inputs)
        if not broken:  # a broken limit goes on record, whatever else is amiss
            self.check_stands(id)
            self._check_fresh(measurement)
            self._check_expressed(applied, measurement)
            self._check_start_row(measurement)
            self._check_same_start(measurement)
        if isinstance(measurement, SensorLog):
            return replace(measurement.reading(), applied=applied)
        return replace(reading_of(self.problem, measurement, broken), applied=applied)

    def violation_in(
        self, id: int, remains: Remains, fault: ValueError
    ) -> tuple[Reading, list[Margin]] | None:
        """If a log that has this `fault` still shows a broken limit: the trial's reading, and the
        limits that broke."""
        asked = self.inputs(id)
        found = remains.excesses(
            self.plant, asked, self.problem.gauges or self.problem.sensors.bound()
        )
        excesses, values = np.full((2, self.problem.setup.constraint_steps.size), np.nan)
        for row, (excess, margin) in found.items():
            excesses[row], values[row] = excess, -margin.margin
        if (broken := self.experiment.log.excess(Reading(np.nan, excesses))) is None:
            return None
        worst = found[broken][1]
        tripped = (
            f"{worst.limit} passed {worst.bound:g} by {-worst.margin:.2g}, in a log that is "
            f"faulty too ({str(fault).split('; ')[0].split('. ')[0].rstrip('.')})"
        )
        reading = Reading(np.nan, values, tripped=tripped, applied=self.point(id))
        return reading, closest(margin for _, margin in found.values())

    def tell(self, id: int, reading: Reading) -> None:
        assert reading.applied is not None
        if id in self.experiment.withdrawn:
            return self.experiment.tell_breach(id, self._what_broke(reading))
        try:
            self.experiment.tell(id, reading.applied, reading)
        except InfeasibleStart as error:
            raise self.explained(error, reading) from None

    def explained(self, error: InfeasibleStart, reading: Reading | None) -> InfeasibleStart:
        """The refusal of a start with this reading, in a rig's terms."""
        cause = (
            f"The start is not safe: {reading.tripped}." if reading and reading.tripped else error
        )
        advice = self.problem.start.advice(ended_early=False)
        return InfeasibleStart(f"{cause}{advice} {ON_RECORD}")

    def told_alike(self, measurement: Measurement) -> dict[int, Trajectory]:
        """The trials whose states are this measurement's, to the last digit."""
        now = measurement.trajectory.measured
        return {
            id: told
            for id, told in self.experiment.log.trajectories()
            if np.array_equal(told.measured, now, equal_nan=True)
        }

    def result(self) -> ControlResult:
        return self.problem.result(self.experiment.result(), self.experiment.best_reading)

    def _what_broke(self, reading: Reading) -> str:
        if reading.tripped and not reading.cut_short:
            return reading.tripped
        log = self.experiment.log
        row = log.excess(reading)
        return reading.tripped if row is None else log.problem.describe(row, reading.constraints)

    def _errors_from_states(self, measurement: Measurement) -> Array:
        """How far (m,) the sensors' noise may move each constraint."""
        sensors, horizon = self.problem.sensors, self.problem.setup.horizon
        if not sensors.noisy:
            return np.zeros(1)
        states = measurement.states  # an aborted rollout is held where it stopped
        states = np.pad(states, [(0, horizon + 1 - len(states)), (0, 0)], mode="edge")
        effects = NoiseEffects(model_of(self.plant).first(horizon), sensors)
        errors = effects.of(Trajectory(measurement.inputs, states))
        assert errors is not None
        return np.asarray([1, sensors.deviations] @ errors[:, 1:])

    def _inputs_at(self, point: Array) -> Array:
        return np.asarray(np.clip(self._controls.feedforward(point), *self.problem.setup.limits))

    def _nearest_point(self, asked: Array, inputs: Array) -> Array:
        """The variables that stand for the inputs that were applied, or come closest."""
        weights, change = self._controls.weights, inputs - self._inputs_at(asked)
        if not change.any():
            return asked
        if weights is None:
            return inputs.ravel()
        return np.asarray(asked + np.linalg.lstsq(weights, change)[0].ravel())

    # Can this be a measurement of its trial?

    def _check_fresh(self, measurement: Measurement) -> None:
        """A rig may give the same states twice, but not for inputs that should have moved them."""
        asked = self.inputs(measurement.id)
        for id, told in self.told_alike(measurement).items():
            earlier, steps = told.inputs, told.steps
            if measurement.inputs_logged and not np.array_equal(
                measurement.inputs[:steps], earlier
            ):
                continue
            if self._respond_differently(earlier, asked[:steps]):
                raise ValueError(
                    f"these states were told already, for trial {id}, and trial {measurement.id} "
                    "has other inputs. Tell what that trial measured. If the rig really did not "
                    "respond, tell the inputs that it applied too; if it rounded them alike, "
                    "state its resolution."
                )

    def _respond_differently(self, one: Array, other: Array) -> bool:
        """Would a log show the difference between these inputs, if the model is right?"""
        model, measured = model_of(self.plant).first(len(one)), self.problem.sensors.measured
        first, second = model.simulate(lambda k, _: one[k]), model.simulate(lambda k, _: other[k])
        hidden = self.problem.sensors.bound() + COARSEST_ROUNDING * np.abs(first[0]).max(axis=0)
        return bool((np.abs(first[0] - second[0]) > 2 * hidden)[:, measured].any())

    def _check_expressed(self, applied: Array, measurement: Measurement) -> None:
        if not _close(self._inputs_at(applied), measurement.inputs):
            raise ValueError(
                f"these inputs cannot be written as {self.problem.variables.label}. If the log "
                "only prints them with fewer digits, leave them out. Otherwise run trial "
                f"{measurement.id} again, as it was asked."
            )

    def _check_start_row(self, measurement: Measurement) -> None:
        """A log that only lacks its start must not end the run as an aborted rollout."""
        horizon = self.problem.setup.horizon
        if len(measurement.states) != horizon:
            return
        starts = [
            task_of(self.plant).initial_state,
            *(t.states[0] for _, t in self.experiment.log.trajectories()),
        ]
        other_start = self.problem.sensors.other_start
        if all(other_start(start, measurement.states[0]).any() for start in starts):
            raise ValueError(
                f"there are {horizon} rows of states, and the first is not the start. "
                f"Tell {horizon + 1}: the start, and then the state after each step."
            )

    def _check_same_start(self, measurement: Measurement) -> None:
        """The driver holds each start to the first where the method knows the sensors, and a
        proof from a data sheet holds it to the stated one."""
        told = next((one for _, one in self.experiment.log.trajectories()), None)
        if self.problem.settings.sensors or self.problem.tolerances or told is None:
            return
        first, now = told.states[0], measurement.states[0]
        if (other := self.problem.sensors.other_start(first, now)).any():
            i = int(other.argmax())
            raise ValueError(
                f"the start does not repeat: {[*self.plant.states][i]} began at {now[i]:.6g}, and "
                f"in the first trial at {first[i]:.6g}. A trial is only known to be safe from "
                "that start. If the start or its reading varies, state reset_tolerance."
            )


def _close(now: ArrayLike, then: ArrayLike) -> bool:
    return np.allclose(now, then, rtol=0, atol=ROUNDING * np.abs(then).max())
