"""A control problem: the plant, the variables, the start and the bounds, wired together once."""

import warnings
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from safectrl._control.choice import (
    AUTO,
    ILC,
    choose,
    has_tube,
    lost_proof,
    surely_dense,
    why_no_sheet,
)
from safectrl._control.fingerprints import describe, predates_fingerprints, replayed
from safectrl._control.lessons import lessons_for, sources_of
from safectrl._control.parameterisations import Knots, Policy
from safectrl._control.result import ControlResult, with_outputs, with_trajectory
from safectrl._control.sensing import (
    check_goals,
    check_sheet,
    check_state_noise,
    goal_sensors,
    sensors_of,
    tolerances_of,
)
from safectrl._control.start import Start
from safectrl._control.variables import Variables, check_horizon, stretched, variables_over
from safectrl._core.arrays import Array, as_array, as_count, as_magnitude
from safectrl._core.reading import Reading
from safectrl._core.result import Result
from safectrl._core.trajectory import Trajectory
from safectrl._driver.experiment import Experiment
from safectrl._driver.journal import Contents, check_free, read
from safectrl._knowledge.lesson import Basis, Lesson
from safectrl._methods import METHODS, option_names
from safectrl._methods.safe_ilc import check_plant_size
from safectrl._plants.declaration import model_of, system_of, task_of
from safectrl._plants.gauges import Gauges
from safectrl._plants.goal_gauge import GoalGauge, goal_gauge
from safectrl._plants.immovable import on_idle_limits
from safectrl._plants.readings import declared_reading
from safectrl._plants.registry import Source
from safectrl._rigs.fmu import input_resolution
from safectrl._rigs.gymnasium import Controls, GymnasiumRig
from safectrl._rigs.layers import changes_rewards, uses
from safectrl._rigs.metering import Metering
from safectrl._rigs.sensor_noise import noise_wrappers
from safectrl._rigs.setup import Setup
from safectrl._system.data_sheet import Tolerances
from safectrl._system.mismatch import MismatchBounds
from safectrl._system.sensors import Sensors
from safectrl._task.assumptions import CONSTANTS, COST_ERRORS
from safectrl._task.grid import Grid
from safectrl._task.problem import Problem, as_bounds, as_scale, check_search_size
from safectrl._task.settings import ControlSettings
from safectrl._task.structure import InputMap, Structure


class ControlProblem:
    """Each part is worked out when it is first asked for. Only `first_point` may run a rollout.

    Leaving a `with` block closes the environment if it was made from the `source`. A Setup is
    taken as it is, with its own horizon, constraints and seed, and stays open.
    """

    def __init__(self, source: Source | Setup, settings: ControlSettings) -> None:
        noisy = settings.states_are_noisy
        if isinstance(source, Setup):
            self.setup = replace(source, made=False, noisy=noisy)
        else:
            if settings.horizon is not None and settings.bounds is None:  # before a long build
                horizon = as_count(settings.horizon, "horizon")
                check_horizon(settings.over, horizon, surely_dense(settings))
            self.setup = Setup.of(
                source, settings.horizon, settings.constraints, settings.seed, noisy
            )
        self._given = settings

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.setup.close()

    @cached_property
    def start(self) -> Start:
        return Start(self.setup, self._given, self.stored, lambda: self.tolerances is not None)

    @cached_property
    def method(self) -> str:
        """The name of the method to run, which is never "auto"."""
        resumed = self.stored.grounds.method if self.stored else None
        method = choose(self._given, self.setup, resumed)
        option_names(method)  # which refuses one that is unknown
        (check_sheet if self.setup.sheet else check_state_noise)(self._given, self.setup, method)
        return method

    @cached_property
    def variables(self) -> Variables:
        """What is too large is refused first, and then what is too stiff, which takes longer."""
        setup, over = self.setup, self._given.over
        if self._given.bounds is None or isinstance(over, Knots):  # bounds can fix variables
            inputs, dense = int(np.less(*setup.limits).sum()), METHODS[self.method].dense
            check_horizon(over, setup.horizon, dense, inputs, len(setup.names))
        if self.method == ILC and setup.plant is not None and setup.sheet is None:
            check_plant_size(model_of(setup.plant), setup.horizon, self.mismatch is not None)
        setup.check_substeps()
        made = variables_over(over, setup, self.first_inputs)
        return made.within_the_rates(self.setup, self._given.resolution)

    @cached_property
    def bounds(self) -> Array:
        """(d, 2). Passed bounds only narrow the variables' own, beyond which inputs saturate."""
        both = (self.variables.bounds, self._given.bounds)
        lows, highs = zip(*(as_bounds(one, self.variables.size) for one in both), strict=True)
        return np.column_stack([np.maximum(*lows), np.minimum(*highs)])

    @property
    def constants(self) -> dict[str, Any]:
        """Lipschitz and smoothness as the method takes them: passed, inherited, or else None."""
        passed = {name: getattr(self._given, name) for name in CONSTANTS}
        if self.method != ILC or self._sizes is None:
            return passed | {name: self.scaled(name, own) for name, own in self._inherited.items()}
        # safe-ilc has scales of its own, and takes the constants in x.
        return {
            name: None if own is None else stretched(name, own, 1 / self._sizes.min())
            for name, own in passed.items()
        } | self._inherited

    def scaled(self, name: str, constant: Array) -> Array:
        """The variables' "lipschitz" or "smoothness", as it holds for x / scale."""
        return constant if self._sizes is None else stretched(name, constant, self._sizes.max())

    @property
    def mismatch(self) -> MismatchBounds | None:
        """The plant's, if this run is proved from it."""
        if self.method != ILC or not has_tube(self._given, self.setup):
            return None
        assert self.setup.plant is not None
        return system_of(self.setup.plant).mismatch

    @cached_property
    def sensors(self) -> Sensors:
        return sensors_of(self._given, self.setup)

    @cached_property
    def tolerances(self) -> Tolerances | None:
        """Of the sensors and the start, if this run is proved from the plant's data sheet."""
        proved = self.setup.sheet is not None and self.method == ILC
        return tolerances_of(self._given, self.setup) if proved else None

    @cached_property
    def basis(self) -> Basis | None:
        """What that proof takes for granted of the machine."""
        plant, tolerances = self.setup.plant, self.tolerances
        return Basis.of(system_of(plant), tolerances) if plant and tolerances else None

    @cached_property
    def lessons(self) -> list[Lesson]:
        """Of the earlier runs and fits that this one is `learnt_from`."""
        given, stored, journal = self._given.learnt_from, self.stored, self._given.journal
        sources = [] if given is None else sources_of(given)
        if not sources and not (stored and stored.grounds.assumptions.lessons and self.tolerances):
            return []
        if self.basis is None:
            why = self.setup.sheet and why_no_sheet(self._given, self.setup, self.method)
            why = why or "this plant has no `parameters`. Pass the best inputs as the start instead"
            raise ValueError(f"learnt_from carries what is known of a data sheet, but {why}")
        if journal is not None and {own := Path(journal).resolve(), own.parent} & {*sources}:
            raise ValueError("learnt_from names this run's own journal. Begin another one.")
        real = not (self.setup.simulated or self.setup.rehearsed)
        return lessons_for(self.basis, given, stored, real)

    @cached_property
    def gauges(self) -> Gauges | None:
        """What those sensors show of the limits."""
        plant, tolerances = self.setup.plant, self.tolerances
        return Gauges(plant, tolerances) if plant and tolerances else None

    @cached_property
    def settings(self) -> ControlSettings:
        """The settings that were given, completed from the environment."""
        given = self._given
        steps = None if isinstance(given.over, Policy) else input_resolution(self.setup.env)
        if given.resolution is None and steps is not None:
            given = replace(given, resolution=np.resize(steps, self.variables.size))
        self.variables.check_resolution(given.resolution)
        exact: Any = {"noise": 0.0, "noise_std": 0.0} | dict.fromkeys(COST_ERRORS)
        by_state = self.method == ILC and self.setup.plant and not self.tolerances
        settings = replace(
            # With tolerances, each reading carries its own errors.
            replace(given, **exact) if self.tolerances else self.setup.with_noise(given),
            **self.constants,
            method=self.method,
            mismatch=self.mismatch,
            sensors=self.sensors if by_state else None,
            tolerances=self.tolerances,
            lessons=[one.as_plain() for one in self.lessons] or None,
            bounds=self.bounds,
            max_step=self._per_variable("max_step"),
            scale=None if self.method == ILC else self._per_variable("scale"),
            constraint_names=self.setup.names,
        )
        assumptions = settings.assumptions
        if not assumptions.missing:
            self.setup.check_pinned_rows(np.asarray(assumptions.lipschitz))
        if not assumptions.missing and not assumptions.noise.any():
            self.variables.check_provable(self.setup.space)
        if assumptions.certify and uses(self.setup.env, np.float16):
            raise ValueError(
                "the environment's spaces are float16, which moves the start, each trial and each "
                "reading by more than a proof allows for. Declare float32 or float64 spaces, or "
                "pass use_constants=False to run with no proof."
            )
        if not assumptions.certify and (why := lost_proof(given, self.setup)):
            warnings.warn(f"This run has no proof of safety: {why}.", stacklevel=1)
        return settings

    @property
    def structure(self) -> Structure:
        plant, horizon = self.setup.plant, self.setup.horizon
        model = model_of(plant).first(horizon) if plant and self._given.use_nominal else None
        if plant is not None and self.tolerances is not None:
            parts = system_of(plant), task_of(plant)
            return Structure(horizon, self.variables.input_map, model, *parts, self._goal_gauge)
        return Structure(horizon, self.variables.input_map, model, gauge=self._goal_gauge)

    @cached_property
    def first_point(self) -> tuple[Array, Reading | None]:
        """x0 in the variables, and the reading there if it took a rollout to find it."""
        if not self.start.exists and self._given.x0 is not None:
            raise ValueError("x0 has no use with a Policy, which starts from its own gains")
        if (x0 := self.variables.x0) is not None:
            return self._as_a_guess(x0) if self.start.planned else x0, None
        if not self.start.exists:
            return np.zeros(self.variables.size), None
        if self.start.planned and (model := self.structure.model):
            still = np.tile(model.initial_state, (self.setup.horizon + 1, 1))
            return self._as_a_guess(self.variables.corrections(self.start.origin, still)), None
        if (journal := self._given.journal) is not None:
            if self.stored is not None:
                return self.stored.problem.x0, None  # it is checked against the start later
            check_free(Path(journal))  # before a rollout that it could not record
        inputs, states, reading = self._follow_start()
        return self.variables.corrections(inputs, states), reading

    @cached_property
    def for_driver(self) -> Problem:
        setup, variables = self.setup, self.variables
        problem = Problem.parse(self.first_point[0], self.settings)
        if setup.space.dtype == np.float32 and variables.stretch == 1.0:
            problem = problem.in_single_precision()
        inputs = self.start.origin if self.start.exists else None
        about = describe(setup, variables, inputs, self._given.on_termination, self.start.planned)
        bounded = variables.stretch is not None  # so that no input can leave the action space
        reached = [self.start.origin] if bounded else []
        if bounded and problem.step.any():  # a level on a limit cannot be crept up to
            reached += [np.broadcast_to(edge, self.start.origin.shape) for edge in setup.limits]
        implied = sorted({row for u in reached for row in setup.rows_at_the_edge(u)})
        implied = implied or setup.pinned_rows  # which are among any rows at the edge
        if self.start.planned:  # only a safe start vouches for those
            implied = sorted({*implied} - {*setup.pinned_rows})
        if slew := setup.slew:
            variables.check_rates(
                problem, on_the_edge=self.method == ILC, planned=self.start.planned
            )
            problem, implied = replace(problem, slewed=slew.rows), sorted([*implied, *slew.rows])
        if self.stored is not None:
            replay = partial(replayed, setup, variables.controls, self.stored)
            problem = replace(problem, replay=replay)
        return replace(
            problem,
            about=about,
            proposed=self.start.proposed,
            implied=implied,
            more_constraints=True,
        )

    def experiment(self) -> Experiment:
        """The run, as far as any journal has it."""
        parts = self.for_driver, self.settings, self.structure
        if self.setup.plant and (idle := on_idle_limits(self.setup.plant)):
            warnings.warn(idle, stacklevel=1)
        gauges = None if self.setup.simulated else self.gauges  # a simulator reports its limits
        return Experiment(*parts, seen=self.stored, regauged=gauges.regauged if gauges else None)

    def rig(self, guard_constants: bool = True) -> GymnasiumRig:
        """Runs points of the variables. No wrapper may change the actions above a layer whose
        start is used or, with `guard_constants`, whose constants are. Nor may one change the
        observations, above a model that proves the rollouts or that "auto" chose to plan on."""
        if not guard_constants:
            return self._rig(self.variables.controls)
        depth = max(map(self.setup.depth, self._inherited), default=0)
        chosen = self.method == ILC and self._given.method == AUTO
        trusted = chosen or self.mismatch or self.tolerances or self.sensors.noisy
        rig = self._rig(self.variables.controls, depth, self.setup.depth("plant") if trusted else 0)
        if self.stored is not None and predates_fingerprints(self.stored):
            rig.fall_back_on(self.stored.problem.x0)
        return rig

    def sequence_rig(self) -> GymnasiumRig:
        """Runs whole input sequences, flattened."""
        return self._rig(InputMap.full(self.setup.horizon, self.setup.inputs))

    def reading(self, trajectory: Trajectory) -> Reading:
        """The cost and constraints that the plant's declaration gives to a trajectory."""
        if self.setup.plant is None:
            raise ValueError("the cost and limits of a trajectory need a model: declare a Plant")
        return declared_reading(self.setup.plant, trajectory)

    def check_size(self) -> None:
        """Raise ValueError, without a rollout, if the problem is too large to search."""
        free = int(np.less(*self.bounds.T).sum())
        check_search_size(free, len(self.setup.names), METHODS[self.method].dense)

    def result(self, result: Result, best: Reading | None) -> ControlResult:
        unused = self.variables.stretch is None and self.setup.constant("smoothness") is not None
        if unused and not (self.mismatch or self.tolerances) and self.settings.assumptions.missing:
            note = f" The environment's constants do not hold for {self.variables.label}."
            result = replace(result, message=result.message + note)
        return with_outputs(
            with_trajectory(result, best, self.setup.inputs), best, self.setup.plant
        )

    @cached_property
    def _goal_gauge(self) -> GoalGauge | None:
        if (plant := self.setup.plant) is None or not plant.goals:
            return None
        check_goals(self.settings, self.setup)
        return goal_gauge(plant, goal_sensors(self.settings, self.sensors), self.tolerances)

    def _as_a_guess(self, point: Array) -> Array:
        """Nobody vouches for it, so it may move as far as the bounds and the grid demand."""
        problem = Problem.parse(point, replace(self.settings, bounds=None))
        lower, upper = self.bounds.T
        return Grid(lower, upper, problem.step, problem.single).snap(point)

    def first_inputs(self) -> Array:
        slew, inputs = self.setup.slew, self.start.origin
        return slew.eased(inputs) if slew and self.method != ILC else inputs

    @cached_property
    def _sizes(self) -> Array | None:
        """The scale of the variables that the bounds leave free, if one is stated."""
        scale = as_scale(self._per_variable("scale"), self.variables.size)
        free = np.less(*self.bounds.T)
        return None if scale is None or not free.any() else scale[free]

    def _per_variable(self, name: str) -> Any:
        """A setting with one entry per variable, if it came with one per input or as a table."""
        value, inputs = getattr(self._given, name), self.setup.inputs
        if value is None or isinstance(self._given.over, Policy):
            return value
        table = (self.variables.size // inputs, inputs)
        if (given := as_array(value, name)).shape in (table, table[1:]):
            return np.broadcast_to(given, table).ravel()
        return value

    @cached_property
    def stored(self) -> Contents | None:
        """What the journal held before this run."""
        return None if self._given.journal is None else read(Path(self._given.journal))

    @cached_property
    def _inherited(self) -> dict[str, Array]:
        """The environment's constants in the variables, for those that were not passed."""
        if self.variables.stretch is None or not self._given.use_constants:
            return {}
        return {
            name: self.variables.convert(name, as_magnitude(own, name))
            for name in CONSTANTS
            if getattr(self._given, name) is None and (own := self.setup.constant(name)) is not None
        }

    def _rig(self, controls: Controls, search_depth: int = 0, model_depth: int = 0) -> GymnasiumRig:
        given = self._given
        start_depth = (
            self.setup.depth("safe_start") if self.start.exists and given.x0 is None else 0
        )
        setup = replace(
            self.setup, start_depth=start_depth, search_depth=search_depth, model_depth=model_depth
        )
        return GymnasiumRig(setup, controls, self.sensors, given.on_termination, self._metering)

    @property
    def _metering(self) -> Metering | None:
        if self.tolerances is None:
            return None
        given, wrappers = self._given, noise_wrappers(self.setup.env)
        noise, noise_std = (
            sum(getattr(one, name) for one in wrappers) if stated is None else stated
            for name, stated in (("noise", given.noise), ("noise_std", given.noise_std))
        )
        of_cost = [given.cost_noise, given.cost_noise_std, *(w.cost_errors for w in wrappers)]
        noisy = given.states_are_noisy or any(map(np.any, (noise, noise_std, *of_cost)))
        exact_cost = self.setup.simulated and not noisy and not changes_rewards(self.setup.env)
        return Metering(self.tolerances, noise, noise_std, exact_cost)

    def _follow_start(self) -> tuple[Array, Array, Reading | None]:
        """The start's inputs and states: on the model if it proposed them, or else measured."""
        inputs = self.start.inputs
        if self.start.proposed and (model := self.structure.model) is not None:
            return inputs, model.simulate(lambda k, _: inputs[k])[0], None
        reading = self.sequence_rig().measure(inputs.ravel(), 0)
        assert reading.trajectory is not None
        applied, states = reading.trajectory.inputs, reading.trajectory.states
        states = np.where(self.sensors.measured, states, 0)
        if reading.tripped or not np.isfinite(np.hstack([states[:-1], applied])).all():
            raise ValueError("the start is not safe: its episode ended early or gave NaN")
        states = np.pad(states, [(0, len(inputs) - len(applied)), (0, 0)], mode="edge")
        return np.vstack([applied, inputs[len(applied) :]]), states, reading


def with_a_start(setup: Setup, settings: ControlSettings) -> ControlSettings:
    """For work that needs a start to be given: one that the data sheet proves, if there is none."""
    if setup.sheet is None or not ControlProblem(setup, settings).start.planned:
        return settings
    kept = "use_nominal", "use_constants", "reset_tolerance", "learnt_from"
    own = ControlSettings(**{name: getattr(settings, name) for name in kept})
    problem = ControlProblem(setup, own)
    assert problem.variables.input_map is not None
    (point,) = problem.experiment().ask().values()
    return replace(settings, x0=problem.variables.input_map.feedforward(point))
