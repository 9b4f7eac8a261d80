"""With a data sheet and no safe start, the first trial is proved like any other."""

import numpy as np
import pytest

from carts import cart
from safectrl import ControlOptimizer, Feedback, Knots, Limit, Mismatch, Status, optimize
from safectrl._cli import main
from testbed.bench import campaign


def unstarted(**changes):
    return cart(safe_start=None, **changes)


@pytest.mark.parametrize(
    "settings",
    [{}, {"over": Knots(2)}, {"bounds": [(0.1, 1)] * 5}, {"resolution": 0.05, "max_step": 0.5}],
)
def test_the_first_trial_is_safe_and_narrows_every_range(settings):
    run = campaign(bench := unstarted(), 1, **settings)
    assert (run.unsafe, run.result.guarantee) == (0, "all_times")
    assert bench.within(run.result.parameters)
    assert "No slope was seen" not in run.result.message
    assert all(high - low < 0.01 for low, high in run.result.parameters.values())


def test_the_search_goes_on_from_it_and_converges():
    run = campaign(unstarted(), 4)
    assert (run.unsafe, run.result.certified, run.result.success) == (0, True, True)
    assert cart().closed(run.outcomes[1]) > 0.995


def test_inputs_are_found_where_holding_still_is_unsafe():
    bench = unstarted(initial_state=[0, 0.7], limits=[Limit("position", -0.3, 0.3)])
    assert bench.run([0.0]).worst > 0
    run = campaign(bench, 1)
    assert (run.unsafe, run.result.guarantee) == (0, "all_times")


def test_a_task_that_asks_for_no_move_is_probed():
    bench = unstarted(target=0)
    assert np.ptp(campaign(bench, 1).result.parameters["mass"]) < 0.01


def test_a_feedback_is_proved_too():
    plant = unstarted(measured=None).plant
    result = optimize(plant, over=Feedback(), max_evals=1)
    assert (result.guarantee, result.n_unsafe) == ("all_times", 0)


WINDOW = [Limit("position", 0.99, 1.01, steps=[-1]), Limit("force", -5, 5)]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"parameters": {"mass": (1.5, 2.5), "drag": (0.34, 0.36)}}, "the range of mass"),
        ({"parameters": {"mass": (2.14, 2.16), "drag": (0, 2)}}, "the range of drag"),
        (
            {
                "parameters": {"mass": 2.15, "drag": 0.35},
                "mismatch": Mismatch(bounded={"speed": 1}),
            },
            "mismatch.bounded of speed",
        ),
    ],
)
def test_where_there_is_none_the_limit_and_the_range_are_named(changes, words, tmp_path):
    plant, journal = unstarted(limits=WINDOW, **changes).plant, tmp_path / "run.db"
    with pytest.raises(ValueError, match=f"may pass position .= .* at step 4 by .*{words}"):
        ControlOptimizer(plant, state_noise=1e-4, journal=journal)
    assert not journal.exists()


def test_a_limit_that_the_start_lies_on_is_not_taken_on_trust():
    def dynamics(x, u, mass, drag):
        return [x[0] + x[1] + (drag - 0.6) / 100, x[1] + u[0] / mass]

    plant = unstarted(dt=None, dynamics=dynamics, limits=[Limit("position", low=0)]).plant
    with pytest.raises(ValueError, match=r"position >= 0 at step 0 .* drag"):
        ControlOptimizer(plant, state_noise=1e-4)


def test_it_stays_out_across_a_resume_and_an_undo(tmp_path):
    bench = unstarted()
    settings = {"state_noise": 1e-4, "journal": tmp_path / "run.db"}

    def asked():
        with ControlOptimizer(bench.plant, **settings) as optimizer:
            return optimizer.ask()[0]

    first = asked()
    with ControlOptimizer(bench.plant, **settings) as optimizer:
        optimizer.tell(0, bench.run(first.inputs).readings)
        assert optimizer.result().certified
    assert main(["undo", str(tmp_path)]) == 0
    assert (asked().id, asked().inputs.tolist()) == (0, first.inputs.tolist())
    with pytest.raises(ValueError, match="whether a safe start is given"):
        ControlOptimizer(bench.plant, x0=[0], **settings)


def test_an_unsafe_first_trial_blames_the_sheet_and_is_not_run_again():
    run = campaign(
        unstarted(mass=1.0, limits=[Limit("position", high=1.1)]), 3, on_violation="enlarge"
    )
    assert (len(run.outcomes), run.result.n_unsafe, run.result.certified) == (1, 1, False)
    assert run.result.status in (Status.VIOLATION, Status.REFUTED)
    assert "mass" in run.result.message


def first_inputs(changes, **settings):
    with ControlOptimizer(unstarted(**changes).plant, state_noise=1e-4, **settings) as optimizer:
        return optimizer.ask()[0].inputs.ravel()


def test_it_needs_no_limit_no_free_variable_and_no_rest_on_the_grid():
    assert first_inputs({"limits": []})[0] > 1
    assert first_inputs({}, bounds=[(0.1, 0.1)] * 5).tolist() == [0.1] * 5
    ticks = first_inputs({"limits": [Limit("force", 0.1, 2)]}, resolution=0.25) / 0.25
    assert {*ticks} <= {*range(1, 9)}


def test_a_probe_keeps_the_bounds_and_the_rate_at_once():
    changes = {"target": 0, "limits": [Limit("force", -5, 5, rate=1)]}
    inputs = first_inputs(changes, bounds=[(-5, 5), (-5, 5), (0, 0), (-5, 5), (-5, 5)])
    assert inputs[2] == 0
    assert 0 < np.abs(np.diff(inputs, prepend=0)).max() <= 0.4
    with pytest.raises(ValueError, match=r"no safe start.* from initial_input, 6, by -1"):
        first_inputs(changes | {"initial_input": [6]})


def test_a_limit_that_is_nearest_at_the_outset_is_not_called_flat():
    assert "No slope" not in optimize(cart(horizon=1).plant, max_evals=2).message


def test_an_error_with_no_size_is_named():
    changes = {"dt": None, "horizon": 1, "mismatch": Mismatch(slope={"position": {"speed": 0.1}})}
    with pytest.raises(ValueError, match=r"size\['position'\] is missing"):
        first_inputs(changes)
