"""Every method, and SciPy's, on the built-in plants and the CUTEst problems."""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
from matplotlib.figure import Figure

import safectrl
from experiments import cutest
from experiments.plants import PLANTS
from experiments.problems import Problem
from experiments.report import publish, save, table
from experiments.trial import Trial, count, of_plant, on_every_core, run
from safectrl._core.structure import InputMap, Structure
from safectrl._methods.safe_sqp.prior import nominal_hessian
from safectrl._plants.constants import SUGGESTED_MARGIN, sample_constants
from safectrl._plants.declaration import built

PROBLEMS = (*PLANTS, *cutest.NAMES)
ENTRANTS = {  # label: the method, and what it is given
    "safe-sqp, constants and model": ("safe-sqp", {"constants", "model"}),
    "safe-sqp, constants": ("safe-sqp", {"constants"}),
    "safe-sqp, nothing": ("safe-sqp", set()),
    "szo-qq, constants": ("szo-qq", {"constants"}),
    "s0-lbm, constants": ("s0-lbm", {"constants"}),
    "extremum-seeking": ("extremum-seeking", set()),
    "safeopt-swarm": ("safeopt-swarm", set()),
    "SLSQP": ("SLSQP", set()),
    "COBYLA": ("COBYLA", set()),
    "COBYQA": ("COBYQA", set()),
}
GRADIENTS = 150  # the budget, in units of d + 1 rollouts
# These spend up to a second on each rollout of the larger plants.
CAPS = {"safeopt-swarm": 200, "COBYLA": 1000, "COBYQA": 1000}
LEEWAY = 1e-6


@cache
def load(name: str) -> tuple[Problem, float, dict]:
    """A problem, its optimum, and the options that hand safe-sqp its nominal model."""
    if name in cutest.NAMES:
        return *cutest.load(name), {}
    problem, env = of_plant(name), safectrl.make(name).unwrapped
    if problem.lipschitz is None:
        sampled = sample_constants(env.plant, built(env.plant).true, env.safe_start)
        lipschitz, smoothness = SUGGESTED_MARGIN * np.array(sampled)
        problem = replace(problem, lipschitz=lipschitz, smoothness=smoothness)
    structure = Structure(
        env.horizon, InputMap.full(*env.safe_start.shape), built(env.plant).nominal
    )
    hessian = nominal_hessian(structure, problem.x0.size)
    return problem, safectrl.reference(name).fun, {"hessian": hessian}


def one(pair: tuple[str, str]) -> Trial:
    (problem, _, model), (method, given) = load(pair[0]), ENTRANTS[pair[1]]
    settings = problem.constants if "constants" in given else {}
    settings |= {"options": model} if "model" in given else {}
    budget = min(GRADIENTS * (problem.x0.size + 1), CAPS.get(method, np.inf))
    return run(problem, method, budget, **settings)


def needed(trials: dict, label: str, share: float, leeway: float = 0.0) -> np.ndarray:
    """The rollouts that an entrant needs on each problem."""
    return np.array([trials[n, label].rollouts_to(share, load(n)[1], leeway) for n in PROBLEMS])


def totals(trials: dict) -> str:
    rows = []
    for label in ENTRANTS:
        own = [trials[name, label] for name in PROBLEMS]
        worst = np.fmax.reduce([np.fmax.reduce(trial.worst) for trial in own])
        rows.append([label, *(np.isfinite(needed(trials, label, s)).sum() for s in (1e-2, 1e-4))])
        rows[-1] += [sum(trial.unsafe > 0 for trial in own), sum(trial.unsafe for trial in own)]
        rows[-1] += [f"{max(worst, 0):.2g}", f"{sum(trial.seconds for trial in own):.1f}"]
    header = ["Method, and what it is given", "Solved to 1e-2", "To 1e-4", "Unsafe runs"]
    return table([*header, "Unsafe rollouts", "Worst violation", "Time (s)"], rows)


def details(trials: dict) -> str:
    parts = []
    for name in PROBLEMS:
        (problem, optimum, model), rows = load(name), []
        for label in (label for label in ENTRANTS if model or "model" not in ENTRANTS[label][1]):
            trial = trials[name, label]
            rows.append([label, *(count(trial.rollouts_to(s, optimum)) for s in (1e-2, 1e-4))])
            rows[-1] += [len(trial.costs), trial.unsafe]
            rows[-1] += [f"{max(np.fmax.reduce(trial.worst), 0):.2g}", f"{trial.seconds:.2f}"]
        header = ["Method", "To 1e-2", "To 1e-4", "Made", "Unsafe", "Worst violation", "Time (s)"]
        size = f"d = {problem.x0.size}, m = {problem.lipschitz.size}, optimum {optimum:.6g}."
        parts.append(f"## {name}\n\n{size}\n\n{table(header, rows)}")
    return "\n\n".join(parts)


def data_profiles(trials: dict) -> Figure:
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    sizes = np.array([load(name)[0].x0.size + 1 for name in PROBLEMS])
    budgets = np.geomspace(1, GRADIENTS, 400)
    panels = {
        "to 1e-2 of the gap": (1e-2, 0),
        "to 1e-4": (1e-4, 0),
        "to 1e-4, if a limit may be missed by 1e-6": (1e-4, LEEWAY),
    }
    for axes, title in zip(figure.subplots(1, 3, sharey=True), panels, strict=True):
        for label in ENTRANTS:
            solved = (needed(trials, label, *panels[title]) / sizes <= budgets[:, None]).sum(axis=1)
            unsafe = any(trials[name, label].unsafe for name in PROBLEMS)
            axes.step(budgets, solved, ":" if unsafe else "-", where="post", label=label)
        axes.set(title=title, xscale="log", xlabel="rollouts / (d + 1)")
        axes.xaxis.set_major_formatter("{x:g}")
    figure.axes[0].set_ylabel(f"problems solved, of {len(PROBLEMS)}")
    legend = {"loc": "outside lower center", "ncols": 5, "title": "dotted: broke a limit"}
    figure.legend(*axes.get_legend_handles_labels(), **legend)
    return figure


def main() -> None:
    pairs = list(product(PROBLEMS, ENTRANTS))
    trials = dict(zip(pairs, on_every_core(one, pairs), strict=True))
    publish("totals", totals(trials))
    publish("details", details(trials))
    save(data_profiles(trials), "data-profiles")
