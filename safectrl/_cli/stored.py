"""A stored run, and the files that are made from it."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from safectrl._control.lessons import JOURNAL as JOURNAL
from safectrl._control.problem import ControlProblem
from safectrl._control.result import ControlResult, with_trajectory
from safectrl._control.signals import Signals
from safectrl._core.reading import Reading
from safectrl._core.result import Result, Status
from safectrl._driver.journal import Contents, read
from safectrl._driver.resume import review
from safectrl._files import write_inputs, write_table

INPUTS, FIGURE, HISTORY = "inputs.csv", "figure.png", "history.csv"
ILLUSTRATION = "figure.npz"  # `show` has no plant, so `run` leaves what it drew from one


@dataclass(frozen=True)
class StoredRun:
    """A run of `optimize` has `signals`, and its result is a ControlResult."""

    folder: Path
    contents: Contents
    result: Result
    signals: Signals | None

    @property
    def method(self) -> str:
        return self.contents.grounds.method

    @property
    def title(self) -> str:
        return f"{self.contents.problem.about.get('title') or 'Run'} by {self.method}"

    @property
    def constraint_names(self) -> list[str]:
        known, m = self.contents.problem.names, self.result.history.constraints.shape[1]
        return [*known[:m], *(f"g{i}" for i in range(len(known), m))]

    @property
    def start(self) -> Reading | None:
        return self.contents.rollouts[0].reading


def load(path: Path) -> StoredRun:
    """The run in a journal, or in a folder that `safectrl run` wrote."""
    journal = path / JOURNAL if path.is_dir() else path
    if (contents := read(journal)) is None:
        raise ValueError(
            f"there is no run at {path}; give a journal, or the --out of `safectrl run` or `ask`"
        )
    result, best = review(contents)
    if best is None or (plain := contents.problem.about.get("layout")) is None:
        return StoredRun(journal.parent, contents, result, None)
    signals = Signals.from_plain(plain)
    return StoredRun(
        journal.parent, contents, with_trajectory(result, best, len(signals.inputs)), signals
    )


def holds_a_run(folder: Path, else_unused: bool = True) -> bool:
    """Raises ValueError if it is a file, or if a new run would overwrite one there."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"--out must be a folder, and {folder} is a file")
    if (folder / JOURNAL).exists():
        return True
    for path in (folder / INPUTS, folder / FIGURE) if else_unused else ():
        if path.exists():
            raise ValueError(f"{path} would be overwritten. Move it, or choose another --out.")
    return False


def has_answer(result: ControlResult) -> bool:
    """Is there a safe rollout, and a journal that holds it?"""
    return bool(len(result.inputs)) and result.status is not Status.JOURNAL_ERROR


def save_answer(
    problem: ControlProblem, result: ControlResult, folder: Path, optimum: float | None = None
) -> None:
    """Write the best inputs and the figure of the run in `folder`."""
    from safectrl._report import Illustration  # Matplotlib is slow to load

    stored = load(folder)
    save_inputs(stored, folder / INPUTS)
    illustration = Illustration.of(problem, result.history, result.states)
    replace(illustration, optimum=optimum).save(folder / ILLUSTRATION, result)
    save_plot(stored, folder / FIGURE)


def save_inputs(stored: StoredRun, path: Path) -> None:
    assert stored.signals is not None
    assert isinstance(stored.result, ControlResult)
    write_inputs(path, stored.result.inputs, [signal.name for signal in stored.signals.inputs])


def save_history(stored: StoredRun, path: Path) -> None:
    history, names = stored.result.history, stored.constraint_names
    header = ["rollout", "cost", "worst", *(f"x{j}" for j in range(history.x.shape[1])), *names]
    values = np.column_stack([history.fun, history.worst, history.x, history.constraints])
    write_table(path, header, ([number, *row] for number, row in enumerate(values, 1)))


def save_plot(stored: StoredRun, path: Path) -> None:
    from safectrl._report import Curve, Illustration, save_figure, save_learning  # slow to load

    result, start, none = stored.result, stored.start, np.zeros((0, 0))
    illustration = Illustration.load(stored.folder / ILLUSTRATION, result)
    known = stored.contents.checkpoint.knowledge if stored.contents.checkpoint else None
    if known and known.learnt and stored.signals and stored.signals.sensors:
        learnt, refuted = known.learnt, bool(known.refuted)
        save_learning(path, stored.title, stored.signals, result, learnt, refuted, illustration)
        return
    best = (result.inputs, result.states) if isinstance(result, ControlResult) else (none, none)
    curves = [Curve(stored.method, *best, result.constraints, result.history)]
    if stored.signals is not None and start is not None and (trajectory := start.trajectory):
        curves.insert(0, Curve("start", trajectory.inputs, trajectory.states, start.constraints))
    save_figure(path, stored.title, stored.signals, curves, illustration.optimum, illustration)
