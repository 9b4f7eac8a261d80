"""An old log's input in each step, from rows that need not lie on the steps.

A row shows an input's value, and not when it changed. Where that is in doubt, the user says how
inputs are held: from their "rows" until the next, or through the plant's "steps".
"""

from dataclasses import dataclass

import numpy as np

from safectrl._core.arrays import Array
from safectrl._files.steps import JITTER

HOLDS = ROWS, STEPS = "rows", "steps"
CHANCE = 0.01  # that changes at their rows all seem to be at the steps, below which they are
BY_ROWS = f"If each value was held from its row until the next, give --hold {ROWS}"


@dataclass(frozen=True)
class Switches:
    """The `values` (rows,) of the input `name`, and `when` each was logged, in steps of `dt`."""

    name: str
    when: Array
    values: Array
    dt: float

    def shown(self, steps: int, hold: str | None) -> int:
        """For how many of these `steps` it is known, from the start."""
        when = self.when
        if not when.size or when[0] > JITTER:
            raise ValueError(f"{self.name} has no value at the start; begin later with --begins-at")
        if hold == ROWS:
            return steps
        within = np.floor(when[when < steps + 1] + JITTER)
        if (self.values == self.values[0]).all():
            return int(min(when[-1] + 1 + JITTER, steps))
        if len(when) > 1 and (usual := np.median(np.diff(when))) > 1 + JITTER:
            raise ValueError(
                f"{self.name} is logged every {usual * self.dt:g} s and dt is {self.dt:g} s, so it "
                f"may have changed unseen. {BY_ROWS}; or name the unit of the times, if not s"
            )
        return int(np.append(np.isin(np.arange(steps), within), False).argmin())

    def changes(self, steps: int) -> tuple[Array, Array]:
        """Within so many steps: the time of the last row before each change, and of its first."""
        rows = np.flatnonzero(np.diff(self.values))
        rows = rows[(self.when[rows + 1] > 0) & (self.when[rows + 1] < steps - JITTER)]
        return self.when[rows], self.when[rows + 1]

    def off_the_steps(self, steps: int) -> bool:
        """Does a change first show in a row that is not a step's, but for jitter?"""
        before, after = self.changes(steps)
        return bool((np.abs(after - after.round()) > JITTER * (after - before).clip(0, 1)).any())

    def held(self, steps: int, hold: str | None) -> tuple[Array, float]:
        """Its value in each step (steps,), and the most (s) that a change has been moved."""
        before, after = self.changes(steps)
        step = _step_of(after)
        if self.off_the_steps(steps):
            worst = f"{self.name} changes at {after[(after - step).argmax()] * self.dt:g} s"
            for row in np.flatnonzero((before > step) | (hold == ROWS))[:1]:
                worst = worst if hold else f"{self.name} changes at {after[row] * self.dt:g} s"
                remedy = "Log the inputs at even times" if hold == ROWS else BY_ROWS
                raise ValueError(f"{worst}, within a step of {self.dt:g} s. {remedy}")
            # A logger that runs freely shows a change in the first row after the step.
            likely = (before < step).all() and (after - before).clip(0, 1).prod() < CHANCE
            if not (hold or likely):
                raise ValueError(
                    f"{worst}, or at the step before. If inputs change only every {self.dt:g} s, "
                    f"give --hold {STEPS}. {BY_ROWS}"
                )
        first = self.values[np.searchsorted(self.when, max(self.when[0], 0), "right") - 1]
        values = np.append(first, self.values[np.searchsorted(self.when, after, "right") - 1])
        moved = self.dt * np.abs(after - step).max(initial=0)
        return values[np.searchsorted(step, np.arange(steps), "right")], float(moved)


def _step_of(when: Array) -> Array:
    """The step that each time lies in, or is about to begin."""
    return np.floor(when + JITTER)
