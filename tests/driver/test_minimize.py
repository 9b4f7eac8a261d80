"""What holds for every method, because the driver sees to it."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.optimize import Bounds

from safectrl import Status, minimize
from safectrl._driver import table
from safectrl._methods import METHODS
from testbed.problems import smooth
from toys import DISC, DISC_OPTIMUM, disc, wall
from watch import Watched

PROVED = ["safe-sqp", "szo-qq", "s0-lbm"]
WITHOUT_MODEL = [name for name in METHODS if name != "safe-ilc"]


@pytest.mark.parametrize("method", PROVED)
@given(
    seed=st.integers(0, 10**6),
    d=st.integers(1, 4),
    m=st.integers(1, 5),
    convex=st.booleans(),
    powers=st.tuples(*[st.floats(-3, 3)] * 3),
)
@example(seed=0, d=1, m=2, convex=True, powers=(0.0, -2.0, 0.0))  # a probe spans the minimum
def test_every_sample_is_safe_counted_and_new(method, seed, d, m, convex, powers):
    size, rows, cost = 10 ** np.array(powers)
    problem = smooth(np.random.default_rng(seed), d, m, convex)
    problem = problem.rescaled(np.full(d, size), np.full(m, rows), cost)
    watched = Watched(problem.oracle)
    result = minimize(
        watched, problem.x0, method, bounds=problem.bounds, max_evals=60, **problem.constants
    )
    assert (watched.unsafe, result.n_unsafe, result.certified) == (0, 0, True)
    assert result.nfev == watched.calls == watched.distinct <= 60
    assert np.array_equal(result.history.x, watched.points)
    assert result.fun == min(watched.costs) == problem.oracle(result.x)[0]
    assert result.status is not Status.METHOD_ERROR


@pytest.mark.parametrize("method", WITHOUT_MODEL)
def test_no_sample_leaves_the_bounds_from_a_start_on_them(method):
    watched = Watched(lambda x: (np.sum((x - [2, 1, -1]) ** 2), [x @ x - 1]))
    low, high = np.array([[0, 0.25, -0.1], [0.5, 0.25, 0]])
    settings = {"lipschitz": 2, "smoothness": 2, "max_evals": 50}
    result = minimize(watched, [0, 0.25, 0], method, bounds=Bounds(low, high), **settings)
    assert ((low <= watched.points) & (watched.points <= high)).all()
    assert result.fun < watched.costs[0]


@pytest.mark.parametrize("method", WITHOUT_MODEL)
@pytest.mark.parametrize("budget", [1, 2, 7])
def test_the_budget_is_never_exceeded(method, budget):
    watched = Watched(disc)
    result = minimize(watched, method=method, max_evals=budget, **DISC)
    assert 1 <= result.nfev == watched.calls <= budget
    assert (result.status, result.success) == (Status.MAX_EVALS, False)


def test_bounds_may_be_open_on_one_side():
    result = minimize(disc, bounds=[(None, 0.5), (-np.inf, None)], **DISC)
    assert result.x == pytest.approx([0.5, np.sqrt(0.75)], abs=1e-4)


def test_with_every_variable_fixed_only_the_start_is_measured():
    result = minimize(disc, bounds=[(0, 0)] * 2, **DISC)
    assert (result.nfev, result.success, result.fun) == (1, True, 5)


@pytest.mark.parametrize("method", ["safe-sqp", "szo-qq"])
def test_a_problem_may_have_no_constraints(method):
    result = minimize(lambda x: ((x[0] - 1) ** 2, []), 0.0, method, lipschitz=1, smoothness=1)
    assert result.x == pytest.approx([1], abs=1e-2)


def test_an_oracle_may_spoil_its_argument_and_reuse_its_output():
    shared = np.zeros(2)

    def careless(x):
        cost, shared[:] = disc(x)
        x[:] = np.nan
        return np.array([cost]), shared

    result, clean = minimize(careless, **DISC), minimize(disc, **DISC)
    assert np.array_equal(result.history.x, clean.history.x)
    assert np.array_equal(result.history.constraints, clean.history.constraints)


def test_an_oracle_may_return_a_list_and_a_scalar():
    result = minimize(lambda x: [wall(x)[0], float(x[0] - 1)], [0], lipschitz=1, smoothness=0)
    assert result.x == pytest.approx([1], abs=1e-5)


def test_float32_values_are_not_mistaken_for_wrong_constants():
    watched = Watched(disc, lambda x, cost, values: (np.float32(cost), values.astype(np.float32)))
    result = minimize(watched, **DISC)
    assert (watched.unsafe, result.certified) == (0, True)
    assert result.fun == pytest.approx(DISC_OPTIMUM, abs=1e-2)


def test_the_callback_sees_each_iteration_and_may_stop_the_run():
    seen = []

    def callback(result):
        seen.append(result.nit)
        if result.nit == 2:
            raise StopIteration

    result = minimize(disc, callback=callback, **DISC)
    assert (seen, result.status) == ([1, 2], Status.INTERRUPTED)


def test_a_history_that_spills_to_disk_is_the_same(monkeypatch):
    kept = minimize(disc, **DISC).history
    monkeypatch.setattr(table, "MEMORY_LIMIT", 100)
    spilled = minimize(disc, **DISC).history
    assert np.array_equal(spilled.x, kept.x)
    assert np.array_equal(spilled.constraints, kept.constraints)
    assert isinstance(spilled.x.base.base, np.memmap)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x0": [2, 0]}, r"not strictly feasible: constraint 0 is 3\b"),
        ({"x0": [1, 0], "constraint_names": ["rim", "wall"]}, r"constraint 0 \(rim\) is 0,"),
        ({"x0": [[0, 0]]}, "x0 must be a non-empty 1-D array"),
        ({"x0": [0, np.nan]}, r"x0\[1\] is nan"),
        ({"x0": "zero"}, "x0 must be real numbers"),
        ({"x0": np.zeros(2001)}, "size limit is 2000"),
        ({"bounds": [(0, 1)]}, r"2 \(low, high\) pairs"),
        ({"bounds": [(0, 1), (1, 0)]}, r"bounds\[1\] must have low <= high"),
        ({"bounds": [(0, 1), (1, 2)]}, r"x0\[1\] = 0.0 is outside its bounds"),
        ({"lipschitz": -1}, "lipschitz must be finite and non-negative"),
        ({"smoothness": [1, 2, 3]}, r"smoothness .* one entry per constraint \(2\), got 3"),
        ({"noise": np.nan}, "noise must be finite"),
        ({"confidence": 1}, "confidence must be a number between 0 and 1"),
        ({"max_evals": 0}, "max_evals must be a whole number"),
        ({"on_violation": "retry"}, "'stop' or 'enlarge'"),
        ({"method": "sqp"}, "choose from safe-ilc, safe-sqp, szo-qq, s0-lbm"),
        ({"options": {"mu": 1}}, "unknown option 'mu' for safe-sqp; choose from tolerance"),
        ({"method": "szo-qq", "smoothness": None}, "'szo-qq' needs smoothness"),
        ({"method": "szo-qq", "noise": 1e-3}, "cannot honour noise"),
        ({"constraint_names": ["rim"]}, "1 names for 2 constraints"),
        ({"constraint_names": "ab"}, "constraint_names must be a list"),
        ({"callback": 3}, "callback must be a function"),
        ({"journal": 3}, "journal must be a file name"),
        ({"executor": 4}, "executor must be a concurrent.futures.Executor"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        minimize(disc, **DISC | change)


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (1.0, r"a pair \(cost, constraints\)"),
        (([1, 2], [-1]), "cost must be one number"),
        ((1, -np.ones((2, 2))), "constraints must be a 1-D array"),
        ((1, None), "constraints must be real numbers"),
    ],
)
def test_a_first_answer_of_the_wrong_form_is_named(answer, message):
    with pytest.raises(ValueError, match=message):
        minimize(lambda x: answer, [0.0])


def test_too_large_a_jacobian_is_refused_after_one_rollout():
    watched = Watched(lambda x: (0, -np.ones(10_001)))
    with pytest.raises(ValueError, match="size limit"):
        minimize(watched, np.zeros(1000))
    assert watched.calls == 1


def test_importing_loads_neither_matplotlib_nor_an_extra_nor_all_of_scipy():
    """After `import scipy`, a subpackage such as `scipy.optimize` is loaded on its first use."""
    rare = {f"scipy.{name}" for name in ("integrate", "interpolate", "optimize", "spatial")}
    rare |= {"matplotlib", "sklearn", "dask"}
    code = f"import sys, safectrl; print({rare} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
