"""safe-ilc: plan on the nominal model, corrected by the measured trajectories, inside a tube."""

from dataclasses import dataclass, replace
from math import isqrt

import numpy as np

from safectrl._core import saved
from safectrl._core.arrays import Array
from safectrl._core.endings import Ending, Reason
from safectrl._core.result import Status
from safectrl._core.sample import Sample
from safectrl._methods.base import Batch, Brief, Method, Steps
from safectrl._methods.safe_ilc import from_data_sheet
from safectrl._methods.safe_ilc.first_trial import first_trial
from safectrl._methods.safe_ilc.quadratic import Programs
from safectrl._methods.safe_ilc.search import Outcome, Search
from safectrl._methods.safe_ilc.stop_causes import (
    held_by_within,
    loosest_entry,
    why_no_start,
    why_unstable,
)
from safectrl._methods.safe_ilc.surrogate import Equations
from safectrl._methods.safe_sqp import SafeSqp
from safectrl._system.model import Model
from safectrl._task.problem import MAX_JACOBIAN, MAX_VARIABLES
from safectrl._task.structure import Structure

FEW_VARIABLES = 100  # up to which safe-sqp's gradients are worth their rollouts for a last polish
OF_USE = 0.25  # of the gain: a model that has brought the search so near needs no successor
NEAR = 0.02  # of the gain: with less to go, a search that stalls has met the noise
CLOSE = 0.01  # of the gain, that safe-sqp gives up to start with more room
# Scaled up to either, the rod of experiments/size.py would take over 10 GB.
MAX_SLOPES = 25_000_000  # steps times the square of the states and inputs
MAX_STAGES = 10_000_000  # steps times substeps times the states and inputs, in a tube
REASONS = {
    Outcome.NO_ROOM: Reason.NO_ROOM_FOR_A_MOVE,
    Outcome.MISLED: Reason.MODEL_MISLEADS,
    Outcome.HIDDEN_STATE: Reason.HIDDEN_STATE,
}


@dataclass(frozen=True)
class HandedOver:
    """safe-sqp has gone on from the sample `taken_from`, and this is its saved state."""

    taken_from: Sample
    successor: bytes | None = None


@dataclass(frozen=True)
class SafeIlc(Method):
    """Iterative learning control that keeps limits. It has converged when, by measured slopes,
    less than (10 `tolerance`)^2 of the gain remains."""

    name = "safe-ilc"
    summary = "for a plant with a model: tens of rollouts; certified if a mismatch is stated"
    dense, takes_goals = False, True

    tolerance: float = SafeSqp.tolerance

    def __post_init__(self) -> None:
        self.require_positive("tolerance")

    def check_structure(self, structure: Structure | None) -> None:
        if structure is None or structure.model is None:
            raise ValueError(
                "method 'safe-ilc' plans on a model: pass a Plant, or an environment that has "
                "one, to optimize, and leave use_nominal on. Without a model, use 'safe-sqp'."
            )
        if structure.controls is None:
            raise ValueError("method 'safe-ilc' cannot search over a Policy; use 'safe-sqp'")

    def first_trial(self, brief: Brief) -> Array | Ending:
        return first_trial(brief, brief.sheet) if brief.sheet else super().first_trial(brief)

    def search(self, brief: Brief) -> Steps[Ending]:
        if brief.sheet is not None:
            return (yield from from_data_sheet.search(brief, brief.sheet, self.tolerance))
        if handed := brief.resumed(HandedOver):
            return (yield from self._successor(brief, handed))
        structure = brief.structure
        assert structure and structure.model and structure.controls  # noqa: PT018
        equations = Equations(brief, structure.model, structure.controls)
        if unlike := equations.why_unlike(brief.start):
            if brief.tube is not None and brief.tube.covers(brief.start):
                return unlike
            return (yield from self._hand_over(brief, brief.start, unlike))
        live = equations, Programs(brief, equations)
        search = brief.resumed(Search, *live) or Search.begin(brief, *live, self.tolerance)
        while request := search.propose():
            again = request.before is not None
            search.update((yield Batch(request.points, request.origin, again=again, state=search)))
        brief.progress.remark = ""
        ending, worth_more = _ending(search)
        return (
            (yield from self._hand_over(brief, _roomiest(search), ending)) if worth_more else ending
        )

    def _hand_over(self, brief: Brief, start: Sample, why: Ending) -> Steps[Ending]:
        """Let safe-sqp go on from `start`, if the problem is not too large for it."""
        if start.x.size > MAX_VARIABLES or start.x.size * start.constraints.size > MAX_JACOBIAN:
            brief.progress.remark = "The problem is too large for 'safe-sqp' to take over."
            return why
        brief.progress.remark = f"safe-sqp took over, since {why.clause}"
        brief.progress.multipliers, brief.progress.kkt_residual = None, np.nan
        return (yield from self._successor(brief, HandedOver(start)))

    def _successor(self, brief: Brief, handed: HandedOver) -> Steps[Ending]:
        """safe-sqp's search, with each of its states marked as that of a hand-over."""
        rest = brief.for_successor(handed.taken_from, handed.successor)
        if not (brief.structure and brief.structure.model and brief.structure.model.is_small()):
            rest.structure = None
        steps = SafeSqp(self.tolerance).search(rest)
        try:
            batch = next(steps)
            state: HandedOver | None = handed  # leads to the first batch, even if that has none
            while True:
                if batch.state is not None:
                    state = replace(handed, successor=saved.dump(batch.state))
                batch, state = steps.send((yield replace(batch, state=state))), None
        except StopIteration as stop:
            return stop.value  # type: ignore[no-any-return]


def check_plant_size(model: Model, steps: int, proved: bool) -> None:
    """Raise ValueError if a plant with no data sheet is too large to plan on."""
    n, width = model.initial_state.size, len(model.names)
    size = f"{steps:,} steps of {n:,} states"
    if (slopes := steps * width**2) > MAX_SLOPES:
        raise ValueError(
            f"{size} have {slopes:,} slopes, and the size limit is {MAX_SLOPES:,}. Take at most "
            f"{MAX_SLOPES // width**2:,} longer steps, or a coarser model with at most "
            f"{isqrt(MAX_SLOPES // steps):,} states and inputs."
        )
    if proved and model.dt is not None and steps * model.substeps * width > MAX_STAGES:
        raise ValueError(
            f"{size}, times {model.substeps:,} substeps, are past the size limit of "
            f"{MAX_STAGES:,} for a proof. Take at most {MAX_STAGES // (steps * width):,} substeps, "
            "with the fastest states as settled, or a shorter horizon."
        )


def _ending(search: Search) -> tuple[Ending, bool]:
    """Why a search has ended, and whether one without a model could gain more."""
    outcome, proof, here = search.outcome, search.proof, search.learner.here
    unstable = why_unstable(search.learner.path(), proof, here)
    if outcome is Outcome.NO_START and proof and (why := why_no_start(proof, here, unstable)):
        return why, False
    outlook, hidden = search.outlook, outcome is Outcome.HIDDEN_STATE
    if search.brief.tube and (why := held_by_within(search.brief.tube, outlook)):
        return why, False
    if outcome is Outcome.CONVERGED:
        return Reason.KKT_POINT(), False
    if outcome is Outcome.ON_THE_GRID and search.exact:
        return Reason.ON_THE_GRID(), False
    if hidden or outlook.target.remains + outlook.withheld <= NEAR * search.gained:
        unstable = None  # it is not what held the search back
    if not search.exact:
        return unstable or _at_the_floor(search), False
    if proof and unstable:
        return unstable, False
    if outcome is Outcome.FLOOR:
        return Reason.BELOW_ROUNDING(), False
    if proof and outcome is Outcome.NO_ROOM and not search.nearly_done:
        return loosest_entry(proof, here, outlook), False
    if proof:
        return Reason.HIDDEN_STATE() if hidden else Reason.STALLED(), False
    if outlook.target.remains >= OF_USE * search.gained or (
        hidden and here.x.size <= FEW_VARIABLES
    ):
        return unstable or REASONS[outcome](), True
    return REASONS[outcome](), False


def _at_the_floor(search: Search) -> Ending:
    """How a search ends whose slopes cannot be measured."""
    outcome, varies = search.outcome, search.equations.varies
    status = (Status.NOISE_FLOOR if varies else Status.PRECISION_LIMIT).value
    if outcome is Outcome.WITHIN_NOISE:
        return Reason.NO_OTHER_ROLLOUT(status=status)
    if outcome is Outcome.ON_THE_GRID:
        return Reason.ON_THE_GRID(status=status)
    if outcome is Outcome.FLOOR or search.outlook.target.remains < NEAR * search.gained:
        return Reason.ROLLOUTS_DIFFER() if varies else Reason.UNMEASURED()
    if proof := search.proof:
        return loosest_entry(proof, search.learner.here, search.outlook)
    return REASONS[outcome]()


def _roomiest(search: Search) -> Sample:
    """The first rollout that came close to the best cost. It kept more room than the later."""
    here = search.learner.here
    close = (one for one in search.brief.earlier() if one.cost <= here.cost + CLOSE * search.gained)
    return next((one for one in close if (one.constraints + one.noise < 0).all()), here)
