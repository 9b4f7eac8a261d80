"""The one declaration of a plant, from which environment, references and plots all come."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

from numpy.typing import ArrayLike

from safectrl._core.arrays import (
    Array,
    as_count,
)
from safectrl._plants.building import Truth, build, new_rollout
from safectrl._plants.linear import linear_fields
from safectrl._plants.rollout import Rollout
from safectrl._system.mismatch import Mismatch, Range
from safectrl._system.model import MAX_SUBSTEPS, Model
from safectrl._system.sensor import Sensor
from safectrl._system.system import System
from safectrl._task.limit import Limit
from safectrl._task.task import Task

Constants = ArrayLike | Mapping[str, ArrayLike] | None
# Far beyond any search, and still built in seconds.
MOST = {"horizon": 100_000, "substeps": MAX_SUBSTEPS}


@dataclass(frozen=True, kw_only=True, eq=False)
class Plant:
    """A plant, its limits and its cost. A mistake raises ValueError, naming the field or line.

    The functions are plain NumPy, and are traced with symbols. A further argument that is named
    after a parameter is given that parameter, `**p` takes them all, and any other further argument
    is given the step number k, counted from 0.

    Parameters
    ----------
    states, inputs
        The names of the entries of x and u, or a dict from names to units.
    dynamics
        The nominal model. `dynamics(x, u)` is the next state or, with `dt`, the rate of change.
    disturbance
        What the model leaves out: `disturbance(x, u)` is added to it in the true plant.
    mismatch
        Bounds on what the model leaves out, from which each rollout is proved safe.
    measured
        The states and `Sensor`s that a rig reports, in the order of its observation; by default,
        all states.
    parameters
        The range (low, high) of each constant in the functions, or a number if it is known.
    lag, delay
        By input, the range of a first-order time constant, and of a dead time before it. Only
        `dynamics` and `disturbance` see the input after them.
    initial_input
        What was applied before the start, from which lags and rates begin; by default 0.
    true_parameters
        For the simulator and `reference` alone; by default the middles of the ranges. A lag or
        delay is named as in "volts.lag".
    continuous
        Whether the plant is the differential equation, with limits that hold at all times. By
        default it is, if it has `dt` and any of `parameters`, `lag`, `delay` and `bounded`.
    dt, substeps
        Seconds per step of a continuous plant, and Runge-Kutta steps within each.
    stage_cost, terminal_cost
        `stage_cost(x, u)` of each input and the state it leads to; `terminal_cost(x)` at the end.
    limits
        The `Limit`s that no rollout may break.
    goals
        `Limit`s that the answer must be shown to meet, though the start and the trials need not.
    initial_state, horizon
        Where every rollout begins, which may be a function of parameters, and its number of steps.
    safe_start
        Inputs that are known to be safe: (horizon, inputs), one row for all steps, or a feedback
        `safe_start(x)` whose inputs are recorded on the simulated plant.
    lipschitz, smoothness
        Constants of the constraints as functions of the whole input sequence: a number, one per
        constraint, or a dict from each limit's name to a number or one per step. Limits on inputs
        may be left out of the dict.
    draw
        `draw(axes, x)` sketches the plant in state x on Matplotlib axes, for `render`.
    """

    states: Sequence[str] | Mapping[str, str]
    inputs: Sequence[str] | Mapping[str, str]
    dynamics: Callable[..., Any]
    disturbance: Callable[..., Any] | None = None
    dt: float | None = None
    substeps: int = 4
    stage_cost: Callable[..., Any]
    terminal_cost: Callable[..., Any] | None = None
    limits: Sequence[Limit]
    goals: Sequence[Limit] = ()
    initial_state: ArrayLike | Callable[..., Any]
    horizon: int
    safe_start: ArrayLike | Callable[..., ArrayLike] | None = None
    lipschitz: Constants = None
    smoothness: Constants = None
    draw: Callable[[Any, Array], object] | None = None
    mismatch: Mismatch | None = None
    measured: Sequence[str | Sensor] | None = None
    parameters: Mapping[str, Range] | None = None
    lag: Mapping[str, Range] | None = None
    delay: Mapping[str, Range] | None = None
    initial_input: ArrayLike | None = None
    true_parameters: Mapping[str, float] | None = None
    continuous: bool | None = None
    _parts: tuple[System, Task, Model, Truth] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        for name in ("horizon", "substeps"):
            object.__setattr__(self, name, as_steps(getattr(self, name), name))
        object.__setattr__(self, "_parts", build(self))

    @classmethod
    def linear(
        cls,
        system: Any,
        inputs: Sequence[str] | Mapping[str, str] | None = None,
        outputs: Sequence[str] | Mapping[str, str] | None = None,
        **fields: Any,
    ) -> Self:
        """A linear plant that starts at rest, and is proved from its data sheet.

        Parameters
        ----------
        system
            A python-control or SciPy system, `(num, den)`, `(A, B, C, D)`, or a function of the
            parameters that returns one of the last two. Those are continuous if `dt` is given,
            unless they end with their period, as `(num, den, dt)` does.
        inputs, outputs
            Names, or a dict from names to units; by default u and y, numbered if there are more.
        fields
            Those of a Plant but `states`, `dynamics`, `disturbance` and `initial_state`. They see
            the outputs in place of x, and `mismatch.bounded` adds to an input or an output.
        """
        return cls(**linear_fields(system, inputs, outputs, fields))


def system_of(plant: Plant) -> System:
    return plant._parts[0]


def task_of(plant: Plant) -> Task:
    return plant._parts[1]


def model_of(plant: Plant) -> Model:
    """The nominal model, compiled from the system and the task."""
    return plant._parts[2]


def truth_of(plant: Plant) -> Truth:
    return plant._parts[3]


def rollout_of(plant: Plant, true: bool = True) -> Rollout:
    """A new rollout of the true plant, or else of the nominal one."""
    system, task, nominal, truth = plant._parts
    return new_rollout(task, truth.model if true else nominal, truth.instance(system, true))


def with_goals_as_limits(plant: Plant) -> Plant:
    """Raises ValueError if the two cannot both hold."""
    if not plant.goals:
        return plant
    plain: Any = {"goals": (), "lipschitz": None, "smoothness": None}
    start, limits = task_of(plant).safe_start, [*plant.limits, *plant.goals]
    return replace(plant, limits=limits, safe_start=start, **plain)


def as_steps(value: Any, name: str) -> int:
    """A "horizon" or a number of "substeps" that can be built."""
    if (count := as_count(value, name)) > MOST[name]:
        raise ValueError(
            f"{name} must be at most {MOST[name]:,}, got {count:,}; take fewer and longer steps"
        )
    return count


def check_measured(plant: Plant) -> None:
    """Raise ValueError if a limit or the cost cannot be worked out from the measured states."""
    if system_of(plant).sheet is not None:  # its proof bounds what no sensor reads
        return
    model, states = model_of(plant), [*plant.states]
    kinds = [(one.name, "goal" if one in plant.goals else "limit") for one in task_of(plant).limits]
    labels = [[f"the {kind} {name!r}" for name, kind in kinds], ["the cost"]]
    for functions, names in zip((model.quantities, model.costs), labels, strict=True):
        for function in {id(one): one for one in functions}.values():
            for row, state in zip(*function.jac_sparsity(0, 0).get_triplet(), strict=True):
                if state not in system_of(plant).observed:
                    raise ValueError(
                        f"{names[row]} depends on {states[state]!r}, which is not measured. Add "
                        "that state to `measured`, or write it in terms of those that are."
                    )
