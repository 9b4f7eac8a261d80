"""Is a journal of this problem? It is found out without a rollout, and in a fixed time.

Each fact has a name, the value that the journal holds, and the value that the problem has now.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from safectrl._core.arrays import spread
from safectrl._driver.records import Contents
from safectrl._task.assumptions import Assumptions
from safectrl._task.problem import Fact, Problem

WITNESSES = 4  # rollouts from all over the journal that are worked out again, besides the cheapest


def check_same_problem(
    stored: Contents, problem: Problem, assumptions: Assumptions, journal: str
) -> None:
    """Raise ValueError, naming what differs, if the stored rollouts cannot serve this problem."""
    for fact in _facts(stored, problem):
        if not _agree(fact.stored, fact.now, fact.leeway):
            raise ValueError(
                f"{journal} is of another problem: {fact.name} differs. "
                "Restore it, or start a new journal."
            )
    before = stored.grounds.assumptions
    for prefix, then, now in (
        ("", before, assumptions),
        ("state_", before.sensors, assumptions.sensors),
    ):
        for name in ("noise", "noise_std") if then else ():
            was, stated = getattr(then, name), getattr(now, name, np.zeros(()))
            if (was.ndim and stated.ndim and was.size != stated.size) or (stated < was).any():
                raise ValueError(
                    f"{journal} was measured with {prefix}{name} = {was}. State at least as much."
                )


def _facts(stored: Contents, problem: Problem) -> Iterator[Fact]:
    """The plainest first: each may take those before it for granted."""
    old = stored.problem
    yield Fact("the environment", "identity" in old.about, "identity" in problem.about)
    yield from _noted(old, problem, "identity")
    yield Fact("a goal", old.about.get("goals"), problem.about.get("goals"))
    yield Fact("dt", old.dt, problem.dt)
    yield Fact("x0", old.x0, problem.x0)
    yield Fact("bounds", np.array([old.lower, old.upper]), np.array([problem.lower, problem.upper]))
    starts = (np.array(one.about.get("fingerprint", [])) for one in (old, problem))
    yield Fact("the plant or its start", next(starts), next(starts))
    for name, was, now, _ in _noted(old, problem, "fingerprints"):
        yield Fact(name, np.array(was), np.array(now))
    yield Fact("whether it runs on the simulator", old.simulates_a_sheet, problem.simulates_a_sheet)
    if problem.replay is None:
        return
    whole = [
        (one.applied, reading)
        for one in stored.rollouts
        if one.applied is not None and (reading := one.reading) is not None
        if reading.trajectory is not None and reading.finite and not reading.tripped
    ]
    cheapest = sorted(whole, key=lambda told: told[1].cost)[:1]
    for applied, reading in *(whole[i] for i in spread(len(whole), WITNESSES)), *cheapest:
        yield from problem.replay(applied, reading)


def _noted(old: Problem, new: Problem, note: str) -> list[Fact]:
    """An earlier release noted less, and what it did not note cannot differ."""
    was, now = old.about.get(note, {}), new.about.get(note, {})
    return [Fact(name, was[name], now[name]) for name in now if name in was]


def _agree(stored: Any, now: Any, leeway: float) -> bool:
    """Arrays were computed, and machines differ in their last digits. The rest was stated."""
    if not isinstance(stored, np.ndarray):
        return bool(stored == now)
    size = np.abs(np.nan_to_num(stored, posinf=0, neginf=0)).max(initial=0)
    tolerance = leeway + 1e-13 * size
    return stored.shape == now.shape and np.allclose(stored, now, 1e-10, tolerance, equal_nan=True)
