"""The tubes that guard a move: the proved one, or else one that is estimated from past misses.

Equation numbers refer to docs/safe-ilc.md.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import scipy

from safectrl._core.arrays import Array, Mask, ratio
from safectrl._core.sample import Sample
from safectrl._methods.safe_ilc.surrogate import Path
from safectrl._proofs.mismatch import MismatchCertificate
from safectrl._proofs.zonotope import radii

# Of the estimated tube:
MARGIN = 4.0  # times the worst miss on record
LEAST_TRUST = 0.15  # of the tube in which every step's error is typical, and all of them add up
SHARED = 0.3  # of a quantity's mean radius, which each of its steps gets on top of its own
EXTRAPOLATION = 8.0  # times its own size, up to which a rollout's misses are scaled up
RARE = 5.0  # times the median, from which a miss may be a jump
JUMP_MARGIN, MOST_FLOOR = 1.5, 0.7  # times the jumps' effect; share of a slack that they may take
LEARNT = 0.01, 0.15  # least and most of the learnt slopes that is in doubt, on a move as before
UNEXPLAINED = 30.0  # times the share of the errors that they leave unexplained
COHERENT = 2.0  # times the share of the learnt slopes' effects that added up on the last moves
UNMET = 0.2  # of a long move, kept for errors of a kind that no rollout has met yet
FIRST_MARGIN = 20.0  # times its predicted move, that a row must have room for before any evidence
FORETOLD = 2  # latest predictions whose misses are held against the surrogate
RECALLED, OLDER = 12, 0.7  # predictions that count under noise, and the weight of the earlier ones
HIDDEN = 0.25  # of the noise: a miss that is taken to have gone unnoticed


@dataclass(frozen=True)
class Bound:
    """A guard's view of a rollout: its `deviations` of z and their `transition`, and the rows at
    their `centre` and at their `worst`."""

    deviations: Array
    transition: Array
    centre: Array
    worst: Array
    safe: bool


@dataclass(frozen=True)
class Evidence:
    """What the surrogate missed (steps, n) at each step, when a move of z was `planned`. If
    `unseen`, that was before it had learnt from the move."""

    planned: Array
    misses: Array
    unseen: bool


@dataclass(frozen=True)
class Forecast:
    """How far (2, steps, outputs) the readings lay from a prediction, and how far `noise` explains:
    at each step, and in the mean over the steps around it."""

    planned: Array
    misses: Array
    noise: Array


class Guard(ABC):
    """`doubt` (steps, n, n + m) is about how far a step's error grows with each entry's move."""

    doubt: Array
    blind = False  # it has seen no move, and its tube has no shape to plan round

    def __init__(self, here: Path) -> None:
        self.here, self._at_rows = here, here.equations.at_rows

    @abstractmethod
    def bound(self, path: Path) -> Bound: ...

    @abstractmethod
    def radii(self, forcing: Array) -> Array:
        """About how wide (rows, cases) the tube is, under errors (steps, n, cases) this large."""


class ProvedGuard(Guard):
    def __init__(self, here: Path, origin: Sample, certificate: MismatchCertificate) -> None:
        super().__init__(here)
        self._origin, self._certificate = origin, certificate
        self._at_rest = certificate.predict(origin, here.point).step
        self.doubt = np.nan_to_num(self._at_rest.growth, posinf=0)
        self.doubt[self.doubt < 1e-9 * np.abs(self._at_rest.transition)] = 0  # mere rounding

    def bound(self, path: Path) -> Bound:
        tube, equations = self._certificate.predict(self._origin, path.point), path.equations
        with np.errstate(all="ignore"):
            outputs = equations.outputs(
                self._certificate.baseline(self._origin).z + tube.deviations
            )
            centre, worst = (
                equations.values(outputs, outputs),
                equations.values(tube.low, tube.high),
            )
        worst[: tube.rows.size] = tube.rows
        safe = self._certificate.proves(self._origin, path.point)
        return Bound(tube.deviations, tube.step.transition, centre, worst, safe)

    def radii(self, forcing: Array) -> Array:
        return self._at_rows(spread(self.here, self._at_rest.transition, self.doubt, forcing))


class UnprovedGuard(Guard):
    """`noise` (rows,) bounds the error of a row's reading. It is NaN if the bounds keep it."""

    def __init__(self, here: Path, blind: bool, scale: Array, noise: Array, caution: float) -> None:
        super().__init__(here)
        self._scale, self._caution, self._kept = scale, caution, np.isnan(noise)
        self._floor, self.blind = np.nan_to_num(noise), blind

    def bound(self, path: Path) -> Bound:
        with np.errstate(all="ignore"):
            radius = self._first_radius(path) if self.blind else self._radius(path)
            worst = path.values + radius + self._floor
        safe = bool(((worst < 0) | self._kept).all())
        return Bound(path.deviations, path.transition, path.values, worst, safe)

    @abstractmethod
    def _radius(self, path: Path) -> Array: ...

    def _first_radius(self, path: Path) -> Array:
        """With no evidence, a quantity may move many times as far as it is expected to. An
        unstable plant blows up the least error in a slope, however little the plan moves it."""
        rates = np.abs(path.transition - np.eye(*path.transition.shape[1:]))
        errors = LEARNT[0] * rates @ np.abs(path.deviations[:-1, :, None])
        grown = self._at_rows(self._shape(path, errors)[..., 0])
        return self._caution * np.maximum(FIRST_MARGIN * self._farthest(path), MARGIN * grown)

    def _unmet(self, path: Path, least: float = 0.0) -> Array:
        size = np.clip(self._size(path.deviations), least, 1)
        return np.asarray(UNMET * self._caution * np.sqrt(size) * self._farthest(path))

    def _farthest(self, path: Path) -> Array:
        """For each uncertain row, the longest move that its quantity makes at any step."""
        moves = np.abs(path.outputs - self.here.outputs).max(axis=0)[path.equations.rows.limit]
        return np.where(depends_on_state(self.here), moves, 0)

    def _size(self, deviations: Array) -> float:
        return float(np.abs(deviations / self._scale).max())

    @staticmethod
    def _shape(path: Path, forcing: Array) -> Array:
        reach = spread(path, path.transition, np.zeros_like(path.transition), forcing)
        return np.asarray(reach + SHARED * reach.mean(axis=0))


class NoisyGuard(UnprovedGuard):
    """Noise drowns the miss of one step, so this tube is fitted to those of whole rollouts. (11)

    Its shape comes from the `prior` (n, n + m) doubt in each slope.
    """

    def __init__(
        self,
        here: Path,
        forecasts: list[Forecast],
        scale: Array,
        noise: Array,
        caution: float,
        prior: Array,
    ) -> None:
        super().__init__(here, not forecasts, scale, noise, caution)
        if self.blind:
            return
        self.doubt = np.broadcast_to(prior, here.transition.shape)
        moves = np.dstack([np.abs(one.planned[:-1]) for one in forecasts])
        shapes = self._shape(here, prior @ moves)
        misses = np.stack([one.misses for one in forecasts], axis=-1)
        errors = np.stack([one.noise for one in forecasts], axis=-1)
        seen = ratio(np.maximum(np.abs(misses) - errors, 0), shapes, 0.0).max(axis=(0, 1))
        hidden = ratio(HIDDEN * errors, shapes).min(axis=(0, 1, 3))
        seen[:, :-FORETOLD] *= OLDER
        self._shares = np.maximum(seen.max(axis=1), np.minimum(hidden, 1))
        self._longest = max(self._size(one.planned) for one in forecasts)

    def radii(self, forcing: Array) -> Array:
        trust = MARGIN * self._caution * self._shares[:, None]
        return self._at_rows(trust * self._shape(self.here, forcing))

    def _radius(self, path: Path) -> Array:
        growth = np.sqrt(max(float(ratio(self._size(path.deviations), self._longest, 0.0)), 1))
        shape = self._shape(path, self.doubt @ np.abs(path.deviations[:-1, :, None]))[..., 0]
        tube = MARGIN * self._caution * growth * self._shares * shape
        return np.asarray(self._at_rows(tube) + self._unmet(path, 1))


class EstimatedGuard(UnprovedGuard):
    """A tube that would have held every miss on record, several times over. (7)"""

    def __init__(
        self, here: Path, evidence: list[Evidence], scale: Array, noise: Array, caution: float
    ) -> None:
        super().__init__(here, not evidence, scale, noise, caution)
        noise = self._floor
        if self.blind:
            return
        self._sizes = np.array([self._size(item.planned) for item in evidence])
        self._unseen = np.array([item.unseen for item in evidence])
        moves = np.dstack([np.abs(item.planned[:-1]) for item in evidence])
        lengths = (moves / scale[:, None]).sum(axis=1, keepdims=True)
        misses = np.dstack([item.misses for item in evidence])
        jumps = _jumps(misses, lengths, moves.max(axis=0)[: here.equations.n])
        misses -= jumps

        typical = ratio(np.abs(misses).sum(axis=0), lengths.sum(axis=0), 0.0).max(axis=1)
        self._typical = np.broadcast_to(typical[:, None] / scale, here.transition.shape)
        effects = self._at_rows(self._effects(misses)) - 2 * noise[:, None]
        self._shares = ratio(effects, self.radii(self._typical @ moves), 0.0).max(axis=0, initial=0)
        widest = (moves / scale[:, None]).max(axis=1, keepdims=True)
        peaks = ratio(np.abs(misses), widest + widest.mean(axis=0), 0.0).max(axis=0)
        self._peaks = ratio(peaks, typical[:, None], 0.0).max(axis=0)
        self._learnt = self._learnt_doubt(np.dstack([item.planned[:-1] for item in evidence[-3:]]))
        self.doubt = self._doubt(2 * self._sizes[-1])

        reach = scipy.ndimage.maximum_filter1d(self._effects(jumps), 1 + len(jumps) // 10, axis=0)
        self._jumps = JUMP_MARGIN * caution * self._at_rows(reach + SHARED * reach.mean(axis=0))
        floor = np.minimum(noise + self._jumps.max(axis=1), -MOST_FLOOR * here.values)
        self._floor = np.maximum(floor, noise)

    def radii(self, forcing: Array) -> Array:
        return self._at_rows(self._shape(self.here, forcing))

    def _radius(self, path: Path) -> Array:
        size, moves = self._size(path.deviations), np.abs(path.deviations[:-1, :, None])
        # A step or two have not averaged their errors, so the last gets room for the worst.
        peak = self._caution * (self._peaks * self._weights(size)).max() * self._typical @ moves
        last = self._at_rows(np.abs(path.normals[..., : path.equations.n]) @ peak)
        jumps = self._jumps * np.sqrt(np.minimum(ratio(size, self._sizes, 0.0), 1))
        tube = self._at_rows(self._shape(path, self._doubt(size) @ moves)) + last
        unmet = self._unmet(path)
        return np.asarray(tube[:, 0] + unmet + np.maximum(jumps.max(axis=1) - self._floor, 0))

    def _doubt(self, size: float) -> Array:
        """Slopes that were learnt on short moves may not hold on a longer one."""
        trust = MARGIN * max((self._shares * self._weights(size)).max(), LEAST_TRUST)
        untried = max(1 - float(ratio(self._sizes.max(), size)), 0)
        unexplained = ratio(
            (self._typical @ self._scale).sum(0), (self._learnt @ self._scale).sum(0), 0.0
        ).max()
        learnt = (np.clip(UNEXPLAINED * unexplained, *LEARNT) + untried) * self._learnt
        return np.asarray(self._caution * (trust * self._typical + learnt))

    def _learnt_doubt(self, moves: Array) -> Array:
        """The learnt slopes' sizes, less what cancelled in their effects on these moves."""
        slopes = self.here.surrogate.slopes
        sizes = (np.abs(slopes) + np.abs(slopes).mean(axis=0)) / 2
        effects = self._at_rows(self._effects(slopes @ moves))
        share = ratio(effects, self.radii(sizes @ np.abs(moves)), 0.0).max(initial=0)
        return np.asarray(sizes * np.clip(COHERENT * share, LEAST_TRUST, 1))

    def _weights(self, size: float) -> Array:
        """How much each item of evidence counts, for a move of this size."""
        growth = ratio(size, self._sizes, 0.0)
        fading = np.minimum(ratio(EXTRAPOLATION, growth), 1)
        return np.where(self._unseen, np.sqrt(np.maximum(growth, 1)), fading)

    def _effects(self, misses: Array) -> Array:
        """How far (steps, outputs, cases) such misses (steps, n, cases) would move the outputs."""
        here, to_z = self.here, self.here.equations.to_z
        errors = np.zeros((len(misses) + 1, *misses.shape[1:]))
        for k, closed in enumerate(here.transition @ to_z):
            errors[k + 1] = closed @ errors[k] + misses[k]
        return np.asarray(np.abs(here.normals @ here.equations.ends(to_z @ errors)))


def _jumps(misses: Array, lengths: Array, farthest: Array) -> Array:
    """The part of the misses (steps, n, cases) that will not grow with the move, as when dry
    friction changes sign. That there are such is shown by a rare miss which, in one step, went
    beyond the `farthest` (n, cases) that its state was meant to move."""
    lengths = lengths + lengths.mean(axis=0)
    usual = RARE * np.quantile(ratio(np.abs(misses), lengths, 0.0), 0.5, axis=0) * lengths
    rare = misses - np.clip(misses, -usual, usual)
    outsized = np.abs(rare) > np.maximum(farthest, RARE * usual)
    largest = 2 * np.abs(rare * outsized.any(axis=1, keepdims=True)).max(axis=(0, 2))[:, None]
    return np.asarray(np.clip(rare, -largest, largest))


def depends_on_state(path: Path) -> Mask:
    """Which rows are uncertain at all? A limit on an input is not, unless under feedback."""
    equations, rows = path.equations, path.equations.rows
    return np.asarray(
        (np.abs(path.normals) @ np.abs(equations.to_z)).sum(axis=(0, 2))[rows.limit] > 0
    )


def spread(
    path: Path, transition: Array, growth: Array, forcing: Array, start: Array | None = None
) -> Array:
    """The radii (steps, outputs, cases) of a linear tube."""
    equations, normals = path.equations, path.normals
    n, width = equations.n, equations.width
    outputs = np.zeros((equations.steps + 1, width + normals.shape[1], n))
    outputs[:, :width], outputs[1:, width:] = equations.to_z, normals[..., :n]
    with np.errstate(all="ignore"):
        first = 0 * forcing[0] + (0 if start is None else start[:, None])
        reach = radii(transition @ equations.to_z, outputs, growth, forcing, first)
        return np.asarray(reach[1:, width:] + np.abs(normals[..., n:]) @ reach[:-1, n:width])
