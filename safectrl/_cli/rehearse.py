"""Run whole campaigns on the simulator, at truths drawn from the plant's data sheet."""

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, wait
from contextlib import closing
from dataclasses import replace
from itertools import islice
from statistics import median
from threading import Lock

import cloudpickle

from safectrl._cli import arguments
from safectrl._cli.output import FINISHED, Output
from safectrl._cli.rig_folder import add_flags
from safectrl._cli.workers import executor
from safectrl._control.rehearsal import (
    ENOUGH,
    Campaign,
    Draw,
    draws,
    most_gained_by,
    open_trials,
    rehearse,
)
from safectrl._core.arrays import as_count
from safectrl._core.endings import Reason
from safectrl._driver.dask_watch import WorkerWatch
from safectrl._driver.execution import POLL
from safectrl._plants.declaration import Plant
from safectrl._task.settings import ControlSettings

DRAWS = 8
_ONE_AT_A_TIME = Lock()  # a Dask worker has threads, and CasADi's symbols are not safe in them


def add_arguments(parser: ArgumentParser) -> None:
    add_flags(parser)
    parser.add_argument(
        "--draws", metavar="N", type=int, default=DRAWS, help="campaigns to run (%(default)s)"
    )
    where = parser.add_argument_group("where draws run").add_mutually_exclusive_group().add_argument
    where("--workers", metavar="N", type=int, help="local processes")
    where("--scheduler", metavar="ADDRESS", help="a Dask scheduler")


def main(args: Namespace, output: Output) -> bool:
    count = as_count(args.draws, "--draws")
    with arguments.load_setup(args) as setup:
        if (plant := setup.plant) is None or setup.sheet is None:
            raise ValueError(
                f"{args.env} has no data sheet to draw a truth from. Declare a Plant with ranges "
                "in `parameters`, `lag` or `delay`, or try it as it is with `safectrl run`."
            )
        options = arguments.parse_options(args.option)
        settings = arguments.search_settings(args, setup, options=options)
        if settings.x0 is None:
            settings = replace(settings, x0=setup.safe_start())
    with closing(open_trials(plant, settings).experiment) as experiment:  # it refuses bad flags
        assert experiment.sheet is not None
    drawn, done = [*islice(draws(experiment.sheet, args.seed), count)], dict[int, Campaign]()
    with executor(args.workers, args.scheduler) as pool:
        for draw, campaign in _campaigns(pool, plant, settings, drawn):
            done[draw.number] = campaign
            so_far = f"{len(done)} of {count} done"
            print(f"Draw {draw.number + 1}: {_outcome(campaign)} ({so_far})", file=sys.stderr)
    campaigns = [done[draw.number] for draw in drawn]
    output.data(_figures(campaigns))
    _report(output, campaigns)
    if not settings.states_are_noisy:
        output.line("The sensors were exact. State their errors with --state-noise.")
    return all(one.status in FINISHED and not one.broken for one in campaigns)


def _campaigns(
    pool: Executor | None, plant: Plant, settings: ControlSettings, drawn: Sequence[Draw]
) -> Iterator[tuple[Draw, Campaign]]:
    """In the order in which they end."""
    if pool is None:
        yield from ((draw, _rehearse(plant, settings, draw)) for draw in drawn)
        return
    try:
        packed = cloudpickle.dumps((plant, settings))
    except Exception as error:
        raise ValueError(f"the plant cannot be sent to a worker: {error}") from None
    futures = {pool.submit(_on_a_worker, packed, draw): draw for draw in drawn}
    watch = WorkerWatch(pool)
    try:
        while futures:
            for future in wait(futures, POLL, FIRST_COMPLETED).done:
                yield futures.pop(future), future.result()
            if watch.all_lost():
                raise OSError(Reason.NO_WORKERS().message)
    except BrokenExecutor:
        raise OSError("a worker died, perhaps for lack of memory. Use fewer --workers.") from None
    finally:
        for future in futures:
            future.cancel()


def _on_a_worker(packed: bytes, draw: Draw) -> Campaign:
    with _ONE_AT_A_TIME:
        plant, settings = cloudpickle.loads(packed)
        return _rehearse(plant, settings, draw)


def _rehearse(plant: Plant, settings: ControlSettings, draw: Draw) -> Campaign:
    try:
        return rehearse(plant, settings, draw)
    except ValueError as error:
        raise ValueError(f"draw {draw.number + 1} ({_values(draw.parameters)}): {error}") from None


def _figures(campaigns: Sequence[Campaign]) -> dict[str, object]:
    return {
        "draws": len(campaigns),
        "unsafe": sum(one.broken is not None for one in campaigns),
        "trials": [one.trials for one in campaigns],
        "reach": [one.reach for one in campaigns],
        "unsafe_starts": [one.parameters for one in campaigns if not one.start_is_safe],
        "tighten": most_gained_by(campaigns),
        "campaigns": campaigns,
    }


def _report(output: Output, campaigns: Sequence[Campaign]) -> None:
    rows = [(str(number), *_row(one)) for number, one in enumerate(campaigns, 1)]
    output.table(("draw", "trials", f"to {ENOUGH:.0%}", "gap closed", "noise", "truth"), rows)
    total, unsafe = len(campaigns), sum(one.broken is not None for one in campaigns)
    output.line(f"Unsafe: {unsafe} of {total} campaigns.")
    for number, one in enumerate(campaigns, 1):
        if one.broken or one.status not in FINISHED or one.ran == 1:
            broke = f"A trial broke {one.broken}. " if one.broken and one.start_is_safe else ""
            output.line(f"Draw {number} ({_values(one.parameters)}): {broke}{one.message}")
    needed = [one.trials for one in campaigns if one.trials]
    took = f", in a median of {median(needed):g} trials and at most {max(needed)}" if needed else ""
    output.line(f"{len(needed)} of {total} closed {ENOUGH:.0%} of the gap{took}.")
    if reach := [one.reach for one in campaigns if one.reach is not None]:
        least, usual = _share(min(reach)), _share(median(reach))
        output.line(f"Within reach: a median of {usual} of the gap, and {least} at the least.")
    if unknown := sum(one.reach is None and one.start_is_safe for one in campaigns):
        output.line(f"The gap is not known for {unknown}, where IPOPT found no true optimum.")
    if entry := most_gained_by(campaigns):
        output.line(f"Tightening {entry} would gain most.")
    else:
        output.line("No margin could be traced to a range or a sensor.")


def _row(one: Campaign) -> tuple[str, ...]:
    counts = str(one.ran), str(one.trials or "-")
    return *counts, _share(one.reach), one.noise, _values(one.parameters)


def _outcome(campaign: Campaign) -> str:
    if campaign.broken:
        return f"UNSAFE, at {campaign.broken}"
    return f"ended after trial {campaign.ran - 1}, gap closed {_share(campaign.reach)}"


def _share(share: float | None) -> str:
    """Rounded down, so that a share short of the aim never reads as the aim."""
    return "-" if share is None else f"{int(share * 1000) / 10:g}%"


def _values(parameters: dict[str, float]) -> str:
    return ", ".join(f"{name}={value:.6g}" for name, value in parameters.items())
