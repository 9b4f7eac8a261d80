"""Long work says what it is doing, and short work says nothing."""

import logging
from queue import SimpleQueue

import pytest

import safectrl
from safectrl._core import progress
from safectrl._core.progress import report, working
from safectrl._methods.safe_ilc.search import Search


@pytest.fixture
def hear(monkeypatch):
    """Waits until these words are said."""
    said = SimpleQueue()
    monkeypatch.setattr(progress, "PATIENCE", 0.005)
    monkeypatch.setattr(progress, "announce", said.put)
    return lambda words: any(said.get(timeout=20).startswith(words) for _ in range(2000))


def test_a_short_wait_is_silent(caplog):
    caplog.set_level(logging.INFO, "safectrl")
    report("Outside any block")
    with working("Quick"):
        report("Quicker")
    assert not caplog.records


def test_a_long_wait_names_the_innermost_work(hear):
    with working("Outer"):
        assert hear("Outer (")
        with working("Inner"):
            report("Exactly")
            assert hear("Exactly")
        assert hear("Outer")


def test_a_block_that_fails_leaves_the_next_one_watched(hear):
    with pytest.raises(ZeroDivisionError), working("Failing"):
        _ = 1 / 0
    with working("Next"):
        assert hear("Next")


def test_a_slow_plan_is_named_by_its_trial(hear, monkeypatch):
    heard = []
    monkeypatch.setattr(Search, "propose", lambda _: heard.append(hear("Planning trial 1")))
    safectrl.optimize("safectrl/TwoState-v0", "safe-ilc", max_evals=2)
    assert heard == [True]
