"""safe-ilc from a data sheet: plan at the best fit, with the margins that a proof needs.

The certificate learns from each log, so this search keeps nothing but the trial that is out.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from safectrl._core.arrays import Array
from safectrl._core.endings import Ending, Reason
from safectrl._core.progress import report
from safectrl._core.sample import Sample
from safectrl._knowledge import Band
from safectrl._methods.base import Batch, Brief, Steps
from safectrl._methods.fit.blame import Blame, logs_of
from safectrl._methods.safe_ilc.anchor import Anchor
from safectrl._methods.safe_ilc.growth import Growth
from safectrl._methods.safe_ilc.program import Plan, Program
from safectrl._methods.safe_ilc.sheet_stalls import why_no_trial
from safectrl._proofs.data_sheet import SheetCertificate
from safectrl._proofs.enclosure.motion import Drive
from safectrl._system.sensors import MOST_POINTS

ROUNDS = 5  # of planning with the margins that the last plan's proof needed
SPARE = 0.1  # of each margin, that is kept besides
CLEARANCE = 1e-6  # of a limit's size, that is kept for IPOPT's tolerance
SETTLED = (
    0.25  # of what the margins cost: if less is spare than this, another round is not worth it
)
SLIGHT = 2e-3  # of what a trial could gain, that is not worth another round
FINER = 1.2  # times as many pieces, for which the program is built again
HALVINGS = 8  # of a plan that cannot be proved, towards the best trial
WORTH = (
    0.02  # of what the margins cost, that a trial must gain once the cells have stopped shrinking
)
FAINT, FIRST_REACH = 1e-4, 0.1  # boldness that widens no margin, and that is tried first
IDLE = 3  # trials in a row that gain nothing

Rounds = tuple[Plan, Array, list[tuple[Plan, Band]]]  # the last plan, its margins, and the proved


@dataclass
class Out:
    """The trial at `point` is out, and was planned from `origin`."""

    point: Array
    origin: Sample


@dataclass(frozen=True)
class Proposal:
    """The best trial that could be proved, if any, and what the best fit says of it: its `gain`
    on the best trial so far, and how much more its margins hold back. `plan` is the last. They
    count the `penalty` on the goals that the best trial misses."""

    band: Band | None
    point: Array
    gain: float
    held: float
    plan: Plan
    margins: Array
    penalty: float


def search(brief: Brief, sheet: SheetCertificate, tolerance: float) -> Steps[Ending]:
    if out := brief.resumed(Out):
        yield Batch(out.point[None], out.origin, state=out)
    while not brief.refuted and brief.caution == 1:
        trials = list(brief.earlier())
        best = min(trials, key=lambda trial: (trial.shortfall, trial.cost))
        proposal = Planner(brief, sheet, best).propose()
        gained, held = abs(_first_cost(sheet, trials[0]) - best.cost), proposal.held
        progress, plan = brief.progress, proposal.plan
        progress.multipliers = np.pad(
            plan.prices[: sheet.declared], (0, best.constraints.size - sheet.declared)
        )
        holding = f"The margins for what is not known hold back about {held:.2g} of the cost."
        progress.remark = "" if proposal.penalty else holding
        least = max(tolerance * gained, WORTH * (proposal.penalty or held) * _has_settled(sheet))
        idle = sum(trial.id > best.id for trial in trials) >= IDLE or len(trials) >= MOST_POINTS - 1
        idle |= any(np.array_equal(trial.x, proposal.point) for trial in trials)
        if proposal.band is None or not proposal.gain > least or idle:
            progress.remark = ""
            return _ending(brief, sheet, proposal, tolerance * gained)
        sheet.keep(proposal.band)
        progress.nit += 1
        yield Batch(proposal.point[None], best, state=Out(proposal.point, best))
    return Reason.SHEET_REFUTED(remedy="")  # which the driver works out, from every log


class Planner:
    """One trial, from the `best` so far."""

    def __init__(self, brief: Brief, sheet: SheetCertificate, best: Sample) -> None:
        self._brief, self._sheet, self._best = brief, sheet, best
        room = brief.step_room(best)
        self._box = np.maximum(brief.lower, best.x - room), np.minimum(brief.upper, best.x + room)
        self._anchor, self._origin = None, best
        if log := sheet.learnt.baseline:
            fit = sheet.fit(Drive.logged(log.inputs, log.readings, log.timing), "Planning a trial")
            self._anchor = Anchor(
                fit, sheet.plain(fit.cell.regime), fed_back=sheet.controls.gain is not None
            )
            self._origin = next((one for one in brief.earlier() if one.id == log.id), best)
        bounds = sheet.bounds
        values = np.pad(
            best.constraints[: sheet.declared], (0, bounds.size - sheet.declared), constant_values=1
        )
        self._clearance = CLEARANCE * (np.abs(bounds) + np.abs(values))
        self._kept = sheet.implied

    def propose(self) -> Proposal:
        program, here, free = self._without_margins()
        about, most = [here.goals] * 2 if self._best.goals is None else self._best.goals
        here = program.penalised(here, about if (about > 0).any() else most)
        rounds = self._with_slopes if free.boldness > FAINT else self._with_margins
        plan, margins, proved = rounds(program, here, free)
        if not proved and (shorter := self._shortened(program, plan)):
            proved.append(shorter)
        if not proved:
            held = max(here.cost - free.cost, 0)
            return Proposal(None, self._best.x, 0.0, held, plan, margins, here.penalty)
        chosen, band = min(proved, key=lambda pair: pair[0].cost)
        if here.penalty:  # a step towards the goals gains, even if it may not meet them
            chosen = program.penalised(chosen, chosen.goals)
        chosen = replace(chosen, solved=free.solved)  # or nothing is known of the optimum
        gain, held = here.cost - chosen.cost, max(min(chosen.cost, here.cost) - free.cost, 0)
        return Proposal(band, self._snap(chosen.point), gain, held, chosen, margins, here.penalty)

    def _with_margins(self, program: Program, here: Plan, free: Plan) -> Rounds:
        plan, margins, proved = free, self._clearance, list[tuple[Plan, Band]]()
        slight = SLIGHT * max(here.cost - free.cost, 0)
        for round_ in range(ROUNDS):
            band = self._sheet.band(self._snap(plan.point), hasty=True)
            needed = np.where(self._kept, 0, band.rows - plan.rows)
            heeded = program.heed(plan, band)
            if band.proved:
                proved.append((heeded, band))
                spare, aimed = plan.prices @ (margins - needed), heeded.penalty <= plan.penalty
                if aimed and spare <= SETTLED * (plan.cost - free.cost) + slight:
                    break
            if not np.isfinite(needed).all() or round_ == ROUNDS - 1:
                break
            # The next plan's proof needs a little more or less. Margins that are cheap are doubled.
            share = np.clip(slight / (plan.prices @ np.abs(needed) + 1e-300) / 2, SPARE, 1)
            left = np.maximum(
                self._sheet.widths / 2 - needed, 0
            )  # a margin must leave its limit open
            wanted = needed + np.minimum(share * np.abs(needed), left / 4) + self._clearance
            # The first proof is of the boldest plan. After that, a margin that was too small stays.
            if round_ and not band.proved:
                wanted = np.maximum(wanted, margins) + program.around(np.maximum(band.rows, 0))
            margins = wanted
            if not (other := self._solve(program, margins)).solved:
                other = self._solve(program, np.minimum(margins, -here.rows))
            if not other.solved:
                break
            plan = other
        return plan, margins, proved

    def _with_slopes(self, program: Program, here: Plan, free: Plan) -> Rounds:
        """Margins grow with the move from the baseline. Each proof shows how, and the next plan is
        of the boldness at which they then cost least."""
        origin, proved = self._origin.x, list[tuple[Plan, Band]]()
        least = np.where(self._kept, 0, self._sheet.band(origin).rows - program.at(origin).rows)
        if not np.isfinite(least).all():
            return free, self._clearance, proved
        growth = Growth(least + self._clearance)
        margins = np.minimum(growth.margins(0), -here.rows)
        plan = self._solve(program, margins, min(free.boldness, FIRST_REACH))
        for _ in range(2 * ROUNDS):
            band = self._sheet.band(self._snap(plan.point))
            growth.note(plan.boldness, np.where(self._kept, 0, band.rows - plan.rows), band.proved)
            heeded = program.heed(plan, band)
            if band.proved:
                proved.append((heeded, band))
            other, reach = growth.cheapest(partial(self._solve, program), plan.boldness)
            cheapest = min((one.cost for one, _ in proved), default=np.inf)
            if not other.solved or cheapest - other.cost < SPARE * abs(here.cost - other.cost):
                break
            plan, margins = other, growth.margins(reach)
        return plan, margins, proved

    def _without_margins(self) -> tuple[Program, Plan, Plan]:
        """The program, and by it the best trial so far and the best that the limits allow."""
        sheet, near = self._sheet, self._best.x
        program = Program(sheet, near, sketch := sheet.sketch(near), self._anchor)
        here, free = program.at(near), self._solve(program, self._clearance)
        if free.solved:  # a bolder trial may need a finer mesh, and slides at other times
            bolder = sheet.sketch(free.point)
            if finer := len(mesh := np.union1d(sketch.mesh, bolder.mesh)) > FINER * len(
                sketch.mesh
            ):
                here = (program := Program(sheet, near, sketch.on(mesh), self._anchor)).at(near)
            if program.follow(free.point, bolder) or finer:
                free = self._solve(program, self._clearance)
        return program, here, free

    def _solve(self, program: Program, margins: Array, reach: float = np.inf) -> Plan:
        report("Planning a trial")
        margins = np.where(self._kept, -np.inf, margins)
        if (plan := program.solve(*self._box, margins, reach)).solved:
            program.start_from(plan)
        return plan

    def _shortened(self, program: Program, plan: Plan) -> tuple[Plan, Band] | None:
        """A plan that only just fails goes back twice as far as straight lines would need."""
        origin, excess = self._origin.x, self._sheet.band(self._snap(plan.point), hasty=True).rows
        with np.errstate(all="ignore"):
            needed = (excess / (excess - program.at(origin).rows))[~(excess <= 0) & ~self._kept]
        share = np.fmax(1 - 2 * np.abs(needed).max(initial=SLIGHT), 0.5)
        while share >= 0.5**HALVINGS:
            point = self._snap(origin + share * (plan.point - origin))
            if (band := self._sheet.band(point, hasty=True)).proved:
                return replace(program.heed(program.at(point), band), prices=plan.prices), band
            share = max(1 - 4 * (1 - share), share / 2)
        return None

    def _snap(self, point: Array) -> Array:
        return self._brief.snap_near(self._best, np.nan_to_num(point))


def _first_cost(sheet: SheetCertificate, first: Sample) -> float:
    """From which gains count. A first trial that was planned has gained on holding still."""
    if not sheet.problem.planned:
        return first.cost
    still = sheet.over(sheet.best, sheet.problem.project(sheet.problem.x0))
    low, high, error = still.limits[:3]
    inside = (sheet.rows(low + error, high - error) <= 0).all()
    return max(first.cost, still.seen[0][1:, -1, 0].sum()) if inside else first.cost


def _has_settled(sheet: SheetCertificate) -> bool:
    """Has the last log left every range more than half as wide as it was?"""
    before, now = (
        np.ptp(np.reshape([*one.values()], (-1, 2)), axis=1) for one in sheet.learnt.ranges[-2:]
    )
    return bool((now >= before / 2).all())


def _ending(brief: Brief, sheet: SheetCertificate, proposal: Proposal, slight: float) -> Ending:
    trials, plan, held = list(brief.earlier()), proposal.plan, proposal.held
    if proposal.band and plan.solved and max(proposal.gain, 0) + held <= 10 * slight:
        return Reason.NOTHING_HELD_BACK(held=held)
    if not proposal.band and len(trials) == 1 and (why := why_no_trial(sheet, trials[0])):
        return why
    blame = Blame(sheet, logs_of(sheet, (trial.trajectory for trial in trials)), proposal.point)
    return Reason.HELD_BACK(held=held, **blame.most(plan.prices))
