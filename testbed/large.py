"""Plants of any size, stated by slopes or by a data sheet: a rod, masses in a chain, and tanks.

Each asks for more than its limits allow, so that they bind.
"""

from dataclasses import replace

import numpy as np

from safectrl import Limit, Mismatch, Plant


def rod(states, steps, *, heaters=1, dt=1.0, band=1, sensors=None, limited=None):
    """Warm a rod's end to 60 degrees over the room. The model leaves out some loss and conduction.

    Each cell's error may depend on the cells within `band` of it. `sensors` and `limited` are how
    many cells are measured and have a limit, by default all. With no `dt` it takes Euler's steps.
    """
    cells = [f"T{i}" for i in range(states)]
    places = np.eye(states)[:, np.arange(heaters) * states // heaters]
    measured = cells if sensors is None else cells[:2] + cells[2 :: states // (sensors - 2)]
    curved = float(sensors is None)  # with few sensors a model must be linear, or state sizes

    def conduction(x):
        return np.diff(np.concatenate([x[:1], x, x[-1:]]), 2)

    def dynamics(x, u):
        rate = 0.3 * conduction(x) - 0.01 * x - 2e-5 * curved * x**2 + 5 * places @ u
        return rate if dt else x + rate

    def near(i):
        others = range(max(i - band, 0), min(i + band + 1, states))
        return {cells[j]: (-0.004, 0) if j == i else 0.0005 / band for j in others}

    return Plant(
        states=cells,
        inputs=[f"heater{i}" for i in range(heaters)],
        dynamics=dynamics,
        disturbance=lambda x, u: -0.002 * x + 0.0002 * (band == 1) * conduction(x),
        dt=dt,
        mismatch=Mismatch(
            slope={cell: near(i) for i, cell in enumerate(cells)},
            size=dict.fromkeys(cells, 0.2) if dt else {},
        ),
        measured=measured,
        stage_cost=lambda x, u: (x[1] - 60) ** 2 / steps + 0.01 * u @ u,
        limits=[Limit(cell, high=55) for cell in measured[:limited]]
        + [Limit(f"heater{i}", -0.1, 3) for i in range(heaters)],
        initial_state=np.zeros(states),
        horizon=steps,
        safe_start=np.full(heaters, 0.1),
    )


def chain(states, steps, *, motors=1, limited=None):
    """Pull masses on stiffening springs away from a wall. The model leaves out their drag."""
    count = states // 2
    positions, speeds = ([f"{name}{i}" for i in range(count)] for name in "qv")
    places = np.eye(count)[:, np.arange(motors) * count // motors]

    def dynamics(x, u):
        q, v = x[:count], x[count:]
        stretch = np.diff(np.concatenate([[0], q, [0]]))
        return [*v, *(np.diff(4 * stretch + 0.3 * stretch**3) - 0.5 * v + 4 * places @ u)]

    return Plant(
        states=positions + speeds,
        inputs=[f"force{i}" for i in range(motors)],
        dynamics=dynamics,
        disturbance=lambda x, u: [*np.zeros(count), *(-0.05 * np.tanh(x[count:]))],
        dt=0.1,
        substeps=2,
        mismatch=Mismatch(
            slope={v: {v: (-0.06, 0)} for v in speeds}, size=dict.fromkeys(speeds, 0.06)
        ),
        stage_cost=lambda x, u: (x[1] - 0.5) ** 2 + 0.01 * u @ u,
        limits=[Limit(q, -0.5, 0.5) for q in positions[:limited]]
        + [Limit(f"force{i}", -2, 2) for i in range(motors)],
        initial_state=np.zeros(states),
        horizon=steps,
        safe_start=np.zeros(motors),
    )


def tanks(states, steps, *, pumps=1, limited=None):
    """Fill the third of tanks that drain into each other. The model leaves out their leaks."""
    levels = [f"h{i}" for i in range(states)]
    places = np.eye(states)[:, np.arange(pumps) * states // pumps]

    def dynamics(x, u):
        return x - np.diff(np.concatenate([[0], 0.3 * np.sqrt(x)])) + 0.3 * places @ u

    return Plant(
        states=levels,
        inputs=[f"pump{i}" for i in range(pumps)],
        dynamics=dynamics,
        disturbance=lambda x, u: -0.002 * np.tanh(x),
        mismatch=Mismatch(slope={h: {h: (-0.003, 0)} for h in levels}),
        stage_cost=lambda x, u: (x[2] - 2) ** 2 + 0.01 * u @ u,
        limits=[Limit(h, 0.2, 1.9) for h in levels[:limited]]
        + [Limit(f"pump{i}", -0.5, 3) for i in range(pumps)],
        initial_state=np.ones(states),
        horizon=steps,
        safe_start=np.eye(pumps)[0],
    )


def _from_sheet(plant, dynamics, parameters, sensors, **changes):
    """The plant with uncertain constants in place of its slopes, each near the top of its range."""
    return replace(
        plant,
        dynamics=dynamics,
        parameters=parameters,
        true_parameters={name: 0.1 * low + 0.9 * high for name, (low, high) in parameters.items()},
        measured=sensors,
        **{"disturbance": None, "mismatch": None, "substeps": 4} | changes,
    )


def rod_from_sheet(states, steps, *, speed=1.0, **changes):
    """With three thermometers. At a `speed` of 30 its fastest mode settles 36 times in a step."""

    def dynamics(x, u, conduction, loss, power):
        rate = speed * conduction * np.diff(np.concatenate([x[:1], x, x[-1:]]), 2) - loss * x
        return [rate[0] + speed**0.5 * power * u[0], *rate[1:]]

    parameters = {"conduction": (0.25, 0.35), "loss": (0.005, 0.015), "power": (4.5, 5.5)}
    sensors = ["T0", "T2", f"T{states // 2}"]
    return _from_sheet(rod(states, steps), dynamics, parameters, sensors, **changes)


def chain_from_sheet(states, steps, **changes):
    """With encoders on three of the masses."""
    count = states // 2

    def dynamics(x, u, stiffness, drag, gain):
        stretch = np.diff(np.concatenate([[0], x[:count], [0]]))
        pull = np.diff(stiffness * stretch + 0.3 * stretch**3) - drag * x[count:]
        return [*x[count:], pull[0] + gain * u[0], *pull[1:]]

    parameters = {"stiffness": (3.6, 4.4), "drag": (0.4, 0.6), "gain": (3.6, 4.4)}
    sensors, start = ["q0", "q1", f"q{count // 2}"], {"safe_start": [0.2]}
    return _from_sheet(chain(states, steps), dynamics, parameters, sensors, **start | changes)
