"""What a Mismatch beside a data sheet adds to the equations, and where it is claimed."""

from dataclasses import dataclass, replace
from typing import Self

import casadi as ca
import numpy as np

from safectrl._core.arrays import Array
from safectrl._proofs.enclosure.forms import Range
from safectrl._system.data_sheet import Formula
from safectrl._system.mismatch import Mismatch, MismatchBounds
from safectrl._system.system import System
from safectrl._task.limit import Constraint, Limit
from safectrl._task.task import Task


@dataclass(frozen=True)
class Unknown:
    """While the states are `within`, all that is added to their equations lies in `size`. Between
    two trials it differs by `slope` (states, states + inputs) times the move, and by `varies`.

    `size` says nothing of the `unsized` states. Each of those has a sensor that always reads it.
    """

    size: Range
    slope: Range
    varies: Array
    within: Range
    unsized: dict[int, int]

    @classmethod
    def of(cls, system: System) -> Self:
        """Raises ValueError, naming the entry, if the data sheet's proof cannot use it."""
        assert system.sheet is not None
        names, bounded = ([*system.states], [*system.inputs]), system.sheet.bounded
        stated = system.mismatch or MismatchBounds.of(Mismatch(), *names, False)
        erring = stated.slope.any(axis=(0, 2)) | (stated.varies > 0)
        unsized = np.flatnonzero(erring & ~stated.size.any(axis=0) & (system.dt is None)).tolist()
        always = zip(system.sheet.plain, np.ravel(system.sheet.read.all(axis=0)), strict=True)
        sensors = {state: sensor for sensor, (state, read) in enumerate(always) if read}
        if unread := [state for state in unsized if state not in sensors]:
            raise ValueError(
                f"{stated.entry('size', unread[0])} is missing: beside a data sheet, state how "
                "large that error can be, or measure that state at every step"
            )
        if unsized and system.varies.any():
            raise ValueError(
                f"{stated.entry('size', unsized[0])} is missing: where a parameter varies, no "
                "earlier trial bounds that error"
            )
        if system.dt and not system.continuous and np.isfinite(stated.within).any():
            raise ValueError(
                "beside a data sheet, mismatch.within is proved on the differential equation and "
                "not on Runge-Kutta steps: state continuous=True"
            )
        size = Range(stated.size[0] - bounded, stated.size[1] + bounded)
        slope, within = Range(*stated.slope), Range(*stated.within)
        read_by = {state: sensors[state] for state in unsized}
        # A pair of trials shares its parameters, so none is formed where those differ.
        varies = stated.varies + 2 * bounded + (np.inf if system.varies.any() else 0)
        return cls(size, slope, varies, within, read_by)

    @property
    def repeats(self) -> bool:
        """Can two trials differ by less than either is in doubt?"""
        return bool(self.unsized or (self.varies < self.size.radius).any())

    @property
    def confined(self) -> list[int]:
        """The states that have a `within`."""
        return [*np.flatnonzero(np.isfinite(self.within).any(axis=0)).tolist()]


def kept_within(system: System, task: Task) -> Task:
    """The task with one more limit for each state that has a `within`. Their rows come last."""
    unknown, terms = Unknown.of(system), task.terms
    if not (states := unknown.confined):
        return task
    assert terms and system.mismatch  # noqa: PT018
    ends, own = np.transpose(unknown.within)[states], terms.quantities.function
    rows = [
        Constraint(step, limit, sign, float(bound))
        for step in range(task.horizon)
        for limit, pair in enumerate(ends, len(task.limits))
        for sign, bound in zip((-1, 1), pair, strict=True)
        if np.isfinite(bound)
    ]
    names, given = [system.mismatch.entry("within", state) for state in states], own.sx_in()
    function = ca.Function("quantities", given, [ca.vertcat(own(*given), given[0][states])])
    return replace(
        task,
        limits=[*task.limits, *(Limit(a, *b) for a, b in zip(names, ends.tolist(), strict=True))],
        bands=[*task.bands, *(np.outer(pair, np.ones(task.horizon)) for pair in ends)],
        rows=[*task.rows, *rows],
        terms=replace(
            terms,
            quantities=Formula(function, terms.quantities.table),
            throughout=np.append(terms.throughout, [system.continuous] * len(states)),
        ),
    )
