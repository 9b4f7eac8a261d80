"""The certificate from a Mismatch: which rollouts a tube proves, and which entries they refute."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from safectrl._core import saved
from safectrl._core.arrays import Array, Mask, ratio
from safectrl._core.sample import Sample
from safectrl._proofs.protocol import Refutation, Verdict
from safectrl._proofs.tube import Baseline, Prediction, Tube
from safectrl._system.mismatch import MismatchBounds
from safectrl._system.stiffness import check_substeps
from safectrl._task.problem import Problem

# A miss refutes an entry only if it is this much beyond the bound, and this share of the state's
# size, so that a slope at the very end of its range is never doubted.
REFUTATION_SHARE = 1e-6
REFUTATION_ROUNDING = 1e-11
REMEMBERED = 32  # predictions, so that the driver need not repeat the one that a method chose
MOST_KEPT = 10_000_000  # entries of the large arrays among them, which leaves a large plant fewer


class MismatchCertificate:
    """Points are in the problem's free variables."""

    def __init__(self, tube: Tube, problem: Problem) -> None:
        self.tube, self._problem = tube, problem
        self._baselines: dict[int, tuple[object, Baseline]] = {}
        self._predictions: dict[tuple[int, bytes], tuple[Baseline, Prediction]] = {}
        model = tube.model
        each = len(model.steps) * len(model.names) * 2 * (len(model.names) + 4 * model.substeps)
        self._remembered = int(np.clip(MOST_KEPT // each, 4, REMEMBERED))

    @property
    def digest(self) -> str:
        """Of the equations. It may differ between machines, which only costs a second check."""
        model = self.tube.model
        each = {id(f): f for f in (*model.dynamics, *model.quantities)}
        texts = {key: saved.digest(function.serialize()) for key, function in each.items()}
        steps = [texts[id(f)] for f in (*model.dynamics, *model.quantities)]
        return saved.digest((steps, model.rows, model.initial_state, model.dt, model.substeps))

    def examine(self, sample: Sample, before: Sample | None) -> Refutation:
        """What a rollout contradicts by itself, or with the one `before` it at that point."""
        return self.refutation(sample, before) if self.covers(sample) else {}

    def covers(self, sample: Sample) -> bool:
        """Is this a whole rollout of the model's states, with the model's constraints alone?"""
        model, trajectory = self.tube.model, sample.trajectory
        return (
            trajectory is not None
            and trajectory.states.shape == (len(model.steps) + 1, model.initial_state.size)
            and sample.constraints.size == model.rows.step.size
        )

    def baseline(self, sample: Sample) -> Baseline:
        known = self._baselines.get(sample.id)
        if known is None or known[0] is not sample.trajectory:
            assert sample.trajectory is not None
            error = self.tube.sensors.bound(sample.repeats)
            baseline = self.tube.baseline(sample.trajectory, error, sample.precision)
            baseline = replace(baseline, next_start=sample.next_start)
            known = sample.trajectory, baseline
        self._remember(self._baselines, sample.id, known)
        return known[1]

    def predict(self, origin: Sample, point: Array) -> Prediction:
        baseline, key = self.baseline(origin), (origin.id, point.tobytes())
        known = self._predictions.get(key)
        if known is None or known[0] is not baseline:
            problem = self._problem
            known = baseline, self.tube.predict(baseline, problem.embed(point), problem.implied)
        self._remember(self._predictions, key, known)
        return known[1]

    def _remember(self, store: dict[Any, Any], key: object, value: object) -> None:
        """What was used longest ago is forgotten."""
        store.pop(key, None)
        store[key] = value
        if len(store) > self._remembered:
            del store[next(iter(store))]

    def proves(self, origin: Sample, point: Array) -> bool:
        sound = self.covers(origin) and not self.refutation(origin)
        return sound and self.predict(origin, point).proved

    def prove(self, origin: Sample, points: Array) -> "MismatchProof":
        """Raises TooStiff rather than prove a rollout on steps that are not the plant's."""
        proved = np.array([self.proves(origin, point) for point in points])
        model, n = self.tube.model, self.tube.model.initial_state.size
        for point in points[proved]:
            z = self.baseline(origin).z + self.predict(origin, point).deviations
            check_substeps(model, z[:-1, n:], self.tube.mismatch, states=z[:, :n])
        return MismatchProof(self, origin, points, proved)

    def record(self, origin: Sample, samples: list[Sample], probes: bool) -> Refutation:
        return {}  # a tube rests on one rollout alone

    def enlarged(self, factor: float) -> Self:
        return self.with_mismatch(self.tube.mismatch.widened(factor))

    def with_mismatch(self, mismatch: MismatchBounds) -> Self:
        return type(self)(self.tube.with_mismatch(mismatch), self._problem)

    def strays(self, origin: Sample, sample: Sample) -> Mask:
        """Where (steps + 1, n + m) did a rollout's states and inputs leave its tube?

        Refutation takes each step from where it began. So it misses a start or an input that is
        not the one proved, and it says nothing of a step that may have left `within`.
        """
        prediction, rollout = self.predict(origin, sample.x), self.baseline(sample)
        misses = np.abs(rollout.z - self.baseline(origin).z - prediction.deviations)
        allowed = np.hstack([prediction.radius, prediction.input_radius]) + rollout.error
        allowed = (1 + REFUTATION_SHARE) * allowed + _excuse(rollout.z, sample)
        return np.asarray(~(np.isfinite(misses) & (misses <= allowed)))

    def refutation(self, sample: Sample, origin: Sample | None = None) -> Refutation:
        """The entry, if any, that a rollout contradicts by itself or together with its `origin`."""
        tube, rollout = self.tube, self.baseline(sample)
        excuse = _excuse(rollout.z[:, : rollout.excess.shape[1]], sample)
        excess = np.where(tube.is_within(rollout)[:, None], rollout.excess - excuse, 0)
        if (excess > 0).any():
            step, state = _worst(excess, np.ptp(rollout.z, axis=0))
            return {tube.mismatch.entry("size", state): step}
        if origin is None:
            return {}
        baseline = self.baseline(origin)
        misses, allowed = tube.misses(baseline, rollout)
        excess = np.abs(misses) - (1 + REFUTATION_SHARE) * allowed - excuse
        if not (excess > 0).any():
            return {}
        moves = rollout.z - baseline.z
        sizes = np.abs(moves).max(axis=0)
        # No slope is to blame for a step that began alike, or for what follows in a repeat.
        unmoved = np.abs(moves) <= rollout.error + baseline.error
        repeat = np.array_equal(sample.x, origin.x) and unmoved[0, : excess.shape[1]].all()
        alike = np.asarray(unmoved[:-1].all(axis=1) | repeat)
        if (excess[alike] > 0).any():
            step, state = _worst(np.where(alike[:, None], excess, 0), sizes)
            return {tube.mismatch.entry("varies", state): step}
        step, state = _worst(excess, sizes)
        column = _culprit(np.nan_to_num(misses[:, state]), moves[:-1], step)
        return {tube.mismatch.entry("slope", state, column): step}


@dataclass(frozen=True)
class MismatchProof:
    certificate: MismatchCertificate
    origin: Sample
    points: Array
    proved: Mask

    def verdict(self, row: int, sample: Sample) -> Verdict:
        certificate, proved = self.certificate, bool(self.proved[row])
        if not (certificate.covers(self.origin) and certificate.covers(sample)):
            return Verdict(proved=False)
        if not np.array_equal(sample.x, self.points[row]):
            proved = certificate.proves(self.origin, sample.x)
        refutes = certificate.refutation(sample, self.origin)
        if not proved or not (strays := certificate.strays(self.origin, sample)).any():
            return Verdict(proved, refutes)
        # Errors that the sensors hide at each step can add up, and then no one entry is to blame.
        sensors = certificate.tube.sensors
        step, entry = np.argwhere(strays)[0]
        if not (refutes or sensors.read_exactly) and step and entry < sensors.noise.size:
            refutes = {"the mismatch": int(step) - 1}
        return Verdict(False, refutes)


def _excuse(values: Array, sample: Sample) -> Array:
    """The miss in each column of `values` that is put down to rounding."""
    size = np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max(axis=0)
    return np.asarray(max(REFUTATION_ROUNDING, 8 * sample.precision) * (size + size.max() / 1000))


def _worst(excess: Array, sizes: Array) -> tuple[int, int]:
    """The step and state of the largest excess, for the size of that state."""
    shares = np.where(excess > 0, ratio(excess, sizes[: excess.shape[1]]), 0)
    step, state = np.unravel_index(shares.argmax(), shares.shape)
    return int(step), int(state)


def _culprit(misses: Array, moves: Array, step: int) -> int:
    """The state or input, of those that moved at this step, whose moves the misses follow best."""
    likeness = ratio(np.abs(misses @ moves), np.linalg.norm(moves, axis=0), 0.0)
    return int(np.where(moves[step] != 0, likeness, -1).argmax())
