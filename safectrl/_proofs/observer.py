"""Estimates of the states that a rig does not measure, by a Kalman filter on the model.

Nothing here is trusted: the tube bounds the error of whatever estimate it is given.
"""

from dataclasses import replace

import numpy as np

from safectrl._core import kalman
from safectrl._core.arrays import Array
from safectrl._core.trajectory import Trajectory
from safectrl._system.mismatch import MismatchBounds
from safectrl._system.model import Model
from safectrl._system.sensors import Sensors
from safectrl._system.tangents import Tangents

DOUBT = 0.1  # of a step's change, which a model is taken to miss where no size is stated
FLOOR = 1e-9  # of a reading's size, which keeps the gains finite for exact sensors


class Observer:
    def __init__(self, model: Model, sensors: Sensors, mismatch: MismatchBounds | None) -> None:
        self._step = Tangents(model)
        self._start, self._sensors = model.initial_state, sensors
        size = np.zeros((2, self._start.size)) if mismatch is None else mismatch.size
        self._bias, self._spread = (model.dt or 1) * np.array([size.mean(axis=0), np.ptp(size, 0)])

    def complete(self, trajectory: Trajectory) -> tuple[Trajectory, Array]:
        """The trajectory with estimates for its NaN, and `mixing` (steps, n, n). That takes the
        error of a step's prediction to that of the estimate, but for the sensors' noise."""
        seen, hidden = self._sensors.measured, ~self._sensors.measured
        states, n = trajectory.states.copy(), seen.size
        states[0, hidden] = self._start[hidden]
        noise = self._sensors.typical() ** 2
        covariance = np.diag(noise + hidden * self._sensors.start**2)
        mixing = np.empty((trajectory.steps, n, n))
        changes = np.zeros(n)
        for k, u in enumerate(trajectory.inputs):
            after, slopes = map(np.nan_to_num, self._step(np.append(states[k], u), k))
            expected, transition = after + self._bias, slopes[:, :n]
            changes += ((DOUBT * (expected - states[k])) ** 2 - changes) / (k + 1)
            missed = self._spread**2 / 4 if self._spread.any() else changes
            covariance = transition @ covariance @ transition.T + np.diag(missed)
            read = noise + (FLOOR * expected) ** 2 + np.finfo(float).tiny ** 0.5
            gain = kalman.gain(covariance, read, seen)[0]
            gain[seen] = np.eye(n)[seen]  # a reading stands as it is, since its error has a bound
            surprise = np.where(seen, states[k + 1] - expected, 0)
            states[k + 1, hidden] = (expected + gain @ surprise)[hidden]
            mixing[k], covariance = np.eye(n) - gain, kalman.corrected(covariance, read, gain)
        return replace(trajectory, states=states), mixing
