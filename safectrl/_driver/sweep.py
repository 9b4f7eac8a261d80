"""Ever longer moves along one line, until readings that stood still have moved."""

import numpy as np

from safectrl._core.arrays import Array, Mask, norm, ratio
from safectrl._core.sample import Sample
from safectrl._methods.base import Batch, Steps, Task
from safectrl._methods.probing import UNROUND

CLEAR = 100.0  # times its error, that a reading must change by to count as having moved
# Of the variables' size. A move grows by pi^2 up to the first, and by pi up to the second.
SHORT, LONGEST = 1e-3, 0.2
SHARE = 0.5  # of each slack, that a sweep may use


def sweep(
    task: Task, centre: Sample, probes: list[Sample], direction: Array, watched: Mask
) -> Steps[list[Sample]]:
    """The samples on a line from the centre of `probes`, which is the first of them.

    Each is proved safe if the constants are stated, and leaves room for every constraint to go on
    changing as the square of the distance.
    """
    proof = task.envelope(centre)
    assert proof.gradient is not None
    stated, spare = np.isfinite(task.smoothness).all(), SHARE * proof.slack
    size = float(min(max(np.abs(centre.x).max(), 1), (task.upper - task.lower).max()))
    by_cone = float(ratio(spare, task.lipschitz).min(initial=np.inf))
    longest = float(np.clip(by_cone, LONGEST * size, size))
    direction = direction / norm(direction)
    if not stated:  # the variables may be of very different sizes
        longest = min(longest, LONGEST * ratio(task.upper - task.lower, np.abs(direction)).min())
    line, length = [centre], max(norm(probe.x - centre.x) for probe in probes)
    rise = length * proof.gradient @ direction
    while True:
        most = [np.pi**2 if length < SHORT * size else np.pi, longest / length]
        most += [*np.sqrt(ratio(spare, rise))]
        most += [(norm(line[-1].x - centre.x) + task.longest_multiple(direction)) / length]
        most += [*proof.reach(length * direction, proof.slack - spare)] if stated else []
        growth = UNROUND * min(most)
        length, rise = growth * length, growth * rise
        point = task.snap_near(line[-1], centre.x + length * direction)
        if not growth > 1.1 or (stated and not proof.proves(point)):
            return line
        if not np.array_equal(point, line[-1].x):
            line += yield Batch(point[None], centre)
            change = line[-1].values - centre.values
            if (np.abs(change) > CLEAR * line[-1].errors)[watched].all():
                return line
            rise = change[1:]
