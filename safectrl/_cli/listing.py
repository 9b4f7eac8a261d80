"""List the environments and the methods."""

import inspect
from argparse import ArgumentParser, Namespace

import gymnasium as gym

from safectrl._baselines import SCIPY_METHODS
from safectrl._cli.output import Output
from safectrl._methods import METHODS, option_names
from safectrl._plants.declaration import Plant
from safectrl._plants.registry import installed_ids, load_target


def add_arguments(parser: ArgumentParser) -> None:
    """There are none."""


def main(args: Namespace, output: Output) -> bool:
    environments = {name: _describe(name) for name in installed_ids()}
    methods = {name: method.summary for name, method in METHODS.items()}
    output.data({"environments": environments, "methods": methods, "scipy": list(SCIPY_METHODS)})
    output.table(("environment", "about"), list(environments.items()))
    output.line()
    rows = [(name, about, ", ".join(option_names(name))) for name, about in methods.items()]
    rows += [(name, "SciPy's; unsafe, and for `compare` only", "") for name in SCIPY_METHODS]
    output.table(("method", "about", "options"), rows)
    return True


def _describe(name: str) -> str:
    if (target := gym.spec(name).kwargs.get("target")) is None:
        return ""
    try:
        found = load_target(target)
    except ValueError as error:  # one faulty package must not hide the others
        return str(error)
    if isinstance(found, Plant):
        return f"{len(found.states)} states, {len(found.inputs)} inputs, {found.horizon} steps"
    return (inspect.getdoc(found) or "").partition("\n")[0]
