"""From a path to an input sequence, with every fault as one line that names the file."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

from safectrl._core.arrays import Array
from safectrl._files.decode import decode
from safectrl._files.expected import Expected
from safectrl._files.npy import NPY_MAGIC, read_npy
from safectrl._files.table import read_table

# Far above any input sequence; a wrong path must not fill the memory.
MAX_BYTES = 16 * 2**20


def read_inputs(
    path: str | PathLike[str], names: Sequence[str], horizon: int, units: Sequence[str] = ()
) -> Array:
    """The sequence in a .npy or CSV file, of shape (horizon, len(names)).

    `names` are the plant's inputs and `units` theirs: "" for none, and empty if unknown.
    The content decides the format, not the extension. A file that is faulty, or that can
    be read in two ways, raises a ValueError that says where and what to change.
    """
    if units and len(units) != len(names):
        raise ValueError(f"units must have one entry per input ({len(names)}), got {len(units)}")
    expected = Expected(tuple(names), horizon, tuple(units))
    try:
        data = _contents(Path(path))
        if data.startswith(NPY_MAGIC):
            return read_npy(data, expected)
        return read_table(decode(data), expected)
    except ValueError as error:
        raise ValueError(" ".join(f"{path}: {error}".splitlines())) from None


def _contents(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise ValueError("this is a directory; give the path of a .csv or .npy file")
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise ValueError("no such file; check the path") from None
    except OSError as error:
        raise ValueError(f"cannot be read ({error.strerror}); check path and permissions") from None
    if len(data) > MAX_BYTES:
        raise ValueError(f"larger than {MAX_BYTES >> 20} MiB; save the input sequence alone")
    return data
