"""Four trials on each of many random continuous rigs, by safectrl and by what users do instead.

    python -m experiments.random_sheets [COUNT [FIRST]] [--processes N] [--seconds S] [--alone]

testbed/random_sheets.py draws the rigs, and instead.py has the other approaches. They run on the
first 40 rigs, or with `--alone` on none. A trial is unsafe if it passes a limit at any instant, by
any amount. The gap runs from the safe start to `safectrl.reference` at the true parameters; a rig's
share of it is that of its best safe trial. A rig is stopped after so many `--seconds` of CPU time.
Each seed on which safectrl fails is printed. Only the default campaign is published.
"""

import argparse
import multiprocessing
import signal
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from experiments.instead import fit_and_optimise, never_learns, norm_optimal
from experiments.report import publish, table
from safectrl import Status
from testbed.bench import Bench, Outcome, campaign
from testbed.random_sheets import random_bench

COUNT, COMPARED, TRIALS, SECONDS = 215, 40, 4, 60
OURS = "safectrl, from the data sheet"
INSTEAD = {
    "Fit and re-optimise, with no margins": fit_and_optimise,
    "Norm-optimal ILC": norm_optimal,
    "A robust plan that never learns": never_learns,
}
FAULTS = (
    "Unsafe",
    "Refuted",
    "Truth outside the ranges",
    "Not proved",
    "Error",
    "Under half the gap",
)


class Score(NamedTuple):
    excess: list[float]  # of each trial, over its limits
    closed: float  # by the best safe trial; NaN where IPOPT finds no best
    closed_anyhow: float  # by the last trial, safe or not


Rig = tuple[dict[str, Score], list[str]]  # each approach's score, and safectrl's faults


def score(bench: Bench, outcomes: list[Outcome]) -> Score:
    safe = [bench.closed(outcome) for outcome in outcomes if outcome.worst <= 0]
    return Score([o.worst for o in outcomes], max(safe, default=0.0), bench.closed(outcomes[-1]))


def one_rig(seed: int, alone: bool) -> Rig:
    bench = random_bench(seed)
    try:
        run = campaign(bench, TRIALS)
    except Exception as error:  # counted, so that one rig does not lose the others
        print(f"seed {seed}: {error!r}", flush=True)
        return {}, ["Error"]
    scores, result = {OURS: score(bench, run.outcomes)}, run.result
    found = (
        run.unsafe > 0,
        result.status == Status.REFUTED,
        not bench.within(result.parameters),
        result.guarantee != "all_times",
        result.status == Status.METHOD_ERROR,
        scores[OURS].closed < 0.5,
    )
    faults = [fault for fault, happened in zip(FAULTS, found, strict=True) if happened]
    if faults:
        print(f"seed {seed}: {faults}, {scores[OURS].closed:.1%}. {result.message}", flush=True)
    if not alone:
        scores |= {name: score(bench, way(bench, TRIALS)) for name, way in INSTEAD.items()}
    return scores, faults


def timed_rig(seed: int, alone: bool, seconds: float) -> Rig | None:
    """In a process of its own, which the system ends even within a solver. None if it did."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["casadi", "experiments.instead"])
    reader, writer = context.Pipe(duplex=False)
    child = context.Process(target=_send_rig, args=(writer, seed, alone, seconds))
    child.start()
    writer.close()
    rig = None
    with reader, suppress(EOFError):
        rig = reader.recv()
    child.join()
    if rig or child.exitcode == -signal.SIGPROF:
        return rig
    print(f"seed {seed}: its process ended with status {child.exitcode}", flush=True)
    return {}, ["Error"]


def _send_rig(writer, seed: int, alone: bool, seconds: float) -> None:
    signal.setitimer(signal.ITIMER_PROF, seconds)
    writer.send(one_rig(seed, alone))


def summary(name: str, scores: list[Score]) -> list[object]:
    excess = np.concatenate([each.excess for each in scores])
    tenth, median = np.nanquantile([each.closed for each in scores], [0.1, 0.5])
    return [
        name,
        sum(max(each.excess) > 0 for each in scores),
        f"{(excess > 0).sum()} of {len(excess)}",
        f"{max(excess.max(), 0):.2g}",
        f"{median:.1%}",
        f"{tenth:.1%}",
        f"{np.nanmedian([each.closed_anyhow for each in scores]):.1%}",
    ]


def tables(rigs: dict[int, Rig | None], seconds: float) -> str:
    """The approaches on the rigs that all of them ran, and then safectrl's faults on every rig."""
    finished = [rig for rig in rigs.values() if rig]
    scored = [scores for scores, _ in finished if scores]
    compared = [scores for scores in scored if len(scores) > 1] or scored
    header = ["Approach", "Unsafe rigs", "Unsafe trials", "Worst excess"]
    header += ["Gap closed safely, median", "Worst tenth", "By the last trial, safe or not"]
    rows = [summary(name, [each[name] for each in compared]) for name in next(iter(compared), ())]
    faults = Counter(fault for _, found in finished for fault in found)
    unranked = sum(np.isnan(scores[OURS].closed) for scores in scored)
    counts = [len(finished), *(faults[fault] for fault in FAULTS), unranked]
    scope = f"The first table has {len(compared)} rigs, and the second {len(finished)}."
    if stopped := ", ".join(str(seed) for seed, rig in rigs.items() if not rig):
        scope += f" Stopped after {seconds:g} s of CPU time, and not counted: seeds {stopped}."
    second = table(["Rigs", *FAULTS, "No best known"], [counts])
    return f"{table(header, rows)}\n\n{second}\n\n{scope}"


def main(
    count: int = COUNT,
    first: int = 0,
    processes: int = 2,
    seconds: float = SECONDS,
    alone: bool = False,
) -> None:
    seeds = range(first, first + count)
    alones = [alone or seed >= first + COMPARED for seed in seeds]
    with ThreadPoolExecutor(processes) as pool:
        rigs = pool.map(partial(timed_rig, seconds=seconds), seeds, alones)
        text = tables(dict(zip(seeds, rigs, strict=True)), seconds)
    if (count, first, seconds, alone) == (COUNT, 0, SECONDS, False):
        publish("random-sheets", text)
    else:
        print(text)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("count", type=int, nargs="?", default=COUNT)
    parser.add_argument("first", type=int, nargs="?", default=0, help="the first seed")
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--seconds", type=float, default=SECONDS, help="of CPU time, for each rig")
    parser.add_argument("--alone", action="store_true", help="leave out the other approaches")
    main(**vars(parser.parse_args()))
