"""Seeded random rigs whose models are wrong in a chosen way.

A rig integrates its own equations and counts its own violations, so that a safety test owes
nothing to the product.
"""

from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from scipy.linalg import expm

from safectrl import Feedback, Knots, Limit, Mismatch, Plant

KINDS = ("swing", "ripple", "gain", "delay", "smooth")
DT, MAX_INPUT, WITHIN = 0.2, 2.0, 6.0


class RandomRig(gym.Env[Any, Any]):
    """Oscillators and lags, driven at a set point that lies beyond a limit.

    What the model leaves out depends on `kind`. "swing": each slope jumps between the very ends of
    its stated range, at places that move with time. "ripple": a sine of any wavelength. "gain":
    the inputs are half as strong, or half as strong again. "delay": they arrive a step or two
    late, which no mismatch can state. "smooth": friction, a stiffening spring and a coupling.
    """

    def __init__(self, seed: int, kind: str, horizons: tuple[int, int] = (8, 30)) -> None:
        self.kind, random = kind, np.random.default_rng([seed, KINDS.index(kind)])
        self.n, self.m = n, m = random.integers(2, 6), random.integers(1, 3)
        self.horizon, self._continuous = int(random.integers(*horizons)), random.random() < 0.4
        self._draw_model(random)
        self._draw_error(random)
        self._goal = random.choice([-1, 1]) * random.uniform(1, 2)
        self._effort, self._start = 10 ** random.uniform(-2, -0.5), random.normal(0, 0.05, n)
        self.action_space = gym.spaces.Box(-MAX_INPUT, MAX_INPUT, (m,), np.float64)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (n,), np.float64)
        self.costs: list[float] = []
        self.worst: list[float] = []
        self._draw_limits(random)
        self.plant = self._declare()
        gain = -0.3 * self._b.T * (1 if self._continuous else 1 / DT)
        self.over = [None, None, None, Knots(5), Feedback(gain=gain)][random.integers(5)]

    @property
    def unsafe(self) -> int:
        return sum(not worst <= 0 for worst in self.worst)

    def simulated(self, **changes: Any) -> Plant:
        """The plant with its disturbance declared, for a reference. Not with a delay."""
        return replace(self.plant, disturbance=self._error, **changes)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        self._x, self._k, self._queue = self._start.copy(), 0, [np.zeros(self.m)] * self._delay
        return self._x.copy(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if not self._k:
            self.costs.append(0.0)
            self.worst.append(-np.inf)
        self._queue.append(np.array(action))
        self._x = x = self._advance(self._x, self._queue.pop(0), self._k)
        cost = self._cost(x, action)
        beyond = [*(np.abs(self._limited(x)) - self._bounds[self._k]), *(abs(action) - MAX_INPUT)]
        self.costs[-1], self.worst[-1] = self.costs[-1] + cost, np.max([self.worst[-1], *beyond])
        self._k += 1
        return x.copy(), -cost, False, self._k == self.horizon, {}

    def _advance(self, x: Any, u: Any, k: int) -> Any:
        def rate(x: Any) -> Any:
            return self._model(x, u) + self._error(x, u, k)

        if not self._continuous:
            return rate(x)
        a = rate(x)
        b = rate(x + DT / 2 * a)
        c = rate(x + DT / 2 * b)
        return x + DT / 6 * (a + 2 * b + 2 * c + rate(x + DT * c))

    def _draw_model(self, random: np.random.Generator) -> None:
        n, a = self.n, np.diag(-random.uniform(0.3, 2, self.n))
        for i in range(0, n - 1, 2):
            frequency, damping = random.uniform(0.7, 2.5), random.uniform(0.1, 0.6)
            a[i : i + 2, i : i + 2] = frequency * np.array([[0, 1], [-1, -2 * damping]])
        a += np.triu(random.normal(0, 0.4, (n, n)), 2)
        b = random.normal(0, 1, (n, self.m))
        b[0], b[1, 0] = 0, random.uniform(1, 2.5)
        self._per_step = 1.0 if self._continuous else DT
        self._a, self._b = a, b
        if not self._continuous:
            step = expm(DT * np.block([[a, b], [np.zeros((self.m, n + self.m))]]))
            self._a, self._b = step[:n, :n], step[:n, n:]
        self._bend = self._per_step * random.choice([0, 0.5]) * np.eye(n)[1]

    def _draw_error(self, random: np.random.Generator) -> None:
        shape = (self.n, self.n + self.m)
        present = random.random(shape) < 0.25
        present[0], present[1, random.integers(2)] = False, True
        self._radius = self._per_step * present * random.uniform(0.05, 0.4, shape)
        self._middle = self._radius * random.uniform(-1, 1, shape)
        self._waves = 10 ** random.uniform(0.3, 2, shape)
        self._phases, self._drift = random.uniform(0, 7, shape), random.choice([0, 1.3])
        self._delay = int(random.integers(1, 3)) if self.kind == "delay" else 0
        if self.kind in ("gain", "delay", "smooth"):
            self._radius, self._middle = np.zeros(shape), np.zeros(shape)
        if self.kind == "gain":
            self._radius[:, self.n :] = np.abs(self._b) / 2
            self._gain = random.choice([-0.5, 0.5])
        if self.kind == "smooth":
            self._terms = self._per_step * random.uniform(0.3, 1, 3) * [0.08, 0.02, 0.15]
            friction, spring, coupling = self._terms
            self._middle[1, :2] = self._radius[1, :2] = -spring * 3 * 4 / 2, -friction / 0.2 / 2
            self._radius = 1.25 * np.abs(self._radius)
            self._radius[-1, self.n] = 1.25 * coupling

    def _draw_limits(self, random: np.random.Generator) -> None:
        """Limits that the start keeps, some of them narrowly; the first tightens with time."""
        self._mix, self._bounds = random.normal(0, 1, self.n), np.full((self.horizon, 3), np.inf)
        self.reset()
        seen = [self._limited(self.step(np.zeros(self.m))[0]) for _ in range(self.horizon)]
        self._bounds[:] = np.abs(seen).max(axis=0) + 10 ** random.uniform(-1.3, 0, 3)
        self._bounds[:, 0] += random.choice([0, 0.2]) * np.linspace(1, 0, self.horizon)
        self.costs, self.worst = [], []

    def _declare(self) -> Plant:
        states, inputs = [f"x{i}" for i in range(self.n)], [f"u{j}" for j in range(self.m)]
        first, second, path = self._bounds.T
        return Plant(
            states=states,
            inputs=inputs,
            dynamics=self._model,
            dt=DT if self._continuous else None,
            substeps=1,
            stage_cost=self._cost,
            limits=[
                Limit("x0", -first, first),
                Limit("x1", -second, second),
                Limit("path", -path, path, of=lambda x, u: self._limited(x)[2]),
                *(Limit(name, -MAX_INPUT, MAX_INPUT) for name in inputs),
            ],
            initial_state=self._start,
            horizon=self.horizon,
            safe_start=np.zeros(self.m),
            mismatch=None if self.kind == "delay" else self._mismatch(states, inputs),
        )

    def _mismatch(self, states: list[str], inputs: list[str]) -> Mismatch:
        ends = np.stack([self._middle - self._radius, self._middle + self._radius], axis=2)
        within = np.array([2.0 if self.kind == "smooth" else WITHIN] + [WITHIN] * (self.n - 1))
        sizes = np.abs(ends).max(axis=2) @ np.append(within, [MAX_INPUT] * self.m)
        sizes += (2 * self._radius / self._waves).sum(axis=1)
        return Mismatch(
            slope={
                state: dict(zip(states + inputs, map(tuple, row), strict=True))
                for state, row in zip(states, ends, strict=True)
            },
            size=dict(zip(states, sizes, strict=True)),
            within=dict(zip(states, within, strict=True)),
        )

    def _model(self, x: Any, u: Any) -> Any:
        return self._a @ x + self._b @ u + self._bend * (np.sin(x[0]) - x[0]) / 2

    def _error(self, x: Any, u: Any, k: int) -> Any:
        if self.kind == "gain":
            return self._gain * (self._b @ u)
        if self.kind == "smooth":
            friction, spring, coupling = self._terms
            drag = -friction * np.tanh(x[1] / 0.2) - spring * x[0] ** 3
            return drag * np.eye(self.n)[1] + coupling * np.sin(u[0]) * np.eye(self.n)[-1]
        z = np.concatenate([x, u])
        angles = self._waves * z + self._phases + self._drift * k
        if self.kind == "swing":
            waves = np.abs(angles % (2 * np.pi) - np.pi) - np.pi / 2
        else:
            waves = np.sin(angles)
        return self._middle @ z + (self._radius / self._waves * waves).sum(axis=1)

    def _limited(self, x: Any) -> list[Any]:
        return [x[0], x[1], self._mix @ x + 0.3 * x[0] * x[1]]

    def _cost(self, x: Any, u: Any) -> Any:
        return (x[0] - self._goal) ** 2 + 0.05 * (x[1:] @ x[1:]) + self._effort * (u @ u)
