"""What the user states about the plant and its sensors, and the certificate that follows."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from safectrl._certificates.envelope import EnvelopeCertificate
from safectrl._certificates.protocol import Refutation
from safectrl._core.arrays import Array, as_array, as_magnitude, one_each
from safectrl._core.settings import Settings

CONSTANTS = ("lipschitz", "smoothness")
# What readings can show of their own errors, and the remedy.
ERRORS = {
    "repeatability": "did not repeat. State its error as `noise` or `noise_std`.",
    "resolution": "is read in steps that no stated noise covers. State the step as `noise`.",
}


@dataclass(frozen=True)
class Assumptions:
    """Each is a scalar or one value per constraint."""

    lipschitz: Array | None
    smoothness: Array | None
    noise: Array
    noise_std: Array
    confidence: float

    @classmethod
    def of(cls, settings: Settings) -> Self:
        level = as_array(settings.confidence, "confidence")
        if level.ndim or not 0 < level < 1:
            raise ValueError(
                f"confidence must be a number between 0 and 1, got {settings.confidence!r}"
            )
        lipschitz, smoothness = (
            None if (value := getattr(settings, name)) is None else as_magnitude(value, name)
            for name in CONSTANTS
        )
        noise, noise_std = (as_magnitude(getattr(settings, n), n) for n in ("noise", "noise_std"))
        return cls(lipschitz, smoothness, noise, noise_std, float(level))

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Self:
        return cls.of(Settings(**plain))

    def as_plain(self) -> dict[str, Any]:
        return {item.name: np.asarray(getattr(self, item.name)).tolist() for item in fields(self)}

    @property
    def missing(self) -> list[str]:
        """The constants that were not stated."""
        return [name for name in CONSTANTS if getattr(self, name) is None]

    @property
    def noisy(self) -> bool:
        return bool(self.noise.any() or self.noise_std.any())

    def each(self, name: str, m: int) -> Array:
        """The named value for each of m constraints; infinite if it was not stated."""
        value = getattr(self, name)
        return np.full(m, np.inf) if value is None else one_each(value, m, name, "constraint")

    def certificate(self, m: int) -> EnvelopeCertificate:
        """A certificate for m constraints that has yet to see a rollout."""
        lipschitz, smoothness = (self.each(name, m) for name in CONSTANTS)
        return EnvelopeCertificate(lipschitz, smoothness, complete=not self.missing)

    def caveat(self, refuted: Refutation, name_of: Callable[[int], str]) -> str:
        """Why these assumptions certify nothing; empty if they do."""
        for name, fault in ERRORS.items():
            if name in refuted:
                return f"{name_of(refuted[name])} {fault}"
        if refuted:
            wrong = " and ".join(f"{name} of {name_of(row)}" for name, row in refuted.items())
            return (
                f"the samples contradict the stated {wrong}. "
                "Raise it, or state `noise` if the measurements are not exact."
            )
        if self.missing:
            return f"with no {' or '.join(self.missing)} given, safety rested on estimates."
        return ""

    def remedy(self) -> str:
        """What to do about a violation."""
        need = " and ".join(self.missing) or "larger constants"
        return f"State {need}, or pass on_violation='enlarge'."
