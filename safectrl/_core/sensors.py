"""How well a rig measures its states, and how well it repeats its start."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from safectrl._core.arrays import Array


@dataclass(frozen=True)
class Sensors:
    """Each is (states,). `noise` bounds a reading's error, and `start` how far starts differ."""

    noise: Array
    start: Array

    @classmethod
    def exact(cls, states: int) -> Self:
        return cls(np.zeros(states), np.zeros(states))

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Self:
        return cls(**{name: np.array(value) for name, value in plain.items()})

    def as_plain(self) -> dict[str, Any]:
        return {name: value.tolist() for name, value in vars(self).items()}
