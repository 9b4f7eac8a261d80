"""An environment together with what is known about it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import gymnasium as gym
import numpy as np

from safectrl._core.arrays import Array, as_count
from safectrl._plants.building import as_sequence
from safectrl._plants.declaration import Plant, model_of, system_of, task_of, truth_of
from safectrl._plants.gauges import sheet_of, states_in
from safectrl._plants.immovable import pinned_rows
from safectrl._plants.registry import Source, make
from safectrl._plants.simulator import PlantEnv
from safectrl._rigs.fmu import matched
from safectrl._rigs.layers import Env, layers, states_itself
from safectrl._rigs.sensor_noise import noise_wrappers
from safectrl._system.data_sheet import DataSheet
from safectrl._system.stiffness import check_substeps
from safectrl._task.limit import Constraint
from safectrl._task.problem import MAX_JACOBIAN
from safectrl._task.settings import ControlSettings
from safectrl._task.slew import Slew

Constraints = Callable[[Any, Any, dict[str, Any]], Any]


@dataclass(frozen=True)
class Setup:
    """`plant` is the environment's model: it is that plant's simulator, or a rig with it.

    Leaving a `with` block closes the environment if it was `made` here, and never the user's own.
    What is known of a layer holds only for actions that reach it unchanged. That is enforced down
    to the layer at `start_depth` in the first rollout, and at `search_depth` in all. Down to
    `model_depth`, the observations must come back unchanged too, but for the sensors' noise if
    they are `noisy`. A rig that is only `rehearsed` is the simulator, taken for a real one.
    """

    env: Env
    horizon: int
    constraints: Constraints | None
    seed: int
    plant: Plant | None
    made: bool = False
    noisy: bool = False
    start_depth: int = 0
    search_depth: int = 0
    model_depth: int = 0
    rehearsed: bool = False
    # What has passed `check_substeps`. Copies share it, as each method of a comparison asks again.
    _followed: set[tuple[Plant, bytes]] = field(default_factory=set, compare=False, repr=False)

    @classmethod
    def of(
        cls,
        source: Source,
        horizon: int | None = None,
        constraints: Constraints | None = None,
        seed: int = ControlSettings.seed,
        noisy: bool = False,
    ) -> Self:
        horizon = None if horizon is None else _as_horizon(horizon)
        if constraints is not None and not callable(constraints):
            raise ValueError("constraints must be a function of (observation, action, info)")
        env = make(source, horizon)
        made = env is not source
        try:
            _check_actions(env.action_space)
            constraints = constraints or _own_constraints(env)
            plant = _plant(env, constraints, noisy)
            return cls(env, _horizon(env, horizon), constraints, seed, plant, made, noisy)
        except ValueError:
            if made:
                env.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self.made:
            self.env.close()

    @property
    def space(self) -> gym.spaces.Box:
        assert isinstance(self.env.action_space, gym.spaces.Box)
        return self.env.action_space

    @property
    def inputs(self) -> int:
        return int(self.space.low.size)

    @property
    def limits(self) -> Array:
        """The action space's low and high (2, inputs)."""
        return np.array([self.space.low.ravel(), self.space.high.ravel()], dtype=np.float64)

    @property
    def simulated(self) -> bool:
        """Is the environment the model's own simulator, on which anything may be tried?"""
        return self.plant is not None and isinstance(self.env.unwrapped, PlantEnv)

    @property
    def sheet(self) -> DataSheet | None:
        """The plant's, if it has one. An observation then holds its sensors."""
        return sheet_of(self.plant)

    @property
    def whole_plant(self) -> Plant | None:
        """The plant, if a rollout runs all of its steps."""
        return self.plant if self.plant and self.plant.horizon == self.horizon else None

    @property
    def rig_plant(self) -> Plant | None:
        """The plant of a rig, whose limits are then checked on the rig's observations."""
        return None if self.simulated else self.plant

    @property
    def observes_states(self) -> bool:
        """Are the observations the plant's states, as far as the wrappers' types show?"""
        unchanged = self.noisy or _owner(self.env, "plant", gym.ObservationWrapper) is not None
        return self.plant is not None and unchanged

    def states_of(self, observations: Array) -> Array:
        """The plant's states (..., states), or without a plant the observations themselves."""
        if self.plant is None:
            return observations
        if self.sheet is not None:
            return states_in(self.plant, observations)
        return system_of(self.plant).widened(observations)

    def observations_of(self, states: Array) -> Array:
        """The reverse of `states_of`; NaN for a sensor with a formula of its own."""
        if (sheet := self.sheet) is not None:
            blank = np.full(states.shape[:-1], np.nan)
            return np.stack([blank if i is None else states[..., i] for i in sheet.plain], axis=-1)
        return states if self.plant is None else states[..., system_of(self.plant).observed]

    @cached_property
    def names(self) -> list[str]:
        """What the plant's constraints are called. Any of a rig's own come after them."""
        return [*map(task_of(self.plant).name_of, self._rows())] if self.plant else []

    @cached_property
    def constraint_steps(self) -> Array:
        """The step of each of the plant's constraints."""
        return np.array([row.step for row in self._rows()], dtype=np.float64)

    @cached_property
    def slew(self) -> Slew | None:
        """The plant's limits on its inputs' rates, if it has any."""
        if self.plant is None or (slew := task_of(self.plant).slew) is None:
            return None
        return replace(slew.first(self.horizon), single=self.space.dtype == np.float32)

    def safe_start(self) -> Array | None:
        """The environment's safe inputs (horizon, inputs), if it names any."""
        start = _stated(self.env, "safe_start")
        if start is None and self.plant is not None:
            start = task_of(self.plant).safe_start
        if start is None:
            return None
        if np.ndim(start) == 2:
            start = np.asarray(start)[: self.horizon]
        return as_sequence(start, self.horizon, self.inputs, "safe_start")

    def check_substeps(self, inputs: Array | None = None) -> None:
        """Raise ValueError if the plant is too stiff for its substeps under `inputs`: by default
        its own safe start or, if it has none, one step at rest."""
        if self.plant is None or (self.sheet and self.sheet.continuous):
            return
        start, mismatch = task_of(self.plant).safe_start, system_of(self.plant).mismatch
        if inputs is None:
            at_rest = np.clip(np.zeros((1, self.inputs)), *self.limits)
            inputs = at_rest if start is None else start[: self.horizon]
        if (key := (self.plant, inputs.tobytes())) not in self._followed:
            check_substeps(model_of(self.plant), inputs, mismatch, true=truth_of(self.plant).model)
            self._followed.add(key)

    def constant(self, name: str) -> Any:
        """The environment's lipschitz or smoothness, if it is of these constraints and steps."""
        if (owner := _owner(self.env, name)) is None:
            return getattr(task_of(self.whole_plant), name) if self.whole_plant else None
        if self.constraints != _own_constraints(owner):
            return None
        return getattr(owner, name) if _own_horizon(owner) in (None, self.horizon) else None

    def with_noise(self, given: ControlSettings) -> ControlSettings:
        """The settings with what SensorNoise adds, wherever no noise was passed."""
        wrappers = noise_wrappers(self.env)
        from_observations = self.constraints is not None or self.rig_plant is not None
        if wrappers and from_observations and given.noise is None and given.noise_std is None:
            raise ValueError(
                "pass noise or noise_std: what SensorNoise does to constraints that are computed "
                "from the observations depends on their functions"
            )
        lacking = [name for name in ("noise", "noise_std") if getattr(given, name) is None]
        added: Any = {name: sum(getattr(one, name) for one in wrappers) for name in lacking}
        own = any(one.cost_errors != (one.noise, one.noise_std) for one in wrappers)
        if own and given.cost_noise is None and given.cost_noise_std is None:
            of_cost = np.sum([one.cost_errors for one in wrappers], axis=0)
            added["cost_noise"], added["cost_noise_std"] = of_cost
        return replace(given, **added)

    def depth(self, fact: str) -> int:
        """How many wrappers lie above the layer that states a fact, itself or by its plant."""
        owner = _owner(self.env, fact) if _stated(self.env, fact) is not None else None
        owner = owner or _owner(self.env, "plant") or self.env
        return [layer is owner for layer in layers(self.env)].index(True)

    def rows_at_the_edge(self, inputs: Array) -> list[int]:
        """The constraints that a start may lie on: the input limits that `inputs` lie on and that
        are the action space's own, and the `pinned_rows`."""
        if (plant := self.plant) is None:
            return []
        columns, edges = {name: j for j, name in enumerate(plant.inputs)}, self.limits
        on_bounds = [
            index
            for index, row in enumerate(task_of(plant).rows)
            if row.step < len(inputs)
            and (j := columns.get(task_of(plant).limits[row.limit].name)) is not None
            and inputs[row.step, j] == row.bound == edges[int(row.sign > 0), j]
        ]
        rows = task_of(plant).rows
        return sorted(on_bounds + [i for i in self.pinned_rows if rows[i].step < len(inputs)])

    @cached_property
    def pinned_rows(self) -> list[int]:
        """The constraints that are 0 and that no input can move, whatever the variables."""
        rows = pinned_rows(self.plant) if self.plant else []
        return [row for row in rows if row < self.constraint_steps.size]

    def check_pinned_rows(self, lipschitz: Array) -> None:
        """Raise ValueError if a proof from this constant could not leave out the `pinned_rows`.

        It assumes nothing of the model, so on a rig a mismatch or an L of 0 must vouch for them.
        """
        if self.simulated or self.plant is None or self.plant.mismatch is not None:
            return
        slopes = np.ravel(lipschitz)
        for row in self.pinned_rows:
            if slopes[min(row, slopes.size - 1)] > 0:
                raise ValueError(
                    f"the start lies on {self.names[row]}. No input moves that in the model, but "
                    "its lipschitz says that one may on the rig. If none can, state its lipschitz "
                    "as 0, or give the Plant a mismatch."
                )

    def touches_a_limit(self, inputs: Array) -> bool:
        """Does any of `inputs` (steps, inputs) lie on a limit of the plant's?"""
        if (plant := self.plant) is None:
            return False
        bands = (task_of(plant).band_of(name) for name in plant.inputs)
        return any((band[:, : len(u)] == u).any() for band, u in zip(bands, inputs.T, strict=True))

    def _rows(self) -> list[Constraint]:
        rows = task_of(self.plant).rows if self.plant else []
        return [row for row in rows if row.step < self.horizon]


def _check_actions(space: gym.Space[Any]) -> None:
    if not isinstance(space, gym.spaces.Box) or space.dtype is None:
        raise ValueError(f"the action space must be a Box of real numbers, got {space}")
    if space.dtype.kind != "f":
        raise ValueError(f"the action space must hold floats, got {space.dtype}")


def _as_horizon(value: Any) -> int:
    if (horizon := as_count(value, "horizon")) > MAX_JACOBIAN:
        raise ValueError(
            f"horizon is {horizon:,}, and the size limit is {MAX_JACOBIAN:,} steps times "
            "variables. Use fewer and longer steps."
        )
    return horizon


def _attribute(env: Env, name: str) -> Any:
    return env.get_wrapper_attr(name) if env.has_wrapper_attr(name) else None


def _owner(env: Env, name: str, opaque: type = gym.ActionWrapper) -> Env | None:
    """The layer that states a fact, unless it lies beneath a wrapper that changes the inputs."""
    if states_itself(env, name):
        return env
    if not isinstance(env, gym.Wrapper) or isinstance(env, opaque):
        return None
    return _owner(env.env, name, opaque) if env.action_space == env.env.action_space else None


def _stated(env: Env, name: str) -> Any:
    return getattr(_owner(env, name), name, None)


def _own_constraints(env: Env) -> Constraints | None:
    return own if callable(own := _attribute(env, "constraints")) else None


def _own_horizon(env: Env) -> Any:
    return _attribute(env, "horizon") or getattr(_attribute(env, "plant"), "horizon", None)


def _plant(env: Env, constraints: Constraints | None, noisy: bool) -> Plant | None:
    if not isinstance(plant := _attribute(env, "plant"), Plant):
        return None
    sizes = (env.observation_space.shape, env.action_space.shape)
    measured = len(sheet.sensors if (sheet := sheet_of(plant)) else system_of(plant).observed)
    fits = _stated(env, "plant") is plant and sizes == ((measured,), (len(plant.inputs),))
    if isinstance(env.unwrapped, PlantEnv):  # which reports its own limits, through any wrapper
        return plant if fits and constraints is None else None
    if not fits or not (noisy or _owner(env, "plant", gym.ObservationWrapper)):
        raise ValueError(
            f"the plant's limits cannot be checked: the environment must observe just its "
            f"{measured} {'sensors' if sheet else 'states'} and take its {len(plant.inputs)} "
            "inputs, with no wrapper that "
            f"changes them. Its spaces have the shapes {sizes[0]} and {sizes[1]}. Name the states "
            "that it reports as `measured`, and state any noise on them as state_noise."
        )
    return matched(env.unwrapped, plant)


def _horizon(env: Env, asked: int | None) -> int:
    """The number of steps of a rollout, which an episode must have room for."""
    own, plant = _own_horizon(env), _attribute(env, "plant")
    room = [env.spec.max_episode_steps if env.spec else None]
    room += [plant.horizon if isinstance(plant, Plant) else None]
    most = min((steps for steps in room if steps), default=None)
    if (horizon := asked or own or most) is None:
        raise ValueError("horizon must be given: the environment does not say how long it runs")
    if most is not None and horizon > most:
        raise ValueError(
            f"horizon is {horizon}, but the environment's episodes end after {most} steps. "
            "Make the environment with a longer one."
        )
    return _as_horizon(horizon)
