"""What a method is given, and what it gives back. A method never calls the plant."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterator, Mapping
from copy import copy
from dataclasses import dataclass, replace
from numbers import Real
from typing import ClassVar, Self, TypeVar

import numpy as np

from safectrl._core import saved
from safectrl._core.arrays import Array, ratio
from safectrl._core.endings import Ending, Reason
from safectrl._core.sample import Sample
from safectrl._knowledge import Knowledge
from safectrl._proofs.data_sheet import SheetCertificate
from safectrl._proofs.envelope import Envelope, EnvelopeCertificate
from safectrl._proofs.mismatch import MismatchCertificate
from safectrl._system.sensors import Sensors
from safectrl._task.problem import Problem
from safectrl._task.structure import Structure


@dataclass(frozen=True)
class Batch:
    """Points (n, d) to measure. The driver proves them safe, if it can, from their `origin`.

    `state` is a dataclass of arrays and plain values, which is saved as it is now. A search that
    is resumed gets it back from `Brief.resumed`, and must first yield this very batch again.
    """

    points: Array
    origin: Sample | None = None
    probes: bool = False  # point j moves variable j alone, from the origin
    again: bool = False  # run them even if they have been measured
    state: object = None


T = TypeVar("T")
Steps = Generator[Batch, list[Sample], T]  # yields batches, is sent their samples, returns a T


def saving(state: object, steps: Steps[T]) -> Steps[T]:
    """`steps`, with `state` on its first batch. It must not change the state before that batch."""
    try:
        batch = replace(next(steps), state=state)
        while True:
            batch = steps.send((yield batch))
    except StopIteration as stop:
        return stop.value  # type: ignore[no-any-return]


@dataclass
class Progress:
    """What a method reports as it goes."""

    nit: int = 0
    multipliers: Array | None = None
    kkt_residual: float = np.nan
    remark: str = ""  # for the result's message
    slopes: dict[str, dict[str, list[float]]] | None = None  # seen, in the form of Mismatch.slope

    def iterated(self, multipliers: Array | None = None, kkt_residual: float = np.nan) -> None:
        """Count an iteration."""
        self.nit += 1
        self.multipliers, self.kkt_residual = multipliers, kkt_residual


class Brief:
    """The problem as a method sees it: d free variables, m constraints and a safe start.

    Points, bounds and steps are all in the user's variables divided by `scale`. This is no
    dataclass, so a state may refer to it: it is not saved, and a resumed state gets the new one.
    """

    def __init__(
        self,
        problem: Problem,
        start: Sample,
        *,
        certificate: EnvelopeCertificate,  # the driver's own, to consult and not to feed
        tube: MismatchCertificate | None,  # likewise, if a mismatch is stated
        sheet: SheetCertificate | None,  # likewise, for a plant with a data sheet
        knowledge: Knowledge,  # likewise
        structure: Structure | None,  # of a control problem
        sensors: Sensors | None,
        caution: float,  # how much to enlarge any estimate; it grows with violations
        snap: Callable[[Array], Array],  # rounds points to those that the plant can be given
        earlier: Callable[[], Iterator[Sample]],  # every safe sample so far, in order
        progress: Progress,
        state: bytes | None,
    ) -> None:
        self.start, self.certificate, self.tube, self.knowledge = (
            start,
            certificate,
            tube,
            knowledge,
        )
        self.structure, self.sensors, self.caution = structure, sensors, caution
        self.sheet = sheet
        self.snap, self.earlier, self.progress, self._state = snap, earlier, progress, state
        self.lower, self.upper = problem.project(problem.lower), problem.project(problem.upper)
        self.max_step = problem.longest_move()  # from a sample that was safe; may be infinite
        self.implied = problem.implied  # constraints that the bounds keep
        self.goals = problem.goals
        self.free, self.scale, self.embed = problem.free, problem.units, problem.embed

    def resumed(self, kind: type[T], *live: object) -> T | None:
        """The state of the batch that is out, if the search is resumed and saved one of this
        kind. It gets this brief, and the `live` objects, wherever it had ones of their types."""
        return None if self._state is None else saved.load(self._state, kind, self, *live)

    def starting_at(self, start: Sample) -> Self:
        other = copy(self)
        other.start = start
        return other

    def for_successor(self, start: Sample, state: bytes | None) -> Self:
        """The brief of a method that takes over at `start`, with its own saved `state`."""
        other = self.starting_at(start)
        other._state = state
        return other

    @property
    def refuted(self) -> Mapping[str, int]:
        """The stated entries that the measurements have contradicted."""
        return self.knowledge.refuted

    @property
    def lipschitz(self) -> Array:
        """L (m,), infinite if not stated."""
        return self.certificate.lipschitz

    @property
    def smoothness(self) -> Array:
        """M (m,), likewise."""
        return self.certificate.smoothness

    def envelope(self, sample: Sample) -> Envelope:
        """All that is proved around a sample."""
        return self.certificate.around(sample)

    def kkt_residual(self, x: Array, values: Array, gradient: Array, multipliers: Array) -> float:
        """The smallest eta for which x is an eta-KKT point (Guo et al., Definition 1).

        The constraints have these `values` (m,) there, and the Lagrangian this `gradient` (d,).
        """
        gradient = gradient / self.scale  # in the user's units
        # A bound takes up a component at the price of its own complementarity.
        to_bound = np.where(gradient > 0, x - self.lower, self.upper - x) * self.scale
        stationarity = np.linalg.norm(gradient * np.minimum(to_bound, 1))
        return float(max(stationarity, np.abs(multipliers * values).max(initial=0)))

    def longest_multiple(self, step: Array) -> float:
        """The largest multiple of `step` (d,) that `max_step` allows."""
        return float(ratio(self.max_step, np.abs(step)).min(initial=np.inf))

    def step_room(self, origin: Sample) -> Array:
        """How far (d,) a move may aim, so that rounding to float32 leaves it within `max_step`."""
        room = (1 - origin.precision) * self.max_step - origin.precision * np.abs(origin.x)
        return np.asarray(np.maximum(room, 0))

    def snap_near(self, origin: Sample, points: Array) -> Array:
        """`snap`, to the nearest points (..., d) that lie within `max_step` of `origin`."""
        x, room = origin.x, self.step_room(origin)
        near = self.snap(np.clip(points, x - room, x + room))
        if (over := np.abs(near - x) > self.max_step).any():  # the origin is off the grid
            return self.snap(near - over * np.sign(near - x) * origin.spacing)
        return near


@dataclass(frozen=True)
class Method(ABC):
    """A method's options, as fields, and its algorithm, as `search`."""

    name: ClassVar[str]
    summary: ClassVar[str]
    needs_constants: ClassVar[bool] = False
    handles_noise: ClassVar[bool] = False
    takes_goals: ClassVar[bool] = False
    dense: ClassVar[bool] = True  # it holds the whole Jacobian of the constraints

    @abstractmethod
    def search(self, brief: Brief) -> Steps[Ending]:
        """Yield batches until there is a reason to stop."""

    def first_trial(self, brief: Brief) -> Array | Ending:
        """A point that is proved with no safe start to go by, or why there is none."""
        return Reason.NO_FIRST_TRIAL(why=f"{self.name!r} does not plan from one")

    def check_size(self, variables: int) -> None:  # noqa: B027
        """Raise ValueError if the options do not fit a problem of this many variables."""

    def check_structure(self, structure: Structure | None) -> None:  # noqa: B027
        """Raise ValueError if the method cannot work with what is known of the problem."""

    def default_budget(self, variables: int) -> int:
        """The rollouts allowed when the user sets no `max_evals`."""
        return 1000 * (variables + 1)

    def require_positive(self, *names: str, or_zero: bool = False) -> None:
        """Raise ValueError unless each named option is a finite number above zero."""
        for name in names:
            value = getattr(self, name)
            number = isinstance(value, Real) and not isinstance(value, bool)
            if not (
                number and np.isfinite(float(value)) and (value >= 0 if or_zero else value > 0)
            ):
                accepted = "at least 0" if or_zero else "above 0"
                raise ValueError(f"option {name!r} must be a number {accepted}, got {value!r}")
