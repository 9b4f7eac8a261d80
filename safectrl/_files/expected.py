"""What the plant expects of a file."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Expected:
    """`horizon` steps of the inputs `names`; `units` is empty if they are unknown."""

    names: tuple[str, ...]
    horizon: int
    units: tuple[str, ...]

    @property
    def width(self) -> int:
        return len(self.names)

    @property
    def listed(self) -> str:
        """The names as a message quotes them."""
        return ", ".join(map(repr, self.names))
