from safectrl import Limit, Mismatch, Plant

plant = Plant(
    states={"position": "m", "speed": "m/s"},
    inputs={"force": "N"},
    dynamics=lambda x, u: [x[1], u[0] / 2],
    mismatch=Mismatch(
        slope={"speed": {"speed": (-0.6, 0), "force": 0.05}},
        size={"speed": 0.8},
        within={"speed": (-1, 1)},
    ),
    dt=0.05,
    stage_cost=lambda x, u: (x[0] - 0.3) ** 2 + 1e-3 * u[0] ** 2,
    limits=[Limit("speed", -0.5, 0.5), Limit("force", -4, 4)],
    initial_state=[0, 0],
    horizon=16,
    safe_start=[0.1],
)
