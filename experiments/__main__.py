"""`python -m experiments [NAME ...]` remakes the tables and figures of the docs."""

import sys
from importlib import import_module
from time import perf_counter

NAMES = (
    "data_sheets",
    "transfer",
    "random_sheets",
    "linear",
    "paper",
    "rollouts",
    "plants",
    "built_in_rigs",
    "horizon",
    "size",
    "campaign",
    "sensors",
    "unmodelled",
    "speed",
    "noise",
    "crash",
    "reopen",
    "families",
    "caution",
    "scale",
    "benchmark",
)

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"unknown experiment {unknown.pop()!r}; choose from {', '.join(NAMES)}")
    for name in sys.argv[1:] or NAMES:
        began = perf_counter()
        import_module(f"experiments.{name}").main()
        print(f"\n{name} took {perf_counter() - began:.0f} s", flush=True)
