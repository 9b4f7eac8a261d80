"""Journals and workers' copies are of the same plant, or else refused."""

import json
import multiprocessing
import pickle
import sqlite3
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest
from gymnasium.utils import EzPickle

from boiler import Boiler
from expect import no_proof
from safectrl import Limit, Policy, RolloutOracle, make, optimize
from toys import cart
from watch import WatchedEnv


def proportional(target):
    return Policy(lambda gains: lambda x: gains * (target - x[0]), [0.0])


def at_rest(**change):
    return cart(**{"disturbance": None} | change)


def power(scale):
    return [Limit("force", -2, 2), Limit("power", high=0.1, of=lambda x, u: scale * x[1] * u[0])]


def without_fingerprints(journal):
    """The journal as the first release wrote it."""
    with closing(sqlite3.connect(journal)) as db, db:
        (text,) = db.execute("SELECT json FROM notes WHERE name = 'problem'").fetchone()
        problem = json.loads(text)
        del problem["about"]["fingerprints"], problem["about"]["identity"]["on_termination"]
        db.execute("UPDATE notes SET json = ? WHERE name = 'problem'", [json.dumps(problem)])
        db.execute("DELETE FROM notes WHERE name LIKE 'ended %'")


def assert_refused(journal, env, **settings):
    before = journal.read_bytes()
    with pytest.raises(ValueError, match="of another problem"):
        optimize(env, journal=journal, **settings)
    assert journal.read_bytes() == before


@pytest.mark.parametrize("over", [None, proportional(1)])
@pytest.mark.parametrize("old", [False, True])
def test_a_change_that_a_start_at_rest_hides_is_refused(old, over, tmp_path):
    journal, plant = tmp_path / "run.db", {"limits": power(1)}
    optimize(at_rest(**plant), over=over, max_evals=12, journal=journal)
    if old:
        without_fingerprints(journal)
    for change in (
        {"disturbance": lambda x, u: [0, 0.2 * u[0]]},
        {"stage_cost": lambda x, u: (x[0] - 1) ** 2 + u[0] ** 2},
        {"limits": power(2)},
    ):
        other = at_rest(**plant | change)
        assert_refused(journal, other if old else WatchedEnv(make(other)), over=over)
    assert optimize(at_rest(**plant), over=over, max_evals=20, journal=journal).n_unsafe == 0


def test_another_controller_is_refused(tmp_path):
    with no_proof():
        optimize(Boiler(), over=proportional(1), max_evals=6, journal=tmp_path / "run.db")
        assert_refused(tmp_path / "run.db", Boiler(), over=proportional(2))


def test_another_constraints_function_is_refused(tmp_path):
    journal = tmp_path / "run.db"
    optimize(Boiler(), constraints=lambda x, *_: x - 2, max_evals=4, journal=journal)
    assert_refused(journal, Boiler(), constraints=lambda x, *_: x - 1)
    assert optimize(Boiler(), constraints=lambda x, *_: x - 2, journal=journal).success


def test_an_old_journal_of_a_finite_task_resumes(tmp_path):
    boiler = Boiler(lambda pressure, step: step == 2)
    optimize(boiler, max_evals=3, journal=tmp_path / "run.db")
    without_fingerprints(tmp_path / "run.db")
    assert optimize(boiler, journal=tmp_path / "run.db").certified


class Model:
    __slots__ = ("mass",)

    def __init__(self):
        self.mass = np.ones(1)


class Rebuilt(Boiler, EzPickle):
    def __init__(self):
        Boiler.__init__(self)
        EzPickle.__init__(self)
        self.model, self.lock = Model(), threading.Lock()

    def step(self, action):
        return super().step(action / self.model.mass)


@pytest.mark.parametrize("threads", [True, False])
def test_copies_keep_what_was_set_after_construction(threads):
    env, spawn = Rebuilt(), multiprocessing.get_context("spawn")
    env.gain, env.model.mass[0] = 1.2, 0.8
    with ThreadPoolExecutor(2) if threads else ProcessPoolExecutor(1, spawn) as pool:
        result = optimize(env, executor=pool)
    assert 1.999 < 1.5 * result.history.x.cumsum(axis=1).max() <= 2
    assert not env.closed


def test_a_copy_that_cannot_be_made_faithful_is_refused_before_any_rollout():
    env = Boiler()
    env.part = Rebuilt()
    env.part.gain = 1.2
    with ThreadPoolExecutor(2) as pool, pytest.raises(ValueError, match=r"Boiler\.part differs"):
        optimize(env, executor=pool)
    assert env.episodes == 0


@pytest.mark.parametrize("name", ["TwoState-v0", "Pendulum-v1"])
def test_an_environment_that_has_been_used_can_be_copied(name):
    env = make(name)
    oracle = RolloutOracle(env, 3, lambda observation, *_: observation)
    x = np.full(3 * env.action_space.shape[0], 0.1)
    cost, _ = oracle(x)
    assert pickle.loads(pickle.dumps(oracle))(x)[0] == cost
