"""The entries of a comparison: the start, each method, and the two IPOPT plans."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from time import perf_counter
from typing import Any

import numpy as np

from safectrl._baselines import NORM_OPTIMAL, Counted, run_norm_optimal, run_scipy
from safectrl._cli.output import went_well
from safectrl._control.check import feasible_start
from safectrl._control.choice import ILC, SQP, why_no_ilc
from safectrl._control.margins import Overshoot
from safectrl._control.optimize import optimize_with
from safectrl._control.problem import ControlProblem, with_a_start
from safectrl._control.reference import reference
from safectrl._core.arrays import Array
from safectrl._core.interrupts import interruptible
from safectrl._core.reading import Reading
from safectrl._core.result import History, Result, Status
from safectrl._methods import METHODS
from safectrl._plants.constants import SUGGESTED_MARGIN, can_sample, sample_constants
from safectrl._plants.declaration import truth_of
from safectrl._rigs.setup import Setup
from safectrl._task.assumptions import CONSTANTS
from safectrl._task.settings import ControlSettings


@dataclass(frozen=True)
class Contender:
    """`worst` is the largest constraint over all of the entry's rollouts."""

    name: str
    cost: float
    worst: float
    rollouts: int
    unsafe: int
    seconds: float | None
    rollout: tuple[Array, Array, Array]  # inputs, states and constraints of the best one
    history: History | None = None
    certified: bool = False
    note: str = ""
    failed: bool = False
    at_all_times: bool = False
    between_steps: list[Overshoot] | None = None


class Comparison:
    """The `settings` are the same for every method."""

    def __init__(self, setup: Setup, settings: ControlSettings) -> None:
        self._setup, self._settings = setup, with_a_start(setup, settings)
        self.why_no_ilc = why_no_ilc(settings, setup)
        self.has_goals = bool(setup.plant and setup.plant.goals)
        self.cost_is_noisy = bool(settings.cost_noise or settings.cost_noise_std)
        self._problem = self.problem(SQP if self.why_no_ilc else ILC)  # whichever takes more
        self._problem.check_size()
        self._rig = self._problem.rig(guard_constants=False)  # the start and rivals use none

    @property
    def variables(self) -> int:
        return self._problem.variables.size

    def problem(self, method: str) -> ControlProblem:
        """As that method sees it. A rival has the size limits of the method that it resembles."""
        like = method if method in METHODS else ILC if method == NORM_OPTIMAL else SQP
        return ControlProblem(self._setup, replace(self._settings, method=like))

    @interruptible()
    def start(self) -> Contender:
        reading, proposed = self._first[1], self._problem.start.proposed
        worst = reading.constraints.max(initial=-np.inf)
        finding = feasible_start(self._setup, reading, proposed)
        if finding.verdict == "failed":
            raise ValueError(f"the start is not safe. {finding.detail}")
        note = "proposed from the nominal model, with no guarantee." if proposed else ""
        return Contender("start", reading.cost, worst, 1, 0, None, _rollout(reading), note=note)

    def plan(self, name: str, model: str) -> Contender:
        began = perf_counter()
        found = reference(self._setup.env, model)
        worst = found.constraints.max(initial=-np.inf)
        rollouts = int(found.success and model == "nominal")  # the truth needs none
        rollout = (found.inputs, found.states, found.constraints)
        return Contender(
            name,
            found.fun,
            worst,
            rollouts,
            int(rollouts and not worst <= 0),
            perf_counter() - began,
            rollout,
            note="" if found.success else found.message,
            failed=not found.success,
        )

    def can_run(self, method: str) -> bool:
        """Are the constants that the method needs stated, or to be had from a simulator?"""
        convertible = self._problem.variables.stretch is not None
        in_steps = not (self._setup.sheet and self._setup.sheet.continuous)  # as they are sampled
        plant = self._setup.plant if self._setup.simulated and convertible and in_steps else None
        return not self._missing(method) or (plant is not None and can_sample(plant))

    def safe(self, method: str, callback: Callable[[Result], None] | None) -> Contender:
        missing = self._missing(method) if self.can_run(method) else []
        sampled: dict[str, Any] = {name: self._sampled[name] for name in missing}
        settings = replace(self._settings, method=method, callback=callback, **sampled)
        began = perf_counter()
        result = optimize_with(self._setup.env, settings)
        if result.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        note = "" if result.success and result.certified else result.message
        if sampled:
            note = f"Its constants were sampled from the simulator, not proved. {note}".strip()
        return Contender(
            method,
            result.fun,
            np.fmax.reduce(result.history.worst, initial=-np.inf),
            result.nfev,
            result.n_unsafe,
            perf_counter() - began,
            (result.inputs, result.states, result.constraints),
            result.history,
            result.certified and not sampled,
            note,
            failed=not went_well(result),
            at_all_times=result.guarantee == "all_times",
        )

    def rival(self, method: str) -> Contender:
        (x0, first), bounds = self._first, self._problem.bounds.T
        self._rig.notice(first)
        assert self._settings.max_evals is not None
        counted, began = Counted(self._rig, self._settings.max_evals), perf_counter()
        if method == NORM_OPTIMAL:
            message = run_norm_optimal(self._problem.structure, counted, x0, *bounds)
        else:
            message = f"SciPy: {run_scipy(method, counted, x0, *bounds)}"
        history, readings = counted.history(), counted.readings.values()
        safe = [one for one in readings if not one.tripped and (one.constraints <= 0).all()]
        best = min([first, *safe], key=lambda one: one.cost)
        return Contender(
            f"{method} (unsafe)",
            best.cost,
            np.fmax.reduce(history.worst),
            len(history),
            len(history) - len(safe),
            perf_counter() - began,
            _rollout(best),
            history,
            note=f"The cost is that of its best safe rollout. {message}",
        )

    @cached_property
    def _first(self) -> tuple[Array, Reading]:
        x0, reading = self._problem.first_point
        return x0, reading or self._rig.measure(x0)

    @cached_property
    def _sampled(self) -> dict[str, Array]:
        plant, variables = self._setup.plant, self._problem.variables
        assert plant is not None
        found = sample_constants(plant, truth_of(plant).model, self._problem.start.inputs)
        return {
            name: self._problem.scaled(name, variables.convert(name, SUGGESTED_MARGIN * value))
            for name, value in zip(CONSTANTS, found, strict=True)
        }

    def _missing(self, method: str) -> list[str]:
        if not METHODS[method].needs_constants:
            return []
        return [name for name, value in self._problem.constants.items() if value is None]


def _rollout(reading: Reading) -> tuple[Array, Array, Array]:
    assert reading.trajectory is not None
    return reading.trajectory.inputs, reading.trajectory.states, reading.constraints
