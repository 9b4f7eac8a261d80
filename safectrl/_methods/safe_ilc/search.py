"""The search of safe-ilc, as data: `propose` asks for rollouts, and `update` learns from them.

Exact readings are noise of zero: the margins for noise vanish, and no rollout is repeated. Only
they let probes measure slopes, so only they can end in convergence. docs/safe-ilc.md describes
the search, and numbers its equations.
"""

from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Self

import numpy as np

from safectrl._core.arrays import Array
from safectrl._core.sample import Sample
from safectrl._methods.base import Brief
from safectrl._methods.safe_ilc.learner import Learner
from safectrl._methods.safe_ilc.merit import Merit
from safectrl._methods.safe_ilc.probes import probe_points
from safectrl._methods.safe_ilc.quadratic import Programs
from safectrl._methods.safe_ilc.step import Outlook, StepPlanner
from safectrl._methods.safe_ilc.stop_causes import why_no_start, why_unstable
from safectrl._methods.safe_ilc.surrogate import Equations, Path
from safectrl._methods.safe_ilc.target import NUDGE, Aim, find_target, second_opinion
from safectrl._methods.safe_ilc.ticks import rounding_room, walk
from safectrl._methods.safe_ilc.tubes import Guard, ProvedGuard
from safectrl._methods.safe_ilc.variation import CLEARANCE, Variation
from safectrl._proofs.mismatch import MismatchCertificate
from safectrl._system.sensors import MOST_POINTS, MOST_REPEATS
from safectrl._task.assumptions import CONSTANTS

# Scales that the first move may cover. Under noise a shorter one would show nothing.
FIRST_REACH, NOISY_REACH, PROVED_REACH = 0.01, 0.05, 3.0
GROWTH = 6.0  # of the reach, after a move that went as foretold
PROBE_FROM = 1e-4  # share of the gain that remains when the slopes are first measured
KINKED = 0.25  # share of the steps at which probes may straddle a kink
WITHHELD = 10.0  # times the negligible gain, that the margins may cost at an optimum
WORTH_A_MOVE = 0.2  # of what the margins for noise cost
WORTH_REPEATS = 2e-3  # of the gain, that the noise must cost
MORE_REPEATS = 4  # halves Gaussian noise
RETREAT = 0.5  # of the way back to the start, which a plan may have to go to regain its margins
PATIENCE, CRAWL = 10, 0.02  # so many moves must close this share of what remains
NEARLY_DONE, LAST_CRAWL = 1e-3, 0.5  # with this share of the gain to go, they must close more


class Outcome(Enum):
    CONVERGED = auto()
    NO_START = auto()  # the stated mismatch proves nothing from the start
    NO_ROOM = auto()  # the guard allows next to no move
    MISLED = auto()  # moves do not gain what the surrogate promises
    HIDDEN_STATE = auto()  # a step depends on more than its own state and input
    FLOOR = auto()  # what remains is too little to tell from errors of reading or rounding
    ON_THE_GRID = auto()  # no tick, and no pair of ticks, promises a gain within the limits
    WITHIN_NOISE = auto()  # a limit is closer than two rollouts may differ


class Stage(Enum):
    DESCEND = auto()  # by plans that are made as if there were no grid, and rounded last
    TICK = auto()  # along the grid, if there is one
    CONFIRM = auto()  # the best reading, if it may be wild
    DONE = auto()


class Purpose(Enum):
    MOVE = auto()
    PROBE = auto()
    AVERAGE = auto()  # repeat the baseline, until its mean shows room at every limit
    CONFIRM = auto()  # repeat the best rollout
    OVERRULE = auto()  # and once more, since the two disagree


@dataclass(frozen=True)
class Plan:
    """What the surrogate expects of a move: its `deviations` (steps + 1, n + m), `outputs`
    (steps, outputs) and `cost`, and the fall of the merit that it `promises`."""

    deviations: Array
    outputs: Array
    cost: float
    promises: float


@dataclass(frozen=True)
class Request:
    """Rollouts at `points` (k, d), proved from `origin`. If this is a repeat, what was read
    there `before`."""

    purpose: Purpose
    points: Array
    origin: Sample
    before: Sample | None = None
    plan: Plan | None = None


@dataclass
class Search:
    """All that a resumed run needs. No field grows with the number of rollouts."""

    brief: Brief
    equations: Equations
    programs: Programs
    tolerance: float
    start: Sample
    learner: Learner
    planner: StepPlanner
    leader: tuple[Sample, Sample]  # the best safe reading, and the origin of its proof
    averaging: bool  # repeats lower the noise
    reach: float = 0.0  # scales that the next move may cover
    stage: Stage = Stage.DESCEND
    outcome: Outcome = Outcome.NO_ROOM  # of the stages so far
    request: Request | None = None  # that is out
    aim: Aim | None = None  # the last target, from which the next is sought
    # Of the latest moves: the merit promised, the merit gained and the cost gained.
    moves: list[tuple[float, float, float]] = field(default_factory=list)
    idle: int = 0  # plans in a row that promised nothing
    repeats: int = 1  # rollouts at each new point
    last_move: bool = False  # none will be planned from the next, which can keep less room
    was_proving: bool = False
    probed_at: int = -1  # the id of the baseline whose slopes were last measured
    probe_rounds: int = 0
    confirmed: int = -1  # the id of the leader that was last repeated
    overruled: bool = False  # a wild reading has made the search begin afresh

    def __post_init__(self) -> None:
        self._outlook: Outlook | None = None  # worked out again after each rollout, and not saved

    @classmethod
    def begin(
        cls, brief: Brief, equations: Equations, programs: Programs, tolerance: float
    ) -> Self:
        """From the brief's start, with the slopes that any earlier rollouts show."""
        start, planner = brief.start, StepPlanner.of(programs)
        learner = Learner.at(equations, start)
        learner.recall(brief.earlier())
        known = (start, learner, planner, (start, start), equations.sensors.averaged)
        search = cls(brief, equations, programs, tolerance, *known)
        search.reach = PROVED_REACH if search.proof else FIRST_REACH
        search.reach = max(search.reach, 0 if search.exact else NOISY_REACH)
        return search

    @property
    def proof(self) -> MismatchCertificate | None:
        """That of the stated mismatch, for as long as it stands."""
        return self.brief.tube if self.brief.refuted.keys() <= {*CONSTANTS} else None

    @property
    def exact(self) -> bool:
        """Does a rollout show every state as it was, and as it would be again?"""
        return self.equations.sensors.read_exactly and not self.equations.varies

    @property
    def gained(self) -> float:
        return max(self.start.cost - self.learner.here.cost, 0)

    @property
    def nearly_done(self) -> bool:
        return self.outlook.target.remains <= NEARLY_DONE * self.gained

    @property
    def outlook(self) -> Outlook:
        self._outlook = self._outlook or self._look()
        return self._outlook

    # Proposing

    def propose(self) -> Request | None:
        """The rollouts to run next. None once the `outcome` is final."""
        stages = {Stage.DESCEND: self._descend, Stage.TICK: self._tick, Stage.CONFIRM: self._finish}
        while self.request is None and self.stage is not Stage.DONE:
            stages[self.stage]()
        return self.request

    def _descend(self) -> None:
        here, proof = self.learner.here, self.proof
        if self._wants_repeat(here):
            return self._again(Purpose.AVERAGE, here, here)
        if self.learner.blind:
            unstable = why_unstable(self.learner.path(), proof, here)
            if proof and why_no_start(proof, here, unstable):
                self.outcome, self.stage = Outcome.NO_START, Stage.DONE
                return None
            # If the budget runs out on the way, the remark is all that the user hears.
            self.brief.progress.remark = (
                f"Moves may be short, since {unstable.clause}" if unstable else ""
            )
        if self._out_of_points():
            return self._settle(Outcome.NO_ROOM)
        if self.exact:
            return self._move_or_probe()
        if not self._has_room(here):
            return self._settle(Outcome.WITHIN_NOISE)
        return self._move_or_average()

    def _move_or_probe(self) -> None:
        """Near the end, or when stuck, only measured slopes can tell whether anything remains."""
        outlook, stuck, learner = self.outlook, self._stuck(), self.learner
        remains, measured = outlook.target.remains, self.probed_at == learner.here.id
        if measured and remains <= outlook.goal:
            if outlook.withheld > WITHHELD * outlook.negligible:  # room that was kept is no optimum
                return self._settle(Outcome.NO_ROOM)
            return self._settle(Outcome.CONVERGED if outlook.target.settled else Outcome.MISLED)
        doubtful = remains < 0.01 * self.gained and not learner.smooth  # may be an error of slopes
        if stuck and (measured or (stuck is Outcome.NO_ROOM and not doubtful)):
            return self._settle(stuck)
        near = max(0 if self.probe_rounds else PROBE_FROM * self.gained, outlook.goal)
        if measured or not (stuck or remains <= near):
            return self._try(*self.planner.plan(outlook))
        if (points := probe_points(self.programs, outlook, self.probe_rounds)) is None:
            rounded = learner.here.spacing.any() and remains <= outlook.goal
            return self._settle(Outcome.FLOOR if rounded else Outcome.NO_ROOM)
        self.moves = self.moves[-PATIENCE // 2 :] if stuck is Outcome.NO_ROOM else []
        self.request = Request(Purpose.PROBE, points, learner.here)
        return None

    def _move_or_average(self) -> None:
        """Near the end, or when stuck, only less noise or less room can gain any more."""
        outlook, stuck = self.outlook, self._stuck()
        done, noise = outlook.target.remains <= outlook.goal, outlook.withheld + outlook.chased
        if not (done or stuck):
            self._try(*self.planner.plan(outlook))
        elif stuck and self.averaging and self._doubts_the_leader():
            self._again(Purpose.CONFIRM, *self.leader)  # no move would look better than a wild one
        elif self.averaging and self.repeats < MOST_REPEATS and noise > WORTH_REPEATS * self.gained:
            self.repeats = min(MORE_REPEATS * self.repeats, MOST_REPEATS)
            self._forget_moves()
        elif self._variation().true.any():
            self.last_move, self._outlook = True, None
            if self.outlook.target.remains > self.outlook.goal:
                self._try(*self.planner.plan(self.outlook))
            self._settle(stuck or Outcome.FLOOR)
        else:
            self._settle(stuck if stuck and not done else Outcome.FLOOR)

    def _settle(self, outcome: Outcome) -> None:
        """End the descent."""
        self.outcome, self.stage = outcome, Stage.CONFIRM
        unfinished = outcome in (Outcome.NO_ROOM, Outcome.MISLED, Outcome.FLOOR)
        if unfinished and self.learner.here.spacing.any():
            self.stage, self.last_move = Stage.TICK, False
            self._forget_moves()

    def _tick(self) -> None:
        outlook, margin = self.outlook, self.outlook.grid_margin
        if not (self._stuck() or self._out_of_points()):
            path, held = walk(self.programs, outlook, margin, outlook.negligible + outlook.chased)
            if path is not outlook.guard.here:
                return self._try(path, Merit(margin, 0 * margin, 0 * margin))
            self.outcome = self.outcome if held else Outcome.ON_THE_GRID
        self.stage = Stage.CONFIRM
        return None

    def _finish(self) -> None:
        self.stage = Stage.DONE
        if self._doubts_the_leader():
            self._again(Purpose.CONFIRM, *self.leader)

    def _try(self, path: Path, merit: Merit) -> None:
        """Ask for a plan, if it promises to lower the merit."""
        if (promises := merit(self.outlook.guard.here) - merit(path)) > 0:
            path.check_substeps()
            plan = Plan(path.deviations, path.outputs, path.cost, promises)
            self.request = Request(Purpose.MOVE, path.point[None], self.learner.here, plan=plan)
        else:
            self.idle, self.aim, self._outlook = self.idle + 1, None, None

    def _again(
        self, purpose: Purpose, sample: Sample, origin: Sample, plan: Plan | None = None
    ) -> None:
        self.request = Request(purpose, sample.x[None], origin, sample, plan)

    # Learning

    def update(self, samples: list[Sample]) -> None:
        """Take in what the request measured. That may call for a repeat at once."""
        assert self.request is not None
        request, self.request, self._outlook = self.request, None, None
        if request.purpose is Purpose.PROBE:
            return self._measured(samples)
        (sample,), before = samples, request.before
        self._rank(sample, request.origin)
        if before and sample.repeats <= before.repeats:  # other inputs, or a wild reading
            self.averaging, self.repeats = False, 1
        if request.plan:
            self._moved(sample, request.plan)
        elif request.purpose is Purpose.OVERRULE:  # all that was learnt is in doubt
            self.learner, self.aim = Learner.at(self.equations, self.start), None
            self.stage, self.reach = Stage.DESCEND, NOISY_REACH
            self.overruled, self.last_move = True, False
            self._forget_moves()
        elif request.purpose is Purpose.CONFIRM and before and self._disagree(sample, before):
            self.request = replace(request, purpose=Purpose.OVERRULE, before=sample)
        elif sample.id == self.learner.here.id:
            self.learner.stand_at(sample)
        if request.purpose is Purpose.CONFIRM:
            self.confirmed = sample.id
        return None

    def _measured(self, probes: list[Sample]) -> None:
        unfit = self.learner.measure(probes)
        self.probed_at, self.probe_rounds = self.learner.here.id, self.probe_rounds + 1
        self.aim, self.idle = None, 0
        if not self.learner.smooth:
            self._settle(Outcome.HIDDEN_STATE if unfit > KINKED else Outcome.MISLED)

    def _moved(self, sample: Sample, plan: Plan) -> None:
        """The reach grows if a move went as foretold, and shrinks if it did no good."""
        learner, origin, variation = self.learner, self.learner.here, self._variation()
        if sample.repeats < self.repeats or self._wants_repeat(sample):
            return self._again(Purpose.MOVE, sample, origin, plan)
        error, chased = variation.of_cost(origin.repeats)
        made = plan.promises - (sample.cost - plan.cost - 2 * error - chased)
        accepted = made > 0 and self._has_room(sample)
        move = (
            (plan.promises, made, origin.cost - sample.cost) if accepted else (plan.promises, 0, 0)
        )
        self.moves, self.idle = [*self.moves, move][-PATIENCE:], 0
        learner.learn(sample, plan.deviations, plan.outputs, variation, move_there=accepted)
        if made > plan.promises / 4:
            self.reach = max(self.reach, GROWTH * learner.last_size)
        else:
            self.reach = learner.last_size / (1 if made > 0 else 3)
        self.brief.progress.nit += 1
        self.brief.progress.slopes = learner.seen_slopes()
        return None

    def _forget_moves(self) -> None:
        self.moves, self.idle, self._outlook = [], 0, None

    def _stuck(self) -> Outcome | None:
        if self.idle > (1 if self.exact else 2):  # even with no last target, and no retreat
            return Outcome.NO_ROOM
        promised, made, gained = np.reshape(self.moves, (-1, 3)).T
        if len(made) >= 3 and made[-3:].sum() < 0.1 * promised[-3:].sum():
            return Outcome.MISLED
        outlook, share = self.outlook, LAST_CRAWL if self.nearly_done else CRAWL
        wanted = (share * outlook.target.remains + outlook.goal / 2) * min(outlook.allowed, 1)
        if len(made) < PATIENCE or gained.sum() > wanted:
            return None
        earlier, later = map(np.sum, np.array_split(gained, 2))
        return None if later > 2 * abs(earlier) else Outcome.NO_ROOM  # it may be gathering speed

    # Repeats

    def _out_of_points(self) -> bool:
        """The bounds on Gaussian noise hold for only so many."""
        return bool(
            self.equations.sensors.deviations and self.brief.progress.nit >= MOST_POINTS - 2
        )

    def _variation(self) -> Variation:
        return Variation(self.learner.path(), self.learner.here.next_start)

    def _wants_repeat(self, sample: Sample) -> bool:
        """Does this rollout lack room that a mean of more could show?"""
        may = self.averaging and sample.repeats < MOST_REPEATS
        return may and not self._has_room(sample) and self._clears(sample, MOST_REPEATS)

    def _has_room(self, sample: Sample) -> bool:
        """Could anything be run from this rollout, if only the same inputs again?"""
        proof = self.proof
        return proof.proves(sample, sample.x) if proof else self._clears(sample, sample.repeats)

    def _clears(self, sample: Sample, repeats: int) -> bool:
        worst = self.equations.measured_values(sample) + self._variation().floor(repeats)
        return not (worst[self.programs.guarded] >= 0).any()

    def _rank(self, sample: Sample, origin: Sample) -> None:
        best, safe = self.leader[0], (sample.constraints + sample.noise <= 0).all()
        lower = sample.cost + sample.cost_noise < best.cost + best.cost_noise
        if sample.id == best.id or (safe and lower):
            self.leader = sample, origin
        if sample.id == self.start.id:
            self.start = sample

    def _doubts_the_leader(self) -> bool:
        """Does the best cost rest on one noisy reading, which can safely be taken again?"""
        (best, origin), proof = self.leader, self.proof
        if best.repeats > 1 or best.id == self.confirmed or self.overruled:
            return False
        return self.equations.sensors.noisy and (not proof or proof.proves(origin, best.x))

    def _disagree(self, one: Sample, other: Sample) -> bool:
        error = self._variation().of_cost(self.learner.here.repeats)[0]
        return abs(one.cost - other.cost) > one.cost_noise + other.cost_noise + 2 * error

    # Looking ahead

    def _look(self) -> Outlook:
        """The guard, the margins and the target, from the present baseline."""
        learner, sample, variation = self.learner, self.learner.here, self._variation()
        here = variation.here
        rounding = sample.precision * np.abs(here.outputs).max(axis=0)[self.equations.rows.limit]
        guard = self._guard(here, rounding + variation.floor(sample.repeats))
        at_rest = guard.bound(here)
        floor = np.nan_to_num(at_rest.worst - at_rest.centre, posinf=0)
        floor[sample.constraints.size :] = 0  # of `within`, which is held all through a step
        clearance = CLEARANCE * np.clip(floor, rounding, CLEARANCE * rounding)
        # Where rollouts differ, the next must have room for one more, and may have to retreat.
        twice = not (self.exact or self.last_move)
        wanted = variation.margin(floor, sample.repeats, self.repeats, twice)
        back = (
            here if self.exact or self.idle else here.moved(RETREAT * (self.start.x - here.point))
        )
        most = -back.values - 0.1 * np.abs(back.values + floor)
        margin = np.minimum(wanted + clearance + rounding_room(here, sample.spacing), most)

        negligible = (10 * self.tolerance) ** 2 * self.gained  # (8)
        negligible += CLEARANCE * sample.precision * np.abs(here.costs).sum()
        chased, worth = variation.of_cost(sample.repeats)[1], 1 if self.exact else WORTH_A_MOVE
        task = (self.programs, here, margin, learner.scale, negligible)
        target = find_target(*task, self.aim)
        goal = negligible + chased + worth * target.multipliers @ margin
        # Before any gain there is none to compare with, but a target that lies close by is suspect.
        close = learner.blind and np.abs(target.path.deviations / learner.scale).max() < NUDGE
        if close or target.remains <= goal:
            target = second_opinion(*task, target, goal)
        if learner.blind:
            learner.expect(target.path.deviations)
        elif self.proof:  # an entry that has barely moved so far must not hold back all the others
            learner.expect(target.path.deviations / PROVED_REACH)
        self.aim, progress = target.aim, self.brief.progress
        progress.multipliers = target.multipliers[: sample.constraints.size]
        slope = self.programs.gradient(here, target.multipliers)
        progress.kkt_residual = self.brief.kkt_residual(
            here.point, here.values, slope, target.multipliers
        )
        withheld = float(target.multipliers @ margin)
        return Outlook(
            guard=guard,
            target=target,
            origin=sample,
            margin=margin,
            grid_margin=np.minimum(wanted, most),
            scale=learner.scale,
            reach=self.reach,
            allowed=self.brief.longest_multiple(target.path.point - here.point),
            negligible=float(negligible),
            withheld=withheld,
            chased=chased,
            goal=float(negligible + chased + worth * withheld),
        )

    def _guard(self, here: Path, floor: Array) -> Guard:
        if proof := self.proof:
            self.was_proving = True
            return ProvedGuard(here, self.learner.here, proof)
        if self.was_proving:  # an estimate has earned no longer move than the last
            self.was_proving, self.reach = (
                False,
                min(self.reach, self.learner.last_size or FIRST_REACH),
            )
        floor = np.where(self.programs.guarded, floor, np.nan)
        return self.learner.guard(here, floor, self.brief.caution)
