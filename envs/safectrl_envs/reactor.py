"""An exothermic reaction in a stirred tank, close to thermal runaway."""

from typing import Any

import numpy as np

from safectrl import Limit, Mismatch, Plant

DILUTION = 1 / 60  # flow over volume, 1/s
FEED, FEED_TEMPERATURE = 1.0, 350.0  # mol/L, K
RATE, ACTIVATION = 1.2e9, 8750.0  # Arrhenius: 1/s, K
HEATING = 209.0  # of the reaction, K L/mol
COOLING = 0.035  # through a clean jacket, 1/s
FOULING = 0.03  # share of that which deposits take away
SIDE_SHARE, SIDE_ACTIVATION = 0.02, 12000.0  # a side reaction's rate at the limit; K
MAX_TEMPERATURE = 333.0  # K
DEMAND = 0.008  # mol/(L s); the cost is the shortfall, plus a price on the coolant
DT = 6.0  # s
MISMATCH = Mismatch(
    slope={
        "concentration": {"concentration": (-1.6e-4, 0), "temperature": (-1.7e-5, 0)},
        "temperature": {
            "concentration": (0, 0.034),
            "temperature": (0.0007, 0.0043),
            "coolant": (-0.0012, -0.0009),
        },
    },
    size={"concentration": (-1.6e-4, 0), "temperature": (-0.04, 0.12)},
    within={"concentration": (0.7, 1), "temperature": (305, 336)},
)


def reactor(horizon: int = 20) -> Plant:
    """Start the reactor up and convert as much as possible, by the temperature of the coolant.

    The model leaves out fouling of the jacket and a side reaction that adds heat.
    Limits: the temperature of the tank, and the range of the coolant.
    Safe start: a constant, cold coolant.
    """
    return Plant(
        states={"concentration": "mol/L", "temperature": "K"},
        inputs={"coolant": "K"},
        dynamics=_dynamics,
        disturbance=_disturbance,
        mismatch=MISMATCH,
        dt=DT,
        stage_cost=lambda x, u: DT * (DEMAND - _conversion(x)) + 2e-5 * (u[0] - 295) ** 2,
        limits=[Limit("temperature", high=MAX_TEMPERATURE), Limit("coolant", 270, 330)],
        initial_state=[0.9, 310.0],
        horizon=horizon,
        safe_start=[292.0],
        draw=_draw,
    )


def _conversion(x: Any) -> Any:
    """In mol/(L s)."""
    concentration, temperature = x
    return RATE * np.exp(-ACTIVATION / temperature) * concentration


def _dynamics(x: Any, u: Any) -> list[Any]:
    concentration, temperature = x
    heat = HEATING * _conversion(x) - COOLING * (temperature - u[0])
    return [
        DILUTION * (FEED - concentration) - _conversion(x),
        DILUTION * (FEED_TEMPERATURE - temperature) + heat,
    ]


def _disturbance(x: Any, u: Any) -> list[Any]:
    steeper = (SIDE_ACTIVATION - ACTIVATION) * (1 / MAX_TEMPERATURE - 1 / x[1])
    side = SIDE_SHARE * np.exp(steeper) * _conversion(x)
    return [-side, HEATING * side + FOULING * COOLING * (x[1] - u[0])]


def _draw(axes: Any, x: Any) -> None:
    axes.bar("tank", x[1], color="tab:red" if x[1] > MAX_TEMPERATURE else "tab:orange", width=0.5)
    axes.axhline(MAX_TEMPERATURE, color="black", linestyle="--")
    axes.set(xlim=(-1, 1), ylim=(300, 345), ylabel="temperature (K)", xlabel=f"{x[0]:.3f} mol/L")
