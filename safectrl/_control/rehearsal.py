"""Whole campaigns of ask and tell on the simulator, at truths drawn from a data sheet.

The search is given the plant as it was declared, and readings. Only the judge knows the draw.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import wraps
from itertools import cycle
from typing import Any

import numpy as np

from safectrl._control.reference import reference
from safectrl._control.trials import Trials
from safectrl._core.arrays import Array, ratio
from safectrl._core.endings import Ending, Figure
from safectrl._core.progress import announce
from safectrl._core.result import Status
from safectrl._driver.experiment import Experiment
from safectrl._driver.scheduler import InfeasibleStart
from safectrl._methods.fit.blame import Blame, logs_of
from safectrl._plants.declaration import Plant, rollout_of, system_of, task_of, with_goals_as_limits
from safectrl._plants.simulator import PlantEnv
from safectrl._proofs.data_sheet import SheetCertificate
from safectrl._proofs.polytope import Polytope
from safectrl._rigs.setup import Setup
from safectrl._system.data_sheet import Tolerances
from safectrl._system.system import System
from safectrl._task.settings import ControlSettings

ENOUGH = 0.99  # of the gap from the start's cost to the true optimum
AT_THE_BOUND = 0.999  # of a tolerance; the rest is for the simulator's own error
QUIET_SHARE = 1 / 3  # as when a bound is stated at three standard deviations


class Noise(StrEnum):
    """How the sensors err. Errors at the bounds test the proof hardest, but they pin the truth
    between them, and so flatter the learning. Quiet ones leave the ranges wide."""

    FLIPPING = "flipping"  # at the bound, of random sign
    QUIET = "quiet"  # at random, within QUIET_SHARE of it
    OFFSET = "offset"  # at the bound, of one sign throughout


@dataclass(frozen=True)
class Draw:
    """One truth, and the errors with which it is read."""

    number: int
    parameters: dict[str, float]
    noise: Noise


@dataclass(frozen=True)
class Campaign:
    """What came of a draw, by its true costs and limits.

    `trials` reached ENOUGH of the gap, of the `ran` that closed a share `reach` of it; both count
    the start. `broken` is the limit that the first unsafe trial passed most. `holder` is the entry
    of the data sheet that a share `held` of the last margins was for.
    """

    parameters: dict[str, float]
    noise: Noise
    ran: int
    trials: int | None
    reach: float | None
    start_is_safe: bool
    broken: str | None
    status: Status
    message: str
    holder: str | None = None
    held: float = 0.0


def draws(sheet: SheetCertificate, seed: int) -> Iterator[Draw]:
    """Two opposite corners of the ranges and two points within, in turn. No corner comes twice.

    After earlier runs, the draws come from a cell that those left, in its own axes.
    """
    assert sheet.system.sheet is not None
    random, (low, high) = np.random.default_rng(seed), sheet.system.sheet.ranges
    corners, seen = 2 ** int((low < high).sum()), set[tuple[float, ...]]()
    upper, own = np.zeros(low.size, dtype=bool), sheet.coordinates
    for number, noise in enumerate(cycle(Noise)):
        if number % 4 < 2 and len(seen) < corners:
            upper = ~upper if number % 2 else random.random(low.size) < 0.5
            while tuple(values := np.where(upper, high, low)) in seen:
                upper = random.random(low.size) < 0.5
            seen.add(tuple(values))
        else:
            values = random.uniform(low, high)
        if sheet.lessons:
            side = 2 * ratio(values - low, high - low, 0.0)[own.uncertain] - 1
            cell = sheet.cells[random.integers(len(sheet.cells))]
            values = own.values(Polytope(cell).nearest(AT_THE_BOUND * side)).clip(low, high)
        yield Draw(number, dict(zip(own.sheet.names, values.tolist(), strict=True)), noise)


class DrawnRig:
    """The simulator at a draw. It keeps each trial's true cost, what it broke, if anything, and
    whether it `counts`, by keeping the limits and meeting the goals."""

    def __init__(self, plant: Plant, draw: Draw, tolerances: Tolerances, seed: int) -> None:
        self._random, self._tolerances = np.random.default_rng([seed, draw.number, 1]), tolerances
        self._noise, self._offset = draw.noise, self._at_bounds(tolerances.noise)
        self.plant = replace(
            plant,
            true_parameters=draw.parameters,
            initial_state=_shifted(plant.initial_state, self._at_bounds(tolerances.start)),
            safe_start=task_of(plant).safe_start,
        )
        self._env = PlantEnv(self.plant)
        self.costs, self.broken, self.counts = list[float](), list[str | None](), list[bool]()
        self._stricter = None
        with suppress(ValueError):  # no trial can meet a goal that lies outside a limit
            self._stricter = rollout_of(with_goals_as_limits(self.plant)) if plant.goals else None

    def run(self, inputs: Array) -> Array:
        """The readings (horizon + 1, sensors) of a trial."""
        first = self._env.reset()[0]
        readings, rewards, _, _, infos = zip(*map(self._env.step, inputs), strict=True)
        values, task = np.concatenate([info["constraints"] for info in infos]), task_of(self.plant)
        self.costs.append(-sum(rewards))
        safe = (values <= 0).all()  # on a continuous plant, each is the worst within its step
        self.broken.append(None if safe else task.name_of(task.rows[int(values.argmax())]))
        met = self._stricter and (self._stricter.simulate(lambda k, _: inputs[k])[3] <= 0).all()
        self.counts.append(bool(met if self.plant.goals else safe))
        return np.array([row + self._error() for row in (first, *readings)])

    def _error(self) -> Array:
        stated = self._tolerances
        match self._noise:
            case Noise.FLIPPING:
                bounded = self._at_bounds(stated.noise)
            case Noise.QUIET:
                bounded = QUIET_SHARE * self._random.uniform(-stated.noise, stated.noise)
            case Noise.OFFSET:
                bounded = self._offset
        return np.asarray(bounded + self._random.normal(0, stated.noise_std))

    def _at_bounds(self, bounds: Array) -> Array:
        return np.asarray(AT_THE_BOUND * bounds * self._random.choice([-1, 1], bounds.shape))


def open_trials(plant: Plant, settings: ControlSettings) -> Trials:
    """Raises ValueError if `ask` would refuse these settings."""
    with Setup.of(plant, settings.horizon, noisy=settings.states_are_noisy) as setup:
        return Trials(replace(setup, rehearsed=True), settings)


def rehearse(plant: Plant, settings: ControlSettings, draw: Draw) -> Campaign:
    trials = open_trials(plant, settings)
    tolerances = trials.problem.tolerances
    assert tolerances is not None
    rig, other = DrawnRig(plant, draw, tolerances, settings.seed), None
    if system_of(plant).varies.any():  # every second log is of a rig that has moved that far
        other = DrawnRig(plant, _moved(system_of(plant), draw), tolerances, settings.seed)
    with closing(trials.experiment), suppress(InfeasibleStart):
        while asked := trials.ask():
            trial = asked[0]
            announce(f"Draw {draw.number + 1}, trial {trial.id}")
            readings = rig.run(trial.inputs)
            if other and trial.id % 2:
                readings = other.run(trial.inputs)
                rig.broken[-1] = rig.broken[-1] or other.broken[-1]
            # Even if no sensor shows it: all that follows would rest on the start.
            if rig.broken[0] and not trials.problem.start.planned:
                message = f"The start is not safe: it breaks {rig.broken[0]}."
                verdict = False, rig.broken[0], Status.VIOLATION, message
                return Campaign(draw.parameters, draw.noise, 1, None, None, *verdict)
            trials.tell(trial.id, trials.reading(trials.measurement(trial.id, readings, None)))
    return _judged(draw, rig, trials)


def most_gained_by(campaigns: Sequence[Campaign]) -> str | None:
    """The entry of the data sheet that holds back most of the gap, over all campaigns."""
    losses = defaultdict[str, float](float)
    for one in campaigns:
        if one.holder is not None:
            losses[one.holder] += one.held * (1 - (one.reach or 0))
    return max(losses, key=losses.__getitem__, default=None)


def _moved(system: System, draw: Draw) -> Draw:
    """By all that `varies` allows, towards the middle of each range."""
    assert system.sheet is not None
    values, ranges = np.array([*draw.parameters.values()]), system.sheet.ranges
    values += AT_THE_BOUND * np.where(values < ranges.mean(axis=0), system.varies, -system.varies)
    moved = dict(zip(draw.parameters, values.clip(*ranges).tolist(), strict=True))
    return replace(draw, parameters=moved)


def _judged(draw: Draw, rig: DrawnRig, trials: Trials) -> Campaign:
    ending = trials.experiment.ending
    assert ending is not None
    if ending.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    still = trials.problem.first_inputs() if trials.problem.start.planned else None
    shares = _shares_of_the_gap(rig, still)
    blame = _blame(trials.experiment, ending)
    return Campaign(
        draw.parameters,
        draw.noise,
        ran=len(rig.costs),
        trials=next((n for n, share in enumerate(shares, 1) if share >= ENOUGH), None),
        reach=max(shares, default=None),
        start_is_safe=True,
        broken=next(filter(None, rig.broken), None),
        status=ending.status,
        message=ending.message,
        holder=str(blame["entry"]) if "entry" in blame else None,
        held=float(blame.get("share", 0)),
    )


def _blame(experiment: Experiment, ending: Ending) -> dict[str, Figure]:
    """A search that stalls has its own. One that converges or runs out of trials has none yet."""
    if ending.status not in (Status.CONVERGED, Status.MAX_EVALS):
        return ending.figures
    sheet, result = experiment.sheet, experiment.result()
    assert sheet is not None
    logs = logs_of(sheet, result.history.trajectories)
    return Blame(sheet, logs, result.x).most(result.multipliers)


def _shares_of_the_gap(rig: DrawnRig, still: Array | None) -> list[float]:
    """That each trial closed, and 0 for one that does not count. None is known unless IPOPT
    converges. Goals may cost more than the start, and a share is then of the gap's size.

    With no safe start, the gap begins at the inputs that hold `still`, if those keep the limits.
    """
    if not rig.costs or not (optimum := reference(rig.plant)).success:
        return []
    costs = np.where(rig.counts, rig.costs, np.inf)
    least = min(optimum.fun, *costs)  # IPOPT's optimum is only a local one
    first = rig.costs[0]
    if still is not None:
        *_, cost, values = rollout_of(rig.plant).simulate(lambda k, _: still[k])
        first = max(first, cost) if (values <= 0).all() else first
    left = ratio(costs - least, abs(first - least), 0.0)
    return list(np.where(rig.counts, 1 - left, 0.0).tolist())


def _shifted(start: Any, offset: Array) -> Any:
    """An `initial_state`, which may be a function of parameters."""
    if not offset.any():
        return start
    if not callable(start):
        return np.add(start, offset)

    @wraps(start)
    def shifted(*args: Any, **parameters: Any) -> list[Any]:
        return [x + by for x, by in zip(start(*args, **parameters), offset.tolist(), strict=True)]

    return shifted
