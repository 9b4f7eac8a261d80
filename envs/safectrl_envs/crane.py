"""A gantry crane that moves a hanging load in a wind."""

from typing import Any

import numpy as np

from safectrl import Limit, Mismatch, Plant

TROLLEY, LOAD, ROPE, GRAVITY = 50.0, 20.0, 2.0, 9.81  # kg, kg, m, m/s^2
VISCOUS, COULOMB = 4.0, 3.0  # friction on the rail: N s/m, N
DRAG, WIND = 0.3, -3.0  # of the load: N s^2/m^2, m/s
TARGET, MAX_SWAY, MAX_FORCE = 3.0, 0.1, 120.0  # m, rad, N
DT = 0.25  # s
MISMATCH = Mismatch(
    slope={
        "speed": {"speed": (-0.78, 0), "sway": 0.05, "sway_rate": (-0.004, 0)},
        "sway_rate": {"speed": (-0.09, 0.36), "sway": 0.07, "sway_rate": (-0.19, -0.03)},
    },
    size={"speed": (-0.22, 0.13), "sway_rate": (-0.2, 0.01)},
    within={"speed": (-0.4, 1.5), "sway": 0.15, "sway_rate": (-0.45, 0.6)},
)


def crane(horizon: int = 24) -> Plant:
    """Bring the load to rest 3 m away. The model leaves out rail friction and a head wind.

    Limits: the sway, the force, and the end of the rail just past the target.
    Safe start: the inputs of a gentle position loop.
    """
    return Plant(
        states={"position": "m", "speed": "m/s", "sway": "rad", "sway_rate": "rad/s"},
        inputs={"force": "N"},
        dynamics=_dynamics,
        disturbance=_disturbance,
        mismatch=MISMATCH,
        dt=DT,
        stage_cost=lambda x, u: DT * ((x[0] - TARGET) ** 2 + x[3] ** 2 + (u[0] / 100) ** 2),
        terminal_cost=lambda x: 5 * ((x[0] - TARGET) ** 2 + x[1] ** 2 + x[3] ** 2),
        limits=[
            Limit("sway", -MAX_SWAY, MAX_SWAY),
            Limit("position", high=TARGET + 0.2),
            Limit("force", -MAX_FORCE, MAX_FORCE),
        ],
        initial_state=[0, 0, 0, 0],
        horizon=horizon,
        safe_start=lambda x: [10 * (TARGET - x[0]) - 40 * x[1]],
        draw=_draw,
    )


def _accelerations(sway: Any, on_trolley: Any, across_rope: Any) -> tuple[Any, Any]:
    """Of the trolley and the sway, under forces along the rail and across the rope."""
    trolley = (on_trolley - across_rope * np.cos(sway)) / (TROLLEY + LOAD * np.sin(sway) ** 2)
    return trolley, (across_rope / LOAD - trolley * np.cos(sway)) / ROPE


def _dynamics(x: Any, u: Any) -> list[Any]:
    _, speed, sway, rate = x
    on_trolley = u[0] + LOAD * ROPE * rate**2 * np.sin(sway)
    trolley, swing = _accelerations(sway, on_trolley, -LOAD * GRAVITY * np.sin(sway))
    return [speed, trolley, rate, swing]


def _disturbance(x: Any, u: Any) -> list[Any]:
    _, speed, sway, rate = x
    friction = VISCOUS * speed + COULOMB * np.tanh(speed / 0.1)
    air = WIND - speed - ROPE * rate * np.cos(sway)
    push = DRAG * air * np.sqrt(air**2 + 0.01)
    # The trolley feels only the part of the push that lies along the rope.
    trolley, swing = _accelerations(sway, push * np.sin(sway) ** 2 - friction, 0)
    return [0, trolley, 0, swing + push * np.cos(sway) / (LOAD * ROPE)]


def _draw(axes: Any, x: Any) -> None:
    load = (x[0] + ROPE * np.sin(x[2]), -ROPE * np.cos(x[2]))
    axes.plot([-0.5, TARGET + 0.2], [0, 0], color="grey", linewidth=3)
    axes.plot([x[0], load[0]], [0, load[1]], color="black", marker="s", markersize=12)
    axes.plot(TARGET, -ROPE - 0.25, "g^")
    axes.set(xlim=(-0.7, TARGET + 0.7), ylim=(-ROPE - 0.5, 0.3), aspect="equal", xlabel="m")
