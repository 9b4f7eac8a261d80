"""What a method is given, and what it gives back. A method never calls the plant."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import ClassVar, TypeVar

import numpy as np

from safectrl._certificates.envelope import Envelope, EnvelopeCertificate
from safectrl._certificates.mismatch import MismatchCertificate
from safectrl._certificates.protocol import Refutation
from safectrl._core.arrays import Array, Mask, ratio
from safectrl._core.result import Ending, Status
from safectrl._core.sample import Sample
from safectrl._core.sensors import Sensors
from safectrl._core.structure import Structure


@dataclass(frozen=True)
class Batch:
    """Points (n, d) to measure. The driver proves them safe, if it can, from their `origin`."""

    points: Array
    origin: Sample | None = None
    probes: bool = False  # point j moves variable j alone, from the origin
    again: bool = False  # run them even if they have been measured


T = TypeVar("T")
Steps = Generator[Batch, list[Sample], T]  # yields batches, is sent their samples, returns a T


@dataclass
class Progress:
    """What a method reports as it goes, and what the driver has found out about the constants."""

    nit: int = 0
    multipliers: Array | None = None
    kkt_residual: float = np.nan
    refuted: Refutation = field(default_factory=dict)
    remark: str = ""  # for the result's message
    slopes: dict[str, dict[str, list[float]]] | None = None  # seen, in the form of Mismatch.slope

    def iterated(self, multipliers: Array | None = None, kkt_residual: float = np.nan) -> None:
        """Count an iteration."""
        self.nit += 1
        self.multipliers, self.kkt_residual = multipliers, kkt_residual


@dataclass(frozen=True)
class Task:
    """The problem as a method sees it: d free variables, m constraints and a safe start.

    Points, bounds and steps are all in the user's variables divided by `scale`.
    """

    start: Sample
    lower: Array
    upper: Array
    max_step: Array  # how far each variable may move from a sample that was safe; may be infinite
    scale: Array
    certificate: EnvelopeCertificate  # the driver's own, to consult and not to feed
    tube: MismatchCertificate | None  # likewise, if a mismatch is stated
    structure: Structure | None  # of a control problem
    sensors: Sensors | None
    implied: Sequence[int]  # constraints that the bounds keep
    caution: float  # how much to enlarge any estimate of the method's own; grows with violations
    snap: Callable[[Array], Array]  # rounds points to those that the plant can be given
    free: Mask  # which of the user's variables these are
    embed: Callable[[Array], Array]  # the user's variables at a point
    progress: Progress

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
    dense: ClassVar[bool] = True  # it holds the whole Jacobian of the constraints

    @abstractmethod
    def search(self, task: Task) -> Steps[Ending]:
        """Yield batches until there is a reason to stop."""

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


NO_ROOM = Ending(
    Status.PRECISION_LIMIT,
    "Stopped at the limit of precision: rounding leaves no room for a further probe or step.",
)
STALLED = Ending(
    Status.PRECISION_LIMIT,
    "Stopped because the cost no longer falls as the gradients promise, before the test of "
    "convergence was met. The answer may be as good as the readings allow, or lie on a kink.",
)
