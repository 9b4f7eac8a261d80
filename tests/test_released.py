"""What has been released stays. Additions pass; a removal, a reordering or a new default fails."""

import argparse
import inspect
import json
import math
import shutil
from dataclasses import _HAS_DEFAULT_FACTORY, fields
from pathlib import Path

import numpy as np
import pytest

import safectrl
import sheets
from safectrl import gest
from safectrl._cli import _parser, main
from safectrl._methods import METHODS

RESULT = """x, fun, constraints, success, status, message, nfev, nit, n_unsafe, n_ambiguous,
    certified, multipliers, kkt_residual, history"""
CLAIMS = 'method="", guarantee="none", parameters=factory, withdrawals=factory, goals=factory'
SETTINGS = """bounds=None, lipschitz=None, smoothness=None, noise=0.0, noise_std=0.0,
    confidence=0.99, resolution=None, max_evals=None, on_violation="stop", options=None,
    constraint_names=None, callback=None, journal=None"""
CONTROL = """seed=0, reset_tolerance=0.0, on_termination="unsafe", use_nominal=True,
    use_constants=True, bounds=None, lipschitz=None, smoothness=None, noise=None, noise_std=None,
    state_noise=None, state_noise_std=None, confidence=0.99, resolution=None, max_evals=None,
    on_violation="stop", options=None, callback=None, journal=None"""
COST = "cost_noise=None, cost_noise_std=None"
SIZES = f"max_step=None, scale=None, {COST}"
FUNCTIONS_AND_CLASSES = {
    "minimize": f'oracle, x0, method="safe-sqp", *, {SETTINGS}, executor=None, {SIZES}',
    "optimize": f"""env, method="auto", *, x0=None, over=None, horizon=None, constraints=None,
        {CONTROL}, executor=None, {SIZES}, learnt_from=None""",
    "make": "source, horizon=None, render_mode=None",
    "reference": 'env, model="true", *, horizon=None',
    "ControlOptimizer": f"""plant, method="auto", *, x0=None, over=None, horizon=None, {CONTROL},
        {SIZES}, learnt_from=None""",
    "FMUEnv": "path, *, inputs, outputs, dt, cost, parameters=None",
    "Optimizer": f'x0, method="safe-sqp", *, {SETTINGS}, {SIZES}',
    "RolloutOracle": """env, horizon=None, constraints=None, seed=0, *, reset_tolerance=0.0,
        on_termination='unsafe'""",
    "SafeGenerator": "vocs, start, **settings",
    "SensorNoise": f"env, noise=0.0, noise_std=0.0, seed=0, *, {COST}",
}
DATACLASSES = {
    "ControlResult": f"{RESULT}, inputs, states, *, {CLAIMS}",
    "Feedback": "gain=None",
    "History": "x, fun, constraints, trajectories=()",
    "Knots": "count, spline=False",
    "Limit": 'name, low=-inf, high=inf, *, of=None, unit="", steps=None, rate=None',
    "Mismatch": "*, slope=factory, size=factory, varies=factory, within=factory, bounded=factory",
    "Plant": """*, states, inputs, dynamics, disturbance=None, dt=None, substeps=4, stage_cost,
        terminal_cost=None, limits, goals=(), initial_state, horizon, safe_start=None,
        lipschitz=None, smoothness=None, draw=None, mismatch=None, measured=None, parameters=None,
        lag=None, delay=None, initial_input=None, true_parameters=None, continuous=None""",
    "Policy": "controller, gains, bounds=None",
    "Reference": "x, inputs, states, fun, constraints, predicted_fun, success, message",
    "Result": f"{RESULT}, *, {CLAIMS}",
    "Sensor": 'name, *, of=None, unit="", steps=None',
}
MEMBERS = {
    "ControlOptimizer.ask": "self",
    "ControlOptimizer.tell": "self, id, states, inputs=None",
    "ControlOptimizer.result": "self",
    "ControlOptimizer.close": "self",
    "ControlOptimizer.__enter__": "self",
    "FMUEnv.reset": "self, *, seed=None, options=None",
    "FMUEnv.step": "self, action",
    "FMUEnv.close": "self",
    "History.__len__": "self",
    "Plant.linear": "system, inputs=None, outputs=None, **fields",
    "Optimizer.ask": "self",
    "Optimizer.tell": "self, x, cost, constraints",
    "Optimizer.result": "self",
    "Optimizer.close": "self",
    "Optimizer.__enter__": "self",
    "RolloutOracle.__call__": "self, x",
    "SafeGenerator.suggest": "self, num_points=None",
    "SafeGenerator.ingest": "self, results",
    "SafeGenerator.add_data": "self, data",
    "SafeGenerator.finalize": "self",
    "SafeGenerator.result": "self",
    "SensorNoise.reset": "self, *, seed=None, options=None",
    "SensorNoise.step": "self, action",
}
SIGNATURES = FUNCTIONS_AND_CLASSES | DATACLASSES | MEMBERS
OTHER_MEMBERS = """History.worst Optimizer.done Optimizer.__exit__ ControlOptimizer.done
    ControlOptimizer.__exit__ SafeGenerator.done"""
STATUSES = """running converged noise_floor precision_limit max_evals violation invalid_measurement
    oracle_error method_error journal_error interrupted refuted not_repeatable goal_missed"""
OPTIONS = {
    "safe-ilc": {"tolerance": 1e-4},
    "safe-sqp": {"tolerance": 1e-4, "hessian": None, "solver": "dual"},
    "szo-qq": {"mu": 1e-4, "xi": 1e-4, "linear_cost": None},
    "s0-lbm": {"barrier": None, "barrier_decay": 0.5, "tolerance": 1e-4},
    "extremum-seeking": {"barrier": None, "barrier_decay": 0.5, "tolerance": 1e-4},
    "safeopt-swarm": {"beta": 4.0, "particles": 40, "seed": 0},
}
PLANTS = "Crane-v0 Oven-v0 Quadrotor-v0 Reactor-v0 Shuttle-v0 Stage-v0 Tanks-v0 TwoState-v0"

# Each flag as it is typed, and its default.
ENVIRONMENT = {
    "--start a.csv": None,
    "--horizon 3": None,
    "--seed 1": 0,
    "--parameter mass=2": None,
    "--on-termination unsafe": "unsafe",
    "--on-termination done": "unsafe",
}
SEARCH = {
    "--knots 2": None,
    "--spline 2": None,
    "--max-evals 9": None,
    "--max-step 0.5,1": None,
    "--scale 0.5,1": None,
    "--no-nominal": False,
    "--lipschitz 0.5": None,
    "--smoothness 0.5": None,
    "--no-constants": False,
    "--learnt-from a --learnt-from b": None,
    "--cost-noise 0.5": None,
    "--cost-noise-std 0.5": None,
}
CAMPAIGN = {
    **ENVIRONMENT,
    **SEARCH,
    **{f"--method {name}": "auto" for name in OPTIONS},
    "--option mu=1 --option xi=1": [],
    "--on-violation stop": "stop",
    "--on-violation enlarge": "stop",
    "--noise 0.5": None,
    "--noise-std 0.5": None,
    "--state-noise speed=0.5": None,
    "--state-noise-std 0.5,1": None,
    "--confidence 0.5": 0.99,
    "--reset-tolerance 0.5": 0.0,
    "--resolution 0.5": None,
}
WORKERS = {"--workers 2": None, "--scheduler address": None}
FLAGS = {
    "list": {},
    "new NAME": {},
    "check ENV": {**ENVIRONMENT, "--suggest": False},
    "show RUN": {"--out folder": None},
    "compare ENV": {
        **ENVIRONMENT,
        **SEARCH,
        "--feedback": False,
        "--methods szo-qq s0-lbm": None,
        "--out a": "runs",
    },
    "run ENV": {
        **CAMPAIGN,
        **WORKERS,
        "--feedback": False,
        "--out folder": None,
        "--resume": False,
        "--add-noise": False,
        "--command program": None,
        "--timeout 0.5": None,
    },
    "ask PLANT --out DIR": dict.fromkeys(CAMPAIGN),  # None keeps what the folder holds
    "tell DIR 1 FILE": {"--column a=b --column c=d*2": [], "--begins-at 0.5": None},
    "undo DIR": {"--reason text": ""},
    "report DIR": {},
    "fit PLANT LOG --out DIR": {
        "--learnt-from a": None,
        "--state-noise speed=0.5": None,
        "--state-noise-std 0.5,1": None,
        "--confidence 0.5": 0.99,
        "--reset-tolerance 0.5": 0.0,
        "--initial-state speed=1": {},
        "--column a=b": [],
        "--begins-at 0.5 --begins-at 1": [],
        "--hold rows": None,
        "--hold steps": None,
    },
    "rehearse PLANT": {**CAMPAIGN, **WORKERS, "--draws 2": 8},
}


def within(key, keys):
    return " ".join(f"{key}.{one}" for one in keys.split())


RUN_KEYS = f"""{RESULT.replace(",", "")} history.x history.fun history.constraints inputs states
    method guarantee parameters withdrawals goals between_steps"""
JSON_KEYS = {  # in the order in which they are run
    "list": "environments methods scipy",
    "new mine": "path",
    "check cart.py --suggest": """ok findings.name findings.verdict findings.detail
        suggested.lipschitz suggested.smoothness suggested_mismatch""",
    "run cart.py --max-evals 3 --out a": RUN_KEYS,
    "show a": f"{RUN_KEYS} slopes",
    "compare cart.py --max-evals 3 --methods safe-sqp": """notes figure rows.name rows.cost
        rows.worst rows.rollouts rows.unsafe rows.seconds rows.certified rows.note rows.gap""",
    "ask sled.py --out b --state-noise 1e-3": "done trials.id trials.file withdrawals",
    "tell b 0 log.csv": f"""id safe cost gain picture done status message best certified guarantee
        parameters.drag withdrawals {within("limits", "limit unit bound value margin step between")}
        {within("read", "rows span timing")}
        {within("read.channels", "name channel unit gain offset")}""",
    "fit sled.py old.csv --out c --state-noise 1e-3": """explained refuted parameters.drag
        estimate.drag bounded causes logs.file logs.steps logs.notes skipped picture message""",
    "undo b": f"""id file violation later message parameters
        {within("withdrawals", "trial time reason violation later")}""",
    "report b": "file verdict trial certified guarantee",
    "rehearse sled.py --draws 1 --max-evals 1": f"""draws unsafe trials reach unsafe_starts tighten
        {within("campaigns", "parameters noise ran broken status message")}""",
}


def find(name):
    owner, _, member = name.partition(".")
    module = gest if owner == "SafeGenerator" else safectrl
    assert owner in module.__all__
    found = getattr(module, owner)
    return getattr(found, member) if member else found


def parameters(arguments):
    names = {"inf": math.inf, "factory": _HAS_DEFAULT_FACTORY}
    return inspect.signature(eval(f"lambda {' '.join(arguments.split())}: 0", names))


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_keep_their_order_kind_and_default(name):
    released = parameters(SIGNATURES[name]).parameters
    now = inspect.signature(find(name)).parameters
    assert [argument for argument in now if argument in released] == list(released)
    for place, (argument, old) in enumerate(released.items()):
        new = now[argument]
        assert new.kind == old.kind, argument
        assert new.default == old.default, argument
        assert old.kind is old.KEYWORD_ONLY or list(now)[place] == argument
    added = [new for argument, new in now.items() if argument not in released]
    assert [new.name for new in added if new.default is new.empty] == []


@pytest.mark.parametrize("name", DATACLASSES)
def test_fields_stay(name):
    now = {field.name for field in fields(find(name))}
    assert set(parameters(DATACLASSES[name]).parameters) <= now


@pytest.mark.parametrize("name", OTHER_MEMBERS.split())
def test_properties_stay_properties(name):
    assert isinstance(find(name), property) == ("__" not in name)


@pytest.mark.parametrize("value", STATUSES.split())
def test_statuses_keep_their_values(value):
    assert find("Status")[value.upper()] == value


@pytest.mark.parametrize("method", OPTIONS)
def test_methods_keep_their_options_and_defaults(method):
    now = {option.name: option.default for option in fields(METHODS[method])}
    assert {name: now[name] for name in OPTIONS[method]} == OPTIONS[method]


@pytest.mark.parametrize("name", PLANTS.split())
def test_plants_keep_their_ids(name):
    assert safectrl.make(f"safectrl/{name}").spec.id == f"safectrl/{name}"


@pytest.mark.parametrize("command", FLAGS)
def test_flags_are_taken_and_keep_their_defaults(command):
    parser = _parser()
    (commands,) = (a for a in parser._actions if isinstance(a, argparse._SubParsersAction))
    actions = commands.choices[command.split()[0]]._option_string_actions
    for typed, default in (FLAGS[command] | {"--json": False}).items():
        parser.parse_args(f"{command} {typed}".split())
        flag = typed.split()[0]
        now = actions[flag].default
        now = str(now) if isinstance(now, Path) else now
        assert now == default, flag


def test_the_version_flag_stays(capsys):
    with pytest.raises(SystemExit, match=r"^0$"):
        main(["--version"])
    assert capsys.readouterr().out[0].isdigit()


def has_key(data, key):
    """Is the dotted key there, in every entry of a list on the way?"""
    if isinstance(data, list):
        return bool(data) and all(has_key(entry, key) for entry in data)
    first, _, rest = key.partition(".")
    return first in data and (not rest or has_key(data[first], rest))


def test_json_keeps_its_keys(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(Path(__file__).parent / "cli" / "cart.py.txt", "cart.py")  # as `new` wrote it
    shutil.copy(sheets.__file__, "sled.py")
    log = sheets.SledRig().run(np.full((4, 1), sheets.SLED.safe_start))
    np.savetxt("log.csv", log, delimiter=",", header="position,pull,speed")
    old = np.column_stack([log, np.full(5, 0.2)])
    np.savetxt("old.csv", old, delimiter=",", header="position,pull,speed,force")
    for line, keys in JSON_KEYS.items():
        assert main([*line.split(), "--json"]) == 0, line
        data = json.loads(capsys.readouterr().out)
        assert [key for key in keys.split() if not has_key(data, key)] == [], line


def test_released_inputs_are_read_to_the_last_digit(tmp_path, monkeypatch, capsys):
    """The file is the inputs.csv of a released `safectrl run TwoState-v0 --max-evals 20`."""
    monkeypatch.chdir(tmp_path)
    path = Path(__file__).parent / "files" / "released-inputs.csv"
    flags = ["--start", str(path), "--method", "safe-sqp", "--max-evals", "1", "--json"]
    assert main(["run", "TwoState-v0", *flags]) == 0
    inputs = json.loads(capsys.readouterr().out)["inputs"]
    assert np.array_equal(inputs, np.loadtxt(path, delimiter=",", skiprows=1))
