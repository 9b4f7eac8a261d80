from pathlib import Path

import pytest


def rows(ran):
    return {row["name"]: row for row in ran.data["rows"]}


@pytest.mark.rendered
def test_the_table_has_start_plans_and_methods(cli):
    ran = cli("compare TwoState-v0 --max-evals 150 --json")
    table = rows(ran)
    methods = ["safe-ilc", "safe-sqp", "szo-qq", "s0-lbm", "norm-optimal-ilc (unsafe)"]
    assert list(table) == ["start", "nominal plan", *methods, "IPOPT"]
    assert [row["unsafe"] for row in table.values()] == [0, 1, 0, 0, 0, 0, 0, 0]
    assert (table["safe-ilc"]["certified"], table["safe-ilc"]["gap"] < 1e-3) == (True, True)
    assert table["nominal plan"]["worst"] == pytest.approx(0.1)
    assert 0 < table["safe-sqp"]["gap"] < 1e-4 < table["szo-qq"]["gap"] < table["start"]["gap"] == 1
    assert (ran.status, Path(ran.data["figure"]).exists()) == (0, True)


def test_scipys_methods_are_marked_as_unsafe(cli):
    table = rows(cli("compare TwoState-v0 --methods slsqp,COBYLA --max-evals 100 --json"))
    assert table["SLSQP (unsafe)"]["unsafe"] > 0
    assert table["COBYLA (unsafe)"]["rollouts"] == 100


def test_sampled_constants_give_no_certificate(cli):
    row = rows(cli("compare cart.py --methods szo-qq --max-evals 50 --json"))["szo-qq"]
    assert not row["certified"]
    assert "sampled from the simulator, not proved" in row["note"]


def test_without_a_model_ipopt_is_left_out_with_the_reason(cli):
    ran = cli("compare pendulum.py --max-evals 30 --json")
    assert list(rows(ran)) == ["start", "safe-sqp"]
    assert "no model of the true plant" in ran.data["notes"][-1]


def test_an_infeasible_start_stops_even_scipy(cli, edit):
    edit("safe_start=[0.0]", "safe_start=[4.0]")
    ran = cli("compare cart.py --methods SLSQP")
    assert ran.status == 2
    assert "Not strictly feasible" in ran.err


def test_norm_optimal_ilc_learns_in_a_few_trials_and_breaks_limits_on_the_way(cli):
    table = rows(cli("compare Crane-v0 --methods norm-optimal-ilc --json"))
    row = table["norm-optimal-ilc (unsafe)"]
    assert (row["gap"] < 1e-3, row["certified"]) == (True, False)
    assert 0 < row["unsafe"] < row["rollouts"] <= 12


@pytest.mark.parametrize("over", ["--spline 4", "--feedback"])
def test_norm_optimal_ilc_takes_other_variables(cli, over):
    table = rows(cli(f"compare cart.py --methods safe-sqp norm-optimal-ilc {over} --json"))
    assert table["norm-optimal-ilc (unsafe)"]["gap"] < table["safe-sqp"]["gap"] + 1e-2


def test_a_long_horizon_leaves_out_the_methods_that_probe_each_variable(cli):
    ran = cli("compare cart.py --horizon 201 --max-evals 1 --json")
    assert {"safe-ilc", "safe-sqp"} & set(rows(ran)) == {"safe-ilc"}
    assert "201 rollouts on each gradient" in ran.data["notes"][0]


def test_a_method_that_needs_the_model_is_refused_without_one(cli):
    ran = cli("compare pendulum.py --methods norm-optimal-ilc")
    assert (ran.status, Path("actions.log").exists()) == (2, False)
    assert "no model is in use" in ran.err
