"""Tests what every method takes for granted: that the plant repeats, and that it responds.

The checks stand between a method and its samples. They spend rollouts of their own only when the
readings give cause. docs/guarantee.md, "When readings contradict", describes the tests.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from safectrl._core.arrays import Array, Mask, norm, ratio
from safectrl._core.endings import Ending, Reason
from safectrl._core.result import Status
from safectrl._core.sample import DOUBLE_PRECISION, Sample
from safectrl._driver.history import RolloutLog
from safectrl._driver.quantization import Quantization, is_round
from safectrl._driver.ramp import CLEAR, ramp
from safectrl._methods.base import Batch, Brief, Steps
from safectrl._methods.probing import differences
from safectrl._task.assumptions import CONSTANTS

# Slopes and curvatures are implausible beyond these multiples of a reading's scale, in variables
# of size 1. The price of a false alarm is a repeated rollout.
STEEPEST, SHARPEST = 1e3, 1e3
STEEPENING = 100.0  # times the steepest slope that earlier probes have measured
OUTLYING = 10.0  # times the slope of any other probe
DOWNHILL = 4.0  # times the fall of the cost that the last gradient promises
WILD_READINGS = 2  # that are set aside, and one more for each so many rollouts:
ROLLOUTS_PER_WILD_READING = 50
NUDGE = 1e-4  # of a probe's length
SURE = 12  # changes of a reading, whose common divisor is very likely its step
CUT_SHORT = 4  # samples, in a ramp that ran out of room before it could show anything
VISIBLE = 1e-6  # share of the gain from which a step of the cost's reading can hide an optimum


class Restart(Exception):
    """The method has been misled, and must begin again from the best point."""


class Stop(Exception):
    """The run cannot go on; the argument is its Ending."""


@dataclass
class ReadingChecks:
    """Watches one phase of a run, through any restarts of its method. It is saved with that."""

    _brief: Brief
    _log: RolloutLog
    _handles_noise: bool
    _quantization: Quantization
    _scale: Array  # how much each reading is known to vary
    _ramped_rows: Mask
    _ramped_variables: Mask
    _dead_band: Mask
    _centre: Sample
    _first_cost: float
    _probes: list[Sample] = field(default_factory=list)
    _gradients: int = 0
    _wild: int = 0
    _alarms: int = 0
    _examined: set[str] = field(default_factory=set)  # refuted constants that a repeat looked into

    @classmethod
    def of(cls, brief: Brief, log: RolloutLog, handles_noise: bool, before: Self | None) -> Self:
        """For a search from the brief's start, with what was seen `before` it was started again."""
        start, none = brief.start, np.zeros(brief.start.x.size, dtype=bool)
        if before is not None:
            cost = max(before._first_cost, start.cost)
            return replace(
                before, _brief=brief, _centre=start, _first_cost=cost, _probes=[], _gradients=0
            )
        kept = np.isin(np.arange(start.values.size) - 1, log.problem.implied)
        seen = (Quantization.of(start.values), np.abs(start.values), kept, none, none.copy())
        return cls(brief, log, handles_noise, *seen, start, start.cost)

    def watch(self, search: Steps[Ending]) -> Steps[Ending | None]:
        """Run a search. None means that it must be started again."""
        try:
            ending = yield from self._relay(search)
            if ending.reason is Reason.STALLED:
                yield from self._repeat([self._centre])
            yield from self._confirm_the_leader(after=0)
            if ending.status is Status.CONVERGED:
                return (yield from self._confirmed(ending))
        except Restart:
            return None
        except Stop as stop:
            ending = stop.args[0]
        return ending

    def _relay(self, search: Steps[Ending]) -> Steps[Ending]:
        try:
            batch = next(search)
            while True:
                samples = yield batch
                yield from self._inspect(batch, samples)
                # A wild cost that the search soon beats does no harm: wait for two gradients.
                yield from self._confirm_the_leader(after=2 * (self._centre.x.size + 1))
                batch = search.send(samples)
        except StopIteration as stop:
            return stop.value  # type: ignore[no-any-return]

    def _inspect(self, batch: Batch, samples: list[Sample]) -> Steps[None]:
        if batch.probes and batch.origin is not None:
            self._centre, self._probes = batch.origin, samples
            suspect = self._too_steep() or self._too_good()
        else:
            suspect = self._off_the_slope(samples[-1]) or self._too_good()
        if refuted := set(self._brief.refuted) - self._examined:
            self._examined |= refuted
            suspect = suspect or samples[-1]
        if suspect is not None:
            yield from self._repeat([suspect, self._centre, *self._boldest_probe()])
            self._alarms += 1
        if refuted and self._probes:
            yield from self._nudge()
        self._allow_for_steps(samples)
        if batch.probes:
            self._gradients += 1
            yield from self._ramp_silent_readings()
            if self._gradients == 1:  # later there may be no room
                yield from self._ramp_idle_variables()

    # Does the plant repeat?

    def _confirm_the_leader(self, after: int) -> Steps[None]:
        """Repeat a noisy reading that is still the lowest `after` so many rollouts."""
        log = self._log
        while (leader := log.unconfirmed) and log.nfev - leader.id > after:
            yield from self._repeat([log.seen(leader)])

    def _too_steep(self) -> Sample | None:
        """The probe, if any, whose cost is far steeper than any seen before."""
        centre = self._centre
        changes = np.abs(self._changes()[:, 0]) - 2 * centre.errors[0]
        slopes = changes / np.abs(self._probe_steps()) * self._size()
        plausible = self._scale[0] * (STEEPENING if self._gradients else STEEPEST)
        steepest = self._probes[slopes.argmax()]
        if centre.cost - steepest.cost > abs(centre.cost) / 2 and slopes.size > 1:
            plausible = min(plausible, OUTLYING * np.sort(slopes)[-2])  # a long probe, and alone
        return steepest if 0 < plausible * self._doubt < slopes.max() else None

    def _too_good(self) -> Sample | None:
        """The best sample, if it is far lower than the last gradient can account for."""
        best, centre = self._log.leader, self._centre
        if best is None or not self._probes or self._log.count(best.x) > 1:
            return None
        best = self._log.seen(best)
        lengths = np.abs((best.x - centre.x) / self._probe_steps())
        errors = 2 * (1 + lengths.sum()) * centre.errors[0]
        promised = DOWNHILL * self._doubt * lengths @ np.abs(self._changes()[:, 0])
        # A long probe across a minimum reads a slope as level, so curvature may explain it instead.
        bias = self._scale[0] * min(lengths @ (self._probe_steps() / self._size()) ** 2, 1)
        explained = max(promised, bias) + errors
        unexplained = centre.cost - best.cost - explained
        return best if unexplained > VISIBLE * self._scale[0] else None

    def _off_the_slope(self, sample: Sample) -> Sample | None:
        """The sample, if it lies close to the last probes and yet belies their gradients."""
        if not self._probes:
            return None
        centre, steps, changes = self._centre, self._probe_steps(), self._changes()
        lengths = (sample.x - centre.x) / steps
        miss = np.abs(sample.values - centre.values - lengths @ changes)
        distance = (norm(sample.x - centre.x) + norm(steps)) / self._size()
        errors = 2 * (1 + np.abs(lengths).sum()) * (centre.errors + sample.errors)
        curved = SHARPEST * self._doubt * self._scale * distance**2
        if (miss > np.abs(lengths) @ np.abs(changes) / 2 + curved + errors).any():
            return sample
        promise = -lengths @ changes[:, 0]  # drift can promise more than the whole cost
        if (
            promise > self._doubt * self._scale[0] > 0
            and miss[0] > 0.9 * promise
            and distance < 0.1
        ):
            return sample
        slopes = np.abs(changes / steps[:, None]).max(axis=0) * self._size()
        self._scale = np.max([self._scale, slopes, np.abs(sample.values)], axis=0)
        return None

    def _repeat(self, suspects: list[Sample]) -> Steps[None]:
        """Run these points again. Raises Restart after one wild reading, and Stop after more."""
        log, differing = self._log, []
        for sample in {sample.id: sample for sample in suspects}.values():
            point = log.asked(sample.id)
            log.withdraw(point)
            yield from self._again(point, sample)
            if log.disagreement(point).any():
                differing.append((point, sample))
        if not differing:
            return
        point, sample = differing[0]
        self._note_error(log.disagreement(point), "repeatability")
        yield from self._again(point, sample)
        self._wild += 1
        rare = self._wild <= WILD_READINGS + log.nfev // ROLLOUTS_PER_WILD_READING
        if rare and len(differing) == 1 and not log.disagreement(point, last=2).any():
            raise Restart
        spread = np.max([log.disagreement(point) for point, _ in differing], axis=0)
        self._note_error(spread, "repeatability")
        raise Stop(self._not_repeatable(log.readings(point)[-3:], spread))

    def _again(self, point: Array, sample: Sample) -> Steps[None]:
        yield Batch(self._log.problem.project(point[None]), sample, again=True)

    def _not_repeatable(self, readings: Array, spread: Array) -> Ending:
        row = int(spread[1:].argmax()) + 1 if spread[1:].any() else 0
        trend = np.diff(readings[:, row])
        cause = "drift or noise" if (trend > 0).all() or (trend < 0).all() else "noise"
        noise = "noise" if row else "cost_noise"
        what, apart = self._name(row), float(spread[row])
        return Reason.NOT_REPEATABLE(what=what, spread=apart, cause=cause, noise=noise)

    # Do its readings move?

    def _allow_for_steps(self, samples: list[Sample]) -> None:
        """Raise Restart or Stop if readings come in steps that the stated noise does not cover."""
        log, x = self._log, samples[-1].x
        on_a_bound = ((x == self._brief.lower) | (x == self._brief.upper)) & (
            x != self._brief.start.x
        )
        rounded = log.problem.single or samples[-1].spacing.any() or on_a_bound.any()
        rounded = rounded or is_round(x - self._brief.start.x)
        values = np.array([sample.values for sample in samples])
        self._quantization.observe(values, telling=not rounded)
        was, step = log.knowledge.reading_step, self._quantization.step
        stated = np.append(samples[-1].cost_noise, samples[-1].noise) - was
        # The first few changes may share a factor, which must not belie noise or float32.
        exact = (stated <= 0) & (samples[-1].precision <= DOUBLE_PRECISION)
        sure = exact | (self._quantization.changes >= SURE)
        uncovered = sure & (step / 2 > (1 + 1e-6) * (samples[-1].errors - was))
        log.knowledge.reading_step = np.where(uncovered, step, np.where(step > 0, 0, was))
        if not (new := log.knowledge.reading_step * (was == 0)).any():
            return
        self._note_error(new, "resolution")
        if self._handles_noise:
            raise Restart
        if new[1:].any():
            row = int(new[1:].argmax()) + 1
            raise Stop(Reason.LIMIT_IN_STEPS(limit=self._name(row), step=float(new[row])))

    def _nudge(self) -> Steps[None]:
        """Steps in a reading can refute a true constant. It then stands still on a tiny move."""
        centre, changes = self._centre, self._changes()
        shares = NUDGE * np.linspace(1, np.pi, centre.x.size)
        point = self._brief.snap_near(centre, centre.x + shares * self._probe_steps())
        expected = np.abs((point - centre.x) / self._probe_steps() @ changes)
        if (clear := expected > CLEAR * centre.errors).any():
            (sample,) = yield Batch(point[None], centre)
            self._quantization.sticks |= clear & (sample.values == centre.values)

    def _ramp_silent_readings(self) -> Steps[None]:
        """A reading that no probe moved may be constant, or too coarse for them. Find out."""
        centre, changes = self._centre, self._changes()
        exact = np.append(centre.cost_noise, centre.noise) == 0
        silent = ~changes.any(axis=0) & exact & ~self._ramped_rows
        if not silent.any():
            return
        self._ramped_rows |= silent
        downhill = -changes[:, 0] / self._probe_steps()
        line = yield from self._ramp(downhill if downhill.any() else self._probe_steps(), silent)
        jumped = silent & (np.abs(line[-1].values - centre.values) > CLEAR * line[-1].errors)
        if jumped.any() and (beside := (yield from self._beside(line[-1]))) is not None:
            self._quantization.sticks |= jumped & (beside.values == line[-1].values)
        if len(line) <= CUT_SHORT:  # a limit that has moved before must not pass for a flat one
            self._quantization.sticks[1:] |= (silent & (self._quantization.changes > 0) & ~jumped)[
                1:
            ]
        self._allow_for_steps(line)

    def _ramp_idle_variables(self) -> Steps[None]:
        """A variable that the cost ignores may be of no account, or in a dead band. Find out."""
        centre, steps = self._centre, self._probe_steps()
        idle = (self._changes()[:, 0] == 0) & ~self._ramped_variables
        if not idle.any() or centre.cost_noise:
            return
        self._ramped_variables |= idle
        for sign in (1, -1):
            line = yield from self._ramp(sign * idle * steps, np.arange(centre.values.size) == 0)
            change = line[-1].cost - centre.cost
            sudden = len(line) > 2 and line[-2].cost == centre.cost
            if sudden and change < -VISIBLE * abs(centre.cost):
                self._dead_band |= idle
            if change < 0 or (change == 0 and len(line) > 1):
                return

    def _ramp(self, direction: Array, watched: Mask) -> Steps[list[Sample]]:
        return ramp(self._brief, self._centre, self._probes, direction, watched)

    def _beside(self, sample: Sample) -> Steps[Sample | None]:
        """A sample one probe's length short of the end of a ramp."""
        centre = self._centre
        back = float(ratio(norm(self._probe_steps()), norm(sample.x - centre.x)))
        point = self._brief.snap_near(sample, sample.x + min(back, 0.1) * (centre.x - sample.x))
        if np.array_equal(point, sample.x):
            return None
        return (yield Batch(point[None], centre))[0]

    def _confirmed(self, converged: Ending) -> Steps[Ending]:
        """The method's claim of success, or why the readings do not bear it out."""
        if self._probes:
            yield from self._ramp_idle_variables()
        stuck = self._dead_band & (self._changes()[:, 0] == 0) if self._probes else self._dead_band
        step, gained = self._log.knowledge.reading_step[0], self._first_cost - self._centre.cost
        if not self._quantization.changes[0]:
            why = "the cost did not respond to any move that was tried"
        elif stuck.any():
            index = np.flatnonzero(self._brief.free)[stuck.argmax()]
            why = (
                f"the cost does not respond to small moves of variable {index}, only to large ones"
            )
        elif step > VISIBLE * max(gained, 0):
            why = f"the cost is read in steps of {step:.2g}, which can hide a slope"
        else:
            return converged
        return Reason.UNRESPONSIVE(why=why)

    @property
    def _doubt(self) -> float:
        """Each false alarm shows that the plant is sharper than was thought."""
        return float(100.0 ** min(self._alarms, 50))

    def _size(self) -> float:
        """The likely size of the variables."""
        brief = self._brief
        largest = max(np.abs(brief.start.x).max(), np.abs(self._centre.x).max())
        return float(min(largest or 1.0, (brief.upper - brief.lower).max()))

    def _probe_steps(self) -> Array:
        return differences(self._centre, self._probes)[0]

    def _changes(self) -> Array:
        """Of each reading (d, 1 + m) under each of the last probes."""
        return np.array([probe.values for probe in self._probes]) - self._centre.values

    def _boldest_probe(self) -> list[Sample]:
        if not self._probes:
            return []
        shares = ratio(np.abs(self._changes()), self._scale, 0.0).max(axis=1)
        return [self._probes[shares.argmax()]]

    def _note_error(self, errors: Array, assumption: str) -> None:
        """An error in a constraint voids the proofs, and explains what seemed to refute L or M."""
        if errors[1:].any():
            refuted = self._log.knowledge.refuted
            for constant in CONSTANTS:
                refuted.pop(constant, None)
            refuted.setdefault(assumption, int(errors[1:].argmax()))
            self._examined = {*refuted}

    def _name(self, row: int) -> str:
        return self._log.problem.name(row - 1) if row else "the cost"
