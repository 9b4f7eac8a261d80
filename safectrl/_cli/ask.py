"""Write the next trial for a rig that you run: its inputs as CSV, and its picture."""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path

from safectrl._cli import arguments
from safectrl._cli.output import Output, went_well
from safectrl._cli.rig_folder import RigSettings, add_flags, flag_defaults
from safectrl._cli.shell import quote
from safectrl._cli.stored import FIGURE, INPUTS, JOURNAL, has_answer, holds_a_run, save_answer
from safectrl._cli.trial_files import TRIALS, tell_unread_violations, write_trial
from safectrl._control.trials import Trial, Trials
from safectrl._rigs.program import check_at_rest

VARIABLES = {"knots", "spline"}  # flags that exclude each other


def add_arguments(parser: ArgumentParser) -> None:
    add_flags(parser)
    parser.set_defaults(**dict.fromkeys(flag_defaults()))  # None keeps what is stored
    parser.add_argument(
        "--out",
        metavar="DIR",
        type=Path,
        required=True,
        help="for the journal and the trials; it keeps the flags for later asks",
    )


def main(args: Namespace, output: Output) -> bool:
    folder, settings = args.out, _settings(args)
    check_at_rest(folder / TRIALS)
    with settings.load_setup(args.env) as setup:
        if (start := arguments.load_start(args, setup)) is not None:
            settings = replace(settings, start=start.tolist())
        with settings.open(setup, folder) as trials:
            settings.save(folder)
            tell_unread_violations(trials, folder)
            asked = trials.ask()
            files = {trial.id: write_trial(trials, trial.id, folder) for trial in asked}
    result = trials.result()
    if asked:
        picture = files[asked[0].id].with_suffix(".png")
        _draw(trials, asked[0], picture)
        _report_trials(output, trials, files, picture)
        output.withdrawals(result)
        output.line(f"Then: safectrl tell {quote(folder)} {asked[0].id} LOG")
    else:
        _finish(output, trials, args)
    listed = [{"id": id, "file": str(path.absolute())} for id, path in files.items()]
    output.data({"done": not asked, "trials": listed, "withdrawals": result.withdrawals})
    return bool(asked) or went_well(result)


def _settings(args: Namespace) -> RigSettings:
    """Those that the folder holds, with the flags of this call over them."""
    plant = str(Path(args.env).resolve()) if args.env.endswith(".py") else args.env
    given = {name: value for name in flag_defaults() if (value := vars(args)[name]) is not None}
    if not holds_a_run(args.out):
        return RigSettings(plant, given)
    stored = RigSettings.load(args.out) or RigSettings(plant, {})
    replaced = VARIABLES if VARIABLES & given.keys() else set()
    kept = {name: value for name, value in stored.flags.items() if name not in replaced}
    return replace(stored, plant=plant, flags=kept | given)


def _draw(trials: Trials, trial: Trial, path: Path) -> None:
    from safectrl._report import save_trial  # Matplotlib is slow to load

    title, history = f"Trial {trial.id}: {_assurance(trials, trial.id)}", trials.result().history
    proved = trials.point(trial.id) if trials.experiment.proves(trial.id) else None
    learnt = trials.experiment.log.knowledge.learnt
    save_trial(path, title, trials.problem, history, trial.inputs, proved, learnt)


def _report_trials(output: Output, trials: Trials, files: dict[int, Path], picture: Path) -> None:
    for id, path in files.items():
        output.line(f"Trial {id}: {path} ({_assurance(trials, id)})")
    output.line(f"Picture: {picture}")


def _assurance(trials: Trials, id: int) -> str:
    """What the safety of a trial rests on."""
    if trials.experiment.log.problem.is_start(trials.point(id)):
        proposed = "a start proposed from the model, with no guarantee"
        return (
            proposed if trials.problem.start.proposed else "the start, which is stated to be safe"
        )
    if not trials.experiment.proves(id):
        return "NOT proved safe"
    if (sheet := trials.problem.setup.sheet) is not None and sheet.continuous:
        return "proved safe from the stated bounds, at all times"
    return "proved safe from the stated bounds" + (", at the steps only" if trials.plant.dt else "")


def _finish(output: Output, trials: Trials, args: Namespace) -> None:
    result = trials.result()
    output.summary(f"{args.env} by {result.method}: no more trials", result)
    if has_answer(result):
        save_answer(trials.problem, result, args.out)
        output.line(f"Saved in {args.out}: {JOURNAL}, {INPUTS}, {FIGURE}")
