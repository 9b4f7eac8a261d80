"""What a large plant does differently gives the answers of the plain way, or bounds on them."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest

import safectrl
from safectrl import Feedback, Knots, Limit
from safectrl._core.halving import best_of
from safectrl._methods.safe_ilc import quadratic
from safectrl._plants.declaration import model_of
from safectrl._proofs import stages
from safectrl._rigs.setup import Setup
from safectrl._system import tangents
from safectrl._system.sparsity import jacobians
from testbed.large import chain, rod, tanks
from watch import WatchedEnv


def test_a_jacobian_by_its_nonzeros_is_the_jacobian():
    x = ca.SX.sym("x", 4)
    values = [ca.vertcat(x[3] * x[1], 1, x[0] ** 2), ca.vertcat(x[2], 2, x[0] * x[3])]
    functions, pattern = jacobians([ca.Function("f", [x], [value]) for value in values])
    for function, value in zip(functions, values, strict=True):
        whole = ca.Function("j", [x], [ca.jacobian(value, x)])([1, 2, 3, 4]).full()
        assert (pattern.dense(function([1, 2, 3, 4]).full()[:, 0]) == whole).all()
    assert pattern.rows.tolist() == [0, 0, 0, 1, 2, 2]


@pytest.mark.parametrize(("spread", "most"), [(0.0, 1 + 1e-9), (0.05, 1.3), (3.0, 1.3)])
def test_steps_that_share_a_bound_lose_little_and_never_gain(monkeypatch, spread, most):
    random, model = np.random.default_rng(0), model_of(chain(4, 12))
    pattern = model.rate_slopes[1]
    pattern = replace(pattern, shape=(4, 5))
    shape = (12, 8, pattern.rows.size)
    slope = random.normal(size=shape[1:]) + spread * random.uniform(-1, 1, shape)
    doubt = 0.1 + 0.1 * spread * random.random(shape)
    stated, forcing = 0.2 * random.random((2, 4, 5)), random.random((12, 8, 4))
    each, error = (
        stages.Stages(model, pattern, slope, doubt, stated, forcing),
        random.random((12, 5)),
    )
    own, own_stages = each.carried()
    monkeypatch.setattr(stages, "AFFORDABLE", 0)
    shared, shared_stages = each.carried()
    assert shared.transition == pytest.approx(own.transition, abs=1e-13)
    for wide, tight in (
        *zip(shared[1:], own[1:], strict=True),
        (shared_stages(error), own_stages(error)),
    ):
        assert 1 - 1e-12 <= (wide / tight).min() <= (wide / tight).max() < most


def test_derivatives_chained_by_substeps_are_those_of_the_step(monkeypatch):
    model, random = model_of(replace(chain(4, 3), substeps=3)), np.random.default_rng(0)
    z, weights = random.normal(size=(3, 5)), random.normal(size=(3, 4))
    whole = tangents.Tangents(model)
    monkeypatch.setattr(tangents, "LARGEST_WHOLE", 0)
    chained = tangents.Tangents(model)
    assert chained(z)[1] == pytest.approx(whole(z)[1])
    assert chained(z[1], 1)[0] == pytest.approx(whole(z)[0][1])
    assert chained.bends(z, weights) == pytest.approx(whole.bends(z, weights))


@pytest.mark.parametrize(
    ("over", "rate"),
    [(None, 0.2), (Knots(7), None), (Knots(9, spline=True), 0.2), (Feedback(), None)],
)
def test_a_plan_by_stretches_is_the_plan_made_whole(monkeypatch, over, rate):
    plant = rod(3, 23, heaters=2, dt=None, sensors=3)
    limits = [Limit("T0", high=55), Limit("heater0", -1, 3, rate=rate), Limit("heater1", -1, 3)]
    plant = replace(plant, limits=limits)
    whole = safectrl.optimize(plant, over=over, max_evals=2).history
    monkeypatch.setattr(quadratic, "LARGEST_DENSE", 0)
    monkeypatch.setattr(quadratic, "STRETCH", 3)
    stretched = safectrl.optimize(plant, over=over, max_evals=2).history
    assert whole.fun[1] < 0.8 * whole.fun[0]
    assert stretched.fun[1] == pytest.approx(whole.fun[1], rel=0.01)


@pytest.mark.parametrize(
    "plant",
    [
        lambda: rod(26, 10),
        lambda: rod(26, 10, dt=None, sensors=4, band=26),
        lambda: tanks(20, 15, limited=3),
    ],
    ids=["a rod", "few sensors and every slope", "tanks"],
)
def test_a_plant_of_many_states_moves_in_safety(plant):
    env = WatchedEnv(safectrl.make(plant()))
    result = safectrl.optimize(env, max_evals=3)
    assert (result.certified, env.seen.unsafe) == (True, 0)
    assert result.fun < 0.8 * result.history.fun[0]


def test_the_entry_that_matters_is_found_in_few_tries():
    tries = []
    found = best_of(range(10_000), lambda some: tries.append(some) or -float(7_777 in some))
    assert found == (7_777, -1)
    assert len(tries) < 40


@pytest.mark.parametrize(
    ("limit", "words"), [("MAX_SLOPES", "at most 4 longer steps"), ("MAX_STAGES", "1 substeps")]
)
@pytest.mark.parametrize("entry", [safectrl.optimize, safectrl.ControlOptimizer])
def test_too_large_a_plant_is_refused_before_any_slow_work(monkeypatch, entry, limit, words):
    monkeypatch.setattr(f"safectrl._methods.safe_ilc.{limit}", 100)
    monkeypatch.delattr(Setup, "check_substeps")
    with pytest.raises(ValueError, match=f"12 steps of 4 states.* size limit .*{words}"):
        entry(chain(4, 12))


def test_steps_that_call_their_motion_are_the_steps_that_copy_it(monkeypatch):
    copied = replace(chain(4, 5), stage_cost=lambda x, u, k: (x[1] - 0.1 * k) ** 2 + u[0] ** 2)
    monkeypatch.setattr("safectrl._task.task.MOST_COPIED", 0)
    called = replace(copied)
    assert model_of(called).steps[0].is_a("MXFunction")
    for run in safectrl.reference, lambda plant: safectrl.optimize(plant, max_evals=2):
        assert run(called).fun == pytest.approx(run(copied).fun)
