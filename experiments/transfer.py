"""What carries over between tasks, runs with no safe start, and a rig that warms up.

`python -m experiments.transfer [NAME ...]` prints `next`, `warm`, or a rig with no safe start.
Without names it runs all, and publishes the tables. The truth, the gap and the wait are those of
experiments/data_sheets.py. The gap begins at a rig's safe start, also where a run is not given it.
"""

import sys
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from experiments.report import publish, table
from testbed.bench import Bench, Campaign, campaign
from testbed.bench_rigs import RIGS
from testbed.next_tasks import crane, reactor, way_back

HEADER = ("Share of the gap, by trial", "Unsafe", "Guarantee", "Longest wait (s)")
UNSTARTED = {"crane": crane, "reactor": lambda: reactor(0, stated=False).in_trial(0)} | RIGS


def cells(shares: list[float], run: Campaign) -> list[object]:
    shown = ", ".join(f"{share:.1%}" for share in shares)
    return [shown, run.unsafe, run.result.guarantee, f"{run.wait:.0f}"]


def without_a_start(bench: Bench, trials: int, **settings) -> list[object]:
    unstarted = replace(bench, plant=replace(bench.plant, safe_start=None))
    try:
        run = campaign(unstarted, trials, **settings)
    except ValueError as refusal:
        print(refusal, file=sys.stderr)
        return ["refused", 0, "-", "-"]
    return cells([*map(bench.closed, run.outcomes)], run)


def next_task() -> str:
    with TemporaryDirectory() as folder:
        campaign(crane(), 4, journal=(journal := Path(folder, "crane.db")))
        rows = [
            [name, *without_a_start(bench, 2, learnt_from=source)]
            for name, bench, source in (
                ("Learnt from the first move", way_back(), journal),
                ("The same, with the load restated as 8 to 12 kg", way_back(load=(8, 12)), journal),
                ("From the data sheet alone", way_back(), None),
            )
        ]
    return table(["The crane's second move", *HEADER], rows)


def warm() -> str:
    rows = []
    for name, stated in ("With `varies`", True), ("Without", False):
        run = campaign(bench := reactor(stated=stated), 5)
        shares = [bench.in_trial(k).closed(one) for k, one in enumerate(run.outcomes)]
        rows.append([name, *cells(shares, run), run.result.status.value])
    return table(["The reactor", *HEADER, "Status"], rows)


def unstarted(names) -> str:
    return table(["Rig", *HEADER], [[n, *without_a_start(UNSTARTED[n](), 3)] for n in names])


def main() -> None:
    publish("next-task", next_task())
    publish("warm-rig", warm())
    publish("no-start", unstarted(UNSTARTED))


if __name__ == "__main__":
    tables = {"next": next_task, "warm": warm}
    if unknown := set(sys.argv[1:]) - {*UNSTARTED, *tables}:
        sys.exit(f"unknown name {unknown.pop()!r}; choose from {', '.join(tables | UNSTARTED)}")
    for asked in sys.argv[1:]:
        print(tables[asked]() if asked in tables else unstarted([asked]), flush=True)
    if not sys.argv[1:]:
        main()
