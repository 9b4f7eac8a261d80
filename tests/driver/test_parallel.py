import multiprocessing
import os
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

from safectrl import SensorNoise, Status, make, minimize, optimize
from toys import DISC, TWO_STATE, disc, two_state
from watch import Watched


@pytest.fixture(params=["threads", "processes"])
def executor(request):
    spawn = multiprocessing.get_context("spawn")
    pool = ThreadPoolExecutor(4) if request.param == "threads" else ProcessPoolExecutor(2, spawn)
    with pool:
        yield pool


def test_a_parallel_run_is_the_serial_run(executor):
    oracle, x0, constants = two_state()
    runs = [
        lambda **how: minimize(oracle, x0, **constants, **how),
        lambda **how: optimize(TWO_STATE, **how),
        lambda **how: optimize(SensorNoise(make(TWO_STATE), 1e-4), max_evals=80, **how),
    ]
    for run in runs:
        serial, parallel = run(), run(executor=executor)
        assert np.array_equal(parallel.history.x, serial.history.x)
        assert np.array_equal(parallel.history.constraints, serial.history.constraints)
        assert (parallel.status, parallel.certified) == (serial.status, True)


def test_probes_that_run_beside_an_unsafe_one_are_recorded():
    together = threading.Barrier(3, timeout=30)

    def oracle(x):
        if x.any():
            together.wait()
        return 0.0, [1.0 if x[0] else -1.0]

    watched = Watched(oracle)
    with ThreadPoolExecutor(3) as threads:
        result = minimize(watched, np.zeros(3), executor=threads)
    assert (result.status, result.n_unsafe) == (Status.VIOLATION, 1)
    assert result.nfev == watched.calls == 4


class Crash:
    """Ends the worker that unpacks it."""

    def __call__(self, x):
        raise AssertionError("no worker lives to call this")

    def __reduce__(self):
        return os._exit, (1,)


def test_a_pool_that_breaks_ends_the_run_and_the_journal_resumes(tmp_path):
    journal = tmp_path / "run.db"
    earlier = minimize(disc, journal=journal, max_evals=5, **DISC)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as processes:
        result = minimize(Crash(), journal=journal, executor=processes, **DISC)
    assert (result.status, result.nfev) == (Status.ORACLE_ERROR, earlier.nfev)
    assert minimize(disc, journal=journal, **DISC).success
