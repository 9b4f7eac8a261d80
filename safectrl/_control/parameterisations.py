"""What `optimize` can search over, in place of the full input sequence."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
import scipy
from numpy.typing import ArrayLike
from scipy.linalg import solve_discrete_are

from safectrl._core.arrays import Array, as_count, as_vector
from safectrl._system.model import Controller, Model

REGULARISATION = 1e-3  # share of the largest weight that the LQR puts on what the cost ignores


@dataclass(frozen=True)
class Knots:
    """`count` values for each input, each held for an equal time or joined by a cubic `spline`.

    Whatever part of the safe start the knots cannot express stays in the inputs, so the first
    rollout is the safe start itself.
    """

    count: int
    spline: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "count", as_count(self.count, "the number of knots"))


@dataclass(frozen=True, eq=False)
class Feedback:
    """The corrections v in u = K x + v, which tames a plant that is unstable in open loop.

    `gain` is K (inputs, states); by default, the LQR gain of the nominal model and the stage cost.
    With a `gain` and no safe start, the run starts from v = 0: you vouch for the feedback alone.
    """

    gain: ArrayLike | None = None


@dataclass(frozen=True, eq=False)
class Policy:
    """The gains of a controller, starting from `gains` that are known to be safe.

    `controller(gains)` is called before each rollout. It returns a function from an observation
    to the inputs, which may keep state such as an integral. `bounds` are those of the gains.
    """

    controller: Callable[[Array], Callable[[Any], ArrayLike]]
    gains: ArrayLike
    bounds: Any = None


Over = Knots | Feedback | Policy | None


@dataclass(frozen=True)
class PolicyMap:
    """The inputs of a user's policy, saturated at `limits` (2, inputs) if these are given."""

    policy: Policy
    inputs: int
    limits: Array | None

    def __call__(self, point: Array) -> Controller:
        law = self.policy.controller(point)
        if not callable(law):
            raise ValueError(
                "a Policy's controller(gains) must return a function of an observation"
            )

        def control(k: int, observation: Any) -> Array:
            u = as_vector(np.ravel(law(observation)), f"the policy's input at step {k}")
            if u.size != self.inputs:
                raise ValueError(f"the policy must return {self.inputs} inputs, got {u.size}")
            return u if self.limits is None else np.clip(u, *self.limits)

        return control


def knot_weights(knots: Knots, horizon: int) -> Array:
    """Weights (horizon, count) that are not negative and sum to 1 at each step."""
    if knots.count > horizon:
        raise ValueError(f"the number of knots must be at most the horizon, {horizon}")
    steps = np.arange(horizon)
    if not knots.spline:
        return np.eye(knots.count)[steps * knots.count // horizon]
    degree = min(3, knots.count - 1)
    breaks = np.pad(np.linspace(0, 1, knots.count - degree + 1), degree, mode="edge")
    basis = scipy.interpolate.BSpline.design_matrix(np.linspace(0, 1, horizon), breaks, degree)
    return np.asarray(basis.toarray())


def lqr_gain(model: Model, u: Array) -> Array:
    """K in u = K x, for the model linearised at its initial state and the input `u`."""
    x0, step = model.initial_state, model.steps[0]
    xs, us = ca.SX.sym("x", x0.size), ca.SX.sym("u", u.size)
    after, cost, _ = step(xs, us)
    both = ca.vertcat(xs, us)
    derivatives = [ca.jacobian(after, both), ca.hessian(cost, both)[0]]
    jacobian, weights = (part.full() for part in ca.Function("f", [xs, us], derivatives)(x0, u))
    values, vectors = np.linalg.eigh(weights)
    weights = (vectors * np.maximum(values, 0)) @ vectors.T
    n = x0.size
    for block in (weights[:n, :n], weights[n:, n:]):
        block += np.eye(len(block)) * (REGULARISATION * np.diag(block).max() or 1.0)
    a, b, cross = jacobian[:, :n], jacobian[:, n:], weights[:n, n:]
    try:
        p = solve_discrete_are(a, b, weights[:n, :n], weights[n:, n:], s=cross)
    except (np.linalg.LinAlgError, ValueError):
        raise ValueError(
            "the nominal model has no LQR gain at its initial state; pass Feedback(gain=K)"
        ) from None
    return np.asarray(-np.linalg.solve(weights[n:, n:] + b.T @ p @ b, b.T @ p @ a + cross.T))
