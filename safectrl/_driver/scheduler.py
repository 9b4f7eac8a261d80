"""Takes a method's batches to rollouts, has each certified, and decides when all is over."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from safectrl._core import saved
from safectrl._core.arrays import Array
from safectrl._core.endings import Ending, Figure, Reason
from safectrl._core.errors import describe
from safectrl._core.progress import working
from safectrl._core.reading import Reading
from safectrl._core.result import Status
from safectrl._core.sample import Sample
from safectrl._driver.audit import Audit
from safectrl._driver.reading_checks import ReadingChecks
from safectrl._driver.records import Checkpoint, Phase, Place, Rollout
from safectrl._driver.remedy import after_excess, after_trip
from safectrl._driver.sheet_advice import NO_ENTRY, what_holds_most, what_to_widen
from safectrl._knowledge.aim import Aim
from safectrl._methods import method_for
from safectrl._methods.base import Batch, Brief, Steps
from safectrl._proofs.protocol import Verdict
from safectrl._system.stiffness import TooStiff
from safectrl._task.grid import COARSEST_ROUNDING
from safectrl._task.problem import check_search_size
from safectrl._task.settings import Settings
from safectrl._task.structure import Structure

ENLARGEMENT = 3.0  # of the stated bounds after a violation (Guo et al., Remark 4)
MAX_CAUTION = 1e12  # no bound is wrong by more; the limit that keeps breaking is not smooth
MORE_REPEATS = 4  # halves Gaussian noise
MAX_REPEATS = 16  # unless max_evals pays for more
IDLE_GRADIENTS = 10  # their worth of rollouts without a gain, after which no budget is to blame
MAX_IDLE_BATCHES = 100  # a method that asks only for known points is going round in circles
FEW = 100  # variables, below which a dense method plans too quickly to be worth a thread to watch
SETTLED = (Status.CONVERGED, Status.NOISE_FLOOR, Status.PRECISION_LIMIT)  # it can go no further


class InfeasibleStart(ValueError):
    """The start is not strictly feasible."""


class NoStart(ValueError):
    """No start is given, and none can be proved."""


class Scheduler:
    """`awaited` holds the ids of the rollouts that the method is waiting for, and `checkpoint`
    the latest state that a journal has yet to be given."""

    def __init__(self, audit: Audit, settings: Settings, structure: Structure | None) -> None:
        self.audit, self.method, self.phase = audit, method_for(settings), Phase()
        self.awaited: dict[int, None] = {}  # a set that keeps its order
        self.ending: Ending | None = None
        self.checkpoint: bytes | None = None
        self.stored: Sequence[Rollout] = ()  # which the method is expected to ask for again
        self._log, self._problem = audit.log, (problem := audit.log.problem)
        self._settings, self._structure = settings, structure
        controls, grid = structure and structure.controls, audit.log.grid
        self._snapper = controls.snapper(grid) if controls else grid.snap
        self._variables = int(problem.free.sum())
        self._budget = settings.max_evals or self.method.default_budget(self._variables)
        self._broken = False  # a limit broke, and the next phase has yet to begin
        self._steps: Steps[Ending] | None = None
        self._checks: ReadingChecks | None = None
        self._varies = audit.log.assumptions.rollouts_vary
        shape = (problem.step, problem.single, problem.max_step, problem.scale, problem.implied)
        errors, model = audit.log.assumptions.cost_errors, structure and structure.model
        self.digest = saved.digest((self.method.name, self.method, shape, errors, bool(model)))

    @property
    def searching(self) -> bool:
        """Is a method under way, that has asked for all that is awaited?"""
        return self._steps is not None

    def begin(self, phase: Phase, place: Place | None = None) -> None:
        """Start the method, afresh or from its saved place."""
        self.phase, self.awaited, self._broken, self._checks = phase, {}, False, None
        if place is None:
            self.audit.progress.nit = phase.nit
            self._save()
        self._steps = self._search(place)
        self._send(None)

    def go_on(self, out: list[int]) -> None:
        """After rollouts that no method of this run asked for: await those that are `out`, and
        then start afresh. A violation forbids that."""
        if self.ending is not None and self.ending.status is Status.VIOLATION:
            return
        self.ending, self._steps, self.stored = None, None, ()
        if self._broken or not out:
            self._restart(caution=ENLARGEMENT if self._broken else 1)
        elif self._log.nfev + len(out) > self._budget:
            self.end(self._out_of_budget())
        else:
            self.awaited = dict.fromkeys(out)
            self._save(resumable=False)

    def advance(self) -> None:
        """Once the batch is complete, get the next."""
        if self.ending is None and not self.awaited and not self._broken:
            self._send(self._samples()) if self.searching else self._restart()

    def finish(self, ending: Ending) -> None:
        """The method has ended. Another aim at the goals may yet do better, and repeats may
        lower the noise that stopped it."""
        log, goals = self._log, self._problem.goals
        if goals and ending.status in SETTLED and (aim := log.knowledge.aim):
            if later := aim.after(goals, samples := [*log.safe_samples()]):
                log.knowledge.aim = later
                return self._restart()
            if ending.status is Status.CONVERGED and aim.answer(samples).shortfall:
                ending = Reason.STALLED()  # an earlier trial may meet them, but is no optimum
        if ending.status is Status.NOISE_FLOOR and self._can_repeat_more():
            return self._restart(repeats=MORE_REPEATS)
        return self.end(self._for_the_goals(ending))

    def recover(self) -> None:
        """After a violation, and any rollouts that were under way, go on with wider bounds."""
        while self._broken and self.ending is None:
            self._restart(caution=ENLARGEMENT)

    def end(self, ending: Ending) -> None:
        """Stop. The first reason stands, unless a limit breaks later."""
        if self.ending is None or ending.status is Status.VIOLATION is not self.ending.status:
            self.ending, self.awaited = ending, {}

    def accept(self, id: int, applied: Array, reading: Reading) -> Verdict:
        """Record and judge a rollout."""
        self.awaited.pop(id, None)
        if self._log.m is None:
            check_search_size(self._variables, reading.constraints.size, self.method.dense)
        sample, verdict = self.audit.judge(id, applied, reading)
        if sample is not None:
            self._stop_if_unsafe(sample)
            if other := self._other_start(reading):
                self.audit.note(id, verdict := replace(verdict, proved=False))
                self.end(other)
        elif reading.tripped:
            self._violated(reading.tripped, lambda: after_trip(self._log, reading))
        elif (row := self._log.excess(reading)) is not None:
            self._exceeded(row, applied, reading.constraints)
        else:
            rows = np.flatnonzero(~np.isfinite(reading.constraints))
            what = self._problem.name(int(rows[0])) if rows.size else "the cost"
            self.end(Reason.NO_VALUE(number=self._log.nfev, what=what))
        return verdict

    # Batches

    def _send(self, samples: list[Sample] | None) -> None:
        """Run the method on, through any batches that are known already."""
        quick = self.method.dense and self._variables < FEW and not self.audit.grounds.model
        for _ in range(MAX_IDLE_BATCHES):
            assert self._steps is not None
            try:
                if samples is not None:
                    self._learn(samples)
                with nullcontext() if quick else working(f"Planning trial {self._log.size}"):
                    self._open(next(self._steps) if samples is None else self._steps.send(samples))
            except StopIteration as stop:
                self._save(ending=(ending := self._explained(stop.value)))
                return self.finish(ending)
            except (InfeasibleStart, NoStart):
                raise
            except TooStiff as error:
                return self.end(Reason.TOO_STIFF(fault=str(error)))
            except Exception as error:
                return self.end(Reason.METHOD_FAILED(raised=describe(error)))
            if self.awaited or self.ending or not self.searching:
                return None
            samples = self._samples()
            for sample in samples:
                self._stop_if_unsafe(sample)
            if self._broken or self.ending:
                return None
        return self.finish(Reason.NO_ROOM())

    def _open(self, batch: Batch) -> None:
        """Ask for each rollout that the batch needs, if the budget covers them all."""
        log, problem = self._log, self._problem
        near = log.asked(batch.origin.id) if batch.origin else None
        points = problem.embed(batch.points, near)
        self._batch, self._points = batch, points
        if not problem.contains(points):
            raise ValueError("it proposed a point outside the bounds")
        if log.too_far(points):
            raise ValueError("it proposed a point further than max_step from any that was safe")
        # The certificate is given the driver's own record of the origin, never the method's.
        self._origin = batch.origin and log.seen(log.sample_of(batch.origin.id))
        if batch.state is not None:
            self._save(batch.state)
        rows = sorted({point.tobytes(): row for row, point in enumerate(points)}.values())
        if not batch.again:
            rows = [row for row in rows for _ in range(self.phase.repeats - log.count(points[row]))]
        if rows and log.nfev + len(rows) > self._budget:
            return self.end(self._out_of_budget())
        stored = [one for one in self.stored[log.size : log.size + len(rows)] if not one.withdrawn]
        if stored and not self._adopt(stored, rows, near):
            self._steps = None
        else:
            self.awaited = dict.fromkeys(self.audit.hand_out(self._origin, points, rows, stored))
        return None

    def _adopt(self, stored: list[Rollout], rows: list[int], near: Array | None) -> bool:
        """Put the stored points in place of the batch's, if it means the same moves."""
        points, asked = self._points, np.array([rollout.asked for rollout in stored])
        moves = np.abs(points[rows] - (points[rows] if near is None else near)).max(axis=1)
        leeway = COARSEST_ROUNDING * moves[:, None]
        if len(stored) < len(rows) or (np.abs(points[rows] - asked) > leeway).any():
            return False
        instead = {points[row].tobytes(): point for row, point in zip(rows, asked, strict=True)}
        points[:] = [instead.get(point.tobytes(), point) for point in points]
        return True

    def _samples(self) -> list[Sample]:
        return [self._log.seen(self._log.sample(point)) for point in self._points]

    def _learn(self, samples: list[Sample]) -> None:
        if self._origin is not None and not self._batch.again:
            refutes = self.audit.certificate.record(self._origin, samples, self._batch.probes)
            self._log.knowledge.refute(refutes)

    def _save(
        self, state: object = None, ending: Ending | None = None, resumable: bool = True
    ) -> None:
        """Note where the run stands: at the method's `state`, at its `ending`, or before it."""
        log, audit, place, envelope = self._log, self.audit, None, None
        if state is not None:  # a resumed run will know no more than this, so neither may this one
            envelope = audit.envelope.around(self._origin) if self._origin else None
            envelope = envelope if envelope and envelope.gradient is not None else None
            audit.envelope.keep_only(envelope)
        if self._settings.journal is None:
            return
        if state is not None:
            inspector = saved.dump(self._checks) if self._checks else None
            place = Place(self._start, envelope, saved.dump(state), inspector)
        known = (log.size, [*log.pending], log.knowledge, self.phase, audit.progress)
        settings = self.digest if resumable else ""
        checkpoint = Checkpoint(audit.grounds.statement, settings, *known, place, ending)
        self.checkpoint = saved.dump(checkpoint)

    # Phases

    def _search(self, place: Place | None) -> Steps[Ending]:
        """Measure the start, as often as this phase asks, and hand over to the method."""
        ending, log = None, self._log
        if place is None and self._problem.planned and not log.count(log.foothold):
            if log.knowledge.refuted or self.phase.caution > 1:
                return Reason.SHEET_REFUTED(remedy="")
            yield Batch(self._first_trial()[None])
        while ending is None:
            self._start = place.start if place else (yield self._foothold())[0]
            if ending := self._cannot_leave(self._start):
                break
            if (goals := self._problem.goals) and not (self.audit.sheet or self._log.knowledge.aim):
                self._log.knowledge.aim = aim = Aim.of(goals, self._start)
                self._start = aim.seen(self._start)
            brief = self._brief(self._start, place)
            if self._varies:  # the method is told so, and there is nothing to catch out
                return (yield from self.method.search(brief))
            known = (
                place
                and place.inspector
                and saved.load(place.inspector, ReadingChecks, brief, self._log)
            )
            self._checks = known or ReadingChecks.of(
                brief, self._log, self.method.handles_noise, self._checks
            )
            ending, place = (yield from self._checks.watch(self.method.search(brief))), None
        return ending

    def _first_trial(self) -> Array:
        """Of a run with no safe start: the one that is on record, or else the method's."""
        log, problem = self._log, self._problem
        brief = self._brief(problem.narrow(log.untried(problem.x0)), None)
        if stored := self.stored[log.size : log.size + 1]:
            return problem.project(stored[0].asked)
        if isinstance(point := self.method.first_trial(brief), Ending):
            raise NoStart(point.message)
        self._save()  # with its proof
        return point

    def _foothold(self) -> Batch:
        """The best point to search from. One off the grid is rounded, if that is proved safe."""
        log, narrow, project = self._log, self._problem.narrow, self._problem.project
        if not log.count(log.foothold):
            return Batch(project(log.foothold[None]))
        self.audit.certify(caution=1)
        for sample in map(narrow, log.better_off_the_grid()):
            rounded = self._snap(sample.x)
            with_room = np.array([rounded, 2 * rounded - sample.x])
            if self.audit.certificate.prove(sample, with_room).proved.all():
                return Batch(rounded[None], sample)
        return Batch(project(log.foothold[None]), log.sample(log.foothold))

    def _snap(self, points: Array) -> Array:
        return self._problem.project(self._snapper(self._problem.embed(points)))

    def _brief(self, start: Sample, place: Place | None) -> Brief:
        log, audit = self._log, self.audit
        audit.certify(self.phase.caution)
        audit.envelope.keep_only(place.envelope if place else None)
        structure, aim, goals = self._structure, log.knowledge.aim, self._problem.goals
        if structure and structure.model and aim and goals:
            structure = replace(structure, model=aim.modelled(goals, structure.model))
        return Brief(
            self._problem,
            start,
            certificate=audit.envelope,
            tube=audit.tube,
            sheet=audit.sheet,
            structure=structure,
            sensors=log.assumptions.sensors,
            caution=self.phase.caution,
            snap=self._snap,
            earlier=lambda: map(log.seen, log.safe_samples()),
            knowledge=log.knowledge,
            progress=audit.progress,
            state=place.method if place else None,
        )

    def _restart(self, caution: float = 1.0, repeats: int = 1) -> None:
        """Start the method again, with these factors on the last phase's."""
        last, nit = self.phase, self.audit.progress.nit
        self.begin(Phase(self._log.size, nit, last.caution * caution, last.repeats * repeats))

    def _can_repeat_more(self) -> bool:
        repeats = self.phase.repeats * MORE_REPEATS
        affordable = self._log.nfev + repeats * (self._variables + 2) <= self._budget
        allowed = repeats <= MAX_REPEATS or self._settings.max_evals is not None
        stated = self._log.assumptions
        return bool((stated.noise_std.any() or stated.cost_noise_std) and affordable and allowed)

    # Reasons to stop

    def _cannot_leave(self, start: Sample) -> Ending | None:
        """Why no method could begin at this sample, if none could."""
        margins = start.constraints + start.noise
        if (margins >= 0).any() and not (self._varies and start.noise.any()):
            later = self._log.nfev > self._log.count(self._problem.x0)
            averages = self._log.assumptions.noise_std.any() and self._can_repeat_more()
            if (start.constraints < 0).all() and (later or averages):
                return Reason.START_IN_THE_NOISE()
            if later:
                return Reason.NO_ROOM()
            raise self._bad_start(self._problem.describe(int(margins.argmax()), start.constraints))
        if not self._variables:
            return Reason.ALL_FIXED()
        return None

    def _other_start(self, reading: Reading) -> Ending | None:
        """How a rollout's start differs from the first's, if by more than was stated."""
        sensors, first = self._log.assumptions.sensors, self._log.first_reading
        model = self._structure and self._structure.model
        if not (sensors and model and first and first.trajectory and reading.trajectory):
            return None
        was, now = first.trajectory.states[0], reading.trajectory.states[0]
        if now.size != sensors.noise.size or not (other := sensors.other_start(was, now)).any():
            return None
        i = int(other.argmax())
        return Reason.OTHER_START(state=model.names[i], now=float(now[i]), first=float(was[i]))

    def _stop_if_unsafe(self, sample: Sample) -> None:
        excess = sample.constraints - sample.noise
        if (excess > 0).any():
            self._exceeded(int(excess.argmax()), sample.x, sample.constraints)

    def _exceeded(self, row: int, point: Array, values: Array) -> None:
        what = self._problem.describe(row, values)
        self._violated(what, lambda: after_excess(self._log, row, point, values[row]))

    def _violated(self, what: str, remedy: Callable[[], str]) -> None:
        if self._log.best is None and not self._problem.planned:
            raise self._bad_start(what)
        enlarge = self._settings.on_violation == "enlarge" and self.phase.caution < MAX_CAUTION
        if enlarge and self.ending is None:
            self._broken, self.awaited = True, {}
            return
        sheet = self.audit.sheet
        self.end(ending := Reason.UNSAFE(what=what, remedy=NO_ENTRY if sheet else remedy()))
        if sheet and self.ending is ending:  # the run has stopped, whatever becomes of the fit
            self.ending = Reason.UNSAFE(what=what, **what_to_widen(sheet, self._log))

    def _explained(self, ending: Ending) -> Ending:
        if ending.reason is not Reason.SHEET_REFUTED or self.audit.sheet is None:
            return ending
        return Reason.SHEET_REFUTED(**what_to_widen(self.audit.sheet, self._log))

    def _for_the_goals(self, ending: Ending) -> Ending:
        """A search that can go no further has failed, if its answer does not meet them."""
        missed = [goal for goal in self._log.goals() if not goal.met]
        if not missed or ending.status not in SETTLED:
            return ending
        goal = missed[0]
        figures: dict[str, Figure] = {"by": goal.miss, "margin": goal.margin, "unit": goal.unit}
        why = "".join(f" And {one.label} {one.verdict}." for one in missed[1:])
        if ending.status is Status.PRECISION_LIMIT and ending.reason is not Reason.STALLED:
            why += f" {ending.message}"
        return Reason.GOAL_MISSED(goal=goal.label, verdict=goal.verdict, why=why, **figures)

    def _bad_start(self, what: str) -> ValueError:
        noise = " by more than the noise" if self._log.assumptions.noisy else ""
        hint = self._problem.equality_hint(self._log.history().constraints[0])
        self.end(ending := Reason.UNSAFE_START(what=what, noise=noise, hint=hint))
        return InfeasibleStart(ending.message)

    def _out_of_budget(self) -> Ending:
        if self.audit.sheet and (progress := self.audit.progress).remark:
            progress.remark += what_holds_most(self.audit.sheet, self._log, progress)
        costs = self._log.history().fun
        idle = len(costs) - 1 - int(np.nanargmin(np.append(costs, np.inf)))
        if idle > max(len(costs) / 2, IDLE_GRADIENTS * (self._variables + 1) * self.phase.repeats):
            return Reason.BUDGET_AND_IDLE(budget=self._budget, idle=idle)
        return Reason.BUDGET(budget=self._budget)
