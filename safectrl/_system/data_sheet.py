"""A machine as its data sheet states it: equations, a range for each constant, and its sensors."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from safectrl._core.arrays import Array, Mask
from safectrl._core.plain import Plain


@dataclass(frozen=True, eq=False)
class Formula:
    """One dense SX `function(x, u, p, c)` for all steps, which gives a column.

    p holds all of a sheet's `names`. c is that step's row of the `table` (horizon, constants),
    which has no columns if the user's function does not take the step.
    """

    function: Any
    table: Array


@dataclass(frozen=True, eq=False)
class DataSheet:
    """`ranges` (2, names) holds each low and high; they are equal for a known constant.

    The `names` are those of the parameters, and then "input.lag" and "input.delay" where those
    are stated. `lag` and `delay` give each input's place among them, or None.

    If `continuous`, `dynamics` is the rate of change in a differential equation, and sees the
    inputs after their delay and lag. Otherwise it is the released plant's: the next state, or with
    `dt` the rate in Runge-Kutta steps. Either way anything within `bounded` (states,) is added.

    `readings` gives each of the `sensors` (a unit by name), from the commanded input. Row k + 1 of
    a log is taken after step k, and row 0 at the start, with `initial_input` and the table's row 0.
    `read` (horizon + 1, sensors) says which are taken at all. `plain` gives the state that each
    sensor reads, or None if it has a formula of its own.
    """

    names: list[str]
    ranges: Array
    lag: list[int | None]
    delay: list[int | None]
    initial_input: Array
    continuous: bool
    dynamics: Formula
    bounded: Array
    sensors: Mapping[str, str]
    readings: Formula
    read: Mask
    plain: list[int | None]


@dataclass(frozen=True, eq=False)
class Ports:
    """A linear plant as its user sees it. `function(x, u, p)` gives the `outputs` (a unit by name).

    Any function of time within `bounded` (inputs + outputs,) is added to each input and output.
    That adds at most `on_states` to the equations, and at most `on_outputs` to the outputs.
    A discrete one may know its `period`, which its equations do not show.
    """

    outputs: Mapping[str, str]
    function: Any
    bounded: Array
    on_states: Array
    on_outputs: Array
    period: float | None


@dataclass(frozen=True)
class Tolerances(Plain):
    """A reading is off by at most `noise` (sensors,), plus Gaussian noise of `noise_std` that
    stays within so many `deviations`. Each start is within `start` (states,) of the stated."""

    noise: Array
    noise_std: Array
    deviations: float
    start: Array

    @property
    def bound(self) -> Array:
        """On the error (sensors,) of one reading."""
        return np.asarray(self.noise + self.deviations * self.noise_std)
