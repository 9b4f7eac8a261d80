"""How far two rollouts at one point may differ: by noise, by their start, and by gusts or drift.

These are estimates, which steer. The proved tube bounds the same things for itself.
"""

from functools import cached_property

import numpy as np
import scipy

from safectrl._core.arrays import Array
from safectrl._methods.safe_ilc.filtering import STRETCHES
from safectrl._methods.safe_ilc.surrogate import Path
from safectrl._methods.safe_ilc.tubes import Forecast, spread

CLEARANCE = 100.0  # roundings that each row is kept from its limit, so that probes fit
CHASED = 3.0  # times what chasing the noise is expected to seem to gain
SCATTER = 2.8  # standard deviations, within which Gaussian readings near a limit mostly stay
RARE = 4.0  # standard deviations, beyond which a miss is not put down to noise


class Variation:
    """Round the rollout `here`. `start` (n,) bounds how far another begins from it."""

    def __init__(self, here: Path, start: Array | None) -> None:
        self.here, self._sensors, self._start = here, here.equations.sensors, start

    def floor(self, repeats: int) -> Array:
        """How far (rows,) above its reading a row may lie, in another rollout of these inputs."""
        return self.here.equations.at_rows(self.read(self._sensors.bound(repeats)) + self.true)

    def margin(self, floor: Array, old: int, new: int, twice: bool) -> Array:
        """The room (rows,) to keep, where the tube at rest is `floor` wide. The mean of the `new`
        rollouts must also read as safe, if it is to be the answer or a baseline. (10)"""
        bound, at_rows = self._sensors.bound, self.here.equations.at_rows
        true = np.maximum(floor - at_rows(self.read(bound(old))), 0)
        reading = at_rows(self.read(bound(new)) + self.scatter(old, new))
        return np.asarray(np.maximum(floor, reading + true * (2 if twice else 1)))

    def read(self, errors: Array) -> Array:
        """What errors (n,) in the readings of the states do to the outputs (steps, outputs)."""
        return np.asarray(np.abs(self.here.normals[..., : errors.size]) @ errors)

    def scatter(self, old: int, new: int, deviations: float = SCATTER) -> Array:
        """How far apart the outputs read, in means of so many rollouts of the same states."""
        gaussian = deviations * self._sensors.noise_std * np.sqrt(1 / old + 1 / new)
        return self.read(2 * self._sensors.noise + gaussian)

    def forecast(self, planned: Array, misses: Array, old: int, new: int) -> Forecast:
        """A move's `misses` (steps, outputs) beside the noise: at each step, and over stretches."""
        stretch = max(len(misses) // STRETCHES, 1)
        noise = [self.scatter(old, new, RARE / np.sqrt(n)) + self.true for n in (1, stretch)]
        both = [misses, scipy.ndimage.uniform_filter1d(misses, stretch, axis=0, mode="constant")]
        return Forecast(planned, np.array(both), np.array(noise))

    @cached_property
    def true(self) -> Array:
        """How far the outputs really differ. A feedback passes the noise on to the plant."""
        here, equations = self.here, self.here.equations
        if not equations.varies:
            return np.zeros_like(here.outputs)
        jitter = np.abs(equations.gain) @ self._sensors.bound()
        forcing = equations.gusts + np.abs(here.transition[..., equations.n :]) @ jitter
        reach = spread(here, here.transition, 0 * here.transition, forcing[..., None], self._start)
        return np.asarray(reach[..., 0] + 2 * np.abs(here.normals[..., equations.n :]) @ jitter)

    def of_cost(self, repeats: int) -> tuple[float, float]:
        """The typical error of a measured cost, and what a plan seems to gain by chasing noise."""
        here, n = self.here, self.here.equations.n
        slopes, bends = here.cost_slopes
        slopes, sensors = slopes[:, 0, :n], self._sensors
        steady = self.true[:, -n:] / 2 + sensors.noise
        error = np.sum(np.abs(slopes) * steady) + np.linalg.norm(slopes * sensors.typical(repeats))
        variances = (self.true[:, -n:] / 4) ** 2 + sensors.typical(repeats) ** 2
        chased = np.sum(np.abs(bends[:, range(n), range(n)]) * variances) / 2
        return float(error), float(CHASED * chased)
