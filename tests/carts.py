"""A cart with two uncertain constants, on the bench whose truth is SciPy's."""

from safectrl import Limit, Plant
from testbed.bench import Bench


def cart(target=1.0, mass=2.15, **changes):
    sheet = {
        "states": ["position", "speed"],
        "inputs": ["force"],
        "dynamics": lambda x, u, mass, drag: [x[1], (u[0] - drag * x[1]) / mass],
        "parameters": {"mass": (1.8, 2.2), "drag": (0.3, 0.9)},
        "measured": ["position"],
        "limits": [Limit("speed", -0.8, 0.8), Limit("force", -5, 5)],
        "stage_cost": lambda x, u: (x[0] - target) ** 2 + 0.01 * u[0] ** 2,
        "dt": 0.4,
        "horizon": 5,
        "initial_state": [0, 0],
        "safe_start": [0.5],
    }
    return Bench(Plant(**sheet | changes), {"mass": mass, "drag": 0.35}, {"position": 1e-4})
