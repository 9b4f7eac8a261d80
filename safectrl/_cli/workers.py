"""The executors behind --workers and --scheduler."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import (
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from contextlib import contextmanager
from typing import Any

from safectrl._core.arrays import as_count
from safectrl._driver.execution import POLL

CONNECT_TIMEOUT = 10  # seconds


@contextmanager
def executor(workers: int | None, scheduler: str | None) -> Iterator[Executor | None]:
    if scheduler is not None:
        with _connect(scheduler) as client:
            try:
                client.wait_for_workers(1, timeout=CONNECT_TIMEOUT)
            except TimeoutError:
                raise ValueError(f"the Dask scheduler at {scheduler} has no workers") from None
            with _OnDask(client) as pool:
                yield pool
    elif workers is not None:
        # A plain fork would copy the progress bar's thread in mid-step.
        served = "forkserver" in multiprocessing.get_all_start_methods()
        context = multiprocessing.get_context("forkserver" if served else "spawn")
        context.set_forkserver_preload(["safectrl"])
        with ProcessPoolExecutor(as_count(workers, "--workers"), context, _serve) as processes:
            yield processes
    else:
        yield None


class _OnDask(ThreadPoolExecutor):
    """Gives Dask a rollout only when a worker is free.

    Dask's own executor lets a running task be cancelled, which would lose what it measured.
    """

    def __init__(self, client: Any) -> None:
        super().__init__(sum(client.nthreads().values()))
        self._client, self._closing = client, threading.Event()

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return super().submit(self._run, fn, *args, **kwargs)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._closing.set()  # a thread that waits on a cluster with no workers would never end
        super().shutdown(wait, cancel_futures=cancel_futures)

    def _run(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        task, done = self._client.submit(fn, *args, pure=False, **kwargs), threading.Event()
        task.add_done_callback(lambda _: done.set())
        while not done.wait(POLL):
            if self._closing.is_set():
                raise CancelledError
        return task.result()


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise ValueError('--scheduler needs Dask: pip install "safectrl[dask]"') from None
    try:
        return Client(address, timeout=CONNECT_TIMEOUT)
    except (OSError, ValueError) as error:
        raise ValueError(f"no Dask scheduler answers at {address}: {error}") from None


def _serve() -> None:
    """A worker finishes its rollout on Ctrl-C, and does not outlive a run that was killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    sys.stdout = sys.stderr  # which can print any letter, and holds no JSON

    def follow_parent() -> None:
        if (parent := multiprocessing.parent_process()) is not None:
            parent.join()
            os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()
