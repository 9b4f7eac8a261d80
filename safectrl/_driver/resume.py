"""From a journal's contents back to a run."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from safectrl._core.problem import Assumptions, Policy, Problem
from safectrl._core.result import Ending, Status
from safectrl._driver.audit import Verdict
from safectrl._driver.journal import Contents, Entry
from safectrl._driver.record import Record
from safectrl._driver.scheduler import Phase, Scheduler


def check_same_problem(
    path: Path, stored: Contents, problem: Problem, assumptions: Assumptions
) -> None:
    """Raise ValueError if the journal's rollouts cannot serve this problem."""
    old = stored.problem
    was, now = (p.about.get("identity", {}) for p in (old, problem))
    # An earlier release noted less, and what it did not note cannot differ.
    same = {name: was[name] == now[name] for name in now if name in was}
    same |= {"the environment": False} if bool(was) != bool(now) else {}
    same |= {
        "x0": _close(old.x0, problem.x0),
        "bounds": _close([old.lower, old.upper], [problem.lower, problem.upper]),
        "the plant or its start": _close(*(p.about.get("fingerprint", []) for p in (old, problem))),
    }
    was, now = (p.about.get("fingerprints", {}) for p in (old, problem))
    same |= {name: _close(was[name], now[name]) for name in now if name in was}
    for name in (name for name, equal in same.items() if not equal):
        raise ValueError(
            f"the journal {path} is of another problem: {name} differs. "
            "Repeat that run's settings, or start a new journal."
        )
    for name in ("noise", "noise_std"):
        was, now = getattr(stored.phases[-1][2], name), getattr(assumptions, name)
        if (was.ndim and now.ndim and was.size != now.size) or (now < was).any():
            raise ValueError(
                f"the journal {path} was measured with {name} = {was}. State at least as much."
            )


def resume(
    stored: Contents, problem: Problem, assumptions: Assumptions, policy: Policy
) -> Scheduler:
    """The run as it stood. If the method now asks for other points, it starts from the best."""
    phase, _, stated = stored.phases[-1]
    if stated.as_plain() != assumptions.as_plain():
        run = Scheduler(restore(stored, problem, assumptions), policy)
        run.begin(Phase(nit=(stored.summary or {}).get("nit", phase.nit)))
        return run

    run = Scheduler(restore(stored, problem, assumptions, phase.first), policy)
    run.begin(phase)
    if _replay(run, stored.entries, phase.first):
        return run

    run = Scheduler(restore(stored, problem, assumptions, phase.first), policy)
    run.phases.append(phase)
    for entry in stored.entries[phase.first :]:
        slot = run.record.log.open(entry.asked)
        run.inherit(slot, entry.verdict)
        if entry.told:
            run.accept(slot, *entry.told)
    run.go_on(replace(phase, nit=(stored.summary or {}).get("nit", phase.nit)))
    return run


def restore(
    stored: Contents, problem: Problem, assumptions: Assumptions, count: int | None = None
) -> Record:
    """A record of the first `count` entries. Proofs from other assumptions are void."""
    record, plain = Record(problem, assumptions), assumptions.as_plain()
    changes = {phase.first: stated.as_plain() == plain for phase, _, stated in stored.phases}
    valid = True
    for entry in stored.entries[:count]:
        slot = record.log.open(entry.asked)
        valid = changes.get(slot, valid)
        if entry.told:
            record.log.fill(slot, *entry.told)
        record.note(slot, entry.verdict if valid else Verdict(record.is_start(entry.asked)))
    return record


def summarise(record: Record, ending: Ending) -> dict[str, Any]:
    """What the rollouts alone do not say about a run that has ended."""
    progress = record.progress
    return {
        "status": ending.status.value,
        "message": ending.message,
        "nit": progress.nit,
        "multipliers": None if progress.multipliers is None else progress.multipliers.tolist(),
        "kkt_residual": progress.kkt_residual,
        "refuted": progress.refuted,
        "reading_step": record.log.reading_step.tolist(),
        "withdrawn": [point.tolist() for point in record.log.withdrawn],
    }


def review(stored: Contents) -> tuple[Record, Ending | None]:
    """A stored run as it was left, without running any method."""
    phase, _, assumptions = stored.phases[-1]
    record, summary = restore(stored, stored.problem, assumptions), stored.summary
    record.progress.nit = phase.nit
    if summary is None:
        return record, None
    record.progress.nit, record.progress.kkt_residual = summary["nit"], summary["kkt_residual"]
    record.progress.refuted = summary.get("refuted", record.progress.refuted)
    record.log.reading_step = np.array(summary.get("reading_step", record.log.reading_step))
    for point in summary.get("withdrawn", []):
        record.log.withdraw(np.array(point))
    if summary["multipliers"] is not None:
        record.progress.multipliers = np.array(summary["multipliers"])
    return record, Ending(Status(summary["status"]), summary["message"])


def _close(a: Any, b: Any) -> bool:
    """Equal but for the last digits, in which a computed start differs between machines."""
    size = np.abs(np.nan_to_num(a, posinf=0, neginf=0)).max(initial=0)
    return np.shape(a) == np.shape(b) and np.allclose(a, b, 1e-10, 1e-13 * size, equal_nan=True)


def _replay(run: Scheduler, entries: list[Entry], position: int) -> bool:
    """Feed the method its stored rollouts. False if it does not ask for just those."""
    log = run.record.log
    while position < len(entries):
        slots = range(position, log.size)
        if not slots or log.size > len(entries):
            return False
        if not all(np.array_equal(log.unfilled[slot], entries[slot].asked) for slot in slots):
            return False
        for slot in slots:
            if told := entries[slot].told:
                run.accept(slot, *told)
        position = log.size
        run.advance()
    # A rollout that gave no value ended the last run. It does not end this one.
    return run.ending is None or run.ending.status is not Status.INVALID_MEASUREMENT
