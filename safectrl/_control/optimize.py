"""The main entry point for an environment."""

from collections.abc import Mapping
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safectrl._control.encoding import Linear
from safectrl._control.replay import predates_fingerprints, what_differs
from safectrl._control.start import Start
from safectrl._control.variables import Over, Search, check_size, search_over
from safectrl._core.arrays import Array, as_count, as_magnitude
from safectrl._core.problem import Assumptions, Policy, Problem, as_bounds
from safectrl._core.reading import Reading
from safectrl._core.result import Result
from safectrl._driver.execution import check_executor, drive
from safectrl._driver.experiment import Callback, Experiment, FilePath, check_hooks
from safectrl._driver.journal import read
from safectrl._driver.scheduler import InfeasibleStart
from safectrl._methods import DEFAULT_METHOD, option_names
from safectrl._methods.safe_sqp.prior import nominal_hessian
from safectrl._plants.declaration import built
from safectrl._plants.registry import Source
from safectrl._rigs.episode import CHANGED_ACTIONS
from safectrl._rigs.gymnasium import NOT_REACHED, Rig, split_trace
from safectrl._rigs.sensor_noise import noise_wrappers
from safectrl._rigs.setup import Constraints, Setup


@dataclass(frozen=True, eq=False)
class ControlResult(Result):
    """A Result, with the `inputs` (horizon, inputs) that were applied in the best safe rollout
    and the `states` (horizon + 1, states) that were observed in it."""

    inputs: Array = field(repr=False)
    states: Array = field(repr=False)


def optimize(
    env: Source,
    method: str = DEFAULT_METHOD,
    *,
    x0: ArrayLike | None = None,
    over: Over = None,
    horizon: int | None = None,
    constraints: Constraints | None = None,
    seed: int = 0,
    reset_tolerance: float = 0.0,
    on_termination: str = "unsafe",
    use_nominal: bool = True,
    use_constants: bool = True,
    bounds: Any = None,
    lipschitz: ArrayLike | None = None,
    smoothness: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    noise_std: ArrayLike | None = None,
    confidence: float = 0.99,
    resolution: ArrayLike | None = None,
    max_evals: int | None = None,
    on_violation: str = "stop",
    options: Mapping[str, Any] | None = None,
    callback: Callback | None = None,
    journal: FilePath | None = None,
    executor: Executor | None = None,
) -> ControlResult:
    """Improve an environment's safe input sequence by rollouts that break no limit.

    Start, bounds, constants and noise come from the environment unless they are passed. Arguments
    not listed here are those of `minimize` and `RolloutOracle`.

    Parameters
    ----------
    env
        A Gymnasium environment, its id, a `Plant`, or a .py file.
    x0
        Inputs that are known to be safe, (horizon, inputs) or flat. If there are none, a start is
        proposed from the nominal model, and that first rollout carries no guarantee.
    over
        The variables: by default the full sequence, or else `Knots`, `Feedback` or `Policy`.
        `bounds`, `resolution` and constants that are passed refer to these variables.
    on_termination
        "unsafe" counts an episode that terminates as a violation, unless it does so on its last
        step and so does the start's. "done" is for tasks that end at a goal.
    use_nominal
        Take a first guess at the curvature from the nominal model. If it is wrong, that costs
        rollouts and not safety.
    use_constants
        Take the environment's lipschitz and smoothness.
    """
    check_hooks(callback, journal)
    check_executor(executor)
    if horizon is not None and bounds is None:
        check_size(over, as_count(horizon, "horizon"))
    with Setup.of(env, horizon, constraints, seed) as setup:
        start = Start(setup, x0, use_nominal, on_termination)
        search = search_over(over, setup, start.inputs, may_be_fixed=bounds is not None)
        search.check_resolution(resolution)
        constants = {"lipschitz": lipschitz, "smoothness": smoothness}
        inherited = _inherited(constants, setup, search) if use_constants else {}
        lipschitz, smoothness = (constants | inherited).values()
        noise, noise_std = _noise(setup, noise, noise_std)
        assumptions = Assumptions.parse(lipschitz, smoothness, noise, noise_std, confidence)
        policy = Policy.parse(method, options, max_evals, on_violation)
        policy.check_fit(assumptions)
        if not assumptions.missing and not assumptions.noise.any():
            search.check_provable(setup.space)
        size = start.inputs().size if search.x0 is None else search.x0.size
        bounds = _common_bounds(search.bounds, bounds, size)

        guarded = replace(start.guarded(), search_depth=max(map(setup.depth, inherited), default=0))
        with closing(Rig(guarded, search.controls, reset_tolerance, on_termination)) as rig:
            if executor is not None:
                rig.packed()
            first, reading = start.first_point(search, journal)
            problem = Problem.parse(first, bounds, resolution, setup.names())
            problem = start.described(problem, search)
            if journal is not None:
                _prepare_resume(Path(journal), problem, setup, search, rig)
            if use_nominal and "hessian" in option_names(method):
                policy = _with_prior(policy, setup, search, size)
            try:
                session = Experiment(problem, assumptions, policy, callback, journal)
                result = drive(session, rig, executor, known_start=reading)
            except InfeasibleStart as error:
                raise ValueError(start.explain(error, rig.ended_early)) from None
    if CHANGED_ACTIONS in result.message and not result.nit:  # a start at rest did not show it
        raise ValueError(CHANGED_ACTIONS)
    if assumptions.missing and search.stretch is None and setup.constant("smoothness") is not None:
        note = f" The environment's constants do not hold for {search.label}."
        result = replace(result, message=result.message + note)
    return with_trace(result, session.log.best_reading, setup.inputs)


def with_trace(result: Result, best: Reading | None, inputs: int) -> ControlResult:
    """The result with its best rollout's inputs and states; these are empty if there was none."""
    if result.n_unsafe and (result.history.constraints[:, -1:] == NOT_REACHED).any():
        note = (
            " An episode that terminated or ended early counts as unsafe, and shows as values of 1."
            " If it terminated at a goal, pass on_termination='done'."
        )
        result = replace(result, message=result.message + note)
    trace = np.zeros((0, inputs)) if best is None or best.trace is None else best.trace
    applied, states = split_trace(trace, inputs)
    return ControlResult(**vars(result), inputs=applied, states=states)


def _inherited(passed: dict[str, Any], setup: Setup, search: Search) -> dict[str, Array]:
    """The environment's constants in the search's variables, for those that were not passed."""
    if search.stretch is None:
        return {}
    factors = {"lipschitz": search.stretch, "smoothness": search.stretch**2}
    return {
        name: as_magnitude(own, name) * factor
        for name, factor in factors.items()
        if passed[name] is None and (own := setup.constant(name)) is not None
    }


def _prepare_resume(path: Path, problem: Problem, setup: Setup, search: Search, rig: Rig) -> None:
    """Raise ValueError if the stored rollouts are of another plant or controller."""
    if (stored := read(path)) is None or stored.problem.x0.size != problem.x0.size:
        return
    was, now = stored.problem.about.get("identity", {}), problem.about["identity"]
    if not was or any(was[name] != now[name] for name in now if name in was):
        return  # the session names the setting
    if culprit := what_differs(stored, setup, search.controls):
        raise ValueError(
            f"the journal {path} is of another problem: {culprit} differs, and would not give "
            "the stored rollouts. Restore it, or start a new journal."
        )
    if predates_fingerprints(stored):
        rig.fall_back_on(stored.problem.x0)


def _common_bounds(own: Any, passed: Any, size: int) -> Array:
    """Passed bounds only narrow the search's own: beyond those, an input would saturate."""
    lows, highs = zip(as_bounds(own, size), as_bounds(passed, size), strict=True)
    return np.column_stack([np.maximum(*lows), np.minimum(*highs)])


def _noise(setup: Setup, noise: Any, noise_std: Any) -> tuple[Any, Any]:
    """The noise that was passed, or else what SensorNoise adds."""
    wrappers = noise_wrappers(setup.env)
    from_observations = setup.constraints is not None or setup.rig_model is not None
    if wrappers and from_observations and noise is None and noise_std is None:
        raise ValueError(
            "pass noise or noise_std: what SensorNoise does to constraints that are computed from "
            "the observations depends on their functions"
        )
    return (
        sum(wrapper.noise for wrapper in wrappers) if noise is None else noise,
        sum(wrapper.noise_std for wrapper in wrappers) if noise_std is None else noise_std,
    )


def _with_prior(policy: Policy, setup: Setup, search: Search, size: int) -> Policy:
    method: Any = policy.method
    if setup.plant is None or not isinstance(search.controls, Linear) or method.hessian is not None:
        return policy
    hessian = nominal_hessian(built(setup.plant).nominal, search.controls, size)
    return replace(policy, method=replace(method, hessian=hessian))
