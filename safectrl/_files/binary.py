"""Arrays saved by NumPy and MATLAB."""

import io
import math
import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.io import loadmat, whosmat

from safectrl._core.arrays import Array
from safectrl._files.columns import Expected, Table, find_signal, is_timing, time_columns
from safectrl._files.text import Cell

NPY_MAGIC = b"\x93NUMPY"
MAT_MAGIC = (b"MATLAB 5.0 MAT-file", b"MATLAB 7.3 MAT-file")
MAT_NUMBERS = re.compile(r"double|single|u?int\d+|logical")
MAX_SAMPLES = 1_000_000  # of one variable; a small compressed file can hold billions
RESAVE_MAT = "save it again with save(file, '-v7')"
RESAVE = "save it again with numpy.save(path, numpy.asarray(inputs, dtype=float))"


def read_npy(data: bytes, expected: Expected) -> Array:
    """The finite real array in `data`, as (horizon, inputs)."""
    array = _load(data)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"holds {array.dtype} values; save a plain array of real numbers")
    with np.errstate(over="ignore"):
        inputs = np.array(_shaped(array, expected), dtype=np.float64, order="C")
    if not np.isfinite(inputs).all():
        row, column = np.argwhere(~np.isfinite(inputs))[0]
        raise ValueError(
            f"entry [{row}, {column}] ({expected.names[column]!r}) is {inputs[row, column]}; "
            "replace it with a finite number"
        )
    return inputs


def _load(data: bytes) -> NDArray[Any]:
    stream = io.BytesIO(data)
    try:
        array: NDArray[Any] = np.load(stream, allow_pickle=False)
    except Exception as error:  # A damaged header raises anything from TokenError to MemoryError.
        if "Object arrays" in str(error):
            raise ValueError(f"holds pickled objects, which are never loaded; {RESAVE}") from None
        raise ValueError(f"the .npy file is damaged or cut short; {RESAVE}") from None
    if stream.read(1):
        raise ValueError(f"more data follows the first array; {RESAVE}")
    return array


def _shaped(array: NDArray[Any], expected: Expected) -> NDArray[Any]:
    shape, flat = (expected.horizon, expected.width), (expected.horizon * expected.width,)
    if np.atleast_1d(array).shape in (shape, flat):
        return array.reshape(shape)
    if array.shape == shape[::-1]:
        raise ValueError(f"shape {array.shape} is transposed; save array.T, of shape {shape}")
    raise ValueError(
        f"the array has shape {array.shape}; save {shape}, a row per step and a column for "
        f"each of {expected.listed}, or {flat} step by step"
    )


def read_mat(data: bytes, expected: Expected) -> Table:
    """The vectors in a MATLAB file that are named like a signal or the time."""
    if data.startswith(MAT_MAGIC[1]):
        raise ValueError(f"MATLAB's format 7.3 is not read; {RESAVE_MAT}")
    listing = _from_mat(whosmat, data)
    found: dict[int, list[Cell]] = {}
    clocks = []
    for name, shape, kind in listing:
        if match := find_signal(name, expected.names):
            if match[0] in found:
                first = found[match[0]][0].variable
                raise ValueError(f"{name!r} repeats {first!r}; keep one variable for each name")
            found[match[0]] = _vector(data, name, shape, kind)
        # A workspace may hold a loop's counter k, or an end time t.
        elif math.prod(shape) > 1 and is_timing(name, 1, expected.log):
            clocks.append((name, _vector(data, name, shape, kind)))
    if missing := expected.missing(found):
        held = ", ".join(name for name, _, _ in listing) or "nothing"
        raise ValueError(
            f"no variable {missing} in a file of {held:.80}; save a vector for each of "
            f"{expected.asked_for}, as save(file, '-struct', 's') does with the fields of s"
        )
    signals = [found[index] for index in sorted(found)]
    times = time_columns(clocks, expected.log)[:1]
    _check_lengths(signals[: expected.width] + [time.cells for time in times], signals[0], 0)
    _check_lengths(signals[expected.width :], signals[0], 1)  # no input follows the last state
    return Table(signals, times)


def _from_mat(read: Callable[..., Any], data: bytes, **options: Any) -> Any:
    try:
        with warnings.catch_warnings(action="error"):
            return read(io.BytesIO(data), **options)
    except Exception:  # A damaged file raises anything from zlib.error to TypeError.
        raise ValueError(
            "the .mat file is damaged, or holds objects such as a table or timeseries; "
            "save plain vectors with save(file, 'name', ..., '-v7')"
        ) from None


def _vector(data: bytes, name: str, shape: tuple[int, ...], kind: str) -> list[Cell]:
    size = math.prod(shape)
    if not MAT_NUMBERS.fullmatch(kind) or size != max(shape) or not 0 < size <= MAX_SAMPLES:
        raise ValueError(
            f"{name!r} is a {'x'.join(map(str, shape))} {kind}; "
            f"save a vector of 1 to {MAX_SAMPLES:,} real numbers"
        )
    values = _from_mat(loadmat, data, variable_names=[name])[name]
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "biuf":
        raise ValueError(f"{name!r} is complex or sparse; save a vector of real numbers")
    numbers = values.astype(np.float64).ravel().tolist()
    return [Cell(repr(number), index, 1, name) for index, number in enumerate(numbers, start=1)]


def _check_lengths(vectors: list[list[Cell]], first: list[Cell], fewer: int) -> None:
    for cells in vectors:
        if not len(first) - fewer <= len(cells) <= len(first):
            raise ValueError(
                f"{cells[0].variable!r} has {len(cells)} values and {first[0].variable!r} has "
                f"{len(first)}; save each with a value for every sample"
            )
