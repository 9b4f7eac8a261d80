"""Which entry of a false data sheet to widen, and how far: free each in turn, and fit the logs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from safectrl._core.arrays import Array
from safectrl._core.progress import report
from safectrl._methods.fit.linear import Equations
from safectrl._methods.fit.programs import EXPLAINED, Fit, Programs
from safectrl._proofs.enclosure.motion import Drive

Logs = Sequence[tuple[Equations, Drive]]

ITERATIONS, BOLD = 10, 4  # of Gauss-Newton, and those after which each may move half as far
SETTLED = 0.05  # the relative change from one iteration to the next, at which a fit ends
FIRST_GUESS = 0.1  # of a step, for a lag or a delay that the sheet lacks
# An advised end lies so many times further out than the logs allow, but within these shares of how
# far the stated end was wrong.
ROOM, BEYOND = 1.25, (0.5, 4.0)
# In units of log-likelihood: what each widened entry must gain, and how near a rival must come.
EACH_ENTRY, RIVAL = 3.0, 4.0


@dataclass(frozen=True)
class Widening:
    """The logs need the `entry` to reach `needed`, where it `stated` less. `advised` leaves room
    for logs to come. For a parameter these are one end of its range, and `kept` is the other."""

    entry: str
    stated: float
    needed: float
    advised: float
    kept: float | None = None
    missing: bool = False  # it is a lag or a delay that the sheet does not have

    def __str__(self) -> str:
        if self.kept is None:
            return f"{self.entry} to {self.advised:.2g} (the logs need {self.needed:.2g})"
        digits = 3 + max(
            0, int(np.log10(abs(self.needed) / abs(self.advised - self.needed) + 1e-9))
        )
        low, high = sorted((self.kept, float(f"{self.advised:.{digits}g}")))
        lacks = ", which is not stated," if self.missing else ""
        needed = f"{self.needed:.{digits}g}"
        return f"{self.entry}{lacks} to ({low:.12g}, {high:.12g}) (the logs need {needed})"


@dataclass(frozen=True)
class Explanation:
    """The logs are explained at the parameters' `values`, if these `entries` are widened so."""

    entries: tuple[int, ...]
    widenings: list[Widening]
    values: Array
    surprise: float

    def __str__(self) -> str:
        return " and ".join(map(str, self.widenings))


def likeliest(ranked: list[Explanation]) -> list[Explanation]:
    """The first, and then any close rival."""
    return [
        one
        for one in ranked
        if one.surprise <= ranked[0].surprise + RIVAL and not {*one.entries} > {*ranked[0].entries}
    ][:2]


class Fitter:
    """Fits to whole or partial `logs`. Their equations differ at most in their steps and start."""

    def __init__(self, logs: Logs) -> None:
        self._equations, self._logs = logs[0][0], logs

    def ranked(self, values: Array, only: Sequence[tuple[int, ...]] = ()) -> list[Explanation]:
        """The widenings that explain the logs, the likeliest first; none if they need none. The
        search begins at the parameters' `values`, and may free `only` these sets of entries."""
        start = self.programs(values)
        if not start or not (base := self.least([], start)) or not base[0].unexplained > 0:
            return []
        found: dict[tuple[int, ...], Explanation] = {}
        sets = only or [*((entry,) for entry in range(start.stated.size)), *self.kinds]
        for free, programs in self._candidates(base[1], [*dict.fromkeys(sets)]):
            fitted = self.least(free, programs, base[0].unexplained)
            if not fitted or (fit := fitted[0]).unexplained > EXPLAINED:
                continue
            entries = tuple(np.flatnonzero(fit.extra > 1e-6 * programs.stated).tolist())
            if not entries or entries in found:
                continue
            if np.isfinite(surprise := fitted[1].surprise(fit.extra) + EACH_ENTRY * len(entries)):
                widenings = [self._widening(*fitted, entry) for entry in entries]
                found[entries] = Explanation(entries, widenings, fit.values, surprise)
        return sorted(found.values(), key=lambda one: one.surprise)

    def fails(self, programs: Programs) -> bool:
        """Does a fit that begins with these `programs` leave the logs clearly unexplained?"""
        if (first := programs.widened([])) is None or first.unexplained <= EXPLAINED:
            return False
        fitted = self.least([], programs)
        return fitted is not None and fitted[0].unexplained > EXPLAINED

    def least(
        self, free: Sequence[int], programs: Programs, unexplained: float = np.inf
    ) -> tuple[Fit, Programs] | None:
        """The least widening of the `free` entries, by Gauss-Newton from `programs`, with the last
        of those. It ends early if it comes no closer than what was `unexplained`."""
        extra, sizes = np.inf, np.abs(programs.values) + programs.stated[: programs.values.size]
        for count in range(ITERATIONS):
            report("Fitting the data sheet to the logs")
            if (fit := programs.widened(free, 0.5 ** max(count - BOLD, 0))) is None:
                return None
            if fit.unexplained > 0:
                settled = abs(fit.unexplained - unexplained) < SETTLED * unexplained
            else:
                settled = bool((np.abs(fit.extra - extra) <= SETTLED * fit.extra).all())
            still = (np.abs(fit.values - programs.values) <= SETTLED**2 * sizes).all()
            if settled or still or (further := self.programs(fit.values)) is None:
                break
            programs, extra, unexplained = further, fit.extra, fit.unexplained  # type: ignore[assignment]
        assert fit is not None
        return fit, programs

    def programs(self, values: Array) -> Programs | None:
        """None if the model has no finite path at these values."""
        trials = [equations.linearised(values, log) for equations, log in self._logs]
        finite = all(trial.finite for trial in trials)
        return Programs(self._equations, values, trials) if finite else None

    @property
    def kinds(self) -> list[tuple[int, ...]]:
        """The sets of entries that are freed together."""
        equations = self._equations
        ranges = equations.parameters[~equations.missing]
        stated = equations.bounded[equations.bounds > 0]
        kinds = ranges, stated, equations.bounded, equations.noise, equations.reset
        return [tuple(kind.tolist()) for kind in kinds if kind.size]

    def _candidates(
        self, programs: Programs, sets: Sequence[Sequence[int]]
    ) -> Iterator[tuple[Sequence[int], Programs]]:
        """Each set of entries, with where its fit begins."""
        equations = self._equations
        for free in sets:
            missing = equations.missing & np.isin(equations.parameters, free)
            values = np.where(missing, FIRST_GUESS * equations.dt, programs.values)
            if start := self.programs(values) if missing.any() else programs:
                yield free, start

    def _widening(self, fit: Fit, programs: Programs, entry: int) -> Widening:
        equations, label = self._equations, self._equations.label(entry)
        if entry not in equations.parameters:
            own = equations.bounds, equations.tolerances.noise, equations.tolerances.start
            stated = float(np.concatenate(own)[entry - equations.parameters.size])
            needed = stated + float(fit.extra[entry])
            return Widening(label, stated, needed, 2 * needed)
        (low, high), needed = equations.ranges[:, entry].tolist(), float(fit.values[entry])
        end, kept = (high, low) if needed > high else (low, high)
        # The truth may lie anywhere that the logs allow, though they may hardly bound that side.
        way, size = np.sign(needed - end), max(abs(needed - end), (high - low) / 2)
        allowed = way * (programs.furthest(fit, entry, way) - needed)
        advised = needed + way * size * np.clip(ROOM * allowed / size, *BEYOND)
        if needed > 0:  # a constant that is positive stays so
            advised = max(advised, needed / 4)
        missing = bool(equations.missing[entry])
        kept = float(f"{needed / 4:.2g}") if missing else kept
        return Widening(label, end, needed, float(advised), kept, missing)
