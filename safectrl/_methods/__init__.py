"""The methods, one a file. To add one, write a `Method` and put it in the table."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from safectrl._methods.base import Method
from safectrl._methods.extremum_seeking import ExtremumSeeking
from safectrl._methods.s0_lbm import S0Lbm
from safectrl._methods.safe_sqp import SafeSqp
from safectrl._methods.safeopt_swarm import SafeoptSwarm
from safectrl._methods.szo_qq import SzoQq

METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (
        SafeSqp,
        SzoQq,
        S0Lbm,
        ExtremumSeeking,
        SafeoptSwarm,
    )
}
DEFAULT_METHOD = SafeSqp.name


def option_names(name: Any) -> list[str]:
    """The options that the named method takes."""
    if not isinstance(name, str) or name not in METHODS:
        raise ValueError(f"unknown method {name!r}; choose from {', '.join(METHODS)}")
    return [option.name for option in fields(METHODS[name])]


def make_method(name: Any, options: Any) -> Method:
    """The named method with these options."""
    accepted = option_names(name)
    if not isinstance(options, Mapping | None):
        raise ValueError(f"options must be a dict, got {options!r:.80}")
    for key in (key for key in options or {} if key not in accepted):
        raise ValueError(f"unknown option {key!r} for {name}; choose from {', '.join(accepted)}")
    return METHODS[name](**(options or {}))
