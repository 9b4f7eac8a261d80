"""Plants with too many states for a zonotope, against SciPy with the truth at every corner."""

from itertools import product

import numpy as np
import pytest
from scipy.integrate import odeint

from safectrl import ControlOptimizer, Limit, Mismatch, Plant
from safectrl._knowledge.cells import Coordinates
from safectrl._methods.safe_ilc.condensed import Condensed
from safectrl._plants.declaration import system_of, task_of
from safectrl._proofs.enclosure import Enclosure
from safectrl._proofs.enclosure.errors import _closed
from safectrl._proofs.enclosure.motion import Drive, Motion
from safectrl._proofs.narrowing import _evidence, cut
from safectrl._system.data_sheet import Tolerances

CELLS, DT, LAG, PUSH, NOISE, SCIPY = 34, 0.2, 0.1, 2e-3, 1e-4, 1e-7
INPUTS = np.array([[1.0], [0.0], [0.6], [0.6]])


def rod(speed, loss=0.1, radiation=0.0):
    def dynamics(x, u, a, b):
        rate = speed * a * np.diff(np.concatenate([x[:1], x, x[-1:]]), 2)
        rate = rate - (loss * x + radiation * x**4 if radiation else loss * x)
        return [rate[0] + b * u[0], *rate[1:]]

    return dynamics


def chain(x, u, a, b):
    q, v = np.split(x, 2)
    pull = 9 * a * np.diff(np.concatenate([[0], q, [0]]), 2)
    return [*v, pull[0] + b * u[0], *pull[1:]]


def stepped(x, u, a, b):
    return x + np.array(rod(0.3)(x, u, a, b))


def plant(dynamics, width=0.1, cells=CELLS, **changes):
    names = [f"x{i}" for i in range(cells)]
    stated = {
        "dt": DT,
        "horizon": len(INPUTS),
        "mismatch": Mismatch(bounded=dict.fromkeys(names, PUSH)),
        "limits": [Limit(name, high=0.3) for name in names],
        "measured": names[:2],
    }
    return Plant(
        states=names,
        inputs=["power"],
        dynamics=dynamics,
        parameters={"a": (1 - width, 1 + width), "b": (0.9, 1.1)},
        stage_cost=lambda x, u: (x[1] - 1) ** 2 + 0.1 * u[0] ** 2,
        initial_state=np.zeros(cells),
        safe_start=[0.1],
        **stated | changes,
    )


def run(stated, a, b, push, inputs=INPUTS):
    """The states at instants of each step (steps, instants, states), the last at its end."""
    z, path = np.zeros(len(stated.states) + 1), []

    def rate(z, _, u):
        acting = z[-1:] if stated.lag else u
        return np.append(stated.dynamics(z[:-1], acting, a, b) + push, (u - z[-1]) / LAG)

    for u in inputs:
        if stated.dt:
            path.append(odeint(rate, z, np.linspace(0, DT, 6), (u,), rtol=1e-9, atol=1e-10))
        else:
            path.append([rate(z, 0, u)])
        z = path[-1][-1]
    return np.array(path)[..., :-1]


PLANTS = {
    "a stiff rod": lambda: plant(rod(200)),
    "a rod that runs away": lambda: plant(rod(20, loss=-0.5), 0.01),
    "a rod that radiates": lambda: plant(rod(5, radiation=9), lag={"power": LAG}),
    "a rod in steps": lambda: plant(stepped, cells=17, dt=None),
    "masses": lambda: plant(chain, 0.02),
}


@pytest.mark.parametrize("name", PLANTS)
def test_the_band_holds_every_corner_and_a_log_keeps_the_truth(name):
    stated = PLANTS[name]()
    system, n = system_of(stated), len(stated.states)
    (cell,) = (coordinates := Coordinates(system.sheet, system.dt)).first_cells()
    motion = Motion(system, task_of(stated), cell.regime)
    tolerances = Tolerances(np.full(2, NOISE), np.zeros(2), 0.0, np.zeros(n))
    low, high = Enclosure(motion, cell, Drive(INPUTS), tolerances).limits[:2]
    corners = [*product(*stated.parameters.values(), (-PUSH, PUSH))]
    paths = np.array([run(stated, a, b, np.full(n, push)) for a, b, push in corners])
    assert (low - SCIPY <= paths.min(axis=(0, 2))).all()
    assert (paths.max(axis=(0, 2)) <= high + SCIPY).all()
    assert (high - low).max() < 1.5 * np.ptp(paths, axis=(0, 2)).max()
    if name != "masses":  # at a rod's far end only the push acts
        assert (high - low)[-1, -1] < 3 * np.ptp(paths[:, -1, :, -1])

    index = [*PLANTS].index(name) + 1
    readings = np.vstack([[0, 0], paths[index, :, -1, :2]]) + 0.99 * NOISE
    logged = Enclosure(motion, cell, Drive(INPUTS, readings), tolerances, watch=False)
    left = cut(cell, _evidence(logged))
    for parameter, true in zip("ab", corners[index], strict=False):
        assert np.clip(true, *coordinates.ranges([left])[parameter]) == true
    assert left.log_volume < cell.log_volume


def test_the_series_of_a_long_chain_is_closed():
    gains = 0.4 * (np.eye(150, k=1) + np.eye(150, k=-1))
    exact = np.linalg.inv(np.eye(150) - gains)
    assert np.allclose(_closed(gains[None])[0], exact, rtol=1e-3, atol=0)
    with np.errstate(all="ignore"):
        assert np.isnan(_closed(1.3 * gains[None])).all()


def test_a_plan_in_the_inputs_alone_is_ipopts(monkeypatch):
    stated, solve, costs = plant(rod(1, radiation=9), 1e-3, mismatch=None), Condensed.solve, []

    def compared(self, **given):
        costs.append(((answer := solve(self, **given)).cost, float(self._solver(**given)["f"])))
        return answer

    monkeypatch.setattr(Condensed, "solve", compared)
    with ControlOptimizer(stated, state_noise=NOISE) as optimizer:
        (start,) = optimizer.ask()
        readings = run(stated, 1, 1, np.zeros(CELLS), start.inputs)[:, -1, :2]
        optimizer.tell(start.id, np.vstack([[0, 0], readings]))
        (trial,) = optimizer.ask()
    assert costs
    assert np.allclose(*np.transpose(costs), rtol=1e-5)
    assert 0.29 < run(stated, 1, 1, np.zeros(CELLS), trial.inputs).max() < 0.3


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"cells": 301}, "301 states, and the size limit .* is 300: take fewer states"),
        ({"cells": 151, "dt": None}, "151 states, .* is 150: .* or state a differential equation"),
        ({"cells": 100, "horizon": 1600}, "1,600 steps, and with 100 states .* is 1,538: take"),
    ],
)
def test_a_plant_that_is_too_large_is_refused_before_any_trial(changes, said):
    stated = plant(lambda x, u, a, b: b * u[0] - a * x, limits=[Limit("x0", high=1)], **changes)
    with pytest.raises(ValueError, match=said):
        ControlOptimizer(stated, state_noise=NOISE)
