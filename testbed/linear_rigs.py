"""Plants that are declared by `Plant.linear`, and a rig for them that SciPy simulates."""

from dataclasses import dataclass, field, replace
from functools import cached_property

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


def resonant(truth, damping=(0.02, 0.5), start=0.1, noise=1e-3, **fields) -> LinearBench:
    """Gain and frequency are known to a quarter. The output may overshoot by 5%."""
    declared = {
        "parameters": {"gain": (0.75, 1.25), "frequency": (7.5, 12.5), "damping": damping},
        "dt": 0.05,
        "horizon": 40,
        "stage_cost": lambda y, u: (y[0] - 1) ** 2 + 1e-3 * u[0] ** 2,
        "limits": [Limit("y", -0.2, 1.05), Limit("u", -2, 2)],
        "safe_start": [start],
    }
    path = resonance(truth["gain"], truth["frequency"], truth["damping"])
    return LinearBench(Plant.linear(resonance, **declared | fields), [[path]], truth, noise)
