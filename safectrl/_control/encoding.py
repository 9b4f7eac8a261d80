"""How a point of the search becomes the inputs of a rollout."""

from dataclasses import dataclass
from typing import Any, Self

import casadi as ca
import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import solve_discrete_are

from safectrl._control.parameterisations import Knots, Policy
from safectrl._core.arrays import Array, as_vector
from safectrl._core.model import Model
from safectrl._rigs.episode import Controller

REGULARISATION = 1e-3  # share of the largest weight that the LQR puts on what the cost ignores


@dataclass(frozen=True)
class Linear:
    """u_k = offset_k + weights_k . Z + gain x_k, where the point is Z (n, inputs), flattened.

    Without `weights`, Z has a row per step. Inputs saturate at `limits` (2, inputs), if given.
    """

    offset: Array
    weights: Array | None = None
    gain: Array | None = None
    limits: Array | None = None

    @classmethod
    def full(cls, horizon: int, inputs: int) -> Self:
        return cls(np.zeros((horizon, inputs)))

    def __call__(self, point: Array) -> Controller:
        table = point.reshape(-1, self.offset.shape[1])
        table = self.offset + (table if self.weights is None else self.weights @ table)

        def control(k: int, observation: Any) -> Array:
            u = table[k] if self.gain is None else table[k] + self.gain @ np.ravel(observation)
            return np.asarray(u if self.limits is None else np.clip(u, *self.limits))

        return control

    def symbolic(self, point: Any, k: int, x: Any) -> Any:
        """The same inputs in CasADi symbols."""
        table = ca.reshape(point, self.offset.shape[1], -1)
        u = table[:, k] if self.weights is None else table @ ca.sparsify(ca.DM(self.weights[k]))
        return u + ca.DM(self.offset[k]) + (0 if self.gain is None else ca.DM(self.gain) @ x)


@dataclass(frozen=True)
class Gains:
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
    return np.asarray(BSpline.design_matrix(np.linspace(0, 1, horizon), breaks, degree).toarray())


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
