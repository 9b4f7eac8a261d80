"""Where a table keeps its inputs."""

from typing import NamedTuple

from safectrl._files.rows import Row


class Columns(NamedTuple):
    """The data rows, the column of each input in the plant's order, and any time columns."""

    body: list[Row]
    inputs: list[int]
    times: list[int]
