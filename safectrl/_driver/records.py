"""What a journal holds, as values: the rollouts, the phases, and where the search stood."""

from dataclasses import dataclass, field
from typing import Any

from safectrl._core.arrays import Array
from safectrl._core.endings import Ending
from safectrl._core.reading import Reading
from safectrl._core.result import Withdrawal
from safectrl._core.sample import Sample
from safectrl._knowledge import Knowledge
from safectrl._methods.base import Progress
from safectrl._proofs.envelope import Envelope
from safectrl._proofs.protocol import Verdict
from safectrl._task.assumptions import Assumptions
from safectrl._task.problem import Problem


@dataclass(frozen=True)
class Rollout:
    """An event: a point was `asked` for and, once it is told, `applied` with this `reading`.

    Its proof began at the rollout `origin`. Times are seconds since 1970. Format 1 kept no times,
    and format 2 no origins. One that is `withdrawn` was planned from a log that has been taken
    back: it is not out, and only keeps its id from being used again.
    """

    id: int
    asked: Array
    verdict: Verdict
    origin: int | None = None
    asked_at: float | None = None
    applied: Array | None = None
    told_at: float | None = None
    reading: Reading | None = None
    withdrawn: bool = False

    @property
    def told(self) -> tuple[Array, Reading] | None:
        return (
            None if self.applied is None or self.reading is None else (self.applied, self.reading)
        )


@dataclass(frozen=True)
class Phase:
    """One start of a method, from the best safe point. It begins with the rollout `first`."""

    first: int = 0
    nit: int = 0
    caution: float = 1.0  # the factor on the stated bounds
    repeats: int = 1  # rollouts at each point


@dataclass(frozen=True)
class Grounds:
    """The method of a phase, and what its proofs rest on. `model` is a digest of the equations,
    if they are among that."""

    method: str
    assumptions: Assumptions
    model: str = ""

    @property
    def statement(self) -> str:
        """Proofs and knowledge carry over between grounds for which this is the same."""
        return self.assumptions.digest + self.model

    def may_state(self, other: "Grounds") -> bool:
        """Could the two statements be the same? Formats 1 and 2 did not note the model."""
        same = self.assumptions.digest == other.assumptions.digest
        return same and self.model in ("", other.model)


@dataclass(frozen=True)
class Place:
    """A search with a batch out: its `start`, the envelope round that batch's origin, and the
    states of the method and the inspector."""

    start: Sample
    envelope: Envelope | None
    method: bytes
    inspector: bytes | None


@dataclass(frozen=True)
class Checkpoint:
    """A run as it stood when `position` rollouts had been asked for, and all but the `pending`
    were judged. Only under the same `settings` does the search go on: from its `place`, to its
    `ending` or, with neither, from the beginning of its phase."""

    statement: str
    settings: str
    position: int
    pending: list[int]
    knowledge: Knowledge
    phase: Phase
    progress: Progress
    place: Place | None = None
    ending: Ending | None = None


@dataclass(frozen=True)
class Contents:
    """All that a journal holds. `summary` is how the run ended, if it has, and `stamp` changes
    whenever the file does. `breaches` says what broke in each withdrawn trial that was run.
    The logs of the `unjudged` rollouts are recorded, and their verdicts are not yet."""

    problem: Problem
    phases: list[tuple[Phase, Grounds]]
    rollouts: list[Rollout]
    checkpoint: Checkpoint | None
    summary: dict[str, Any] | None
    stamp: object = None
    withdrawals: list[Withdrawal] = field(default_factory=list)
    breaches: dict[int, str] = field(default_factory=dict)
    unjudged: list[int] = field(default_factory=list)

    @property
    def phase(self) -> Phase:
        return self.phases[-1][0]

    @property
    def grounds(self) -> Grounds:
        return self.phases[-1][1]

    def standing(self, start: int = 0, stop: int | None = None) -> list[Rollout]:
        """The rollouts with ids in this range, but for those that were withdrawn."""
        return [rollout for rollout in self.rollouts[start:stop] if not rollout.withdrawn]

    def grounds_of(self, id: int) -> Grounds:
        return next(grounds for phase, grounds in reversed(self.phases) if phase.first <= id)
