import numpy as np
import pytest

from safectrl import Optimizer, Status, minimize
from toys import DISC, disc, finish, two_state


def at_the_first_probes():
    optimizer = Optimizer(**DISC)
    optimizer.tell(DISC["x0"], *disc(np.zeros(2)))
    return optimizer, optimizer.ask()


def test_the_first_batch_is_the_start_alone():
    optimizer = Optimizer(**DISC)
    assert optimizer.ask().tolist() == [DISC["x0"]]
    assert optimizer.result().status is Status.RUNNING


def test_telling_in_any_order_gives_the_run_of_minimize():
    oracle, x0, constants = two_state()
    optimizer, random = Optimizer(x0, **constants), np.random.default_rng(0)
    while not optimizer.done:
        for x in random.permutation(optimizer.ask()):
            optimizer.tell(x, *oracle(x))
    assert np.array_equal(optimizer.result().history.x, minimize(oracle, x0, **constants).history.x)
    assert optimizer.ask().shape == (0, 12)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda probes: (probes[0], *disc(probes[0])), "told already"),
        (lambda probes: (np.zeros(2), 5, [-1, -2]), "told already"),
        (lambda probes: ([0.3, 0.3], 1, [-1, -1]), "never asked for"),
        (lambda probes: ([0.3], 1, [-1, -1]), "x must have 2 entries"),
        (lambda probes: (probes[1], 1, [-1]), "changed from 2 to 1"),
        (lambda probes: (probes[1], "high", [-1, -1]), "cost must be real numbers"),
    ],
)
def test_a_wrong_tell_is_refused_and_corrupts_nothing(mistake, message):
    optimizer, probes = at_the_first_probes()
    optimizer.tell(probes[0], *disc(probes[0]))
    with pytest.raises(ValueError, match=message):
        optimizer.tell(*mistake(probes))
    assert np.array_equal(finish(optimizer).history.x, minimize(disc, **DISC).history.x)


def test_a_rollout_that_was_not_told_is_asked_for_again():
    optimizer, probes = at_the_first_probes()
    optimizer.tell(probes[1], *disc(probes[1]))
    assert np.array_equal(optimizer.ask(), probes[:1])


def test_a_rollout_told_after_a_violation_is_kept():
    optimizer, probes = at_the_first_probes()
    optimizer.tell(probes[0], 0.0, [0.5, -1])
    assert optimizer.done
    optimizer.tell(probes[1], *disc(probes[1]))
    assert (optimizer.result().nfev, optimizer.result().status) == (3, Status.VIOLATION)
