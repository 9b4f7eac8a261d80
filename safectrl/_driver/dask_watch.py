"""Notices a Dask cluster that will never finish a rollout."""

from concurrent.futures import Executor
from time import monotonic
from typing import Any

WORKERLESS_SECONDS = 10.0  # long enough for Dask to restart a worker that crashed
LOOK_SECONDS = 1.0  # between two questions to the scheduler


class WorkerWatch:
    """Dask keeps a task waiting for ever once its last worker is gone, and tells nobody."""

    def __init__(self, executor: Executor) -> None:
        self._client: Any = getattr(executor, "_client", None)
        self._looked = self._seen = monotonic()

    def all_lost(self) -> bool:
        """Has a Dask cluster had no workers for too long? Always False of other executors."""
        if not hasattr(self._client, "nthreads") or monotonic() - self._looked < LOOK_SECONDS:
            return False
        self._looked = monotonic()
        if self._has_workers():
            self._seen = self._looked
        return self._looked - self._seen >= WORKERLESS_SECONDS

    def _has_workers(self) -> bool:
        if getattr(self._client.cluster, "_adaptive", None) is not None:
            return True  # it starts them on demand, however long that takes
        try:
            return bool(self._client.nthreads())
        except Exception:  # the scheduler is gone too
            return False
