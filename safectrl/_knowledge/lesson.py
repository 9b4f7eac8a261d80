"""What one run or fit has learnt of the parameters, in a form that serves any other task."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import msgspec
import numpy as np

from safectrl._knowledge.cells import Cell
from safectrl._system.data_sheet import Tolerances
from safectrl._system.identity import Identity, difference, identity
from safectrl._system.system import System

ROUNDING = 1e-6  # of a noise, to which an output's disturbance was added and taken off again


@dataclass(frozen=True)
class Basis:
    """What cells rest on: a `system`, its stated `ranges`, and each sensor's errors."""

    system: Identity
    ranges: dict[str, tuple[float, float]]
    state_noise: dict[str, float]
    state_noise_std: dict[str, float]

    @classmethod
    def of(cls, system: System, tolerances: Tolerances) -> Self:
        sheet = system.sheet
        assert sheet is not None
        ranges = zip(sheet.names, zip(*sheet.ranges.tolist(), strict=True), strict=True)
        own = tolerances.noise - system.slack  # which follows from the mismatch and the ranges
        errors = (own.tolist(), tolerances.noise_std.tolist())
        by_name = (dict(zip(sheet.sensors, one, strict=True)) for one in errors)
        return cls(identity(system), dict(ranges), *by_name)

    def fault_for(self, now: "Basis") -> str | None:
        """Why cells on this basis say nothing on the one of `now`, if they do not."""
        if part := difference(self.system, now.system):
            return f"is of another system: {part} differs"
        for kind in "state_noise", "state_noise_std":
            for name, was in getattr(self, kind).items():
                if (stated := getattr(now, kind)[name]) > was * (1 + ROUNDING):
                    return f"took {kind} of {name!r} to be {was:g}, and {stated:g} is stated now"
        return None


@dataclass(frozen=True)
class Lesson:
    """The `cells` that the logs at `source` left. Its `edition` changes when the source takes
    something back, and not when it only learns more."""

    source: str
    edition: str
    basis: Basis
    cells: list[Cell]

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Self:
        """Raises ValueError if that is no lesson."""
        return msgspec.convert(plain, cls, dec_hook=lambda _, values: np.array(values, np.float64))

    def as_plain(self) -> dict[str, Any]:
        return dict(msgspec.to_builtins(self, enc_hook=lambda array: array.tolist()))
