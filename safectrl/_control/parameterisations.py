"""What `optimize` can search over, in place of the full input sequence."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from safectrl._core.arrays import Array, as_count


@dataclass(frozen=True)
class Knots:
    """`count` values for each input, each held for an equal time or joined by a cubic `spline`.

    Whatever part of the safe start the knots cannot express stays in the inputs, so the first
    rollout is the safe start itself.
    """

    count: int
    spline: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "count", as_count(self.count, "the number of knots"))


@dataclass(frozen=True, eq=False)
class Feedback:
    """The corrections v in u = K x + v, which tames a plant that is unstable in open loop.

    `gain` is K (inputs, states); by default, the LQR gain of the nominal model and the stage cost.
    """

    gain: ArrayLike | None = None


@dataclass(frozen=True, eq=False)
class Policy:
    """The gains of a controller, starting from `gains` that are known to be safe.

    `controller(gains)` is called before each rollout. It returns a function from an observation
    to the inputs, which may keep state such as an integral. `bounds` are those of the gains.
    """

    controller: Callable[[Array], Callable[[Any], ArrayLike]]
    gains: ArrayLike
    bounds: Any = None
