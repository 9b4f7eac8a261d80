"""Set the start, the nominal plan, the methods and IPOPT side by side: one table, one figure."""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np

from safectrl._baselines import SCIPY_METHODS
from safectrl._cli import arguments
from safectrl._cli.between import HEADING, between_steps, in_words
from safectrl._cli.comparison import Comparison, Contender
from safectrl._cli.output import Output, progress
from safectrl._control.signals import Signals
from safectrl._core.arrays import as_count
from safectrl._core.errors import as_bad_input
from safectrl._methods import METHODS, make_method
from safectrl._plants.declaration import built
from safectrl._rigs.setup import Setup

PROVED_METHODS = ["safe-sqp", "szo-qq", "s0-lbm"]
BUDGET = 4000
FIELDS = ("name", "cost", "worst", "rollouts", "unsafe", "seconds", "certified", "note")


def add_arguments(parser: ArgumentParser) -> None:
    arguments.add_environment(parser)
    parser.add_argument(
        "--methods",
        metavar="M",
        nargs="+",
        help=f"any of {', '.join([*METHODS, *SCIPY_METHODS])}; default: the first three. "
        f"SciPy's break limits. Each gets {BUDGET} rollouts unless --max-evals says otherwise",
    )
    parser.add_argument("--out", metavar="DIR", type=Path, default="runs", help="default: runs")
    arguments.add_search(parser)


def main(args: Namespace, output: Output) -> bool:
    with arguments.load_setup(args) as setup:
        return _compare(args, setup, output)


def _compare(args: Namespace, setup: Setup, output: Output) -> bool:
    methods = _methods(args.methods)
    budget = as_count(BUDGET if args.max_evals is None else args.max_evals, "--max-evals")
    comparison = Comparison(setup, arguments.search_settings(args, setup, max_evals=budget))
    lacking = [name for name in methods if name in METHODS and not comparison.can_run(name)]
    need = f"{' and '.join(lacking)} cannot run without --lipschitz and --smoothness"
    if lacking and args.methods:
        raise ValueError(need)
    notes = [f"Left out: {need}."] if lacking else []
    arguments.make_folder(args.out)

    with as_bad_input("the environment"):
        entries = [comparison.start()]
    for name in (name for name in methods if name not in lacking):
        with progress(name, budget if name in METHODS else None) as bar:
            entries.append(
                comparison.safe(name, bar) if name in METHODS else comparison.scipy(name)
            )
    optimum = None
    if obstacle := _why_no_plans(setup):
        notes.append(f"Left out: IPOPT and the nominal plan, since {obstacle}.")
    else:
        entries.insert(1, comparison.plan("nominal plan", "nominal"))
        entries.append(comparison.plan("IPOPT", "true"))
        optimum = None if entries[-1].failed else entries[-1].cost
    entries = [_with_between_steps(setup, entry) for entry in entries]

    figure = args.out / f"{arguments.short_name(args.env)}-compare.png"
    _plot(figure, args.env, setup, entries, optimum)
    _report(output, entries, optimum, notes, figure)
    return not any(entry.failed for entry in entries)


def _why_no_plans(setup: Setup) -> str:
    if not setup.simulated or setup.whole_plant is None:
        return "there is no model of the true plant"
    return "" if built(setup.whole_plant).true.is_small() else "the model is too large for IPOPT"


def _with_between_steps(setup: Setup, entry: Contender) -> Contender:
    if not np.isfinite(entry.cost):
        return entry
    return replace(entry, between_steps=between_steps(setup, entry.rollout[0]))


def _methods(given: list[str] | None) -> list[str]:
    known = {name.lower(): name for name in [*METHODS, *SCIPY_METHODS]}
    names = [name for word in given or PROVED_METHODS for name in word.split(",") if name]
    for name in names:
        if name.lower() not in known:
            raise ValueError(f"unknown method {name!r}; choose from {', '.join(known.values())}")
        if name.lower() in METHODS:
            make_method(name.lower(), None)  # a missing extra shows before any rollout
    return list(dict.fromkeys(known[name.lower()] for name in names))


def _plot(
    path: Path, title: str, setup: Setup, entries: list[Contender], optimum: float | None
) -> None:
    from safectrl._plots import Curve, save_figure  # Matplotlib is slow to load

    curves = [Curve(e.name, *e.rollout, e.history) for e in entries if np.isfinite(e.cost)]
    save_figure(path, title, Signals.of(setup), curves, optimum)


def _report(
    output: Output, entries: list[Contender], optimum: float | None, notes: list[str], figure: Path
) -> None:
    whole = np.nan if optimum is None or optimum == entries[0].cost else entries[0].cost - optimum
    gaps = [(entry.cost - (optimum or 0)) / whole for entry in entries]
    pairs = list(zip(entries, gaps, strict=True))
    rows = [
        {key: getattr(entry, key) for key in FIELDS}
        | {"gap": gap, "between_steps": entry.between_steps}
        for entry, gap in pairs
    ]
    output.data({"rows": rows, "notes": notes, "figure": str(figure)})
    output.table(
        ("", "cost", "gap", "worst constraint", "rollouts", "unsafe", "time (s)"),
        [
            (
                entry.name,
                "failed" if np.isnan(entry.cost) else f"{entry.cost:.7g}",
                _number(gap, ".2g"),
                _number(entry.worst, "+z.2g"),
                str(entry.rollouts),
                str(entry.unsafe),
                _number(entry.seconds, ".2f"),
            )
            for entry, gap in pairs
        ],
        numbers=True,
    )
    output.line()
    if optimum is not None:
        output.line("gap: the share of the way from the start to IPOPT's optimum that is left.")
    if certified := [entry.name for entry in entries if entry.certified]:
        output.line(f"Certified safe from the stated constants: {', '.join(certified)}.")
    for note in [*(f"{entry.name}: {entry.note}" for entry in entries if entry.note), *notes]:
        output.line(note)
    _report_between_steps(output, entries)
    output.line(f"Figure: {figure}")


def _report_between_steps(output: Output, entries: list[Contender]) -> None:
    found = {entry.name: entry.between_steps for entry in entries}
    lines = [f"  {name}: {in_words(own)}." for name, own in found.items() if own is not None]
    if lines:
        output.line("\n".join([HEADING, *lines]))


def _number(value: float | None, form: str) -> str:
    return "" if value is None or not np.isfinite(value) else format(value, form)
