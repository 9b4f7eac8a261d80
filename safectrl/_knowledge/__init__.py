"""What the logs have shown, beyond their own values. It grows with each trial, and is saved."""

from dataclasses import dataclass, field

import numpy as np

from safectrl._core.arrays import Array
from safectrl._knowledge.aim import Aim
from safectrl._knowledge.cells import Cell
from safectrl._knowledge.lesson import Basis

Refutation = dict[str, int]  # from the name of what was stated, to where it was contradicted


@dataclass(frozen=True)
class Band:
    """The trial at `point` keeps each limit's quantity (steps, limits) between `low` and `high`,
    and each constraint (m,) below `rows`. It is `proved` if that keeps every limit.

    `outline` (2, steps, instants, limits) has the low and high at even instants of each step.
    """

    point: Array
    low: Array
    high: Array
    rows: Array
    proved: bool
    outline: Array | None = None


@dataclass(frozen=True)
class Baseline:
    """The `inputs` (steps, inputs) and `readings` (steps + 1, sensors) of one logged trial, and
    the `timing` of its Trajectory."""

    id: int
    inputs: Array
    readings: Array
    timing: Array | None = None


@dataclass
class Learnt:
    """Of a plant with a data sheet. The `cells` hold every parameter that is still possible, and
    `ranges` has each one's low and high: before the first log, and then after each.

    The rest proves nothing. For each trial by its id, `estimates` has the cost and the constraints,
    and `states` the states (steps + 1, states). `drift` (steps, states) is what the last log added
    to them before each step, that the best fit does not explain.
    """

    cells: list[Cell]
    ranges: list[dict[str, tuple[float, float]]]
    band: Band | None = None  # of the next trial, from these cells
    bands: dict[int, Band] = field(default_factory=dict)  # by id, as each trial was handed out
    estimates: dict[int, Array] = field(default_factory=dict)
    states: dict[int, Array] = field(default_factory=dict)
    drift: Array | None = None
    baseline: Baseline | None = None  # beside which trials are proved, if a mismatch repeats
    basis: Basis | None = None  # by which another run knows whether the cells hold for it
    # By id: about what each row of the goals was, and what it is proved to be at most (2, g).
    goals: dict[int, Array] = field(default_factory=dict)


@dataclass
class Knowledge:
    """It holds under one statement of the model, its errors and the sensors, and is rebuilt from
    the logs when that changes. The driver and the proofs write it; a method only reads."""

    refuted: Refutation = field(default_factory=dict)
    # The trials that were proved from another statement, and cannot be from this one.
    voided: set[int] = field(default_factory=set)
    # Of the cost and each constraint, where readings have been seen to come in steps.
    reading_step: Array = field(default_factory=lambda: np.zeros(1))
    withdrawn: list[Array] = field(default_factory=list)  # points whose readings await a repeat
    learnt: Learnt | None = None
    aim: Aim | None = None  # at the goals, of a search without a data sheet

    def refute(self, refutation: Refutation) -> None:
        """The first place at which an entry was contradicted stands."""
        for name, where in refutation.items():
            self.refuted.setdefault(name, where)
