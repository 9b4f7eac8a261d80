"""Time and memory by a plant's size, as ratios in one run.

Each case has a process of its own, which declares the plant and runs the start and TRIALS trials
with a journal. Time is the processor's, and memory is what the process added at its peak.
"""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from time import process_time

import safectrl
from experiments.horizon import peak
from experiments.report import publish, table
from testbed import large
from testbed.trial import on_every_core

TRIALS = 3
NOISE = 1e-3  # of each reading, with a data sheet
Size = tuple[int, int]  # states and steps
# What is declared, its maker, and two sizes to compare.
CASES: list[tuple[str, Callable[[int, int], safectrl.Plant], Size, Size]] = [
    ("Chain, slopes", large.chain, (12, 50), (12, 500)),
    ("Tanks with 3 pumps, slopes", partial(large.tanks, pumps=3), (12, 50), (12, 500)),
    ("Tanks, slopes", large.tanks, (10, 100), (40, 100)),
    ("Chain, slopes", large.chain, (12, 100), (48, 100)),
    ("Rod, slopes", large.rod, (25, 200), (100, 200)),
    ("Chain, data sheet", large.chain_from_sheet, (12, 50), (12, 500)),
    ("Chain, data sheet", large.chain_from_sheet, (12, 100), (48, 100)),
    ("Rod, data sheet", large.rod_from_sheet, (25, 200), (100, 200)),
]


def one(case: tuple[Callable[[int, int], safectrl.Plant], Size]) -> tuple[float, float, float]:
    """Seconds for each trial, MB, and the share of the start's cost that was saved."""
    (make, size), before, began = case, peak(), process_time()
    noise = NOISE if (plant := make(*size)).parameters else 0.0
    with tempfile.TemporaryDirectory() as folder:
        result = safectrl.optimize(
            plant, state_noise=noise, max_evals=1 + TRIALS, journal=Path(folder, "run")
        )
    if not result.certified or result.n_unsafe:
        raise RuntimeError(result.message)
    seconds = (process_time() - began) / max(result.nfev - 1, 1)
    return seconds, peak() - before, 1 - result.fun / result.history.fun[0]


def main() -> None:
    rows = []
    for name, make, *sizes in CASES:
        small, big = (on_every_core(one, [(make, size)])[0] for size in sizes)
        rows.append([name, " to ".join(f"{n} by {steps}" for n, steps in sizes)])
        rows[-1] += [f"{big[0]:.1f} ({big[0] / small[0]:.0f}x)"]
        rows[-1] += [f"{big[1]:.0f} ({big[1] / small[1]:.0f}x)", f"{big[2]:.0%}"]
        print(*rows[-1], flush=True)
    header = ["Plant", "States by steps", "Seconds a trial", "Memory (MB)", "Cost saved"]
    publish("size", table(header, rows))
