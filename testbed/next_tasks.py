"""A crane that is given one move after another, and a reactor that warms up."""

from dataclasses import dataclass, replace

import numpy as np

from safectrl import Limit, Mismatch, Plant, Sensor
from testbed.bench import Bench, Outcome


def crane(start=0.0, end=3.0, horizon=24, sway=0.1, speed=1.0, load=(16, 24)) -> Bench:
    """A trolley of 50 kg with a hanging load, and no sensor on its speed. SI units."""

    def dynamics(x, u, viscous, rolling, load, rope):
        _, velocity, angle, turning = x
        drive = u[0] - viscous * velocity - rolling * np.tanh(10 * velocity)
        tension = load * (rope * turning**2 + 9.81 * np.cos(angle))
        gain = (drive + tension * np.sin(angle)) / (50 + load * np.sin(angle) ** 2)
        return [velocity, gain, turning, -(9.81 * np.sin(angle) + gain * np.cos(angle)) / rope]

    plant = Plant(
        states={"position": "m", "speed": "m/s", "sway": "rad", "sway_rate": "rad/s"},
        inputs={"force": "N"},
        dynamics=dynamics,
        parameters={"viscous": (0, 8), "rolling": (0, 6), "load": load, "rope": (1.9, 2.1)},
        lag={"force": (0.06, 0.125)},
        mismatch=Mismatch(bounded={"speed": 2e-4}),
        measured=["position", "sway"],
        dt=0.25,
        horizon=horizon,
        stage_cost=lambda x, u: ((x[0] - end) ** 2 + x[3] ** 2 + 1e-4 * u[0] ** 2) / 4,
        terminal_cost=lambda x: 5 * ((x[0] - end) ** 2 + x[1] ** 2 + x[3] ** 2),
        limits=[
            Limit("position", min(start, end) - 0.2, max(start, end) + 0.2),
            Limit("speed", -speed, speed),
            Limit("sway", -sway, sway),
            Limit("force", -120, 120),
        ],
        initial_state=[start, 0, 0, 0],
        safe_start=[10.0 if start < end else 0.0],
    )
    truth = {"viscous": 4.9, "rolling": 2.2, "rope": 1.93, "force.lag": 0.11}
    truth["load"] = load[0] + 0.875 * (load[1] - load[0])
    noise = {"position": 1e-3, "sway": 2e-4}
    return Bench(plant, truth, noise, lambda t, x: [0, 2e-4 * np.sin(20 * x[0]), 0, 0])


def way_back(**changes) -> Bench:
    """The same crane goes further the other way, for longer and under tighter limits."""
    return crane(start=3.0, end=-1.0, horizon=30, sway=0.07, speed=0.9, **changes)


@dataclass
class Wandering(Bench):
    """The parameter of this `name` takes each of the `values` in turn, one for each trial."""

    name: str = ""
    values: tuple[float, ...] = ()
    trials: int = 0

    def in_trial(self, number: int) -> Bench:
        truth = self.truth | {self.name: self.values[number % len(self.values)]}
        return Bench(self.plant, truth, self.noise, self.residual, error=self.error)

    def run(self, inputs) -> Outcome:
        self.trials += 1
        return self.in_trial(self.trials - 1).run(inputs)


def reactor(wander=0.02, stated=True) -> Wandering:
    """A batch turns A into B, and B into waste. Its heat transfer jumps by the share `wander`
    from each trial to the next, which the data sheet may have `stated`. Kelvin and minutes."""

    def dynamics(x, u, making, spoiling, transfer):
        warmth = 1 / 340 - 1 / x[2]
        made, spoilt = making * x[0] * np.exp(6e3 * warmth), spoiling * x[1] * np.exp(8e3 * warmth)
        return [-made, made - spoilt, 90 * made + 30 * spoilt - transfer * (x[2] - u[0])]

    transfer = 0.1275
    plant = Plant(
        states={"A": "", "B": "", "T": "K"},
        inputs={"jacket": "K"},
        dynamics=dynamics,
        parameters={
            "making": (0.016, 0.024),
            "spoiling": (0.0016, 0.0024),
            "transfer": (0.12, 0.18),
        },
        lag={"jacket": (0.25, 0.65)},
        mismatch=Mismatch(bounded={"T": 0.002}),
        measured=["T", Sensor("B", steps=[-1])],
        dt=4.0,
        horizon=25,
        stage_cost=lambda x, u: ((u[0] - 320) / 1000) ** 2,
        terminal_cost=lambda x: -100 * x[1],
        limits=[Limit("T", high=345), Limit("jacket", 290, 360)],
        initial_state=[1, 0, 310],
        initial_input=[310],
        safe_start=[315.0],
    )
    if stated:
        varies = {"transfer": wander * transfer}
        plant = replace(plant, mismatch=replace(plant.mismatch, varies=varies))
    return Wandering(
        plant,
        {"making": 0.023, "spoiling": 0.0018, "transfer": transfer, "jacket.lag": 0.4},
        {"T": 0.05, "B": 5e-4},
        lambda t, x: [0, 0, 0.002 * np.sin(t / 7)],
        name="transfer",
        values=(transfer * (1 + wander / 2), transfer * (1 - wander / 2)),
    )
