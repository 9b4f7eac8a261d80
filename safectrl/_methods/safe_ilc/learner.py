"""What safe-ilc keeps of its rollouts, and the slopes and the evidence that follow from them."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from scipy.linalg import expm

from safectrl._core.arrays import Array, Mask
from safectrl._core.sample import Sample
from safectrl._methods.safe_ilc.filtering import Filter
from safectrl._methods.safe_ilc.slopes import NARROW, Rollout, SharedFit, local_slopes, ridge
from safectrl._methods.safe_ilc.surrogate import Equations, Path, Surrogate, slopes_of
from safectrl._methods.safe_ilc.tubes import (
    FORETOLD,
    RECALLED,
    EstimatedGuard,
    Evidence,
    Forecast,
    Guard,
    NoisyGuard,
)
from safectrl._methods.safe_ilc.variation import Variation
from safectrl._system.stepwise import Stepwise, derived

EARLIEST, LATEST = 3, 12  # pairs of rollouts that are learnt from, besides one round of probes
PRIOR = 0.3  # of a state's rate of change: what each entry of z may add to it, unknown to the model
MARKOV = 1e-3  # share of a probe's effect that its slopes may leave unexplained
SOURCES = 8  # entries of z that a state's error is fitted to, in a large plant
FILTERED, FEWEST_SOURCES = 240, 3  # slopes that a filter fits there, and the least for each state
SHOWN_STEPS, SHOWN_SHARE = 50, 0.03  # steps at which slopes are reported, and the least one


@dataclass(frozen=True)
class Pair:
    """The ids of a baseline and another rollout, and the move of z if one was `planned`."""

    old: int
    new: int
    planned: Array | None = None


@dataclass
class Learner:
    """`here` is the baseline, and `slopes` (steps, n, n + m) are those of the model's error along
    it. `scale` (n + m,) is how far each entry of z is known or expected to range."""

    equations: Equations
    here: Sample
    rollouts: dict[int, Rollout]  # by id: the baseline, and those of the pairs
    slopes: Array
    scale: Array
    unscaled: Mask  # entries that have yet to move, whose scale of 1 is a placeholder
    pairs: list[Pair] = field(default_factory=list)
    last_size: float = 0.0  # of the last move, in scales
    smooth: bool = False  # probes have shown each step to depend on its own z alone
    evidence: list[Evidence] = field(default_factory=list)  # of each step, from exact readings
    forecasts: list[Forecast] = field(default_factory=list)  # of whole rollouts, from others

    @classmethod
    def at(cls, equations: Equations, start: Sample) -> Self:
        rollout = _read(equations, start)
        z, slopes = rollout.z[:-1], np.zeros((equations.steps, equations.n, equations.width))
        scale = np.maximum(np.ptp(z, axis=0), 1e-3 * np.abs(z).max(axis=0))
        return cls(equations, start, {start.id: rollout}, slopes, scale + (scale == 0), scale == 0)

    @property
    def blind(self) -> bool:
        """Has it yet to see how a move of its own turns out?"""
        return not (self.evidence or self.forecasts)

    def path(self) -> Path:
        """The baseline, as the surrogate has it."""
        return Surrogate(self.equations, self._rollout.z, self.slopes).path(self.here.x)

    def guard(self, here: Path, floor: Array, caution: float) -> Guard:
        """The tube that the misses on record suggest."""
        if self._filtered:
            return NoisyGuard(here, self.forecasts, self.scale, floor, caution, self._prior()[1])
        return EstimatedGuard(here, self.evidence, self.scale, floor, caution)

    def stand_at(self, sample: Sample) -> None:
        """Make this the baseline: another rollout, or the mean of more at the same point."""
        self.here, self.rollouts[sample.id] = sample, _read(self.equations, sample)

    def expect(self, deviations: Array) -> None:
        """Widen the scales to hold a move of z."""
        reach = np.abs(deviations).max(axis=0)
        moved = reach > 1e-6 * self.scale
        self.scale = np.where(self.unscaled & moved, reach, np.maximum(self.scale, reach))
        self.unscaled = self.unscaled & ~moved

    def recall(self, earlier: Iterable[Sample]) -> None:
        """Fit the slopes to the rollouts of an earlier search. They test no prediction of this
        one, so an estimated tube still begins with a short move."""
        others = [one for one in earlier if one.id != self.here.id]
        for sample in others[:EARLIEST] + others[EARLIEST:][-LATEST:]:
            if not self.equations.why_unlike(sample):
                self.expect(self._add(sample).z - self._rollout.z)
        if self.pairs:
            self._fit()

    def learn(
        self, sample: Sample, planned: Array, outputs: Array, variation: Variation, move_there: bool
    ) -> None:
        """Take in a rollout whose move of z was `planned` from here, and gave `outputs` in plan."""
        self.expect(planned)
        self.last_size = float(np.abs(planned / self.scale).max())
        new = self._add(sample, planned)
        if self._filtered:
            misses = self.equations.outputs(new.z) - outputs
            forecast = variation.forecast(planned, misses, self.here.repeats, sample.repeats)
            self.forecasts = [*self.forecasts, forecast][-RECALLED:]
        else:
            # The very first prediction knew no slopes, so it is not held against later ones.
            foretold = [one for one in self.evidence if one.unseen and len(self.pairs) > 2]
            latest = Evidence(planned, self._misses(new, self.slopes), unseen=True)
            self.evidence = [*foretold, latest][-FORETOLD:]
        self.here = sample if move_there else self.here
        self._fit()

    def measure(self, samples: list[Sample]) -> float:
        """Take the slopes from probes round here, if they show the plant to be `smooth`.

        Returns the share of steps that no slopes fit, by more than rounding explains.
        """
        here, probes = self._rollout, [self._add(sample, is_probe=True) for sample in samples]
        slopes, n = self.slopes.copy(), self.equations.n
        moves = np.stack([(probe.z - here.z)[:-1] / self.scale for probe in probes], axis=1)
        misses = np.stack([self._misses(probe, slopes) for probe in probes], axis=1)
        sizes = np.linalg.norm(moves, axis=2, keepdims=True)
        blur = 10 * sizes**2 + (here.noise / self.scale[:n]).max()
        slopes += ridge(moves / blur, misses / blur) / self.scale
        left = np.stack([self._misses(probe, slopes) for probe in probes], axis=1)
        allowed = MARKOV * sizes.max(axis=0) * self.scale[:n] + 4 * here.noise
        self.smooth = not (np.abs(left) > allowed).any()
        if self.smooth:
            self._tilt(slopes)
            return 0.0
        # The rounding of one state reaches the others through the step, and shows no hidden one.
        carried = (np.abs(self.path().transition[..., :n]) * (1 - np.eye(n))) @ here.noise
        return float((np.abs(left) > allowed + 4 * carried[:, None]).any(axis=(1, 2)).mean())

    def seen_slopes(self) -> dict[str, dict[str, list[float]]]:
        """The range of each slope that matters along the last rollout, in a Mismatch's form."""
        if self._filtered:
            return {}  # a mean over the rollout is no range to state
        equations, model = self.equations, self.equations.model
        n, steps = equations.n, slice(None, -1, -(-equations.steps // SHOWN_STEPS))
        slopes = self.slopes[:: steps.step]
        if model.dt is not None:  # to the rate's slopes, as if they all acted at mid-step
            z = self._rollout.z[steps]
            rates = Stepwise(derived(model.dynamics[:: steps.step], slopes_of))(z, 0 * z[:, :n])[0]
            rates = np.pad(np.nan_to_num(rates), [(0, 0), (0, equations.width - n), (0, 0)])
            back = expm(-model.dt / 2 * rates)
            slopes = back[:, :n, :n] @ slopes @ back / model.dt
        effects = np.abs(slopes).max(axis=0) * self.scale / self.scale[:n, None]
        seen: dict[str, dict[str, list[float]]] = {}
        for i, j in np.argwhere(effects > max(SHOWN_SHARE * effects.max(), 1e-9)):
            ends = [float(slopes[:, i, j].min()), float(slopes[:, i, j].max())]
            seen.setdefault(model.names[i], {})[model.names[j]] = ends
        return seen

    @property
    def _rollout(self) -> Rollout:
        return self.rollouts[self.here.id]

    @property
    def _filtered(self) -> bool:
        """A regression on states that are noisy is biased, and on missing ones impossible."""
        return not self.equations.sensors.read_exactly

    def _add(self, sample: Sample, planned: Array | None = None, is_probe: bool = False) -> Rollout:
        self.pairs.append(Pair(self.here.id, sample.id, planned))
        self.rollouts[sample.id] = _read(self.equations, sample, is_probe)
        return self.rollouts[sample.id]

    def _fit(self) -> None:
        """The earliest moves are the longest, and the latest are the nearest. The rest go."""
        equations, here, rollouts = self.equations, self._rollout, self.rollouts
        self.pairs = self.pairs[:EARLIEST] + self.pairs[EARLIEST:][-LATEST - equations.width :]
        kept = {id: rollouts[id] for pair in self.pairs for id in (pair.old, pair.new)}
        self.rollouts = kept | {self.here.id: here}
        others = [one for one in kept.values() if one is not here]
        if self._filtered:
            sensors = equations.sensors
            spreads = sensors.start / 2, equations.gusts / 2
            sources = self._sources(max(FILTERED // equations.n, FEWEST_SOURCES))
            fit = Filter(*self._prior(), sources, self.scale, sensors.measured, *spreads)
            with np.errstate(all="ignore"):
                self._tilt(fit.slopes(here, others, self.slopes[0]) + 0 * self.slopes)
            return
        pairs = [(kept[pair.old], kept[pair.new]) for pair in self.pairs]
        shared = SharedFit(pairs, self.scale, self._sources(SOURCES))
        self._tilt(local_slopes(shared, here, others, self.scale, self.smooth))
        self.evidence = [
            Evidence(pair.planned, shared.residuals(kept[pair.old], kept[pair.new]), unseen=False)
            for pair in self.pairs
            if pair.planned is not None
        ] + [one for one in self.evidence if one.unseen]

    def _tilt(self, slopes: Array) -> None:
        """The least error in a learnt slope would push an empty tank to where its root is NaN."""
        self.slopes = np.where(self.equations.at_roots(self._rollout.z)[..., None], 0, slopes)

    def _prior(self) -> tuple[Array, Array]:
        """The model's own transition (steps, n, n + m), and about how large (n, n + m) each slope
        of its error may be."""
        n, width, z = self.equations.n, self.equations.width, self._rollout.z[:-1]
        own = np.nan_to_num(self.equations.tangents(z)[1], posinf=0, neginf=0)
        rates = np.abs(own - np.eye(n, width)).mean(axis=0) @ self.scale
        return own, np.asarray(PRIOR / np.sqrt(width) * rates[:, None] / self.scale)

    def _sources(self, most: int) -> Mask:
        """The entries of z (n, n + m) that each state's error is fitted to. In a large plant, they
        are the `most` that move it most: by the stated slopes, and then by the model's own."""
        n, width, mismatch = self.equations.n, self.equations.width, self.equations.mismatch
        if width <= NARROW:
            return np.ones((n, width), dtype=bool)
        own = np.abs(self._prior()[0]).mean(axis=0)
        stated = np.zeros_like(own) if mismatch is None else np.abs(mismatch.slope).max(axis=0)
        if self.equations.model.dt is not None:  # a step spreads what enters the rate
            stated = own[:, :n] @ stated @ np.vstack([own, np.eye(width)[n:]])
        order = np.lexsort([own * self.scale, stated * self.scale, np.eye(n, width)])
        return np.asarray(order.argsort(axis=1) >= width - most)

    def _misses(self, new: Rollout, slopes: Array) -> Array:
        old = self._rollout
        return np.asarray(
            new.errors - old.errors - (slopes @ (new.z - old.z)[:-1, :, None])[..., 0]
        )


def _read(equations: Equations, sample: Sample, is_probe: bool = False) -> Rollout:
    """With estimates of the states that are not measured."""
    trajectory, sensors = sample.trajectory, equations.sensors
    assert trajectory is not None
    z = (
        trajectory if sensors.measured.all() else equations.observer.complete(trajectory)[0]
    ).joined
    rounding = sample.precision * np.abs(z[:, : equations.n]).max(axis=0)
    noise = sensors.typical(sample.repeats) + rounding
    if sensors.read_exactly:  # the filter allows for gusts itself
        noise = rounding / 8 + equations.gusts / 2
    return Rollout(z, equations.errors(z), noise, is_probe)
