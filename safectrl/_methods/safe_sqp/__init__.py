"""safe-sqp: probe, plan a step by a QCQP, walk along it, and repeat."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from safectrl._core.arrays import Array, as_array
from safectrl._core.endings import Ending, Reason
from safectrl._core.result import Status
from safectrl._core.sample import Sample
from safectrl._methods.base import Brief, Method, Steps, saving
from safectrl._methods.probing import Gradients
from safectrl._methods.safe_sqp.convergence import Convergence, stuck
from safectrl._methods.safe_sqp.curvature import Curvature
from safectrl._methods.safe_sqp.grid_search import finish_on_grid
from safectrl._methods.safe_sqp.line_search import walk
from safectrl._methods.safe_sqp.plan import Planner
from safectrl._methods.safe_sqp.prior import Hessian, nominal_hessian
from safectrl._methods.safe_sqp.probes import first_gradients, later_lengths, size_up
from safectrl._methods.safe_sqp.saddle import step_off, way_down
from safectrl._methods.safe_sqp.step_limiter import StepLimiter
from safectrl._methods.safe_sqp.stepwise import StepwiseProbes
from safectrl._methods.subproblem import SOLVERS
from safectrl._task.structure import Structure


@dataclass
class SqpState:
    """All that safe-sqp remembers from one iteration to the next. It is saved with the probes.

    The search began at `start`. The next probes are to have these `lengths` (d,).
    """

    start: Sample
    limiter: StepLimiter
    stepwise: StepwiseProbes | None
    curvature: Curvature
    planner: Planner
    convergence: Convergence
    lengths: Array


@dataclass(frozen=True)
class SafeSqp(Method):
    """Sequential QCQPs on a quasi-Newton model, inside what the samples prove to be safe.

    `tolerance` is the relative stationarity that counts as converged. `hessian` is a guess at
    the Lagrangian's Hessian: a (d, d) matrix, or a function of (x, multipliers) that gives one.
    `solver` is "dual", which falls back on IPOPT, or "ipopt".
    """

    name = "safe-sqp"
    summary = "needs no model: few rollouts; certified if both constants are stated"
    handles_noise = takes_goals = True

    tolerance: float = 1e-4
    hessian: Any = None
    solver: str = "dual"

    def __post_init__(self) -> None:
        self.require_positive("tolerance")
        if not isinstance(self.solver, str) or self.solver not in SOLVERS:
            raise ValueError(f"option 'solver' must be 'dual' or 'ipopt', got {self.solver!r}")

    def check_size(self, variables: int) -> None:
        if self.hessian is not None and not callable(self.hessian):
            _square(self.hessian, variables)

    def check_structure(self, structure: Structure | None) -> None:
        model = structure.model if structure and structure.controls else None
        if self.hessian is None and model is not None and not model.is_small():
            raise ValueError(
                f"a nominal model of {len(model.steps):,} steps is too large to take curvature "
                "from; pass use_nominal=False or --no-nominal, or take fewer steps"
            )

    def search(self, brief: Brief) -> Steps[Ending]:
        brief = brief.starting_at(brief.start)
        if state := brief.resumed(SqpState):
            brief.start = state.start  # which differs where another method has handed over
        limiter = state.limiter if state else StepLimiter(brief)
        ending = yield from self._descend(brief, limiter, state)
        if ending.status is Status.METHOD_ERROR:
            return ending
        return (yield from finish_on_grid(brief, limiter, ending))

    def _descend(self, brief: Brief, limiter: StepLimiter, state: SqpState | None) -> Steps[Ending]:
        stepwise = state.stepwise if state else StepwiseProbes.where_cheaper(brief)
        at = yield from (_later_gradients(state) if state else _first(limiter, stepwise))
        if at is None:
            return stuck(brief)
        model = _in_free_variables(brief, nominal_hessian(brief.structure, brief.free.size))
        prior = model if self.hessian is None else _in_free_variables(brief, self.hessian)
        prior = prior or (stepwise.hessian if stepwise and stepwise.has_fitted else None)
        if state:
            state.curvature.update(at, state.planner.multipliers, prior)
        else:
            parts = Curvature(at, prior), Planner(brief), Convergence(brief, self.tolerance)
            state = SqpState(brief.start, limiter, stepwise, *parts, at.steps)
            yield from size_up(brief, limiter, at, state.curvature, prior)

        curvature, convergence = state.curvature, state.convergence
        planning = partial(state.planner.plan, SOLVERS[self.solver](), limiter)
        while plan := planning(at, curvature) or planning(at, curvature.reset()):
            if not (converged := convergence.is_kkt_point(at, plan, curvature)):
                yield from walk(brief, limiter, at, plan)
            brief.progress.iterated(plan.multipliers, convergence.kkt_residual(at, plan))
            if converged and model:
                down = way_down(brief, at, plan, model, convergence.held, self.tolerance)
                bend = 1 if down is None else (yield from step_off(limiter, at, plan, down))
                if not bend:
                    return Reason.SADDLE()
                converged = bend > 0
            over = converged or (
                convergence.has_stalled(at, limiter.here) and not curvature.forget()
            )
            if over and not (stepwise and stepwise.retire_if_rough()):
                return Reason.KKT_POINT() if converged else stuck(brief, Reason.STALLED)
            state.lengths = later_lengths(limiter, at, plan, curvature)
            if (at := (yield from _later_gradients(state))) is None:
                return stuck(brief)
            curvature.update(at, plan.multipliers, prior)
        return Reason.NO_SOLVER()


def _in_free_variables(brief: Brief, guess: Any) -> Hessian | None:
    """A Hessian in the user's variables, as a matrix or a function, in those of the brief."""

    def hessian(x: Array, multipliers: Array) -> Array:
        matrix = guess(brief.embed(x), multipliers.copy()) if callable(guess) else guess
        free = _square(matrix, brief.free.size)[np.ix_(brief.free, brief.free)]
        return free * np.outer(brief.scale, brief.scale)

    return None if guess is None else hessian


def _first(limiter: StepLimiter, stepwise: StepwiseProbes | None) -> Steps[Gradients | None]:
    """From a few probes of every variable if those serve, and otherwise from one of each."""
    if stepwise and (found := (yield from stepwise.gradients(limiter.here))):
        return limiter.adopt(found)
    return (yield from first_gradients(limiter))


def _later_gradients(state: SqpState) -> Steps[Gradients | None]:
    """Likewise. A resumed search begins here, so the first batch carries the state."""
    limiter, stepwise = state.limiter, state.stepwise
    if not (stepwise and stepwise.active):
        return (yield from saving(state, _one_by_one(limiter, state.lengths)))
    if found := (yield from saving(state, stepwise.gradients(limiter.here))):
        return limiter.adopt(found)
    return (yield from _one_by_one(limiter, state.lengths))


def _one_by_one(limiter: StepLimiter, lengths: Array) -> Steps[Gradients | None]:
    points = limiter.probe_points(lengths)
    return None if points is None else (yield from limiter.probe(points))


def _square(value: Any, d: int) -> Array:
    matrix = as_array(value, "option 'hessian'")
    if matrix.shape != (d, d):
        raise ValueError(f"option 'hessian' must have shape ({d}, {d}), got {matrix.shape}")
    return matrix
