"""Finds environments: by id, through the entry-point group `safectrl.envs`, or in a file."""

import inspect
import os
import runpy
import sys
import traceback
from dataclasses import replace
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any

import gymnasium as gym

from safectrl._plants.declaration import Plant, as_steps
from safectrl._plants.simulator import PlantEnv

GROUP, NAMESPACE = "safectrl.envs", "safectrl"
Env = gym.Env[Any, Any]
Source = Env | Plant | str | os.PathLike[str]
# What a file may state beside its `env`, and an environment may have as attributes.
FACTS = ("constraints", "horizon", "safe_start", "lipschitz", "smoothness", "plant")


def register_installed() -> None:
    """Make the installed plants known to Gymnasium, without importing any."""
    for point in entry_points(group=GROUP):
        name = f"{NAMESPACE}/{point.name}"
        try:
            if name not in gym.registry:
                gym.register(name, f"{__name__}:make_installed", kwargs={"target": point.value})
        except gym.error.Error as error:  # one faulty package must not break `import safectrl`
            gym.logger.warn("safectrl skips the entry point %s: %s", point.name, error)


def installed_ids() -> list[str]:
    return sorted(name for name, spec in gym.registry.items() if spec.namespace == NAMESPACE)


def load_target(target: str) -> Any:
    try:
        return EntryPoint("", target, GROUP).load()
    except Exception as error:
        raise ValueError(f"{target} cannot be loaded: {type(error).__name__}: {error}") from error


def make_installed(target: str, render_mode: str | None = None, **settings: Any) -> Env:
    """The environment of an entry point: a Plant, or a function that gives a Plant or an Env."""
    found = load_target(target)
    made = _adjusted(found, settings) if isinstance(found, Plant) else found(**settings)
    if isinstance(made, Plant):
        return PlantEnv(made, render_mode)
    made.unwrapped.render_mode = render_mode
    return made  # type: ignore[no-any-return]


def make(source: Source, horizon: int | None = None, render_mode: str | None = None) -> Env:
    """The Gymnasium environment of a Plant, an id, or a .py file that declares one.

    `horizon` changes the number of steps of a declared plant. An environment is returned as it is.
    """
    settings = {} if horizon is None else {"horizon": as_steps(horizon, "horizon")}
    if isinstance(source, gym.Env):
        return source
    if isinstance(source, Plant):
        return PlantEnv(_adjusted(source, settings), render_mode)
    if not isinstance(source, str | os.PathLike):
        raise ValueError(
            f"env must be an id, a .py file, a Plant or a gymnasium.Env, got {source!r:.60}"
        )
    if os.fspath(source).endswith(".py"):
        return make(_from_file(Path(source)), horizon, render_mode)
    name = _find_id(os.fspath(source))
    target = gym.spec(name).kwargs.get("target") if name in installed_ids() else None
    adjustable = target is not None and _has_horizon(load_target(target))
    rendering = {} if render_mode is None else {"render_mode": render_mode}
    try:
        return gym.make(name, None, None, **(settings if adjustable else {}), **rendering)
    except (gym.error.DependencyNotInstalled, ImportError) as error:
        raise ValueError(f"{name} needs a package that is not installed: {error}") from error


def _adjusted(plant: Plant, settings: dict[str, Any]) -> Plant:
    if settings.get("horizon", plant.horizon) != plant.horizon:
        settings = {"lipschitz": None, "smoothness": None} | settings  # they grow with the horizon
    return replace(plant, **settings) if settings else plant


def _has_horizon(found: Any) -> bool:
    return isinstance(found, Plant) or "horizon" in inspect.signature(found).parameters


def _find_id(name: str) -> str:
    for candidate in (f"{NAMESPACE}/{name}", name):
        if candidate in gym.registry:
            return candidate
    known = ", ".join(full.removeprefix(f"{NAMESPACE}/") for full in installed_ids())
    raise ValueError(
        f"unknown environment {name!r}; choose from {known}, or give a Gymnasium id or a .py file"
    )


def _from_file(path: Path) -> Plant | Env:
    """The file's `env`, with any facts stated beside it, or else its one Plant."""
    names = _run_file(path)
    if isinstance(env := names.get("env"), gym.Env):
        for fact in (fact for fact in FACTS if fact in names):
            setattr(env, fact, names[fact])
        return env
    plants = {id(value): value for value in names.values() if isinstance(value, Plant)}
    plant = names.get("plant", next(iter(plants.values())) if len(plants) == 1 else None)
    if "env" in names or not isinstance(plant, Plant):
        raise ValueError(f"{path} must set `env` to a gymnasium.Env, or else `plant` to a Plant")
    if ignored := _ignored_facts(names, plant):
        name = ignored[0]
        place = "limits" if name == "constraints" else name
        raise ValueError(
            f"{path}: `{name}` would be ignored, since the file has no `env`. "
            f"State it in Plant({place}=...), or rename it."
        )
    return plant


def _ignored_facts(names: dict[str, Any], plant: Plant) -> list[str]:
    unused = [name for name in FACTS if name in names and getattr(plant, name, False) is None]
    function = names.get("constraints")
    if callable(function) and not any(limit.of is function for limit in plant.limits):
        unused.append("constraints")
    return unused


def _run_file(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise ValueError(f"there is no file {path}; `safectrl new NAME` writes one")
    sys.path.insert(0, folder := str(path.resolve().parent))  # as Python does for a script
    try:
        return runpy.run_path(str(path), run_name="safectrl_plant_file")
    except SyntaxError as error:
        raise ValueError(f"{error.filename}:{error.lineno}: SyntaxError: {error.msg}") from error
    except Exception as error:
        if str(error).startswith(f"{path}:"):
            raise
        frames = traceback.extract_tb(error.__traceback__)
        where = [f":{frame.lineno}" for frame in frames if frame.filename == str(path)][-1:]
        kind = "" if isinstance(error, ValueError) else f"{type(error).__name__}: "
        raise ValueError(f"{path}{''.join(where)}: {kind}{error}") from error
    finally:
        sys.path.remove(folder)
        if folder not in sys.path:  # workers import the file's neighbours too
            sys.path.append(folder)
