"""Cells never lose the truth when a parameter moves, and keep what is known of the others."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from safectrl._knowledge.cells import Coordinates
from safectrl._plants.declaration import system_of
from safectrl._proofs.carrying import moved
from safectrl._proofs.narrowing import cut
from safectrl._proofs.polytope import Slabs
from sheets import pull, sled


def coordinates(drag=(0.5, 1), bias=(-1, 1), lag=(0, 0.2), delay=(0.3, 1.2)):
    system = system_of(
        sled(
            dynamics=lambda x, u, drag, bias: [x[1], pull(x, u, drag) + bias],
            parameters={"drag": drag, "bias": bias},
            lag={"force": lag},
            delay={"force": delay},
        )
    )
    return Coordinates(system.sheet, system.dt)


STATED = coordinates()
OTHERS = [
    coordinates(drag=(0, 3)),  # no longer in logarithms
    coordinates(bias=0.5),
    coordinates(lag=(0.1, 0.9)),
    coordinates(delay=(0, 0.6)),
]


def place(own, values):
    """The regime's whole steps and fast lag, and the coordinates."""
    fast = values[2] <= own.fast_lag(2) and own.sheet.ranges[0, 2] < own.fast_lag(2)
    values = np.array([*values[:2], own.fast_lag(2) if fast else values[2], values[3]])
    return ((int(values[3] // 0.5),), (fast,)), own.of(values)


def holds(cells, own, values):
    regime, point = place(own, values)
    return any(
        (cell.regime.whole, cell.regime.fast) == regime
        and (cell.low <= cell.normals @ point).all()
        and (cell.normals @ point <= cell.high).all()
        and (np.abs(np.linalg.solve(cell.axes, point - cell.centre)) <= 1).all()
        for cell in cells
    )


def pinned(random):
    """A truth, and thin slanted cells that have it near their edge."""
    truth = random.uniform(*STATED.sheet.ranges)
    truth[2] *= random.choice([1, 1e-3])
    box = next(cell for cell in STATED.first_cells() if holds([cell], STATED, truth))
    normals, widths = random.normal(size=(4, 4)), 10 ** random.uniform(-4, -1, 4)
    at = normals @ np.linalg.solve(box.axes, place(STATED, truth)[1] - box.centre)
    return truth, [cut(box, None, Slabs(normals, at - 1e-3 * widths, at + widths))]


@given(st.integers(0, 2**32))
def test_a_parameter_that_varies_stays_in_the_cells(seed):
    truth, cells = pinned(random := np.random.default_rng(seed))
    moves = np.ptp(STATED.sheet.ranges, axis=0) * random.choice([0, 0, 0.01, 0.4], 4)
    after = moved(cells, STATED.names, STATED, moves)
    for _ in range(4):
        other = np.clip(truth + moves * random.choice([-1, 1], 4), *STATED.sheet.ranges)
        assert holds(after, STATED, other)
    was, now = (np.array([*STATED.ranges(one).values()]) for one in (cells, after))
    assert (
        np.ptp(now, axis=1) <= np.ptp(was, axis=1) + 2.001 * moves + 1e-3 * (moves > 0) + 1e-9
    ).all()


@given(st.integers(0, 2**32), st.integers(0, 3))
def test_a_restated_parameter_may_be_anything_and_the_others_are_as_narrow(seed, which):
    truth, cells = pinned(random := np.random.default_rng(seed))
    own, name = OTHERS[which], STATED.names[which]
    after = moved(cells, STATED.names, own, np.where(np.arange(4) == which, np.inf, 0))
    for value in (*own.sheet.ranges[:, which], random.uniform(*own.sheet.ranges[:, which])):
        truth[which] = value
        assert holds(after, own, truth)
    was, now = STATED.ranges(cells), own.ranges(after)
    assert now == was | {name: tuple(own.sheet.ranges[:, which])}


def test_a_pinned_ratio_outlasts_the_move_of_a_third_parameter():
    box = STATED.first_cells()[-1]
    cell = cut(box, None, Slabs(np.array([[1.0, 1, 0, 0]]), np.array([-1e-3]), np.array([1e-3])))
    for move in 0.01, np.inf:
        (after,) = moved([cell], STATED.names, STATED, np.array([0, 0, 0, move]))[-1:]
        assert np.abs([1, 1, 0, 0] @ np.linalg.inv(box.axes) @ after.axes).sum() < 3e-3
