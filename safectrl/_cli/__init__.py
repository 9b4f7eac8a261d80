"""The `safectrl` command. Each subcommand is a module with `add_arguments` and `main`."""

import argparse
import gc
import sys
import warnings
from collections.abc import Sequence
from functools import cache
from importlib.metadata import version

from safectrl._cli import (
    ask,
    check,
    compare,
    fit,
    listing,
    new,
    rehearse,
    report,
    run,
    show,
    tell,
    undo,
)
from safectrl._cli.output import Output
from safectrl._cli.streams import escape_what_cannot_be_encoded, private_stdout
from safectrl._core.progress import announced_on_stderr

COMMANDS = {
    "list": listing,
    "run": run,
    "ask": ask,
    "tell": tell,
    "rehearse": rehearse,
    "undo": undo,
    "fit": fit,
    "compare": compare,
    "new": new,
    "check": check,
    "show": show,
    "report": report,
}


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 1 the run failed or sampled an unsafe point, 2 bad input."""
    if argv is None:  # the process is ours: spare each collection the modules, and so its exit
        gc.freeze()
    escape_what_cannot_be_encoded()
    args = _parser().parse_args(argv)
    if argv is None:
        warnings.formatwarning = lambda text, *_, **__: (
            f"safectrl {args.command}: warning: {text}\n"
        )
    try:
        with private_stdout(until_exit=args.json and argv is None) as stdout, announced_on_stderr():
            output = Output(stdout, as_json=args.json)
            return 0 if COMMANDS[args.command].main(args, output) else 1
    except (ValueError, OSError) as error:
        print(f"safectrl {args.command}: {error}", file=sys.stderr)
        return 2 if isinstance(error, ValueError) else 1
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 1


@cache
def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="safectrl",
        description="Improve a control sequence by experiment, without breaking a limit.",
        epilog=main.__doc__,
        allow_abbrev=False,  # an abbreviation would break when a later flag shares it
    )
    parser.add_argument("--version", action="version", version=version("safectrl"))
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in COMMANDS.items():
        about = module.__doc__ or ""
        command = commands.add_parser(name, help=about, description=about, allow_abbrev=False)
        module.add_arguments(command)
        command.add_argument("--json", action="store_true", help="print one JSON object on stdout")
    return parser
