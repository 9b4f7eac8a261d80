"""Check that an environment is fit to optimise safely."""

from argparse import ArgumentParser, Namespace
from typing import Any

import numpy as np

from safectrl._cli import arguments
from safectrl._cli.output import Output
from safectrl._control.check import check
from safectrl._control.problem import ControlProblem, with_a_start
from safectrl._core.arrays import Array
from safectrl._core.errors import as_bad_input
from safectrl._core.interrupts import interruptible
from safectrl._plants.constants import SUGGESTED_MARGIN
from safectrl._plants.declaration import Plant, task_of
from safectrl._rigs.setup import Setup
from safectrl._system.mismatch import Mismatch
from safectrl._task.settings import ControlSettings


def add_arguments(parser: ArgumentParser) -> None:
    arguments.add_environment(parser)
    about = "derive a mismatch from the declared disturbance, and sample constants"
    parser.add_argument("--suggest", action="store_true", help=about)


def main(args: Namespace, output: Output) -> bool:
    with arguments.load_setup(args) as setup:
        return _check(args, setup, output)


def _check(args: Namespace, setup: Setup, output: Output) -> bool:
    if args.suggest and setup.whole_plant is None:
        raise ValueError(f"--suggest needs a model of {setup.horizon} steps, and there is none")
    with as_bad_input("the environment"), interruptible():
        settings = ControlSettings(
            x0=arguments.load_start(args, setup),
            on_termination=args.on_termination,
            use_nominal=setup.simulated,  # a rig is never given a start that is only proposed
        )
        report = check(ControlProblem(setup, with_a_start(setup, settings)), args.suggest)
    fit = all(finding.verdict != "failed" for finding in report.findings)
    data = {"ok": fit, "findings": report.findings, "suggested": report.suggested}
    output.data(data | {"suggested_mismatch": report.mismatch and _plain(report.mismatch)})
    output.table(("check", "verdict", "detail"), [tuple(vars(f).values()) for f in report.findings])
    if report.mismatch is not None:
        output.line(
            "\nSuggested mismatch, proved for the declared disturbance by interval arithmetic.\n"
            "Widen it by as much as the real plant may differ. Import Mismatch, and paste:\n"
        )
        output.line(_as_python(report.mismatch))
    if report.suggested and setup.plant is not None:
        source = "simulated true plant" if setup.simulated else "nominal model"
        output.line(
            f"\nSuggested constants, sampled and not proved: {SUGGESTED_MARGIN} times the largest "
            f"derivatives of the\n{source} found at safe points near the way to the optimum.\n"
            "A run is certified only as far as they hold. For your Plant:\n"
        )
        for name, values in report.suggested.items():
            output.line(f"    {name}={{\n{_by_limit(setup.plant, values)}    }},")
    return fit


def _plain(mismatch: Mismatch) -> dict[str, Any]:
    """Its arguments, with None for an open side."""
    within = {
        name: tuple(side if np.isfinite(side) else None for side in np.ravel(sides).tolist())
        for name, sides in mismatch.within.items()
    }
    return {name: getattr(mismatch, name) for name in ("slope", "size", "varies")} | {
        "within": within
    }


def _as_python(mismatch: Mismatch) -> str:
    lines = ["mismatch=Mismatch("]
    for name, table in _plain(mismatch).items():
        if table:
            rows = [f"        {state!r}: {entry!r}," for state, entry in table.items()]
            lines += [f"    {name}={{", *rows, "    },"]
    return "\n".join(f"    {line}" for line in [*lines, "),"])


def _by_limit(plant: Plant, values: Array) -> str:
    """Lines of a dict with a list of one value per step for each limit, as Plant takes it."""
    table = {limit.name: np.zeros(plant.horizon) for limit in plant.limits}
    for row, value in zip(task_of(plant).rows, values, strict=True):
        if row.limit < len(plant.limits):  # the rest are on rates, whose constants are known
            steps = table[plant.limits[row.limit].name]
            steps[row.step] = max(steps[row.step], value)
    return "".join(
        f"        {name!r}: [{', '.join(f'{value:.3g}' for value in steps)}],\n"
        for name, steps in table.items()
        if name not in plant.inputs
    )
