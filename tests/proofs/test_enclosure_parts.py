"""Forms, slopes, exponentials and polytopes each hold the true values."""

import casadi as ca
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial import chebyshev
from scipy.linalg import expm

from safectrl._knowledge.cells import Cell, Regime
from safectrl._proofs.enclosure.errors import Crossing, Flow, Forcing, carry
from safectrl._proofs.enclosure.exponential import Exponentials
from safectrl._proofs.enclosure.forms import DEGREE, Form, Terms
from safectrl._proofs.enclosure.graph import Graph
from safectrl._proofs.enclosure.sets import Ellipsoid, Zonotope
from safectrl._proofs.enclosure.slopes import Slopes
from safectrl._proofs.enclosure.sparse import Sparse
from safectrl._proofs.polytope import Polytope, Slabs, hull

SEEDS, PIECES, POINTS = st.integers(0, 2**32 - 1), 40, 20
FUNCTIONS = {
    "products": lambda a, b: a * b * a - b**3,
    "smooth": lambda a, b: ca.sin(a) * ca.exp(b) + ca.tanh(a * b),
    "quotients": lambda a, b: a / b + ca.log(a) + ca.tan(b),
    "roots": lambda a, b: ca.sqrt(ca.fabs(a)) + ca.fmax(b, 0) ** 1.5,
    "kinks": lambda a, b: ca.fmin(a, b) * ca.fabs(a),
    "jumps": lambda a, b: ca.floor(a) * b + ca.sign(b),
    "selections": lambda a, b: ca.if_else(a > 0, ca.sqrt(a) * b, b * b),
    "powers": lambda a, b: ca.fabs(a) ** b,
    "angles": lambda a, b: ca.atan2(a, b) + ca.hypot(a, b),
}


def exponential(a, h):
    return Exponentials(Sparse.of(a), h)


def cornered(random, *shape):
    return np.clip(random.uniform(-2, 2, shape), -1, 1)


@pytest.mark.parametrize("name", FUNCTIONS)
@settings(max_examples=6)
@given(seed=SEEDS, order=st.sampled_from([1, 2]))
@np.errstate(all="ignore")
def test_forms_hold_a_function_and_slopes_hold_its_moves(name, seed, order):
    random, x, terms = np.random.default_rng(seed), ca.SX.sym("x", 2), Terms(2, order)
    function = ca.Function("f", [x], [FUNCTIONS[name](x[0], x[1])])
    widths = 10 ** random.uniform(-4, 0, (2, PIECES))
    decay = np.outer(0.3 ** np.arange(DEGREE + 1), 0.3 ** np.arange(terms.count))[..., None]
    c = random.normal(size=(2, *decay.shape[:2], PIECES)) * decay * widths[:, None, None]
    c[:, 0, 0], rest = random.normal(size=(2, PIECES)), widths**2 * random.integers(2) / 10
    errors = 10 ** random.uniform(-4, -0.5, (PIECES, 2))
    result = Graph(function)(terms, [Form(terms, *pair) for pair in zip(c, rest, strict=True)])
    (form,), slopes = result.outputs, Slopes(result, 2, PIECES)
    doubt, (i, j) = slopes.doubt(errors), terms.pairs
    assert np.isfinite(form.rest + doubt.rest[:, 0]).mean() > 0.1

    for *point, time in cornered(random, POINTS, 3):
        point = np.array(point)
        basis = chebyshev.chebvander(time, DEGREE)[0], np.r_[1, point, point[i] * point[j]]
        at = np.einsum("t,i,atin->an", *basis, c) + rest * cornered(random, 2, PIECES)
        error = errors * cornered(random, PIECES, 2)
        value, moved = (function(one).full()[0] for one in (at, at + error.T))
        slack = 1e-15 * (1 + np.abs(value))  # for CasADi's own rounding
        miss = np.abs(value - np.einsum("t,i,tin->n", *basis, form.filled(DEGREE + 1, PIECES)))
        assert not (miss > form.rest + slack).any()
        assert not ((value < form.range.low - slack) | (value > form.range.high + slack)).any()
        assert not (np.isnan(value) & np.isfinite(form.range.radius)).any()
        slope = slopes.middle.dense()[:, 0] + np.r_[point, time] @ slopes.turns.dense()[:, :, 0]
        allowed = (doubt.radius.dense()[:, 0] * np.abs(error)).sum(axis=1) + doubt.rest[:, 0]
        miss = np.abs(moved - value - (slope * error).sum(axis=1))
        assert (miss <= allowed + slack)[np.isfinite(allowed + form.rest)].all()


@settings(max_examples=12)
@given(SEEDS)
def test_the_exponential_is_bounded_however_stiff_or_badly_scaled(seed):
    random = np.random.default_rng(seed)
    scale, h = 10 ** random.uniform(-3, 3, 3), 10 ** random.uniform(-2, 0.5, 2)
    a = random.normal(size=(2, 3, 3)) * (random.random((3, 3)) < 0.7)
    a[:, 0, 0] = -(10 ** random.uniform(-1, 4, 2))
    a *= np.outer(scale, 1 / scale)
    for one, time, value, doubt, peak, area in zip(a, h, *exponential(a, h)[:], strict=True):
        with mp.workdps(40):
            miss = mp.expm(mp.matrix(one.tolist()) * time) - mp.matrix(value.tolist())
        assert (np.abs(np.array(miss.tolist(), dtype=float)) <= doubt + 1e-30).all()
        times = np.append(0, np.geomspace(1e-7, time, 60))
        sizes = np.abs(expm(one * times[:, None, None]))
        noise = 1e-12 * np.outer(scale, 1 / scale)  # of SciPy's
        assert (sizes <= peak + noise).all()
        lower = np.tensordot(np.diff(times), np.minimum(sizes[1:], sizes[:-1]), 1)
        assert (lower <= area + noise).all()


@np.errstate(all="ignore")
def test_a_span_that_is_too_fast_has_no_bound_and_spoils_no_other():
    bounds = exponential(np.array([[[-1.0]], [[1e30]]]), np.ones(2))[:]
    assert abs(bounds.value[0] - np.exp(-1)) <= bounds.doubt[0] < 1e-10
    assert np.isnan([part[1] for part in bounds]).all()


@pytest.mark.parametrize(("growth", "turn"), [(1.5, 0), (0, 1.5), (0.5, 1)])
def test_errors_grow_as_fast_as_the_worst_slope_would_make_them(growth, turn):
    """e' = (-1 ± 1.5) e ± 1, from within 1, can reach 3 exp(t / 2) - 2."""
    ones, h, none = np.ones((50, 1, 1)), np.full(50, 0.02), np.zeros((50, 0))
    one, ends = Sparse.of(ones), Sparse.of(ones[:2])
    turns = one.like(turn * ones)
    flow = Flow(Sparse.of(-ones), turns, h, exponential(-ones, h), none, none, none, one)
    exact = ends.like(0 * ends.values)
    crossing = Crossing(np.array([0]), ones[0], 0 * ones[:2], ends, exact, exact.values, ones[0, 0])
    forcing = Forcing(Sparse.of(growth * ones), ones[:, 0], 0 * ones[:, 0])
    errors = carry(flow, forcing, crossing)
    worst = 3 * np.exp(np.cumsum(h) / 2) - 2
    assert (np.minimum(errors.within, errors.watched)[:, 0] >= worst).all()
    assert worst[-1] <= errors.before[-1, 0] <= 1.2 * worst[-1]


@pytest.mark.parametrize("kind", [Zonotope, lambda box: Ellipsoid(box, np.array([1, 0.5, 3]))])
@pytest.mark.parametrize("turning", [lambda a: np.linalg.qr(a)[0], lambda a: np.abs(a) / 3])
def test_a_set_holds_all_that_was_added_to_it_and_little_more(kind, turning):
    random, held, every = np.random.default_rng(0), kind(np.ones(3)), np.eye(3)
    for _ in range(200):
        turn, box, more = turning(random.normal(size=(3, 3))), *random.normal(size=(2, 3))
        held.move(turn, np.abs(box), more[None])
        every = np.vstack([every @ turn, np.diag(box), more])
        directions = np.vstack([np.eye(3), random.normal(size=(5, 3))])
        extent, exact = held.extent(Sparse.of(directions)), np.abs(every @ directions.T).sum(0)
        assert (extent >= exact).all()
        assert (extent <= 3 * exact)[:3].all()
    assert len(getattr(held, "generators", [])) < len(every) / 2


def assert_holds(cell, points):
    assert ((cell.low <= points @ cell.normals.T) & (points @ cell.normals.T <= cell.high)).all()
    assert np.abs(np.linalg.solve(cell.axes, (points - cell.centre).T)).max() <= 1


@settings(max_examples=15)
@given(SEEDS, st.integers(1, 5))
def test_shrinking_and_joining_keep_every_feasible_point(seed, p):
    random, regime = np.random.default_rng(seed), Regime((), (), ())
    middle, widths = random.normal(size=p), 10 ** random.uniform(-3, 1, p)
    box, cells, kept = Cell.box(regime, middle - widths, middle + widths), [], []
    for _ in range(2):
        spread = 10 ** random.uniform(-9, 0, p)[:, None] * random.normal(size=(p, p))
        own = np.clip(cornered(random, p) + cornered(random, 6, p) @ spread, -1, 1)
        points, cell = np.clip(middle + widths * own, *box.ends), box
        for _ in range(2):
            normals = random.normal(size=(12, p))
            at = normals @ np.linalg.solve(cell.axes, (points - cell.centre).T)
            slack = 1e-14 * np.abs(normals @ np.linalg.inv(cell.axes)) @ np.abs(points).max(axis=0)
            slabs = Slabs(normals, at.min(axis=1) - slack, at.max(axis=1) + slack)
            assert_holds(cell := Polytope(cell, slabs).shrunk(), points)
        cells, kept = [*cells, cell], [*kept, *points]
    assert_holds(hull(cells), np.array(kept))


def test_slabs_that_do_not_meet_are_proved_empty():
    box = Cell.box(Regime((), (), ()), np.zeros(2), np.ones(2))
    normals = np.array([[1.0, 1.0], [1.0, 0.0], [0.0, 1.0]])
    for least, empty in (1e-3, True), (0.0, False):
        slabs = Slabs(normals, np.array([least, -1, -1]), np.array([2.0, 0, 0]))
        assert (Polytope(box, slabs).shrunk() is None) == empty


def test_a_sign_that_was_off_puts_only_the_opposite_sign_in_doubt():
    """v' = -sign(v). Where 1 was wrongly taken, the truth is up to 2 faster, not slower."""
    sides, clearance = np.array([[1.0], [1], [-1]]), np.array([[-9], [0.5], [0.5]])
    slopes, h, zeros = np.tile([[0.0, -1], [1, 0]], (3, 1, 1)), np.ones(3), np.zeros((3, 1, 1))
    still = exponential(zeros, h)
    none, turns = Sparse.of(zeros), Sparse.of(zeros[:, None])
    flow = Flow(Sparse.of(slopes), turns, h, still, clearance, 2 * np.abs(sides), sides, none)
    forcing = Forcing(Sparse.of(0 * slopes), np.zeros((3, 2)), zeros[:, 0])
    unread = zeros[:2], none[:2], none[:2], zeros[:2, 0]
    errors = carry(flow, forcing, Crossing(np.array([0]), np.eye(1), *unread, np.zeros(1)))
    assert errors.unknown[:, 0].tolist() == [True, False, True]
    assert 2 <= errors.within[1, 0] < 2.001
