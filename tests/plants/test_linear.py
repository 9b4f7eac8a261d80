"""Plant.linear: each form of a system, what its functions see, and its proof against SciPy."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

import safectrl
from safectrl import Limit, Mismatch, Plant, Sensor
from safectrl._cli import main
from testbed.linear_rigs import LinearBench, resonant

NUM, DEN = [2.0, 6.0], [2.0, 1.0, 8.0]
INPUTS = np.array([1.0, -0.5, 0.25, 2.0])


def declared(system, **fields):
    usual = {"dt": 0.25, "horizon": 4, "limits": [], "stage_cost": lambda y, u: y[0] ** 2}
    return Plant.linear(system, **usual | fields)


def readings(plant, inputs=INPUTS):
    env = safectrl.make(plant)
    return np.array([env.reset()[0], *(env.step(u)[0] for u in inputs)])


def held(num, den, inputs=INPUTS, dt=0.25):
    """SciPy's output at the start and at the end of each step."""
    a, b, c, d = signal.tf2ss(num, den)
    u = np.append(inputs, 0)
    moved = signal.lsim((a, b, c, 0), u, dt * np.arange(u.size), interp=False)[1]
    return moved + d.item() * np.roll(u, 1)


@pytest.mark.parametrize(
    "system",
    [
        (NUM, DEN),
        (np.array([[0, 0, *NUM]]), np.poly1d(DEN)),
        signal.tf2ss(NUM, DEN),
        ([[0, 1], [-4, -0.5]], [0, 1], [3, 1], 0),
        signal.TransferFunction(NUM, DEN),
        signal.lti(NUM, DEN).to_zpk(),
        signal.lti(NUM, DEN).to_ss(),
    ],
)
def test_each_form_of_a_system_is_that_system(system):
    assert readings(declared(system))[:, 0] == pytest.approx(held(NUM, DEN), abs=1e-8)


@pytest.mark.parametrize(
    "system",
    [
        lambda m, z: (m * np.array([1, z]), (m, 1, 8)),
        lambda m, z: (np.polymul([m, m * z], [1, z]), np.convolve([m, 1, 8], [1, z])),
        lambda m, z: (m * np.poly([-z, -1]), np.polyadd([m, 1, 8, 0], [m, 1, 8])),
        lambda m, z: (np.array([[0, 1], [-8 / m, -1 / m]]), [[0], [1]], [[z, 1]], [[0]]),
    ],
)
def test_a_function_of_the_parameters_is_traced(system):
    ranges, true = {"m": (1, 4), "z": (-3, 3)}, {"m": 2, "z": 3}
    plant = declared(system, parameters=ranges, true_parameters=true)
    assert readings(plant)[:, 0] == pytest.approx(held(NUM, DEN), abs=1e-8)


def test_python_control_systems_with_several_inputs_and_outputs():
    control = pytest.importorskip("control")
    num, den = [[[1], [2, 1]], [[0], [3]]], [[[1, 1], [1, 2]], [[1], [1, 1, 0]]]
    inputs = np.column_stack([INPUTS, INPUTS[::-1]])
    first = held([1], [1, 1]) + held([2, 1], [1, 2], inputs[:, 1])
    both = np.column_stack([first, held([3], [1, 1, 0], inputs[:, 1])])
    assert readings(declared(control.tf(num, den)), inputs) == pytest.approx(both, abs=1e-8)
    sampled = control.ss(control.tf(NUM, DEN)).sample(0.25)
    assert readings(declared(sampled, dt=None))[:, 0] == pytest.approx(held(NUM, DEN))


def test_slow_poles_keep_their_small_gain():
    system = signal.ZerosPolesGain([-1e-3], [-2e-3] * 7, 1e-16)
    fast = held([100, 100], np.poly([-2] * 7), dt=1)
    assert readings(declared(system, dt=1000))[:, 0] == pytest.approx(fast, rel=1e-6)


@pytest.mark.parametrize(
    ("system", "dt", "period"),
    [
        (signal.dlti([1], [1, -0.5], dt=0.1), None, 0.1),
        (signal.dlti([1], [1, -0.5], dt=0.1), 0.1, 0.1),
        (signal.dlti([1], [1, -0.5]), 0.2, 0.2),
        (signal.dlti([1], [1, -0.5]), None, None),
        (([1], [1, -0.5], 0.1), None, 0.1),
        ((0.5, 1, 1, 0), None, None),
    ],
)
def test_a_discrete_system_takes_its_own_steps(system, dt, period):
    plant = declared(system, dt=dt)
    assert plant.dt == period
    assert readings(plant)[:, 0] == pytest.approx([0, 1, 0, 0.25, 2.125])


def test_a_discrete_output_with_feedthrough_is_that_of_the_same_step():
    differences = declared(([1, -1], [1, 0]), dt=None)
    assert readings(differences)[1:, 0] == pytest.approx(np.diff(INPUTS, prepend=0))


def test_costs_sensors_and_the_start_see_the_outputs_also_after_a_replace():
    system = [[0, 0, 1], [1, 2, 0]], [1, 1, 1]
    plant = replace(
        declared(system, outputs={"a": "m", "b": "V"}),
        stage_cost=lambda y, u, k: k * y[0],
        terminal_cost=lambda y: y[1],
        measured=[Sensor("sum", of=lambda y, u: y[0] + y[1]), Sensor("b", steps=[-1])],
        safe_start=lambda y: [1 - y[1]],
    )
    env = safectrl.make(plant)
    a, b = (held(num, system[1], env.unwrapped.safe_start[:, 0]) for num in ([1], [1, 2, 0]))
    assert env.unwrapped.safe_start[:, 0] == pytest.approx(1 - b[:-1])
    env.reset()
    seen, rewards, *_ = zip(*map(env.step, env.unwrapped.safe_start), strict=True)
    assert -sum(rewards) == pytest.approx(np.arange(4) @ a[1:] + b[-1])
    assert seen[-1] == pytest.approx([a[-1] + b[-1], b[-1]])


RANGE = {"parameters": {"m": (1, 2)}}
THROUGH = [1, 1], [1, 2]


@pytest.mark.parametrize(
    ("system", "fields", "words"),
    [
        (([1, 0, 0], [1, 1]), {}, "improper: num has degree 2"),
        (([1], [0, 0]), {}, "den is 0"),
        (([1], []), {}, "list of coefficients"),
        (([np.nan], [1, 1]), {}, "num must hold finite real numbers"),
        (([1], [1, 1j]), {}, "den must hold finite real numbers"),
        (([[[1], [1]], [[1]]], [1, 1]), {}, r"num\[output\]\[input\]"),
        ((np.eye(2), [1, 0, 0], [1, 0], 0), {}, r"got \(2, 2\), \(3, 1\)"),
        (([[0, 1], [0]], [0, 1], [1, 0], 0), {}, "rows of one length"),
        ("1/s", {}, "system must be a python-control or SciPy system"),
        ((NUM, DEN), {"outputs": ["a", "b"]}, "has 1 outputs"),
        ((NUM, DEN), {"inputs": "u"}, "inputs must be a list of names"),
        (THROUGH, {"outputs": ["u"]}, "'u' is used twice"),
        ((NUM, DEN), {"initial_state": [1, 0]}, "starts at rest"),
        ((NUM, DEN), {"limits": [Limit("x", 0, 1)]}, "choose from y, u,"),
        ((NUM, DEN), {"continuous": False}, r"\(num, den, dt\)"),
        ((NUM, DEN), {"mismatch": Mismatch(size={"y": 1})}, "takes `bounded` of u, y"),
        (signal.lti(NUM, DEN), {"dt": None}, "continuous system needs dt"),
        ((NUM, DEN, 0.1), {}, "period of 0.1, but dt is 0.25"),
        ((NUM, DEN, 0.25), {"delay": {"u": 0.25}}, "discrete system takes no lag, delay"),
        (THROUGH, {"delay": {"u": 0.1}}, "acts on an output at once"),
        (lambda m: signal.lti([1], [m, 1]), RANGE, r"Return \(num, den\)"),
        (lambda mass: ([1], [mass, 1]), RANGE, "asks for 'mass'"),
        (lambda m: ([1], [m - 1.5, 1]), RANGE, "leading coefficient of den can be 0"),
        (lambda m: ([1], [float(m), 1]), RANGE, "test_linear.py:.* cannot be traced"),
        (lambda m: (NUM, DEN), RANGE, r"no function takes parameters\['m'\]"),
        (
            (NUM, DEN),
            {
                "mismatch": Mismatch(bounded={"y": 0.1}),
                "limits": [Limit("step", high=1, of=lambda y, u: y[0] + np.sign(y[0]))],
            },
            "'step' must be a sum of multiples",
        ),
    ],
)
def test_a_mistake_is_named(system, fields, words):
    with pytest.raises(ValueError, match=words):
        declared(system, **fields)


def test_a_resonant_plant_is_right_within_four_trials():
    bench = resonant(1.25, 7.5, 0.02, horizon=12)
    outcomes, result = bench.campaign(4)
    assert all(one.worst <= 0 for one in outcomes)
    assert result.guarantee == "all_times"
    assert max(bench.closed(outcomes)) > 0.98


# The cost pulls the output beyond its limit.
PRESSED = {
    "stage_cost": lambda y, u: (y[0] - 1.5) ** 2,
    "limits": [Limit("y", high=1), Limit("u", -3, 3)],
    "safe_start": [0.1],
    "horizon": 6,
}


@pytest.mark.parametrize(
    ("path", "discrete", "bounded"),
    [
        (([1], [0.2, 0.4, 1]), False, {"u": 0.05}),
        (([1], [0.2, 0.4, 1]), False, {"y": 0.05}),
        (([2, 1], [1, 1]), False, {"u": 0.05}),  # whose peak is just after each switch
        (([2], [1]), False, {}),
        (([2, -1], [1, -0.2]), True, {}),
    ],
)
def test_a_limit_on_an_output_holds_against_the_worst_disturbance(path, discrete, bounded):
    plant = declared((*path, 0.25 * discrete), mismatch=Mismatch(bounded=bounded), **PRESSED)
    sizes = [bounded.get("u", 0), bounded.get("y", 0)]
    bench = LinearBench(plant, [[path]], {}, 0, discrete, lambda t: np.outer(t > 0, sizes))
    outcomes, result = bench.campaign(2)
    assert result.guarantee == ("steps" if discrete else "all_times")
    assert -0.1 < outcomes[1].worst <= 0
    assert result.states == pytest.approx(outcomes[1].readings)


def test_matrices_of_wildly_unlike_sizes_are_proved():
    path = np.poly([-3e3, 3e3]) * -1e11, np.poly([-1e3, -1.5e3, -2e3] * 2) / 10
    plant = declared(signal.tf2ss(*path), dt=1e-3, **PRESSED)
    outcomes, result = LinearBench(plant, [[path]]).campaign(2)
    assert result.guarantee == "all_times"
    assert -0.01 < outcomes[1].worst <= 0


def test_a_plan_whose_peak_wanders_between_the_steps_is_hardly_shortened():
    path = [1.2], [0.8, 1, 0]
    cost, limits = (
        lambda y, u: (y[0] - 1.1) ** 2 + 1e-3 * u[0] ** 2,
        [Limit("y", high=1.05), Limit("u", -2, 2)],
    )
    plant = declared(path, dt=0.2, horizon=30, stage_cost=cost, limits=limits, safe_start=[0.1])
    bench = LinearBench(plant, [[path]])
    outcomes, _ = bench.campaign(2)
    assert outcomes[1].worst <= 0
    assert bench.closed(outcomes)[0] > 0.98


def test_a_feedback_acts_on_the_output_of_an_unstable_plant():
    plant = declared(([1], [1, -1]), **PRESSED | {"safe_start": None})
    result = safectrl.optimize(plant, over=safectrl.Feedback([[-3]]), max_evals=2)
    assert result.certified
    assert 0.99 < result.states.max() <= 1


def test_what_was_learnt_serves_other_ranges_and_another_task(tmp_path):
    def lagging(**fields):
        return declared(lambda m: ([1], [m, 2, 1]), true_parameters={"m": 1.25}, **PRESSED | fields)

    safectrl.optimize(lagging(**RANGE), max_evals=1, journal=tmp_path / "run.db")
    other = lagging(parameters={"m": (1, 9)}, horizon=4, safe_start=None)
    result = safectrl.optimize(other, max_evals=1, learnt_from=tmp_path / "run.db")
    assert result.guarantee == "all_times"
    wrong = declared(lambda m: ([1], [m, 3, 1]), **RANGE, **PRESSED)
    with pytest.raises(ValueError, match="the linear system"):
        safectrl.optimize(wrong, max_evals=1, learnt_from=tmp_path / "run.db")


FILE = """
from safectrl import Limit, Mismatch, Plant

plant = Plant.linear(
    lambda gain: ([0.5, 0, gain], [1, 1, 1]), {"volts": "V"}, {"angle": "rad"},
    parameters={"gain": (1, 2)}, mismatch=Mismatch(bounded={"volts": 0.001, "angle": 0.002}),
    dt=0.5, horizon=4, stage_cost=lambda y, u: (y[0] - 1) ** 2, safe_start=[0.1],
    limits=[Limit("angle", high=1), Limit("volts", -2, 2)],
)
"""


def test_the_commands_speak_of_inputs_and_outputs_alone(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rig.py").write_text(FILE)
    loaded = held([0.5, 0, 1.5], [1, 1, 1], [0.15, 0.05, 0.15, 0.05], dt=0.5)
    np.savetxt("log.csv", loaded, header="angle", comments="")
    for command in ("check rig.py", "ask rig.py --out run", "tell run 0 log.csv", "report run"):
        main(command.split())
    said = capsys.readouterr().out + (tmp_path / "run/report.html").read_text()
    assert "mismatch.bounded of" in said
    assert "Disturbances change angle by at most ±0.002 rad, in any way" in said
    assert "inner state" not in said


def test_a_parameter_may_be_called_k_unless_a_cost_could_mean_the_step():
    def spring(stage_cost):
        fields = {"dt": 0.1, "horizon": 2, "limits": [], "stage_cost": stage_cost}
        return Plant.linear(lambda k: ([k], [1, 1]), parameters={"k": (1, 3)}, **fields)

    env = safectrl.make(spring(lambda y, u, step: step * y[0]))
    env.reset()
    assert env.step(np.ones(1))[0] == pytest.approx([2 * (1 - np.exp(-0.1))])
    with pytest.raises(ValueError, match="stage_cost takes k, which could be the step"):
        spring(lambda y, u, k: k * y[0])
