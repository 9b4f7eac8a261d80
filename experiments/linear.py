"""Four trials on each of some plants that `Plant.linear` declares, with default settings.

The rigs are in testbed/linear_rigs.py. The truth is SciPy's `lsim`, with every limit watched 50
times in each step, or `dlsim`. Its parameters are at a corner of their ranges, and each reading is
off by up to 0.001. The gap runs from the safe start to `safectrl.reference` at those parameters.
"""

from experiments.report import publish, table
from testbed.linear_rigs import LINEAR_RIGS

TRIALS = 4
HEADER = "Plant", "Share of the gap, by trial after the start", "Unsafe", "Guarantee"


def row(name: str) -> list[object]:
    bench = LINEAR_RIGS[name]()
    outcomes, result = bench.campaign(TRIALS)
    shares = ", ".join(f"{share:.2%}" for share in bench.closed(outcomes))
    cells = [name, shares or "-", sum(not one.worst <= 0 for one in outcomes), result.guarantee]
    print(*cells, result.message, sep=" | ", flush=True)
    return cells


def main() -> None:
    publish("linear", table(HEADER, [row(name) for name in LINEAR_RIGS]))


if __name__ == "__main__":
    main()
