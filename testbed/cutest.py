"""Hock-Schittkowski problems of the CUTEst collection, in Gratton and Toint's S2MPJ."""

from functools import cache

import numpy as np
from optiprofiler.problem_libs.s2mpj import s2mpj_load
from scipy.optimize import minimize

from testbed.problems import Problem

NAMES = ("HS12", "HS24", "HS29", "HS35", "HS43", "HS76", "HS100", "HS113")
SAMPLES, MARGIN = 40, 1.5  # points around the way to the optimum; the factor on what they show


@cache
def load(name: str) -> tuple[Problem, float]:
    """A problem with constants sampled from its derivatives, and its optimum by SLSQP."""
    p = s2mpj_load(name)
    x0, bounds = np.array(p.x0), np.c_[p.xl, p.xu]

    def constraints(x: np.ndarray) -> np.ndarray:
        return np.concatenate([p.aub @ x - p.bub, p.cub(x)])

    def jacobian(x: np.ndarray) -> np.ndarray:
        return np.vstack([p.aub, p.jcub(x)])

    def bends(x: np.ndarray) -> np.ndarray:
        return np.append(0 * p.bub, [np.linalg.norm(hessian, 2) for hessian in p.hcub(x)])

    rows = {"type": "ineq", "fun": lambda x: -constraints(x), "jac": lambda x: -jacobian(x)}
    best = minimize(p.fun, x0, jac=p.grad, bounds=bounds, constraints=rows, tol=1e-12)
    spread = np.linalg.norm(best.x - x0) / np.sqrt(x0.size) / 3
    around = np.random.default_rng(0).normal(0, spread, (SAMPLES, x0.size))
    points = np.linspace(x0, best.x, SAMPLES) + around
    lipschitz = MARGIN * np.max([np.linalg.norm(jacobian(x), axis=1) for x in points], axis=0)
    smoothness = MARGIN * np.max([bends(x) for x in points], axis=0)
    problem = Problem(name, lambda x: (p.fun(x), constraints(x)), x0, bounds, lipschitz, smoothness)
    return problem, best.fun
