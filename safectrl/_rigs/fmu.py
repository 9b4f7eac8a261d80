"""A co-simulation FMU, of FMI 2 or 3, as a Gymnasium environment."""

import hashlib
import math
import os
import shutil
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from multiprocessing.util import Finalize
from numbers import Real
from pathlib import Path
from typing import Any, Self
from zipfile import ZipFile

import gymnasium as gym
import numpy as np

from safectrl._core.arrays import Array, as_array, as_vector
from safectrl._plants.declaration import Plant
from safectrl._plants.linear import seen_of
from safectrl._rigs.fmu_instance import Instance, Isolated, Value
from safectrl._rigs.layers import ABORTED

REALS = ("Real", "Float64", "Float32")
INTEGERS = {f"{sign}Int{bits}" for sign in ("", "U") for bits in (8, 16, 32, 64)} | {"Integer"}
NUMBERS = {*REALS, *INTEGERS, "Boolean", "Enumeration"}
SAME_TIME = 1e-6  # of a step: what an FMU's own sum of its steps may be off by


class FMUEnv(gym.Env[Any, Any]):
    """Each step holds the `inputs` for `dt` seconds, and then observes the `outputs`.

    `inputs` maps names in the FMU to their (low, high). The reward is minus `cost(y, u)`, of the
    inputs u and the outputs y that they led to. A step that fails truncates the episode with NaN
    for both, and the rollout counts as unsafe. A copy keeps no episode, and must be reset.
    `parameters` maps names in the FMU to the values that they are given before each episode.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        inputs: Mapping[str, tuple[float, float]],
        outputs: Sequence[str],
        dt: float,
        cost: Callable[[Array, Array], Any],
        parameters: Mapping[str, Any] | None = None,
    ) -> None:
        _check_arguments(inputs, outputs, dt, cost)
        self._file = FMUFile.read(Path(path), list(inputs), list(outputs))
        self._file.check_step(dt)
        self._file = self._file.with_parameters({} if parameters is None else parameters)
        self._dt, self._cost = float(dt), cost
        self._slave: Slave | None = None
        self.action_space = _action_space(self._file.inputs, inputs)
        size = sum(output.size for output in self._file.outputs)
        self.observation_space = gym.spaces.Box(
            -np.inf, np.inf, (size,), _precision(self._file.outputs)
        )

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._slave = self._slave or Slave(self._file)
        outputs = self._slave.start()
        return outputs.astype(self.observation_space.dtype), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if self._slave is None or not self._slave.running:
            raise gym.error.ResetNeeded("the FMU is not running: call reset() before step()")
        u = as_vector(np.ravel(action), "the action")
        if u.shape != self.action_space.shape:
            raise ValueError(f"the action must have shape {self.action_space.shape}, got {u.shape}")
        space, values = self.observation_space, _input_values(self._file.inputs, u)
        try:
            y = self._slave.step(values, self._dt)
        except StepFailed as failure:
            unknown = np.full(space.shape or (), np.nan, space.dtype)
            return unknown, np.nan, False, True, {ABORTED: str(failure)}
        observation, cost = y.astype(space.dtype), as_array(self._cost(y, u), "the cost")
        if cost.size != 1:
            raise ValueError(f"cost(y, u) must return one number, got shape {cost.shape}")
        return observation, -cost.item(), not self._slave.running, False, {}

    def close(self) -> None:
        """Free the FMU and remove its unpacked files. A later `reset` unpacks them again."""
        if self._slave is not None:
            self._slave.close()
        self._slave = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_slave": None}


def matched(env: gym.Env[Any, Any], plant: Plant) -> Plant:
    """The plant, with `measured` in the order of the outputs if `env` is an FMU.

    Raises ValueError if the FMU's step is not the plant's, or a name is in another's place.
    """
    if not isinstance(env, FMUEnv):
        return plant
    if plant.dt is not None and not math.isclose(plant.dt, env._dt):
        raise ValueError(f"the plant has dt={plant.dt} and the FMUEnv dt={env._dt}. Use one dt.")
    states, outputs = [*seen_of(plant)], _entries(env._file.outputs)
    sensors = {getattr(one, "name", one): one for one in plant.measured or states}
    measured = [*map(str, sensors)]
    if sorted(outputs) == sorted(measured) and outputs != measured:
        plant, measured = replace(plant, measured=[sensors[name] for name in outputs]), outputs
    _check_places("inputs", _entries(env._file.inputs), [*plant.inputs], [*plant.inputs])
    _check_places("outputs", outputs, measured, [*states, *measured])
    return plant


def set_parameters(env: gym.Env[Any, Any], parameters: Mapping[str, Any]) -> None:
    """Change parameters of the FMU beneath `env`, from its next episode on."""
    if not isinstance(fmu := env.unwrapped, FMUEnv):
        raise ValueError("parameters can be set only if the file's `env` is an FMUEnv")
    fmu.close()
    fmu._file = fmu._file.with_parameters(parameters)


def parameters_of(env: gym.Env[Any, Any]) -> dict[str, list[Any]] | None:
    """What has been set, if `env` is an FMU."""
    if not isinstance(fmu := env.unwrapped, FMUEnv):
        return None
    return {name: entries for name, (_, _, entries) in sorted(fmu._file.parameters.items())}


def input_resolution(env: gym.Env[Any, Any]) -> Array | None:
    """1 for each whole-numbered input of an FMU and 0 for the others, if it has any."""
    if not isinstance(fmu := env.unwrapped, FMUEnv) or env.action_space != fmu.action_space:
        return None
    steps = [float(v.type not in REALS) for v in fmu._file.inputs for _ in range(v.size)]
    return np.array(steps) if any(steps) else None


@dataclass(frozen=True)
class Variable:
    """A variable of the FMU. An array of FMI 3 has a `size` above 1, and is flattened by rows."""

    name: str
    reference: int
    type: str
    size: int
    low: float
    high: float
    is_input: bool

    @classmethod
    def of(cls, found: Any, version: int) -> Self:
        kind, low, high = found.type, -math.inf, math.inf
        if kind == "Enumeration":
            kind = "Integer" if version == 2 else "Int64"
        if kind == "Boolean":
            low, high = 0, 1
        elif kind in INTEGERS:  # ctypes would wrap a larger one round without a word
            held = np.iinfo(kind.replace("Integer", "Int32").lower())
            low, high = held.min, held.max
        for source in found, found.declaredType:
            low = max(low, float(getattr(source, "min", None) or -math.inf))
            high = min(high, float(getattr(source, "max", None) or math.inf))
        size, is_input = math.prod(found.shape or ()), found.causality == "input"
        return cls(found.name, found.valueReference, kind, size, low, high, is_input)

    def value(self, given: Any) -> Value:
        """`given` in the FMU's own type. Raises ValueError if it does not fit."""
        entries = np.ravel(np.array(given, dtype=object)).tolist()
        if len(entries) != self.size:
            raise ValueError(f"{self.name!r} takes {self.size} value(s), got {given!r:.60}")
        return self.type, self.reference, [self._entry(entry) for entry in entries]

    def _entry(self, given: Any) -> Any:
        if self.type == "String":
            if not isinstance(given, str):
                raise ValueError(f"{self.name!r} takes text, got {given!r:.60}")
            return given
        number: Any = given.item() if isinstance(given, np.generic) else given
        if not isinstance(number, int | float) or not self.low <= number <= self.high:
            raise ValueError(
                f"{self.name!r} takes a number from {self.low:g} to {self.high:g}, "
                f"got {given!r:.60}"
            )
        if self.type in REALS:
            return float(number)
        if number % 1:  # rounding it here would apply an input that nobody proved
            raise ValueError(
                f"{self.name!r} takes whole numbers, got {number!r}. A search keeps to them with "
                "a resolution of 1."
            )
        return int(number)


@dataclass(frozen=True)
class FMUFile:
    """What is used of an FMU's description. The `digest` tells if the file is replaced."""

    path: Path
    digest: str
    version: int
    identifier: str
    token: str
    start_time: float
    tolerance: float | None
    inputs: list[Variable]
    outputs: list[Variable]
    internal_step: float | None
    once_per_process: bool
    parameters: dict[str, Value]
    held_inputs: frozenset[str]  # those of the `parameters` that are inputs

    @classmethod
    def read(cls, path: Path, inputs: list[str], outputs: list[str]) -> Self:
        description = _description(path)
        experiment, variables = description.defaultExperiment, description.modelVariables
        tolerance = getattr(experiment, "tolerance", None)
        version, interface = int(description.fmiVersion[0]), description.coSimulation
        readable = [v for v in variables if v.type in NUMBERS]
        settable = [v for v in readable if v.causality == "input"]
        file = cls(
            path=path.resolve(),
            digest=_digest(path),
            version=version,
            identifier=interface.modelIdentifier,
            token=description.guid,
            start_time=float(getattr(experiment, "startTime", None) or 0),
            tolerance=None if tolerance is None else float(tolerance),
            inputs=_find(inputs, settable, version, f"numeric input of {path.name}"),
            outputs=_find(outputs, readable, version, f"numeric variable of {path.name}"),
            internal_step=float(interface.fixedInternalStepSize or 0) or None,
            once_per_process=bool(interface.canBeInstantiatedOnlyOncePerProcess),
            parameters={},
            held_inputs=frozenset(),
        )
        file._check_binary()
        return file

    def with_parameters(self, values: Mapping[str, Any]) -> Self:
        if not isinstance(values, Mapping):
            raise ValueError(f"parameters must be a dict from names to values, got {values!r:.80}")
        if not values:
            return self
        if driven := [variable.name for variable in self.inputs if variable.name in values]:
            raise ValueError(f"{driven[0]!r} is one of the inputs, so it cannot be a parameter too")
        settable = [v for v in _description(self.path).modelVariables if _takes_a_start(v)]
        found = _find([*values], settable, self.version, f"parameter of {self.path.name}")
        return replace(
            self,
            parameters=self.parameters | {v.name: v.value(values[v.name]) for v in found},
            held_inputs=self.held_inputs | {v.name for v in found if v.is_input},
        )

    def check_step(self, dt: float) -> None:
        """An FMU with a fixed internal step has outputs at the multiples of that step only."""
        if (step := self.internal_step) is None:
            return
        if abs((nearest := max(round(dt / step), 1) * step) - dt) > SAME_TIME * dt:
            raise ValueError(
                f"{self.path.name} moves in fixed steps of {step:.12g} s, so dt must be a multiple "
                f"of that, such as {nearest:.12g}; got {dt}"
            )

    def _check_binary(self) -> None:
        fmpy = _fmpy()
        platform = fmpy.platform if self.version == 2 else fmpy.platform_tuple
        with ZipFile(self.path) as archive:
            names = archive.namelist()
        if f"binaries/{platform}/{self.identifier}{fmpy.sharedLibraryExtension}" in names:
            return
        parts = [name.split("/") for name in names if not name.endswith("/")]
        others = sorted({part[1] for part in parts if part[0] == "binaries" and len(part) > 2})
        raise ValueError(
            f"{self.path.name} has no binary for this platform, {platform}; it has "
            f"{', '.join(others) or 'none'}. Export it for this one or, if it holds its sources, "
            f"run `fmpy compile {self.path.name}`."
        )


class StepFailed(Exception):
    """The FMU did not reach the end of a step."""


class Slave:
    """An unpacked FMU, with a new instance in a newly loaded binary for each episode.

    FMI's own reset is never used: many FMUs lack it, and others keep a state that no output shows.
    """

    def __init__(self, file: FMUFile) -> None:
        if _digest(file.path) != file.digest:
            raise ValueError(f"{file.path} has changed since its FMUEnv was made. Make a new one.")
        self._file, self._folder = file, tempfile.mkdtemp(prefix="safectrl-fmu-")
        self._instance = Isolated() if file.once_per_process else Instance()
        self._steps, self.running = 0, False
        # Unlike weakref's, this runs as a pool's worker exits, and never in a forked child.
        self.close = Finalize(self, _remove, (self._instance, self._folder), exitpriority=0)
        _fmpy().extract(file.path, self._folder)

    def start(self) -> Array:
        """Begin an episode, and return the outputs."""
        file, self._steps, self.running = self._file, 0, False
        self._instance.end()
        binary = {"guid": file.token, "modelIdentifier": file.identifier}
        binary["unzipDirectory"] = self._folder
        experiment = {"tolerance": file.tolerance, "startTime": file.start_time}
        early = [value for name, value in file.parameters.items() if name not in file.held_inputs]
        late = [file.parameters[name] for name in sorted(file.held_inputs)]
        try:
            self._instance.call("start", file.version, binary, experiment, early, late)
            outputs = self._outputs()
        except RuntimeError as error:
            raise RuntimeError(f"{file.path.name} could not be started: {error}") from error
        self.running = True
        return outputs

    def step(self, inputs: list[Value], dt: float) -> Array:
        """The outputs after one step. If the FMU ends the simulation there, it stops `running`."""
        time, self.running = self._file.start_time + self._steps * dt, False
        try:
            self._instance.call("write", inputs)
            ended = self._advance(time, dt)
            outputs = self._outputs()
        except RuntimeError as error:
            raise StepFailed(f"{error} at {time:g} s") from error
        if not np.isfinite(outputs).all():
            raise StepFailed(f"an output of the FMU is NaN or infinite at {time + dt:g} s")
        self._steps, self.running = self._steps + 1, not ended
        return outputs

    def _advance(self, time: float, dt: float) -> bool:
        """Go on from wherever the FMU stops, to the step's end. Did it end the simulation there?"""
        end = time + dt
        slack = max(SAME_TIME * dt, 4 * math.ulp(end))
        reached, ended = self._instance.call("advance", time, dt)
        while not ended and time < reached < end - slack:
            # A little too far, or an FMU that rounds down to its own steps would stop short again.
            time = reached
            reached, ended = self._instance.call("advance", time, end - time + slack / 2)
        if ended and reached < end - slack:
            raise StepFailed(f"the FMU ended the simulation at {reached:g} s")
        if abs(reached - end) > slack:
            raise StepFailed(
                f"the FMU reached {reached:.9g} s in place of {end:.9g} s; make dt a multiple of "
                "its internal step"
            )
        return bool(ended)

    def _outputs(self) -> Array:
        wanted = [(output.type, output.reference, output.size) for output in self._file.outputs]
        return np.array(self._instance.call("read", wanted), dtype=np.float64)


def _remove(instance: Instance | Isolated, folder: str) -> None:
    instance.close()
    shutil.rmtree(folder, ignore_errors=True)


def _fmpy() -> Any:
    try:
        import fmpy
        import fmpy.fmi3
    except ImportError as error:
        raise ImportError('FMUEnv needs FMPy: pip install "safectrl[fmu]"') from error
    return fmpy


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _description(path: Path) -> Any:
    read = _fmpy().read_model_description
    if not path.is_file():
        raise ValueError(f"there is no file {path}")
    try:
        description = read(path, validate=False)  # many tools stray from the schema, harmlessly
    except Exception as error:
        raise ValueError(f"{path.name} cannot be read as an FMU: {error}") from error
    if description.fmiVersion[0] not in "23":
        raise ValueError(f"{path.name} is of FMI {description.fmiVersion}. Export it as 2 or 3.")
    if description.coSimulation is None:
        kind = "model exchange" if description.modelExchange else "scheduled execution"
        raise ValueError(
            f"{path.name} is for {kind} only. Export it for co-simulation, with its solver."
        )
    return description


def _find(names: list[str], variables: list[Any], version: int, what: str) -> list[Variable]:
    by_name = {variable.name: variable for variable in variables}
    for name in names:
        if name not in by_name:
            nearest = get_close_matches(str(name), by_name, n=8, cutoff=0)
            raise ValueError(f"{name!r} is not a {what}. The nearest are: {nearest}")
    return [Variable.of(by_name[name], version) for name in names]


def _takes_a_start(variable: Any) -> bool:
    """May it be set before an episode? A structural parameter would change the sizes of others."""
    if variable.type not in {*NUMBERS, "String"} or variable.causality == "structuralParameter":
        return False
    has_start = variable.variability != "constant" and variable.initial in ("exact", "approx")
    return has_start or variable.causality in ("parameter", "input")


def _entries(variables: list[Variable]) -> list[str]:
    """A name for each entry of an action or an observation."""
    return [v.name if v.size == 1 else f"{v.name}[{k}]" for v in variables for k in range(v.size)]


def _check_places(side: str, names: list[str], expected: list[str], known: list[str]) -> None:
    """A name that the plant does not know is taken to be that of its place."""
    for name, own in zip(names, expected, strict=False):
        if name != own and name in known:
            raise ValueError(
                f"the FMUEnv's {side} are {names}, with {name!r} in the place of {own!r}. List "
                f"them in the plant's order, {expected}."
            )


def _input_values(variables: list[Variable], action: Array) -> list[Value]:
    parts = np.split(action, np.cumsum([variable.size for variable in variables])[:-1])
    return [
        (v.type, v.reference, part.tolist()) if v.type in REALS else v.value(part)
        for v, part in zip(variables, parts, strict=True)
    ]


def _check_arguments(inputs: Any, outputs: Any, dt: Any, cost: Any) -> None:
    if not isinstance(inputs, Mapping) or not inputs:
        raise ValueError(f"inputs must be a dict from names to (low, high), got {inputs!r:.80}")
    if isinstance(outputs, str | set) or not outputs:
        raise ValueError(f"outputs must be a list of names, got {outputs!r:.80}")
    if not isinstance(dt, Real) or not 0 < float(dt) < np.inf:
        raise ValueError(f"dt must be a positive number of seconds, got {dt!r}")
    if not callable(cost):
        raise ValueError("cost must be a function of the outputs and the inputs, cost(y, u)")


def _precision(variables: list[Variable]) -> type[np.floating[Any]]:
    return np.float32 if any(v.type == "Float32" for v in variables) else np.float64


def _action_space(variables: list[Variable], ranges: Mapping[str, Any]) -> gym.spaces.Box:
    pairs = []
    for variable in variables:
        pair = as_array(ranges[variable.name], f"the range of {variable.name!r}")
        if pair.shape != (2,) or not pair[0] < pair[1]:
            raise ValueError(f"the range of {variable.name!r} must be (low, high), got {pair}")
        if variable.type not in REALS:
            for end in pair:
                variable.value([end] * variable.size)
        pairs += [pair] * variable.size
    exact, dtype = np.transpose(pairs), _precision(variables)
    low, high = exact.astype(dtype)
    low = np.where(low < exact[0], np.nextafter(low, high), low)  # rounding must not widen it
    high = np.where(high > exact[1], np.nextafter(high, low), high)
    return gym.spaces.Box(low, high, dtype=dtype)
