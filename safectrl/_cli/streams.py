"""Keeps stdout for the command's own output, in whatever encoding it has."""

import ctypes
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from typing import TextIO

STDOUT, STDERR = 1, 2  # file descriptors


def escape_what_cannot_be_encoded() -> None:
    """A name in Greek must not end the command on a console that has no such letters."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


@contextmanager
def private_stdout(until_exit: bool) -> Iterator[TextIO]:
    """The real stdout. What a plant prints goes to stderr, from C and from workers too.

    With `until_exit`, so does what it prints after the block, as the process ends.
    """
    stream = sys.stdout
    with redirect_stdout(sys.stderr):
        if not _is_the_process_stdout(stream):
            yield stream
            return
        stream.flush()
        with os.fdopen(
            os.dup(STDOUT), "w", encoding=stream.encoding, errors=stream.errors
        ) as private:
            os.dup2(STDERR, STDOUT)
            try:
                yield private
            finally:
                stream.flush()
                _flush_c_streams()
                if not until_exit:
                    os.dup2(private.fileno(), STDOUT)


def _is_the_process_stdout(stream: TextIO) -> bool:
    try:
        # A Windows console is written to by its own calls, which a copy would not use.
        return stream.fileno() == STDOUT and not (os.name == "nt" and stream.isatty())
    except (AttributeError, OSError, ValueError):
        return False


def _flush_c_streams() -> None:
    with suppress(OSError, AttributeError):
        ctypes.CDLL("ucrtbase" if os.name == "nt" else None).fflush(None)
