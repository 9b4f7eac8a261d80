"""How far the next sample may go: by proof where constants are stated, by guess where not."""

from dataclasses import replace

import numpy as np

from safectrl._certificates.envelope import Envelope
from safectrl._core.arrays import Array
from safectrl._core.sample import Sample
from safectrl._methods.base import Batch, Steps, Task
from safectrl._methods.probing import PROBE_SHARE, probe_points
from safectrl._methods.safe_sqp.extrapolation import Extrapolation
from safectrl._methods.safe_sqp.gradients import Gradients

HALVINGS = 8  # of a step that rounding has pushed out of what is proved


class Safeguard:
    """Chooses every sample of safe-sqp. `here` is the sample that the next move starts from.

    With both constants stated, only the envelope speaks. With no smoothness stated, whichever of
    envelope and guess allows more decides; with one that was refuted, whichever allows less.
    """

    def __init__(self, task: Task) -> None:
        self._task = task
        self._envelope = self._before = task.envelope()
        self._guess = Extrapolation(task.start, task.caution)
        self._stated = bool(np.isfinite(task.smoothness).all())

    @property
    def envelope(self) -> Envelope:
        if "lipschitz" in self._task.progress.refuted:
            return replace(self._envelope, lipschitz=np.full_like(self._task.lipschitz, np.inf))
        return self._envelope

    @property
    def probe_proof(self) -> Envelope:
        """The envelope without its last step, which is of no use across it and slow to apply."""
        return replace(self.envelope, previous=None)

    @property
    def here(self) -> Sample:
        return self._envelope.centre

    @property
    def guessing(self) -> bool:
        """Is the smoothness constant missing, or known to be wrong?"""
        return not self._stated or "smoothness" in self._task.progress.refuted

    def probe_points(self, wanted: Array) -> Array | None:
        """Probes (d, d) around `here`, as near to `wanted` (d,) in length as is safe."""
        return self._checked(probe_points(self._task, self.here, wanted, self._room()))

    def other_probe_points(self, steps: Array) -> Array | None:
        """Probes opposite those at `steps` (d,); where that has no room, halfway to them."""
        room, taken = self._room(), np.array([steps < 0, steps > 0])
        opposite = (room * ~taken).max(axis=0) > np.abs(steps) / 2
        wanted = np.abs(steps) / np.where(opposite, 1, 2)
        return self._checked(probe_points(self._task, self.here, wanted, room * (taken ^ opposite)))

    def probe(self, points: Array) -> Steps[Gradients]:
        """Measure the probes that `probe_points` gave."""
        probes = yield Batch(points, self.probe_proof, probes=True)
        # They may have shown that points are rounded on their way to the plant.
        centre = replace(self.here, blur=probes[0].blur, spacing=probes[0].spacing)
        self._envelope = self._before = replace(self.envelope, centre=centre).with_probes(probes)
        gradients = Gradients.measure(centre, probes)
        self._guess.probed(gradients)
        return gradients

    def toward(self, target: Array, keep: Array) -> Array | None:
        """The furthest safe point on the way to `target` that leaves `keep` (m,) of each slack."""
        envelope, here, step = self.envelope, self.here, target - self.here.x
        t = min(1.0, envelope.reach(step, keep).min(initial=np.inf))
        if self.guessing:
            t = (min if self._stated else max)(t, self._guess.reach(here, step, keep))
        for _ in range(HALVINGS):
            point = self._task.snap(here.x + t * step)
            if (np.abs(point - here.x) <= here.spacing / 2).all():
                return None
            if not self._stated or envelope.proves(point):
                return point
            t /= 2
        return None

    def step_to(self, point: Array) -> Steps[Sample]:
        """Measure a point that `toward` gave, and go on from there."""
        (sample,) = yield Batch(point[None], self.envelope)
        self._before, self._envelope = self._envelope, self._envelope.moved_to(sample)
        self._guess.stepped(sample)
        return sample

    def step_back(self) -> None:
        """Undo the last step. That takes no rollout."""
        self._envelope = self._before
        self._guess.step_back()

    @property
    def _blind(self) -> bool:
        """Is there neither a gradient nor a Lipschitz constant to prove a probe with?"""
        return self.envelope.gradient is None and not np.isfinite(self.envelope.lipschitz).all()

    def _room(self) -> Array:
        """How far (2, d) a probe may go down and up."""
        room, x = self.envelope.probe_room(PROBE_SHARE), self.here.x
        if self._blind or self.guessing:
            choose = np.minimum if self._stated and not self._blind else np.maximum
            room = choose(room, self._guess.probe_room(self.here, PROBE_SHARE))
        within_bounds = [x - self._task.lower, self._task.upper - x]
        return np.asarray(np.minimum(room, within_bounds))

    def _checked(self, points: Array | None) -> Array | None:
        if points is None or self._blind or not self._stated:
            return points
        return points if self.probe_proof.interval(points).proved.all() else None
