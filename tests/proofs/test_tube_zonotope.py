"""The zonotope's bounds against the exact sum over all earlier steps."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from safectrl._proofs import zonotope
from safectrl._proofs.zonotope import WINDOW, radii


def system(seed, steps, decay):
    """A rotation that changes with time, in states of very unlike units, with two cases."""
    random, n = np.random.default_rng(seed), 3
    units = 10 ** random.uniform(-3, 3, n)
    turns = np.linalg.qr(random.normal(size=(n, n)) + random.normal(0, 0.05, (steps, n, n)))[0]
    outputs = np.tile(np.vstack([np.eye(n), random.normal(size=(2, n)) / units]), (steps + 1, 1, 1))
    growth = random.uniform(0, 1e-3, (steps, n, n)) * units[:, None] / units
    forcing = random.random((steps, n, 2)) * (random.random((steps, n, 2)) < 0.5) * units[:, None]
    start = random.random((n, 2)) * units[:, None]
    return decay * units[:, None] * turns / units, outputs, growth, forcing, start


def exact(transition, outputs, growth, forcing, start):
    n = len(start)
    products, weights, bounds = np.eye(n), start, []
    for k, output in enumerate(outputs):
        bounds.append(np.abs(output @ products) @ weights)
        if k < len(transition):
            products = np.hstack([transition[k] @ products, np.eye(n)])
            weights = np.vstack([weights, forcing[k] + growth[k] @ bounds[k][:n]])
    return np.array(bounds)


def test_it_is_exact_until_generators_are_merged():
    arguments = system(0, 2 * WINDOW - 1, 1.0)
    assert radii(*arguments) == pytest.approx(exact(*arguments), rel=1e-12)


@settings(max_examples=10)
@given(st.integers(0, 999), st.integers(2 * WINDOW, 8 * WINDOW), st.sampled_from([0.7, 0.99, 1.0]))
def test_merging_loses_little_and_never_shrinks_the_set(seed, steps, decay):
    arguments = system(seed, steps, decay)
    ratios = radii(*arguments) / exact(*arguments)
    assert ratios.min() >= 1 - 1e-12
    assert ratios.max() < 3


@pytest.mark.parametrize(("steps", "affordable"), [(50, 1), (5 * WINDOW, 3**3 * WINDOW)])
def test_a_large_plants_steps_share_a_box_that_never_shrinks_the_set(
    monkeypatch, steps, affordable
):
    monkeypatch.setattr(zonotope, "AFFORDABLE", affordable)
    arguments = system(0, steps, 0.99)
    ratios = radii(*arguments) / exact(*arguments)
    assert ratios.min() >= 1 - 1e-12
    assert 1.01 < ratios[:50].max() < 3


def test_it_is_exact_for_ever_where_nothing_cancels():
    transition, outputs, *rest = system(0, 3 * WINDOW, 0.6)
    arguments = np.abs(transition), -np.abs(outputs), *rest
    assert radii(*arguments) == pytest.approx(exact(*arguments), rel=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_an_overflow_gives_no_bound_and_no_error(seed):
    with np.errstate(all="ignore"):
        bounds = radii(*system(seed, 5 * WINDOW, 300.0))
    assert np.isfinite(bounds[:WINDOW]).all()
    assert not np.isfinite(bounds[3 * WINDOW :]).any()
