"""From a journal's contents back to a run."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from safectrl._core.endings import Ending, Reason
from safectrl._core.reading import Reading
from safectrl._core.result import Result, Status
from safectrl._driver.audit import Audit
from safectrl._driver.history import RolloutLog
from safectrl._driver.identity import check_same_problem
from safectrl._driver.records import Checkpoint, Contents, Phase, Rollout
from safectrl._driver.scheduler import InfeasibleStart, Scheduler
from safectrl._methods.base import Progress
from safectrl._proofs.certificates import ERRORS
from safectrl._task.assumptions import CONSTANTS, Assumptions
from safectrl._task.problem import Problem
from safectrl._task.settings import Settings
from safectrl._task.structure import Structure

SLIGHT = 0.01  # of a margin or a size, that rounding the start may take


def resume(
    stored: Contents | None,
    problem: Problem,
    settings: Settings,
    structure: Structure | None,
    ending: Ending | None = None,
) -> Scheduler:
    """The run as it stood, or with the `ending` that it is known to have come to.

    The knowledge and the method's state are loaded from the last checkpoint, and the method is
    fed the few rollouts since. If it has no state that fits, it starts from the best rollout once
    those that are out have been told. Under another statement, the logs are judged again.
    """
    assumptions = settings.assumptions
    if stored is None:
        _check_start(problem, assumptions, structure)
    else:
        check_same_problem(stored, problem, assumptions, f"the journal {settings.journal}")
        kept = {
            name: getattr(stored.problem, name) for name in ("x0", "lower", "upper", "proposed")
        }
        problem = replace(problem, **kept, replay=None)
    log = RolloutLog(problem, assumptions, stored.withdrawals if stored else ())
    audit = Audit(log, settings.method, structure)
    scheduler = Scheduler(audit, settings, structure)
    try:
        _take_up(scheduler, stored, settings) if stored else scheduler.begin(Phase())
    except InfeasibleStart:
        if ending is None:  # otherwise it was raised at the time
            raise
    for breach in stored.breaches.items() if stored else ():
        scheduler.end(audit.note_breach(*breach))
    if ending is not None:
        scheduler.end(ending)
    return scheduler


def _take_up(scheduler: Scheduler, stored: Contents, settings: Settings) -> None:
    saved, audit, log = stored.checkpoint, scheduler.audit, scheduler.audit.log
    if saved and saved.statement == audit.grounds.statement:
        _load(scheduler, stored, saved)
        late, follow = saved.pending, saved.settings == scheduler.digest
    else:
        saved, (late, follow) = None, _rebuild(scheduler, stored)
    unsafe, finished = log.n_unsafe, _has_finished(audit, stored, settings)
    for id in late:
        if told := stored.rollouts[id].told:
            scheduler.accept(id, *told)
    if follow and log.n_unsafe == unsafe and not (scheduler.ending or finished):
        _follow(scheduler, stored, saved)
    followed = log.size >= len(stored.rollouts) and (scheduler.searching or scheduler.ending)
    for rollout in stored.standing(log.size):
        _recall(audit, stored, rollout)
        if rollout.told:
            scheduler.accept(rollout.id, *rollout.told)
    _keep_refutations(audit, stored)
    out = [id for id in log.pending if stored.phase.first <= id < len(stored.rollouts)]
    fit = [id for id in out if _may_stay_out(audit, stored, stored.rollouts[id])]
    ending = scheduler.ending
    if ending and ending.reason is Reason.OTHER_START:  # which no setting of the search mends
        return
    if finished and stored.summary and log.n_unsafe == unsafe:
        scheduler.end(_as_summarised(audit, stored.summary))
        return
    gave_no_value = ending and ending.status is Status.INVALID_MEASUREMENT
    if not followed or fit != out or gave_no_value:  # which ended the last run, and not this one
        audit.progress.nit = max(audit.progress.nit, (stored.summary or {}).get("nit", 0))
        scheduler.go_on(fit)


def _has_finished(audit: Audit, stored: Contents, settings: Settings) -> bool:
    """With no state to load, a run that converged stays so, unless it is asked for something else.

    A journal does not note the options, so any that are given count as new.
    """
    status = stored.summary and stored.summary["status"]
    floor = status == Status.NOISE_FLOOR and settings.max_evals is None  # a budget buys repeats
    if stored.checkpoint or settings.options or not (floor or status == Status.CONVERGED):
        return False
    same_grid = np.array_equal(stored.problem.step, audit.log.problem.step)
    same_method = stored.grounds.method == audit.grounds.method
    return same_grid and same_method and stored.grounds.may_state(audit.grounds)


def _load(scheduler: Scheduler, stored: Contents, saved: Checkpoint) -> None:
    """Take in all that the checkpoint had judged."""
    audit = scheduler.audit
    audit.log.knowledge.voided, audit.log.knowledge.learnt = (
        saved.knowledge.voided,
        saved.knowledge.learnt,
    )
    for rollout in stored.standing(stop=saved.position):
        audit.recall(rollout) if rollout.id in saved.pending else audit.enter(rollout)
    audit.log.know(saved.knowledge)
    scheduler.phase, audit.progress = saved.phase, saved.progress


def _follow(scheduler: Scheduler, stored: Contents, saved: Checkpoint | None) -> None:
    """Start the method at its checkpoint, and feed it for as long as it asks for what is stored."""
    log, scheduler.stored = scheduler.audit.log, stored.rollouts
    position = log.size
    if saved is None or saved.ending is None:
        scheduler.begin(scheduler.phase, saved.place if saved else None)
    elif position == len(stored.rollouts):
        scheduler.finish(saved.ending)
    while batch := stored.rollouts[position : log.size]:
        position = log.size
        for rollout in batch:
            found = rollout.verdict.refutes.items()  # the inspector finds its own again, in turn
            log.knowledge.refute({name: where for name, where in found if name not in ERRORS})
            if rollout.told:
                scheduler.accept(rollout.id, *rollout.told)
        scheduler.advance()
    scheduler.stored = ()


def _rebuild(scheduler: Scheduler, stored: Contents) -> tuple[list[int], bool]:
    """Work out the knowledge from the logs that the last phase began with. Other assumptions, or
    another data sheet, begin a new one, so that no violation stops them.

    Returns the earlier rollouts that were told only since, and whether the phase can be followed.
    """
    audit, phase, late = scheduler.audit, stored.phase, []
    other_sheet = audit.sheet and stored.grounds.statement != audit.grounds.statement
    if other_sheet or stored.grounds.assumptions.digest != audit.grounds.assumptions.digest:
        phase = Phase(len(stored.rollouts), phase.nit)
    began = next((one.asked_at for one in stored.standing(phase.first)), None)
    for rollout in stored.standing(stop=phase.first):
        _recall(audit, stored, rollout)
        if began and rollout.told_at and rollout.told_at > began:
            late.append(rollout.id)
        elif rollout.told:
            audit.judge(rollout.id, *rollout.told)
    scheduler.phase, audit.progress.nit = phase, phase.nit
    return late, stored.grounds.statement == audit.grounds.statement and phase == stored.phase


def _keep_refutations(audit: Audit, stored: Contents) -> None:
    """What the journal says was refuted stays so, though judging the logs again did not show it.

    Constants are left to the checkpoint or the summary, since a repeat may have cleared them.
    """
    now, knowledge = audit.grounds, audit.log.knowledge
    for rollout in stored.rollouts:
        if (found := rollout.verdict.refutes) and stored.grounds_of(rollout.id).may_state(now):
            knowledge.refute({name: at for name, at in found.items() if name not in CONSTANTS})
    if stored.checkpoint is None and stored.grounds.may_state(now):
        knowledge.refute((stored.summary or {}).get("refuted", {}))


def _recall(audit: Audit, stored: Contents, rollout: Rollout) -> None:
    if stored.grounds_of(rollout.id).statement == audit.grounds.statement:
        audit.recall(rollout)
        audit.log.knowledge.refute(rollout.verdict.refutes)
    else:
        audit.prove_again(rollout)


def _may_stay_out(audit: Audit, stored: Contents, rollout: Rollout) -> bool:
    """A trial that is out stays out, unless what is stated now forbids it. That is said."""
    log, was = audit.log, stored.grounds_of(rollout.id).assumptions
    restated = rollout.verdict.proved or was.digest != log.assumptions.digest
    if log.problem.is_start(rollout.asked):
        return True
    if rollout.id in log.knowledge.voided and restated:
        why = "is not proved safe by what is stated now"
    elif not log.grid.holds(rollout.asked) or log.too_far(rollout.asked[None]):
        why = "does not keep to the resolution or max_step that is stated now"
    else:
        return True
    message = f"Trial {rollout.id} was handed out, and {why}. Do not run it; if it has been run, "
    warnings.warn(f"{message}tell what it measured.", stacklevel=1)
    return False


def summarise(audit: Audit, ending: Ending) -> dict[str, Any]:
    """What the rollouts alone do not say about a run that has ended."""
    progress, knowledge = audit.progress, audit.log.knowledge
    return {
        "status": ending.status.value,
        "message": ending.message,
        "nit": progress.nit,
        "multipliers": None if progress.multipliers is None else progress.multipliers.tolist(),
        "kkt_residual": progress.kkt_residual,
        "refuted": knowledge.refuted,
        "remark": progress.remark,
        "slopes": progress.slopes,
        "reading_step": knowledge.reading_step.tolist(),
        "withdrawn": [point.tolist() for point in knowledge.withdrawn],
    }


def _as_summarised(audit: Audit, summary: dict[str, Any]) -> Ending:
    """Take on the progress that the summary notes, and give its ending."""
    multipliers = None if summary["multipliers"] is None else np.array(summary["multipliers"])
    said = summary["kkt_residual"], summary.get("remark", ""), summary.get("slopes")
    audit.progress = Progress(summary["nit"], multipliers, *said)
    return Reason.RECORDED(status=summary["status"], message=summary["message"])


def review(stored: Contents) -> tuple[Result, Reading | None]:
    """A stored run's result as it was left, and its best reading, without running any method."""
    saved, summary, ending = stored.checkpoint, stored.summary, None
    log = RolloutLog(stored.problem, stored.grounds.assumptions, stored.withdrawals)
    audit = Audit(log, stored.grounds.method)
    known = saved.knowledge if saved else log.knowledge
    for rollout in stored.standing(saved.position if saved else 0):
        if stored.grounds_of(rollout.id).statement == stored.grounds.statement:
            known.refute(rollout.verdict.refutes)
        elif not stored.problem.is_start(rollout.asked):
            known.voided.add(rollout.id)
    for id in saved.pending if saved else []:
        known.refute(stored.rollouts[id].verdict.refutes)
    log.knowledge.voided, log.knowledge.learnt = known.voided, known.learnt
    for rollout in stored.standing():
        audit.enter(rollout)
    now = stored.grounds.statement  # under which any earlier log has been judged again
    audit.unjudged = [id for id in stored.unjudged if stored.grounds_of(id).statement == now]
    audit.progress.nit = (saved.progress if saved else stored.phase).nit
    if summary is not None:
        ending = _as_summarised(audit, summary)
        known.refuted = summary.get("refuted", known.refuted)
        known.reading_step = np.array(summary.get("reading_step", known.reading_step))
        known.withdrawn = [*map(np.array, summary.get("withdrawn", []))]
    log.know(known)
    for breach in stored.breaches.items():
        stopped = audit.note_breach(*breach)
        ending = ending if ending and ending.status is Status.VIOLATION else stopped
    return audit.result(ending), log.best_reading


def _check_start(problem: Problem, assumptions: Assumptions, structure: Structure | None) -> None:
    """Every proof rests on the start, so the user hears if it is not the one that they gave."""
    if (given := problem.vouched) is None or problem.proposed or problem.planned:
        return
    j = int(np.abs(problem.x0 - given).argmax())
    moved = f"resolution rounds the start, x0[{j}] = {given[j]:.9g} to {problem.x0[j]:.9g}"
    was, now = given, problem.x0
    allowed = SLIGHT * np.abs(given).max()
    if structure and (model := structure.model) and (controls := structure.controls):
        was, now = (model.simulate(replace(controls, observed=None)(x))[3] for x in (was, now))
        allowed = SLIGHT * np.abs(was)
    if assumptions.certify and not (np.abs(now - was) <= allowed).all():
        raise ValueError(
            f"{moved}, and nothing shows that to be safe. Round the start yourself, to inputs "
            "that you know to be safe."
        )
    warnings.warn(f"{moved}. The rounded start is taken to be safe.", stacklevel=1)
