"""The facts of a run that its report sets out: what is proved, and by what margins."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from safectrl._control.signals import Signals
from safectrl._core.arrays import Array
from safectrl._core.result import Result, Status
from safectrl._driver.records import Contents, Rollout
from safectrl._knowledge import Band, Knowledge, Refutation
from safectrl._system.mismatch import Mismatch

ROW = re.compile(r"(.*) ([<>])= (\S+) at step (\d+)", re.DOTALL)  # as a Task names a constraint


class Clearance(NamedTuple):
    """A quantity stays `margin` inside its `bound`, which is least at `step`.

    `side` is "<" or ">". It is empty for a constraint of which only the name is known.
    """

    name: str
    side: str
    bound: float
    step: int | None
    margin: float
    unit: str = ""
    is_input: bool = False

    @property
    def share(self) -> float:
        """Of the bound, by which margins in different units are ranked."""
        return self.margin / (abs(self.bound) or 1)


@dataclass(frozen=True)
class NextTrial:
    """A trial that is out, and that the run may still be waiting for. It takes the plant to know
    its `inputs`, and the `tube` (2, steps + 1, states + path limits) of a proof from slopes."""

    id: int
    awaited: bool
    proved: bool
    inputs: Array | None = None
    tube: Array | None = None


@dataclass(frozen=True)
class Told:
    """A trial that has been run, with its cost and constraints as the run counts them."""

    rollout: Rollout
    cost: float
    constraints: Array

    @property
    def id(self) -> int:
        return self.rollout.id

    @property
    def beyond(self) -> bool:
        """Did it trip, or read past a limit by however little?"""
        reading = self.rollout.reading
        return bool((reading and reading.tripped) or (self.constraints > 0).any())


@dataclass(frozen=True)
class Dossier:
    """A journal keeps no data sheet's `mismatch`, so that is None unless the plant is at hand."""

    title: str
    contents: Contents
    result: Result
    out: Sequence[NextTrial]
    mismatch: Mismatch | None = None
    linear: bool = False  # whose `bounded` is of inputs and outputs

    @cached_property
    def signals(self) -> Signals | None:
        plain = self.contents.problem.about.get("layout")
        return Signals.from_plain(plain) if plain else None

    @cached_property
    def knowledge(self) -> Knowledge:
        return knowledge_in(self.contents)

    @cached_property
    def told(self) -> list[Told]:
        rollouts, history = [one for one in self.contents.rollouts if one.told], self.result.history
        return [*map(Told, rollouts, history.fun, history.constraints)]

    @cached_property
    def best(self) -> Told | None:
        alike = (one for one in self.told if np.array_equal(one.rollout.applied, self.result.x))  # type: ignore[arg-type]
        known = np.isfinite(self.result.fun)
        return min(alike, key=lambda one: one.cost, default=None) if known else None

    @property
    def next(self) -> NextTrial | None:
        return next((trial for trial in self.out if trial.awaited), None)

    @property
    def all_times(self) -> bool:
        """Does a proof cover the time between the steps?"""
        from_a_sheet = self.contents.grounds.assumptions.tolerances is not None
        return from_a_sheet and bool(self.contents.problem.about.get("continuous"))

    @property
    def verdict(self) -> str:
        """The gravest thing to say of the next trial or, if none is out, of the run."""
        trial, result = self.next, self.result
        if self.knowledge.refuted:
            return "refuted"
        if result.n_unsafe:
            return "violation"
        if trial is None:
            return "certified" if result.certified else "uncertified"
        if self.is_start(trial.id):
            return "start"
        return "proved" if trial.proved else "unproved"

    def is_start(self, id: int) -> bool:
        return self.contents.problem.is_start(self.contents.rollouts[id].asked)

    def was_proved(self, id: int) -> bool:
        return self.contents.rollouts[id].verdict.proved and id not in self.knowledge.voided

    def band(self, id: int) -> Band | None:
        """That by which a data sheet proved this trial."""
        if (learnt := self.knowledge.learnt) is None or not self.was_proved(id):
            return None
        rollout, band = self.contents.rollouts[id], learnt.bands.get(id, learnt.band)
        point = rollout.asked if rollout.applied is None else rollout.applied
        return band if band and band.proved and np.array_equal(band.point, point) else None

    def clearances(self, constraints: Array) -> list[Clearance]:
        """The least of each side of each limit, but for those that have no value."""
        margins, least = -constraints[: len(self._rows)], []
        for rows in self._sides:
            if len(margins) > rows[-1] and not np.isnan(margins[rows]).all():
                row = rows[int(np.nanargmin(margins[rows]))]
                least.append(self._rows[row]._replace(margin=float(margins[row])))
        return least

    def proved_clearances(self, trial: NextTrial) -> list[Clearance]:
        """Empty if the proof gives no band, as one from constants does not."""
        if not trial.proved:
            return []
        if band := self.band(trial.id):
            rows = band.rows.copy()
            edge = list(self.contents.problem.implied)  # inputs on a bound, which cannot pass it
            rows[edge] = np.minimum(rows[edge], 0)
            return self.clearances(rows)
        return [] if trial.tube is None else self.clearances(self._worst_in_tube(trial))

    def _worst_in_tube(self, trial: NextTrial) -> Array:
        assert self.signals is not None
        assert trial.tube is not None
        assert trial.inputs is not None
        bounded = [*self.signals.states, *self.signals.paths]
        edges = {signal.name: trial.tube[:, 1:, i] for i, signal in enumerate(bounded)}
        for signal, values in zip(self.signals.inputs, trial.inputs.T, strict=True):
            edges.setdefault(signal.name, np.array([values, values]))

        for signal in self.signals.rates:
            edges[signal.name] = np.array([signal.from_inputs(trial.inputs, self.signals.dt)] * 2)

        def worst(row: Clearance) -> float:
            if row.name not in edges or row.step is None:
                return np.nan
            low, high = edges[row.name][:, row.step]
            return float(high - row.bound if row.side == "<" else row.bound - low)

        return np.array([*map(worst, self._rows)])

    @cached_property
    def _rows(self) -> list[Clearance]:
        names, m = self.contents.problem.names, self.result.history.constraints.shape[1]
        return [*self._parsed([*names, *(f"g{i}" for i in range(len(names), m))])]

    @cached_property
    def _sides(self) -> list[list[int]]:
        sides: dict[tuple[str, str], list[int]] = {}
        for index, row in enumerate(self._rows):
            sides.setdefault((row.name, row.side), []).append(index)
        return [*sides.values()]

    def _parsed(self, names: list[str]) -> Iterator[Clearance]:
        signals = self.signals or Signals([], [], [], None)
        applied = *signals.inputs, *signals.rates
        known = {one.name: one for one in (*signals.states, *applied, *signals.paths)}
        inputs, units = {one.name for one in applied}, dict(signals.sensors)
        for whole in names:
            if not (match := ROW.fullmatch(whole)) or not (signal := known.get(match[1])):
                yield Clearance(whole, "", 0.0, None, np.nan)
                continue
            name, side, step = match[1], match[2], int(match[4])
            # A name rounds its bound. The band has every digit, if this limit is the tightest.
            exact = signal.band[side == "<"][step]
            bound = exact if f"{exact:g}" == match[3] else float(match[3])
            unit = signal.unit or units.get(name, "")
            yield Clearance(name, side, bound, step, np.nan, unit, name in inputs)


def tightest(clearances: Sequence[Clearance]) -> Clearance | None:
    """An input is set and not predicted, so it counts only if it is broken or alone."""
    return min(
        clearances, key=lambda one: (one.is_input and one.margin >= 0, one.share), default=None
    )


def knowledge_in(contents: Contents) -> Knowledge:
    """Of contents that have been reviewed, which brings their checkpoint up to date."""
    if contents.checkpoint:
        return contents.checkpoint.knowledge
    refuted: Refutation = {}
    voided = set()
    for rollout in contents.rollouts:
        if contents.grounds_of(rollout.id).statement == contents.grounds.statement:
            refuted |= rollout.verdict.refutes
        else:
            voided.add(rollout.id)
    return Knowledge((contents.summary or {}).get("refuted", refuted), voided)


def out_on_record(contents: Contents, result: Result) -> list[NextTrial]:
    """The trials that are out, as far as the journal alone tells."""
    known, running = knowledge_in(contents), result.status is Status.RUNNING
    retired = {id for one in contents.withdrawals for id in one.later}
    in_doubt = known.refuted or contents.unjudged
    return [
        NextTrial(one.id, running, one.verdict.proved and not (in_doubt or one.id in known.voided))
        for one in contents.rollouts
        if not one.told and one.id not in retired
    ]
