"""Write one HTML page for whoever approves the next trial: what is proved, and from what."""

import shutil
from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

from safectrl._cli import stored
from safectrl._cli.output import Output
from safectrl._cli.rig_folder import RigSettings
from safectrl._cli.trial_files import tell_unread_violations
from safectrl._control.trials import Trials
from safectrl._plants.linear import linear_of
from safectrl._system.mismatch import Mismatch

if TYPE_CHECKING:
    from safectrl._report.dossier import Dossier, NextTrial

REPORT = "report.html"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="the --out of `ask` or `run`")


def main(args: Namespace, output: Output) -> bool:
    from safectrl._report.page import render_report  # Matplotlib is slow to load

    if args.folder.is_file():
        raise ValueError(f"{args.folder} is a file; give the --out of `safectrl ask` or `run`")
    dossier, path = _dossier(args.folder), args.folder / REPORT
    path.write_text(render_report(dossier), encoding="utf-8", errors="xmlcharrefreplace")
    output.line(f"Report: {path}")
    claim = {"certified": dossier.result.certified, "guarantee": dossier.result.guarantee}
    trial = dossier.next.id if dossier.next else None
    output.data({"file": str(path.absolute()), "verdict": dossier.verdict, "trial": trial} | claim)
    return True


def _dossier(folder: Path) -> "Dossier":
    """A folder of `ask` also has the plant. Its run is taken up in a copy, and so never changed."""
    from safectrl._report.dossier import Dossier, out_on_record

    run = stored.load(folder)
    out = out_on_record(run.contents, run.result)
    if (settings := RigSettings.load(folder)) is None:
        return Dossier(run.title, run.contents, run.result, out)
    with settings.load_setup(settings.source_in(folder)) as setup, TemporaryDirectory() as copy:
        mismatch = (setup.plant.mismatch or Mismatch()) if setup.plant else None
        linear = bool(setup.plant and linear_of(setup.plant))
        if out:
            for path in folder.glob(f"{stored.JOURNAL}*"):
                if path.suffix != ".lock":
                    shutil.copyfile(path, Path(copy, path.name))
            with settings.open(setup, Path(copy)) as trials:
                tell_unread_violations(trials, folder)
                out = [_next_trial(trials, id) for id in trials.experiment.out]
            run = stored.load(Path(copy))
    title = f"{Path(settings.plant).name} by {run.method}"
    return Dossier(title, run.contents, run.result, out, mismatch, linear)


def _next_trial(trials: Trials, id: int) -> "NextTrial":
    from safectrl._report.dossier import NextTrial
    from safectrl._report.illustration import tube_of

    experiment = trials.experiment
    trial = NextTrial(id, experiment.awaits(id), experiment.proves(id), trials.inputs(id))
    if not trial.proved or id != min(experiment.awaited, default=None):
        return trial
    return replace(trial, tube=tube_of(trials.problem, trials.result().history, trials.point(id)))
