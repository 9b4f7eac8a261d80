"""Report what the rig measured in a trial from `ask`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import numpy as np

from safectrl._cli.column_flag import SYNTAX, parse_columns
from safectrl._cli.log_read import account_data, draw_log, prediction, report_account
from safectrl._cli.output import FINISHED, Output, as_dict
from safectrl._cli.rig_folder import RigSettings
from safectrl._cli.shell import quote
from safectrl._cli.stored import JOURNAL
from safectrl._cli.trial_files import TRIALS, LogFile, read_trial, tell_unread_violations
from safectrl._control.margins import Margin
from safectrl._control.measurement import Measurement, has_digits, observed_names
from safectrl._control.trials import ROUNDING, Trials
from safectrl._core.result import Result, Status
from safectrl._files import Source

BETWEEN = "Proofs cover the steps alone. Shorten dt to hold a limit between them more closely."
ROUNDED = (
    "This log has few digits, and is taken as exact. Write all 17, or give `ask` the error of "
    "the readings as --state-noise."
)
OTHER_INPUTS = (
    "The logged inputs differ from the trial's by up to {:.2g}, and are taken as applied. If the "
    "rig rounds them, give `ask` its --resolution. If only the log does, leave them out."
)


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="the --out of `safectrl ask`")
    parser.add_argument("id", metavar="ID", type=int, help="the trial's number")
    parser.add_argument("file", metavar="FILE", type=Path, help="its log")
    parser.add_argument(
        "--column",
        metavar=SYNTAX,
        action="append",
        default=[],
        help="the log's channel for a sensor or an input, as in speed=CH2*0.1; "
        "repeat it for each; DIR remembers it",
    )
    parser.add_argument(
        "--begins-at",
        metavar="SECONDS",
        type=float,
        help="the time on the log's clock at which the trial begins",
    )


def main(args: Namespace, output: Output) -> bool:
    folder = args.folder
    if not np.isfinite(args.begins_at or 0):
        raise ValueError(f"--begins-at must be a finite number of seconds, not {args.begins_at}")
    if (settings := RigSettings.load(folder)) is None or not (folder / JOURNAL).exists():
        raise ValueError(f"no trial was asked for in {folder}; give the --out of `safectrl ask`")
    with (
        settings.load_setup(settings.source_in(folder)) as setup,
        settings.open(setup, folder) as trials,
    ):
        columns = _columns(trials, settings.columns, args.column)
        tell_unread_violations(trials, folder, but=args.file)
        before, notes = trials.result(), list[str]()

        def check(measurement: Measurement) -> None:
            _check_new_file(trials, measurement, args.file)
            notes.extend(_notes(trials, measurement))

        told = read_trial(trials, args.id, LogFile(args.file, columns, args.begins_at), check)
        reading, margins = told.reading, told.margins
        predicted = prediction(trials, args.id, before)
        trials.tell(args.id, reading)
        if told.account:  # only a log that was read whole bears the columns out
            settings.remember(columns, folder)
    after = trials.result()
    safe = after.n_unsafe == before.n_unsafe
    # The driver estimates a cost that no sensor shows.
    cost = float(after.history.fun[trials.experiment.log.told.index(args.id)]) if safe else np.nan
    gain = before.fun - after.fun
    limits = [as_dict(one) | {"between": one.between} for one in margins]
    trial = {"id": args.id, "safe": safe, "cost": cost, "gain": gain, "limits": limits}
    run = {"done": trials.experiment.ended, "status": after.status, "message": after.message}
    claim = {
        "certified": after.certified,
        "guarantee": after.guarantee,
        "parameters": after.parameters,
        "withdrawals": after.withdrawals,
        "goals": after.goals,
    }
    unsafe = f"UNSAFE: {reading.tripped or 'it broke a limit'}."
    title = f"Trial {args.id}: {f'cost {cost:.6g}' if safe else 'UNSAFE'}, from {args.file.name}"
    picture = draw_log(trials, title, predicted, told, folder / TRIALS / f"trial-{args.id}-log.png")
    shown = {
        "read": told.account and account_data(told.account),
        "picture": picture and str(picture.absolute()),
    }
    output.data(trial | run | {"best": after.fun} | claim | shown)
    if told.account:
        report_account(output, told.account, args.file)
    output.line(f"Trial {args.id}: {_gain(cost, before, after) if safe else unsafe}")
    sheet = trials.problem.setup.sheet
    _report_margins(output, margins, safe, at_all_times=bool(sheet and sheet.continuous))
    for goal in after.goals:
        output.line(f"In the best trial, the goal {goal.label} {goal.verdict}.")
    output.parameters(after)
    for note in notes:
        output.line(note)
    if picture:
        output.line(f"Picture: {picture}")
    _report_run(output, after, _what_next(trials, settings.plant, folder))
    return safe and after.status in (Status.RUNNING, *FINISHED)


def _columns(trials: Trials, remembered: dict[str, Source], flags: list[str]) -> dict[str, Source]:
    """Those of the `flags` over the `remembered` ones. NAME=NAME forgets one."""
    given = parse_columns(flags, [*observed_names(trials.plant), *trials.plant.inputs])
    return {name: one for name, one in (remembered | given).items() if one != Source(name)}


def _check_new_file(trials: Trials, measurement: Measurement, file: Path) -> None:
    """Two trials may measure the same, but the second's log is written after the first's."""
    for id in trials.told_alike(measurement):
        if file.stat().st_mtime <= trials.experiment.told_at.get(id, 0):
            raise ValueError(
                f"{file} was told already, for trial {id}, and has not been written since. "
                f"Run trial {measurement.id}, and tell its log."
            )


def _notes(trials: Trials, measurement: Measurement) -> list[str]:
    """On what the log's digits may do to the run."""
    errors = trials.problem.tolerances or trials.problem.sensors
    exact = not (errors.noise.any() or errors.noise_std.any())
    notes = [ROUNDED] if exact and _looks_rounded(measurement) else []
    moved = np.abs(measurement.inputs - trials.inputs(measurement.id)).max()
    if moved > ROUNDING * np.abs(measurement.inputs).max():
        notes.append(OTHER_INPUTS.format(moved))
    return notes


def _looks_rounded(measurement: Measurement) -> bool:
    """Do 8 digits hold every reading? Fewer than 3 are rather those of a rig at rest."""
    measured = measurement.trajectory.measured
    values = measured[np.isfinite(measured)].tolist()
    few, some = (all(has_digits(x, digits) for x in values) for digits in (2, 8))
    return some and not few


def _gain(cost: float, before: Result, after: Result) -> str:
    if not np.isfinite(before.fun):
        return f"cost {cost:.6g}."
    start = after.history.fun[0]
    overall = f"{after.fun:.6g}, from {start:.6g} at the start"
    if after.fun < before.fun:
        return f"cost {cost:.6g}, a gain of {before.fun - after.fun:.3g}. The best is {overall}."
    if after.fun > before.fun:
        return f"cost {cost:.6g}. It does better on the goals, so the best is {overall}."
    return f"cost {cost:.6g}. The best is still {overall}."


def _report_margins(output: Output, margins: list[Margin], safe: bool, at_all_times: bool) -> None:
    rows = [
        (
            f"{one.limit} ({one.unit})" if one.unit else one.limit,
            *(f"{one.bound:g}", f"{one.value:z.6g}", f"{one.margin:z.3g}", one.when),
        )
        for one in margins
    ]
    if rows:
        output.table(("limit", "bound", "closest", "margin", "when"), rows, numbers=True)
    passed = [one for one in margins if one.margin < 0]
    if safe and passed:
        output.line("A margin is below 0 by less than the noise, which is no proof of a violation.")
    if not at_all_times and any(one.between for one in passed):
        output.line(BETWEEN)


def _what_next(trials: Trials, plant: str, folder: Path) -> str:
    if out := [id for id in trials.experiment.out if trials.experiment.awaits(id)]:
        return f"run trial {out[0]}, then safectrl tell {quote(folder)} {out[0]} LOG"
    if Path(plant).is_relative_to(Path.cwd()):
        plant = str(Path(plant).relative_to(Path.cwd()))
    return f"safectrl ask {quote(plant)} --out {quote(folder)}"


def _report_run(output: Output, result: Result, what_next: str) -> None:
    if result.status is not Status.RUNNING:
        output.line(f"The run has ended ({result.status}). {result.message}")
        if np.isfinite(result.fun):
            output.line(f"To save the best inputs: {what_next}")
        return
    if not result.certified:
        output.line(result.message)
    else:
        output.withdrawals(result)
    output.line(f"Next: {what_next}")
