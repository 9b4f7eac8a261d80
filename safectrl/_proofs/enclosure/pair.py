"""A trial beside a logged one, its baseline, as one motion. "Beside slopes" in docs/guarantee.md.

What the equations leave out is nearly the same in both, so it all but cancels in their difference.
z holds that difference, and then the baseline's own z, which follows its log. The inputs and the
sensors are the trial's, and then the baseline's. Unless a feedback acts on the trial's sensors,
they too are differences, in which a false slope shows far sooner.
"""

import casadi as ca
import numpy as np
from scipy.linalg import block_diag

from safectrl._core.arrays import Array
from safectrl._proofs.enclosure import PRECISION
from safectrl._proofs.enclosure.forms import Range
from safectrl._proofs.enclosure.motion import Drive, Motion, Part
from safectrl._proofs.enclosure.size import PARTS
from safectrl._system.data_sheet import Tolerances


class Pair(Motion):
    """Of the motions of a `trial` and of a `logged` one, in one regime and with one stage.
    `followed` is the logged one as it follows its log, which may be by copying."""

    compounds = True

    def __init__(self, trial: Motion, logged: Motion, followed: Motion) -> None:
        vars(self).update(vars(trial))
        self._trial, self.parts = trial, PARTS if trial.sheet.continuous else 1
        unknown, (n, m) = trial.unknown, map(len, (trial.system.states, trial.system.inputs))
        # A feedback's own entries are the trial's alone, and no differences.
        shared = np.eye(trial.size)[:, trial.physical]
        self.whole = block_diag(np.eye(trial.size), np.eye(logged.size))
        self.whole[: trial.size, trial.size :] = shared
        self.size, self.signs = len(self.whole), trial.signs + logged.signs
        self.shift, self.entry = (
            block_diag(trial.shift, logged.shift),
            block_diag(trial.entry, logged.entry),
        )
        if trial.feedback is not None:
            self.feedback = block_diag(trial.feedback, 0 * trial.feedback)
        self.lags = [*trial.lags, *(trial.size + i for i in logged.lags)]
        self.forcing = np.append(trial.padded(unknown.varies), logged.forcing)
        at = np.nonzero(np.any(unknown.slope, axis=0))
        self._followed = followed
        self._others = np.hstack(
            [[-unknown.varies, unknown.varies], [side[at] for side in unknown.slope]]
        )

        sizes = (trial.rate.function.numel_in(i) for i in range(2, 4))
        (point, own), none = (ca.SX.sym("a", size) for size in sizes), ca.SX(0, 1)
        z, signs, old = (
            ca.SX.sym("z", self.size),
            ca.SX.sym("s", self.signs),
            ca.SX.sym("u", own.numel()),
        )
        given, size, varies = ca.SX.sym("given", 2 * m), ca.SX.sym("w", n), ca.SX.sym("varies", n)
        slope = ca.SX(n, n + m)
        for i, j in zip(*(index.tolist() for index in at), strict=True):
            slope[i, j] = ca.SX.sym("slope")
        slopes = ca.vcat([none, *(slope[int(i), int(j)] for i, j in zip(*at, strict=True))])
        table, lift = ca.SX.sym("c", self.sheet.dynamics.table.shape[1]), ca.sparsify(ca.DM(shared))
        before, inputs = z[trial.size :], ca.vertcat(own, old)
        now, exact = z[: trial.size] + lift @ before, ca.vertcat(given, ca.SX.zeros(n), table)

        signs_now, signs_before = ca.vertsplit(signs, [0, trial.signs, self.signs])
        rate, arguments = ca.vertsplit(
            trial.rate.function(now, signs_now, point, own, exact),
            [0, trial.size, trial.size + trial.signs],
        )
        was, arguments_before = ca.vertsplit(
            logged.rate.function(before, signs_before, point, old, exact),
            [0, logged.size, logged.size + logged.signs],
        )
        difference = rate - lift @ was
        difference[:n] += (
            slope @ (trial.acts(now, own, exact) - logged.acts(before, old, exact)) + varies
        )
        data = ca.vertcat(given, size, table)
        was = logged.rate.function(before, signs_before, point, old, data)[: logged.size]
        for state in followed.copied:
            was[state] = size[state] - logged.acts(before, old, exact)[state]
        rates = ca.vertcat(difference, was, arguments, arguments_before)
        self.rate = Part(
            "rate", [z, signs, point, inputs, ca.vertcat(given, size, varies, slopes, table)], rates
        )

        table = ca.SX.sym("c", trial.limited.function.numel_in(4))
        limited = trial.limited.function(now, none, point, own, table)
        self.limited = Part("limited", [z, none, point, inputs, table], limited)
        table, sensors = ca.SX.sym("c", trial.seen.function.numel_in(4)), len(self.sheet.sensors)
        seen = trial.seen.function(now, none, point, own, table)
        read = logged.seen.function(before, none, point, old, table)[:sensors]
        seen = ca.vertcat(seen[:sensors] - (self.feedback is None) * read, read, seen[sensors:])
        self.seen = Part("seen", [z, none, point, inputs, table], seen)
        first = ca.SX(trial.start.function(none, none, point))
        first[trial.physical] = 0
        first = ca.vertcat(first, logged.start.function(none, none, point))
        self.start = Part("start", [none, none, point], first)

    def slots(self, inputs: Array) -> Array:
        return np.hstack([self._trial.slots(own) for own in np.hsplit(inputs, 2)])

    def left_out(self, drive: Drive) -> Range:
        assert drive.readings is not None and drive.errors is not None  # noqa: PT018
        halves = (np.hsplit(part, 2)[1] for part in (drive.inputs, drive.readings, drive.errors))
        others = np.repeat(self._others[:, None], len(drive.inputs), axis=1)
        return Range(*np.concatenate([self._followed.left_out(Drive(*halves)), others], axis=2))

    def logged(self, drive: Drive) -> Array:
        assert drive.readings is not None
        states = np.add.outer([0, self._trial.size], np.arange(len(self.system.states)))
        return self.whole[states[int(np.isnan(np.hsplit(drive.readings, 2)[0]).all()) :]]

    def drive(self, trial: Drive, baseline: Drive) -> Drive:
        assert baseline.readings is not None
        own = (np.nan if trial.readings is None else trial.readings) - baseline.readings
        old = np.broadcast_to(baseline.timing, own.shape[1])
        return Drive(
            np.hstack([trial.inputs, baseline.inputs]),
            np.hstack([own, baseline.readings]),
            timing=np.append(trial.timing + (self.feedback is None) * old, old),
        )

    def tolerances(self, stated: Tolerances, both: Drive) -> Tolerances:
        """A difference has the errors of two readings, and each has those of its own size."""
        assert both.readings is not None
        sizes = np.abs(np.nan_to_num(np.hsplit(both.readings, 2)[1])).max(axis=0)
        own = stated.bound if self.feedback is not None else 2 * (stated.bound + PRECISION * sizes)
        start = np.append(self._trial.padded(2 * stated.start), stated.start)
        return Tolerances(np.append(own, stated.bound), np.zeros(2 * own.size), 0.0, start)
