"""A stored run, and the files that are made from it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from safectrl._control.optimize import ControlResult, with_trace
from safectrl._control.signals import Signals
from safectrl._core.result import Result
from safectrl._driver.journal import Contents, read
from safectrl._driver.resume import review
from safectrl._files import write_inputs, write_table
from safectrl._rigs.gymnasium import split_trace

JOURNAL, INPUTS, FIGURE, HISTORY = "run.db", "inputs.csv", "figure.png", "history.csv"


@dataclass(frozen=True)
class Stored:
    """A run of `optimize` has a `layout`, and its result is a ControlResult."""

    contents: Contents
    result: Result
    layout: Signals | None

    @property
    def title(self) -> str:
        return (
            f"{self.contents.problem.about.get('title') or 'Run'} by {self.contents.phases[-1][1]}"
        )


def load(path: Path) -> Stored:
    """The run in a journal, or in a folder that `safectrl run` wrote."""
    journal = path / JOURNAL if path.is_dir() else path
    if (contents := read(journal)) is None:
        raise ValueError(
            f"there is no run at {path}; give a journal, or the --out of `safectrl run`"
        )
    record, ending = review(contents)
    result, plain = record.result(ending), contents.problem.about.get("layout")
    if plain is None or record.log.best is None:
        return Stored(contents, result, None)
    layout = Signals.from_plain(plain)
    return Stored(contents, with_trace(result, record.log.best_reading, len(layout.inputs)), layout)


def save_inputs(stored: Stored, path: Path) -> None:
    assert stored.layout is not None
    assert isinstance(stored.result, ControlResult)
    write_inputs(path, stored.result.inputs, [signal.name for signal in stored.layout.inputs])


def save_history(stored: Stored, path: Path) -> None:
    history = stored.result.history
    known, m = stored.contents.problem.names, history.constraints.shape[1]
    names = [*known[:m], *(f"g{i}" for i in range(len(known), m))]
    header = ["rollout", "cost", "worst", *(f"x{j}" for j in range(history.x.shape[1])), *names]
    values = np.column_stack([history.fun, history.worst, history.x, history.constraints])
    write_table(path, header, ([number, *row] for number, row in enumerate(values, 1)))


def save_plot(stored: Stored, path: Path) -> None:
    from safectrl._plots import Curve, save_figure  # Matplotlib is slow to load

    result, label, none = stored.result, stored.contents.phases[-1][1], np.zeros((0, 0))
    best = (result.inputs, result.states) if isinstance(result, ControlResult) else (none, none)
    curves = [Curve(label, *best, result.constraints, result.history)]
    told = stored.contents.entries[0].told
    if stored.layout is not None and told is not None and (trace := told[1].trace) is not None:
        start = split_trace(trace, len(stored.layout.inputs))
        curves.insert(0, Curve("start", *start, told[1].constraints))
    save_figure(path, stored.title, stored.layout, curves, optimum=None)
