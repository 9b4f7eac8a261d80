"""Every point that was asked for, what was measured there, and the best safe one."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from hashlib import blake2b
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from safectrl._core.arrays import Array, Mask
from safectrl._core.reading import InvalidReading, Reading
from safectrl._core.result import Goal, History, Withdrawal
from safectrl._core.sample import DOUBLE_PRECISION, SINGLE_PRECISION, Sample
from safectrl._core.trajectory import Trajectory
from safectrl._driver.table import Shelf, Table
from safectrl._knowledge import Knowledge
from safectrl._system.sensors import MOST_POINTS, MOST_REPEATS
from safectrl._task.assumptions import CONSTANTS, Assumptions
from safectrl._task.grid import Grid, is_rounding_of
from safectrl._task.problem import Problem

FOOTHOLD = 1e-7  # relative slack below which a fresh start would have no room for its probes
REPEATABLE = 1e-11  # relative difference between two rollouts that is put down to arithmetic
RUNNERS_UP = 32  # earlier best points that are kept, in case a reading proves wild


@dataclass
class _Visits:
    """The rollouts at one point, which was the `number`-th point to be asked for."""

    number: int
    ids: list[int] = field(default_factory=list)
    errors: Array | None = None  # of the last reading, if they come from the noise of the states
    mean: Trajectory | None = None  # of several, if they may be averaged
    goals: list[Array] = field(default_factory=list)  # of each reading


class _Leader(NamedTuple):
    """A safe point that was the best of its time; of two that are as near to the goals, the
    lower `rank` is better."""

    rank: tuple[float, int]
    asked: Array
    sample: Sample
    reading: Reading


class RolloutLog:
    """Each rollout gets an id when it is asked for, and is `pending` until its values arrive.

    The ids of the trials that went with the `withdrawals` are `retired`, and are passed over.
    """

    def __init__(
        self, problem: Problem, assumptions: Assumptions, withdrawals: Sequence[Withdrawal] = ()
    ) -> None:
        self.withdrawals = withdrawals
        self.retired = {id for one in withdrawals for id in one.later}
        self.breaches: dict[int, str] = {}  # what broke in retired trials that were run
        self.problem, self.assumptions = problem, assumptions
        self.grid = Grid(problem.lower, problem.upper, problem.step, problem.single)
        self.size = 0  # the next id
        self.pending: dict[int, Array] = {}
        self.m: int | None = None
        self.first_reading: Reading | None = None  # of the start
        self.n_unsafe = self.n_ambiguous = self.n_cut_short = 0
        self.knowledge = Knowledge()
        self.moved = np.zeros(problem.x0.size, dtype=bool)  # the variables that have changed
        self._first_point: Array | None = None
        self.flat = np.zeros(0, dtype=bool)  # the constraints that have only read one value
        self._leaders: deque[_Leader] = deque(maxlen=RUNNERS_UP)
        self._footholds: deque[_Leader] = deque(maxlen=RUNNERS_UP)
        self._visits: dict[bytes, _Visits] = {}
        self._rounded: dict[int, Array] = {}  # what was asked, where another point was applied
        self._applied: set[bytes] = set()  # those other points
        self._expected_blur = self.grid.blur  # as it was known when the last id was opened
        self._safe: dict[int, None] = {}  # the first rollout at each point that broke no limit
        self._table = Table(problem.x0.size + 1)
        self._trajectories = Shelf()
        self._single = problem.single
        self._reach = np.zeros(1)  # how far each of the goals' rows has been from 0
        self._first = self._noise = self._noise_std = np.zeros(0)

    @property
    def nfev(self) -> int:
        return self.size - len(self.pending) - sum(id < self.size for id in self.retired)

    @property
    def told(self) -> list[int]:
        """The ids of the history's rows."""
        return [id for id in range(self.size) if id not in self.pending and id not in self.retired]

    @property
    def leader(self) -> Sample | None:
        """The lowest safe sample, even if it is `unconfirmed`."""
        return self._leaders[-1].sample if self._leaders else None

    @property
    def unconfirmed(self) -> Sample | None:
        """The leader, if it rests on one noisy cost. Noisy gradients cannot expose a wild one."""
        noisy = any(self.assumptions.cost_errors) and not self.assumptions.rollouts_vary
        alone = noisy and self._leaders and self.count(self._leaders[-1].asked) == 1
        return self.leader if alone else None

    @property
    def best(self) -> Sample | None:
        return self._believed.sample if self._leaders else None

    @property
    def best_reading(self) -> Reading | None:
        return self._believed.reading if self._leaders else None

    def goals(self) -> list[Goal]:
        """How the best rollout stands to each."""
        goals = self.problem.goals
        shown = self.sample(self._believed.asked).goals if goals and self._leaders else None
        return goals.outcomes(shown) if goals and shown is not None else []

    @property
    def _believed(self) -> _Leader:
        """The leader or, until a repeat confirms it, the one that it beat."""
        return self._leaders[-2 if self.unconfirmed and len(self._leaders) > 1 else -1]

    @property
    def foothold(self) -> Array:
        """The best point with room to search on from, as it was asked."""
        if self._footholds:
            return self._footholds[-1].asked
        planned = self.problem.planned and self._safe
        return self.asked(next(iter(self._safe))) if planned else self.problem.x0

    @property
    def beyond_the_confidence(self) -> bool:
        """Are there more readings than the bound on the states' Gaussian noise was made for?"""
        if (sensors := self.assumptions.sensors) is None or not sensors.deviations:
            return False
        repeats = max(len(visits.ids) for visits in self._visits.values())
        return len(self._visits) > MOST_POINTS or repeats > MOST_REPEATS

    def open(self, point: Array) -> int:
        """The id of a new rollout at `point`."""
        self._visits.setdefault(_key(point), _Visits(len(self._visits) + 1))
        self.pending[self.size], self._expected_blur = point, self.grid.blur
        id, self.size = self.size, self.size + 1
        while self.size in self.retired:
            self.size += 1
        return id

    def find(self, told: Array, likely: Iterable[int]) -> int:
        """The pending rollout that `told` is the point of, exactly or rounded."""
        ids = [*likely, *self.pending]
        for id in ids:
            if np.array_equal(self.pending[id], told):
                return id
        ids.sort(key=lambda id: np.abs(self.pending[id] - told).sum())
        repeated = self.count(told) or _key(told) in self._applied
        for id in ids[:1]:
            asked = self.pending[id]
            # A repeat is a mistake, unless it was asked for or known rounding explains it.
            excused = self.count(asked) or (np.abs(told - asked) <= self._expected_blur).all()
            if (not repeated or excused) and is_rounding_of(told, asked):
                return id
        raise ValueError(
            f"x = {np.array2string(told, threshold=8)} "
            + ("was told already" if repeated else "was never asked for")
            + ". Tell each point from ask() once. If the rig rounds its inputs coarsely, "
            "pass that step as `resolution`, and points are rounded before they are asked."
        )

    def fill(self, id: int, applied: Array, reading: Reading) -> Sample | None:
        """Record a rollout. Returns all that is known of its point, or None if it gave no value."""
        reading = self._completed(id, reading)
        if self.m is None and reading.finite:
            self._learn_size(reading.constraints)
        values = reading.constraints
        if values.size != (self.m or 0):
            values = np.full(self.m or 0, np.nan)
        self._table[id] = np.concatenate([applied, [reading.cost], values])
        self._trajectories[id] = reading.trajectory
        asked = self.pending.pop(id)
        self.grid.observe(asked, applied)
        if reading.tripped or not reading.finite:
            self.n_unsafe += bool(reading.tripped) or self.excess(reading) is not None
            self.n_cut_short += reading.cut_short
            return None
        self.first_reading = self.first_reading or reading
        self._single |= reading.single
        self._first_point = asked if self._first_point is None else self._first_point
        self.moved |= asked != self._first_point
        self.flat &= values == self.first_reading.constraints
        if not np.array_equal(asked, applied):
            self._rounded[id] = asked
            self._applied.add(_key(applied))
        visits = self._visits[_key(asked)]
        visits.ids.append(id)
        visits.errors, visits.mean = reading.errors, self._mean_trajectory(visits.ids)
        if reading.goals is not None:
            visits.goals.append(reading.goals)
            about = np.nan_to_num(self._goals(visits)[0], posinf=0, neginf=0)
            self._reach = np.maximum(self._reach, np.abs(about))
        sample = self.sample(asked)
        if (sample.constraints > sample.noise).any():
            self.n_unsafe += 1
            self._safe.pop(sample.id, None)
        else:
            self.n_ambiguous += bool((values > 0).any())
            self._safe[sample.id] = None
        leader = _Leader((sample.cost + sample.cost_noise, visits.number), asked, sample, reading)
        repeated, noisy = len(visits.ids) > 1, reading.errors is not None
        noisy |= any(self.assumptions.cost_errors) and not self.problem.is_start(asked)
        self._rank(leader, overrule=repeated and (noisy or bool(self.disagreement(asked).any())))
        return sample

    def _completed(self, id: int, reading: Reading) -> Reading:
        """With a data sheet, what was not read exactly is estimated, unless it is a violation."""
        learnt = self.knowledge.learnt
        if not learnt or id not in learnt.estimates or reading.trajectory is None:
            return reading
        if reading.tripped or self.excess(reading) is not None:
            return reading
        values = np.append(reading.cost, reading.constraints)
        exact = np.isfinite(values) & (reading.errors is None or ~reading.errors.any(axis=0))
        values = np.where(exact, values, learnt.estimates[id])
        return replace(reading, cost=float(values[0]), constraints=values[1:], errors=None)

    def too_far(self, points: Array) -> bool:
        """Is any of the points (n, d) further than `max_step` from each one that was found safe?"""
        if self.problem.max_step is None or not self._safe:
            return False
        points = points[[not (self.count(x) or self.problem.is_start(x)) for x in points]]
        for id in reversed(self._safe):
            if not len(points):
                break
            safe = np.clip(self._table[id][: points.shape[1]], self.grid.lower, self.grid.upper)
            points = points[~self.problem.within_max_step(points, safe)]
        return bool(len(points))

    def safe_readings(self, row: int) -> tuple[Array, Array, float]:
        """The points (n, d) that were found safe, in order, one constraint's values (n,) there,
        and how far two of those can differ by its stated errors."""
        d, rows = self.problem.x0.size, [self._table[id] for id in self._safe]
        points, values = np.array([r[:d] for r in rows]), np.array([r[d + 1 + row] for r in rows])
        return points, values, float(2 * self._bound(len(self._visits), 1)[row])

    def withdraw(self, point: Array) -> None:
        """Let `point` not count as the best, until it is measured again."""
        if not self.problem.is_start(point):
            self.knowledge.withdrawn.append(point)
            self._drop(point)

    def know(self, knowledge: Knowledge) -> None:
        """Take on what was saved of the rollouts that have just been entered again."""
        vars(self.knowledge).update(vars(knowledge))  # which a certificate holds too
        for point in knowledge.withdrawn:
            self._drop(point)

    def safe_samples(self) -> Iterator[Sample]:
        """One for each point that broke no limit, in order."""
        return map(self.sample_of, list(self._safe))

    def readings(self, point: Array) -> Array:
        """The cost and constraints (n, 1 + m) of each rollout at `point`."""
        ids = sorted(self._visits[_key(point)].ids)
        return np.array([self._table[id][point.size :] for id in ids])

    def disagreement(self, point: Array, last: int = 0) -> Array:
        """How far (1 + m,) the readings at a point, or the `last` few, differ; 0 if errors may."""
        readings = self.readings(point)[-last:]
        spread = np.ptp(readings, axis=0)
        return np.where(spread > self._leeway(readings), spread, 0.0)

    def _leeway(self, readings: Array) -> Array:
        """How far (1 + m,) two readings of one point can differ."""
        number, precision = len(self._visits), SINGLE_PRECISION if self._single else REPEATABLE
        size = np.abs(readings).max(axis=0) + np.abs(np.append(0, self._first))
        noise = np.append(self._cost_bound(number, 1), self._bound(number, 1))
        return np.asarray(2 * (noise + precision * size))

    def _rank(self, new: _Leader, overrule: bool) -> None:
        """With `overrule`, the point's earlier readings lose their place."""
        withdrawn = self.knowledge.withdrawn
        withdrawn[:] = [x for x in withdrawn if not np.array_equal(x, new.asked)]
        if overrule:
            self._drop(new.asked)
        slack = -new.sample.constraints - new.sample.noise
        roomy = (slack > FOOTHOLD * new.sample.magnitude).all()
        safe = (slack >= 0).all()
        if new.reading.errors is not None and self.problem.is_start(new.asked):
            safe = (new.sample.constraints <= new.sample.noise).all()  # by assumption
        for leaders, fit in (self._leaders, safe), (self._footholds, roomy):
            better = not leaders or self._beats(new, leaders[-1])
            if fit and better and self.grid.holds(new.asked):
                leaders.append(new)

    def _beats(self, new: _Leader, old: _Leader) -> bool:
        first, second = ((self._shortfall(one.sample.goals), one.rank) for one in (new, old))
        return first < second

    def _shortfall(self, shown: Array | None) -> float:
        goals = self.problem.goals
        return goals.shortfall(shown[1], self._reach) if goals and shown is not None else 0.0

    def _drop(self, point: Array) -> None:
        for leaders in self._leaders, self._footholds:
            others = [leader for leader in leaders if not np.array_equal(leader.asked, point)]
            leaders.clear()
            leaders.extend(others)

    def excess(self, reading: Reading) -> int | None:
        """The worst constraint that a reading with values missing still shows to be broken."""
        noise = self._bound(len(self._visits), 1)
        if reading.errors is not None:
            noise = ([1, self.assumptions.deviations] @ reading.errors)[1:]
        over = reading.constraints - (noise if noise.size == reading.constraints.size else 0)
        return int(np.nanargmax(over)) if (over > 0).any() else None

    def count(self, point: Array) -> int:
        """How many rollouts have measured `point`."""
        visits = self._visits.get(_key(point))
        return len(visits.ids) if visits else 0

    def sample(self, point: Array) -> Sample:
        """The mean of the rollouts at `point`, with the bound on its error."""
        visits, rows = self._visits[_key(point)], self.readings(point)
        if len(rows) > 1 and (over := self._over(visits, rows)).any():
            rows = rows[over][:1]  # no mean and no vote takes back a violation
        if visits.errors is None:
            rows = self._credible(rows)
            cost_noise = self._cost_bound(visits.number, len(rows))
            noise = self._bound(visits.number, len(rows))
        else:
            rows = rows if visits.mean else rows[-1:]
            errors = [1, self.assumptions.deviations / np.sqrt(len(rows))] @ visits.errors
            cost_noise, noise = float(errors[0]), errors[1:]
        values, applied = rows.sum(axis=0) / len(rows), self._table[min(visits.ids)][: point.size]
        # A method that does not know the rates needs their values, for as long as they leave room.
        roomy = {row for row in self.problem.slewed if values[1 + row] < 0}
        kept = [i for i in self.problem.implied if values[1 + i] <= noise[i] and i not in roomy]
        values[1:][kept], noise[kept] = -1, 0  # out of the methods' way
        trajectory = visits.mean or self._trajectories[max(visits.ids)]
        goals = self._goals(visits) if visits.goals else None
        return Sample(
            id=min(visits.ids),
            goals=goals,
            shortfall=self._shortfall(goals),
            trajectory=trajectory,
            next_start=self._next_start(trajectory),
            repeats=len(visits.ids) if visits.mean else 1,
            x=applied.clip(self.grid.lower, self.grid.upper),  # rounding may cross a bound
            cost=float(values[0]),
            constraints=values[1:],
            noise=noise,
            cost_noise=cost_noise,
            magnitude=np.abs(values[1:]) + np.abs(self._first),
            precision=SINGLE_PRECISION if self._single else DOUBLE_PRECISION,
            blur=self.grid.blur,
            spacing=self.grid.spacing,
        )

    def untried(self, point: Array) -> Sample:
        """Stands for a point that has not been run."""
        none, precision = np.zeros(0), SINGLE_PRECISION if self._single else DOUBLE_PRECISION
        return Sample(
            point, np.nan, none, none, 0, none, precision, self.grid.blur, self.grid.spacing
        )

    def seen(self, sample: Sample) -> Sample:
        """As a method is given it."""
        sample = self.problem.narrow(sample)
        return aim.seen(sample) if (aim := self.knowledge.aim) else sample

    def _goals(self, visits: _Visits) -> Array:
        """About what each row is, and at most (2, g): by the readings, or by an enclosure that is
        tighter and rests on nothing refuted."""
        alike = visits.mean or not self.assumptions.rollouts_vary
        count, learnt = len(visits.goals) if alike else 1, self.knowledge.learnt
        value, bound, deviation = np.mean(visits.goals[-count:], axis=0)
        times = self.assumptions.deviations / count**0.5 or self._deviations(visits.number, count)
        shown = np.array([value, value + bound + times * deviation])
        if learnt and (enclosed := learnt.goals.get(visits.ids[-1])) is not None:
            enclosed = enclosed + np.c_[[0, np.inf if self.knowledge.refuted else 0]]
            shown = np.where(shown[1] < enclosed[1], shown, enclosed)
        return np.asarray(shown)

    def _over(self, visits: _Visits, rows: Array) -> Mask:
        """Which of the readings (n, 1 + m) at a point break a limit, each taken alone?"""
        noise = self._bound(visits.number, 1)
        if visits.errors is not None:
            noise = ([1, self.assumptions.deviations] @ visits.errors)[1:]
        return np.asarray((rows[:, 1:] > noise).any(axis=1))

    def _next_start(self, trajectory: Trajectory | None) -> Array | None:
        sensors, first = self.assumptions.sensors, self.first_reading
        if not (sensors and trajectory and first and first.trajectory):
            return None
        was, now = first.trajectory.states[0], trajectory.states[0]
        if now.size != sensors.start.size:
            return None
        return sensors.next_start(was, now, first.trajectory.timing_error + trajectory.timing_error)

    def _credible(self, rows: Array) -> Array:
        """The readings (n, 1 + m) of one point, but for a wild one that the others outvote."""
        if len(rows) > 2:
            close = (np.abs(rows - np.median(rows, axis=0)) <= self._leeway(rows)).all(axis=1)
            return rows[close] if 2 * close.sum() > len(rows) else rows
        if len(rows) == 2 and (np.ptp(rows, axis=0) > self._leeway(rows)).any():
            return np.asarray(rows.max(axis=0, keepdims=True))  # until a third decides, the worse
        return rows

    def _mean_trajectory(self, ids: list[int]) -> Trajectory | None:
        """The mean of several rollouts, if their true states were the same."""
        if len(ids) < 2 or not (self.assumptions.sensors and self.assumptions.sensors.averaged):
            return None
        each = [trajectory for id in ids if (trajectory := self._trajectories[id])]
        if len(each) < len(ids) or any(not np.array_equal(t.inputs, each[0].inputs) for t in each):
            return None
        states, sensors = np.array([one.states for one in each]), self.assumptions.sensors
        if (np.ptp(states, axis=0) > 2 * sensors.bound())[:, sensors.noise_std > 0].any():
            return None  # one reading is wild, and would spoil any mean
        timing = sum((one.timing_error for one in each), np.zeros(states.shape[2])) / len(each)
        return replace(each[-1], states=states.mean(axis=0), timing=np.asarray(timing))

    def trajectories(self) -> Iterator[tuple[int, Trajectory]]:
        """Of the rollouts that have one, by id."""
        return ((id, one) for id in range(self.size) if (one := self._trajectories[id]))

    def sample_of(self, id: int) -> Sample:
        """The sample at the point of this rollout."""
        return self.sample(self.asked(id))

    def asked(self, id: int) -> Array:
        """The point that was asked for, which rounding may have kept from being applied."""
        return self._rounded.get(id, self._table[id][: self.problem.x0.size])

    def better_off_the_grid(self) -> Iterator[Sample]:
        """Samples that beat the foothold, best first, but lie off a grid that was stated since."""
        history = self.history()
        better = np.flatnonzero(history.fun < self.sample(self.foothold).cost)
        for x in history.x[better[np.argsort(history.fun[better])]]:
            if self.count(x) and not self.grid.holds(x):
                yield self.sample(x)

    def check(self, reading: Reading) -> None:
        """Raise InvalidReading if a reading cannot belong to this run."""
        if self.m not in (None, size := reading.constraints.size):
            raise InvalidReading(f"the number of constraints changed from {self.m} to {size}")

    def history(self) -> History:
        table, d = self._table, self.problem.x0.size
        told: Sequence[int] = range(self.nfev)
        if min([*self.pending, *self.retired], default=self.size) < self.nfev:
            told = self.told
            table = table.select(told)
        rows = table.head(self.nfev)
        return History(rows[:, :d], rows[:, d], rows[:, d + 1 :], self._trajectories.view(told))

    def _learn_size(self, first: Array) -> None:
        m, d, narrow = first.size, self.problem.x0.size, self._table
        self.problem.check_size(m)
        stated = [self.assumptions.each(name, m) for name in ("noise", "noise_std", *CONSTANTS)]
        self.m, self._first, (self._noise, self._noise_std) = m, first, stated[:2]
        if slewed := list(self.problem.slewed):  # a start on a rate says nothing of that one's size
            self._first = np.where(np.isin(np.arange(m), slewed), first[slewed].min(), first)
        self._table, self.knowledge.reading_step = Table(d + 1 + m), np.zeros(1 + m)
        self.flat = np.ones(m, dtype=bool)
        for id in self.told:
            self._table[id] = np.append(narrow[id], np.full(m, np.nan))

    def _bound(self, number: int, repeats: int) -> Array:
        return (
            self._noise
            + self.knowledge.reading_step[1:]
            + self._noise_std * self._deviations(number, repeats)
        )

    def _cost_bound(self, number: int, repeats: int) -> float:
        noise, deviation = self.assumptions.cost_errors
        return float(
            noise + deviation * self._deviations(number, repeats) + self.knowledge.reading_step[0]
        )

    def _deviations(self, number: int, repeats: int) -> float:
        """Bound on a mean of unit Gaussians, such that all of a run's bounds hold together.

        The risk 1 - confidence is shared out over every point, number of repeats, constraint and
        sign; the shares 1 / (n (n + 1)) sum to one.
        """
        if not (self.assumptions.noise_std.any() or self.assumptions.cost_noise_std):
            return 0.0
        shares = number * (number + 1) * repeats * (repeats + 1) * 2 * max(self.m or 0, 1)
        return float(-ndtri((1 - self.assumptions.confidence) / shares) / np.sqrt(repeats))


def _key(point: Array) -> bytes:
    return blake2b((point + 0.0).tobytes(), digest_size=16).digest()
