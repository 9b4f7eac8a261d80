"""Optimise an environment: progress, a summary, and files under --out."""

from argparse import ArgumentParser, Namespace
from contextlib import suppress
from dataclasses import replace
from itertools import count
from pathlib import Path

from safectrl._cli import arguments
from safectrl._cli.between import between_steps, report_run, save_between
from safectrl._cli.output import Output, progress, went_well
from safectrl._cli.stored import FIGURE, ILLUSTRATION, INPUTS, JOURNAL, load, save_inputs, save_plot
from safectrl._cli.workers import executor
from safectrl._control.optimize import optimize_with
from safectrl._control.problem import ControlProblem
from safectrl._control.reference import reference
from safectrl._control.result import ControlResult
from safectrl._core.result import Status
from safectrl._core.settings import ON_VIOLATION, ControlSettings
from safectrl._methods import METHODS
from safectrl._plants.declaration import built
from safectrl._rigs.layers import changes_rewards
from safectrl._rigs.sensor_noise import noise_wrappers
from safectrl._rigs.setup import Setup

MAX_INPUTS_FOR_GAP = 500  # steps times inputs, beyond which a figure is not worth IPOPT's time


def add_arguments(parser: ArgumentParser) -> None:
    arguments.add_environment(parser)
    add = parser.add_argument
    add(
        "--method",
        default=ControlSettings.method,
        help=f"{', '.join(METHODS)}; by default auto, which takes safe-ilc or safe-sqp",
    )
    add("--option", metavar="KEY=VALUE", action="append", default=[], help="one of the method's")
    add(
        "--on-violation",
        choices=ON_VIOLATION,
        default=ControlSettings.on_violation,
        help="after an unsafe rollout: stop (the default), or enlarge the constants and go on",
    )
    add("--out", metavar="DIR", type=Path, help="for the journal and results; default: runs/ENV")
    add("--resume", action="store_true", help="go on with the run in --out; repeat its flags")
    arguments.add_search(parser)
    arguments.add_noise(parser)
    where = parser.add_argument_group("parallel probes").add_mutually_exclusive_group().add_argument
    where("--workers", metavar="N", type=int, help="local processes, each with its own plant")
    where("--scheduler", metavar="ADDRESS", help="a Dask scheduler")


def main(args: Namespace, output: Output) -> bool:
    with arguments.load_setup(args) as setup:
        noisy = arguments.with_noise(args, setup)
        settings = arguments.search_settings(args, noisy)
        result, folder = _optimize(args, noisy, settings)
        between = None
        try:
            saved = _save(
                ControlProblem(noisy, replace(settings, method=result.method)), result, folder
            )
            between = between_steps(setup, result.inputs)
            if saved:
                save_between(folder, result.nfev, between)
        finally:  # a broken limit is named even if a file cannot be written
            report_run(output, f"{args.env} by {result.method}", result, between)
    if saved:
        output.line(f"Saved in {folder}: {JOURNAL}, {INPUTS}, {FIGURE}")
    return went_well(result)


def _optimize(
    args: Namespace, setup: Setup, settings: ControlSettings
) -> tuple[ControlResult, Path]:
    folder = _folder(args)
    options, is_new = arguments.parse_options(args.option), not folder.exists()
    settings = replace(settings, options=options, journal=folder / JOURNAL)
    try:
        with (
            executor(args.workers, args.scheduler) as pool,
            progress(args.method, args.max_evals) as bar,
        ):
            result = optimize_with(setup.env, replace(settings, callback=bar, executor=pool))
    finally:
        if is_new:
            with suppress(OSError):  # it goes only if it is empty
                folder.rmdir()
    return result, folder


def _save(problem: ControlProblem, result: ControlResult, folder: Path) -> bool:
    """Write the inputs and the figure, if there is a run to make them from."""
    if not len(result.inputs) or result.status is Status.JOURNAL_ERROR:
        return False
    from safectrl._plots import Illustration  # Matplotlib is slow to load

    stored = load(folder)
    save_inputs(stored, folder / INPUTS)
    illustration = Illustration.of(problem, result.history, result.states)
    replace(illustration, optimum=_optimum(problem.setup, result)).save(
        folder / ILLUSTRATION, result
    )
    save_plot(stored, folder / FIGURE)
    return True


def _optimum(setup: Setup, result: ControlResult) -> float | None:
    """IPOPT's cost on the true plant, if the run's costs are that plant's and it is quickly had."""
    plant = setup.whole_plant
    if plant is None or not setup.simulated or changes_rewards(setup.env):
        return None
    if noise_wrappers(setup.env) or result.status is Status.INTERRUPTED:
        return None
    if result.inputs.size > MAX_INPUTS_FOR_GAP or not built(plant).true.is_small():
        return None
    best = reference(plant)
    return best.fun if best.success else None


def _folder(args: Namespace) -> Path:
    """Where the run goes. Without --out, that is a new folder, or the latest to resume."""
    folder: Path | None = args.out
    if folder is None:
        name = arguments.short_name(args.env)
        folders = (Path("runs", name if n == 1 else f"{name}-{n}") for n in count(1))
        latest = folder = next(folders)
        while folder.exists():
            latest, folder = folder, next(folders)
        folder = latest if args.resume else folder
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"--out must be a folder, and {folder} is a file")
    if args.resume and not (folder / JOURNAL).exists():
        raise ValueError(f"there is no run to resume in {folder}")
    if not args.resume and (folder / JOURNAL).exists():
        raise ValueError(f"{folder} holds a run. Add --resume to go on, or choose another --out.")
    for path in (folder / INPUTS, folder / FIGURE):
        if not args.resume and path.exists():
            raise ValueError(f"{path} would be overwritten. Move it, or choose another --out.")
    return folder
