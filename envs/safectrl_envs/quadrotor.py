"""A planar quadrotor that dives under an obstacle, close to the floor."""

from typing import Any

import numpy as np

from safectrl import Limit, Mismatch, Plant

MASS, INERTIA, ARM, GRAVITY = 0.5, 0.01, 0.15, 9.81  # kg, kg m^2, m, m/s^2
HOVER = MASS * GRAVITY / 2  # thrust of each rotor, N
DRAG, ROTOR_RADIUS = 0.04, 0.15  # N s^2/m^2, m
START, TARGET = np.array([0.0, 0.6]), np.array([2.0, 0.6])  # m
OBSTACLE, RADIUS = np.array([1.0, 1.0]), 0.6  # centre and radius, m
FLOOR, MAX_TILT = 0.2, 0.5  # m, rad
DT = 0.1  # s
MISMATCH = Mismatch(
    slope={
        "vx": {
            "z": 1.2,
            "tilt": (0, 0.35),
            "vx": (-0.6, 0),
            "vz": 0.06,
            "left": 0.02,
            "right": 0.02,
        },
        "vz": {
            "z": (-2.2, 0),
            "tilt": 0.2,
            "vx": 0.06,
            "vz": (-0.31, 0),
            "left": (0, 0.035),
            "right": (0, 0.035),
        },
    },
    size={"vx": (-1, 0.35), "vz": (-0.2, 0.5)},
    within={"z": (0.32, 20), "tilt": 0.6, "vx": (-0.6, 2.9), "vz": 0.6},
)


def quadrotor(horizon: int = 20) -> Plant:
    """Fly 2 m and stop. The model leaves out drag, and the extra lift near the ground.

    Limits: the obstacle, the floor, the tilt, and the thrust of each rotor.
    Safe start: hovering on the spot.
    """
    return Plant(
        states={"x": "m", "z": "m", "tilt": "rad", "vx": "m/s", "vz": "m/s", "spin": "rad/s"},
        inputs={"left": "N", "right": "N"},
        dynamics=_dynamics,
        disturbance=_disturbance,
        mismatch=MISMATCH,
        dt=DT,
        substeps=2,
        stage_cost=lambda x, u: DT * np.sum((x[:2] - TARGET) ** 2 + (u - HOVER) ** 2 / 2),
        terminal_cost=lambda x: 2 * np.sum((x[:2] - TARGET) ** 2) + np.sum(x[2:] ** 2) / 2,
        limits=[
            Limit("distance", low=RADIUS, of=lambda x, u: np.hypot(*x[:2] - OBSTACLE), unit="m"),
            Limit("z", low=FLOOR),
            Limit("tilt", -MAX_TILT, MAX_TILT),
            Limit("left", 0, 2 * HOVER),
            Limit("right", 0, 2 * HOVER),
        ],
        initial_state=[*START, 0, 0, 0, 0],
        horizon=horizon,
        safe_start=[HOVER, HOVER],
        draw=_draw,
    )


def _dynamics(x: Any, u: Any) -> list[Any]:
    _, _, tilt, vx, vz, spin = x
    lift = (u[0] + u[1]) / MASS
    torque = ARM * (u[0] - u[1])
    return [vx, vz, spin, lift * np.sin(tilt), lift * np.cos(tilt) - GRAVITY, torque / INERTIA]


def _disturbance(x: Any, u: Any) -> list[Any]:
    _, z, tilt, vx, vz, _ = x
    cushion = (u[0] + u[1]) / MASS * ROTOR_RADIUS**2 / (16 * z**2 + ROTOR_RADIUS**2)
    drag = DRAG / MASS * np.sqrt(vx**2 + vz**2 + 0.01)
    return [0, 0, 0, cushion * np.sin(tilt) - drag * vx, cushion * np.cos(tilt) - drag * vz, 0]


def _draw(axes: Any, x: Any) -> None:
    angles, arm = np.linspace(0, 2 * np.pi), ARM * np.array([np.cos(x[2]), -np.sin(x[2])])
    axes.fill(*(OBSTACLE + RADIUS * np.c_[np.cos(angles), np.sin(angles)]).T, color="lightgrey")
    axes.axhspan(0, FLOOR, color="lightgrey")
    axes.plot(*np.c_[x[:2] - arm, x[:2] + arm], color="black", marker="o", linewidth=3)
    axes.plot(*TARGET, "g+", markersize=12)
    axes.set(xlim=(-0.4, 2.4), ylim=(0, 1.7), aspect="equal", xlabel="m")
