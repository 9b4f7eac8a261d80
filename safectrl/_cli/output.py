"""What the commands print: text or JSON on stdout, and progress on a terminal's stderr."""

import json
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from typing import Any, TextIO

import numpy as np
from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table

from safectrl._core.digits import outwards
from safectrl._core.result import Result, Status
from safectrl._driver.withdrawals import on_withdrawals

FINISHED = (Status.CONVERGED, Status.NOISE_FLOOR, Status.PRECISION_LIMIT, Status.MAX_EVALS)
CERTIFIED = {
    "none": "no",
    "steps": "yes, from the stated bounds, at the steps only",
    "all_times": "yes, from the stated bounds, at all times",
}


class Output:
    """With `as_json`, only `data` prints; without, all but `data` does. Text is never markup."""

    def __init__(self, stream: TextIO, as_json: bool) -> None:
        self._stream, self._as_json = stream, as_json
        width = None if stream.isatty() else 120
        self._console = Console(
            file=stream, width=width, quiet=as_json, markup=False, emoji=False, highlight=False
        )

    def data(self, value: Any) -> None:
        if self._as_json:
            print(json.dumps(_plain(value), allow_nan=False), file=self._stream)

    def line(self, text: str = "") -> None:
        self._console.print(text, soft_wrap=True)

    def table(
        self, header: Sequence[str], rows: Sequence[Sequence[str]], numbers: bool = False
    ) -> None:
        """With `numbers`, all columns but the first are set to the right."""
        rule = box.SIMPLE_HEAD if any(header) else None
        table = Table(box=rule, show_header=any(header), show_edge=False, pad_edge=False)
        for index, name in enumerate(header):
            table.add_column(
                name, justify="right" if numbers and index else "left", overflow="fold"
            )
        for row in rows:
            table.add_row(*row)
        self._console.print(table)

    def summary(self, title: str, result: Result) -> None:
        rows = [("status", str(result.status))]
        if np.isfinite(result.fun):
            rows += [
                ("cost", f"{result.fun:.7g}, from {result.history.fun[0]:.7g} at the start"),
                (
                    "worst constraint",
                    f"{np.fmax.reduce(result.history.worst):z.3g} over all rollouts",
                ),
            ]
        # A journal learns the number of iterations when its run ends.
        iterations = "" if result.status is Status.RUNNING else f" in {result.nit} iterations"
        rows += [
            ("rollouts", f"{result.nfev}{iterations}, {result.n_unsafe} unsafe"),
            ("certified", CERTIFIED[result.guarantee]),
            *(("goal", f"{goal.label} {goal.verdict}") for goal in result.goals),
        ]
        self.line(title)
        self.table(("", ""), rows)
        self.line(result.message)
        self.parameters(result)

    def withdrawals(self, result: Result) -> None:
        """What the result's message says of them, for where that is not printed."""
        for sentence in on_withdrawals(result.withdrawals):
            self.line(sentence)

    def parameters(self, result: Result) -> None:
        """The range that the logs leave for each, with digits enough to tell its ends apart."""
        rows = [(name, *outwards(*ends)) for name, ends in result.parameters.items()]
        if rows:
            self.table(("parameter", "low", "high"), rows, numbers=True)


def went_well(result: Result) -> bool:
    return result.status in FINISHED and not result.n_unsafe


@contextmanager
def progress(label: str, budget: int | None) -> Iterator[Callable[[Result], None] | None]:
    """A callback that moves a progress bar; None if stderr is no terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    text = (TextColumn(f"{{task.{part}}}", markup=False) for part in ("description", "fields[now]"))
    columns = (next(text), BarColumn(20), next(text), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=budget, now="")

        def update(result: Result) -> None:
            now = f"{result.nfev} rollouts, {result.n_unsafe} unsafe, cost {result.fun:.6g}"
            bar.update(task, completed=result.nfev, now=now)

        yield update


def as_dict(record: Any) -> dict[str, Any]:
    """A dataclass's fields, not copied, but for those that are kept out of JSON."""
    names = (item.name for item in fields(record) if item.metadata.get("json", True))
    return {name: getattr(record, name) for name in names}


def _plain(value: Any) -> Any:
    """`value` in JSON's types; a number that is not finite becomes null."""
    if is_dataclass(value):
        value = as_dict(value)
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic | float):
        numbers = np.array(value, dtype=object)
        numbers[~np.isfinite(value)] = None
        return numbers.tolist()
    return value
