"""Narrow a plant's ranges from old logs, which hold their inputs too."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from safectrl._cli import arguments
from safectrl._cli.column_flag import SYNTAX, parse_columns
from safectrl._cli.log_read import account_data, report_account
from safectrl._cli.output import Output
from safectrl._cli.shell import quote
from safectrl._control.fitting import Fitted, Fitting
from safectrl._control.lessons import JOURNAL, LESSON, save_lesson
from safectrl._core.digits import outwards
from safectrl._core.progress import report, working
from safectrl._files import HOLDS, Absent, Account, LogReader, logs_in
from safectrl._task.settings import ControlSettings

PICTURE = "fit.png"
EXACT = "No --state-noise was given, so the readings are taken as exact."
CHECK = (
    "A fit cannot tell every cause from another. Check that each log begins at the stated start "
    "(else give --initial-state, --reset-tolerance or --begins-at), and its units and inputs."
)


@dataclass(frozen=True)
class Read:
    """A log's `file`, its account, the `steps` that are used, and what is assumed or left out."""

    file: Path
    account: Account
    steps: int
    notes: list[str]


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("env", metavar="PLANT", help="an id from `safectrl list`, or a .py file")
    add("logs", metavar="LOG", type=Path, nargs="+", help="a log, or a folder of logs")
    add("--out", metavar="DIR", type=Path, required=True, help="for the picture and --learnt-from")
    arguments.add_learnt_from(add)
    arguments.add_state_noise(add)
    arguments.add_reset_tolerance(add, "the stated one")
    add(
        "--initial-state",
        metavar="NAME=VALUE",
        type=_by_name,
        default={},
        help="where the logs begin, if not as the plant does; for an input, its value before",
    )
    add("--column", metavar=SYNTAX, action="append", default=[], help="as for tell, in every log")
    add(
        "--begins-at",
        metavar="SECONDS",
        type=float,
        action="append",
        default=[],
        help="the time on its clock at which a log begins; give it once, or once for each",
    )
    add(
        "--hold",
        choices=HOLDS,
        help="inputs were held from each of their rows until the next, or through the steps",
    )
    parser.set_defaults(seed=ControlSettings.seed, horizon=None, parameter=None)


def main(args: Namespace, output: Output) -> bool:
    folder, (files, skipped) = args.out, logs_in(args.logs)
    for path in (folder / name for name in (LESSON, PICTURE, JOURNAL)):
        if path.exists():
            raise ValueError(
                f"{path} is of an earlier fit or run. Move it, or choose another --out."
            )
    with arguments.load_setup(args) as setup, working("Reading the logs"):
        setup.check_substeps()
        fitting = Fitting(setup, ControlSettings.among(vars(args)), args.initial_state, len(files))
        read = _read(args, fitting, files, skipped)
        arguments.make_folder(folder)
        fitted = fitting.fit()
        save_lesson(folder, fitting.basis, fitted.cells)
        _draw(folder / PICTURE, fitting, fitted)
    for one, notes in zip(read, fitting.notes, strict=True):
        one.notes.extend(notes)
        report_account(output, one.account, one.file)
        for note in one.notes:
            output.line(f"  {note}")
    if skipped:
        output.line(f"Not read, as they are no logs of this plant: {', '.join(map(str, skipped))}")
    message = _proved(fitting) if fitted.cells else _unexplained(fitting, fitted, read)
    output.line(message)
    _report_parameters(output, fitting, fitted)
    output.line(f"Picture: {folder / PICTURE}")
    if fitted.ranges:
        flags = f"--out NEW --learnt-from {quote(folder)}{_noise_flags(args)}"
        output.line(f"Next: safectrl ask {quote(args.env)} {flags}")
    output.data(_data(fitted, read, skipped, folder) | {"message": message})
    return bool(fitted.cells)


def _by_name(text: str) -> dict[str, float]:
    if not isinstance(values := arguments.per_state(text), dict):
        raise ArgumentTypeError(f"give NAME=VALUE pairs, with commas between; got {text!r}")
    return values


def _read(args: Namespace, fitting: Fitting, files: list[Path], skipped: list[Path]) -> list[Read]:
    """Add each log to the `fitting`. A folder's file with none of its channels is `skipped`."""
    system, sheet, times = fitting.system, fitting.sheet, args.begins_at or [None]
    if len(times) not in (1, len(files)) or not np.isfinite(args.begins_at).all():
        raise ValueError(f"give --begins-at a finite time once, or for each of {len(files)} logs")
    columns = parse_columns(args.column, [*sheet.sensors, *system.inputs])
    errors = sheet.read, fitting.tolerances.bound, fitting.jumps
    reader = LogReader(sheet.sensors, system.inputs, fitting.plant.dt, *errors, columns, args.hold)
    read, absent = [], []
    for file, begins_at in zip(files, times * len(files), strict=False):
        report(f"Reading {file}")
        try:
            log, account, notes = reader.read(file, begins_at)
        except Absent as fault:
            if fault.found or file in args.logs:
                raise
            skipped.append(file)
            absent.append(fault)
            continue
        try:
            read.append(Read(file, account, fitting.add(log), notes))
        except ValueError as fault:
            raise ValueError(f"{file}: {fault}") from None
    if not read:
        raise max(absent, key=lambda fault: "--column" in str(fault))
    found = {channel.name for one in read for channel in one.account.channels}
    for name in columns.keys() - found:
        raise ValueError(f"no log has the channel {columns[name].channel!r}; check --column {name}")
    return read


def _noise_flags(args: Namespace) -> str:
    """As they were given."""
    words = ""
    for name in "state_noise", "state_noise_std":
        if (value := vars(args)[name]) is not None:
            pairs = value.items() if isinstance(value, dict) else ()
            each = [f"{sensor}={size}" for sensor, size in pairs] or map(str, np.ravel(value))
            words += f" --{name.replace('_', '-')} {quote(','.join(each))}"
    return words


def _draw(path: Path, fitting: Fitting, fitted: Fitted) -> None:
    from safectrl._report import save_fit  # Matplotlib is slow to load

    title = "The fit" if fitted.cells else "The closest fit, which does not explain the logs"
    save_fit(path, title, fitting.sheet.sensors, fitting.system.inputs, fitted.responses)


def _proved(fitting: Fitting) -> str:
    if not (fitting.sheet.ranges[0] < fitting.sheet.ranges[1]).any():
        return "The logs do not contradict the data sheet. It has no range to narrow."
    return (
        "The ranges are proved from the data sheet, the noise and each log's start. "
        "The estimate is no proof."
    )


def _unexplained(fitting: Fitting, fitted: Fitted, read: list[Read]) -> str:
    how = "A fit found no parameters that explain the logs, though the proof did not rule all out"
    if fitted.refuted:
        index, steps = fitted.refuted
        how = f"No parameters explain the logs: {steps:,} steps of {read[index].file} rule out all"
        how += " that the others leave" * (len(read) > 1)
    lines = [f"{how}. The folder teaches nothing."]
    lines += [] if fitting.tolerances.bound.any() else [EXACT]
    if fitted.bounded:
        least = ", ".join(f"{k!r}: {outwards(0, size)[1]}" for k, size in fitted.bounded.items())
        lines.append(
            "Evidence, not proof: the least that would explain them is "
            f"Mismatch(bounded={{{least}}}). Another trial may need more, so leave room."
        )
    else:
        lines.append("A fit found no `bounded` that would explain them.")
    if fitted.others:
        lines.append(f"As likely or more: widen {', or else '.join(map(str, fitted.others))}.")
    return "\n".join([*lines, CHECK])


def _report_parameters(output: Output, fitting: Fitting, fitted: Fitted) -> None:
    rows = []
    for (name, estimate), stated in zip(
        fitted.estimate.items(), fitting.sheet.ranges.T, strict=True
    ):
        ends = outwards(*fitted.ranges[name]) if fitted.ranges else ()
        digits = max([4, *(len(end.partition("e")[0].strip("-0.")) for end in ends)])
        rows.append((name, "{:g} to {:g}".format(*stated), *ends, f"{estimate:z.{digits}g}"))
    if rows:
        proved = ("low", "high", "estimate") if fitted.ranges else ("closest fit",)
        output.table(("parameter", "stated", *proved), rows, numbers=True)


def _data(fitted: Fitted, read: list[Read], skipped: list[Path], folder: Path) -> dict[str, Any]:
    logs = [
        {"file": str(one.file), "steps": one.steps, "notes": one.notes} | account_data(one.account)
        for one in read
    ]
    return {
        "explained": bool(fitted.cells),
        "refuted": bool(fitted.refuted),
        "parameters": fitted.ranges,
        "estimate": fitted.estimate,
        "bounded": fitted.bounded,
        "causes": [[*map(asdict, one.widenings)] for one in fitted.others],
        "logs": logs,
        "skipped": [*map(str, skipped)],
        "picture": str((folder / PICTURE).absolute()),
    }
