"""What the user states about the plant and its sensors: as it was given, and checked."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from safectrl._core import saved
from safectrl._core.arrays import Array, as_array, as_magnitude, one_each
from safectrl._system.data_sheet import Tolerances
from safectrl._system.mismatch import MismatchBounds
from safectrl._system.sensors import Sensors

CONSTANTS = ("lipschitz", "smoothness")
COST_ERRORS = ("cost_noise", "cost_noise_std")
RECORDS = (("mismatch", MismatchBounds), ("sensors", Sensors), ("tolerances", Tolerances))


@dataclass(frozen=True, eq=False, kw_only=True)
class Stated:
    """The settings that a proof may rest on, as they were given."""

    lipschitz: Any = None
    smoothness: Any = None
    noise: Any = 0.0
    noise_std: Any = 0.0
    cost_noise: Any = None
    cost_noise_std: Any = None
    confidence: float = 0.99
    scale: Any = None
    # No arguments: a control problem works these out.
    mismatch: MismatchBounds | None = None
    sensors: Sensors | None = None
    tolerances: Tolerances | None = None  # in place of those two, with a data sheet
    lessons: list[dict[str, Any]] | None = None  # of earlier runs, as plain values

    @cached_property
    def assumptions(self) -> "Assumptions":
        """Raises ValueError, naming the setting, if one has the wrong form."""
        return Assumptions(
            confidence=as_confidence(self.confidence),
            lipschitz=_unless_none(as_magnitude, self.lipschitz, "lipschitz"),
            smoothness=_unless_none(as_magnitude, self.smoothness, "smoothness"),
            noise=as_magnitude(self.noise, "noise"),
            noise_std=as_magnitude(self.noise_std, "noise_std"),
            scale=_unless_none(as_array, self.scale, "scale"),
            cost_noise=_unless_none(_one_magnitude, self.cost_noise, "cost_noise"),
            cost_noise_std=_unless_none(_one_magnitude, self.cost_noise_std, "cost_noise_std"),
            mismatch=self.mismatch,
            sensors=self.sensors,
            tolerances=self.tolerances,
            lessons=self.lessons,
        )


def rollouts_vary(sensors: Sensors | None, mismatch: MismatchBounds | None) -> bool:
    """Are two rollouts at one point said to differ, in their states or in how those read?"""
    varies = mismatch is not None and mismatch.varies.any()
    return bool(varies or (sensors and (sensors.noisy or sensors.start.any())))


@dataclass(frozen=True)
class Assumptions:
    """The arrays are scalars, or hold one value per constraint. L and M refer to x / `scale`,
    which has one per variable."""

    lipschitz: Array | None
    smoothness: Array | None
    noise: Array
    noise_std: Array
    confidence: float
    mismatch: MismatchBounds | None
    sensors: Sensors | None
    scale: Array | None
    cost_noise: float | None
    cost_noise_std: float | None
    tolerances: Tolerances | None
    lessons: list[dict[str, Any]] | None

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Assumptions":
        records: Any = {n: kind.from_plain(plain[n]) for n, kind in RECORDS if plain.get(n)}
        return Stated(**plain | records).assumptions

    def as_plain(self) -> dict[str, Any]:
        return {
            name: value.as_plain() if hasattr(value, "as_plain") else np.asarray(value).tolist()
            for name, value in ((item.name, getattr(self, item.name)) for item in fields(self))
        }

    @cached_property
    def digest(self) -> str:
        """Of all that a proof rests on. None rests on the cost's error."""
        stated = self.as_plain() | dict.fromkeys(COST_ERRORS)
        return saved.digest({name: one for name, one in stated.items() if one is not None})

    @property
    def cost_errors(self) -> tuple[float, float]:
        """The cost's bound and standard deviation; the constraints' largest if it has neither."""
        if self.cost_noise is None and self.cost_noise_std is None:
            return float(self.noise.max(initial=0)), float(self.noise_std.max(initial=0))
        return self.cost_noise or 0.0, self.cost_noise_std or 0.0

    @property
    def missing(self) -> list[str]:
        """The constants that were not stated."""
        return [name for name in CONSTANTS if getattr(self, name) is None]

    @property
    def certify(self) -> bool:
        """Is enough stated for a proof?"""
        return self.mismatch is not None or self.tolerances is not None or not self.missing

    @property
    def deviations(self) -> float:
        """Standard deviations within which the Gaussian noise of a sensor is taken to stay."""
        stated = self.sensors or self.tolerances
        return stated.deviations if stated else 0.0

    @property
    def noisy(self) -> bool:
        """Do the constraints have a stated error?"""
        return bool(self.noise.any() or self.noise_std.any())

    @property
    def rollouts_vary(self) -> bool:
        return self.tolerances is not None or rollouts_vary(self.sensors, self.mismatch)

    def each(self, name: str, m: int) -> Array:
        """The named value for each of m constraints; infinite if it was not stated."""
        value = getattr(self, name)
        return np.full(m, np.inf) if value is None else one_each(value, m, name, "constraint")


def as_confidence(value: Any) -> float:
    level = as_array(value, "confidence")
    if level.ndim or not 0 < level < 1:
        raise ValueError(f"confidence must be a number between 0 and 1, got {value!r}")
    return float(level)


def _unless_none(parse: Callable[[Any, str], Any], value: Any, name: str) -> Any:
    return None if value is None else parse(value, name)


def _one_magnitude(value: Any, name: str) -> float:
    if (given := as_magnitude(value, name)).size != 1:
        raise ValueError(f"{name} must be one number, since there is one cost, got {value!r:.80}")
    return float(given.item())
