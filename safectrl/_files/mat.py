"""The variables of a MATLAB file. Each is read alone, so that none can spoil another."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from itertools import islice
from typing import Any

import numpy as np
import scipy

from safectrl._files.hdf import hdf_variables
from safectrl._files.series import MAX_UNPACKED
from safectrl._files.structs import UNREAD, Opaque

# A header begins with a text, which a logger may choose, and ends in a version and a byte order.
LEVEL_5 = (b"MATLAB 5.0 MAT-file", b"\0\1IM", b"\1\0MI")
HDF = (b"MATLAB 7.3 MAT-file", b"\0\2IM", b"\2\0MI")
DAMAGED = "the .mat file is damaged or cut short; save it again"

# The level 5 format: a header, and then an element for each variable, behind its type and size.
HEADER, TAG = 128, 8  # bytes
MATRIX, COMPRESSED = 14, 15  # types of element
NUMBERS = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}  # the other types
PLAIN, SPARSE = range(4, 16), 5  # the classes of arrays that hold no others
COMPLEX = 0x800  # a flag beside the class
OPAQUE = 17  # the class of a table, string, datetime or other object
HEAD = 512  # bytes, which hold a variable's shape and name, or an object's name and class

# Level 4 has no header. A variable begins with five numbers, the first of which is a code.
LEVEL_4_HEAD = 20  # bytes
ITEM_BYTES = (8, 4, 4, 2, 2, 1)  # by the code's tens


def is_mat(data: bytes) -> bool:
    return _headed(data, LEVEL_5 + HDF) or _level_4(data, 0) is not None


def mat_variables(data: bytes, salvage: bool = False) -> dict[str, Any]:
    """Arrays, texts, lists and dicts, by name. To `salvage` is to accept a file that is damaged."""
    if _headed(data, HDF):
        return hdf_variables(data, salvage)
    found = []
    with suppress(ValueError) if salvage else nullcontext():
        for variable in _level_5(data) if _headed(data, LEVEL_5) else _all_level_4(data):
            found.append(variable)
    variables, room = dict.fromkeys(name for _, name, _ in found), MAX_UNPACKED
    # The small ones go first, so that a large one that is not needed does no harm.
    for size, name, file in sorted(found, key=lambda variable: variable[0]):
        room -= size
        if isinstance(file, Opaque):
            variables[name] = file
        else:
            variables[name] = _loaded(name, file) if room >= 0 else Opaque(f"{UNREAD}: too large")
    return variables


def _headed(data: bytes, marks: tuple[bytes, ...]) -> bool:
    return data.startswith(marks) or data[HEADER - 4 : HEADER] in marks


def _loaded(name: str, file: bytes) -> Any:
    try:
        if _headed(file, LEVEL_5):
            _check_types(*next(_elements(memoryview(file)[HEADER:], _order(file))), _order(file))
        with warnings.catch_warnings(action="error"):
            return _plain(scipy.io.loadmat(io.BytesIO(file))[name])
    except Exception:  # A damaged file raises anything from zlib.error to TypeError.
        return Opaque(f"{UNREAD}: damaged")


def _plain(array: Any) -> Any:
    if type(array) is not np.ndarray:
        return Opaque("sparse matrix or an object")
    if fields := array.dtype.names:
        structs = [{field: _plain(one[field]) for field in fields} for one in array.ravel()]
        return structs[0] if len(structs) == 1 else structs
    if array.dtype.kind == "O":
        return [*map(_plain, array.ravel())]
    if array.dtype.kind == "U":
        return "".join(array.ravel()) if array.size < 2 else array.ravel().tolist()
    return Opaque("complex array") if array.dtype.kind == "c" else array


def _all_level_4(data: bytes) -> Iterator[tuple[int, str, bytes | Opaque]]:
    start = 0
    while start < len(data):
        name, size = _level_4(data, start) or ("", len(data) + 1)
        if start + size > len(data):
            raise ValueError(DAMAGED)
        yield size, name, data[start : start + size]
        start += size


def _level_4(data: bytes, start: int) -> tuple[str, int] | None:
    """The name and the size in bytes of the variable at `start`, if one begins there."""
    head = data[start : start + LEVEL_4_HEAD].ljust(LEVEL_4_HEAD, b"\xff")
    for order, thousands in (("<", 0), (">", 1000)):
        code, rows, columns, imaginary, letters = struct.unpack(f"{order}5I", head)
        tens, kind = divmod(code - thousands, 10)
        if 0 <= tens < len(ITEM_BYTES) and kind < 3 and imaginary < 2 and 1 < letters < HEAD:
            name = data[start + LEVEL_4_HEAD :][:letters].strip(b"\0").decode("latin-1")
            size = rows * columns * ITEM_BYTES[tens] * (1 + imaginary)
            return name, LEVEL_4_HEAD + letters + size
    return None


def _level_5(data: bytes) -> Iterator[tuple[int, str, bytes | Opaque]]:
    """Each variable's size when unpacked, its name, and a MATLAB file of it alone."""
    order, start = _order(data), HEADER
    while start < len(data):
        try:
            type_, size = struct.unpack_from(f"{order}2I", data, start)
            head = element = data[start : start + TAG + size]
            if len(element) < TAG + size:
                raise ValueError(DAMAGED)
            if type_ == COMPRESSED:
                head = zlib.decompressobj().decompress(element[TAG:], HEAD)
            _, unpacked, _, _, flags = struct.unpack_from(f"{order}5I", head)
            if flags & 0xFF == OPAQUE:
                name, _, kind = _strings(head[3 * TAG : HEAD], order, 3)
                yield 0, name, Opaque(f"1x1 {kind}")
            else:
                _, name = _strings(head[3 * TAG : HEAD], order, 2)  # after the shape
                if name:  # MATLAB keeps the contents of objects under no name
                    yield unpacked, name, data[:HEADER] + element
        except (struct.error, zlib.error, ValueError):
            raise ValueError(DAMAGED) from None
        start += TAG + size


def _strings(elements: bytes, order: str, count: int) -> list[str]:
    parts = islice(_elements(memoryview(elements), order), count)
    return [bytes(content).decode("latin-1") for _, content in parts]


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the content of each."""
    while data:
        type_, size = struct.unpack_from(f"{order}2I", data)
        # Up to four bytes lie within the tag, whose first word then holds their number too.
        start, size = (TAG // 2, type_ >> 16) if type_ >> 16 else (TAG, size)
        yield type_ & 0xFFFF, data[start : start + size]
        data = data[TAG * math.ceil((start + size) / TAG) :]


def _order(data: bytes) -> str:
    return "<" if data[HEADER - 2 : HEADER] == b"IM" else ">"


def _check_types(type_: int, content: memoryview, order: str) -> None:
    """SciPy trusts the type of an array's numbers, and a wrong one would end the process."""
    if type_ == COMPRESSED:
        unpacked = zlib.decompressobj().decompress(content, MAX_UNPACKED)
        type_, content = next(_elements(memoryview(unpacked), order))
    if type_ != MATRIX or not content:
        return
    (_, head), (_, shape), _, *parts = _elements(content, order)
    flags = struct.unpack_from(f"{order}I", head)[0]
    if (kind := flags & 0xFF) in PLAIN:
        needed = (3 if kind == SPARSE else 1) + bool(flags & COMPLEX)
        sound = len(parts) == needed and all(one in NUMBERS for one, _ in parts)
    else:  # each element of a cell array or a struct takes room
        size = math.prod(np.frombuffer(shape, f"{order}u4").tolist())
        sound = kind == OPAQUE or size <= len(content)
    if not sound or len(head) != TAG or (kind != OPAQUE and len(shape) < TAG):  # two dimensions
        raise ValueError(DAMAGED)
    for part in parts:
        _check_types(*part, order)
