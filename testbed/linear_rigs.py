"""Plants that are declared by `Plant.linear`, and a rig for them that SciPy simulates."""

from dataclasses import dataclass, field, replace
from functools import cached_property, reduce

import numpy as np
from scipy import signal

import safectrl
from safectrl import Limit, Plant
from testbed.bench import Outcome

LOOKS = 50  # instants in each step at which the limits are watched; a true delay is a multiple


@dataclass
class LinearBench:
    """`paths[output][input]` is the true (num, den), and `truth` has the plant's parameters.

    `added(t)` gives the true disturbances (times, inputs + outputs). The limits are on outputs and
    inputs alone, and hold at every step.
    """

    plant: Plant
    paths: list
    truth: dict = field(default_factory=dict)
    noise: float = 0.0  # a bound on each reading's error
    discrete: bool = False
    added: object = None
    random: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    def run(self, inputs) -> Outcome:
        plant, worst = self.plant, -np.inf
        inputs = np.broadcast_to(np.asarray(inputs, float), (plant.horizon, len(plant.inputs)))
        y = self._sampled(inputs) if self.discrete else self._continuous(inputs)
        seen = dict(zip([*plant.dynamics.outputs, *plant.inputs], [*y.T, *inputs.T], strict=True))
        for limit in plant.limits:
            worst = np.max(
                [worst, *np.ravel([seen[limit.name] - limit.high, limit.low - seen[limit.name]])]
            )
        cost = sum(map(plant.stage_cost, y[:, -1], inputs))
        readings = np.vstack([0 * y[0, 0], y[:, -1]])
        errors = self.random.uniform(-self.noise, self.noise, readings.shape)
        return Outcome(readings + errors, float(cost), float(worst))

    def campaign(self, trials: int, **settings) -> tuple[list[Outcome], safectrl.ControlResult]:
        outcomes, settings = [], {"max_evals": trials, "state_noise": self.noise or None} | settings
        with safectrl.ControlOptimizer(self.plant, **settings) as optimizer:
            while asked := optimizer.ask():
                outcomes.append(self.run(asked[0].inputs))
                optimizer.tell(asked[0].id, outcomes[-1].readings)
            return outcomes, optimizer.result()

    def closed(self, outcomes: list[Outcome]) -> list[float]:
        """Each later trial's share of the gap from the first to the best."""
        start = outcomes[0].cost
        return [(start - one.cost) / (start - self._best) for one in outcomes[1:]]

    @cached_property
    def _best(self) -> float:
        solved = safectrl.reference(replace(self.plant, true_parameters=self.truth))
        return self.run(solved.inputs).cost if solved.success else np.nan

    def _continuous(self, inputs):
        """The outputs (steps, looks, outputs), from each step's first instant to its last."""
        dt, steps = self.plant.dt, len(inputs)
        times = np.arange(steps * LOOKS + 1) * dt / LOOKS
        added = np.zeros((times.size, len(self.paths) + inputs.shape[1]))
        added += self.added(times) if self.added else 0
        within = np.arange(steps)[:, None] * LOOKS + np.arange(LOOKS + 1)
        y = added[within, inputs.shape[1] :]
        for j, name in enumerate(self.plant.inputs):
            late = round(self.truth.get(f"{name}.delay", 0) / dt * LOOKS)
            u = np.pad(np.repeat(inputs[:, j], LOOKS), (late, 1))[: times.size] + added[:, j]
            for i, row in enumerate(self.paths):
                # In the time of the steps, SciPy's own realisation is well scaled.
                num, den = (np.divide(a, dt ** np.arange(len(a))[::-1]) for a in row[j])
                a, b, c, d = signal.tf2ss(num, den)
                moved = signal.lsim((a, b, c, 0), u, times / dt, interp=False)[1]
                y[..., i] += moved[within] + d.item() * u[np.minimum(within, within[:, -2:-1])]
        return y

    def _sampled(self, inputs):
        """The outputs (steps, 1, outputs) on which each step's input first acts."""
        u, steps = np.vstack([inputs, inputs[-1]]), len(inputs)
        y = [
            sum(signal.dlsim((*path, 1), u[:, j])[1][:, 0] for j, path in enumerate(row))
            for row in self.paths
        ]
        later = all(len(num) < len(den) for row in self.paths for num, den in row)
        return np.transpose(y)[int(later) :][:steps, None]


def resonance(gain, frequency, damping):
    return [gain * frequency**2], [1, 2 * damping * frequency, frequency**2]


def stepped(system, ranges, truth, dt, horizon=30, start=0.1, **fields) -> LinearBench:
    """Each output is to reach 1 quickly and never pass it. `system` gives (num, den), each as a
    list or as [output][input], and then its period if it is discrete."""
    num, den, *period = system(**{name: truth[name] for name in ranges})
    if not isinstance(num[0], list):
        num, den = [[num]], [[den]]
    outputs, inputs = [f"y{i}" for i in range(len(num))], [f"u{j}" for j in range(len(num[0]))]
    plant = Plant.linear(
        system,
        inputs,
        outputs,
        parameters=ranges,
        dt=dt,
        horizon=horizon,
        stage_cost=lambda y, u: (y - 1) @ (y - 1) + 1e-3 * u @ u,
        limits=[*(Limit(y, -0.3, 1) for y in outputs), *(Limit(u, -2, 2) for u in inputs)],
        safe_start=start,
        **fields,
    )
    paths = [[*zip(*row, strict=True)] for row in zip(num, den, strict=True)]
    return LinearBench(plant, paths, truth, 1e-3, bool(period))


def resonant(*true, damping=(0.02, 0.5), horizon=40, late=None, **fields) -> LinearBench:
    """Gain and frequency are known to a quarter. `late` is the true delay."""
    ranges = {"gain": (0.75, 1.25), "frequency": (7.5, 12.5), "damping": damping}
    truth = dict(zip(ranges, true, strict=True)) | ({"u0.delay": late} if late else {})
    return stepped(resonance, ranges, truth, 0.05, horizon, **fields)


def other(system, dt) -> LinearBench:
    """Of a gain g and a time t, each known to a fifth."""
    return stepped(system, {"g": (0.8, 1.2), "t": (0.8, 1.2)}, {"g": 1.2, "t": 0.8}, dt)


def modes(g, t):
    """Four modes with a damping of 0.1, from about 1000 to 4000 rad/s."""
    each = ([(t / w) ** 2, 0.2 * t / w, 1] for w in (1e3, 2e3, 3e3, 4e3))
    return [g], reduce(np.polymul, each)


def coupled(g, t):
    return [[[g], [-0.3]], [[0.4], [g]]], [[[t, 1], [2, 1]], [[1, 1.5, 1], [1.5, 1]]]


LINEAR_RIGS = {
    "Resonant, damping 0.02 to 0.5": lambda: resonant(1.25, 7.5, 0.02),
    "Damping 0.02 to 0.5, from a start of 0": lambda: resonant(1.25, 12.5, 0.02, start=0.0),
    "Damping 0.02 to 0.5, with a delay of 0.03 to 0.08 s": lambda: resonant(
        1.25, 12.5, 0.02, late=0.07, delay={"u0": (0.03, 0.08)}
    ),
    "Resonant, damping 0 to 1": lambda: resonant(0.75, 12.5, 0.0, damping=(0, 1)),
    "Damping 0 to 1, from a start of 0": lambda: resonant(
        0.75, 7.5, 1.0, damping=(0, 1), start=0.0
    ),
    "Non-minimum phase": lambda: other(lambda g, t: ([-g / 2, g], [t / 2, t + 0.5, 1]), 0.2),
    "An integrator": lambda: other(lambda g, t: ([g], [t, 1, 0]), 0.2),
    "Two inputs and two outputs": lambda: other(coupled, 0.25),
    "Eighth order, at 1000 rad/s": lambda: other(modes, 5e-4),
    "Discrete": lambda: other(lambda g, t: ([g / 5, g / 5], [1, -1.4, 0.75 * t + 0.1], 0.1), 0.1),
}
