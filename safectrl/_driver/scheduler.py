"""A run in memory: it takes a method's batches to rollouts, and decides when all is over."""

from dataclasses import dataclass, replace

import numpy as np

from safectrl._certificates.envelope import Envelope
from safectrl._core.arrays import Array
from safectrl._core.errors import describe
from safectrl._core.problem import Policy
from safectrl._core.reading import InvalidReading, Reading
from safectrl._core.result import Ending, Status
from safectrl._core.sample import Sample
from safectrl._driver.audit import ERRORS, Audit, Verdict
from safectrl._driver.inspector import Inspector
from safectrl._driver.record import Record
from safectrl._methods.base import NO_ROOM, Batch, Steps, Task

ENLARGEMENT = 3.0  # of L and M after a violation (Guo et al., Remark 4)
MAX_CAUTION = 1e12  # no constant is wrong by more; the limit that keeps breaking is not smooth
MORE_REPEATS = 4  # halves Gaussian noise
MAX_REPEATS = 16  # unless max_evals pays for more
IDLE_GRADIENTS = 10  # their worth of rollouts without a gain, after which no budget is to blame
MAX_IDLE_BATCHES = 100  # a method that asks only for known points is going round in circles


@dataclass(frozen=True)
class Phase:
    """One start of the method, from the best safe point. It begins at slot `first`."""

    first: int = 0
    nit: int = 0
    caution: float = 1.0
    repeats: int = 1


class Scheduler:
    """Feeds a method from a record. `wanted` holds the slots that it is waiting for."""

    def __init__(self, record: Record, policy: Policy) -> None:
        self.record, self.policy = record, policy
        self.phases: list[Phase] = []
        self.wanted: dict[int, int] = {}  # slot: its row in the batch
        self.ending: Ending | None = None
        self._log, self._problem = record.log, record.log.problem
        self._free = self._problem.lower < self._problem.upper
        self.budget = policy.max_evals or policy.method.default_budget(int(self._free.sum()))
        self._audits: dict[int, tuple[Audit, int]] = {}
        self._inherited: dict[int, Verdict] = {}
        self._steps_seen = np.inf  # the fewest rows of any trace
        self._broken = False  # a limit broke, and the next phase has yet to begin

    def begin(self, phase: Phase) -> None:
        """Start the method afresh."""
        phase = replace(phase, first=self._log.size)
        self.phases.append(phase)
        self.record.progress.nit, self.wanted, self._broken = phase.nit, {}, False
        self._steps = self._search(phase)
        self._send(None)

    def restart(self, caution: float = 1.0, repeats: int = 1) -> None:
        """Start the method again, with these factors on the last phase's."""
        last, nit = self.phases[-1], self.record.progress.nit
        self.begin(Phase(0, nit, last.caution * caution, last.repeats * repeats))

    def go_on(self, phase: Phase) -> None:
        """Begin after rollouts that no method asked for, unless one of them forbids it."""
        if self.ending is None or self.ending.status is not Status.VIOLATION:
            self.ending = None
            self.begin(replace(phase, caution=phase.caution * (ENLARGEMENT if self._broken else 1)))

    def inherit(self, slot: int, verdict: Verdict) -> None:
        """Accept the verdict of an earlier run, with the same assumptions, on a slot."""
        self._inherited[slot] = verdict
        self.record.note(slot, verdict)

    def advance(self) -> None:
        """Once the batch is complete, get the next."""
        if self.ending is None and not self.wanted and not self._broken:
            self._send([self._log.sample(point) for point in self._points])

    def recover(self) -> None:
        """After a violation, and any rollouts that were under way, go on with larger constants."""
        while self._broken and self.ending is None:
            self.restart(caution=ENLARGEMENT)

    def end(self, ending: Ending) -> None:
        """Stop. The first reason stands, unless a limit breaks later."""
        if self.ending is None or ending.status is Status.VIOLATION is not self.ending.status:
            self.ending, self.wanted = ending, {}

    def proves(self, slot: int) -> bool:
        """Is the point of this unfilled slot proved safe?"""
        if slot in self._audits:
            audit, row = self._audits[slot]
            return audit.proves(row) and self._errors_as_stated
        inherited = self._inherited.get(slot, Verdict(proved=False))
        return inherited.proved or self.record.is_start(self._log.unfilled[slot])

    @property
    def _errors_as_stated(self) -> bool:
        return not ERRORS.keys() & self.record.progress.refuted.keys()

    def check(self, reading: Reading) -> None:
        """Raise InvalidReading if a reading cannot belong to this run."""
        if self._log.m not in (None, size := reading.constraints.size):
            raise InvalidReading(f"the number of constraints changed from {self._log.m} to {size}")

    def accept(self, slot: int, applied: Array, reading: Reading) -> Verdict:
        """Record and judge a rollout."""
        self.wanted.pop(slot, None)
        asked, audited = self._log.unfilled[slot], self._audits.pop(slot, None)
        sample = self._log.fill(slot, applied, reading)
        if sample is None:
            verdict = Verdict(proved=False)
        elif self.record.is_start(asked):
            verdict = Verdict(proved=True)  # by assumption
        elif audited is None:
            verdict = self._inherited.get(slot, Verdict(proved=False))
            verdict = replace(verdict, proved=verdict.proved and np.array_equal(asked, applied))
        else:
            verdict = audited[0].verdict(audited[1], self._narrow(replace(sample, x=applied)))
            inside = (applied >= self._problem.lower) & (applied <= self._problem.upper)
            verdict = replace(
                verdict, proved=verdict.proved and self._errors_as_stated and bool(inside.all())
            )
        if reading.trace is not None and not reading.tripped:
            # No proof covers the steps that an episode has gained by reaching its goal later.
            verdict = replace(
                verdict, proved=verdict.proved and len(reading.trace) <= self._steps_seen
            )
            self._steps_seen = min(self._steps_seen, len(reading.trace))
        self.record.note(slot, verdict)

        if sample is not None:
            self._stop_if_unsafe(sample)
        elif reading.tripped:
            self._violated(reading.tripped)
        elif (row := self._log.excess(reading)) is not None:
            self._violated(self._describe(row, reading.constraints))
        else:
            rows = np.flatnonzero(~np.isfinite(reading.constraints))
            what = self._problem.name(int(rows[0])) if rows.size else "the cost"
            message = f"At rollout {self._log.nfev}, {what} is NaN or infinite."
            self.end(Ending(Status.INVALID_MEASUREMENT, message))
        return verdict

    def _stop_if_unsafe(self, sample: Sample) -> None:
        excess = sample.constraints - sample.noise
        if (excess > 0).any():
            self._violated(self._describe(int(excess.argmax()), sample.constraints))

    def _describe(self, row: int, values: Array) -> str:
        return f"{self._problem.name(row)} is {values[row]:z.6g}"

    def _violated(self, what: str) -> None:
        if self._log.best is None:
            raise self._bad_start(what)
        if self.policy.enlarge and self.ending is None and self.phases[-1].caution < MAX_CAUTION:
            self._broken, self.wanted = True, {}
            return
        need = " and ".join(self._log.assumptions.missing) or "larger constants"
        advice = f"State {need}, or pass on_violation='enlarge'."
        self.end(Ending(Status.VIOLATION, f"Stopped at an unsafe sample: {what}. {advice}"))

    def _bad_start(self, what: str) -> ValueError:
        message = f"The start x0 is not strictly feasible: {what}, and must be below 0"
        message += " by more than the noise." if self._log.assumptions.noisy else "."
        message += self._equality_hint()
        self.end(Ending(Status.VIOLATION, message))
        return InfeasibleStart(message)

    def _equality_hint(self) -> str:
        """Two constraints that are each other's negative leave no point strictly inside."""
        values = self._log.history().constraints[0]
        if not values.size or not np.isfinite(values).all():
            return ""
        row = int(values.argmax())
        for other in np.flatnonzero(np.abs(values + values[row]) <= 1e-12 * (1 + values[row])):
            if other != row:
                return (
                    f" If it and {self._problem.name(int(other))} form an equality, no experiment "
                    "can keep it: widen it to a band, or solve it for one of the variables."
                )
        return ""

    def _send(self, samples: list[Sample] | None) -> None:
        """Run the method on, through any batches that are known already."""
        for _ in range(MAX_IDLE_BATCHES):
            try:
                batch = self._steps.send(samples and [self._narrow(s) for s in samples])  # type: ignore[arg-type]
                self._open(batch)
            except StopIteration as stop:
                return self._finish(stop.value)
            except InfeasibleStart:
                raise
            except Exception as error:
                return self.end(Ending(Status.METHOD_ERROR, f"The method {describe(error)}"))
            if self.wanted or self.ending:
                return None
            samples = [self._log.sample(point) for point in self._points]
            for sample in samples:
                self._stop_if_unsafe(sample)
            if self._broken or self.ending:
                return None
        return self._finish(NO_ROOM)

    def _open(self, batch: Batch) -> None:
        """Open a slot for each rollout that the batch needs, if the budget covers them all."""
        self._points = points = self._embed(batch.points)
        if not ((points >= self._problem.lower) & (points <= self._problem.upper)).all():
            raise ValueError("it proposed a point outside the bounds")
        rows = sorted({point.tobytes(): row for row, point in enumerate(points)}.values())
        repeats = self.phases[-1].repeats
        if not batch.again:
            rows = [row for row in rows for _ in range(repeats - self._log.count(points[row]))]
        if rows and self._log.nfev + len(rows) > self.budget:
            return self.end(self._out_of_budget())
        audit = Audit(batch.points, batch.proof, self._log.assumptions)
        for row in rows:
            slot = self._log.open(points[row])
            self.wanted[slot] = row
            if not self.record.is_start(points[row]):
                self._audits[slot] = audit, row
                self.record.note(slot, Verdict(self.proves(slot)))
        return None

    def _out_of_budget(self) -> Ending:
        costs, advice = self._log.history().fun, "Raise max_evals."
        idle = len(costs) - 1 - int(np.nanargmin(np.append(costs, np.inf)))
        gradient = (self._free.sum() + 1) * self.phases[-1].repeats
        if idle > max(len(costs) / 2, IDLE_GRADIENTS * gradient):
            advice = f"The last {idle} gained nothing, so more may not help."
        spent = f"The budget of {self.budget} rollouts allows no more."
        return Ending(Status.MAX_EVALS, f"{spent} {advice}")

    def _finish(self, ending: Ending) -> None:
        if ending.status is Status.NOISE_FLOOR and self._can_repeat_more():
            self.restart(repeats=MORE_REPEATS)
        else:
            self.end(ending)

    def _can_repeat_more(self) -> bool:
        repeats = self.phases[-1].repeats * MORE_REPEATS
        affordable = self._log.nfev + repeats * (self._free.sum() + 2) <= self.budget
        allowed = repeats <= MAX_REPEATS or self.policy.max_evals is not None
        return bool(self._log.assumptions.noise_std.any() and affordable and allowed)

    def _search(self, phase: Phase) -> Steps[Ending]:
        """Measure the start, as often as this phase asks, and hand over to the method."""
        method, inspector, ending = self.policy.method, None, None
        while ending is None:
            (start,) = yield self._foothold()
            if ending := self._cannot_leave(start):
                break
            inspector = inspector or Inspector(self._log, start, method.handles_noise)
            task = self._task(start, phase)
            ending = yield from inspector.watch(task, method.search(task))
        return ending

    def _foothold(self) -> Batch:
        """The best point to search from. One off the grid is rounded, if that is proved safe."""
        log, point = self._log, self._log.foothold
        if not log.count(point):
            return Batch(point[None, self._free])
        history, constants = log.history(), self._constants(1.0)
        better = np.flatnonzero(history.fun < log.sample(point).cost)
        for x in history.x[better[np.argsort(history.fun[better])]]:
            if log.count(x) and not log.grid.holds(x):
                proof = Envelope(self._narrow(log.sample(x)), *constants)
                rounded = log.grid.snap(x)[self._free]
                if proof.reach(rounded - proof.centre.x, proof.slack / 2).min(initial=1) >= 1:
                    return Batch(rounded[None], proof)
        proof = Envelope(self._narrow(log.sample(point)), *constants)
        return Batch(point[None, self._free], proof)

    def _cannot_leave(self, start: Sample) -> Ending | None:
        """Why no method could begin at this sample, if none could."""
        margins = start.constraints + start.noise
        if (margins >= 0).any():
            later = self._log.nfev > self._log.count(self._problem.x0)
            if (start.constraints < 0).all() and (later or self._can_repeat_more()):
                return Ending(Status.NOISE_FLOOR, "The start's margin is within the noise.")
            if later:
                return NO_ROOM
            raise self._bad_start(self._describe(int(margins.argmax()), start.constraints))
        if not self._free.any():
            return Ending(Status.CONVERGED, "Converged: the bounds fix every variable.")
        return None

    def _task(self, start: Sample, phase: Phase) -> Task:
        return Task(
            start,
            self._problem.lower[self._free],
            self._problem.upper[self._free],
            *self._constants(phase.caution),
            caution=phase.caution,
            snap=lambda points: self._log.grid.snap(self._embed(points))[..., self._free],
            free=self._free,
            embed=self._embed,
            progress=self.record.progress,
        )

    def _constants(self, caution: float) -> tuple[Array, Array]:
        return self._log.assumptions.constants(self._log.m or 0, caution)

    def _embed(self, points: Array) -> Array:
        """The user's variables, (..., d), at points given in the free ones."""
        full = np.tile(self._problem.x0, (*points.shape[:-1], 1))
        full[..., self._free] = points
        return full

    def _narrow(self, sample: Sample) -> Sample:
        free = self._free
        if free.all():
            return sample
        return replace(
            sample, x=sample.x[free], blur=sample.blur[free], spacing=sample.spacing[free]
        )


class InfeasibleStart(ValueError):
    """The start is not strictly feasible."""
