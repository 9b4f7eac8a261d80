"""The main entry point for an environment."""

import warnings
from collections.abc import Mapping
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from safectrl._control.choice import AUTO, SQP, has_tube
from safectrl._control.parameterisations import Over
from safectrl._control.problem import ControlProblem
from safectrl._control.result import ControlResult, joined
from safectrl._core.endings import CHANGED_ACTIONS, NOT_MODELLED, Reason
from safectrl._driver.execution import drive
from safectrl._driver.scheduler import InfeasibleStart
from safectrl._methods import method_for
from safectrl._plants.registry import Source
from safectrl._rigs.episode import NotModelled
from safectrl._rigs.setup import Constraints, Setup
from safectrl._task.settings import Callback, ControlSettings, FilePath, PerState, Sources


def optimize(
    env: Source,
    method: str = ControlSettings.method,
    *,
    x0: ArrayLike | None = ControlSettings.x0,
    over: Over = ControlSettings.over,
    horizon: int | None = ControlSettings.horizon,
    constraints: Constraints | None = ControlSettings.constraints,
    seed: int = ControlSettings.seed,
    reset_tolerance: PerState = ControlSettings.reset_tolerance,
    on_termination: str = ControlSettings.on_termination,
    use_nominal: bool = ControlSettings.use_nominal,
    use_constants: bool = ControlSettings.use_constants,
    bounds: Any = ControlSettings.bounds,
    lipschitz: ArrayLike | None = ControlSettings.lipschitz,
    smoothness: ArrayLike | None = ControlSettings.smoothness,
    noise: ArrayLike | None = ControlSettings.noise,
    noise_std: ArrayLike | None = ControlSettings.noise_std,
    state_noise: PerState | None = ControlSettings.state_noise,
    state_noise_std: PerState | None = ControlSettings.state_noise_std,
    confidence: float = ControlSettings.confidence,
    resolution: ArrayLike | None = ControlSettings.resolution,
    max_evals: int | None = ControlSettings.max_evals,
    on_violation: str = ControlSettings.on_violation,
    options: Mapping[str, Any] | None = ControlSettings.options,
    callback: Callback | None = ControlSettings.callback,
    journal: FilePath | None = ControlSettings.journal,
    executor: Executor | None = ControlSettings.executor,
    max_step: ArrayLike | None = ControlSettings.max_step,
    scale: ArrayLike | None = ControlSettings.scale,
    cost_noise: float | None = ControlSettings.cost_noise,
    cost_noise_std: float | None = ControlSettings.cost_noise_std,
    learnt_from: Sources | None = ControlSettings.learnt_from,
) -> ControlResult:
    """Improve an environment's safe input sequence by rollouts that break no limit.

    Start, bounds, constants and noise come from the environment unless they are passed. Arguments
    not listed here are those of `minimize` and `RolloutOracle`.

    Parameters
    ----------
    env
        A Gymnasium environment, its id, a `Plant`, or a .py file.
    method
        "auto" takes "safe-ilc" where a plant's model describes the observations, and otherwise
        "safe-sqp"; so it does if only the constants could certify the run, or for options,
        constants or noise that are passed. It keeps the proof from a mismatch wherever safe-ilc
        can take those, and otherwise warns before the first rollout. A journal keeps its method.
    x0
        Inputs that are known to be safe, (horizon, inputs) or flat. If there are none, a
        `Feedback(gain=K)` starts from v = 0, which you vouch for. Otherwise a data sheet
        proves the first trial like any other. With no data sheet, a start is proposed from the
        nominal model, and that first rollout carries no guarantee.
    over
        The variables: by default the full sequence, or else `Knots`, `Feedback` or `Policy`.
        `bounds`, `resolution`, `max_step`, `scale` and constants that are passed refer to these.
    reset_tolerance
        How far the true start may differ between two rollouts. With a plant, it takes the same
        forms as `state_noise`.
    state_noise, state_noise_std
        The bound and the standard deviation of each measured state's error: a number, one per
        state, or a dict by name. The cost and limits are then the plant's, of those readings.
    on_termination
        "unsafe" counts an episode that terminates as a violation, unless it does so on its last
        step and so does the start's. "done" is for tasks that end at a goal.
    use_nominal
        Plan on the nominal model or, in safe-sqp, take a first guess at the curvature from it.
    use_constants
        Take the environment's lipschitz and smoothness, and its plant's mismatch.
    learnt_from
        Journals, or folders of runs and fits, of the same machine with any task. The parameters
        begin as those left them, but for any whose range is stated otherwise now.
    """
    return optimize_with(env, ControlSettings.among(locals()))


def optimize_with(env: Source, settings: ControlSettings) -> ControlResult:
    """`optimize`, with its arguments in one value."""
    may_switch = settings.method == AUTO and not settings.states_are_noisy
    with ControlProblem(env, settings) as problem:
        try:
            result, reason = _search(problem)
        except NotModelled:  # in the first rollout
            if not may_switch:
                raise
            return _without_the_model(problem.setup, settings, None)
        if reason is not Reason.NOT_AS_MODELLED:
            return result
        if may_switch:
            return _without_the_model(problem.setup, settings, result)
        if not result.nit:  # a start at rest did not show it
            raise ValueError(NOT_MODELLED)
        return result


def _search(problem: ControlProblem) -> tuple[ControlResult, Reason]:
    with closing(problem.rig()) as rig:
        # What can be refused without a rollout is refused first.
        method_for(problem.settings).check_structure(problem.structure)
        problem.check_size()
        if problem.settings.executor is not None:
            rig.packed()
        try:
            experiment = problem.experiment()
            result = drive(experiment, rig, known_start=problem.first_point[1])
        except InfeasibleStart as error:
            raise ValueError(f"{error}{problem.start.advice(rig.ended_early)}") from None
        reason = experiment.ending.reason if experiment.ending else Reason.RUNNING
        if reason is Reason.ACTIONS_CHANGED and not result.nit:  # a start at rest did not show it
            raise ValueError(CHANGED_ACTIONS)
        return problem.result(result, experiment.best_reading), reason


def _without_the_model(
    setup: Setup, settings: ControlSettings, before: ControlResult | None
) -> ControlResult:
    """Search by safe-sqp, once an episode has shown that a wrapper stands before the model."""
    if has_tube(settings, setup):
        warnings.warn(f"This run has no proof of safety: {NOT_MODELLED}.", stacklevel=1)
    settings = replace(settings, method=SQP)
    if before is None or settings.journal is not None:  # which holds the rollouts made so far
        return _search(ControlProblem(setup, settings))[0]
    if settings.max_evals is not None:
        if before.nfev >= settings.max_evals:
            return before
        settings = replace(settings, max_evals=settings.max_evals - before.nfev)
    return joined(before, _search(ControlProblem(setup, settings))[0])
