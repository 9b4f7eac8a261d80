"""Words on long work. They go to the "safectrl" logger at INFO, and by default to a terminal."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Event, Thread
from time import monotonic

LOG = logging.getLogger("safectrl")
PATIENCE = 4.0  # seconds before the first word on a wait, and between two
_UNDER_WAY: ContextVar[list[str]] = ContextVar("under_way")  # the outermost block's comes first


@contextmanager
def working(doing: str) -> Iterator[None]:
    """If the block takes long, say every few seconds what it is `doing`. Blocks may be nested: the
    outermost keeps the time, and the innermost is named."""
    if stack := _UNDER_WAY.get(None):
        stack.append(doing)
        try:
            yield
        finally:
            stack.pop()
        return
    token, began, done = _UNDER_WAY.set(stack := [doing]), monotonic(), Event()

    def watch() -> None:  # in a thread, so that one long call of a solver is no silence
        while not done.wait(PATIENCE):
            announce(f"{stack[-1]} ({monotonic() - began:.0f} s)")

    watcher = Thread(target=watch, daemon=True)
    try:
        watcher.start()
        yield
    finally:
        done.set()
        _UNDER_WAY.reset(token)
    watcher.join()


def report(doing: str) -> None:
    """Say more exactly what the innermost `working` block is doing, if there is one."""
    if stack := _UNDER_WAY.get(None):
        stack[-1] = doing


def announce(doing: str) -> None:
    """Any level that is set on the logger takes the place of the terminal."""
    if LOG.isEnabledFor(logging.INFO):
        LOG.info("%s ...", doing)
    elif LOG.level == logging.NOTSET and sys.stderr is not None and sys.stderr.isatty():
        print(f"{doing} ...", file=sys.stderr)


@contextmanager
def announced_on_stderr() -> Iterator[None]:
    """Whether or not that is a terminal."""
    handler, level = _Stderr(), LOG.level
    LOG.addHandler(handler)
    LOG.setLevel(logging.INFO)
    try:
        yield
    finally:
        LOG.setLevel(level)
        LOG.removeHandler(handler)


class _Stderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(self.format(record), file=sys.stderr)  # which a progress bar may have replaced
