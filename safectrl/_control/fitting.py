"""A data sheet beside old logs: the ranges that they prove, a best estimate, or what is false."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from safectrl._control.lessons import lessons_for
from safectrl._control.sensing import tolerances_of
from safectrl._core.arrays import Array
from safectrl._core.progress import report
from safectrl._core.trajectory import OldLog
from safectrl._knowledge.cells import Cell, Coordinates
from safectrl._knowledge.lesson import Basis
from safectrl._methods.fit.linear import Equations
from safectrl._methods.fit.widening import Explanation, Fitter, Logs, likeliest
from safectrl._plants.declaration import system_of, task_of
from safectrl._plants.gauges import Gauges
from safectrl._plants.linear import seen_of
from safectrl._plants.replay import begun_at, system_for
from safectrl._proofs.carrying import taught
from safectrl._proofs.enclosure import PRECISION
from safectrl._proofs.enclosure.motion import Drive
from safectrl._proofs.narrowing import cut
from safectrl._proofs.old_logs import Replay, learnt
from safectrl._rigs.setup import Setup
from safectrl._system.data_sheet import Tolerances
from safectrl._system.system import System
from safectrl._task.settings import ControlSettings

STARTS = 4  # cells, from which a fit looks for parameters that explain the logs
HEAD = 250  # steps of each log, on which every entry of the data sheet is tried as the cause
AT_REST = "A linear plant's log must begin at rest, with its outputs at 0."


@dataclass(frozen=True)
class Response:
    """What the sensors would have read (steps + 1, sensors) in a `log` at the best estimate:
    `simulated` from its start, and `predicted` from the readings up to the step before.
    A reading may be off by its `noise` (sensors,)."""

    log: OldLog
    noise: Array
    simulated: Array
    predicted: Array


@dataclass(frozen=True)
class Fitted:
    """The `cells` hold the truth, and leave these `ranges`. The rest proves nothing.

    With no cells, `bounded` is the least that explains the logs, and `others` are any likelier
    causes. If it is the proof that left none, it was `refuted` by this log, within so many steps.
    """

    cells: list[Cell]
    ranges: dict[str, tuple[float, float]]
    estimate: dict[str, float]
    responses: list[Response]
    refuted: tuple[int, int] | None = None
    bounded: dict[str, float] | None = None
    others: Sequence[Explanation] = ()


class Fitting:
    """Add each of so many `logs`, and then fit. `start` replaces the plant's initial value of each
    state and input that it names. `notes` has, for each log, what is assumed or left out."""

    def __init__(
        self, setup: Setup, given: ControlSettings, start: Mapping[str, float], logs: int
    ) -> None:
        if setup.plant is None or setup.sheet is None:
            raise ValueError(
                "there is nothing to fit: declare a Plant with `parameters`, each with its range"
            )
        self.plant, self.sheet, self._start = setup.plant, setup.sheet, start
        self.system, self.tolerances = system_of(self.plant), tolerances_of(given, setup)
        # An output alone does not say where a linear plant's inner states begin.
        whole = [*self.system.states] == [*seen_of(self.plant)]
        named = [*(self.system.units if whole else self.system.inputs)]
        for name, value in start.items():
            if name not in named or not np.isfinite(value):
                raise ValueError(
                    f"--initial-state takes a number for any of {', '.join(named)}; "
                    f"got {name}={value:g}" + ("" if whole else f". {AT_REST}")
                )
        self.basis = Basis.of(self.system, self.tolerances)
        self.jumps = Gauges(self.plant, self.tolerances).follows_the_step
        self._coordinates = Coordinates(self.sheet, self.system.dt)
        lessons = lessons_for(self.basis, given.learnt_from, None, real=True)
        self._cells = taught(lessons, self.basis, self._coordinates)
        self._replays, self.notes = list[Replay](), list[list[str]]()
        self._risk = (1 - given.confidence) / logs

    def add(self, log: OldLog) -> int:
        """The steps that will be used. Raises ValueError if the data sheet cannot follow it."""
        notes, steps = [], self.plant.horizon
        try:
            system = system_for(self.plant, log.inputs, log.dt)
        except ValueError as fault:
            log = replace(log, inputs=log.inputs[:steps], readings=log.readings[: steps + 1])
            system = system_for(self.plant, log.inputs, log.dt)
            notes.append(f"Only the horizon's {steps} steps are used, since beyond them: {fault}")
        tolerances = self.tolerances
        if count := np.isfinite(log.readings[:, tolerances.noise_std > 0]).sum():
            deviations = max(tolerances.deviations, float(-ndtri(self._risk / (2 * count))))
            tolerances = replace(tolerances, deviations=deviations)
        replay = self._replay(log, system, self._start, tolerances)
        if found := replay.contradicted_start():
            sensor, expected = found
            odd = (
                f"{[*self.sheet.sensors][sensor]} reads {log.readings[0, sensor]:g} at first, and "
                f"the stated start gives {expected:z.6g}"
            )
            odd += " (it must be read before its row's input acts)" * bool(self.jumps[sensor])
            replay = self._from_first_row(log, system, tolerances, odd)
            notes.append(f"It is taken to begin at its first readings, since {odd}.")
        self._replays.append(replay)
        self.notes.append(notes)
        return len(log.inputs)

    def fit(self) -> Fitted:
        replays, coordinates = self._replays, self._coordinates
        cells, index, steps = learnt(replays, self._cells)
        # A fit has one bound on all starts, and the widest explains most.
        widest = np.max([one.tolerances.start for one in replays], axis=0)
        tolerances = replace(replays[0].tolerances, start=widest)
        logs = [(Equations(one.system, one.task, tolerances), one.drive) for one in replays]
        fitter, likely = Fitter(logs), sorted(cells or self._cells, key=lambda cell: cell.misfit)
        starts = [logs[0][0].values(coordinates.values(cell.best)) for cell in likely[:STARTS]]
        if not cells:
            return replace(self._explained(logs, starts[0], steps), refuted=(index, steps))
        # The proof's bounds have slack, so it may keep parameters although none explain the logs.
        for values in starts:
            if not (programs := fitter.programs(values)) or not fitter.fails(programs):
                break
        else:
            return self._explained(logs, starts[0], HEAD)
        for replay, notes in zip(replays, self.notes, strict=True):
            if (steps := replay.followed) < len(replay.log.inputs):
                notes.append(
                    f"The ranges rest on its first {steps:,} steps: the proof has no bound beyond "
                    "them, or would take too much memory."
                )
        if programs:
            values = logs[0][0].values(self._among(cells, programs.least_squares()))
        return Fitted(cells, coordinates.ranges(cells), *self._at(logs, values))

    def _replay(
        self, log: OldLog, system: System, start: Mapping[str, float], tolerances: Tolerances
    ) -> Replay:
        declared = begun_at(system, task_of(self.plant), len(log.inputs), start)
        return Replay(log, *declared, tolerances, self._coordinates)

    def _from_first_row(
        self, log: OldLog, system: System, tolerances: Tolerances, fault: str
    ) -> Replay:
        """A log that begins elsewhere says nothing of what its first row does not read."""
        sheet, states, first = self.sheet, [*system.states], log.readings[0]
        start, tolerance = dict(self._start), tolerances.start.copy()
        if states != [*seen_of(self.plant)]:
            raise ValueError(
                f"{fault}. {AT_REST} Check --begins-at, the units, any offset and --state-noise."
            )
        errors = tolerances.bound + log.timing + PRECISION * np.fmax.reduce(np.abs(log.readings))
        for sensor, state in enumerate(sheet.plain):
            if state is not None and np.isfinite(first[sensor]):
                start[states[state]] = float(first[sensor])
                tolerance[state] = errors[sensor]
        late = zip(system.inputs, sheet.lag, sheet.delay, strict=True)
        late_inputs = [name for name, *at in late if at != [None, None]]
        if unknown := [name for name in (*states, *late_inputs) if name not in start]:
            flag = ",".join(f"{name}=VALUE" for name in unknown)
            raise ValueError(
                f"{fault}. If the log begins elsewhere, state what its first row does not show, "
                f"as --initial-state {flag}, and any doubt of a state as --reset-tolerance. "
                "Otherwise check --begins-at, the units and --state-noise."
            )
        readings = log.readings.copy()
        readings[0, self.jumps] = np.nan  # they saw an input that is not in the log
        log, tolerances = replace(log, readings=readings), replace(tolerances, start=tolerance)
        return self._replay(log, system, start, tolerances)

    def _among(self, cells: list[Cell], values: Array) -> Array:
        """The values of the sheet's parameters, moved into the nearest cell."""
        point = self._coordinates.of(np.clip(values[: len(self.sheet.names)], *self.sheet.ranges))
        off = [np.abs(np.linalg.solve(c.axes, point - c.centre)).max(initial=0) for c in cells]
        cell = cells[int(np.argmin(off))]
        return self._coordinates.values((cut(replace(cell, best=point), None) or cell).best)

    def _explained(self, logs: Logs, values: Array, steps: int) -> Fitted:
        """Of logs that need a wider data sheet. All entries are tried on their first `steps`, and
        the likeliest on the whole."""
        equations = logs[0][0]

        def of_bounded(found: list[Explanation]) -> list[Explanation]:
            return [one for one in found if {*one.entries} <= {*equations.bounded}][:1]

        steps, fitter = min(steps, HEAD), Fitter(logs)
        found = Fitter([(own, log.head(steps)) for own, log in logs]).ranked(values)
        if any(len(log.inputs) > steps for _, log in logs):
            tried = [one.entries for one in (*likeliest(found), *of_bounded(found))]
            values = found[0].values if found else values
            found = fitter.ranked(values, tried) if of_bounded(found) else []
            found = found if of_bounded(found) else fitter.ranked(values, fitter.kinds)
        least, bounded = of_bounded(found), None
        for one in least:
            values, needed = one.values, dict(zip(one.entries, one.widenings, strict=True))
            stated = zip(equations.disturbed, equations.bounded, equations.bounds, strict=True)
            bounded = {name: needed[i].needed if i in needed else float(b) for name, i, b in stated}
            bounded = {name: size for name, size in bounded.items() if size}
        others = [one for one in likeliest(found) if one.entries not in [b.entries for b in least]]
        return Fitted([], {}, *self._at(logs, values), None, bounded, others)

    def _at(self, logs: Logs, values: Array) -> tuple[dict[str, float], list[Response]]:
        report("Simulating the best estimate")
        responses = [
            Response(
                replay.log,
                replay.tolerances.bound + replay.log.timing,
                *(own.linearised(values, one).seen for one in (Drive(log.inputs), log)),
            )
            for replay, (own, log) in zip(self._replays, logs, strict=True)
        ]
        return dict(zip(self.sheet.names, values.tolist(), strict=False)), responses
