"""The machine as it is declared, with nothing of any one job: no start, horizon, cost or limit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from safectrl._core.arrays import Array, Mask
from safectrl._system.data_sheet import DataSheet, Formula, Ports
from safectrl._system.mismatch import MismatchBounds

DISTANCES = (0.1, 1.0)  # of a fingerprint's points from their centre, relative to its size


@dataclass(frozen=True, eq=False)
class System:
    """`states` and `inputs` give the unit of each name; it is empty if none was declared.

    `dynamics[k](x, u)` is the nominal next state or, with `dt`, the rate of change. Steps whose
    equations are alike share one function. `observed` is the state in each entry of an observation.

    With a `sheet`, `dynamics` is at the middles of its ranges and has no lag or delay, an
    observation holds the sheet's sensors, and `observed` lists the states that plain ones read.
    """

    states: Mapping[str, str]
    inputs: Mapping[str, str]
    dt: float | None
    substeps: int
    dynamics: Sequence[Any]
    mismatch: MismatchBounds | None
    observed: list[int]
    sheet: DataSheet | None = None  # if the plant is proved from one
    varies: Array = field(
        default_factory=lambda: np.zeros(0)
    )  # each of its `names`, between trials
    ports: Ports | None = None  # if it is linear; only those states that are outputs have names
    slack: Array | float = 0.0  # what disturbances on its outputs add to each sensor's error

    @property
    def units(self) -> dict[str, str]:
        """Of the states and then the inputs."""
        return {**self.states, **self.inputs}

    @property
    def continuous(self) -> bool:
        """Is the plant its differential equation, and not Runge-Kutta steps on it?"""
        return self.sheet is not None and self.sheet.continuous

    @property
    def bounded(self) -> tuple[list[str], Array]:
        """What a data sheet's `mismatch.bounded` may name, and the size that it states of each."""
        assert self.sheet is not None
        if self.ports is None:
            return [*self.states], self.sheet.bounded
        return [*self.inputs, *self.ports.outputs], self.ports.bounded

    @property
    def measured(self) -> Mask:
        return np.isin(np.arange(len(self.states)), self.observed)

    def widened(self, observations: Array) -> Array:
        """The states (..., states) of observations, NaN where they are not measured."""
        states = np.full((*observations.shape[:-1], len(self.states)), np.nan)
        states[..., self.observed] = observations
        return states


def formula_values(formula: Formula, steps: Sequence[int]) -> list[float]:
    """Its fingerprint at these steps, which a change of a range leaves as it is."""
    x, u = (np.zeros(formula.function.numel_in(i)) for i in (0, 1))
    p = generic_parameters(formula.function.numel_in(2))
    each = [
        formula.function(*z, p, formula.table[k]).full() for k in steps for z in _places(x, u, k)
    ]
    return [*np.ravel(each).tolist()]


def generic_parameters(count: int) -> Array:
    return np.asarray(1 + np.sin(np.arange(1, count + 1)) / 2)


def _places(state: Array, inputs: Array, k: int) -> list[list[Array]]:
    """On both sides of the centre and above 0, where roots and logarithms exist."""
    points = points_around(state, inputs, k)
    return [*points, *([abs(x), abs(u)] for x, u in points)]


def points_around(state: Array, inputs: Array, k: int) -> list[list[Array]]:
    """Pairs (x, u) in general position, at which a function of step k leaves its fingerprint.

    Journals hold values at these points, so the points can never change.
    """
    centre = np.append(state, inputs)
    ways = (r * np.sin((k + r + 1) * np.arange(1, centre.size + 1)) for r in DISTANCES)
    return [np.split(centre + (np.abs(centre) + 1) * way, [state.size]) for way in ways]
