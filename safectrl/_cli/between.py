"""What `run` and `compare` say about the limits between the steps."""

import json
from dataclasses import asdict
from pathlib import Path

from safectrl._cli.output import Output, as_dict
from safectrl._control.margins import Overshoot, overshoots
from safectrl._core.arrays import Array
from safectrl._core.result import Result
from safectrl._plants.linear import is_rate
from safectrl._rigs.setup import Setup

HEADING = "Between the steps, where limits are not enforced:"
BETWEEN = "between_steps.json"  # `show` has no plant, so `run` leaves its findings beside the run
FORMAT = 1  # of that file; one without the key is of format 1


def between_steps(setup: Setup, inputs: Array) -> list[Overshoot] | None:
    """None without inputs, or a simulator with `dt` whose limits hold at the steps only."""
    if not setup.simulated or setup.plant is None or not is_rate(setup.plant) or not len(inputs):
        return None
    enforced = setup.sheet is not None and setup.sheet.continuous
    return None if enforced else overshoots(setup.plant, inputs)


def save_between(folder: Path, rollouts: int, found: list[Overshoot] | None) -> None:
    if found is not None:
        stored = {"format": FORMAT, "rollouts": rollouts, "between_steps": [*map(asdict, found)]}
        (folder / BETWEEN).write_text(json.dumps(stored), encoding="utf-8")


def load_between(folder: Path, rollouts: int) -> list[Overshoot] | None:
    """What `run` found, unless the run has gone on since."""
    try:
        stored = json.loads((folder / BETWEEN).read_text(encoding="utf-8"))
        found = [Overshoot(**one) for one in stored["between_steps"]]
        return (
            found if (stored.get("format", 1), stored["rollouts"]) == (FORMAT, rollouts) else None
        )
    except (OSError, ValueError, KeyError, TypeError):
        return None


def report_run(
    output: Output, title: str, result: Result, found: list[Overshoot] | None, **more: object
) -> None:
    """`more` are further keys for the JSON."""
    output.data(as_dict(result) | {"between_steps": found} | more)
    output.summary(title, result)
    if found is not None:
        output.line(f"{HEADING} {in_words(found)}.")


def in_words(found: list[Overshoot]) -> str:
    return "; ".join(map(_one, found)) or "no limit was seen to be passed"


def _one(found: Overshoot) -> str:
    share = f" ({100 * found.excess / abs(found.bound):.2g}%)" if found.bound else ""
    return (
        f"{found.limit} passes {found.bound:g} by {found.excess:.2g}{share} at {found.time:.4g} s"
    )
