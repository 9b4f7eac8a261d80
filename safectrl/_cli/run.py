"""Optimise an environment: progress, a summary, and files under --out."""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from itertools import count
from pathlib import Path

from safectrl._cli import arguments
from safectrl._cli.between import between_steps, report_run, save_between
from safectrl._cli.command import ProgramRig
from safectrl._cli.output import Output, progress, went_well
from safectrl._cli.stored import FIGURE, INPUTS, JOURNAL, has_answer, holds_a_run, save_answer
from safectrl._cli.trial_files import TRIALS
from safectrl._cli.workers import executor
from safectrl._control.optimize import optimize_with
from safectrl._control.problem import ControlProblem
from safectrl._control.reference import reference
from safectrl._control.result import ControlResult
from safectrl._control.trials import Trials
from safectrl._core.interrupts import signals_as_ctrl_c
from safectrl._core.result import Status
from safectrl._driver.journal import check_free
from safectrl._plants.declaration import system_of, truth_of
from safectrl._rigs.external import as_external
from safectrl._rigs.layers import changes_rewards
from safectrl._rigs.program import Program, check_at_rest
from safectrl._rigs.sensor_noise import noise_wrappers
from safectrl._rigs.setup import Setup
from safectrl._task.settings import ControlSettings

MAX_INPUTS_FOR_GAP = 500  # steps times inputs, beyond which a figure is not worth IPOPT's time
MAX_STATES_FOR_GAP = 2500  # steps times states of a differential equation, likewise


def add_arguments(parser: ArgumentParser) -> None:
    arguments.add_environment(parser)
    arguments.add_method(parser)
    add = parser.add_argument
    add("--out", metavar="DIR", type=Path, help="for the journal and results; default: runs/ENV")
    add("--resume", action="store_true", help="go on with the run in --out; repeat its flags")
    arguments.add_search(parser)
    arguments.add_noise(parser)
    arguments.add_rig(parser)
    group = parser.add_argument_group("where rollouts run")
    where = group.add_mutually_exclusive_group().add_argument
    where("--workers", metavar="N", type=int, help="local processes, each with its own plant")
    where("--scheduler", metavar="ADDRESS", help="a Dask scheduler")
    where(
        "--command",
        metavar="'PROGRAM {inputs} {states}'",
        dest="program",
        help="started for each rollout: it reads the file of inputs, and writes a log of states",
    )
    group.add_argument("--timeout", metavar="SECONDS", type=float, help="for each such rollout")


def main(args: Namespace, output: Output) -> bool:
    program = _program(args)
    with arguments.load_setup(args) as loaded:
        setup = loaded if program is None else as_external(loaded)
        noisy = arguments.with_noise(args, setup) if program is None else setup
        settings = arguments.search_settings(args, noisy)
        result, folder = _optimize(args, noisy, settings, program)
        between = None
        try:
            if saved := has_answer(result):
                problem = ControlProblem(noisy, replace(settings, method=result.method))
                save_answer(problem, result, folder, _optimum(noisy, result))
            between = between_steps(setup, result.inputs)
            if saved:
                save_between(folder, result.nfev, between)
        finally:  # a broken limit is named even if a file cannot be written
            report_run(output, f"{args.env} by {result.method}", result, between)
    if saved:
        output.line(f"Saved in {folder}: {JOURNAL}, {INPUTS}, {FIGURE}")
    return went_well(result)


def _program(args: Namespace) -> Program | None:
    if args.program is None:
        if args.timeout is not None:
            raise ValueError("--timeout needs --command")
        return None
    if args.add_noise:
        raise ValueError("--add-noise has no use with --command, whose rig has noise of its own")
    return Program(args.program, args.timeout)


def _optimize(
    args: Namespace, setup: Setup, settings: ControlSettings, program: Program | None
) -> tuple[ControlResult, Path]:
    folder = _folder(args)
    if args.resume:
        check_free(folder / JOURNAL)  # a run that is under way is named as that
    check_at_rest(folder / TRIALS)
    options = arguments.parse_options(args.option)
    settings = replace(settings, options=options, journal=folder / JOURNAL)
    with (
        executor(args.workers, args.scheduler) as pool,
        progress(args.method, args.max_evals) as bar,
    ):
        settings = replace(settings, callback=bar, executor=pool)
        if program is None:
            return optimize_with(setup.env, settings), folder
        with signals_as_ctrl_c():
            return ProgramRig(Trials(setup, settings), program, folder).search(), folder


def _optimum(setup: Setup, result: ControlResult) -> float | None:
    """IPOPT's cost on the true plant, if the run's costs are that plant's and it is quickly had."""
    plant = setup.whole_plant
    if plant is None or not setup.simulated or changes_rewards(setup.env):
        return None
    if noise_wrappers(setup.env) or result.status is Status.INTERRUPTED:
        return None
    if result.inputs.size > MAX_INPUTS_FOR_GAP or not truth_of(plant).model.is_small():
        return None
    if system_of(plant).continuous and plant.horizon * len(plant.states) > MAX_STATES_FOR_GAP:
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
        while _is_taken(folder):
            latest, folder = folder, next(folders)
        folder = latest if args.resume else folder
    if holds_a_run(folder, else_unused=not args.resume) == args.resume:
        return folder
    if args.resume:
        raise ValueError(f"there is no run to resume in {folder}")
    raise ValueError(f"{folder} holds a run. Add --resume to go on, or choose another --out.")


def _is_taken(folder: Path) -> bool:
    """A run that was refused leaves nothing but its lock."""
    return folder.is_file() or any(path.suffix != ".lock" for path in folder.glob("*"))
