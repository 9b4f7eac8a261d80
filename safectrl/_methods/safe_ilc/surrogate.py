"""The model that safe-ilc plans on: the nominal one, made to pass through a measured rollout and
tilted by the learnt slopes of its error. It steers, and proves nothing.

z is a state beside its input, n + m entries. A step's outputs are its limits' quantities and then
the state that it led to. Equation numbers refer to docs/safe-ilc.md.
"""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from safectrl._core.arrays import Array, Mask
from safectrl._core.endings import Ending, Reason
from safectrl._core.sample import Sample
from safectrl._methods.base import Brief
from safectrl._proofs.observer import Observer
from safectrl._system.model import Model, Rows
from safectrl._system.sensors import Sensors
from safectrl._system.stepwise import Stepwise, derived, of_one_vector
from safectrl._system.stiffness import check_substeps
from safectrl._system.tangents import Tangents
from safectrl._task.assumptions import rollouts_vary
from safectrl._task.structure import InputMap

ALIKE = 1e-6  # relative difference up to which a reading is the declared one
CHORD = 0.25  # of an entry's size; an integrator is erratic close to a root of 0


class Equations:
    """The nominal model with its derivatives. `rows` are its constraints, and then `within`."""

    def __init__(self, brief: Brief, model: Model, controls: InputMap) -> None:
        self.model, self.controls, self.embed = model, controls, brief.embed
        self.snap_near, self._implied = brief.snap_near, list(brief.implied)
        self.bounds = brief.lower, brief.upper
        self.steps, self.n = len(model.steps), model.initial_state.size
        self.width, self.limits = len(model.names), model.quantities[0].numel_out(0)
        self.move = Stepwise(derived(model.moves, of_one_vector))
        self.tangents = Tangents(model)
        self.cost = Stepwise(derived(model.costs, of_one_vector))
        self.cost_slopes = Stepwise(derived(model.costs, slopes_of))
        self.quantities = Stepwise(derived(model.quantities, of_one_vector))
        self.quantity_slopes = Stepwise(derived(model.quantities, slopes_of))
        self.rows = self._with_within(brief.tube.tube.mismatch.within) if brief.tube else model.rows
        self.gain = np.zeros((self.width - self.n, self.n))
        if controls.gain is not None:
            self.gain = controls.gain
        self.to_z = np.vstack([np.eye(self.n), self.gain])
        self.sensors = brief.sensors or Sensors.exact(self.n)
        self.mismatch = mismatch = brief.tube.tube.mismatch if brief.tube else None
        self.varies = rollouts_vary(self.sensors, mismatch)
        # How far (n,) the end of a step may differ between two rollouts.
        self.gusts = mismatch.varies * (model.dt or 1) if mismatch else np.zeros(self.n)

    @cached_property
    def observer(self) -> Observer:
        return Observer(self.model, self.sensors, self.mismatch)

    def ends(self, z: Array) -> Array:
        """Each step's input beside the state that it led to: what costs and limits see."""
        return np.concatenate([z[1:, : self.n], z[:-1, self.n :]], axis=1)

    def errors(self, z: Array) -> Array:
        """What the model missed (steps, n) at each step of a measured rollout."""
        return np.asarray(z[1:, : self.n] - self.move(z[:-1])[0][..., 0])

    def chords(self, z: Array) -> Array:
        """Slopes (steps, n, n + m) over a long move. At a root of 0, a whole step has no others."""
        lengths, here = CHORD * np.maximum(np.abs(z).max(axis=0), 1), self.move(z)[0]
        with np.errstate(all="ignore"):
            rises = [self.move(z + move)[0] - here for move in np.diag(lengths)]
            return np.asarray(np.concatenate(rises, axis=2) / lengths)

    def at_roots(self, z: Array) -> Mask:
        """The states (steps, n) that a step left at 0, where the next has an infinite slope."""
        zero = z[1:, : self.n] == 0
        if zero.any():
            slopes = self.tangents(z[:-1])[1][1:, :, : self.n]
            zero &= np.pad(~np.isfinite(slopes).all(axis=1), [(0, 1), (0, 0)])
        return np.asarray(zero)

    def outputs(self, z: Array) -> Array:
        return np.hstack([self.quantities(self.ends(z))[0][..., 0], z[1:, : self.n]])

    def at_rows(self, outputs: Array) -> Array:
        """Each row's entry of an array (steps, outputs, ...)."""
        return np.asarray(outputs[self.rows.step, self.rows.limit])

    def values(self, low: Array, high: Array) -> Array:
        """The most that each row can be, for outputs between these."""
        worst = np.where(self.rows.sign > 0, self.at_rows(high), self.at_rows(low))
        return np.asarray(self.rows.sign * (worst - self.rows.bound))

    def measured_values(self, sample: Sample) -> Array:
        assert sample.trajectory is not None
        outputs = self.outputs(sample.trajectory.joined)
        return self.values(outputs, outputs)

    def why_unlike(self, sample: Sample) -> Ending | None:
        """What in a rollout is not as the plant declares it, if anything."""
        trajectory, m = sample.trajectory, self.model.rows.step.size
        if trajectory is None or trajectory.states.shape != (self.steps + 1, self.n):
            return Reason.RIG_UNLIKE_PLANT(
                how="the rig does not report the plant's states at every step"
            )
        if sample.constraints.size != m:
            return Reason.RIG_UNLIKE_PLANT(how="the rig has constraints beyond the plant's limits")
        alike, costs = (
            max(ALIKE, 100 * sample.precision),
            self.cost(self.ends(trajectory.joined))[0],
        )
        if not abs(costs.sum() - sample.cost) <= alike * np.abs(costs).sum() + sample.cost_noise:
            return Reason.RIG_UNLIKE_PLANT(
                how="the rig's cost is not the one that its plant declares"
            )
        misses = np.delete(self.measured_values(sample)[:m] - sample.constraints, self._implied)
        allowed = alike * (sample.magnitude + np.abs(self.model.rows.bound)) + sample.noise
        if not (np.abs(misses) <= np.delete(allowed, self._implied)).all():
            return Reason.RIG_UNLIKE_PLANT(
                how="the rig's constraints are not those that its plant declares"
            )
        return None

    def _with_within(self, within: Array) -> Rows:
        sides, states = np.nonzero(np.isfinite(within))
        more = {
            "step": np.repeat(np.arange(self.steps), states.size),
            "limit": np.tile(self.limits + states, self.steps),
            "sign": np.tile(2.0 * sides - 1, self.steps),
            "bound": np.tile(within[sides, states], self.steps),
        }
        return Rows(**{n: np.append(own, more[n]) for n, own in vars(self.model.rows).items()})


class Surrogate:
    """Passes through the rollout `baseline` (steps + 1, n + m), with `slopes` (steps, n, n + m)."""

    def __init__(self, equations: Equations, baseline: Array, slopes: Array) -> None:
        self.equations, self.baseline, self.slopes = equations, baseline, slopes
        self._nominal = equations.move(baseline[:-1])[0][..., 0]

    def path(self, point: Array) -> "Path":
        equations = self.equations

        def step(k: int, deviation: Array) -> Array:  # (1)
            moved = equations.move.at(k, self.baseline[k] + deviation)
            return np.asarray(moved - self._nominal[k] + self.slopes[k] @ deviation)

        with np.errstate(all="ignore"):
            deviations = equations.controls.deviations(equations.embed(point), self.baseline, step)
            return Path(self, point, deviations)


class Path:
    """The rollout that a surrogate expects at `point`."""

    def __init__(self, surrogate: Surrogate, point: Array, deviations: Array) -> None:
        self.surrogate, self.point, self.deviations = surrogate, point, deviations
        self.equations = equations = surrogate.equations
        self.z = surrogate.baseline + deviations
        self.costs = equations.cost(equations.ends(self.z))[0].ravel()
        self.cost, self.outputs = float(self.costs.sum()), equations.outputs(self.z)
        self.values = equations.values(self.outputs, self.outputs)
        if slew := equations.controls.slew:
            self.values = slew.filled(self.values, self.z[:-1, equations.n :])

    def check_substeps(self) -> None:
        """Raise TooStiff if the model's steps do not follow its equation along this rollout."""
        n = self.equations.n
        check_substeps(self.equations.model, self.z[:-1, n:], states=self.z[:, :n])

    def moved(self, step: Array) -> "Path":
        return self.surrogate.path(np.clip(self.point + step, *self.equations.bounds))

    def inwards(self, step: Array) -> "Path":
        """A move, turned round in each variable that it would take close to a bound."""
        (lower, upper), far = self.equations.bounds, self.point + 2 * step
        return self.moved(np.where((far < lower) | (far > upper), -step, step))

    def snapped(self, origin: Sample) -> "Path":
        """The nearest that the plant can be given, within `max_step` of `origin`."""
        point = self.equations.snap_near(origin, self.point)
        return self if np.array_equal(point, self.point) else self.surrogate.path(point)

    def towards(self, other: "Path", share: float) -> "Path":
        return self.moved(share * (other.point - self.point))

    @cached_property
    def transition(self) -> Array:
        """The derivative (steps, n, n + m) of each next state by z."""
        slopes = self.equations.tangents(self.z[:-1])[1]
        if not np.isfinite(slopes).all():
            slopes = np.where(np.isfinite(slopes), slopes, self.equations.chords(self.z[:-1]))
        return _finite(slopes) + self.surrogate.slopes

    @cached_property
    def normals(self) -> Array:
        """The derivative (steps, outputs, n + m) of each step's outputs by its end."""
        equations = self.equations
        own = equations.quantity_slopes(equations.ends(self.z), 0 * self.z[1:, :1])[0]
        states = np.broadcast_to(np.eye(equations.n, equations.width), self.transition.shape)
        return np.concatenate([_finite(own), states], axis=1)

    def curvature(self, multipliers: Array) -> tuple[Array, Array, Array]:
        """The cost's gradient by each end, and the Lagrangian's Hessians by each z and end. (4)"""
        equations, (weights, _, costates) = self.equations, self._adjoint(multipliers)
        gradient, bends = self.cost_slopes
        of_limits = equations.quantity_slopes(
            equations.ends(self.z), weights[:, : equations.limits]
        )
        of_z = equations.tangents.bends(self.z[:-1], costates)
        return gradient[:, 0], _finite(of_z), bends + _finite(of_limits[1])

    def by_inputs(self, multipliers: Array) -> Array:
        """The Lagrangian's gradient (steps, m) by each step's feedforward."""
        (_, pull, costates), n = self._adjoint(multipliers), self.equations.n
        return np.asarray(pull[:, n:] + np.einsum("ki,kij->kj", costates, self.transition[..., n:]))

    def _adjoint(self, multipliers: Array) -> tuple[Array, Array, Array]:
        """The outputs' weights, the Lagrangian's direct gradient by each end, and the costates."""
        equations, n, rows = self.equations, self.equations.n, self.equations.rows
        weights = np.zeros_like(self.outputs)
        np.add.at(weights, (rows.step, rows.limit), rows.sign * multipliers)
        pull = self.cost_slopes[0][:, 0] + np.einsum("ko,koj->kj", weights, self.normals)
        costates, closed = pull[:, :n].copy(), self.transition @ equations.to_z
        costates[:-1] += pull[1:, n:] @ equations.gain
        for k in range(len(pull) - 1, 0, -1):
            costates[k - 1] += costates[k] @ closed[k]
        return weights, pull, costates

    @cached_property
    def cost_slopes(self) -> list[Array]:
        """Each step's gradient and Hessian of its cost, by its end."""
        ends = self.equations.ends(self.z)
        return [_finite(part) for part in self.equations.cost_slopes(ends, np.ones((len(ends), 1)))]


def slopes_of(function: Any) -> tuple[list[Any], list[Any]]:
    """The Jacobian, and the Hessian of a weighted sum of the values."""
    (z,), (value,) = of_one_vector(function)
    weights = ca.SX.sym("weights", value.numel())
    return [z, weights], [ca.jacobian(value, z), ca.hessian(ca.dot(weights, value), z)[0]]


def _finite(derivative: Array) -> Array:
    """A root at 0 has no derivative. The plan then sees none, and the next point will have one."""
    return np.where(np.isfinite(derivative), derivative, 0.0)
