"""A co-simulation FMU, of FMI 2 or 3, as a Gymnasium environment."""

import hashlib
import math
import os
import shutil
import tempfile
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import chdir, suppress
from dataclasses import dataclass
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
from safectrl._rigs.layers import ABORTED

REALS = ("Real", "Float64", "Float32")
NOT_NUMBERS = ("String", "Binary", "Clock", "Enumeration")
DISCARD, FATAL = 2, 4  # statuses of a call, in both versions
SAME_TIME = 1e-6  # of a step: what an FMU's own sum of its steps may be off by
_LOADING = threading.Lock()  # FMPy changes the working directory while it loads a binary


class FMUEnv(gym.Env[Any, Any]):
    """Each step holds the `inputs` for `dt` seconds, and then observes the `outputs`.

    `inputs` maps names in the FMU to their (low, high). The reward is minus `cost(y, u)`, of the
    inputs u and the outputs y that they led to. A step that fails truncates the episode with NaN
    for both, and the rollout counts as unsafe. A copy keeps no episode, and must be reset.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        inputs: Mapping[str, tuple[float, float]],
        outputs: Sequence[str],
        dt: float,
        cost: Callable[[Array, Array], Any],
    ) -> None:
        _check_arguments(inputs, outputs, dt, cost)
        self._file = FMUFile.read(Path(path), list(inputs), list(outputs))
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
        space = self.observation_space
        try:
            y = self._slave.step(u, self._dt)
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


def check_plant(env: gym.Env[Any, Any], plant: Plant, observed: Sequence[str]) -> None:
    """Raise ValueError if `env` is an FMU whose step or order of variables is not the plant's."""
    if not isinstance(env, FMUEnv):
        return
    if plant.dt is not None and not math.isclose(plant.dt, env._dt):
        raise ValueError(f"the plant has dt={plant.dt} and the FMUEnv dt={env._dt}. Use one dt.")
    sides = ("inputs", env._file.inputs, [*plant.inputs]), ("outputs", env._file.outputs, observed)
    for side, variables, declared in sides:
        names = [variable.name for variable in variables]
        if set(names) == set(declared) and names != [*declared]:
            raise ValueError(
                f"the FMUEnv's {side} are {names}. List them in the plant's order, {[*declared]}."
            )


@dataclass(frozen=True)
class Variable:
    """A variable of the FMU. An array of FMI 3 has a `size` above 1, and is flattened by rows."""

    name: str
    reference: int
    type: str
    size: int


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

    @classmethod
    def read(cls, path: Path, inputs: list[str], outputs: list[str]) -> Self:
        description = _description(path)
        experiment, variables = description.defaultExperiment, description.modelVariables
        tolerance = getattr(experiment, "tolerance", None)
        settable = [v for v in variables if v.causality == "input" and v.type in REALS]
        readable = [v for v in variables if v.type not in NOT_NUMBERS]
        file = cls(
            path=path.resolve(),
            digest=_digest(path),
            version=int(description.fmiVersion[0]),
            identifier=description.coSimulation.modelIdentifier,
            token=description.guid,
            start_time=float(getattr(experiment, "startTime", None) or 0),
            tolerance=None if tolerance is None else float(tolerance),
            inputs=[_find(name, settable, f"real input of {path.name}") for name in inputs],
            outputs=[_find(name, readable, f"numeric variable of {path.name}") for name in outputs],
        )
        file._check_binary()
        return file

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
    With a binary of its own, an FMU that allows one instance in a process can run in many threads.
    """

    def __init__(self, file: FMUFile) -> None:
        if _digest(file.path) != file.digest:
            raise ValueError(f"{file.path} has changed since its FMUEnv was made. Make a new one.")
        self._file, self._folder = file, tempfile.mkdtemp(prefix="safectrl-fmu-")
        self._loaded: list[Any] = []  # the instance, if there is one
        self._steps, self.running = 0, False
        # Unlike weakref's, this runs as a pool's worker exits, and never in a forked child.
        self.close = Finalize(self, _remove, (self._loaded, self._folder), exitpriority=0)
        _fmpy().extract(file.path, self._folder)

    def start(self) -> Array:
        """Begin an episode, and return the outputs."""
        self._steps, self.running = 0, False
        _unload(self._loaded)
        try:
            self._initialise(self._load())
            outputs = self._outputs()
        except Exception as error:
            self._abandon(error)
            raise RuntimeError(f"{self._file.path.name} could not be started: {error}") from error
        self.running = True
        return outputs

    def step(self, inputs: Array, dt: float) -> Array:
        """The outputs after one step. If the FMU ends the simulation there, it stops `running`."""
        time, self.running = self._file.start_time + self._steps * dt, False
        try:
            self._set(inputs)
            stopped_at = self._advance(time, dt)
            if stopped_at is not None and stopped_at < time + (1 - SAME_TIME) * dt:
                raise StepFailed(f"the FMU ended the simulation at {stopped_at:g} s")
            outputs = self._outputs()
        except _fmpy().fmi1.FMICallException as error:
            self._abandon(error)
            raise StepFailed(f"{str(error).rstrip('.')} at {time:g} s") from error
        if not np.isfinite(outputs).all():
            raise StepFailed(f"an output of the FMU is NaN or infinite at {time + dt:g} s")
        self._steps, self.running = self._steps + 1, stopped_at is None
        return outputs

    def _load(self) -> Any:
        fmpy, file = _fmpy(), self._file
        kind = fmpy.fmi2.FMU2Slave if file.version == 2 else fmpy.fmi3.FMU3Slave
        with _LOADING, chdir(Path.cwd()):  # FMPy does not change back if loading fails
            fmu = kind(
                guid=file.token, modelIdentifier=file.identifier, unzipDirectory=self._folder
            )
        self._loaded.append(fmu)
        return fmu

    def _initialise(self, fmu: Any) -> None:
        experiment = {"tolerance": self._file.tolerance, "startTime": self._file.start_time}
        fmu.instantiate()
        if self._file.version == 2:
            fmu.setupExperiment(**experiment)
            fmu.enterInitializationMode()
        else:
            fmu.enterInitializationMode(**experiment)
        fmu.exitInitializationMode()

    def _advance(self, time: float, dt: float) -> float | None:
        """Take a step. Returns the time at which the FMU ended the simulation, if it did."""
        fmpy, (fmu,) = _fmpy(), self._loaded
        if self._file.version == 3:
            _, terminate, early, reached = fmu.doStep(time, dt)
            return float(reached) if terminate or early else None
        try:
            fmu.doStep(time, dt)
        except fmpy.fmi1.FMICallException as error:
            if error.status != DISCARD or not fmu.getBooleanStatus(fmpy.fmi2.fmi2Terminated):
                raise
            return float(fmu.getRealStatus(fmpy.fmi2.fmi2LastSuccessfulTime))
        return None

    def _set(self, inputs: Array) -> None:
        (fmu,), variables = self._loaded, self._file.inputs
        ends = np.cumsum([variable.size for variable in variables])
        for variable, values in zip(variables, np.split(inputs, ends[:-1]), strict=True):
            getattr(fmu, f"set{variable.type}")([variable.reference], values.tolist())

    def _outputs(self) -> Array:
        (fmu,), values = self._loaded, []
        for variable in self._file.outputs:
            count = [variable.size] if self._file.version == 3 else []
            values += getattr(fmu, f"get{variable.type}")([variable.reference], *count)
        return np.array(values, dtype=np.float64)

    def _abandon(self, error: Exception) -> None:
        """After an error FMI allows only freeing the instance, and after a fatal one no call."""
        for fmu in self._loaded:
            if fmu.component and getattr(error, "status", None) != FATAL:
                fmu.freeInstance()  # which unloads the binary too
            else:
                fmu.freeLibrary()
        self._loaded.clear()


def _unload(loaded: list[Any]) -> None:
    if loaded:
        fmu = loaded.pop()
        with suppress(Exception):  # the episode has been measured, whatever this returns
            fmu.terminate()
        fmu.freeInstance()


def _remove(loaded: list[Any], folder: str) -> None:
    _unload(loaded)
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


def _find(name: str, variables: list[Any], what: str) -> Variable:
    by_name = {variable.name: variable for variable in variables}
    if (found := by_name.get(name)) is None:
        nearest = get_close_matches(str(name), by_name, n=8, cutoff=0)
        raise ValueError(f"{name!r} is not a {what}. The nearest are: {nearest}")
    return Variable(name, found.valueReference, found.type, math.prod(found.shape or ()))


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
        pairs += [pair] * variable.size
    exact, dtype = np.transpose(pairs), _precision(variables)
    low, high = exact.astype(dtype)
    low = np.where(low < exact[0], np.nextafter(low, high), low)  # rounding must not widen it
    high = np.where(high > exact[1], np.nextafter(high, low), high)
    return gym.spaces.Box(low, high, dtype=dtype)
