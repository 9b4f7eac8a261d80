"""A record of arrays and numbers, as JSON can hold it."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np


@dataclass(frozen=True)
class Plain:
    """Journals store `as_plain`, and digest it: the fields' names and order are a stored format."""

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Self:
        return cls(**{name: np.array(x) if isinstance(x, list) else x for name, x in plain.items()})

    def as_plain(self) -> dict[str, Any]:
        return {item.name: np.asarray(getattr(self, item.name)).tolist() for item in fields(self)}
