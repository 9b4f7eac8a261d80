"""Can a model's Runge-Kutta steps follow its differential equation?

Along a rollout, each mode of the linearised equation is stepped both exactly and by Runge-Kutta.
That is an estimate, which tells a model that is too stiff from one that is not. It bounds nothing.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import ceil
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safectrl._core.arrays import Array
from safectrl._core.halving import best_of
from safectrl._system.mismatch import MismatchBounds
from safectrl._system.model import MAX_SUBSTEPS, Model
from safectrl._system.sparsity import balanced
from safectrl._system.stepwise import Stepwise

TOLERATED, ADVISED = 5e-3, 5e-4  # errors of a mode, as shares of its size
LOOKS = 8  # substeps of a step in which the equation is linearised, at most
NARROW = 0.02  # of a state's range: stiffness within less, as of a root at 0, does little harm
FEW_STATES, ALIKE = 12, 0.03  # with more, Jacobians that differ by this share have the same modes
HEADROOM = 16  # times the substeps that a rollout needs, up to which larger inputs are provided for


class TooStiff(ValueError):
    """The model needs more `substeps`."""


@np.errstate(all="ignore")
def check_substeps(
    model: Model,
    inputs: Array,
    mismatch: MismatchBounds | None = None,
    *,
    true: Model | None = None,
    states: Array | None = None,
) -> None:
    """Raise TooStiff, with a number that would do, if `inputs` (steps, inputs) need more substeps.

    The slopes of a `mismatch` count as the model's, and a `true` model is held to the same number.
    `states` (steps + 1, states) are those that the inputs lead to; by default each model's own,
    until a limit breaks.
    """
    if model.dt is None or model.continuous:
        return
    each = [_Modes(model, mismatch), *([_Modes(true, None)] if true and true is not model else [])]
    errors = max((modes.errors(inputs, model.substeps, states) for modes in each), key=np.max)
    if errors.max() <= TOLERATED:
        return
    count = _enough(each, [inputs], model.substeps + 1, MAX_SUBSTEPS)
    if count is None:
        remedy = "No number of substeps would do: shorten dt, or take the fastest state as settled."
    else:
        # A search goes on to other inputs, so the number should do for those too.
        rollouts = [inputs, *_at_their_limits(model, inputs[0])]
        count = _enough(each, rollouts, count, min(HEADROOM * count, MAX_SUBSTEPS)) or count
        remedy = f"Declare the Plant with substeps={count}."
    slopes = mismatch is not None and mismatch.slope.any()
    if mismatch is not None and (entry := _stiffening_slope(model, inputs, mismatch, states)):
        remedy += f" Or tighten {entry}."
    raise TooStiff(
        f"the model{', with the slopes of its mismatch,' if slopes else ''} is too stiff for its "
        f"substeps. {remedy} As it is, the Runge-Kutta steps do not follow the differential "
        f"equation, first at step {(errors > TOLERATED).argmax()}"
    )


class _Modes:
    def __init__(self, model: Model, mismatch: MismatchBounds | None) -> None:
        assert model.dt is not None
        self._model, self._dt, n = model, model.dt, model.initial_state.size
        low, high = np.zeros((2, n, n)) if mismatch is None else mismatch.slope[..., :n]
        # Modes decay fastest at one end of the slopes, and turn fastest where opposite ones differ.
        above = np.tri(n) == 0
        corners = [low, high, np.where(above, high, low), np.where(above.T, high, low)]
        self._jacobians, self._pattern = model.rate_slopes
        self._slopes = list({corner.tobytes(): corner for corner in corners}.values())

    def errors(
        self, inputs: Array, count: int, states: Array | None = None, harmless: float = TOLERATED
    ) -> Array:
        """The error (steps,) of each step's worst mode, with `count` substeps. Errors that are all
        `harmless` may be overstated."""
        states = self._simulate(inputs, count) if states is None else states
        inputs, pattern = inputs[: len(states) - 1], self._pattern
        substep = Stepwise(self._model.substep[: len(inputs)])
        lengths = np.full((len(inputs), 1), self._dt / count)
        x, points = states[:-1], []
        for index in range(count):
            after, rate = substep(x, inputs, lengths)
            if index % ceil(count / LOOKS) == 0:
                # Steps that are too long can settle on a false rest, where the equation is mild.
                # Their second stage still reaches where it is not.
                points += [x, x + lengths / 2 * rate[..., 0]]
            x = after[..., 0]
        jacobians = Stepwise(self._jacobians[: len(inputs)])
        secants = np.array([jacobians(x, inputs)[0][..., 0] for x in points])
        errors = self._of_each(secants, count)
        if _over_steps(errors).max() <= harmless:
            return _over_steps(errors)

        # A mode counts only as far as it shows in the mean slopes across a narrow band as well.
        room = np.abs(_room(self._model, inputs[0])).min(axis=0)[: x.shape[1]]
        travel = np.ptp(states[:-1], axis=0)
        widths = NARROW * np.where(np.isfinite(room), np.maximum(room, travel), travel)
        rates = Stepwise(self._model.dynamics[: len(inputs)])
        for secant, x in zip(secants, points, strict=True):
            for i in np.flatnonzero(widths > np.sqrt(np.spacing(1)) * np.abs(states[0])):
                move, own = widths[i] * (np.arange(widths.size) == i), pattern.columns == i
                above = rates(x + move, inputs)[0]
                change = above - rates(x - move, inputs)[0]
                if not np.isfinite(change).all():  # at the edge of a root's domain
                    change = 2 * (above - rates(x, inputs)[0])
                secant[:, own] = change[:, pattern.rows[own], 0] / (2 * widths[i])
        return _over_steps(np.minimum(errors, self._of_each(secants, count)))

    def _of_each(self, jacobians: Array, count: int) -> Array:
        """The worst error (2, looks, steps) of any mode: in one step, and as it builds up."""
        flat = jacobians.reshape(-1, jacobians.shape[2])
        chosen, which = np.unique(self._stand_ins(flat), return_inverse=True)
        horizon, errors = len(self._model.steps), np.zeros((2, len(chosen)))
        for slope in self._slopes:
            matrices = self._dt / count * (self._pattern.dense(flat[chosen]) + slope)
            # A substep errs by about z^5 / 120, and a norm bounds z far sooner than it is found.
            bound = np.abs(np.linalg.matrix_power(matrices, 8)).sum(axis=2).max(axis=1) ** (1 / 8)
            fast = ~(horizon * count * bound**5 / 120 < ADVISED / 2)
            fast &= np.isfinite(matrices).all(axis=(1, 2))
            z = np.linalg.eigvals(matrices[fast]).astype(complex)
            growth = np.exp(np.maximum(z.real, 0))
            stepped = (1 + z + z**2 / 2 + z**3 / 6 + z**4 / 24) / growth
            miss = np.abs(stepped**count - (np.exp(z) / growth) ** count)
            miss = np.where(np.isnan(miss), np.inf, miss)
            lifetime = np.clip(1 / (np.e * count * np.abs(z.real)), 1, horizon)  # in steps
            errors[:, fast] = np.maximum(errors[:, fast], np.max([miss, miss * lifetime], axis=2))
        return errors[:, which].reshape(2, *jacobians.shape[:2])

    def _stand_ins(self, jacobians: Array) -> NDArray[np.intp]:
        """For each of the Jacobians (k, nonzeros), the largest one that is like it."""
        pattern, stand_ins = self._pattern, np.arange(len(jacobians))
        if pattern.shape[0] <= FEW_STATES:
            return stand_ins
        left = np.flatnonzero(finite := np.isfinite(jacobians).all(axis=1))
        stand_ins[~finite] = finite.argmin()
        units = balanced(pattern.dense(np.abs(jacobians[left]).max(axis=0, initial=0)))
        scaled = jacobians * units[pattern.rows, pattern.columns]
        norms = pattern.sums(np.abs(scaled)).max(axis=1)
        while left.size:
            largest = left[norms[left].argmax()]
            apart = pattern.sums(np.abs(scaled[left] - scaled[largest])).max(axis=1)
            unlike = apart > ALIKE * norms[largest]
            stand_ins[left[~unlike]], left = largest, left[unlike]
        return stand_ins

    def _simulate(self, inputs: Array, count: int) -> Array:
        """The states with `count` substeps, to the end of the first step that breaks a limit."""
        model, states = self._model, [self._model.initial_state]
        if count != model.substeps:
            walks = {id(one): one for one in model.substep}
            walks = {key: one.mapaccum(count) for key, one in walks.items()}
        for k, u in enumerate(inputs):
            if count == model.substeps:
                x, _, rows = model.step(k, states[-1], u)
            else:
                x = walks[id(model.substep[k])](states[-1], u, self._dt / count)[0].full()[:, -1]
                rows = model.limits[k](x, u).full()
            states.append(x)
            if (rows > 0).any() or not np.isfinite(x).all():
                break
        return np.array(states)


def _stiffening_slope(
    model: Model, inputs: Array, mismatch: MismatchBounds, states: Array | None
) -> str:
    """The entry without which the model would no longer be too stiff, if there is one."""

    def error_without(entries: Sequence[Any]) -> float:
        slope = mismatch.slope.copy()
        slope[:, *np.reshape(entries, (-1, 2)).astype(int).T] = 0
        modes = _Modes(model, replace(mismatch, slope=slope))
        return float(modes.errors(inputs, model.substeps, states).max())

    stated = np.argwhere(mismatch.slope.any(axis=0)).tolist()
    if not stated or not error_without([]) > TOLERATED:  # the true model is to blame
        return ""
    entry, error = best_of(stated, error_without)
    return "" if error > TOLERATED else mismatch.entry("slope", *entry)


def _enough(each: Sequence[_Modes], rollouts: Sequence[Array], count: int, most: int) -> int | None:
    """A number of substeps, from `count` to `most`, that follows each of the input sequences."""
    while any(
        modes.errors(u, count, None, ADVISED).max() > ADVISED for modes in each for u in rollouts
    ):
        if count >= most:
            return None
        count = min(ceil(1.25 * count), most)
    return count


def _over_steps(errors: Array) -> Array:
    """Each step's error (steps,). One that builds up counts by the share of steps that have it."""
    own, lasting = errors.mean(axis=1)
    return np.asarray(np.maximum(own, np.cumsum(lasting) / lasting.size))


def _room(model: Model, u: Array) -> Array:
    """About how far (2, states + inputs) each can fall and rise before it meets a limit."""
    limits, x = model.limits[-1], model.initial_state
    values = limits(x, u).full()
    slopes = np.hstack([part.full() for part in limits.jacobian().call([x, u, values])])
    reach = -values / slopes
    low = np.where(slopes < 0, reach, -np.inf).max(axis=0, initial=-np.inf)
    return np.array([low, np.where(slopes > 0, reach, np.inf).min(axis=0, initial=np.inf)])


def _at_their_limits(model: Model, u: Array) -> Iterator[Array]:
    """Sequences that hold the inputs at their lows, and at their highs, just inside."""
    for moves in _room(model, u)[:, -u.size :]:
        yield np.tile(u + 0.999 * np.where(np.isfinite(moves), moves, 0), (len(model.steps), 1))
