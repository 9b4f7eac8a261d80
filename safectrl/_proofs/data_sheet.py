"""The certificate from a data sheet: what each log leaves of it, and which trials it proves."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Self

import numpy as np

from safectrl._core import saved
from safectrl._core.arrays import Array, Mask
from safectrl._core.progress import report
from safectrl._core.reading import Reading
from safectrl._core.sample import Sample
from safectrl._knowledge import Band, Baseline, Knowledge, Learnt, Refutation
from safectrl._knowledge.cells import Cell, Coordinates, Regime
from safectrl._knowledge.lesson import Basis, Lesson
from safectrl._proofs.carrying import moved, taught
from safectrl._proofs.enclosure import Bounds, Enclosure
from safectrl._proofs.enclosure.motion import Drive, Motion
from safectrl._proofs.enclosure.outline import outline
from safectrl._proofs.enclosure.pair import Pair
from safectrl._proofs.enclosure.sets import MOST_FOR_GENERATORS
from safectrl._proofs.enclosure.size import check_size
from safectrl._proofs.enclosure.sketch import Draughtsman, Sketch
from safectrl._proofs.enclosure.unknown import Unknown, kept_within
from safectrl._proofs.narrowing import LOOSE, cut_once, halves, narrow
from safectrl._proofs.protocol import Verdict
from safectrl._system.data_sheet import Tolerances
from safectrl._system.system import System
from safectrl._task.goals import Goals
from safectrl._task.problem import Problem
from safectrl._task.structure import InputMap
from safectrl._task.task import Task

THE_SHEET = "the data sheet"  # as a refutation names it
MOST_PARTS = 160  # into which the cells are halved to prove a trial
DEEPEST = 11  # halvings of one cell for a first trial, which no log has narrowed them for
TELLING = 6  # parts that are tried first, since they decided the last proof
SLIGHT = 1e-3  # of how far a limited quantity moves: a smaller error is not worth a finer cell
SLIGHT_IF_LARGE = 1e-2  # the same where each cell takes seconds


class SheetCertificate:
    """Points are in the problem's free variables. It reads and writes the run's knowledge.

    The `task` has the `declared` constraints first, and then those that keep `mismatch.within`.
    Raises NoRule if the equations cannot be bounded.
    """

    def __init__(
        self,
        system: System,
        task: Task,
        controls: InputMap,
        tolerances: Tolerances,
        problem: Problem,
        knowledge: Knowledge,
        lessons: Sequence[Lesson] = (),
    ) -> None:
        assert system.sheet is not None
        check_size(system, task.horizon)
        self.declared, task = len(task.rows), kept_within(system, task)
        self.system, self.task, self.controls, self.tolerances = system, task, controls, tolerances
        self.problem, self.knowledge, self.lessons = problem, knowledge, lessons
        self.coordinates = Coordinates(system.sheet, system.dt)
        step, limit, sign, self.bounds = np.reshape(task.rows, (-1, 4)).T
        self._rows, self._high = (step.astype(np.intp), limit.astype(np.intp)), sign > 0
        self._feedback = None
        if (gain := controls.gain) is not None:
            columns = [0 * gain[:, 0] if at is None else gain[:, at] for at in system.sheet.plain]
            self._feedback = np.transpose(columns)
        self._motion = cache(partial(self._build, system, task))
        self._pair, self._unknown = cache(Pair), Unknown.of(system)
        self._parts: list[Cell] = []  # the cells, halved where a trial's proof needed that
        self.motion(self.cells[0].regime)

    @property
    def cells(self) -> list[Cell]:
        """They hold every parameter that is still possible, or did until the sheet was refuted."""
        return self.learnt.cells

    @property
    def learnt(self) -> Learnt:
        if self.knowledge.learnt is None:
            basis = Basis.of(self.system, self.tolerances)
            cells = taught(self.lessons, basis, self.coordinates)
            self.knowledge.learnt = Learnt(cells, [self.coordinates.ranges(cells)], basis=basis)
        return self.knowledge.learnt

    @property
    def best(self) -> Cell:
        """The one point that fits best."""
        cell = min(self.cells, key=lambda cell: cell.misfit)
        return cell.at(cell.best)

    @cached_property
    def implied(self) -> Mask:
        """The constraints (m,) that are kept with no proof. Under a feedback there are none."""
        return np.isin(np.arange(self.bounds.size), self.problem.implied) & (self._feedback is None)

    @cached_property
    def widths(self) -> Array:
        """Of the band (m,) that each constraint is a side of."""
        ends = {(*row[:3],): row[3] for row in self.task.rows}
        sides = (
            (ends.get((k, i, 1), np.inf), ends.get((k, i, -1), -np.inf))
            for k, i, *_ in self.task.rows
        )
        return np.array([high - low for high, low in sides])

    @property
    def digest(self) -> str:
        """Of all that the knowledge and the proofs rest on, but for the tolerances."""
        sheet, terms, system = self.system.sheet, self.task.terms, self.system
        assert sheet is not None
        assert terms is not None
        formulas = sheet.dynamics, sheet.readings, terms.quantities, terms.cost
        texts = [f.serialize() for f in (terms.initial_state, *(one.function for one in formulas))]
        stated = system.dt, system.substeps, system.mismatch, self.task.rows, self.controls.gain
        return saved.digest(
            (texts, sheet, terms, stated, *filter(np.any, [system.varies, self.task.slack]))
        )

    def motion(self, regime: Regime, logged: bool = False) -> Motion:
        """A trial that has been `logged` has known inputs, whatever feedback gave them."""
        copying = logged and bool(self._unknown.unsized)
        return self._motion(regime, not logged and self._feedback is not None, copying)

    def plain(self, regime: Regime) -> Motion:
        """With known inputs, by the equations alone."""
        return self._motion(regime, False, False)

    def drive(self, point: Array) -> Drive:
        inputs, controls = self.controls.feedforward(self.problem.embed(point)), self.controls
        saturates = controls.gain is None and controls.limits is not None
        return Drive(np.clip(inputs, *controls.limits) if saturates else inputs)  # type: ignore[misc]

    def sketch(self, point: Array, plant: Cell | None = None) -> Sketch:
        """The path of one `plant`, by default the best fit. It proves nothing."""
        best, drive = plant or self.best, self.drive(point)
        motion, noise = (
            self.motion(best.regime),
            np.zeros((len(drive.inputs) + 1, self.tolerances.noise.size)),
        )
        with np.errstate(all="ignore"):
            return Draughtsman(motion, best, drive, noise, np.zeros(motion.size)).afresh()

    def over(self, cell: Cell, point: Array) -> Enclosure:
        """The trial at `point` over one cell, to guide a plan."""
        return self._enclose("Planning a trial", cell, self.drive(point))

    # Proving

    def band(self, point: Array, hasty: bool = False, depth: int = 0) -> Band:
        """Bounds on the trial at `point`, for every parameter that is still possible.

        If it is `hasty`, a band that is not proved may hold only the parameters that showed so.
        So may one with a `depth`: a cell is then halved until it is proved, up to so many times.
        """
        if (known := self.learnt.band) and np.array_equal(known.point, self.problem.embed(point)):
            return known
        drive, best = self.drive(point), self.best
        waiting = deque((cell, 0) for cell in (self.cells if depth else self._parts or self.cells))
        sketches: dict[Regime, Sketch] = {}
        parts, bounds, outlines = list[Cell](), list[Bounds](), []

        @cache
        def at_best() -> Bounds:
            return self._enclose("Proving a trial", best, drive, sketches.get(best.regime)).limits

        def kept(low: Array, high: Array) -> bool:
            return bool(((self.rows(low, high) < 0) | self.implied).all())

        while waiting:
            cell, halved = waiting.popleft()
            enclose = partial(self._enclose, "Proving a trial", cell, drive)
            enclosure = enclose(sketches.get(cell.regime))
            if enclosure.motion.signs and cell.regime not in sketches:
                enclosure = enclose(enclosure.sketch)
            sketches[cell.regime] = enclosure.sketch
            fails = not kept(*enclosure.limits[:2])
            room = halved < depth if depth else len(parts) + len(waiting) + 2 <= MOST_PARTS
            if (
                room
                and cell.centre.size
                and (fails if depth else self._holds_back(enclosure, at_best))
            ):
                both = [(half, halved + 1) for half in halves(enclosure, cell)]
                (waiting.extendleft if depth else waiting.extend)(both)  # the deep fail soonest
                if parts or waiting:
                    continue
            parts.append(cell)
            bounds.append(enclosure.limits)
            outlines.append(outline(enclosure))
            told = hasty and self._parts and len(parts) == TELLING
            if (depth and fails) or (told and not all(kept(*one[:2]) for one in bounds)):
                break
        # Not before they hold every cell: the loop may be interrupted.
        self._parts = [*(parts[i] for i in self._most_telling(bounds)), *(c for c, _ in waiting)]
        low, high = np.min([one.low for one in bounds], 0), np.max([one.high for one in bounds], 0)
        if self._unknown.unsized and not self.learnt.baseline:  # only a baseline bounds that error
            low, high = np.full_like(low, -np.inf), np.full_like(high, np.inf)
        rows, slew = self.rows(low, high), self.controls.slew
        rows = slew.filled(rows, drive.inputs) if slew else rows
        proved = not waiting and kept(low, high) and self._cannot_saturate(low, high)
        edges = np.array([np.min(outlines, axis=0)[0], np.max(outlines, axis=0)[1]])
        proved = proved and not self.knowledge.refuted
        return Band(self.problem.embed(point), low, high, rows, proved, edges)

    def keep(self, band: Band) -> None:
        """Save a band from `band` with the knowledge, so that its proof is not made again."""
        self.learnt.band = band

    def rows(self, low: Array, high: Array) -> Array:
        """Each constraint (m,) at its worst, for quantities (steps, limits) within these."""
        above, below = high[self._rows] - self.bounds, self.bounds - low[self._rows]
        return np.asarray(np.where(self._high, above, below))

    def prove(self, origin: Sample | None, points: Array) -> "SheetProof":
        bands = [
            self.band(point, depth=0 if self.learnt.estimates else DEEPEST) for point in points
        ]
        self.keep(bands[-1])
        return SheetProof(np.array([band.proved for band in bands]))

    def record(self, origin: Sample, samples: list[Sample], probes: bool) -> Refutation:
        return {}  # each log is learnt from as it comes

    def enlarged(self, factor: float) -> Self:
        return self  # nothing says which entry was false

    # Learning

    def learn(self, id: int, reading: Reading) -> Refutation:
        """Narrow the cells by a whole log, and estimate what its sensors do not show."""
        log, learnt = reading.trajectory, self.learnt
        if learnt.band and learnt.band.proved:
            learnt.bands[id] = learnt.band
        if log is None or log.readings is None or log.steps < self.task.horizon:
            return {}
        assert self.system.sheet is not None
        readings = np.where(self.system.sheet.read, log.readings, np.nan)
        drive = Drive.logged(log.inputs, readings, log.timing)

        def enclose(cell: Cell, sketch: Sketch | None, steps: int) -> Enclosure:
            return self._enclose(f"Learning from trial {id}", cell, drive, sketch, steps, False)

        left = [] if self.knowledge.refuted else narrow(learnt.cells, enclose, log.steps)
        refutes = {} if left else {THE_SHEET: id}
        if left and learnt.baseline:
            left, refutes = self._beside_slopes(left, drive)
        learnt.cells, learnt.band, self._parts = left or learnt.cells, None, []
        self._estimate(id, reading, drive, proved=bool(left))
        if left:
            learnt.cells = moved(left, self.coordinates.names, self.coordinates, self.system.varies)
        learnt.ranges.append(self.coordinates.ranges(learnt.cells))
        return refutes

    def fit(self, drive: Drive, doing: str) -> Enclosure:
        """A logged trial, at the parameters that fit best."""
        enclose = partial(self._enclose, doing, self.best, drive)
        return enclose(enclose(None).sketch)

    def _estimate(self, id: int, reading: Reading, drive: Drive, proved: bool) -> None:
        """From a filter at the best fit. No limit counts as broken unless that is shown."""
        fit, n = self.fit(drive, f"Learning from trial {id}"), len(self.system.states)
        limits, path, firsts = fit.limits, fit.sketch.values, fit.defects.pieces.firsts
        before = fit.defects.before[:n, 0].T
        self.learnt.drift = np.nan_to_num(path[firsts, 0, :n] - before[:-1], posinf=0, neginf=0)
        with np.errstate(all="ignore"):
            at_end = fit.seen[0][1:, self.tolerances.noise.size : -1, 0]
            low = np.fmin(limits.low + limits.error, at_end)
            rows = np.nan_to_num(
                self.rows(low, high := np.fmax(limits.high - limits.error, at_end))
            )
        broken = (
            self._surely_broken(drive) if proved and (rows > 0).any() else np.zeros(rows.size, bool)
        )
        rows = np.where(broken, rows, np.minimum(rows, -1e-12 * (1 + np.abs(self.bounds))))
        rows = np.append(rows[: self.declared], reading.constraints[self.declared :])  # a rig's own
        costs = fit.seen[0][1:, -1, 0]
        cost = costs[known := np.isfinite(costs)].sum()
        if not known.all():  # the filter's fault and not the log's, but it must not rank first
            cost = max([cost, *(one[0] for one in self.learnt.estimates.values())])
        self.learnt.estimates[id] = np.append(cost, rows)
        self.learnt.states[id] = before
        if goals := self.problem.goals:
            about = goals.values(low, high)
            self.learnt.goals[id] = np.array([about, self._goals_at_most(goals, id, drive)])
        motion, bounded = fit.motion, np.isfinite(fit.errors.within).all()
        if self._unknown.repeats and motion.stages == 1 and bounded and not broken.any():
            assert drive.readings is not None
            timing = np.zeros(drive.readings.shape[1]) + drive.timing
            self.learnt.baseline = Baseline(id, drive.inputs, drive.readings, timing)

    def _goals_at_most(self, goals: Goals, id: int, drive: Drive) -> Array:
        """Their rows (g,) in a logged trial, whichever the parameters are: by the enclosure of its
        log if that stays `within`, or by the band that proved it."""
        each = [self._enclose("Judging a trial", cell, drive).limits for cell in self.cells]
        low, high = np.min([one.low for one in each], 0), np.max([one.high for one in each], 0)
        most = goals.values(low, high)
        most[np.isnan(most) | ~(self.rows(low, high)[self.declared :] < 0).all()] = np.inf
        if (band := self.learnt.bands.get(id)) and self._feedback is None:
            asked = self.drive(self.problem.project(band.point)).inputs
            if np.array_equal(asked, drive.inputs):
                most = np.fmin(most, goals.values(band.low, band.high))
        return most

    def _surely_broken(self, drive: Drive) -> Mask:
        """The constraints (m,) that a logged trial broke, whichever the parameters are."""
        ends = (self._enclose("Judging a trial", cell, drive).limits.at_end for cell in self.cells)
        return np.asarray(np.min([self.rows(high, low) for low, high in ends], axis=0) > 0)

    def _enclose(
        self,
        doing: str,
        cell: Cell,
        drive: Drive,
        sketch: Sketch | None = None,
        steps: int | None = None,
        watch: bool = True,
    ) -> Enclosure:
        report(doing)
        motion = self.motion(cell.regime, logged=drive.readings is not None)
        if drive.readings is None and self.learnt.baseline:
            return self._beside_the_baseline(cell, drive, sketch, watch)
        return Enclosure(motion, cell, drive, self.tolerances, sketch, steps, watch)

    def _beside_the_baseline(
        self, cell: Cell, drive: Drive, sketch: Sketch | None, watch: bool
    ) -> Enclosure:
        log = self.learnt.baseline
        assert log is not None
        plain = self.plain(cell.regime)
        trial = self.motion(cell.regime) if drive.readings is None else plain
        pair = self._pair(trial, plain, self.motion(cell.regime, logged=True))
        both = pair.drive(drive, Drive.logged(log.inputs, log.readings, log.timing))
        return Enclosure(
            pair, cell, both, pair.tolerances(self.tolerances, both), sketch, watch=watch
        )

    def _beside_slopes(self, cells: list[Cell], drive: Drive) -> tuple[list[Cell], Refutation]:
        """What a log's difference from the baseline leaves of the cells. If nothing, they stay."""
        pairs = [self._beside_the_baseline(cell, drive, None, False) for cell in cells]
        if left := [cell for pair in pairs if (cell := cut_once(pair))]:
            return left, {}
        entry = "mismatch.slope" if np.any(self._unknown.slope) else "mismatch.varies"
        return cells, {entry: pairs[0].worst_step()}

    def _most_telling(self, bounds: list[Bounds]) -> list[int]:
        """The parts, first those whose bounds are the worst on most constraints that are near."""
        rows = np.nan_to_num([self.rows(one.low, one.high) for one in bounds], nan=np.inf)
        rows = rows.reshape(len(bounds), -1).clip(-1e100, 1e100)
        near = rows.max(axis=0) > -np.ptp(rows, axis=0)
        decided = np.bincount(rows[:, near].argmax(axis=0), minlength=len(bounds))
        return list(np.argsort(-decided, kind="stable"))

    def _holds_back(self, enclosure: Enclosure, point: Callable[[], Bounds]) -> bool:
        """Would a smaller cell take much off the bound on a limit that it comes close to? No cell
        has smaller errors than one `point`."""
        low, high, error = enclosure.limits[:3]
        if not np.isfinite(error).all():
            return bool(np.isfinite(point().error).all())
        share = SLIGHT if enclosure.motion.size <= MOST_FOR_GENERATORS else SLIGHT_IF_LARGE
        slight = share * ((high - error).max(axis=0) - (low + error).min(axis=0))
        matters = (error > slight)[self._rows] & (self.rows(low - error / 2, high + error / 2) > 0)
        if not matters.any():
            return False
        return bool((error > LOOSE * point().error + slight)[self._rows][matters].any())

    def _cannot_saturate(self, low: Array, high: Array) -> bool:
        """A feedback is proved as if it were linear, so limits must keep it off the rig's own."""
        if self._feedback is None or self.controls.limits is None:
            return True
        for name, (least, most) in zip(self.system.inputs, self.controls.limits.T, strict=True):
            own = [i for i, one in enumerate(self.task.limits) if one.name == name and not one.of]
            lowest, highest = (
                (low[:, own[0]].min(), high[:, own[0]].max()) if own else (-np.inf, np.inf)
            )
            if lowest < least or highest > most:
                return False
        return True

    def _build(
        self, system: System, task: Task, regime: Regime, fed_back: bool, copying: bool
    ) -> Motion:
        return Motion(system, task, regime, self._feedback if fed_back else None, copying)


@dataclass(frozen=True)
class SheetProof:
    proved: Mask

    def verdict(self, row: int, sample: Sample) -> Verdict:
        return Verdict(bool(self.proved[row]))
