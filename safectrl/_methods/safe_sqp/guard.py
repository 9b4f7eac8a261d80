"""How far the next sample may go: by proof where constants are stated, by guess where not."""

from dataclasses import replace

import numpy as np

from safectrl._arrays import Array
from safectrl._methods.base import Batch, Steps, Task
from safectrl._methods.probing import PROBE_SHARE, probe_points
from safectrl._methods.safe_sqp.gradients import Gradients
from safectrl._methods.safe_sqp.guess import Guess
from safectrl._sample import Sample

HALVINGS = 8  # of a step that rounding has pushed out of what is proved


class Guard:
    """Takes every sample of safe-sqp. `here` is the sample that the next move starts from."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self.envelope = self._at_gradients = task.envelope()
        self._guess = Guess(task.start, task.caution)
        self._stated = bool(np.isfinite(task.smoothness).all())

    @property
    def here(self) -> Sample:
        return self.envelope.centre

    @property
    def guessing(self) -> bool:
        """Is the smoothness constant missing, or known to be wrong?"""
        return not self._stated or "smoothness" in self._task.progress.refuted

    def probe_points(self, wanted: Array) -> Array | None:
        """Probes (d, d) around `here`, as near to `wanted` (d,) in length as is safe."""
        envelope = self._trusted()
        room = envelope.probe_room(PROBE_SHARE)
        blind = envelope.gradient is None and not np.isfinite(envelope.lipschitz).all()
        if blind or self.guessing:
            guessed = self._guess.probe_room(self.here, PROBE_SHARE)
            room = (
                np.minimum(room, guessed)
                if self._stated and not blind
                else np.maximum(room, guessed)
            )
        points = probe_points(self._task, self.here, wanted, room.min(axis=2, initial=np.inf))
        if points is None or blind or self.guessing or envelope.interval(points).proved.all():
            return points
        return None

    def probe(self, points: Array) -> Steps[Gradients]:
        probes = yield Batch(points, self.envelope)
        # The probes may have shown that points are rounded on their way to the plant.
        centre = replace(self.here, blur=probes[0].blur, spacing=probes[0].spacing)
        self.envelope = replace(self._trusted(), centre=centre).with_probes(probes)
        self._at_gradients = self.envelope
        gradients = Gradients.measure(centre, probes)
        self._guess.probed(gradients)
        return gradients

    def toward(self, target: Array, keep: Array) -> Array | None:
        """The furthest safe point on the way to `target` that leaves `keep` (m,) of each slack."""
        envelope, step = self._trusted(), target - self.here.x
        t = min(1.0, envelope.reach(step, keep).min(initial=np.inf))
        if self.guessing:
            guessed = self._guess.reach(self.here, step, keep)
            t = min(t, guessed) if self._stated else max(t, guessed)
        for _ in range(HALVINGS):
            point = self._task.snap(self.here.x + t * step)
            if (np.abs(point - self.here.x) <= self.here.spacing / 2).all():
                return None
            if not self._stated or envelope.proves(point):
                return point
            t /= 2
        return None

    def step_to(self, point: Array) -> Steps[Sample]:
        """Measure a point that `toward` gave."""
        (sample,) = yield Batch(point[None], self.envelope)
        self.envelope = self.envelope.moved_to(sample)
        self._guess.stepped(sample)
        return sample

    def turn_back(self) -> None:
        """Go back to where the gradients were measured."""
        self.envelope = self._at_gradients
        self._guess.turn_back()

    def _trusted(self):
        if "lipschitz" in self._task.progress.refuted:
            self.envelope = replace(
                self.envelope, lipschitz=np.full_like(self._task.lipschitz, np.inf)
            )
        return self.envelope
