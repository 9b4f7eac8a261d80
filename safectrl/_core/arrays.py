"""The array type, and the checks that turn a user's numbers into one."""

from math import sqrt
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]

LARGE = 20_000  # entries beyond which an array's temporaries no longer fit in a cache


def as_array(value: Any, name: str) -> Array:
    """A float64 copy of `value`, or a ValueError that names it."""
    try:
        if value is None or np.asarray(value).dtype.kind in "cUS":
            raise TypeError
        return np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be real numbers, got {value!r:.80}") from None


def as_vector(value: Any, name: str) -> Array:
    """A finite 1-D copy of `value`; a scalar counts as a vector of one."""
    vector = np.atleast_1d(as_array(value, name))
    if vector.ndim != 1 or vector.size == 0:
        raise ValueError(f"{name} must be a non-empty 1-D array, got shape {vector.shape}")
    if not np.isfinite(vector).all():
        index = np.argmin(np.isfinite(vector))
        raise ValueError(f"{name} must be finite, but {name}[{index}] is {vector[index]}")
    return vector


def as_magnitude(value: Any, name: str) -> Array:
    """A scalar or 1-D copy of `value` that is finite and not negative."""
    array = as_array(value, name)
    if array.ndim > 1:
        raise ValueError(f"{name} must be a scalar or a 1-D array, got shape {array.shape}")
    if not (np.isfinite(array) & (array >= 0)).all():
        raise ValueError(f"{name} must be finite and non-negative (>= 0), got {value!r:.80}")
    return array


def one_each(array: Array, size: int, name: str, item: str) -> Array:
    """`array` with one entry for each of `size` items; a scalar serves them all."""
    if array.shape not in ((), (size,)):
        raise ValueError(
            f"{name} must be a scalar or have one entry per {item} ({size}), got {array.size}"
        )
    return np.broadcast_to(array, size).copy()


def as_count(value: Any, name: str) -> int:
    """`value` as a whole number of at least 1."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < 1:
        raise ValueError(f"{name} must be a whole number of at least 1, got {value!r}")
    return int(value)


@np.errstate(over="ignore")
def ratio(top: Any, bottom: Any, otherwise: float = np.inf) -> Array:
    """top / bottom where bottom is positive, and `otherwise` elsewhere."""
    out = np.empty(np.broadcast(top, bottom).shape)
    out.fill(otherwise)
    np.divide(top, bottom, out=out, where=np.greater(bottom, 0))
    return out


def blocks(count: int, width: int) -> list[slice]:
    """Slices that cover `count` rows of `width` entries, in pieces that are not large."""
    rows = max(LARGE // max(width, 1), 1)
    return [slice(first, first + rows) for first in range(0, count, rows)]


def norm(vector: Array) -> float:
    """The Euclidean length."""
    flat = np.asarray(vector, dtype=np.float64).ravel("K")
    return sqrt(flat.dot(flat))


def first(mask: Mask) -> int | None:
    """The index of the first true entry, if there is one."""
    return int(mask.argmax()) if mask.any() else None


def spread(count: int, most: int) -> list[int]:
    """Up to `most` indices below `count`, the first and the last among them."""
    return [round(index) for index in np.linspace(0, count - 1, min(count, most))]
