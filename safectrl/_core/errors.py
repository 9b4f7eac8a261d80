"""An exception as part of a message."""

import sysconfig
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

LIBRARIES = (*map(sysconfig.get_path, ("stdlib", "purelib")), str(Path(__file__).parents[1]))


def describe(error: BaseException) -> str:
    """An exception and the user's last line on the way to it, as the end of a sentence."""
    # The first frame is the one that caught it.
    frames = traceback.extract_tb(error.__traceback__)[1:]
    own = [frame for frame in frames if not frame.filename.startswith(LIBRARIES)][-1:]
    where = "".join(f" (at {frame.filename}:{frame.lineno})" for frame in own)
    return f"raised {type(error).__name__}: {error}{where}."


@contextmanager
def as_bad_input(culprit: str) -> Iterator[None]:
    """Turn whatever the user's code raises into a ValueError that names it."""
    try:
        yield
    except ValueError:
        raise
    except Exception as error:
        raise ValueError(f"{culprit} {describe(error)}") from error
