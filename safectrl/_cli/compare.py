"""Set the start, the nominal plan, the methods and IPOPT side by side: one table, one figure."""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np

from safectrl._baselines import NORM_OPTIMAL, SCIPY_METHODS
from safectrl._cli import arguments
from safectrl._cli.between import HEADING, between_steps, in_words
from safectrl._cli.comparison import Comparison, Contender
from safectrl._cli.output import Output, progress
from safectrl._control.choice import ILC
from safectrl._control.signals import Signals
from safectrl._core.arrays import as_count
from safectrl._core.errors import as_bad_input
from safectrl._methods import METHODS, make_method
from safectrl._plants.declaration import truth_of
from safectrl._plants.gauges import steady_states
from safectrl._rigs.setup import Setup

RIVALS = [NORM_OPTIMAL, *SCIPY_METHODS]
ON_THE_MODEL = [ILC, NORM_OPTIMAL]
DENSE = ["safe-sqp", "szo-qq", "s0-lbm"]  # a gradient costs these a rollout for each variable
MAX_DENSE = 200  # variables, beyond which they take minutes and are run only if named
BUDGET = 4000
FIELDS = ("name", "cost", "worst", "rollouts", "unsafe", "seconds", "certified", "note")


def add_arguments(parser: ArgumentParser) -> None:
    arguments.add_environment(parser)
    parser.add_argument(
        "--methods",
        metavar="M",
        nargs="+",
        help=f"any of {', '.join([*METHODS, *RIVALS])}; the last {len(RIVALS)} break limits. "
        f"Default: {', '.join([ILC, *DENSE])} and, on a simulator, {NORM_OPTIMAL}. "
        f"Each gets {BUDGET} rollouts unless --max-evals says otherwise",
    )
    parser.add_argument("--out", metavar="DIR", type=Path, default="runs", help="default: runs")
    arguments.add_search(parser)


def main(args: Namespace, output: Output) -> bool:
    with arguments.load_setup(args) as setup:
        return _compare(args, setup, output)


def _compare(args: Namespace, setup: Setup, output: Output) -> bool:
    named = _named(args.methods or [])
    budget = as_count(BUDGET if args.max_evals is None else args.max_evals, "--max-evals")
    comparison = Comparison(setup, arguments.search_settings(args, setup, max_evals=budget))
    methods, notes = _fit(comparison, named or _defaults(setup), by_default=not named)
    arguments.make_folder(args.out)

    with as_bad_input("the environment"):
        entries = [comparison.start()]
    for name in methods:
        with progress(name, budget if name in METHODS else None) as bar:
            entries.append(
                comparison.safe(name, bar) if name in METHODS else comparison.rival(name)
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
    _plot(figure, args.env, comparison, entries, optimum)
    _report(output, entries, optimum, notes, figure)
    return not any(entry.failed for entry in entries)


def _why_no_plans(setup: Setup) -> str:
    if not setup.simulated or setup.whole_plant is None:
        return "there is no model of the true plant"
    return (
        "" if truth_of(setup.whole_plant).model.is_small() else "the model is too large for IPOPT"
    )


def _with_between_steps(setup: Setup, entry: Contender) -> Contender:
    if not np.isfinite(entry.cost):
        return entry
    return replace(entry, between_steps=between_steps(setup, entry.rollout[0]))


def _defaults(setup: Setup) -> list[str]:
    """A method that breaks limits is never run on a rig unless it is named."""
    sheet = setup.sheet  # whose logs may lack states that norm-optimal ILC needs
    whole = sheet is None or {*range(sheet.bounded.size)} <= {*steady_states(sheet)}
    return [ILC, *DENSE, NORM_OPTIMAL] if setup.simulated and whole else [ILC, *DENSE]


def _fit(
    comparison: Comparison, methods: list[str], by_default: bool
) -> tuple[list[str], list[str]]:
    """The methods that can run, and notes on the rest. One that was named and cannot is refused."""
    left_out: dict[str, list[str]] = {}
    long = by_default and not comparison.why_no_ilc and comparison.variables > MAX_DENSE
    for name in methods:
        if name in ON_THE_MODEL and comparison.why_no_ilc:
            reason = f"cannot run, since {comparison.why_no_ilc}"
        elif name in METHODS and comparison.cost_is_noisy and not METHODS[name].handles_noise:
            reason = "cannot honour --cost-noise or --cost-noise-std"
        elif comparison.has_goals and not (name in METHODS and METHODS[name].takes_goals):
            reason = "cannot aim at the plant's goals"
        elif name in DENSE and long:
            reason = (
                f"would spend {comparison.variables:,} rollouts on each gradient; "
                "name one in --methods to run it"
            )
        elif name in METHODS and not comparison.can_run(name):
            reason = "cannot run without --lipschitz and --smoothness"
        else:
            (problem := comparison.problem(name)).check_size()
            if name in METHODS:  # before another method has spent rollouts
                make_method(name, None).check_structure(problem.structure)
            continue
        left_out.setdefault(reason, []).append(name)
    reasons = [f"{', '.join(names)} {reason}" for reason, names in left_out.items()]
    if reasons and not by_default:
        raise ValueError(reasons[0])
    kept = [name for name in methods if not any(name in names for names in left_out.values())]
    return kept, [f"Left out: {reason}." for reason in reasons]


def _named(given: list[str]) -> list[str]:
    known = {name.lower(): name for name in [*METHODS, *RIVALS]}
    names = [name for word in given for name in word.split(",") if name]
    for name in names:
        if name.lower() not in known:
            raise ValueError(f"unknown method {name!r}; choose from {', '.join(known.values())}")
        if name.lower() in METHODS:
            make_method(name.lower(), None)  # a missing extra shows before any rollout
    return list(dict.fromkeys(known[name.lower()] for name in names))


def _plot(
    path: Path, title: str, comparison: Comparison, entries: list[Contender], optimum: float | None
) -> None:
    from safectrl._report import Curve, Illustration, save_figure, shown  # slow to load

    curves = [Curve(e.name, *e.rollout, e.history) for e in entries if np.isfinite(e.cost)]
    main = shown(curves)
    problem, illustration = comparison.problem(main.label), Illustration()
    if main.history is not None:
        illustration = Illustration.of(problem, main.history, main.states)
    save_figure(path, title, Signals.of(problem.setup), curves, optimum, illustration)


def _report(
    output: Output, entries: list[Contender], optimum: float | None, notes: list[str], figure: Path
) -> None:
    whole = np.nan if optimum is None or optimum == entries[0].cost else entries[0].cost - optimum
    gaps = [(entry.cost - (optimum or 0)) / abs(whole) for entry in entries]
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
    for always, when in (True, "at all times"), (False, "at the steps only"):
        if names := [one.name for one in entries if one.certified and one.at_all_times == always]:
            output.line(f"Certified from the stated bounds, {when}: {', '.join(names)}.")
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
