"""Which of many entries matters most, when each try is dear."""

from collections.abc import Callable, Sequence
from typing import TypeVar

T = TypeVar("T")
FEW = 12  # that are tried one by one


def best_of(items: Sequence[T], score: Callable[[Sequence[T]], float]) -> tuple[T, float]:
    """An item whose `score` alone is low, and that score. Of many, the better half is kept."""
    while len(items) > FEW:
        items = min(items[: len(items) // 2], items[len(items) // 2 :], key=score)
    return min(((item, score([item])) for item in items), key=lambda pair: pair[1])
