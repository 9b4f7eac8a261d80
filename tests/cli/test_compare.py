from pathlib import Path

import pytest


def rows(ran):
    return {row["name"]: row for row in ran.data["rows"]}


def test_the_table_has_start_plans_and_methods(cli):
    ran = cli("compare TwoState-v0 --max-evals 150 --json")
    table = rows(ran)
    assert list(table) == ["start", "nominal plan", "safe-sqp", "szo-qq", "s0-lbm", "IPOPT"]
    assert [row["unsafe"] for row in table.values()] == [0, 1, 0, 0, 0, 0]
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
